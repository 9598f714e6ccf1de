import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from user_models import RINGS, SEASONAL_SIR

import jaxeco as je


def bazykin(t, s, p):
    eaten = s.x * s.y / (1 + p.a * s.x)
    return {"x": s.x - eaten - 0.01 * s.x**2, "y": eaten - s.y - p.d * s.y**2}


BAZYKIN = je.Model(
    bazykin, {"x": je.Population(5.0), "y": je.Population(2.0)}, {"a": 0.3, "d": 0.1}
)
# As AUTO-07p confirms them.
BAZYKINS_POINTS = [
    ("cusp", 0.08876730806, 2.802361210),
    ("bogdanov_takens", 0.4536243278, 0.1751275930),
    ("bogdanov_takens", 0.8607044593, 0.006058794394),
    ("cusp", 0.9012326919, 0.003568419361),
    ("generalised_hopf", 0.9566231980, 0.0009504482478),
]


def on(found, name, kind="equilibrium"):
    """The rows of the points on all curves of this type."""
    curves = (found["curve_type"] == name) & (found["kind"] == kind)
    assert curves.any()
    return np.flatnonzero(curves[found["on_curve"]])


def equilibria_of(model, parameter, bounds, **options):
    return je.continuation(model, parameter=parameter, bounds=bounds, cycles=False, **options)


@pytest.fixture(scope="module")
def plane():
    return equilibria_of(BAZYKIN, ("a", "d"), ((0, 1), (0, 3)), slices=1)


def test_bazykins_five_points(plane):
    assert plane["type"].tolist() == [name for name, *_ in BAZYKINS_POINTS]
    assert_allclose(plane["value"], [place for _, *place in BAZYKINS_POINTS], rtol=1e-8)
    assert_allclose(plane["parameter"][plane["at_point"]], plane["value"])
    assert plane["complete"]


def test_bazykins_curves(plane):
    assert sorted(plane["curve_type"]) == ["fold", "hopf", "hopf", "invasion"]
    assert plane["ends"][plane["curve_type"] == "fold"].tolist() == [["closed loop"] * 2]
    for ends in plane["ends"][plane["curve_type"] == "hopf"]:
        assert sorted(ends) == ["bogdanov_takens", "bound"]
    (a, d), x, y = plane["parameter"].T, plane["x"], plane["y"]
    jacobian = np.array(
        [[x * (a * y / (1 + a * x) ** 2 - 0.01), -x / (1 + a * x)], [y / (1 + a * x) ** 2, -d * y]]
    ).transpose(2, 0, 1)
    fold, hopf = on(plane, "fold"), on(plane, "hopf")
    assert_allclose(np.linalg.det(jacobian[fold]), 0, atol=1e-9)
    assert_allclose(np.trace(jacobian[hopf], axis1=1, axis2=2), 0, atol=1e-9)
    assert_allclose(a[on(plane, "invasion")], 0.99)
    assert_allclose(plane["parameter"][fold[0]], plane["parameter"][fold[-1]])
    assert_allclose(np.sort(a[hopf][d[hopf] == 0]), [0.0102062, 0.979794], atol=1e-6)
    subcritical = (a[hopf] > 0.860705) & (a[hopf] < 0.956623)
    assert ((plane["criticality"][hopf] == "subcritical") == subcritical).all()


def test_a_plane_is_saved_and_drawn(plane, tmp_path):
    plane.save(tmp_path / "plane.nc")
    loaded = je.load(tmp_path / "plane.nc")
    assert repr(loaded) == repr(plane)
    assert "cusp at a = 0.0887673081, d = 2.80236121" in repr(loaded)
    assert loaded["varied"].tolist() == ["a", "d"]
    ax = loaded.plot()
    labels = {"fold", "Hopf", "Hopf, subcritical", "cusp", "Bogdanov-Takens", "generalised Hopf"}
    assert labels <= set(ax.get_legend_handles_labels()[1])
    # Three of the points lie within a few pixels of each other here.
    marks = [line for line in ax.lines if line.get_linestyle() == "None"]
    spots = np.vstack([line.get_transform().transform(line.get_xydata()) for line in marks])
    apart = np.linalg.norm(spots[:, None] - spots, axis=2)[np.triu_indices(5, 1)]
    assert apart.min() > 6 * ax.figure.dpi / 72


