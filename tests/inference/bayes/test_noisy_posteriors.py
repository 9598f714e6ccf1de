"""Posteriors of noisy models, against an exact Kalman filter on a grid and a stationary law."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxeco as je

# In chains this short R-hat can pass 1.01 by chance. The exact posterior judges them instead.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The chains disagree")

GOMPERTZ = je.Model(
    lambda t, s, p: {"x": s.x * (p.r - p.b * jnp.log(s.x))},
    {"x": je.Population(20.0)},
    {"r": 1.0, "b": 0.4},
).with_noise(x=0.25)
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.7, 24))
CROWDING = {"open": 0.4, "crowded": 0.8}


def transitions(b, r, noise):
    """For each gap, the logarithm's factor, shift and added variance."""
    for kept in np.exp(-b * np.diff(TIMES, prepend=0)):
        yield kept, (r - noise**2 / 2) / b * (1 - kept), noise**2 / (2 * b) * (1 - kept**2)


def counted(b, random):
    logs = [np.log(20.0)]
    for kept, shift, added in transitions(b, 1.2, 0.3):
        logs.append(kept * logs[-1] + shift + np.sqrt(added) * random.normal())
    return np.exp(logs[1:] + 0.2 * random.normal(size=len(TIMES)))


COUNTS = {
    name: counted(b, np.random.default_rng(k)) for k, (name, b) in enumerate(CROWDING.items())
}
COUNTS["open"][5] = np.nan


def kalman(r, noise, sigma):
    """The log density of each count, and the mean of each row's logarithm before and after it."""
    terms, before, after = [], [], []
    for name, b in CROWDING.items():
        mean, variance = np.log(20.0), 0.0
        for y, (kept, shift, added) in zip(
            np.log(COUNTS[name]), transitions(b, r, noise), strict=True
        ):
            mean, variance = kept * mean + shift, kept**2 * variance + added
            before.append(mean)
            if not np.isnan(y):
                terms.append(stats.norm.logpdf(y, mean, np.sqrt(variance + sigma**2)) - y)
                gain = variance / (variance + sigma**2)
                mean, variance = mean + gain * (y - mean), (1 - gain) * variance
            after.append(mean)
    return np.array(terms), np.array(before), np.array(after)


@pytest.fixture(scope="module")
def posterior():
    pytest.importorskip("blackjax")
    return je.sample(
        GOMPERTZ,
        {name: je.Series(TIMES, {"half": own / 2}) for name, own in COUNTS.items()},
        priors={"r": "normal(1, 0.5)", "sigma": "lognormal(-1.5, 0.4)"},
        observe={"half": lambda t, s, p: s.x / 2},
        conditions={name: {"b": b} for name, b in CROWDING.items()},
        t0=0.0,
        warmup=200,
        draws=400,
    )


@pytest.fixture(scope="module")
def grid():
    axes = np.linspace(0.8, 1.6, 40), np.geomspace(0.03, 1, 40), np.geomspace(0.04, 0.8, 40)
    r, noise, sigma = values = np.reshape(np.meshgrid(*axes), (3, -1))
    logs = kalman(*values)[0].sum(axis=0) + stats.norm.logpdf(r, 1, 0.5)
    logs += stats.norm.logpdf(np.log(noise / 0.25)) + stats.norm.logpdf(np.log(sigma), -1.5, 0.4)
    return values, special.softmax(logs)


@pytest.mark.in_turn
@pytest.mark.in_turn
def test_the_draws_follow_the_exact_posterior(posterior, grid):
    values, weights = grid
    mean = values @ weights
    sd = np.sqrt((values - mean[:, None]) ** 2 @ weights)
    assert list(posterior["parameter"]) == ["r", "noise_x", "sigma_half"]
    np.testing.assert_allclose((posterior["mean"] - mean) / sd, 0, atol=0.12)
    np.testing.assert_allclose(posterior["sd"], sd, rtol=0.1)
    assert "particle filter: log likelihood" in str(posterior)


def test_the_pointwise_likelihood_is_that_one_step_ahead(posterior):
    exact = kalman(*posterior["draws"][1].T)[0].T + np.log(2)
    np.testing.assert_allclose(posterior["pointwise_log_likelihood"][1], exact, atol=1e-4)
    assert je.to_arviz(posterior)["log_likelihood"]["observed"].shape == (4, 400, 47)


def test_predictions_look_ahead_and_curves_are_smoothed(posterior, grid):
    values, weights = grid
    _, before, after = kalman(*values)
    np.testing.assert_allclose(
        np.log(2 * posterior["predicted"][:, 0]), before @ weights, atol=0.03
    )
    inside = posterior["predicted_lower"] < posterior["observed"]
    assert np.mean(inside & (posterior["observed"] < posterior["predicted_upper"])) > 0.85
    # At the last row, smoothing is filtering.
    last = np.flatnonzero(posterior["curve_time"] == TIMES[-1])
    exact = after[[23, 47]] @ weights
    np.testing.assert_allclose(np.log(2 * posterior["curve"][last, 0]), exact, atol=0.03)
    assert len(posterior.plot(show="fit").figure.axes) == 2


# The state is pulled towards 0 at a constant speed, and settles on a Laplace law.
RELAY = je.Filippov(
    lambda t, s, p: {"z": -p.pull},
    lambda t, s, p: {"z": p.pull},
    switch=lambda t, s, p: s.z,
    states={"z": je.Real(0.0)},
    params={"pull": 1.0},
).with_noise(z=1.0)
SPARSE = je.Series(4.0 * np.arange(12), {"z": 0.25 * np.resize([1, -1], 12)})


def test_abc_simulates_a_noisy_switch_with_new_noise_each_time():
    def distance(simulated, observed):
        return abs(np.mean(np.abs(simulated["z"][1:])) - 0.25)

    priors = {"pull": "uniform(1, 4)", "noise_z": 1.0}
    options = {"method": "rejection", "particles": 200, "threshold": 0.02}
    found = je.abc(RELAY, SPARSE, priors=priors, distance=distance, **options)
    pull = np.linspace(1, 4, 301)
    weights = np.diff(stats.gamma.cdf([[0.23], [0.27]], 11, scale=1 / (22 * pull)), axis=0)[0]
    mean = np.average(pull, weights=weights)
    assert found["mean"][0] == pytest.approx(mean, abs=0.15)
    sd = np.sqrt(np.average((pull - mean) ** 2, weights=weights))
    assert found["sd"][0] == pytest.approx(sd, rel=0.2)


def test_what_noise_rules_out_is_refused():
    priors = {"pull": "uniform(1, 4)"}
    with pytest.raises(je.InputError, match="cannot follow a switch"):
        je.sample(RELAY, SPARSE, priors=priors, errors="normal")
    with pytest.raises(je.InputError, match="peaks of a smooth path"):
        je.abc(RELAY, SPARSE, priors=priors, distance="period")
    with pytest.raises(je.InputError, match="from 0 to inf"):
        je.abc(RELAY, SPARSE, priors=priors | {"noise_z": -1})
