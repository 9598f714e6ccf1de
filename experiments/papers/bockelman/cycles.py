"""Figs. 3b and 4: the cycles of the chain without z, and the attractor of the whole web."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .. import Output

WEB = je.models.food_web()
CHAIN = WEB.with_initial(z=0.0)
# Each model, the time that it gets to settle, and the time shown after that.
PANELS = {
    "fig3b": (CHAIN.with_params(eps2=0.1, delta3=0.5), 3000, 400),
    "fig4ab": (WEB, 1e5, 18_500),
    "fig4c": (CHAIN, 1e4, 6000),
}


def run(quick: bool) -> Output:
    figures, numbers = {}, {}
    for name, (model, transient, span) in PANELS.items():
        r = je.simulate(model, np.linspace(0, span, 20_001), t0=-transient)
        figures[name] = figure = plt.figure(figsize=(10, 3.2), layout="constrained")
        space = "yzw" if model is WEB else "xyw"
        ax = figure.add_subplot(1, 3, 1, projection="3d")
        ax.plot(*(r[state] for state in space), linewidth=1)
        ax.set(xlabel=space[0], ylabel=space[1], zlabel=space[2])
        ax.set_box_aspect(None, zoom=0.85)
        ax.locator_params(nbins=3)
        r.plot(figure.add_subplot(1, 3, (2, 3)), show=list(space), log=False).set_ylabel("")
        numbers[name] = {"highest_w": r["w"].max(), "lowest_y": r["y"].min()}
        if not quick:
            orbit = je.periodic_orbit(model, observe="w")
            numbers[name] |= {key: orbit[key] for key in ("period", "laps", "stable")}
            numbers[name]["multipliers"] = orbit["multipliers"][:2].real
    if not quick:
        chain = PANELS["fig3b"][0]
        found = je.continuation(chain, parameter="delta3", bounds=(0.5, 0.55), cycles=False)
        without_z = found["z"][found["at_point"]] == 0
        numbers["fig3b"]["hopf"] = found["value"][(found["type"] == "hopf") & without_z]
    return figures, numbers
