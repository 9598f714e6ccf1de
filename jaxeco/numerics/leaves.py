"""Arithmetic on states that are kept as several arrays."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._arrays import Leaves, Masks, Number, Values


def total(leaves: Iterable[Values]) -> Number:
    """The sum of every entry of every leaf."""
    sums = [leaf.sum() if leaf.ndim else leaf for leaf in leaves]
    return sum(sums[1:], sums[0])


def dot(a: Leaves, b: Leaves) -> Number:
    return total(x * y for x, y in zip(a, b, strict=True))


def shifted(u: Leaves, amount: Number, direction: Leaves) -> Leaves:
    return tuple(x + amount * d for x, d in zip(u, direction, strict=True))


def merged(chosen: Masks, new: Leaves | int, old: Leaves) -> Leaves:
    """`old`, with the `chosen` entries of `new`."""
    others: Any = (new,) * len(old) if isinstance(new, int) else new
    return tuple(jnp.where(*entry) for entry in zip(chosen, others, old, strict=True))


def weighted_sum(weights: Iterable[float], terms: Sequence[Any]) -> Any:
    """Sum pytrees with constant weights, leaving out the zeros."""
    kept = [(float(w), term) for w, term in zip(weights, terms, strict=False) if w != 0]

    def add(*leaves: Values) -> Values:
        scaled = [x if w == 1 else w * x for (w, _), x in zip(kept, leaves, strict=True)]
        return sum(scaled[1:], scaled[0])

    return jax.tree.map(add, *(term for _, term in kept))


def smallest(values: Sequence[Any]) -> Values:
    return functools.reduce(lambda a, b: jnp.where(b < a, b, a), values)


def largest(values: Sequence[Any]) -> Values:
    return functools.reduce(lambda a, b: jnp.where(b > a, b, a), values)


def nonzero(divisor: Values) -> Values:
    """1 in place of 0, for a quotient that is not used there."""
    return jnp.where(divisor == 0, 1, divisor)


@jax.custom_jvp
def ratio(a: Values, b: Values) -> Values:
    """`a / b`, with a derivative that does not square `b`, which may be 1e-200."""
    return a / b


@ratio.defjvp
def _ratio_jvp(primals: Leaves, tangents: Leaves) -> tuple[Values, Values]:
    quotient = ratio(*primals)
    # `jax.linearize` turns a `ratio` of tangents into a plain division, whose derivative squares.
    inverse = ratio(jnp.ones_like(primals[1]), primals[1])
    return quotient, (tangents[0] - quotient * tangents[1]) * inverse
