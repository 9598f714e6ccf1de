"""A model split into one fast entry and the slow rest, with its rates in the limit."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, array_module, is_traced
from ..._errors import InputError, MemberWarning, unknown_name
from ...model import Domain, Fraction, Model, Population, Real, param_arrays
from ...questions import (
    entry_index,
    require_autonomous,
    require_no_choices,
    require_no_resets,
)
from ...results import Status
from ...solve import Ensemble, Layout, System, layout_of

# The small parameter is set to this: nothing is left of it in a sum, and dividing by it is exact.
VANISHING = 2.0**-70
# The logarithm or logit that stands for an edge of the domain.
EDGE = 2000.0
# A further parameter of `own_rates`: the least fast coordinate at which they are evaluated.
FLOOR = "fast floor"
_LADDER = np.arange(6.0, -44, -2)
_PROBES = 0.0, 0.37, -0.59


class Limit(NamedTuple):
    """One member's parameters in the limit, and the powers of `small` in its two kinds of rate."""

    params: dict[str, Array]
    fast_order: Array
    slow_order: Array
    floor: Array

    @property
    def slow_unit(self) -> Array:
        """What turns a slow rate under these parameters into one in slow time."""
        return VANISHING**-self.slow_order

    @property
    def separates(self) -> Array:
        return self.fast_order < self.slow_order


