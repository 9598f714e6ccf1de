"""The special points on a curve of bifurcations, where a second thing is critical."""

from collections.abc import Callable, Iterator

import numpy as np

from ..bifurcations import Bifurcation, turning
from ..criticality import Coefficient, lyapunov_coefficient
from ..curves.curve import CurvePoint
from ..endings import amplitude, halved

_Test = Callable[[CurvePoint], float]
# For each type of curve of equilibria: what it is if a real eigenvalue, a complex pair or an
# invader's growth passes through 0 as well.
_NAMES = {
    "fold": ("bogdanov_takens", "zero_hopf", None),
    "hopf": ("zero_hopf", "double_hopf", "zero_hopf"),
    "invasion": (None, "zero_hopf", None),
}


def between(a: CurvePoint, b: CurvePoint) -> list[Bifurcation]:
    """Those from `a` to `b` in order, up to one that ends the curve."""
    curve, last = a.curve, []
    for owner in filter(None, (curve.condition, curve)):
        if owner.margin(b) < 0 < owner.margin(a):
            b = curve.locate(a, b, owner.margin)[1]
            last = [Bifurcation(owner.limit, b, ends=True)]
    found = [*_crossings(a, b)] if curve.kind == "equilibrium" and curve.follows in _NAMES else []
    if curve.follows == "fold" and turning(a, b) < 0 and _is_clear(a, b) and halved(a) is None:
        found += _zero("cusp", a, b, lambda point: point.heading @ a.heading)
    if curve.follows == "hopf":
        near = b
        if last and last[0].type == "bogdanov_takens":
            level = 1e-4 * curve.condition.margin(a)
            near = curve.locate(a, b, lambda point: curve.condition.margin(point) - level)[1]
        if all(abs(own.value) > own.noise for own in map(coefficient_at, (a, near))):
            found += _zero("generalised_hopf", a, near, _without_pole)
    direction = (b.x - a.x) * curve.weights(a.x) ** 2
    return sorted(found, key=lambda at: at.point.x @ direction) + last


def frequency(point: CurvePoint) -> float:
    """That of a point on a curve of Hopf points."""
    return max(point.curve.condition.near(point).product, 0) ** 0.5


def coefficient_at(point: CurvePoint) -> Coefficient:
    if point.coefficient is None:
        point.coefficient = lyapunov_coefficient(point, frequency(point))
    return point.coefficient


def _is_clear(a: CurvePoint, b: CurvePoint) -> bool:
    """Errors can turn back a fold that hardly moves, and one of small cycles or in short steps."""
    curve = a.curve
    if not curve.laps:
        return bool(np.linalg.norm(b.heading - a.heading) > 1e-5)
    long = np.linalg.norm((b.x - a.x) * curve.weights(a.x)) > 3 * curve.tolerance**0.5
    return bool(long and (curve.forced or amplitude(a)[0] > 100 * curve.tolerance**0.5))


def _zero(name: str, a: CurvePoint, b: CurvePoint, test: _Test) -> list[Bifurcation]:
    """The point at which the test changes sign, unless it jumps there."""
    if not test(a) * test(b) < 0:
        return []
    point = a.curve.locate(a, b, test)[1]
    smooth = abs(test(point)) < 1e-2 * abs(test(b) - test(a))
    if name == "cusp":
        # The curve must stop, and not just swing round.
        smooth &= np.linalg.norm(point.heading) < 1e-2 * np.linalg.norm(b.heading - a.heading)
    return [Bifurcation(name, point)] * bool(smooth)


def _without_pole(point: CurvePoint) -> float:
    """The coefficient changes sign through infinity with any real eigenvalue."""
    others = _others(point, 0)
    return (
        coefficient_at(point).value
        * np.prod(others / np.hypot(others.real, np.hypot(others.imag, frequency(point)))).real
    )


def _others(point: CurvePoint, part: int) -> np.ndarray:
    """The eigenvalues that the curve does not hold critical, by falling real part."""
    values = point.curve.condition.others(point)[part]
    values = values[np.isfinite(values)]
    return values[np.lexsort((-values.imag, -values.real))]


def _crossings(a: CurvePoint, b: CurvePoint) -> Iterator[Bifurcation]:
    noise = max(a.spectra[0].noise, b.spectra[0].noise)
    for part in (0, 1):
        before, after = _others(a, part), _others(b, part)
        clear = np.maximum(np.abs(before.real), np.abs(after.real)) > noise
        for k in np.flatnonzero((before.real * after.real < 0) & clear).tolist():

            def growth(point: CurvePoint, part: int = part, k: int = k) -> float:
                return _others(point, part)[k].real

            for at in _zero("", a, b, growth):
                turns = _others(at.point, part)[k].imag
                name = _NAMES[a.curve.follows][2 if part else int(turns != 0)]
                if name is not None and turns >= 0:
                    yield Bifurcation(name, at.point)
