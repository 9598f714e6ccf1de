"""The slow flow on a face of the domain, where a fast variable rests at 0 or 1.

The variable is never quite there. Its distance shrinks and grows at its transversal rate, so the
integral of that rate, the depth, is the logarithm of the distance. An orbit leaves the face when
the depth is back at zero.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, Leaves, array_module, namespace
from ..._errors import InputError
from ...model import (
    Domain,
    Fraction,
    Model,
    Rates,
    Real,
    Sweep,
    equations_of,
    names,
    rebuild,
)
from ...questions import Entry
from ...results import Status
from ...solve import (
    Crossing,
    Ensemble,
    EventLog,
    Samples,
    Settings,
    System,
    field_of,
    flat_coordinates,
    layout_of,
    per_member,
)
from .split import VANISHING, Split

# No user's state can have this name. It is the last entry of a face's state.
DEPTH = "transversal depth"
POINTS = 201
_FOREVER = 1e100


@dataclasses.dataclass(frozen=True)
class _WithDepth:
    """A model's rates and that of the depth. A class, so that equal faces share compiled code."""

    rates: Rates
    state_names: tuple[str, ...]
    fast: Entry
    domain: type[Domain]
    per_capita: bool
    small: str | None

    def __call__(self, t: Any, s: Any, p: Any) -> dict[str, Any]:
        name, index = self.fast.name, self.fast.index
        state = jnp.asarray(s[name])

        def rates_at(value: Array) -> dict[str, Any]:
            states = {key: s[key] for key in self.state_names} | {name: state.at[index].set(value)}
            rates = dict(self.rates(t, names.states(states), p))
            own = jnp.broadcast_to(jnp.asarray(rates[name], state.dtype), state.shape)
            return rates | {name: own}

        edge = jax.lax.stop_gradient(state[index])
        rates = rates_at(edge)
        if self.per_capita:
            across = rates[name][index] * (1 - 2 * edge if self.domain is Fraction else 1)
            inflow = jnp.zeros_like(edge)
        else:
            point = (edge,), (jnp.ones_like(edge),)
            inflow, across = jax.jvp(lambda value: rates_at(value)[name][index], *point)
        factor = 1 if self.small is None else p[self.small]
        # An inflow is kept, so that a face which is not invariant shows as such.
        held = rates[name].at[index].set(jax.lax.stop_gradient(factor * inflow))
        return rates | {name: held, DEPTH: factor * across}


def _depth(system: System, t: Array, u: Leaves) -> Array:
    return u[-1]


class Stay(NamedTuple):
    """A stay on a face, with a row for each member. States are coordinates, the depth last."""

    time: np.ndarray
    end: np.ndarray
    status: np.ndarray


@dataclasses.dataclass(frozen=True)
class SlowFace:
    """Members whose entry `fast` is held on an edge, with the depth as one more state."""

    ensemble: Ensemble
    fast: int

    @classmethod
    def of(cls, model: Model, over: Sweep | None, fast: str, small: str | None) -> "SlowFace":
        """Check a user's names. Each member starts on the edge nearest its start."""
        layout, equations = layout_of(model), equations_of(model)
        position, entry = Split.of(model, fast, small).fast, Entry.named(layout, fast)
        domain = equations.domains[equations.state_names.index(entry.name)]
        if domain is Real:
            raise InputError(
                f"`fast` must be a population or a fraction, which can rest on an edge of its "
                f"domain, but {fast!r} is Real."
            )
        how = equations.state_names, entry, domain, entry.name in equations.per_capita, small
        extended = rebuild(
            model,
            initial=(*model.initial.values(), np.float64(0)),
            sides=tuple(_WithDepth(side, *how) for side in equations.sides),
            state_names=(*equations.state_names, DEPTH),
            domains=(*equations.domains, Real),
        )
        ensemble = Ensemble.of(extended, over, numbers_each=3 * POINTS * (layout.size + 1))
        if small is not None:
            ensemble = ensemble.with_params({small: np.full(len(ensemble), VANISHING)})
        value = ensemble.layout.decode(ensemble.u, ensemble.linear)[:, position]
        return cls(ensemble, position).at(ensemble.u, (domain is Fraction) & (value > 0.5))

    def at(self, u: np.ndarray, edge: Any) -> "SlowFace":
        """The same members, landing at `u` on this edge."""
        xp, entry = array_module((u, edge, self.ensemble)), np.arange(u.shape[1])
        u = xp.where(
            entry == self.fast, xp.reshape(edge, (-1, 1)), xp.where(entry == entry[-1], 0, u)
        )
        return SlowFace(self.ensemble.at(u, self.ensemble.linear | (entry == self.fast)), self.fast)

    def take(self, index: np.ndarray) -> "SlowFace":
        return SlowFace(self.ensemble.take(index), self.fast)

    def states(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Coordinates with the axes `(member, ..., entry)`, by name in the user's terms."""
        layout, linear = self.ensemble.layout, self.ensemble.linear
        return layout.named(layout.decode(u, linear[:, *[None] * (u.ndim - 2)]))

    def until_exit(self, settings: Settings) -> Stay:
        """Follow the slow flow until the orbit leaves. If it never does, the time is infinite."""
        attracts = ~(self.ensemble.evaluate(_first_rate) >= 0)
        xp = namespace(self.ensemble)
        outcome = self._follow(settings, xp.where(attracts, _FOREVER, 0.0), exits=True)
        left = ~attracts | (outcome.observed[1].total > 0)
        time = xp.where(left, outcome.t, xp.where(outcome.status == int(Status.OK), np.inf, np.nan))
        return Stay(time, xp.where(left[:, None], outcome.u, np.nan), self._status(outcome))

    def during(self, settings: Settings, time: np.ndarray) -> tuple[Stay, np.ndarray]:
        """Follow it for this long. Also gives the path at `POINTS` even times, ends included."""
        xp = namespace(self.ensemble, time)
        outcome = self._follow(settings, xp.where(xp.isfinite(time), time, 0), exits=False)
        path = xp.where(xp.isfinite(time)[:, None, None], outcome.observed[0], np.nan)
        return Stay(time, path[:, -1], self._status(outcome)), path

    def _follow(self, settings: Settings, t1: np.ndarray, *, exits: bool) -> Any:
        path = Samples(per_member(t1[:, None] * np.linspace(0, 1, POINTS)), flat_coordinates)
        log, leaving = EventLog(1, limit=1 if exits else 2**30), Crossing(_depth, direction=1)
        return self.ensemble.integrate(settings, 0.0, t1, path, log, events=[leaving])

    def _status(self, outcome: Any) -> np.ndarray:
        moved = outcome.u[:, self.fast] != self.ensemble.u[:, self.fast]
        return array_module((moved, outcome)).where(
            moved, int(Status.NOT_APPLICABLE), outcome.status
        )


def first_failure(statuses: Sequence[np.ndarray]) -> np.ndarray:
    """For each member, the first status that is not OK."""
    failed = [status != int(Status.OK) for status in statuses]
    return array_module(statuses).select(failed, statuses, int(Status.OK))


def _first_rate(system: System, flat: Array) -> Array:
    field, t = field_of(system.layout), jnp.zeros(())
    u, mode, _ = field.enter(system, t, system.layout.split(flat), 1e-12)
    return field.rate(system, t, u, mode)[-1]
