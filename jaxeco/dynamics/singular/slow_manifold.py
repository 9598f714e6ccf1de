"""Where a fast state rests, as the slow ones vary."""

from collections.abc import Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import choose
from ..._errors import InputError
from ..._progress import progress
from ...model import Model, Real, Sweep
from ...numerics.batches import stacked
from ...questions import Answer, Slope, by_state, joined_states, searching_question
from ...results import Result, Status, is_ok
from ...solve import Ensemble, Settings, SolverOptions
from ..equilibria.guesses import Box
from .manifolds.branches import BRANCH_POINTS, Section, section
from .manifolds.chart import Chart, FastRate, Slice, local
from .manifolds.framing import framed
from .manifolds.landmarks import CROSSING, FOLD, ON_EDGE, conditions, newton_step
from .split import Split

_SLICES = 21
_KEPT_IN_A_SWEEP = 12


def _landmark_slopes(
    found: Result, model: Model, *, over: Sweep | None, **given: Any
) -> dict[str, Slope]:
    split = Split.of(model, given["fast"], given["small"])
    layout, members = split.layout, Ensemble.of(model, over).moving_only(found.ok.ravel())
    members = members.with_params(split.limits(members).params)
    count, size = len(members), layout.size
    low, high = joined_states(found, layout, "bounds_").reshape(count, 2, size).swapaxes(0, 1)
    fed, across = (jnp.ravel(found[name]) for name in ("fed", "across"))
    slopes: dict[str, Slope] = {}
    for prefix in ("fold_", "transcritical_"):
        states = joined_states(found, layout, prefix).reshape(count, -1, size)
        rows = np.repeat(np.arange(count), states.shape[1])
        plain = np.zeros((len(rows), size))
        charts = Chart(low[rows], high[rows], plain > 0, plain, fed[rows])
        places = charts.places(states.reshape(-1, size))
        there = jnp.isfinite(places).all(axis=1)
        on_edge = (split.domain is not Real) & (places[:, split.fast] % 1 == 0)
        at = local(split, members.take(rows).moving_only(there), charts, places, on_edge)
        axes = jnp.stack([split.is_fast + 0 * places, jnp.eye(size)[across[rows]]], axis=1)
        at = FastRate(
            at.value, jnp.einsum("nai,ni->na", axes, at.gradient), axes @ at.hessian @ axes.mT
        )
        kinds = jnp.where(prefix == "fold_", FOLD, jnp.where(on_edge, ON_EDGE, CROSSING))
        residual, jacobian = conditions(kinds, at)
        step = jnp.einsum(
            "na,nai->ni", newton_step(residual, jax.lax.stop_gradient(jacobian)), axes
        )
        moved = (step * (charts.high - charts.low)).reshape(states.shape)
        slopes |= by_state(layout, moved, prefix=prefix)
    return slopes


