"""Slow manifolds and singular orbits of users' models, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from user_models import FAST_PREY, FOOD_CHAIN

import jaxeco as je

FAST_X = {"fast": "x", "small": "eps"}
PERIOD = 3 - 2 * np.log(2)


def van_der_pol(t, s, p):
    x, y = s.x / p.unit, s.y / p.unit
    snag = p.snag * jnp.exp(-(((x - 0.5) / p.width) ** 2))
    return {"x": p.unit * (y - x**3 / 3 + p.mu * x - snag) / p.eps, "y": p.unit * (p.a - x)}


VAN_DER_POL = je.Model(
    van_der_pol,
    states={"x": je.Real(2.0), "y": je.Real(0.0)},
    params={"eps": 0.01, "mu": 1.0, "a": 0.0, "unit": 1.0, "snag": 0.0, "width": 1.0},
)


def budworm(t, s, p):
    larvae, foliage = s.n
    birds = 43200 * larvae**2 / ((1.11 * foliage) ** 2 + larvae**2)
    growth = 1.52 * larvae * (1 - larvae / (355 * foliage)) - birds
    return {"n": jnp.array([growth, p.eps * (foliage * (1 - foliage / 25440) - 0.02 * larvae)])}


def test_van_der_pol_in_any_unit():
    units = np.array([1, 1e-7])
    members = je.paired(unit=units, x=2 * units)
    sheets = je.slow_manifold(VAN_DER_POL, **FAST_X, over=members)
    assert_allclose(sheets["fold_x"][:, :2], np.outer(units, [-1, 1]), rtol=1e-10)
    assert_allclose(sheets["fold_y"][:, :2], np.outer(units, [2, -2]) / 3, rtol=1e-10)
    assert np.isnan(sheets["transcritical_x"]).all() and sheets["count"].tolist() == [3, 3]
    x, y = sheets["x"][0, :3], sheets["y"][0, :3]
    assert_allclose(y, x**3 / 3 - x, atol=1e-9)
    assert sheets["attracting"][0, :3].tolist() == (np.abs(x[:, 50]) > 1).tolist()
    assert_allclose(sheets["orbit_x"].min(axis=1), -2 * units, rtol=0.02)

    cycle = je.singular_orbit(VAN_DER_POL, **FAST_X, over=members)
    assert_allclose(cycle["period"], PERIOD, rtol=1e-9)
    assert_allclose(cycle["up_x"], 2 * units, rtol=1e-9)
    assert cycle["leg_end"][0, :3].tolist() == ["fold", "fold", ""]
    x = cycle["x"][0, :201]
    assert_allclose(cycle["elapsed"][0, :201], np.log(x / 2) + (4 - x**2) / 2, atol=1e-8)


def test_a_start_may_say_nothing_about_the_size_of_a_real_state():
    starts = je.paired(x=[1e-9, -1e-13, 1e6, 1e-9], y=[0, 0.5, 0, 1e-9])
    assert_allclose(je.singular_orbit(VAN_DER_POL, **FAST_X, over=starts)["period"], PERIOD, 1e-9)


def test_a_jump_lands_on_a_narrow_branch():
    members = je.paired(snag=[2, 2, 1.126], width=[0.03, 0.01, 0.1])
    cycles = je.singular_orbit(VAN_DER_POL.with_params(a=-0.5), **FAST_X, over=members)

    def rate(x, snag, width):
        return 2 / 3 - x**3 / 3 + x - snag * np.exp(-(((x - 0.5) / width) ** 2))

    pairs = zip(*members.members().values(), strict=True)
    assert_allclose(cycles["up_x"], [brentq(rate, 0, 0.5, pair) for pair in pairs], rtol=1e-8)


def test_degenerate_folds_and_rest_have_a_status():
    members = je.paired(mu=[1, 0, 1, 1, -1, np.nan], a=[0.99, 0, 1, 1.01, 0, 0])
    with pytest.warns(je.MemberWarning, match="2 degenerate_fold"):
        cycles = je.singular_orbit(VAN_DER_POL, **FAST_X, over=members)
    expected = ["ok", *["degenerate_fold"] * 2, *["no_cycle"] * 2, "not_finite"]
    assert cycles.status.tolist() == expected
    assert np.isnan(cycles["period"][1:]).all()
    with pytest.warns(je.MemberWarning, match="1 degenerate_fold"):
        sheets = je.slow_manifold(VAN_DER_POL, **FAST_X, over=members)
    assert sheets.status.tolist() == ["ok", "degenerate_fold", "ok", "ok", "ok", "not_finite"]


def test_the_manifold_of_fast_prey(tmp_path):
    h = np.array([0.2, 0.002, 0.99, 1.01])
    je.slow_manifold(FAST_PREY, **FAST_X, over=je.grid(h=h)).save(tmp_path / "sheets.nc")
    sheets = je.load(tmp_path / "sheets.nc")
    assert_allclose(sheets["fold_x"][:, 0], np.where(h < 1, (1 - h) / 2, np.nan), rtol=1e-9)
    assert_allclose(sheets["fold_y"][:3, 0], (1 + h[:3]) ** 2 / 4, rtol=1e-10)
    assert_allclose(sheets["transcritical_y"][:, 0], h, rtol=1e-10)
    assert not sheets["transcritical_x"][:, 0].any()
    x, y = sheets["x"][0, :4, 50], sheets["y"][0, :4, 50]
    assert sheets["attracting"][0, :4].tolist() == np.where(x == 0, y > 0.2, x > 0.4).tolist()
    lines = {line.get_label(): line for line in sheets.plot(at={"h": 0.2}).lines}
    assert_allclose(lines["fold"].get_xydata()[0], [0.4, 0.36])
    assert lines["true orbit, eps = 0.01"].get_ydata().max() > 0.36


def test_fast_prey_jumps_at_its_fold_and_after_a_delay(tmp_path):
    je.singular_orbit(FAST_PREY, **FAST_X, approach=[1e-4, 1e-6]).save(tmp_path / "cycle.nc")
    cycle = je.load(tmp_path / "cycle.nc")
    assert cycle["closed"] and cycle["leg_end"].tolist() == ["fold", "delay"]
    assert_allclose([cycle["up_x"], cycle["up_y"]], [0.9134927341, 0.0963252120], rtol=1e-9)
    assert_allclose(cycle["leg_time"], [3.3682861375, 3.2959348499], rtol=1e-9)
    prey = quad(lambda x: x * (2 * x - 0.8) / (1 - x) / (0.6 * x - 0.08), 0.4, 0.9134927341)[0]
    assert_allclose(cycle["mean_x"], prey / 6.6642209873, rtol=1e-8)
    # Past a fold, a true orbit lags as the power 2/3 of the small parameter.
    assert cycle["true_period"][0] == pytest.approx(6.71414, abs=5e-6)
    for lags in (cycle["true_period"] - cycle["period"], cycle["miss"]):
        assert lags[0] / lags[1] == pytest.approx(100 ** (2 / 3), rel=0.1)
    assert len(cycle.plot().lines) == 2
    jumps = cycle.plot(phase=("x", "y")).lines[1].get_xydata()
    assert_allclose(jumps[:2], [[0.4, 0.36], [0, 0.36]], atol=1e-9)


def test_periodic_orbit_reaches_a_ratio_of_a_million():
    eps = np.geomspace(1e-3, 1e-6, 13)
    for model in (FAST_PREY, VAN_DER_POL):
        orbits = je.periodic_orbit(model, over=je.grid(eps=eps))
        assert orbits["stable"].all() and np.all(orbits["laps"] == 1)
    # Dorodnitsyn's expansion.
    expected = PERIOD + 7.014322 * eps ** (2 / 3) + eps * (np.log(eps) / 3 - 1.3232)
    assert np.all(np.abs(orbits["period"] - expected) < 3 * eps ** (4 / 3))


def chain_lap(y, z, d2):
    """From one landing of the prey to the next, in slow time."""

    def slow(x, y, z):
        return [y * (x / (0.25 + x) - 0.2 - z / (0.1 + y)), 0.3 * z * (y / (0.1 + y) - d2)]

    def climbing(t, v):
        return slow(0.375 + np.sqrt(max(0.625**2 - v[0], 0)), *v)

    def crashed(t, v):
        return [*slow(0, *v[:2]), 1 - v[0] / 0.25]

    def until(rates, start, event):
        event.terminal, event.direction = True, 1
        return solve_ivp(rates, (0, 1e3), start, "DOP853", events=event, rtol=1e-12, atol=1e-14)

    up = until(climbing, [y, z], lambda t, v: v[0] - 0.625**2)
    down = until(crashed, [*up.y[:, -1], 0], lambda t, v: v[2])
    return *down.y[:2, -1], up.t[-1] + down.t[-1]


def test_a_food_chain_closes_wanders_or_loses_its_top():
    d2 = [0.69, 0.64, 0.62, 0.8]
    orbits = je.singular_orbit(FOOD_CHAIN, **FAST_X, over=je.grid(d2=d2))
    assert orbits["closed"].tolist() == [True, True, False, True]
    assert orbits["laps"].tolist() == [1, 4, 0, 1]
    assert orbits["mean_z"][3] == 0 and np.isnan(orbits["period"][2])
    for k in (0, 1):
        y, z, period = orbits["up_y"][k], orbits["up_z"][k], 0
        for _ in range(orbits["laps"][k]):
            y, z, time = chain_lap(y, z, d2[k])
            period += time
        expected = [orbits[name][k] for name in ("up_y", "up_z", "period")]
        assert_allclose([y, z, period], expected, rtol=1e-7)
    first = chain_lap(orbits["up_y"][0], 1.001 * orbits["up_z"][0], d2[0])
    second = chain_lap(*first[:2], d2[0])
    shifts = np.array([first[1], second[1]]) - orbits["up_z"][0]
    assert orbits["multiplier"][0] == pytest.approx(shifts[1] / shifts[0], abs=1e-3)
    y, z = orbits["return_y"][2], orbits["return_z"][2]
    assert_allclose([chain_lap(y[k], z[k], d2[2])[1] for k in (3, 150)], z[[4, 151]], rtol=1e-7)
    assert_allclose(orbits.plot(at={"d2": 0.62}).lines[1].get_xydata(), np.c_[z[:-1], z[1:]])


@pytest.mark.in_turn
def test_the_surface_of_a_food_chain():
    sheets = je.slow_manifold(FOOD_CHAIN, **FAST_X, bounds={"z": (0, 0.2)})
    assert_allclose(sheets["fold_z"][:, 0], np.linspace(0, 0.2, 21), atol=1e-9)
    assert_allclose(sheets["fold_x"], 0.375, rtol=1e-10)
    assert_allclose(sheets["transcritical_y"], 0.25, rtol=1e-10)
    assert sheets.plot().get_zlabel() == "y"


@pytest.mark.in_turn
def test_budworm_has_folds_far_below_its_outbreaks():
    model = je.Model(budworm, {"n": je.Population([1e4, 7000.0])}, {"eps": 0.01})

    def rates(larvae, foliage):
        state = type("State", (), {"n": (larvae, foliage)})
        return np.asarray(budworm(0, state, type("Params", (), {"eps": 1}))["n"])

    def foliage(ratio):
        """On the manifold, at this many larvae for each unit of foliage."""
        return 43200 * ratio / (1.11**2 + ratio**2) / (1.52 * (1 - ratio / 355))

    def slope(ratio):
        return foliage(ratio + 1e-20j).imag / 1e-20

    def time(ratio):
        return slope(ratio) / rates(ratio * foliage(ratio), foliage(ratio))[1]

    low, high = brentq(slope, 0.1, 10), brentq(slope, 10, 350)
    sheets = je.slow_manifold(model, fast="n[0]", small="eps")
    assert_allclose(
        sheets["fold_n"], [[r * foliage(r), foliage(r)] for r in (low, high)], rtol=1e-9
    )
    assert not sheets["transcritical_n"].size
    assert sheets.plot().get_xscale() == "symlog"
    crash = brentq(lambda r: foliage(r) - foliage(high), 1e-6, low)
    outbreak = brentq(lambda r: foliage(r) - foliage(low), high, 354.9)
    cycle = je.singular_orbit(model, fast="n[0]", small="eps")
    assert_allclose(cycle["leg_time"], [quad(time, outbreak, high)[0], quad(time, crash, low)[0]])


def ivlev(t, s, p):
    sated = 1 - jnp.exp(-s.x)
    return {"x": (s.x * (1 - s.x / 8) - s.y * sated) / p.eps, "y": s.y * (sated - 0.5)}


@pytest.mark.in_turn
def test_a_response_that_rounds_to_zero_keeps_its_delay():
    model = je.Model(ivlev, {"x": je.Population(3.0), "y": je.Population(1.0)}, {"eps": 0.01})
    assert_allclose(je.slow_manifold(model, **FAST_X)["transcritical_y"], [1], rtol=1e-6)
    top, low = je.singular_orbit(model, **FAST_X)["takeoff_y"]
    assert_allclose(top - low, np.log(top / low), rtol=1e-6)


def cover(t, s, p):
    x = 8 * (s.q - 0.5)
    return {"q": s.q * (1 - s.q) * (s.y - x**3 / 3 + x) / p.eps, "y": -x}


@pytest.mark.in_turn
def test_a_fast_fraction_may_have_folds():
    model = je.Model(cover, {"q": je.Fraction(0.7), "y": je.Real(0.1)}, {"eps": 0.01})
    assert_allclose(je.singular_orbit(model, fast="q", small="eps")["period"], PERIOD, rtol=1e-9)
    sheets = je.slow_manifold(model, fast="q", small="eps")
    assert_allclose(sheets["transcritical_q"], [0, 1])
    assert_allclose(sheets["transcritical_y"], [-52 / 3, 52 / 3], rtol=1e-9)


def savanna(t, s, p):
    x = s.q - 0.5
    return {"q": s.q * (1 - s.q) * (x - s.y - p.k * x * (1 - 4 * x**2)) / p.eps, "y": x - 0.3 * s.y}


@pytest.mark.in_turn
def test_a_jump_between_edges_does_not_pass_through_a_branch():
    model = je.Model(savanna, {"q": je.Fraction(0.99), "y": je.Real(-1.0)}, {"eps": 0.01, "k": 0.0})
    with pytest.warns(je.MemberWarning, match="1 not_applicable"):
        cycles = je.singular_orbit(model, fast="q", small="eps", over=je.grid(k=[0, 20]))
    assert cycles.status.tolist() == ["ok", "not_applicable"]


@pytest.mark.in_turn
def test_a_density_declared_as_real_gets_advice():
    def rates(t, s, p):
        eaten = s.x * s.y / (0.2 + s.x)
        return {"x": (s.x * (1 - s.x) - eaten) / p.eps, "y": eaten - 0.4 * s.y}

    model = je.Model(rates, {"x": je.Real(0.5), "y": je.Real(0.2)}, {"eps": 0.01})
    with pytest.warns(je.MemberWarning) as caught:
        assert je.singular_orbit(model, **FAST_X).status == "degenerate_fold"
    assert any("declare it as a `Population`" in str(own.message) for own in caught)


def seasonal_host(t, s, p):
    return {
        "x": s.x * (s.a + 0.5 - s.x) / p.eps,
        "a": -s.b,
        "b": s.a + s.b * (1 - s.a**2 - s.b**2) / 2,
    }


@pytest.mark.in_turn
def test_a_branch_may_run_into_its_edge():
    states = {"x": je.Population(1.0), "a": je.Real(0.5), "b": je.Real(0.0)}
    cycle = je.singular_orbit(je.Model(seasonal_host, states, {"eps": 0.01}), **FAST_X)
    assert cycle["leg_end"].tolist() == ["transcritical", "delay"]
    lost = 2 * np.pi / 3
    back = brentq(lambda t: np.sin(t) - np.sin(lost) + (t - lost) / 2, 4.2, 7)
    assert_allclose(cycle["leg_time"], [2 * np.pi + lost - back, back - lost], rtol=1e-8)
    assert_allclose(cycle["multiplier"], np.exp(-np.pi), rtol=1e-5)


@pytest.mark.parametrize("question", [je.slow_manifold, je.singular_orbit, je.entry_exit])
def test_a_model_that_is_not_slow_fast_is_refused(question):
    with pytest.raises(je.InputError, match=r"not of slow-fast form.*eps\^0.*eps\^-1"):
        question(FAST_PREY, fast="y", small="eps")
    with pytest.raises(je.InputError, match="not of slow-fast form"):
        question(FAST_PREY, fast="x", small="d")


def test_mistakes_about_a_manifold():
    with pytest.raises(je.InputError, match="one or two slow states"):
        je.slow_manifold(je.models.food_web(), fast="x", small="zeta")
    with pytest.raises(je.InputError, match="finite"):
        je.slow_manifold(FAST_PREY, **FAST_X, bounds={"x": (0, np.inf)})
