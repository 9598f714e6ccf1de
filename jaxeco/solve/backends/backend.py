"""What a back end is, and which one runs a solve."""

import contextlib
from collections.abc import Iterator
from typing import Protocol

from ..._arrays import is_eager
from ..._errors import InputError
from ..fused import Unsupported
from ..methods.choice import MethodChoice, Solvers
from ..route import Route
from ..step.inputs import Inputs
from ..step.task import Rowed, Task
from . import callback, cuda, diffeqsolve, native
from .devices import Place, place_when_traced
from .placement import eager_place, note_what_ran
from .xla import pool, traced

# Set this once `.ci/gpu` has passed on a card.
FUSED_BY_DEFAULT_ON_GPUS = False


class Backend(Protocol):
    def __call__(self, task: Task, solvers: Solvers, inputs: Inputs, place: Place) -> Rowed:
        """Run the loop, and give `task.finish` of every member.

        It calls `task.start` with the first solver, and `advance` until no lane is `RUNNING`.
        Lanes that end `STIFF` go on with the next solver, after `task.take_over`. A back end is
        never differentiated: derivatives are part of the task. It raises `Unsupported` for a task
        that it cannot run.
        """


def run_on(route: Route, task: Task, methods: MethodChoice, inputs: Inputs) -> Rowed:
    """Solve on the back end that the user named, or on the fastest that can."""
    eager = is_eager(inputs)
    place = eager_place(route.device, inputs.members) if eager else place_when_traced(route.device)
    try:
        return _first_that_can(route.backend, task, methods, inputs, place, eager)
    except cuda.GpuFault as fault:
        fault.warn()
    return _first_that_can("xla", task, methods, inputs, place, eager)


def kept_on_the_cpu(
    route: Route, task: Task, methods: MethodChoice, inputs: Inputs
) -> native.KeptTile | None:
    """The memory for solving these members again, if `run_on` would fuse them on the CPU."""
    place = eager_place(route.device, inputs.members)
    for _, run, solvers in _candidates(route.backend, task, methods, place, eager=True):
        if run is not native.run:
            break
        with contextlib.suppress(Unsupported):
            return native.KeptTile(task, solvers, inputs)
    return None


def _first_that_can(
    backend: str, task: Task, methods: MethodChoice, inputs: Inputs, place: Place, eager: bool
) -> Rowed:
    refusal = None
    for name, run, solvers in _candidates(backend, task, methods, place, eager):
        try:
            outcome = run(task, solvers, inputs, place)
        except Unsupported as error:
            refusal = error
        else:
            note_what_ran(name, place)
            return outcome
    elsewhere = ', or device="cpu"' if place.kind == "gpu" and backend == "fused" else ""
    raise InputError(
        f'backend="{backend}" cannot take {refusal}, which this solve of '
        f'{task.spec.layout.equations.name!r} has. Leave `backend` out, or choose "xla"{elsewhere}.'
    )


def _candidates(
    backend: str, task: Task, methods: MethodChoice, place: Place, eager: bool
) -> Iterator[tuple[str, Backend, Solvers]]:
    solvers, on_cpu = methods.solvers(differentiated=task.spec.order > 0), place.kind == "cpu"
    if backend == "diffrax":
        yield backend, diffeqsolve.run, solvers
    if backend == "fused" or (backend == "auto" and (on_cpu or FUSED_BY_DEFAULT_ON_GPUS)):
        plain, under_jit = (native.run, callback.run) if on_cpu else (cuda.run, cuda.run_traced)
        fused = plain if eager else under_jit
        if series := methods.series(task.spec.layout, differentiated=task.spec.order > 0):
            yield "fused", fused, (series, *solvers)
        yield "fused", fused, solvers
    if backend in ("xla", "auto"):
        yield "xla", pool.run if eager else traced.run, solvers
