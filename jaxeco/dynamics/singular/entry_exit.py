"""The delayed loss of stability: when a fast variable leaves the edge on which it has landed."""

from typing import Unpack

import numpy as np

from ..._arrays import is_eager
from ...model import Model, Sweep
from ...questions import Answer, question, require_no_resets
from ...results import Result
from ...solve import Ensemble, Settings, SolverOptions, layout_of
from .faces import DEPTH, POINTS, SlowFace, first_failure
from .split import Split


@question
def entry_exit(
    model: Model,
    *,
    fast: str,
    small: str | None = None,
    over: Sweep | None = None,
    **options: Unpack[SolverOptions],
) -> Result:
    """Follow the slow flow with a fast variable on the edge of its domain, until it leaves.

    A crashed population, or a fraction at 0 or 1, does not come back when its edge starts to
    repel. It comes back when the integral of its transversal rate since landing is zero again.
    That is exact in the limit where the variable is infinitely fast.

    Args:
        model: The model. The other states land at their starting values.
        fast: The population or fraction that is fast, such as "x" or "n[2]". A population is
            held at 0, and a fraction at whichever of 0 and 1 is nearer its start.
        small: The parameter that divides the fast rate, or multiplies all others. It is taken to
            zero, whatever its value, and the delay is in slow time. Without it, the rates are
            taken as they are.
        over: The members. Sweep a slow state's start for the entry-exit function.
        **options: See `SolverOptions`. `rtol` defaults to 1e-11.

    Returns:
        "delay", the time on the face, and "exit_<state>". The delay is 0 where the face repels
        from the start, and infinite where the orbit never leaves. Each state along the slow flow
        is under its own name, at even "phase"s of the delay, beside "depth", the integral.
        A member whose fast variable is fed, and so cannot rest, is "not_applicable".

    Examples:
        >>> import jaxeco as je
        >>> model = je.models.fast_slow_trait().with_initial(p1=1.81, p2=0.49, z=1.35)
        >>> round(float(je.entry_exit(model, fast="q", small="eps")["delay"]), 5)
        2.57075
    """
    settings = Settings.of(options, rtol=1e-11)
    require_no_resets(layout_of(model), "entry_exit")
    face = SlowFace.of(model, over, fast, small)
    split, members = Split.of(model, fast, small), Ensemble.of(model, over)
    if small is not None and is_eager(members):
        # If `small` divides other rates too, the face is stiff, and its solve has the last word.
        limits = split.limits(members)
        if not (limits.fast_order < 0).any():
            split.require_slow_fast(limits)
    stay = face.until_exit(settings)
    again, path = face.during(settings, stay.time)
    answer = Answer("entry_exit", model, over, first_failure([stay.status, again.status]))
    answer.axis("phase", np.linspace(0, 1, POINTS))
    along = face.states(path)
    answer.states(along, "phase")
    answer.add("depth", along[DEPTH], "phase")
    unit = split.slow_units(members)
    answer.add("delay", stay.time / unit)
    answer.states(face.states(stay.end), prefix="exit_")
    return answer.result(settings, fast=fast, small=small)
