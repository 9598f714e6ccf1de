"""Selection averaged over singular cycles, against Dercole's averages as derived by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from evolution.evolving_models import competition
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.cli.config.job import bundled_configs, load_config
from jaxeco.models.coevolution_means import ecological_means

JOB = load_config(bundled_configs()["own_sliding_traits"])
LIMIT = {"fast": "x", "small": "eps"}
FIGURE_2 = {"a": 5.0, "h1": 0.02}


def both(times, start, *, over=None, **params):
    """The path of the ordinary model, and the built-in model at the same start."""
    model = JOB.model.with_params(**start, **params)
    speed = JOB.arguments["speed"]
    path = je.evolve(model, times, over=over, speed=speed, max_lineages=1, **LIMIT)
    own = {name: model.params[name] for name in FIGURE_2}
    return path, je.models.coevolution("singular_cycle", **own).with_initial(**start)


def test_the_averages_are_those_derived_by_hand():
    u, v = np.transpose([(1.2, 1.1), (1, 3), (5, 4.5), (0.16, 1), (9, 8.95), (0.1, 1), (14, 13.9)])
    path, built_in = both([0], {}, over=je.paired(u=u, v=v), **FIGURE_2)
    assert path["attractor"][:, 0].tolist() == ["cycle"] * 5 + ["equilibrium"] * 2
    means = ecological_means(u, v, built_in.params, averaging="singular_cycle")
    assert_allclose([path["mean_x"].ravel(), path["mean_y"].ravel()], [means.f1, means.f3], 1e-8)
    rate = 0.1 * path["mean_x"] * path["gradient_u"]
    assert_allclose(rate.ravel(), je.rates(built_in, over=je.paired(u=u, v=v))["rate_u"], 1e-7)


def test_the_traits_slide_to_the_pseudo_equilibrium():
    times = [1e3, 3e3, 1e6]
    path, built_in = both(times, {"u": 0.3, "v": 2.0})
    assert path["event_type"].tolist() == ["attractor_jump", "slide_start", "pseudo_equilibrium"]
    run = je.simulate(built_in, times, rtol=1e-10)
    got, expected = np.hstack([path["u"], path["v"]]), np.column_stack([run["u"], run["v"]])
    assert_allclose(got, expected, rtol=1e-4)
    assert_allclose(got[-1], expected[-1], rtol=1e-7)
    assert_allclose(path["event_time"][1], 1e6 - run["sliding_time"], rtol=1e-4)


@pytest.mark.in_turn
def test_the_sliding_segment_and_the_evolutionary_cycle():
    path, built_in = both([100, 300], {"u": 0.13, "v": 0.8}, **FIGURE_2)
    assert path["event_type"].tolist() == ["attractor_jump", "slide_start", "slide_end"]
    run = je.simulate(built_in, [100, 300], rtol=1e-10)
    assert_allclose(path["v"][:, 0], run["v"], rtol=1e-4)
    assert_allclose(np.diff(path["event_time"])[1], run["sliding_time"], rtol=1e-3)

    cycle = je.periodic_orbit(built_in.with_initial(u=5.0, v=4.5))
    before = cycle["u"].argmin() - len(cycle["u"]) // 20
    start = {name: cycle[name][before] for name in "uv"}
    path, _ = both([1.1 * cycle["period"]], start, **FIGURE_2)
    cycling, resting = np.diff(path["event_time"])[:2]
    assert_allclose([resting + cycling, cycling], [cycle["period"], cycle["plus_time"]], rtol=3e-3)


@pytest.mark.in_turn
def test_the_three_questions_agree_about_the_onset_of_cycles():
    # A larger capacity pays while the prey is steady. Cycles begin at 0.2 + 2 * 0.2.
    def growth(t, s, p, mutant):
        gain = 0.1 - 5 * (s.x - 0.2) ** 2 - (mutant - p.k)
        return 1 - s.x / p.k - s.y / (0.2 + s.x) + (mutant - p.k) * gain

    model = je.Model(
        lambda t, s, p: {"x": growth(t, s, p, p.k), "y": p.eps * (s.x / (0.2 + s.x) - 0.5)},
        states={"x": je.Population(0.5), "y": je.Population(0.3)},
        params={"k": 0.3, "eps": 0.01},
        per_capita=True,
        traits={"k": je.Trait(growth, population="x")},
    )
    path = je.evolve(model, [1e3], over=je.grid(k=[0.3, 0.9]), **LIMIT)
    assert_allclose(path["k"][..., 0], 0.6, rtol=1e-9)
    assert_allclose(path["event_time"][0, 0], 0.3 / (0.2 * 0.1), rtol=1e-7)
    found = je.singular_strategies(model, bounds=(0.25, 1), points=8, **LIMIT)
    assert found["type"].tolist() == ["ESS"] and found["pseudo"][0]
    assert_allclose([found["trait"][0], found["d2_mutant"][0]], [0.6, -2], rtol=1e-8)
    pip = je.invasion_fitness(model, resident=[0.599, 0.601], **LIMIT)
    assert pip["attractor"].tolist() == ["equilibrium", "cycle"]
    assert pip["gradient"][0] > 0 > pip["gradient"][1]


@pytest.mark.in_turn
def test_a_model_that_is_not_slow_fast_says_so():
    with pytest.warns(je.MemberWarning, match="not_applicable"):
        assert np.isnan(je.evolve(JOB.model, [1], fast="y", small="eps")["u"]).all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (competition, {"fast": "n"}, "one fast and one slow state, but .* has 1 entries"),
        (JOB.model, {"small": "eps"}, "Name that in `fast`"),
        (JOB.model, {"fast": "x", "small": "epss"}, "Did you mean 'eps'"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(je.InputError, match=message):
        je.evolve(model, [1], **options)


@pytest.mark.in_turn
def test_a_kink_that_only_a_mutant_meets_within_a_leg_is_not_converged():
    def growth(t, s, p, mutant):
        return s.x / (0.2 + s.x) - 0.4 - 5 * jnp.maximum(mutant * s.x - 1, 0)

    model = je.Model(
        lambda t, s, p: {"x": 1 - s.x - s.y / (0.2 + s.x), "y": growth(t, s, p, p.u)},
        states={"x": je.Population(0.5), "y": je.Population(0.3)},
        params={"u": 0.5},
        per_capita=True,
        traits={"u": je.Trait(growth, population="y")},
    )
    assert je.invasion_fitness(model, resident=[0.5], mutant=[0.9], fast="x").ok.all()
    with pytest.warns(je.MemberWarning, match="not_converged"):
        je.invasion_fitness(model, resident=[0.5], mutant=[1.5], fast="x")
