"""The borders in trait space at which selection may jump, read off the model's own operations."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from ..._compiled import cached
from ...dynamics.attractors.attractor import IRREGULAR, Attractor
from ...dynamics.attractors.closed_orbits import SEGMENTS
from ...model import names, scalar_value
from ...model.tracing import Kink
from ...solve import Ensemble, System
from ..species import Species

_ROWS = 32
# Two shares of a trait. Only a kink turns the slope nearly as much over the first as the second.
_ACROSS = np.array([1e-10, 1e-7])


class Border(NamedTuple):
    # The lineage in whose growth it lies, counted over all species, or else -1.
    slot: int = -1
    # Whether it is a kink of fitness as a function of the mutant.
    of_mutant: bool = False
    # Whether its margin changes with the states or the time.
    moves: bool = False


# Where the populations begin to cycle, if they are averaged over their singular cycle.
ONSET = Border(moves=True)


@dataclasses.dataclass(frozen=True)
class Kinks:
    """Those of some species' growth, and the switches that their traits alone decide."""

    species: tuple[Species, ...]

    def borders(self, ensemble: Ensemble) -> tuple[Border, ...]:
        def listed() -> tuple[Border, ...]:
            found: list[Border] = []

            def note(system: System, u: Array) -> None:
                for border, margins in self._each(system, jnp.zeros(()), u):
                    found.extend([border] * len(margins))

            jax.eval_shape(lambda members: members.map(note, members.u), ensemble)
            return tuple(found)

        return cached((self, ensemble.layout), listed)

    def margins(self, ensemble: Ensemble, found: Attractor) -> np.ndarray:
        """For each member, a number for each border that changes sign there.

        It is NaN if the attractor lies on both sides, since the mean over it then has no jump.
        """
        if not (borders := self.borders(ensemble)):
            return np.zeros((len(ensemble), 0))
        values = _at_nodes(self, ensemble, found)
        unclear = (values > 0).any(axis=1) & (values < 0).any(axis=1)
        unclear |= np.outer(found.kind == IRREGULAR, [border.moves for border in borders])
        return np.where(unclear | ~np.isfinite(values).all(axis=1), np.nan, values.mean(axis=1))

    def turns(self, ensemble: Ensemble, found: Attractor) -> np.ndarray:
        """For each member and trait entry: -1 on a concave kink, 1 on a convex one, or else 0."""
        of_mutant = [border.of_mutant for border in self.borders(ensemble)]
        on_one = (self.margins(ensemble, found)[:, of_mutant] == 0).any(axis=1)
        if not on_one.any():
            entries = sum(one.residents(ensemble)[0].size for one in self.species)
            return np.zeros((len(ensemble), entries))
        close, far = _at_nodes(_Turns(self.species), ensemble, found).mean(axis=1).swapaxes(0, 1)
        return np.where(on_one[:, None] & (np.abs(close) > np.abs(far) / 2), np.sign(close), 0)

    def __call__(self, system: System, t: Array, u: Array) -> Array:
        return jnp.concatenate([margins for _, margins in self._each(system, t, u)])

    def _each(self, system: System, t: Array, flat: Array) -> Iterator[tuple[Border, Array]]:
        equations, (states, params) = system.layout.equations, _named(system, t, flat)
        point = t, names.states(states), names.params(params)
        traits = tuple(name for one in self.species for name in one.traits)
        lineages = [(one, own) for one in self.species for own in one.strategies(params)]
        for slot, (species, strategy) in enumerate(lineages):
            mutant = names.mutant(dict(zip(species.traits, strategy, strict=True)))
            for kink in (x for side in species.sides for x in side.kinks(traits, *point, mutant)):
                if "mutant" in kink.reads or (kink.jumps and "params" in kink.reads):
                    yield Border(slot, "mutant" in kink.reads, "moving" in kink.reads), kink.margins

        def of_traits_alone(function: Any) -> bool:
            return not function.moves and any(map(function.reads, traits))

        others: list[Kink] = [x for r in equations.resets for x in r.function.kinks(traits, *point)]
        yield from ((Border(), x.margins) for x in others if x.reads == {"params"})
        if equations.switch is not None and of_traits_alone(equations.switch):
            yield Border(), scalar_value(equations.switch, t, states, params)[None]
        for name, payoffs in equations.choices:
            if equations.steepness is None and of_traits_alone(payoffs):
                values = equations.payoffs(t, states, params)[name]
                pairs = (values[k] for k in np.triu_indices(len(values), 1))
                yield Border(), functools.reduce(jnp.subtract, pairs)


def warn_of_kinks(trait: str) -> None:
    warnings.warn(
        f"Fitness has a kink at a resident's own value of {trait!r}, and so no gradient. The mean "
        "of the slopes of `abs`, `min` or `max` stands for it, and `evolve` does not branch there.",
        RuntimeWarning,
        stacklevel=1,
    )


@dataclasses.dataclass(frozen=True)
class _Turns:
    """How much each slope of growth changes across the resident, very close to it and less so."""

    species: tuple[Species, ...]

    def __call__(self, system: System, t: Array, flat: Array) -> Array:
        states, params = _named(system, t, flat)
        point = t, names.states(states), names.params(params)

        def turn(species: Species, own: Array, distance: Array) -> Array:
            slope = jax.vmap(jax.jacfwd(lambda x: species.growth(0, *point, x).sum()))
            shifts = jnp.diag(distance * jnp.where(own == 0, 1, jnp.abs(own)))
            return jnp.diag(slope(own + shifts) - slope(own - shifts))

        lineages = [(one, own) for one in self.species for own in one.strategies(params)]
        return jax.vmap(lambda x: jnp.hstack([turn(*own, x) for own in lineages]))(_ACROSS)


@dataclasses.dataclass(frozen=True)
class _AtNodes:
    function: Callable[[System, Array, Array], Array]

    def __call__(self, system: System, _: Array, times: Array, nodes: Array) -> Array:
        return jax.vmap(functools.partial(self.function, system))(times, nodes)


def _at_nodes(function: Callable[..., Array], ensemble: Ensemble, found: Attractor) -> np.ndarray:
    """`function(system, t, u)` at a few points of each member's attractor."""
    loop = found.loop
    times = loop.t0[:, None] + loop.period[:, None] * np.arange(SEGMENTS) / SEGMENTS
    nodes = loop.nodes[:, :: loop.nodes.shape[1] // SEGMENTS][:, :SEGMENTS]
    members = ensemble.at(nodes[:, 0], loop.linear)
    return members.evaluate(_AtNodes(function), np.nan_to_num(times), nodes, batch=_ROWS)


def _named(system: System, t: Array, flat: Array) -> tuple[dict, dict]:
    u = system.layout.split(flat)
    return system.states(u), system.params_at(t) | system.plain_weights(t, u)
