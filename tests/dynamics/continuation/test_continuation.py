import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shared_files import assert_matches, model_of, reference_cases
from user_models import RINGS, SEASONAL_SIR

import jaxeco as je


def values_of(found, name):
    return found["value"][found["type"] == name]


def on_cycles(found):
    return found["kind"][found["on_branch"]] == "cycle"


@reference_cases("bifurcation", models=("filippov_switching", "tanh_switching", "food_web"))
def test_reference_bifurcation(case):
    inputs = case["inputs"]
    laps = inputs.get("laps", inputs.get("returns"))
    found = je.continuation(
        model_of(case),
        parameter=inputs["parameter"],
        bounds=inputs["range"],
        rtol=1e-8 if case["model"] == "food_web" else 1e-10,
        **({"max_laps": laps} if laps else {"cycles": False}),
    )
    own_laps = found["laps"][found["on_branch"][found["at_point"]]]
    wanted = (found["type"] == inputs["type"].replace("c2po", "hopf")) & (own_laps == (laps or 0))
    (value,) = found["value"][wanted]
    assert_matches(case, value, case["expected"]["value"])


def test_a_cascade_is_followed_along_the_attractors():
    model = je.models.filippov_switching()
    found = je.continuation(model, parameter="a_q", bounds=(0.003, 0.4))
    assert found["laps"][found["kind"] == "cycle"].tolist() == [1, 2, 4]
    np.testing.assert_allclose(values_of(found, "period_doubling"), [0.0046997, 0.065827], 1e-5)

    rows = np.flatnonzero(found["stable"] & (np.abs(found["spectrum"][:, 1]) < 0.7))
    for row in rows[np.linspace(0, len(rows) - 1, 4).astype(int)]:
        orbit = je.periodic_orbit(model.with_params(a_q=found["parameter"][row]))
        assert orbit["laps"] == found["laps"][found["on_branch"][row]]
        assert orbit["max_z"] == pytest.approx(found["peaks"][row, 0], rel=1e-5)
    assert {"stable cycle", "period doubling"} <= set(found.plot().get_legend_handles_labels()[1])


def test_a_doubled_cycle_leads_back_to_the_one_that_doubled():
    model = je.models.filippov_switching(a_q=0.05).with_initial(p1=0.01, p2=0.25)
    found = je.continuation(model, parameter="a_q", bounds=(0.04, 0.1))
    cycles = found["kind"] == "cycle"
    assert found["laps"][cycles].tolist() == [2, 1]
    assert found["ends"][cycles].tolist() == [["bound", "period_doubling"], ["bound", "bound"]]


@pytest.mark.parametrize("start", [1.0, 5.0])
def test_enrichment_gives_one_diagram_from_any_start(start, tmp_path):
    model = je.models.rosenzweig_macarthur(K=start)
    found = je.continuation(model, parameter="K", bounds=(0.2, 6))
    assert found["type"].tolist() == ["invasion", "hopf"]
    assert len(found["kind"]) == 4
    assert found["ends"][found["kind"] == "cycle"].tolist() == [["hopf", "bound"]]
    rows = np.flatnonzero(on_cycles(found))
    # At the Hopf point the squared frequency is r d (1 - x / K) h / (h + x).
    assert found["period"][rows[0]] == pytest.approx(2 * np.pi / np.sqrt(0.2 * 5 / 7 * 0.6))
    assert found["stable"][rows[1:]].all()
    np.testing.assert_allclose(found["peaks"][rows, 0], found["max_y"][rows], rtol=1e-6)
    clear = rows[found["parameter"][rows] > 3][[0, -1]]
    diagram = je.orbit_diagram(model, over=je.grid(K=found["parameter"][clear]))
    np.testing.assert_allclose(diagram["peaks"][:, -1], found["peaks"][clear, 0], rtol=1e-5)
    ax = diagram.plot()
    limits = ax.get_xlim(), ax.get_ylim()
    assert found.plot(ax=ax) is ax
    assert (ax.get_xlim(), ax.get_ylim()) == limits

    found.save(tmp_path / "found.nc")
    loaded = je.load(tmp_path / "found.nc")
    assert "hopf at K = 2.33333333" in repr(loaded)
    assert loaded.plot().get_xscale() == "log"


