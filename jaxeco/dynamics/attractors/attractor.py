"""What each member settles on, found without any unit of time.

The search alternates two things. It follows the trajectory for a number of laps, doubling each
round. Once that comes to rest or nearly repeats, Newton's method refines the orbit, which is
accepted only if it is stable, also against the species that died out on the way.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, choose, namespace
from ...model import Fraction, Real
from ...numerics.rounds import iterate, undifferentiated
from ...numerics.shooting import reciprocal
from ...results import Status, is_ok
from ...solve import FOREVER, Ensemble, Layout, Settings, deepest
from ..seasons import check_forcing, forcing_period, keeps_its_period
from . import closed_orbits, exploration, loop_slopes
from .closed_orbits import SEGMENTS, Loop, pull_of, scales, totals_of
from .exploration import Exploration
from .spans import coordinates_of

EQUILIBRIUM, CYCLE, IRREGULAR = 0, 1, 2
IRREGULAR_HAS_NO_SLOPE = (
    "A member neither rests nor repeats, as in chaos. What is measured along such an orbit has no "
    "derivative that means anything, so that is NaN. Take differences over a wide step instead."
)

_FIRST_LAPS = 16
_STEPS_PER_LAP = 1000
# Newton's method is tried once a lap repeats to within this share of its range.
_NEARLY_CLOSED = 0.05
# A declining population this many e-folds below its best no longer affects the others.
_NEGLIGIBLE = 20.0
_NEUTRAL = 1 + 1e-5


class Attractor(NamedTuple):
    """What each member settles on.

    For an `EQUILIBRIUM`, `loop.period` is a time over which it relaxes. For an `IRREGULAR` member,
    every node is its last state, reached at `loop.t0`, and `loop.period` is its mean lap. Species
    that died out are exactly 0 and `linear`. `status` tells only of failures of the solver, and of
    a wrong period.
    """

    kind: Array
    loop: Loop
    status: Array
    # When the trajectory from the start passes the first node.
    reached_after: Array


@dataclasses.dataclass(frozen=True)
class Search:
    """How to search.

    Args:
        max_laps: The longest cycle to look for.
        rounds: How often to follow the trajectory, each time for twice as many laps.
        entry: The entry of the flat state whose peaks count laps. By default, a cycle has as
            many laps as its simplest entry has peaks.
        laps: Look for a cycle of exactly this many laps, stable or not.
    """

    max_laps: int = 32
    rounds: int = 7
    entry: int | None = None
    laps: int | None = None

    @property
    def memory(self) -> int:
        return 2 * max(self.max_laps, self.laps or 0) + 4


class _SearchState(NamedTuple):
    found: Attractor
    done: Array
    round: Array
    t: Array
    u: Array
    linear: Array
    highest: Array
    # Entries whose peaks proved useless for counting laps.
    tried: Array
    # The trajectory was moved onto a refined cycle, to see whether fewer laps close it.
    on_cycle: Array
    # The search began again without slack, because the orbit belongs to a neutral family.
    exact: Array
    # Marks closer than this count as equal.
    floor: Array


def find_attractor(ensemble: Ensemble, settings: Settings, search: Search) -> Attractor:
    """Find each member's attractor. Equilibria and cycles are differentiable in the parameters."""
    check_forcing(ensemble.layout)
    found = undifferentiated(_search, ensemble, settings, search)
    closed = (found.kind != IRREGULAR) & is_ok(found.status)
    loop = loop_slopes.differentiable(ensemble, found.loop, settings, closed, found.reached_after)
    return found._replace(loop=loop)


def count_laps(ensemble: Ensemble, settings: Settings, found: Attractor, search: Search) -> Array:
    """The laps of each cycle, and 0 for other attractors. With forcing, a lap is one period."""

    def count(members: Ensemble, found: Attractor, settings: Settings) -> Array:
        xp, loop = namespace(members, found), found.loop
        cycles = (found.kind == CYCLE) & is_ok(found.status)
        if members.layout.uses_time:
            seasons = loop.period / xp.asarray(forcing_period(members))
            return xp.round(xp.where(cycles, seasons, 0)).astype(np.int32)
        ones = xp.ones(len(members), np.int32)
        start, last = members.at(loop.nodes[:, 0], loop.linear), (members.layout.size - 1) * ones
        limits = 2**29 * ones, settings.max_steps * ones, xp.where(cycles, loop.period, 0)
        peaks = exploration.explore(start, settings, loop.t0, last, *limits, search.memory).peaks
        entry = exploration.simplest_entry(peaks) if search.entry is None else search.entry * ones
        return xp.take_along_axis(peaks, entry[:, None], axis=1)[:, 0]

    return undifferentiated(count, ensemble, found, settings)


