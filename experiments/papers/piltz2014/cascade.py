"""Fig. 3.7: the period-doubling cascade, and the ratios of the gaps between its doublings."""

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import RATIO, panels, prey_ratio

FULL_ONLY = ("fig3_7",)


def doublings(found: je.Result) -> np.ndarray:
    """Where the cycles of 1, 2, 4, ... laps first double, as a_q falls."""
    doubles = found["type"] == "period_doubling"
    laps = found["laps"][found["on_branch"][found["at_point"]]]
    return np.array([found["value"][doubles & (laps == n)].max() for n in np.unique(laps[doubles])])


def run(quick: bool) -> Output:
    if quick:
        return {}, {}
    model, sweep = je.models.filippov_switching(), je.grid(a_q=np.geomspace(0.0005, 0.4, 700))
    diagram = je.orbit_diagram(model, over=sweep, observe=prey_ratio, transient=4000, duration=4000)
    values = doublings(je.continuation(model, parameter="a_q", bounds=(0.0017, 0.4), max_laps=8))
    figure, ax = panels(1, 1, 4.2)
    diagram.plot(ax=ax, yscale="log").set_ylabel(f"peaks of the {RATIO}")
    for value in values:
        ax.axvline(value, color="C1", linewidth=0.7, zorder=0)
    gaps = np.diff(values)
    return {"fig3_7": figure}, {"doublings": values, "ratios": gaps[:-1] / gaps[1:]}
