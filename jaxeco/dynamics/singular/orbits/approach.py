"""The cycles of the full model beside a singular one, as the small parameter shrinks."""

import equinox as eqx
import numpy as np

from ...._arrays import Array, Leaves
from ....results import is_ok
from ....solve import Crossing, Ensemble, EventLog, Settings, System, per_member
from ...attractors.attractor import CYCLE, Search, find_attractor
from ..split import Split
from .chains import MOST_LEGS


class _Level(eqx.Module):
    level: Array
    entry: int = eqx.field(static=True)

    def __call__(self, system: System, t: Array, u: Leaves) -> Array:
        return system.layout.join(u)[self.entry] - self.level


def true_cycles(
    split: Split, members: Ensemble, settings: Settings, middle: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The period in slow time, and how far the cycle passes from the `middle` of a jump.

    Both have a column for each of the `values` of the small parameter, and are NaN where the full
    model settles on no cycle. `middle` is in the user's terms, and NaN for a member to leave out.
    """
    layout, order = split.layout, split.limits(members).slow_order
    period, miss = np.full((2, len(members), len(values)), np.nan)
    if not len(rows := np.flatnonzero(np.isfinite(middle).all(axis=1))):
        return period, miss
    full = members.take(rows).at(*layout.encode(middle[rows])).repeat(len(values))
    full = full.with_params({str(split.small): np.tile(values, len(rows))})
    found = find_attractor(full, settings, Search())
    cycles = (found.kind == CYCLE) & is_ok(found.status)
    lap = np.where(cycles, found.loop.period, 0)
    level = Crossing(_Level(per_member(full.u[:, split.fast]), split.fast))
    on_cycle = full.at(found.loop.nodes[:, 0], found.loop.linear)
    outcome = on_cycle.integrate(settings, 0.0, lap, EventLog(2 * MOST_LEGS), events=[level])
    passes = layout.decode(outcome.observed[0].views, on_cycle.linear[:, None])
    gaps = np.linalg.norm(passes - np.repeat(middle[rows], len(values), axis=0)[:, None], axis=2)
    period[rows] = np.where(cycles, lap, np.nan).reshape(len(rows), -1)
    miss[rows] = np.fmin.reduce(gaps, axis=1).reshape(len(rows), -1)
    return period * values ** order[:, None], miss