def _search(ensemble: Ensemble, settings: Settings, search: Search) -> Attractor:
    xp, count = namespace(ensemble, settings), len(ensemble)
    zeros, no = xp.zeros(count), xp.zeros(count, bool)
    counts, periodic = xp.zeros(count, np.int32), xp.asarray(keeps_its_period(ensemble))
    point = _point(ensemble.u, ensemble.linear, zeros, zeros)
    status = xp.where(periodic, counts, int(Status.WRONG_PERIOD))
    start = _SearchState(
        found=Attractor(counts + IRREGULAR, point, status, zeros),
        done=~periodic,
        round=counts,
        t=zeros,
        u=ensemble.u,
        linear=ensemble.linear,
        highest=ensemble.u,
        tried=xp.zeros(ensemble.u.shape, bool),
        on_cycle=no,
        exact=no,
        floor=zeros + 1e-3,
    )

    if search.laps and search.entry is None:
        run = _follow(ensemble, start, counts + ensemble.layout.size - 1, ~no, settings, search)
        simplest = exploration.simplest_entry(run.peaks, slack=0.15)
        start = start._replace(tried=np.arange(ensemble.layout.size) != simplest[:, None])

    def active(state: _SearchState) -> Array:
        return ~state.done & (state.round < search.rounds + state.on_cycle)

    def step(members: Ensemble, state: _SearchState) -> _SearchState:
        return _round(members, state, active(state), settings, search)

    return iterate(step, active, ensemble, start).found


