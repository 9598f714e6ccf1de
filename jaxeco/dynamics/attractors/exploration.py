"""Following members for a number of laps, and looking for a lap that repeats."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, Leaves, namespace
from ...solve import (
    FOREVER,
    Crossing,
    Ensemble,
    EventLog,
    Layout,
    Peak,
    PeakCounts,
    Point,
    Rest,
    Settings,
    System,
    WeightedCoordinates,
    field_of,
    flat_coordinates,
    per_member,
)
from ..probes import UNEVEN

# An entry that would cross its scale this often in a lap is in a jump. The peak of a slow entry
# is then so flat that its mark may be this share of a lap late, which is a long way in a jump.
_JUMPING, _LATE = 100.0, 1e-4


def mark_phase(layout: Layout) -> float:
    """The share of a season at which its first mark lies. None may fall on a reset."""
    return UNEVEN / 2 if layout.equations.resets else 0.0


@dataclasses.dataclass(frozen=True)
class _Season:
    def __call__(self, system: System, t: Array, u: Leaves) -> Array:
        period = system.layout.equations.forcing_period(system.params)
        lag = 2 * np.pi * mark_phase(system.layout)
        return jnp.sin(2 * jnp.pi * t / period - lag).astype(u[0].dtype)


def _mark(point: Point) -> Array:
    """The coordinates, and their speeds where only these fix the moment of a mark."""
    layout, u = point.system.layout, flat_coordinates(point)
    if layout.uses_time or layout.equations.resets:
        return jnp.stack([u, jnp.zeros_like(u)])
    rate = field_of(layout).rate(point.system, point.t, point.u, point.mode)
    return jnp.stack([u, jnp.abs(layout.join(rate))])


class Exploration(NamedTuple):
    """The end of a run. A lap has two marks: a peak and a trough, or the halves of a season."""

    t: Array
    u: Array
    status: Array
    at_rest: Array
    busy_for: Array
    # How many marks were passed, and the last of them, newest first and then NaN.
    count: Array
    times: Array
    marks: Array
    # The same, but after any reset that comes with a mark.
    starts: Array
    # How far each entry of a mark would get in a lap, at its speed there.
    reach: Array
    # The number of peaks of each entry.
    peaks: Array


def explore(
    ensemble: Ensemble,
    settings: Settings,
    t0: Array,
    entry: Array,
    laps: Array,
    steps: Array,
    duration: Array,
    memory: int,
) -> Exploration:
    """Run for `laps` of `entry`, `steps` or `duration`, and keep the last `memory` marks."""
    xp, layout = namespace(ensemble, t0, entry, laps, duration), ensemble.layout
    weights = per_member((np.arange(layout.size) == entry[:, None]).astype(float))
    peak = Peak(WeightedCoordinates(weights), direction=0)
    mark = Crossing(_Season()) if layout.uses_time else peak
    latest = EventLog(memory, _mark, after=per_member(t0), limit=per_member(2 * laps))
    resets = bool(layout.equations.resets) and not layout.uses_time
    observers = Rest(), PeakCounts(), latest, *[dataclasses.replace(latest, starts=True)] * resets
    outcome = ensemble.integrate(
        settings, t0, t0 + duration, *observers, events=[mark], max_steps=steps
    )
    (busy_for, at_rest), peaks, *logs = outcome.observed
    log = logs[0]
    newest_first = xp.minimum(log.total, memory)[:, None] - 1 - np.arange(memory)
    kept, index = newest_first >= 0, xp.maximum(newest_first, 0)
    times = xp.where(kept, xp.take_along_axis(log.times, index, axis=1), np.nan)
    views = [xp.take_along_axis(own.views, index[..., None, None], axis=1) for own in logs]
    views = [xp.where(kept[..., None, None], own, np.nan) for own in views]
    reach = xp.nan_to_num((times[:, 0] - times[:, 2])[:, None, None] * views[0][:, :, 1])
    marks = views[0][:, :, 0], views[-1][:, :, 0], reach
    end = outcome.t, outcome.u, outcome.status
    return Exploration(*end, at_rest, busy_for, log.total, times, *marks, peaks)


def never_moved(t: Array, u: Array, start: Array) -> Array:
    """Whether a member began exactly on an equilibrium, where no rate sets a scale of time."""
    return (t >= FOREVER) & (u == start).all(axis=1)


def gaps(run: Exploration, per_scale: Array, laps: int, count: int | None = None) -> Array:
    """How far each mark is from the one `laps` before it, as a share of the range of the marks.

    Only the newest `count` are used. It is infinite where there is no such pair.
    """
    xp, marks = namespace(run, per_scale), run.marks[:, :count]
    pairs = marks.shape[1] - 2 * laps

    reach = run.reach * per_scale[:, None]
    blur = xp.where(reach > _JUMPING, _LATE * reach, 0)

    def distance(lag: int) -> Array:
        apart = xp.abs((marks[:, :pairs] - marks[:, lag : lag + pairs]) * per_scale[:, None])
        slack = blur[:, :pairs] + blur[:, lag : lag + pairs] if lag > 1 else 0
        return xp.maximum(apart - slack, 0).max(2)

    # The range is that of the lap in hand, which for a spiral is far less than the first one's.
    relative = distance(2 * laps) / xp.maximum(distance(1), 1e-6)
    return xp.where(xp.isnan(relative), np.inf, relative)


def recurrence(
    run: Exploration, per_scale: Array, floor: Array, max_laps: int
) -> tuple[Array, Array]:
    """The fewest laps that repeat about as well as any number does, and how well."""
    xp = namespace(run, per_scale, floor)
    newest = [gaps(run, per_scale, k, 2 * k + 2).max(axis=1) for k in range(1, max_laps + 1)]
    misses = xp.stack(newest, axis=1)
    good = misses <= xp.maximum(3 * misses.min(axis=1), floor)[:, None]
    index = xp.argmax(good, axis=1)
    return index + 1, xp.take_along_axis(misses, index[:, None], axis=1)[:, 0]


def simplest_entry(peaks: Array, *, slack: float = 0.0) -> Array:
    """The last entry among those that oscillate with the fewest peaks, give or take `slack`."""
    xp = namespace(peaks)
    counts = xp.where(peaks > slack * peaks.max(axis=1, keepdims=True), peaks, np.inf)
    fewest = counts <= (1 + slack) * counts.min(axis=1, keepdims=True)
    return xp.argmax(fewest * (1 + np.arange(peaks.shape[1])), axis=1)
