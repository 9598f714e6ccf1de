"""The canonical equation on borders: Filippov's mixture of the selection on their sides.

No formula of one side is continued to the other. The ecology is solved just off each side, so
every cause of a jump is treated alike. Lengths are in units of each trait's scale.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ...dynamics.attractors.attractor import Attractor
from ...numerics.batches import rows_of, set_rows
from ...results import Status
from .community import Community, Residents

# How far off a border its sides are taken, and the step of the differences for its normal.
BESIDE, _NUDGE = 1e-10, 2e-6
_INSET = BESIDE / 1000
_ITERATIONS = 12
# A kink counts as the curvature that turns the gradient as much over this length.
_KINK_WIDTH = 1e-4


class Grip(NamedTuple):
    """The borders that each row slides on. The second axis is that of all borders."""

    active: np.ndarray
    # The share of the side on which the margin is positive.
    weights: np.ndarray
    # The slopes of the margins by the traits, and 0 where not active.
    normals: np.ndarray


class Site(NamedTuple):
    """Rows of traits, with what is needed to solve the ecology near them."""

    members: np.ndarray
    traits: np.ndarray
    near: Attractor
    # 0 for a trait that does not evolve.
    scales: np.ndarray
    grip: Grip


class Footing(NamedTuple):
    """Traits that lie on their active borders, and the mixed ecology there."""

    traits: np.ndarray
    ecology: Residents
    grip: Grip


class Corners(NamedTuple):
    """The ecology on every combination of the sides of a few borders, for each row."""

    # (row, border): their positions among all, the active ones first.
    chosen: np.ndarray
    # (corner, border): whether the corner is on the positive side.
    plus: np.ndarray
    offsets: np.ndarray  # (row, corner, trait)
    ecology: Residents  # (row, corner, ...)
    status: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """The chosen borders' part of an array over all."""
        return values[np.arange(len(values))[:, None], self.chosen]

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """Of each corner. Every border has its own weight, as choices do."""
        return np.where(self.plus, weights[:, None], 1 - weights[:, None]).prod(axis=2)

    def share_slopes(self, weights: np.ndarray) -> np.ndarray:
        """With the axes `(row, border, corner)`."""
        each = np.eye(weights.shape[1], dtype=bool)
        ends = np.array([[self.shares(np.where(x, end, weights)) for x in each] for end in (1, 0)])
        return (ends[0] - ends[1]).swapaxes(0, 1)


