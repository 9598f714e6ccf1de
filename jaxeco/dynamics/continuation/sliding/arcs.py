"""A cycle as a chain of smooth arcs, each in one mode, which meet the surface in a given way.

A sliding bifurcation is a corner of the cycles that the model has. With the modes given it is a
regular solution: one arc of the cycle has just shrunk to nothing, and its place is the first node.
The systems are those of Dercole and Kuznetsov's SlideCont (2005), with shooting for collocation.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...._arrays import Array
from ....numerics.newton import Linearisation
from ....solve import PLUS, SLIDING, Ensemble, Extremes, Point, Range, System, field_of
from ..curves.curve import CurvePoint, Outline, Stall
from ..curves.cycles import CycleCurve, Transport, by_segment
from ..curves.itinerary import Itinerary

# The numbers that can be 0 at a node: the switch, and for each side the rate at which it changes
# the switch, and the change of that rate along the orbit.
SURFACE, PLUS_SPEED, MINUS_SPEED, PLUS_TURN, MINUS_TURN = range(5)
# The extremes of a step are known only so well.
_SLACK = 1e-5


def speed_of(side: int) -> int:
    return PLUS_SPEED if side == PLUS else MINUS_SPEED


def turn_of(side: int) -> int:
    return PLUS_TURN if side == PLUS else MINUS_TURN


class Arc(NamedTuple):
    mode: int
    # The number that is 0 where it starts.
    start: int
    segments: int


class ArcCurve(CycleCurve):
    """The unknowns are the nodes, the logarithm of each arc's duration, and any season's phase.

    At the first node one more number is 0, the `critical` one. Without one, a curve that `follows`
    a bifurcation holds the first arc's duration, and one that does not is a branch of cycles.
    """

    limit = "orbit changed"

    def __init__(
        self, like: CycleCurve, arcs: list[Arc], follows: str | None, critical: int | None
    ) -> None:
        counts = np.array([arc.segments for arc in arcs])
        super().__init__(like.family, like.face, like.laps, int(counts.sum()))
        self.arcs, self.follows, self.critical = arcs, follows, critical
        self.firsts, self.modes = (
            np.cumsum(counts) - counts,
            np.repeat([a.mode for a in arcs], counts),
        )
        # The share of each arc that each segment takes.
        self._shares = np.repeat(np.eye(len(arcs)) / counts, counts, axis=0)
        self._tail = slice(self.entries, self.entries + len(arcs))

    def joined(self, nodes: np.ndarray, spans: np.ndarray, phase: float, positions: Any) -> Any:
        """The unknowns, for arcs that last these `spans`."""
        own = nodes[:, self.present].ravel(), np.log(spans), [phase] * self.forced, positions
        return np.concatenate(own)

    def durations(self, x: np.ndarray) -> np.ndarray:
        return self._shares @ np.exp(x[self._tail])

    def phase_at(self, x: np.ndarray) -> float:
        return x[self._tail.stop] if self.forced else 0.0

    def weights(self, x: np.ndarray) -> np.ndarray:
        weights = super().weights(x)
        weights[self.entries : -self.family.rank] = 0.5 / len(self.arcs) ** 0.5
        return weights

    def itinerary(self, x: np.ndarray) -> Itinerary:
        spans = np.exp(x[self._tail])
        return Itinerary(self.modes[self.firsts], np.cumsum(spans) - spans, spans.sum())

    def linearise(self, x: np.ndarray) -> Linearisation:
        durations, family, firsts = self.durations(x), self.family, self.firsts
        ends, monodromy, rates, by_positions = self._shoot(x, slice(None), durations)
        contacts, flow = self._contacts(x), np.roll(rates, 1, axis=0)
        arriving, flow[firsts] = flow[firsts], contacts.rate
        longer, later = self._time_slopes(x)
        drift = rates - np.einsum("sij,sj->si", monodromy[..., self.present], flow[:, self.present])
        by_times = rates[..., None] * longer[:, None] + drift[..., None] * later[:, None]
        by_rest = np.concatenate([by_times, by_positions], axis=2)
        miss, jacobian, scale = self._closure(x, ends, monodromy, by_rest)
        weights, size = self.weights(x), len(scale)

        def zero_of(arc: int, number: int) -> tuple[float, np.ndarray]:
            node, row = firsts[arc], np.zeros(len(x))
            row[node * size : (node + 1) * size] = contacts.by_state[arc, number, self.present]
            row[self.entries : -family.rank] = contacts.by_time[arc, number] * later[node]
            by_values = contacts.by_params[arc, number, family.columns]
            row[-family.rank :] = family.by_positions(by_values, self.positions(x))
            unit = np.linalg.norm(row / weights)
            return contacts.values[arc, number] / unit, row / unit

        rows = [zero_of(k, arc.start) for k, arc in enumerate(self.arcs)]
        if self.critical is not None:
            rows.append(zero_of(0, self.critical))
        elif self.follows:
            rows.append((0.0, (np.arange(len(x)) == self.entries) * 1.0))
        if self.forced:
            period, positions = durations.sum(), self.positions(x)
            slopes = (
                np.zeros(self.entries),
                longer.sum(0) / period,
                -family.season_slopes(positions),
            )
            rows.append((np.log(period / self.laps / family.season(positions)), np.hstack(slopes)))
        if np.all(self.modes == SLIDING):
            # Sliding keeps the switch at any level, so the last segment aims at the level 0.
            height, row = zero_of(0, SURFACE)
            normal = row[:size] * scale / np.sum((row[:size] * scale) ** 2)
            miss[-size:] -= normal * height
            jacobian[-size:] -= np.outer(normal, row)
            present = np.flatnonzero(self.present)
            monodromy[-1, present] -= np.outer(normal * scale, row[:size] @ monodromy[-1, present])
        miss = np.append(miss, [value for value, _ in rows])
        jacobian = np.vstack([jacobian, *(row for _, row in rows)])
        if not np.isfinite(jacobian).all():
            raise Stall("no convergence")
        for k, node in enumerate(firsts):
            if self.arcs[k].start == SURFACE:
                normal = np.nan_to_num(contacts.by_state[k, SURFACE])
                speed = normal @ arriving[k] + contacts.by_time[k, SURFACE]
                jump = np.outer(flow[node] - arriving[k], normal @ monodromy[node - 1])
                monodromy[node - 1] += jump / speed
        return Linearisation(miss, jacobian, Transport(monodromy, flow))

    def touches_both_sides(self, x: np.ndarray) -> bool:
        """Whether both run along the surface at the first node, so that nothing slides there."""
        contacts, scale = self._contacts(x), self.scale(self.nodes(x)) * self.present
        speeds = [PLUS_SPEED, MINUS_SPEED]
        usual = np.abs(np.nan_to_num(contacts.by_state[0, speeds]) * scale).sum()
        usual += np.abs(contacts.by_time[0, speeds]).sum() * self.period(x)
        return bool(np.abs(contacts.values[0, speeds]).max() < self.tolerance * usual)

    def margin(self, point: CurvePoint) -> float:
        return point.outline.clearance + _SLACK

    def outline(self, point: CurvePoint) -> Outline:
        x, family, peaks = point.x, self.family, np.zeros(0)
        starts, durations = self.starts(x), self.durations(x)
        observers = Extremes(), Range(_Clearance(durations.mean()))

        def observed(members: Ensemble, t0: np.ndarray, t1: np.ndarray) -> Any:
            return members.integrate(family.settings, t0, t1, *observers).observed

        members = self._segments(x, slice(None))
        (low, high), (clearance, _) = by_segment(observed, members, starts, durations)
        if len(family.parameters) == 1:
            # From the middle of each segment, so that a peak between two arcs lies within one.
            middles, between = self._shoot(x, slice(None), durations / 2)[0], durations / 2
            between = between + np.roll(between, -1)
            peaks = self._traced(x, middles, starts + durations / 2, between).peaks
        return Outline(low.min(axis=0), high.max(axis=0), peaks, None, clearance.min())

    def resampled(self, x: np.ndarray, *, half: bool = False) -> CurvePoint:
        raise Stall("no convergence")

    def is_uneven(self, point: CurvePoint) -> bool:
        return False

    def _segments(self, x: np.ndarray, rows: Any) -> Ensemble:
        return super()._segments(x, rows).in_modes(self.modes[rows])

    def _time_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of each segment's duration and start, by the arcs' logarithms and any phase."""
        spans = np.exp(x[self._tail])
        longer = self._shares * spans
        if not self.forced:
            return longer, 0 * longer
        later = np.cumsum(longer, axis=0) - longer + self.phase_at(x) * spans / self.laps
        by_phase = np.full(self.count, spans.sum() / self.laps)
        return np.pad(longer, ((0, 0), (0, 1))), np.column_stack([later, by_phase])

    def _contacts(self, x: np.ndarray) -> "_Contacts":
        members, firsts = self._members(x, self.nodes(x)[self.firsts]), self.firsts
        measure = _Measure(self.family.names, turns=self.arcs[0].start >= PLUS_TURN)
        return members.evaluate(measure, self.starts(x)[firsts], self.modes[firsts])


