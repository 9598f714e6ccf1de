"""Figs. 3.8 and 3.12: the prey ratio in time, from a simple cycle to chaos."""

from typing import Any

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import POINTS, RATIO, days, panels


def run(quick: bool) -> Output:
    model, settled = je.models.filippov_switching(), 500 if quick else 8000
    numbers: dict[str, Any] = {}

    def draw_ratio(ax: Any, a_q: float, duration: float) -> je.Result:
        orbit = je.simulate(model.with_params(a_q=a_q), days(settled, settled + duration))
        ratio = orbit["p1"] / (a_q * orbit["p2"])
        ax.plot(orbit["time"] - settled, ratio, linewidth=1)
        ax.set(title=f"a_q = {a_q}", xmargin=0)
        numbers[f"a_q={a_q}"] = {"highest_ratio": np.max(ratio)}
        return orbit

    fig3_8, rows = panels(3, 2, 5.6, width_ratios=(1, 2), sharex="col")
    for (plane, in_time), a_q in zip(rows, (0.06, 0.0035, 0.0005), strict=True):
        orbit = draw_ratio(in_time, a_q, 430)
        plane.semilogx(orbit["p1"], orbit["z"], linewidth=0.7)
        plane.set_ylabel("predator z")
        in_time.set_yscale("log")
    plane.set_xlabel("preferred prey p1")
    in_time.set_xlabel("time (days)")
    rows[1, 1].set_ylabel(RATIO)

    fig3_12, row = panels(1, 3, 2.6)
    for ax, a_q in zip(row, (0.4, 0.2, 0.06), strict=True):
        draw_ratio(ax, a_q, 106)
        ax.set_xlabel("time (days)")
    row[0].set_ylabel(RATIO)

    if not quick:
        for a_q in (0.4, 0.2, 0.06, 0.0035):
            cycle = je.periodic_orbit(model.with_params(a_q=a_q), points=POINTS)
            numbers[f"a_q={a_q}"] |= {"period": cycle["period"], "laps": cycle["laps"]}
        chaos = je.lyapunov(model.with_params(a_q=0.0005), duration=1e5, count=1)
        numbers["a_q=0.0005"] |= {"exponent": chaos["exponents"][0], "error": chaos["error"][0]}
    return {"fig3_8": fig3_8, "fig3_12": fig3_12}, numbers
