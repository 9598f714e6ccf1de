"""Fitness where one of two states is infinitely fast: at rest, or over the singular cycle."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from ..._errors import InputError
from ...dynamics.attractors.attractor import CYCLE, EQUILIBRIUM
from ...dynamics.attractors.closed_orbits import Loop
from ...dynamics.equilibria import rest_points
from ...dynamics.singular.planar import is_resolved, planar_cycle
from ...dynamics.singular.split import Split
from ...model import Model, Real, names
from ...numerics.batches import on_padded, rows_of
from ...results import Status
from ...solve import NARROW, Ensemble, Settings, System, field_of, layout_of
from ..species import Species, all_species
from .auxiliary import Fitness, jet
from .averages import Average, disagreement
from .averaging import Averaging
from .borders import ONSET, Border, Kinks

# A singular cycle is dear, so few are computed in vain.
_ROWS = 4
NO_SLOPES = "Averages over a singular cycle have the derivative NaN. Take differences instead."


class LimitAttractor(NamedTuple):
    """An `Attractor` whose nodes are those of a rule of quadrature, in the user's terms."""

    kind: np.ndarray
    loop: Loop
    status: np.ndarray
    weights: np.ndarray
    # Positive where there is a singular cycle.
    margin: np.ndarray


def averaging_for(
    model: Model, settings: Settings, laps: int, fast: str | None, small: str | None
) -> Averaging:
    """What the options `fast` and `small` ask for."""
    if fast is None:
        if small is not None:
            raise InputError(
                "`small` is the parameter that makes a state fast. Name that in `fast`."
            )
        return Averaging(settings, laps)
    layout = layout_of(model)
    every = all_species(layout.equations)
    faults = {
        f"has {layout.size} entries in its state": layout.size != 2,
        "switches": bool(field_of(layout).modes),
        "has resets": bool(layout.equations.resets),
        "has noise": layout.equations.noise is not None,
        "depends on `t`": layout.uses_time or any(f.uses_time for x in every for f in x.sides),
        "has mutants with stages": any(len(one.populations) > 1 for one in every),
    }
    for fault in (fault for fault, found in faults.items() if found):
        raise InputError(
            "Averaging over a singular cycle needs smooth equations of one fast and one slow "
            f"state, but {model.name!r} {fault}. Leave out `fast` to use its true attractor."
        )
    return SingularLimit(settings, laps, Split.of(model, fast, small).fast, small)


@dataclasses.dataclass(frozen=True)
class SingularLimit(Averaging):
    """Over the attractor of the limit. A member with neither kind is not applicable."""

    fast: int
    small: str | None
    differentiable: ClassVar[bool] = False

    def find(self, ensemble: Ensemble) -> Any:
        return self._settled(ensemble, ensemble, np.ones(len(ensemble), bool), None)

    def track(self, ensemble: Ensemble, near: Any, wanted: Array) -> Any:
        start = ensemble.at(*ensemble.layout.encode(near.loop.nodes[:, 0]))
        return self._settled(ensemble, start, wanted, near.kind == EQUILIBRIUM)

    def glance(self, kinks: Kinks, ensemble: Ensemble, near: Any, wanted: Array) -> Any:
        if any(border.moves for border in kinks.borders(ensemble)):
            return self.track(ensemble, near, wanted)
        return near._replace(margin=_of_wanted(_Margin(self._split(ensemble)), ensemble, wanted))

    def fitness(
        self, species: Species, ensemble: Ensemble, found: Any, mutants: Array = None
    ) -> Average:
        mutants = species.residents(ensemble) if mutants is None else mutants
        means = _Means(species, self._split(ensemble))
        fitness, excess, resolved = ensemble.evaluate(
            means, found.loop.nodes, found.weights, mutants
        )
        present = species.present(ensemble, found.loop)
        if (wrong := (found.status == 0) & present[:, 0] & (excess > 1e-6)).any():
            raise disagreement(species, fitness.own[wrong, 0][0])
        rough = (found.status == 0) & (found.kind == CYCLE) & ~resolved
        status = np.where(rough, int(Status.NOT_CONVERGED), found.status)
        return Average(fitness, jax.tree.map(np.zeros_like, fitness), present, status)

    def borders(self, kinks: Kinks, ensemble: Ensemble) -> tuple[Border, ...]:
        return ONSET, *kinks.borders(ensemble)

    def margins(self, kinks: Kinks, ensemble: Ensemble, found: Any) -> np.ndarray:
        return np.column_stack([found.margin, kinks.margins(ensemble, found)])

    def _split(self, ensemble: Ensemble) -> Split:
        return Split(ensemble.layout, self.fast, self.small)

    def _settled(
        self, ensemble: Ensemble, start: Ensemble, wanted: Array, resting: Array | None
    ) -> LimitAttractor:
        """The singular cycle if there is one, and else the equilibrium that `start` leads to.

        Members that are `resting` stay so while that is stable.
        """
        split, layout, count = self._split(ensemble), ensemble.layout, len(ensemble)
        nodes, weights, margin, fold, valid, ordered = _of_wanted(_Cycle(split), ensemble, wanted)
        kind, left = np.full(count, CYCLE), wanted & ordered

        def rest_near(guess: Ensemble, chosen: np.ndarray) -> None:
            if (rows := np.flatnonzero(chosen & left)).size:
                points, stable = guess.take(rows).evaluate(_Rest(split))
                rows = rows[stable]
                nodes[rows], weights[rows] = points[stable, None], 1 / weights.shape[1]
                kind[rows], left[rows] = EQUILIBRIUM, False

        def rest_from_start() -> None:
            if (rows := np.flatnonzero(left)).size:
                find = super(SingularLimit, self).find
                found = on_padded(lambda own: find(start.take(own)), rows, least=NARROW)
                u, linear, chosen = np.array(start.u), np.array(start.linear), np.zeros(count, bool)
                u[rows], linear[rows] = found.loop.nodes[:, 0], found.loop.linear
                chosen[rows] = found.status == 0
                rest_near(start.at(u, linear), chosen)

        if resting is not None:
            rest_near(start, resting)
        complete = ~(start.linear & ~layout.mask(Real)).any(axis=1)
        left &= ~(complete & valid & (margin > 0))
        if resting is None:
            rest_from_start()
        rest_near(start.at(*layout.encode(fold)), complete & np.isfinite(fold).all(axis=1))
        if resting is not None:
            rest_from_start()
        status = np.where(wanted & ordered & ~left, 0, int(Status.NOT_APPLICABLE))
        given = np.hstack([x.reshape(count, -1) for x in (ensemble.u, *ensemble.params.values())])
        status[~np.isfinite(given).all(axis=1)] = int(Status.NOT_FINITE)
        nodes[status != 0] = layout.decode(start.u, start.linear)[status != 0, None]
        flat = np.ones((count, layout.size), bool)
        loop = Loop(nodes, flat, np.zeros(count), np.ones(count), kind == CYCLE)
        return LimitAttractor(kind, loop, status, weights, margin)


