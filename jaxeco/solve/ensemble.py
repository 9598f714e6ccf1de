"""A model and a sweep, laid out as members, and the calls that integrate them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array, array_module, choose, is_eager, is_traced
from .._compiled import compiled
from .._errors import InputError, check_known
from .._memory import check_room
from ..model import REPLICATE, Axis, Forcing, Model, Sweep, equations_of, param_arrays, shapes_of
from ..numerics.batches import in_batches, rows_of
from .backends.derivatives import solve_members
from .backends.devices import on_the_cpu
from .backends.tiles import NARROW
from .events.event import Event
from .methods.choice import MethodChoice
from .noise.draws import KEY, keys_of
from .observers.observer import Observer
from .observers.rest import FOREVER
from .settings import Settings
from .step.inputs import Inputs, Member, Skeleton, per_member
from .step.stepper import Outcome, StepSpec
from .step.tangents import Tangents
from .step.task import Plain, Task
from .system.coordinates import Layout
from .system.filippov import HELD_MODE
from .system.forcings import is_in_range
from .system.system import System

# A number, or one for each member.
Times = Float[Array, "*#member"] | float
Budget = Int[Array, " member"] | None
Job = tuple[Task, MethodChoice, Inputs]


class By(NamedTuple):
    """What to differentiate a solve by: the start's entries, and then these in this order."""

    end_time: bool = False
    params: tuple[str, ...] = ()
    # The class that carries the derivatives.
    tangents: type[Tangents] = Tangents
    # Whether the start's entries are among them.
    start: bool = True


