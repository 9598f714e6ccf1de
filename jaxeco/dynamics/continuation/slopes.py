"""How bifurcations move with the other parameters.

Each lies where one number is 0, such as the real part of an eigenvalue. Its change with the others,
over that with the continued parameter, is how far the bifurcation moves back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, choose
from ..._errors import InputError
from ...model import Model, Sweep, flat_params
from ...numerics.in_python import in_python, may_hold
from ...numerics.shooting import chained
from ...numerics.slopes import eigenvalues, warn_where
from ...questions import Slope, joined_states, settings_for_slopes
from ...results import Result
from ...solve import PLUS, SLIDING, Ensemble, Settings, System
from ..attractors import closed_orbits, loop_slopes
from ..attractors.closed_orbits import Loop
from ..attractors.slopes import scaled_monodromy
from ..equilibria.rest_points import absent, sides_at
from ..equilibria.slopes import moving_matrix, moving_points
from ..seasons import forcing_period
from .bifurcations import TYPES
from .curves.family import Parameter, with_entry

FOLD, HOPF, INVASION, DOUBLING, TORUS, BRANCH_POINT, BOUNDARY = range(
    TYPES.index("border_collision")
)


class _Points(NamedTuple):
    """A row for each bifurcation of each member. The `period` of an equilibrium is NaN."""

    type: Array
    states: Array
    period: Array
    phase: Array
    mode: Array


class _Test(NamedTuple):
    """A number that is 0 at each bifurcation, and whether it has derivatives."""

    value: Array
    regular: Array


def slopes(
    found: Result, model: Model, *, over: Sweep | None, parameter: Any, bounds: Any, **rest: Any
) -> dict[str, Slope]:
    if not isinstance(parameter, str):
        raise InputError(
            "A continuation in two parameters has no derivatives. The bifurcations of a "
            "continuation in one do, by the other parameters."
        )
    ensemble, free = Ensemble.of(model, over), Parameter.of(model, parameter, bounds)
    settings, values = settings_for_slopes(rest), found["value"].ravel()
    if not len(values):
        return {}
    points = _points(found, ensemble)
    smooth = (points.type >= 0) & (points.type != BRANCH_POINT) & (points.type <= BOUNDARY)
    members = ensemble.repeat(len(values) // len(ensemble)).moving_only(smooth)
    cycles = smooth & jnp.isfinite(points.period)

    def placed(members: Ensemble, values: Array) -> Ensemble:
        shape = np.shape(flat_params(model)[free.name])
        whole = jnp.broadcast_to(
            (members.params | members.shared)[free.name], (len(values), *shape)
        )
        rows = jax.vmap(with_entry, (0, None, 0))(whole, free.entry, values)
        return members.with_params({free.name: rows})

    def test(members: Ensemble) -> _Test:
        own = _Test(np.zeros(len(values)), np.zeros(len(values), bool))
        if may_hold(resting := smooth & ~cycles) and not members.layout.uses_time:
            own = choose(resting, _of_equilibria(members.moving_only(resting), points), own)
        if rest["cycles"] and may_hold(cycles):
            own = choose(
                cycles, _of_cycles(members.moving_only(cycles), points, settings, cycles), own
            )
        return own

    def along(values: Array) -> Array:
        return test(placed(jax.lax.stop_gradient(members), values)).value

    steepness = jax.jvp(along, (jnp.asarray(values),), (jnp.ones(len(values)),))[1]
    value, regular = test(placed(members, values))
    regular &= jnp.isfinite(steepness) & (steepness != 0)
    warn_where(
        (points.type >= 0) & ~regular,
        "The derivative of a branch point, a border collision, a sliding bifurcation or a "
        "degenerate bifurcation is NaN.",
    )
    moved = -value / jnp.where(regular, steepness, 1)
    return {"value": Slope(*(x.reshape(len(ensemble), -1) for x in (moved, regular)))}


def _points(found: Result, ensemble: Ensemble) -> _Points:
    count, layout = len(ensemble), ensemble.layout
    rows = np.arange(count)[:, None], found["at_point"].reshape(count, -1)

    def there(values: Array) -> Array:
        values = values.reshape(count, *values.shape[len(found.sweep_dims) :])
        return jnp.asarray(values)[rows].reshape(-1, *values.shape[2:])

    states, period = there(joined_states(found, layout)), there(found["period"])
    phase = there(found["phase"]) if layout.uses_time else jnp.zeros(len(period))
    mode = there(found["mode"]) if layout.equations.switch else jnp.full(len(period), PLUS)
    kinds = found.variables["type"].values.ravel()
    return _Points(
        kinds, jnp.nan_to_num(states, nan=1), period, phase, jnp.nan_to_num(mode).astype(int)
    )


def _of_equilibria(members: Ensemble, points: _Points) -> _Test:
    moving = moving_points(
        members, points.states, points.mode, np.zeros((len(members), 0)), points.type == FOLD
    )
    matrix, gone, switch = moving.members.evaluate(_local, points.mode)
    values, simple = eigenvalues(_critical_part(matrix, gone, points.type))
    possible = jnp.where((points.type == HOPF)[:, None], values.imag > 0, True)
    critical = _nearest(values.real, simple, possible)
    edge = jnp.where(points.mode == SLIDING, moving.weights[:, 0], switch)
    own = choose(points.type == BOUNDARY, _Test(edge, True), critical)
    fold = _Test(_across_the_fold(*moving.equations[:2]), True)
    return choose(points.type == FOLD, fold, own._replace(regular=own.regular & moving.regular))


def _local(system: System, u: Array, mode: Array) -> tuple[Array, Array, Array]:
    return moving_matrix(system, u, mode), absent(system, u), sides_at(system, u).surface.value


def _of_cycles(members: Ensemble, points: _Points, settings: Settings, active: Array) -> _Test:
    layout, folds = members.layout, active & (points.type == FOLD)
    t0 = points.phase * forcing_period(members) if layout.uses_time else points.phase
    on_it, free = members.at(*layout.encode(points.states)), active & (not layout.uses_time)
    times = choose(active, (t0, points.period), (0.0, 1.0))
    loop = in_python(closed_orbits.loop_through, on_it, settings, *times, free, active)
    scale = closed_orbits.scales(layout, loop, settings)
    own = _Test(np.zeros(len(members)), np.zeros(len(members), bool))
    if may_hold(others := active & ~folds):
        some = members.moving_only(others)
        moving = loop_slopes.differentiable(some, loop, settings, others, loop.t0)
        product = chained(scaled_monodromy(some, moving, settings, others))
        values, simple = eigenvalues(_critical_part(product, scale == 0, points.type, 0.0))
        sides = [values.real < 0, values.imag > 0]
        possible = jnp.select([(points.type == k)[:, None] for k in (DOUBLING, TORUS)], sides, True)
        own = _nearest(values.real**2 + values.imag**2 - 1, simple, possible)
    if may_hold(folds):
        own = choose(folds, _Test(_of_folds(members, loop, settings, folds), True), own)
    return own


def _of_folds(members: Ensemble, loop: Loop, settings: Settings, active: Array) -> Array:
    members, layout = members.moving_only(active), members.layout
    scale, loop = (
        closed_orbits.scales(layout, loop, settings),
        closed_orbits.in_season(members, loop),
    )
    pieces = closed_orbits.shoot(members, loop, settings, active)
    pull = closed_orbits.pull_of(closed_orbits.totals_of(members, loop), layout, loop, scale)
    miss = closed_orbits.mismatch(pieces.ends, loop, scale, pull)
    return _across_the_fold(miss, closed_orbits.jacobian(pieces, loop, scale, pull))


def _across_the_fold(residual: Array, jacobian: Array) -> Array:
    """The part of the equations that no change of the solution can make up for."""
    left = jnp.linalg.svd(jnp.nan_to_num(jax.lax.stop_gradient(jacobian)))[0][..., -1]
    return jnp.sum(left * residual, axis=1)


def _critical_part(matrix: Array, gone: Array, kinds: Array, far: float | None = None) -> Array:
    """That of the absent for an invasion, and else of the others. The rest is put `far` away."""
    kept = gone == (kinds == INVASION)[:, None]
    matrix = jnp.where(kept[:, None] & kept[..., None], matrix, 0)
    away = (
        jax.lax.stop_gradient(jnp.abs(matrix).max(axis=(1, 2)))[:, None] + 1 if far is None else far
    )
    return matrix - (~kept * away)[..., None] * np.eye(len(kept.T))


def _nearest(growth: Array, simple: Array, possible: Array) -> _Test:
    """Of the `possible` growths, the one that is nearest to 0."""
    chosen = jnp.argmin(jnp.where(possible, jnp.abs(growth), jnp.inf), axis=1)[:, None]
    return _Test(*(jnp.take_along_axis(x, chosen, axis=1)[:, 0] for x in (growth, simple)))
