"""Whether the cycle of a Hopf point is born stable: the first Lyapunov coefficient.

The formula is Kuznetsov's (Elements of Applied Bifurcation Theory, section 5.4), for equations of
which the last, that of the switching surface, is algebraic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from ...model import Fraction
from ...solve import System
from ..equilibria.rest_points import residual
from .curves.curve import CurvePoint

CRITICALITIES = ("supercritical", "subcritical", "degenerate")
# A coefficient that is this small beside its terms is their rounding.
_ROUNDING = 1e-8


class Coefficient(NamedTuple):
    """It is negative if the cycle is stable within the plane that it turns in."""

    value: float
    noise: float

    @property
    def criticality(self) -> int:
        """A position in `CRITICALITIES`, or -1 if the coefficient could not be had."""
        if np.isnan(self.value):
            return -1
        return int(self.value > 0) if abs(self.value) > self.noise else 2


def lyapunov_coefficient(point: CurvePoint, frequency: float) -> Coefficient:
    """At an equilibrium with the eigenvalue `frequency * 1j`."""
    curve, unknown = point.curve, point.curve.unknown
    member, at = curve.as_point(point.x)
    scale = 1 / curve.weights(point.x)[: unknown.sum()]
    restoring, stretch = _restoring(point, frequency)
    matrix = point.local.detail[0] - np.pad(restoring * stretch, (0, 1))
    matrix = matrix[np.ix_(unknown, unknown)] * scale / scale[:, None]
    mass = np.diag(np.arange(len(matrix)) < len(matrix) - 1)

    def forms(*triples: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The second derivative in the first two directions of each, and the third in all."""
        count, directions = len(triples), np.zeros((len(triples), 3, len(at)))
        directions[..., unknown] = np.array(triples) * scale
        each = (np.broadcast_to(x, (count, *np.shape(x))) for x in (at, curve.mode, restoring))
        second, third = member.repeat(count).evaluate(_derivatives, directions, *each)
        return second[:, unknown] / scale, third[:, unknown] / scale

    try:
        left, right = _null_vectors(matrix - 1j * frequency * mass)
        right = right / np.linalg.norm(right[:-1])
        left, a, b = left / (left @ mass @ right), right.real, right.imag
        (aa, ab, _, bb), (aaa, abb, aab, bbb) = forms((a, a, a), (a, b, b), (a, a, b), (b, b, b))
        shift = -np.linalg.solve(matrix, aa + bb)
        harmonic = np.linalg.solve(2j * frequency * mass - matrix, aa - bb + 2j * ab)
    except (ValueError, TypeError, NotImplementedError):
        # The matrix is singular, or JAX cannot take three derivatives of the user's rates.
        return Coefficient(np.nan, np.nan)
    c, d = harmonic.real, harmonic.imag
    pairs = (a, shift), (b, shift), (a, c), (b, d), (a, d), (b, c)
    a_shift, b_shift, ac, bd, ad, bc = forms(*((*pair, a) for pair in pairs))[0]
    terms = [aaa + abb + 1j * (aab + bbb), 2 * (a_shift + 1j * b_shift), ac + bd + 1j * (ad - bc)]
    value, size = (left @ sum(terms)).real, np.abs(left) @ sum(map(np.abs, terms))
    return Coefficient(value / (2 * frequency), _ROUNDING * size / (2 * frequency))


def _null_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the left and on the right. Rows are balanced first, since their rates may differ a lot."""
    rows = np.abs(matrix).max(axis=1)
    left, _, right = np.linalg.svd(matrix / rows[:, None])
    return left[:, -1].conj() / rows, right[-1].conj()


def _restoring(point: CurvePoint, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that makes conserved totals decay to the start's, and the states' own slopes.

    That leaves the motion with these totals as it is.
    """
    curve, layout = point.curve, point.curve.family.layout
    states = layout.decode(curve.nodes(point.x)[0], curve.linear)
    stretch = np.where(curve.linear, 1, states * np.where(layout.mask(Fraction), 1 - states, 1))
    if not curve.family.total_count:
        return np.zeros((layout.size, layout.size)), stretch
    weights = curve.family.totals(point.positions).weights
    scale = curve.scale(curve.nodes(point.x)) * curve.present
    inverse = scale[:, None] * np.linalg.pinv(weights * stretch * scale, rtol=1e-11)
    return rate * inverse @ weights, stretch


def _derivatives(
    system: System, u: Array, directions: Array, point: Array, mode: Array, restoring: Array
) -> tuple[Array, Array]:
    def equations(point: Array) -> Array:
        states = system.layout.decode(point[:-1], system.layout.join(system.linear))
        return residual(system, point, mode) - jnp.append(restoring @ states, 0)

    def first(point: Array) -> Array:
        return jax.jvp(equations, (point,), (directions[0],))[1]

    def second(point: Array) -> Array:
        return jax.jvp(first, (point,), (directions[1],))[1]

    return jax.jvp(second, (point,), (directions[2],))
