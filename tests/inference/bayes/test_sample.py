import sys

import numpy as np
import pytest
from scipy import stats
from shared_files import SHARED, needs_shared

import jaxeco as je

pytest.importorskip("blackjax")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# The reference posterior `hudson_lynx_hare-lotka_volterra` of posteriordb: prior, mean and sd.
PUBLISHED = {
    "alpha": ("normal(1, 0.5, low=0)", 0.546864, 0.0630548),
    "beta": ("normal(0.05, 0.05, low=0)", 0.0277473, 0.00415472),
    "gamma": ("normal(1, 0.5, low=0)", 0.800095, 0.0893702),
    "delta": ("normal(0.05, 0.05, low=0)", 0.0240859, 0.00352809),
    "initial_hare": ("lognormal(log(10), 1)", 34.0352, 2.91690),
    "initial_lynx": ("lognormal(log(10), 1)", 5.93590, 0.530552),
    "sigma_hare": ("lognormal(-1, 1)", 0.248057, 0.0432627),
    "sigma_lynx": ("lognormal(-1, 1)", 0.251017, 0.0435903),
}
# With 500 draws, R-hat now and then passes 1.01 by chance.
LENGTHS = {"warmup": 200, "draws": 1500}


@needs_shared
def test_the_published_lynx_and_hare_posterior():
    model = je.Model(
        lambda t, s, p: {"hare": p.alpha - p.beta * s.lynx, "lynx": p.delta * s.hare - p.gamma},
        states={"hare": je.Population(1.0), "lynx": je.Population(1.0)},
        params=dict.fromkeys(("alpha", "beta", "gamma", "delta"), 1.0),
        per_capita=True,
    )
    path = SHARED / "data" / "hudson-bay-lynx-hare.csv"
    series = je.read_series(path, observe={"hare": "Hare", "lynx": "Lynx"})
    priors, means, sds = zip(*PUBLISHED.values(), strict=True)
    with pytest.warns(je.DataWarning, match="correlated in time"):
        result = je.sample(model, series, priors=dict(zip(PUBLISHED, priors, strict=True)), seed=0)
    assert list(result["parameter"]) == list(PUBLISHED)
    np.testing.assert_allclose((result["mean"] - means) / sds, 0, atol=0.15)
    np.testing.assert_allclose(result["sd"], sds, rtol=0.15)
    assert result["r_hat"].max() < 1.01
    assert result["divergences"] == 0


# A straight line. If it is `mirrored`, two values of a give each slope.
LINE = je.Model(
    lambda t, s, p: {"y": (1 - p.mirrored) * p.a + p.mirrored * 20 * (p.a - 0.5) ** 2 + p.b**2},
    states={"y": je.Real(0.0)},
    params={"a": 0.0, "b": 0.0, "mirrored": 0.0},
)
PONDS = {
    "north": je.Series([0, 1, 2, 3], {"y": [1.2, 2.4, None, 5.0]}),
    "south": je.Series([13, 10, 11, 12], {"y": [1.9, -2.0, -0.6, 0.4]}),
}
REGRESSION = {
    "priors": {"a": "normal(0.5, 0.3)", "y": "normal(0, 1)", "sigma": 0.7},
    "errors": "normal",
    **LENGTHS,
}


def conjugate(b):
    """The mean and the covariance of the slope and the two starts."""
    since = np.array([0, 1, 3, 3, 0, 1, 2.0])
    design = np.column_stack([since, np.arange(7) < 3, np.arange(7) >= 3])
    y = np.array([1.2, 2.4, 5.0, 1.9, -2.0, -0.6, 0.4]) - b**2 * since
    prior = np.diag([0.3**-2, 1, 1])
    covariance = np.linalg.inv(prior + design.T @ design / 0.7**2)
    return covariance @ (prior @ [0.5, 0, 0] + design.T @ y / 0.7**2), covariance


@pytest.fixture(scope="module")
def ponds():
    return je.sample(LINE, PONDS, **REGRESSION)


@pytest.mark.in_turn
def test_two_series_match_the_conjugate_posterior(ponds):
    mean, covariance = conjugate(0)
    sd = np.sqrt(np.diag(covariance))
    assert ponds.dims("initial_y") == ("chain", "draw", "series")
    np.testing.assert_allclose((ponds["mean"] - mean) / sd, 0, atol=0.1)
    found = np.cov(ponds["draws"].reshape(-1, 3).T)
    np.testing.assert_allclose((found - covariance) / np.outer(sd, sd), 0, atol=0.12)

    last = np.array([3, 0, 1])
    variance = last @ covariance @ last
    for band, spread in (("curve", variance**0.5), ("prediction", (variance + 0.7**2) ** 0.5)):
        limits = np.array([ponds[f"{band}_{end}"][-1, 0] for end in ("lower", "upper")])
        np.testing.assert_allclose((limits - last @ mean) / spread, [-1.96, 1.96], atol=0.35)


