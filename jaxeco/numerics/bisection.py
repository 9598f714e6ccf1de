"""Bisection of many brackets at once, from plain Python or under `jit`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._arrays import Array, namespace


def bisect(function: Callable[[Array], Array], low: Array, high: Array, steps: int = 54) -> Array:
    """Where `function` stops or starts being negative, elementwise, and NaN if neither happens.

    SciPy's `find_root` drops the entries that are done, which a member's columns cannot follow.
    """
    below = function(low) < 0
    xp = namespace(low, high, below)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        same = (function(middle) < 0) == below
        return xp.where(same, middle, ends[0]), xp.where(same, ends[1], middle)

    bracketed = (low < high) & (below != (function(high) < 0))
    ends = xp.broadcast_to(low, bracketed.shape), xp.broadcast_to(high, bracketed.shape)
    if xp is np:
        for step in range(steps):
            ends = halve(step, ends)
    else:
        ends = jax.lax.fori_loop(0, steps, halve, ends)
    return xp.where(bracketed, (ends[0] + ends[1]) / 2, np.nan)
