"""Figs. 2 and 3: nine portraits of the trait plane."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxeco as je

from .. import Output
from .._legend import one_legend

PANELS = {
    "2": je.models.coevolution(),
    "3A": je.models.coevolution(a=1.5, h1=0.01),
    "3B": je.models.coevolution(a=1.5, h1=0.017),
    "3C": je.models.coevolution(a=1.5, h1=0.03),
    "3D": je.models.coevolution(a=1.5, h1=0.05),
    "3A'": je.models.coevolution(a=1.5, h1=0.01, k_u=0.145),
    "3B'": je.models.coevolution(a=3.0, h1=0.017),
    "3C'": je.models.coevolution(a=1.5, h1=0.03, v0=3.3),
    "3D'": je.models.coevolution(a=1.5, h1=0.05, K0=5.0),
}
BOUNDS = {"u": (0.02, 20), "v": (0.25, 20)}
CLOSE_UPS = [{"u": (6, 16.5), "v": (6, 16.5)}, {"u": (0.1, 0.4), "v": (0.6, 3.5)}]
FULL_ONLY = ("fig3_high_traits",)


def run(quick: bool) -> Output:
    # Quick mode draws the regions and the sliding segments, which need no integration.
    options = {"points": 500, "trajectories": 0 if quick else 24, "laps": 2}
    options |= {"equilibria": not quick, "cycle": not quick}
    found = {
        name: je.phase_portrait(model, bounds=BOUNDS, log=["u", "v"], **options)
        for name, model in PANELS.items()
    }
    fig2, axes = plt.subplot_mosaic(
        "ab;ac", figsize=(10, 7.4), width_ratios=(2.3, 1), layout="constrained"
    )
    for ax, zoom in zip(axes.values(), [None, *CLOSE_UPS], strict=True):
        found["2"].plot(ax, zoom=zoom, field=zoom is None)
    figures = {"fig2": one_legend(fig2), "fig3": panels(found, None)}
    numbers = {name: {"segments": portrait["segment_type"]} for name, portrait in found.items()}
    ends = [found["2"][f"segment_{name}"][:, [0, -1]] for name in "uv"]
    numbers["2"]["segment_ends"] = np.stack(ends, axis=-1)
    if quick:
        return figures, numbers

    for name, portrait in found.items():
        numbers[name] |= {key: portrait[f"equilibrium_{key}"] for key in ("u", "v", "type", "mode")}
        if portrait["cycle_status"] == "ok":
            cycle = je.periodic_orbit(PANELS[name])
            numbers[name] |= {"period": cycle["period"], "time_in_C": cycle["plus_time"]}
        else:
            r = je.simulate(PANELS[name], [1e6], rtol=1e-10)
            numbers[name]["end"] = [r["end_time"], r["end_u"], r["end_v"], r.status]
    # Enrichment leaves D's node among cycling populations. Evolution carries it to their onset.
    node = {name: found["3D"][f"equilibrium_{name}"].min() for name in "uv"}
    figures["fig3"].axes[-1].plot(*node.values(), "*", color="C2", markersize=10, zorder=6)
    r = je.simulate(PANELS["3D'"].with_initial(**node), [1e6], rtol=1e-10)
    numbers["enriched_node_goes_to"] = [r["u"][0], r["v"][0]]
    figures["fig3_high_traits"] = panels(found, {"u": (4, 15), "v": (4, 15)})
    return figures, numbers


def panels(found: dict[str, je.Result], zoom: dict | None) -> Figure:
    figure, axes = plt.subplots(2, 4, figsize=(12, 7.4), layout="constrained")
    for ax, name in zip(axes.flat, list(found)[1:], strict=True):
        found[name].plot(ax, zoom=zoom, field=False).set_title(name[1:], loc="left")
        ax.label_outer()
    return one_legend(figure)
