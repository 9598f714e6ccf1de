"""The solutions that branches start from: what the model settles on, and its equilibria."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...numerics.batches import ranks
from ...results import is_ok
from ...solve import field_of
from ..attractors.attractor import CYCLE, IRREGULAR, Search, count_laps, find_attractor
from ..attractors.spans import coordinates_of
from ..equilibria.guesses import DEFAULT_STARTS, Box, Guesses
from ..equilibria.roots import find_roots
from ..equilibria.settling import final_states
from ..seasons import forcing_period
from .curves.curve import CurvePoint, Stall
from .curves.cycles import CycleCurve
from .curves.equilibria import EquilibriumCurve
from .curves.family import Face, Family


def attractor(
    family: Family, position: float, max_laps: int, rounds: int, start: np.ndarray | None = None
) -> Iterator[CurvePoint]:
    """What the model settles on, from its own `start` or from these states."""
    # A search for fewer laps than usual would compile a kernel of its own.
    search = Search(max(max_laps, Search.max_laps), rounds)
    member = family.at([position])
    if start is not None:
        member = member.at(*family.layout.encode(start[None]))
    found = find_attractor(member, family.settings, search)
    if found.kind[0] == IRREGULAR or not is_ok(found.status[0]):
        return
    loop = found.loop
    states = family.layout.decode(loop.nodes[0], loop.linear[0])
    if found.kind[0] != CYCLE:
        yield from _at_rest(family, states[0], position)
        return
    face = Face.of(family.layout, states)
    # A species that started at zero and was fed needs its logarithm from here on.
    nodes = np.where(loop.linear[0], coordinates_of(family.layout, states), loop.nodes[0])
    face = Face(face.absent & loop.linear[0], face.edge * loop.linear[0])
    laps = max(1, int(count_laps(member, family.settings, found, search)[0]))
    if laps > max_laps:
        return
    phase = loop.t0[0] / float(forcing_period(member)[0]) if family.layout.uses_time else 0
    curve = CycleCurve(family, face, laps, len(nodes), phase)
    with contextlib.suppress(Stall):
        yield curve.resampled(curve.pack(nodes, loop.period[0] / len(nodes), position))


def equilibria(family: Family, positions: list[float], most: int) -> tuple[list[CurvePoint], bool]:
    """Up to `most` at each position, and whether every face of the domain was searched."""
    layout = family.layout
    found: list[CurvePoint] = []
    if layout.uses_time:
        return [], True
    guesses = Guesses(layout, Box.of(layout, None), DEFAULT_STARTS)
    members = family.at_each([position] for position in positions)
    roots = find_roots(members, guesses, final_states(members)[0], family.total_count)
    states, rank = layout.decode(roots.u, roots.linear), ranks(roots.member)
    # In case there is no room for all: first what the start settles on, then the nearest.
    for row in np.lexsort((roots.member, rank, ~roots.reached)):
        if roots.reached[row] or rank[row] < most:
            found += _at_rest(family, states[row], positions[roots.member[row]])
    return found, guesses.every_face


def _at_rest(family: Family, state: np.ndarray, position: float) -> Iterator[CurvePoint]:
    """The equilibrium at `state`, unless it is one of a continuum."""
    layout = family.layout
    face, u = Face.of(layout, state[None]), layout.encode(state)[0]
    for mode in field_of(layout).regions:
        curve = EquilibriumCurve(family, face, mode)
        with contextlib.suppress(Stall):
            point = curve.correct(curve.pack(u, position))
            scaled = point.local.jacobian / curve.weights(point.x)
            isolated = np.all(np.linalg.svd(scaled, compute_uv=False) > 1e-9)
            moved = np.abs(curve.nodes(point.x) - u) / curve.scale(u[None])
            if isolated and curve.margin(point) > 0 and moved.max() < 1e-3:
                yield point
