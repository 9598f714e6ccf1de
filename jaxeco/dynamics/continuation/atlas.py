"""The curves that have been followed in one family, each once, and the bifurcations on them."""

import collections
import dataclasses

import numpy as np

from .arclength import HalfBranch, Watch, follow
from .bifurcations import TYPES, UNLOCATED, Bifurcation
from .curves.curve import CurvePoint
from .curves.family import Family
from .endings import Terminus
from .identity import coincide, lies_before


@dataclasses.dataclass
class Branch:
    """Points in order. Each of the two ends is a reason, or the bifurcation that it joins."""

    points: list[CurvePoint]
    ends: list[str | Bifurcation]

    def holds(self, point: CurvePoint) -> bool:
        return any(lies_before(point, end) for end in self.points)


@dataclasses.dataclass(frozen=True)
class Scope:
    """How much to follow. Without `laps`, no cycles are."""

    laps: int
    branches: int
    points: int
    # How many doublings of a cascade to locate.
    doublings: float = np.inf

    def allow(self, laps: int) -> bool:
        return laps <= self.laps and np.log2(laps & -laps or 1) < self.doublings


class Atlas:
    def __init__(self, family: Family, limits: Scope, between: Watch) -> None:
        self.family, self.limits, self._between = family, limits, between
        self.branches: list[Branch] = []
        self.bifurcations: list[Bifurcation] = []
        # Whether the model had a solution. In a plane that need not have given a curve.
        self.solved = False
        # Whether a limit on branches or points left something out.
        self.truncated = False
        # Whether equilibria were sought with every combination of species absent.
        self.every_face = True
        # The bifurcations from which no new curve could be started, and those not located.
        self.barren: list[Bifurcation] = []
        # Those from which that has yet to be tried.
        self._waiting: collections.deque[Bifurcation] = collections.deque()

    def follow(self, seed: CurvePoint, origin: Bifurcation | None = None) -> None:
        """Add the curve through `seed`: both ways, or only away from its `origin`."""
        if self._is_known(seed):
            return
        room = self.limits.points - sum(len(branch.points) + 2 for branch in self.branches) - 3
        if room < 2 or len(self.branches) >= self.limits.branches:
            self.truncated = True
            return
        if origin is None and seed.tangent[-1] < 0:
            seed = seed.reversed()
        if origin is None and _is_neutral(seed):
            ahead = behind = HalfBranch(end=Terminus("neutral family"))
        else:
            # No one half may take all the room.
            ahead = self._half(seed, room // 2)
            one_way = origin is not None or ahead.end.reason == "closed loop"
            behind = (
                HalfBranch(end=ahead.end) if one_way else self._half(seed.reversed(), room // 2)
            )
        points = [*reversed(behind.points), seed, *ahead.points][: room + 1]
        if self._is_known(points[len(points) // 2]):
            return
        ends = behind.end.reason, ahead.end.reason
        self._add(Branch(points, [origin or ends[0], ends[1]]), [*behind.found[::-1], *ahead.found])
        self.truncated |= "max_points" in ends
        for path in (ahead, behind):
            if path.end.successor is not None:
                self.follow(path.end.successor)

    def _half(self, seed: CurvePoint, room: int) -> HalfBranch:
        return follow(seed, room, self._between)

    def _add(self, branch: Branch, found: list[Bifurcation]) -> None:
        self.branches.append(branch)
        self.solved = True
        self.barren += [at for at in found if at.type == UNLOCATED]
        for new in found:
            counts = new.type in TYPES and new.point in branch.points
            if counts and not any(_repeats(new, old) for old in self.bifurcations):
                self.bifurcations.append(new)
                self._waiting.append(new)

    def _is_known(self, point: CurvePoint) -> bool:
        return any(branch.holds(point) for branch in self.branches)


def _is_neutral(point: CurvePoint) -> bool:
    """Whether a cycle has neighbours at the same parameter, as where there is a first integral."""
    own = point.spectra[0]
    plain = point.curve.laps and not point.curve.follows
    return bool(plain and np.any(np.abs(own.values - 1) < own.noise))


def _repeats(new: Bifurcation, old: Bifurcation) -> bool:
    """Whether two branches that meet have both found the point."""
    return new.type == old.type != "invasion" and coincide(new.point, old.point)
