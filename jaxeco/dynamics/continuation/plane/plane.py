"""A plane of two parameters: where its curves of bifurcations start, and how they join.

Slices along each parameter are diagrams in one parameter, whose bifurcations are the seeds. Those
along the four bounds meet every curve that leaves the plane. A special point seeds the other curves
that pass through it.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from ....solve import MINUS, PLUS, SLIDING
from ..atlas import Atlas, Branch, Scope
from ..bifurcations import Bifurcation
from ..births import ring_around
from ..curves.conditions import Branching, Doubling, Invasion, OnTheBorder, Rotation, Turning
from ..curves.curve import Criterion, Curve, CurvePoint, Stall
from ..curves.equilibria import EquilibriumCurve
from ..curves.family import Family
from ..diagram import Diagram
from . import points, tangents


class PlaneAtlas(Atlas):
    def __init__(self, family: Family, limits: Scope, slices: int) -> None:
        super().__init__(family, limits, points.between)
        self._slices = slices

    def grow(self) -> None:
        for line in self._lines():
            diagram = Diagram(line, self.limits)
            diagram.grow()
            self.solved |= diagram.solved
            self.every_face &= diagram.every_face
            for atlas in [diagram, *_tangent_branches(line, self.limits)]:
                self.truncated |= atlas.truncated
                self.barren += atlas.barren
                for at in atlas.bifurcations:
                    self._start_from(at)
        while self._waiting:
            for seed in self._through(self._waiting.popleft()):
                self.follow(seed)
        self._join_ends()

    def _join_ends(self) -> None:
        """A fold of cycles that shrinks to a point does so at a generalised Hopf point."""
        for branch, side in itertools.product(self.branches, (0, -1)):
            last = branch.points[side]
            if last.curve.follows == "fold" and branch.ends[side] == "shrank to a point":
                for at in (at for at in self.bifurcations if at.type == "generalised_hopf"):
                    if np.abs(at.point.positions - last.positions).max() < 0.01:
                        branch.ends[side] = at

    def _lines(self) -> Iterator[Family]:
        """Through the model's own values, between the bounds at no round share, and along them."""
        inner = (np.arange(self._slices) + 0.618034) / (self._slices + 0.314159)
        for axis, own in enumerate(self.family.own_positions):
            kept = [position for position in inner if abs(position - own) > 0.25 / self._slices]
            for position in dict.fromkeys([own, *kept, 0.0, 1.0]):
                yield self.family.sliced(axis, position)

    def _start_from(self, at: Bifurcation) -> None:
        """Follow the curve through a bifurcation of a slice."""
        if at.type == "border_collision" and at.point.outline.itinerary is not None:
            # It lies at a sliding bifurcation, which has a seed of its own.
            return
        for seed in _seed_at(at, self.family):
            return self.follow(seed)
        self.barren.append(at)

    def _through(self, at: Bifurcation) -> Iterator[CurvePoint]:
        """A point of each other curve that meets this special point."""
        point, plane = at.point, self.family
        values, vectors = point.spectra[0][:2]
        pair = int(np.argmin(np.where(values.imag > 0, np.abs(values.real), np.inf)))
        if at.type == "generalised_hopf" and self.limits.laps:
            curve, centre, direction = ring_around(point, values[pair], vectors[:, pair])
            yield from _beside(curve.under(plane, Turning()), centre, direction, (0.1, 0.03, 0.01))
        conditions: list[Criterion] = []
        if at.type == "bogdanov_takens":
            conditions = [Turning(), Rotation("hopf", 0.0, 0.0)]
        elif at.type == "zero_hopf":
            conditions = [Turning(), Rotation("hopf", 0.0, abs(values[pair]) ** 2)]
        for condition in (own for own in conditions if own.type != point.curve.follows):
            with contextlib.suppress(Stall):
                here = point.curve.under(plane, condition).correct(point.x)
                if np.abs((here.x - point.x) * point.curve.weights(point.x)).max() < 1e-4:
                    yield from _beside(here.curve, here.x, here.tangent, (1e-3, -1e-3))

    def _add(self, branch: Branch, found: list[Bifurcation]) -> None:
        ends = [at for at in found if at.type == "boundary_equilibrium"]
        if len(branch.points) > 1 or branch.ends != ["bound", "bound"]:
            super()._add(branch, [at for at in found if at not in ends])


def _seed_at(at: Bifurcation, plane: Family) -> Iterator[CurvePoint]:
    """The same point on its curve in the plane: on the slice, unless the curve runs along that."""
    (curve, x), held = _defining_system(at, plane), -1 - at.point.curve.family.free[0]
    if curve is None:
        return
    for direction in (np.arange(len(x)) == len(x) + held, None):
        with contextlib.suppress(Stall):
            seed = curve.correct(x, direction)
            seed.positions[:] = seed.positions.clip(0, 1)
            if direction is not None:
                seed.x[held] = x[held]
            if np.abs((seed.x - x) * curve.weights(x)).max() < 1e-2:
                yield seed


def _beside(
    curve: Curve, x: np.ndarray, direction: np.ndarray, distances: tuple[float, ...]
) -> Iterator[CurvePoint]:
    """The first point that can be had at these distances."""
    direction = direction / np.linalg.norm(direction * curve.weights(x))
    for distance in distances:
        with contextlib.suppress(Stall):
            point = curve.correct(x + distance * direction, direction)
            margins = point.curve.margin(point), point.curve.condition.margin(point)
            if min(margins) > 0 and np.abs(point.positions - 0.5).max() <= 0.5:
                yield point
                return


def _tangent_branches(line: Family, limits: Scope) -> Iterator[Atlas]:
    if tangents.has_segments(line):
        atlas = Atlas(line, limits, tangents.between)
        for position in dict.fromkeys([*line.own_positions, 0.0, 1.0]):
            for seed in tangents.tangent_points(line, position):
                atlas.follow(seed)
        yield atlas


def _defining_system(at: Bifurcation, plane: Family) -> tuple[Curve | None, np.ndarray]:
    """The curve in the plane that a bifurcation of a slice lies on, and its unknowns there."""
    curve, value = at.point.curve, at.value
    x = np.append(at.point.x[:-1], curve.family.placed(at.point.positions))
    condition: Criterion | None = None
    if at.type in ("fold", "double_tangency"):
        condition = Turning(at.type)
    elif at.type in ("hopf", "torus"):
        condition = Rotation(at.type, 2 * value.real, abs(value) ** 2)
    elif at.type == "period_doubling":
        condition = Doubling()
    elif at.type == "branch_point" and not curve.laps:
        assert at.point.before is not None
        growth = np.abs(at.point.before.spectra[0].growth)
        condition = Branching(100 * growth[np.isfinite(growth)].max())
    elif at.type == "invasion":
        condition = Invasion(at.vector)
    elif at.type in ("boundary_equilibrium", "two_fold"):
        condition = OnTheBorder(at.type)
        if curve.mode == SLIDING:
            curve = EquilibriumCurve(curve.family, curve.face, PLUS if x[-3] > 0.5 else MINUS)
    elif not curve.follows:
        return None, x
    return curve.under(plane, condition), x
