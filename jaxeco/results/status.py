"""What became of each member."""

import collections
import enum

import numpy as np

from .._arrays import Array
from .lazy import blocks


class Status(enum.IntEnum):
    """The outcome of a member. Saved files hold these numbers, so they never change."""

    OK = 0
    STOPPED = 1
    MAX_STEPS = 10
    DIVERGED = 11
    NOT_FINITE = 12
    NEGATIVE_POPULATION = 13
    REPELLING_SLIDING = 14
    ENDLESS_SWITCHING = 15
    ENDLESS_RESETS = 16
    NEGATIVE_RESET = 17
    BAD_RESET_TIMES = 18
    BEYOND_FORCING = 19
    NOT_CONVERGED = 20
    NO_CYCLE = 21
    NOT_APPLICABLE = 22
    WRONG_PERIOD = 23
    DEGENERATE_FOLD = 24
    PENDING = 30


EXPLANATIONS = {
    Status.STOPPED: "met its stopping condition",
    Status.MAX_STEPS: "spent its step budget; raise `max_steps`",
    Status.DIVERGED: "blew up, or reached a point where the rates are not finite",
    Status.NOT_FINITE: "has a parameter, start or first rate that is NaN or infinite",
    Status.NEGATIVE_POPULATION: "was driven out of its domain, such as a population below zero",
    Status.REPELLING_SLIDING: "is on a repelling part of the surface, with no unique solution",
    Status.ENDLESS_SWITCHING: "switches infinitely often in a finite time",
    Status.ENDLESS_RESETS: "has resets that pile up, infinitely many in a finite time",
    Status.NEGATIVE_RESET: "was reset to a negative density, a fraction beyond 0 to 1, or NaN",
    Status.BAD_RESET_TIMES: "has unsorted reset times, or an interval that is not positive",
    Status.BEYOND_FORCING: "runs outside the range of the times of its Forcing",
    Status.NOT_CONVERGED: "was not found within the search's budget",
    Status.NO_CYCLE: "settles on an equilibrium",
    Status.NOT_APPLICABLE: "lies outside the assumptions of this analysis",
    Status.WRONG_PERIOD: "has rates or resets that do not repeat after the model's `period`",
    Status.DEGENERATE_FOLD: "has a degenerate fold: a cusp, or one at which the slow flow rests",
    Status.PENDING: "has not been computed yet; run the same call again to resume the store",
}
# These are mistakes in a call, unless a sweep has other members without them.
MISTAKES = frozenset({Status.NEGATIVE_RESET, Status.BAD_RESET_TIMES, Status.BEYOND_FORCING})


def is_ok(code: Array) -> Array:
    return code <= int(Status.STOPPED)


def status_names(code: Array) -> Array:
    names = np.full(max(Status) + 1, "", dtype=object)
    for status in Status:
        names[status] = status.name.lower()
    return names[np.asarray(code)]


def tally(status_code: Array) -> dict[int, int]:
    """How many members have each status, by rising code."""
    counts: collections.Counter[int] = collections.Counter()
    for block in blocks(status_code):
        codes, numbers = np.unique(block, return_counts=True)
        counts.update(dict(zip(codes.tolist(), numbers.tolist(), strict=True)))
    return dict(sorted(counts.items()))
