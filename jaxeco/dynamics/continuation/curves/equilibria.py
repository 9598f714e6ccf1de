"""Equilibria as a curve: of a smooth model, of one side of a switch, or on its surface."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...._arrays import Array
from ...._compiled import compiled
from ....model import Scalar
from ....model.tracing import steepest_slope
from ....numerics.newton import Linearisation
from ....solve import PLUS, SLIDING, Ensemble, System
from ...equilibria.rest_points import residual, sides_at
from .curve import Curve, CurvePoint, Outline, Spectrum, Stall, spectrum, unit
from .family import Face, Family, with_entry

# A slope beyond this stands for an infinite one.
_STEEP = steepest_slope(float) ** 0.5


class EquilibriumCurve(Curve):
    """The unknowns are the entries present, and the plus side's weight."""

    kind, tolerance = "equilibrium", 1e-10
    shortest_step, longest_step = 1e-8, 0.2

    def __init__(self, family: Family, face: Face, mode: int) -> None:
        super().__init__(family, face)
        self.mode = mode
        self.unknown = np.append(self.present, True)
        self._own, self._invaders = (
            np.ix_(own, own) for own in map(np.flatnonzero, (self.present, face.absent))
        )
        self._member = family.member.at(family.member.u, self.linear[None])

    @property
    def parameter_step(self) -> float:
        return 0.0097 * self.family.rank

    def pack(self, u: np.ndarray, positions: Any, weight: float = 0.5) -> np.ndarray:
        weight = weight if self.mode == SLIDING else self.mode == PLUS
        return np.concatenate([u[self.present], [weight], np.ravel(positions)])

    def weight(self, x: np.ndarray) -> float:
        return x[-1 - self.family.rank]

    def nodes(self, x: np.ndarray) -> np.ndarray:
        return self.filled(x[None, : -1 - self.family.rank])

    def period(self, x: np.ndarray) -> float:
        return np.nan

    def weights(self, x: np.ndarray) -> np.ndarray:
        weights = np.ones(len(x))
        if self.real.any():
            weights[: -1 - self.family.rank] /= self.scale(self.nodes(x))[self.present]
        return weights

    def on_face(self, face: Face, nodes: np.ndarray, x: np.ndarray) -> tuple[Curve, np.ndarray]:
        curve = EquilibriumCurve(self.family, face, self.mode)
        return curve, curve.pack(nodes[0], self.positions(x), self.weight(x))

    def linearise(self, x: np.ndarray) -> Linearisation:
        error, slopes, by_value, (switch, observed) = self._evaluate(x)
        by_position = self.family.by_positions(by_value, self.positions(x))
        steering = slopes
        if self.condition is not None and np.isfinite(slopes[self._own]).all():
            steering = slopes.copy()
            steering[self._own] = self.condition.regularised(slopes[self._own])
        jacobian = np.concatenate([steering[:, self.unknown], by_position], 1)[self.unknown]
        # An absent species that something feeds cannot stay absent.
        if not np.isfinite(jacobian).all() or error[~self.unknown].any():
            raise Stall("no convergence")
        rows = np.abs(jacobian / self.weights(x)).max(axis=1, initial=1e-300)
        error, jacobian = error[self.unknown] / rows, jacobian / rows[:, None]
        if self.family.total_count:
            (pull, by_position), size = self.pull(x), self.present.sum()
            fixed = np.flatnonzero(pull.fixed)
            error[fixed], jacobian[fixed] = 0, 0
            error[:size] -= pull.offset
            jacobian[:size, :size] -= pull.slope * self.weights(x)[:size]
            jacobian[:size, size + 1 :] -= by_position
        return Linearisation(error, jacobian, (slopes, float(switch), observed))

    def margin(self, point: CurvePoint) -> float:
        if self.follows == "boundary_equilibrium":
            return 1.0
        if self.mode == SLIDING:
            # Where the two fields agree across the surface, nothing slides.
            slopes, moving = point.local.detail[0], np.append(self.present, False)
            pushed = slopes[-1, moving] @ slopes[moving, -1] != 0
            weight = self.weight(point.x)
            return min(weight, 1 - weight) if pushed else -1.0
        return self.mode * point.local.detail[1]

    def spectra(self, point: CurvePoint) -> tuple[Spectrum, Spectrum]:
        slopes, size = point.local.detail[0], len(self.present)
        inner, invaders = slopes[self._own], slopes[self._invaders]
        scale = self.scale(self.nodes(point.x))[self.present]
        inner = inner * scale / scale[:, None]
        # Rows that span the directions in which the state cannot move.
        barred = self.pull(point.x)[0].slope if self.family.total_count else inner[:0]
        totals = round(barred.trace())
        if self.mode == SLIDING:
            # The weight adjusts to cancel any motion off the surface.
            normal = slopes[-1, :size][self.present] * scale
            push = slopes[:size, -1][self.present] / scale
            barred = np.vstack([barred, unit(normal)])
            inner = inner - np.outer(push, normal @ inner) / (normal @ push)
        basis = np.eye(len(inner))
        if rank := totals + (self.mode == SLIDING):
            basis = np.linalg.svd(barred)[2][rank:].T
            inner = basis.T @ inner @ basis
        diagonal = np.abs(slopes[:size, :size].diagonal())
        noise = 1e-13 * diagonal.max(initial=0, where=diagonal < _STEEP)
        own = spectrum(inner, np.real, noise + 1e-13 * np.abs(inner).max(initial=0))
        own = own._replace(vectors=scale[:, None] * (basis @ own.vectors))
        if self.mode == SLIDING:
            across = np.inf if normal @ push > 0 else -np.inf
            where = 0 if across > 0 else len(own.values)
            values, vectors, growth, *_ = own
            values, growth = np.insert(values, where, across), np.insert(growth, where, across)
            own = Spectrum(values, np.insert(vectors, where, 0, axis=1), growth, own.noise)
        return own._replace(totals=totals), spectrum(invaders, np.real, own.noise)

    def outline(self, point: CurvePoint) -> Outline:
        state = self.family.layout.decode(self.nodes(point.x)[0], self.linear)
        return Outline(state, state, point.local.detail[2][None])

    def as_point(self, x: np.ndarray) -> tuple[Ensemble, np.ndarray]:
        """The member at `x`, and the point that `residual` takes."""
        member = self.family.at(self.positions(x)).at(self._member.u, self._member.linear)
        return member, np.append(self.nodes(x)[0], self.weight(x))

    @staticmethod
    def equations(system: System, point: Array, mode: Array) -> tuple[Array, Array]:
        """The residual, and the number whose sign says on which side a solution lies."""
        return residual(system, point, mode), sides_at(system, point[:-1]).surface.value

    def _evaluate(self, x: np.ndarray) -> list[np.ndarray]:
        family, size = self.family, len(self.unknown)
        values = family.values(self.positions(x))
        point = np.concatenate([self.nodes(x)[0], [self.weight(x)], values, [self.mode]])
        entries = tuple((own.name, own.entry) for own in family.parameters)
        table = np.asarray(
            _linearised(entries, self.equations, family.observe, self._member, point)
        )
        return [
            table[:size, 0],
            table[:size, 1 : size + 1],
            table[:size, size + 1 :],
            table[size, :2],
        ]


