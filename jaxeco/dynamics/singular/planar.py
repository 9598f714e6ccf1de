"""The singular cycle of one fast and one slow state, as a rule of quadrature.

In the plane the slow coordinate `v` measures each leg, so no equation need be stepped. The upper
leg ends at a fold. The lower one ends at another, or lies on the edge of a population and ends at
its delayed jump. The curve on which the fast coordinate `u` rests must be a graph over `u`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ..._arrays import Array
from ..._errors import InputError
from ...model import Population, Real
from ...numerics.bisection import bisect
from ...numerics.quadrature import gauss_rule
from .split import EDGE, Split

# These take `u` and `v` of any shape.
Rate = Callable[[Array, Array], Array]

_ORDER = 10
# Nodes lie at the share `s ** 2` of a leg from its fold, since `u` is smooth in `s`. They crowd
# towards the fold, which an equilibrium approaches as cycles begin.
_PANELS = np.array(
    [0, *4.0 ** np.arange(-12, -1), *np.array([16, 32, 48, 64, 96, 112, 124, 127, 128]) / 128]
)
_NODES = (_PANELS[:-1, None] + np.outer(np.diff(_PANELS), gauss_rule(_ORDER).nodes)).ravel()
_WEIGHTS = np.outer(np.diff(_PANELS), gauss_rule(_ORDER).weights).ravel() * 2 * _NODES
# Closer to a fold than this, rounding hides the branch, which is interpolated.
_NEAR = 4.0**-6
# The error of a Gauss rule is about the square of the last coefficient that it resolves.
_LAST_COEFFICIENT = 1e-5


class PlanarCycle(NamedTuple):
    """One member's cycle. The time average of a function is `weights @ function(states)`."""

    # In the user's terms, with the axes `(node, entry)`.
    states: Array
    weights: Array
    period: Array
    # The slow rate at `fold`, scaled to lie between -1 and 1, and -1 if there is no fold. Where it
    # is negative the model rests, and the nodes continue those of the cycle.
    margin: Array
    fold: Array
    valid: Array


class _Leg(NamedTuple):
    u: Array
    v: Array
    times: Array
    valid: Array


def planar_cycle(split: Split, params: dict[str, Array], start: Array) -> PlanarCycle:
    """Find it within six decades of the flat state `start`. It has first derivatives."""
    if split.layout.size != 2:
        raise InputError(
            f"A planar singular cycle needs one fast and one slow state, but "
            f"{split.layout.equations.name!r} has {split.layout.size} entries."
        )
    order, real = np.array([split.fast, 1 - split.fast]), split.layout.mask(Real)
    centre = split.coordinates(stop_gradient(jnp.asarray(start, float)))
    centre = jnp.where(real | (jnp.abs(centre) < EDGE), centre, 0)
    limit = split.limit(params, centre)

    def flat(u: Array, v: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(u, v), axis=-1)[..., order]

    def rate(entry: int, held: bool, u: Array, v: Array) -> Array:
        rates = functools.partial(split.rates, stop_gradient(limit) if held else limit)
        return jnp.vectorize(rates, signature="(n)->(n)")(flat(u, v))[..., order[entry]]

    def spread(entry: int, w: Array) -> Array:
        own = centre[order[entry]]
        size = jnp.where(own == 0, 1, jnp.abs(own))
        return own + (size / 100 * jnp.sinh(1.3 * w) if real[order[entry]] else w)

    plane = _Plane(*(functools.partial(rate, k, held) for held in (False, True) for k in (0, 1)))
    us = spread(0, np.linspace(-14, 14, 281))
    top, low = plane.folds(us, functools.partial(spread, 1))
    has_top, on_edge = jnp.isfinite(top[0]), jnp.isnan(low[0])
    top = plane.moving_fold(top)
    heading = -jnp.sign(_slopes(plane.held_f, *stop_gradient(top))[1])

    def between_folds() -> tuple[_Leg, Array, Array]:
        fold = plane.moving_fold(low)
        return plane.branch(fold, top[1], us[0], -heading), fold, plane.g(*fold)

    def on_the_edge() -> tuple[_Leg, Array, Array]:
        size = stop_gradient(jnp.abs(top[1] - spread(1, 14.0))) if real[order[1]] else 600.0
        leg, end = plane.delayed(top[1], -heading, size)
        leg = leg._replace(valid=leg.valid & (split.domain is Population))
        return leg, jnp.stack([-EDGE, end]), plane.g(-EDGE, top[1])

    if split.domain is Real:
        lower, corner, back = between_folds()
    else:
        lower, corner, back = jax.lax.cond(on_edge, on_the_edge, between_folds)
    upper = plane.branch(top, corner[1], us[-1], heading)
    pushes = heading * jnp.stack([plane.g(*top), -back])
    margin = pushes.min() / jnp.hypot(*pushes)
    u, v, times = (jnp.concatenate(both) for both in zip(upper[:3], lower[:3], strict=True))
    fold = jnp.where(on_edge | (pushes[0] <= pushes[1]), top, corner)
    return PlanarCycle(
        states=split.states(flat(u, v)),
        weights=times / times.sum(),
        period=times.sum(),
        margin=jnp.where(has_top & jnp.isfinite(margin), margin, -1),
        fold=split.states(flat(*fold)),
        valid=upper.valid & lower.valid & jnp.all(times > 0) & is_resolved(times),
    )


