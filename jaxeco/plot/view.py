"""The part of a result that a figure shows: some of its arrays, with some axes held fixed."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError, check_known
from ..questions import checked_number
from ..results import Result
from . import bands, style

# The values at which to hold some axes.
At = Mapping[str, Any] | None
Names = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class ArrayEntry:
    """An array of the result, or one entry of an array state."""

    name: str
    index: tuple[int, ...]
    label: str


def own_name(result: Result, name: str) -> str:
    """The name of one of the question's arrays, which a state may have taken."""
    return name + "_" if name in result.initial else name


class ResultView:
    """A result with the axes in `at` held at their nearest value, as are those of length 1.

    At `most` this many axes of its sweep may remain. If it `pools`, draws and replicates do not
    count among those, and `values` are medians over them.
    """

    def __init__(
        self, result: Result, at: At = None, *, most: float = np.inf, pools: bool = False
    ) -> None:
        self.result = result
        self.dims = (*result.sweep_dims, *(["time"] if "time" in result.coords else []))
        self.held = {dim: 0 for dim in self.dims if self.length(dim) == 1}
        if not isinstance(at or {}, Mapping):
            raise InputError(f'`at` must be a dict such as {{"time": 50}}, but is {at!r}.')
        dim_of = {name: dim for dim in self.dims for name in (dim, *self.names_along(dim))}
        for name, value in (at or {}).items():
            check_known("axis in `at`", dim_of, name)
            distances = np.abs(self.along(name) - checked_number(name, value))
            self.held[dim_of[name]] = int(np.nanargmin(distances))
        # A parameter may have such a name too.
        by_chance = set(bands.POOLED) - {*result.params, *self.held} if pools else set()
        self.pooled = [dim for dim in result.sweep_dims if dim in by_chance]
        if len(self.swept) > most:
            name = self.axis_name(self.swept[0])
            raise InputError(
                f"This figure has room for {most} of the sweep's axes, but {len(self.swept)} vary. "
                f"Hold the others, as in at={{{name!r}: {self.along(name)[0]:g}}}."
            )

    @property
    def swept(self) -> list[str]:
        """The axes of the sweep that still vary."""
        return [dim for dim in self.result.sweep_dims if dim not in (*self.held, *self.pooled)]

    @property
    def has_times(self) -> bool:
        return "time" in self.dims and "time" not in self.held

    @property
    def ok(self) -> np.ndarray:
        return self._of_members(self.result.ok)

    @property
    def status(self) -> np.ndarray:
        return self._of_members(self.result.status)

    def read(self, name: str) -> np.ndarray:
        """An array, with the axes of the sweep that still vary first."""
        return self._of_members(self.result[name])

    def pool(self, array: np.ndarray, *also_held: str) -> np.ndarray:
        """An array that was `read`, with its draws and replicates along one first axis."""
        free = [dim for dim in self.result.sweep_dims if dim not in (*self.held, *also_held)]
        places = [free.index(dim) for dim in self.pooled]
        moved = np.moveaxis(array, places, range(len(places)))
        return moved.reshape(-1, *moved.shape[len(places) :])

    def hold_last_time(self) -> None:
        if self.has_times:
            self.held["time"] = int(np.argmax(self.along("time")))

    def length(self, dim: str) -> int:
        if dim in self.result.sweep_dims:
            return np.shape(self.result.status_code)[self.result.sweep_dims.index(dim)]
        return len(self.result[dim])

    def names_along(self, dim: str) -> list[str]:
        """The numbers that change along an axis. A swept array is not among them."""
        return [name for name, coord in self.result.coords.items() if coord.dims == (dim,)]

    def along(self, name: str) -> np.ndarray:
        """The values of a swept name, or the positions along an axis that has none."""
        if name in self.result.coords:
            return np.asarray(self.result[name], float)
        return np.arange(self.length(name), dtype=float)

    def axis(self) -> tuple[np.ndarray, str]:
        """The values along the first axis that varies, and its label."""
        name = self.axis_name(self.swept[0])
        return self.along(name), style.label(self.result, name)

    def axis_name(self, dim: str) -> str:
        names = self.names_along(dim)
        return names[0] if names else dim

    def quantities(self, names: str | Sequence[str] | None) -> list[ArrayEntry]:
        """The entries of the named arrays, where "n[2]" names one. By default, the states."""
        known = [
            name
            for name, variable in self.result.variables.items()
            if variable.categories is None and variable.values.dtype.kind in "biuf"
        ]
        if names is None:
            names = [name for name in self.result.initial if name in known] or known[:1]
        listed = list(names) if isinstance(names, list | tuple) else [names]
        if not listed:
            raise InputError(f"Name something to draw. The choices are: {', '.join(known)}.")
        return [entry for name in listed for entry in self._entries(str(name), known)]

    def states(
        self, names: str | Sequence[str], *, after: str, prefix: str = ""
    ) -> list[tuple[str, np.ndarray]]:
        """The label and values of each entry of some states, whose own axes come `after` one."""
        known: dict[str, list[tuple[str, np.ndarray]]] = {}
        for state, start in self.result.initial.items():
            name = prefix + state
            name += "" if after in self.result.dims(name) else "_"
            for index in np.ndindex(np.shape(start)):
                suffix = str(list(index)) if index else ""
                entry = style.label(self.result, state) + suffix, self.read(name)[..., *index]
                known.setdefault(state, []).append(entry)
                known[state + suffix] = known[state] if not index else [entry]
        listed = [names] if isinstance(names, str) else list(names)
        check_known("state to draw", known, *(listed or [""]))
        return [entry for name in listed for entry in known[name]]

    def values(self, quantity: ArrayEntry, **more: Any) -> np.ndarray:
        """Its values along the axes that are not held. `more` indexes some of those."""
        members = self.members(quantity, **more)
        return bands.levels(members)[0] if self.pooled else members[0]

    def members(self, quantity: ArrayEntry, **more: Any) -> np.ndarray:
        """Likewise, after a first axis of the pooled members. Those that failed are NaN."""
        picks, entry = self.held | more, iter(quantity.index)
        key = tuple(
            picks.get(dim, slice(None)) if dim in self.dims else next(entry)
            for dim in self.result.dims(quantity.name)
        )
        values = np.asarray(self.result[quantity.name][key], float)
        if not self.pooled:
            return values[None]
        ok = np.asarray(self.result.ok)[key[: len(self.result.sweep_dims)]]
        return self.pool(np.where(ok.T, values.T, np.nan).T, *more)

    def is_timed(self, quantity: ArrayEntry) -> bool:
        return "time" in self.result.dims(quantity.name)

    def title(self, ax: Any, *arrays: str, size: str = "small") -> None:
        """Say where the axes of the sweep are held, and the time, if these arrays have it."""
        dims = {*self.result.sweep_dims, *(d for name in arrays for d in self.result.dims(name))}
        places = [
            f"{style.label(self.result, name)} = {self.along(name)[position]:.4g}"
            for dim, position in self.held.items()
            for name in (self._titled(dim) if dim in dims else [])
        ]
        if places:
            ax.set_title(", ".join(places), loc="left", fontsize=size)

    def finish(self, ax: Any, *arrays: str, size: str = "small") -> Any:
        """Add the title and the legend."""
        self.title(ax, *arrays, size=size)
        style.legend(ax)
        return ax

    def _titled(self, dim: str) -> list[str]:
        """A draw has too many values to list, and a lone replicate needs no number."""
        if dim in bands.POOLED and dim not in self.result.params:
            return [dim] * (self.length(dim) > 1)
        return self.names_along(dim) or [dim]

    def _of_members(self, array: Any) -> np.ndarray:
        key = tuple(self.held.get(dim, slice(None)) for dim in self.result.sweep_dims)
        return np.asarray(np.asarray(array)[key])

    def _entries(self, text: str, known: list[str]) -> list[ArrayEntry]:
        name = text if text in known else text.partition("[")[0].strip()
        check_known("array to draw", known, name)
        variable, label = self.result.variables[name], style.label(self.result, name)
        sizes = zip(variable.dims, variable.values.shape, strict=True)
        entries = [
            ArrayEntry(name, index, label + (str(list(index)) if index else ""))
            for index in np.ndindex(*(size for dim, size in sizes if dim not in self.dims))
        ]
        if text == name:
            return entries
        wanted = tuple(map(int, re.findall(r"-?\d{1,9}", text[len(name) :])))
        if chosen := [entry for entry in entries if entry.index == wanted]:
            return chosen
        raise InputError(f"There is no {text!r}: {name} has {len(entries)} entries, from 0.")
