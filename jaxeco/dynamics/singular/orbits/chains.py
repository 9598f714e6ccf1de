"""Legs and jumps in turn, from a landing."""

from typing import NamedTuple

import numpy as np

from ....numerics.rounds import iterate
from ....results import is_ok
from ....solve import Settings
from ..jumps import next_landing
from ..slow_flow import SlowFlow

MOST_LEGS = 16


class Chain(NamedTuple):
    """Each member's first `length` legs, which make `laps` and lead to the landing `next`."""

    # With the axes `(member, leg, entry)`. Those beyond `length` repeat the first.
    starts: np.ndarray
    # That of the jump after each leg.
    directions: np.ndarray
    length: np.ndarray
    laps: np.ndarray
    next: np.ndarray
    status: np.ndarray


def chain(
    flow: SlowFlow,
    settings: Settings,
    start: np.ndarray,
    section: np.ndarray | float,
    laps: np.ndarray | int,
    legs: int = MOST_LEGS,
) -> Chain:
    """Go on for so many `laps` or `legs`. A lap ends with a jump in the direction `section`."""
    zeros = np.zeros(len(start), int)

    def active(state: tuple[Chain, np.ndarray, np.ndarray]) -> np.ndarray:
        done, _, wanted = state
        return is_ok(done.status) & (done.laps < wanted) & (done.length < legs)

    def step(some: SlowFlow, state: tuple[Chain, np.ndarray, np.ndarray]) -> tuple:
        done, section, wanted = state
        landing = next_landing(some, done.next, some.follow(settings, done.next))
        place = np.arange(len(done.length)), done.length
        done.starts[place], done.directions[place] = done.next, landing.direction
        counts = done.length + 1, done.laps + (landing.direction == section)
        return Chain(*done[:2], *counts, landing.point, landing.status), section, wanted

    starts = np.repeat(start[:, None], MOST_LEGS, axis=1)
    first = Chain(starts, np.zeros(starts.shape[:2]), zeros, zeros, start, zeros)
    return iterate(step, active, flow, (first, section + zeros, laps + zeros))[0]
