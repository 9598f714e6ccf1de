"""Figs. 7, 8 and 16: the family of singular orbits on which the two prey are in antiphase."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .. import Output
from .._legend import one_legend

FULL_ONLY = ("fig8", "fig16")


def run(quick: bool) -> Output:
    model = je.models.fast_slow_trait().with_initial(p1=1.81, p2=0.49, z=1.35)
    orbit = je.fast_slow_trait_orbits(model)
    fig7, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for ax, prey in zip(axes, ("p1", "p2"), strict=True):
        orbit.plot(ax, phase=(prey, "z"))
    one_legend(fig7)
    numbers = {name: orbit[name] for name in ("up_p1", "up_p2", "down_p1", "down_p2", "period")}
    if quick:
        return {"fig7": fig7}, numbers

    z = np.linspace(1.01, 2.0, 34)
    # The family has an edge, beyond which there is no orbit to find.
    with warnings.catch_warnings(action="ignore", category=je.MemberWarning):
        family = je.fast_slow_trait_orbits(model, up=z, down=z)
    # The trait can jump up only where p1 > p2, and down only where p1 < p2.
    jumps = (family["up_p1"] > family["up_p2"]) & (family["down_p1"] < family["down_p2"])
    fig8, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    for ax, (x, y) in zip(axes, [("p1", "p2"), ("p1", "z"), ("p2", "z")], strict=True):
        for jump, point in (("up", "A"), ("down", "B")):
            ax.scatter(family[f"{jump}_{x}"][jumps], family[f"{jump}_{y}"][jumps], 3, label=point)
        ax.set(xlabel=x, ylabel=y)
    axes[0].legend(markerscale=3)
    fig16, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    family.plot(left)
    family.plot(right, show="period")

    numbers |= {
        "tried": family.ok.size,
        "found": family.ok.sum(),
        "with_possible_jumps": jumps.sum(),
        "realisable": family["realisable"][family.ok].sum(),
        "realisable_with_equal_z": np.diag(family["realisable"] & family.ok).sum(),
        "highest_equal_z": z[np.diag(family.ok)].max(),
    }
    return {"fig7": fig7, "fig8": fig8, "fig16": fig16}, numbers
