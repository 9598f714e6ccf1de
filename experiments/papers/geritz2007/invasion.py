"""In[34] and In[122]: who invades whom, among residents at rest and among all residents."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .. import Output

FULL_ONLY = ("in34_in122",)


def run(quick: bool) -> Output:
    model = je.models.cycling_predators()
    # Out[119] is the resident's own mean growth from t = 500 to 1000, which ends within a cycle.
    y = je.simulate(model, np.linspace(500, 1000, 5001), rtol=1e-10)["y"]
    numbers = {"out119": np.log(y[-1] / y[0]) / 500}
    if quick:
        return {}, numbers

    h = np.linspace(0, 5, 201)
    pip = je.invasion_fitness(model, resident=h, mutant=h)
    at_rest = h[pip["viable"] & (pip["attractor"] == "equilibrium")]
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5.6), layout="constrained")
    je.invasion_fitness(model, resident=at_rest, mutant=h).plot(left).set_xlim(0, 5)
    pip.plot(right)
    for pair in [(1, 2), (2, 2), (2, 2.5)]:
        numbers[f"s{pair}"] = pip["fitness"][tuple(np.abs(h - value).argmin() for value in pair)]
    found = je.singular_strategies(model, bounds=(1.0, 5.0))
    numbers |= {"singular_strategy": found["trait"], "type": found["type"]}
    return {"in34_in122": figure}, numbers