@dataclasses.dataclass(frozen=True)
class Split:
    """Which entry of the flat state is fast, and which parameter makes it so."""

    layout: Layout
    fast: int
    small: str | None

    @classmethod
    def of(cls, model: Model, fast: str, small: str | None) -> "Split":
        """Check a user's names."""
        layout = layout_of(model)
        position = entry_index(layout, fast)
        if small is not None and (not isinstance(small, str) or small not in model.params):
            raise unknown_name("parameter in `small`", small, model.params)
        if small is not None and np.ndim(param_arrays(model)[small]):
            raise InputError(f"`small` must name one number, but {small!r} is an array.")
        return cls(layout, position, small)

    def require_smooth(self, question: str, what: str, *, switch: bool = False) -> None:
        """Refuse a model whose limit is not that of one set of rates, unless it may `switch`."""
        require_autonomous(self.layout, what)
        require_no_choices(self.layout, question)
        require_no_resets(self.layout, question)
        equations = self.layout.equations
        if equations.switch is not None and not switch:
            raise InputError(
                f"`{question}` cannot follow the switch of {equations.name!r} along a slow "
                "manifold. Ask it of `model.smoothed(k)`."
            )
        if self.layout.size < 2:
            raise InputError(f"`{question}` needs a slow state, but {equations.name!r} has none.")

    def require_slow_fast(self, limits: Limit) -> None:
        """Refuse members of which none has its fast entry outrun all others in the limit."""
        known = np.isfinite(limits.fast_order + limits.slow_order)
        if self.small is None or not known.any() or limits.separates.any():
            return
        fast, slow = (f"{order[known][0] + 0:g}" for order in limits[1:3])
        name, small = self.layout.entries()[self.fast], self.small
        raise InputError(
            f"{self.layout.equations.name!r} is not of slow-fast form with {name!r} as its one "
            f"fast state. As {small!r} vanishes, the rate of {name!r} goes as {small}^{fast}, and "
            f"the fastest other one as {small}^{slow}. Divide the rate of {name!r} by {small!r}, "
            "or multiply all the others by it."
        )

    def mixed(self, members: Ensemble) -> np.ndarray:
        """Which members are known not to be of slow-fast form. It refuses a model of only those."""
        if self.small is None:
            return np.zeros(len(members), bool)
        limits = self.limits(members)
        self.require_slow_fast(limits)
        return np.asarray(limits.fast_order >= limits.slow_order)

    def warn_of_a_density(self, members: Ensemble, status: np.ndarray) -> None:
        """A `Real` entry that stays at 0 has no edge there, so its limit looks degenerate."""
        failed = np.flatnonzero(status == Status.DEGENERATE_FOLD)
        if self.domain is not Real or not len(failed):
            return
        some = members.take(failed)
        if some.evaluate(OfSplit(_stays_at_zero, self), self.start(some)).any():
            warnings.warn(
                f"{self.layout.entries()[self.fast]!r} is Real, but stays at 0 as a density does. "
                "If it is one, declare it as a `Population`, which can rest at 0 and return.",
                MemberWarning,
                stacklevel=2,
            )

    @property
    def slow(self) -> np.ndarray:
        return np.delete(np.arange(self.layout.size), self.fast)

    @property
    def is_fast(self) -> np.ndarray:
        return np.arange(self.layout.size) == self.fast

    @property
    def domain(self) -> type[Domain]:
        """That of the fast entry."""
        return next(x for x in (Population, Fraction, Real) if self.layout.mask(x)[self.fast])

    def coordinates(self, states: Array) -> Array:
        """Flat states as logarithms and logits, even on an edge."""
        u, linear = self.layout.encode(states)
        return array_module(u).where(linear & ~self.layout.mask(Real), (2 * u - 1) * EDGE, u)

    def states(self, u: Array) -> Array:
        return self.layout.decode(u, self.layout.mask(Real))

    def start(self, members: Ensemble) -> Array:
        return self.coordinates(self.layout.decode(members.u, members.linear))

    def is_inside(self, u: Array) -> Array:
        """Which coordinates are not on an edge of their domain."""
        return self.layout.mask(Real) | (abs(u) != EDGE)

    def probes(self, u: Array) -> Array:
        """Some points near `u`, since the rates at one may vanish."""
        shifts = np.outer(_PROBES, np.sqrt(1 + np.arange(self.layout.size) / np.pi))
        return u + shifts * jnp.where(self.layout.mask(Real) & (u != 0), jnp.abs(u), 1)

    def limits(self, members: Ensemble) -> Limit:
        """The `limit` of each member. It has `FLOOR`, but no parameter that all share."""
        held = jax.lax.stop_gradient(members) if is_traced(members) else members
        orders = held.evaluate(OfSplit(_orders, self), self.start(held))
        vanished = {} if self.small is None else {self.small: np.full(len(members), VANISHING)}
        return Limit(members.params | vanished | {FLOOR: orders[-1]}, *orders)

    def slow_units(self, members: Ensemble) -> Array:
        """For each member, the model's own time in the limit over slow time."""
        if self.small is None:
            return np.ones(len(members))
        limits = self.limits(members)
        return array_module(limits.slow_order).where(limits.separates, limits.slow_unit, 1)

    def limit(self, params: dict[str, Array], u: Array) -> Limit:
        """Take `small` to zero. It may divide the fast rate, multiply the slow ones, or both."""
        held, u = jax.lax.stop_gradient((params | {FLOOR: -EDGE}, u))
        if self.small is None:
            return Limit(params, jnp.zeros(()), jnp.zeros(()), self._floor(held, u))

        def sizes(value: Array) -> Array:
            own = held | {str(self.small): value}
            return jnp.nansum(jnp.abs(jax.vmap(self.own_rates, (None, 0))(own, self.probes(u))), 0)

        near, far = jax.vmap(sizes)(VANISHING * np.array([1.0, 2.0]))
        orders, vanished = jnp.round(12 * jnp.log2(far / near)) / 12, jnp.full((), VANISHING)
        fast, slow = orders[self.fast], jnp.nanmin(orders[self.slow])
        # Slow states that never move are slow in any case.
        slow = jnp.where(jnp.isnan(slow), fast + 1, slow)
        floor = self._floor(held | {self.small: vanished}, u)
        return Limit(params | {self.small: vanished}, fast, slow, floor)

    @functools.cached_property
    def _may_cancel(self) -> bool:
        """Whether the fast entry is a population that is not a factor of its own rate."""
        equations = self.layout.equations
        state = int(
            np.searchsorted(np.cumsum([*map(math.prod, self.layout.shapes)]), self.fast + 1)
        )
        if self.domain is not Population or equations.state_names[state] in equations.per_capita:
            return False
        params = dict(
            zip(equations.param_names, map(np.ones, self.layout.param_shapes), strict=True)
        )
        params |= {name: np.ones(count) for name, count in equations.option_counts.items()}
        point = np.zeros(()), self.layout.named(np.ones(self.layout.size)), params
        rates = jax.eval_shape(functools.partial(equations.factored_rates, 0), *point)
        return rates[state].rest is not None

    def _floor(self, params: dict[str, Array], u: Array) -> Array:
        """Rounding spoils a rate such as `1 - exp(-x)` as `x` vanishes. It is best at this `u`."""
        if not self._may_cancel:
            return jnp.full((), -EDGE)
        ladder = jnp.append(jnp.where(u[self.fast] > -EDGE, u[self.fast], 0) + _LADDER, -EDGE)
        points = jnp.where(self.is_fast, ladder[:, None], self.probes(u)[1])
        rates = jax.vmap(self.own_rates, (None, 0))(params, points)[:, self.fast]
        steps = jnp.abs(jnp.diff(rates[:-1]))
        level = (steps[:-1] < 1e-6 * jnp.abs(rates[:-3])) & (3 * steps[1:] >= steps[:-1])
        best = jnp.argmax(level)
        # At the edge itself, an inflow gives a rate that is far larger still.
        off = jnp.abs(rates[-1] / rates[best] - 1)
        return jnp.where(level.any() & (off > 1e-4) & (off < 1e20), ladder[best], -EDGE)

    def rates(self, limit: Limit, u: Array) -> Array:
        """Those of the coordinates: the fast one in fast time, and the others in slow time."""
        units = VANISHING ** -jnp.where(self.is_fast, limit.fast_order, limit.slow_order)
        return units * self.own_rates(limit.params | {FLOOR: limit.floor}, u)

    def own_rates(self, params: Any, u: Array) -> Array:
        """Those of the coordinates, in the model's own time."""
        layout, one = self.layout, jnp.ones(())
        if self._may_cancel:
            u = jnp.where(self.is_fast & (u < params[FLOOR]), params[FLOOR], u)
        linear = layout.split(jnp.asarray(layout.mask(Real)))
        timing = (k for x in layout.equations.forcings for k in (x.times, x.period) if k in params)
        own = {name: params[name] for name in (*layout.equations.param_names, *timing)}
        system = System(layout, own, one, one, linear, linear, cancels=True)
        return layout.join(system.side_rate(jnp.zeros(()), layout.split(u), 0))


@dataclasses.dataclass(frozen=True)
class OfSplit:
    """A `function(split, params, *each)` for `Ensemble.evaluate`. Equal ones share their code."""

    function: Callable[..., Any]
    split: Split

    def __call__(self, system: System, _: Array, *each: Any) -> Any:
        return self.function(self.split, system.params, *each)


def limiting_fast_rate(split: Split, params: dict[str, Array], u: Array) -> Array:
    return split.rates(split.limit(params, u), u)[split.fast]


def _stays_at_zero(split: Split, params: dict[str, Array], u: Array) -> Array:
    points = jnp.where(split.is_fast, 0, split.probes(u))
    return jnp.all(jax.vmap(split.own_rates, (None, 0))(params, points)[:, split.fast] == 0)


def _orders(split: Split, params: dict[str, Array], u: Array) -> tuple[Array, ...]:
    return split.limit(params, u)[1:]
