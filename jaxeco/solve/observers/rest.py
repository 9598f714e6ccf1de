"""Ending a member that has come to rest, judged without any unit of time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays import Flag, Leaves, Time, choose
from ..system.coordinates import deepest
from .observer import Observer, Point, Step

# No run reaches this time: one that comes to rest gets there in a few dozen growing steps.
FOREVER = 1e30


class Activity(NamedTuple):
    """What `Rest` observes."""

    busy_for: Time
    at_rest: Flag


class _Settling(NamedTuple):
    activity: Activity
    began: Time
    last_busy: Leaves


class Rest(Observer):
    """At a stable equilibrium the stiff solver's steps grow without bound.

    A member is at rest once such steps have carried it a million times as far as all its activity
    did, with no rare population on its way back, and none sinking steadily that is still felt.
    """

    def start(self, point: Point) -> _Settling:
        activity = Activity(jnp.zeros_like(point.t), jnp.array(False))
        return _Settling(activity, *jax.lax.stop_gradient((point.t, point.u)))

    def update(self, carry: _Settling, step: Step) -> _Settling:
        (busy_for, at_rest), began, last_busy = carry
        system, elapsed = step.before.system, step.after.t - began
        busy, short = (busy_for == 0) | step.was_reset, step.dt < 0.05 * elapsed
        # Along a conserved total or a sliding surface, very long steps add up their rounding.
        noise = 10 * system.rtol + 1e-11 * elapsed / jnp.where(busy, elapsed, busy_for)
        scales, sinking = system.scales(step.after.u), jnp.array(False)
        for earlier, a, b, scale, linear in zip(
            last_busy, step.before.u, step.after.u, scales, system.linear, strict=True
        ):
            # Any growth counts, however slow: it is what a first, cautious step shows too.
            change = jnp.where(linear, jnp.abs(b - a), b - a)
            moved = short & (jnp.abs(b - earlier) > 10 * noise * scale)
            # Nothing feels a population that sinks further from such a depth.
            moved &= linear | (b > deepest(b.dtype))
            busy |= jnp.any((change > noise * scale) | moved)
            # After a jump, a slow decline can last a million times as long as the jump did.
            steady = (earlier - b > noise) & (2 * (a - b) * elapsed > (earlier - b) * step.dt)
            sinking |= jnp.any(steady & ~linear & (b > deepest(b.dtype)))
        # An event at the very start cuts the first step to nothing, which is no scale of time.
        counts = step.taken & ((busy_for > 0) | ~jnp.any(jnp.array([False, *step.fired])))
        latest = choose(counts & busy, (elapsed, step.after.u), (busy_for, last_busy))
        busy_for, last_busy = jax.lax.stop_gradient(latest)
        at_rest |= counts & (elapsed > 1e6 * busy_for) & ~sinking
        return _Settling(Activity(busy_for, at_rest), began, last_busy)

    def satisfied(self, carry: _Settling) -> Flag:
        return carry.activity.at_rest

    def finish(self, carry: _Settling, point: Point) -> Activity:
        return carry.activity
