import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw
from shared_files import assert_matches, model_of, reference_cases

import jaxeco as je

TRAIT = je.models.fast_slow_trait().with_initial(p1=1.81, p2=0.49, z=1.35)
FAST_Q = {"fast": "q", "small": "eps"}
SLOW = ("p1", "p2", "z")


def recovery(lost, threshold):
    return -threshold * lambertw(-lost / threshold * np.exp(-lost / threshold)).real


@reference_cases("delay")
def test_reference_delays(case):
    model, inputs, expected = model_of(case), case["inputs"], case["expected"]
    if "entry" in inputs:
        slow = inputs["slow"]
        alone = model.with_initial(**dict.fromkeys(model.initial, 0.0))
        stay = je.entry_exit(
            alone, fast=inputs["variable"], over=je.grid(**{slow: inputs["entry"]})
        )
        assert_matches(case, stay[f"exit_{slow}"], expected["exit"])
    else:
        stay = je.entry_exit(model, fast=inputs["variable"], small="eps")
        assert_matches(case, stay["delay"], expected["time"])
        for name, value in expected["exit"].items():
            assert_matches(case, stay[f"exit_{name}"], value)


def crashed(t, s, p):
    prey, enemy = s.n
    return {"n": jnp.array([prey * (1 - enemy / p.c) / p.eps + p.inflow, -p.d * enemy])}


def test_delay_of_an_array_entry_with_plain_rates():
    params = {"c": 0.3, "d": 2.0, "eps": 0.0, "inflow": 0.0}
    model = je.Model(crashed, {"n": je.Population([1.0, 0.5])}, params)
    members = je.paired(c=[0.3, 0.1, 0.6, 0.3, 0.3], d=[2, 1e-6, 2, 0, 2], inflow=[0, 0, 0, 0, 1])
    with pytest.warns(je.MemberWarning, match="1 not_applicable"):
        stay = je.entry_exit(model, fast="n[0]", small="eps", over=members)
    exits = recovery(0.5, np.array([0.3, 0.1]))
    np.testing.assert_allclose(stay["exit_n"][:2, 1], exits, rtol=1e-8)
    np.testing.assert_allclose(stay["delay"][:2], np.log(0.5 / exits) / [2, 1e-6], rtol=1e-8)
    # The third face repels at once, the fourth attracts for ever, and the fifth is fed.
    np.testing.assert_array_equal(stay["delay"][2:], [0, np.inf, np.nan])
    assert stay["exit_n"][2, 1] == pytest.approx(0.5)


def test_a_delay_may_follow_a_forcing():
    params = {"c": je.Forcing([0, 100], [0.3, 0.3]), "d": 2.0, "eps": 0.1, "inflow": 0.0}
    model = je.Model(crashed, {"n": je.Population([1.0, 0.5])}, params)
    stay = je.entry_exit(model, fast="n[0]", small="eps")
    assert stay["exit_n"][1] == pytest.approx(recovery(0.5, 0.3), rel=1e-8)


def test_both_faces_of_a_fraction_keep_their_first_integrals():
    stay = je.entry_exit(
        TRAIT, **FAST_Q, over=je.paired(q=[0.9, 0.1], p1=[1.8, 0.5], p2=[0.5, 1.8])
    )
    assert np.all(stay["delay"] > 1)
    for face, prey, r in ((0, "p1", 1.0), (1, "p2", 0.5)):
        x, z = stay[prey][face], stay["z"][face]
        assert np.ptp(0.4 * (np.log(x) - x) + r * np.log(z) - z) < 1e-8
    np.testing.assert_array_equal(stay["exit_q"], [1, 0])
    assert np.all(stay["depth"][:, 1:-1] < 0)
    np.testing.assert_allclose(stay["depth"][:, -1], 0, atol=1e-9)


@reference_cases("singular_orbit")
def test_reference_singular_orbits(case):
    inputs, expected = case["inputs"], case["expected"]
    guess = inputs["guess"]
    model = model_of(case).with_initial(p1=guess["p1A"], p2=guess["p2A"], z=inputs["zA"])
    durations = (
        np.log(guess["p2B"] / guess["p2A"]) / case["params"]["r"],
        np.log(guess["p1A"] / guess["p1B"]),
    )
    orbit = je.fast_slow_trait_orbits(model, down=inputs["zB"], durations=durations)
    for jump, point in (("up", "A"), ("down", "B")):
        assert_matches(
            case, [orbit[f"{jump}_{n}"] for n in SLOW], [expected[point][n] for n in SLOW]
        )
    assert_matches(case, [orbit["time_at_1"], orbit["time_at_0"]], [expected["T1"], expected["T0"]])
    for name in ("period", "entry_exit_1", "entry_exit_0"):
        assert_matches(case, orbit[name], expected[name])
    for name in ("realisable", "synchronisation"):
        assert orbit[name] == expected[name]


