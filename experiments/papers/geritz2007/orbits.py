"""In[18], In[21] and In[24]: a predator that dies out, one that comes to rest, one that cycles."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .. import Output
from .._legend import one_legend

# h, gamma, the start (x, y), the length of the run, and a time at which to give the prey.
INPUTS = {
    18: (3, 0.25, (0.3, 1.5), 100, 100),
    21: (1, 0.75, (1, 0.01), 500, 60),
    24: (2, 0.75, (1, 0.01), 500, 500),
}


def run(quick: bool) -> Output:
    figure, rows = plt.subplots(3, 2, figsize=(10, 7.5), width_ratios=(1, 2), layout="constrained")
    numbers = {}
    for (left, right), (number, (h, gamma, (x, y), end, t)) in zip(
        rows, INPUTS.items(), strict=True
    ):
        # Far above h_min the conversion gamma equals a.
        model = je.models.cycling_predators(h=h, a=gamma, h_min=-100).with_initial(x=x, y=y)
        r = je.simulate(model, np.linspace(0, end, 5001), rtol=1e-10)
        bounds = {"x": (0, 1.05), "y": (0, 1.7)}
        plane = je.phase_portrait(
            model, bounds=bounds, trajectories=0, equilibria=False, cycle=False
        )
        plane.plot(left, field=False).plot(r["x"], r["y"], "k", linewidth=0.7)
        r.plot(right, log=False).set_title(f"In[{number}]: h = {h}, gamma = {gamma}", loc="left")
        numbers[f"in{number}_prey_at_{t}"] = np.interp(t, r["time"], r["x"])
    return {"in18_in21_in24": one_legend(figure)}, numbers