def _of_wanted(function: Any, ensemble: Ensemble, wanted: Array) -> Any:
    """A function of these members. The others get the values of a neighbour."""
    found = ensemble.take(np.flatnonzero(wanted)).evaluate(function, batch=_ROWS)
    return rows_of(found, np.maximum(np.cumsum(wanted) - 1, 0))


def _as_states(system: System, u: Array) -> Array:
    return system.layout.decode(u, system.layout.join(system.linear))


@dataclasses.dataclass(frozen=True)
class _Cycle:
    """A member's singular cycle, and whether `small` does make its fast state the faster."""

    split: Split

    def __call__(self, system: System, u: Array) -> tuple[Array, ...]:
        start = _as_states(system, u)
        cycle = planar_cycle(self.split, system.params, start)
        centre = jnp.where(system.layout.join(system.linear) & (u == 0), 0, u)
        limit = self.split.limit(system.params, centre)
        ordered = (limit.fast_order < limit.slow_order) | (self.split.small is None)
        return cycle.states, cycle.weights, cycle.margin, cycle.fold, cycle.valid, ordered


@dataclasses.dataclass(frozen=True)
class _Margin:
    """That alone, which spares the search for the cycle's legs."""

    split: Split

    def __call__(self, system: System, u: Array) -> Array:
        return planar_cycle(self.split, system.params, _as_states(system, u)).margin


@dataclasses.dataclass(frozen=True)
class _Rest:
    """The equilibrium near a guess, and whether it attracts on both time scales."""

    split: Split

    def __call__(self, system: System, guess: Array) -> tuple[Array, Array]:
        split, fast = self.split, self.split.fast
        limit = split.limit(system.params, guess)
        point = rest_points.refine(dataclasses.replace(system, params=limit.params), guess)
        states, there = _as_states(system, point.u), ~rest_points.absent(system, guess)
        slopes = jax.jacfwd(functools.partial(split.rates, limit))(split.coordinates(states))
        slopes = jnp.where(there & there[:, None], slopes, -jnp.eye(2))
        turning = slopes[0, 0] * slopes[1, 1] - slopes[0, 1] * slopes[1, 0]
        return states, point.converged & (slopes[fast, fast] < 0) & (turning > 0)


@dataclasses.dataclass(frozen=True)
class _Means:
    """A species' fitness, the relative growth of its residents, and whether the nodes suffice."""

    species: Species
    split: Split

    def __call__(
        self, system: System, u: Array, nodes: Array, weights: Array, mutants: Array
    ) -> tuple[Fitness, Array, Array]:
        species, layout, t = self.species, system.layout, jnp.zeros(())
        (own,) = species.strategies(system.params)

        def growth(params: dict, node: Array, strategy: Array) -> Array:
            return species.growth(
                0, t, names.states(layout.named(node)), names.params(params), strategy
            )

        def at(node: Array) -> Fitness:
            rate, states = functools.partial(growth, system.params, node), layout.named(node)
            value, gradient, curvature = jet(rate, own)
            paced = species.paced(
                t, names.states(states), names.params(system.params), own, gradient
            )
            near = value, paced, curvature, states[species.populations[0]].sum()
            return Fitness(jax.vmap(rate)(mutants), *(x[None] for x in near))

        along = jax.vmap(at)(nodes)
        limit = functools.partial(growth, self.split.limit(system.params, u).params)
        values, slopes = jax.vmap(jax.value_and_grad(limit), (0, None))(nodes, own)
        excess = jnp.abs(weights @ values) / (weights @ jnp.abs(slopes * nodes).sum(axis=1))
        # A fast resident's own growth may be rounding all along the cycle, and counts as level.
        by_state = jax.vmap(jax.grad(growth, 1), (None, 0, None))(system.params, nodes, own)
        level = 1e-6 * jnp.nan_to_num(jnp.abs(by_state * nodes)).max()
        terms = jnp.hstack([along.gradient[:, 0], jnp.nan_to_num(along.of_mutants) + level]).T
        largest = jnp.abs(terms).max(axis=1, keepdims=True)
        resolved = jax.vmap(is_resolved)(weights * (terms + 2 * largest + (largest == 0))).all()
        return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), along), excess, resolved
