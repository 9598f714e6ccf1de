"""All evolving lineages together: their attractor, and the canonical equation on it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, array_module
from ...dynamics.attractors.attractor import Attractor
from ...model import Model, equations_of
from ...numerics.batches import on_padded, padded_rows
from ...results import Status
from ...solve import NARROW, Ensemble, Settings, layout_of
from ..fitness.averaging import Averaging
from ..fitness.borders import Border, Kinks
from ..lineages import SingleResidentError, lineage_count, with_lineages
from ..species import Species, all_species
from .speeds import with_speeds


class Slot(NamedTuple):
    """Room for one lineage: its entries in the vector of all traits, and in the flat state."""

    species: int
    lineage: int
    traits: np.ndarray
    states: np.ndarray


class Residents(NamedTuple):
    """Each member's ecology at some trait values. Absent lineages have zeros."""

    found: Attractor
    status: np.ndarray
    present: np.ndarray  # (member, slot)
    density: np.ndarray  # (member, slot)
    gradient: np.ndarray  # (member, trait)
    # The canonical equation, and its standard error.
    rate: np.ndarray
    noise: np.ndarray
    curvature: np.ndarray  # (member, trait, trait), a block for each slot
    margins: np.ndarray  # (member, border), NaN where that is no border now


@dataclasses.dataclass(frozen=True)
class Community:
    """Members with a fixed number of slots for each species. An empty slot has the density 0."""

    species: tuple[Species, ...]
    ensemble: Ensemble
    averaging: Averaging
    # The speed of each trait. One that is a function is 1 here, and its species is in `paced`.
    speeds: Mapping[str, float]
    paced: tuple[Species | None, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        members: Ensemble,
        room: int,
        averaging: Averaging,
        speeds: Mapping[str, float | Callable[..., Any]],
    ) -> "Community":
        """Give each species `room` slots, if the model allows it several lineages."""
        originals = all_species(equations_of(model))
        populations = [name for one in originals for name in one.populations]
        for k, original in enumerate(originals):
            species, count = all_species(equations_of(model))[k], lineage_count(model, original)
            alone = all(populations.count(name) == 1 for name in species.populations)
            try:
                model, _ = with_lineages(model, species, max(count, room) if alone else count)
            except SingleResidentError:
                model, _ = with_lineages(model, species, count)
        widened = _widened(members, model, originals)
        every = tuple(all_species(equations_of(model)))
        for species in every:
            species.stages(widened)
        functions = {name: speed for name, speed in speeds.items() if callable(speed)}
        numbers = {name: 1.0 if callable(speed) else speed for name, speed in speeds.items()}
        return cls(
            every, widened, averaging, numbers, with_speeds(every, widened.layout, functions)
        )

    @property
    def settings(self) -> Settings:
        return self.averaging.settings

    @functools.cached_property
    def speed(self) -> np.ndarray:
        """That of each entry of the vector of all traits."""
        return np.array([self.speeds[name] for name in self.names])

    @functools.cached_property
    def borders(self) -> tuple[Border, ...]:
        return self.averaging.borders(Kinks(self.species), self.ensemble)

    @functools.cached_property
    def slots(self) -> list[Slot]:
        slots, first, layout = [], 0, self.ensemble.layout
        for k, species in enumerate(self.species):
            _, lineages, traits = species.residents(self.ensemble).shape
            for lineage, states in enumerate(
                species.by_lineage(layout, np.arange(layout.size), lineages)
            ):
                slots.append(Slot(k, lineage, first + np.arange(traits), states))
                first += traits
        return slots

    @functools.cached_property
    def names(self) -> list[str]:
        """The name of each entry of the vector of all traits."""
        return [name for slot in self.slots for name in self.species[slot.species].traits]

    @functools.cached_property
    def carriers(self) -> np.ndarray:
        """The slot of each entry of the vector of all traits."""
        return np.array([k for k, slot in enumerate(self.slots) for _ in slot.traits])

    def first_traits(self) -> np.ndarray:
        blocks = [species.residents(self.ensemble) for species in self.species]
        return array_module(blocks).concatenate(
            [block.reshape(len(block), -1) for block in blocks], axis=1
        )

    def by_name(
        self, traits: Array, gradient: Array, density: Array, width: int
    ) -> dict[str, Array]:
        """Arrays over traits and slots as a result has them, each with `width` lineages."""
        named: dict[str, Array] = {}
        for k, species in enumerate(self.species):
            slots = [j for j, slot in enumerate(self.slots) if slot.species == k]
            for column, trait in enumerate(species.traits):
                entries = np.array([self.slots[j].traits[column] for j in slots])
                named |= {trait: traits[..., entries], f"gradient_{trait}": gradient[..., entries]}
            named[f"mean_{species.populations[0]}"] = density[..., np.array(slots)]

        def padded(x: Array) -> Array:
            margins = [(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])]
            return array_module(x).pad(x, margins, constant_values=np.nan)

        return {name: padded(x) for name, x in named.items()}

    def search(self, members: np.ndarray, traits: np.ndarray, u: Any, linear: Any) -> Residents:
        """The attractors that these starts lead to."""

        def search(members: np.ndarray, traits: np.ndarray, *start: Any) -> Residents:
            placed = self.placed_at(members, traits).at(*start)
            return self._ecology(placed, self.averaging.find(placed))

        return on_padded(search, members, traits, u, linear, least=NARROW)

    def follow(self, members: np.ndarray, traits: np.ndarray, near: Attractor) -> Residents:
        """The attractors that `near` have become."""

        def follow(rows: np.ndarray, traits: np.ndarray, near: Attractor) -> Residents:
            placed, wanted = self.placed_at(rows, traits), np.arange(len(rows)) < len(members)
            return self._ecology(placed, self.averaging.track(placed, near, wanted))

        return on_padded(follow, members, traits, near, least=NARROW)

    def margins(self, members: np.ndarray, traits: np.ndarray, near: Attractor) -> np.ndarray:
        """Those of `follow`, without the averages."""

        def margins(rows: np.ndarray, traits: np.ndarray, near: Attractor) -> np.ndarray:
            placed, wanted = self.placed_at(rows, traits), np.arange(len(rows)) < len(members)
            found = self.averaging.glance(Kinks(self.species), placed, near, wanted)
            return self._margins(placed, found)

        return on_padded(margins, members, traits, near, least=NARROW)

    def placed_at(self, members: np.ndarray, traits: np.ndarray) -> Ensemble:
        chosen = self.ensemble.take(members)
        for k, species in enumerate(self.species):
            entries = np.array([slot.traits for slot in self.slots if slot.species == k])
            chosen = species.placed(chosen, traits[:, entries])
        return chosen

    def _margins(self, placed: Ensemble, found: Attractor) -> np.ndarray:
        margins = self.averaging.margins(Kinks(self.species), placed, found)
        present = [species.present(placed, found.loop) for species in self.species]
        # The last column stands for the borders of no one lineage.
        counts = np.hstack([*present, np.ones((len(placed), 1), bool)])
        counts = counts[:, [border.slot for border in self.borders]]
        return np.where(counts & (found.status == 0)[:, None], margins, np.nan)

    def _ecology(self, placed: Ensemble, found: Attractor) -> Residents:
        averages = [self.averaging.fitness(one, placed, found) for one in self.species]
        paced = [
            plain if one is None else self.averaging.fitness(one, placed, found)
            for one, plain in zip(self.paced, averages, strict=True)
        ]
        present = np.hstack([average.present for average in averages])
        density = np.hstack([average.fitness.density for average in averages])
        count, size = len(placed), len(self.names)

        def joined(parts: list[np.ndarray]) -> np.ndarray:
            flat = np.hstack([part.reshape(count, -1) for part in parts])
            return np.where(present[:, self.carriers], flat, 0)

        gradient = joined([average.fitness.gradient for average in averages])
        weights = self.speed * density[:, self.carriers]
        rate = weights * joined([average.fitness.gradient for average in paced])
        noise = weights * joined([average.error.gradient for average in paced])
        curvature = np.zeros((count, size, size))
        for k, slot in enumerate(self.slots):
            alive = np.flatnonzero(present[:, k])
            own = averages[slot.species].fitness.curvature[alive, slot.lineage]
            curvature[np.ix_(alive, slot.traits, slot.traits)] = own
        status = np.max([average.status for average in (*averages, *paced)], axis=0)
        undefined = (status == 0) & ~np.isfinite(gradient + rate).all(axis=1)
        status = np.where(undefined, int(Status.NOT_FINITE), status)
        margins = self._margins(placed, found)
        return Residents(found, status, present, density, gradient, rate, noise, curvature, margins)


def _widened(members: Ensemble, model: Model, originals: list[Species]) -> Ensemble:
    """The same members in the layout of `model`, with its further slots empty."""
    layout, count = layout_of(model), len(members)

    def padded(flat: np.ndarray, fill: Any) -> np.ndarray:
        parts = [part.reshape(count, -1) for part in members.layout.split(flat)]
        sizes = [np.prod(shape, dtype=int) for shape in layout.shapes]
        margins = [((0, 0), (0, n - p.shape[1])) for n, p in zip(sizes, parts, strict=True)]
        pairs = zip(parts, margins, strict=True)
        xp = array_module(flat)
        return xp.hstack([xp.pad(part, margin, constant_values=fill) for part, margin in pairs])

    params = {}
    for species in originals:
        strategies = species.residents(members)
        for k, name in enumerate(species.traits):
            shape = np.shape(model.params[name])
            lineages = padded_rows(strategies.shape[1], np.prod(shape, dtype=int))
            params[name] = strategies[:, lineages, k].reshape(count, *shape)
    start = members.with_params(params).at(padded(members.u, 0), padded(members.linear, True))
    return dataclasses.replace(start, layout=layout)
