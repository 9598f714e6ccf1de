"""One member's equations in solver coordinates."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._arrays import Array
from .._compiled import compiled
from ..model.domains import Real
from ..model.equations import Scalar, scalar_value
from .coordinates import Layout, Leaves, coordinate_rate, natural

PARAMETER = "params."


@dataclasses.dataclass(frozen=True)
class System:
    """The view of one member that steppers, watches and observers work with.

    `given` holds the member's inputs: parameters under "params.<name>", the tolerances, and
    whatever its observers asked for.
    """

    layout: Layout
    given: Mapping[str, Array]
    linear: Leaves

    @property
    def params(self) -> dict[str, Array]:
        return {name: self.given[PARAMETER + name] for name in self.layout.equations.param_names}

    def states(self, u: Leaves) -> dict[str, Array]:
        """The states by name, in the user's terms."""
        values = (natural(*entry) for entry in self.layout.with_domains(u, self.linear))
        return dict(zip(self.layout.equations.state_names, values, strict=True))

    def rate(self, t: Array, u: Leaves, side: int = 0) -> Leaves:
        """d(coordinates)/dt of a smooth model, or on one side of a switch."""
        return _rate(self.layout, side, t, u, self.linear, self.params)

    def value(self, function: Scalar, t: Array, u: Leaves) -> Array:
        """A user's scalar `function(t, s, p)`."""
        return _value(self.layout, function, t, u, self.linear, self.params)

    def scales(self, u: Leaves) -> Leaves:
        """The size of each coordinate that `rtol` is relative to."""
        floor = self.given["atol"] / self.given["rtol"]
        return jax.lax.stop_gradient(
            tuple(
                floor + jnp.abs(x) if domain is Real else jnp.where(linear, jnp.abs(x), 1)
                for domain, x, linear in self.layout.with_domains(u, self.linear)
            )
        )


# These two are jitted so that the user's Python is traced once, for every stage and solver.
@compiled(static_argnums=(0, 1))
def _rate(layout: Layout, side: int, t: Array, u: Leaves, linear: Leaves, params: dict) -> Leaves:
    equations = layout.equations
    direct = [name in equations.per_capita for name in equations.state_names]
    values = [
        natural(domain, x, flag, clamp=not per_capita)
        for domain, x, flag, per_capita in layout.with_domains(u, linear, tuple(direct))
    ]
    rates = equations.rates(side, t, dict(zip(equations.state_names, values, strict=True)), params)
    return tuple(
        coordinate_rate(domain, rate, value, flag, per_capita=per_capita)
        for domain, rate, value, flag, per_capita in layout.with_domains(
            rates, tuple(values), linear, tuple(direct)
        )
    )


@compiled(static_argnums=(0, 1))
def _value(
    layout: Layout, function: Scalar, t: Array, u: Leaves, linear: Leaves, params: dict
) -> Array:
    return scalar_value(function, t, System(layout, {}, linear).states(u), params)


def total(leaves: Any) -> Array:
    """The sum of every entry of every leaf."""
    sums = [leaf.sum() if leaf.ndim else leaf for leaf in leaves]
    return sum(sums[1:], sums[0])


def dot(a: Leaves, b: Leaves) -> Array:
    return total(x * y for x, y in zip(a, b, strict=True))


def shifted(u: Leaves, amount: Array, direction: Leaves) -> Leaves:
    return tuple(x + amount * d for x, d in zip(u, direction, strict=True))
