"""Observers that keep states: at given times, at events, and at switches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._arrays import Array, Count, Flag, Time, Values, along_first
from ...numerics.batches import any_lane
from ..system.kinds import field_of
from ..system.sides import PLUS
from .observer import Observer, Point, Step, View
from .views import flat_coordinates, states_and_mode, with_weights

SWITCH_TYPES = ("slide_start", "slide_end", "crossing_up", "crossing_down", "crossing", "reset")
_SLIDE_START, _SLIDE_END, _UP, _DOWN, _CROSSING, _RESET = range(len(SWITCH_TYPES))


class _Sampled(NamedTuple):
    done: Count
    next_time: Time
    views: Any


class Samples(Observer):
    """A view of the member at each of `times`, which ascend. NaN where one is not reached."""

    times: Float[Array, " time"]
    view: View = states_and_mode
    # Extremes under noise are drawn between the ends of steps, so they know only of those.
    ends_steps: bool = eqx.field(default=False, static=True)

    def start(self, point: Point) -> _Sampled:
        due = self.times <= point.t

        def fill(value: Values) -> Values:
            return jnp.where(along_first(due, value[None]), value, jnp.nan)

        return self._up_to(jnp.sum(due, dtype=jnp.int32), jax.tree.map(fill, self.view(point)))

    def update(self, carry: _Sampled, step: Step) -> _Sampled:
        def due(carry: _Sampled) -> Flag:
            return step.taken & (carry.next_time <= step.after.t)

        def record(carry: _Sampled) -> _Sampled:
            view = self.view(step.at(carry.next_time - step.before.t))
            views = _write(carry.views, carry.done, view, due(carry))
            return self._up_to(carry.done + due(carry), views)

        return jax.lax.while_loop(lambda carry: any_lane(due(carry)), record, carry)

    def next_stop(self, carry: _Sampled, without_path: bool) -> Time | float:
        return carry.next_time if self.ends_steps or without_path else jnp.inf

    def finish(self, carry: _Sampled, point: Point) -> Any:
        return carry.views

    def _up_to(self, done: Count, views: Any) -> _Sampled:
        return _Sampled(done, self.times.at[done].get(mode="fill", fill_value=jnp.inf), views)


class Log(NamedTuple):
    """There were `total` events. `times` and `views` hold those kept, in order, and then NaN."""

    total: Count
    times: Float[Array, " event"]
    views: Any

    @classmethod
    def empty(cls, capacity: int, t: Time, view: Any) -> "Log":
        blank = jax.tree.map(lambda x: jnp.full((capacity, *x.shape), jnp.nan, x.dtype), (t, view))
        return cls(jnp.zeros((), jnp.int32), *blank)

    def added(self, index: Count, t: Time, view: Callable[[], Any], wanted: Flag) -> "Log":
        """Write only in the iterations in which some lane needs to. A loop does so in place."""
        _, buffers = jax.lax.while_loop(
            lambda state: state[0],
            lambda state: (jnp.array(False), _write(state[1], index, (t, view()), wanted)),
            (any_lane(wanted), (self.times, self.views)),
        )
        return Log(self.total + wanted, *buffers)


class EventLog(Observer):
    """The last `capacity` times that the solve's first event fires, from the time `after`.

    The member ends once that has happened `limit` times. Where a reset comes with the event, the
    view is of the point before it, unless the log is for `starts`.
    """

    capacity: int = eqx.field(static=True)
    view: View = flat_coordinates
    after: Time | float = -np.inf
    limit: Count | int = 2**31 - 1
    starts: bool = eqx.field(default=False, static=True)

    def start(self, point: Point) -> Log:
        return Log.empty(self.capacity, point.t, self.view(point))

    def update(self, carry: Log, step: Step) -> Log:
        point = step.after if self.starts else step.reached
        fired = step.fired[0] & (point.t >= self.after)
        return carry.added(carry.total % self.capacity, point.t, lambda: self.view(point), fired)

    def satisfied(self, carry: Log) -> Flag:
        return carry.total >= self.limit

    def finish(self, carry: Log, point: Point) -> Log:
        oldest = jnp.maximum(carry.total - self.capacity, 0)
        order = (oldest + jnp.arange(self.capacity)) % self.capacity
        return Log(carry.total, *jax.tree.map(lambda buffer: buffer[order], carry[1:]))


class SwitchLog(Observer):
    """The first `capacity` changes of mode and resets.

    A view is a place in `SWITCH_TYPES`, and the states and weights that follow.
    """

    capacity: int = eqx.field(static=True)

    def start(self, point: Point) -> Log:
        return Log.empty(self.capacity, point.t, (point.t, with_weights(point)))

    def update(self, carry: Log, step: Step) -> Log:
        old, new, point = step.before.mode, step.after.mode, step.after
        layout = point.system.layout
        field = field_of(layout)
        gained = field.ties(new) - field.ties(old)
        kind = _CROSSING if layout.equations.choices else jnp.where(new == PLUS, _UP, _DOWN)
        kind = jnp.where(gained > 0, _SLIDE_START, jnp.where(gained < 0, _SLIDE_END, kind))
        kind = jnp.where(step.was_reset, _RESET, kind).astype(point.t.dtype)
        switched = step.was_reset | jnp.any(jnp.asarray(old != new))
        return carry.added(carry.total, point.t, lambda: (kind, with_weights(point)), switched)


class ModeLog(Observer):
    """The mode of a switching model at the start, and after each change, `capacity` in all."""

    capacity: int = eqx.field(static=True)

    def start(self, point: Point) -> Log:
        empty = Log.empty(self.capacity, point.t, point.t)
        return self._with(empty, point, jnp.array(True))

    def update(self, carry: Log, step: Step) -> Log:
        return self._with(carry, step.after, jnp.asarray(step.before.mode != step.after.mode))

    def _with(self, log: Log, point: Point, wanted: Flag) -> Log:
        return log.added(log.total, point.t, lambda: jnp.asarray(point.mode, point.t.dtype), wanted)


def _write(buffers: Any, index: Count, entry: Any, wanted: Flag) -> Any:
    def write(buffer: Values, value: Values) -> Values:
        place = buffer.at[jnp.where(wanted, index, len(buffer))]
        return place.set(value, mode="drop", unique_indices=True)

    return jax.tree.map(write, buffers, entry)
