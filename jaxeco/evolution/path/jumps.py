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
    shares, low = np.full(len(before.status), np.nan), np.zeros(len(before.status))
    rows = np.flatnonzero(_changes(community, ends, sizes)[:, 0] > _LEAST)
    for width in float(_PIECES) ** -np.arange(1, _CUTS + 1):
        if not rows.size:
            break
        inner = within(rows, low[rows, None] + width * np.arange(1, _PIECES))
        chain = jax.tree.map(
            lambda x, y: np.concatenate([x[:, :1], y, x[:, 1:]], axis=1), rows_of(ends, rows), inner
        )
        changes = _changes(community, chain, rows_of(sizes, rows))
        # So near a bifurcation an attractor may be too slow to find. The piece then has the jump.
        failed = (chain.status != 0).any(axis=1)
        piece = np.where(failed, (chain.status != 0).argmax(axis=1), changes.argmax(axis=1))
        set_rows(
            ends, rows, rows_of(chain, (np.arange(len(rows))[:, None], piece[:, None] + [0, 1]))
        )
        low[rows] += width * piece
        sharp = changes.max(axis=1) > _LEAST
        shares[rows] = np.where(sharp, low[rows] + width / 2, np.nan)
        rows = rows[sharp & ~failed]
    return shares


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
