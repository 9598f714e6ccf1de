"""The slow flow on an attracting branch, or on an edge, followed to the end of its leg.

On a branch, `f(u, v) = 0` and `v' = g`, so `u' = -f_v g / f_u` is infinite at a fold. The flow is
followed in a variable that runs `-1 / f_u` times as fast as slow time, and in which it is smooth:

    u' = f_v g + f        v' = -f_u g        time' = -f_u

The term `f` vanishes on the branch, and draws rounding errors back to it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, Leaves, array_module, is_traced, namespace
from ..._compiled import cached
from ...model import Population, Real
from ...solve import (
    FOREVER,
    Crossing,
    Ensemble,
    Integral,
    Layout,
    Observer,
    Point,
    Samples,
    Settings,
    Step,
    System,
    WeightedCoordinates,
    flat_coordinates,
    per_member,
)
from .faces import POINTS
from .split import EDGE, FLOOR, OfSplit, Split

# How a leg can end. One that does not has -1, and a caller's own events follow these.
ENDINGS = ("fold", "delay", "transcritical")
FOLD, DELAY, TRANSCRITICAL = range(3)
# A branch has met an edge once it is this many e-folds closer to it than at the start of the leg.
_VANISHED = 23.0
# The parameters that the flow adds, with names that no user's can have. Its states are the
# coordinates over `SCALE`, whose rates `UNITS` makes about 1. `PACE` is its time over slow time.
SCALE, UNITS, MOVES, PACE = "slow scale", "slow units", "slow moves", "slow pace"
_STRETCH = "slow stretch"
_STATES = "coordinates", "clock", "depth"


class Leg(NamedTuple):
    """One leg for each member. Points are coordinates, and times are in slow time."""

    end: Array
    time: Array
    depth: Array
    ending: Array
    status: Array
    # The integral over time of the states in the user's terms.
    totals: Array
    # How far the flow's own variable has run, and the points and times at its `phases`.
    span: Array
    path: Array
    elapsed: Array


class SlowFlow(NamedTuple):
    """Members in the limit, as an ensemble of the slow flow's own equations."""

    split: Split
    members: Ensemble
    # A typical point of each, about which searches are made.
    centre: Array
    # How many points of a leg's path there is room for.
    points: int = POINTS

    @classmethod
    def of(
        cls, split: Split, members: Ensemble, centre: Array | None = None, *, points: int = POINTS
    ) -> "SlowFlow":
        """By default the centre is the start. A `Real` entry's sets its scale."""
        held = (members, split.start(members) if centre is None else centre)
        held = jax.lax.stop_gradient(held) if is_traced(held) else held
        own, centre = held[0].evaluate(OfSplit(_scaling, split), held[1])
        layout = cached((SlowFlow, split), lambda: _layout(split))
        shape = len(members), layout.size
        shared = {k: x for k, x in members.shared.items() if k not in own}
        flow = Ensemble(layout, np.zeros(shape), np.ones(shape, bool), members.params | own, shared)
        return cls(split, flow, centre, points)

    def take(self, index: Array) -> "SlowFlow":
        centre = array_module((self.centre, index)).asarray(self.centre)[index]
        return self._replace(members=self.members.take(index), centre=centre)

    def repeat(self, times: int) -> "SlowFlow":
        return self.take(np.repeat(np.arange(len(self.members)), times))

    @property
    def scale(self) -> Array:
        return self.members.params[SCALE]

    def rising(self, weights: Array) -> Crossing:
        """An event for `follow`: a sum of the scaled coordinates, by member, rises through 0."""
        padded = np.pad(weights, ((0, 0), (0, len(_STATES) - 1)))
        return Crossing(WeightedCoordinates(per_member(padded)), direction=1)

    def follow(
        self,
        settings: Settings,
        start: Array,
        span: Array = FOREVER,
        phases: Array | None = None,
        *,
        depth: Array = 0.0,
        events: Sequence[Crossing] = (),
    ) -> Leg:
        """Follow each member from `start` to the end of its leg, or for at most `span`.

        Args:
            settings: Tolerances and solver.
            start: On an attracting branch, or on an edge.
            span: In the flow's own variable.
            phases: The shares of `span` at which to keep the path. Then nothing ends it early.
            depth: That of an earlier `Leg` on an edge, to go on from it.
            events: More that end a leg. They see the coordinates over `scale` as `u[0]`.
        """
        split, params, count = self.split, self.members.params, len(self.members)
        xp = namespace(self.members, start, span, phases, depth)
        scale, pace, fast_unit = self.scale, params[PACE], params[UNITS][:, split.fast]
        first = start[:, split.fast]
        if split.domain is Population:
            low, high = first - _VANISHED, np.full(count, 1e3)
        else:
            low, high = xp.minimum(first, 0) - _VANISHED, xp.maximum(first, 0) + _VANISHED
        limits = jax.lax.stop_gradient((low, high)) if is_traced(first) else (low, high)
        near_edge = _NearEdge(per_member(limits[0]), per_member(limits[1]), split)
        u = xp.column_stack([start / scale, xp.zeros(count), depth * pace * fast_unit])
        span = span * xp.ones(count)
        # A path is kept at fixed times of a stretched flow, since each time that moved would cost
        # a direction of derivatives. All stretches move with the start, to share one kernel.
        stretch, end = (1.0, span) if phases is None else (span, 1.0 * (span > 0))
        own = {MOVES: split.is_inside(start) * 1.0, _STRETCH: stretch + 0 * u[:, 0]}
        members = self.members.with_params(own).at(u)
        times = np.full((count, self.points), np.inf) if phases is None else phases
        observers = (
            _Ending(np.float64(phases is None)),
            Integral(_InTime(split)),
            Samples(per_member(times), flat_coordinates),
        )
        crossings = [*(Crossing(end, direction=1) for end in (_fold, _depth, near_edge)), *events]
        outcome = members.integrate(settings, 0.0, end, *observers, events=crossings)
        ending, totals, path = outcome.observed
        return Leg(
            end=outcome.u[:, :-2] * scale,
            time=outcome.u[:, -2] / pace,
            depth=outcome.u[:, -1] / (pace * fast_unit),
            ending=ending,
            status=outcome.status,
            totals=totals / pace[:, None],
            span=outcome.t * stretch,
            path=path[..., :-2] * scale[:, None],
            elapsed=path[..., -2] / pace[:, None],
        )


