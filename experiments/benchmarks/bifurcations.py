"""Continuation: Bazykin's plane in a new process, and the food chain's cascade once it is warm."""

import functools
from typing import Any

import jax
import numpy as np

import jaxeco as je

from .measure import Effort, Row, in_a_new_process, timed
from .typed_models import CHAIN

# Bazykin's cusps, Bogdanov-Takens points and generalised Hopf point, which AUTO-07p confirms.
_POINTS = [
    (0.08876730806, 2.802361210),
    (0.4536243278, 0.1751275930),
    (0.8607044593, 0.006058794394),
    (0.9012326919, 0.003568419361),
    (0.9566231980, 0.0009504482478),
]
_FIRST_DOUBLING = 2.2908832


def _bazykin(t: Any, s: Any, p: Any) -> dict:
    eaten = s.x * s.y / (1 + p.a * s.x)
    return {"x": s.x - eaten - 0.01 * s.x**2, "y": eaten - s.y - p.d * s.y**2}


def _plane(cycles: bool) -> Row:
    jax.config.update("jax_enable_compilation_cache", False)
    states = {"x": je.Population(5.0), "y": je.Population(2.0)}
    model, bounds = je.Model(_bazykin, states, {"a": 0.3, "d": 0.1}), ((0.005, 1), (3e-4, 3))
    seconds, found = timed(
        lambda: je.continuation(model, parameter=("a", "d"), bounds=bounds, cycles=cycles)
    )
    error = float(np.abs(found["value"] / _POINTS - 1).max())
    name, note = "plane" if cycles else "plane, no cycles", f"{len(found['kind'])} curves, cold"
    return Row(name, seconds, tolerance=1e-10, error=error, note=note)


def compare(effort: Effort) -> list[Row]:
    cascade = functools.partial(je.continuation, CHAIN, parameter="b1", bounds=(2.0, 2.45))
    first, (seconds, found) = timed(cascade)[0], timed(cascade, effort.repeats)
    doublings = found["value"][found["type"] == "period_doubling"]
    error, note = abs(doublings[0] / _FIRST_DOUBLING - 1), f"{len(doublings)} doublings, warm"
    planes = [in_a_new_process(_plane, cycles) for cycles in (True, False)]
    return [*planes, Row("cascade", seconds, first - seconds, 1e-10, float(error), note)]
