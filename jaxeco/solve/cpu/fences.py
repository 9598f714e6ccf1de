"""Stopping XLA's CPU compiler from computing the same array many times.

XLA fuses cheap arithmetic into every loop that uses it. A Runge-Kutta step is a deep graph of
shared cheap values, so each stage would recompute all those before it, which multiplies the work
and the compile time by up to ten. This pass finds the values that are worth keeping, and puts a
fence behind each. It changes no result.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .graph import ARITHMETIC, FUNCTIONS, RELABELLING, Operation, Value

# A fence costs about as much as this many recomputed operations.
_FENCE_COST = 8
_CHEAP = RELABELLING | ARITHMETIC | {"slice", "concatenate", "transpose"}


def add_fences(operations: Sequence[Operation], outputs: Sequence[Value], one: Any) -> None:
    """Fence each value whose copies would cost more than a fence.

    `one` is a scalar 1 that the compiler cannot know to be 1.
    """
    users = collections.Counter([*outputs, *(v for op in operations for v in set(op.inputs))])
    cost: dict[Value, int] = collections.defaultdict(int)
    for operation in operations:
        if operation.name in _CHEAP:
            own = sum(cost[value] for value in set(operation.inputs) if users[value] == 1)
            cost[operation.outputs[0]] = own + (operation.name not in RELABELLING)

    # The loops that will need a value, each named by the operation that ends it.
    loops: dict[Value, set] = collections.defaultdict(set, {v: {v.source} for v in outputs})
    for operation in reversed(operations):
        within = {operation}
        if operation.name in _CHEAP:
            (result,) = operation.outputs
            wasted = cost[result] * (len(loops[result]) - 1)
            worthwhile = wasted > _FENCE_COST and operation.name not in RELABELLING
            if worthwhile and jnp.issubdtype(result.dtype, jnp.floating):
                operation.apply = functools.partial(_fenced, operation.apply, one)
            else:
                within = loops[result]
        elif operation.name in FUNCTIONS and len(loops[operation.outputs[0]]) == 1:
            # XLA fuses these into a single user, but never copies them.
            within = loops[operation.outputs[0]]
        for value in operation.inputs:
            loops[value] |= within


def _fenced(apply: Callable[..., Sequence[Any]], one: Any, *arrays: Any) -> list[Any]:
    (result,) = apply(*arrays)
    if jax.__version_info__ >= (0, 12):
        return [jax.lax.optimization_barrier(result)]
    # Older versions drop barriers before they fuse, but they never copy a division.
    return [result / one.astype(result.dtype)]
