"""Branches against the parameter, solid where they are stable."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._errors import InputError
from ...results import Result
from .. import style
from ..view import At, ResultView, own_name
from . import bifurcation_plane
from .bifurcation_marks import MARKS, mark

_SOLID = {"linestyle": "-", "linewidth": 1.5, "zorder": 3}
_DASHED = {"linestyle": (0, (3, 2)), "linewidth": 0.8, "zorder": 2.5}
_COLOURS = {"equilibrium": style.BLUE, "cycle": style.VERMILION}


def draw(
    result: Result,
    ax: Any,
    *,
    yscale: str | None = None,
    unstable: bool = True,
    minima: bool = False,
    at: At = None,
) -> Any:
    """Draw the peaks along each branch, or for a sweep or two parameters, where bifurcations lie.

    On axes that already hold a figure, such as an orbit diagram, its scales and limits are kept.
    `minima` adds the lowest value of each cycle. `at` picks one plane of a sweep.
    """
    if not isinstance(result.settings["parameter"], str):
        return bifurcation_plane.draw(result, ax, at, yscale, unstable=unstable)
    if at is not None:
        raise InputError("`at` picks one of the planes of a continuation in two parameters.")
    ax = style.axes(ax)
    overlay, limits = ax.has_data(), (ax.get_xlim(), ax.get_ylim())
    settings = result.settings
    low, high = settings["bounds"]
    scale = bifurcation_plane.scale_of(low, high)
    name = style.label(result, settings["parameter"])
    if result.sweep_dims:
        view = ResultView(result)
        if len(result.sweep_dims) > 1:
            raise InputError("Bifurcations are drawn over one swept axis, but there are several.")
        swept = view.axis_name(result.sweep_dims[0])
        across, label = view.along(swept), style.label(result, swept)
        _loci(ax, result, across, transposed=overlay and ax.get_xlabel() == label)
        look = {"ylabel": label, "yscale": yscale or style.scale(across)}
    else:
        _branches(ax, result, unstable, _minima(result) if minima else None)
        label = style.label(result, settings["observe"])
        cycles = "cycle" in _own(result, "kind")
        shown = "peaks and minimum" if minima else "peaks"
        look = {"ylabel": f"{shown} of {label}" if cycles else label, "yscale": yscale or "linear"}
    if overlay:
        ax.set(xlim=limits[0], ylim=limits[1])
    else:
        ax.set(xlabel=name, xscale=scale, xlim=(low, high), **look)
        if scale == "log":
            style.plain_ticks(ax.xaxis, high / low)
    if not result.sweep_dims:
        _bifurcations(ax, result, unstable)
    style.legend(ax)
    return ax


def _own(result: Result, name: str) -> np.ndarray:
    return np.asarray(result[own_name(result, name)])


def _minima(result: Result) -> np.ndarray:
    observed = result.settings["observe"]
    if observed.partition("[")[0] not in result.initial:
        raise InputError(f"Minima are kept of states, but the function {observed!r} was observed.")
    view = ResultView(result)
    ((_, values),) = view.states(observed, after="point", prefix="min_")
    return values


def _branches(ax: Any, result: Result, unstable: bool, minima: np.ndarray | None) -> None:
    x, peaks, stable = (_own(result, name) for name in ("parameter", "peaks", "stable"))
    critical = np.isin(x, _own(result, "value"))
    named = set()
    for number, kind in enumerate(_own(result, "kind")):
        rows = np.flatnonzero(_own(result, "on_branch") == number)
        solid = stable[rows[:-1]] | stable[rows[1:]]
        changes = np.flatnonzero(np.diff(solid)) + 1
        for first, last in zip([0, *changes], [*changes, len(solid)], strict=True):
            part, is_solid = rows[first : last + 1], solid[first] if len(solid) else stable[rows[0]]
            label = f"{'stable' if is_solid else 'unstable'} {kind}"
            if not (is_solid or unstable):
                continue
            look = _SOLID if is_solid else _DASHED
            look = look | {"color": _COLOURS[kind], "marker": "." if len(rows) == 1 else ""}
            for at, values in _peak_curves(peaks[part], critical[part]):
                ax.plot(x[part][at], values, label="" if label in named else label, **look)
                named.add(label)
            if minima is not None and kind == "cycle":
                ax.plot(x[part], minima[part], **look)


def _bifurcations(ax: Any, result: Result, unstable: bool) -> None:
    x, peaks, stable = (_own(result, name) for name in ("parameter", "peaks", "stable"))
    rows = _own(result, "at_point")
    shown = stable[np.maximum(rows - 1, 0)] | stable[np.minimum(rows + 1, len(x) - 1)] | unstable
    # Only the highest peak is marked, or a cascade would hide its own branches.
    places = np.column_stack([x[rows], peaks[rows, 0]])[shown]
    ax.autoscale_view()
    mark(ax, _own(result, "type")[shown].tolist(), places)


def _peak_curves(
    peaks: np.ndarray, critical: np.ndarray
) -> Iterator[tuple[list[int], list[float]]]:
    """Join the peaks of successive points into curves, as their rows and their values."""
    curves: list[tuple[list[int], list[float]]] = []
    for row, padded in enumerate(peaks):
        values = padded[np.isfinite(padded)]
        expected = [2 * along[-1] - along[-2:][0] for _, along in curves]
        apart = np.abs(np.subtract.outer(expected, values))
        if not apart.size:
            pairs = []
        elif len(curves) == len(values):
            pairs = [(k, k) for k in range(len(values))]
        # Peaks fork at a bifurcation. Elsewhere a new one grows from a shoulder, and joins none.
        elif (len(curves) < len(values)) == (critical[row - 1] or critical[row]):
            pairs = [(old, new) for new, old in enumerate(apart.argmin(axis=0))]
        else:
            pairs = list(enumerate(apart.argmin(axis=1)))
        successors: list[Any] = [([row], [value]) for value in values]
        extended: set[int] = set()
        for old, new in pairs:
            at, along = curves[old] if old not in extended else (x[-1:] for x in curves[old])
            if len(successors[new][0]) > 1:
                yield successors[new]
            successors[new] = [*at, row], [*along, values[new]]
            extended.add(old)
        yield from (curve for old, curve in enumerate(curves) if old not in extended)
        curves = successors
    yield from curves


def _loci(ax: Any, result: Result, across: np.ndarray, *, transposed: bool) -> None:
    types, values = _own(result, "type"), _own(result, "value")
    for name, (marker, colour, label) in MARKS.items():
        members, _ = found = np.nonzero(types == name)
        if len(members):
            pair = (values[found], across[members])[:: -1 if transposed else 1]
            ax.plot(*pair, marker, color=colour, markersize=3.5, label=label)
