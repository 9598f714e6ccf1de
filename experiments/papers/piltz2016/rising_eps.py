"""Fig. 13: the full model as eps rises, each run starting where the one before it ended."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .. import Output
from .._legend import one_legend

FULL_ONLY = ("fig13_section",)
# The first and last eps of each stage of ten runs, and the length of a run.
STAGES = [(0.025, 0.2, 50), (0.2, 0.5, 50), (0.5, 1.0, 30)]


def run(quick: bool) -> Output:
    model, runs = je.models.fast_slow_trait(), []
    for first, last, duration in STAGES:
        for eps in np.linspace(first, last, 10):
            r = je.simulate(model.with_params(eps=eps), np.linspace(0, duration, 5001), rtol=1e-11)
            model = model.with_initial(**{name: r[name][-1] for name in model.initial})
            runs.append(r)
    panels = dict(zip("abcd", (runs[k] for k in (0, 9, 19, 29)), strict=True))

    fig13, axes = plt.subplots(4, figsize=(9, 7), layout="constrained")
    numbers = {"a_range_of_q": [runs[0]["q"].min(), runs[0]["q"].max()]}
    for ax, (letter, r) in zip(axes, panels.items(), strict=True):
        r.plot(ax, log=False).set_title(f"({letter}) eps = {r.params['eps']:g}", loc="left")
        ax.set_ylabel("")
        numbers[f"{letter}_end"] = [r[name][-1] for name in model.initial]
    one_legend(fig13)
    if quick:
        return {"fig13": fig13}, numbers

    # A periodic orbit would pierce a section in a few points. These fill closed curves.
    section, axes = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
    for ax, (letter, r) in zip(axes, panels.items(), strict=True):
        hits = je.crossings(r.model, {"q": 0.5}, direction=1, count=500, rtol=1e-10)
        ax.plot(hits["p1"], hits["z"], ".", markersize=2)
        ax.set(title=f"({letter})", xlabel="prey p1", ylabel="predator z")
        laps = np.diff(hits["time"])
        numbers[f"{letter}_return_times"] = [laps.min(), laps.max()]
        found = je.lyapunov(r.model, duration=1e4, transient=0, count=1, rtol=1e-8)
        numbers[f"{letter}_exponent_at_2500_and_10000"] = found["running"][[5, -1], 0]
    return {"fig13": fig13, "fig13_section": section}, numbers
