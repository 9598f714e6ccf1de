"""Figs. 3a, 5 and 7: the nullclines, the conditions of the theorem, and the singular return map."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .. import Output

FULL_ONLY = ("fig3a", "fig5")
LANDMARKS = ("x_ynl", "x_znl", "y_wnl", "y_yfd", "w_yfd", "w_ypd", "w_ztr", "J")


def run(quick: bool) -> Output:
    model = je.models.food_web()
    mapped = je.food_web_return_map(model, points=4000)
    w, image, jumps = mapped["w"], mapped["image"], np.diff(mapped["laps"]) != 0
    fixed = np.diff(image > w) & ~jumps
    between = (w[1:] + w[:-1]) / 2
    figures = {"fig7": mapped.plot().figure}
    numbers = {
        "map_jumps_at": between[jumps],
        "fixed_points": between[fixed],
        "slopes": (np.diff(image) / np.diff(w))[fixed],
    }
    if quick:
        return figures, numbers

    figures["fig3a"], axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    chain = je.food_web_manifolds(model.with_params(eps2=0.1, delta3=0.5))
    for ax, fast in zip(axes, "xy", strict=True):
        chain.plot(ax, fast=fast)
    # Fig. 5 names no parameters, so these are those of Fig. 4.
    web = je.food_web_manifolds(model)
    figures["fig5"] = web.plot(surface=True).figure
    numbers["conditions"] = [web[f"condition{k}"] for k in range(1, 7)]
    return figures, numbers | {name: web[name] for name in LANDMARKS}
