"""A slow manifold with its folds and transcritical points, and a true orbit over it."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from ..._errors import InputError
from ...dynamics.singular.manifolds.chart import knees
from ...results import Result
from .. import style
from ..view import At, ResultView, own_name

ATTRACTING = {"color": style.BLUE, "linewidth": 2}
REPELLING = {"color": style.BLUE, "linewidth": 1.2, "linestyle": "--"}
_MARKS = {"fold": ("o", "fold"), "transcritical": ("D", "transcritical point")}


def draw(result: Result, ax: Any, *, orbit: bool = True, at: At = None) -> Any:
    """Draw the branches against the fast state. Two slow states get three dimensions.

    On flat axes, the slices of a surface are drawn on top of one another.

    Args:
        orbit: Whether to draw the orbit of the full model.
    """
    view = ResultView(result, at, most=0)
    if not view.ok:
        raise InputError(f"There is no manifold to draw, since the status is {view.status}.")
    entries = [(name, i) for name, x in result.initial.items() for i in np.ndindex(np.shape(x))]
    names = [name + (str(list(index)) if index else "") for name, index in entries]
    fast = names.index(result.settings["fast"].replace(" ", "").replace(",", ", "))
    across, surface = int(view.read(own_name(result, "across"))), len(entries) == 3
    order = [fast, across, *({0, 1, 2} - {fast, across} if surface else ())]
    if ax is None and surface:
        ax = plt.figure(figsize=(6.4, 6)).add_axes((0, 0.03, 0.94, 0.83), projection="3d")
        ax.view_init(22, -76)
        ax.locator_params(nbins=4)
    ax = style.axes(ax)
    # In space, the slices stand upright one behind the other.
    order = [order[k] for k in ((0, 2, 1) if ax.name == "3d" and surface else (0, 1))]

    def read(prefix: str) -> np.ndarray:
        shown = (entries[k] for k in order)
        return np.stack([view.read(prefix + name)[..., *index] for name, index in shown])

    branches, attracting = read(""), view.read(own_name(result, "attracting"))
    for chosen, name, look in (
        (attracting, "attracting", ATTRACTING),
        (~attracting, "repelling", REPELLING),
    ):
        lines = np.pad(branches[:, chosen], ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
        faint = {"linewidth": 0.8, "alpha": 0.6} if surface else {}
        if np.isfinite(lines).any():
            ax.plot(*lines.reshape(len(order), -1), label=name, **look | faint)
    if orbit:
        small = result.settings["small"]
        label = "true orbit"
        if small is not None and small not in result.coords:
            label += f", {style.label(result, small)} = {float(result.params[small]):g}"
        ax.plot(*read("orbit_"), color=style.VERMILION, linewidth=1.1, label=label, zorder=3)
    for name, (marker, label) in _MARKS.items():
        if np.isfinite(points := read(f"{name}_").reshape(len(order), -1)).any():
            look = {"markersize": 3 if surface else 5, "color": style.BLACK, "zorder": 4}
            ax.plot(*points, marker, label=label, clip_on=False, **look)
    marks = np.hstack([read(f"{name}_").reshape(len(order), -1) for name in _MARKS])
    bends = knees(marks.T, *read("bounds_").T)
    for axis, k, (low, high), knee in zip("xyz", order, read("bounds_"), bends, strict=False):
        if logarithmic := np.isfinite(knee) and ax.name != "3d":
            threshold = 10 ** np.floor(np.log10(knee))
            getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold, linscale=0.5)
            decades = 10 ** np.arange(np.log10(threshold), np.log10(high))
            getattr(ax, f"set_{axis}ticks")([0, *decades])
        label = style.label(result, entries[k][0]) + names[k].removeprefix(entries[k][0])
        # An edge that is a branch must not hide behind an axis.
        left = low - (0.1 * threshold if logarithmic else 0.02 * (high - low)) * (k == fast)
        ax.set(**{f"{axis}label": label, f"{axis}lim": (left, high)})
    return view.finish(ax)
