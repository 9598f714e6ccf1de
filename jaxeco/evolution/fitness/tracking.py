"""Following attractors through a small change of the parameters."""

import jax.numpy as jnp
import numpy as np

from ..._arrays import Array
from ...dynamics.attractors import closed_orbits
from ...dynamics.attractors.attractor import (
    CYCLE,
    EQUILIBRIUM,
    IRREGULAR,
    Attractor,
    Search,
    find_attractor,
)
from ...dynamics.equilibria import rest_points
from ...dynamics.equilibria.stability import conserved, rate_slopes
from ...dynamics.totals import Totals
from ...numerics.batches import padded_rows, rows_of, set_rows
from ...results import Status
from ...solve import NARROW, PLUS, Ensemble, Settings, System, field_of

_ROWS = 32
_SEARCHES, _INSTANT = 3, 1e-9


def track(ensemble: Ensemble, near: Attractor, wanted: Array, settings: Settings) -> Attractor:
    """What `near` has become: by Newton's method, or else by a search that starts on it.

    Absent species stay absent. Members that are not `wanted` cost nothing, and count as failed.
    """
    layout, loop = ensemble.layout, near.loop
    # A rest point needs no integration, which is slow where one mode is almost neutral.
    resting = wanted & (near.kind == EQUILIBRIUM) & (not field_of(layout).modes)
    closed = wanted & ~resting & (near.kind != IRREGULAR)
    present = closed_orbits.scales(layout, loop, settings) > 0
    refined = closed_orbits.refine(ensemble, loop, settings, closed, keep=present, hopeless=3.0)
    loop, stable = refined.loop, refined.converged & (refined.growth < 1)
    if resting.any():
        rows = np.flatnonzero(resting)
        points = ensemble.at(loop.nodes[:, 0], loop.linear).take(rows)
        totals = closed_orbits.totals_of(ensemble.take(rows), rows_of(loop, rows))
        u, stable[resting] = points.evaluate(_stable_rest_point, totals, batch=_ROWS)
        loop.nodes[resting] = u[:, None]
    kind = np.where(loop.free | layout.uses_time, CYCLE, EQUILIBRIUM)
    found = Attractor(
        kind, loop, np.where(stable, 0, int(Status.NOT_CONVERGED)), near.reached_after
    )
    lost, last = np.flatnonzero(wanted & ~stable), near.loop
    for _ in range(_SEARCHES):
        if not lost.size:
            break
        rows = lost[padded_rows(len(lost), least=NARROW)]
        start = ensemble.take(rows).at(last.nodes[rows, 0], last.linear[rows])
        set_rows(found, lost, find_attractor(start, settings, Search()))
        # Within an instant any point passes for an equilibrium. The search goes on from there.
        instant = found.loop.period < _INSTANT * near.loop.period
        false = instant & (found.kind == EQUILIBRIUM) & (found.status == 0)
        lost, last = lost[false[lost]], found.loop
    found.status[lost] = int(Status.NOT_CONVERGED)
    return found


def _stable_rest_point(system: System, guess: Array, totals: Totals | None) -> tuple[Array, Array]:
    """The equilibrium near `guess`, and whether the species that are present return to it."""
    point = rest_points.refine(system, guess, totals=totals, iterations=30)
    absent = rest_points.absent(system, guess)
    slopes = jnp.nan_to_num(rate_slopes(system, point.u, PLUS))
    values = jnp.linalg.eigvals(jnp.where(absent | absent[:, None], -jnp.eye(len(guess)), slopes))
    decaying = conserved(values, 0 if totals is None else totals.count) | (values.real < 0)
    return point.u, point.converged & decaying.all()
