"""The fast flow between two legs: where it lands, and whether the point that it leaves is sound."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from ...model import Fraction, Real
from ...numerics.bisection import bisect
from ...results import Status
from .slow_flow import DELAY, FOLD, SCALE, TRANSCRITICAL, Leg, SlowFlow, scaled_rates
from .split import EDGE, OfSplit, Split

# The fast rate is searched for a root at these distances from the jump, and about the centre.
_NEARBY = np.geomspace(1e-5, 4, 64)
_AROUND = np.linspace(-1, 1, 321)
# A real entry is also searched about 0, since its start may say little about its size.
_DECADES = np.outer([-1, 1], np.geomspace(1e-16, 1e16, 65)).ravel()
# The whole jump is then searched at these shares of its length, and so is its deepest dip.
_EVENLY = np.linspace(0, 1, 201)[1:-1]
# A slope vanishes if it is this share of its size along the leg.
_VANISHES = 1e-5
_START = -2


class Landing(NamedTuple):
    point: Array
    # 1 for a jump up, -1 for one down, and 0 where a branch runs into an edge.
    direction: Array
    status: Array


def first_landing(flow: SlowFlow, start: Array) -> Landing:
    """Where the fast flow takes each member from any point."""
    count = len(start)
    return _evaluated(flow, start, start, np.full(count, _START), np.zeros(count, int))


def next_landing(flow: SlowFlow, start: Array, leg: Leg) -> Landing:
    """Where the leg from `start` leads. One that never ends has the status "no_cycle"."""
    return _evaluated(flow, start, leg.end, leg.ending, leg.status)


def settled(flow: SlowFlow, near: Array) -> Array:
    """Points that are `near` a branch, put on it. They have derivatives."""
    return flow.members.evaluate(OfSplit(_settled, flow.split), near)


def _evaluated(flow: SlowFlow, start: Array, end: Array, *how: Array) -> Landing:
    codes = (code.astype(np.int32) for code in how)
    return flow.members.evaluate(OfSplit(_landing, flow.split), flow.centre, start, end, *codes)


def _fast_rate(split: Split, params: Any, w: Array, own: Array) -> Array:
    return scaled_rates(split, params, jnp.where(split.is_fast, own, w))[split.fast]


def _settled(split: Split, params: Any, near: Array) -> Array:
    w, on_branch = near / params[SCALE], split.is_inside(near)[split.fast]

    def step(params: Any, w: Array, own: Array) -> Array:
        value, slope = jax.value_and_grad(_fast_rate, 3)(split, params, w, own)
        return own - on_branch * value / jax.lax.stop_gradient(jnp.where(on_branch, slope, 1))

    held = jax.lax.stop_gradient((params, w))
    own = jax.lax.fori_loop(0, 8, lambda _, own: step(*held, own), held[1][split.fast])
    return jnp.where(split.is_fast, step(params, w, own) * params[SCALE], near)


def _landing(
    split: Split, params: Any, centre: Array, start: Array, end: Array, ending: Array, status: Array
) -> Landing:
    scale, fast = params[SCALE], split.fast
    w, size = end / scale, scale[fast]
    rate = functools.partial(_fast_rate, split, params, w)
    onward, degenerate = _at_fold(split, params, start / scale, w, split.is_inside(start))
    here = rate(w[fast])
    direction = jnp.select(
        [ending == FOLD, ending == DELAY, ending == TRANSCRITICAL],
        [onward, -jnp.sign(w[fast]), jnp.sign(w[fast] - start[fast] / size)],
        jnp.where(here < 0, -1, 1),
    )

    ahead, stops = _scanned(split, rate, centre / scale, w, scale, direction, ending == FOLD)
    stops &= ending != TRANSCRITICAL
    cell = jnp.argmax(stops)
    bracket = jnp.sort(w[fast] + direction * ahead[cell - np.arange(2)])
    root = bisect(lambda own: direction * rate(own), bracket[0], bracket[1], 60)
    has_edge = (split.domain is Fraction) | ((split.domain is not Real) & (direction < 0))
    own = jnp.where(stops.any(), root * size, jnp.where(has_edge, direction * EDGE, jnp.nan))

    status = jnp.select(
        [
            ~jnp.isfinite(direction * here),
            degenerate
            & (ending != _START)
            & (ending != TRANSCRITICAL)
            & ((status == Status.OK) | (status == Status.MAX_STEPS)),
            status != 0,
            ending == -1,
            jnp.isnan(own),
        ],
        [
            jnp.maximum(status, Status.NOT_FINITE * (status == 0)),
            int(Status.DEGENERATE_FOLD),
            status,
            int(Status.NO_CYCLE),
            int(Status.NOT_APPLICABLE),
        ],
    )
    return Landing(
        jnp.where(split.is_fast, own, end), direction * (ending != TRANSCRITICAL), status
    )


def _scanned(
    split: Split,
    rate: Callable[[Array], Array],
    centre: Array,
    w: Array,
    scale: Array,
    direction: Array,
    from_fold: Array,
) -> tuple[Array, Array]:
    """Rising distances along a jump from `w`, and at which of them the fast rate opposes it."""
    fast = split.fast

    def with_more(ahead: Array, push: Array, places: Array) -> tuple[Array, Array, Array]:
        more = jnp.fmax(direction * (places - w[fast]), 0)
        pushes = direction * jax.vmap(rate)(w[fast] + direction * more)
        ahead, push = jax.lax.sort((jnp.append(ahead, more), jnp.append(push, pushes)), num_keys=1)
        # Just beyond a fold the rate is all rounding, so it must first be seen to push on.
        begun = (jnp.cumsum((push > 0) & (ahead > 0)) > 0) | ~from_fold
        return ahead, push, begun & (push < 0) & (ahead > 0)

    around = np.sinh(22 * _AROUND) / 100 if split.domain is Real else 4 * np.sinh(4 * _AROUND)
    places = [w[fast] + direction * np.append(0, _NEARBY), centre[fast] + around]
    places += [_DECADES] * (split.domain is Real)
    ahead, push, stops = with_more(np.empty(0), np.empty(0), jnp.concatenate(places))

    reach = jnp.where(stops.any(), ahead[jnp.argmax(stops)], ahead[-1])
    first, last = (split.states((w + direction * x * split.is_fast) * scale) for x in (0, reach))
    between = jax.vmap(split.coordinates)(first + _EVENLY[:, None] * (last - first))
    ahead, push, stops = with_more(ahead, push, between[:, fast] / scale[fast])

    # Two roots that are about to meet in a fold can lie between any two points. A point may have
    # come up twice, so its neighbours are two places away.
    before, here, after = push[:-4], push[2:-2], push[4:]
    open_way = (ahead[:-4] >= _NEARBY[0]) & (jnp.cumsum(stops)[2:-2] == 0)
    dips = open_way & (here > 0) & (here < before) & (here < after)
    cell = jnp.argmin(jnp.where(dips, here / jnp.maximum(before, after), jnp.inf))
    low, high = ahead[cell], ahead[cell + 4]
    ahead, _, stops = with_more(ahead, push, w[fast] + direction * (low + _EVENLY * (high - low)))
    return ahead, stops


def _at_fold(
    split: Split, params: Any, start: Array, end: Array, moves: Array
) -> tuple[Array, Array]:
    """The direction in which a leg was moving at its end, and whether that is a degenerate fold."""
    fast, slow = split.fast, moves & ~split.is_fast

    def slopes(w: Array) -> tuple[Array, Array, Array]:
        rates = functools.partial(scaled_rates, split, params)
        return rates(w) * slow, *jax.jvp(
            jax.grad(lambda w: rates(w)[fast]), (w,), (1.0 * split.is_fast,)
        )

    g, gradient, bend = jax.vmap(slopes)(jnp.stack([start, end]))
    drive, steepness = gradient[1] @ g[1], jnp.abs(gradient[0, fast])
    level = moves[fast] & (jnp.abs(gradient[1, fast]) < _VANISHES * steepness)
    stalls = jnp.abs(drive) <= _VANISHES * jnp.abs(gradient).max(axis=0) @ jnp.abs(g).max(axis=0)
    flat = jnp.abs(bend[1, fast] * (end - start)[fast]) < _VANISHES * steepness
    return jnp.sign(drive), level & (stalls | flat)
