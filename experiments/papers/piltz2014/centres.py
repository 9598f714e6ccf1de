"""Figs. 3.2 and 3.3: the nested sliding centres at a_q = q2 / q1."""

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import days, panels


def run(quick: bool) -> Output:
    figure, (plane, *in_time) = panels(1, 3, 2.9)
    # These prey densities are those of the cusp and of the pseudo-equilibrium.
    model = je.models.filippov_switching(a_q=0.5).with_initial(p1=0.56, p2=1.12)
    for z in (1.6, 1.75, 1.9, 2.05, 2.7):
        orbit = je.simulate(model.with_initial(z=z), days(0, 100))
        plane.plot(orbit["p1"], orbit["z"], color="C1" if z == 2.7 else "0.6", linewidth=0.8)
    plane.set(xlabel="preferred prey p1", ylabel="predator z")

    numbers = {}
    for ax, (r1, r2) in zip(in_time, [(1.3, 0.26), (4.0, 0.5)], strict=True):
        # The largest centre touches the edge of the sliding region at the cusp.
        largest = je.simulate(model.with_params(r1=r1, r2=r2).with_initial(z=r1 - r2), days(0, 50))
        time, p1, z = largest["time"], largest["p1"], largest["z"]
        ax.plot(time, z)
        ax.axhline(r1 + 3 * r2, color="k", linestyle="--", linewidth=1)
        ax.set(xlabel="time (days)", title=f"r1 = {r1:g}, r2 = {r2:g}")
        if ax is in_time[0]:
            plane.plot(p1, z)
        step = np.flatnonzero((p1[1:-1] < 0.56) & (p1[2:] >= 0.56))[0] + 1
        period = np.interp(0.56, p1[step : step + 2], time[step : step + 2])
        numbers[f"r1={r1:g}"] = {"z_min": z.min(), "z_max": z.max(), "period": period}
    return {"fig3_2": figure}, numbers
