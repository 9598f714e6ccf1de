"""A whole bifurcation diagram: where branches start, and how they join."""

import numpy as np

from . import bifurcations
from .arclength import HalfBranch
from .atlas import Atlas, Branch, Scope
from .bifurcations import Bifurcation
from .births import births
from .curves.curve import CurvePoint
from .curves.family import Family
from .endings import Terminus
from .seeds import attractor, equilibria
from .sliding import contacts, homoclinic

# The bifurcation at which a branch with such an end was born.
_BORN_AT = {
    "shrank to a point": ("hopf", "boundary_equilibrium"),
    "period halved": ("period_doubling",),
    "population vanished": ("invasion",),
}
_CUT_SHORT = ("period unbounded", "no convergence", "solver failed")
# A stretch of the parameter with no stable solution is searched for one, if it is this wide.
_WIDE_GAP, _PROBES = 0.05, 3


class Diagram(Atlas):
    def __init__(self, family: Family, limits: Scope) -> None:
        super().__init__(family, limits, bifurcations.between)

    def grow(self) -> None:
        """Follow the model's attractor and equilibria, and all that branches off them."""
        family, laps = self.family, self.limits.laps
        (own,) = probed = family.own_positions.tolist()
        # Those at the bounds too, since a branch need not reach the model's own value.
        positions = list(dict.fromkeys([own, 0.0, 1.0]))
        at_rest, self.every_face = equilibria(family, positions, 2 * self.limits.branches)
        for seed in [*self._attractor(own, rounds=6), *at_rest]:
            self.follow(seed)
        self._branch_off()
        while laps and len(probed) <= _PROBES and (gap := self._widest_gap(probed)):
            probed.append(gap)
            for seed in self._attractor(gap, rounds=4):
                self.follow(seed)
            self._branch_off()

    def _attractor(self, position: float, rounds: int) -> list[CurvePoint]:
        found = (
            attractor(self.family, position, self.limits.laps, rounds) if self.limits.laps else ()
        )
        return [point for point in found if self.limits.allow(point.curve.laps)]

    def _branch_off(self) -> None:
        while self._waiting:
            at = self._waiting.popleft()
            if at.joined or self._is_last(at):
                continue
            for first in births(at, cycles=self.limits.laps > 0):
                if first is None:
                    self.barren.append(at)
                else:
                    self.follow(first, at)

    def _half(self, seed: CurvePoint, room: int) -> HalfBranch:
        """A cycle that gets no further may be just short of a sliding bifurcation."""
        path = super()._half(seed, room)
        if seed.curve.laps and path.end.reason in _CUT_SHORT:
            last = path.points[-1] if path.points else seed
            if found := homoclinic.just_ahead(last) or contacts.just_ahead(last):
                path.points.append(found)
                path.found.append(Bifurcation(found.curve.follows, found, ends=True))
                path.end = Terminus(found.curve.follows)
        return path

    def _add(self, branch: Branch, found: list[Bifurcation]) -> None:
        super()._add(branch, found)
        self._join_ends()

    def _join_ends(self) -> None:
        """Join each branch that ends just short of a bifurcation to it."""
        for branch in self.branches:
            for side, last in enumerate((branch.points[0], branch.points[-1])):
                end = branch.ends[side]
                kinds = _BORN_AT.get(end, ()) if isinstance(end, str) else ()
                free = [at for at in self.bifurcations if at.type in kinds and not at.joined]
                nearest = min(free, key=lambda at, last=last: _distance(last, at), default=None)  # type: ignore[misc]
                if nearest is not None and _distance(last, nearest) < 0.2:
                    # Besides its cycle, a boundary equilibrium has another equilibrium to give.
                    branch.ends[side], nearest.joined = nearest, not nearest.ends

    def _widest_gap(self, probed: list[float]) -> float | None:
        """The middle of the widest stretch with no stable solution and no probe."""
        covered = [(position, position) for position in (0.0, 1.0, *probed)]
        for branch in self.branches:
            if "neutral family" in branch.ends:
                return None
            for a, b in zip(branch.points, branch.points[1:], strict=False):
                if a.stable or b.stable:
                    covered.append((min(a.position, b.position), max(a.position, b.position)))
        starts, ends = np.array(sorted(covered)).T
        reach = np.maximum.accumulate(ends)[:-1]
        # Beyond these, the attractor is known to be one that is not followed.
        last = [at.point.position for at in self.bifurcations if self._is_last(at)]
        widths = np.where(np.isin(reach, last) | np.isin(starts[1:], last), 0, starts[1:] - reach)
        widest = np.argmax(widths)
        return reach[widest] + widths[widest] / 2 if widths[widest] > _WIDE_GAP else None

    def _is_last(self, at: Bifurcation) -> bool:
        too_long = at.type == "period_doubling" and not self.limits.allow(2 * at.point.curve.laps)
        return too_long or at.type == "torus" or (at.type == "hopf" and not self.limits.laps)


def _distance(last: CurvePoint, at: Bifurcation) -> float:
    """How far a branch's last point is from a bifurcation that it might have been born at."""
    curve, parent = last.curve, at.point.curve
    lost = parent.face.absent & curve.present
    if np.any(curve.face.absent & parent.present) or lost.any() != (at.type == "invasion"):
        return np.inf
    if bool(curve.laps) != bool(parent.laps or at.type in _BORN_AT["shrank to a point"]):
        return np.inf
    # The species that the parent lacks must be just those that invade it.
    invaders = np.abs(at.vector) > 1e-9 * np.abs(at.vector).max(initial=0)
    if at.type == "invasion" and np.any(lost[parent.face.absent] != invaders):
        return np.inf
    here, there = last.outline.high, at.point.outline.high
    size = np.abs(here) + np.abs(there) + np.where(curve.real, curve.family.sizes, 1e-300)
    apart = (np.abs(here - there) / size)[parent.present].max(initial=0)
    slower = np.nan_to_num(abs(np.log(last.period / at.new_period)))
    return 5 * abs(last.position - at.point.position) + apart + slower
