"""In[15] and In[28]: where the predator persists and where it cycles, and the trade-off."""

import numpy as np

import jaxeco as je

from .. import Output


def run(quick: bool) -> Output:
    options = {"parameter": "h", "bounds": (0.05, 10), "cycles": False}
    # Far above h_min the conversion gamma equals a, whatever the handling time.
    flat = je.models.cycling_predators(h_min=-100)
    gammas = je.grid(a=np.linspace(0.15, 1.95, 2 if quick else 13))
    ax = je.continuation(flat, over=gammas, **options).plot()

    model = je.models.cycling_predators()
    found, p, h = je.continuation(model, **options), model.params, np.linspace(0, 10, 401)
    gamma = np.maximum(p["a"] * (1 - np.exp(-p["b"] * (h - p["h_min"]))), 0)
    ax.plot(h, gamma, "--", color="C1", label="trade-off")
    ax.plot(h, (1 + h) * p["delta"], color="C2", linewidth=0.8, label="Out[14]")
    h = h[h > 1]
    ax.plot(h, h * (1 + h) * p["delta"] / (h - 1), color="black", linewidth=0.8, label="Out[12]")
    ax.set(xscale="linear", xlim=(0, 10), ylim=(0, 2), ylabel="conversion gamma")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5)
    numbers = {kind: found["value"][found["type"] == kind] for kind in ("invasion", "hopf")}
    return {"in15_in28": ax.figure}, numbers