def _round(
    members: Ensemble, state: _SearchState, active: Array, settings: Settings, search: Search
) -> _SearchState:
    xp, layout = namespace(members, state), members.layout
    absent = state.linear & ~layout.mask(Real) & (state.u == members.u)
    entry = _lap_counter(layout, state, absent, search)
    run = _follow(members, state, entry, active, settings, search)
    state, run = _with_logarithms(layout, state, run)
    absent &= state.linear
    failed = (run.status != int(Status.OK)) & (run.status != int(Status.MAX_STEPS))
    highest = xp.fmax(state.highest, xp.fmax(run.u, _latest(run).max(axis=1)))
    frozen = exploration.never_moved(run.t, run.u, state.u)
    outward, gone = _fading(layout, state, run, highest)
    edge = (layout.mask(Fraction) & (run.u > 0)).astype(float)

    def survivors(u: Array) -> Ensemble:
        return members.at(xp.where(gone, edge, u), state.linear | gone)

    span = Loop(xp.nan_to_num(run.marks[:, :2]), state.linear, state.t, state.t, active)
    per_scale = xp.where(gone, 0, reciprocal(scales(layout, span, settings)))
    laps, miss, newest = _candidate(run, per_scale, state.floor, search)
    times = xp.take_along_axis(run.times, xp.stack([newest, newest + 2 * laps], axis=1), axis=1)
    mark = xp.take_along_axis(run.starts, newest[:, None, None], axis=1)[:, 0]
    cycling = ~run.at_rest & (miss < (np.inf if search.laps else _NEARLY_CLOSED))
    # Marks crowded into an instant are noise about an equilibrium, and any such lap closes.
    cycling &= times[:, 0] - times[:, 1] > 1e-6 * (run.t - state.t)
    trying = active & ~failed & (run.at_rest | cycling)

    begin = xp.where(cycling, times[:, 0], 0)
    period = xp.where(cycling, times[:, 0] - times[:, 1], run.busy_for / 20)
    t0 = xp.zeros_like(begin)
    if layout.uses_time:
        season = xp.asarray(forcing_period(members))
        phase = exploration.mark_phase(layout)
        t0, period = (
            (xp.round(2 * (begin / season - phase)) % 2 / 2 + phase) * season,
            laps * season,
        )
    free = cycling & (not layout.uses_time)
    start = survivors(choose(cycling, mark, run.u))
    guess = closed_orbits.loop_through(start, settings, t0, period, free, trying)
    fading, hopeless = outward & ~layout.mask(Fraction), np.inf if search.laps else 3.0
    refined = closed_orbits.refine(
        members, guess, settings, trying, keep=~absent, fading=fading, hopeless=hopeless
    )

    loop = refined.loop
    is_cycle = loop.free | layout.uses_time
    stable = refined.converged & (refined.growth <= _NEUTRAL)
    if search.laps:
        closed = refined.converged & ~_closes_early(layout, loop, settings)
        accepted = xp.where(is_cycle, closed, stable)
        on_cycle = xp.zeros_like(accepted)
    else:
        accepted = stable & (~is_cycle | (laps == 1) | state.on_cycle | (miss < 1e-6))
        on_cycle = stable & ~accepted
    # The clock restarts each round, so that steps stay long beside the rounding of the time.
    elapsed = state.found.reached_after
    passed = xp.where(cycling, begin - state.t + loop.t0 - t0, 2 * run.busy_for)
    found = Attractor(xp.where(is_cycle, CYCLE, EQUILIBRIUM), loop, 0, elapsed + passed)
    t = run.t if layout.uses_time else xp.zeros_like(run.t)
    lap = 2 * (run.t - state.t) / xp.maximum(run.count, 2)
    last = survivors(run.u)
    status = xp.where(failed, xp.where(is_ok(run.status), int(Status.NO_CYCLE), run.status), 0)
    reached_after = elapsed + xp.where(frozen, 0, run.t - state.t)
    wandering = Attractor(IRREGULAR, _point(last.u, last.linear, t, lap), status, reached_after)

    # Only a nudge gets a trajectory off an unstable equilibrium that it sits on exactly.
    nudge = _nudge(members, guess, settings)
    u = run.u + xp.where((frozen | (run.at_rest & refined.converged))[:, None], nudge, 0)
    # A species whose logarithm has sunk for aeons must be able to return if it can invade.
    u = xp.where(run.at_rest[:, None] & gone, xp.clip(u, highest - 50, 50), u)
    late = (state.round >= search.rounds - 3) & ~cycling
    useless = ((run.count < 4) & ~run.at_rest & ~frozen) | late
    progress = _SearchState(
        found=choose(accepted, found, wandering),
        done=accepted | failed,
        round=state.round + 1,
        t=xp.where(on_cycle, loop.t0 * layout.uses_time, t),
        u=choose(on_cycle, loop.nodes[:, 0], u),
        linear=choose(on_cycle, loop.linear, state.linear),
        highest=highest,
        tried=state.tried | gone | (useless[:, None] & (np.arange(layout.size) == entry[:, None])),
        on_cycle=on_cycle,
        exact=state.exact,
        floor=xp.where(refined.converged & ~stable, 0.1 * state.floor, state.floor),
    )
    # Newton's method cannot undo a drift within a neutral family, as in Lotka-Volterra.
    drifted = (accepted | on_cycle) & (xp.abs(refined.growth - 1) < _NEUTRAL - 1) & ~state.exact
    again = state._replace(
        found=state.found._replace(reached_after=0 * elapsed),
        t=0 * state.t,
        u=members.u,
        linear=members.linear,
        highest=members.u,
        on_cycle=state.on_cycle & False,
        exact=state.exact | True,
    )
    return choose(drifted, again, progress)


def _with_logarithms(
    layout: Layout, state: _SearchState, run: Exploration
) -> tuple[_SearchState, Exploration]:
    """Give the entries that were fed from an edge the coordinates of any others."""
    if not any(layout.fed):
        return state, run
    xp = namespace(state, run)
    fed = state.linear & ~layout.mask(Real) & (run.u > 0)
    fed &= ~layout.mask(Fraction) | (run.u < 1)

    def converted(u: Array) -> Array:
        return xp.where(fed if u.ndim == 2 else fed[:, None], coordinates_of(layout, u), u)

    # The end stands in for a start on the edge, from which no change can be measured.
    start = xp.where(fed, run.u, state.u)
    highest = xp.where(fed, xp.maximum(state.highest, run.u), state.highest)
    linear = state.linear & ~fed
    state = state._replace(u=converted(start), linear=linear, highest=converted(highest))
    u, marks, starts = map(converted, (run.u, run.marks, run.starts))
    return state, run._replace(u=u, marks=marks, starts=starts)


def _nudge(members: Ensemble, loop: Loop, settings: Settings) -> Array:
    """A small move from the loop, which keeps any conserved totals."""
    scale = scales(members.layout, loop, settings)
    move = 1e-3 * np.cos(1 + np.arange(members.layout.size))
    pull = pull_of(totals_of(members, loop), members.layout, loop, scale)
    return scale * (move if pull is None else move - pull.slope @ move)


