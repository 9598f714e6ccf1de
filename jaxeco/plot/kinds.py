"""The function that draws each kind of result: `draw(result, ax, **options)`."""

from collections.abc import Callable
from typing import Any

from .draws import dynamics as drawn_dynamics
from .draws import evolution as drawn_evolution
from .dynamics import (
    continuation,
    crossings,
    equilibria,
    lyapunov,
    orbit_diagram,
    periodic_orbit,
    phase_portrait,
    rates,
    regimes,
    simulation,
)
from .evolution import evolve, invasion_fitness, singular_strategies
from .inference import abc, fit, forecast, sample, sensitivity
from .singular import (
    entry_exit,
    food_web_manifolds,
    food_web_return_map,
    singular_orbit,
    slow_manifold,
)

# Saved results hold these names, so they never change.
FIGURES: dict[str, Callable[..., Any]] = {
    "abc": abc.draw,
    "continuation": continuation.draw,
    "crossings": crossings.draw,
    "entry_exit": entry_exit.draw,
    "equilibria": equilibria.draw,
    "evolve": evolve.draw,
    "fit": fit.draw,
    "food_web_manifolds": food_web_manifolds.draw,
    "food_web_return_map": food_web_return_map.draw,
    "forecast": forecast.draw,
    "forecast_skill": forecast.draw_skill,
    "invasion_fitness": invasion_fitness.draw,
    "lyapunov": lyapunov.draw,
    "orbit_diagram": orbit_diagram.draw,
    "periodic_orbit": periodic_orbit.draw,
    "phase_portrait": phase_portrait.draw,
    "rates": rates.draw,
    "regimes": regimes.draw,
    "sample": sample.draw,
    "sensitivity": sensitivity.draw,
    "simulation": simulation.draw,
    "singular_orbit": singular_orbit.draw,
    "singular_strategies": singular_strategies.draw,
    "slow_manifold": slow_manifold.draw,
}

# These take the place of the figures above while the draws of a fit vary.
OVER_DRAWS: dict[str, Callable[..., Any]] = {
    "equilibria": drawn_dynamics.equilibria,
    "invasion_fitness": drawn_evolution.invasion_fitness,
    "lyapunov": drawn_dynamics.lyapunov,
    "rates": drawn_dynamics.rates,
    "regimes": drawn_dynamics.regimes,
}