@dataclasses.dataclass(frozen=True)
class Ridges:
    """A community between the bounds of its traits."""

    community: Community
    low: np.ndarray
    high: np.ndarray

    def bounded(self, traits: np.ndarray) -> np.ndarray:
        return np.clip(traits, self.low, self.high)

    def inside(self, traits: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Where to solve the ecology. A kink on a bound must count with its inner slope."""
        inset = _INSET * scales * bool(self.community.borders)
        return np.clip(traits, self.low + inset, self.high - inset)

    def halted(self, traits: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """Where a bound stops this rate."""
        return np.where(rate > 0, traits >= self.high, traits <= self.low)

    def footing(self, site: Site) -> Footing:
        """The ecology at each row, which is first moved onto the borders that it slides on."""
        sliding = site.grip.active.any(axis=1)
        site = site._replace(traits=self.bounded(site.traits))
        if not sliding.any():
            points = self.inside(site.traits, site.scales)
            ecology = self.community.follow(site.members, points, site.near)
            return Footing(site.traits, ecology, site.grip)
        mixed = self._mixed(*self.corners(rows_of(site, sliding)))
        footing = rows_of(mixed, np.maximum(np.cumsum(sliding) - 1, 0))
        if (free := np.flatnonzero(~sliding)).size:
            set_rows(footing, free, self.footing(rows_of(site, free)))
        return footing

    def slopes(self, site: Site, lean: np.ndarray, step: float = _NUDGE) -> np.ndarray:
        """Those of all margins by the traits. The differences `lean` to one side of any kink."""
        count, size = site.traits.shape
        moving = np.flatnonzero(site.scales.any(axis=0))
        inward = np.where(site.traits >= self.high, -1.0, 1.0)
        ways = lean[:, None] + inward[:, None] * np.vstack([np.zeros(size), np.eye(size)[moving]])
        shifts = step * np.stack([ways, 2 * ways], axis=1) * site.scales[:, None, None]
        each = np.repeat(np.arange(count), 2 * ways.shape[1])
        points = (site.traits[:, None, None] + shifts).reshape(-1, size)
        margins = self.community.margins(site.members[each], points, rows_of(site.near, each))
        margins = margins.reshape(count, 2, ways.shape[1], -1)
        rises = margins[:, :, 1:] - margins[:, :, :1]
        slopes = np.zeros((count, margins.shape[-1], size))
        slopes[..., moving] = np.nan_to_num(4 * rises[:, 0] - rises[:, 1]).swapaxes(1, 2)
        return slopes * (inward * _inverse(site.scales))[:, None] / (2 * step)

    def corners(self, site: Site) -> tuple[Site, Corners]:
        """The rows on their active borders, and the ecology just off them."""
        site, converged = self._projected(site)
        count, most = len(site.traits), site.grip.active.sum(axis=1).max()
        chosen = np.argsort(~site.grip.active, axis=1, kind="stable")[:, :most]
        plus = np.array(list(itertools.product([False, True], repeat=most)))
        each, row = np.repeat(np.arange(count), len(plus)), np.arange(count)[:, None]
        duals, near = self._duals(site)[row, chosen], rows_of(site.near, each)
        signs = np.where(plus, 1.0, -1.0) * site.grip.active[row, chosen][:, None]
        ways = signs @ duals
        last, other, landed = ways.copy(), np.full(ways.shape, np.nan), np.zeros(signs.shape)
        for _ in range(_ITERATIONS):
            offsets = BESIDE * ways * site.scales[:, None]
            points = self.inside(site.traits[:, None] + offsets, site.scales[:, None])
            found = self.community.follow(site.members[each], points.reshape(len(each), -1), near)
            ecology = rows_of(found, np.arange(len(each)).reshape(count, -1))
            margins = np.take_along_axis(ecology.margins, chosen[:, None], axis=2)
            if not (wrong := (signs * margins <= 0) & (signs != 0)).any():
                break
            # Where borders meet, one may bend another: aim again with the slopes where it landed.
            who, corner = np.nonzero(wrong.any(axis=2))
            own = rows_of(site, who)
            own = own._replace(traits=own.traits + 1e4 * offsets[who, corner])
            normals = self.slopes(own, 0 * own.traits, 10 * BESIDE) * own.grip.active[..., None]
            bent = self._duals(own._replace(grip=own.grip._replace(normals=normals)))
            bent = np.take_along_axis(bent, chosen[who, :, None], axis=1)
            aimed = np.einsum("nb,nbt->nt", signs[who, corner], bent)
            # A narrow corner is overshot from both sides, and lies between those tries.
            overshot = (landed * margins * signs**2 < 0).any(axis=2)
            other[overshot], last, landed = last[overshot], ways.copy(), np.sign(margins)
            between = (ways + other)[who, corner] / 2
            ways[who, corner] = np.where(np.isnan(between), aimed, between)
        lost = np.where(converged & ~wrong.any(axis=(1, 2)), 0, int(Status.NOT_CONVERGED))
        status = np.maximum(lost, ecology.status.max(axis=1))
        return site, Corners(chosen, plus, offsets, ecology, status)

    def _duals(self, site: Site) -> np.ndarray:
        """For each active border, the shortest move that is one away from it and on the others."""
        free = (site.traits > self.low) & (site.traits < self.high)
        normals = site.grip.normals * (site.scales * free)[:, None]
        units = normals * _inverse(np.linalg.norm(normals, axis=2, keepdims=True))
        return np.linalg.pinv(units, rcond=1e-9).swapaxes(1, 2)

    def _projected(self, site: Site) -> tuple[Site, np.ndarray]:
        """Newton's method, with the slopes of the side that each row is on."""
        site = site._replace(
            traits=site.traits.copy(), grip=site.grip._replace(normals=site.grip.normals.copy())
        )
        rows, moved = np.arange(len(site.traits)), np.zeros(len(site.traits))
        for _ in range(_ITERATIONS):
            own = rows_of(site, rows)
            margins = np.where(own.grip.active, np.nan_to_num(self.community.margins(*own[:3])), 0)
            lean = np.einsum("nb,nbt->nt", np.where(margins < 0, -2, 2), self._duals(own))
            normals = self.slopes(own, lean) * own.grip.active[..., None]
            own = own._replace(grip=own.grip._replace(normals=normals))
            free = (own.traits > self.low) & (own.traits < self.high)
            steepness = np.linalg.norm(normals * (own.scales * free)[:, None], axis=2)
            step = -np.einsum("nb,nbt->nt", margins * _inverse(steepness), self._duals(own))
            site.traits[rows] = self.bounded(own.traits + np.clip(step, -0.1, 0.1) * own.scales)
            site.grip.normals[rows], moved[rows] = normals, np.abs(step).max(axis=1)
            # Only on a single border is the error after a step about its square.
            enough = np.where(own.grip.active.sum(axis=1) > 1, BESIDE / 100, 100 * BESIDE)
            if not (rows := rows[moved[rows] > enough]).size:
                break
        return site, moved <= 100 * BESIDE

    def _mixed(self, site: Site, corners: Corners) -> Footing:
        """The mixture of the corners that stays on the borders. A weight may leave 0 to 1."""
        sides, weights = corners.ecology, corners.of(site.grip.weights)
        normals, rates = corners.of(site.grip.normals), np.nan_to_num(sides.rate)
        for _ in range(_ITERATIONS):
            rate = np.einsum("nc,nct->nt", corners.shares(weights), rates)
            free = ~self.halted(site.traits, rate)
            pushes = (normals * free[:, None]) @ (corners.share_slopes(weights) @ rates).mT
            units = _inverse(np.abs(pushes).max(axis=2, keepdims=True))
            drift = normals @ (rate * free)[..., None]
            step = (np.linalg.pinv(pushes * units, rcond=1e-12) @ (drift * units))[..., 0]
            weights = np.clip(weights - step, -1e3, 1e3)
            if np.abs(step).max() < 1e-13:
                break
        shares = corners.shares(weights)
        # On several borders the equations may have no root. Weights that ran out of 0 to 1 say so.
        lost = (np.abs(step) > 1e-8).any(axis=1) & (weights * (1 - weights) >= 0).all(axis=1)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.einsum("nc,nc...->n...", shares, values)

        grip = site.grip._replace(weights=site.grip.weights.copy())
        np.put_along_axis(grip.weights, corners.chosen, weights, axis=1)
        rate, density, carriers = mean(rates), mean(sides.density), self.community.carriers
        pinned = ~self.tangents(site._replace(grip=grip), rate).any(axis=2)
        # So weighted, the rate is still the speed times the density times the gradient.
        flux = mean(sides.density[..., carriers] * sides.gradient)
        ecology = rows_of(sides, (slice(None), 0))._replace(
            status=np.where(
                lost & (corners.status == 0), int(Status.NOT_CONVERGED), corners.status
            ),
            density=density,
            gradient=flux * _inverse(density[:, carriers]),
            rate=np.where(pinned & ~self.halted(site.traits, rate), 0, rate),
            noise=sides.noise.max(axis=1),
            curvature=mean(sides.curvature) - self._creases(site, corners, weights),
        )
        return Footing(site.traits, ecology, grip)

    def tangents(self, site: Site, rate: np.ndarray) -> np.ndarray:
        """The projection of a change of the traits onto the active borders."""
        scales = site.scales * ~self.halted(site.traits, rate)
        normals = site.grip.normals * scales[:, None]
        units = normals * _inverse(np.linalg.norm(normals, axis=2, keepdims=True))
        along = np.eye(scales.shape[1]) - np.linalg.pinv(units, rcond=1e-9) @ units
        along = np.where(np.abs(along) < 1e-13, 0, along)
        return scales[..., None] * along * _inverse(scales)[:, None]

    def _creases(self, site: Site, corners: Corners, weights: np.ndarray) -> np.ndarray:
        """What kinks take off the curvature, so that a lineage splits along them, not across."""
        community = self.community
        kinked = np.array([border.of_mutant for border in community.borders])[corners.chosen]
        jumps = corners.share_slopes(weights) @ corners.ecology.gradient * kinked[..., None]
        together = community.carriers[:, None] == community.carriers
        sizes = np.sqrt((jumps * site.scales[:, None]) ** 2 @ together)
        creases = (jumps * _inverse(sizes)).mT @ jumps
        return together * creases / _KINK_WIDTH


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(np.shape(values)), where=values != 0)
