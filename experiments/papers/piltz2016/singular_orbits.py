"""Figs. 9 to 12: four singular orbits, each solved from the jump points of its caption."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .. import Output
from .._legend import one_legend

# r, m, and (p1, p2, z) at the jumps A and B. Our copy of the paper has 10.06 for Fig. 10's 0.06.
CAPTIONS = {
    9: (0.8, 1.0, (2.41, 0.33, 1.18), (0.29, 2.27, 1.39)),
    10: (0.5, 0.4, (4.27, 0.19, 0.70), (0.06, 2.69, 0.85)),
    11: (0.5, 0.4, (0.97, 0.81, 2.00), (0.22, 4.28, 0.85)),
    12: (0.5, 0.4, (1.81, 0.49, 1.35), (0.51, 1.59, 1.40)),
}


def invariants(r: float, m: float, p1: float, p2: float, z: float) -> np.ndarray:
    """What the slow flows at q = 1 and at q = 0 conserve. Both must be equal at A and at B."""
    return m * (np.log([p1, p2]) - [p1, p2]) + np.array([1, r]) * np.log(z) - z


def run(quick: bool) -> Output:
    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    numbers = {}
    for ax, (number, (r, m, A, B)) in zip(axes.flat, CAPTIONS.items(), strict=True):
        model = je.models.fast_slow_trait(r=r, m=m).with_initial(p1=A[0], p2=A[1], z=A[2])
        # The prey that is not eaten grows exponentially, which times each leg.
        durations = np.log(B[1] / A[1]) / r, np.log(A[0] / B[0])
        orbit = je.fast_slow_trait_orbits(model, down=B[2], durations=durations)
        orbit.plot(ax).set_title(f"Fig. {number}", loc="left")
        ax.set_ylabel("")
        numbers[f"fig{number}"] = {
            "A": [orbit["up_p1"], orbit["up_p2"]],
            "B": [orbit["down_p1"], orbit["down_p2"]],
            **{name: orbit[name] for name in ("period", "synchronisation", "realisable")},
            "caption_mismatch": invariants(r, m, *A) - invariants(r, m, *B),
        }
    return {"fig9_to_12": one_legend(figure)}, numbers
