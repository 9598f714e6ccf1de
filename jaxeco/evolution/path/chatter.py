"""Noticing that traits zigzag across a jump of selection on which they cannot be made to slide."""

import numpy as np

from ...solve import Linearised

_MOST_TURNS = 20
# In units of the error allowed: a turn that limits the steps, and a move that leaves the place.
_FELT, _AWAY = 0.1, 30.0
# Steps that have grown by this factor are not held back.
_GROWN = 8.0


class Chatter:
    """For each member, how often a trait has turned back abruptly within a run of short steps."""

    def __init__(self, count: int) -> None:
        self.turns, self.length = np.zeros(count, int), np.zeros(count)

    def is_endless(
        self,
        rows: np.ndarray,
        start: Linearised,
        length: np.ndarray,
        traits: np.ndarray,
        rate: np.ndarray,
        allowed: np.ndarray,
    ) -> np.ndarray:
        """Count a step that ended at these traits and rates, with this error allowed in each."""
        move = traits - start.state
        anew = (np.abs(move) > _AWAY * allowed).any(axis=1) | (length > _GROWN * self.length[rows])
        self.turns[rows[anew]], self.length[rows[anew]] = 0, length[anew]
        change = rate - start.rate
        surprise = np.abs(change - np.einsum("nij,nj->ni", start.jacobian, move))
        abrupt = (surprise > np.abs(change) / 2) & (surprise * length[:, None] > _FELT * allowed)
        self.turns[rows] += (abrupt & (rate * start.rate < 0)).any(axis=1)
        return self.turns[rows] >= _MOST_TURNS
