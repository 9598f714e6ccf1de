"""Eqs. 3.11 and 3.12, Fig. 3.1: the pseudo-equilibrium, and an orbit that slides into it."""

import numpy as np
from scipy.optimize import brentq

import jaxeco as je

from .. import Output
from ._shared import days, panels


def pseudo_equilibrium(a_q: float) -> tuple[list[float], complex]:
    """The state, and the leading eigenvalue of the sliding flow."""
    found = je.equilibria(je.models.filippov_switching(a_q=a_q))
    (row,) = np.flatnonzero(found["interior"])
    return [found[name][row] for name in ("p1", "p2", "z")], found["eigenvalues"][row, 0]


def run(quick: bool) -> Output:
    (source, repelling), (sink, attracting) = pseudo_equilibrium(0.4), pseudo_equilibrium(4.0)
    c2po = brentq(lambda a_q: pseudo_equilibrium(a_q)[1].real, 0.3, 0.8, xtol=1e-9)

    figure, (left, right) = panels(1, 2)
    slopes = np.geomspace(0.1, 4, 4 if quick else 30)
    left.semilogx(slopes, [pseudo_equilibrium(a_q)[1].real for a_q in slopes])
    left.axhline(0, color="0.6", linewidth=0.8)
    left.plot(c2po, 0, "o", label="C2PO bifurcation")
    left.set(xlabel="trade-off slope a_q", ylabel="real part of the eigenvalues")
    left.legend()

    orbit = je.simulate(je.models.filippov_switching(a_q=4.0), days(0, 200))
    orbit.plot(ax=right, phase=("p1", "z"))
    right.plot(sink[0], sink[2], "ko")
    return {"fig3_1": figure}, {
        "source": {"state": source, "eigenvalue": repelling},
        "sink": {"state": sink, "eigenvalue": attracting},
        "c2po": c2po,
    }
