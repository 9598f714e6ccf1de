"""Theorem 4.1: the full model follows a singular orbit only if z is the same at both jumps."""

import numpy as np

import jaxeco as je

from .. import Output

FULL_ONLY = ("theorem",)


def run(quick: bool) -> Output:
    if quick:
        return {}, {}
    model = je.models.fast_slow_trait().with_initial(p1=1.81, p2=0.49, z=1.35)
    eps = np.geomspace(1e-4, 0.1, 13)
    orbits = je.fast_slow_trait_orbits(model, down=[1.35, 1.4], approach=eps)
    balanced, fig12 = orbits["miss"]
    numbers = {"balanced_miss_over_eps": balanced[0] / eps[0], "fig12_miss": fig12[0]}
    return {"theorem": orbits.plot(show="miss").figure}, numbers
