"""The first points of the branches that start at a bifurcation."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from ...model import Fraction
from ...solve import MINUS, PLUS, SLIDING
from .bifurcations import Bifurcation
from .curves.curve import Curve, CurvePoint, Stall, unit
from .curves.cycles import LANES, CycleCurve
from .curves.equilibria import EquilibriumCurve
from .curves.family import Face
from .seeds import attractor
from .sliding.contacts import cycles_beside

# How far from the bifurcation to try, in turn.
_DISTANCES = 0.02 / 3 ** np.arange(7)
# A first point must be this close in the parameter, so that nothing is missed on the way to it.
_CLOSE = 3e-3
# The cycle of a boundary equilibrium grows in proportion to the distance from it.
_BOUNDARY_DISTANCES = (1e-3, 1e-4, 1e-5, 1e-6)
_SMALL = 0.05


def births(at: Bifurcation, *, cycles: bool) -> Iterator[CurvePoint | None]:
    """A point of each new branch, heading away from `at`, or None for one that was not found."""
    if at.type == "hopf":
        yield _small_cycle(at)
    elif at.type == "period_doubling":
        yield _doubled(at)
    elif at.type == "invasion":
        yield _invaded(at)
    elif at.type == "branch_point":
        yield from _crossing(at)
    elif at.type == "boundary_equilibrium":
        yield (across := _across_the_surface(at.point))
        if cycles:
            yield from _boundary_cycles(at.point, across)
    elif at.ends and at.type != "sliding_homoclinic":
        beside = cycles_beside(at.point)
        yield next(beside, None)
        yield from beside


def _first(
    curve: Curve, guesses: np.ndarray, direction: np.ndarray, suits: Callable[[CurvePoint], bool]
) -> CurvePoint | None:
    for guess in guesses:
        with contextlib.suppress(Stall):
            point = curve.correct(guess, direction)
            inside = 0 <= point.position <= 1 and curve.margin(point) > 0
            if inside and abs(point.position - guess[-1]) < _CLOSE and suits(point):
                return point
    return None


def _along(curve: Curve, x: np.ndarray, direction: np.ndarray) -> CurvePoint | None:
    """A point so near the bifurcation that its own critical multiplier is still near 1."""
    direction = direction / np.linalg.norm(direction * curve.weights(x))

    def suits(point: CurvePoint) -> bool:
        return not curve.laps or np.abs(point.spectra[0].values - 1).min() < 0.1

    return _first(curve, x + _DISTANCES[:, None] * direction, direction, suits)


def _small_cycle(at: Bifurcation) -> CurvePoint | None:
    return _along(*ring_around(at.point, at.value, at.vector))


def ring_around(
    point: CurvePoint, value: complex, vector: np.ndarray
) -> tuple[CycleCurve, np.ndarray, np.ndarray]:
    """A Hopf point as a cycle of no size, and the direction in which that grows."""
    parent = point.curve
    curve, nodes = CycleCurve(parent.family, parent.face, 1, LANES), parent.nodes(point.x)
    centre = curve.pack(nodes.repeat(LANES, 0), 2 * np.pi / value.imag / LANES, point.positions)
    # The offset keeps the nodes off the peaks.
    turns = np.exp(2j * np.pi * (np.arange(LANES) + 0.3) / LANES)
    return curve, centre, _padded((turns[:, None] * vector).real, centre)


def _doubled(at: Bifurcation) -> CurvePoint | None:
    parent, x = at.point.curve, at.point.x
    curve = CycleCurve(parent.family, parent.face, 2 * parent.laps, 2 * parent.count, parent.phase)
    twice = curve.pack(np.tile(parent.nodes(x), (2, 1)), np.tile(parent.durations(x), 2), x[-1])
    mode = _critical_mode(at)
    return _along(curve, twice, _padded(np.concatenate([mode, -mode]), twice))


def _crossing(at: Bifurcation) -> Iterator[CurvePoint | None]:
    """The critical mode and the old tangent span a plane that holds the new tangent."""
    point = at.point
    assert point.before is not None
    weights = point.curve.weights(point.x)
    own = unit(point.before.tangent * weights)
    mode = _padded(_critical_mode(at), point.x) * weights
    for sign in (1, -1):
        yield _along(point.curve, point.x, sign * (mode - (mode @ own) * own) / weights)


def _critical_mode(at: Bifurcation) -> np.ndarray:
    """The real eigenvector, carried to each node."""
    curve, mode = at.point.curve, [at.vector.real]
    for transfer in curve.transfers(at.point)[:-1] if curve.laps else ():
        mode.append(transfer @ mode[-1])
    return np.array(mode)


def _invaded(at: Bifurcation) -> CurvePoint | None:
    """The same orbit with the invaders in it, so rare that they hardly change it."""
    parent, x = at.point.curve, at.point.x
    family, absent, nodes = parent.family, parent.face.absent, parent.nodes(x)
    profile = [np.abs(at.vector) * (np.abs(at.vector) > 1e-9 * np.abs(at.vector).max())]
    if parent.laps:
        for block in at.point.local.detail.monodromy[:-1]:
            profile.append(np.abs(block[np.ix_(absent, absent)]) @ profile[-1])
    rare = np.zeros_like(nodes)
    rare[:, absent] = profile
    invaders = rare.max(axis=0) > 0
    inward = np.where(family.layout.mask(Fraction) & (parent.face.edge == 1), -1, 1) * invaders
    logarithms = np.log(np.maximum(rare / (rare / family.sizes).max(), 1e-300))
    face = Face(absent & ~invaders, parent.face.edge * ~invaders)

    def guess(depth: float) -> tuple[Curve, np.ndarray]:
        return parent.on_face(face, np.where(invaders, inward * (logarithms - depth), nodes), x)

    guesses = np.stack([guess(depth)[1] for depth in range(4, 40, 3)])
    return _first(guess(0)[0], guesses, guesses[0] - guesses[1], lambda point: True)


def _across_the_surface(point: CurvePoint) -> CurvePoint | None:
    """An equilibrium that meets the surface goes on as a pseudo-equilibrium, and the reverse."""
    parent, weight = point.curve, point.curve.weight(point.x)
    mode = SLIDING if parent.mode != SLIDING else PLUS if weight > 0.5 else MINUS
    curve = EquilibriumCurve(parent.family, parent.face, mode)
    with contextlib.suppress(Stall):
        here = curve.correct(curve.pack(parent.nodes(point.x)[0], point.position, weight))
        for direction in (here.tangent, -here.tangent):
            if found := _first(curve, (here.x + 1e-4 * direction)[None], direction, bool):
                return found
    return None


def _boundary_cycles(point: CurvePoint, across: CurvePoint | None) -> Iterator[CurvePoint]:
    """The small cycles that orbits settle on, from beside each unstable equilibrium near by."""
    layout, centre = point.curve.family.layout, point.curve.nodes(point.x)
    for near in filter(None, (point.before, across)):
        curve, away = near.curve, (near.x - point.x)
        for distance in _BOUNDARY_DISTANCES:
            with contextlib.suppress(Stall):
                step = distance / np.linalg.norm(away * curve.weights(near.x))
                rest = curve.correct(point.x + step * away, away)
                own, nodes = rest.spectra[0], curve.nodes(rest.x)
                growing = np.flatnonzero((own.growth > own.noise) & (own.values.imag > 0))
                if not (len(growing) and 0 <= rest.position <= 1 and curve.margin(rest) > 0):
                    break
                scale, mode = curve.scale(nodes), own.vectors[:, growing[0]].real
                mode *= 0.3 * distance / np.linalg.norm(mode / scale[curve.present])
                start = layout.decode(curve.filled(nodes[:, curve.present] + mode)[0], curve.linear)
                for found in attractor(curve.family, rest.position, 1, 4, start):
                    size = np.abs((found.curve.nodes(found.x) - centre) / scale).max()
                    if found.curve.laps and size < _SMALL:
                        outward = found.tangent[-1] * (found.position - point.position) > 0
                        yield found if outward else found.reversed()
                        return


def _padded(change: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A change of the nodes alone, as a change of all the unknowns."""
    return np.pad(change.ravel(), (0, len(x) - change.size))
