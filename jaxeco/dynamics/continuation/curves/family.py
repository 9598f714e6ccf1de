"""One model with one or two free parameters, whose bounds are the positions 0 and 1."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, array_module, as_floats, is_traced
from ...._errors import InputError
from ....model import Forcing, Fraction, Model, Real, Scalar, flat_params, shapes_of
from ....model.entries import find_entry
from ....numerics.batches import rows_of
from ....solve import Ensemble, Layout, Repeated, Settings
from ...equilibria.settling import final_states
from ...seasons import forcing_period, keeps_its_period
from ...totals import Pull, Totals, find_totals

# What holds at these positions, which include no round value, holds for the whole family.
_PROBES = np.array([[0.0, 0.381966], [0.381966, 1.0], [0.723607, 0.0], [1.0, 0.723607]])
# The budget of steps is that of a whole cycle, so a segment from a wild guess fails early.
_SEGMENTS = 16


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter, or the `entry` of a flattened array of them, between two bounds."""

    name: str
    entry: int
    low: float
    high: float

    @classmethod
    def of(cls, model: Model, parameter: str, bounds: Any) -> "Parameter":
        shapes = dict(zip(model.params, shapes_of(model)[1], strict=True))
        name, index = find_entry("parameter", parameter, shapes)
        if isinstance(model.params[name], Forcing):
            raise InputError(
                f"{name!r} follows a Forcing. To continue in its size, multiply it by another "
                "parameter in the rates."
            )
        ends = as_floats("`bounds`", bounds)
        if is_traced(ends) or ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise InputError(f"`bounds` must be two finite numbers, low and high, not {bounds!r}.")
        return cls(name, list(np.ndindex(shapes[name])).index(index), *ends.tolist())

    @classmethod
    def each(cls, model: Model, parameter: Any, bounds: Any) -> tuple["Parameter", ...]:
        """One for a name, and two for a pair of names."""
        if isinstance(parameter, str):
            return (cls.of(model, parameter, bounds),)
        names = list(parameter) if isinstance(parameter, list | tuple | np.ndarray) else []
        if len(names) != 2 or not all(isinstance(name, str) for name in names):
            raise InputError(
                f'`parameter` must be a name, or two names such as ("a", "d"), not {parameter!r}.'
            )
        ranges = list(bounds) if isinstance(bounds, list | tuple) or np.ndim(bounds) else []
        if len(ranges) != 2 or not all(np.ndim(own) == 1 for own in ranges):
            raise InputError(
                f"For two parameters, `bounds` must be ((low, high), (low, high)), not {bounds!r}."
            )
        first, second = (cls.of(model, *own) for own in zip(names, ranges, strict=True))
        if (first.name, first.entry) == (second.name, second.entry):
            raise InputError(f"The two parameters must differ, but both are {names[0]!r}.")
        return first, second

    @property
    def logarithmic(self) -> bool:
        """Bounds of one sign that span a decade are crossed in equal ratios."""
        return self.low * self.high > 0 and not 0.1 < self.high / self.low < 10

    def value(self, position: float) -> float:
        if self.logarithmic:
            return float(self.low * np.power(self.high / self.low, position))
        return self.low * (1 - position) + self.high * position

    def slope(self, position: float) -> float:
        if self.logarithmic:
            return self.value(position) * np.log(self.high / self.low)
        return self.high - self.low

    def position(self, value: float) -> float:
        """The position of a value, or of the bound nearest to it."""
        value = min(max(value, self.low), self.high)
        if self.logarithmic:
            return np.log(value / self.low) / np.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def with_entry(values: Array, entry: Array, value: Array) -> Array:
    """A copy of `values` with one entry of its flattened form replaced."""
    chosen = np.arange(np.size(values)).reshape(np.shape(values)) == entry
    return array_module((values, entry, value)).where(chosen, value, values)


class Face(NamedTuple):
    """Which entries of the state are held on the edge of their domain, and on which edge."""

    absent: np.ndarray
    edge: np.ndarray

    @classmethod
    def of(cls, layout: Layout, states: np.ndarray) -> "Face":
        """The face that these rows of flat states, in the user's terms, all lie on."""
        at_one = layout.mask(Fraction) & np.all(states == 1, axis=0)
        return cls(at_one | (~layout.mask(Real) & np.all(states == 0, axis=0)), at_one * 1.0)

    def equals(self, other: "Face") -> bool:
        return np.array_equal(self.absent, other.absent) and np.array_equal(self.edge, other.edge)


