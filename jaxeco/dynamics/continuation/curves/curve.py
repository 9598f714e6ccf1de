"""A curve of solutions, and Newton's method for the points on it."""

import abc
import contextlib
import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ....model import Real
from ....numerics.newton import Linearisation
from ...attractors.spans import coordinates_of
from ...totals import Pull
from .family import Face, Family
from .itinerary import Itinerary

_ITERATIONS, _WIDE = 9, 3e-5


class Stall(Exception):
    """No point was found. The argument is the reason, as the end of a branch gives it."""


class Spectrum(NamedTuple):
    """Eigenvalues or multipliers by falling `growth`, which is positive for an unstable one."""

    values: np.ndarray
    vectors: np.ndarray
    growth: np.ndarray
    # Rounding or the solver's error could give a growth below this either sign.
    noise: float
    # How many conserved totals it leaves out.
    totals: int = 0


class Outline(NamedTuple):
    """Each entry's range in the user's terms, and the observed value's peaks, highest first."""

    low: np.ndarray
    high: np.ndarray
    peaks: np.ndarray
    # Only a cycle of a switching model has one.
    itinerary: Itinerary | None = None
    # Of a cycle whose modes are given: how far it stays within the places where they apply.
    clearance: float = 1.0


@dataclasses.dataclass(eq=False)
class CurvePoint:
    """A solution. Its unknowns `x` end with the positions of the free parameters."""

    curve: Any
    x: np.ndarray
    tangent: np.ndarray
    local: Linearisation
    iterations: int
    # The point of the same curve from which it was reached.
    before: "CurvePoint | None" = None
    # That of Lyapunov, once it has been worked out at a Hopf point.
    coefficient: Any = None

    @property
    def position(self) -> float:
        return self.x[-1]

    @property
    def positions(self) -> np.ndarray:
        return self.curve.positions(self.x)

    @property
    def heading(self) -> np.ndarray:
        """The parameters' part of the tangent."""
        return self.curve.positions(self.tangent)

    @property
    def period(self) -> float:
        return self.curve.period(self.x)

    @functools.cached_property
    def spectra(self) -> tuple[Spectrum, Spectrum]:
        """That of the species present, and that of the absent ones as invaders."""
        return self.curve.spectra(self)

    @functools.cached_property
    def outline(self) -> Outline:
        return self.curve.outline(self)

    @functools.cached_property
    def extent(self) -> np.ndarray:
        """The lowest and highest value of each entry, on a scale that is logarithmic far out."""
        family, ends = self.curve.family, np.stack(self.outline[:2])
        relative = np.arcsinh(ends / family.sizes)
        return np.where(self.curve.real, relative, coordinates_of(family.layout, ends))

    @property
    def stable(self) -> bool:
        return all(np.all(own.growth < -own.noise) for own in self.spectra)

    def reversed(self) -> "CurvePoint":
        return dataclasses.replace(self, tangent=-self.tangent)