@settings(max_examples=6, derandomize=True, deadline=None)
@given(h=st.floats(1e-3, 1e3), d=st.floats(0.05, 0.4), r=st.floats(0.01, 100))
def test_the_hopf_point_in_closed_form(h, d, r):
    model = je.models.rosenzweig_macarthur(h=h, d=d, r=r, K=h).with_initial(x=h, y=h)
    found = je.continuation(model, parameter="K", bounds=(h / 100, 100 * h), cycles=False)
    prey = d * h / (0.5 - d)
    assert found["type"].tolist() == ["invasion", "hopf"]
    np.testing.assert_allclose(found["value"], [prey, h + 2 * prey], rtol=1e-9)


def test_a_sweep_gives_the_curve_of_hopf_points():
    h = np.array([0.5, 1.0, 2.0])
    found = je.continuation(
        je.models.rosenzweig_macarthur(), parameter="K", bounds=(2 / 3 * 1.1, 6), cycles=False,
        over=je.grid(h=h),
    )  # fmt: skip
    np.testing.assert_allclose(values_of(found, "hopf"), 7 / 3 * h, rtol=1e-9)
    assert found["complete"].all()
    (hopf,) = [line for line in found.plot().lines if line.get_label() == "Hopf"]
    np.testing.assert_allclose(hopf.get_xydata(), np.transpose([7 / 3 * h, h]))


@pytest.mark.parametrize("mu", [-0.4, 0.3])
def test_a_fold_and_an_invasion_of_cycles(mu):
    model = RINGS.with_params(mu=mu)
    found = je.continuation(model, parameter="mu", bounds=(-0.5, 0.5), observe="x")
    assert found["type"].tolist() == ["fold", "hopf", "invasion"]
    np.testing.assert_allclose(found["value"], [-0.25, 0, 0.24], atol=1e-7)
    assert sorted(found["kind"]) == ["cycle", "cycle", "equilibrium"]

    rows = on_cycles(found)
    squared, at = found["peaks"][rows, 0] ** 2, found["parameter"][rows]
    np.testing.assert_allclose(at, squared**2 - squared, atol=1e-6)
    np.testing.assert_allclose(found["period"][rows], 2 * np.pi, rtol=1e-6)
    invaded = found["max_w"][rows] > 0
    assert (found["stable"][rows] == invaded | (abs(squared - 0.85) < 0.349998)).all()
    assert (found["invadable"][rows] == ~invaded & (squared > 1.200002)).all()


def test_a_forced_cycle_doubles():
    model = SEASONAL_SIR.with_params(amplitude=0.03)
    found = je.continuation(model, parameter="amplitude", bounds=(0.02, 0.2), max_laps=2)
    assert found["laps"].tolist() == [1, 2]
    born = found["on_branch"] == 1
    np.testing.assert_allclose(found["period"], 1 + born)
    (row,) = found["at_point"][found["on_branch"][found["at_point"]] == 0]
    start = {name: found[name][row] for name in model.initial}
    assert min(start.values()) > 0
    orbit = je.periodic_orbit(model.with_params(amplitude=found["parameter"][row]), laps=1)
    assert np.abs(orbit["multipliers"] + 1).min() < 1e-5


@pytest.mark.in_turn
def test_a_disease_invades_a_state_that_the_seasons_leave_constant():
    def rates(t, s, p):
        infections = p.beta * (1 + 0.1 * jnp.cos(2 * jnp.pi * t)) * s.S * s.I
        return {"S": 0.02 * (1 - s.S) - infections, "I": infections - 100.02 * s.I}

    states = {"S": je.Population(0.9), "I": je.Population(1e-4)}
    model = je.Model(rates, states, {"beta": 70.0}, period=1.0)
    found = je.continuation(model, parameter="beta", bounds=(60, 200), max_laps=1)
    np.testing.assert_allclose(values_of(found, "invasion"), [100.02], rtol=1e-7)


def polynomial(t, s, p):
    return {"x": p.c[0] - p.c[4] * p.c[0] ** 2 + s.x * (p.c[1] + s.x * (p.c[2] + s.x * p.c[3]))}


def roots(c, parameter, bounds=(-1, 1), **options):
    model = je.Model(polynomial, {"x": je.Real(1.0)}, {"c": c})
    return je.continuation(model, parameter=parameter, bounds=bounds, cycles=False, **options)


def test_hysteresis_is_one_branch_with_two_folds():
    found = roots([0, 1, 0, -1, 0], "c[0]")
    assert found["ends"].tolist() == [["bound", "bound"]]
    assert found["type"].tolist() == ["fold", "fold"]
    np.testing.assert_allclose(found["value"], np.array([-2, 2]) / 27**0.5, rtol=1e-10)
    assert (found["stable"] == (found["x"] ** 2 > 1 / 3 + 1e-6)).all()