def _follow(
    members: Ensemble,
    state: _SearchState,
    entry: Array,
    active: Array,
    settings: Settings,
    search: Search,
) -> Exploration:
    xp = namespace(members, state, settings)
    laps = xp.maximum(_FIRST_LAPS * 2**state.round, 2 * (search.laps or 0))
    laps = xp.where(state.on_cycle, xp.minimum(laps, search.memory // 2), laps)
    # Newton's method supplies the accuracy, so the trajectory need only lead to the right orbit.
    loose = settings.loosened(xp.where((state.exact & active).any(), 0, 1e-8))
    steps = xp.minimum(_STEPS_PER_LAP * laps, settings.max_steps)
    here = members.at(state.u, state.linear)
    duration = xp.where(active, FOREVER, 0)
    return exploration.explore(here, loose, state.t, entry, laps, steps, duration, search.memory)


def _lap_counter(layout: Layout, state: _SearchState, absent: Array, search: Search) -> Array:
    xp = namespace(state, absent)
    if search.entry is not None:
        return xp.full(len(absent), search.entry)
    return xp.argmax(np.arange(layout.size) - layout.size * (state.tried + 2 * absent), axis=1)


def _latest(run: Exploration, count: int | None = None) -> Array:
    """The newest marks, with the run's end in the place of any that it lacks."""
    xp, marks = namespace(run), run.marks[:, :count]
    return xp.where(xp.isnan(marks) | run.at_rest[:, None, None], run.u[:, None], marks)


def _fading(
    layout: Layout, state: _SearchState, run: Exploration, highest: Array
) -> tuple[Array, Array]:
    """The entries that head for an edge of their domain, and those that are all but there."""
    xp = namespace(state, run)
    fraction = layout.mask(Fraction)
    top, bottom = _latest(run, 8).max(axis=1), _latest(run, 8).min(axis=1)
    to_one = fraction & (bottom > 0)
    enough = ~run.at_rest & (run.count >= 10)
    lately = choose(enough, run.marks[:, 0] - run.marks[:, 8], run.u - state.u)
    outward = ~state.linear & (xp.where(to_one, lately, -lately) > 1e-4)
    depth = xp.where(to_one, bottom, xp.where(fraction, 0, highest) - top)
    travelled = xp.where(to_one, run.u - state.u, state.u - run.u)
    # A population that started at zero, was fed and has drained away again has no logarithm.
    drained = state.linear & ~layout.mask(Real) & (top < np.exp(-_NEGLIGIBLE) * highest)
    # What feeds on a vanished population rests near the least density that the rates are shown.
    drained |= ~state.linear & layout.fed_entries & (top < 0.8 * deepest(float))
    return outward, (outward & (depth > _NEGLIGIBLE) & (travelled > 1)) | drained


def _candidate(
    run: Exploration, per_scale: Array, floor: Array, search: Search
) -> tuple[Array, ...]:
    """The laps of the likeliest cycle, how far it is from closing, and the mark that ends it."""
    xp = namespace(run, per_scale)
    if search.laps is None:
        laps, miss = exploration.recurrence(run, per_scale, floor, search.max_laps)
        return laps, miss, xp.zeros_like(laps)
    misses = exploration.gaps(run, per_scale, search.laps)
    for divisor in range(1, search.laps):
        if search.laps % divisor == 0:
            sooner = exploration.gaps(run, per_scale, divisor)[:, : misses.shape[1]]
            misses = xp.where(sooner < misses, np.inf, misses)
    return xp.full(len(misses), search.laps), misses.min(axis=1), misses.argmin(axis=1)


def _closes_early(layout: Layout, loop: Loop, settings: Settings) -> Array:
    """Whether the loop is a shorter cycle run two or three times."""
    xp = namespace(loop)
    scale = scales(layout, loop, settings)
    apart = xp.abs(loop.nodes[:, [SEGMENTS // 2, SEGMENTS // 3]] - loop.nodes[:, :1])
    apart = (apart * reciprocal(scale)[:, None]).max(axis=2).min(axis=1)
    return apart < 1e-6 * closed_orbits.amplitude(loop, scale)


def _point(u: Array, linear: Array, t: Array, period: Any) -> Loop:
    xp = namespace(u, t, period)
    return Loop(xp.repeat(u[:, None], SEGMENTS, axis=1), linear, t, period, xp.zeros(len(u), bool))
