"""A diagram as arrays, with a row for each point, branch or bifurcation, and as lines of text."""

from typing import Any, NamedTuple

import numpy as np

from .atlas import Atlas, Branch
from .bifurcations import TYPES, UNLOCATED, Bifurcation
from .criticality import CRITICALITIES, lyapunov_coefficient
from .curves.curve import Curve, CurvePoint
from .endings import ENDS

KINDS = ("equilibrium", "cycle", "tangent point")
END_NAMES = (*TYPES, *ENDS)


class Column(NamedTuple):
    dims: tuple[str, ...]
    # The value that pads it.
    blank: Any
    categories: tuple[str, ...] | None = None


# These are the same in one parameter and in two.
OF_ORBITS = {
    "state": Column(("point", "entry"), np.nan),
    "min": Column(("point", "entry"), np.nan),
    "max": Column(("point", "entry"), np.nan),
    "stable": Column(("point",), False),
    "period": Column(("point",), np.nan),
    "phase": Column(("point",), np.nan),
    "mode": Column(("point",), np.nan),
    "spectrum": Column(("point", "entry"), complex(np.nan, np.nan)),
}
COLUMNS = OF_ORBITS | {
    "parameter": Column(("point",), np.nan),
    "on_branch": Column(("point",), -1),
    "invadable": Column(("point",), False),
    "peaks": Column(("point", "peak"), np.nan),
    "kind": Column(("branch",), -1, KINDS[:2]),
    "laps": Column(("branch",), 0),
    "ends": Column(("branch", "end"), -1, END_NAMES),
    "type": Column(("bifurcation",), -1, TYPES),
    "value": Column(("bifurcation",), np.nan),
    "at_point": Column(("bifurcation",), -1),
    "criticality": Column(("bifurcation",), -1, CRITICALITIES),
}


def columns(diagram: Atlas) -> dict[str, list[Any]]:
    """The rows of each of `COLUMNS`. Bifurcations are in the order of their values."""
    table: dict[str, list[Any]] = {name: [] for name in COLUMNS}
    critical = {id(at.point) for at in diagram.bifurcations}
    rows = {}
    for number, branch in enumerate(diagram.branches):
        add_row(table, branch_row(branch))
        for point, joint in points_with_joints(branch):
            invaders = point.spectra[1]
            row: dict[str, Any] = orbit_row(point) | {
                "on_branch": number,
                "peaks": point.outline.peaks,
            }
            row |= {
                "parameter": _value(point),
                "invadable": np.any(invaders.growth > invaders.noise),
            }
            if joint is None:
                rows[id(point)] = len(table["parameter"])
            else:
                row |= joint_row(branch, joint)
            row["stable"] &= id(point) not in critical
            add_row(table, row)
    for at in _in_order(diagram):
        row = {"type": TYPES.index(at.type), "value": _value(at.point)}
        add_row(table, row | {"at_point": rows[id(at.point)], "criticality": _criticality(at)})
    return table


def summary(diagram: Atlas, table: dict[str, list[Any]], names: list[str]) -> list[str]:
    """The branches and the bifurcations, a line each."""
    lines = []
    for number, branch in enumerate(diagram.branches):
        points = [point for point, _ in points_with_joints(branch)]
        ends = zip((points[0], points[-1]), branch.ends, strict=True)
        first, last = (f"{_value(point):.6g} ({end_name(end)})" for point, end in ends)
        lines.append(
            f"branch {number}: {described(branch.points[0].curve)}, from {first} to {last}"
        )
    for at, row, own in zip(
        _in_order(diagram), table["at_point"], table["criticality"], strict=True
    ):
        note = f", {CRITICALITIES[own]}" if own >= 0 else ""
        note += "; no new branch was found there" if at in diagram.barren else ""
        place = f"{names[0]} = {_value(at.point):.9g}"
        lines.append(f"{at.type} at {place}, on branch {table['on_branch'][row]}{note}")
    unlocated = (at for at in diagram.barren if at.type == UNLOCATED)
    return lines + [
        f"not located: a {at.type} near {names[0]} = {_value(at.point):.3g}" for at in unlocated
    ]


def add_row(table: dict[str, list[Any]], row: dict[str, Any]) -> None:
    for name, value in row.items():
        table[name].append(value)


def branch_row(branch: Branch) -> dict[str, Any]:
    curve, ends = branch.points[0].curve, [END_NAMES.index(end_name(end)) for end in branch.ends]
    return {"kind": KINDS.index(curve.kind), "laps": curve.laps, "ends": ends}


def orbit_row(point: CurvePoint) -> dict[str, Any]:
    curve, (own, invaders) = point.curve, point.spectra
    values = np.concatenate([own.values, invaders.values])
    if curve.laps:
        values[len(own.values) - own.totals - (not curve.forced) : len(own.values)] = 1
    else:
        values = np.append(values, np.zeros(own.totals))
    order = np.argsort(-(np.abs(values) if curve.laps else values.real), kind="stable")
    return {
        "state": curve.family.layout.decode(curve.nodes(point.x)[0], curve.linear),
        "min": point.outline.low,
        "max": point.outline.high,
        "stable": point.stable,
        "period": point.period,
        "phase": curve.phase_at(point.x) % curve.laps if curve.laps else np.nan,
        "mode": np.nan if curve.laps else curve.mode,
        "spectrum": values[order],
    }


def joint_row(branch: Branch, joint: Bifurcation) -> dict[str, Any]:
    """What differs where a branch joins a bifurcation that lies on another."""
    period, nearest = joint.new_period, branch.points[0 if joint is branch.ends[0] else -1]
    # A cycle that shrinks onto an equilibrium keeps its period.
    return {"period": nearest.period if np.isnan(period) else period, "spectrum": []}


def described(curve: Curve) -> str:
    what, face = f"{curve.laps}-lap cycle" if curve.laps else curve.kind, curve.face
    entries = np.array(curve.family.layout.entries())
    held = zip(entries[face.absent], face.edge[face.absent], strict=True)
    return what + " with " * bool(face.absent.any()) + ", ".join(f"{k} = {x:g}" for k, x in held)


def end_name(end: str | Bifurcation) -> str:
    return end if isinstance(end, str) else end.type


def _value(point: CurvePoint) -> float:
    return point.curve.family.values(point.positions)[0]


def _in_order(diagram: Atlas) -> list[Bifurcation]:
    return sorted(diagram.bifurcations, key=lambda at: at.point.position)


def _criticality(at: Bifurcation) -> int:
    return lyapunov_coefficient(at.point, at.value.imag).criticality if at.type == "hopf" else -1


def points_with_joints(branch: Branch) -> list[tuple[CurvePoint, Bifurcation | None]]:
    """A branch's points, and at its ends those of the bifurcations that it joins."""
    first, last = ([] if isinstance(end, str) else [(end.point, end)] for end in branch.ends)
    return [*first, *((point, None) for point in branch.points), *last]
