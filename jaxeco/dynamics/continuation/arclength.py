"""Pseudo-arclength steps along one curve in one direction, until there is a reason to stop."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .bifurcations import Bifurcation, turning
from .curves.curve import CurvePoint, Stall, unit
from .endings import Terminus, amplitude, ending, halved
from .identity import coincide, lies_before

# What finds the bifurcations between two neighbouring points, in order.
Watch: TypeAlias = Callable[[CurvePoint, CurvePoint], list[Bifurcation]]
# A turn of the parameters is approached with steps no longer than this.
_STEP_AT_TURNS = 0.03
# How far a curve in a plane may stray from the line between two of its points.
_BULGE_IN_PLANE = 2e-4
# A slice only gives seeds, and what one steps over another is likely to meet.
_STRIDE_OF_SLICES = 2.5
# A bifurcation of cycles that moves no further in 16 steps is lost in the solver's error.
_CRAWL = 0.06
_NO_ROOM = Terminus("max_points")


@dataclasses.dataclass
class HalfBranch:
    """The points after the start, and why they end."""

    points: list[CurvePoint] = dataclasses.field(default_factory=list)
    found: list[Bifurcation] = dataclasses.field(default_factory=list)
    end: Terminus = _NO_ROOM


def follow(start: CurvePoint, max_points: int, between: Watch) -> HalfBranch:
    path, here, step, stalls = HalfBranch(), start, 0.02, 0
    shortest_period, steps = start.period, collections.deque([np.inf], 16)
    if start.curve.laps and not start.curve.forced and (size := amplitude(start)[0]) > 0:
        step = min(step, size)
    while len(path.points) < max_points:
        if _leaves_bounds(here):
            path.end = Terminus("bound")
            break
        step = min(step, _longest_step(here))
        try:
            there, easy = _step(here, step)
            found = between(here, there)
            turned_alone = turning(here, there) < 0 and not found
            if turned_alone and (half := halved(here)) is not None:
                path.end = Terminus("period halved", None if here.curve.follows else half)
                break
        except Stall as stall:
            step /= 2.5
            if step < here.curve.shortest_step * (10 if here.curve.follows else 1):
                path.end = Terminus(stall.args[0])
                break
            # A node may have drifted onto a sharp bend of the orbit, or onto a switch.
            stalls += 1
            here = here if stalls % 2 else _remeshed(here)
            continue
        ends_here = bool(found) and found[-1].ends
        reached = here
        for point in [*(event.point for event in found), *[there] * (not ends_here)]:
            path.points.append(point)
            # A sliding bifurcation has unknowns of its own, so nothing is interpolated from it.
            if point.curve.follows == here.curve.follows:
                point.before, reached = reached, point
        path.found += found
        shortest_period = min(shortest_period, there.period)
        if ends_here:
            path.end = Terminus(found[-1].type)
            break
        if len(path.points) > 4 and lies_before(start, there):
            path.end = Terminus("closed loop")
            break
        if end := ending(start, here, there, shortest_period):
            path.end = end
            break
        steps.append(step)
        if there.curve.laps and there.curve.follows and sum(steps) < _CRAWL:
            path.end = Terminus("no convergence")
            break
        uneven = there.curve.laps and there.curve.is_uneven(there)
        here, step, stalls = _remeshed(there) if uneven else there, step * (1.7 if easy else 1), 0
    return path


def _leaves_bounds(point: CurvePoint) -> bool:
    at, heading = point.positions, point.heading
    return bool(np.any(((at >= 1) & (heading >= 0)) | ((at <= 0) & (heading <= 0))))


def _longest_step(point: CurvePoint) -> float:
    curve, pace = point.curve, np.linalg.norm(point.heading)
    longest = min(curve.longest_step, curve.parameter_step / (pace + 1e-12))
    longest *= _STRIDE_OF_SLICES if curve.family.is_slice else 1
    if curve.laps and not curve.forced:
        # A cycle must not be carried through the point that it shrinks to.
        size, change = amplitude(point)
        longest = min(longest, 0.6 * size / -change if change < 0 else 2 * size / max(change, 0.1))
    return longest


def _step(here: CurvePoint, step: float) -> tuple[CurvePoint, bool]:
    """The next point, and whether a longer step would have done."""
    curve, guess = here.curve, here.x + step * here.tangent
    # A multiplier near the unit circle, or a parameter that hardly moves, needs Newton's last step.
    clear = not curve.laps or np.abs(here.spectra[0].growth).min() > 0.1
    clear &= abs(here.tangent[-1]) > 1e-3
    there, rough = None, curve.family.is_slice and bool(clear)
    if _is_inside(curve.positions(guess)):
        there = curve.correct(guess + step**2 * _bending(here), here.tangent, rough=rough)
    if there is None or not _is_inside(there.positions):
        guess, there = _on_the_bound(here, guess if there is None else there.x)
    weights = curve.weights(here.x)
    bend = np.linalg.norm(unit(there.tangent * weights) - unit(here.tangent * weights))
    miss = np.linalg.norm((there.x - guess) * weights) / step
    leap = np.abs(_squashed(there) - _squashed(here)).max(initial=0)
    strain = max(bend / 0.4, miss / 0.3, leap / 0.4) / (1.5 if curve.family.is_slice else 1)
    if turning(here, there) < 0:
        strain = max(strain, step / _STEP_AT_TURNS)
    elif curve.follows:
        veer = np.linalg.norm(unit(there.heading) - unit(here.heading))
        bulge = veer * np.linalg.norm(there.positions - here.positions) / 8
        strain = max(strain, (bulge / _BULGE_IN_PLANE) ** 0.5)
    # What no shortening makes smooth is a corner, as where a cycle grazes a switch.
    if strain > 1 and (step > 30 * curve.shortest_step or miss > 10):
        raise Stall("no convergence")
    return there, strain < 0.55 and there.iterations <= 5


def _bending(point: CurvePoint) -> np.ndarray | float:
    """The next term of the curve's Taylor series, from the last step, if that was a smooth one."""
    last, weights = point.before, point.curve.weights(point.x)
    if last is None or last.x.shape != point.x.shape:
        return 0.0
    back = (last.x - point.x) * weights
    along = back @ (point.tangent * weights)
    aside = back - along * point.tangent * weights
    return aside / along**2 / weights if -along > 1e-3 and aside @ aside < 0.04 * along**2 else 0.0


