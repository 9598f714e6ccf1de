"""Trait evolution by the canonical equation."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, Unpack

import numpy as np

from .._arrays import as_floats
from .._errors import InputError, MemberWarning, check_known
from ..model import Model, Scalar, Sweep
from ..numerics.batches import by_owner, rows_of
from ..numerics.slopes import warn_where
from ..questions import (
    Answer,
    Slope,
    checked_count,
    checked_number,
    searching_question,
    settings_for_slopes,
)
from ..results import Result
from ..solve import Ensemble, Settings, SolverOptions, layout_of
from .fitness.averages import ATTRACTORS, DEFAULT_LAPS
from .fitness.averaging import Averaging
from .fitness.borders import Kinks, warn_of_kinks
from .fitness.singular_limit import NO_SLOPES, averaging_for
from .path.canonical import EVENT_TYPES, History, Rules
from .path.community import Community
from .path.slopes import path_slopes
from .species import all_species

_EVENTS_KEPT = 64
_MORE_ROOM = (
    "Raise `max_lineages`, or if the model allows only one resident, write it for arrays of "
    "lineages."
)
_WITHOUT_FAST = "A singular cycle has one lineage of each species: leave out `fast` to go on."

Speed: TypeAlias = float | Callable[[Any], Any] | Scalar


def _slopes(found: Result, model: Model, *, over: Sweep | None, **given: Any) -> dict[str, Slope]:
    if given["fast"] is not None:
        warn_where(found.ok, NO_SLOPES)
        return {}
    averaging = Averaging(settings_for_slopes(given), given["laps"])
    speeds = _by_trait(model, "speed", given["speed"], 1.0)
    community = Community.of(model, Ensemble.of(model, over), 1, averaging, speeds)
    rules = _rules(model, community, *(given[k] for k in ("split", "bounds", "tolerance")))
    return path_slopes(found, community, rules, _checked_times(given["times"]))


@searching_question(_slopes)
def evolve(
    model: Model,
    times: Any,
    *,
    over: Sweep | None = None,
    speed: Speed | Mapping[str, Speed] = 1.0,
    split: float | Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    fast: str | None = None,
    small: str | None = None,
    max_lineages: int = 4,
    tolerance: float = 1e-4,
    laps: int = DEFAULT_LAPS,
    **options: Unpack[SolverOptions],
) -> Result:
    """Follow every trait of the model from its value there, through branchings and extinctions.

    ```
    d(trait)/dt = speed * (mean density of its lineage) * (selection gradient)
    ```

    The populations are always on their attractor, which is followed as the traits change. A
    lineage that reaches a fitness minimum splits in two, if the two can coexist. One that dies
    out is dropped.

    Where the gradient jumps, as at a kink of fitness, and selection on both sides points at that
    border, the traits slide along it by Filippov's rule. They may halt on it, at a
    pseudo-equilibrium. A start on a border that repels has the status "repelling_sliding".
    Traits that zigzag across a jump on which they cannot slide end with "endless_switching".

    Args:
        model: A model with at least one `Trait`.
        times: The evolutionary times to report, from 0 on.
        over: The members to solve. A trait's name sweeps its start.
        speed: Half the mutation rate times the variance of a mutation: one for all traits, or a
            dict by trait. A trait with the speed 0 does not evolve. It may be a function of the
            trait, or of `(t, s, p)`, which is averaged together with the gradient.
        split: How far from their parent two new lineages start, as a number or a dict. By
            default, 2% of the largest magnitude that the trait has had, or 0.02 if that is 0.
            A trait that starts at 0 and slides counts as 0 until it passes 0.001.
        bounds: For some traits, the lowest and highest value, at which evolution halts.
        fast: The fast one of two states. Selection is then averaged over the singular cycle, and
            so jumps where cycles begin. Nothing branches.
        small: The parameter that makes it fast, as for `singular_orbit`.
        max_lineages: The most lineages of one species at a time. With 1, nothing branches.
        tolerance: The error allowed in a step, as a share of 50 splits.
        laps: As for `invasion_fitness`.
        **options: See `SolverOptions`, for the ecology. `rtol` defaults to 1e-11.

    Returns:
        With the axes `(time, lineage)` and NaN where there is no lineage: each trait under its
        name, its selection "gradient_<trait>", and the mean density "mean_<population>". A new
        lineage takes the first free position. "attractor" is the kind at each time, and "sliding"
        whether any trait lies on a border. Gradients and means are then mixtures of its sides.

        Along the axis "event": "event_time", "event_type", "event_population", "event_lineage",
        and for a branching "event_parent". What does not apply is -1 or "". The types are
        "branching", "extinction", "slide_start", "slide_end", "pseudo_equilibrium" and
        "attractor_jump". A sweep keeps the first 64, and "events" counts them all.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxeco as je
        >>> def growth(t, s, p, mutant):
        ...     return 1 - jnp.abs(mutant - 1) - s.n
        >>> model = je.Model(
        ...     lambda t, s, p: {"n": s.n * growth(t, s, p, p.u)},
        ...     states={"n": je.Population(0.5)},
        ...     params={"u": 0.5},
        ...     traits={"u": je.Trait(growth, population="n")},
        ... )
        >>> path = je.evolve(model, [5.0], max_lineages=1)
        >>> round(float(path["u"][0, 0]), 9), path["event_type"].tolist()
        (1.0, ['slide_start', 'pseudo_equilibrium'])
    """
    settings, laps = Settings.of(options, rtol=1e-11), checked_count("laps", laps)
    all_species(layout_of(model).equations)
    times, room = _checked_times(times), checked_count("max_lineages", max_lineages)
    averaging = averaging_for(model, settings, laps, fast, small)
    members = Ensemble.of(model, over, numbers_each=(3000 if fast else 300 * room) * len(times))
    speeds = _by_trait(model, "speed", speed, 1.0)
    community = Community.of(model, members, 1 if fast else room, averaging, speeds)
    rules = _rules(model, community, split, bounds, tolerance)
    first = community.first_traits()
    if (outside := (first < rules.low) | (first > rules.high)).any():
        name = community.names[np.argwhere(outside)[0, 1]]
        raise InputError(f"The trait {name!r} starts at {first[outside][0]:g}, outside `bounds`.")

    history = History(community, rules, times)
    history.run()
    if room > 1 and history.crowded.any():
        remedy = _WITHOUT_FAST if fast else _MORE_ROOM
        message = f"A lineage reached a branching point and stayed one. {remedy}"
        warnings.warn(message, MemberWarning, stacklevel=3)
    _warn_of_own_kinks(history)
    answer = _answer(model, over, history, room)
    _add_events(answer, history, None if over is None else _EVENTS_KEPT)
    carriers = {name: one.populations[0] for one in community.species for name in one.traits}
    arguments = {"speed": speeds, "split": split, "bounds": bounds}
    limits = {"max_lineages": room, "tolerance": rules.tolerance, "laps": laps}
    return answer.result(settings, **limits, **arguments, fast=fast, small=small, traits=carriers)


def _warn_of_own_kinks(history: History) -> None:
    """A kink that moves with the resident, as `abs(mutant - p.u)` does, is no border."""
    community = history.community
    stuck = (history.ecology.margins == 0) & (history.misses > 0)
    if (rows := np.flatnonzero(stuck.any(axis=1) & ~history.grip.active.any(axis=1))).size:
        placed = community.placed_at(rows, history.traits[rows])
        turns = Kinks(community.species).turns(placed, rows_of(history.ecology.found, rows))
        evolving = history.ecology.present[rows][:, community.carriers] & (community.speed > 0)
        for entry in np.flatnonzero((evolving & (turns != 0)).any(axis=0))[:1]:
            warn_of_kinks(community.names[entry])


def _rules(model: Model, community: Community, split: Any, bounds: Any, tolerance: Any) -> Rules:
    splits = _by_trait(model, "split", {} if split is None else split, np.nan)
    limits = _checked_bounds(model, bounds)
    gap, low, high = np.transpose([(splits[name], *limits[name]) for name in community.names])
    return Rules(gap, low, high, float(checked_number("tolerance", tolerance, positive=True)))


def _answer(model: Model, over: Sweep | None, history: History, room: int) -> Answer:
    community, (count, outputs, _) = history.community, history.outputs.traits.shape
    # A member that failed has nothing to report, so its first output stands in for the others.
    members, index = np.divmod(np.arange(count * outputs), outputs)
    index = np.where(history.status[members] == 0, index, 0)
    needed, inverse = np.unique(members * outputs + index, return_inverse=True)
    where = np.divmod(needed, outputs)
    with np.errstate(all="ignore"):
        footing = history.ridges.footing(rows_of(history.outputs, where))
    path, ecology, grip = rows_of(footing, inverse.reshape(count, outputs))
    status = np.where(history.status == 0, ecology.status.max(axis=1), history.status)

    answer = Answer("evolve", model, over, status)
    answer.axis("time", history.times, label="evolutionary time")
    width = max(room, *(slot.lineage + 1 for slot in community.slots))
    alive = ecology.present[..., community.carriers]
    traits, gradient = (np.where(alive, x, np.nan) for x in (path, ecology.gradient))
    density = np.where(ecology.present, ecology.density, np.nan)
    for name, table in community.by_name(traits, gradient, density, width).items():
        answer.add(name, table, "time", "lineage")
    answer.add("attractor", ecology.found.kind, "time", categories=ATTRACTORS)
    answer.add("sliding", grip.active.any(axis=2) & (status == 0)[:, None], "time")
    return answer


def _add_events(answer: Answer, history: History, width: int | None) -> None:
    slots, events = history.community.slots, sorted(history.events, key=lambda event: event[:2])
    owner, shape = np.array([e.member for e in events], int), (len(history.t), width or len(events))
    populations = [species.populations[0] for species in history.community.species]

    def add(name: str, values: list, blank: float = -1, categories: Any = None) -> None:
        answer.add(name, by_owner(values, owner, shape, blank), "event", categories=categories)

    add("event_time", [event.time for event in events], np.nan)
    add("event_type", [event.type for event in events], -1, EVENT_TYPES)
    species, lineages = np.transpose([*(slot[:2] for slot in slots), (-1, -1)])
    add("event_population", [species[event.slot] for event in events], -1, populations)
    add("event_lineage", [lineages[event.slot] for event in events])
    add("event_parent", [lineages[event.parent] for event in events])
    answer.add("events", np.bincount(owner, minlength=shape[0]))


def _checked_times(times: Any) -> np.ndarray:
    values = np.atleast_1d(as_floats("`times`", times))
    if values.ndim > 1 or not values.size or not np.all((values >= 0) & (values < np.inf)):
        raise InputError(f"`times` must be a list of finite times from 0 on, but is {times!r}.")
    return values


def _by_trait(model: Model, option: str, given: Any, default: float) -> dict[str, Any]:
    values: dict[str, Any] = dict.fromkeys(model.traits, default)
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(values, given)
    check_known(f"trait in `{option}`", values, *by_name)
    for name, value in by_name.items():
        if option != "speed" or not callable(value):
            value = float(checked_number(option, value, positive=option == "split", signed=False))
        values[name] = value
    return values


def _checked_bounds(model: Model, bounds: Any) -> dict[str, np.ndarray]:
    limits = dict.fromkeys(model.traits, np.array([-np.inf, np.inf]))
    if not isinstance(bounds, Mapping | None):
        example = f'{{"{next(iter(limits))}": (0, 1)}}'
        raise InputError(f"`bounds` must be a dict such as {example}, but is {bounds!r}.")
    for name, ends in (bounds or {}).items():
        check_known("trait in `bounds`", limits, name)
        limits[name] = as_floats(f"The bounds of {name!r}", ends)
        if limits[name].shape != (2,) or not limits[name][0] < limits[name][1]:
            raise InputError(f"The bounds of {name!r} must be (low, high), but are {ends!r}.")
    return limits
