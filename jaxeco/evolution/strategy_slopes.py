"""How singular strategies move with the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Array
from ..dynamics.attractors.attractor import IRREGULAR_HAS_NO_SLOPE, Search
from ..dynamics.attractors.slopes import MovingAttractor
from ..model import Model, Sweep
from ..numerics.slopes import warn_where
from ..questions import Slope, settings_for_slopes
from ..results import Result
from ..solve import Ensemble
from .fitness.averages import closed_fitness
from .fitness.singular_limit import NO_SLOPES
from .lineages import with_lineages
from .species import chosen_trait


def slopes(
    found: Result, model: Model, *, over: Sweep | None, trait: str | None, **rest: Any
) -> dict[str, Slope]:
    """The strategies and the residents of the scan are solved together."""
    if rest["fast"] is not None:
        warn_where(found.ok, NO_SLOPES)
        return {}
    settings, (species, trait) = settings_for_slopes(rest), chosen_trait(model, trait)
    single, species = with_lineages(model, species, 1)
    ensemble, k, shape = (
        Ensemble.of(single, over),
        species.traits.index(trait),
        np.shape(single.params[trait]),
    )
    count, width = len(ensemble), found["trait"].shape[-1]
    scan = jnp.where(found["viable"], found["resident"], np.nan).reshape(count, -1)
    values = jnp.hstack([found["trait"].reshape(count, width), scan])

    def residents(values: Array) -> Ensemble:
        return ensemble.repeat(values.shape[1]).with_params({trait: values.reshape(-1, *shape)})

    there = jnp.isfinite(values).ravel()
    attractors = MovingAttractor.of(residents(values), settings, Search(), there)
    closed = attractors.closed.reshape(values.shape)
    warn_where(there & ~attractors.closed, IRREGULAR_HAS_NO_SLOPE)

    def selection(moving: MovingAttractor) -> tuple[Array, Array]:
        fitness = closed_fitness(
            species, moving.members, moving.found.loop, moving.closed, settings
        )
        own = fitness.gradient[:, 0, k], fitness.curvature[:, 0, k, k]
        return own[0].reshape(count, -1), own[1].reshape(count, -1)

    gradient, steepness = selection(attractors)[0], found["gradient_slope"].reshape(count, width)
    answers = {"gradient": Slope(gradient[:, width:], closed[:, width:])}
    if not width:
        return answers
    regular = closed[:, :width] & (steepness != 0) & jnp.isfinite(steepness)
    warn_where(
        closed[:, :width] & ~regular,
        "A degenerate strategy, or one at a jump of the gradient, has the derivative NaN.",
    )
    change = gradient[:, :width] - jax.lax.stop_gradient(gradient[:, :width])
    moved = values[:, :width] - jnp.where(regular, change, 0) / jnp.where(regular, steepness, 1)
    first = attractors.take(np.arange(values.size).reshape(values.shape)[:, :width].ravel())
    (_, curvature), (slope, _) = jax.jvp(
        lambda values: selection(first.with_members(residents(values), settings)),
        (moved,),
        (jnp.ones_like(moved),),
    )
    arrays = {"trait": moved, "d2_mutant": curvature, "d2_resident": curvature - 2 * slope}
    arrays |= {"gradient_slope": slope, "error": np.zeros(moved.shape)}
    return answers | {name: Slope(x, regular) for name, x in arrays.items()}
