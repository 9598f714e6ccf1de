"""Figs. 3.10 and 3.11: the return map through the cusp, and its discontinuity map."""

from typing import Any

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import SLIDING, panels

CUSP, REST = 0.56, 1.56  # p1 at the cusp, and z at the pseudo-equilibrium


def next_passage(model: je.Model, z: np.ndarray, direction: int = 0) -> np.ndarray:
    found = je.crossings(model, {"p1": CUSP}, over=je.grid(z=z), direction=direction, count=1)
    return found["z"][:, 0]


def draw(ax: Any, before: np.ndarray, after: np.ndarray, title: str) -> None:
    ax.axline((0.5, 0.5), slope=1, color="C1", linewidth=0.8)
    ax.plot(np.abs(before - REST), np.abs(after - REST), ".", markersize=3)
    ax.set(title=title, xlabel="distance before", ylabel="distance after")
    ax.label_outer()


def run(quick: bool) -> Output:
    distance = np.linspace(0.1, 1.3, 13 if quick else 61)
    above, returned = REST + distance, {}
    fig3_10, row = panels(1, 3, 2.9, sharey=True)
    for ax, a_q in zip(row, (0.4, 0.5, 0.6), strict=True):
        model = je.models.filippov_switching(a_q=a_q).with_initial(p1=CUSP, p2=CUSP / a_q)
        returned[a_q] = next_passage(model, above, direction=-1)
        draw(ax, above, returned[a_q], f"a_q = {a_q}")

    # Eq. 3.39: a lap is half a lap of pure sliding, a correction for the flight, and another half.
    below = next_passage(SLIDING, above)
    corrected = next_passage(SLIDING.with_params(arrow=-1), returned[0.4])
    fig3_11, row = panels(1, 3, 2.9, sharey=True)
    draw(row[0], above, below, "P12")
    draw(row[1], corrected, returned[0.4], "P21")
    draw(row[2], below, corrected, "discontinuity map")

    shown = np.flatnonzero(np.isin(distance.round(9), [0.1, 0.5, 0.9, 1.3]))
    return {"fig3_10": fig3_10, "fig3_11": fig3_11}, {
        "z": above[shown],
        "next_z": {a_q: z[shown] for a_q, z in returned.items()},
        "z_half_way": below[shown],
        "z_corrected": corrected[shown],
    }
