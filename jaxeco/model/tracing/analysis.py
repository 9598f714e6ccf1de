"""What can be read off a graph without running it."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .graph import COMPARISONS, Graph, Node

_STAIRCASES = ("floor", "ceil", "round", "argmax", "argmin")

# An entry of the result is 0 if that of the first argument is, of any argument, or of every one.
_ZERO_WITH_FIRST = {
    *("neg", "abs", "div", "pow", "sqrt", "cbrt", "square", "tanh", "sin", "expm1", "log1p"),
    *("convert_element_type", "copy", "stop_gradient", "broadcast_in_dim"),
}
_ZERO_WITH_ANY = {"mul"}
_ZERO_WITH_ALL = {"add", "add_any", "sub", "max", "min"}


def dependents(graph: Graph, inputs: Iterable[int]) -> set[int]:
    """The values that depend on these inputs, themselves included."""
    reached = set(inputs)
    for node in graph.nodes:
        if not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
    return reached


def vanishes_with(graph: Graph, source: int) -> list[bool]:
    """For each output, whether each of its entries is surely 0 where that of an input is."""
    return _zero_outputs(graph, [number == source for number in range(graph.input_count)])


def _zero_outputs(graph: Graph, inputs: Sequence[bool]) -> list[bool]:
    zero = dict(enumerate(inputs)) | {k: _is_zero(x) for k, x in graph.constants.items()}
    for node in graph.nodes:
        given = [zero[number] for number in node.inputs]
        if node.name == "custom_jvp_call":
            found = _zero_outputs(node.bodies[0], given)
        else:
            found = [_keeps_zero(graph, node, given)] * len(node.outputs)
        zero.update(zip(node.outputs, found, strict=True))
    return [zero[number] for number in graph.outputs]


def _keeps_zero(graph: Graph, node: Node, given: list[bool]) -> bool:
    if node.name == "broadcast_in_dim" and graph.types[node.inputs[0]].shape:
        return False
    if node.name in _ZERO_WITH_FIRST or (node.name == "integer_pow" and node.params["y"] > 0):
        return given[0]
    if node.name == "select_n":
        return all(given[1:])
    return any(given) if node.name in _ZERO_WITH_ANY else node.name in _ZERO_WITH_ALL and all(given)


def _is_zero(constant: object) -> bool:
    return not isinstance(constant, jax.Array) and not np.any(np.asarray(constant))


def threshold_of(node: Node) -> tuple[int, ...]:
    """The values that a comparison or a sign sets apart, in an order that ignores its wording."""
    return tuple(sorted(node.inputs)) if node.name in (*COMPARISONS, "sign") else ()


def thresholds(graph: Graph, inputs: Iterable[int]) -> list[tuple[int, ...]]:
    """Each comparison of real numbers that depends on these inputs, once."""
    moving = dependents(graph, inputs)
    return [
        pair
        for pair in dict.fromkeys(map(threshold_of, graph.nodes))
        if not moving.isdisjoint(pair) and _is_real(graph, pair[0])
    ]


def staircases(graph: Graph, inputs: Iterable[int]) -> list[str]:
    """The operations other than comparisons that jump as these inputs change."""
    moving = dependents(graph, inputs)

    def name_of(node: Node) -> str | None:
        if "searchsorted" in node.callers and "_interp" not in node.callers:
            return "digitize" if "digitize" in node.callers else "searchsorted"
        if node.name == "convert_element_type":
            return "astype(int)" if jnp.issubdtype(node.params["new_dtype"], jnp.integer) else None
        return node.name if node.name in _STAIRCASES else None

    moved = (n for n in graph.nodes if any(k in moving and _is_real(graph, k) for k in n.inputs))
    return [name for name in map(name_of, moved) if name]


def _is_real(graph: Graph, number: int) -> bool:
    return jnp.issubdtype(graph.types[number].dtype, jnp.floating)
