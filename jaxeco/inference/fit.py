"""The most likely parameters and start of a model, given observed series."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from .._errors import FitWarning, InputError
from .._result import Result, Variable
from .._status import is_ok
from ..dynamics.checks import require_eager
from ..io.series import Series
from ..model.model import Model, each_model, with_values
from ..model.start_time import note_start_time
from ..model.sweep import Sweep
from ..solve.answers import Answer, checked_count, checked_number, question
from ..solve.ensemble import checked_sweep, layout_of
from ..solve.settings import Settings, SolverOptions
from .findings import findings
from .likelihood import Data, Errors, Likelihood, Observe
from .objectives import Problem
from .search import Optimum, Plan, search
from .summary import cautions, summary
from .uncertainty import VERDICTS, curve_times
from .unknowns import Bounds, Names, by_name, choose_unknowns


@question
def fit(
    model: Model,
    series: Data,
    *,
    over: Sweep | None = None,
    observe: Observe | None = None,
    errors: Errors = "lognormal",
    fixed: Names = (),
    free: Names | None = None,
    bounds: Bounds | None = None,
    separate: Names = (),
    level: float = 0.95,
    profile: bool = False,
    starts: int = 64,
    optimiser: Any = None,
    steps: int = 30,
    segments: int | None = None,
    seed: int = 0,
    **options: Unpack[SolverOptions],
) -> Result:
    """Find the parameters and the start that make the data most likely.

    The model's values need not be good guesses, nor in the data's units. Many starts are scaled
    to the data, improved together by an optax optimiser, and polished by least squares.

    The start is the state at the series' earliest time, and the rates see the series' own times.
    So `simulate(fit.model, times, t0=series.times.min())` gives the fitted curve.

    Args:
        model: The model, smooth or Filippov. States without data are fitted too.
        series: A `Series`, or a list or dict of them. Each has its own start.
        over: Fit anew for each member, with the swept names held at its values.
        observe: For each quantity that is not named after a state: a state's name, a list of
            states to add up, or `function(t, s, p)`.
        errors: "lognormal", "normal", "poisson" or "negative_binomial". A dict gives each
            quantity its own error model and spread.
        fixed: Parameters and states that keep the model's values.
        free: The only parameters to fit. Starts are fitted unless they are `fixed`.
        bounds: `(low, high)` by name. Without bounds, a parameter keeps its sign.
        separate: Parameters that take their own value in each series.
        level: The confidence level of intervals and bands.
        profile: Whether to compute profile likelihoods, and take the intervals from them.
        starts: How many starts to search from.
        optimiser: Any optax optimiser. The default is `optax.adam(0.05)`.
        steps: How many steps it takes.
        segments: Begin every start with multiple shooting over this many segments. By default a
            third of the starts do, with segments of about half a cycle.
        seed: Chooses the starts.
        **options: See `SolverOptions`. `rtol` is that of the polish, and defaults to 1e-9.

    Returns:
        A result whose `params`, `initial` and `model` are the fitted ones. "sse" is the sum of
        squared residuals, of logarithms if the errors are log-normal. Along "parameter" lie
        "estimate", "lower", "upper", "standard_error", "determined" and "verdict". There are also
        "aic", "log_likelihood", "sigma", "explained", "predicted", "residual", and the fitted
        "curve" with its bands. `.plot(show=...)` draws the "fit", "residuals" or "profiles".

    Warns:
        FitWarning: If the data do not determine a value, or the fit is otherwise in doubt.

    Examples:
        >>> import jaxeco as je
        >>> series = je.Series(
        ...     range(7), {"x": [41, 62, 50, 19, 13, 20, 37], "y": [7, 12, 31, 33, 17, 9, 7]}
        ... )
        >>> best = je.fit(je.models.lotka_volterra(), series)
        >>> bool(best["sse"] < 0.02 * best["flat_sse"])
        True
    """
    layout_of(model)
    require_eager("fit", model, over)
    plan = _checked_plan(starts, optimiser, steps, segments, seed)
    if not 0 < checked_number("level", level) < 1:
        raise InputError(f"`level` must lie between 0 and 1, such as 0.95, but is {level!r}.")
    Settings.of(options, rtol=1e-9)
    sweep = checked_sweep(model, over)
    held = (*([fixed] if isinstance(fixed, str) else fixed), *sweep.names)

    def fitted(member: Model) -> Optimum:
        likelihood = Likelihood.of(member, series, observe, errors)
        unknowns = choose_unknowns(likelihood, held, free, separate, bounds or {})
        problem = Problem.of(likelihood, unknowns, one_spread=not isinstance(errors, Mapping))
        if problem.freedom < 1:
            raise InputError(
                f"{likelihood.seen.sum()} observations are too few to fit {len(unknowns)} values "
                f"({', '.join(unknowns.names)}). Hold some with `fixed`, or give more data."
            )
        return search(problem, plan, options)

    # Hopeless starts overflow as a matter of course, and are told by their infinite cost.
    with np.errstate(all="ignore"):
        optima = [fitted(member) for member in each_model(model, sweep)]
        result = _result(model, over, optima, plan, float(level), bool(profile), series)
    for caution in cautions(result):
        warnings.warn(caution, FitWarning, stacklevel=3)
    return result


def _checked_plan(starts: Any, optimiser: Any, steps: Any, segments: Any, seed: Any) -> Plan:
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError(
            f"`optimiser` must be from optax, such as optax.adam(0.05), but is {optimiser!r}."
        )
    return Plan(
        checked_count("starts", starts),
        optimiser,
        checked_count("steps", steps, least=0),
        None if segments is None else checked_count("segments", segments),
        checked_count("seed", seed, least=0),
    )


def _result(
    model: Model,
    over: Sweep | None,
    optima: list[Optimum],
    plan: Plan,
    level: float,
    profile: bool,
    data: Data,
) -> Result:
    first, problem = optima[0], optima[0].problem
    likelihood, alone = problem.likelihood, isinstance(data, Series)
    if over is None:
        z = first.z if is_ok(first.status) else np.full_like(first.z, np.nan)
        model = with_values(model, by_name(model, problem.unknowns.entries(z)[0]))
        model = note_start_time(model, problem.runs[0].t0)
    answer = Answer("fit", model, over, np.array([optimum.status for optimum in optima], np.int32))
    for members in zip(*(findings(o, level, profile=profile) for o in optima), strict=True):
        name, _, dims = members[0]
        values = np.array([member.values for member in members])
        if alone and dims[:1] == ("series",):
            values, dims = values[:, 0], dims[1:]
        answer.add(name, values, *dims, categories=VERDICTS if name == "verdict" else None)

    answer.axis("parameter", problem.unknowns.names)
    answer.axis("quantity", likelihood.quantities)
    answer.axis("state", layout_of(model).entries())
    answer.axes["time"] = Variable(("row",), likelihood.times)
    grids = curve_times(problem)
    answer.axes["curve_time"] = Variable(("point",), grids[0])
    if not alone:
        answer.axis("series", list(likelihood.series))
        answer.axes["row_series"] = Variable(("row",), likelihood.owner, tuple(likelihood.series))
        answer.axes["curve_time"] = Variable(("series", "point"), grids)
    answer.labels |= likelihood.labels

    result = answer.result(
        first.solver.settings,
        errors=[error.name for error in likelihood.errors],
        level=level,
        data=[table.source for table in likelihood.series.values()],
        **plan._replace(optimiser="adam" if plan.optimiser is None else "custom")._asdict(),
    )
    if over is None and result.ok:
        return dataclasses.replace(result, about=result.about | {"summary": summary(result)})
    return result
