"""The curves in a window on which a function vanishes, and the parts of them that slide.

Marching squares outlines a curve, and Newton's method puts every point on it. Chords are then
halved wherever they are long, or bend, or join points of different kinds. The last is bisection:
it finds where a kind ends to rounding, however short the piece that it bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...numerics.batches import rows_of
from ...numerics.newton import Linearisation, newton
from ..flow import ATTRACTING, REPELLING, Flow
from .window import Window, thinned

_LONGEST_CHORD = 1e-3
_SHARPEST_BEND = 0.03
_SHORTEST_CHORD = 1e-14
_HALVINGS = 44
# Newton's method squares a step this short to rounding.
_LAST_STEP = 1e-9
_NEWTON_STEPS = 20
# Rounding alone can make a segment shorter than this.
_SHORTEST_SEGMENT = 1e-10


class ZeroCurve(NamedTuple):
    """Points in a row. One that could not be put on the curve is NaN, and breaks it."""

    places: np.ndarray
    # The direction in which the function rises, of length 1.
    normals: np.ndarray
    # Whether the plus side and the minus side move the function up (1) or down (-1).
    pushes: np.ndarray

    def pieces(self) -> list[np.ndarray]:
        """The places between its breaks."""
        cut = np.split(self.places, np.flatnonzero(np.isnan(self.places[:, 0])))
        pieces = (piece[np.isfinite(piece[:, 0])] for piece in cut)
        return [piece for piece in pieces if len(piece) > 1]


class _Projected(NamedTuple):
    places: np.ndarray
    on_edge: np.ndarray
    reach: np.ndarray


class Segment(NamedTuple):
    contact: int
    places: np.ndarray


class ZeroSet(NamedTuple):
    """Where one member's `function` vanishes. `allowed` is the sign of `until` at its start."""

    flow: Callable[[np.ndarray], Flow]
    window: Window
    function: Callable[[Flow], Any]
    allowed: float

    def curves(self, values: np.ndarray) -> list[ZeroCurve]:
        """The curves through a grid of the function's values, with its plus side on the left."""
        import contourpy

        axis = np.linspace(0, 1, len(values))
        outlines = contourpy.contour_generator(axis, axis, values.T, line_type="Separate").lines(0)
        curves = [self._refined(self._project(np.asarray(line), axis[1])) for line in outlines]
        return [_oriented(curve) for curve in curves if np.isfinite(curve.places).any()]

    def _refined(self, curve: ZeroCurve) -> ZeroCurve:
        for _ in range(_HALVINGS):
            lengths = np.hypot(*np.diff(curve.places, axis=0).T)
            bends = np.hypot(*np.diff(curve.normals, axis=0).T) > _SHARPEST_BEND
            changes = np.any(np.diff(curve.pushes, axis=0), axis=1)
            wanted = (lengths > _LONGEST_CHORD) | (bends & (lengths > 1e-6)) | changes
            split = np.flatnonzero(wanted & (lengths > _SHORTEST_CHORD))
            if not len(split):
                break
            before, after = curve.places[split], curve.places[split + 1]
            middles = self._project((before + after) / 2, lengths[split])
            # Across a corner or a jump the new point comes no closer, and halving would not end.
            longer = np.maximum(*(np.hypot(*(middles.places - end).T) for end in (before, after)))
            useful = longer < 0.95 * lengths[split]
            if not useful.any():
                break
            columns = zip(curve, rows_of(middles, useful), strict=True)
            places = split[useful] + 1
            curve = ZeroCurve(*(np.insert(old, places, new, axis=0) for old, new in columns))
        return curve

    def _project(self, places: np.ndarray, reach: float | np.ndarray) -> ZeroCurve:
        """Move points onto the curve, by at most `reach` a step. One on an edge stays on it."""
        on_edge = (places <= 0) | (places >= 1)
        on_edge &= ~on_edge.all(axis=1, keepdims=True)

        def linearise(x: _Projected, *_: Any) -> Linearisation:
            value, gradient = self._probe(x.places)[1:]
            return Linearisation(value, np.where(x.on_edge, 0, gradient))

        def shortest(local: Linearisation) -> np.ndarray:
            value, steepness = local.residual[:, None], np.hypot(*local.jacobian.T)[:, None]
            return np.where(value == 0, 0, -value / steepness * (local.jacobian / steepness))

        def advance(x: _Projected, _: Linearisation, step: np.ndarray) -> Any:
            length = np.hypot(*step.T)
            moved = np.clip(x.places + step / np.maximum(length / x.reach, 1)[:, None], 0, 1)
            return x._replace(places=moved), length < _LAST_STEP, np.isnan(length)

        guess = _Projected(places, on_edge, np.broadcast_to(reach, len(places)))
        budget = np.full(len(places), _NEWTON_STEPS)
        (places, *_), arrived, _ = newton(linearise, shortest, advance, guess, budget)
        flow, _, gradient = self._probe(places)
        normals = gradient / np.hypot(*gradient.T)[:, None]
        pushes = self._pushes(flow) * arrived[:, None]
        return ZeroCurve(np.where(arrived[:, None], places, np.nan), normals, pushes)

    def _probe(self, places: np.ndarray) -> tuple[Flow, np.ndarray, np.ndarray]:
        states = self.window.states(places)
        flow = self.flow(states)
        value, gradient = self.function(flow)
        return flow, value, gradient * self.window.stretch(states)

    def _pushes(self, flow: Flow) -> np.ndarray:
        if flow.switch is None:
            return np.zeros((len(flow.rate), 2))
        terms = np.stack([flow.plus, flow.minus], axis=1) * flow.switch.gradient[:, None]
        speeds = terms.sum(axis=2)
        # A side that runs along the surface pushes neither way, whatever rounding says.
        clear = np.abs(speeds) > 1e-13 * np.abs(terms).sum(axis=2)
        if flow.until is not None:
            clear &= (flow.until.value * self.allowed >= 0)[:, None]
        return np.where(clear, np.sign(speeds), 0)


