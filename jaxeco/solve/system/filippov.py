"""Filippov's rules: the field in each mode, and the mode that follows at the surface."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp

from ..._arrays import Count, Flag, Leaves, Mode, Number, Time, Values, choose
from ...results import Status
from ..status import RUNNING
from .field import Field, Transition
from .sides import MINUS, PLUS, SLIDING, Sides, side_of
from .surfaces import OfState, Surface
from .system import System

# Where a member's mode lies among its parameters. No user's name has a space.
HELD_MODE = "held mode"


class FilippovField(Field):
    """Two sides of a surface, and sliding along it.

    On a side, the first guard is the distance to the surface. In sliding, each guard is one
    side's push towards it.
    """

    modes, guard_count = (PLUS, MINUS, SLIDING), 2

    def ties(self, mode: Mode) -> Count:
        return jnp.asarray(mode == SLIDING, jnp.int32)

    def sides(self, system: System, t: Time, u: Leaves) -> Sides:
        surface = Surface.at(OfState(system.layout.equations.switch), system, t, u)
        plus, minus = system.side_rate(t, u, 0), system.side_rate(t, u, 1)
        return Sides(surface, plus, minus, surface.speed(plus), surface.speed(minus))

    def enter(self, system: System, t: Time, u: Leaves, margin: Number | float) -> Transition:
        sides = self.sides(system, t, u)
        value = sides.surface.value
        unit = sides.surface.unit(system.scales(u), jnp.zeros_like(value), bounded=True)
        on_surface = jnp.abs(value) <= margin * unit
        mode = jnp.where(on_surface, sides.mode_on_surface(side_of(value)), side_of(value))
        # A start just off an attracting surface lands on it displaced along the difference of the
        # two fields. Projecting the same way gives the derivative with respect to such a start.
        landed = sides.surface.zero_along(u, sides.difference)
        return Transition(
            choose(mode == SLIDING, landed, u), mode, _unless_repelled(on_surface & sides.repels(0))
        )

    def rate(self, system: System, t: Time, u: Leaves, mode: Mode) -> Leaves:
        return self.sides(system, t, u).rate(mode)

    def mix(
        self, system: System, t: Time, u: Leaves, mode: Mode, of_side: Callable[[int], Values]
    ) -> Values:
        plus, minus = of_side(0), of_side(1)
        sliding = minus + self.sides(system, t, u).plus_weight * (plus - minus)
        return choose(mode == SLIDING, sliding, choose(mode == PLUS, plus, minus))

    def guards(self, system: System, t: Time, u: Leaves, mode: Mode, dt: Number) -> list[Number]:
        sides, sliding = self.sides(system, t, u), mode == SLIDING
        unit = sides.surface.unit(system.scales(u), dt, bounded=True)
        per_unit = 1 / unit
        distance = jnp.where(mode == PLUS, sides.surface.value, -sides.surface.value)
        push = jnp.where(_is_near(system, sides, unit), -sides.plus_speed * dt, -unit)
        return [
            jnp.where(sliding, push, distance) * per_unit,
            jnp.where(sliding, sides.minus_speed * dt * per_unit, 1),
        ]

    def transition(
        self, system: System, t: Time, u: Leaves, mode: Mode, dt: Number, fired: Sequence[Flag]
    ) -> Transition:
        """Change mode if a guard fired, and hold a sliding state on the surface."""
        assert mode is not None
        sides, scales = self.sides(system, t, u), system.scales(u)
        unit = sides.surface.unit(scales, dt, bounded=True)
        near, sliding, ends = _is_near(system, sides, unit), mode == SLIDING, fired[0] | fired[1]

        leaving = jnp.where(fired[0], PLUS, MINUS)
        new = jnp.where(ends, jnp.where(sliding, leaving, sides.mode_on_surface(mode)), mode)
        new = jnp.where((ends | sliding) & ~near, side_of(sides.surface.value), new)
        held = near & (ends | (new == SLIDING))
        repelled = sliding & ends & sides.repels(jnp.sqrt(system.rtol) * unit / dt)
        return Transition(
            choose(held, sides.surface.nearest_zero(u, scales), u), new, _unless_repelled(repelled)
        )

    def volume_jump(
        self, system: System, t: Time, u: Leaves, modes: tuple[Mode, Mode], dt: Number
    ) -> Number:
        """A crossing gives the ratio of the speeds through the surface. Sliding flattens them."""
        (old, new), sides = modes, self.sides(system, t, u)
        gain = jnp.log(jnp.abs(sides.plus_speed / sides.minus_speed))
        unit = sides.surface.unit(system.scales(u), dt, bounded=True)
        crossed = (new != old) & _is_near(system, sides, unit) & jnp.isfinite(gain)
        gain = jnp.where(crossed, jnp.where(new == PLUS, gain, -gain), 0)
        return jnp.where((old == SLIDING) | (new == SLIDING), -jnp.inf, gain)


class HeldField(FilippovField):
    """One side's rates, or the sliding ones, wherever the surface lies. Its flow is smooth."""

    guard_count = 0

    def enter(self, system: System, t: Time, u: Leaves, margin: Number | float) -> Transition:
        return Transition(u, system.params[HELD_MODE].astype(jnp.int32))

    def guards(self, system: System, t: Time, u: Leaves, mode: Mode, dt: Number) -> list[Number]:
        return []

    def transition(
        self, system: System, t: Time, u: Leaves, mode: Mode, dt: Number, fired: Sequence[Flag]
    ) -> Transition:
        return Transition(u, mode)


def _is_near(system: System, sides: Sides, unit: Number) -> Flag:
    """A switching function that jumps in time, or with an extinction, leaves the state far off."""
    return jnp.abs(sides.surface.value) <= 10 * jnp.sqrt(system.rtol) * unit


def _unless_repelled(repelled: Flag) -> Count:
    return jnp.where(repelled, int(Status.REPELLING_SLIDING), RUNNING).astype(jnp.int32)
