"""Periodic orbits of a model with one infinitely fast fraction: two slow legs and two jumps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...._arrays import Array, array_module, as_floats, choose
from ...._errors import InputError
from ....model import Fraction, Model, Population, Sweep, grid
from ....numerics.slopes import warn_of_failed_solves, warn_where
from ....questions import (
    Answer,
    Slope,
    entry_index,
    joined_states,
    settings_for_slopes,
)
from ....results import Result, Status, is_ok
from ....solve import (
    Crossing,
    Ensemble,
    EventLog,
    Settings,
    WeightedCoordinates,
    layout_of,
)
from ..faces import POINTS, SlowFace, first_failure
from ..split import OfSplit, Split
from .legs import Fixed, Legs, first_guess, moving_legs, solve

# Where a jump is searched for an attracting root.
_LOGITS = np.sinh(np.linspace(-3.7, 3.7, 372))


def two_face_slopes(
    found: Result, model: Model, *, over: Sweep | None, **given: Any
) -> dict[str, Slope]:
    face, settings = (
        SlowFace.of(model, over, given["fast"], given["small"]),
        settings_for_slopes(given),
    )
    sweep, member, fixed = _family(face, over, given["fix"], given["up"], given["down"])
    ok, layout = found.ok.ravel(), layout_of(model)
    face = SlowFace(face.ensemble.take(member).moving_only(ok), face.fast)
    split = Split.of(model, given["fast"], given["small"])
    unit = split.slow_units(Ensemble.of(model, over).take(member))
    jumps = (
        joined_states(found, layout, prefix).reshape(len(member), -1) for prefix in ("up_", "down_")
    )
    starts = jnp.pad(
        jnp.stack([layout.encode(x)[0] for x in jumps], axis=1), ((0, 0), (0, 0), (0, 1))
    )
    times = jnp.column_stack([found[f"time_at_{edge}"].ravel() for edge in (1, 0)]) * unit[:, None]
    legs, regular = moving_legs(face, settings, Legs(starts, choose(ok, times, 0.0)), fixed)
    warn_where(
        ok & ~regular, "A singular orbit is one of a family, so its derivatives are NaN. Use `fix`."
    )
    answer = _described(model, sweep, face, settings, legs, found.status_code.ravel(), unit)
    warn_of_failed_solves(ok & regular & ~is_ok(answer.status))
    regular = ok & regular & is_ok(answer.status)
    return {name: Slope(own.values, regular) for name, own in answer.variables.items()}


def two_face_orbits(
    split: Split,
    model: Model,
    over: Sweep | None,
    settings: Settings,
    approach: np.ndarray | None,
    durations: np.ndarray | None,
    *family: Any,
) -> Answer:
    """`family` is the user's `fix`, `up` and `down`."""
    face = SlowFace.of(model, over, split.layout.entries()[split.fast], split.small)
    sweep, member, fixed = _family(face, over, *family)
    face, full = face.take(member), Ensemble.of(model, over).take(member)
    mixed, unit = split.mixed(full), split.slow_units(full)
    guess = None if durations is None else durations * unit[:, None]
    legs, status = solve(face, settings, first_guess(face, settings, guess), fixed)
    blocked = is_ok(status) & _blocked(split, full, legs)
    status = np.where(mixed | (blocked & (fixed is None)), Status.NOT_APPLICABLE, status)
    legs = Legs(legs.starts, np.where(is_ok(status)[:, None], legs.times, np.nan))
    answer = _described(model, sweep, face, settings, legs, status, unit, blocked)
    answer.labels |= {jump: f"{family[0]} at the jump {jump}" for jump in ("up", "down")}
    if approach is not None:
        slow = legs._replace(times=legs.times / unit[:, None])
        period, miss = _true_laps(split, full, settings, slow, approach)
        answer.add("true_period", period, "approach")
        answer.add("miss", miss, "approach")
    return answer


def _described(
    model: Model,
    sweep: Sweep,
    face: SlowFace,
    settings: Settings,
    legs: Legs,
    status: Array,
    unit: Array,
    blocked: Array = np.False_,
) -> Answer:
    both = (face.at(legs.starts[:, k], 1 - k).during(settings, legs.times[:, k]) for k in (0, 1))
    stays, paths = zip(*both, strict=True)
    xp = array_module(paths)
    status = first_failure([status, *(stay.status for stay in stays)])
    answer = Answer("singular_orbit", model, sweep, status)
    answer.states(face.states(xp.concatenate(paths, axis=1)), "point")
    times = legs.times / unit[:, None]
    began = times[:, :1, None] * np.array([[0], [1]])
    elapsed = began + times[..., None] * np.linspace(0, 1, POINTS)
    answer.add("elapsed", elapsed.reshape(len(status), -1), "point")
    for k, (jump, path) in enumerate(zip(("up", "down"), paths, strict=True)):
        answer.states(face.states(path[:, 0]), prefix=f"{jump}_")
        answer.add(f"time_at_{1 - k}", times[:, k])
        answer.add(f"entry_exit_{1 - k}", path[:, -1, -1] * (2 * k - 1))
    answer.add("period", times.sum(axis=1))
    depths = xp.stack(paths, axis=1)[..., -1]
    balanced = xp.abs(depths[..., -1]) <= np.sqrt(settings.rtol) * xp.abs(depths).max(axis=-1)
    delayed = xp.all(balanced & xp.all(depths[..., 1:-1] < 0, axis=-1), axis=1)
    answer.add("realisable", delayed & ~blocked)
    return answer


