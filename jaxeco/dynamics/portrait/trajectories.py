"""Trajectories as curves in a window: sampled by distance and ended by laps, never by a clock."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from ...results import Status, is_ok
from ...solve import Ensemble, Observer, Point, Rest, Settings, Step, flat_states, per_member
from .window import Window, thinned

FATES = ("ongoing", "at_rest", "stopped", "left", "failed")
TRACK_POINTS = 1000
_CAPACITY = 8192
_POINTS_A_STEP = 8
_SPACING = 2e-4
# How far outside the window a trajectory may go and yet come back.
_MARGIN = 0.5


class _Polyline(NamedTuple):
    count: Array
    states: Array
    place: Array
    # The direction along the first axis, and how often it has reversed.
    heading: Array
    reversals: Array


class _SpacedPoints(Observer):
    """Keeps points `spacing` apart. Ends a member outside its `margin`, or after `laps`."""

    window: Window
    spacing: Array
    margin: Array
    laps: Array

    def start(self, point: Point) -> _Polyline:
        states, place = self._located(point)
        kept = jnp.full((_CAPACITY, len(states)), jnp.nan, states.dtype).at[0].set(states)
        zero = jnp.zeros((), jnp.int32)
        return _Polyline(zero + 1, kept, place, jnp.zeros_like(place[0]), zero)

    def update(self, carry: _Polyline, step: Step) -> _Polyline:
        inner = [step.at(k / _POINTS_A_STEP * step.dt) for k in range(1, _POINTS_A_STEP)]
        count, last, slots, candidates = carry.count, carry.place, [], []
        for states, place in map(self._located, [*inner, step.after]):
            keep = step.taken & (jnp.max(jnp.abs(place - last)) > self.spacing)
            slots.append(jnp.where(keep, count, _CAPACITY))
            candidates.append(states)
            count, last = count + keep, jnp.where(keep, place, last)
        kept = carry.states.at[jnp.stack(slots)].set(jnp.stack(candidates), mode="drop")
        move = last[0] - carry.place[0]
        heading = jnp.where(move == 0, carry.heading, jnp.sign(move))
        reversals = carry.reversals + (heading * carry.heading < 0)
        return _Polyline(count, kept, last, heading, reversals)

    def satisfied(self, carry: _Polyline) -> Array:
        full = carry.count >= _CAPACITY - _POINTS_A_STEP - 1
        return full | self._has_left(carry) | (carry.reversals > 2 * self.laps)

    def finish(self, carry: _Polyline, point: Point) -> tuple[Array, Array]:
        return carry.states.at[carry.count].set(flat_states(point)), self._has_left(carry)

    def _located(self, point: Point) -> tuple[Array, Array]:
        states = flat_states(point)
        return states, self.window.place(states)

    def _has_left(self, carry: _Polyline) -> Array:
        return jnp.max(jnp.abs(carry.place - 0.5)) > 0.5 + self.margin


def follow(
    members: Ensemble,
    settings: Settings,
    window: Window,
    laps: int,
    duration: np.ndarray,
    whole: np.ndarray,
    spacing: float = _SPACING,
    margin: float = _MARGIN,
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's states at `TRACK_POINTS` points, and its position in `FATES`.

    One that is wanted `whole` runs for its `duration`, wherever it goes and however small it is.
    """
    limits = np.where(whole[:, None], [0, np.inf, np.inf], [spacing, margin, laps]).T
    points = _SpacedPoints(window, *map(per_member, limits))
    outcome = members.integrate(settings, 0.0, duration, points, Rest())
    (kept, left), (_, at_rest) = outcome.observed
    ends = [~is_ok(outcome.status), outcome.status == int(Status.STOPPED), left, at_rest]
    fates = np.select(ends, list(map(FATES.index, ("failed", "stopped", "left", "at_rest"))))
    tracks = np.full((len(members), TRACK_POINTS, members.layout.size), np.nan)
    for track, states in zip(tracks, np.asarray(kept), strict=True):
        states = states[np.isfinite(states).all(axis=1)]
        if len(states):
            track[:] = states[thinned(window.place(states), TRACK_POINTS)]
    return tracks, fates
