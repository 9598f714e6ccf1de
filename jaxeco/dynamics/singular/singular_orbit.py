"""Periodic orbits of a model with one infinitely fast state: slow legs and jumps."""

from typing import Any, Unpack

import numpy as np

from ..._arrays import as_floats
from ..._errors import InputError
from ...model import Fraction, Model, Sweep
from ...questions import Slope, searching_question
from ...results import Result
from ...solve import Settings, SolverOptions
from .orbits.relaxation import meets_a_branch, relaxation_orbits, relaxation_slopes
from .orbits.two_faces import two_face_orbits, two_face_slopes
from .split import Split


def orbit_slopes(found: Result, model: Model, **given: Any) -> dict[str, Slope]:
    return (relaxation_slopes if "leg_end" in found else two_face_slopes)(found, model, **given)


@searching_question(orbit_slopes)
def singular_orbit(
    model: Model,
    *,
    fast: str,
    small: str | None = None,
    over: Sweep | None = None,
    fix: str | None = None,
    up: Any = None,
    down: Any = None,
    durations: Any = None,
    approach: Any = None,
    **options: Unpack[SolverOptions],
) -> Result:
    """Find the cycle of slow legs and jumps that the start leads to, if one state is very fast.

    A leg on an attracting branch ends at a fold. One on an edge, where a population has crashed,
    ends after the delay of `entry_exit`. The fast state then jumps to the next place of rest.

    A fast fraction that only jumps between 0 and 1 has two legs, which Newton's method closes from
    the model's start. By default each ends after its delay, so that orbits of the full model can
    follow. With `fix`, one state has given values at the jumps, for the whole family of cycles.

    Args:
        model: The model.
        fast: The fast state, such as "x" or "n[2]".
        small: The parameter that divides its rate, or multiplies all others. It is taken to zero,
            whatever its value. Without it, the slow rates are taken as they are.
        over: The members.
        fix: For a fraction between 0 and 1, a slow state whose values at the jumps are given.
        up: Its value at the jump up, by default its start. A list becomes an axis of the sweep.
        down: Likewise at the jump down. By default it equals `up`.
        durations: For such a fraction, a guess of the times at 1 and at 0.
        approach: Values of `small` at which to compare the full model.
        **options: See `SolverOptions`. `rtol` defaults to 1e-11.

    Returns:
        "period" in slow time, and "up_<state>" and "down_<state>" just after the jumps. Each state
        along the orbit is under its own name, at the times "elapsed". With `approach`, the full
        model's "true_period" in slow time, and its "miss" of the first jump.

        "mean_<state>" is a time average. Each "leg" has a "leg_time", a "leg_end" ("fold", "delay"
        or "transcritical"), and "landing_<state>" and "takeoff_<state>". "return_<state>" is the
        start of each "lap", and "multiplier" the slope of that map over the cycle's "laps". An
        orbit that is not "closed" after 200 laps has its last legs, and no period or means.
        A member that comes to rest is "no_cycle", one whose jump never lands "not_applicable",
        and one that runs into a cusp or rests on a fold "degenerate_fold".

        A fraction between 0 and 1 has "time_at_1" and "time_at_0" instead. "entry_exit_1" and
        "entry_exit_0" are the integrals of the rate of its logit over the legs, and the orbit is
        "realisable" if each first returns to zero at its leg's end.

    Examples:
        >>> import jaxeco as je
        >>> model = je.models.fast_slow_trait().with_initial(p1=1.81, p2=0.49, z=1.35)
        >>> orbit = je.singular_orbit(model, fast="q", small="eps", fix="z")
        >>> round(float(orbit["period"]), 5), bool(orbit["realisable"])
        (4.01609, True)
    """
    settings, split = Settings.of(options, rtol=1e-11), Split.of(model, fast, small)
    guess = None if durations is None else _positive("durations", durations)
    if guess is not None and guess.shape != (2,):
        raise InputError(f"`durations` must be two times, at 1 and at 0, but is {durations!r}.")
    if approach is not None and small is None:
        raise InputError("`approach` lists values of the small parameter. Name that in `small`.")
    values = None if approach is None else _positive("approach", approach).ravel()
    between_edges = any(own is not None for own in (fix, up, down, durations))
    split.require_smooth("singular_orbit", "singular orbits", switch=split.domain is Fraction)
    if between_edges and split.domain is not Fraction:
        raise InputError(
            f"With `fix`, `up`, `down` or `durations`, `fast` must be a fraction, to jump between "
            f"0 and 1, but {fast!r} is not."
        )
    if split.domain is Fraction and (between_edges or not meets_a_branch(split, model, settings)):
        answer = two_face_orbits(split, model, over, settings, values, guess, fix, up, down)
    else:
        answer = relaxation_orbits(split, model, over, settings, values)
    if values is not None and small is not None:
        answer.axis("approach", values, label=answer.labels.get(small, small))
    return answer.result(settings, fast=fast, small=small, fix=fix, durations=durations)


def _positive(name: str, value: Any) -> np.ndarray:
    numbers = as_floats(f"`{name}`", value)
    if not numbers.size or not np.all(np.isfinite(numbers) & (numbers > 0)):
        raise InputError(f"`{name}` must hold positive numbers, but is {value!r}.")
    return numbers
