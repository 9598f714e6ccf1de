"""Singular orbits that jump at folds or after delays, as the arrays of a result."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...._arrays import Array, array_module, choose
from ...._errors import InputError
from ....model import Model, Sweep
from ....numerics.in_python import in_python
from ....numerics.slopes import warn_of_failed_solves, warn_where
from ....questions import Answer, Slope, joined_states, settings_for_slopes
from ....results import Result, Status, is_ok
from ....solve import Ensemble, Settings
from ..faces import POINTS, first_failure
from ..slow_flow import ENDINGS, TRANSCRITICAL, SlowFlow
from ..split import OfSplit, Split, limiting_fast_rate
from .approach import true_cycles
from .chains import MOST_LEGS
from .closing import Cycle, moving_cycle
from .search import LAPS, centre_of, find_orbits, scout

_NUMBERS = LAPS + 24 * POINTS


def meets_a_branch(split: Split, model: Model, settings: Settings) -> bool:
    """Whether a fast fraction, from the model's own start, comes to rest between its edges."""
    if split.layout.equations.switch is not None:
        return False
    members = Ensemble.of(model, None)
    points = np.where(split.is_fast, np.array([[-0.7], [1.3]]), split.start(members))
    rates = members.repeat(2).evaluate(OfSplit(limiting_fast_rate, split), points)
    if not abs(rates[0] - rates[1]) > 1e-9 * abs(rates[0]):
        return False
    first = scout(split, members, settings)
    inside = split.is_inside(first.starts[0, : first.length[0]])[:, split.fast]
    return bool(inside.any())


def relaxation_orbits(
    split: Split, model: Model, over: Sweep | None, settings: Settings, approach: np.ndarray | None
) -> Answer:
    if settings.dtype != np.float64:
        raise InputError("Folds are located in double precision. Leave out `dtype`.")
    members = Ensemble.of(model, over, numbers_each=_NUMBERS * split.layout.size)
    mixed = split.mixed(members)
    flow, found = find_orbits(split, members, settings)
    status = np.where(mixed, Status.NOT_APPLICABLE, found.status)
    split.warn_of_a_density(members, status)
    cycle = found.cycle.trimmed()
    width = cycle.starts.shape[1] if over is None else MOST_LEGS
    answer = _described(model, over, flow, settings, cycle, found.closed, status, width)
    answer.add("closed", found.closed & is_ok(answer.status))
    answer.add("laps", found.laps)
    answer.add("multiplier", found.multiplier)
    answer.states(split.layout.named(split.states(found.returns)), "lap", prefix="return_")
    if approach is not None:
        last = np.arange(len(members)), np.maximum(cycle.length - 1, 0)
        ends = split.states(np.stack([cycle.starts[:, 0], cycle.legs(flow, settings).end[last]]))
        middle = choose(found.closed & is_ok(answer.status), ends.mean(axis=0), np.nan)
        period, miss = true_cycles(split, members, settings, middle, approach)
        answer.add("true_period", period, "approach")
        answer.add("miss", miss, "approach")
    return answer


def relaxation_slopes(
    found: Result, model: Model, *, over: Sweep | None, **given: Any
) -> dict[str, Slope]:
    split, settings = Split.of(model, given["fast"], given["small"]), settings_for_slopes(given)
    closed = found["closed" + "_" * ("closed" in model.initial)].ravel()
    landings = joined_states(found, split.layout, "landing_")
    landings = split.coordinates(landings.reshape(len(closed), *landings.shape[-2:]))
    xp = array_module(landings)
    used = xp.isfinite(landings).all(axis=2)
    cycle = Cycle(xp.where(used[..., None], landings, landings[:, :1]), used.sum(axis=1) * closed)
    centre = in_python(lambda starts: centre_of(split, starts), cycle.starts)
    flow = SlowFlow.of(split, Ensemble.of(model, over).moving_only(closed), centre)
    cycle, regular = moving_cycle(flow, settings, cycle)
    warn_where(
        closed & ~regular, "A singular orbit is one of a family, so its derivatives are NaN."
    )
    warn_where(
        found.ok.ravel() & ~closed, "A singular orbit does not close, so its derivatives are NaN."
    )
    status, width = found.status_code.ravel(), landings.shape[1]
    answer = _described(model, over, flow, settings, cycle, closed, status, width)
    warn_of_failed_solves(closed & regular & ~is_ok(answer.status))
    regular = jnp.asarray(closed & regular & is_ok(answer.status))
    return {name: Slope(own.values, regular) for name, own in answer.variables.items()}


def _described(
    model: Model,
    over: Sweep | None,
    flow: SlowFlow,
    settings: Settings,
    cycle: Cycle,
    closed: Array,
    status: Array,
    width: int,
) -> Answer:
    """All that has derivatives, with room for `width` legs."""
    split, used, legs = flow.split, cycle.used, cycle.legs(flow, settings)
    xp, members = array_module((legs, cycle)), np.arange(len(used))[:, None]
    each = xp.minimum(2 * POINTS // xp.maximum(cycle.length, 1), POINTS)[:, None]
    phases = xp.minimum(np.arange(POINTS) / (each - 1), 1)[:, None] * np.ones((*used.shape, 1))
    again = cycle.legs(flow, settings, legs.span, phases)
    failures = (xp.where(used, own.status, 0).max(axis=1) for own in (legs, again))
    answer = Answer("singular_orbit", model, over, first_failure([status, *failures]))

    def add_states(values: Array, *dims: str, prefix: str = "") -> None:
        answer.states(split.layout.named(values), *dims, prefix=prefix)

    def by_leg(values: Array, blank: Any = np.nan) -> Array:
        room = [(0, 0), (0, width - used.shape[1])] + [(0, 0)] * (values.ndim - 2)
        return xp.pad(choose(used, values, blank), room, constant_values=blank)

    times = xp.where(used, legs.time, 0)
    leg, point = divmod(xp.minimum(np.arange(2 * POINTS), each * cycle.length[:, None] - 1), each)
    add_states(split.states(again.path[members, leg, point]), "point")
    began = xp.cumsum(times, axis=1) - times
    answer.add("elapsed", began[members, leg] + again.elapsed[members, leg, point], "point")
    period = xp.where(closed, times.sum(axis=1), 1)
    answer.add("period", xp.where(closed, period, np.nan))
    means = choose(used, legs.totals, 0.0).sum(axis=1) / period[:, None]
    add_states(choose(closed, means, np.nan), prefix="mean_")

    landings = split.states(cycle.starts)
    next_ones = cycle.following @ landings
    meets_edge = (legs.ending == TRANSCRITICAL)[..., None] & split.is_fast
    takeoffs = xp.where(meets_edge, xp.round(split.states(legs.end)), split.states(legs.end))
    rise = (next_ones - takeoffs)[..., split.fast] * used * closed[:, None]
    for name, sign in (("up", 1), ("down", -1)):
        # The orbit begins with the jump that follows its last leg.
        jumps = xp.einsum("ml,mlk->mk", 1.0 * (sign * rise > 0), cycle.following) > 0
        first = landings[members[:, 0], xp.argmax(jumps, axis=1)]
        add_states(choose(jumps.any(axis=1), first, np.nan), prefix=f"{name}_")
    answer.add("leg_time", by_leg(times), "leg")
    answer.add("leg_end", by_leg(legs.ending, -1), "leg", categories=ENDINGS)
    add_states(by_leg(landings), "leg", prefix="landing_")
    add_states(by_leg(takeoffs), "leg", prefix="takeoff_")
    return answer