class Segments(NamedTuple):
    """Where each member's flow takes it, and the derivatives of that end."""

    ends: Float[Array, "member entry"]
    monodromy: Float[Array, "member entry entry"]
    by_end_time: Float[Array, "member entry"]
    by_params: Float[Array, "member entry direction"]
    status: Int[Array, " member"]
    steps: Int[Array, " member"]

    @classmethod
    def of(cls, outcome: Outcome, change: Outcome) -> "Segments":
        """From the derivatives by the start, the end time and any parameters."""
        slopes, size = array_module(outcome).moveaxis(change.u, 0, -1), outcome.u.shape[-1]
        parts = slopes[..., :size], slopes[..., size], slopes[..., size + 1 :]
        return cls(outcome.u, *parts, outcome.status, outcome.steps)

    def by_member(self, count: int) -> "Segments":
        """For so many members with equally many segments each, which get the second axis."""
        return jax.tree.map(lambda x: x.reshape(count, len(x) // count, *x.shape[1:]), self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Members in a row, each with its start in flat solver coordinates and its parameters.

    Scalar parameters always have a value for each member, so that one compiled kernel serves
    every sweep. Arrays are `shared` unless they are swept.
    """

    layout: Layout = dataclasses.field(metadata={"static": True})
    u: Float[Array, "member entry"]
    linear: Bool[Array, "member entry"]
    params: dict[str, Float[Array, "member ..."]]
    shared: dict[str, Array]

    @classmethod
    def of(cls, model: Model, over: Sweep | None, *, numbers_each: int = 0) -> "Ensemble":
        """Check a model and a sweep, and lay them out. `numbers_each` is the size of an answer."""
        layout = layout_of(model)
        sweep = checked_sweep(model, over)
        count, initial, given = sweep.size, model.initial, param_arrays(model)
        numbers = 2 * numbers_each + 4 * layout.size + len(sweep.names) + 8
        check_room(count, 8 * numbers)
        swept = sweep.members()
        values = initial | given
        xp = array_module((values, swept))

        def column(name: str) -> Array:
            if name in swept:
                return xp.asarray(swept[name])
            own = xp if xp is np else array_module(values[name])
            return own.broadcast_to(values[name], (count, *np.shape(values[name])))

        starts = tuple(swept[name] if name in swept else column(name) for name in initial)
        u, linear = layout.encode(layout.join(starts))
        shared = {k: v for k, v in given.items() if np.ndim(v) and k not in swept}
        params = {name: column(name) for name in given if name not in shared}
        return cls(layout, u, linear, params, shared)

    def __len__(self) -> int:
        return len(self.u)

    def take(self, index: Array) -> "Ensemble":
        """The members at these positions, which may repeat."""
        xp = array_module(index)
        own = self.u, self.linear, self.params
        u, linear, params = jax.tree.map(lambda x: (x if xp is np else xp.asarray(x))[index], own)
        return Ensemble(self.layout, u, linear, params, self.shared)

    def repeat(self, times: int) -> "Ensemble":
        """Each member several times in a row."""
        return self.take(np.repeat(np.arange(len(self)), times))

    def at(self, u: Array, linear: Array | None = None) -> "Ensemble":
        """The same members, starting elsewhere."""
        return dataclasses.replace(self, u=u, linear=self.linear if linear is None else linear)

    def with_params(self, params: Mapping[str, Array]) -> "Ensemble":
        """The same members with other parameters, each with a row for every member."""
        shared = {name: value for name, value in self.shared.items() if name not in params}
        return dataclasses.replace(self, params={**self.params, **params}, shared=shared)

    def moving_only(self, wanted: Bool[Array, " member"]) -> "Ensemble":
        """The same members, of which the others pass no derivative, not even NaN, to any input."""

        def held(x: Array) -> Array:
            return choose(wanted, x, jax.lax.stop_gradient(x)) if is_traced(x) else x

        traced = {name: x for name, x in self.shared.items() if is_traced(x)}
        rows = {name: jnp.broadcast_to(x, (len(self), *x.shape)) for name, x in traced.items()}
        return self.with_params(jax.tree.map(held, self.params | rows)).at(held(self.u))

    def inputs_summed(self) -> Float[Array, " member"]:
        """A number that changes with each start and parameter of a member."""
        own = [x.reshape(len(self), -1) for x in (self.u, *self.params.values())]
        parts = (x for x in (*own, *map(jnp.ravel, self.shared.values())) if is_traced(x))
        # Unequal weights keep two changes from cancelling.
        weighted = (
            x @ np.sqrt(k + 2 + np.arange(x.shape[-1]) / np.pi) for k, x in enumerate(parts)
        )
        return sum(weighted, jnp.zeros(len(self)))

    def seeded(self, seed: int, *positions: Int[np.ndarray, "#member"] | int) -> "Ensemble":
        """The same members with Brownian motions. Those with equal `positions` share theirs."""
        return self.with_params({KEY: np.broadcast_to(keys_of(seed, *positions), len(self))})

    def in_modes(self, modes: Int[np.ndarray, " member"]) -> "Ensemble":
        """The same members of a switching model, which keep these modes and ignore the surface."""
        layout = dataclasses.replace(self.layout, holds_mode=True)
        return dataclasses.replace(self, layout=layout).with_params({HELD_MODE: modes * 1.0})

    def map(self, function: Callable[..., Any], *each: Any) -> Any:
        """Apply `function(system, *arguments)` to every member. Call this inside `jit`."""

        def apply(linear: Array, params: dict[str, Array], *arguments: Any) -> Any:
            flags, one = self.layout.split(linear), jnp.ones(())
            system = System(self.layout, params | self.shared, one, one, flags, flags)
            return function(system, *arguments)

        return jax.vmap(apply)(self.linear, self.params, *each)

    def evaluate(self, function: Callable[..., Any], *each: Any, batch: int = NARROW) -> Any:
        """Apply a hashable `function(system, u, *each)` to every member, inside `jit` or not.

        From plain Python it is compiled once, for the CPU and `batch` members at a time.
        """
        if not is_eager((self, each)):
            return _mapped(function, self, *each)
        members, each = jax.tree.map(np.asarray, (self, each))
        with on_the_cpu():
            return in_batches(
                lambda rows: _mapped(function, members.take(rows), *rows_of(each, rows)),
                len(self),
                batch,
            )

    def integrate(
        self,
        settings: Settings,
        t0: Times,
        t1: Times,
        *observers: Observer,
        events: Sequence[Event] = (),
        max_steps: Budget = None,
        long_steps: bool = False,
    ) -> Outcome:
        """Integrate every member from `t0` to `t1`. A member with `t1 == t0` costs nothing.

        Args:
            settings: Tolerances and solver.
            t0: A number, or one for each member.
            t1: Likewise.
            *observers: What to keep of each trajectory.
            events: What to locate, in the order that `Step.fired` reports them.
            max_steps: A budget for each member, in place of that of the settings.
            long_steps: Whether the observers can do with the few steps of a method of order 8.

        Returns:
            An `Outcome` with a leading axis of members. JAX's transformations work through it.
        """
        job = self.job(settings, t0, t1, observers, events, max_steps, long_steps)
        return solve_members(settings.route, *job)

    def job(
        self,
        settings: Settings,
        t0: Times,
        t1: Times,
        observers: tuple[Observer, ...],
        events: Sequence[Event] = (),
        max_steps: Budget = None,
        long_steps: bool = False,
    ) -> Job:
        """What a back end is given for `integrate`."""
        skeleton, extras = Skeleton.of((observers, tuple(events)))
        inputs = self._inputs(settings, t0, t1, extras, max_steps)
        return Plain(StepSpec(self.layout, skeleton)), self._methods(settings, long_steps), inputs

    def differentiate(
        self, by: By, settings: Settings, t0: Times, t1: Times, *observers: Observer
    ) -> tuple[Outcome, Outcome]:
        """The outcome, and its derivatives, which have a first axis with a direction an entry."""
        return solve_members(settings.route, *self.job_with_slopes(by, settings, t0, t1, observers))

    def job_with_slopes(
        self, by: By, settings: Settings, t0: Times, t1: Times, observers: tuple[Observer, ...]
    ) -> Job:
        """What a back end is given for `differentiate`."""
        skeleton, extras = Skeleton.of((observers, ()))
        inputs = self._inputs(settings, t0, t1, extras, None)
        at = inputs.positions()
        spec = StepSpec(self.layout, skeleton, order=1, has_frame=by.tangents.is_frame)
        varied: Any = at.u, *[at.t1] * by.end_time, *(at.params[name] for name in by.params)
        task = by.tangents(Plain(spec), varied if by.start else varied[1:])
        return task, self._methods(settings, False), inputs

    def shoot(
        self, settings: Settings, t0: Times, t1: Times, params: Sequence[str] = ()
    ) -> Segments:
        """Integrate every member as a segment of multiple shooting."""
        return Segments.of(*self.differentiate(By(True, tuple(params)), settings, t0, t1))

    def check_range(self, t0: Times, t1: Times, *, idle_too: bool = True) -> None:
        """Refuse a run that is sure to leave a forcing's times. Others get a status if they do."""
        for forced in self.layout.equations.forcings:
            times = (self.params | self.shared)[forced.times]
            if forced.repeats or is_traced((times, t0, t1)):
                continue
            first, last, begin, end = np.broadcast_arrays(times[..., 0], times[..., -1], t0, t1)
            late = ~is_in_range(first, last, end) & (end < FOREVER)
            outside = ~is_in_range(first, last, begin) | late
            for k in np.flatnonzero(outside & ((end > begin) | idle_too))[:1]:
                beyond = end.flat[k] if late.flat[k] else begin.flat[k]
                raise InputError(
                    f"The time t = {beyond:.15g} is outside the range of the Forcing of "
                    f"{forced.name!r}, {first.flat[k]:.15g} to {last.flat[k]:.15g}. Extend that "
                    "series, or begin (`t0=`) and end the run within it."
                )

    def after(self, outcome: Outcome) -> "Ensemble":
        """The same members, starting where they ended."""
        return self.at(outcome.u, outcome.linear)

    def _methods(self, settings: Settings, long_steps: bool) -> MethodChoice:
        if self.layout.equations.noise is None:
            return settings.methods(long_steps=long_steps)
        if not isinstance(settings.solver, str):
            raise InputError(
                f'{self.layout.equations.name!r} has noise, so `solver` must be "auto", '
                '"explicit" or "stiff". Set the accuracy with `rtol`.'
            )
        assert KEY in self.params, "A noisy ensemble must be `seeded`."
        return MethodChoice(settings.solver, None, long_steps=False, noisy=True)

    def _inputs(
        self, settings: Settings, t0: Times, t1: Times, extras: tuple[Array, ...], budget: Budget
    ) -> Inputs:
        def times(t: Times) -> Array:
            return per_member(array_module(t).broadcast_to(t, (len(self),)).astype(float))

        self.check_range(t0, t1, idle_too=False)
        member = Member(
            u=per_member(self.u),
            linear=per_member(self.linear),
            t0=times(t0),
            t1=times(t1),
            params={name: per_member(rows) for name, rows in self.params.items()} | self.shared,
            rtol=settings.rtol,
            atol=settings.atol,
            max_steps=settings.max_steps if budget is None else per_member(budget),
            extras=extras,
        )
        times_of = [name for x in self.layout.equations.forcings for name in (x.times, x.period)]
        return Inputs(*(_cast(part, settings.dtype, times_of) for part in Inputs.of(member)))


def layout_of(model: Model) -> Layout:
    if not isinstance(model, Model):
        hint = " Call it first, as in `je.models.food_web()`." if callable(model) else ""
        raise InputError(f"Expected a model, but got {model!r}.{hint}")
    shapes = shapes_of(model)
    return Layout(equations_of(model).frozen(*shapes), *shapes)


def checked_sweep(model: Model, over: Sweep | None) -> Sweep:
    """The sweep, empty for None, once its names, shapes and starts suit the model."""
    if over is None:
        return Sweep(())
    if not isinstance(over, Sweep):
        raise InputError(f"`over` must come from je.grid, je.paired or je.design, but is {over!r}.")
    values = model.initial | param_arrays(model)
    domains = dict(zip(equations_of(model).state_names, equations_of(model).domains, strict=True))
    for axis in (axis for axis in over.axes if axis.names != (REPLICATE,)):
        axis = axis if isinstance(axis, Axis) else axis.outline()
        for name, column in zip(axis.names, axis.columns, strict=True):
            check_known("parameter or state", values, name)
            if column.shape[1:] != np.shape(values[name]):
                forced = isinstance(model.params.get(name), Forcing)
                raise InputError(
                    f"{name!r} has the shape {np.shape(values[name])}, so its {len(column)} swept "
                    f"values need {(len(column), *np.shape(values[name]))}, not {column.shape}."
                    + " It follows a forcing: give a row of values, or a Forcing, a member."
                    * forced
                )
            if name in domains:
                domains[name].check(f"The swept start of {name!r}", column)
            if noise := equations_of(model).noise:
                noise.check({name: column})
    return over


@compiled(static_argnums=0)
def _mapped(function: Callable[..., Any], members: Ensemble, *each: Any) -> Any:
    return members.map(function, members.u, *each)


def _cast(member: Member, dtype: np.dtype, time_params: Sequence[str]) -> Member:
    """In the precision of the solve, but for the times, and the extras, which may be times."""

    def cast(tree: Any, real: Any) -> Any:
        def one(value: Any) -> Array:
            xp = jnp if isinstance(value, jax.core.Tracer) else np
            array = xp.asarray(value)
            return xp.asarray(array, {"f": real, "i": np.int32}.get(array.dtype.kind, array.dtype))

        return jax.tree.map(one, tree)

    t0, t1, extras = cast((member.t0, member.t1, member.extras), np.float64)
    narrow = cast(member._replace(t0=None, t1=None, extras=()), dtype)  # type: ignore[arg-type]
    wide = cast({k: member.params[k] for k in time_params if k in member.params}, np.float64)
    return narrow._replace(t0=t0, t1=t1, extras=extras, params=narrow.params | wide)
