"""Fig. 3B has no pseudo-equilibrium: as h1 rises, that of panel A turns into a node before B."""

import numpy as np

import jaxeco as je

from .. import Output


def run(quick: bool) -> Output:
    if quick:
        return {}, {}
    h1 = np.linspace(0.016, 0.017, 21)
    near_ridge = {"u": (0.1, 0.4), "v": (1.0, 3.5)}
    found = je.equilibria(je.models.coevolution(a=1.5), over=je.grid(h1=h1), bounds=near_ridge)
    pseudo = found["mode"][:, 0] == 0
    return {}, {"last_h1_with_pseudo": h1[pseudo].max(), "first_h1_with_node": h1[~pseudo].min()}
