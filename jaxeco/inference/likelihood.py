"""A model set against observations: what it predicts for them, and how probable they then are."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from .._arrays import Array, array_module
from .._errors import InputError, unknown_name
from .._status import is_ok
from ..io.series import Series
from ..model.equations import Scalar
from ..model.model import Model, rebuild
from ..model.sweep import paired
from ..solve.ensemble import Ensemble, layout_of
from ..solve.observer import Point
from ..solve.recorders import Samples
from ..solve.settings import Settings
from .error_models import ERROR_MODELS, ErrorModel

Data: TypeAlias = Series | Sequence[Series] | Mapping[str, Series]
# For a quantity of the series: a state's name, several names to add up, or `function(t, s, p)`.
Observe: TypeAlias = Mapping[str, str | Sequence[str] | Scalar]
Errors: TypeAlias = str | Mapping[str, str]


@dataclasses.dataclass(frozen=True)
class Readout:
    """A view of a point: its flat states, and then the value of each function."""

    functions: tuple[Scalar, ...] = ()

    def __call__(self, point: Point) -> Array:
        system = point.system
        states = system.layout.join(tuple(system.states(point.u).values()))
        values = [system.value(function, point.t, point.u)[None] for function in self.functions]
        return jnp.concatenate([states, *values])


@dataclasses.dataclass(frozen=True)
class _Total:
    names: tuple[str, ...]

    def __call__(self, t: Array, s: Any, p: Any) -> Array:
        return sum(jnp.sum(s[name]) for name in self.names)


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """The rows of one or more series, one series after another, and how the model explains them.

    The model starts at the earliest time of each series, on that series' own clock.

    Attributes:
        quantities: The names of what was observed.
        columns: Where each quantity is in the `readout`.
        times: The time of each row, in the order given.
        owner: The position of each row's series.
        observed: The values, with the axes (row, quantity) and NaN where missing.
        errors: For each quantity, the distribution of its values that are not missing.
    """

    model: Model
    series: dict[str, Series]
    quantities: tuple[str, ...]
    readout: Readout
    columns: np.ndarray
    times: np.ndarray
    owner: np.ndarray
    observed: np.ndarray
    errors: tuple[ErrorModel, ...]

    @classmethod
    def of(
        cls, model: Model, data: Data, observe: Observe | None = None, errors: Errors = "lognormal"
    ) -> "Likelihood":
        """Check a user's arguments against each other."""
        series = _named_series(data)
        tables = list(series.values())
        quantities = tuple(dict.fromkeys(name for table in tables for name in table))
        readout, columns = _readout(model, quantities, observe or {})
        observed = np.concatenate([_columns(table, quantities) for table in tables])
        return cls(
            model,
            series,
            quantities,
            readout,
            columns,
            times=np.concatenate([table.times for table in tables]),
            owner=np.repeat(np.arange(len(tables)), [len(table) for table in tables]),
            observed=observed,
            errors=_error_models(errors, dict(zip(quantities, observed.T, strict=True))),
        )

    @property
    def seen(self) -> np.ndarray:
        """Which entries of `observed` are not missing."""
        return ~np.isnan(self.observed)

    @property
    def labels(self) -> dict[str, str]:
        """The titles of the time and the quantities. The first series that has one decides."""
        labels: dict[str, str] = {}
        for table in reversed(self.series.values()):
            titles = {name: title for name, title in table.labels.items() if title != name}
            labels |= titles | {"time": table.time_label}
        return labels

    def predict(
        self, values: Sequence[Mapping[str, Array]], settings: Settings
    ) -> tuple[Array, Array]:
        """Solve for many members at once, from plain Python or under `jit` and `grad`.

        Args:
            values: For each series, the same parameters and starts by name, each with a leading
                axis of members. The rest are the model's.
            settings: Tolerances and solver.

        Returns:
            The predictions, with the axes (member, row, quantity), and each member's status. The
            predictions of a member that failed mean nothing.
        """
        # The series are members of one solve, so that it is compiled once.
        xp, own = array_module(values), [np.unique(table.times) for table in self.series.values()]
        swept = {name: xp.concatenate([part[name] for part in values]) for name in values[0]}
        ensemble = Ensemble.of(self.model, paired(**swept))
        count = len(ensemble) // len(own)
        t0, t1 = np.repeat([times[[0, -1]] for times in own], count, axis=0).T
        times = padded_times(own, max(map(len, own))).repeat(count, axis=0)
        outcome = ensemble.integrate(settings, t0, t1, Samples(self.readout), each={"times": times})
        samples = outcome.observed[0].reshape(len(own), count, times.shape[1], -1).swapaxes(0, 1)
        rows = [np.unique(table.times, return_inverse=True)[1] for table in self.series.values()]
        predicted = samples[:, self.owner, np.concatenate(rows)][..., self.columns]
        return predicted, outcome.status.reshape(len(own), count).max(axis=0)

    def draw(self, predicted: Array, spreads: Array, random: np.random.Generator) -> Array:
        """Observations (member, row, quantity) as the error models would scatter them."""
        columns = [
            error.draw(predicted[..., k], spreads[:, k, None], random)
            for k, error in enumerate(self.errors)
        ]
        return np.stack(columns, axis=-1)

    def means(self, predicted: Array) -> list[Array]:
        """Cut (..., row, quantity) into the `mean` that each of `errors` takes."""
        return [predicted[..., np.flatnonzero(seen), k] for k, seen in enumerate(self.seen.T)]

    def log_density(self, predicted: Array, spreads: Array, status: Array = 0) -> Array:
        """The log likelihood of each member, and minus infinity for one that failed.

        Args:
            predicted: From `predict`.
            spreads: With the axes (..., quantity). An error model without a spread ignores its own.
            status: From `predict`.
        """
        xp = array_module((predicted, spreads, status))
        usable = is_ok(xp.asarray(status)) & xp.all(xp.isfinite(predicted), axis=(-2, -1))
        # A stand-in keeps NaN out of the gradient.
        means = self.means(xp.where(usable[..., None, None], predicted, 1.0))
        total = sum(
            error.log_density(mean, xp.asarray(spreads)[..., k, None]).sum(axis=-1)
            for k, (error, mean) in enumerate(zip(self.errors, means, strict=True))
        )
        return xp.where(usable, total, -np.inf)


