"""The part of a plane that a portrait shows. In it, all distances are shares of its sides."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, array_module
from ..._errors import InputError, check_known
from ...numerics.batches import padded_rows
from ...solve import Layout
from ..equilibria.guesses import Box


class Window(NamedTuple):
    """The ends of both axes in the user's terms, and which of them are logarithmic."""

    low: Array
    high: Array
    log: Array

    @classmethod
    def of(cls, layout: Layout, bounds: Mapping[str, Any], log: str | Iterable[str]) -> "Window":
        names = layout.equations.state_names
        if layout.shapes != ((), ()):
            raise InputError(
                f"A phase portrait needs two states that are single numbers, but "
                f"{layout.equations.name!r} has {', '.join(layout.entries()[:6])}"
                f"{', ...' if layout.size > 6 else ''}."
            )
        if not isinstance(log, Iterable):
            raise InputError(f"`log` must list states, such as {[names[0]]}, but is {log!r}.")
        log = [log] if isinstance(log, str) else list(log)
        check_known("state in `log`", names, *log)
        box = Box.of(layout, bounds)
        for name, low, high in zip(names, *box, strict=True):
            if not np.isfinite(high - low):
                raise InputError(f"`bounds` must give {name!r} a finite (low, high).")
            if name in log and low <= 0:
                raise InputError(
                    f"The axis of {name!r} is logarithmic, so its bounds must be positive, "
                    f"but begin at {low:g}."
                )
        return cls(box.low, box.high, np.isin(names, log))

    def place(self, states: Array) -> Array:
        """Where states lie in the unit square."""
        low, high = self._warped(self.low), self._warped(self.high)
        return (self._warped(states) - low) / (high - low)

    def states(self, places: np.ndarray) -> np.ndarray:
        warped = self._warped(self.low) * (1 - places) + self._warped(self.high) * places
        states = np.where(self.log, np.exp(np.where(self.log, warped, 0)), warped)
        return np.clip(states, self.low, self.high)

    def stretch(self, states: np.ndarray) -> np.ndarray:
        """d(state)/d(place)."""
        return (self._warped(self.high) - self._warped(self.low)) * np.where(self.log, states, 1)

    def _warped(self, states: Array) -> Array:
        xp = array_module((self, states))
        return xp.where(self.log, xp.log(xp.maximum(states, xp.finfo(states.dtype).tiny)), states)


def thinned(places: np.ndarray, count: int) -> np.ndarray:
    """The positions of `count` points that outline a curve, with both its ends. They may repeat."""
    if len(places) <= count:
        return padded_rows(len(places), count)
    # A trajectory may end far outside the window, where no points are needed.
    steps = np.diff(np.clip(places, -0.5, 1.5), axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    headings = steps / np.where(lengths > 0, lengths, 1)[:, None]
    turns = np.linalg.norm(np.diff(headings, axis=0, prepend=headings[:1]), axis=1)
    # The error of a chord goes as its length times its turn, so this spreads the error evenly.
    effort = np.append(0, np.cumsum(np.sqrt(lengths * turns) + 0.5 * lengths))
    inner = np.searchsorted(effort, effort[-1] * np.arange(count - 1) / (count - 1))
    return np.append(inner, len(places) - 1)
