"""A plane as arrays, with a row for each point, curve or special point, and as lines of text."""

from typing import Any

import numpy as np

from ..atlas import Atlas, Branch
from ..bifurcations import TYPES, Bifurcation
from ..criticality import CRITICALITIES
from ..curves.curve import CurvePoint
from ..tables import (
    END_NAMES,
    KINDS,
    OF_ORBITS,
    Column,
    add_row,
    branch_row,
    described,
    end_name,
    joint_row,
    orbit_row,
    points_with_joints,
)
from .points import coefficient_at, frequency

COLUMNS = OF_ORBITS | {
    "parameter": Column(("point", "varied"), np.nan),
    "on_curve": Column(("point",), -1),
    "criticality": Column(("point",), -1, CRITICALITIES),
    "curve_type": Column(("curve",), -1, TYPES),
    "kind": Column(("curve",), -1, KINDS),
    "laps": Column(("curve",), 0),
    "ends": Column(("curve", "end"), -1, END_NAMES),
    "type": Column(("bifurcation",), -1, TYPES),
    "value": Column(("bifurcation", "varied"), np.nan),
    "at_point": Column(("bifurcation",), -1),
}


def columns(plane: Atlas) -> dict[str, list[Any]]:
    """The rows of each of `COLUMNS`. Special points are in the order of the first parameter."""
    table: dict[str, list[Any]] = {name: [] for name in COLUMNS}
    special = {id(at.point) for at in plane.bifurcations if at.type != "double_hopf"}
    rows: dict[int, int] = {}
    for number, branch in enumerate(plane.branches):
        follows = branch.points[0].curve.follows
        add_row(table, branch_row(branch) | {"curve_type": TYPES.index(follows)})
        for point, joint in _closed(branch):
            if joint is None:
                rows.setdefault(id(point), len(table["parameter"]))
            own = -1
            if follows == "hopf":
                regular = id(point) not in special and frequency(point) > 0
                own = coefficient_at(point).criticality if regular else 2
            row = {"parameter": _values(point), "on_curve": number, "criticality": own}
            row |= {} if joint is None else joint_row(branch, joint)
            add_row(table, orbit_row(point) | row | {"stable": _is_otherwise_stable(point)})
    for at in _in_order(plane):
        row = {"type": TYPES.index(at.type), "value": _values(at.point)}
        add_row(table, row | {"at_point": rows[id(at.point)]})
    return table


def summary(plane: Atlas, table: dict[str, list[Any]], names: list[str]) -> list[str]:
    """The curves, the special points, and the bifurcations that gave no curve, a line each."""

    def place(point: CurvePoint) -> str:
        return ", ".join(f"{k} = {x:.9g}" for k, x in zip(names, _values(point), strict=True))

    lines = []
    for number, branch in enumerate(plane.branches):
        curve, own = branch.points[0].curve, np.equal(table["on_curve"], number)
        points = [point for point, _ in points_with_joints(branch)]
        ends = zip((points[0], points[-1]), branch.ends, strict=True)
        first, last = (
            "({:.6g}, {:.6g}) ".format(*_values(x)) + f"({end_name(k)})" for x, k in ends
        )
        course = "a closed loop" if "closed loop" in branch.ends else f"from {first} to {last}"
        kinds = [CRITICALITIES[k] for k in np.unique(np.array(table["criticality"])[own]) if k >= 0]
        kinds = [kind for kind in kinds if kind != "degenerate"] or kinds
        note = f", {' and '.join(kinds)}" if kinds else ""
        lines.append(f"curve {number}: {curve.follows} of the {described(curve)}, {course}{note}")
    for at, row in zip(_in_order(plane), table["at_point"], strict=True):
        lines.append(f"{at.type} at {place(at.point)}, on curve {table['on_curve'][row]}")
    return lines + [
        f"not followed: what starts at the {at.type} at {place(at.point)}" for at in plane.barren
    ]


def _closed(branch: Branch) -> list[tuple[CurvePoint, Bifurcation | None]]:
    """The last step of a loop passes its first point, which takes the place of that step's end."""
    points = points_with_joints(branch)
    return [*points[:-1], points[0]] if "closed loop" in branch.ends else points


def _is_otherwise_stable(point: CurvePoint) -> bool:
    """Whether the orbit attracts in every direction that is not critical."""
    curve, (own, invaders) = point.curve, point.spectra
    if curve.follows == "sliding_homoclinic":
        # Its multipliers are rounding. Only with two states does sliding contract to a point.
        return bool(curve.present.sum() == 2 and np.all(invaders.growth < 0))
    parts = curve.condition.others(point) if curve.condition else (own.values, invaders.values)
    values = np.concatenate(parts)
    return bool(np.all(np.abs(values) < 1 if curve.laps else values.real < 0))


def _values(point: CurvePoint) -> np.ndarray:
    return point.curve.family.values(point.positions)


def _in_order(plane: Atlas) -> list[Bifurcation]:
    return sorted(plane.bifurcations, key=lambda at: at.point.positions[0])
