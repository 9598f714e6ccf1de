"""Singular orbits: one over time, its return map, a family, or the approach of true orbits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ...results import Result
from .. import style
from ..over_sweep import against_parameter, category_map, over_two_parameters
from ..view import At, Names, ResultView, own_name


def draw(
    result: Result,
    ax: Any,
    *,
    show: Names = None,
    phase: Sequence[str] | None = None,
    at: At = None,
) -> Any:
    """Draw one orbit's states over a period, or one number for each orbit of a family.

    Args:
        show: For one orbit, some states. For a family, an array such as "period", which is the
            default unless there is "synchronisation". "miss" draws the approach of true orbits.
            "return_z" draws the return map of `z`, as is the default where an orbit does not close.
            Over a sweep of starts, that is the first return of each.
        phase: Two states of one orbit, to draw against each other.
    """
    view = ResultView(result, at, most=0 if phase is not None else 1 if show == "miss" else 2)
    ax, has_legs = style.axes(ax), "leg_end" in result
    if has_legs and show is None and not view.swept and view.ok:
        slow = [name for name in result.initial if name != result.settings["fast"]]
        closed = view.read(own_name(result, "closed"))
        show = None if closed else f"return_{(slow or list(result.initial))[-1]}"
    if phase is not None:
        (_legs_in_plane if has_legs else _phase_plane)(ax, view, phase)
    elif has_legs and isinstance(show, str) and show.startswith("return_"):
        _return_map(ax, view, show)
    elif show == "miss":
        _approach(ax, view)
    elif not view.swept:
        states = view.states(list(result.initial) if show is None else show, after="point")
        labels, curves = zip(*states, strict=True)
        times = view.read("leg_time") if has_legs else view.read("time_at_1")[None]
        ends = np.cumsum([0, *times[np.isfinite(times)]])
        for first, last in zip(ends[::2], ends[1::2], strict=False):
            ax.axvspan(first, last, color="0.93", linewidth=0)
        style.curves(ax, view.read("elapsed"), curves, labels, False)
        since = f"{style.label(result, 'time')} since the jump up"
        ax.set_xlabel("slow time" if has_legs else since)
    elif len(view.swept) == 1:
        against_parameter(ax, view, view.quantities(show or "period"), False)
    elif show in (None, "synchronisation") and "synchronisation" in result:
        names, patterns = (
            result.variables["synchronisation"].categories,
            view.read("synchronisation"),
        )
        codes = np.select([patterns == name for name in names or ()], range(len(names or ())), -1)
        return category_map(ax, view, codes, names or ())
    else:
        over_two_parameters(ax, view, view.quantities(show or "period")[0], False)
    return view.finish(ax)


def _plane(view: ResultView, phase: Sequence[str]) -> list[tuple[str, np.ndarray]]:
    plane = view.states(phase, after="point")
    if len(plane) != 2:
        raise InputError(f"`phase` needs two states, but is {phase!r}.")
    return plane


def _legs_in_plane(ax: Any, view: ResultView, phase: Sequence[str]) -> None:
    (xlabel, x), (ylabel, y) = _plane(view, phase)
    count = max(1, np.isfinite(view.read("leg_time")).sum())
    # The legs have equally many points, and then the last point repeats.
    each = min(len(x) // count, len(x) // 2)
    legs = np.stack([x, y])[:, : count * each].reshape(2, count, each)
    jumps = np.stack([legs[..., -1], np.roll(legs[..., 0], -1, axis=1)], axis=-1)
    jumps = jumps if view.read(own_name(view.result, "closed")) else jumps[:, :-1]
    for lines, label, dashes in ((legs, "slow leg", "-"), (jumps, "jump", ":")):
        broken = np.pad(lines, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan).reshape(2, -1)
        ax.plot(*broken, color=style.colour(label == "jump"), linestyle=dashes, label=label)
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _return_map(ax: Any, view: ResultView, show: str) -> None:
    name, _, index = show.partition("[")
    entry = view.quantities(f"{name}[0, {index}" if index else name)[-1]
    key: Any = (..., *entry.index[1:])
    values = view.read(entry.name)[key]
    values = values[..., :2] if view.swept else values
    before, after = values[..., :-1].ravel(), values[..., 1:].ravel()
    if np.isfinite(before).any():
        ax.plot(*[[np.nanmin(values), np.nanmax(values)]] * 2, color=style.GREY, linewidth=0.8)
    ax.plot(before, after, ".", color=style.BLUE, markersize=4)
    state = entry.name.removeprefix("return_")
    label = style.label(view.result, state) + (
        str(list(entry.index[1:])) if entry.index[1:] else ""
    )
    ax.set(xlabel=f"{label} as a lap begins", ylabel=f"{label} as the next begins")


def _phase_plane(ax: Any, view: ResultView, phase: Sequence[str]) -> None:
    (xlabel, x), (ylabel, y) = _plane(view, phase)
    # The legs have equally many points, and each starts at a jump.
    legs = zip(np.split(x, 2), np.split(y, 2), ("up", "down"), "^v", strict=True)
    for k, (xs, ys, jump, marker) in enumerate(legs):
        ax.plot(xs[0], ys[0], marker, color=style.colour(k), label=f"jump {jump}", zorder=3)
        ax.plot(xs, ys, color=style.colour(k), label=f"leg at {1 - k}")
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _approach(ax: Any, view: ResultView) -> None:
    result = view.result
    if "miss" not in result:
        raise InputError(
            "There is no miss to draw. Pass values of the small parameter as `approach`."
        )
    names = [""]
    if view.swept:
        values, label = view.axis()
        names = [f"{label} = {value:.4g}" for value in values]
    style.curves(ax, result["approach"], list(np.atleast_2d(view.read("miss"))), names, True)
    ax.set(xscale="log", xlabel=style.label(result, "approach"))
    when = "at the jump" if "leg_end" in result else "after one lap"
    ax.set_ylabel(f"distance from the singular orbit {when}")
