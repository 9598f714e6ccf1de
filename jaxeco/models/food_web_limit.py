"""The singular limit of `food_web`: its manifolds, the paper's conditions, and its return map."""

import dataclasses
from typing import Any, Unpack

import numpy as np

from .._arrays import as_floats, is_eager
from .._errors import InputError
from ..dynamics.attractors.attractor import CYCLE, EQUILIBRIUM, Search, find_attractor
from ..dynamics.singular.faces import SlowFace, first_failure
from ..model import Model, Sweep, equations_of
from ..questions import Answer, checked_count, question
from ..results import Result, Status
from ..solve import Ensemble, Settings, SolverOptions, layout_of
from .food_web import food_web
from .food_web_chain import Web

_CURVE_POINTS = 201


@question
def food_web_manifolds(
    model: Model, *, over: Sweep | None = None, **options: Unpack[SolverOptions]
) -> Result:
    """Give the slow manifolds of `food_web`, and test the paper's conditions for chaos.

    Args:
        model: A `food_web`. Its start, without z, leads to the cycle of condition 6.
        over: The members.
        **options: For that cycle. See `SolverOptions`. `rtol` defaults to 1e-11.

    Returns:
        The paper's landmarks, such as "w_yfd", which are NaN where they do not exist. The flags
        "condition1" to "condition6", with "margin3", "margin4", "margin5a" and "margin5b". "J" is
        the integral of z's growth rate, over eps1, along the cycle without z, whose period is
        "xyw_period". Both are NaN if that chain comes to rest. "J0" is the limit of `eps2 J`.
        Along "x", the prey rests at "y_manifold", and y at "w_manifold". Without y,
        the prey rests at "z_manifold", and a rare y can grow below "w_threshold".
    """
    settings = Settings.of(options, rtol=1e-11)
    web, params = _web(model, over, 4 * _CURVE_POINTS + 32)
    period, growth, status = _chain_cycle(model, over, settings)
    with np.errstate(all="ignore"):
        numbers = web.landmarks | web.margins | {"J0": web.lap}
    answer = Answer("food_web_manifolds", model, over, first_failure([status, web.status]))
    x = np.linspace(0, 1, _CURVE_POINTS)
    answer.axis("x", x)
    with np.errstate(all="ignore"):
        answer.add("y_manifold", web.y_on(x), "x")
        answer.add("w_manifold", web.w_on(x), "x")
        answer.add("z_manifold", (1 - x) * (web.beta2 + x), "x")
        answer.add("w_threshold", web.beta3 * web.y_growth(x), "x")
    numbers = {name: column[:, 0] for name, column in numbers.items()}
    numbers |= {"J": growth / params["eps1"], "xyw_period": period}
    for name, column in numbers.items():
        answer.add(name, column)
    ordered = (params["zeta"] < 1) & (params["eps2"] < 1)
    conditions = [
        ordered,
        ordered & (params["eps2"] < params["eps1"]) & (params["eps1"] < 1),
        numbers["margin3"] > 0,
        numbers["margin4"] > 0,
        (numbers["margin5a"] > 0) & (numbers["margin5b"] > 0),
        numbers["J"] > 0,
    ]
    for number, holds in enumerate(conditions, 1):
        answer.add(f"condition{number}", holds)
    return answer.result(settings)


@question
def food_web_return_map(
    model: Model, *, over: Sweep | None = None, w: Any = None, points: int = 400
) -> Result:
    """Give the singular return map of `food_web`: w at one collapse of z, and at the next.

    This is the limit `zeta -> 0` and `eps2 << eps1 << 1`, so those three are not used.

    Args:
        model: A `food_web`.
        over: The members.
        w: The values to map. By default they span each member's domain.
        points: How many values that default has.

    Returns:
        Along the axis "point": "w" and its "image", "w_zpd" where z breaks out, the "branch" of
        y on which it does ("upper" or "lower"), and the "laps" that y completes before. They are
        NaN for a `w` outside the domain, from "w0" to "w2", and where z never breaks out.
        A member that fails the paper's conditions 3 to 5 is "not_applicable".

    Examples:
        >>> import jaxeco as je
        >>> mapped = je.food_web_return_map(je.models.food_web(), w=[0.004, 0.012])
        >>> mapped["image"].round(6).tolist()
        [0.00738, 0.00665]
    """
    count = checked_count("points", points, least=2)
    if w is not None:
        w = np.atleast_1d(as_floats("`w`", w))
        if w.ndim > 1 or not w.size:
            raise InputError(
                f"`w` must be a number or a list of them, but has the shape {w.shape}."
            )
    web, _ = _web(model, over, 64 * (count if w is None else len(w)))
    with np.errstate(all="ignore"):
        low, high = web.landmarks["w0"], web.landmarks["w2"]
        starts = np.linspace(low[:, 0], high[:, 0], count, axis=1) if w is None else w + 0 * low
        valid = np.all([m > 0 for m in (*web.margins.values(), 1 - web.landmarks["x_znl"])], axis=0)
        inside = valid & (starts >= low) & (starts <= high)
        mapped = web.return_of(np.where(inside, starts, np.nan))
    status = first_failure([web.status, np.where(valid[:, 0], Status.OK, Status.NOT_APPLICABLE)])
    answer = Answer("food_web_return_map", model, over, status)
    answer.add("w", starts, "point")
    for name, values in (("image", mapped.image), ("w_zpd", mapped.w_zpd), ("laps", mapped.laps)):
        answer.add(name, values, "point")
    branch = np.where(np.isnan(mapped.image), -1, mapped.upper)
    answer.add("branch", branch, "point", categories=("lower", "upper"))
    answer.add("w0", low[:, 0])
    answer.add("w2", high[:, 0])
    return answer.result(None)


def _web(model: Model, over: Sweep | None, numbers_each: int) -> tuple[Web, dict[str, np.ndarray]]:
    if layout_of(model).equations.sides != equations_of(food_web()).sides:
        raise InputError(f"This question is about `food_web`, but the model is {model.name!r}.")
    if not is_eager((model, over)):
        raise InputError("Singular limits cannot run under jit, vmap or grad. Use `over=`.")
    params = Ensemble.of(model, over, numbers_each=numbers_each).params
    return Web(*(params[field.name][:, None] for field in dataclasses.fields(Web))), params


def _chain_cycle(
    model: Model, over: Sweep | None, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The period of the cycle without z, the log of a rare z's growth over it, and the status."""
    face = SlowFace.of(model, over, "z", None)
    chain = Ensemble.of(model, over).at(face.ensemble.u[:, :-1], face.ensemble.linear[:, :-1])
    found = find_attractor(chain, settings, Search())
    cycles = found.kind == CYCLE
    period = np.where(cycles, found.loop.period, np.nan)
    on_cycle = np.pad(found.loop.nodes[:, 0], ((0, 0), (0, 1)))
    linear = np.pad(found.loop.linear, ((0, 0), (0, 1)), constant_values=True)
    lap, _ = SlowFace(face.ensemble.at(on_cycle, linear), face.fast).during(settings, period)
    settled = np.where(cycles | (found.kind == EQUILIBRIUM), Status.OK, Status.NOT_CONVERGED)
    return period, lap.end[:, -1], first_failure([found.status, settled, lap.status])
