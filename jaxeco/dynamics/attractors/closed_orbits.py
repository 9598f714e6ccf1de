"""Closed orbits by multiple shooting: Newton's method and multipliers.

An equilibrium and a forced cycle are closed orbits whose period is given, so all three share
these equations.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._arrays import Array, choose, namespace
from ...model import Fraction, Real
from ...numerics.newton import Linearisation, least_squares, newton
from ...numerics.shooting import chained, gap_slopes, gaps, reciprocal
from ...results import Status
from ...solve import Ensemble, Layout, Segments, Settings
from ..seasons import forcing_period
from ..totals import Pull, Totals, find_totals

SEGMENTS = 6
_ITERATIONS = 40
# Only a crashed population's logarithm has a range like this.
_DEEP = 100.0
# An equilibrium that a spiral leads to is given this share of a lap, which cannot resonate.
_OFF_BEAT = 0.37


class Loop(NamedTuple):
    """A closed orbit for each member, as `nodes` equally spaced in time from `t0`."""

    nodes: Array  # (member, segment, entry), in solver coordinates
    linear: Array  # (member, entry)
    t0: Array
    period: Array
    # Whether the period is an unknown, as it is for a cycle without forcing.
    free: Array


def segments(ensemble: Ensemble, loop: Loop, active: Any = True) -> tuple[Ensemble, Array, Array]:
    """Every segment as a member of its own, with its start and end time."""
    xp = namespace(loop, active)
    count, parts, size = loop.nodes.shape
    length = loop.period[:, None] / parts
    t0 = loop.t0[:, None] + length * np.arange(parts)
    t1 = t0 + xp.where(xp.reshape(active, (-1, 1)), length, 0)
    linear = xp.repeat(loop.linear, parts, axis=0)
    members = ensemble.repeat(parts).at(loop.nodes.reshape(count * parts, size), linear)
    return members, t0.ravel(), t1.ravel()


def shoot(ensemble: Ensemble, loop: Loop, settings: Settings, active: Any = True) -> Segments:
    """Integrate every segment. The axes are `(member, segment, ...)`, and all fail together."""
    members, t0, t1 = segments(ensemble, loop, active)
    found = members.shoot(settings, t0, t1).by_member(len(ensemble))
    xp, slopes = namespace(found), (found.monodromy, found.by_end_time)
    ok = (found.status == int(Status.OK)).all(axis=1)
    ok &= xp.isfinite(slopes[0]).all(axis=(1, 2, 3)) & xp.isfinite(slopes[1]).all(axis=(1, 2))
    failed = Segments(loop.nodes, 0.0, 0.0, 0.0, int(Status.NOT_FINITE), 0)
    return choose(ok, found, failed)


def loop_through(
    ensemble: Ensemble, settings: Settings, t0: Array, period: Array, free: Array, active: Array
) -> Loop:
    """A first guess: the trajectory from each member's start, over `period`."""
    xp = namespace(ensemble, t0, period, active)
    # A start is often a peak, and a peak can be a switch, where no node should sit.
    delays = xp.where(active, period, 0)[:, None] * (np.arange(SEGMENTS) + _OFF_BEAT) / SEGMENTS
    starts = xp.repeat(t0, SEGMENTS)
    # The derivatives go unused, but asking for them shares the kernel with `shoot`.
    ends = ensemble.repeat(SEGMENTS).shoot(settings, starts, starts + delays.ravel()).ends
    nodes = ends.reshape(len(ensemble), SEGMENTS, -1).astype(float)
    return Loop(nodes, ensemble.linear, t0 + delays[:, 0], period, free)


def scales(layout: Layout, loop: Loop, settings: Settings) -> Array:
    """The size of each entry: 1 for a logarithm, and 0 for a species that is absent."""
    xp = namespace(loop, settings)
    size = xp.abs(loop.nodes).max(axis=1)
    absent = (size == 0) | (layout.mask(Fraction) & (loop.nodes == 1).all(axis=1))
    edge = xp.where(absent, 0, size)
    floor = settings.atol / settings.rtol
    return xp.where(layout.mask(Real), size + floor, xp.where(loop.linear, edge, 1))


def amplitude(loop: Loop, scale: Array) -> Array:
    """The widest range of any entry over the nodes, relative to its scale."""
    return ((loop.nodes.max(axis=1) - loop.nodes.min(axis=1)) * reciprocal(scale)).max(axis=1)


def totals_of(ensemble: Ensemble, loop: Loop) -> Totals | None:
    """The conserved totals of members whose starts lead to these loops."""
    return find_totals(ensemble, ensemble.layout.decode(loop.nodes[:, 0], loop.linear))