def scaled_rates(split: Split, params: Any, w: Array) -> Array:
    """`f` and `g` at the scaled coordinates `w`."""
    return params[UNITS] * split.own_rates(params, w * params[SCALE])


def _scaling(split: Split, params: dict[str, Array], centre: Array) -> tuple[dict, Array]:
    real, inside = split.layout.mask(Real), split.is_inside(centre)
    scale = jnp.where(real & (centre != 0), jnp.abs(centre), 1)
    middle = jnp.where(inside, centre, 0)
    centre = jnp.where(split.is_fast, middle, centre)
    limit = split.limit(params, centre)
    rates = jax.vmap(split.rates, (None, 0))(limit, split.probes(centre)) / scale
    sizes = jnp.nanmean(jnp.abs(rates), axis=0)
    pace = jnp.max(jnp.where(inside & ~split.is_fast, sizes, 0))
    pace, sizes = (jnp.where(x > 0, x, 1) for x in (pace, sizes))
    fast = limit._replace(slow_order=limit.fast_order).slow_unit / sizes[split.fast]
    units = jnp.where(split.is_fast, fast, limit.slow_unit / pace) / scale
    small = {} if split.small is None else {split.small: limit.params[split.small]}
    return small | {SCALE: scale, UNITS: units, PACE: pace, FLOOR: limit.floor}, middle


def _layout(split: Split) -> Layout:
    own, size = split.layout.equations, split.layout.size
    equations = dataclasses.replace(
        own,
        sides=(_Reduced(split),),
        state_names=_STATES,
        domains=(Real,) * 3,
        param_names=(*own.param_names, SCALE, UNITS, MOVES, PACE, _STRETCH, FLOOR),
        **dict.fromkeys(("until", "period", "steepness", "noise")),  # type: ignore[arg-type]
        **dict.fromkeys(("traits", "choices", "trees", "jumps"), ()),  # type: ignore[arg-type]
        per_capita=frozenset(),
    )
    shapes = ((size,), (), ()), (*split.layout.param_shapes, *[(size,)] * 3, (), (), ())
    return Layout(equations.frozen(*shapes), *shapes)


@dataclasses.dataclass(frozen=True)
class _Reduced:
    split: Split

    def __call__(self, t: Any, s: Any, p: Any) -> dict[str, Array]:
        split, w, moves = self.split, s[_STATES[0]], p[MOVES]
        fast, on_branch = split.is_fast * 1.0, moves[split.fast]
        own, change = jax.linearize(lambda w: scaled_rates(split, p, w), w)
        f, g = own[split.fast], own * moves * (1 - fast)
        speed = 1 - on_branch - on_branch * change(fast)[split.fast]
        along = speed * g + fast * on_branch * (change(g)[split.fast] + f)
        inward = jax.lax.stop_gradient(w[split.fast]) * (on_branch - 1) / EDGE
        rates = (p[_STRETCH] * rate for rate in (along, speed, inward * f))
        return dict(zip(_STATES, rates, strict=True))


@dataclasses.dataclass(frozen=True)
class _InTime:
    split: Split

    def __call__(self, point: Point) -> Array:
        return point.rate()[1] * self.split.states(point.u[0] * point.system.params[SCALE])


class _Ending(Observer):
    """Which event fired first. It ends the member if that `stops` it."""

    stops: Array

    def start(self, point: Point) -> Array:
        return jnp.full((), -1, jnp.int32)

    def update(self, carry: Array, step: Step) -> Array:
        for position, fired in enumerate(step.fired):
            carry = jnp.where(fired & (carry < 0), position, carry)
        return carry

    def satisfied(self, carry: Array) -> Array:
        return (carry >= 0) & (self.stops > 0)


def _fold(system: System, t: Array, u: Leaves) -> Array:
    return -system.side_rate(t, u, 0)[1]


def _depth(system: System, t: Array, u: Leaves) -> Array:
    return u[2]


class _NearEdge(eqx.Module):
    low: Array
    high: Array
    split: Split = eqx.field(static=True)

    def __call__(self, system: System, t: Array, u: Leaves) -> Array:
        fast, has_edges = self.split.fast, self.split.domain is not Real
        own, moves = u[0][fast], system.params[MOVES][fast] * has_edges
        return moves * (own - self.low) * (own - self.high) + moves - 1
