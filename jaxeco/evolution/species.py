"""An evolving species of a model: its traits, its residents, and the growth of its mutants."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Array, array_module
from .._compiled import cached
from .._errors import InputError, check_known
from ..dynamics.attractors.closed_orbits import Loop
from ..model import Equations, Model, Trait, names
from ..model.setting import reads
from ..model.tracing.kinks import mean_of_sides
from ..solve import Ensemble, Layout, Point, layout_of, relative_amplitudes


@dataclasses.dataclass(frozen=True)
class Species:
    """The parameters that share one `Trait`. A strategy is a vector with a value for each.

    With several lineages, each of those parameters and populations has a first axis of lineages.
    """

    traits: tuple[str, ...]
    declared: Trait
    # `pace(t, s, p, strategy)`: a weight of each trait's selection gradient at every moment.
    pace: Callable[..., Array] | None = None

    @property
    def populations(self) -> tuple[str, ...]:
        return self.declared.populations

    @property
    def sides(self) -> tuple[Any, ...]:
        """The growth on each side of any switch, as a `FrozenFunction`."""
        return self.declared.sides

    def growth(self, side: int, t: Array, s: Any, p: Any, strategy: Array) -> Array:
        """A mutant's per-capita rate, or its matrix, on one side of any switch."""
        mutant = names.mutant(dict(zip(self.traits, strategy, strict=True)))
        function = getattr(self.sides[-side], "evenly", self.sides[-side])
        rate = mean_of_sides(lambda: jnp.asarray(function(t, s, p, mutant), strategy.dtype))
        return rate.reshape(()) if rate.size == 1 else rate

    def paced(self, t: Array, s: Any, p: Any, strategy: Array, change: Array) -> Array:
        """A gradient at a strategy, or a shift away from it, weighted by any `pace`."""
        return change if self.pace is None else self.pace(t, s, p, strategy) * change

    def variance(self, point: Point, strategy: Array) -> Array:
        """That of a mutant's per-capita noise, which is the resident's at the mutant's traits."""
        system, pairs = point.system, zip(self.traits, strategy, strict=True)
        own = {name: jnp.full_like(system.params[name], x) for name, x in pairs}
        mutated = dataclasses.replace(system, params=system.params | own)
        place = system.layout.equations.state_names.index(self.populations[0])
        return relative_amplitudes(mutated, point.t, point.u)[place].ravel()[0] ** 2

    def strategies(self, params: Any, batch: int = 0) -> Array:
        """The residents, with the axes `(lineage, trait)` after the first `batch` ones."""
        values = [params[name] for name in self.traits]
        columns = [value.reshape(*value.shape[:batch], -1) for value in values]
        return array_module(values).stack(columns, axis=-1)

    def residents(self, ensemble: Ensemble) -> Array:
        """Each member's strategies, with the axes `(member, lineage, trait)`."""
        return self.strategies(each_member(ensemble, self.traits), batch=1)

    def placed(self, ensemble: Ensemble, strategies: Array) -> Ensemble:
        """The same members with other `residents`."""
        old = each_member(ensemble, self.traits)
        new = {name: strategies[..., k].reshape(old[name].shape) for k, name in enumerate(old)}
        return ensemble.with_params(new)

    def by_lineage(self, layout: Layout, flat: Array, lineages: int) -> Array:
        """The species' entries of flat states, with the last axes `(lineage, stage)`."""
        parts = [layout.named(flat)[name] for name in self.populations]
        shaped = [part.reshape(*flat.shape[:-1], lineages, -1) for part in parts]
        return array_module(flat).concatenate(shaped, axis=-1)

    def densities(self, point: Point) -> Array:
        """Each lineage's density at one moment, with all its stages."""
        states, lineages = point.system.states(point.u), point.system.params[self.traits[0]].size
        return sum(states[name].reshape(lineages, -1).sum(axis=1) for name in self.populations)

    def present(self, ensemble: Ensemble, loop: Loop) -> Array:
        """Which lineages of each member persist on its attractor."""
        alive = ~loop.linear | (loop.nodes != 0).any(axis=1)
        lineages = self.residents(ensemble).shape[1]
        return self.by_lineage(ensemble.layout, alive, lineages).any(axis=-1)

    def stages(self, ensemble: Ensemble) -> int:
        """The size of a mutant's matrix, and 1 for a plain rate."""
        return cached((self, ensemble.layout), lambda: count_stages(self, ensemble.layout))