def padded_times(times: Sequence[np.ndarray], length: int) -> np.ndarray:
    """A row for each list of times, filled up with one that is never reached."""
    return np.array([np.pad(own, (0, length - len(own)), constant_values=np.inf) for own in times])


def _named_series(data: Data) -> dict[str, Series]:
    given = type(data).__name__
    if isinstance(data, Series):
        data = [data]
    if isinstance(data, list | tuple):
        data = {str(position): table for position, table in enumerate(data)}
    if not (
        isinstance(data, Mapping) and data and all(isinstance(x, Series) for x in data.values())
    ):
        raise InputError(
            "The data must be a Series, from je.read_series or je.Series(times, values), or a "
            f"list or a dict of them, but this {given} is none of those."
        )
    for table in data.values():
        if table.times.min() == table.times.max():
            raise InputError(f"A series needs at least two different times, but got {table!r}.")
    return {str(name): table for name, table in data.items()}


def _columns(table: Series, quantities: tuple[str, ...]) -> np.ndarray:
    missing = np.full(len(table), np.nan)
    return np.stack([table[name] if name in table.names else missing for name in quantities], 1)


def _readout(model: Model, quantities: tuple[str, ...], observe: Observe) -> tuple[Readout, Array]:
    entries = layout_of(model).entries()
    if not isinstance(observe, Mapping):
        raise InputError(f'`observe` must be a dict such as {{"algae": "x"}}, but is {observe!r}.')
    for name in observe.keys() - set(quantities):
        raise unknown_name("quantity in `observe`", name, quantities)
    functions: list[Scalar] = []
    columns = []
    for name in quantities:
        meaning = observe.get(name, name)
        if isinstance(meaning, str) and meaning in entries:
            columns.append(entries.index(meaning))
            continue
        if name not in observe:
            raise InputError(
                f"The series holds {name!r}, but the states of {model.name} are "
                f"{', '.join(entries)}. Say which state it measures, as in "
                f"observe={{{name!r}: {entries[0]!r}}}, or leave it out of the series."
            )
        columns.append(len(entries) + len(functions))
        functions.append(meaning if callable(meaning) else _total(model, meaning))
        # A stopping condition has the same form, so this traces the function and checks it.
        layout_of(rebuild(model, until=functions[-1]))
    return Readout(tuple(functions)), np.array(columns)


def _total(model: Model, names: Any) -> _Total:
    names = tuple(names) if isinstance(names, list | tuple) and names else (names,)
    for name in names:
        if not isinstance(name, str) or name not in model.initial:
            raise unknown_name("state in `observe`", name, model.initial)
    return _Total(names)


def _error_models(errors: Errors, observed: dict[str, np.ndarray]) -> tuple[ErrorModel, ...]:
    chosen = errors if isinstance(errors, Mapping) else dict.fromkeys(observed, errors)
    for name in chosen.keys() - observed.keys():
        raise unknown_name("quantity in `errors`", name, observed)
    models = []
    for name, values in observed.items():
        kind = chosen.get(name, "lognormal")
        if not isinstance(kind, str) or kind not in ERROR_MODELS:
            raise unknown_name("error model", kind, ERROR_MODELS)
        if np.all(np.isnan(values)):
            raise InputError(f"Every value of {name!r} is missing. Leave it out of the series.")
        models.append(ERROR_MODELS[kind](values[~np.isnan(values)]))
        models[-1].check(repr(name))
    return tuple(models)
