"""The two slow legs of a singular orbit, by shooting."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, array_module, choose
from ....model import Real
from ....numerics.newton import Linearisation, least_squares, newton
from ....numerics.shooting import block_diagonal, gap_slopes, gaps
from ....numerics.slopes import inverses
from ....results import Status
from ....solve import Settings
from ..faces import SlowFace

_ITERATIONS = 60
# The largest relative change in one of Newton's steps. Short steps stay on the guess's family.
_LONGEST_STEP = 0.3


class Fixed(NamedTuple):
    """An entry of the state, and its coordinate at the two jumps of each member."""

    entry: int
    targets: np.ndarray


class Legs(NamedTuple):
    """Where each leg starts and how long it lasts, with the axes `(member, leg, ...)`."""

    starts: Array
    times: Array


def first_guess(face: SlowFace, settings: Settings, durations: np.ndarray | None) -> Legs:
    start = face.ensemble.u
    if durations is None:
        upper = face.at(start, 1).until_exit(settings)
        times = np.column_stack([upper.time, face.at(upper.end, 0).until_exit(settings).time])
    else:
        times = durations
        upper = face.at(start, 1).during(settings, times[:, 0])[0]
    return Legs(np.stack([start, upper.end], axis=1), times)


def solve(
    face: SlowFace, settings: Settings, legs: Legs, fixed: Fixed | None
) -> tuple[Legs, np.ndarray]:
    """Shoot with the legs as segments. Least squares lets it settle on one of a family."""

    def linearise(x: tuple[Legs, Array], some: SlowFace, _: Array) -> Linearisation:
        return _linearised(some, settings, x[0], fixed and fixed._replace(targets=x[1]))

    def advance(x: tuple[Legs, Array], local: Linearisation, step: np.ndarray) -> Any:
        miss = np.abs(local.residual).max(axis=1)
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP)
        lost = ~np.isfinite(miss) | ~np.isfinite(local.jacobian).all(axis=(1, 2))
        return (_moved(face, x[0], step, local.detail), x[1]), miss <= 100 * settings.rtol, lost

    usable = np.all(np.isfinite(legs.times) & (legs.times > 0), axis=1)
    step = functools.partial(least_squares, rtol=np.sqrt(settings.rtol) / 10)
    guess = legs, fixed and fixed.targets
    (found, _), solved, _ = newton(linearise, step, advance, guess, _ITERATIONS * usable, face)
    # The start of a member that failed means nothing, but is solved from once more.
    starts, scale = choose(solved, found.starts, legs.starts), _scales(face, settings)[0]
    # Legs of no length close up trivially.
    apart = np.abs((starts[:, 0] - starts[:, 1])[:, _slow(face)] / scale).max(axis=1, initial=0)
    solved &= apart > 10 * settings.rtol ** (1 / 3)
    return Legs(starts, found.times), np.where(solved, Status.OK, Status.NOT_CONVERGED)


def moving_legs(
    face: SlowFace, settings: Settings, legs: Legs, fixed: Fixed | None
) -> tuple[Legs, Array]:
    """Legs that close, with their first derivatives, and which are not one of a family."""
    residual, jacobian, free = _linearised(face, settings, legs, fixed)
    xp = array_module(jacobian)
    absent = xp.pad(xp.tile(free == 0, 2), ((0, 0), (0, 2)))
    inverse, regular = inverses(jacobian + absent[:, None] * np.eye(absent.shape[1]))
    return _moved(face, legs, -xp.einsum("mij,mj->mi", inverse, residual), free), regular


def _slow(face: SlowFace) -> np.ndarray:
    return np.flatnonzero(np.arange(face.ensemble.layout.size - 1) != face.fast)


def _scales(face: SlowFace, settings: Settings) -> tuple[Array, Array]:
    """Those of the slow entries, and the same with 0 for one that is absent."""
    members, real = face.ensemble, face.ensemble.layout.mask(Real)
    xp = array_module(members)
    scale = xp.where(real, xp.abs(members.u) + settings.atol / settings.rtol, 1)
    return scale[:, _slow(face)], (scale * (real | ~members.linear))[:, _slow(face)]


def _moved(face: SlowFace, legs: Legs, step: Array, free: Array) -> Legs:
    shift = step[:, :-2].reshape(len(step), 2, -1) * free[:, None]
    starts = legs.starts + shift @ np.eye(face.ensemble.layout.size)[_slow(face)]
    return Legs(starts, legs.times * array_module(step).exp(step[:, -2:]))


def _linearised(
    face: SlowFace, settings: Settings, legs: Legs, fixed: Fixed | None
) -> Linearisation:
    """The unknowns are the legs' scaled starts, and then the logarithms of their times."""
    (starts, times), count, slow = legs, len(face.ensemble), _slow(face)
    scale, free = _scales(face, settings)
    both = face.take(np.repeat(np.arange(count), 2))
    both = both.at(starts.reshape(2 * count, -1), np.tile([1, 0], count))
    found = both.ensemble.shoot(settings, 0.0, times.ravel())
    xp, (ends, slopes, rates, _, status, _) = array_module((found, fixed)), found.by_member(count)
    slopes, travel = slopes[..., slow], (rates * times[..., None])[..., None]

    # Each leg has one more condition: that its depth returns to 0, or where it starts.
    if fixed is None:
        row = xp.concatenate([slopes[:, :, -1] * free[:, None], travel[:, :, -1]], axis=-1)
        steepest = xp.abs(row).max(axis=-1, keepdims=True)
        steepest = xp.where(steepest > 0, steepest, 1)
        error, row = ends[..., -1] / steepest[..., 0], row / steepest
    else:
        error = (starts[..., fixed.entry] - fixed.targets) / scale[:, slow == fixed.entry]
        row = xp.pad((free > 0) * (slow == fixed.entry), ((0, 0), (0, 1)))[:, None].repeat(2, 1)
    by_starts = gap_slopes(slopes[:, :, slow], scale) * xp.tile(free > 0, 2)[:, None]
    closure = [by_starts, block_diagonal(travel[:, :, slow] / scale[:, None, :, None])]
    conditions = [block_diagonal(row[:, :, None, :-1]), block_diagonal(row[:, :, None, -1:])]
    residual = xp.hstack([gaps(ends[..., slow], starts[..., slow], scale), error])
    residual = choose(
        xp.any(status != int(Status.OK), axis=1), np.nan * np.ones(residual.shape), residual
    )
    return Linearisation(residual, xp.block([closure, conditions]), free)
