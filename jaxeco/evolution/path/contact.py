"""What traits do when they reach borders: cross them, slide on them, or leave them."""

from typing import NamedTuple

import numpy as np

from ...numerics.batches import rows_of, set_rows
from .ridges import BESIDE, Corners, Grip, Ridges, Site

# In units of the traits' scales: borders this near are met together, and traits that leave one
# while they slide on another are put this far off it, clear of the other's corners.
_TOGETHER, _RELEASE = 1e-7, 100 * BESIDE
# The corners double in number with each border.
_MOST_BORDERS = 8


class Contact(NamedTuple):
    """How each row goes on. One that could not be put on its borders goes on where it was."""

    site: Site
    # The borders that were to be met, and were not.
    missed: np.ndarray
    # Those that coincide with the active ones, as when two species feel the same kink.
    shadowed: np.ndarray
    # Whether selection does jump here.
    jumps: np.ndarray
    # Whether it leads away on both sides of a border that the row began on.
    repelled: np.ndarray


def contact(
    ridges: Ridges, site: Site, reached: np.ndarray, sides: np.ndarray, reach: float
) -> Contact:
    """Meet the borders that are `reached` from these `sides`, moving no further than `reach`."""
    margins, old = ridges.community.margins(*site[:3]), site.grip
    slopes = ridges.slopes(site, np.zeros(site.traits.shape), step=_RELEASE)
    slopes = np.where(old.active[..., None], old.normals, slopes)
    normals = slopes * site.scales[:, None]
    steepness = np.linalg.norm(normals, axis=2)
    wanted = (reached | old.active) & np.isfinite(margins)
    touched = (wanted | (np.abs(margins) < _TOGETHER * steepness)) & (steepness > 0)
    met = np.array([_independent(*row) for row in zip(normals, touched, old.active, strict=True)])
    weights = np.where(old.active, np.clip(old.weights, 0, 1), (sides + 1) / 2)

    nothing, no = np.zeros_like(met), np.zeros(len(met), bool)
    free = site._replace(traits=site.traits.copy(), grip=Grip(nothing.copy(), weights, 0 * slopes))
    found = Contact(free, wanted, nothing, no, no.copy())
    if not (rows := np.flatnonzero(met.any(axis=1))).size:
        return found
    tried = site._replace(grip=Grip(met, weights, slopes * met[..., None]))
    there, corners = ridges.corners(rows_of(tried, rows))
    moved = np.abs(there.traits - site.traits[rows]) > reach * there.scales
    good = (corners.status == 0) & ~moved.any(axis=1)

    new, repelling = _settled(ridges, there, corners)
    rates = np.nan_to_num(corners.ecology.rate)
    jumps = (np.ptp(rates, axis=1) > 1e-6 * np.abs(rates).max(axis=1)).any(axis=1)
    repelled = (repelling & corners.of((met & ~old.active & (sides == 0))[rows])).any(axis=1)
    np.put_along_axis(there.grip.weights, corners.chosen, new, axis=1)
    active = there.grip.active & (np.minimum(there.grip.weights, 1 - there.grip.weights) > 1e-9)
    active &= jumps[:, None]
    leaving = np.where(corners.of(active), 0.5, new > 0.5)
    shift = np.einsum("nc,nct->nt", corners.shares(leaving), corners.offsets)
    shift[active.any(axis=1)] *= _RELEASE / BESIDE
    grip = Grip(active, there.grip.weights, there.grip.normals * active[..., None])
    there = there._replace(traits=ridges.bounded(there.traits + shift), grip=grip)
    left = np.abs(ridges.community.margins(*there[:3])) < _RELEASE / 100 * steepness[rows]
    shadowed = left & ~active & active.any(axis=1, keepdims=True)
    outcome = Contact(there, (wanted & ~touched)[rows], shadowed, jumps, repelled & jumps)
    set_rows(found, rows[good], rows_of(outcome, good))
    return found


def _independent(normals: np.ndarray, touched: np.ndarray, first: np.ndarray) -> np.ndarray:
    """As many of one row's borders as have independent normals."""
    kept, basis = np.zeros_like(touched), np.zeros((0, normals.shape[1]))
    for border in sorted(np.flatnonzero(touched), key=lambda k: not first[k]):
        unit = normals[border] / np.linalg.norm(normals[border])
        rest = unit - basis.T @ (basis @ unit)
        if np.linalg.norm(rest) > 1e-4 and len(basis) < _MOST_BORDERS:
            kept[border], basis = True, np.vstack([basis, rest / np.linalg.norm(rest)])
    return kept


def _settled(ridges: Ridges, site: Site, corners: Corners) -> tuple[np.ndarray, np.ndarray]:
    """The weights at which traits would come to rest within thin layers around the borders.

    A weight of 0 or 1 means that they leave on that side. The second array tells which repel.
    """
    normals, rates = corners.of(site.grip.normals), np.nan_to_num(corners.ecology.rate)
    fastest = np.abs(normals @ rates.mT).max(axis=2)
    normals = normals / np.where(fastest > 0, fastest, 1)[..., None]

    def drift(weights: np.ndarray) -> np.ndarray:
        rate = np.einsum("nc,nct->nt", corners.shares(weights), rates)
        return np.einsum("nbt,nt->nb", normals, rate * ~ridges.halted(site.traits, rate))

    weights = corners.of(site.grip.weights)
    for _ in range(2000):
        before, weights = weights, np.clip(weights + drift(weights) / 2, 0, 1)
        if np.abs(weights - before).max() < 1e-12:
            break
    each = np.eye(weights.shape[1], dtype=bool)
    up, down = (
        np.stack([drift(np.where(own, end, weights))[:, own][:, 0] for own in each], axis=1)
        for end in (1.0, 0.0)
    )
    return weights, (up > 1e-6) & (down < -1e-6)
