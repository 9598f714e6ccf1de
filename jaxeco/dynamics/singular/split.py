"""A model split into one fast entry and the slow rest, with its rates in the limit."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from ..._errors import InputError, unknown_name
from ...model import Domain, Fraction, Model, Population, Real, param_arrays
from ...questions import entry_index
from ...solve import Layout, System, layout_of

# The small parameter is set to this: nothing is left of it in a sum, and dividing by it is exact.
VANISHING = 2.0**-70
# The logarithm or logit that stands for an edge of the domain.
EDGE = 2000.0
# Rates are compared at these shifts of the start's coordinates, since one point may be at rest.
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

    @property
    def slow(self) -> np.ndarray:
        return np.delete(np.arange(self.layout.size), self.fast)

    @property
    def domain(self) -> type[Domain]:
        """That of the fast entry."""
        return next(x for x in (Population, Fraction, Real) if self.layout.mask(x)[self.fast])

    def coordinates(self, states: Array) -> Array:
        """Flat states as logarithms and logits, even on an edge."""
        u, linear = self.layout.encode(states)
        return jnp.where(linear & ~self.layout.mask(Real), (2 * u - 1) * EDGE, u)

    def states(self, u: Array) -> Array:
        return self.layout.decode(u, self.layout.mask(Real))

    def limit(self, params: dict[str, Array], u: Array) -> Limit:
        """Take `small` to zero. It may divide the fast rate, multiply the slow ones, or both."""
        if self.small is None:
            return Limit(params, jnp.zeros(()), jnp.zeros(()))
        shifts = np.outer(_PROBES, np.sqrt(1 + np.arange(self.layout.size) / np.pi))
        scale = jnp.where(self.layout.mask(Real) & (u != 0), jnp.abs(u), 1)
        held, points = jax.lax.stop_gradient((params, u + scale * shifts))

        def sizes(value: Array) -> Array:
            rates = jax.vmap(self._rates, (None, 0))(held | {str(self.small): value}, points)
            return jnp.nansum(jnp.abs(rates), axis=0)

        near, far = jax.vmap(sizes)(VANISHING * np.array([1.0, 2.0]))
        orders = jnp.round(12 * jnp.log2(far / near)) / 12
        limit = params | {self.small: jnp.full((), VANISHING)}
        return Limit(limit, orders[self.fast], jnp.nanmin(orders[self.slow]))

    def rates(self, limit: Limit, u: Array) -> Array:
        """Those of the coordinates: the fast one in fast time, and the others in slow time."""
        fast = np.arange(self.layout.size) == self.fast
        units = VANISHING ** -jnp.where(fast, limit.fast_order, limit.slow_order)
        return units * self._rates(limit.params, u)

    def _rates(self, params: dict[str, Array], u: Array) -> Array:
        layout, one = self.layout, jnp.ones(())
        linear = layout.split(jnp.asarray(layout.mask(Real)))
        system = System(layout, params, one, one, linear, linear, cancels=True)
        return layout.join(system.side_rate(jnp.zeros(()), layout.split(u), 0))
