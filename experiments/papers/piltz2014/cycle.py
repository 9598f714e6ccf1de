"""Figs. 3.4 and 3.5: the two-part cycle, and its size near the C2PO bifurcation."""

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import POINTS, panels

FULL_ONLY = ("fig3_4", "fig3_5")


def run(quick: bool) -> Output:
    if quick:
        return {}, {}
    model = je.models.filippov_switching()
    cycle = je.periodic_orbit(model, points=POINTS)
    fig3_4, (plane, in_time) = panels(1, 2, width_ratios=(2, 3))
    plane.plot(cycle["p1"], cycle["z"], color="C1", label="sliding")
    flight = np.where(cycle["mode"] == 1, cycle["p1"], np.nan)
    plane.plot(flight, cycle["z"], color="C0", label="in flight")
    plane.axhline(model.params["r1"] - model.params["r2"], color="0.6", linestyle="--")
    plane.set(xlabel="preferred prey p1", ylabel="predator z")
    plane.legend(loc="center")
    cycle.plot(ax=in_time).set_ylabel("density")

    distance = np.array([1e-4, 1e-3, 0.01, 0.02, 0.04, 0.06, 0.08, 0.1])
    sizes: dict[str, list[float]] = {"H": [], "G": [], "z": []}
    for a_q in 0.5 - distance:
        near = je.periodic_orbit(model.with_params(a_q=a_q), points=POINTS)
        sizes["H"].append(np.ptp(near["p1"] - a_q * near["p2"]))
        sizes["G"].append(np.ptp(a_q * near["p1"] + near["p2"]))
        sizes["z"].append(near["max_z"] - near["min_z"])
    fig3_5, (linear, logarithmic) = panels(1, 2)
    for ax, scale in ((linear, "linear"), (logarithmic, "log")):
        for name, size in sizes.items():
            ax.plot(distance, size, "o-", markersize=4, label=name)
        ax.set(xlabel="0.5 - a_q", ylabel="range on the cycle", xscale=scale, yscale=scale)
    logarithmic.legend()
    return {"fig3_4": fig3_4, "fig3_5": fig3_5}, {
        "period": cycle["period"],
        "flight": cycle["plus_time"],
        "multipliers": cycle["multipliers"].real,
        "distance": distance,
        "ranges": sizes,
        "exponent_of_H": np.log10(sizes["H"][1] / sizes["H"][0]),
    }