def pull_of(totals: Totals | None, layout: Layout, loop: Loop, scale: Array) -> Pull | None:
    """The pull on the first node towards the totals of a closed model."""
    return None if totals is None else totals.pull(layout, loop.nodes[:, 0], loop.linear, scale)


def mismatch(ends: Array, loop: Loop, scale: Array, pull: Pull | None) -> Array:
    """The residual: each segment's miss of the next node, then a 0 for the phase condition."""
    miss = gaps(ends, loop.nodes, scale, pull and pull.offset)
    return namespace(miss).pad(miss, ((0, 0), (0, 1)))


def jacobian(pieces: Segments, loop: Loop, scale: Array, pull: Pull | None) -> Array:
    """The derivative of `mismatch` by the scaled nodes and the logarithm of the period.

    The last row keeps a change from sliding the nodes along the orbit, or holds a given period.
    """
    xp = namespace(pieces, loop)
    count, parts, _ = loop.nodes.shape
    by_nodes = gap_slopes(pieces.monodromy, scale, pull and pull.slope)
    travel = (
        pieces.by_end_time
        * (reciprocal(scale) * (loop.period / parts * loop.free)[:, None])[:, None]
    )
    heading = xp.roll(direction(travel), 1, axis=1).reshape(count, -1)
    phase = xp.concatenate([heading, 1.0 - loop.free[:, None]], axis=1)
    closure = xp.concatenate([by_nodes, travel.reshape(count, -1, 1)], axis=2)
    return xp.concatenate([closure, phase[:, None]], axis=1)


def moved(loop: Loop, change: Array, scale: Array) -> Loop:
    """Apply a change in the unknowns of `jacobian`."""
    xp = namespace(loop, change)
    nodes = loop.nodes + change[:, :-1].reshape(loop.nodes.shape) * scale[:, None]
    return loop._replace(nodes=nodes, period=loop.period * xp.exp(change[:, -1] * loop.free))


def multipliers(
    pieces: Segments, loop: Loop, scale: Array, keep: Any = True, pull: Pull | None = None
) -> tuple[Array, Array]:
    """The multiplier along the flow (NaN if the period is given), and the eigenvalues across it.

    Removing the flow's direction first keeps a double multiplier 1 accurate. It leaves an
    eigenvalue 0 in its place. Entries not in `keep` are left out, and give 0 too. With
    `pull`, so does each conserved total.
    """
    xp = namespace(pieces, loop)
    unit, keep = xp.where(scale > 0, scale, 1), xp.broadcast_to(keep, scale.shape)
    product = chained(pieces.monodromy) * unit[:, None] / unit[..., None]
    product = xp.where(keep[:, :, None] & keep[:, None], product, 0)
    product = xp.where(xp.isfinite(product), product, 1e300)
    if pull is not None:
        product = product - product @ pull.slope
    flow = direction(pieces.by_end_time[:, -1] / unit) * loop.free[:, None]
    along = xp.einsum("ni,nij->nj", flow, product)
    across = xp.linalg.eigvals(product - flow[..., None] * along[:, None]).astype(complex)
    return xp.where(loop.free, (along * flow).sum(axis=1), np.nan), across


class Refinement(NamedTuple):
    loop: Loop
    converged: Array
    # The largest modulus of a multiplier across the flow.
    growth: Array


class _LoopIterate(NamedTuple):
    loop: Loop
    growth: Array
    # These never change.
    first_amplitude: Array
    keep: Array
    fading: Array
    totals: Totals | None


