"""Closing a chain of legs by Newton's method. The unknowns are the slow entries of the landings."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, array_module
from ....numerics.in_python import in_python
from ....numerics.newton import Linearisation, least_squares, newton
from ....numerics.shooting import block_diagonal, chained
from ....numerics.slopes import inverses
from ....results import is_ok
from ....solve import FOREVER, Settings
from ..jumps import settled
from ..slow_flow import Leg, SlowFlow

_ITERATIONS = 30


class Cycle(NamedTuple):
    """Each member's landings, with the axes `(member, leg, entry)`, of which `length` are used."""

    starts: Array
    length: Array

    @property
    def used(self) -> Array:
        return np.arange(self.starts.shape[1]) < self.length[:, None]

    @property
    def following(self) -> Array:
        """For each leg, a row that picks the next. One that is not used picks itself."""
        xp, legs = array_module(self), np.arange(self.starts.shape[1])
        after = xp.where(self.used, (legs + 1) % xp.maximum(self.length, 1)[:, None], legs)
        return 1.0 * (after[..., None] == legs)

    def trimmed(self) -> "Cycle":
        return Cycle(self.starts[:, : max(1, self.length.max(initial=0))], self.length)

    def legs(self, flow: SlowFlow, settings: Settings, *sampled: Array) -> Leg:
        """All legs at once, with the axes `(member, leg, ...)`, as is what is `sampled`."""
        members, width, size = self.starts.shape
        span = sampled or (FOREVER * self.used,)
        flat = (x.reshape(members * width, *x.shape[2:]) for x in span)
        found = flow.repeat(width).follow(settings, self.starts.reshape(-1, size), *flat)
        return Leg(*(x.reshape(members, width, *x.shape[1:]) for x in found))

    def moved(self, flow: SlowFlow, change: Array) -> "Cycle":
        """With a change in its scaled slow entries, and back on its branches."""
        _, width, size = self.starts.shape
        shift = change.reshape(-1, width, size - 1) @ np.eye(size)[flow.split.slow]
        near = self.starts + shift * flow.scale[:, None] * flow.split.is_inside(self.starts)
        starts = settled(flow.repeat(width), near.reshape(-1, size))
        return self._replace(starts=starts.reshape(near.shape))


def close(flow: SlowFlow, settings: Settings, guess: Cycle) -> tuple[Cycle, np.ndarray, np.ndarray]:
    """The nearest cycle, whether it was found, and the largest multiplier of its return map."""

    def linearise(x: tuple[Cycle, Array], some: SlowFlow, _: Array) -> Linearisation:
        blocks = _leg_slopes(some, settings, x[0])
        return Linearisation(_gaps(some, settings, x[0]), _jacobian(x[0], blocks), (blocks, some))

    def advance(x: tuple[Cycle, Array], local: Linearisation, step: np.ndarray) -> Any:
        (blocks, some), miss = local.detail, np.abs(local.residual).max(axis=1)
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
        lost = ~np.isfinite(miss) | ~np.isfinite(blocks).all(axis=(1, 2, 3))
        laps = chained(np.where(x[0].used[..., None, None], blocks, np.eye(blocks.shape[-1])))
        values = np.linalg.eigvals(np.nan_to_num(laps))
        largest = np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], axis=1)[:, 0]
        moved = x[0].moved(some, np.where(lost[:, None], 0, step))
        return (moved, np.copysign(np.abs(largest), largest.real)), miss < 100 * settings.rtol, lost

    solve = functools.partial(least_squares, rtol=settings.rtol ** (2 / 3))
    first, budget = (guess, np.full(len(guess.length), np.nan)), _ITERATIONS * (guess.length > 0)
    (cycle, multiplier), converged, _ = newton(linearise, solve, advance, first, budget, flow)
    return cycle, converged, multiplier


def moving_cycle(flow: SlowFlow, settings: Settings, cycle: Cycle) -> tuple[Cycle, Array]:
    """Cycles with their first derivatives, and which are not one of a family."""

    def jacobian(flow: SlowFlow, cycle: Cycle) -> np.ndarray:
        return _jacobian(cycle, _leg_slopes(flow, settings, cycle))

    inverse, regular = inverses(in_python(jacobian, flow, cycle))
    gaps = _gaps(flow, settings, cycle.moved(flow, np.zeros(inverse.shape[:2])))
    xp = array_module(gaps)
    change = -xp.einsum("mij,mj->mi", inverse, xp.where(regular[:, None], gaps, 0))
    return cycle.moved(flow, change), regular


def _ends(flow: SlowFlow, settings: Settings, cycle: Cycle) -> Array:
    """The scaled slow entries at the end of each leg, and NaN if it has none."""
    legs = cycle.legs(flow, settings)
    ended = (is_ok(legs.status) & (legs.ending >= 0)) | ~cycle.used
    ends = (legs.end / flow.scale[:, None])[..., flow.split.slow]
    return array_module(ends).where(ended[..., None], ends, np.nan)


def _gaps(flow: SlowFlow, settings: Settings, cycle: Cycle) -> Array:
    starts = (cycle.starts / flow.scale[:, None])[..., flow.split.slow]
    gaps = (_ends(flow, settings, cycle) - cycle.following @ starts) * cycle.used[..., None]
    return gaps.reshape(len(gaps), -1)


def _leg_slopes(flow: SlowFlow, settings: Settings, cycle: Cycle) -> np.ndarray:
    """Those of each leg's end by its start. Differences need no more compiled code."""
    members, width, size = cycle.starts.shape
    step, slow = settings.rtol ** (1 / 3) / 4, size - 1
    shifts = np.tile(step * np.vstack([np.eye(slow), -np.eye(slow)]), (members, width))
    many, rows = flow.repeat(2 * slow), np.repeat(np.arange(members), 2 * slow)
    shifted = Cycle(cycle.starts[rows], cycle.length[rows]).moved(many, shifts)
    ends = _ends(many, settings, shifted).reshape(members, 2, slow, width, slow)
    slopes = np.moveaxis(ends[:, 0] - ends[:, 1], 1, -1) / (2 * step)
    return slopes * cycle.used[..., None, None]


def _jacobian(cycle: Cycle, blocks: np.ndarray) -> np.ndarray:
    return block_diagonal(blocks) - np.kron(cycle.following, np.eye(blocks.shape[-1]))
