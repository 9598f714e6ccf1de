"""The part of the state space that is searched, as a unit cube, and the fast rate within it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._arrays import Array, array_module
from ....model import Fraction, Real
from ....solve import Ensemble
from ..split import EDGE, OfSplit, Split

# A window begins this share of its side inside an edge, where logarithms have no slope.
_INSET = 1e-12
# A wide chart reaches this many e-folds either way.
_REACH = 14.0
_ROWS = 1024
# A landmark within this share of an axis from 0 needs a finer scale there.
_CROWDED = 0.04


class Chart(NamedTuple):
    """It runs from `low` to `high`, or is `wide`: logarithmic about `low`, which is its middle."""

    low: Array
    high: Array
    wide: Array
    # How many e-folds at the top of each axis are spaced as their logarithms.
    bend: Array
    # Whether an inflow keeps the fast entry off the edge of its domain.
    fed: Array

    def states(self, split: Split, places: Array) -> Array:
        xp, real = array_module((self, places)), split.layout.mask(Real)
        inset = _INSET * (self.high - self.low)
        low = self.low + inset * (~real & (self.low == 0))
        high = self.high - inset * (split.layout.mask(Fraction) & (self.high == 1))
        w = xp.where(self.wide, _REACH * (2 * places - 1), 0)
        middle = split.coordinates(self.low)
        middle = xp.where(split.is_inside(middle), middle, 0)
        size = xp.where(middle == 0, 1, xp.abs(middle))
        far = split.states(middle + xp.where(real, size / 100 * xp.sinh(1.3 * w), w))
        bend = self.bend + 1e-9
        return xp.where(self.wide, far, low + xp.sinh(bend * places) / xp.sinh(bend) * (high - low))

    def places(self, states: Array) -> Array:
        """Where states lie in a chart that is neither wide nor bent."""
        return (states - self.low) / (self.high - self.low)


def knees(landmarks: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each axis, the value above which it is to be logarithmic. Most are so nowhere."""
    least = np.min(landmarks, axis=0, where=landmarks > 0, initial=np.inf)
    return np.where((low >= 0) & (least > low) & (least < _CROWDED * high), least / 4, np.inf)


class FastRate(NamedTuple):
    """The fast rate `f`, with its derivatives by the places in a chart."""

    value: Array
    gradient: Array
    hessian: Array


def local(
    split: Split, members: Ensemble, charts: Chart, places: Array, on_edge: Array
) -> FastRate:
    """Each member at its place in its chart, or `on_edge` beside it.

    Its parameters must be those of the limit.
    """
    return members.evaluate(OfSplit(_local, split), charts, places, on_edge, batch=_ROWS)


def _local(split: Split, params: Any, chart: Chart, place: Array, on_edge: Array) -> FastRate:
    def rate(place: Array) -> Array:
        states = chart.states(split, place)
        edge = jnp.where(place < 0.5, -EDGE, EDGE)
        u = jnp.where(on_edge & split.is_fast, edge, split.coordinates(states))
        f, x = split.own_rates(params, u)[split.fast], states[split.fast]
        # The edge is a branch of its own, which the rate per capita leaves out. If there is an
        # inflow that rate has a pole instead.
        return f * jnp.where(chart.fed, x * (1 - x) if split.domain is Fraction else x, 1)

    def slope(place: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda place: (rate(place),) * 2, has_aux=True)(place)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(place)
    return FastRate(value, gradient, hessian)


class Slice(NamedTuple):
    """One member's chart, with all but the fast entry and one slow one held at `through`."""

    split: Split
    member: Ensemble
    chart: Chart
    across: int
    through: np.ndarray

    @property
    def axes(self) -> list[int]:
        return [self.split.fast, self.across]

    @property
    def edges(self) -> list[float]:
        """The places of the edges of the fast entry's domain on which it can rest."""
        split, (low, high, wide, _, fed) = self.split, self.chart
        if split.domain is Real or fed:
            return []
        at_1 = split.domain is Fraction and (wide.all() or high[split.fast] == 1)
        return [0.0] * bool(wide.all() or low[split.fast] == 0) + [1.0] * bool(at_1)

    @property
    def edge_lines(self) -> list[np.ndarray]:
        return [np.column_stack([np.full(_ROWS, x), np.linspace(0, 1, _ROWS)]) for x in self.edges]

    def whole(self, places: np.ndarray) -> np.ndarray:
        whole = np.tile(self.through, (len(places), 1))
        whole[:, self.axes] = places
        return whole

    def states(self, places: np.ndarray) -> np.ndarray:
        """In the user's terms, and exactly on any edge."""
        whole = self.whole(places)
        states, fast = self.chart.states(self.split, whole), self.split.fast
        states[:, fast] = np.where(np.isin(places[:, 0], self.edges), places[:, 0], states[:, fast])
        return states

    def at(self, places: np.ndarray, on_edge: Any = False) -> FastRate:
        """With the derivatives in the plane alone."""
        count, axes = len(places), self.axes
        charts = Chart(*(np.broadcast_to(x, (count, *np.shape(x))) for x in self.chart))
        where = self.whole(places), np.broadcast_to(on_edge, count)
        found = local(self.split, self.member.repeat(count), charts, *where)
        return FastRate(found.value, found.gradient[:, axes], found.hessian[:, axes][..., axes])
