"""Fig. 3.6: the cusp and the nullclines of the sliding flow, on both sides of the bifurcation."""

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import SLIDING, days, panels


def run(quick: bool) -> Output:
    figure, row = panels(1, 3, 3.0, sharey=True)
    p = SLIDING.params
    cusp = p["m"] / (p["e"] * p["q1"]), p["r1"] - p["r2"]
    p1, z = np.linspace(0.05, 1.4, 120), np.linspace(0.7, 2.5, 120)
    for ax, a_q in zip(row, (0.3, 0.5, 0.8), strict=True):
        field = je.rates(SLIDING.with_params(a_q=a_q), over=je.grid(z=z, p1=p1))
        for state in ("p1", "z"):
            ax.contour(p1, z, field[f"rate_{state}"], [0], colors="C1", linewidths=1.2)
        model = je.models.filippov_switching(a_q=a_q)
        orbit = je.simulate(model.with_initial(p1=0.56, p2=0.56 / a_q, z=2.0), days(0, 70))
        ax.plot(orbit["p1"], orbit["z"], linewidth=0.9)
        ax.axhspan(cusp[1], z[-1], color="0.94", zorder=0)
        ax.plot(*cusp, "ko", markerfacecolor="white")
        ax.set(xlabel="preferred prey p1", title=f"a_q = {a_q}")
    row[0].set_ylabel("predator z")
    return {"fig3_6": figure}, {}
