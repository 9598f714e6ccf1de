"""Figs. 4.2, 4.4 and 4.6 to 4.9: the smooth models as the thesis fitted them to Lake Constance."""

from typing import Any

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import days, panels

TANH = {
    "1991, selective": {"r1": 1.06, "r2": 0.3, "m": 0.2, "a_q": 0.03, "k": 84},
    "1991, unselective": {"r1": 1.25, "r2": 0.79, "m": 0.47, "a_q": 0.13, "k": 27},
    "1998, selective": {"r1": 1.07, "r2": 0.58, "m": 0.27, "a_q": 0.08, "k": 43},
    "1998, unselective": {"r1": 1.75, "r2": 0.71, "m": 0.86, "a_q": 0.06, "k": 32},
}
TRAIT = {"1991": (0.26, 4.8), "1998": (0.19, 3.0)}  # m, and z(0) over its equilibrium
SPRING = 61  # the days before it are discarded


def run(quick: bool) -> Output:
    numbers: dict[str, Any] = {}
    fig4_2, grid = panels(2, 2, 4.2, sharex=True)
    for ax, (name, params) in zip(grid.flat, TANH.items(), strict=True):
        season = je.simulate(je.models.tanh_switching(**params), days(SPRING, 168), rtol=1e-10)
        season.plot(ax=ax, show="z", log=False).set_title(name)
        ax.set_xlabel("" if ax in grid[0] else "time (days)")
        numbers[f"tanh {name}, day 168"] = [season[state][-1] for state in ("p1", "p2", "z")]

    fig4_6, grid = panels(2, 2, 4.2, sharex=True)
    for (top, bottom), (year, (m, nu)) in zip(grid.T, TRAIT.items(), strict=True):
        model = je.models.trait_switching(m=m).with_initial(p1=4 * m, p2=8 * m, z=1.4 * nu)
        orbit = je.simulate(model, days(0, 200), rtol=1e-12)
        orbit.plot(ax=top, show="z", log=False).set(title=year, xlabel="")
        orbit.plot(ax=bottom, show="q", log=False)
        states = np.array([orbit[state] for state in model.initial])
        for day in (40, 100):
            numbers[f"trait {year}, day {day}"] = states[:, np.argmin(abs(orbit["time"] - day))]
        (p1, p2, z, q), p = states[:, [0, -1]], model.params
        predator = z - (p["r1"] + p["r2"]) * np.log(z) - m * np.log(p1 * p2)
        effort = p["r1"] * np.log(q) + p["r2"] * np.log1p(-q)
        numbers[f"trait {year}, first integral"] = p1 + p["q2"] * p2 - effort + predator / p["e"]
    return {"fig4_2": fig4_2, "fig4_6": fig4_6}, numbers