def refine(
    ensemble: Ensemble,
    guess: Loop,
    settings: Settings,
    active: Array,
    *,
    keep: Any = True,
    fading: Any = False,
    hopeless: float = np.inf,
) -> Refinement:
    """Newton's method from a guess. A cycle that shrinks to a point becomes an equilibrium.

    Args:
        ensemble: The members. Their starts set the totals of a closed model.
        guess: Their first loops.
        settings: Tolerances and solver.
        active: Which members to refine.
        keep: The entries that count for `growth`.
        fading: The populations that may be set to 0, if Newton's method flees that way.
        hopeless: Give up on a member whose growth exceeds this.
    """
    xp, layout = namespace(ensemble, guess, active), ensemble.layout
    tolerance = 0.1 * settings.rtol**0.5

    def linearise(x: _LoopIterate, members: Ensemble, active: Array) -> Linearisation:
        loop, scale = x.loop, scales(layout, x.loop, settings)
        pieces = shoot(members, loop, settings, active)
        pull = pull_of(x.totals, layout, loop, scale)
        residual = mismatch(pieces.ends, loop, scale, pull)
        return Linearisation(residual, jacobian(pieces, loop, scale, pull), (pieces, scale, pull))

    def advance(
        x: _LoopIterate, local: Linearisation, change: Array
    ) -> tuple[_LoopIterate, Array, Array]:
        loop, (pieces, scale, pull) = x.loop, local.detail
        size, width = xp.abs(change).max(axis=1), amplitude(loop, scale)
        stride = xp.maximum(size / (1 + 0.1 * width), xp.abs(change[:, -1]) / 0.2)
        new = moved(loop, change / xp.maximum(stride, 1)[:, None], scale)

        falling = change[:, :-1].reshape(loop.nodes.shape).max(axis=1) < -10
        fled = x.fading & ~loop.linear & falling
        nodes = xp.where(fled[:, None], 0, loop.nodes)
        dropped = loop._replace(nodes=nodes, linear=loop.linear | fled)
        new = choose(fled.any(axis=1), dropped, new)
        shrunk = loop.free & (width < 1e-3 * x.first_amplitude + 10 * tolerance)
        centre = xp.broadcast_to(loop.nodes.mean(axis=1, keepdims=True), loop.nodes.shape)
        point = loop._replace(nodes=centre, period=_OFF_BEAT * loop.period, free=loop.free & False)
        new = choose(shrunk, point, new)

        growth = xp.abs(multipliers(pieces, loop, scale, x.keep, pull)[1]).max(axis=1)
        misses = xp.maximum(xp.abs(change), xp.abs(local.residual))
        small = xp.all(misses < tolerance * (1 + _leeway(loop, scale)), axis=1)
        small &= ~loop.free | (size < 1e-3 * width)
        if pull is not None:
            small &= xp.abs(pull.offset).max(axis=1) < tolerance * (1 + width)
        # With no step left to take, a miss that remains will never close.
        stuck = (growth > hopeless) | (~shrunk & (size < 1e-3 * tolerance))
        longer = _lengthening(layout, pieces, loop, scale)
        new = new._replace(period=new.period * longer)
        stuck, converged = stuck & (longer == 1), small & ~shrunk & (longer == 1)
        return (
            x._replace(loop=new, growth=growth),
            converged,
            (pieces.status[:, 0] != 0) | (stuck & ~converged),
        )

    start = _LoopIterate(
        loop=guess,
        growth=xp.full(len(ensemble), np.nan),
        first_amplitude=amplitude(guess, scales(layout, guess, settings)),
        keep=xp.broadcast_to(keep, guess.linear.shape),
        fading=xp.broadcast_to(fading, guess.linear.shape),
        totals=totals_of(ensemble, guess),
    )
    solve = functools.partial(least_squares, atol=noise_of(settings))
    root = newton(linearise, solve, advance, start, xp.where(active, _ITERATIONS, 0), ensemble)
    return Refinement(root.x.loop, root.converged, root.x.growth)


def _leeway(loop: Loop, scale: Array) -> Array:
    """The `amplitude`, for each unknown. The depth of a crash excuses no error in other entries."""
    xp = namespace(loop, scale)
    own = (loop.nodes.max(axis=1) - loop.nodes.min(axis=1)) * reciprocal(scale)
    own = xp.pad(xp.tile(own, loop.nodes.shape[1]), ((0, 0), (0, 1)))
    return xp.clip(own.max(axis=1, keepdims=True), 0, xp.maximum(own, _DEEP))


def _lengthening(layout: Layout, pieces: Segments, loop: Loop, scale: Array) -> Array:
    """The factor that makes an equilibrium's period a time over which it relaxes.

    A run that starts at rest shows no such time, and over a short one any point looks neutral.
    """
    xp, present = namespace(pieces, loop), scale > 0
    product = chained(pieces.monodromy)
    change = (product - np.eye(layout.size)) * reciprocal(scale)[..., None] * scale[:, None]
    change = xp.abs(xp.where(present[..., None] & present[:, None], change, 0)).max(axis=(1, 2))
    # An absent species that could invade must not overflow.
    invasion = xp.log(xp.maximum(xp.diagonal(product, axis1=1, axis2=2).max(axis=1), 1))
    factor = 0.1 / xp.maximum(xp.maximum(change, invasion / 100), 1e-7)
    short = ~loop.free & (not layout.uses_time) & (change > 1e-11) & (factor > 100)
    return xp.where(short, factor, 1)


def in_season(members: Ensemble, loop: Loop) -> Loop:
    """A forced cycle keeps its phase and its number of seasons as their length changes."""
    if not members.layout.uses_time:
        return loop
    season = forcing_period(members)
    stretch = season / jax.lax.stop_gradient(season)
    return loop._replace(t0=loop.t0 * stretch, period=loop.period * stretch)


def noise_of(settings: Settings) -> Array:
    return 1e-2 * settings.rtol**0.5


def direction(vectors: Array) -> Array:
    xp = namespace(vectors)
    squared = (vectors**2).sum(axis=-1, keepdims=True)
    return vectors / xp.sqrt(xp.where(squared > 0, squared, 1))
