"""Eco-evolutionary dynamics in JAX: write a model once, and ask it everything."""

import jax

from . import _moved, models, plot
from ._errors import DerivativeWarning, GpuWarning, InputError, MemberWarning, SearchWarning
from ._version import __version__
from .data.read_series import read_series
from .data.report import DataWarning
from .data.series import Series
from .dynamics.attractors.crossings import crossings
from .dynamics.attractors.lyapunov import lyapunov
from .dynamics.attractors.orbit_diagram import orbit_diagram
from .dynamics.attractors.periodic_orbit import periodic_orbit
from .dynamics.attractors.regimes import regimes
from .dynamics.continuation.question import continuation
from .dynamics.equilibria.question import equilibria
from .dynamics.portrait.question import phase_portrait
from .dynamics.rates import rates
from .dynamics.simulate import simulate
from .dynamics.singular.entry_exit import entry_exit
from .dynamics.singular.singular_orbit import singular_orbit
from .dynamics.singular.slow_manifold import slow_manifold
from .evolution.evolve import evolve
from .evolution.invasion_fitness import invasion_fitness
from .evolution.singular_strategies import singular_strategies
from .inference.bayes.abc import abc
from .inference.bayes.conversion import to_arviz
from .inference.bayes.report import PosteriorWarning
from .inference.bayes.sample import sample
from .inference.fit.question import FitWarning, fit
from .inference.forecast.draws import draws
from .inference.forecast.question import forecast
from .inference.forecast.skill import forecast_skill
from .inference.sensitivity.question import sensitivity
from .inference.series.fitted import fitted_models
from .model import (
    Filippov,
    Forcing,
    Fraction,
    Model,
    Population,
    Real,
    Reset,
    Sweep,
    Trait,
    design,
    grid,
    paired,
)
from .models.fast_slow_trait_limit import fast_slow_trait_orbits
from .models.food_web_limit import food_web_manifolds, food_web_return_map
from .notation import recipe as _recipe
from .results import Result
from .results.load import load
from .solve import Rodas5P, SolverOptions, UnrolledTsit5

# Densities here fall to 1e-100 and return, which single precision cannot follow.
jax.config.update("jax_enable_x64", True)
plot.attach_to_results()
_recipe.attach_to_results()
_moved.keep_old_paths()

__all__ = [
    "DataWarning",
    "DerivativeWarning",
    "Filippov",
    "FitWarning",
    "Forcing",
    "Fraction",
    "GpuWarning",
    "InputError",
    "MemberWarning",
    "Model",
    "Population",
    "PosteriorWarning",
    "Real",
    "Reset",
    "Result",
    "Rodas5P",
    "SearchWarning",
    "Series",
    "SolverOptions",
    "Sweep",
    "Trait",
    "UnrolledTsit5",
    "__version__",
    "abc",
    "continuation",
    "crossings",
    "design",
    "draws",
    "entry_exit",
    "equilibria",
    "evolve",
    "fast_slow_trait_orbits",
    "fit",
    "fitted_models",
    "food_web_manifolds",
    "food_web_return_map",
    "forecast",
    "forecast_skill",
    "grid",
    "invasion_fitness",
    "load",
    "lyapunov",
    "models",
    "orbit_diagram",
    "paired",
    "periodic_orbit",
    "phase_portrait",
    "rates",
    "read_series",
    "regimes",
    "sample",
    "sensitivity",
    "simulate",
    "singular_orbit",
    "singular_strategies",
    "slow_manifold",
    "to_arviz",
]
