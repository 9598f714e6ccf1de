"""Fig. A4: where the predator dies out, rests or cycles, and how large h / K is where it cycles."""

import numpy as np

import jaxeco as je

from .. import Output


def run(quick: bool) -> Output:
    model = je.models.coevolution()
    bare = {"points": 500, "trajectories": 0, "equilibria": False, "cycle": False}
    bounds = {"u": (0.02, 30), "v": (0.2, 40)}
    ax = je.phase_portrait(model, bounds=bounds, log=["u", "v"], **bare).plot(field=False)

    u = np.geomspace(*bounds["u"], 20_000)
    along = je.rates(model.with_initial(v=3.0), over=je.grid(u=u))
    numbers = {
        f"{border}_at_v_3": np.sqrt(u[1:] * u[:-1])[np.diff(along[name] > 0)]
        for border, name in (("extinction", "until"), ("hopf", "switch"))
    }

    u, v = (np.geomspace(*bounds[name], 500) for name in "uv")
    cycling = je.rates(model, over=je.grid(u=u, v=v))["mode"] == 1
    p, (u, v) = model.params, np.meshgrid(u, v, indexing="ij")
    K = 2 * p["K0"] / ((u / p["u0"]) ** 2 + (p["u0"] / u) ** 2)
    ratio = (p["h0"] + p["h1"] * (u - v) ** 2) / K
    ax.contour(u, v, ratio, [0.2], colors="C0")
    ax.text(0.4, 1.5, "h / K < 0.2", color="C0")
    numbers["share_of_C_below_0.2"] = {
        "logarithmic": np.mean(ratio[cycling] < 0.2),
        "linear": np.average(ratio[cycling] < 0.2, weights=(u * v)[cycling]),
    }
    return {"figA4": ax.figure}, numbers