class Criterion(abc.ABC):
    """The one more equation that makes solutions in two parameters a curve of bifurcations."""

    type: str
    # What has happened where the `margin` is spent.
    limit = ""

    @abc.abstractmethod
    def value(self, point: CurvePoint) -> float:
        """It is 0 at the bifurcation, and smooth across it."""

    def near(self, point: CurvePoint) -> "Criterion":
        """The same condition for the neighbours of a point."""
        return self

    def margin(self, point: CurvePoint) -> float:
        """Positive while the zero of `value` is this bifurcation."""
        return 1.0

    def others(self, point: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        """The values of `point.spectra` without those that the condition holds critical."""
        own, invaders = point.spectra
        return own.values, invaders.values

    def regularised(self, slopes: np.ndarray) -> np.ndarray:
        """What Newton's method takes for an equilibrium's slopes by the entries present."""
        return slopes

    def matches(self, other: "Criterion") -> bool:
        return self.type == other.type


class Curve(abc.ABC):
    """The solutions of n equations in n + 1 unknowns, with some species held absent.

    In two parameters it `follows` a type of bifurcation, and the last equation is its `condition`,
    unless `linearise` gives that one too.
    """

    # Lengths are in the norm of `weights`: one e-fold of a density, or the parameter's range.
    tolerance: float
    shortest_step: float
    longest_step: float
    laps = 0
    kind: str
    # What has happened where the `margin` is spent.
    limit = "boundary_equilibrium"
    follows: str | None = None
    condition: Criterion | None = None

    def __init__(self, family: Family, face: Face) -> None:
        self.family, self.face = family, face
        self.present = ~face.absent
        self.real = family.layout.mask(Real)
        self.linear = self.real | face.absent

    @property
    @abc.abstractmethod
    def parameter_step(self) -> float:
        """The most of a step that the parameters may take.

        It is no round share of the range, so that no step lands on a bifurcation at a round value.
        """

    def under(self, family: Family, condition: Criterion | None = None) -> Self:
        """The same equations in a family that has the same parameters, with a condition."""
        curve = copy.copy(self)
        curve.family, curve.condition = family, condition
        curve.follows = self.follows if condition is None else condition.type
        return curve

    def positions(self, x: np.ndarray) -> np.ndarray:
        return x[-self.family.rank :]

    @abc.abstractmethod
    def linearise(self, x: np.ndarray) -> Linearisation: ...

    @abc.abstractmethod
    def weights(self, x: np.ndarray) -> np.ndarray:
        """The factors that free the unknowns of their units."""

    @abc.abstractmethod
    def nodes(self, x: np.ndarray) -> np.ndarray:
        """Points of the orbit, as rows of flat coordinates."""

    @abc.abstractmethod
    def period(self, x: np.ndarray) -> float: ...

    @abc.abstractmethod
    def spectra(self, point: CurvePoint) -> tuple[Spectrum, Spectrum]: ...

    @abc.abstractmethod
    def outline(self, point: CurvePoint) -> Outline: ...

    @abc.abstractmethod
    def on_face(self, face: Face, nodes: np.ndarray, x: np.ndarray) -> tuple["Curve", np.ndarray]:
        """The same kind of curve on another face, and `x` for it with these nodes."""

    def margin(self, point: CurvePoint) -> float:
        """Positive while the solution lies where its equations apply."""
        return 1.0

    def filled(self, entries: np.ndarray) -> np.ndarray:
        """Rows of flat coordinates, from those of the entries that are present."""
        nodes = self.face.edge[None].repeat(len(entries), 0)
        nodes[:, self.present] = entries
        return nodes

    def scale(self, nodes: np.ndarray) -> np.ndarray:
        """The change in each entry that counts as 1. A deep trough may move by many e-folds."""
        low, high = (nodes[0], nodes[0]) if len(nodes) == 1 else (nodes.min(0), nodes.max(0))
        return np.where(self.real, self.family.sizes + np.maximum(-low, high), 1 + (high - low) / 4)

    def pull(self, x: np.ndarray) -> tuple[Pull, np.ndarray]:
        """`Family.pull` on the entries of the first node that are present."""
        nodes, present = self.nodes(x), self.present
        scale = self.scale(nodes) * present
        pull, by_position = self.family.pull(self.positions(x), nodes[0], self.linear, scale)
        own = Pull(pull.offset[present], pull.slope[np.ix_(present, present)])
        return own, by_position[present]

    def correct(
        self, guess: np.ndarray, direction: np.ndarray | None = None, *, rough: bool = False
    ) -> CurvePoint:
        """The point in the plane through `guess` that is normal to `direction`.

        Its tangent points along `direction`. Without one, a single parameter is held, and the guess
        may be one of a continuum of solutions. With two, it is the nearest point. If there are as
        many equations as unknowns, it is their isolated solution. A `rough` point saves the last
        step, which would only bring its spectrum and tangent up to date.

        This is not `numerics.newton`, since the next step along the curve needs more than a root:
        the tangent from the last factorisation, and a quick refusal once steps stop contracting.
        """
        weights, x, limit, size = self.weights(guess), guess, 1.5, 1.0
        enough = self.tolerance**0.65 if rough else self.tolerance
        last, row = np.arange(len(x)) == len(x) - 1, None
        normal = last * 1.0 if direction is None else unit(direction * weights)
        for iteration in range(1, _ITERATIONS + 1):
            try:
                if self.condition is None:
                    local = self.linearise(x)
                    matrix, right = local.jacobian / weights, -local.residual
                else:
                    fresh = size**2 > self.tolerance
                    x, local, value, row = conditioned(self, x, weights, None if fresh else row)
                    steepness = np.linalg.norm(row)
                    matrix = np.vstack([local.jacobian / weights, row / steepness])
                    right = -np.append(local.residual, value / steepness)
                if len(matrix) == len(x):
                    step, tangent = np.linalg.solve(matrix, right), normal
                else:
                    if direction is None and self.follows:
                        normal = np.linalg.svd(matrix)[2][-1]
                    matrix, right = np.vstack([matrix, normal]), np.append(right, 0)
                    held = direction is None and not self.follows
                    if direction is not None:
                        right[-1] = normal @ ((guess - x) * weights)
                    step, tangent = _solved(matrix, right, last, held * self.tolerance)
            except np.linalg.LinAlgError:
                break
            size = float(np.linalg.norm(step))
            if not size < limit:
                break
            x = x + step / weights
            if size < enough and np.abs(matrix @ step - right).max() < self.tolerance:
                # Where a total leaks after all, the pull can balance the rates.
                leak = abs(self.pull(x)[0].offset) if self.family.total_count else 0
                if np.any(leak > 100 * self.tolerance):
                    break
                return self._found(CurvePoint(self, x, unit(tangent) / weights, local, iteration))
            limit = size * (2 if iteration == 1 else 0.8) + self.tolerance
        raise Stall("no convergence")

    def _found(self, point: CurvePoint) -> CurvePoint:
        if self.condition is not None and (near := self.condition.near(point)) != self.condition:
            point.curve = self.under(self.family, near)
        return point

    def locate(
        self, a: CurvePoint, b: CurvePoint, test: Callable[[CurvePoint], float]
    ) -> tuple[float, CurvePoint]:
        """The zero of `test` between two neighbours, and how far from `a` to `b` it lies."""
        from scipy.optimize import brentq

        known = {0.0: a, 1.0: b}

        def value(share: float) -> float:
            if share not in known:
                left, right = max(s for s in known if s < share), min(s for s in known if s > share)
                part = (share - left) / (right - left)
                guess = (1 - part) * known[left].x + part * known[right].x
                try:
                    # A point's spectrum is from before its last Newton step, so take one more.
                    known[share] = self.correct(self.correct(guess, b.x - a.x).x, b.x - a.x)
                except Stall:
                    # A guess can fall exactly on the point where two curves cross.
                    aside = 100 * self.tolerance * (b.x - a.x)
                    known[share] = self.correct(guess - aside, b.x - a.x)
            if np.isnan(result := test(known[share])):
                raise Stall("no convergence")
            return result

        if np.sign(value(0.0)) * np.sign(value(1.0)) > 0:
            raise Stall("no convergence")
        try:
            brentq(value, 0, 1, xtol=self.tolerance / 10, disp=False)
        except Stall:
            # Newton's method is singular where two curves cross, but by then the zero is close.
            if len(known) < 4:
                raise
        # The test may jump, and be smaller far from its change of sign than beside it.
        tests = {share: test(known[share]) for share in sorted(known)}
        pairs = (
            pair
            for pair in itertools.pairwise(tests)
            if tests[pair[0]] * np.sign(tests[pair[1]]) <= 0
        )
        bracket = min(pairs, key=lambda pair: pair[1] - pair[0])
        share = min(bracket, key=lambda s: abs(tests[s]))
        return share, dataclasses.replace(known[share], before=a)


def conditioned(
    curve: Curve, x: np.ndarray, weights: np.ndarray, row: np.ndarray | None
) -> tuple[np.ndarray, Linearisation, float, np.ndarray]:
    """The nearest solution but for the condition, its equations, the condition and its slopes.

    A condition says little about a point that is no solution, so its slopes, unless given as `row`,
    are differences between solutions. They steer the search, and the exact value ends it.
    """

    def solved(x: np.ndarray) -> tuple[np.ndarray, Linearisation, float, np.ndarray]:
        """Also the condition, and the two directions in which solutions go on."""
        assert curve.condition is not None
        limit = 1.0
        for _ in range(_ITERATIONS):
            local = curve.linearise(x)
            count = len(local.residual)
            basis, triangle = np.linalg.qr((local.jacobian / weights).T, mode="complete")
            repair = basis[:, :count] @ np.linalg.solve(triangle[:count].T, local.residual)
            size = np.sqrt(repair @ repair)
            # It goes on to the solver's own error, since a multiplier can be very sensitive.
            if size < curve.tolerance * (1e-3 if size < limit else 1):
                value = curve.condition.value(CurvePoint(curve, x, x, local, 0))
                return x, local, value, basis.T[count:]
            if not size < limit:
                break
            x, limit = x - repair / weights, size / 2
        raise Stall("no convergence")

    x, local, value, directions = solved(x)

    def beside(step: float) -> np.ndarray:
        return np.array([solved(y)[2] for y in x + step * directions / weights])

    if row is None:
        step = max(1e-7, 100 * curve.tolerance)
        slopes = (beside(step) - value) / step
        if not curve.laps and np.abs(slopes).max() < 1e-3:
            # Rounding would show in such small differences, as where a species is very rare.
            slopes = (beside(_WIDE) - beside(-_WIDE)) / (2 * _WIDE)
        row = slopes @ directions
    # Where a fold of cycles is shallow, the solver's error would keep Newton's method wandering.
    is_noise = curve.laps and abs(value) < 1e4 * curve.tolerance**2
    return x, local, 0.0 if is_noise else value, row


def _solved(
    bordered: np.ndarray, right: np.ndarray, last: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step and the tangent. With `slack`, the last unknown is held at any rank."""
    if not slack:
        step, tangent = np.linalg.solve(bordered, np.stack([right, last], axis=1)).T
        return step, tangent
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.abs(inverse := np.linalg.inv(bordered)).max() < 0.1 / slack**0.5:
            return inverse @ right * ~last, inverse[:, -1]
    step = np.linalg.lstsq(bordered, right, rcond=1e-2 * slack)[0]
    return step * ~last, np.linalg.svd(bordered[:-1])[2][-1]


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.sqrt(vector @ vector)


def spectrum(
    matrix: np.ndarray, growth: Callable[[np.ndarray], np.ndarray], noise: float
) -> Spectrum:
    """Of a conjugate pair, the one with the positive imaginary part comes first."""
    if not len(matrix):
        return Spectrum(np.zeros(0, complex), matrix, np.zeros(0), noise)
    if not np.isfinite(matrix).all():
        matrix = np.nan_to_num(matrix, posinf=1e300, neginf=-1e300)
    values, vectors = np.linalg.eig(matrix) if len(matrix) > 1 else (matrix.ravel(), 1 + 0 * matrix)
    growths = growth(values)
    order = np.lexsort((-values.imag, -growths))
    return Spectrum(values[order] + 0j, vectors[:, order], growths[order], noise)
