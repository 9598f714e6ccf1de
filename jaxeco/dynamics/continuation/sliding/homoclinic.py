"""Where a cycle that slides ends on a saddle or a pseudo-saddle.

The orbit is taken as the cycle that passes within 1e-9 of the saddle, whose parameter is about
that close to the limit. The time that it lingers there is given, and a parameter is solved for.
"""

import contextlib

import numpy as np

from ....solve import SLIDING
from ..curves.curve import CurvePoint, Stall
from ..curves.cycles import CycleCurve
from ..curves.equilibria import EquilibriumCurve
from ..curves.itinerary import Itinerary
from .arcs import ArcCurve
from .contacts import arcs_of, node_times

# Distances from the saddle: where lingering begins, the aim, and the farthest that is let pass.
_NEAR, _AIM, _TOO_FAR = 1e-3, 1e-9, 1e-7
_SAMPLES = 64
# By how many e-folds a segment may part two orbits.
_SPREAD, _MOST_SEGMENTS = 2.0, 48


class HomoclinicCurve(ArcCurve):
    """The first arc passes the saddle. Its duration is chosen anew as the saddle's rates change."""

    def resampled(self, x: np.ndarray, *, half: bool = False) -> CurvePoint:
        return super().resampled(x) if half else _lingering(self, x, self.itinerary(x), 0)

    def is_uneven(self, point: CurvePoint) -> bool:
        count, (monodromy, flow) = self.arcs[0].segments, point.local.detail
        speeds = np.abs(flow / self.scale(self.nodes(point.x))).max(axis=1)[:count]
        blocks = monodromy[: count - 1][:, self.present][..., self.present]
        spread = np.log(np.abs(np.linalg.eigvals(blocks)).max())
        too_fast = spread > 2 * _SPREAD and count < _MOST_SEGMENTS
        return too_fast or speeds.min() > _TOO_FAR * speeds.max()


def just_ahead(point: CurvePoint) -> CurvePoint | None:
    """The orbit that a branch was closing in on when it ended here."""
    itinerary = point.outline.itinerary
    if itinerary is None or SLIDING not in itinerary.modes or len(itinerary.modes) < 2:
        return None
    for arc in np.argsort(-itinerary.durations).tolist() if not point.curve.forced else ():
        with contextlib.suppress(Stall):
            found = _lingering(point.curve, point.x, itinerary, arc)
            near = abs(found.position - point.position) < 0.01 and 0 <= found.position <= 1
            if near and found.curve.margin(found) > 0:
                return found
    return None


def _lingering(curve: CycleCurve, x: np.ndarray, itinerary: Itinerary, arc: int) -> CurvePoint:
    """The cycle that stays much longer at the saddle which this arc passes."""
    old, scale = itinerary.from_arc(arc), curve.scale(curve.nodes(x))
    times = old.starts[0] + old.durations[0] * np.arange(_SAMPLES) / _SAMPLES
    path = curve.sampled(x, times)
    slowest = path[np.argmin(np.abs(np.diff(path, axis=0) / scale).max(axis=1))]
    saddle, growth = _saddle(curve, x, slowest, old.modes[0])
    distances = np.abs((path - saddle) / scale).max(axis=1)
    if distances.min() > 0.1 or not np.any(growth > 0):
        raise Stall("no convergence")
    reached = max(distances.min(), _NEAR)
    arrives, leaves = times[distances <= reached][[0, -1]]
    # An orbit closes in at the weakest stable rate, and leaves at the weakest unstable one.
    e_fold = sum(
        1 / np.abs(own).min(initial=np.inf) for own in (growth[growth > 0], growth[growth < 0])
    )
    stay = e_fold * np.log(reached / _AIM)
    extra = stay - (leaves - arrives)
    later = np.arange(len(old.modes)) > 0
    new = Itinerary(old.modes, old.starts + extra * later, old.period + extra)
    count = np.clip(np.ceil(new.durations[0] * growth.max() / _SPREAD), 8, _MOST_SEGMENTS)
    arcs = arcs_of(old, curve.laps)
    arcs[1:] = [own._replace(segments=max(own.segments, 6)) for own in arcs[1:]]
    arcs[0] = arcs[0]._replace(segments=int(count))
    wanted = node_times(new, arcs)
    nodes = curve.sampled(x, np.where(wanted < arrives + stay, wanted, wanted - extra))
    nodes[(arrives <= wanted) & (wanted < arrives + stay)] = saddle
    chain = HomoclinicCurve(curve, arcs, "sliding_homoclinic", None)
    return chain.correct(chain.joined(nodes, new.durations, 0, curve.positions(x)))


def _saddle(
    curve: CycleCurve, x: np.ndarray, guess: np.ndarray, mode: int
) -> tuple[np.ndarray, np.ndarray]:
    """The equilibrium of this mode near the guess, and the growths within its own flow."""
    family, positions = curve.family, curve.positions(x)
    line = family if family.rank == 1 else family.sliced(0, positions[0])
    at_rest = EquilibriumCurve(line, curve.face, mode)
    point = at_rest.correct(at_rest.pack(guess, positions[-1]))
    if at_rest.margin(point) <= 0:
        raise Stall("no convergence")
    growth = point.spectra[0].growth
    return at_rest.nodes(point.x)[0], growth[np.isfinite(growth)]
