"""Fig. B.1: the prey's growth rate in a Lotka-Volterra model, from noisy counts made with r = 1."""

from functools import partial

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import estimates, panels, tolerances

DURATION = 15  # the thesis does not give it


def run(quick: bool) -> Output:
    draws, random = 1000 if quick else 10_000, np.random.default_rng(0)
    model = je.models.lotka_volterra(r=1, a=1, e=1, d=1).with_initial(x=0.5, y=0.1)
    # The start belongs to the series' first time, so that is 0, with no count.
    times = np.sort([0, *random.uniform(0, DURATION, 30)])
    exact = je.simulate(model, times)["x"]
    counts = exact + random.normal(0, 0.5, len(times))
    series = je.Series(times, {"x": np.where((counts >= 0) & (times > 0), counts, np.nan)})

    infer = partial(je.abc, model, series, priors={"r": "uniform(0, 10)"})
    first, last = tolerances(infer(method="rejection", budget=draws, particles=draws // 10))
    posterior = infer(threshold=np.linspace(first, last, 9), particles=draws // 10)
    prior = infer(method="rejection", budget=draws // 5, particles=draws // 5)

    figure, (data, distance, density) = panels(1, 3, 2.8)
    posterior.plot(ax=data, show="fit").set_yscale("linear")
    data.get_legend().remove()
    distance.semilogy(prior["r"], prior["distances"], ".", markersize=2)
    distance.axhline(last, color="C1", linewidth=0.8)
    distance.set(xlabel="r", ylabel="sum of squares")
    posterior.plot(ax=density)
    return {"figB_1": figure}, {
        "tolerances": [first, last],
        "closest_r": posterior.params["r"],
        "median_r": posterior["median"][0],
        **estimates(posterior),
    }
