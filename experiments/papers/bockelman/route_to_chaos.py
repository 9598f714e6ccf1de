"""Fig. 4 is a stable cycle from every start tried. Chaos comes by period doubling in delta3."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .. import Output

FULL_ONLY = ("route_to_chaos",)


def run(quick: bool) -> Output:
    model, rng = je.models.food_web(), np.random.default_rng(0)
    highest = {"x": 1.0, "y": 0.4, "z": 0.4, "w": 0.1}
    starts = je.paired(**{name: rng.uniform(0.001, top, 20) for name, top in highest.items()})
    peaks = np.sort(je.orbit_diagram(model, over=starts, observe="w", discard=60)["peaks"])
    low, high = np.split(peaks, 2, axis=1)
    numbers = {"low_peaks": [low.min(), low.max()], "high_peaks": [high.min(), high.max()]}
    if quick:
        return {}, numbers

    figure, (top, bottom) = plt.subplots(2, figsize=(9, 6.5), sharex=True, layout="constrained")
    sweep = je.grid(delta3=np.linspace(0.27, 0.42, 512))
    je.orbit_diagram(model, over=sweep, observe="w", rtol=1e-5).plot(top)
    sweep = je.grid(delta3=np.linspace(0.27, 0.42, 61))
    found = je.lyapunov(model, over=sweep, duration=1e6, transient=5e4, count=1)
    found.plot(bottom).get_legend().remove()
    top.set_xlabel("")
    for delta3 in (0.3, 0.4):
        at = found.to_xarray().sel(delta3=delta3, method="nearest")
        numbers[f"exponent_and_error_at_{delta3}"] = [at["exponents"].item(), at["error"].item()]

    cascade = je.continuation(
        model.with_params(delta3=0.28), parameter="delta3", bounds=(0.27, 0.37), rtol=1e-8
    )
    doublings = cascade["value"][cascade["type"] == "period_doubling"]
    top.vlines(doublings, 0, 1, "C1", linewidth=0.6, transform=top.get_xaxis_transform())
    gaps = np.diff(doublings)
    numbers |= {"doublings": doublings, "ratios_of_gaps": gaps[:-1] / gaps[1:]}
    numbers["folds"] = cascade["value"][cascade["type"] == "fold"]
    return {"route_to_chaos": figure}, numbers
