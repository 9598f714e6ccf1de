"""What several of the thesis's scripts use."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxeco as je

RATIO = "prey ratio p1 / (a_q p2)"
# Runs with equally many times, and cycles with equally many points, share their compiled code.
POINTS = 4001


def days(first: float, last: float) -> np.ndarray:
    return np.linspace(first, last, POINTS)


def prey_ratio(t: Any, s: Any, p: Any) -> Any:
    """It is 1 while the predator eats both prey."""
    return s.p1 / (p.a_q * s.p2)


def _sliding_rates(t: Any, s: Any, p: Any) -> dict[str, Any]:
    effort = (s.z + p.r1 - p.r2) / (2 * s.z)
    gain = p.e * s.p1 * (p.q1 * effort + p.q2 * (1 - effort) / p.a_q)
    return {"p1": p.arrow * (p.r1 - effort * s.z), "z": p.arrow * (gain - p.m)}


# The sliding flow of Eq. 3.9, continued below z = r1 - r2, where the true orbit takes off.
# With `arrow=-1` it runs backwards.
SLIDING = je.Model(
    _sliding_rates,
    states={"p1": je.Population(0.56), "z": je.Population(2.0)},
    params=je.models.filippov_switching().params | {"arrow": 1.0},
    per_capita=True,
    labels={"p1": "preferred prey p1", "z": "predator z"},
    name="sliding_flow",
)


def panels(rows: int, columns: int, height: float = 3.2, **options: Any) -> tuple[Figure, Any]:
    """A figure as wide as a page."""
    return plt.subplots(rows, columns, figsize=(8, height), layout="constrained", **options)


def equilibrium_table(model: je.Model) -> dict[str, Any]:
    """Each equilibrium, under the names of the states that are not 0 in it."""
    found, table = je.equilibria(model), {}
    for row in range(found["count"]):
        state = {name: found[name][row] for name in model.initial}
        table[", ".join(name for name in state if state[name] > 0) or "none"] = {
            "state": list(state.values()),
            "type": found["type"][row],
            "eigenvalues": found["eigenvalues"][row],
        }
    return table


def estimates(posterior: je.Result) -> dict[str, Any]:
    """Each unknown's mean and 95% interval."""
    columns = np.transpose([posterior[name] for name in ("mean", "lower", "upper")])
    return dict(zip(posterior["parameter"], columns, strict=True))


def tolerances(ranked: je.Result) -> np.ndarray:
    """From the closest 10% of a rejection run: the distances that admit 10% and 5% of it."""
    distances = np.sort(ranked["distances"])
    return distances[[-1, len(distances) // 2 - 1]]
