"""Whether a point lies on a curve that was followed before."""

import contextlib

import numpy as np

from .curves.curve import Curve, CurvePoint, Stall


def lies_before(point: CurvePoint, end: CurvePoint) -> bool:
    """Whether `point` is on the stretch of curve that led to `end`."""
    start, in_plane = end.before or end, len(point.positions) > 1
    # In a plane the curve bulges out between its points.
    slack = np.abs(end.positions - start.positions).max() / 2 + 1e-6 if in_plane else 1e-9
    for own, first, last in zip(point.positions, start.positions, end.positions, strict=True):
        if not min(first, last) - slack <= own <= max(first, last) + slack:
            return False
    if not are_alike(point.curve, end.curve):
        return False
    own, first, last = map(signature, (point, start, end))
    if np.any(np.abs(own - (first + last) / 2) > np.abs(last - first) + 0.02):
        return False

    def offset(other: CurvePoint) -> float:
        if not in_plane:
            return other.position - point.position
        return (signature(other) - own) @ (last - first) / (np.linalg.norm(last - first) + 1e-300)

    offsets = np.array([offset(start), offset(end)])
    twin = (start, end)[np.argmin(np.abs(offsets))]
    if np.abs(offsets).min() > 1e-9 and offsets.prod() < 0:
        with contextlib.suppress(Stall):
            twin = end.curve.locate(start, end, offset)[1]
    return coincide(point, twin)


def are_alike(a: Curve, b: Curve) -> bool:
    """Whether two curves are of one kind, so that they may be the same."""
    if a.kind != b.kind or not a.face.equals(b.face):
        return False
    if a.condition is not None and b.condition is not None:
        return a.condition.matches(b.condition)
    return a.family.rank == 1 or a.follows == b.follows


def coincide(a: CurvePoint, b: CurvePoint) -> bool:
    tolerance = max(100 * a.curve.tolerance, 1e-5)
    apart = np.abs(signature(a) - signature(b))
    if a.curve.laps and a.curve.follows == "fold":
        # The parameters stand still at a fold, so they are known far better than the orbit.
        apart[:-2] /= 100
    return a.curve.face.equals(b.curve.face) and apart.max() < tolerance


def signature(point: CurvePoint) -> np.ndarray:
    """Numbers without units that tell one orbit from another, wherever its nodes lie."""
    # How long an orbit is made to linger at a saddle says nothing about it.
    timed = point.curve.laps and point.curve.follows != "sliding_homoclinic"
    return np.hstack([*point.extent, np.log(point.period) if timed else 0, point.positions])
