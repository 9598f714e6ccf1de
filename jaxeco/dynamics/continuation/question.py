"""The question `continuation`: checking its arguments, and labelling its answer."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from ..._errors import InputError, SearchWarning
from ..._progress import progress
from ...model import Model, Scalar, Sweep, each_model, flat_params
from ...numerics.batches import stacked
from ...questions import (
    Answer,
    checked_count,
    observable,
    require_autonomous,
    require_no_choices,
    require_no_resets,
    searching_question,
)
from ...results import Result, Status
from ...solve import Ensemble, Layout, Settings, SolverOptions, checked_sweep, layout_of
from ..seasons import check_forcing
from . import tables
from .atlas import Scope
from .curves.family import Family, Parameter
from .diagram import Diagram
from .plane import tables as plane_tables
from .plane.plane import PlaneAtlas
from .slopes import slopes

_STATES = {"state": "", "min": "min_", "max": "max_"}


@searching_question(slopes)
def continuation(
    model: Model,
    *,
    parameter: str | Sequence[str],
    bounds: Any,
    over: Sweep | None = None,
    observe: str | Scalar | None = None,
    cycles: bool = True,
    max_laps: int = 16,
    max_branches: int = 64,
    max_points: int = 8000,
    slices: int = 3,
    doublings: int = 2,
    **options: Unpack[SolverOptions],
) -> Result:
    """Follow equilibria and cycles as a parameter changes, or their bifurcations as two do.

    It starts from what the model settles on and from its equilibria, and goes both ways. Each
    change of stability is located and named, and the branch that starts there is followed too:
    the cycle of a Hopf point, the doubled cycle, or the community after an invasion. If the
    rates conserve a total, every branch keeps the start's. With two parameters, it does that along
    several slices, and follows each bifurcation through the plane.

    Args:
        model: The model. If its rates depend on `t`, it must declare their `period`.
        parameter: The parameter to vary, such as "K" or "A[0, 1]", or two of them.
        bounds: Its lowest and highest value, or such a pair for each. A range of a decade or more
            is crossed in ratios.
        over: Values of other parameters, with one diagram for each member. The axes are then
            padded to `max_points` points, and to `max_branches` branches and bifurcations.
        observe: The state, or the function `observe(t, s, p)`, whose peaks to record, as for
            `orbit_diagram`. By default it is the last state.
        cycles: False follows equilibria alone, which is much faster.
        max_laps: The longest cycle to follow.
        max_branches: The most branches or curves to follow.
        max_points: The most points on all branches together.
        slices: For two parameters, how many slices to search along each, besides the bounds.
        doublings: For two parameters, how many doublings of a cascade to follow.
        **options: See `SolverOptions`. `rtol` defaults to 1e-10.

    Returns:
        For each bifurcation, by rising "value": its "type", its row "at_point", and for a Hopf
        point its "criticality".
        For each branch: its "kind", its "laps", and the reasons for its two "ends".
        For each point: "parameter", "on_branch", "stable", "invadable", "period", "peaks", each
        state (for a cycle, one point of it) with "min_<state>" and "max_<state>", and the
        "spectrum" of eigenvalues or Floquet multipliers. With forcing, a cycle's point lies at
        the "phase" of a season. A Filippov model adds the "mode" of each equilibrium. Printing the
        result lists the branches.

        With two parameters, "type" and "value" are of the special points, such as a cusp. Each
        curve has a "curve_type", and each point is "on_curve". "value" and "parameter" have a
        column for each parameter.

    Examples:
        >>> import jaxeco as je
        >>> model = je.models.rosenzweig_macarthur()
        >>> found = je.continuation(model, parameter="K", bounds=(0.2, 6), cycles=False)
        >>> found["type"].tolist(), found["value"].round(6).tolist()
        (['invasion', 'hopf'], [0.666667, 2.333333])
    """
    settings, layout = Settings.of(options, rtol=1e-10), layout_of(model)
    require_no_choices(layout, "continuation")
    require_no_resets(layout, "continuation", timed_too=False)
    free, sweep = Parameter.each(model, parameter, bounds), checked_sweep(model, over)
    names = [parameter] if isinstance(parameter, str) else list(parameter)
    for own in (
        x for x in free if x.name in sweep.names and not np.ndim(flat_params(model)[x.name])
    ):
        raise InputError(f"{own.name!r} is a parameter to continue in, so it cannot be swept.")
    if not isinstance(cycles, bool):
        raise InputError(f"`cycles` must be True or False, but is {cycles!r}.")
    check_forcing(layout) if cycles else require_autonomous(layout, "equilibria")
    function, observed = observable(layout, observe)
    recorded = {
        "max_laps": checked_count("max_laps", max_laps),
        "max_branches": checked_count("max_branches", max_branches),
        "max_points": checked_count("max_points", max_points, least=10),
    }
    of_plane = {
        "slices": checked_count("slices", slices),
        "doublings": checked_count("doublings", doublings),
    }
    in_plane = len(free) == 2
    limits = Scope(max_laps * cycles, max_branches, max_points, doublings if in_plane else np.inf)
    form = plane_tables if in_plane else tables
    lengths = dict.fromkeys(("branch", "curve", "bifurcation"), max_branches)
    lengths |= {"point": max_points, "peak": 2 * limits.laps or 1}
    lengths |= {"entry": layout.size, "end": 2, "varied": 2}
    Ensemble.of(model, over, numbers_each=max_points * (lengths["peak"] + 5 * layout.size + 4))

    found, complete, status, lost = [], [], [], []
    with progress("continuing", sweep.size) as report, np.errstate(all="ignore"):
        for member in each_model(model, sweep):
            family = Family.of(member, free, settings, function)
            atlas = PlaneAtlas(family, limits, slices) if in_plane else Diagram(family, limits)
            if periodic := family.keeps_its_period():
                atlas.grow()
            found.append(form.columns(atlas))
            fits = over is None or len(atlas.bifurcations) <= max_branches
            complete.append(fits and atlas.every_face and not atlas.truncated)
            lost.append(in_plane and bool(atlas.barren))
            failure = Status.NOT_CONVERGED if periodic else Status.WRONG_PERIOD
            status.append(Status.OK if atlas.solved else failure)
            report(1)
    if over is None:
        (table,) = found
        lengths |= {own.dims[0]: len(table[name]) for name, own in form.COLUMNS.items()}
        lengths |= {"peak": max(map(len, table.get("peaks", ())), default=1)}

    if not all(complete):
        warnings.warn(
            "The diagram is incomplete: there are more branches or points than `max_branches` "
            "and `max_points` allow, or too many species to try every combination.",
            SearchWarning,
            stacklevel=3,
        )
    if any(lost):
        warnings.warn(
            "The plane is incomplete: a slice has a bifurcation whose curve could not be followed. "
            "Printing the result of one plane says where.",
            SearchWarning,
            stacklevel=3,
        )
    answer = Answer("continuation", model, over, np.array(status))
    _add_columns(answer, layout, form.COLUMNS, found, lengths)
    answer.add("complete", np.array(complete) & ~np.array(lost))
    ranges = [[own.low, own.high] for own in free]
    varied: dict[str, Any] = {"parameter": names[0], "bounds": ranges[0]}
    if in_plane:
        answer.axis("varied", names)
        varied, recorded = {"parameter": names, "bounds": ranges}, recorded | of_plane
    result = answer.result(settings, **varied, observe=observed, cycles=cycles, **recorded)
    if over is not None:
        return result
    lines = form.summary(atlas, table, names)
    lines += ["incomplete: raise `max_branches` or `max_points`"] * atlas.truncated
    return dataclasses.replace(result, about=result.about | {"summary": lines})


def _add_columns(
    answer: Answer,
    layout: Layout,
    columns: dict[str, tables.Column],
    found: list[dict[str, list[Any]]],
    lengths: dict[str, int],
) -> None:
    """Each member's table, padded to the `lengths` of the axes."""
    has = {"phase": layout.uses_time, "mode": layout.equations.switch is not None}
    for name, (dims, blank, categories) in (x for x in columns.items() if has.get(x[0], True)):
        length, *each = (lengths[dim] for dim in dims)
        rows = [stacked(own[name], each[0], blank) if each else own[name] for own in found]
        values = stacked(rows, length, blank, tuple(each))
        if name in _STATES:
            answer.states(layout.named(values), "point", prefix=_STATES[name])
        else:
            answer.add(name, values, *dims, categories=categories)
