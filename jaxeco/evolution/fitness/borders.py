"""The borders in trait space at which selection may jump, read off the model's own operations."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from ..._compiled import cached
from ...dynamics.attractors.attractor import IRREGULAR, Attractor
from ...model import names, scalar_value
from ...model.tracing import Kink
from ...solve import Ensemble, System
from ..species import Species

_ROWS = 32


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
        loop = found.loop
        times = loop.t0[:, None] + loop.period[:, None] * np.arange(0, 1, 1 / 6)
        nodes = loop.nodes[:, :: loop.nodes.shape[1] // 6][:, :6]
        members = ensemble.at(nodes[:, 0], loop.linear)
        values = members.evaluate(self, np.nan_to_num(times), nodes, batch=_ROWS)
        unclear = (values > 0).any(axis=1) & (values < 0).any(axis=1)
        unclear |= np.outer(found.kind == IRREGULAR, [border.moves for border in borders])
        return np.where(unclear | ~np.isfinite(values).all(axis=1), np.nan, values.mean(axis=1))

    def __call__(self, system: System, _: Array, times: Array, nodes: Array) -> Array:
        def at(t: Array, u: Array) -> Array:
            return jnp.concatenate([margins for _, margins in self._each(system, t, u)])

        return jax.vmap(at)(times, nodes)

    def _each(self, system: System, t: Array, flat: Array) -> Iterator[tuple[Border, Array]]:
        u, equations = system.layout.split(flat), system.layout.equations
        states, params = system.states(u), system.params_at(t) | system.plain_weights(t, u)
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
                values = system.payoffs(t, u)[name]
                pairs = (values[k] for k in np.triu_indices(len(values), 1))
                yield Border(), functools.reduce(jnp.subtract, pairs)