def each_member(ensemble: Ensemble, params: tuple[str, ...]) -> dict[str, Array]:
    """These parameters with a row for every member, shared or not."""

    def rows(value: Array) -> Array:
        return array_module(value).broadcast_to(value, (len(ensemble), *value.shape))

    own, shared = ensemble.params, ensemble.shared
    return {name: own[name] if name in own else rows(shared[name]) for name in params}


def all_species(equations: Equations) -> list[Species]:
    """The evolving species, in the order in which their traits were declared."""
    if not equations.traits:
        raise InputError(
            f"The model {equations.name!r} has no trait. Declare one, as in "
            '`je.Model(..., traits={"h": je.Trait(growth, population="y")})`.'
        )
    return [
        Species(tuple(name for name, other in equations.traits if other == declared), declared)
        for declared in dict.fromkeys(trait for _, trait in equations.traits)
    ]


def chosen_trait(model: Model, trait: str | None) -> tuple[Species, str]:
    """The trait that a question is about, and its species."""
    species = all_species(layout_of(model).equations)
    if trait is None and len(model.traits) > 1:
        raise InputError(
            f"The model has the traits {', '.join(model.traits)}. Choose one, as in "
            f'`trait="{next(iter(model.traits))}"`.'
        )
    name = next(iter(model.traits)) if trait is None else trait
    check_known("trait", model.traits, name)
    return next(one for one in species if name in one.traits), name


def _check_reset_times(species: Species, equations: Equations) -> None:
    for trait, reset in itertools.product(species.traits, equations.resets):
        if reads(reset.at, trait) or reads(reset.every, trait):
            raise InputError(
                f"The trait {trait!r} sets the time of a reset, but a mutant is reset when its "
                "resident is. Write that pulse into the rates and the trait's growth instead."
            )
        if reads(reset.when, trait):
            warnings.warn(
                f"The condition of a reset reads the trait {trait!r}. That is the resident's: a "
                "mutant is reset when its resident is, whatever its own value.",
                RuntimeWarning,
                stacklevel=1,
            )


def count_stages(species: Species, layout: Layout) -> int:
    """Trace the user's growth functions to catch mistakes early, and count a mutant's stages."""
    equations, states, params = layout.equations, layout.shapes, layout.param_shapes
    what, sides = f"The growth of the trait {species.traits[0]!r}", len(species.sides)
    if sides > len(equations.sides):
        raise InputError(f"{what} is a pair of functions, but the model has no switch.")

    _check_reset_times(species, equations)

    def evaluate() -> list[Array]:
        s = names.states(dict(zip(equations.state_names, map(jnp.ones, states), strict=True)))
        shapes = dict(zip(equations.param_names, params, strict=True)) | equations.option_counts
        p = names.params({name: jnp.ones(shape) for name, shape in shapes.items()})
        strategy = jnp.ones(len(species.traits))
        return [species.growth(side, jnp.ones(()), s, p, strategy) for side in range(sides)]

    try:
        shape, *others = (rate.shape for rate in jax.eval_shape(evaluate))
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{what} must be a function of (t, s, p, mutant) written with `jax.numpy`, but "
            f"calling it fails: {str(error).splitlines()[0]}"
        ) from error
    if shape != shape[:1] * 2 or any(other != shape for other in others):
        raise InputError(
            f"{what} must give one rate, or a square matrix for a mutant with stages, but gives "
            f"the shape {' and '.join(map(str, [shape, *others]))}."
        )
    return int(np.prod(shape[:1]))
