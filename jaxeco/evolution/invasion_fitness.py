"""Who can invade whom."""

from typing import Any, Unpack

import numpy as np

from .._arrays import Array, array_module, as_floats, is_eager, is_traced
from .._errors import InputError
from ..dynamics.attractors.attractor import IRREGULAR
from ..model import Axis, Model, Sweep
from ..questions import (
    Answer,
    checked_count,
    checked_number,
    noise_record,
    question_with_noise,
    require_eager,
    seeded,
    settings_for,
)
from ..results import Result
from ..solve import Ensemble, SolverOptions, checked_sweep, layout_of
from .fitness.averages import ATTRACTORS, DEFAULT_LAPS, warn_of_thresholds
from .fitness.borders import Kinks, warn_of_kinks
from .fitness.noisy import check_shared_noise, noisy_fitness
from .fitness.singular_limit import averaging_for
from .lineages import with_lineages
from .species import chosen_trait


@question_with_noise
def invasion_fitness(
    model: Model,
    *,
    resident: Any = None,
    mutant: Any = None,
    trait: str | None = None,
    over: Sweep | None = None,
    fast: str | None = None,
    small: str | None = None,
    laps: int = DEFAULT_LAPS,
    duration: Any = None,
    seed: int = 0,
    **options: Unpack[SolverOptions],
) -> Result:
    """The long-run growth rate of rare mutants on the attractor of each resident.

    The attractor is the one that the model's start leads to, and is found once for all mutants.
    The average is exact at an equilibrium and over one period of a cycle, forced or not. A mutant
    with stages gets its dominant Floquet exponent. Only an attractor that never repeats is
    averaged over a window.

    With noise, it is the growth of the mutant's logarithm along one long path. The mutant has the
    per-capita noise of its species, at its own trait value, which costs it half the variance.

    `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jacfwd` work through this call, and include the
    change of the attractor. The derivatives of an average over a window are NaN, and a noisy
    model must be asked outside them.

    Args:
        model: A model with a `Trait`.
        resident: The residents' trait values. A row of several is a community of lineages, as in
            `[[1.0, 4.0]]`. By default, the model's own value.
        mutant: The mutants' trait values. By default, those of the residents.
        trait: Which trait, if the model has several. The others keep their values.
        over: Further parameters to sweep. Their axes come first.
        fast: The fast one of two states, to average over the singular cycle. The call must then be
            outside `jit`, `vmap` and `grad`.
        small: The parameter that makes it fast, as for `singular_orbit`.
        laps: The length of a window, in oscillations of the resident.
        duration: The time to average a noisy model over. The default is a member's own: ten times
            the time that it covers in its first 10,000 steps.
        seed: Chooses the noise, which all residents share.
        **options: See `SolverOptions`. `rtol` defaults to 1e-11, or 1e-3 with noise.

    Returns:
        "fitness" with the axes `(resident, mutant)`, and its standard "error", which is 0 unless
        the "attractor" is "irregular" and not an "equilibrium" or a "cycle". For each resident,
        or each lineage of a community: whether it is "viable", and the selection "gradient" and
        the "curvature", which are the first two derivatives by the mutant's trait at its own.
        Exactly on a kink of fitness the curvature is infinite, and a warning says so.

        A resident that cannot persist is no failure. Its mutants meet what is left without it.

    Examples:
        >>> import jaxeco as je
        >>> pip = je.invasion_fitness(je.models.cycling_predators(), resident=range(1, 10))
        >>> round(float(pip["fitness"][1, 2]), 6), bool(pip["viable"][8])
        (0.000236, False)
    """
    noisy, laps = layout_of(model).equations.noise is not None, checked_count("laps", laps)
    settings = settings_for(model, options, rtol=1e-11)
    if noisy or fast is not None:
        require_eager("invasion_fitness", model, over, resident, mutant, duration)
    if duration is not None:
        duration = checked_number("duration", duration, positive=True)
        if not noisy:
            raise InputError("`duration` is for a model with noise. Without, a window is `laps`.")
    species, trait = chosen_trait(model, trait)
    own = model.params[trait]
    residents = _checked_values("resident", own[None] if resident is None else resident, 2)
    if mutant is None:
        mutant = residents.ravel() if is_traced(residents) else _distinct(residents)
    mutants = _checked_values("mutant", mutant, 1)
    lineages = residents.shape[1] if residents.ndim == 2 else 1
    community, species = with_lineages(model, species, lineages)
    averaging = averaging_for(community, settings, laps, fast, small)
    sweep = checked_sweep(community, over)
    if trait in sweep.names:
        raise InputError(f"Give the values of the trait {trait!r} as `resident`, not in `over`.")

    shaped = residents.reshape(len(residents), *np.shape(community.params[trait]))
    members = Sweep((*sweep.axes, Axis((trait,), (shaped,))))
    ensemble = Ensemble.of(
        community, members, numbers_each=16 * (len(mutants) + (200 if fast else 32))
    )
    # A mutant has the other traits of the first lineage.
    first, column = species.residents(ensemble)[:, :1], species.traits.index(trait)
    varied = np.arange(len(species.traits)) == column
    strategies = array_module((mutants, first)).where(varied, mutants[:, None], first)
    species.stages(ensemble)

    ensemble = seeded(ensemble, members, seed)
    if noisy:
        check_shared_noise(species, ensemble, lineages)
        warn_of_thresholds(species, kind := np.full(len(ensemble), IRREGULAR))
        average, durations = noisy_fitness(species, ensemble, settings, strategies, duration)
    else:
        found = averaging.find(ensemble)
        kind, average = found.kind, averaging.fitness(species, ensemble, found, strategies)
    curvature = average.fitness.curvature[..., column, column]
    if not noisy and is_eager((ensemble, curvature)):
        turns = Kinks((species,)).turns(ensemble, found).reshape(*curvature.shape, -1)[..., column]
        if (turns := turns * average.present).any():
            warn_of_kinks(trait)
            curvature = np.where(turns == 0, curvature, np.copysign(np.inf, turns))

    labelled = Sweep((*sweep.axes, Axis(("resident",), (residents,))))
    answer = Answer("invasion_fitness", model, labelled, average.status)
    label = answer.labels.get(trait, trait)
    answer.labels["resident"] = f"resident {label}"
    answer.axis("mutant", mutants, label=f"mutant {label}")
    answer.add("fitness", average.fitness.of_mutants, "mutant")
    answer.add("error", average.error.of_mutants, "mutant")
    answer.add("attractor", kind, categories=ATTRACTORS)
    if noisy:
        answer.add("duration", durations)
    for name, values in (
        ("viable", average.present & (average.status == 0)[:, None]),
        ("gradient", average.fitness.gradient[..., column]),
        ("curvature", curvature),
    ):
        if residents.ndim == 2:
            answer.add(name, values, "resident_index")
        else:
            answer.add(name, values[:, 0])
    return answer.result(
        settings, trait=trait, laps=laps, fast=fast, small=small, **noise_record(model, seed)
    )


def _checked_values(name: str, values: Any, most_axes: int) -> Array:
    array = as_floats(f"`{name}`", values)
    array = array if array.ndim else array[None]
    if array.ndim > most_axes or not array.size:
        rows = ", or a row of them for each community" if most_axes > 1 else ""
        raise InputError(
            f"`{name}` must be a list of trait values{rows}, but has the shape {array.shape}."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"`{name}` must be finite, but holds {array[~np.isfinite(array)][0]}.")
    return array


def _distinct(residents: np.ndarray) -> np.ndarray:
    return residents if residents.ndim == 1 else np.unique(residents)
