"""The plane of h1 and a, which the paper's appendix A8 describes and does not draw."""

import warnings

import numpy as np

import jaxeco as je

from .. import Output

FULL_ONLY = ("plane",)
BOUNDS = (0.005, 0.06), (1.3, 5.5)
# Only a wild guess is stiff here, and the stiff solver takes minutes to compile for this model.
SOLVER = {"solver": "explicit", "max_steps": 100_000}
# The panels that differ only in these two parameters.
PANELS = {"3A": (0.01, 1.5), "3B": (0.017, 1.5), "3C": (0.03, 1.5), "3D": (0.05, 1.5)}
PANELS |= {"3B'": (0.017, 3.0), "2": (0.02, 5.0)}


def run(quick: bool) -> Output:
    if quick:
        return {}, {}
    model = je.models.coevolution(a=1.5)
    # The cycle is lost in a canard explosion, whose fold has no curve. The map shows that border.
    with warnings.catch_warnings(action="ignore", category=je.SearchWarning):
        found = je.continuation(model, parameter=("h1", "a"), bounds=BOUNDS, slices=1, **SOLVER)
    over = je.grid(h1=np.geomspace(*BOUNDS[0], 72), a=np.linspace(*BOUNDS[1], 48))
    near_the_focus = model.with_initial(u=10.0, v=9.9)
    ax = found.plot(ax=je.regimes(near_the_focus, over=over).plot())
    ax.set_xticks([0.005, 0.01, 0.02, 0.05], ["0.005", "0.01", "0.02", "0.05"])
    ax.set_xticks([], minor=True)
    for name, place in PANELS.items():
        ax.plot(*place, "k.", zorder=5)
        ax.annotate(name, place, (3, 3), textcoords="offset points", zorder=5)
    along = je.continuation(model, parameter="h1", bounds=BOUNDS[0], **SOLVER)
    numbers = {"curves": found["curve_type"], "ends": found["ends"]}
    return {"plane": ax.figure}, numbers | {"types": along["type"], "h1": along["value"]}
