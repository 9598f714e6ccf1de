"""What a fit adjusts, and the unitless coordinates in which it does so."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit

from .._arrays import Array, as_floats
from .._errors import InputError, unknown_name
from ..model.domains import Fraction, Population
from ..model.entries import as_label, entries
from ..model.model import Model
from ..solve.coordinates import Layout
from ..solve.ensemble import layout_of
from .likelihood import Likelihood

Names: TypeAlias = str | Iterable[str]
Bounds: TypeAlias = Mapping[str, tuple[Any, Any]]

# Beyond these coordinates, products overflow and a fraction rounds to 1.
_FARTHEST_LOG, _FARTHEST_LOGIT = 150.0, 30.0
_FEW_PARAMETERS = 6


class Coordinates(NamedTuple):
    """How each of some values maps to a coordinate, and the bounds of the values.

    A value with a `sign` has its logarithm, one marked `logit` has that, and any other is
    measured in its `unit`.
    """

    sign: np.ndarray
    logit: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def take(self, index: Array) -> "Coordinates":
        return Coordinates(*(part[index] for part in self))

    def encode(self, values: Array) -> Array:
        """The coordinates of values. Those outside their domain move to its edge."""
        with np.errstate(all="ignore"):
            odds = np.where(self.logit, values / np.maximum(1 - values, 0), self.sign * values)
            limit = np.where(self.logit, _FARTHEST_LOGIT, _FARTHEST_LOG)
            logarithm = np.clip(np.log(np.maximum(odds, 0)), -limit, limit)
        return np.where(self.sign == 0, values / self.unit, logarithm)

    def decode(self, z: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            curved = np.where(self.logit, expit(z), self.sign * np.exp(z))
        return np.clip(np.where(self.sign == 0, z * self.unit, curved), self.low, self.high)

    def slope(self, values: Array) -> Array:
        """The derivative of each value by its coordinate."""
        return np.where(self.sign == 0, self.unit, values * (1 - self.logit * values))

    def box(self) -> tuple[Array, Array]:
        ends = self.encode(np.stack([self.low, self.high]))
        return ends.min(axis=0), ends.max(axis=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Unknowns:
    """A vector of coordinates, and where they go in the model.

    The model's *entries* are its flat starts followed by its flat parameters. A *run* is one solve
    with its own entries: a series, or a segment of one.

    Attributes:
        names: A name for each unknown.
        slots: For each run and entry, its unknown, or -1 if it keeps its value in `base`.
    """

    model: Model
    names: tuple[str, ...]
    coordinates: Coordinates
    slots: np.ndarray
    base: np.ndarray

    def __len__(self) -> int:
        return len(self.names)

    @functools.cached_property
    def entry(self) -> np.ndarray:
        """The entry that each unknown sets."""
        return entry_of_each(self.slots)

    @functools.cached_property
    def varied(self) -> tuple[str, ...]:
        """The parameters to differentiate by. All of a few, so that fixing one compiles nothing."""
        few = len(self.base) - self.layout.size <= _FEW_PARAMETERS
        return tuple(k for k, at in self.positions.items() if few or np.any(self.slots[:, at] >= 0))

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """The entries that derivatives are taken by: all starts, and the `varied` parameters."""
        varied = (self.positions[name].ravel() for name in self.varied)
        return np.concatenate([np.arange(self.layout.size), *varied])

    @functools.cached_property
    def layout(self) -> Layout:
        return layout_of(self.model)

    @functools.cached_property
    def positions(self) -> dict[str, np.ndarray]:
        """The entries of each parameter, in its shape."""
        positions = by_name(self.model, np.arange(len(self.base)))
        return {name: positions[name] for name in self.model.params}

    def entries(self, z: Array) -> Array:
        """The values for coordinates (..., unknown), with the axes (..., run, entry)."""
        return np.where(self.slots >= 0, self.coordinates.decode(z)[..., self.slots], self.base)

    def chain(self, jacobian: Array, z: Array, run: int) -> Array:
        """Turn a run's derivatives (member, row, direction) into those by the coordinates."""
        slots = self.slots[run, self.directions]
        slope = self.coordinates.slope(self.coordinates.decode(z))[:, None, slots[slots >= 0]]
        result = np.zeros((*jacobian.shape[:2], len(self)))
        result[..., slots[slots >= 0]] = jacobian[..., slots >= 0] * slope
        return result


def sign_within(low: Array, high: Array) -> Array:
    """The sign of values between these bounds, and 0 where it may change."""
    return np.where(low >= 0, 1, np.where(high <= 0, -1, 0))


def entry_of_each(slots: np.ndarray) -> np.ndarray:
    """The entry that each unknown in these slots sets."""
    entry = np.empty(slots.max() + 1, int)
    entry[slots[slots >= 0]] = np.nonzero(slots >= 0)[1]
    return entry


def entries_of(model: Model) -> np.ndarray:
    """The flat starts, followed by the flat parameters."""
    return np.concatenate([np.ravel(value) for value in (model.initial | model.params).values()])


def places_of(model: Model) -> dict[str, np.ndarray]:
    """The entries that each name stands for: a whole start or parameter, or one number of it."""
    places = by_name(model, np.arange(len(entries_of(model))))
    labelled = entries({name: whole.shape for name, whole in places.items()})
    return places | {label: places[name][index] for label, (name, index) in labelled.items()}


