"""The slow manifolds of the food web, with the paper's landmarks."""

from typing import Any

import numpy as np

from ..._errors import InputError, check_known
from ...results import Result
from .. import style
from ..view import At, ResultView
from .slow_manifold import ATTRACTING, REPELLING


def draw(result: Result, ax: Any, *, fast: str = "y", surface: bool = False, at: At = None) -> Any:
    """Draw where a fast species rests, against its slow enemy.

    Args:
        fast: "y" against w, with the singular cycle of the chain, or "x" against y.
        surface: Draw where y rests with z present too, as heights of w over y and z.
    """
    check_known("fast species", ("x", "y"), fast)
    if surface and fast != "y":
        raise InputError(f'`surface` draws where y rests, so `fast` must be "y", but is {fast!r}.')
    view, ax = ResultView(result, at, most=0), style.axes(ax)
    if surface:
        _surface(ax, view)
    else:
        _curves(ax, view, fast)
    return view.finish(ax)


def _surface(ax: Any, view: ResultView) -> None:
    result, read = view.result, view.read
    # At a given x, the surface is the straight line from its edge z = 0 to its edge y = 0.
    share, shown = np.linspace(0, 1, 101)[:, None], read("w_threshold") >= 0
    shown[:-1] |= shown[1:]
    if shown.sum() < 2:
        raise InputError("There is no surface to draw: y cannot grow at any density of prey.")
    x = np.broadcast_to(result["x"][shown], (len(share), shown.sum()))
    y, z = share * read("y_manifold")[shown], (1 - share) * read("z_manifold")[shown]
    w = share * read("w_manifold")[shown] + (1 - share) * read("w_threshold")[shown]
    heights = ax.contourf(y, z, np.maximum(w, 0), 12, cmap=style.SEQUENTIAL, alpha=0.6)
    ax.figure.colorbar(heights, ax=ax, label=f"{style.label(result, 'w')} at which y rests")
    # At the fold, w is greatest along a line of constant z.
    (w_share, w_x), (z_share, z_x) = np.gradient(w), np.gradient(z)
    for values, colour, dashes, label in (
        (w_share * z_x - w_x * z_share, style.BLACK, "-", "fold of y"),
        (x - read("x_znl"), style.VERMILION, "--", "nullcline of z"),
        (y - read("y_wnl"), style.BLACK, ":", "nullcline of w"),
    ):
        if values.min() < 0 < values.max():
            ax.contour(y, z, values, [0], colors=colour, linestyles=dashes, linewidths=1.5)
            ax.plot([], [], color=colour, linestyle=dashes, label=label)
    ax.set(xlabel=style.label(result, "y"), ylabel=style.label(result, "z"))


def _curves(ax: Any, view: ResultView, fast: str) -> None:
    result, read, x = view.result, view.read, view.result["x"]
    y, w = read("y_manifold"), read("w_manifold")
    if fast == "x":
        own, enemy, stable, shown = x, y, x >= read("x_xfd"), x >= 0
        marks = {"y_xfd": read("x_xfd"), "y_xtr": 0.0}
        threshold, nullcline, slow = read("y_xtr"), read("x_ynl"), "y"
    else:
        own, enemy, shown = y, w, (w >= 0) & (x >= read("x_xfd"))
        stable = ~(x > read("x_yfd"))
        marks = {"w_yfd": read("y_yfd"), "w_ztr": read("y_ztr")}
        marks |= dict.fromkeys(("w_ytr", "w_ypd"), 0.0)
        threshold, nullcline, slow = read("w_ytr"), read("y_wnl"), "w"
    ax.plot(own[shown & stable], enemy[shown & stable], label="attracting", **ATTRACTING)
    unstable = shown & np.convolve(~stable, [1, 1, 1], "same").astype(bool)
    ax.plot(own[unstable], enemy[unstable], label="repelling", **REPELLING)
    ax.plot([0, 0], [0, threshold], **REPELLING)
    ax.plot([0, 0], [threshold, 1.15 * np.max(enemy, where=shown, initial=0)], **ATTRACTING)
    ax.axvline(nullcline, color=style.GREY, lw=1, ls=":", label=f"nullcline of {slow}")
    if fast == "y" and read("margin5b") > 0:
        climb = shown & stable & (w > read("w_ypd"))
        landing = np.interp(read("w_ypd"), w[shown & stable], y[shown & stable])
        top, bottom = read("w_yfd"), read("w_ypd")
        across = [landing, *y[climb], read("y_yfd"), 0, 0, landing]
        cycle = across, [bottom, *w[climb], top, top, bottom, bottom]
        ax.plot(*cycle, color=style.VERMILION, linewidth=1.1, label="singular cycle")
    for name, position in marks.items():
        ax.plot(position, read(name), "o", color=style.BLACK, markersize=4)
        symbol, offset = f"${name[0]}_\\mathrm{{{name[2:]}}}$", (7, -11 if position == 0 else 5)
        ax.annotate(symbol, (position, read(name)), offset, textcoords="offset points")
    ax.set(xlabel=style.label(result, fast), ylabel=style.label(result, slow))
    ax.set_ylim(bottom=0)
