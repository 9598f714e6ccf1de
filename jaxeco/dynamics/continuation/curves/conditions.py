"""What holds at each kind of bifurcation, as one equation that is smooth across it."""

import dataclasses

import numpy as np

from .curve import Criterion, CurvePoint


@dataclasses.dataclass
class Turning(Criterion):
    """The equations are singular at fixed parameters."""

    type: str = "fold"

    def value(self, point: CurvePoint) -> float:
        if point.curve.laps:
            return _characteristic(point, 1)
        jacobian = point.local.jacobian / point.curve.weights(point.x)
        square = jacobian[:, : len(jacobian)]
        return np.linalg.slogdet(square)[0] * np.linalg.svd(square, compute_uv=False)[-1]

    def others(self, point: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        own, invaders = super().others(point)
        return _without_nearest(own, 1 if point.curve.laps else 0), invaders


@dataclasses.dataclass
class Branching(Criterion):
    """An eigenvalue is 0 where a symmetry keeps the equilibrium from turning back.

    Two sheets cross there. Shifting that eigenvalue by `rate` keeps Newton's method on the one that
    has the symmetry. Without one it does not converge.
    """

    rate: float
    type = "branch_point"

    def value(self, point: CurvePoint) -> float:
        values = point.spectra[0].values
        return values[np.argmin(np.abs(values))].real

    def others(self, point: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        own, invaders = super().others(point)
        return _without_nearest(own, 0), invaders

    def regularised(self, slopes: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eig(slopes)
        k = np.argmin(np.abs(values))
        return slopes + self.rate * np.outer(vectors[:, k], np.linalg.inv(vectors)[k]).real


class Doubling(Criterion):
    """A multiplier is -1."""

    type = "period_doubling"

    def value(self, point: CurvePoint) -> float:
        return _characteristic(point, -1)

    def others(self, point: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        own, invaders = super().others(point)
        return _without_nearest(own, -1), invaders


@dataclasses.dataclass
class Rotation(Criterion):
    """A complex pair is critical: two eigenvalues sum to 0, or two multipliers have the product 1.

    Sum and product stay smooth where the pair turns real, and the curve ends. Of several pairs it
    is the one most like that of the last point, which had this `total` and `product`.
    """

    type: str
    total: float
    product: float

    @property
    def limit(self) -> str:  # type: ignore[override]
        return "bogdanov_takens" if self.type == "hopf" else "resonance"

    def value(self, point: CurvePoint) -> float:
        here = self.near(point)
        return here.total if self.type == "hopf" else here.product - 1

    def margin(self, point: CurvePoint) -> float:
        here = self.near(point)
        return 4 * here.product - here.total**2

    def near(self, point: CurvePoint) -> "Rotation":
        pair = point.spectra[0].values[self._pair(point)]
        return Rotation(self.type, pair.sum().real, pair.prod().real)

    def others(self, point: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        own, invaders = super().others(point)
        return np.delete(own, self._pair(point)), invaders

    def _pair(self, point: CurvePoint) -> list[int]:
        values = point.spectra[0].values
        a, b = values[:, None], values
        apart = np.abs(a + b - self.total) + np.abs(np.sqrt(a * b) - np.sqrt(self.product + 0j))
        possible = (a == b.conj()) | ((a.imag == 0) & (b.imag == 0))
        possible &= np.isfinite(apart) & ~np.eye(len(values), dtype=bool)
        return list(divmod(int(np.argmin(np.where(possible, apart, np.inf))), len(values)))


@dataclasses.dataclass(eq=False)
class Invasion(Criterion):
    """The absent species whose mode is most like `vector` neither grow nor decline."""

    vector: np.ndarray
    type = "invasion"

    def value(self, point: CurvePoint) -> float:
        return point.spectra[1].growth[self._mode(point)]

    def near(self, point: CurvePoint) -> "Invasion":
        return Invasion(point.spectra[1].vectors[:, self._mode(point)])

    def others(self, point: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        own, invaders = super().others(point)
        return own, np.delete(invaders, self._mode(point))

    def matches(self, other: Criterion) -> bool:
        return isinstance(other, Invasion) and np.array_equal(self.invaders, other.invaders)

    @property
    def invaders(self) -> np.ndarray:
        """Which of the absent entries take part."""
        return np.abs(self.vector) > 1e-9 * np.abs(self.vector).max()

    def _mode(self, point: CurvePoint) -> int:
        return int(np.argmax(np.abs(self.vector.conj() @ point.spectra[1].vectors)))


@dataclasses.dataclass
class OnTheBorder(Criterion):
    """The number that says on which side a point lies is 0."""

    type: str

    def value(self, point: CurvePoint) -> float:
        return point.local.detail[1]


def _characteristic(point: CurvePoint, multiplier: float) -> float:
    """The polynomial whose roots are the multipliers, scaled so that large ones do not count."""
    values = point.spectra[0].values
    return np.prod((values - multiplier) / np.hypot(1, np.abs(values))).real


def _without_nearest(values: np.ndarray, critical: float) -> np.ndarray:
    """Where two values meet, only their sum is accurate, so the other one is given all of that."""
    if len(values) < 2:
        return values[:0]
    nearest = int(np.argmin(np.abs(values - critical)))
    error, rest = values[nearest] - critical, np.delete(values, nearest)
    partner = np.argmin(np.abs(rest - values[nearest].conj()))
    if error.imag or not rest[partner].imag:
        rest[partner] = (rest[partner] + error).real
    return rest
