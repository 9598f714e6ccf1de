"""Figs. 4.3, 4.5 and B.3 to B.8: the smooth models from a season of predator counts.

The thesis's counts are not public. These are SYNTHETIC, made with its fits to 1998.
"""

from typing import Any

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import days, estimates, panels
from .fitted_seasons import SPRING, TANH

FULL_ONLY = ("fig4_5_tanh", "fig4_5_trait")
END, SEASON = 457, 106


def trait_rates(t: Any, s: Any, p: Any) -> dict[str, Any]:
    """`trait_switching` with the prey in units of m, in which their equilibrium is constant."""
    return {
        "p1": p.r1 - s.q * s.z,
        "p2": p.r2 - (1 - s.q) * s.z,
        "z": p.m * (p.e * (s.q * s.p1 + p.q2 * (1 - s.q) * s.p2) - 1),
        "q": p.m * (s.p1 - p.a_q * s.p2),
    }


TRAIT = je.Model(
    trait_rates,
    states={
        "p1": je.Population(4.0),
        "p2": je.Population(8.0),
        "z": je.Population(1.4 * 3),
        "q": je.Fraction(5 / 7),
    },
    params=je.models.trait_switching().params,
    per_capita=True,
    name="trait_switching",
)
MODELS = {"tanh": je.models.tanh_switching(**TANH["1998, selective"]), "trait": TRAIT}
PRIORS = {
    "tanh": {
        "r1": "uniform(1, 3)",
        "r2": "uniform(0.01, 0.8)",
        "m": "uniform(0.1, 1)",
        "a_q": "uniform(0.01, 2)",
        "k": "uniform(2, 100)",
    },
    # The predator starts at nu times its equilibrium of 1.4, with nu from 1.1 to 5.
    "trait": {"m": "uniform(0.05, 1)", "z": "uniform(1.54, 7)"},
}


def infer(name: str, series: je.Series, **options: Any) -> tuple[je.Result, dict[str, Any]]:
    found = je.abc(
        MODELS[name],
        series,
        priors=PRIORS[name],
        distance="peak_aligned",
        transient=SPRING,
        duration=END - SPRING,
        **options,
    )
    flat_line = np.sum((found["observed"] - len(series) ** -0.5) ** 2)
    numbers = {"closest": found["distances"].min(), "flat_line": flat_line, "ess": found["ess"]}
    return found, numbers | estimates(found)


def synthetic(model: je.Model) -> je.Series:
    """31 counts with 20% noise, around the highest peak that leaves room for a season."""
    whole = je.simulate(model, days(SPRING + SEASON / 2, END - SEASON / 2))
    times = np.linspace(0, SEASON, 31)
    exact = je.simulate(model, whole["time"][np.argmax(whole["z"])] - SEASON / 2 + times)["z"]
    counts = exact * np.random.default_rng(0).lognormal(0, 0.2, len(times))
    return je.Series(times, {"z": counts}, labels={"z": "SYNTHETIC predator"}, time_label="day")


def run(quick: bool) -> Output:
    if quick:
        return {}, {}
    figures, numbers = {}, {}
    for name in MODELS:
        found, numbers[name] = infer(name, synthetic(MODELS[name]), particles=300, budget=10_000)
        figures[f"fig4_5_{name}"], (top, bottom) = panels(2, 1, 5.6 if name == "tanh" else 4.2)
        found.plot(ax=top, show="fit")
        found.plot(ax=bottom)
    return figures, numbers
