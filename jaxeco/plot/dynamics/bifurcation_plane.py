"""Curves of bifurcations in the plane of two parameters, with their special points."""

import itertools
from typing import Any

import numpy as np
from matplotlib import patheffects

from ...results import Result
from .. import style
from ..view import At, ResultView, own_name
from .bifurcation_marks import MARKS, mark

_DASHED, _DOTTED = (0, (3, 2)), (0, (1, 1.2))


def draw(result: Result, ax: Any, at: At, yscale: str | None, *, unstable: bool) -> Any:
    """A curve is solid where its orbit is stable but for the bifurcation itself."""
    view, ax = ResultView(result, at, most=0), style.axes(ax, (6.4, 4.8))
    labels = [style.label(result, name) for name in result.settings["parameter"]]
    overlay, limits = ax.has_data(), (ax.get_xlim(), ax.get_ylim())
    order = [1, 0] if overlay and ax.get_xlabel() == labels[1] else [0, 1]

    def own(name: str) -> np.ndarray:
        return view.read(own_name(result, name))

    places, stable, named = own("parameter")[:, order], own("stable"), set()
    subcritical, on_curve = own("criticality") == "subcritical", own("on_curve")
    for number, name in enumerate(own("curve_type")):
        rows = np.flatnonzero(on_curve == number)
        looks = zip(
            *(flag[rows[:-1]] | flag[rows[1:]] for flag in (stable, subcritical)), strict=True
        )
        first = 0
        for (solid, sub), run in itertools.groupby(looks):
            part = rows[first : (first := first + len(list(run))) + 1]
            if solid or unstable:
                label, look = _look(name, own("kind")[number], solid=solid, subcritical=sub)
                if overlay:
                    halo = patheffects.withStroke(linewidth=look["linewidth"] + 1.2, foreground="w")
                    look["path_effects"] = [halo]
                ax.plot(*places[part].T, label="" if label in named else label, **look)
                named.add(label)
    if not overlay:
        for axis, label, (low, high) in zip("xy", labels, result.settings["bounds"], strict=True):
            scale = (yscale if axis == "y" else None) or scale_of(low, high)
            ax.set(**{f"{axis}label": label, f"{axis}scale": scale})
            if scale == "log":
                style.plain_ticks(getattr(ax, f"{axis}axis"), high / low)
        limits = result.settings["bounds"]
    ax.set(xlim=limits[0], ylim=limits[1])
    found = own("at_point") >= 0
    mark(ax, own("type")[found].tolist(), own("value")[found][:, order])
    return view.finish(ax)


def scale_of(low: float, high: float) -> str:
    return "log" if low > 0 and high >= 10 * low else "linear"


def _look(name: str, kind: str, *, solid: bool, subcritical: bool) -> tuple[str, dict[str, Any]]:
    _, colour, label = MARKS[name]
    if kind == "cycle" and name in ("fold", "invasion"):
        colour, label = style.VERMILION if name == "fold" else "#999933", f"{label} of cycles"
    look = {"color": colour, "zorder": 3, "linewidth": 1.5 if solid else 0.8}
    if not solid:
        return f"{label}, unstable", look | {"linestyle": _DASHED}
    return (
        (f"{label}, subcritical", look | {"linestyle": _DOTTED}) if subcritical else (label, look)
    )
