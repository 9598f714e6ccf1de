"""The reasons for which a curve ends before a bound."""

import contextlib
from typing import NamedTuple

import numpy as np

from ...model import Fraction
from .curves.curve import CurvePoint, Stall
from .curves.family import Face

ENDS = (
    "bound",
    "closed loop",
    "shrank to a point",
    "period halved",
    "population vanished",
    "period unbounded",
    "state unbounded",
    "too unstable",
    "neutral family",
    "no convergence",
    "solver failed",
    "max_points",
    "orbit changed",
    "resonance",
    "stopped",
)
# A cycle of several laps is left once a multiplier is this large: it will hardly be stable again.
_TOO_UNSTABLE = 1e3
_SMALLEST_CYCLE = 0.015


class Terminus(NamedTuple):
    reason: str
    # A point of the curve that this one ran into.
    successor: CurvePoint | None = None


def amplitude(point: CurvePoint) -> tuple[float, float]:
    """The spread of a cycle's nodes, and its rate of change along the tangent."""
    curve = point.curve
    weights = curve.weights(point.x)
    scaled = np.stack([point.x, point.tangent]) * weights
    nodes, change = scaled[:, : curve.entries].reshape(2, curve.count, -1)
    nodes = nodes - nodes.mean(axis=0)
    size = float(np.linalg.norm(nodes))
    return size, np.sum(nodes * change) / max(size, 1e-300)


def halved(point: CurvePoint) -> CurvePoint | None:
    """The cycle of half the period, if `point` is about to merge with one."""
    if point.curve.laps and not (point.curve.forced and point.curve.laps % 2):
        with contextlib.suppress(Stall):
            half = point.curve.resampled(point.x, half=True)
            alike = np.abs(half.extent - point.extent) < 0.3 * point.curve.scale(point.extent)
            if abs(np.log(2 * half.period / point.period)) < 0.05 and alike.all():
                return half
    return None


def ending(
    start: CurvePoint, here: CurvePoint, there: CurvePoint, shortest_period: float
) -> Terminus | None:
    """Why the curve is not worth following beyond the step to `there`, if it is not."""
    curve, moved = there.curve, np.linalg.norm(there.positions - here.positions)
    if curve.laps:
        if not curve.forced and amplitude(there)[0] < min(_SMALLEST_CYCLE, amplitude(here)[0]):
            return Terminus("shrank to a point")
        if curve.laps > 1 and np.abs(there.spectra[0].values).max(initial=0) > _TOO_UNSTABLE:
            return Terminus("too unstable")
        if there.period > 5 * shortest_period and moved < 1e-3 * np.log(there.period / here.period):
            return Terminus("period unbounded")

    # An entry runs away if it moves by e-folds while the parameter all but stands still.
    low, high = (there.extent - here.extent) * curve.present
    fraction = curve.family.layout.mask(Fraction)
    to_one = fraction & (low > 0) & (there.extent[0] > 0)
    to_edge = np.where(to_one, np.minimum(low, high), -np.maximum(low, high))
    outward = np.where(curve.real, 0, to_edge)
    fastest = np.maximum(np.abs(low), np.abs(high)).max()
    fading = outward > 0.2 * fastest
    fades_alone = fading.any() and np.all(np.abs(high[~fading]) < 0.02 * fastest)
    if curve.follows or curve.kind == "tangent point":
        # At a cusp the parameters only pause. A species that has fallen this far is dying out.
        fallen = np.abs(there.extent - start.extent)[1, fading].max(initial=0) > 3
        if fades_alone and _stands_still(here, there, 2e-6 if fallen else 0):
            return Terminus("population vanished")
        if _stands_still(here, there, 0) and _loses_an_arc(here, there):
            return Terminus("orbit changed")
    elif fades_alone and moved < 1e-3 * fastest:
        face = Face(curve.face.absent | fading, np.where(fading, to_one, curve.face.edge))
        boundary, guess = curve.on_face(face, curve.nodes(there.x), there.x)
        with contextlib.suppress(Stall):
            if _meets(there, successor := boundary.correct(guess)):
                return Terminus("population vanished", successor)
    far = 25 if curve.laps else 8
    if moved < 1e-9 * fastest and np.any(np.abs(there.extent - _start_extent(there)) > far):
        return Terminus("population vanished" if fading.any() else "state unbounded")
    return None


def _meets(inner: CurvePoint, on_face: CurvePoint) -> bool:
    """At a fold too the parameter stands still. Only at a face is invasion just as critical."""
    own, invaders = inner.spectra[0], on_face.spectra[1]
    least = 10 * (np.abs(own.growth).min(initial=np.inf) + own.noise + invaders.noise)
    return on_face.curve.margin(on_face) > 0 and np.abs(invaders.growth).min() <= least


def _start_extent(point: CurvePoint) -> np.ndarray:
    curve = point.curve
    typical = np.where(curve.real, 0, np.log(curve.family.sizes))
    return np.where(curve.present, typical, point.extent)


def _stands_still(here: CurvePoint, there: CurvePoint, enough: float) -> bool:
    """Whether the parameters do over a long step, or over any go more slowly than `enough`."""
    curve = there.curve
    pace = max(np.abs(here.heading).max(), np.abs(there.heading).max())
    length = np.linalg.norm((there.x - here.x) * curve.weights(here.x))
    return pace < enough or (pace < 300 * curve.tolerance and length > 0.1 * curve.longest_step)


def _loses_an_arc(here: CurvePoint, there: CurvePoint) -> bool:
    if there.curve.limit != "orbit changed":
        return False
    before, after = (own.curve.durations(own.x) / own.period for own in (here, there))
    return bool(np.any(after < np.minimum(1e-4, before)))
