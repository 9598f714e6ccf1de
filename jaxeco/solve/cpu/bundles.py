"""Making one loop over the lanes out of all the scalar arithmetic of a step.

XLA's CPU compiler makes a loop for each result, and hundreds for a step. Each takes its time to
compile, and they pass their values through memory. The only loop with many results that it has is
`reduce_window`, whose reducer is any scalar function. With a window of one entry it is a map. So
a bundle of operations becomes the reducer, and LLVM turns that into one vectorised loop.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .graph import ARITHMETIC, FUNCTIONS, RELABELLING, Graph, Operation, Value, needed

Shape = tuple[int, ...]
_POINTWISE = ARITHMETIC | FUNCTIONS | {"convert_element_type"}
# Fewer operations than this are cheaper where XLA puts them.
_SMALLEST = 24


def bundle(graph: Graph, frame: Shape, fixed: set[Value]) -> None:
    """Replace the pointwise operations on arrays that broadcast to `frame`.

    What is computed from the `fixed` values alone is repeated in each bundle that needs it.
    """
    levels: dict[Value, int] = collections.defaultdict(lambda: -1)
    rounds: dict[int, tuple[list, list]] = collections.defaultdict(lambda: ([], []))
    constant, repeated = set(fixed), []
    for operation in graph.operations:
        pointwise = _is_pointwise(operation, frame)
        if constant.issuperset(operation.inputs) and not operation.has_effects:
            constant.update(operation.outputs)
            repeated += [operation] if pointwise else []
            rounds[-1][1].append(operation)
            continue
        # A round is one bundle, and then the other operations that can follow it.
        pointwise &= operation.outputs[0].shape != ()
        level = max((levels[value] for value in operation.inputs), default=-1)
        level = max(level // 2 + 1 if level % 2 else level // 2, 0) if pointwise else level // 2
        rounds[level][not pointwise].append(operation)
        levels.update(dict.fromkeys(operation.outputs, 2 * level + (not pointwise)))

    users = collections.defaultdict(set, {value: {None} for value in graph.outputs})
    for operation in graph.operations:
        for value in operation.inputs:
            users[value].add(operation)
    widened: dict[Value, Value] = {}
    graph.operations = []
    for _, (members, others) in sorted(rounds.items()):
        if sum(operation.name not in RELABELLING for operation in members) >= _SMALLEST:
            inside = set(members)
            results = [op.outputs[0] for op in members if not users[op.outputs[0]] <= inside]
            members = _bundled(needed([*repeated, *members], results), results, frame, widened)
        graph.operations += [*members, *others]
    graph.operations = needed(graph.operations, graph.outputs, with_effects=True)


def _is_pointwise(operation: Operation, frame: Shape) -> bool:
    if operation.name not in _POINTWISE | RELABELLING:
        return False
    before, after = operation.inputs[0].shape, operation.outputs[0].shape
    if len(after) > len(frame) or any(n not in (1, m) for n, m in zip(after[::-1], frame[::-1])):  # noqa: B905
        return False
    if operation.name == "broadcast_in_dim":
        trailing = range(len(after) - len(before), len(after))
        return tuple(operation.params["broadcast_dimensions"]) == tuple(trailing)
    if operation.name in ("reshape", "squeeze"):
        kept = operation.name == "squeeze" or operation.params["dimensions"] is None
        return (
            kept
            and _without_leading_ones(before) == _without_leading_ones(after)
            and len(before) <= len(frame)
        )
    return True


def _without_leading_ones(shape: Shape) -> Shape:
    return _without_leading_ones(shape[1:]) if shape[:1] == (1,) else shape


def _bundled(
    members: list[Operation], results: list[Value], frame: Shape, widened: dict[Value, Value]
) -> list[Operation]:
    """The bundle as one operation, with those that fit its arguments and results to the frame."""
    made = {operation.outputs[0] for operation in members}
    used = dict.fromkeys(v for operation in members for v in operation.inputs if v not in made)
    literals = {value: value.literal for value in used if value.literal is not None}
    arguments = [value for value in used if value not in literals]
    # A change of shape does nothing to a scalar.
    steps = [
        (op.apply if op.name in _POINTWISE else None, op.inputs, *op.outputs) for op in members
    ]

    def scalar_function(*scalars: Any) -> list[Any]:
        arrays = literals | dict(zip(arguments, scalars, strict=True))
        for apply, inputs, output in steps:
            given = [arrays[value] for value in inputs]
            arrays[output] = (apply(*given) if apply else given)[0]
        return [arrays[value] for value in results]

    before, after = [], []
    for value in (*arguments, *results):
        if value.shape == frame:
            widened[value] = value
        elif value not in widened:
            widened[value] = wide = Value(frame, value.dtype)
            if value in made:
                narrow = functools.partial(_narrow, value.shape)
                after.append(Operation("slice", narrow, [wide], [value]))
            else:
                widen = functools.partial(_widen, frame)
                before.append(Operation("widen", widen, [value], [wide]))
    apply = functools.partial(_map, scalar_function, frame, [value.dtype for value in results])
    ends = ([widened[value] for value in values] for values in (arguments, results))
    return [*before, Operation("bundle", apply, *ends), *after]


def _widen(frame: Shape, array: Any) -> list[Any]:
    return [jnp.broadcast_to(array, frame)]


def _narrow(shape: Shape, array: Any) -> list[Any]:
    limits = (1,) * (array.ndim - len(shape)) + shape
    return [jax.lax.slice(array, (0,) * array.ndim, limits).reshape(shape)]


def _map(
    function: Callable[..., list[Any]], frame: Shape, dtypes: Sequence[Any], *arrays: Any
) -> list[Any]:
    """Apply a scalar function to each entry. Its results have the types `dtypes`."""
    # A reducer returns the types that it takes, so each result needs an operand of its type.
    operands, free, slots = list(arrays), list(range(len(arrays))), []
    for dtype in dtypes:
        slot = next((i for i in free if operands[i].dtype == dtype), len(operands))
        if slot < len(operands):
            free.remove(slot)
        else:
            spare = next((x for x in operands if x.dtype == dtype), None)
            operands.append(jnp.zeros(frame, dtype) if spare is None else spare)
        slots.append(slot)
    zeros = [np.zeros((), operand.dtype) for operand in operands]

    def reducer(unused: list[Any], entries: list[Any]) -> list[Any]:
        results = dict(zip(slots, function(*entries[: len(arrays)]), strict=True))
        return [results.get(slot, zero) for slot, zero in enumerate(zeros)]

    window = (1,) * len(frame)
    results = jax.lax.reduce_window(operands, zeros, reducer, window, window, "VALID")
    return [results[slot] for slot in slots]
