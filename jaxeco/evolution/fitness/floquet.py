"""The fitness of a mutant with stages or patches: the dominant exponent of `dn/dt = A(t) n`.

The fundamental matrix is an auxiliary state, kept at a constant norm, and with it its first two
derivatives by the mutant's traits. It is packed as those three, flattened, and then the logarithm
of the growth that was divided out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, array_module, namespace
from ..._compiled import compiled
from ...dynamics.attractors.closed_orbits import SEGMENTS, Loop, segments
from ...model import names
from ...numerics.shooting import chained
from ...results import Status
from ...solve import Ensemble, Integral, Point, Settings, System
from ..mutant_resets import MutantReset
from ..species import Species
from .auxiliary import AUXILIARY, MUTANTS, Fitness, Mean, Stretch, jet, with_auxiliary

# The norm of the matrix to the power 2**60 gives its spectral radius to the last digit.
_SQUARINGS = 60


def _matrix(packed: Array, shift: Array) -> Array:
    """The fundamental matrix of a mutant that differs by `shift`, to second order."""
    powers = jnp.concatenate([jnp.ones(1, shift.dtype), shift, jnp.outer(shift, shift).ravel() / 2])
    entries = packed[:-1].reshape(-1, len(powers)) @ powers
    return entries.reshape(round(len(entries) ** 0.5), -1)


def _packed(matrix: Callable[[Array], Array], zero: Array, growth: Array) -> Array:
    """The inverse of `_matrix`."""
    parts = jet(lambda shift: matrix(shift).ravel(), zero)
    table = jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
    return jnp.append(table.ravel(), growth)


@dataclasses.dataclass(frozen=True)
class _Rate:
    species: Species

    def __call__(self, side: int, t: Any, s: Any, p: Any) -> Array:
        def change(shift: Array) -> Array:
            mutant = p[MUTANTS] + self.species.paced(t, s, p, p[MUTANTS], shift)
            return self.species.growth(side, t, s, p, mutant) @ _matrix(s[AUXILIARY], shift)

        zero = jnp.zeros_like(p[MUTANTS])
        now = _matrix(s[AUXILIARY], zero)
        growth = jnp.sum(now * change(zero)) / jnp.sum(now * now)
        packed = s[AUXILIARY]
        return _packed(lambda shift: change(shift) - growth * _matrix(packed, shift), zero, growth)


@dataclasses.dataclass(frozen=True)
class _WithMutant:
    """A reset's function, which also resets the fundamental matrix."""

    reset: MutantReset

    def __call__(self, t: Any, s: Any, p: Any) -> dict[str, Array]:
        def after(shift: Array) -> Array:
            mutant = p[MUTANTS] + self.reset.species.paced(t, s, p, p[MUTANTS], shift)
            return self.reset.matrix(t, s, p, mutant) @ _matrix(s[AUXILIARY], shift)

        zero = jnp.zeros_like(p[MUTANTS])
        norm = jnp.linalg.norm(after(zero))
        packed = _packed(lambda shift: after(shift) / norm, zero, s[AUXILIARY][-1] + jnp.log(norm))
        return {**self.reset.function(t, s, p), AUXILIARY: packed}


@dataclasses.dataclass(frozen=True)
class _Densities:
    species: Species

    def __call__(self, point: Point) -> Array:
        return self.species.densities(point)


