"""The fitness of a mutant without stages: its growth rate, integrated over the resident's steps."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, along_first, array_module, choose, is_traced
from ...dynamics.attractors.closed_orbits import SEGMENTS, Loop, segments
from ...model import names
from ...numerics.batches import padded_rows
from ...solve import Ensemble, Integral, OverResets, Point, Settings, field_of, states_for_resets
from ..mutant_resets import MutantReset
from ..species import Species
from .auxiliary import MUTANTS, Fitness, Mean, Stretch, jet, with_auxiliary

# A lane takes a block of mutants, so two kernels serve any number of them. Every block repeats the
# resident's steps, so many mutants get the larger one. It ends with the two most extreme mutants.
_BLOCK, _LARGE_BLOCK = 32, 256


@dataclasses.dataclass(frozen=True)
class _Growth:
    """The integrand. With an `order`, it holds that derivative of each mutant's growth."""

    species: Species
    order: int = 0

    def __call__(self, point: Point) -> Fitness:
        params, field = point.params(), field_of(point.system.layout)
        s, p = names.states(point.system.states(point.u)), names.params(params)

        def rate(strategy: Array) -> Array:
            def of_side(side: int) -> Array:
                return self.species.growth(side, point.t, s, p, strategy)

            return of_side(0) if len(self.species.sides) == 1 else field.mix(*point, of_side)

        def of_logarithm(strategy: Array) -> Array:
            return rate(strategy) - self.species.variance(point, strategy) / 2

        growth = of_logarithm if point.system.layout.equations.noise else rate
        residents = self.species.strategies(params)
        near = self._paced(point.t, s, p, jax.vmap(functools.partial(jet, growth))(residents))
        return Fitness(self._of_mutants(growth, params), *near, self.species.densities(point))

    def at_reset(self, point: Point, position: int) -> Fitness:
        """What a reset adds to the integrals: the logarithm of the share of mutants it leaves."""
        params, reset = (
            point.system.params_at(point.t),
            point.system.layout.equations.resets[position],
        )
        s, p = names.states(states_for_resets(point)), names.params(params)

        def gain(lineage: Array, strategy: Array) -> Array:
            acting = MutantReset(self.species, reset.function, lineage)
            return jnp.log(acting.factor(point.t, s, p, strategy))

        residents = self.species.strategies(params)
        near = jax.vmap(lambda k, own: jet(functools.partial(gain, k), own))(
            np.arange(len(residents)), residents
        )
        values = self._of_mutants(functools.partial(gain, 0), params)
        return Fitness(values, *self._paced(point.t, s, p, near), jnp.zeros_like(near[0]))

    def _paced(self, t: Array, s: Any, p: Any, jets: Any) -> tuple[Array, Array, Array]:
        paced = jax.vmap(functools.partial(self.species.paced, t, s, p))
        return jets[0], paced(self.species.strategies(p), jets[1]), jets[2]

    def _of_mutants(self, function: Callable[[Array], Array], params: dict) -> Array:
        for _ in range(self.order):
            function = jax.jacfwd(function)
        return jax.vmap(function)(params[MUTANTS][:-2])


@dataclasses.dataclass(frozen=True)
class _AtResets:
    """A bound method would be equal only to those of the same object, and compile anew."""

    growth: _Growth

    def __call__(self, point: Point, position: int) -> Fitness:
        return self.growth.at_reset(point, position)


@dataclasses.dataclass(frozen=True)
class _MutantRate:
    """The growth of some mutants as a state, so that steps resolve what only mutants feel.

    Without it, residents that ignore the season would step right over it. The two most extreme
    mutants do for a smooth model. Where rates jump, each mutant may have a threshold of its own.
    """

    species: Species
    everyone: bool

    def __call__(self, side: int, t: Any, s: Any, p: Any) -> Array:
        resolved = p[MUTANTS] if self.everyone else p[MUTANTS][-2:]
        rates = jax.vmap(functools.partial(self.species.growth, side, t, s, p))(resolved)
        return jax.lax.stop_gradient(rates.mean(keepdims=True))


