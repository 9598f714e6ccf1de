import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je


def harvested(share):
    def rates(t, s, p):
        eats = 0.3556 * s.x / (0.33 + s.x)
        return {"x": s.x * (1 - s.x) - eats * s.y, "y": (eats - 0.0444 - share * p.E) * s.y}

    return rates


HARVEST = je.Filippov(
    harvested(1),
    harvested(0),
    lambda t, s, p: s.y - p.alpha,
    {"x": je.Population(0.5), "y": je.Population(1.0)},
    {"E": 0.2067, "alpha": 2.0},
)


def on(found, name):
    assert name in found["curve_type"]
    return found["parameter"][found["curve_type"][found["on_curve"]] == name].T


def test_every_bifurcation_of_a_harvest_threshold():
    found = je.continuation(HARVEST, parameter="alpha", bounds=(0.5, 3))
    expected = {
        0.6538504155: "boundary_equilibrium",
        1.010484748: "boundary_equilibrium",
        1.029396238: "sliding_homoclinic",
        1.227527890: "sliding_homoclinic",
        1.243602362: "fold",
        2.440707809: "grazing_sliding",
    }
    assert found["type"].tolist() == list(expected.values())
    assert_allclose(found["value"], list(expected), rtol=1e-8)
    assert found["period"][found["at_point"][-1]] == pytest.approx(71.87531536, rel=1e-8)
    cycles = found["kind"] == "cycle"
    assert ["boundary_equilibrium", "sliding_homoclinic"] in found["ends"][cycles].tolist()
    rows = cycles[found["on_branch"]]
    top = np.minimum(found["parameter"][rows], 2.440707809)
    assert_allclose(found["peaks"][rows, 0], top, rtol=1e-6)
    lowest = min(
        line.get_ydata().min(initial=9) for line in found.plot(minima=True, unstable=False).lines
    )
    assert lowest == found["min_y"][rows].min()


def test_buckling_and_crossing_in_a_plane():
    bounds = (1.625, 2), (0.05, 0.2)
    found = je.continuation(HARVEST, parameter=("alpha", "E"), bounds=bounds, slices=1)
    assert sorted(found["curve_type"]) == ["crossing_sliding", "switching_sliding"]
    for name, expected in (
        ("switching_sliding", [0.1635375330, 0.1415496510]),
        ("crossing_sliding", [0.08834656423, 0.07249066601]),
    ):
        alpha, effort = on(found, name)
        assert_allclose(effort[np.argsort(alpha)[[0, -1]]], expected, rtol=1e-8)


@pytest.mark.in_turn
@pytest.mark.filterwarnings("ignore::jaxeco.SearchWarning")
def test_a_homoclinic_curve_ends_where_its_orbit_buckles():
    model, bounds = HARVEST.with_params(alpha=1.23), ((1.2, 1.235), (0.1, 0.13))
    found = je.continuation(model, parameter=("alpha", "E"), bounds=bounds, slices=1)
    homoclinic = found["curve_type"][found["on_curve"]] == "sliding_homoclinic"
    (curve,) = found["on_curve"][homoclinic & np.isclose(found["parameter"][:, 1], 0.13, 1e-12, 0)]
    alpha, effort = found["parameter"][found["on_curve"] == curve].T
    # This orbit never enters the harvested side, so the effort cannot move it.
    assert_allclose(alpha, 1.227527890, rtol=1e-8)
    assert sorted(found["ends"][curve]) == ["bound", "orbit changed"]
    saddle = 0.335 - np.sqrt(0.335**2 + 0.33 - 0.3556 * 1.227527890)
    assert effort.min() == pytest.approx(0.3556 * saddle / (0.33 + saddle) - 0.0444, abs=1e-4)


def circling(s, p):
    growth = p.sign * (p.mu - s.x**2 - s.y**2)
    return {"x": growth * s.x - s.y, "y": growth * s.y + s.x}


@pytest.mark.in_turn
def test_an_unstable_cycle_that_grazes_meets_a_sliding_one():
    model = je.Filippov(
        lambda t, s, p: {"x": -3.0, "y": 1.0},
        lambda t, s, p: circling(s, p),
        lambda t, s, p: s.x - p.c,
        {"x": je.Real(0.01), "y": je.Real(0.01)},
        {"mu": 0.5, "c": 0.8, "sign": -0.05},
    )
    found = je.continuation(model, parameter="mu", bounds=(-0.1, 1))
    assert_allclose(found["value"][found["type"] == "grazing_sliding"], [0.64], rtol=1e-8)
    rows = (found["kind"][found["on_branch"]] == "cycle") & (abs(found["parameter"] - 0.5) < 0.1)
    assert_allclose(found["max_x"][rows & found["stable"]], 0.8)
    assert_allclose(
        found["max_x"][rows & ~found["stable"]] ** 2,
        found["parameter"][rows & ~found["stable"]],
        1e-6,
    )
    assert set(found["stable"][rows]) == {True, False}


@pytest.mark.in_turn
def test_a_cycle_that_slides_throughout_adds_a_flight():
    model = je.Filippov(
        lambda t, s, p: circling(s, p) | {"z": s.x - p.c - s.z},
        lambda t, s, p: circling(s, p) | {"z": 1.0},
        lambda t, s, p: s.z,
        {"x": je.Real(0.3), "y": je.Real(0.1), "z": je.Real(-0.1)},
        {"mu": 0.2, "c": 0.6, "sign": 1.0},
    )
    found = je.continuation(
        model, parameter=("mu", "c"), bounds=((-0.1, 0.8), (0.5, 0.8)), slices=1
    )
    assert sorted(found["curve_type"]) == ["adding_sliding", "hopf"]
    mu, c = on(found, "adding_sliding")
    assert_allclose(mu, c**2, rtol=1e-8)
    assert found["stable"].all()
    assert set(found["criticality"]) == {"supercritical", ""}


@pytest.mark.in_turn
def test_a_forced_cycle_grazes_as_the_season_lengthens():
    model = je.Filippov(
        lambda t, s, p: {"x": -5.0},
        lambda t, s, p: {"x": p.force * jnp.sin(2 * jnp.pi * t / p.year) - s.x},
        lambda t, s, p: s.x - 1,
        {"x": je.Real(0.1)},
        {"force": 1.0, "year": 6.0},
        period="year",
    )
    found = je.continuation(model, parameter=("force", "year"), bounds=((0.5, 3), (4, 9)), slices=1)
    force, year = on(found, "grazing_sliding")
    assert_allclose(force, np.hypot(1, 2 * np.pi / year), rtol=1e-8)
    assert (year.min(), year.max()) == (4, 9)


@pytest.mark.in_turn
def test_the_births_of_sliding_segments():
    model = je.Filippov(
        lambda t, s, p: {"x": 1.0, "y": s.x**2 + p.a - p.b**2},
        lambda t, s, p: {"x": 1.0, "y": 1 - s.x},
        lambda t, s, p: s.y,
        {"x": je.Real(0.3), "y": je.Real(0.1)},
        {"a": -0.2, "b": 0.5},
    )
    bounds = (-1.5, 1.2), (0.1, 1)
    found = je.continuation(model, parameter=("a", "b"), bounds=bounds, cycles=False, slices=1)
    assert sorted(found["curve_type"]) == ["double_tangency", "two_fold"]
    for name, offset in (("double_tangency", 0), ("two_fold", 1)):
        a, b = on(found, name)
        assert_allclose(a, b**2 - offset, atol=1e-9)