@pytest.mark.in_turn
def test_a_sweep_repeats_single_calls_and_outlives_a_failed_member(ponds):
    with pytest.warns(je.MemberWarning, match="1 of 3 members failed"):
        swept = je.sample(LINE, PONDS, over=je.grid(b=[0, np.nan, 1]), **REGRESSION)
    assert swept.status.tolist() == ["ok", "not_finite", "ok"]
    np.testing.assert_array_equal(swept["a"][0], ponds["a"])
    assert np.isnan(swept["a"][1]).all()
    np.testing.assert_allclose(swept["mean"][2], conjugate(1)[0], atol=0.05)


def test_a_poor_sampler_is_reported():
    with pytest.warns((je.PosteriorWarning, je.MemberWarning)) as caught:
        result = je.sample(LINE, PONDS, acceptance=0.02, **REGRESSION)
    assert result["divergences"] == result["diverging"].sum() > 0
    assert "diverged" in str(caught[0].message)


def test_chains_on_separate_peaks_give_no_estimate():
    with pytest.warns((je.PosteriorWarning, je.MemberWarning)) as caught:
        result = je.sample(LINE.with_params(mirrored=1), PONDS, **REGRESSION)
    assert (result.status, result["modes"]) == ("not_converged", 2)
    assert np.isnan(result["mean"]).all()
    assert result.params["a"] == result["a"].flat[np.argmax(result["log_density"])]
    np.testing.assert_allclose(
        np.sort(result["a"].mean(axis=1)), [0.25, 0.25, 0.75, 0.75], atol=0.02
    )
    messages = " ".join(str(warning.message) for warning in caught)
    assert "chains disagree on a" in messages
    assert "2 separate peaks" in messages
    assert result.plot(show="trace").has_data()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_agrees_with_the_diagnostics_of_a_saved_result(ponds, tmp_path):
    arviz = pytest.importorskip("arviz")
    ponds.save(tmp_path / "ponds.nc")
    data = je.to_arviz(je.load(tmp_path / "ponds.nc"))
    np.testing.assert_array_equal(
        data.posterior["initial_y"].sel(series="south"), ponds["draws"][..., 2]
    )
    table = arviz.summary(data, round_to="none")
    np.testing.assert_allclose(table["r_hat"], ponds["r_hat"], atol=1e-3)
    np.testing.assert_allclose(table["ess_bulk"], ponds["ess"], rtol=0.05)
    # The tails that ArviZ takes by default depend on its version.
    tails = arviz.ess(data, method="tail", prob=(0.05, 0.95))
    tails = np.hstack([tails[name] for name in data.posterior.data_vars])
    np.testing.assert_allclose(tails, ponds["ess_tail"], rtol=0.05)
    assert data.sample_stats["diverging"].shape == (4, 1500)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Estimated shape")
def test_the_pointwise_likelihood_gives_the_exact_leave_one_out_density(ponds):
    arviz = pytest.importorskip("arviz")
    since = np.array([0, 1, 3, 3, 0, 1, 2.0])
    design = np.column_stack([since, np.arange(7) < 3, np.arange(7) >= 3])
    y = np.array([1.2, 2.4, 5.0, 1.9, -2.0, -0.6, 0.4])
    expected = stats.norm.logpdf(y, ponds["draws"] @ design.T, 0.7)
    np.testing.assert_allclose(ponds["pointwise_log_likelihood"], expected, atol=1e-6)

    precision = np.linalg.inv(design @ np.diag([0.3**2, 1, 1]) @ design.T + 0.7**2 * np.eye(7))
    variance = 1 / np.diag(precision)
    exact = stats.norm.logpdf(variance * (precision @ (y - 0.5 * since)), 0, variance**0.5).sum()
    data = je.to_arviz(ponds)
    table = arviz.compare({"one": data, "same": data})
    assert table.filter(regex="^elpd(_loo)?$").iloc[0, 0] == pytest.approx(exact, abs=0.3)


def test_draws_follow_the_conjugate_posterior(ponds):
    mean, covariance = conjugate(0)
    run = je.simulate(LINE, [15.0], t0=10, over=je.draws(ponds, count=1000, series="south"))
    later = np.array([5, 0, 1])
    sd = np.sqrt(later @ covariance @ later)
    assert run["y"].mean() == pytest.approx(later @ mean, abs=0.12 * sd)
    assert run["y"].std() == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize(
    ("show", "count"), [("marginals", 3), ("pairs", 6), ("fit", 2), ("trace", 3)]
)
def test_figures(ponds, show, count):
    figure = ponds.plot(show=show).figure
    figure.canvas.draw()
    assert [ax.has_data() for ax in figure.axes] == [True] * count


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "`chains`"),
        ({"warmup": 5}, "at least 20"),
        ({"acceptance": 80}, "between 0 and 1"),
        ({"priors": {"a": "normal(0, 1)", "sigma": 0}}, "must be positive"),
        ({"priors": {"a": "normal(0, 1)", "sigma_z": 1}}, "Did you mean 'sigma_y'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(je.InputError, match=message):
        je.sample(LINE, PONDS, **REGRESSION | options)


def test_a_missing_extra_is_named_before_any_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match=r"jaxeco\[bayes\]"):
        je.sample(LINE, PONDS, **REGRESSION)