@dataclasses.dataclass(frozen=True)
class Family:
    """What all the curves of one diagram share. Its `positions` are those of the free parameters.

    A slice of a plane keeps both `parameters`, and so shares the plane's compiled code.
    """

    member: Ensemble
    parameters: tuple[Parameter, ...]
    # The position of each parameter that is held, and None for a free one.
    held: tuple[float | None, ...]
    settings: Settings
    observe: Scalar
    # A typical value of each entry of the state, in the user's terms.
    sizes: np.ndarray
    solves: Repeated

    @classmethod
    def of(
        cls, model: Model, parameters: tuple[Parameter, ...], settings: Settings, observe: Scalar
    ) -> "Family":
        own = {x.name: np.asarray(flat_params(model)[x.name], float)[None] for x in parameters}
        member = Ensemble.of(model, None).with_params(own)
        layout = member.layout
        sizes = np.abs(layout.decode(member.u, member.linear)[0])
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        sizes[layout.mask(Fraction)] = 1
        free = (None,) * len(parameters)
        solves = Repeated(
            dataclasses.replace(settings, max_steps=settings.max_steps // _SEGMENTS + 1)
        )
        return cls(member, parameters, free, settings, observe, sizes, solves)

    def sliced(self, axis: int, position: float) -> "Family":
        """The line on which the parameter `axis` is held."""
        held = tuple(position if k == axis else own for k, own in enumerate(self.held))
        return dataclasses.replace(self, held=held)

    @property
    def layout(self) -> Layout:
        return self.member.layout

    @functools.cached_property
    def free(self) -> list[int]:
        return [k for k, position in enumerate(self.held) if position is None]

    @property
    def rank(self) -> int:
        return len(self.free)

    @property
    def is_slice(self) -> bool:
        return self.rank < len(self.parameters)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Two parameters may be entries of one array."""
        return tuple(dict.fromkeys(parameter.name for parameter in self.parameters))

    @functools.cached_property
    def columns(self) -> list[int]:
        """Where each parameter lies among all the entries of `names`."""
        sizes = [self.member.params[name].size for name in self.names]
        return [sum(sizes[: self.names.index(x.name)]) + x.entry for x in self.parameters]

    @property
    def own_positions(self) -> np.ndarray:
        own = [x.position(self.member.params[x.name].flat[x.entry]) for x in self.parameters]
        return np.array(own)[self.free]

    def placed(self, positions: Any) -> list[float]:
        """The positions of all the parameters."""
        free = iter(positions)
        return [next(free) if own is None else own for own in self.held]

    def values(self, positions: Any) -> np.ndarray:
        """Those of all the parameters."""
        return np.array(list(map(Parameter.value, self.parameters, self.placed(positions))))

    def by_positions(self, by_values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Derivatives by the free positions, from those by the values of all the parameters."""
        slopes = [self.parameters[k].slope(x) for k, x in zip(self.free, positions, strict=True)]
        return by_values[..., self.free] * slopes

    def at(self, positions: Any) -> Ensemble:
        changed = {name: self.member.params[name].copy() for name in self.names}
        for parameter, value in zip(self.parameters, self.values(positions), strict=True):
            changed[parameter.name].flat[parameter.entry] = value
        return self.member.with_params(changed)

    def at_each(self, rows: Any) -> Ensemble:
        """A member for each row of positions."""
        each = [self.at(positions).params for positions in rows]
        columns = {name: np.concatenate([own[name] for own in each]) for name in self.names}
        return self.member.repeat(len(each)).with_params(columns)

    def season(self, positions: np.ndarray) -> float:
        return float(forcing_period(self.at(positions))[0])

    def season_slopes(self, positions: np.ndarray) -> np.ndarray:
        """Those of its logarithm, since a parameter may be the length of the season."""
        shifts = 1e-6 * np.eye(self.rank)
        ratios = [self.season(positions + x) / self.season(positions - x) for x in shifts]
        return np.log(ratios) / 2e-6

    def keeps_its_period(self) -> bool:
        return bool(keeps_its_period(self.at_each(_PROBES[:, : self.rank])).all())

    @functools.cached_property
    def total_count(self) -> int:
        """How many totals are conserved throughout. A single value may conserve more."""
        members = self.at_each(_PROBES[:, : self.rank])
        totals = find_totals(members, None)
        if totals is None or not totals.count.all():
            return 0
        return int(totals.confirmed(final_states(members)[0]).count.min())

    def totals(self, positions: np.ndarray) -> Totals:
        return self._totals(positions) if self._fixed_totals is None else self._fixed_totals

    def pull(
        self, positions: np.ndarray, u: np.ndarray, linear: np.ndarray, scale: np.ndarray
    ) -> tuple[Pull, np.ndarray]:
        """The pull towards the start's totals, and the derivatives of its offset by `positions`."""

        def pull(shift: Any) -> Pull:
            return self.totals(positions + shift).pull(self.layout, u, linear, scale)

        if self._fixed_totals is not None:
            return pull(0), np.zeros((len(u), self.rank))
        changes = [pull(x).offset - pull(-x).offset for x in 1e-6 * np.eye(self.rank)]
        return pull(0), np.transpose(changes) / 2e-6

    def _totals(self, positions: np.ndarray) -> Totals:
        return rows_of(find_totals(self.at(positions), None, self.total_count), 0)

    @functools.cached_property
    def _fixed_totals(self) -> Totals | None:
        """The totals, unless their weights change with a parameter, as with a yield."""
        first, *others = map(self._totals, _PROBES[:, : self.rank])
        spans = [(totals.weights * self.sizes)[: self.total_count] for totals in (first, *others)]
        rows = np.concatenate([np.linalg.qr(span.T)[0].T for span in spans])
        return first if np.linalg.matrix_rank(rows, 1e-11) == self.total_count else None
