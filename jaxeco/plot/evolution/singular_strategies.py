"""The selection gradient with its zeros, or over a sweep the evolutionary bifurcation diagram."""

from typing import Any

import numpy as np

from ...results import Result
from .. import style
from ..view import At, ResultView
from .strategy_marks import ABSENT, CYCLING, FAILED, bands, mark, patch, require_held


def draw(result: Result, ax: Any, *, at: At = None) -> Any:
    """Draw one member's gradient, or the strategies along the one axis that `at` leaves free."""
    view = ResultView(result, at)
    require_held(view, view.swept[1:])
    traits, types, viable, kinds = map(view.read, ("trait", "type", "viable", "scan_attractor"))
    shades = [
        (viable & (kinds != "equilibrium"), CYCLING, "resident cycles"),
        (~viable & (kinds != ""), ABSENT, "resident dies out"),
        (kinds == "", FAILED, "not found"),
    ]
    ax, residents = style.axes(ax), np.asarray(result["resident"])
    if view.swept:
        along, xlabel = view.axis()
        x, order = np.unique(along, return_index=True)
        for chosen, colour, label in shades:
            if chosen.any() and len(x) > 1:
                ax.contourf(x, residents, chosen[order].T.astype(float), [0.5, 2], colors=[colour])
                patch(ax, colour, label)
        places = np.broadcast_to(along[:, None], traits.shape)
        mark(ax, places, traits, types, size=6 if len(x) <= 30 else 3.5)
        ax.use_sticky_edges = len(x) > 30
        ax.set(xlabel=xlabel, xscale=style.scale(x), xmargin=0.02)
        ax.set(ylabel=f"singular {style.label(result, 'trait')}", yscale=style.scale(residents))
        ax.set_ylim(residents[0], residents[-1])
    else:
        for shade in shades:
            bands(ax, residents, *shade)
        ax.axhline(0, color="0.35", linewidth=0.8)
        ax.plot(residents, view.read("gradient"), color=style.BLUE, linewidth=1.4)
        mark(ax, traits, 0 * traits, types)
        # Older results do not have it.
        if "pseudo" in result.variables and (jumps := traits[view.read("pseudo")]).size:
            look = {"colors": "0.35", "linestyles": ":", "transform": ax.get_xaxis_transform()}
            ax.vlines(jumps, 0, 1, linewidth=1, label="gradient jumps", **look)
        ax.set(xlabel=style.label(result, "resident"), xscale=style.scale(residents))
        ax.set(ylabel="selection gradient", xlim=(residents[0], residents[-1]))
    return view.finish(ax, size="medium")