def _is_inside(positions: np.ndarray) -> bool:
    return all(0 <= position <= 1 for position in positions)


def _on_the_bound(here: CurvePoint, beyond: np.ndarray) -> tuple[np.ndarray, CurvePoint]:
    """The guess and the point where the curve leaves the bounds, on its way to `beyond`."""
    target = here.curve.positions(beyond)
    bounds = target.clip(0, 1)
    shares = np.where(target == bounds, 1, (bounds - here.positions) / (target - here.positions))
    axis = int(np.argmin(shares)) - len(shares)
    guess, direction = here.x + (beyond - here.x) * shares[axis], np.zeros(len(beyond))
    direction[axis] = 2 * bounds[axis] - 1
    there = here.curve.correct(guess, direction)
    there.x[axis] = bounds[axis]
    if np.abs(there.positions - 0.5).max() > 0.5 + here.curve.tolerance:
        raise Stall("no convergence")
    there.positions[:] = there.positions.clip(0, 1)
    return guess, there


def _squashed(point: CurvePoint) -> np.ndarray:
    """A cycle's multipliers, such that none crosses the whole unit circle unnoticed."""
    values = point.spectra[0].values if point.curve.laps else np.zeros(0)
    return np.sort(values.real / (1 + np.abs(values)))


def _remeshed(point: CurvePoint) -> CurvePoint:
    """The same point with new nodes, if it is a cycle and they can be had."""
    if point.curve.laps:
        with contextlib.suppress(Stall):
            new = point.curve.resampled(point.x)
            agreement = new.heading @ point.heading
            agreement += new.curve.slowing(new) * point.curve.slowing(point)
            if coincide(new, point) if point.curve.follows else _lasts_as_long(new, point):
                return new if agreement > 0 else new.reversed()
    return point


def _lasts_as_long(new: CurvePoint, old: CurvePoint) -> bool:
    return abs(np.log(new.period / old.period)) < 100 * new.curve.tolerance
