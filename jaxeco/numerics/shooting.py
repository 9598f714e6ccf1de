"""The equations of multiple shooting round a closed orbit: each segment ends where the next starts.

Changes are measured in each entry's `scale`, and one with the scale 0 is held. Callers add what
makes their orbit unique: a phase condition, sections, or the conditions of a jump.
"""

import numpy as np
from jaxtyping import Float

from .._arrays import Array, array_module

Nodes = Float[Array, "*member segment entry"]
Blocks = Float[Array, "*member segment row column"]
Matrix = Float[Array, "*member row column"]
Vector = Float[Array, "*member entry"]


def reciprocal(scale: Vector) -> Vector:
    xp = array_module(scale)
    return xp.where(scale > 0, 1 / xp.where(scale > 0, scale, 1), 0)


def gaps(ends: Nodes, nodes: Nodes, scale: Vector, offset: Vector | None = None) -> Vector:
    """Each segment's miss of the next node. The last aims at the first node plus `offset`."""
    xp = array_module((ends, nodes, scale))
    miss = (ends - xp.concatenate([nodes[..., 1:, :], nodes[..., :1, :]], axis=-2)) * reciprocal(
        scale
    )[..., None, :]
    if offset is not None:
        miss = miss - np.eye(miss.shape[-2])[-1, :, None] * offset[..., None, :]
    return miss.reshape(*miss.shape[:-2], -1)


def gap_slopes(monodromy: Blocks, scale: Vector, offset_slope: Matrix | None = None) -> Matrix:
    """The derivative of `gaps` by the scaled nodes."""
    count, size = monodromy.shape[-3:-1]
    blocks = monodromy * reciprocal(scale)[..., None, :, None] * scale[..., None, None, :]
    slopes = block_diagonal(blocks) - _next_node(count, size)
    if offset_slope is None:
        return slopes
    margins = [(0, 0)] * (slopes.ndim - 2) + [((count - 1) * size, 0), (0, (count - 1) * size)]
    return slopes - array_module(offset_slope).pad(offset_slope, margins)


def _next_node(count: int, size: int) -> Matrix:
    """The derivative of the node that each segment aims at."""
    entries = count * size
    return np.eye(entries, k=size) + np.eye(entries, k=size - entries)


def block_diagonal(blocks: Blocks) -> Matrix:
    """The derivative of what depends on its own segment alone."""
    *members, count, rows, columns = blocks.shape
    spread = array_module(blocks).einsum("...sij,st->...sitj", blocks, np.eye(count))
    return spread.reshape(*members, count * rows, count * columns)


def chained(blocks: Blocks, limit: float = np.inf) -> Matrix:
    """The segments' matrices applied in turn, with no entry growing past `limit`."""
    product = blocks[..., 0, :, :]
    for segment in range(1, blocks.shape[-3]):
        product = (blocks[..., segment, :, :] @ product).clip(-limit, limit)
    return product
