"""The coordinates in which states are integrated.

A population is held as its logarithm and a fraction as its logit. An entry on the edge of its
domain has no such coordinate, so it is flagged `linear` and held as it is. Left alone it then
stays exactly there, it can be fed, and its derivatives are those of a rare invader. `step/edges.py`
moves entries between the two forms during a solve.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Shaped

from ..._arrays import Array, Leaves, Mask, Masks, Values, array_module
from ...model import Domain, Equations, Factored, Fraction, Population, Real, Scalar, Shapes
from ...model.entries import entries
from ...numerics.leaves import ratio

# Flat states on the host or on a device, with any leading axes.
FlatStates: TypeAlias = Float[Array, "*member entry"]
FlatMask: TypeAlias = Bool[Array, "... entry"]
# The logarithm that stands for a population which reached exactly 0.
VANISHED = -2000.0


@dataclasses.dataclass(frozen=True)
class Layout:
    """A model's equations with the shapes of its values: all that compiled code depends on."""

    # Frozen for these shapes.
    equations: Equations
    shapes: Shapes
    param_shapes: Shapes
    # Whether a switching model stays in the mode that each member is given.
    holds_mode: bool = False

    @property
    def uses_time(self) -> bool:
        return self.equations.uses_time

    @functools.cached_property
    def fed(self) -> tuple[bool, ...]:
        """For each state, whether its rate or a reset might move it off the edge of its domain."""
        equations = self.equations

        def is_fed(name: str, domain: type[Domain]) -> bool:
            functions = [x.function for x in equations.resets if name in x.function.keys]
            functions += [] if name in equations.per_capita else equations.sides
            return any(domain is Fraction or not f.vanishes_with(name) for f in functions)

        pairs = zip(equations.state_names, equations.domains, strict=True)
        return tuple(domain is not Real and is_fed(name, domain) for name, domain in pairs)

    @property
    def fed_entries(self) -> np.ndarray:
        return np.repeat(self.fed, [math.prod(shape) for shape in self.shapes])

    @functools.cached_property
    def still(self) -> tuple[bool, ...]:
        """For each state, whether only resets change it."""
        equations = self.equations
        return tuple(
            all(f.is_zero(name) for f in equations.sides) for name in equations.state_names
        )

    @functools.cached_property
    def has_thresholds(self) -> bool:
        """Whether the rates hold comparisons that can change during a solve."""
        return any(side.has_thresholds for side in self.equations.sides)

    @functools.cached_property
    def may_vanish(self) -> bool:
        """Whether a population might reach 0 in a finite time, and stay there."""
        rough = self.has_thresholds or any(side.has_powers for side in self.equations.sides)
        rough |= bool(self.equations.noise and self.equations.noise.function)
        return rough and not self.mask(Real).all()

    @functools.cached_property
    def noisy(self) -> tuple[bool, ...]:
        """For each state, whether it has noise."""
        noise = self.equations.noise
        return tuple(bool(noise and name in noise.states) for name in self.equations.state_names)

    @property
    def noise_varies(self) -> bool:
        """Whether an amplitude may change with the time or the state, in these coordinates."""
        noise, forced = self.equations.noise, {x.name for x in self.equations.forcings}
        return bool(noise and (noise.function or forced & {*noise.parameters.values()}))

    @property
    def noisy_entries(self) -> list[np.ndarray]:
        """For each state with noise, the positions of its entries in the flat state."""
        return list(itertools.compress(self.split(np.arange(self.size)), self.noisy))

    @property
    def moves_at_edges(self) -> bool:
        """Whether an entry may change its coordinate between steps."""
        return any(self.fed) or self.may_vanish or bool(self.equations.resets)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def freeze(self, function: Scalar, *, weighted: bool = False) -> Scalar:
        """A user's `function(t, s, p)` of this model, fixed to what it computes now."""
        return self.equations.freeze(function, self.shapes, self.param_shapes, weighted=weighted)

    def entries(self) -> list[str]:
        """A label for each entry of the flat state."""
        return list(entries(dict(zip(self.equations.state_names, self.shapes, strict=True))))

    def mask(self, domain: type[Domain]) -> Bool[np.ndarray, " entry"]:
        """Which entries of the flat state lie in this domain."""
        sizes = [math.prod(shape) for shape in self.shapes]
        return np.repeat([own is domain for own in self.equations.domains], sizes)

    def split(self, flat: Shaped[Array, "... entry"]) -> tuple[Array, ...]:
        """Cut the last axis into one array a state."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return tuple(
            flat[..., a:b].reshape(flat.shape[:-1] + shape)
            for a, b, shape in zip(ends, ends[1:], self.shapes, strict=False)
        )

    def join(self, leaves: Sequence[Array]) -> Shaped[Array, "... entry"]:
        columns = [
            leaf.reshape((*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return array_module(leaves).concatenate(columns, axis=-1)

    def named(self, flat: Shaped[Array, "... entry"]) -> dict[str, Array]:
        return dict(zip(self.equations.state_names, self.split(flat), strict=True))

    def with_domains(self, *leaves: Sequence[Any]) -> Iterator[Any]:
        return zip(self.equations.domains, *leaves, strict=True)

    def encode(self, values: FlatStates) -> tuple[FlatStates, FlatMask]:
        """Coordinates and `linear` flags for flat states in the user's terms."""
        xp = array_module(values)
        fraction = self.mask(Fraction)
        linear = self.mask(Real) | (values == 0) | (fraction & (values == 1))
        inner = xp.where(linear, 0.5, values)
        odds = inner / xp.where(fraction, 1 - inner, 1)
        return xp.where(linear, values, xp.log(odds)), linear

    def decode(self, u: FlatStates, linear: FlatMask) -> FlatStates:
        """Flat states in the user's terms."""
        xp = array_module((u, linear))
        logarithm = xp.where(linear, 0, u)
        with np.errstate(over="ignore", invalid="ignore"):
            logarithm = xp.where(self.mask(Fraction), -xp.logaddexp(0, -logarithm), logarithm)
            return xp.where(linear, u, xp.exp(logarithm))