@compiled(static_argnums=(0, 1, 2))
def _linearised(
    entries: tuple[tuple[str, int], ...],
    equations: Callable[..., Any],
    observe: Scalar,
    member: Ensemble,
    given: Array,
) -> Array:
    """The residual beside its slopes, and below them the side and what is observed.

    `given` is the point, the parameters' values and the mode. Each array that comes or goes costs
    as much time as all this arithmetic.
    """
    layout, size, mode = member.layout, member.layout.size + 1, given[-1].astype(int)

    def evaluate(system: System, point: Array) -> Any:
        error, side = equations(system, point, mode)
        return error, jnp.stack(
            [side, system.value(observe, jnp.zeros(()), layout.split(point[:-1]))]
        )

    def at(unknowns: Array) -> Any:
        changed = member
        for (name, entry), value in zip(entries, unknowns[size:], strict=True):
            changed = changed.with_params({name: with_entry(changed.params[name], entry, value)})
        error, more = jax.tree.map(lambda x: x[0], changed.map(evaluate, unknowns[None, :size]))
        return error, (error, more)

    slopes, (error, more) = jax.jacfwd(at, has_aux=True)(given[:-1])
    return jnp.vstack([jnp.column_stack([error, slopes]), jnp.pad(more, (0, len(given) - 2))])