@searching_question(_landmark_slopes)
def slow_manifold(
    model: Model,
    *,
    fast: str,
    small: str | None = None,
    over: Sweep | None = None,
    bounds: Mapping[str, Any] | None = None,
    **options: Unpack[SolverOptions],
) -> Result:
    """Find where a fast state rests as one or two slow ones vary, and where that is stable.

    Args:
        model: A model with two or three entries in its state.
        fast: The fast state, such as "x" or "n[2]".
        small: The parameter that divides its rate, or multiplies all others. The manifold is that
            of its limit 0. Without it, the fast rate is taken as it is.
        over: The members.
        bounds: `(low, high)` for any state. By default they hold the start, the true orbit, and
            all folds and transcritical points within six decades of the start.
        **options: For the true orbit. See `SolverOptions`. `rtol` defaults to 1e-7.

    Returns:
        Each state along each "branch", which ends at folds and transcritical points, and is
        "attracting" or not throughout. "fold_<state>" and "transcritical_<state>" are those points,
        by rising fast state. "orbit_<state>" is the full model's orbit from its start, for a few
        laps, and "bounds_<state>" the window. A fast state that is "fed" has no branch on the edge
        of its domain. "count" is the number of branches, of which a sweep keeps 12. Any point at
        which two branches cross counts as transcritical, even a pitchfork.

        With two slow states the manifold is a surface, with a first axis of 21 "slice"s. The entry
        at the position "across" varies within each, and the other slow one between them.

        A member with a cusp, a flat fold or a kink, in every slice, is "degenerate_fold".

    Examples:
        >>> import jaxeco as je
        >>> def rates(t, s, p):
        ...     return {"x": (s.y - s.x**3 / 3 + s.x) / p.eps, "y": -s.x}
        >>> model = je.Model(rates, {"x": je.Real(2.0), "y": je.Real(0.0)}, {"eps": 0.01})
        >>> je.slow_manifold(model, fast="x", small="eps")["fold_x"].round(9).tolist()
        [-1.0, 1.0]
    """
    settings, split = Settings.of(options, rtol=1e-7), Split.of(model, fast, small)
    split.require_smooth("slow_manifold", "slow manifold")
    layout, box = split.layout, Box.of(split.layout, bounds)
    if layout.size > 3:
        raise InputError(
            f"A slow manifold needs one or two slow states, but {model.name!r} has "
            f"{layout.size - 1}. `singular_orbit` and `entry_exit` take any number."
        )
    named = zip(layout.equations.state_names, layout.shapes, strict=True)
    given = layout.join([np.full(shape, name in (bounds or {})) for name, shape in named])
    if not np.isfinite(box.high - box.low)[given].all():
        raise InputError(f"`bounds` must be finite, but are {bounds!r}.")
    slices = _SLICES if layout.size == 3 else 1
    numbers = layout.size * (slices * _KEPT_IN_A_SWEEP * BRANCH_POINTS + 1000)
    members = Ensemble.of(model, over, numbers_each=numbers)
    mixed, limit = split.mixed(members), members.with_params(split.limits(members).params)

    planes, orbits = [], []
    sections: list[Section] = []
    with progress("mapping", len(members)) as report, np.errstate(all="ignore"):
        for row in np.arange(len(members))[:, None]:
            plane, orbit = framed(split, members.take(row), limit.take(row), settings, box, given)
            own = [
                plane._replace(through=np.full(layout.size, x)) for x in np.linspace(0, 1, slices)
            ]
            planes += own
            sections += map(section, own)
            orbits.append(orbit)
            report(1)

    def each(flags: list[Any]) -> np.ndarray:
        return np.reshape(flags, (len(members), slices))

    failures = {
        Status.NOT_FINITE: ~each([own.finite for own in sections]).any(axis=1),
        Status.NOT_APPLICABLE: mixed,
        Status.DEGENERATE_FOLD: each([x.degenerate for x in sections]).all(axis=1),
    }
    answer = Answer("slow_manifold", model, over, np.select([*failures.values()], [*failures]))
    split.warn_of_a_density(members, answer.status)
    _add_sections(answer, planes, sections, None if over is None else _KEPT_IN_A_SWEEP)
    answer.states(layout.named(np.array(orbits)), "orbit_point", prefix="orbit_")
    first = planes[::slices]
    answer.states(layout.named(np.array([x.chart[:2] for x in first])), "end", prefix="bounds_")
    answer.add("fed", np.array([x.chart.fed for x in first]))
    answer.add("across", np.array([x.across for x in first]))
    return answer.result(settings, fast=fast, small=small, bounds=bounds)


def _add_sections(
    answer: Answer, planes: list[Slice], sections: list[Section], keep: int | None
) -> None:
    layout, count = planes[0].split.layout, len(answer.status)
    dims = ("slice",) * (len(planes) > count)

    def table(lists: list[Any], blank: Any, *each: int) -> np.ndarray:
        rows = stacked(lists, keep or max(map(len, lists)), blank, each)
        return rows.reshape(count, *[len(planes) // count] * len(dims), *rows.shape[1:])

    pairs = list(zip(planes, sections, strict=True))
    branches = [list(map(plane.states, own.branches)) for plane, own in pairs]
    states = table(branches, np.nan, BRANCH_POINTS, layout.size)
    answer.states(layout.named(states), *dims, "branch", "point")
    attracting = table([own.attracting for own in sections], False)
    answer.add("attracting", choose(is_ok(answer.status), attracting, False), *dims, "branch")
    counts = np.reshape([len(own.branches) for own in sections], attracting.shape[:-1])
    answer.add("count", choose(is_ok(answer.status), counts, 0), *dims)
    for name, kinds in (("fold", [FOLD]), ("transcritical", [ON_EDGE, CROSSING])):
        marks = [(plane, own.landmarks) for plane, own in pairs]
        points = [plane.states(own.places[np.isin(own.kinds, kinds)]) for plane, own in marks]
        answer.states(
            layout.named(table(points, np.nan, layout.size)), *dims, name, prefix=f"{name}_"
        )
