"""Derivatives that JAX's own rules would leave NaN, or refuse to take in forward mode."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..._arrays import Array
from .graph import Node

POWERS = ("pow", "sqrt", "cbrt")
_CONTROL_FLOW = ("cond", "scan", "while")
_Zero = jax.custom_derivatives.SymbolicZero


def steepest_slope(dtype: Any) -> float:
    """What stands for the infinite slope at 0 of a power below 1: about 1e77 in float64.

    Being finite, it gives 0 when it meets a density or a change that is 0, where infinity would
    give NaN. Its square is finite too.
    """
    return float(jnp.finfo(dtype).tiny) ** -0.25


def apply_with_rules(node: Node, arguments: Sequence[Any]) -> Sequence[Any]:
    """The results of an operation, in which powers have a finite slope at 0."""
    if node.name in POWERS and all(jnp.issubdtype(_dtype(x), jnp.floating) for x in arguments):
        if node.name == "pow":
            return [_power(False, *arguments)]
        return [_root(2 if node.name == "sqrt" else 3, *arguments)]
    inner = (inner.name for body in node.bodies for inner in body.everything())
    if node.name in _CONTROL_FLOW and any(name in POWERS for name in inner):
        node = node._replace(params=_with_rules_inside(node))
    return node.bind(*arguments)


def _with_rules_inside(node: Node) -> dict[str, Any]:
    bodies = iter(node.bodies)

    def rewritten(value: Any) -> Any:
        if not hasattr(value, "eqns"):
            return value
        body = next(bodies)

        def run(*inputs: Any) -> list[Any]:
            values = body.run(inputs, apply_with_rules)
            return [values[number] for number in body.outputs]

        return jax.make_jaxpr(run)(*body.types[: body.input_count])

    return {key: jax.tree.map(rewritten, value) for key, value in node.params.items()}


def _dtype(x: Any) -> Any:
    return jax.typeof(x).dtype


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(finite: bool, x: Array, exponent: Array) -> Array:
    value = jax.lax.pow(x, exponent)
    if not finite:
        return value
    return jnp.where((x == 0) & (exponent < 0), steepest_slope(value.dtype), value)


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(finite: bool, primals: Any, tangents: Any) -> Any:
    (x, exponent), value = primals, _power(finite, *primals)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], _Zero):
        change += exponent * _power(True, x, exponent - 1) * tangents[0]
    if not isinstance(tangents[1], _Zero):
        change += jnp.log(jnp.where(x == 0, 1, x)) * value * tangents[1]
    return value, change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(degree: int, x: Array) -> Array:
    return jnp.sqrt(x) if degree == 2 else jnp.cbrt(x)


@_root.defjvp
def _root_jvp(degree: int, primals: Any, tangents: Any) -> Any:
    value = _root(degree, *primals)
    slope = 1 / (degree * jnp.where(value == 0, 1, value) ** (degree - 1))
    return value, jnp.where(value == 0, steepest_slope(value.dtype), slope) * tangents[0]


def with_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays that has reverse-mode derivatives only, given forward ones from them."""

    def jvp(primals: Any, tangents: Any) -> Any:
        moved = tuple(i for i, change in enumerate(tangents) if not isinstance(change, _Zero))
        values = forward(*primals)
        jacobians = with_forward_mode(jax.jacrev(function, moved))(*primals)

        def applied(value: Array, blocks: Any) -> Array:
            pairs = zip(blocks, (tangents[i] for i in moved), strict=True)
            parts = (jnp.tensordot(block, change, change.ndim) for block, change in pairs)
            return sum(parts, jnp.zeros_like(value)).astype(value.dtype)

        return values, jax.tree.map(applied, values, jacobians)

    @jax.custom_jvp
    def forward(*arrays: Array) -> Any:
        # JAX maps a rule wrongly over a batch unless each result depends on every argument.
        everything = jnp.sum(jnp.array([array.sum() for array in arrays]))
        results = function(*arrays)
        return jax.tree.map(lambda x: jnp.where(True, x, everything.astype(x.dtype)), results)

    forward.defjvp(jvp, symbolic_zeros=True)
    return forward