def test_curves_follow_the_axes_of_a_map(plane):
    ax = je.rates(BAZYKIN, over=je.grid(d=[0.1, 1.0], a=[0.2, 0.4])).plot(show="rate_x")
    plane.plot(ax=ax)
    (cusps,) = [line for line in ax.lines if line.get_label() == "cusp"]
    assert_allclose(cusps.get_xydata()[0], [2.802361210, 0.08876730806])


def test_a_curve_that_is_cut_short_says_so():
    with pytest.warns(je.SearchWarning):
        cut = equilibria_of(BAZYKIN, ("a", "d"), ((0.1, 1), (0.01, 0.4)), slices=1, max_points=60)
    assert "max_points" in cut["ends"]
    assert not cut["complete"]


def test_a_plane_without_bifurcations_is_no_failure():
    empty = equilibria_of(BAZYKIN, ("a", "d"), ((0.6, 0.7), (1, 2)), slices=1)
    assert empty.ok
    assert empty["value"].shape == empty["parameter"].shape == (0, 2)
    assert not empty.plot().lines


def test_a_hopf_point_in_one_parameter_has_its_criticality():
    found = equilibria_of(BAZYKIN, "d", (0.1, 1))
    assert found["criticality"].tolist() == ["supercritical", "", ""]
    assert_allclose(found["value"], [0.2285094524, 0.2637431131, 0.4365438863], rtol=1e-9)
    assert "subcritical" in repr(equilibria_of(BAZYKIN.with_params(a=0.92), "d", (1e-3, 1e-2)))


@pytest.mark.in_turn
def test_the_cycles_of_a_generalised_hopf_point():
    found = je.continuation(RINGS, parameter=("mu", "b"), bounds=((-0.5, 0.5), (-1, 1.3)), slices=1)
    assert found["type"].tolist() == ["generalised_hopf"]
    assert_allclose(found["value"], 0, atol=1e-9)
    (mu, b), hopf, folds = found["parameter"].T, on(found, "hopf"), on(found, "fold", "cycle")
    clear = hopf[np.abs(b[hopf]) > 1e-6]
    assert (
        found["criticality"][clear] == np.where(b[clear] > 0, "subcritical", "supercritical")
    ).all()
    assert_allclose(mu[folds], -(b[folds] ** 2) / 4, atol=1e-7)
    assert sorted(*found["ends"][found["curve_type"] == "fold"]) == ["bound", "generalised_hopf"]
    invaded = on(found, "invasion", "cycle")
    assert_allclose(mu[invaded], 1.44 - 1.2 * b[invaded], atol=1e-7)
    assert len(found["curve_type"]) == 3


def fold_and_spin(t, s, p):
    growth = p.nu - s.z + s.z**2
    return {"x": growth * s.x - s.y, "y": growth * s.y + s.x, "z": p.mu + s.z**2 + s.x**2 + s.y**2}


@pytest.mark.in_turn
def test_a_zero_hopf_point_and_its_tori():
    states = {"x": je.Real(0.1), "y": je.Real(0.1), "z": je.Real(-0.2)}
    model = je.Model(fold_and_spin, states, {"mu": -0.05, "nu": -0.1})
    found = je.continuation(
        model, parameter=("mu", "nu"), bounds=((-0.1, 0.03), (-0.2, 0.15)), slices=1
    )
    assert found["type"].tolist() == ["zero_hopf"]
    assert_allclose(found["value"], 0, atol=1e-9)
    assert_allclose(found["parameter"][on(found, "torus", "cycle"), 1], 0, atol=1e-7)


@pytest.mark.in_turn
def test_two_like_competitors_break_their_symmetry():
    def rates(t, s, p):
        return {"n": s.n * (1 - s.n - p.c * s.n[::-1]) + p.m}

    model = je.Model(rates, {"n": je.Population(np.array([0.3, 0.5]))}, {"c": 1.5, "m": 0.05})
    found = equilibria_of(model, ("c", "m"), ((0.5, 3), (0.02, 0.1)), slices=1)
    assert found["curve_type"].tolist() == ["branch_point"]
    c, m = found["parameter"].T
    assert_allclose(m, (c - 1) / 4, rtol=1e-7)
    assert m.min() == pytest.approx(0.02)
    assert m.max() == pytest.approx(0.1)


