"""Searches find the answer that matters: with a conserved total, and among many species."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je


def plankton(t, s, p):
    """The zooplankton are counted in a unit of their own, with `quota` of nutrient in each."""
    Z = p.quota * s.Z
    uptake, grazing = s.N * s.P / (1 + s.N), s.P * Z / (1 + s.P)
    return {
        "N": -uptake + 0.1 * s.P + p.d * Z + 0.4 * grazing - p.leak * (s.N - 1),
        "P": uptake - grazing - 0.1 * s.P,
        "Z": (0.6 * grazing - p.d * Z) / p.quota,
    }


PLANKTON = je.Model(
    plankton,
    {"N": je.Population(2.5), "P": je.Population(1.0), "Z": je.Population(0.5)},
    {"d": 0.4, "quota": 1.0, "leak": 0.0},
)


def test_equilibria_have_the_total_of_the_start():
    found = je.equilibria(PLANKTON)
    assert_allclose(found["N"] + found["P"] + found["Z"], [4, 4, 4], rtol=1e-12)
    assert found["isolated"].all()
    assert found["Z"][found["stable"]] == pytest.approx([1.111466], abs=1e-6)
    assert np.all(np.sum(found["eigenvalues"] == 0, axis=1) == 1)


def test_each_member_has_its_own_total_or_none():
    over = je.paired(quota=[1e-9, 1, 1], Z=[5e8, 1.5, 0.5], leak=[0, 0, 1e-6])
    found = je.equilibria(PLANKTON, over=over)
    N, P, Z = (found[name][found["interior"]] for name in "NPZ")
    assert_allclose((N + P + [1e-9, 1, 1] * Z)[:2], [4, 5], rtol=1e-10)
    assert N[2] == pytest.approx(1, rel=1e-8)


def test_a_diagram_stays_on_that_total():
    found = je.continuation(PLANKTON, parameter="d", bounds=(0.35, 0.55))
    assert found["type"].tolist() == ["hopf", "invasion"]
    assert_allclose(found["value"], [0.360929, 0.477273], atol=1e-6)
    assert_allclose(found["N"] + found["P"] + found["Z"], 4, rtol=1e-7)
    assert found["stable"][found["kind"][found["on_branch"]] == "cycle"][1:].all()


def test_a_total_whose_weights_change_along_the_diagram():
    found = je.continuation(PLANKTON, parameter="quota", bounds=(0.5, 2), cycles=False)
    quota = found["parameter"]
    assert len(found["kind"]) == 3
    assert_allclose(found["N"] + found["P"] + quota * found["Z"], 3.5 + quota / 2, rtol=1e-9)


def test_a_cycle_is_stable_on_its_total_and_moves_with_it():
    model = PLANKTON.with_params(d=0.33)
    assert je.periodic_orbit(model)["stable"]

    def period(Z):
        return je.periodic_orbit(model.with_initial(Z=Z))["period"]

    assert jax.grad(period)(0.5) == pytest.approx((period(0.501) - period(0.499)) / 2e-3, rel=1e-5)


def test_of_a_continuum_the_point_that_the_start_settles_on_is_given():
    def epidemic(t, s, p):
        return {"S": -2 * s.S * s.I, "I": 2 * s.S * s.I - s.I, "R": s.I}

    states = {"S": je.Population(0.99), "I": je.Population(0.01), "R": je.Population(0.0)}
    found = je.equilibria(je.Model(epidemic, states))
    (row,) = np.flatnonzero(~found["isolated"])
    assert found["S"][row] == pytest.approx(0.99 * np.exp(-2 * found["R"][row]), rel=1e-6)
    assert found["S"][row] + found["R"][row] == pytest.approx(1, rel=1e-12)


def test_a_large_community_s_stable_state_is_found_and_the_search_says_that_it_is_partial():
    matrix = np.random.default_rng(1).uniform(0, 0.8, (16, 16))
    np.fill_diagonal(matrix, 1)
    model = je.Model(
        lambda t, s, p: {"n": s.n * (1 - p.A @ s.n)},
        {"n": je.Population(np.full(16, 0.1))},
        {"A": matrix},
    )
    with pytest.warns(je.SearchWarning, match="incomplete.*starts=1_048_576"):
        found = je.equilibria(model, keep=1)
    assert found["stable"][0] and not found["complete"]
    n = found["n"][0]
    growth = 1 - matrix @ n
    assert np.count_nonzero(n) == 11
    assert np.abs(growth[n > 0]).max() < 1e-12
    assert growth[n == 0].max() < 0


def test_a_total_that_leaks_only_far_from_the_start_is_none():
    def epidemic(t, s, p):
        infected = 2e-6 * s.S * s.I
        return {"S": s.I - infected, "I": infected - s.I - 0.5 * jnp.maximum(s.I - 1e5, 0)}

    # As a real number, the first case gives no hint of how many there may be.
    model = je.Model(epidemic, {"S": je.Population(1e6), "I": je.Real(1.0)})
    found = je.regimes(model)
    assert (found["mean_S"], found["mean_I"]) == pytest.approx((5e5, 1e5), rel=1e-5)


def test_a_total_is_found_though_its_terms_cancel():
    def epidemic(t, s, p):
        N, infected = s.S + s.I + s.R, 1.5 * s.S * s.I / (s.S + s.I + s.R)
        return {
            "S": 0.01 * N - infected - 0.01 * s.S,
            "I": infected - 0.11 * s.I,
            "R": 0.1 * s.I - 0.01 * s.R,
        }

    model = je.Model(epidemic, dict(zip("SIR", map(je.Population, (999, 1, 0)), strict=True)))
    sizes = np.geomspace(1e2, 1e9, 15)
    found = je.equilibria(model, over=je.grid(S=sizes - 1))
    assert_allclose(found["S"][found["stable"]], sizes * 0.11 / 1.5, rtol=1e-9)


def test_a_brief_flush_at_the_end_of_the_season_is_a_leak():
    def flask(t, s, p):
        net, flush = s.P * (s.N - 1), jnp.where(t % 12 > 11.99, 0.001, 0.0)
        return {"N": flush * (3 - s.N) - net, "P": net - flush * s.P}

    states = {"N": je.Population(1.0), "P": je.Population(1.0)}
    orbit = je.periodic_orbit(je.Model(flask, states, period=12, jumps=11.99), period=12)
    assert orbit["mean_N"] + orbit["mean_P"] == pytest.approx(3, rel=1e-5)