def deepest(dtype: Any) -> float:
    """The logarithm of the smallest density passed to the user, with room left for products."""
    return 0.8 * math.log(jnp.finfo(dtype).tiny)


def natural(domain: type[Domain], u: Values, linear: Mask, *, clamp: bool = False) -> Values:
    """A state in the user's terms. With `clamp`, it stays far enough inside to divide by."""
    if domain is Real:
        return u
    inner = jnp.where(linear, 0, u)
    if clamp:
        inner = jnp.where(inner < deepest(u.dtype), deepest(u.dtype), inner)
    if domain is Population:
        return jnp.where(linear, u, jnp.exp(inner))
    if clamp:
        # Near 1 the user's own `1 - q` has few digits, but the same few cancel in the division.
        highest = -math.log(4 * jnp.finfo(u.dtype).eps)
        inner = jnp.where(inner > highest, highest, inner)
    return jnp.where(linear, u, jax.nn.sigmoid(inner))


def curved(domain: type[Domain], u: Values, chosen: Mask) -> Values:
    """With the logarithm or logit of the `chosen` entries, which are linear and inside."""
    value = jnp.where(chosen, u, 0.5)
    return jnp.where(chosen, jnp.log(value / (1 - value) if domain is Fraction else value), u)


def converted(domain: type[Domain], u: Values, linear: Mask, wanted: Mask) -> Values:
    """A coordinate with the flags `wanted` in place of `linear`."""
    if domain is Real:
        return u
    coordinate = jnp.where(linear & ~(u > 0), VANISHED, curved(domain, u, linear & (u > 0)))
    return jnp.where(wanted, natural(domain, u, linear), coordinate)


def zeroed(u: Leaves, linear: Masks, chosen: Masks) -> tuple[Leaves, Masks]:
    """The coordinates and flags with the `chosen` entries at exactly 0."""
    return (
        tuple(jnp.where(flag, 0, x) for flag, x in zip(chosen, u, strict=True)),
        tuple(flag | own for flag, own in zip(chosen, linear, strict=True)),
    )


def coordinate_rate(
    domain: type[Domain], rate: Factored, value: Values, linear: Mask, *, per_capita: bool
) -> Values:
    """Turn the rate that the user gave at `value` into the rate of the coordinate."""
    share, rest = (rate.rest, None) if per_capita else rate
    if domain is Real:
        assert rate.rest is not None
        return rate.rest
    stretch = value if domain is Population else value * (1 - value)
    terms = [] if share is None else [share * jnp.where(linear, stretch, 1)]
    terms += [] if rest is None else [ratio(rest, jnp.where(linear, 1, stretch))]
    return sum(terms[1:], terms[0])
