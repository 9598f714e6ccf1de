"""The search for the best fit, from many starts to one polished optimum."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._status import Status, is_ok
from ..solve.progress import progress
from ..solve.settings import Settings, SolverOptions
from .descent import descend, minimise
from .objectives import Problem
from .runs import Solver
from .scaling import in_units_of_data
from .shooting import shoot
from .smoothing import Sketch
from .starts import draw_starts

_FINALISTS = 8
_SEARCH_RTOL = 1e-5


class Plan(NamedTuple):
    starts: int
    optimiser: Any
    steps: int
    segments: int | None
    seed: int


class Optimum(NamedTuple):
    """The outcome of a search.

    Attributes:
        centre: The model's own values in the data's units, as coordinates.
        misfits: The sum of squares that each start came to, in ascending order.
    """

    problem: Problem
    solver: Solver
    centre: Array
    z: Array
    status: Status
    misfits: Array


def search(problem: Problem, plan: Plan, options: SolverOptions) -> Optimum:
    """Find the most likely unknowns. The problem comes back with units that suit the data."""
    likelihood, random = problem.likelihood, np.random.default_rng(plan.seed)
    # Data that resolve a trajectory have an observation every few steps of the solver.
    budget = 300 + 15 * max(len(run.times) for run in problem.runs)
    fine = Settings.of(options, rtol=1e-9, max_steps=50 * budget)
    rough = fine.loosened(_SEARCH_RTOL, int(options.get("max_steps", budget)))
    sketch = Sketch(likelihood)
    unknowns, scaled = in_units_of_data(likelihood, problem.unknowns, sketch, random)
    problem = dataclasses.replace(problem, unknowns=unknowns)
    centre = unknowns.coordinates.encode(scaled[unknowns.entry])
    starts = draw_starts(problem, sketch, centre, plan.starts, random)

    def attempt(rough: Settings, fine: Settings) -> tuple[Optimum, bool]:
        """The optimum, and whether the step budget may have hidden a better one."""
        explorer, polisher = Solver(likelihood.readout, rough), Solver(likelihood.readout, fine)
        with progress("fitting", 4) as report:
            z = starts.copy()
            # Joined-up segments tend to agree, so most starts go without and stay varied.
            cut = slice(None) if plan.segments else slice(1, None, 3)
            if len(z[cut]):
                z[cut] = shoot(problem, explorer, sketch, scaled, z[cut], plan.segments)
            report(1)
            best, status, misfits = _from_starts(problem, explorer, polisher, z, plan, report)
        statuses = explorer(unknowns, starts, problem.runs).status
        # An optimum that needs half of the budget may have been pressed against it.
        frugal = Solver(
            likelihood.readout, dataclasses.replace(rough, max_steps=rough.max_steps // 2)
        )
        cramped = frugal(unknowns, best[None], problem.runs).status[0] == Status.MAX_STEPS
        cramped |= np.mean(statuses == Status.MAX_STEPS) > 0.75
        return Optimum(problem, polisher, centre, best, status, misfits), cramped

    # Some hopeless start is nearly always stiff, and would have the stiff solver compiled for it.
    first: dict[str, Any] = {"solver": "explicit"} if fine.solver == "auto" else {}
    optimum, cramped = attempt(*(dataclasses.replace(s, **first) for s in (rough, fine)))
    if cramped and (first or "max_steps" not in options):
        patient = dataclasses.replace(rough, max_steps=int(options.get("max_steps", 5 * budget)))
        optimum, _ = attempt(patient, fine)
    return optimum


def _from_starts(
    problem: Problem, explorer: Solver, polisher: Solver, z: Array, plan: Plan, report: Any
) -> tuple[Array, Status, Array]:
    box, misfit = problem.unknowns.coordinates.box(), functools.partial(problem.misfit, explorer)
    z = descend(misfit, z, box, plan.optimiser, plan.steps)
    report(1)
    found = minimise(misfit, z, box, 50, tolerance=lambda cost: 1e-3 * cost, rivals=True)
    report(1)
    order = np.argsort(found.local.cost)
    misfits = 2 * found.local.cost[order]
    if not np.isfinite(misfits[0]):
        commonest = np.bincount(explorer(problem.unknowns, z, problem.runs).status).argmax()
        status = Status.NOT_FINITE if is_ok(commonest) else Status(int(commonest))
        return z[0], status, misfits

    # The likelihood may rank the minima otherwise, so several different ones are polished.
    distinct = np.append(True, np.diff(misfits) > 1e-3 * misfits[:-1]) & (
        misfits < 2 * misfits[0] + 1e-9
    )
    finalists = found.z[order[distinct][:_FINALISTS]]
    surprise = functools.partial(problem.surprise, polisher)
    polished = minimise(surprise, finalists, box, 500, tolerance=lambda cost: 1e-3, rivals=True)
    report(1)
    best = np.argmin(polished.local.cost)
    status = Status.OK if polished.converged[best] else Status.NOT_CONVERGED
    return polished.z[best], status, misfits