class Floquet(NamedTuple):
    """Averages for a mutant with stages. `mutants` has the axes `(member, mutant, trait)`."""

    species: Species
    settings: Settings

    def first_memory(self, ensemble: Ensemble, mutants: Array) -> Array:
        """The identity, packed, for each mutant and then each resident."""
        count, lineages, traits = self.species.residents(ensemble).shape
        table = np.outer(np.eye(self.species.stages(ensemble)), np.eye(1 + traits + traits**2)[0])
        return np.tile(np.append(table, 0), (count, mutants.shape[1] + lineages, 1))

    def over_loop(self, ensemble: Ensemble, loop: Loop, active: Array, mutants: Array) -> Mean:
        """The dominant Floquet exponent."""
        xp, count = namespace(ensemble, loop, mutants), len(ensemble)
        if not ensemble.layout.uses_time:
            # Any time is a period of an equilibrium. This one suits the mutants' own rates.
            speed = xp.asarray(_speed(self.species, ensemble, loop.nodes[:, 0]))
            known = ~loop.free & (speed > 0)
            loop = loop._replace(period=xp.where(known, 3 / xp.where(known, speed, 1), loop.period))
        parts, t0, t1 = segments(ensemble, loop, active)
        repeated = mutants.repeat(SEGMENTS, axis=0)
        found = self._propagate(parts, t0, t1, repeated, self.first_memory(parts, repeated))
        packed, density, status, _ = (x.reshape(count, SEGMENTS, *x.shape[1:]) for x in found)
        exponents = _exponents(packed.swapaxes(1, 2), loop.period, np.zeros(mutants.shape[2]))
        density = density.sum(axis=1) / loop.period[:, None]
        return _split(tuple(map(xp.asarray, exponents)), density, mutants), status.max(axis=1)

    def over_stretch(
        self, ensemble: Ensemble, t0: Array, t1: Array, mutants: Array, memory: Array
    ) -> Stretch:
        """The logarithm of each mutant's growth until `t1`, from the structure in `memory`."""
        packed, density, status, u = self._propagate(ensemble, t0, t1, mutants, memory)
        found = _renormalised(packed, np.zeros(mutants.shape[2]))
        growth, memory = jax.tree.map(array_module(packed).asarray, found)
        return Stretch(_split(growth, density, mutants), status, u, memory)

    def _propagate(
        self, ensemble: Ensemble, t0: Array, t1: Array, mutants: Array, start: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Each matrix at `t1`, and each member's integrated densities, status and last state."""
        residents = self.species.residents(ensemble)
        strategies = array_module((mutants, residents)).concatenate([mutants, residents], axis=1)
        count, each, traits = strategies.shape
        start, strategies = start.reshape(count * each, -1), strategies.reshape(-1, traits)
        resets = tuple(
            dataclasses.replace(x, function=_WithMutant(MutantReset(self.species, x.function)))
            for x in ensemble.layout.equations.resets
        )
        rate = _Rate(self.species)
        members = with_auxiliary(ensemble.repeat(each), rate, start, strategies, resets)
        densities = Integral(_Densities(self.species))
        outcome = members.integrate(self.settings, t0.repeat(each), t1.repeat(each), densities)
        ends, size = outcome.u.reshape(count, each, -1), ensemble.layout.size
        status = outcome.status.reshape(count, each).max(axis=1)
        # The residents have passed these resets, so it is the mutant's matrix that is unknown.
        unknown = status == int(Status.NEGATIVE_RESET)
        status = array_module(status).where(unknown, int(Status.NOT_APPLICABLE), status)
        return ends[..., size:], outcome.observed[0][each - 1 :: each], status, ends[:, -1, :size]


def _split(jets: tuple[Array, ...], density: Array, mutants: Array) -> Fitness:
    first = mutants.shape[1]
    own, gradient, curvature = (part[:, first:] for part in jets)
    return Fitness(jets[0][:, :first], own, gradient, curvature, density)


@compiled(static_argnums=0)
def _speed(species: Species, ensemble: Ensemble, u: Array) -> Array:
    """The largest entry of a resident's own matrix."""

    def speed(system: System, u: Array) -> Array:
        t, u = jnp.zeros(()), system.layout.split(u)
        s, p = (
            names.states(system.states(u)),
            names.params(system.params | system.plain_weights(t, u)),
        )
        return jnp.abs(species.growth(0, t, s, p, species.strategies(system.params)[0])).max()

    return jax.lax.stop_gradient(ensemble.map(speed, u))


def _log_radius(matrix: Array) -> Array:
    """By repeated squaring, which unlike an eigenvalue solver has derivatives of every order."""

    def square(matrix: Array, weight: Array) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(matrix)
        return (matrix / norm) @ (matrix / norm), weight * jnp.log(norm)

    return jax.lax.scan(square, matrix, 0.5 ** jnp.arange(_SQUARINGS))[1].sum()


@compiled
@functools.partial(jax.vmap, in_axes=(0, 0, None))
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _exponents(packed: Array, period: Array, zero: Array) -> tuple[Array, ...]:
    def exponent(shift: Array) -> Array:
        monodromy = chained(jax.vmap(_matrix, (0, None))(packed, shift))
        return (_log_radius(monodromy) + packed[:, -1].sum()) / period

    return jet(exponent, zero)


@compiled
@functools.partial(jax.vmap, in_axes=(0, None))
@functools.partial(jax.vmap, in_axes=(0, None))
def _renormalised(packed: Array, zero: Array) -> tuple[tuple[Array, ...], Array]:
    def norm(shift: Array) -> Array:
        return jnp.linalg.norm(_matrix(packed, shift))

    growth = jet(lambda shift: packed[-1] + jnp.log(norm(shift)), zero)
    return growth, _packed(lambda shift: _matrix(packed, shift) / norm(shift), zero, 0.0)
