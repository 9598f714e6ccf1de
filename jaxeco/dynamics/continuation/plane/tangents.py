"""The ends of sliding segments in a plane of two states, where one side is tangent to the surface.

A segment is born where two such points of one side meet, or where those of both sides do.
"""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ...._arrays import Array
from ....numerics.newton import Linearisation, newton
from ....solve import MINUS, PLUS, System
from ...equilibria.guesses import Box, Guesses
from ...equilibria.rest_points import scales, sides_at
from ..bifurcations import Bifurcation, turning
from ..curves.curve import CurvePoint, Spectrum, Stall
from ..curves.equilibria import EquilibriumCurve
from ..curves.family import Face, Family

_GUESSES, _ITERATIONS = 512, 40
# Where the other side's push is this small, the two sides agree and nothing slides.
_ROUNDING = 1e-11
_NOTHING = Spectrum(np.zeros(0, complex), np.zeros((0, 0)), np.zeros(0), 0.0)


class TangentCurve(EquilibriumCurve):
    """The points of the surface at which the side `mode` runs along it."""

    kind, limit = "tangent point", "stopped"

    @staticmethod
    def equations(system: System, point: Array, mode: Array) -> tuple[Array, Array]:
        """The side is told by the other side's push, as a share of the most that it could be."""
        sides, join = sides_at(system, point[:-1]), system.layout.join
        own = jnp.where(mode == PLUS, sides.plus_speed, sides.minus_speed)
        other = jnp.where(mode == PLUS, sides.minus_speed, sides.plus_speed)
        error = jnp.stack([sides.surface.value, own, point[-1] - (mode == PLUS)])
        rate = jnp.abs(join(sides.plus)) + jnp.abs(join(sides.minus))
        most = jnp.sum(jnp.abs(join(sides.surface.gradient))) * jnp.sum(rate)
        return error, other / most

    def margin(self, point: CurvePoint) -> float:
        if self.family.layout.equations.until is None:
            return 1.0
        member, at = self.as_point(point.x)
        return float(member.at(at[None, :-1]).evaluate(_until)[0])

    def spectra(self, point: CurvePoint) -> tuple[Spectrum, Spectrum]:
        return _NOTHING, _NOTHING


def has_segments(family: Family) -> bool:
    layout = family.layout
    return layout.equations.switch is not None and layout.size == 2 and not layout.uses_time


def tangent_points(family: Family, position: float) -> Iterator[CurvePoint]:
    """Those that Newton's method reaches from guesses at every scale."""
    layout, member = family.layout, family.at([position])
    guesses = Guesses(layout, Box.of(layout, None), _GUESSES)
    around = guesses.around(family.sizes[None])[0, 1:][np.isnan(guesses.faces).all(axis=1)]
    u, linear = layout.encode(around)
    members, face = member.repeat(len(u)).at(u, linear), Face(np.zeros(2, bool), np.zeros(2))
    sizes = np.broadcast_to(family.sizes, u.shape)
    for mode in (PLUS, MINUS):
        curve = TangentCurve(family, face, mode)
        ends, found = members.evaluate(_refined, np.full(len(u), mode), sizes, batch=len(u))
        rounded = np.round(ends[found] / np.where(curve.real, family.sizes, 1), 6)
        for end in ends[found][np.unique(rounded, axis=0, return_index=True)[1]][:16]:
            with contextlib.suppress(Stall):
                point = curve.correct(curve.pack(end, position))
                if point.curve.margin(point) > 0 and abs(point.local.detail[1]) > _ROUNDING:
                    yield point


def between(a: CurvePoint, b: CurvePoint) -> list[Bifurcation]:
    """The births of sliding segments from `a` to `b`."""
    curve, found = a.curve, []
    if curve.margin(b) < 0:
        b = curve.locate(a, b, curve.margin)[1]
        found.append((2.0, Bifurcation(curve.limit, b, ends=True)))
    tests = {"double_tangency": lambda p: p.tangent[-1], "two_fold": lambda p: p.local.detail[1]}
    pushes = [tests["two_fold"](point) for point in (a, b)]
    turns, meets = turning(a, b) < 0, min(pushes) < -_ROUNDING and max(pushes) > _ROUNDING
    for name in ["double_tangency"] * turns + ["two_fold"] * bool(meets):
        share, point = curve.locate(a, b, tests[name])
        found.append((share, Bifurcation(name, point)))
    return [bifurcation for _, bifurcation in sorted(found, key=lambda entry: entry[0])]


def _refined(system: System, u: Array, mode: Array, sizes: Array) -> tuple[Array, Array]:
    def error(u: Array) -> Array:
        return TangentCurve.equations(system, jnp.append(u, 0), mode)[0][:2]

    def linearise(u: Array, *_: Array) -> Linearisation:
        return Linearisation(error(u), jax.jacfwd(error)(u))

    def solve(local: Linearisation) -> Array:
        return -jnp.linalg.solve(local.jacobian, local.residual)

    def advance(u: Array, local: Linearisation, step: Array) -> tuple[Array, Array, Array]:
        size = jnp.max(jnp.abs(step) / scales(system, u, sizes))
        return u + step / jnp.maximum(size, 1), size < 1e-9, ~jnp.isfinite(size)

    root = newton(linearise, solve, advance, u, _ITERATIONS)
    return root.x, root.converged


def _until(system: System, u: Array) -> Array:
    return system.value(system.layout.equations.until, jnp.zeros(()), system.layout.split(u))
