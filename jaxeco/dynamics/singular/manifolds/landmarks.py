"""The points of a plane at which a branch changes its stability."""

from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, array_module
from ....numerics.newton import Linearisation, newton
from .chart import FastRate, Slice

# A transcritical point lies where a branch meets an edge, or where two cross.
FOLD, ON_EDGE, CROSSING = range(3)
# At a degenerate fold Newton's method converges only linearly.
_ITERATIONS = 70
_FARTHEST, _SAME = 0.03, 1e-6
# These shares of the steepest slope count as zero, in the rate, its slope and its bend.
_NO_RATE, _NO_SLOPE, _NO_BEND = 1e-10, 1e-7, 1e-6


class Landmarks(NamedTuple):
    places: np.ndarray
    kinds: np.ndarray
    degenerate: np.ndarray


def conditions(kinds: Array, at: FastRate) -> tuple[Array, Array]:
    """What vanishes at each kind of point, and its Jacobian. One on an edge keeps to it."""
    xp = array_module((kinds, at))
    values = xp.column_stack([at.value, at.gradient, 0 * at.value])
    along = np.array([[[1.0, 0.0]]]) + 0 * at.gradient[:, None]
    slopes = xp.concatenate([at.gradient[:, None], at.hessian, along], axis=1)
    rows = xp.asarray([[0, 1], [0, 3], [1, 2]])[kinds]
    return xp.take_along_axis(values, rows, 1), xp.take_along_axis(slopes, rows[..., None], 1)


def newton_step(residual: Array, jacobian: Array) -> Array:
    (a, b), (c, d) = (jacobian[:, row].T for row in (0, 1))
    first, second = residual.T
    step = array_module((residual, jacobian)).stack(
        [b * second - d * first, c * first - a * second]
    )
    return (step / (a * d - b * c)).T


def find_landmarks(plane: Slice, curves: list[np.ndarray]) -> Landmarks:
    """Those on these curves, and on the edges."""
    guesses, steepness = _least_slopes(plane, curves)
    roots = [
        line[cell]
        for line in plane.edge_lines
        for cell in np.flatnonzero(np.diff(plane.at(line, True).value < 0))
    ]
    kinds = np.repeat([ON_EDGE, CROSSING, FOLD], [len(roots), len(guesses), len(guesses)])
    guesses = np.concatenate([np.reshape(roots, (-1, 2)), guesses, guesses])
    if not len(guesses):
        return Landmarks(guesses, kinds, np.zeros(0, bool))
    steepness = np.concatenate([np.zeros(len(roots)), steepness, steepness])

    places = _refined(plane, guesses, kinds)
    at = plane.at(places, kinds == ON_EDGE)
    steepness = np.where(kinds == CROSSING, steepness, np.hypot(*at.gradient.T))
    steepness = np.where(kinds == ON_EDGE, np.abs(at.gradient[:, 1]), steepness)
    slopes = np.abs(at.gradient) <= _NO_SLOPE * steepness[:, None]
    found = (np.abs(at.value) <= _NO_RATE * steepness) & (np.abs(places - 0.5) <= 0.5).all(axis=1)
    found &= np.choose(kinds, [slopes[:, 0], True, slopes.all(axis=1)])
    found &= ~(np.abs(newton_step(*conditions(kinds, at))).max(axis=1) > _FARTHEST / 10)
    # A branch that leaves an edge at right angles has no fold there.
    found &= (kinds == ON_EDGE) | (np.abs(places[:, :1] - plane.edges) > _SAME).all(axis=1)
    degenerate = (kinds == FOLD) & (np.abs(at.hessian[:, 0, 0]) <= _NO_BEND * steepness)
    rows = np.flatnonzero(found)
    # Of equal points the first counts, and a degenerate one is known less closely.
    reach = np.where(degenerate[rows] | (kinds[rows] == CROSSING), 1e-3, _SAME)[:, None]
    same = np.abs(places[rows, None] - places[rows]).max(axis=2, initial=0) < reach
    rows = rows[~np.triu(same, 1).any(axis=0)]
    rows = rows[np.lexsort(places[rows].T[::-1])]
    return Landmarks(places[rows], kinds[rows], degenerate[rows])


def _least_slopes(plane: Slice, curves: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The points beside those where the rate changes least with the fast entry, and its slope."""
    guesses, steepness = [np.empty((0, 2))], [np.empty(0)]
    for places in curves:
        gradient = plane.at(places).gradient
        slope, whole = np.abs(gradient[:, 0]), np.hypot(*gradient.T)
        typical = np.median(whole)
        beside = np.pad(slope, 1, constant_values=np.inf)
        least = (slope < beside[:-2]) & (slope <= beside[2:])
        least = np.flatnonzero(least & (slope < 0.3 * np.maximum(whole, typical)))
        turns = np.flatnonzero(np.diff(gradient[:, 0] < 0))
        rows = np.unique(np.clip([*least - 1, *least + 1, *turns], 0, len(places) - 1)).astype(int)
        guesses.append(places[rows])
        steepness.append(np.full(len(rows), typical))
    return np.concatenate(guesses), np.concatenate(steepness)


def _refined(plane: Slice, guesses: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    def linearise(x: tuple[np.ndarray, ...], *_: Any) -> Linearisation:
        return Linearisation(*conditions(x[2], plane.at(x[0], x[2] == ON_EDGE)))

    def advance(x: tuple[np.ndarray, ...], _: Linearisation, step: np.ndarray) -> Any:
        new = x[0] + step
        lost = ~(np.abs(new - x[1]).max(axis=1) < _FARTHEST)
        done = np.abs(step).max(axis=1) < 1e-11
        return (np.where(lost[:, None], x[0], new), *x[1:]), done, lost

    first, budget = (guesses, guesses, kinds), np.full(len(kinds), _ITERATIONS)
    return newton(linearise, lambda own: newton_step(*own[:2]), advance, first, budget).x[0]