@pytest.mark.in_turn
def test_a_kink_that_has_no_curve_is_reported():
    def rates(t, s, p):
        return {"x": p.a + 0.3 * p.b - jnp.abs(s.x)}

    model = je.Model(rates, {"x": je.Real(1.0)}, {"a": 0.5, "b": 0.7})
    line = equilibria_of(model, "a", (-1, 1))
    with pytest.warns(je.SearchWarning, match="could not be followed"):
        found = equilibria_of(model, ("a", "b"), ((-1, 1), (0, 1)), slices=1)
    assert_allclose(line["value"], [-0.21], atol=1e-6)
    assert not found["complete"]
    assert "border_collision" in repr(found)


def half_turn(t, s, p):
    """Beside the cycle (cos t, 0), a fold's normal form in a frame that turns over each season."""
    c, n, x = jnp.cos(t / 2), jnp.sin(t / 2), s.x - jnp.cos(t)
    u, v = c * x + n * s.y, c * s.y - n * x
    du, dv = 0.2 * (p.mu * u + p.b * u**3 - u**5), -0.3 * v
    return {"x": c * du - n * dv - s.y / 2 - jnp.sin(t), "y": n * du + c * dv + x / 2}


@pytest.mark.in_turn
def test_a_fold_of_doubled_cycles_ends_on_the_doubling():
    states = {"x": je.Real(1.1), "y": je.Real(0.3)}
    model = je.Model(half_turn, states, {"mu": -0.35, "b": 0.8}, period=2 * np.pi)
    found = je.continuation(
        model, parameter=("mu", "b"), bounds=((-0.4, 0.3), (-0.5, 1.1)), slices=1
    )
    assert not len(found["type"])
    (ends,) = found["ends"][found["curve_type"] == "fold"]
    assert sorted(ends) == ["bound", "period halved"]
    mu, b = found["parameter"][on(found, "fold", "cycle")].T
    assert_allclose(mu, -(b**2) / 4, atol=1e-7)


@pytest.mark.in_turn
def test_the_folds_of_a_backward_bifurcation_end_with_the_disease():
    def treated(t, s, p):
        infections, cured = p.beta * s.S * s.I, p.c * s.I / (5e-5 + s.I)
        return {"S": 4e-5 * (1 - s.S) - infections, "I": infections - 0.1 * s.I - cured}

    states = {"S": je.Population(0.9), "I": je.Population(1e-4)}
    model = je.Model(treated, states, {"beta": 0.5, "c": 1e-5})
    found = equilibria_of(model, ("beta", "c"), ((0.05, 2), (0, 4e-5)), slices=1)
    assert "cusp" not in found["type"]
    assert found["ends"][found["curve_type"] == "fold"].tolist() == [["population vanished"] * 2]
    beta, c = found["parameter"][on(found, "fold")[[0, -1]]].T
    assert_allclose(beta, 0.1 + c / 5e-5, rtol=1e-6)


def closed_lake(t, s, p):
    uptake, grazing = 2 * s.N * s.P, p.g[0] * s.P * s.Z / (0.3 + s.P)
    dying = p.g[1] * s.Z
    return {"N": dying - uptake, "P": uptake - grazing, "Z": grazing - dying}


LAKE = je.Model(closed_lake, dict.fromkeys("NPZ", je.Population(0.5)), {"g": [1.0, 0.4]})


@pytest.mark.in_turn
def test_two_entries_of_an_array_with_a_conserved_total():
    found = equilibria_of(LAKE, ("g[0]", "g[1]"), ((0.8, 1.5), (0.1, 0.7)), slices=1)
    hopf = on(found, "hopf")
    g, N, P, Z = found["parameter"][hopf, 0], *(found[name][hopf] for name in "NPZ")
    assert_allclose(N + P + Z, 1.5)
    assert_allclose(g * Z / (0.3 + P) ** 2, 2, rtol=1e-8)
    assert (found["criticality"][hopf] == "supercritical").all()


