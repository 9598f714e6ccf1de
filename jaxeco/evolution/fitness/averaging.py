"""What selection is averaged over: the attractor of the populations."""

import dataclasses
from typing import ClassVar

import numpy as np

from ..._arrays import Array
from ...dynamics.attractors.attractor import Attractor, Search, find_attractor
from ...solve import Ensemble, Settings
from ..species import Species
from .averages import Average, mean_fitness
from .borders import Border, Kinks
from .tracking import track


@dataclasses.dataclass(frozen=True)
class Averaging:
    """Over the attractor of the model as it is."""

    settings: Settings
    laps: int
    # Whether the averages have derivatives by the parameters.
    differentiable: ClassVar[bool] = True

    def find(self, ensemble: Ensemble) -> Attractor:
        """The attractors that the members' starts lead to."""
        return find_attractor(ensemble, self.settings, Search())

    def track(self, ensemble: Ensemble, near: Attractor, wanted: Array) -> Attractor:
        """The attractors that `near` have become."""
        return track(ensemble, near, wanted, self.settings)

    def glance(self, kinks: Kinks, ensemble: Ensemble, near: Attractor, wanted: Array) -> Attractor:
        """As much of `track` as the `margins` need."""
        moving = any(border.moves for border in kinks.borders(ensemble))
        return self.track(ensemble, near, wanted) if moving else near

    def fitness(
        self, species: Species, ensemble: Ensemble, found: Attractor, mutants: Array = None
    ) -> Average:
        return mean_fitness(species, ensemble, found, self.settings, mutants, self.laps)

    def borders(self, kinks: Kinks, ensemble: Ensemble) -> tuple[Border, ...]:
        """Where the averages may jump."""
        return kinks.borders(ensemble)

    def margins(self, kinks: Kinks, ensemble: Ensemble, found: Attractor) -> np.ndarray:
        """For each member and each of the `borders`, a number that changes sign there."""
        return kinks.margins(ensemble, found)
