"""The operations at which a function or its slope jumps, and how far each is from doing so."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from .analysis import dependents
from .derivative_rules import apply_with_rules
from .graph import COMPARISONS, Graph, Node

_JUMPS = (*COMPARISONS, "sign", "argmax", "argmin")


class Kink(NamedTuple):
    # A vector, each entry of which changes sign where the operation changes its formula.
    margins: Array
    # Whether the value itself may jump there.
    jumps: bool
    # The names of the groups of inputs that the margins depend on.
    reads: frozenset[str]


def find_kinks(
    graph: Graph, inputs: Sequence[Array], groups: Mapping[str, Iterable[int]]
) -> Iterator[Kink]:
    """Those at these inputs. `groups` gives names to some of the inputs' positions."""
    values = graph.run(inputs, apply_with_rules)
    reached = {name: dependents(graph, places) for name, places in groups.items()}
    for node in graph.nodes:
        arguments = [values[number] for number in node.inputs]
        inner = {
            name: [k for k, number in enumerate(node.inputs) if number in found]
            for name, found in reached.items()
        }
        reads = frozenset(name for name, places in inner.items() if places)
        if node.name == "custom_jvp_call":
            yield from find_kinks(node.bodies[0], arguments, inner)
        elif node.name == "sqrt" and reads:
            # The tip of a cone is where all its terms are 0.
            for term in _squared_terms(graph, node.inputs[0]):
                own = frozenset(name for name, found in reached.items() if term in found)
                yield Kink(jnp.ravel(values[term]), False, own)
        elif reads and (margins := _margins(node, arguments)) is not None:
            jumps = node.name in _JUMPS or "searchsorted" in node.callers
            yield Kink(jnp.ravel(margins), jumps, reads)


@dataclasses.dataclass
class _Side:
    """The slope that `abs` has at 0, and whether any `abs` was applied."""

    slope: int
    used: bool = False


_SIDE: contextvars.ContextVar[_Side] = contextvars.ContextVar("side of abs")


def mean_of_sides(evaluate: Callable[[], Array]) -> Array:
    """A value made by `apply_evenly`, with the mean of the derivatives from both sides of `abs`.

    The slope 0 for `abs` itself would give the same gradient, but `abs(x) ** 2` no curvature.
    """

    def on(side: _Side) -> Array:
        token = _SIDE.set(side)
        try:
            return evaluate()
        finally:
            _SIDE.reset(token)

    value = on(right := _Side(1))
    return (value + on(_Side(-1))) / 2 if right.used else value


def apply_evenly(node: Node, arguments: Sequence[Any]) -> Sequence[Any]:
    """The results of an operation, where `abs` has at 0 the slope 0, or that of a side."""
    if node.name == "abs" and _is_real(arguments[0]):
        x, side = arguments[0], _SIDE.get(_Side(0))
        side.used = True
        return [jnp.where(x == 0, side.slope * x, jnp.abs(x))]
    return apply_with_rules(node, arguments)


def _margins(node: Node, arguments: Sequence[Array]) -> Array | None:
    reals = [jnp.asarray(x) for x in arguments if _is_real(x)]
    if node.name in ("abs", "sign") and reals:
        return reals[0]
    if node.name in (*COMPARISONS, "max", "min") and reals:
        return reals[0] - reals[1]
    if node.name == "clamp" and reals:
        return jnp.stack(jnp.broadcast_arrays(reals[1] - reals[0], reals[1] - reals[2]))
    if node.name in ("reduce_max", "reduce_min", "argmax", "argmin") and reals:
        # Each entry against the best of those before it.
        rows = _along(reals[0], node.params["axes"])
        best = jax.lax.cummax if node.name.endswith("max") else jax.lax.cummin
        return rows[1:] - best(rows)[:-1]
    if node.name == "sort" and reals:
        rows = _along(reals[0], (node.params["dimension"],))
        return functools.reduce(jnp.subtract, (rows[k] for k in np.triu_indices(len(rows), 1)))
    if node.name == "scan" and "searchsorted" in node.callers and len(reals) == 2:
        # The knots of a table, as in `jnp.interp`.
        return jnp.subtract.outer(*map(jnp.ravel, reals))
    return None


def _squared_terms(graph: Graph, number: int) -> list[int]:
    """The values of whose squares this one is the sum, or none if it is no such sum."""
    node = next((node for node in graph.nodes if number in node.outputs), None)
    if node is None:
        return []
    if node.name in ("add", "reduce_sum", "convert_element_type"):
        parts = [_squared_terms(graph, term) for term in node.inputs]
        return [term for part in parts for term in part] if all(parts) else []
    twice = node.name == "mul" and len(set(node.inputs)) == 1
    power = node.name == "square" or (node.name == "integer_pow" and node.params["y"] == 2)
    return [node.inputs[0]] if twice or power else []


def _along(array: Array, axes: Sequence[int]) -> Array:
    """With these axes joined into the first."""
    moved = jnp.moveaxis(array, tuple(axes), tuple(range(len(axes))))
    return moved.reshape(-1, *moved.shape[len(axes) :])


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)
