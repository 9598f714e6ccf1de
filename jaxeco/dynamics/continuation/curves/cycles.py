"""Cycles as a curve, by multiple shooting between sections.

Each node stays in a plane across the flow, and each segment has a duration of its own. Nodes at
fixed shares of the period would be swept through the fast phases of a relaxation cycle by the
smallest change of the parameter.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ....model import Scalar
from ....numerics.batches import in_batches, padded_length
from ....numerics.newton import Linearisation
from ....numerics.shooting import block_diagonal, chained, gap_slopes, gaps
from ....results import Status
from ....solve import (
    Ensemble,
    EventLog,
    Extremes,
    ModeLog,
    Observer,
    OfState,
    Peak,
    Range,
    Segments,
    ValueOf,
)
from ...probes import UNEVEN
from .conditions import Doubling
from .curve import Curve, CurvePoint, Outline, Spectrum, Stall, spectrum
from .family import Face, Family
from .itinerary import Itinerary

# A cycle has this many segments for every two laps.
LANES = 8
# Up to this many members share one kernel on every back end.
_MOST_AT_ONCE = 64
_PEAKS_PER_SEGMENT, _ARCS_PER_SEGMENT = 64, 32
_LARGEST = 1e150
# Sections take no orbit for thinner than this share of its length.
_THINNEST = 0.1


class Transport(NamedTuple):
    """The derivative of each segment's end by its start, and the flow at each node."""

    monodromy: np.ndarray
    flow: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Outlining:
    """Gives the observers and the event for an `Outline`."""

    observe: Scalar
    switches: bool

    def __call__(self) -> tuple[tuple[Observer, ...], list[Peak]]:
        value = ValueOf(self.observe)
        observers = EventLog(_PEAKS_PER_SEGMENT, value), Extremes(), Range(value)
        return observers + (ModeLog(_ARCS_PER_SEGMENT),) * self.switches, [
            Peak(OfState(self.observe))
        ]


