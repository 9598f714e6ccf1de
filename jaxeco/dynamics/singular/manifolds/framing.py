"""Choosing the window of a slow manifold, and running the full model through it."""

import dataclasses

import numpy as np

from ....model import Fraction, Real
from ....solve import FOREVER, Ensemble, Settings
from ...equilibria.guesses import Box
from ...portrait.trajectories import follow
from ...portrait.window import Window
from ..split import Split
from .branches import section
from .chart import Chart, Slice, knees

_LAPS = 3
_ROOM = 0.15
# A curve or an orbit may stretch the window by at most this many of its sides.
_FARTHEST = 4.0


def framed(
    split: Split, member: Ensemble, limit: Ensemble, settings: Settings, box: Box, given: np.ndarray
) -> tuple[Slice, np.ndarray]:
    """One member's plane, and the orbit of the full model from its start.

    Where the `box` is not `given`, the window holds the start, that orbit and any landmark within
    six decades. `limit` is the member with the parameters of the limit.
    """
    start = split.layout.decode(member.u, member.linear)[0]
    wide = _wide_plane(split, limit, start)
    found = section(wide)
    places, _, degenerate = found.landmarks
    # In logarithms, any branch looks degenerate far out.
    marks = wide.states(places[~degenerate | (np.abs(places - 0.5) < 0.2).all(axis=1)])
    marks = marks[box.holds(marks)]
    points = np.vstack([start, marks])
    curves = wide.states(np.concatenate([np.empty((0, 2)), *found.branches]))

    def window() -> Window:
        low, high = _around(split, points)
        ends = np.where(given, box.low, low), np.where(given, box.high, high)
        return Window(*ends, np.zeros(len(start), bool))

    def within(states: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
        return states[(np.abs(window().place(states) - 0.5) <= 0.5 + reach).all(axis=1)]

    # The branches on which jumps land lie beyond the folds.
    points = np.vstack([points, within(curves, 1e3 * split.is_fast)])
    sides = np.subtract(*window()[1::-1])[split.layout.mask(Real)]
    settings = dataclasses.replace(settings, atol=settings.atol * np.fmin.reduce(sides, initial=1))
    laps, forever = _LAPS ** len(split.slow), np.full(1, FOREVER)
    orbit = follow(member, settings, window(), laps, forever, forever < 0, 4e-3, _FARTHEST)[0][0]
    points = np.vstack([points, within(orbit, _FARTHEST)])
    low, high, linear = window()
    bend = np.arcsinh(high / knees(marks, low, high))
    return wide._replace(chart=Chart(low, high, linear, bend, wide.chart.fed)), orbit


def _wide_plane(split: Split, limit: Ensemble, start: np.ndarray) -> Slice:
    """Across the first slow entry on which the fast rate depends."""
    ones = np.ones(len(start))
    chart, middle = Chart(start, start, ones > 0, 0 * ones, np.False_), ones / 2
    planes = [Slice(split, limit, chart, int(entry), middle) for entry in split.slow]
    probes = np.array(
        [[0.5, 0.5], [0.51, 0.48], [-0.1, 0.51], [-0.4, 0.51], [1.1, 0.5], [1.3, 0.5]]
    )
    plane = next((own for own in planes if own.at(probes).gradient[:2, 1].any()), planes[0])
    # Towards an edge, an inflow makes the rate per capita grow without bound.
    near, nearer = np.abs(plane.at(probes).value[2:].reshape(2, 2).T)
    edges = [split.domain is not Real, split.domain is Fraction]
    return plane._replace(chart=chart._replace(fed=np.any((nearer > 100 * near) & edges)))


def _around(split: Split, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A population's window begins at 0, and a fraction's is its domain."""
    real, low, high = split.layout.mask(Real), points.min(axis=0), points.max(axis=0)
    low = np.where(real, low, 0)
    room = np.where(high > low, _ROOM * (high - low), np.where(high == 0, 1, np.abs(high)))
    return low - room * real, np.where(split.layout.mask(Fraction), 1, high + room)
