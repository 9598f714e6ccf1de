"""Profile likelihoods: each unknown is moved off its estimate, and the others are fitted again."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .descent import Local, minimise
from .search import Optimum
from .uncertainty import UNDETERMINED, UNDETERMINED_WIDTH, Confidence, Precision

STEPS = 32
_LONGEST_STEP = 1.5
# A value that has run off feels no pull back when the others move. A tether this weak keeps it
# within reach, at a cost of a few hundredths in deviance.
_TETHER = 1e-3


class Profiles(NamedTuple):
    """Values and deviances (unknown, point), NaN-padded, and the interval's ends (2, unknown)."""

    values: Array
    deviance: Array
    interval: Array


def profiles(optimum: Optimum, cost: float, precise: Precision, confidence: Confidence) -> Profiles:
    """Walk every unknown both ways at once, until the likelihood has fallen far enough."""
    problem, count = optimum.problem, len(optimum.z)
    coordinates, target = problem.unknowns.coordinates, np.sqrt(confidence.deviance)
    low, high = coordinates.box()
    moved, way = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    tether = _TETHER * (precise.verdict == UNDETERMINED)
    settings = optimum.solver.settings
    solver = dataclasses.replace(
        optimum.solver, settings=settings.loosened(1e-7, settings.max_steps // 10)
    )

    def tension(z: Array) -> Array:
        return 0.5 * (z - optimum.centre) ** 2 @ tether

    def tethered(z: Array, _: Array) -> Local:
        cost, gradient, curvature = problem.surprise(solver, z)
        pull = tether * (z - optimum.centre)
        return Local(cost + tension(z), gradient + pull, curvature + np.diag(tether))

    start = minimise(tethered, optimum.z[None], (low, high), 100, tolerance=lambda cost: 1e-2).z
    origin, edge = start[0, moved], np.where(way < 0, low[moved], high[moved])
    stride, z, slope = target / 4, np.tile(start, (2 * count, 1)), np.eye(count)[moved]
    step = np.minimum(stride * precise.error[moved], _LONGEST_STEP)
    # The square root of the deviance is nearly linear in the coordinate.
    places, heights = np.full((2, 2 * count, STEPS + 1), np.nan)
    places[:, 0], heights[:, 0] = origin, 0
    taken, walking = np.zeros(2 * count, int), origin != edge
    for _ in range(STEPS):
        who = np.flatnonzero(walking)
        if not len(who):
            break
        here, own = places[who, taken[who]], np.eye(count, dtype=bool)[moved[who]]
        there = np.clip(here + way[who] * step[who], low[moved[who]], high[moved[who]])
        found = minimise(
            tethered,
            z[who] + slope[who] * (there - here)[:, None],
            (np.where(own, there[:, None], low), np.where(own, there[:, None], high)),
            12,
            tolerance=lambda cost: 10.0,
        )
        deviance = 2 * (found.local.cost - tension(found.z) - cost)
        height = np.sign(deviance) * np.sqrt(np.abs(deviance))
        rise = height - heights[who, taken[who]]
        # After a leap, the others may not have found their way back to the valley.
        kept = (rise < 3 * stride) & (found.converged | (height < target))
        rise = np.where(kept, rise, 4 * stride)
        step[who] = np.minimum(
            step[who] * np.clip(stride / rise.clip(1e-9), 0.25, 2), _LONGEST_STEP
        )
        who, there = who[kept], there[kept]
        slope[who] = ((found.z[kept] - z[who]) / (there - here[kept])[:, None]).clip(-3, 3)
        z[who] = found.z[kept]
        taken[who] += 1
        places[who, taken[who]], heights[who, taken[who]] = there, height[kept]
        walking[who] = (height[kept] < 1.2 * target) & (there != edge[who])
        walking[who] &= (rise[kept] > 0.02) | (np.abs(there - origin[who]) < UNDETERMINED_WIDTH)

    ends = [_end(*walk, target) for walk in zip(places, heights, edge, way, strict=True)]
    interval = coordinates.decode(np.reshape(ends, (2, count)))
    interval = np.where(coordinates.sign < 0, interval[::-1], interval)

    def joined(walks: Array) -> Array:
        return np.concatenate([walks[:count, :0:-1], walks[count:]], axis=1)

    return Profiles(
        coordinates.decode(joined(places).T).T, joined(heights * abs(heights)), interval
    )


def _end(places: Array, heights: Array, edge: float, way: float, target: float) -> float:
    """Where a walk crosses the target: infinitely far if it never does, and NaN if it got stuck."""
    places, heights = places[~np.isnan(places)], heights[~np.isnan(places)]
    for beyond in np.flatnonzero(heights >= target)[:1]:
        return np.interp(target, heights[beyond - 1 : beyond + 1], places[beyond - 1 : beyond + 1])
    far = abs(places[-1] - places[0]) >= UNDETERMINED_WIDTH
    return way * np.inf if far or places[-1] == edge else np.nan