class CycleCurve(Curve):
    """The unknowns are the nodes' entries and the logarithms of the segments' durations.

    Under forcing the durations are given: the cycle lasts `laps` seasons, and its first node is
    at the `phase` of a season.
    """

    kind, shortest_step, longest_step = "cycle", 2e-5, 0.5

    def __init__(self, family: Family, face: Face, laps: int, count: int, phase: float = 0) -> None:
        super().__init__(family, face)
        self.laps, self.count, self.phase = laps, count, phase
        self.forced = family.layout.uses_time
        self.tolerance = 0.1 * float(family.settings.rtol) ** 0.5
        self.entries = count * int(self.present.sum())

    @property
    def parameter_step(self) -> float:
        # Long cycles are dear, and their multipliers change fast enough to set the pace.
        return 0.0271 * min(self.laps, 9)

    def pack(self, nodes: np.ndarray, durations: Any, positions: Any) -> np.ndarray:
        logarithms = [] if self.forced else np.log(np.broadcast_to(durations, self.count))
        return np.concatenate([nodes[:, self.present].ravel(), logarithms, np.ravel(positions)])

    def nodes(self, x: np.ndarray) -> np.ndarray:
        return self.filled(x[: self.entries].reshape(self.count, -1))

    def durations(self, x: np.ndarray) -> np.ndarray:
        if self.forced:
            season = self.family.season(self.positions(x))
            return np.full(self.count, season * self.laps / self.count)
        return np.exp(x[self.entries : self.entries + self.count])

    def starts(self, x: np.ndarray) -> np.ndarray:
        """The time of each node, as the rates see it."""
        if not self.forced:
            return np.zeros(self.count)
        durations = self.durations(x)
        first = self.phase_at(x) * durations.sum() / self.laps
        return first + np.cumsum(durations) - durations

    def phase_at(self, x: np.ndarray) -> float:
        return self.phase

    def period(self, x: np.ndarray) -> float:
        return self.durations(x).sum()

    def slowing(self, point: CurvePoint) -> float:
        """The rate at which the logarithm of a free period changes along the tangent."""
        if self.forced:
            return 0.0
        ahead = self.period(point.x + 1e-7 * point.tangent)
        return np.log(ahead / point.period) / 1e-7

    def weights(self, x: np.ndarray) -> np.ndarray:
        weights = np.ones(len(x)) / self.count**0.5
        by_node = weights[: self.entries].reshape(self.count, -1)
        by_node /= self.scale(self.nodes(x))[self.present]
        weights[-self.family.rank :] = 1
        return weights

    def on_face(self, face: Face, nodes: np.ndarray, x: np.ndarray) -> tuple[Curve, np.ndarray]:
        curve = CycleCurve(self.family, face, self.laps, self.count, self.phase)
        return curve, curve.pack(nodes, self.durations(x), self.positions(x))

    def linearise(self, x: np.ndarray) -> Linearisation:
        durations, starts, present = self.durations(x), self.starts(x), self.present
        ends, monodromy, rates, by_positions = self._shoot(x, slice(None), durations)
        flow = rates[np.arange(self.count) - 1]
        if self.forced:
            # A longer season moves both ends of a segment.
            early = np.einsum("sij,sj->si", monodromy[:, :, present], flow[:, present])
            shift = rates * (starts + durations)[:, None] - early * starts[:, None]
            by_positions += shift[..., None] * self.family.season_slopes(self.positions(x))
            closure = self._closure(x, ends, monodromy, by_positions)
            return closure._replace(detail=Transport(monodromy, flow))
        by_time = (rates * durations[:, None])[..., None] * np.eye(self.count)[:, None]
        by_rest = np.concatenate([by_time, by_positions], axis=2)
        miss, jacobian, scale = self._closure(x, ends, monodromy, by_rest)
        heading = _across(self.nodes(x)[:, present] / scale, flow[:, present] / scale)
        heading /= np.linalg.norm(heading, axis=1, keepdims=True) * scale
        sections = np.zeros((self.count, len(x)))
        sections[:, : self.entries] = block_diagonal(heading[:, None])
        if not np.isfinite(sections).all():
            raise Stall("no convergence")
        jacobian, miss = np.vstack([jacobian, sections]), np.append(miss, np.zeros(self.count))
        return Linearisation(miss, jacobian, Transport(monodromy, flow))

    def _closure(
        self, x: np.ndarray, ends: np.ndarray, monodromy: np.ndarray, by_rest: np.ndarray
    ) -> Linearisation:
        """That each segment ends at the next node. The detail is the scale of each entry.

        `by_rest` has the derivatives of the ends by the unknowns that follow the nodes.
        """
        nodes, present, pull = self.nodes(x), self.present, None
        scale = self.scale(nodes)[present]
        rows = scale[None].repeat(self.count, 0).ravel()
        by_rest = by_rest[:, present].reshape(len(rows), -1) / rows[:, None]
        if self.family.total_count:
            pull, shift = self.pull(x)
            by_rest[-len(scale) :, -self.family.rank :] -= shift
        miss = gaps(ends[:, present], nodes[:, present], scale, pull and pull.offset)
        by_nodes = gap_slopes(monodromy[:, present][:, :, present], scale, pull and pull.slope)
        jacobian = np.column_stack([by_nodes / rows, by_rest])
        if not np.isfinite(jacobian).all() or np.any(ends[:, ~present] != nodes[:, ~present]):
            raise Stall("no convergence")
        return Linearisation(miss, jacobian, scale)

    def transfers(self, point: CurvePoint) -> np.ndarray:
        """How each segment carries a small change from its section to the next."""
        segments, present = point.local.detail, self.present
        blocks = segments.monodromy[:, present][:, :, present]
        if self.forced:
            return blocks
        scale = self.scale(self.nodes(point.x))[present]
        ahead = np.roll(segments.flow[:, present], -1, 0) / scale
        ahead /= np.linalg.norm(ahead, axis=1, keepdims=True)
        return blocks - (ahead * scale)[..., None] * ((ahead / scale)[:, None] @ blocks)

    def spectra(self, point: CurvePoint) -> tuple[Spectrum, Spectrum]:
        """A 0 stands in the place of the multiplier 1 along the flow, and of each total's."""
        absent = self.face.absent
        invaders = point.local.detail.monodromy[:, absent][:, :, absent]
        product, totals = chained(self.transfers(point), _LARGEST), 0
        if self.family.total_count:
            slope = self.pull(point.x)[0].slope
            scale = self.scale(self.nodes(point.x))[self.present]
            product = product - product @ (scale[:, None] * slope / scale)
            totals = round(np.trace(slope))
        own = spectrum(product, _growth, 10 * self.tolerance)._replace(totals=totals)
        return own, spectrum(chained(invaders, _LARGEST), _invasion_growth, own.noise)

    def outline(self, point: CurvePoint) -> Outline:
        return self.outline_at(point.x)

    def outline_at(self, x: np.ndarray) -> Outline:
        """`x` may be a guess."""
        return self._traced(x, self.nodes(x), self.starts(x), self.durations(x))

    def sampled(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The orbit at these times since the first node."""
        durations = self.durations(x)
        times, passed = times % durations.sum(), np.cumsum(durations) - durations
        nearest = np.searchsorted(passed, times, side="right") - 1
        return self._shoot(x, nearest, times - passed[nearest])[0]

    def resampled(self, x: np.ndarray, *, half: bool = False) -> CurvePoint:
        """The cycle, or the one that its first half is close to, with new and even nodes."""
        curve, guess = self.evened(x, half=half)
        return curve.correct(guess)

    def evened(self, x: np.ndarray, *, half: bool = False) -> tuple["CycleCurve", np.ndarray]:
        """The curve and the guess for `resampled`."""
        laps = max(1, self.laps // (1 + half))
        count = LANES * -(-laps // 2)
        each = self.period(x) / (1 + half) / count
        # No node is a simple share of a lap from the start, which is often a peak or a switch.
        nodes = self.sampled(x, each * (np.arange(count) + UNEVEN))
        phase = self.phase_at(x) + UNEVEN * laps / count
        curve = CycleCurve(self.family, self.face, laps, count, phase)
        # A fold of cycles that halves ends on the doubling of the shorter cycle.
        condition = Doubling() if half and self.condition else self.condition
        return curve.under(self.family, condition), curve.pack(nodes, each, self.positions(x))

    def is_uneven(self, point: CurvePoint) -> bool:
        durations = self.durations(point.x)
        return durations.max() > 3 * durations.min() or self.count != LANES * -(-self.laps // 2)

    def _traced(
        self, x: np.ndarray, nodes: np.ndarray, starts: np.ndarray, durations: np.ndarray
    ) -> Outline:
        """What the model does from these nodes."""
        family, observe = self.family, self.family.observe
        observers = _Outlining(observe, family.layout.equations.switch is not None)

        def observed(members: Ensemble, t0: np.ndarray, t1: np.ndarray) -> Any:
            return family.solves.integrate(members, t0, t1, observers).observed

        members = self._members(x, nodes)
        log, (low, high), (bottom, top), *modes = by_segment(observed, members, starts, durations)
        peaks = -np.sort(-log.views[np.isfinite(log.views)])
        # A plateau, as of sliding at a threshold, has no peak in any segment if a node lies on it.
        if not np.any(peaks > top.max() - 1e-4 * (top.max() - bottom.min())):
            peaks = np.append(top.max(), peaks)
        itinerary = Itinerary.of(modes[0], starts, durations) if modes else None
        return Outline(low.min(axis=0), high.max(axis=0), peaks, itinerary)

    def _members(self, x: np.ndarray, nodes: np.ndarray) -> Ensemble:
        one, count = self.family.at(self.positions(x)), len(nodes)
        params = {name: own.repeat(count, 0) for name, own in one.params.items()}
        return Ensemble(one.layout, nodes, self.linear[None].repeat(count, 0), params, one.shared)

    def _segments(self, x: np.ndarray, rows: Any) -> Ensemble:
        return self._members(x, self.nodes(x)[rows])

    def _shoot(self, x: np.ndarray, rows: Any, durations: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where these nodes get to, and the derivatives by the start, the time and `positions`."""
        family = self.family

        def shoot(members: Ensemble, t0: np.ndarray, t1: np.ndarray) -> Segments:
            return family.solves.shoot(members, t0, t1, family.names)

        found = by_segment(shoot, self._segments(x, rows), self.starts(x)[rows], durations)
        if np.any(found.status != Status.OK):
            raise Stall("solver failed")
        ends, monodromy, rates, by_params = (own.astype(float) for own in found[:4])
        by_positions = family.by_positions(by_params[..., family.columns], self.positions(x))
        return ends, monodromy, rates, by_positions


def _across(nodes: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The normal of each section. It is the flow, in coordinates in which the orbit is round.

    At the tips of a thin orbit the flow turns so fast that a plane at right angles would miss it.
    """
    spread = nodes - nodes.mean(axis=0)
    shape = spread.T @ spread
    return np.linalg.solve(
        shape + (_THINNEST**2 * shape.trace() + 1e-300) * np.eye(len(shape)), flow.T
    ).T


def by_segment(
    solve: Callable[[Ensemble, np.ndarray, np.ndarray], Any],
    members: Ensemble,
    starts: np.ndarray,
    durations: np.ndarray,
) -> Any:
    """`solve(members, t0, t1)`, in batches of a length that is compiled."""
    size, ends = min(padded_length(len(members), LANES), _MOST_AT_ONCE), starts + durations
    if size == len(members):
        return solve(members, starts, ends)
    return in_batches(lambda k: solve(members.take(k), starts[k], ends[k]), len(members), size)


def _growth(multipliers: np.ndarray) -> np.ndarray:
    modulus = np.abs(multipliers)
    return np.minimum(modulus - 1, np.log(np.maximum(modulus, 1)))


def _invasion_growth(multipliers: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(np.abs(multipliers), 1e-300))
