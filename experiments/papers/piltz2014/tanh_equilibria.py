"""Table 4.1 and Fig. 4.1: the equilibria of the tanh model, and where coexistence is stable."""

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import equilibrium_table, panels

FULL_ONLY = ("fig4_1",)


def hopf(parameter: str, bounds: tuple[float, float], **params: float) -> float:
    model = je.models.tanh_switching(**params)
    found = je.continuation(model, parameter=parameter, bounds=bounds, cycles=False)
    (value,) = found["value"][(found["type"] == "hopf") & (found["p2"][found["at_point"]] > 0)]
    return float(value)


def run(quick: bool) -> Output:
    if quick:
        return {}, {}
    model = je.models.tanh_switching()
    k, a_q = np.geomspace(1.5, 100, 40), np.linspace(0.01, 1, 40)
    found = je.equilibria(model, over=je.grid(a_q=a_q, k=k), starts=128)
    inside = found["interior"]
    figure, row = panels(1, 3, 3.1, sharey=True)
    for ax, state in zip(row, ("p1", "p2"), strict=False):
        density = np.sum(found[state], axis=-1, where=inside)
        figure.colorbar(ax.pcolormesh(k, a_q, density), location="top", label=state)
    stable = np.any(found["stable"] & inside, axis=-1)
    row[2].pcolormesh(k, a_q, stable, cmap="Greys", vmin=0, vmax=5)
    border = {at: hopf("a_q", (0.01, 0.6), k=at) for at in (2, 3, 5, 10, 20, 40, 70, 100)}
    row[2].plot(list(border), list(border.values()), "o", color="C1", label="Hopf points")
    row[2].legend(title="stable where grey")
    for ax in row:
        ax.set(xlabel="steepness k", xscale="log", xlim=(k[0], k[-1]))
    row[0].set_ylabel("trade-off slope a_q")
    return {"fig4_1": figure}, equilibrium_table(model) | {
        "points_without_coexistence": np.sum(inside.sum(axis=-1) != 1),
        "hopf_a_q_by_k": border,
        "hopf_k": hopf("k", (5, 100)),
    }
