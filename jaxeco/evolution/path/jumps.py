"""Telling a jump of the attractor within a step from a change that is only steep."""

from collections.abc import Callable

import jax
import numpy as np

from ...dynamics.attractors.attractor import EQUILIBRIUM
from ...numerics.batches import rows_of, set_rows
from .community import Community, Residents

# A jump is a change by this share of a state's size that survives so many cuts of the step.
_LEAST, _PIECES, _CUTS = 0.1, 8, 4


def find_jumps(
    community: Community,
    before: Residents,
    after: Residents,
    within: Callable[[np.ndarray, np.ndarray], Residents],
) -> np.ndarray:
    """The share of each row's step at which its attractor jumps, or NaN.

    `within(rows, shares)` gives the ecology at several shares of the steps of these rows.
    """
    ends = jax.tree.map(lambda *x: np.stack(x, axis=1), before, after)
    floor = 1e3 * community.settings.atol
    sizes = [np.maximum(np.abs(x).max(axis=(1, 2)), floor) for x in _measures(community, ends)]
    whole = _changes(community, ends, sizes)[:, 0]
    change, low, width = whole.copy(), np.zeros(len(whole)), np.ones(len(whole))
    links = np.arange(_PIECES + 1)
    for _ in range(_CUTS):
        if not (rows := np.flatnonzero(change > _LEAST)).size:
            break
        inner = within(rows, low[rows, None] + width[rows, None] * links[1:-1] / _PIECES)
        chain = jax.tree.map(
            lambda x, y: np.concatenate([x[:, :1], y, x[:, 1:]], axis=1), rows_of(ends, rows), inner
        )
        # So near a bifurcation an attractor may be too slow to find. Such a link is left out.
        known = np.maximum.accumulate(np.where(chain.status == 0, links, 0), axis=1)
        each = np.arange(len(rows))[:, None]
        changes = _changes(community, rows_of(chain, (each, known)), rows_of(sizes, rows))
        piece = known[each, changes.argmax(axis=1)[:, None] + [0, 1]]
        set_rows(ends, rows, rows_of(chain, (each, piece)))
        low[rows] += width[rows] * piece[:, 0] / _PIECES
        width[rows] *= (piece[:, 1] - piece[:, 0]) / _PIECES
        change[rows] = changes.max(axis=1)
    # A piece that stayed wide holds a jump only if it holds most of the step's change.
    sharp = (change > _LEAST) & ((width <= _PIECES ** (1.0 - _CUTS)) | (change > whole / 2))
    return np.where(sharp, low + width / 2, np.nan)


def _measures(community: Community, chain: Residents) -> tuple[np.ndarray, np.ndarray]:
    """The states at the nodes, and each species' mean, with the axes `(row, link, node, entry)`."""
    loop, owners = chain.found.loop, np.array([slot.species for slot in community.slots])
    linear = np.broadcast_to(loop.linear[..., None, :], loop.nodes.shape)
    totals = chain.density @ np.eye(len(community.species))[owners]
    return community.ensemble.layout.decode(loop.nodes, linear), totals[:, :, None]


def _changes(community: Community, chain: Residents, sizes: list[np.ndarray]) -> np.ndarray:
    """From each link to the next. The nodes of two cycles are not compared: their phases differ."""
    nodes, means = (
        np.nan_to_num(np.abs(np.diff(x, axis=1)) / size[:, None, None]).max(axis=(2, 3))
        for x, size in zip(_measures(community, chain), sizes, strict=True)
    )
    resting = chain.found.kind == EQUILIBRIUM
    return np.maximum(means, nodes * (resting[:, 1:] | resting[:, :-1]))
