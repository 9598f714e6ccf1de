"""Populations at 0: absent under a power below 1, fed from there, and drained to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammainc

import jaxeco as je


def competitors(t, s, p):
    return {"x": s.x * (1 - s.x - 0.5 * s.y), "y": s.y * (1 - s.y**0.5 - 0.5 * s.x)}


COMPETITORS = je.Model(competitors, {"x": je.Population(0.1), "y": je.Population(0.0)})


def test_an_absent_species_under_a_power_spoils_no_solve_and_no_derivative():
    assert je.simulate(COMPETITORS, [1000.0])["x"][0] == pytest.approx(1, rel=1e-7)
    slope = jax.grad(lambda x: je.simulate(COMPETITORS.with_initial(x=x), [2.0])["x"][0])(0.1)
    assert slope == pytest.approx(2.75094, abs=1e-5)


def test_its_equilibria_have_their_types():
    found = je.equilibria(COMPETITORS)
    assert_allclose([found["x"][:2], found["y"][:2]], [[1, 0], [0, 0]])
    assert found["type"][:2].tolist() == ["saddle", "unstable node"]
    assert_allclose(found["eigenvalues"][:2], [[0.5, -1], [1, 1]])


def herd(t, s, p):
    eaten = jnp.sqrt(s.x) * s.y
    return {"x": s.x * (1 - s.x) - eaten, "y": 0.1 * eaten - 0.2 * s.y + 0.1}


HERD = je.Model(herd, {"x": je.Population(0.01), "y": je.Population(2.0)})


def test_a_root_drives_a_population_to_0_in_a_finite_time():
    run = je.simulate(HERD, [1.0, 2.0, 200.0])
    assert run["x"].tolist() == [0, 0, 0]
    assert (run["y"][1] - 0.5) / (run["y"][0] - 0.5) == pytest.approx(np.exp(-0.2), rel=1e-7)
    found = je.equilibria(HERD)
    (row,) = np.flatnonzero(found["x"] == 0)
    assert found["type"][row] == "stable node"
    assert_allclose(found["eigenvalues"][row].real, [-0.2, -np.inf])


def test_a_drain_below_0_still_fails():
    model = je.Model(lambda t, s, p: {"n": -1e-12 - 1e-6 * s.n**0.5}, {"n": je.Population(1e-12)})
    with pytest.warns(je.MemberWarning, match="negative_population"):
        je.simulate(model, [2.0])


@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_a_population_that_is_fed_from_0_under_a_root_in_any_unit(solver):
    def rates(t, s, p):
        return {"n": jnp.where(t < 50, 0, p.unit) - jnp.sqrt(p.unit * s.n)}

    model = je.Model(rates, {"n": je.Population(0.0)}, {"unit": 1.0}, jumps=50)
    # The root of the density takes this long to reach 0.5.
    time, units = 2 * (np.log(2) - 0.5), np.array([1e-18, 1, 1e12])
    run = je.simulate(model, [50 + time], over=je.grid(unit=units), solver=solver)
    assert_allclose(run["n"][:, 0] / units, 0.25, rtol=1e-6)


def robertson(t, s, p):
    decay, back, forth = 0.04 * s.a, 1e4 * s.b * s.c, 3e7 * s.b**2
    return {"a": back - decay, "b": decay - back - forth, "c": forth}


ROBERTSON = je.Model(robertson, dict(zip("abc", map(je.Population, (1, 0, 0)), strict=True)))


def test_a_fed_population_is_solved_as_well_as_any_other():
    run = je.simulate(ROBERTSON, [1e11])
    assert run["a"][0] == pytest.approx(2.083340150e-8, rel=3e-8, abs=0)
    assert run["steps"] < 1067


def test_the_stiff_solver_takes_over_in_time_at_a_tight_tolerance():
    model = je.Model(lambda t, s, p: {"x": 1e4 * (2 + jnp.cos(t) - s.x)}, {"x": je.Population(1)})
    auto, stiff = (je.simulate(model, [10.0], rtol=1e-12, solver=s) for s in ("auto", "stiff"))
    # Waiting for the limit of stability takes over seven times as many.
    assert auto["steps"] < 1.5 * stiff["steps"]


def inoculated(t, s, p):
    return {"n": jnp.where(t < 1, 1.0, -s.n), "q": jnp.where(t < 1, -0.5, -s.q)}


INOCULATED = je.Model(inoculated, {"n": je.Population(0.0), "q": je.Fraction(1.0)}, jumps=1)


def test_it_can_fall_deep_and_go_extinct():
    run = je.simulate(INOCULATED, [501.0])
    assert_allclose([run["n"][0], 2 * run["q"][0]], np.exp(-500), rtol=1e-6)
    assert run["steps"] < 200
    run = je.simulate(INOCULATED, [501.0], extinction=1e-6)
    assert run["n"][0] == 0
    assert run["extinction_time_n"] == pytest.approx(1 + np.log(1e6), rel=1e-7)


def fed_later(t, s, p):
    feeds = jnp.array(
        [jnp.where(t > 10, 1.0, 0.0), jnp.maximum(t - 10, 0), jnp.maximum(s.x - 10, 0)]
    )
    chain = jnp.append(p.unit, s.chain[:-1])
    return {"x": 1.0, "n": p.unit * feeds - s.n, "chain": chain - s.chain}


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-12])
def test_feeding_may_begin_unannounced_or_pass_down_a_chain(rtol):
    states = {
        "x": je.Real(0.0),
        "n": je.Population(np.zeros(3)),
        "chain": je.Population(np.zeros(20)),
    }
    model, units = je.Model(fed_later, states, {"unit": 1.0}), np.array([1e-15, 1.0])
    run = je.simulate(model, [11.0], over=je.grid(unit=units), rtol=rtol)
    expected = [1 - 1 / np.e, 1 / np.e, 1 / np.e, *gammainc(np.arange(1, 21), 11)]
    found = np.hstack([run["n"][:, 0], run["chain"][:, 0]]) / units[:, None]
    assert_allclose(found, [expected] * 2, rtol=300 * rtol)
