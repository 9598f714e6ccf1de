"""Resets, against the closed forms for a logistic culture that is diluted or culled."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je


def logistic(t, s, p):
    return {"n": p.r * s.n * (1 - s.n / p.K)}


def of_mutant(t, s, p, r):
    return r * (1 - s.n / p.K)


def culture(*resets, **params):
    growth = je.Trait(of_mutant, population="n")
    params = {"r": 1.0, "K": 1.0} | params
    return je.Model(
        logistic, {"n": je.Population(0.1)}, params, resets=resets, traits={"r": growth}
    )


def dilute(t, s, p):
    return {"n": p.f * s.n}


DILUTED = culture(je.Reset(dilute, every="T"), f=0.1, T=3.0)
CULLED = culture(
    je.Reset(lambda t, s, p: {"n": p.q * p.H}, when=lambda t, s, p: s.n - p.H, direction=1),
    q=0.3,
    H=0.8,
)


def grown(n, t, r=1.0, K=1.0):
    return K / (1 + (K / n - 1) * jnp.exp(-r * t))


def after_dilution(p):
    gain = jnp.exp(p["r"] * p["T"])
    return p["K"] * (p["f"] * gain - 1) / (gain - 1)


def between_culls(p):
    return jnp.log((p["K"] - p["q"] * p["H"]) / (p["q"] * (p["K"] - p["H"]))) / p["r"]


def assert_same_slopes(function, model, formula):
    found = jax.grad(function)(model).params
    for name, slope in jax.grad(formula)(model.params).items():
        assert_allclose(found[name], slope, rtol=1e-7, atol=1e-9, err_msg=name)


def test_an_output_at_a_reset_is_the_state_after_it_however_the_time_is_spelt():
    random = np.random.default_rng(0)
    for interval, kept in zip(
        [0.1, 0.3, 1 / 3, 0.7, 7.0], random.uniform(0.2, 0.9, 5), strict=True
    ):
        times = np.round(np.arange(12) * interval, 15)
        expected = [0.1]
        for _ in times[1:]:
            expected.append(kept * grown(expected[-1], interval))
        run = je.simulate(DILUTED.with_params(T=interval, f=kept), times, rtol=1e-10)
        assert_allclose(run["n"], expected, rtol=1e-8)


def test_the_diluted_cycle_has_its_state_multiplier_and_range():
    over = je.paired(f=[0.1, 0.3], T=[3.0, 2.0])
    orbit, f, T = je.periodic_orbit(DILUTED, over=over), *over.members().values()
    low = after_dilution({"r": 1, "K": 1, "f": f, "T": T})
    assert_allclose(orbit["n"][:, 0], low, rtol=1e-8)
    assert_allclose([orbit["min_n"], orbit["max_n"]], [low, low / f], rtol=1e-8)
    assert_allclose(orbit["period"], T, rtol=1e-12)
    assert_allclose(orbit["multipliers"][:, 0], 1 / (f * np.exp(T)), rtol=1e-8)
    assert_allclose(orbit["mean_n"], 1 + np.log(f) / T, rtol=1e-8)


@pytest.mark.in_turn
def test_the_diluted_cycle_has_its_gradient():
    assert_same_slopes(lambda m: je.periodic_orbit(m)["min_n"], DILUTED, after_dilution)


@pytest.mark.in_turn
def test_a_mutant_is_diluted_as_its_resident_is():
    found = je.invasion_fitness(DILUTED, mutant=[0.5, 1.2])
    loss = -np.log(0.1) / 3
    assert_allclose(found["fitness"][0], loss * np.array([-0.5, 0.2]), rtol=1e-8)
    assert_allclose(found["gradient"], loss, rtol=1e-8)
    assert_same_slopes(
        lambda m: je.invasion_fitness(m, mutant=[1.2])["fitness"][0, 0],
        DILUTED,
        lambda p: -jnp.log(p["f"]) / p["T"] * (1.2 / p["r"] - 1),
    )


def test_a_resident_that_is_washed_out_leaves_its_mutants_the_dilution():
    found = je.invasion_fitness(DILUTED, resident=[0.5], mutant=[0.5, 1.2])
    assert not found["viable"][0]
    assert_allclose(found["fitness"][0], np.array([0.5, 1.2]) + np.log(0.1) / 3, rtol=1e-8)


@pytest.mark.in_turn
def test_a_reset_that_reads_the_trait_gets_the_mutants():
    selective = culture(je.Reset(lambda t, s, p: {"n": s.n * jnp.exp(-(p.r**2) / 4)}, every=1))
    found = je.invasion_fitness(selective, resident=[1.0], mutant=[2.0])
    assert_allclose([found["fitness"][0, 0], found["gradient"][0]], [-0.5, -0.25], rtol=1e-8)
    pair = je.invasion_fitness(selective, resident=[[1.0, 2.0]], mutant=[2.0])
    assert pair["viable"].tolist() == [[True, False]]
    assert_allclose(pair["fitness"][0, 0], -0.5, rtol=1e-8)


def test_crowding_by_the_trait_stays_the_residents():
    ricker = je.Model(
        lambda t, s, p: {"n": 0.0},
        {"n": je.Population(0.1)},
        {"u": 3.0},
        resets=je.Reset(lambda t, s, p: {"n": s.n * p.u * jnp.exp(-jnp.sum(p.u * s.n))}, every=1),
        traits={"u": je.Trait(lambda t, s, p, u: 0.0, population="n")},
    )
    assert_allclose(je.invasion_fitness(ricker, mutant=[4.0])["fitness"], np.log(4 / 3), rtol=1e-8)
    assert je.regimes(ricker.with_params(u=np.exp(3)))["regime"] == "chaotic"


def test_a_trait_cannot_set_the_time_of_a_reset():
    with pytest.raises(je.InputError, match="sets the time of a reset"):
        je.invasion_fitness(culture(je.Reset(dilute, every="r"), f=0.5))


def test_resets_with_one_condition_act_in_turn_also_where_a_forcing_jumps_over_it():
    def warm(t, s, p):
        return p.warmth - 20

    add = je.Reset(lambda t, s, p: {"n": s.n + 1}, when=warm, direction=1)
    model = culture(add, je.Reset(dilute, when=warm, direction=1), f=0.5, r=0.0, warmth=0.0)
    for between in ("linear", "step"):
        forced = model.with_params(warmth=je.Forcing([0, 1, 2], [10, 30, 30], between))
        assert_allclose(je.simulate(forced, [2.0])["n"], 0.55)


def test_a_reset_reads_each_dose_and_keeps_a_fraction_that_is_all_but_1():
    def dosed(t, s, p):
        return {"v": s.v + p.dose, "q": s.q / (2 - s.q)}

    model = je.Model(
        lambda t, s, p: {"v": 0.0, "q": jnp.where(t < 2.5, 20, -20)},
        {"v": je.Real(0.0), "q": je.Fraction(0.5)},
        {"dose": je.Forcing([0, 2, 5], [0, 10, 100], "step")},
        per_capita="q",
        jumps=2.5,
        resets=je.Reset(dosed, at=[2, 5]),
    )
    run = je.simulate(model, [5.0])
    assert_allclose([run["v"][0], run["q"][0]], [110, 0.2], rtol=1e-7)


def test_a_mutant_with_stages_breeds_at_the_pulse():
    def rates(t, s, p):
        return {"young": -(p.g + s.young) * s.young, "adult": p.g * s.young - 0.5 * s.adult}

    def growth(t, s, p, g):
        return jnp.array([[-g - s.young, 0], [g, -0.5]])

    model = je.Model(
        rates,
        {"young": je.Population(0.5), "adult": je.Population(0.5)},
        {"g": 1.0},
        resets=[je.Reset(lambda t, s, p: {"young": s.young + 3 * s.adult}, every=1)],
        traits={"g": je.Trait(growth, population=("young", "adult"))},
    )
    invaded = je.Model(
        lambda t, s, p: rates(t, s, p) | {"rare": growth(t, s, p, 2.0) @ s.rare},
        {name: je.Population(0.5) for name in model.initial} | {"rare": je.Real([1.0, 1.0])},
        model.params,
        resets=[
            je.Reset(lambda t, s, p: {"young": s.young + 3 * s.adult}, every=1),
            je.Reset(lambda t, s, p: {"rare": s.rare.at[0].add(3 * s.rare[1])}, every=1),
        ],
    )
    rare = je.simulate(invaded, [80, 81], rtol=1e-11)["rare"].sum(axis=1)
    found = je.invasion_fitness(model, mutant=[1.0, 2.0])["fitness"][0]
    assert_allclose(found, [0, np.log(rare[1] / rare[0])], atol=1e-8)


def test_derivatives_include_the_jump_and_its_moving_time():
    def at_seven(p):
        n = 0.1
        for _ in range(2):
            n = p["f"] * grown(n, p["T"], p["r"], p["K"])
        return grown(n, 7 - 2 * p["T"], p["r"], p["K"])

    def culled_once(p):
        first = jnp.log((p["K"] / 0.1 - 1) / (p["K"] / p["H"] - 1)) / p["r"]
        return grown(p["q"] * p["H"], 5 - first, p["r"], p["K"])

    assert_same_slopes(lambda m: je.simulate(m, [7.0], rtol=1e-11)["n"][0], DILUTED, at_seven)
    assert_same_slopes(lambda m: je.simulate(m, [5.0], rtol=1e-11)["n"][0], CULLED, culled_once)


@pytest.mark.in_turn
def test_the_culled_cycle_has_its_period_and_gradient():
    orbit = je.periodic_orbit(CULLED)
    assert_allclose(orbit["period"], between_culls(CULLED.params), rtol=1e-8)
    assert_allclose([orbit["min_n"], orbit["max_n"], orbit["multipliers"][0]], [0.24, 0.8, 1], 1e-8)
    assert_same_slopes(lambda m: je.periodic_orbit(m)["period"], CULLED, between_culls)
    fitness = je.invasion_fitness(CULLED, mutant=[1.2])["fitness"]
    assert_allclose(fitness, -0.2 * np.log(0.3) / orbit["period"], rtol=1e-8)


def test_a_start_at_the_limit_is_culled_and_each_cull_is_logged():
    run = je.simulate(CULLED.with_initial(n=0.8), [6.0], events=4, rtol=1e-10)
    assert run["event_type"].tolist() == ["reset"] * 3 + [""]
    assert_allclose(run["event_time"][:3], np.arange(3) * between_culls(CULLED.params), atol=1e-8)
    assert_allclose(run["event_n"][:3], 0.24)


def test_an_orbit_diagram_has_the_peak_before_a_reset_or_the_state_after_it():
    low = after_dilution(DILUTED.params)
    assert_allclose(je.orbit_diagram(DILUTED, peaks=3, rtol=1e-9)["peaks"], 10 * low, rtol=1e-7)
    for phase in (0, 0.5):
        found = je.orbit_diagram(DILUTED, peaks=3, stroboscopic=True, phase=phase, rtol=1e-9)
        assert_allclose(found["peaks"], grown(low, 3 * phase), rtol=1e-7)
        assert_allclose(found["times"], 3 * (np.arange(3) + 200 + (phase or 1)))
        assert found["settled"]


def test_given_times_stock_an_absent_species_in_the_order_of_the_resets():
    stock = je.Reset(lambda t, s, p: {"n": s.n + 0.2}, at=[0, 3.0])
    model = culture(stock, je.Reset(dilute, at="when"), f=0.5, when=3.0).with_initial(n=0)
    run = je.simulate(model, [0, 3, 4], over=je.grid(f=[0.5, 0.0]))
    after = 0.5 * (grown(0.2, 3) + 0.2)
    assert_allclose(run["n"], [[0.2, after, grown(after, 1)], [0.2, 0, 0]], rtol=1e-7)


def test_a_treatment_on_day_0_shows_in_the_output_of_that_day():
    run = je.simulate(culture(je.Reset(dilute, at=0), f=0.1), [-1e-9, 0], t0=-1)
    assert_allclose(run["n"], np.array([1, 0.1]) * grown(0.1, 1), rtol=1e-7)


def test_a_pickled_model_has_its_resets():
    run = je.simulate(pickle.loads(pickle.dumps(DILUTED)), [3.0])
    assert_allclose(run["n"], 0.1 * grown(0.1, 3), rtol=1e-7)


def test_a_density_too_small_for_a_float_is_diluted_and_returns():
    thinning = je.Reset(lambda t, s, p: {"n": 1e-50 * s.n}, at=range(1, 11))
    late = 500 * np.log(10)
    found = je.simulate(culture(thinning, K=1e9), [late], rtol=1e-10)["n"]
    assert_allclose(found, 0.1, rtol=1e-6)


def test_resets_that_pile_up_get_a_status():
    ball = je.Model(
        lambda t, s, p: {"x": s.v, "v": -1.0},
        {"x": je.Real(0.5), "v": je.Real(0.0)},
        {"e": 0.5},
        resets=je.Reset(lambda t, s, p: {"v": -p.e * s.v}, when=lambda t, s, p: s.x, direction=-1),
    )
    with pytest.warns(je.MemberWarning, match="pile up"):
        run = je.simulate(ball, [30.0], over=je.grid(e=[0.0, 0.01, 0.5, 0.9, 1.0]))
    assert run.status.tolist() == ["endless_resets"] * 4 + ["ok"]
    assert_allclose(run["x"][-1], 0.5, rtol=1e-6)


def test_a_reset_to_a_negative_density_is_an_error_or_the_status_of_some_members():
    with pytest.raises(je.InputError, match="reset to a negative density"):
        je.simulate(DILUTED.with_params(f=-0.1), [5.0])
    with pytest.warns(je.MemberWarning):
        run = je.simulate(DILUTED, [5.0], over=je.paired(f=[0.5, -0.1, 0.5], T=[1, 1, 0]))
    assert run.status.tolist() == ["ok", "negative_reset", "bad_reset_times"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either its times"),
        ({"every": 1, "when": logistic}, "either its times"),
        ({"at": []}, "empty"),
        ({"at": [2, 1]}, "sorted"),
        ({"at": [1, np.nan]}, "finite"),
        ({"every": 0}, "positive"),
        ({"every": 1, "direction": 1}, "goes with `when`"),
        ({"every": 2, "at": [1, 4]}, "span less"),
        ({"every": "interval"}, "Unknown parameter 'interval'"),
        ({"when": lambda t, s, p: s.n > 1}, "one real number"),
    ],
)
def test_a_wrong_reset_is_refused_when_the_model_is_made(options, cause):
    with pytest.raises(je.InputError, match=cause):
        culture(je.Reset(dilute, **options), f=0.1)


def test_cycles_need_resets_that_recur_with_one_period():
    with pytest.raises(je.InputError, match="does not recur"):
        je.regimes(culture(je.Reset(dilute, at=[1.0]), f=0.5))
    both = culture(je.Reset(dilute, every=2), je.Reset(dilute, every=3), f=0.5)
    with pytest.warns(je.MemberWarning, match="wrong_period"):
        je.periodic_orbit(both)
    with pytest.warns(je.MemberWarning, match="wrong_period"):
        je.orbit_diagram(both, stroboscopic=True)