def _oriented(curve: ZeroCurve) -> ZeroCurve:
    steps, normals = np.diff(curve.places, axis=0), curve.normals[1:]
    leftward = np.nansum(steps[:, 0] * normals[:, 1] - steps[:, 1] * normals[:, 0])
    return curve if leftward >= 0 else rows_of(curve, slice(None, None, -1))


def segments(curve: ZeroCurve) -> list[Segment]:
    """The parts of a switching surface on which the two sides push against each other."""
    plus, minus = curve.pushes.T
    contacts = np.where(plus * minus < 0, np.where(plus < 0, ATTRACTING, REPELLING), -1)
    runs = np.split(np.arange(len(contacts)), np.flatnonzero(np.diff(contacts)) + 1)
    if len(runs) > 1 and np.array_equal(curve.places[0], curve.places[-1]):
        runs = [*runs[1:-1], np.append(runs[-1], runs[0])]
    found = [Segment(contacts[run[0]], curve.places[run]) for run in runs if contacts[run[0]] >= 0]
    return [one for one in found if np.ptp(one.places, axis=0).max() > _SHORTEST_SEGMENT]


def joined(curves: list[ZeroCurve], count: int) -> np.ndarray:
    """All the curves as `count` places, with NaN between them and after the last."""
    pieces = sorted((piece for curve in curves for piece in curve.pieces()), key=len, reverse=True)
    pieces = pieces[: count // 10]
    spare, total = count - 5 * len(pieces), sum(map(len, pieces))
    places, first = np.full((count, 2), np.nan), 0
    for piece in pieces:
        own = min(len(piece), 4 + spare * len(piece) // total)
        places[first : first + own] = piece[thinned(piece, own)]
        first += own + 1
    return places
