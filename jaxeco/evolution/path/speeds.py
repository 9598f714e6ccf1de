"""Speeds of evolution that are functions."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from ..._arrays import Array
from ..._errors import InputError
from ...model import names
from ...numerics.leaves import nonzero
from ...solve import Layout
from ..species import Species


def with_speeds(
    every: Sequence[Species], layout: Layout, functions: Mapping[str, Callable[..., Any]]
) -> tuple[Species | None, ...]:
    """Each species that has such a speed, as one whose selection gradient is weighted by it."""
    equations = layout.equations
    states = dict(zip(equations.state_names, layout.shapes, strict=True))
    params = dict(zip(equations.param_names, layout.param_shapes, strict=True))
    several = tuple(one for one in every if params[one.traits[0]])
    states |= {name: states[name][1:] for one in several for name in one.populations}
    params |= {name: () for one in several for name in one.traits}
    shapes = tuple(states.values()), tuple(params.values())
    frozen = {
        name: equations.freeze(_of_everything(name, function), *shapes, weighted=True)
        for name, function in functions.items()
    }
    return tuple(
        dataclasses.replace(
            one, pace=_Pace(one.traits, tuple(map(frozen.get, one.traits)), several)
        )
        if frozen.keys() & one.traits
        else None
        for one in every
    )


def _of_everything(trait: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """As a function of `(t, s, p)`."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        arguments = inspect.signature(jnp.exp).parameters.values()
    needed = sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in arguments)
    if needed not in (0, 1, 3):
        raise InputError(
            f"The speed of {trait!r} must be a number, a function of that trait, or a function of "
            f"(t, s, p), but takes {needed} arguments."
        )

    def speed(t: Any, s: Any, p: Any) -> Any:
        return function(t, s, p) if needed == 3 else function(p[trait])

    return speed


@dataclasses.dataclass(frozen=True)
class _Pace:
    """The speeds of one lineage's traits. They see each species as a single population."""

    traits: tuple[str, ...]
    functions: tuple[Any, ...]
    # The species that have an axis of lineages.
    several: tuple[Species, ...]

    def __call__(self, t: Array, s: Any, p: Any, strategy: Array) -> Array:
        totals: dict[str, Array] = {}
        means: dict[str, Array] = {}
        for species in self.several:
            count = len(p[species.traits[0]])
            sizes = sum(s[name].reshape(count, -1).sum(axis=1) for name in species.populations)
            shares = sizes / nonzero(jnp.sum(sizes))
            totals |= {name: s[name].sum(axis=0) for name in species.populations}
            means |= {name: p[name][0] + shares @ (p[name] - p[name][0]) for name in species.traits}
        own = dict(zip(self.traits, strategy, strict=True))
        point = t, names.replaced(s, totals), names.replaced(p, means | own)
        values = [1.0 if f is None else jnp.reshape(f(*point), ()) for f in self.functions]
        speeds = jnp.array(values, strategy.dtype)
        return jnp.where(speeds < 0, jnp.nan, speeds)