def _blocked(split: Split, full: Ensemble, legs: Legs) -> np.ndarray:
    """Which members have a jump that would land on a branch between the edges."""
    if split.layout.equations.switch is not None:
        return np.zeros(len(full), bool)
    jumps = split.coordinates(split.layout.decode(legs.starts[..., :-1], full.linear[:, None]))
    return full.evaluate(OfSplit(_meets_a_root, split), jumps)


def _meets_a_root(split: Split, params: dict[str, Array], jumps: Array) -> Array:
    limit = split.limit(params, jnp.where(split.is_fast, 0, jumps[0]))
    points = jnp.where(split.is_fast, _LOGITS[:, None], jumps[:, None])
    rates = jax.vmap(jax.vmap(functools.partial(split.rates, limit)))(points)[..., split.fast]
    return jnp.any((rates[:, :-1] > 0) & (rates[:, 1:] < 0))


def _family(
    face: SlowFace, over: Sweep | None, fix: str | None, up: Any, down: Any
) -> tuple[Sweep, np.ndarray, Fixed | None]:
    """The sweep with its axes for `up` and `down`, and each member's position in `over`."""
    sweep, layout = over or Sweep(()), face.ensemble.layout
    if fix is None:
        if up is not None or down is not None:
            raise InputError("`up` and `down` are values of a slow state. Name it in `fix`.")
        return sweep, np.arange(sweep.size), None
    entry = entry_index(layout, fix)
    if entry == face.fast:
        raise InputError(f"`fix` must name a slow state, but {fix!r} is the fast one.")
    high = 1 if layout.mask(Fraction)[entry] else np.inf
    low = 0 if layout.mask(Population)[entry] or high == 1 else -np.inf
    given = {k: as_floats(f"`{k}`", v) for k, v in (("up", up), ("down", down)) if v is not None}
    for name, values in given.items():
        if values.ndim > 1 or not np.all((values > low) & (values < high)):
            raise InputError(
                f"`{name}` must be a value of {fix!r} between {low:g} and {high:g}, or a list of "
                f"them, but is {values}."
            )
        sweep = sweep * grid(**{name: values}) if values.ndim else sweep
    member = np.arange(sweep.size) // (sweep.size // len(face.ensemble))
    given |= {name: column for name, column in sweep.members().items() if name in given}

    def coordinate(values: np.ndarray) -> np.ndarray:
        states = np.full((sweep.size, layout.size), 0.5)
        states[:, entry] = values
        return layout.encode(states)[0][:, entry]

    first = coordinate(given["up"]) if "up" in given else face.ensemble.u[member, entry]
    second = coordinate(given["down"]) if "down" in given else first
    return sweep, member, Fixed(entry, array_module(first).column_stack([first, second]))


def _true_laps(
    split: Split, full: Ensemble, settings: Settings, legs: Legs, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run the full model from the middle of the jump up to the middle of the next one."""
    layout, fast, shape = full.layout, split.fast, (len(full), len(values))
    pace = (values ** split.limits(full).slow_order[:, None]).ravel()
    start, linear = np.array(legs.starts[:, 0, :-1]), np.array(full.linear)
    start[:, fast], linear[:, fast] = 0, False
    members = full.at(start, linear).repeat(len(values))
    members = members.with_params({str(split.small): np.tile(values, len(full))})
    end = np.repeat(np.nan_to_num(10 * legs.times.sum(axis=1)), len(values)) / pace
    jump = Crossing(WeightedCoordinates(np.eye(layout.size)[fast]), direction=1)
    outcome = members.integrate(settings, 0.0, end, EventLog(1, limit=1), events=[jump])
    back = is_ok(outcome.status) & (outcome.observed[0].total > 0)
    gap = layout.decode(outcome.u, members.linear) - layout.decode(members.u, members.linear)
    measured = outcome.t * pace, np.linalg.norm(gap, axis=1)
    period, miss = (np.where(back, column, np.nan).reshape(shape) for column in measured)
    return period, miss
