"""The modes that a cycle of a switching model passes through."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np


class Itinerary(NamedTuple):
    """The mode of each arc, and when it starts, counted from the first node of the cycle."""

    modes: np.ndarray
    starts: np.ndarray
    period: float

    @classmethod
    def of(cls, log: Any, starts: np.ndarray, durations: np.ndarray) -> "Itinerary":
        """From the `ModeLog` of each segment."""
        counts = np.minimum(log.total, log.times.shape[1])
        modes = [own[:count].astype(int) for own, count in zip(log.views, counts, strict=True)]
        offsets = np.cumsum(durations) - durations - starts
        kept: list[tuple[int, float]] = []
        for k, own in enumerate(modes):
            # A node just off the surface makes up for that first, which is no arc of the cycle.
            stray = bool(len(own) > 1 and own[0] != modes[k - 1][-1] == own[1])
            times = log.times[k, : len(own)] + offsets[k]
            kept += zip(np.delete(own, [0] * stray), np.delete(times, [1] * stray), strict=True)
        every_mode, every_start = map(np.array, zip(*kept, strict=True))
        return cls(every_mode, every_start, durations.sum()).merged()

    @property
    def durations(self) -> np.ndarray:
        return np.diff(self.starts, append=self.starts[0] + self.period)

    def merged(self) -> "Itinerary":
        """With each run of one mode as one arc."""
        new = self.modes != np.roll(self.modes, 1)
        new[0] |= not new.any()
        return self._replace(modes=self.modes[new], starts=self.starts[new])

    def without(self, arc: int) -> "Itinerary":
        """With an arc shrunk to its middle. Its neighbours stay apart, even in one mode."""
        starts = self.starts.copy()
        starts[(arc + 1) % len(starts)] -= self.durations[arc] / 2
        return self._replace(modes=np.delete(self.modes, arc), starts=np.delete(starts, arc))

    def from_arc(self, arc: int) -> "Itinerary":
        """The same, with this arc first."""
        starts = np.append(self.starts[arc:], self.starts[:arc] + self.period)
        return self._replace(modes=np.roll(self.modes, -arc), starts=starts)

    def is_like(self, other: "Itinerary") -> bool:
        """Whether the same modes come in the same order, from wherever."""
        turns = (np.roll(self.modes, k) for k in range(len(self.modes)))
        return any(np.array_equal(modes, other.modes) for modes in turns)

    def arcs_lacking_in(self, other: "Itinerary") -> Iterator[int]:
        """Each arc without which this would be like `other`, the shortest first."""
        for arc in np.argsort(self.durations).tolist() if len(self.modes) > 1 else ():
            if self.without(arc).merged().is_like(other):
                yield arc
