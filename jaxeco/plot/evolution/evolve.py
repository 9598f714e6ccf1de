"""The evolutionary tree, or the path in the plane of two traits."""

from typing import Any, Literal

import numpy as np

from ..._errors import InputError, check_known
from ...results import Result
from .. import style
from ..view import At, Names, ResultView
from .strategy_marks import CYCLING, mark, patch, require_held

_RIDGE = {"linewidth": 5.5, "alpha": 0.35, "solid_capstyle": "butt", "zorder": 1.8}
_EVENT_MARKS = {
    "pseudo_equilibrium": ("s", style.BLACK, "pseudo-equilibrium"),
    "attractor_jump": ("^", "white", "attractor jumps"),
}


def draw(
    result: Result,
    ax: Any,
    *,
    traits: Names = None,
    at: At = None,
    log: bool = False,
    show: Literal["tree", "plane"] = "tree",
) -> Any:
    """Draw each lineage's trait against time. The line is thick where the traits slide.

    Args:
        traits: The traits to draw. By default, all.
        log: Whether the traits' axes are logarithmic.
        show: "plane" draws the second of two traits against the first.
    """
    view, carriers = ResultView(result, at), result.settings["traits"]
    require_held(view, result.sweep_dims)
    chosen = [traits] if isinstance(traits, str) else list(traits or carriers)
    check_known("trait", carriers, *chosen)
    check_known("figure", ("tree", "plane"), show)
    times, order = np.unique(result["time"], return_index=True)
    keys = "time", "type", "population", "lineage", "parent"
    columns = [view.read(f"event_{key}") for key in keys]
    events = [event for event in zip(*columns, strict=True) if times[0] <= event[0] <= times[-1]]

    paths = [view.read(name + "_" if name in result.coords else name)[order] for name in chosen]
    # Older results do not have it.
    sliding = view.read("sliding")[order] if "sliding" in result.variables else times < 0
    if show == "plane":
        if len(chosen) != 2:
            raise InputError(f"A plane needs two `traits`, but has {', '.join(chosen)}.")
        ax, scale = style.axes(ax), "log" if log else "linear"
        _draw_plane(ax, times, paths, view.read("attractor")[order], sliding, events)
        ax.set(xlabel=style.label(result, chosen[0]), ylabel=style.label(result, chosen[1]))
        ax.set(xscale=scale, yscale=scale)
        return view.finish(ax, size="medium")

    ax, forks = style.axes(ax), []
    ends: list[tuple[float, float]] = []
    _shade_cycles(ax, times, view.read("attractor")[order])
    for k, (name, values) in enumerate(zip(chosen, paths, strict=True)):
        look = {"color": style.colour(k), "linewidth": 1.6}
        drawn = values.copy()
        for time, kind, population, lineage, parent in events:
            after = min(np.searchsorted(times, time, side="right"), len(times) - 1)
            before = max(after - 1, 0)
            if population == carriers[name] and kind == "branching":
                forks.append((times[before], values[before, parent]))
                ax.plot(times[[before, after]], [forks[-1][1], values[after, lineage]], **look)
                # A freed position may be taken again before the next output.
                if np.isfinite(values[before, lineage]):
                    drawn[before, lineage] = np.nan
            elif population == carriers[name] and kind == "extinction":
                last = np.flatnonzero(np.isfinite(values[:after, lineage]))[-1:]
                ends += zip(times[last], values[last, lineage], strict=True)
        lines = ax.plot(times, drawn, **look)
        lines[0].set_label(style.label(result, name) if len(chosen) > 1 else "")
        ax.plot(times, np.where(sliding[:, None], drawn, np.nan), color=look["color"], **_RIDGE)
    if sliding.any():
        ax.plot([], [], color=style.GREY, label="sliding", **_RIDGE)
    every = np.hstack(paths)
    _mark_events(ax, times, np.broadcast_to(times[:, None], every.shape), every, events)
    if forks:
        when, where = np.transpose(forks)
        mark(ax, when, where, np.full(len(forks), "branching"), size=6)
    if ends:
        ax.plot(*np.transpose(ends), "x", color=style.BLACK, mew=1.4, label="extinction")
    ax.set(xlabel=style.label(result, "time"), xscale=style.scale(times), xmargin=0)
    ax.set_ylabel(style.label(result, chosen[0]) if len(chosen) == 1 else "trait value")
    ax.set_yscale("log" if log else "linear")
    return view.finish(ax, size="medium")


def _draw_plane(
    ax: Any, times: Any, paths: list, attractors: Any, sliding: np.ndarray, events: list
) -> None:
    x, y = paths
    for chosen, colour, label in (
        (np.isin(attractors, ["cycle", "irregular"]), style.ORANGE, "populations cycle"),
        (sliding, style.BLUE, "sliding"),
    ):
        if chosen.any():
            lines = ax.plot(x, np.where(chosen[:, None], y, np.nan), color=colour, **_RIDGE)
            lines[0].set_label(label)
    ax.plot(x, y, color=style.BLUE, linewidth=1.6)
    ax.plot(x[0], y[0], "o", color=style.BLUE, ms=4, label="start")
    _mark_events(ax, times, x, y, events)


def _mark_events(ax: Any, times: np.ndarray, x: np.ndarray, y: np.ndarray, events: list) -> None:
    """On each of the lines, which are the columns of `x` and `y`."""
    for kind, (marker, face, label) in _EVENT_MARKS.items():
        if when := [event[0] for event in events if event[1] == kind]:
            places = (np.hstack([np.interp(when, times, line) for line in z.T]) for z in (x, y))
            look = {"ms": 5.5, "mfc": face, "mec": style.BLACK, "mew": 0.8, "zorder": 5}
            ax.plot(*places, marker, label=label, **look)


def _shade_cycles(ax: Any, times: np.ndarray, attractors: np.ndarray) -> None:
    cycling = np.isin(attractors, ["cycle", "irregular"])
    if cycling.any():
        look = {"color": CYCLING, "linewidth": 0, "transform": ax.get_xaxis_transform()}
        ax.fill_between(times, 0, 1, where=cycling, **look)
        patch(ax, CYCLING, "populations cycle")
