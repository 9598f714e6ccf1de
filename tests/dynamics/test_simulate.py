"""Models that no paper here has, the state domains, and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from user_models import COMMUNITY, SEASONAL_SIR

import jaxeco as je

LOGISTIC = je.Model(
    lambda t, s, p: {"n": p.r * s.n * (1 - s.n / p.K), "q": p.r * s.q * (1 - s.q)},
    states={"n": je.Population(0.1), "q": je.Fraction(0.5)},
    params={"r": 1.0, "K": 1.0},
)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-9, 9), st.floats(-60, 60), st.floats(-200, 1), st.floats(1e-9, 1 - 1e-9))
def test_logistic_growth_in_any_units(log_rate, log_capacity, log_share, q):
    r, capacity, share = 10**log_rate, 10**log_capacity, 10**log_share
    model = LOGISTIC.with_params(r=r, K=capacity).with_initial(n=share * capacity, q=q)
    scaled = np.array([0.5, 5, 50, 500])
    run = je.simulate(model, scaled / r, rtol=1e-9)
    np.testing.assert_allclose(run["n"], capacity / (1 + (1 / share - 1) * np.exp(-scaled)), 1e-6)
    np.testing.assert_allclose(run["q"], 1 / (1 + (1 / q - 1) * np.exp(-scaled)), rtol=1e-6)


@pytest.mark.parametrize("q", [0.0, 1.0])
def test_a_start_on_the_edge_stays_there_and_has_the_derivative_of_an_invader(q):
    def final(start):
        run = je.simulate(LOGISTIC.with_initial(n=start[0], q=start[1]), [3.0])
        return jnp.array([run["n"][0], run["q"][0]])

    start = jnp.array([0.0, q])
    np.testing.assert_array_equal(final(start), start)
    np.testing.assert_allclose(jax.jacrev(final)(start), np.diag(np.exp([3, 3 - 6 * q])), 1e-5)


def test_derivatives_are_accurate_at_an_equilibrium():
    def final(start):
        return je.simulate(LOGISTIC.with_initial(n=start), [3.0])["n"][0]

    assert jax.grad(final)(1.0) == pytest.approx(np.exp(-3), rel=1e-5)


def test_derivatives_by_the_times():
    def final(times, t0):
        return je.simulate(LOGISTIC, times, t0=t0, rtol=1e-10)["n"]

    times = jnp.array([3.0, 2.0])
    n = final(times, 1.0)
    by_times, by_start = jax.jacfwd(final, argnums=(0, 1))(times, 1.0)
    np.testing.assert_allclose(by_times, np.diag(n * (1 - n)), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(by_start, -n * (1 - n), rtol=1e-6)


def test_a_population_driven_below_zero_fails():
    model = je.Model(lambda t, s, p: {"n": -1.0}, {"n": je.Population(1.0)})
    with pytest.warns(je.MemberWarning):
        run = je.simulate(model, [2.0], over=je.grid(n=[0.0, 1.0, 3.0]))
    assert run.status.tolist() == ["negative_population", "negative_population", "ok"]
    assert run["n"][2, 0] == pytest.approx(1)


def central_difference(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def test_a_seasonal_epidemic_is_swept_and_differentiated():
    def rates(t, y, amplitude):
        infections = 1800 * (1 + amplitude * np.cos(2 * np.pi * t)) * y[0] * y[1]
        return [
            0.02 * (1 - y[0]) - infections,
            infections - 100.02 * y[1],
            100 * y[1] - 0.02 * y[2],
        ]

    amplitudes = [0.0, 0.1, 0.2]
    run = je.simulate(SEASONAL_SIR, [3.0], over=je.grid(amplitude=amplitudes), rtol=1e-10)
    start = list(SEASONAL_SIR.initial.values())
    for member, amplitude in enumerate(amplitudes):
        peer = solve_ivp(rates, (0, 3), start, "DOP853", args=(amplitude,), rtol=1e-12, atol=1e-30)
        np.testing.assert_allclose([run[k][member, 0] for k in "SIR"], peer.y[:, -1], rtol=1e-6)

    def recovered(amplitude):
        sweep = je.grid(amplitude=amplitude * jnp.ones(2))
        return je.simulate(SEASONAL_SIR, [3.0], over=sweep, rtol=1e-12)["R"][0, 0]

    assert jax.grad(recovered)(0.1) == pytest.approx(central_difference(recovered, 0.1, 1), 1e-5)


@pytest.mark.in_turn
@pytest.mark.in_turn
def test_twenty_species_are_swept_and_differentiated_by_their_matrix():
    matrix, growth = COMMUNITY.params["A"], COMMUNITY.params["r"]
    matrices = np.stack([matrix, matrix.T])
    run = je.simulate(COMMUNITY, [5.0], over=je.grid(A=matrices, strength=[0.5, 1]), rtol=1e-10)
    assert run["n"].shape == (2, 2, 1, 20)
    peer = solve_ivp(
        lambda t, n: growth * n * (1 - n - 0.5 * matrix.T @ n),
        (0, 5),
        COMMUNITY.initial["n"],
        rtol=1e-12,
        atol=1e-14,
    )
    np.testing.assert_allclose(run["n"][1, 0, 0], peer.y[:, -1], rtol=1e-8)

    def total(matrix):
        return je.simulate(COMMUNITY.with_params(A=matrix), [5.0], rtol=1e-11)["n"].sum()

    direction = np.random.default_rng(0).normal(size=matrix.shape)
    expected = central_difference(total, matrix, direction)
    assert np.vdot(jax.grad(total)(matrix), direction) == pytest.approx(expected, rel=1e-6)
    assert jax.jvp(total, (matrix,), (direction,))[1] == pytest.approx(expected, rel=1e-6)


def test_a_jitted_gradient_agrees_and_a_result_passes_through_jit():
    def loss(model):
        run = je.simulate(model, [1.0, 2.0], solver="explicit")
        return run["n"].sum(), run

    gradient, run = jax.jit(jax.grad(loss, has_aux=True))(LOGISTIC)
    n = run["n"]
    assert gradient.params["r"] == pytest.approx(np.dot([1, 2], n * (1 - n)), rel=1e-6)
    assert run.status == "ok"
    assert run.settings["rtol"] == 1e-8
