"""Every question's `grad` and `jacfwd` against differences of its plain answers.

A run checks one cell, and each commit moves on. `--whole-table` checks all.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kinds import KINDS
from numpy.testing import assert_allclose
from user_models import FAST_PREY, FOOD_CHAIN, RINGS, SEASONAL_SIR

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("error::jaxeco.DerivativeWarning")

SMOOTH, SLIDING, FORCED, RESET = "cycle", "sliding", "measured_seasons", "periodic_resets"
EVERY = SMOOTH, SLIDING, FORCED, RESET
CYCLING = SMOOTH, FORCED, RESET
TIGHT = {"rtol": 1e-11}
# For each question: its arguments, the arrays to check, and the kinds that have an answer.
CELLS = {
    "simulate": ({"times": [4.02, 9.0], **TIGHT}, ["y"], EVERY),
    "rates": ({}, ["rate_y"], EVERY),
    "crossings": (
        {"section": {"y": 0.41}, "duration": 40.0, "count": 2, **TIGHT},
        ["time", "x"],
        EVERY,
    ),
    "orbit_diagram": ({"observe": "y", "peaks": 2, **TIGHT}, ["peaks"], EVERY),
    "periodic_orbit": ({}, ["period", "mean_y", "multipliers"], CYCLING),
    "equilibria": ({}, ["x", "y", "eigenvalues"], (SMOOTH, SLIDING)),
    "regimes": (TIGHT, ["mean_y", "max_y", "min_x", "period"], EVERY),
    "lyapunov": ({"duration": 60_000}, ["exponents"], EVERY),
    "continuation": ({"parameter": "h", "bounds": (0.15, 1.8), "max_laps": 1}, ["value"], EVERY),
    "entry_exit": ({"fast": "y"}, ["delay", "exit_x"], (SMOOTH, SLIDING, FORCED)),
    "singular_orbit": ({"fast": "x"}, ["period", "mean_y", "up_x", "y", "elapsed"], (SMOOTH,)),
    "invasion_fitness": ({"mutant": [0.8, 1.5]}, ["fitness", "gradient"], EVERY),
    "singular_strategies": (
        {"bounds": (0.8, 1.3), "points": 4},
        ["trait", "d2_mutant", "gradient_slope", "gradient"],
        EVERY,
    ),
    "evolve": (
        {"times": [0.5, 3], "max_lineages": 1, "tolerance": 1e-6},
        ["h", "gradient_h", "mean_y"],
        EVERY,
    ),
}
TRAIT = je.models.fast_slow_trait().with_initial(p1=1.81, p2=0.49, z=1.35)
LEGS = ["period", "down_p1", "entry_exit_1", "p2"]
# What no kind of the table has: the model for a value near 0.4, the arguments and the arrays.
OTHERS = {
    ("fast_fraction", "singular_orbit"): (
        lambda d: TRAIT.with_params(m=d),
        {"fast": "q", "small": "eps", "fix": "z", "down": [1.3, 1.35]},
        LEGS,
    ),
    ("fast_fraction", "fast_slow_trait_orbits"): (lambda d: TRAIT.with_params(m=d), {}, LEGS),
    ("fast_prey", "slow_manifold"): (
        lambda d: FAST_PREY.with_params(h=d),
        {"fast": "x", "small": "eps"},
        ["fold_x", "fold_y", "transcritical_y"],
    ),
    ("food_chain", "singular_orbit"): (
        lambda d: FOOD_CHAIN.with_params(d2=0.27 + d),
        {"fast": "x", "small": "eps"},
        ["period", "mean_z", "up_x"],
    ),
    ("fold_and_invasion_of_cycles", "continuation"): (
        lambda d: RINGS.with_params(b=0.6 + d),
        {"parameter": "mu", "bounds": (-0.5, 0.5), "observe": "x", **TIGHT},
        ["value"],
    ),
    ("doubling", "continuation"): (
        lambda d: SEASONAL_SIR.with_params(amplitude=0.03, mu=d / 20),
        {"parameter": "amplitude", "bounds": (0.02, 0.2), "max_laps": 1, **TIGHT},
        ["value"],
    ),
}
# The step and the tolerance, where the plain answer is itself rough.
ROUGH = {"lyapunov": (3e-3, 1e-2), "evolve": (1e-3, 2e-3)}
# These take a minute to compile.
SLOW = [(kind, "singular_strategies") for kind in (SMOOTH, SLIDING, FORCED)]
SLOW += [("fold_and_invasion_of_cycles", "continuation")]


def pytest_generate_tests(metafunc):
    cells = [(kind, name) for kind in EVERY for name in CELLS if kind in CELLS[name][2]]
    cells += OTHERS
    if not metafunc.config.getoption("whole_table"):
        cells = [cell for cell in cells if cell not in SLOW]
        cells = [cells[metafunc.config.getoption("table_seed") % len(cells)]]
    metafunc.parametrize(("kind", "name"), cells)


def of_the_table(kind, name):
    model = KINDS[kind].model()

    def model_at(d):
        return model.with_params(d=d).with_initial(y=model.initial["y"] * (0.6 + d))

    return model_at, *CELLS[name][:2]


def test_derivatives_agree_with_differences(kind, name):
    model_at, arguments, arrays = OTHERS.get((kind, name)) or of_the_table(kind, name)

    def answers(d):
        found = getattr(je, name)(model_at(d), **arguments)
        parts = (part(found[array]) for array in arrays for part in (jnp.real, jnp.imag))
        return jnp.concatenate([*map(jnp.ravel, parts)])

    step, tolerance = ROUGH.get(name, (1e-5, 1e-4))
    expected = np.asarray(answers(0.4 + step) - answers(0.4 - step)) / (2 * step)
    there = np.flatnonzero(np.isfinite(expected))
    allowed = tolerance * np.abs(expected[there]).max()
    assert allowed > 1e-2 * tolerance
    assert_allclose(jax.jacfwd(answers)(0.4)[there], expected[there], 0, allowed)
    weights = np.cos(there)
    reverse = jax.grad(lambda d: weights @ answers(d)[there])(0.4)
    assert_allclose(reverse, weights @ expected[there], 0, 2 * allowed)
