"""Locating the four sliding bifurcations of cycles, and grazing without sliding.

At each, the cycle gains or loses one arc. Its mode and those of its neighbours name the type.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from ....solve import SLIDING
from ..curves.curve import CurvePoint, Stall
from ..curves.cycles import CycleCurve
from ..curves.itinerary import Itinerary
from .arcs import SURFACE, Arc, ArcCurve, speed_of, turn_of

# A step in which more than one arc changes is halved up to this often.
_HALVINGS = 7
_SEGMENTS_A_LAP, _FEWEST_SEGMENTS = 8, 2


def between(a: CurvePoint, b: CurvePoint) -> list[CurvePoint]:
    """The cycles from `a` to `b` at which the itinerary changes, in order."""
    first, last = a.outline.itinerary, b.outline.itinerary
    if first is None or last is None:
        return []
    return _within(a.curve, (a.x, first), (b.x, last), _HALVINGS)


def just_ahead(point: CurvePoint) -> CurvePoint | None:
    """The one that stopped a branch here, since the branch turns a sharp corner at it, or ends."""
    curve, own, found = point.curve, point.outline.itinerary, []
    if own is None:
        return None
    # An arc may be about to vanish.
    shorter = own.without(int(np.argmin(own.durations))).merged() if len(own.modes) > 1 else own
    for reach in (1e-3, 1e-2):
        ahead = point.x + reach * point.tangent
        for other in (curve.outline_at(ahead).itinerary, shorter):
            found += _within(curve, (point.x, own), (ahead, other), 0)
    for arc in np.flatnonzero(own.modes * np.roll(own.modes, 1) < 0).tolist():
        # A crossing may be about to arrive at a tangent, beyond which the surface repels.
        rest = own.from_arc(arc)
        with contextlib.suppress(Stall):
            last = _solved(
                curve, point.x, rest, "crossing_sliding", SURFACE, speed_of(rest.modes[-1])
            )
            found += [last] * _is_near(last, (point.x, point.x), own, 0.01)

    def distance(other: CurvePoint) -> float:
        return abs(other.position - point.position) + abs(np.log(other.period / point.period))

    return min(found, key=distance, default=None)


def cycles_beside(at: CurvePoint) -> Iterator[CurvePoint]:
    """Cycles of the model near a sliding bifurcation. Both kinds may lie on one side of it."""
    smooth = ArcCurve(at.curve, at.curve.arcs, None, None)
    with contextlib.suppress(Stall):
        here = smooth.correct(at.x)
        for reach in (5e-3, -5e-3):
            curve, guess = smooth.evened(here.x + reach * here.tangent)
            for shift in abs(reach * here.tangent[-1]) * np.array([1, -1]):
                guess[-1] = at.position + shift
                with contextlib.suppress(Stall):
                    point = curve.correct(guess.copy())
                    if abs(np.log(point.period / at.period)) < 0.1 and 0 <= point.position <= 1:
                        yield point if point.tangent[-1] * shift > 0 else point.reversed()


def arcs_of(itinerary: Itinerary, laps: int) -> list[Arc]:
    """An arc starts where it meets the surface, or where its side turns away from sliding."""
    modes, shares = itinerary.modes.tolist(), itinerary.durations / itinerary.period
    counts = np.maximum(np.ceil(_SEGMENTS_A_LAP * laps * shares), _FEWEST_SEGMENTS).astype(int)
    return [
        Arc(mode, speed_of(mode) if modes[k - 1] == SLIDING else SURFACE, int(counts[k]))
        for k, mode in enumerate(modes)
    ]


def node_times(itinerary: Itinerary, arcs: list[Arc]) -> np.ndarray:
    each = zip(itinerary.starts, itinerary.durations, arcs, strict=True)
    return np.hstack([t + span * np.arange(a.segments) / a.segments for t, span, a in each])


_Sighting = tuple[np.ndarray, Itinerary]


def _within(curve: CycleCurve, a: _Sighting, b: _Sighting, halvings: int) -> list[CurvePoint]:
    if a[1].is_like(b[1]):
        return []
    (x, longer), (_, shorter) = sorted((a, b), key=lambda own: -len(own[1].modes))
    length = np.linalg.norm((b[0] - a[0]) * curve.weights(x)) + 100 * curve.tolerance
    for itinerary, arc in _new_arcs(longer, shorter):
        with contextlib.suppress(Stall):
            found = _vanishing(curve, x, itinerary, arc)
            if _is_near(found, (a[0], b[0]), itinerary, length):
                return [found]
    if not halvings:
        return []
    middle = (a[0] + b[0]) / 2
    with contextlib.suppress(Stall):
        middle = curve.correct(middle, b[0] - a[0]).x
    seen: _Sighting = middle, curve.outline_at(middle).itinerary  # type: ignore[assignment]
    return _within(curve, a, seen, halvings - 1) + _within(curve, seen, b, halvings - 1)


def _is_near(
    found: CurvePoint, ends: tuple[np.ndarray, ...], like: Itinerary, length: float
) -> bool:
    """Whether a located point is a cycle of the model, on a stretch of this length."""
    low, high = sorted(x[-1] for x in ends)
    # At a corner the parameter may turn back, and the point lie beyond both ends.
    slack = length if length < 0.02 else 100 * found.curve.tolerance
    near = max(low - slack, 0) <= found.position <= min(high + slack, 1)
    near &= abs(np.log(found.period / like.period)) < 3 * length
    return bool(near and found.curve.margin(found) > 0)


def _new_arcs(longer: Itinerary, shorter: Itinerary) -> Iterator[tuple[Itinerary, int]]:
    """In a symmetric model two arcs appear at once, and one of them can stand for both."""
    spans, options = np.sort(longer.durations), [longer]
    if len(spans) > 2 and spans[1] < 1.01 * spans[0]:
        options.append(longer.without(int(np.argmin(longer.durations))).merged())
    for itinerary in options:
        for arc in list(itinerary.arcs_lacking_in(shorter))[:2]:
            yield itinerary, arc


def _vanishing(curve: CycleCurve, x: np.ndarray, itinerary: Itinerary, arc: int) -> CurvePoint:
    """The nearby cycle on which this arc has just shrunk to a point."""
    before, mode, after = itinerary.modes.take([arc - 1, arc, arc + 1], mode="wrap").tolist()
    rest = itinerary.without(arc).from_arc(arc % (len(itinerary.modes) - 1))
    if before == after == SLIDING:
        name, start, critical = "adding_sliding", turn_of(mode), speed_of(mode)
    elif before == after:
        name, start, critical = "grazing_sliding", speed_of(before), SURFACE
    elif mode == SLIDING:
        name, start, critical = "crossing_sliding", SURFACE, speed_of(after)
    elif after == SLIDING:
        name, start, critical = "switching_sliding", SURFACE, speed_of(mode)
    else:
        raise Stall("no convergence")
    found = _solved(curve, x, rest, name, start, critical)
    if critical == SURFACE and found.curve.touches_both_sides(found.x):
        found.curve.follows = "grazing"
    return found


def _solved(
    curve: CycleCurve, x: np.ndarray, itinerary: Itinerary, name: str, start: int, critical: int
) -> CurvePoint:
    """The nearby cycle with these arcs, at whose first node `start` and `critical` are 0."""
    arcs = arcs_of(itinerary, curve.laps)
    arcs[0] = arcs[0]._replace(start=start)
    chain = ArcCurve(curve, arcs, name, critical)
    nodes = curve.sampled(x, node_times(itinerary, arcs))
    phase = curve.phase_at(x) + curve.laps * itinerary.starts[0] / itinerary.period
    return chain.correct(chain.joined(nodes, itinerary.durations, phase, curve.positions(x)))
