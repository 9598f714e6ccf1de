"""The selection gradient of single residents, and its derivative through their attractors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import Array
from ..numerics.batches import on_padded
from ..results import Status
from ..solve import NARROW, Ensemble
from .fitness.averaging import Averaging
from .fitness.borders import Border, Kinks
from .species import Species, each_member

# The step of a difference, as a share of the distance between the residents of a scan.
_STEP = 1e-4


class Selection(NamedTuple):
    """A row for each resident. The numbers are NaN for one that dies out or fails."""

    gradient: Array
    error: Array
    curvature: Array
    kind: Array
    status: Array
    density: Array
    # For each border at which selection may jump, a number that changes sign there.
    margins: Array


@dataclasses.dataclass(frozen=True)
class Selector:
    """Selection on one trait, for any of the members of a sweep at any value of that trait."""

    species: Species
    trait: str
    ensemble: Ensemble
    averaging: Averaging

    @property
    def borders(self) -> tuple[Border, ...]:
        return self.averaging.borders(Kinks((self.species,)), self.ensemble)

    def at(self, members: np.ndarray, values: np.ndarray) -> Selection:
        return on_padded(self._selection, members, values, least=NARROW)

    def slope(self, members: np.ndarray, values: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """How the gradient changes with the resident, whose attractor moves too."""
        if not self.averaging.differentiable:
            step = _STEP * spacing
            low, high = (self.at(members, values + way * step).gradient for way in (-1, 1))
            return (high - low) / (2 * step)
        return on_padded(self._slope, members, values, least=NARROW)

    def _slope(self, members: np.ndarray, values: np.ndarray) -> np.ndarray:
        point = (values,), (np.ones_like(values),)
        _, slopes = jax.jvp(lambda values: self._solve(members, values)[2].fitness.gradient, *point)
        return np.asarray(slopes)[:, 0, self.species.traits.index(self.trait)]

    def _solve(self, members: np.ndarray, values: Array) -> Any:
        chosen = self.ensemble.take(members)
        shape = each_member(chosen, (self.trait,))[self.trait].shape
        chosen = chosen.with_params({self.trait: values.reshape(shape)})
        found = self.averaging.find(chosen)
        return chosen, found, self.averaging.fitness(self.species, chosen, found)

    def _selection(self, members: np.ndarray, values: np.ndarray) -> Selection:
        chosen, found, average = self._solve(members, values)
        k, viable = self.species.traits.index(self.trait), average.present[:, 0]
        fitness, errors = average.fitness, average.error
        numbers = fitness.gradient[:, 0, k], errors.gradient[:, 0, k], fitness.curvature[:, 0, k, k]
        undefined = (average.status == 0) & viable & ~np.isfinite(numbers[0])
        status = np.where(undefined, int(Status.NOT_FINITE), average.status)
        known = viable & (status == 0)
        gradient, error, curvature = (np.where(known, x, np.nan) for x in numbers)
        kinks = Kinks((self.species,))
        turns = kinks.turns(chosen, found)[:, k]
        curvature = np.where(known & (turns != 0), np.copysign(np.inf, turns), curvature)
        margins = self.averaging.margins(kinks, chosen, found)
        density = fitness.density[:, 0]
        return Selection(gradient, error, curvature, found.kind, status, density, margins)