def test_a_family_has_the_closed_form_integrals():
    m, up, down = np.array([0.4, 0.5]), np.array([1.3, 1.4]), np.array([1.3, 1.35])
    family = je.fast_slow_trait_orbits(TRAIT, over=je.grid(m=m), up=up, down=down)
    assert family.dims("period") == ("m", "up", "down")
    gap = (down - up[:, None]) / m[:, None, None]
    np.testing.assert_allclose(family["entry_exit_0"], gap, atol=1e-8)
    np.testing.assert_allclose(family["entry_exit_1"], gap / 0.5, atol=1e-8)
    np.testing.assert_array_equal(family["realisable"], gap == 0)
    assert np.all(family["synchronisation"] == "predator_prey_prey")
    assert family.plot(at={"m": 0.4}).get_legend().get_texts()[0].get_text() == "predator_prey_prey"
    assert family.plot(at={"m": 0.4, "up": 1.3}).get_ylabel() == "period"
    assert len(family.plot(at={"m": 0.4, "up": 1.3, "down": 1.3}).lines) == 4
    one = {"m": 0.4, "up": 1.4, "down": 1.3}
    up, first, down, second = family.plot(at=one, phase=SLOW[1:]).lines
    np.testing.assert_allclose(up.get_xydata(), [[family["up_p2"][0, 1, 0], 1.4]])
    np.testing.assert_allclose(down.get_xydata(), first.get_xydata()[-1:], rtol=1e-7)
    np.testing.assert_allclose(up.get_xydata(), second.get_xydata()[-1:], rtol=1e-7)
    with pytest.raises(je.InputError, match="two states"):
        family.plot(at=one, phase=SLOW)


def test_without_fix_the_delays_end_both_legs():
    orbit = je.singular_orbit(TRAIT, **FAST_Q)
    assert orbit["realisable"]
    landing = TRAIT.with_initial(**{name: orbit[f"down_{name}"] for name in SLOW}, q=0)
    stay = je.entry_exit(landing, **FAST_Q)
    assert stay["delay"] == pytest.approx(orbit["time_at_0"], rel=1e-7)
    assert stay["exit_p1"] == pytest.approx(orbit["up_p1"], rel=1e-7)
    assert "landing" in stay.plot().get_xlabel()


def slow_community(t, s, p):
    growth = 1 - s.q * s.z, 0.5 - (1 - s.q) * s.z, 0.4 * (s.q * s.p1 + (1 - s.q) * s.p2 - 1)
    return {name: p.eps * rate for name, rate in zip(SLOW, growth, strict=True)} | {
        "q": s.p1 - s.p2
    }


@pytest.mark.in_turn
def test_times_are_slow_times_if_the_small_parameter_multiplies():
    states = {name: je.Population(TRAIT.initial[name]) for name in SLOW} | {"q": je.Fraction(0.99)}
    model = je.Model(slow_community, states, {"eps": 0.02}, per_capita=True)
    for question, more, names in (
        (je.entry_exit, {}, ["delay", "depth"]),
        (je.singular_orbit, {"fix": "z", "approach": [1e-3]}, ["period", "true_period", "miss"]),
    ):
        found, expected = (question(own, **FAST_Q, **more) for own in (model, TRAIT))
        for name in names:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9)


def test_true_orbits_approach_only_a_realisable_one():
    eps = np.array([1e-3, 1e-4])
    orbits = je.fast_slow_trait_orbits(TRAIT, down=[1.35, 1.4], approach=eps)
    balanced, unbalanced = orbits["miss"]
    assert balanced[0] / balanced[1] == pytest.approx(10, rel=0.05)
    assert np.all(unbalanced > 0.03)
    np.testing.assert_allclose(orbits["true_period"][0], orbits["period"][0], atol=0.02)
    assert len(orbits.plot(show="miss").lines) == 2


def test_a_search_without_a_guess_says_so():
    with pytest.warns(je.MemberWarning, match="not_converged"):
        orbits = je.singular_orbit(TRAIT, **FAST_Q, fix="z", over=je.grid(p1=[1.81, 0.1]))
    assert orbits.status.tolist() == ["ok", "not_converged"]
    assert np.isnan(orbits["period"][1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fast": "qq"}, "Did you mean 'q'"),
        ({"fast": "z", "fix": "p1"}, "must be a fraction"),
        ({"fast": "z", "small": "eps"}, "not of slow-fast form"),
        ({"fast": "q", "small": "r"}, "not of slow-fast form"),
        ({"fast": "q", "small": "epsilon"}, "Did you mean 'eps'"),
        ({"fast": "q", "up": 1.0}, "Name it in `fix`"),
        ({"fast": "q", "fix": "q"}, "slow state"),
        ({"fast": "q", "fix": "z", "down": -1}, "`down` must be"),
        ({"fast": "q", "durations": [1.0]}, "two times"),
        ({"fast": "q", "approach": [0.1]}, "`small`"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.singular_orbit(TRAIT, **arguments)
