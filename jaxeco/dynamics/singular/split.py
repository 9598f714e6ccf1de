"""A model split into one fast entry and the slow rest, with its rates in the limit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, array_module, is_traced
from ..._errors import InputError, unknown_name
from ...model import Domain, Fraction, Model, Population, Real, param_arrays
from ...questions import (
    entry_index,
    require_autonomous,
    require_no_choices,
    require_no_resets,
)
from ...solve import Ensemble, Layout, System, layout_of

# The small parameter is set to this: nothing is left of it in a sum, and dividing by it is exact.
VANISHING = 2.0**-70
# The logarithm or logit that stands for an edge of the domain.
EDGE = 2000.0
_PROBES = 0.0, 0.37, -0.59


class Limit(NamedTuple):
    """One member's parameters in the limit, and the powers of `small` in its two kinds of rate."""

    params: dict[str, Array]
    fast_order: Array
    slow_order: Array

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
        fast, slow = (f"{order[known][0] + 0:g}" for order in limits[1:])
        name, small = self.layout.entries()[self.fast], self.small
        raise InputError(
            f"{self.layout.equations.name!r} is not of slow-fast form with {name!r} as its one "
            f"fast state. As {small!r} vanishes, the rate of {name!r} goes as {small}^{fast}, and "
            f"the fastest other one as {small}^{slow}. Divide the rate of {name!r} by {small!r}, "
            "or multiply all the others by it."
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
        """The `limit` of each member. It holds only the parameters that differ by member."""
        held = jax.lax.stop_gradient(members) if is_traced(members) else members
        orders = held.evaluate(OfSplit(_orders, self), self.start(held))
        vanished = {} if self.small is None else {self.small: np.full(len(members), VANISHING)}
        return Limit(members.params | vanished, *orders)

    def slow_units(self, members: Ensemble) -> Array:
        """For each member, the model's own time in the limit over slow time."""
        if self.small is None:
            return np.ones(len(members))
        limits = self.limits(members)
        return array_module(limits.slow_order).where(limits.separates, limits.slow_unit, 1)

    def limit(self, params: dict[str, Array], u: Array) -> Limit:
        """Take `small` to zero. It may divide the fast rate, multiply the slow ones, or both."""
        if self.small is None:
            return Limit(params, jnp.zeros(()), jnp.zeros(()))
        held, points = jax.lax.stop_gradient((params, self.probes(u)))

        def sizes(value: Array) -> Array:
            rates = jax.vmap(self.own_rates, (None, 0))(held | {str(self.small): value}, points)
            return jnp.nansum(jnp.abs(rates), axis=0)

        near, far = jax.vmap(sizes)(VANISHING * np.array([1.0, 2.0]))
        orders = jnp.round(12 * jnp.log2(far / near)) / 12
        limit = params | {self.small: jnp.full((), VANISHING)}
        # Slow states that never move are slow in any case.
        slow = jnp.nanmin(orders[self.slow])
        return Limit(
            limit, orders[self.fast], jnp.where(jnp.isnan(slow), orders[self.fast] + 1, slow)
        )

    def rates(self, limit: Limit, u: Array) -> Array:
        """Those of the coordinates: the fast one in fast time, and the others in slow time."""
        units = VANISHING ** -jnp.where(self.is_fast, limit.fast_order, limit.slow_order)
        return units * self.own_rates(limit.params, u)

    def own_rates(self, params: Any, u: Array) -> Array:
        """Those of the coordinates, in the model's own time."""
        layout, one = self.layout, jnp.ones(())
        linear = layout.split(jnp.asarray(layout.mask(Real)))
        own = {name: params[name] for name in layout.equations.param_names}
        system = System(layout, own, one, one, linear, linear, cancels=True)
        return layout.join(system.side_rate(jnp.zeros(()), layout.split(u), 0))


@dataclasses.dataclass(frozen=True)
class OfSplit:
    """A `function(split, params, *each)` for `Ensemble.evaluate`. Equal ones share their code."""

    function: Callable[..., Any]
    split: Split

    def __call__(self, system: System, _: Array, *each: Any) -> Any:
        return self.function(self.split, system.params, *each)


def _orders(split: Split, params: dict[str, Array], u: Array) -> tuple[Array, Array]:
    return split.limit(params, u)[1:]