def by_name(model: Model, entries: Array) -> dict[str, Array]:
    """Cut a last axis of entries into the model's starts and parameters."""
    values = model.initial | model.params
    parts = np.split(entries, np.cumsum([np.size(v) for v in values.values()])[:-1], axis=-1)
    return {
        name: part.reshape(part.shape[:-1] + np.shape(value))
        for (name, value), part in zip(values.items(), parts, strict=True)
    }


def choose_unknowns(
    likelihood: Likelihood, fixed: Names, free: Names | None, separate: Names, bounds: Bounds
) -> Unknowns:
    """Check a user's choice of what to fit."""
    model, layout = likelihood.model, layout_of(likelihood.model)
    values, base, places = model.initial | model.params, entries_of(model), places_of(model)
    labels = list(entries({name: np.shape(value) for name, value in values.items()}))
    for position in np.flatnonzero(~np.isfinite(base))[:1]:
        raise InputError(f"A fit needs finite values, but {labels[position]} is {base[position]}.")

    def marked(option: str, names: Names) -> np.ndarray:
        mask = np.zeros(len(base), bool)
        for name in [names] if isinstance(names, str) else names:
            if as_label(name) not in places:
                raise unknown_name(f"parameter or state in `{option}`", name, values)
            mask[places[as_label(name)]] = True
        return mask

    is_start = np.arange(len(base)) < layout.size
    held, asked = marked("fixed", fixed), marked("free", () if free is None else free)
    coordinates = _coordinates(model, base, bounds)
    for position in np.flatnonzero(held & asked)[:1]:
        raise InputError(f"{labels[position]} cannot be both fixed and free.")
    asked |= marked("bounds", bounds) & (is_start | (free is None))
    usual = is_start | (free is None)
    usual[: layout.size] &= ~_stays_on_edge(likelihood, base[: layout.size])
    settings = (layout.equations.period, *layout.equations.jumps)
    usual &= ~marked("fixed", [name for name in settings if isinstance(name, str)])
    pinned = coordinates.low == coordinates.high
    adjusted = (usual | asked) & ~held & ~pinned
    if not adjusted.any():
        raise InputError("Every parameter and start is fixed, so there is nothing to fit.")

    own = is_start | marked("separate", separate)
    slots, names, chosen = np.full((len(likelihood.series), len(base)), -1), [], []  # type: ignore[var-annotated]
    for entry in np.roll(np.arange(len(base)), -layout.size):
        if not adjusted[entry]:
            continue
        name = f"initial {labels[entry]}" if is_start[entry] else labels[entry]
        several = own[entry] and len(slots) > 1
        copies = [f"{name} ({series})" for series in likelihood.series] if several else [name]
        slots[:, entry] = len(names) + np.arange(len(copies))
        names += copies
        chosen += [entry] * len(copies)
    base = np.where(pinned & ~held, coordinates.low, base)
    return Unknowns(model, tuple(names), coordinates.take(chosen), slots, base)


def _stays_on_edge(likelihood: Likelihood, starts: np.ndarray) -> np.ndarray:
    """A start such as a population of 0 is meant exactly, unless the first rows say otherwise."""
    layout = layout_of(likelihood.model)
    edge = layout.encode(starts)[1] & (layout.mask(Population) | layout.mask(Fraction))
    first = np.array([table.times.min() for table in likelihood.series.values()])
    at_first = likelihood.observed[likelihood.times == first[likelihood.owner]]
    for column, observed in zip(likelihood.columns, at_first.T, strict=True):
        if column < layout.size:
            edge[column] &= np.all(observed == starts[column])
    return edge


def _coordinates(model: Model, base: np.ndarray, bounds: Bounds) -> Coordinates:
    """For every entry. Without bounds, a parameter keeps its sign and a start its domain."""
    if not isinstance(bounds, Mapping):
        raise InputError(f'`bounds` must be a dict such as {{"K": (1, 100)}}, but is {bounds!r}.')
    low, high = np.where(base > 0, 0, -np.inf), np.where(base < 0, 0, np.inf)
    logit = np.zeros(len(base), bool)
    positions = places_of(model)
    domains = dict(zip(model.initial, model._equations.domains, strict=True))
    for name, own in domains.items():
        low[positions[name]], high[positions[name]] = own.bounds
        logit[positions[name]] = own is Fraction
    for given, pair in bounds.items():
        if (name := as_label(given)) not in positions:
            raise unknown_name(
                "parameter or state in `bounds`", given, model.initial | model.params
            )
        ends = _checked_pair(name, pair, positions[name].shape)
        if domain := domains.get(name.partition("[")[0]):
            ends = np.clip(ends, *domain.bounds)
        low[positions[name]], high[positions[name]] = ends
    return Coordinates(
        sign_within(low, high), logit, np.where(base != 0, np.abs(base), 1), low, high
    )


def _checked_pair(name: str, pair: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        low, high = (np.broadcast_to(as_floats("A bound", end), shape) for end in pair)
        if np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            return np.array([low, high])
    except (TypeError, ValueError):
        pass
    arrays = f", each a number or of the shape {shape}" if shape else ""
    raise InputError(
        f"The bounds of {name!r} must be (low, high){arrays}, with low <= high, but are {pair!r}. "
        "Write inf or -inf for an open end."
    )