class Quadrature(NamedTuple):
    """Averages for a mutant without stages. `mutants` has the axes `(member, mutant, trait)`."""

    species: Species
    settings: Settings

    def first_memory(self, ensemble: Ensemble, mutants: Array) -> Array:
        """One stretch leaves nothing to the next."""
        return None

    def over_loop(self, ensemble: Ensemble, loop: Loop, active: Array, mutants: Array) -> Mean:
        if not ensemble.layout.uses_time and not field_of(ensemble.layout).modes:
            # Any time is a period of an equilibrium, and a short one takes the fewest steps.
            share = array_module(loop).where(loop.free, 1, 1e-6)
            loop = loop._replace(t0=0 * loop.t0, period=share * loop.period)
        parts, t0, t1 = segments(ensemble, loop, active)
        totals, status, *_ = self.over_stretch(parts, t0, t1, mutants.repeat(SEGMENTS, axis=0))

        def mean(totals: Array) -> Array:
            total = totals.reshape(len(ensemble), SEGMENTS, *totals.shape[1:]).sum(axis=1)
            return total / along_first(loop.period, total)

        return jax.tree.map(mean, totals), status.reshape(len(ensemble), -1).max(axis=1)

    def over_stretch(
        self, ensemble: Ensemble, t0: Array, t1: Array, mutants: Array, memory: Array = None
    ) -> Stretch:
        """The integrals from `t0` to `t1`."""
        run, integrate = (ensemble, t0, t1), _by_each_mutant if is_traced(mutants) else _integrate
        return integrate(run, mutants, view=_Growth(self.species), settings=self.settings)


def _integrate(run: Any, mutants: Array, *, view: _Growth, settings: Settings) -> Stretch:
    ensemble, t0, t1 = run
    xp, (count, wanted, traits) = array_module(mutants), mutants.shape
    switches = bool(field_of(ensemble.layout).modes)
    size = _LARGE_BLOCK if wanted > _LARGE_BLOCK // 2 and not switches else _BLOCK
    blocks = -(-wanted // size)
    index = padded_rows(wanted, blocks * size).reshape(blocks, size)
    # Every block gets the same extremes, and so the same steps: in chaos, the same trajectory.
    extremes = xp.stack([mutants.min(axis=1), mutants.max(axis=1)], axis=1)
    extremes = xp.broadcast_to(extremes[:, None], (count, blocks, 2, traits))
    lanes = xp.concatenate([mutants[:, index], extremes], axis=2).reshape(
        count * blocks, -1, traits
    )
    rate = _MutantRate(view.species, everyone=switches)
    members = with_auxiliary(ensemble.repeat(blocks), rate, np.ones((count * blocks, 1)), lanes)
    jumps = [OverResets(_AtResets(view))] * bool(ensemble.layout.equations.resets)
    times = t0.repeat(blocks), t1.repeat(blocks)
    outcome = members.integrate(settings, *times, Integral(view), *jumps)
    values, *near = (functools.reduce(operator.add, x) for x in zip(*outcome.observed, strict=True))
    values = values.reshape(count, blocks * size, *values.shape[2:])[:, :wanted]
    totals = Fitness(values, *(part[::blocks] for part in near))
    status = outcome.status.reshape(count, blocks).max(axis=1)
    return Stretch(totals, status, outcome.u[::blocks, :-1], None)


_by_each_mutant = eqx.filter_custom_jvp(_integrate)


@_by_each_mutant.def_jvp
def _jvp(primals: Any, tangents: Any, *, view: _Growth, settings: Settings) -> Any:
    """Each integral depends on its own mutant only, so one pass differentiates by them all."""
    (run, mutants), (run_change, shifts) = primals, tangents
    fixed = functools.partial(_integrate, mutants=mutants, view=view, settings=settings)
    if jax.tree.leaves(run_change):
        found, change = eqx.filter_jvp(fixed, (run,), (run_change,))
    else:
        found = fixed(run)
        change = jax.tree.map(jnp.zeros_like, eqx.filter(found, eqx.is_inexact_array))
    if shifts is not None:
        higher = dataclasses.replace(view, order=view.order + 1)
        slopes = _by_each_mutant(run, mutants, view=higher, settings=settings)
        kept = choose(slopes.status == 0, slopes.totals.of_mutants, 0.0)
        values = change.totals.of_mutants + jnp.einsum("nm...k,nmk->nm...", kept, shifts)
        change = change._replace(totals=change.totals._replace(of_mutants=values))
    return jax.tree.map(jnp.asarray, found), change
