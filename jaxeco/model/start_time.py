"""The time that a fitted model's start belongs to.

It is a note on the object and no part of the pytree. So a fitted model compiles nothing anew, and
`jax.tree.map` pairs it with the model that it came from.
"""

import warnings
from typing import Any, TypeVar

from .._errors import FitWarning

_NOTE = "_start_time"
AnyModel = TypeVar("AnyModel")


class StartTimeSlot:
    """Room for the note outside `__dict__`, whose size equinox makes part of the pytree."""

    __slots__ = (_NOTE,)

    def __setstate__(self, state: Any) -> None:
        # Python's default would assign to the slot, which a frozen model refuses.
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in part.items():
                object.__setattr__(self, name, value)


def start_time(model: Any) -> float:
    """The time at which the model's start was fitted, and otherwise 0."""
    return getattr(model, _NOTE, 0.0)


def note_start_time(fresh: AnyModel, time: float) -> AnyModel:
    """Mark a copy of a model that nobody else holds yet."""
    if time != start_time(fresh):
        object.__setattr__(fresh, _NOTE, float(time))
    return fresh


def t0_or_zero(model: Any, t0: Any) -> Any:
    """A question's `t0`. Its default is 0, which a model fitted at another time warns of."""
    if t0 is None and (fitted := start_time(model)):
        warnings.warn(
            f"The start of this model was fitted at t = {fitted:g}, but the run begins at "
            f"t = 0. Pass t0={fitted!r} to follow the fitted curve, or t0=0 to begin at 0.",
            FitWarning,
            stacklevel=4,
        )
    return 0.0 if t0 is None else t0
