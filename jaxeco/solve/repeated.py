"""One small solve, very many times over from plain Python, as continuation asks for it.

Laying out a solve takes several times as long as a few short segments do, so the memory of the
first one is kept, and later ones overwrite its inputs.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .backends.backend import kept_on_the_cpu
from .backends.derivatives import solve_members
from .backends.native import KeptTile
from .ensemble import By, Ensemble, Job, Segments
from .events.event import Event
from .fused import Unsupported
from .observers.observer import Observer
from .settings import Settings
from .step.stepper import Outcome


class Repeated:
    """For members of one model, which differ only in their starts and their own parameters."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._tiles: dict[Hashable, KeptTile | None] = {}

    def shoot(
        self, members: Ensemble, t0: np.ndarray, t1: np.ndarray, params: tuple[str, ...]
    ) -> Segments:
        """As `Ensemble.shoot`."""

        def job() -> Job:
            return members.job_with_slopes(By(True, params), self._settings, t0, t1, ())

        return Segments.of(*self._solve(params, job, members, t0, t1))

    def integrate(
        self,
        members: Ensemble,
        t0: np.ndarray,
        t1: np.ndarray,
        observers: Callable[[], tuple[tuple[Observer, ...], Sequence[Event]]],
    ) -> Outcome:
        """As `Ensemble.integrate`. `observers` is hashable, and gives those and the events."""

        def job() -> Job:
            return members.job(self._settings, t0, t1, *observers())

        return self._solve(observers, job, members, t0, t1)

    def _solve(
        self, what: Hashable, job: Callable[[], Job], members: Ensemble, t0: Any, t1: Any
    ) -> Any:
        key, route = (what, len(members), members.layout.holds_mode), self._settings.route
        if key not in self._tiles:
            # The first goes the usual way, with its warnings and its choice of a back end.
            outcome = solve_members(route, *(first := job()))
            self._tiles[key] = kept_on_the_cpu(route, *first)
            return outcome
        if (tile := self._tiles[key]) is None:
            return solve_members(route, *job())
        each: Any = tile.inputs.each
        each.u[:], each.linear[:], each.t0[:], each.t1[:] = members.u, members.linear, t0, t1
        for name, rows in members.params.items():
            each.params[name][:] = rows
        try:
            return tile.solve()
        except Unsupported:
            # A member turned stiff, and the kernel for that cannot be had.
            self._tiles[key] = None
            return solve_members(route, *job())