@settings(max_examples=2, derandomize=True, deadline=None)
@given(h=st.floats(1e-3, 1e3), r=st.floats(0.01, 100))
def test_the_curves_of_enrichment_in_closed_form(h, r):
    model = je.models.rosenzweig_macarthur(h=h, r=r, K=h).with_initial(x=h, y=h)
    found = equilibria_of(model, ("K", "d"), ((h / 10, 9 * h), (0.1, 0.4)), slices=1)
    assert sorted(found["curve_type"]) == ["hopf", "invasion"]
    K, d = found["parameter"].T
    prey = d * h / (0.5 - d)
    assert_allclose(
        K, np.where(found["curve_type"][found["on_curve"]] == "hopf", h + 2 * prey, prey)
    )


@pytest.mark.in_turn
def test_a_sweep_of_planes():
    model, bounds = je.models.rosenzweig_macarthur(), ((1, 6), (0.1, 0.3))
    found = equilibria_of(
        model, ("K", "d"), bounds, slices=1, over=je.grid(h=[1.0, 2.0]), max_points=400
    )
    assert found["parameter"].shape == (2, 400, 2)
    (hopf,) = [x for x in found.plot(at={"h": 2.0}).lines if x.get_label() == "Hopf"]
    K, d = hopf.get_xydata().T
    assert_allclose(K, 2 + 4 * d / (0.5 - d))


@pytest.mark.in_turn
def test_the_doubling_of_a_forced_cycle():
    bounds = (0.02, 0.2), (1700, 1900)
    model = SEASONAL_SIR.with_params(amplitude=0.03)
    found = je.continuation(
        model, parameter=("amplitude", "beta"), bounds=bounds, slices=1, doublings=1
    )
    for amplitude, beta in found["parameter"][on(found, "period_doubling", "cycle")][[0, 5, -1]]:
        orbit = je.periodic_orbit(model.with_params(amplitude=amplitude, beta=beta), laps=1)
        assert np.abs(orbit["multipliers"] + 1).min() < 1e-5


@pytest.mark.in_turn
def test_the_food_chain_against_auto():
    def chain(t, s, p):
        grazing, predation = 5 * s.x * s.y / (1 + p.b1 * s.x), 0.1 * s.y * s.z / (1 + 2 * s.y)
        x = s.x * (1 - s.x) - grazing
        return {"x": x, "y": grazing - predation - 0.4 * s.y, "z": predation - p.d2 * s.z}

    states = {"x": je.Population(0.8), "y": je.Population(0.2), "z": je.Population(9.0)}
    model, bounds = je.Model(chain, states, {"b1": 2.2, "d2": 0.01}), ((1.6, 2.3), (0.008, 0.01))
    found = je.continuation(model, parameter=("b1", "d2"), bounds=bounds, slices=1, doublings=1)
    b1, d2 = found["parameter"].T
    for rows, expected in (
        (on(found, "hopf"), [1.703271722, 2.113786521]),
        (on(found, "period_doubling", "cycle"), [1.9276126, 2.2908832]),
    ):
        first = [b1[rows][np.isclose(d2[rows], end, 1e-12, 0)].min() for end in (0.008, 0.01)]
        assert_allclose(first, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter": ("a", "a")}, "must differ"),
        ({"parameter": ("a", "d", "a")}, "two names"),
        ({"parameter": ("a", "e")}, "'e'"),
        ({"bounds": (0.1, 1)}, r"\(\(low, high\), \(low, high\)\)"),
        ({"bounds": ((0.1, 1), (1, 0.1))}, "low and high"),
        ({"over": je.grid(d=[1, 2])}, "cannot be swept"),
        ({"slices": 0}, "slices"),
    ],
)
def test_bad_input(arguments, message):
    arguments = {"parameter": ("a", "d"), "bounds": ((0.1, 1), (0.1, 1))} | arguments
    with pytest.raises(je.InputError, match=message):
        je.continuation(BAZYKIN, **arguments)