def test_an_isola_closes():
    found = roots([0.3, 0, -1, 0, 1], "c[0]", (-1, 2))
    assert found["ends"].tolist() == [["closed loop", "closed loop"]]
    np.testing.assert_allclose(values_of(found, "fold"), [0, 1], atol=1e-10)


@pytest.mark.parametrize("c", [[0, 0, 0, -1, 0], [0, -0.5, -1, 0, 0]])
def test_branches_cross_once(c):
    found = roots(c, "c[1]")
    assert found["type"].tolist() == ["branch_point"]
    assert abs(found["value"][0]) < 1e-6
    assert len(found["kind"]) == 2


def test_a_branch_that_ends_early_says_why():
    assert "state unbounded" in roots([1, -0.5, 0, 0, 0], "c[1]")["ends"]
    cut = roots([0, 1, 0, -1, 0], "c[0]", max_points=40)
    assert "max_points" in cut["ends"]
    assert not cut["complete"]
    with pytest.warns(je.MemberWarning):
        assert roots([1, 0, 1, 0, 0], "c[1]").status == "not_converged"


def test_an_equilibrium_goes_on_along_the_surface():
    model = je.Filippov(
        lambda t, s, p: {"n": s.n * (1 - s.n - p.effort)},
        lambda t, s, p: {"n": s.n * (1 - s.n)},
        lambda t, s, p: s.n - p.threshold,
        states={"n": je.Population(0.5)},
        params={"effort": 0.4, "threshold": 0.3},
    )
    found = je.continuation(model, parameter="threshold", bounds=(0.2, 1.5), cycles=False)
    np.testing.assert_allclose(values_of(found, "boundary_equilibrium"), [0.6, 1], rtol=1e-9)
    held = found["stable"]
    np.testing.assert_allclose(found["n"][held], np.clip(found["parameter"][held], 0.6, 1))
    assert len(set(found["on_branch"][held])) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter": "k"}, "'K'"),
        ({"bounds": (6, 1)}, "low and high"),
        ({"bounds": 6}, "low and high"),
        ({"bounds": (1, np.inf)}, "finite"),
        ({"over": je.grid(K=[1, 2])}, "cannot be swept"),
        ({"observe": "z"}, "state"),
        ({"cycles": "no"}, "True or False"),
    ],
)
def test_bad_input(arguments, message):
    arguments = {"parameter": "K", "bounds": (1, 6)} | arguments
    with pytest.raises(je.InputError, match=message):
        je.continuation(je.models.rosenzweig_macarthur(), **arguments)


def test_what_cannot_be_continued():
    with pytest.raises(je.InputError, match=r"such as 'c\[0\]'"):
        roots([0, 1, 0, -1, 0], "c")


def test_a_fold_at_which_one_species_alone_moves_is_no_extinction():
    def harvested(effort):
        def rates(t, s, p):
            eaten = s.x * s.y / (1 + 0.5 * s.x)
            return {"x": s.x * (1 - s.x / 6) - eaten, "y": eaten - (0.6 + effort) * s.y}

        return rates

    states = {"x": je.Population(1.0), "y": je.Population(0.5)}
    model = je.Filippov(harvested(0.8), harvested(0), lambda t, s, p: s.y - p.c, states, {"c": 2})
    found = je.continuation(model, parameter="c", bounds=(0.5, 3), cycles=False)
    # On the surface, c = (1 - x / 6) (1 + x / 2), from x = 14 / 3 over its top to x = 6 / 7.
    assert found["type"].tolist() == ["boundary_equilibrium", "boundary_equilibrium", "fold"]
    np.testing.assert_allclose(found["value"], [20 / 27, 60 / 49, 4 / 3], rtol=1e-8)


def test_a_branch_joins_the_invasion_on_its_own_face():
    def rates(t, s, p):
        return {"a": s.a * ((s.a / 2 - 1) * (1 - s.a / 10) - p.h), "b": s.b * (1 - 2 * p.h - s.b)}

    model = je.Model(rates, {"a": je.Population(8.0), "b": je.Population(0.5)}, {"h": 0.1})
    found = je.continuation(model, parameter="h", bounds=(0, 1), cycles=False)
    # b invades at h = 0.5 wherever a is, so no branch may leap from one value of a to another.
    along = np.diff(found["on_branch"]) == 0
    assert np.abs(np.diff(found["a"]))[along].max() < 1