class _Plane(NamedTuple):
    """The fast rate `f` and the slow rate `g`. Searches use the same without derivatives."""

    f: Rate
    g: Rate
    held_f: Rate
    held_g: Rate

    def folds(self, us: Array, spread: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The fold that ends the highest attracting branch, and the next one below it, or NaN."""
        far = jnp.full(len(us), 28.0)
        vs = spread(bisect(lambda w: self.held_f(us, spread(w)), -far, far, 30))
        slope, cells = _slopes(self.held_f, us, vs)[0], np.arange(len(us) - 1)
        top = jnp.max(jnp.where((slope[:-1] > 0) & (slope[1:] <= 0), cells, -1))
        low = jnp.max(jnp.where((slope[:-1] <= 0) & (slope[1:] > 0) & (cells < top), cells, -1))

        def refined(cell: Array) -> Array:
            share = slope[cell] / (slope[cell] - slope[cell + 1])
            guess = jnp.stack([x[cell] + share * (x[cell + 1] - x[cell]) for x in (us, vs)])
            fold = jax.lax.fori_loop(0, 8, lambda _, x: self._newton(self.held_f, x), guess)
            near = jnp.abs(fold[0] - guess[0]) <= us[cell + 1] - us[cell]
            return jnp.where((cell >= 0) & near, fold, jnp.nan)

        both = jax.vmap(refined)(jnp.stack([top, low]))
        return both[0], both[1]

    def moving_fold(self, fold: Array) -> Array:
        return self._newton(self.f, fold)

    def branch(self, fold: Array, start: Array, outer: Array, heading: Array) -> _Leg:
        """The leg from `v = start` to a fold, on the branch between that and `u = outer`."""
        near = _NODES[_NODES < _NEAR]
        s = np.concatenate([[_NEAR, 2 * _NEAR], _NODES[len(near) :]])
        v = fold[1] + (start - fold[1]) * s**2
        held, tip = stop_gradient((v, fold[0]))
        side = jnp.sign(outer - tip)
        # The logarithm of the distance from the fold finds the branch in any unit.
        reach = jnp.full(len(s), jnp.log(jnp.abs(outer - tip)))
        away = bisect(lambda w: self.held_f(tip + side * jnp.exp(w), held), reach - 45, reach)
        u = tip + side * jnp.exp(away)
        slope, residual = _slopes(self.held_f, u, held)[0], self.f(u, v)
        u -= (residual - stop_gradient(residual)) / slope
        one, two, x = u[0] - fold[0], u[1] - fold[0], near / _NEAR
        u = jnp.concatenate([fold[0] + x * (2 - x) * one + x * (x - 1) / 2 * two, u[2:]])
        v = fold[1] + (start - fold[1]) * _NODES**2
        speed = heading * self.g(u, v) + jnp.maximum(-heading * self.g(*fold), 0)
        return _Leg(u, v, heading * (fold[1] - start) * _WEIGHTS / speed, jnp.all(slope < 0))

    def delayed(self, entry: Array, heading: Array, longest: Array) -> tuple[_Leg, Array]:
        """The leg on the edge from `v = entry`, and the `v` at which its depth is back at zero."""

        def depths(f: Rate, g: Rate, entry: Array, length: Array) -> tuple[Array, Array, Array]:
            v = entry + heading * length * _NODES**2
            times = length * _WEIGHTS / (heading * g(-EDGE, v))
            return times * f(-EDGE, v), v, times

        def depth(w: Array) -> Array:
            parts, _, times = depths(self.held_f, self.held_g, stop_gradient(entry), jnp.exp(w))
            return jnp.where(jnp.all(times > 0), parts.sum(), 1)

        length = jnp.exp(bisect(depth, jnp.log(longest) - 36, jnp.log(longest)))
        end = stop_gradient(entry) + heading * length
        slope = self.held_f(-EDGE, end) / (heading * self.held_g(-EDGE, end))
        parts = depths(self.f, self.g, entry, length)[0]
        balanced = jnp.abs(parts.sum()) < 1e-9 * jnp.abs(parts).sum()
        length -= parts.sum() / slope
        _, v, times = depths(self.f, self.g, entry, length)
        return _Leg(jnp.full(len(v), -EDGE), v, times, balanced), entry + heading * length

    def _newton(self, f: Rate, point: Array) -> Array:
        def conditions(f: Rate, x: Array) -> Array:
            return jnp.stack([f(x[0], x[1]), _slopes(f, x[0], x[1])[0]])

        (a, b), (c, d) = jax.jacfwd(functools.partial(conditions, self.held_f))(point)
        return point - jnp.array([[d, -b], [-c, a]]) @ conditions(f, point) / (a * d - b * c)


def _slopes(f: Rate, u: Array, v: Array) -> Any:
    one, zero = jnp.ones_like(u), jnp.zeros_like(u)
    return jax.jvp(f, (u, v), (one, zero))[1], jax.jvp(f, (u, v), (zero, one))[1]


def is_resolved(times: Array) -> Array:
    nodes = 2 * np.array(gauss_rule(_ORDER).nodes) - 1
    last = np.polynomial.legendre.legval(nodes, np.eye(_ORDER)[-1])
    return jnp.abs(times.reshape(-1, _ORDER) @ last).sum() < _LAST_COEFFICIENT * times.sum()
