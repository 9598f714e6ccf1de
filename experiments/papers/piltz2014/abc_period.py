"""Fig. B.2: the Filippov model's rates, from the period of the prey ratio in Lake Constance."""

from typing import Any

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import estimates, prey_ratio, tolerances

FULL_ONLY = ("figB_2",)
MODEL = je.models.filippov_switching()


def infer(days: float, **options: Any) -> je.Result:
    return je.abc(
        MODEL,
        priors={"r1": "uniform(1, 3)", "r2": "uniform(0.01, 0.8)", "m": "uniform(0.1, 1)"},
        distance="period",
        observe=prey_ratio,
        period=21.82,
        transient=days / 3,
        duration=2 * days / 3,
        **options,
    )


def run(quick: bool) -> Output:
    if quick:
        return {}, {}
    ranked = infer(500, method="rejection", budget=1000, particles=100)
    posterior = infer(750, threshold=np.linspace(51.4, 20.8, 9), particles=500)
    fits = je.paired(r1=[1.5, 1.33], r2=[0.12, 0.48], m=[0.1, 0.14])
    peaks = je.orbit_diagram(MODEL, over=fits, observe=prey_ratio, transient=250, duration=500)
    return {"figB_2": posterior.plot().figure}, {
        "tolerances": tolerances(ranked),
        **estimates(posterior),
        "periods_of_the_thesis_fits": np.nanmean(np.diff(peaks["times"]), axis=-1),
    }