class _Contacts(NamedTuple):
    """At the start of each arc: the numbers, their derivatives, and the arc's own rate."""

    values: Array
    by_state: Array
    by_time: Array
    by_params: Array
    rate: Array


@dataclasses.dataclass(frozen=True)
class _Measure:
    """Gives the `_Contacts` of one point, with derivatives by the parameters of these names."""

    names: tuple[str, ...]
    # They take one more order of derivative, which is slow to compile.
    turns: bool

    def __call__(self, system: System, u: Array, t: Array, mode: Array) -> _Contacts:
        layout = system.layout

        def numbers(u: Array, t: Array, varied: list[Array]) -> Any:
            params = system.params | dict(zip(self.names, varied, strict=True))
            own = dataclasses.replace(system, params=params)

            def speeds(u: Array, t: Array) -> Any:
                sides = field_of(layout).sides(own, t, layout.split(u))
                first = jnp.stack([sides.surface.value, sides.plus_speed, sides.minus_speed])
                return first, layout.join(sides.rate(mode))

            values, rate = speeds(u, t)
            if self.turns:
                changes = jax.jvp(speeds, (u, t), (rate, jnp.ones_like(t)))[1][0]
                values = jnp.append(values, changes[1:])
            return values, (values, rate)

        varied = [system.params[name] for name in self.names]
        slopes, (values, rate) = jax.jacfwd(numbers, (0, 1, 2), has_aux=True)(u, t, varied)
        by_params = jnp.hstack([own.reshape(len(values), -1) for own in slopes[2]])
        return _Contacts(values, slopes[0], slopes[1], by_params, rate)


class _Clearance(eqx.Module):
    """Negative where a point is beyond its side, or slides where the two sides agree."""

    # The scale of time.
    dt: Array

    def __call__(self, point: Point) -> Array:
        system, t, u, mode = point
        assert mode is not None
        sides = field_of(system.layout).sides(system, t, u)
        unit = sides.surface.unit(system.scales(u), self.dt.astype(u[0].dtype), bounded=True)
        up, down = sides.plus_speed, sides.minus_speed
        mixed = -up * down / (up**2 + down**2)
        return jnp.where(mode == SLIDING, mixed, mode * sides.surface.value / unit)
