"""Derivatives of what is searched for, against the closed forms of a predator and its prey."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("error::jaxeco.DerivativeWarning")


def predation(t, s, p):
    eaten = s.x * s.y / (1 + s.x)
    return {"x": s.x * (1 - s.x / p.K) - eaten, "y": eaten - p.d * s.y}


LAKE = je.Model(predation, {"x": je.Population(0.5), "y": je.Population(0.5)}, {"K": 2.0, "d": 0.4})


def predator(K, d):
    x = d / (1 - d)
    return (1 - x / K) * (1 + x)


def damping(K, d):
    x = d / (1 - d)
    return x * (K - 1 - 2 * x) / (2 * K * (1 + x))


def slopes_of(closed_form):
    return jax.grad(closed_form, (0, 1))(2.0, 0.4)


def test_an_equilibrium_and_its_eigenvalues_move_as_their_closed_forms():
    def answers(K, d):
        found = je.equilibria(LAKE.with_params(K=K, d=d))
        assert found["type"][0] == "stable focus"
        return found["y"][0], found["eigenvalues"][0, 0].real

    expected = slopes_of(predator), slopes_of(damping)
    assert_allclose(jax.jacfwd(answers, (0, 1))(2.0, 0.4), expected, rtol=1e-9)


def eigenvalues_without_predators(d):
    found = je.equilibria(LAKE.with_params(K=1.0, d=d))
    return found["eigenvalues"][found["x"].argmax()].real


def test_an_invasion_rate_of_zero_still_moves():
    assert_allclose(
        jax.jvp(eigenvalues_without_predators, (0.5,), (1.0,)), [[0, -1], [-1, 0]], atol=1e-9
    )


@pytest.mark.in_turn
def test_a_real_state_that_rests_at_zero():
    def rates(t, s, p):
        return {"n": s.n * (1 - s.n - s.z / 2), "z": s.n - p.c - s.z}

    model = je.Model(rates, {"n": je.Population(0.3), "z": je.Real(1.0)}, {"c": 1.0})
    slope = jax.jacfwd(lambda c: je.equilibria(model.with_params(c=c))["z"][0])(1.0)
    assert_allclose(slope, -2 / 3, rtol=1e-9)


def test_a_repeated_eigenvalue_has_no_derivative():
    # Without predators, K / (1 + K) - d is -1 like the prey's own eigenvalue.
    with pytest.warns(je.DerivativeWarning, match="repeated eigenvalue"):
        assert np.isnan(jax.jvp(eigenvalues_without_predators, (1.5,), (1.0,))[1]).all()


def test_jit_and_vmap_call_a_search_back():
    def answer(K):
        return je.equilibria(LAKE.with_params(K=K))["y"][0]

    capacities = jnp.array([1.5, 2.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(answer)))(capacities)
    assert_allclose(found, jax.vmap(jax.value_and_grad(predator), (0, None))(capacities, 0.4))


@pytest.mark.in_turn
def test_a_failed_member_spoils_no_gradient():
    def total(model):
        with pytest.warns(je.MemberWarning):
            return je.equilibria(model, over=je.grid(K=[2.0, np.nan]))["y"][0, 0]

    assert_allclose(jax.grad(total)(LAKE).params["d"], slopes_of(predator)[1], rtol=1e-9)


def test_a_long_run_mean_and_an_exponent_are_those_of_the_attractor():
    mean = jax.grad(lambda m: je.regimes(m)["mean_y"])(LAKE)
    assert_allclose([mean.params[name] for name in "Kd"], slopes_of(predator), rtol=1e-7)
    assert_allclose(mean.initial["x"], 0, atol=1e-9)
    exponent = jax.grad(lambda m: je.lyapunov(m, duration=200.0)["exponents"][0])(LAKE)
    assert_allclose([exponent.params[name] for name in "Kd"], slopes_of(damping), rtol=1e-7)


def test_a_budget_of_steps_for_the_search_does_not_cut_a_derivative_short():
    def mean(K, **options):
        return je.regimes(LAKE.with_params(K=K), **options)["mean_y"]

    expected = (mean(8.001, rtol=1e-11) - mean(7.999, rtol=1e-11)) / 0.002
    assert_allclose(jax.grad(mean)(8.0, max_steps=400), expected, rtol=1e-4)


@pytest.mark.parametrize("start", [0.5, 2.0])
def test_a_predator_that_dies_at_once_leaves_the_prey_at_its_capacity(start):
    def mean(K):
        return je.regimes(LAKE.with_params(K=K, d=300.0).with_initial(x=start, y=1e-6))["mean_x"]

    assert_allclose(jax.value_and_grad(mean)(2.0), [2, 1], rtol=1e-9)


def epidemic(t, s, p):
    infected = p.beta * s.S * s.I
    return {
        "S": p.mu * (1 - s.S) - infected,
        "I": infected - (0.2 + p.mu) * s.I + p.imported,
        "R": 0.2 * s.I - 4 * p.mu * s.R,
    }


EPIDEMIC = je.Model(
    epidemic,
    {"S": je.Population(0.999), "I": je.Population(0.001), "R": je.Population(0.0)},
    {"beta": 0.5, "mu": 0.0, "imported": 0.0},
)


@pytest.mark.in_turn
@pytest.mark.in_turn
def test_the_final_size_of_an_epidemic():
    def size(beta):
        return je.regimes(EPIDEMIC.with_params(beta=beta))["mean_R"]

    # It solves 1 - R = S0 exp(-beta R / 0.2).
    R, slope = jax.jvp(size, (0.5,), (1.0,))
    assert_allclose(slope, 5 * R * (1 - R) / (1 - 2.5 * (1 - R)), rtol=1e-6)


@pytest.mark.parametrize(("question", "prefix"), [(je.regimes, "mean_"), (je.equilibria, "")])
@pytest.mark.in_turn
def test_immigration_at_the_rate_zero_lifts_the_absent(question, prefix):
    def states(imported):
        found = question(EPIDEMIC.with_params(beta=0.1, mu=0.1, imported=imported))
        return jnp.stack([found[prefix + name].ravel()[0] for name in "SIR"])

    assert_allclose(jax.jvp(states, (0.0,), (1.0,))[1], [-5, 5, 2.5], rtol=1e-6)


@pytest.mark.in_turn
@pytest.mark.in_turn
def test_folds_of_a_single_state():
    def rates(t, s, p):
        return {"x": p.load + p.gain * s.x - s.x**3}

    model = je.Model(rates, {"x": je.Real(1.0)}, {"load": 0.0, "gain": 3.0})

    def folds(gain):
        own = model.with_params(gain=gain)
        return je.continuation(own, parameter="load", bounds=(-3, 3), cycles=False)["value"]

    # They lie at plus and minus 2 (gain / 3)^1.5.
    assert_allclose(jax.jvp(folds, (3.0,), (1.0,)), [[-2, 2], [-1, 1]], rtol=1e-6)


@pytest.mark.in_turn
def test_bifurcations_move_as_their_closed_forms():
    def values(d):
        model = LAKE.with_params(d=d)
        return je.continuation(model, parameter="K", bounds=(0.2, 6), cycles=False)["value"]

    # The predator invades at K = d / (1 - d), and the Hopf point is at 1 plus twice that.
    assert_allclose(jax.jacfwd(values)(0.4), np.array([1, 2]) / 0.6**2, rtol=1e-7)


def lorenz(t, s, p):
    return {"x": 10 * (s.y - s.x), "y": s.x * (p.r - s.z) - s.y, "z": s.x * s.y - 8 / 3 * s.z}


LORENZ = je.Model(lorenz, dict.fromkeys("xyz", je.Real(1.0)), {"r": 28.0})


def test_chaotic_peaks_have_no_derivative_however_far_from_zero():
    def peaks(r):
        model = LORENZ.with_params(r=r)
        return je.orbit_diagram(model, observe=lambda t, s, p: s.z + 1e4, peaks=3)["peaks"]

    with pytest.warns(je.DerivativeWarning, match="as in chaos"):
        assert np.isnan(jax.jvp(peaks, (28.0,), (1.0,))[1]).all()


@pytest.mark.in_turn
def test_chaos_has_no_derivative_and_spoils_no_other_member():
    def means(r):
        return je.regimes(LORENZ, over=je.grid(r=r), attempts=1)["mean_z"]

    with pytest.warns(je.DerivativeWarning, match="as in chaos"):
        pull = jax.vjp(means, np.array([5.0, 28.0]))[1]
    assert_allclose(pull(np.array([1.0, 0.0]))[0], [1, 0], rtol=1e-7)
    assert np.isnan(pull(np.array([0.0, 1.0]))[0][1])


@pytest.mark.in_turn
def test_a_second_derivative_or_a_traced_option_is_refused():
    with pytest.raises(je.InputError, match="first derivatives only"):
        jax.jacfwd(jax.jacfwd(lambda d: je.equilibria(LAKE.with_params(d=d))["y"][0]))(0.4)
    with pytest.raises(je.InputError, match="but not by `duration`"):
        jax.grad(lambda t: je.lyapunov(LAKE, duration=t)["exponents"][0])(50.0)
