"""Where the fast entry rests in a plane, cut into branches that attract or repel throughout."""

import itertools
from typing import NamedTuple

import numpy as np

from ...flow import Flow
from ...portrait.window import Window, thinned
from ...portrait.zero_curves import ZeroSet
from .chart import Slice
from .landmarks import CROSSING, Landmarks, find_landmarks

BRANCH_POINTS = 100
_GRID = 121
_SQUARE = Window(np.zeros(2), np.ones(2), np.zeros(2, bool))
# How near a curve passes to a landmark on it. Where two cross, it may cut the corner by a cell.
_ON_CURVE, _AT_CROSSING = 3e-3, 2 / _GRID


class Section(NamedTuple):
    """All that lies in one plane, as places in it."""

    branches: list[np.ndarray]
    attracting: list[bool]
    landmarks: Landmarks
    finite: bool
    # Whether a landmark is, or a branch changes its stability where there is none, as at a kink.
    degenerate: bool


def section(plane: Slice) -> Section:
    def flow(places: np.ndarray) -> Flow:
        at = plane.at(places)
        return Flow(np.column_stack([at.value, at.gradient]), None)

    axis = np.linspace(0, 1, _GRID)
    places = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    grid = plane.at(places.reshape(-1, 2)).value.reshape(_GRID, _GRID)
    with np.errstate(all="ignore"):
        zeros = ZeroSet(flow, _SQUARE, lambda own: (own.rate[:, 0], own.rate[:, 1:]), 0.0)
        curves = [piece for curve in zeros.curves(grid) for piece in curve.pieces()]
        landmarks = find_landmarks(plane, curves)
    branches, attracting, degenerate = [], [], bool(landmarks.degenerate.any())
    edges = [*[None] * len(curves), *plane.edges]
    for edge, curve in zip(edges, curves + plane.edge_lines, strict=True):
        for piece in _cut(curve, landmarks):
            at = plane.at(piece, edge is not None)
            inward = at.gradient[:, 0] if edge is None else at.value * (1 - 2 * edge)
            turns = _turns(piece, inward < 0, landmarks)
            degenerate |= bool(len(turns))
            for first, last in itertools.pairwise([0, *turns, len(piece) - 1]):
                part = piece[first : last + 1]
                branches.append(part[thinned(part, BRANCH_POINTS)])
                attracting.append(bool(np.mean(inward[first : last + 1] < 0) > 0.5))
    return Section(branches, attracting, landmarks, bool(np.isfinite(grid).any()), degenerate)


def _turns(piece: np.ndarray, attracts: np.ndarray, landmarks: Landmarks) -> np.ndarray:
    """The points at which stability changes, away from any landmark and from the piece's ends."""
    known = np.vstack([landmarks.places, piece[[0, -1]]])
    turns = np.flatnonzero(np.diff(attracts))
    return turns[np.abs(piece[turns, None] - known).max(axis=2).min(axis=1) > _AT_CROSSING]


def _cut(curve: np.ndarray, landmarks: Landmarks) -> list[np.ndarray]:
    """The pieces between the landmarks on a curve, which end exactly at them."""
    curve, cuts = curve.copy(), set()
    closed = np.array_equal(curve[0], curve[-1])
    for place, kind in zip(landmarks.places, landmarks.kinds, strict=True):
        distances = np.hypot(*(curve - place).T)
        if distances.min() < (_AT_CROSSING if kind == CROSSING else _ON_CURVE):
            cuts.add(nearest := int(distances.argmin()))
            curve[nearest] = place
    ends = sorted({0, *cuts, len(curve) - 1})
    pieces = [curve[first : last + 1] for first, last in itertools.pairwise(ends)]
    if closed and len(pieces) > 1 and 0 not in cuts:
        pieces = [*pieces[1:-1], np.concatenate([pieces[-1], pieces[0]])]
    return [piece for piece in pieces if np.ptp(piece, axis=0).max() > 1e-6]
