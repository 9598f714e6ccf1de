"""Every question on every kind of model: it agrees with SciPy, or refuses before it solves.

A run asks a third of the questions of one kind, and each commit moves on. `--whole-table` asks all
of every kind, and `--table-seed N` repeats a selection. `--table-backend` chooses what runs it.
A new question is one more function here.
"""

import functools
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from independent import Independent, zeros
from kinds import KINDS, Kind
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.solve import ensemble, repeated
from jaxeco.solve.backends.derivatives import solve_members
from jaxeco.solve.route import Route

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:(jaxeco|test_every_question)")

TIMES = np.array([0.5, 4.02, 9.0, 20.0])
PLANAR = ("cycle", "empty_vessel", "sliding", "threshold", "extreme_units")
SMOOTH_PLANAR = ("cycle", "empty_vessel", "threshold", "extreme_units")
# These are about one built-in model each.
PARTICULAR = {"fast_slow_trait_orbits", "food_web_manifolds", "food_web_return_map"}
WITH_NOISE = {"simulate", "rates", "lyapunov", "invasion_fitness", "fit", "sample", "abc"}
# For each question: its check, and the kinds that it refuses, with what it then says.
QUESTIONS = {}


def asks(name, refuses=None):
    def register(check):
        QUESTIONS[check.__name__] = name, check, refuses or {}
        return check

    return register


NOT_SEASONAL = {name: "depend on `t`" for name, kind in KINDS.items() if kind.season}
NO_CHOICES = {"choice": "cannot follow choices"}
NO_LIMITS = {"resets_at_a_limit": "cannot follow resets"}
JUMPY = dict.fromkeys(("sliding", "threshold", "resets_at_a_limit", "choice"), "switch")


@asks("simulate")
def states(model, truth, unit):
    run = je.simulate(model, TIMES * unit, over=je.grid(d=[0.4, 0.35]), rtol=1e-10)
    for member, own in enumerate([truth, truth.changed(d=0.35)]):
        got = [truth.flat(run, (member, row)) for row in range(len(TIMES))]
        assert_allclose(got, own.at(TIMES * unit), rtol=1e-6)


@asks("simulate")
def single_precision(model, truth, unit):
    run = je.simulate(model, TIMES * unit, dtype="float32", rtol=1e-6)
    assert run["y"].dtype == np.float32
    assert_allclose(run["y"], truth.at(TIMES * unit)[:, truth.y], rtol=1e-3)


@asks("simulate")
def reductions(model, truth, unit):
    run = je.simulate(model, [20 * unit], reduce=["mean", "max"], transient=5 * unit, rtol=1e-10)
    consumer = truth.at(np.linspace(5, 20, 6001) * unit)[:, truth.y]
    assert_allclose(run["mean_y"], np.trapezoid(consumer) / 6000, rtol=1e-6)
    assert_allclose(run["max_y"], consumer.max(), rtol=1e-6)


@asks("simulate")
def faint_noise(model, truth, unit):
    # The noise is not on `x`, which would meet the limit of its reset from either side.
    noisy = model.with_noise(y=1e-3 / unit**0.5)
    y = je.simulate(noisy, TIMES * unit, replicates=32, rtol=1e-4)["y"]
    assert_allclose(y.mean(axis=0), truth.at(TIMES * unit)[:, truth.y], rtol=3e-3)
    assert_allclose(np.log(y[:, 0]).std(), 1e-3 * TIMES[0] ** 0.5, rtol=0.4)


@asks("simulate")
def gradient(model, truth, unit):
    slopes = jax.grad(lambda m: je.simulate(m, [12 * unit], rtol=1e-10)["y"][0])(model)
    high, low = (truth.changed(d=d).at([12 * unit])[0, truth.y] for d in (0.4001, 0.3999))
    assert_allclose(slopes.params["d"], (high - low) / 2e-4, rtol=1e-4)
    step = 1e-4 * truth.start * (np.arange(len(truth.start)) == truth.y)
    high, low = (truth.solve(12 * unit, truth.start + s)(12 * unit) for s in (step, -step))
    assert_allclose(slopes.initial["y"], ((high - low) / 2 / step.sum())[truth.y], rtol=1e-3)


@asks("rates")
def rates(model, truth, unit):
    found = je.rates(model, t=10.02 * unit)
    got = truth.flat({name: found[f"rate_{name}"] for name in model.initial})
    assert_allclose(got, truth.rates(10.02 * unit, truth.start), rtol=1e-12)


@asks("crossings")
def crossings(model, truth, unit):
    level, path = 0.95 * truth.start[truth.y], truth.solve(20 * unit)
    found = je.crossings(model, {"y": level}, direction=1, count=1, rtol=1e-10)
    times = zeros(lambda t: path(t)[truth.y] - level, np.arange(0, 20, 0.1) * unit, rising=True)
    assert_allclose(found["time"][0], times[0], rtol=1e-6)


@asks("equilibria", NOT_SEASONAL)
def equilibria(model, truth, unit):
    found = je.equilibria(model)
    stable = np.flatnonzero(found["stable"])
    assert found["complete"] and found["isolated"].all()
    assert len(stable) == (truth.kind.regime == "equilibrium")
    for row in stable:
        assert_allclose(truth.flat(found, row), truth.attractor[0], rtol=1e-6)
        assert_allclose(
            found["eigenvalues"][row, 0].real * unit, truth.exponents[0] * unit, atol=1e-4
        )


@asks("periodic_orbit")
def periodic_orbit(model, truth, unit):
    if truth.kind.regime == "equilibrium":
        with pytest.warns(je.MemberWarning, match="no_cycle"):
            assert np.isnan(je.periodic_orbit(model)["period"])
        return
    orbit = je.periodic_orbit(model)
    assert orbit["stable"]
    assert_allclose(orbit["period"], truth.attractor[1], rtol=1e-6)
    assert_allclose(orbit["mean_y"], truth.lap[:, truth.y].mean(), rtol=1e-6)
    if truth.kind.season:
        assert_allclose(orbit["y"], truth.lap[::10, truth.y], rtol=1e-6)


@asks("orbit_diagram")
def orbit_diagram(model, truth, unit):
    found = je.orbit_diagram(model, observe="y", peaks=4, rtol=1e-9)
    assert found["settled"] == (truth.kind.regime == "equilibrium")
    assert_allclose(found["peaks"], truth.lap[:, truth.y].max(), rtol=1e-5)


@asks("regimes")
def regimes(model, truth, unit):
    found = je.regimes(model)
    assert found["regime"] == truth.kind.regime
    assert found["persists_y"]
    means = truth.flat({name: found[f"mean_{name}"] for name in model.initial})
    assert_allclose(means, truth.mean(), rtol=1e-5)


@asks("lyapunov")
def lyapunov(model, truth, unit):
    found = je.lyapunov(model, transient=300 * unit, duration=200 * truth.attractor[1])
    # Differences cannot show a mode that a lap all but wipes out.
    slow = truth.exponents * truth.attractor[1] > -6
    assert_allclose(found["exponents"][slow] * unit, truth.exponents[slow] * unit, atol=3e-3)


@asks("lyapunov", JUMPY)
def lyapunov_in_faint_noise(model, truth, unit):
    noisy, span = model.with_noise(y=1e-3 / unit**0.5), 200 * truth.attractor[1]
    found = je.lyapunov(noisy, transient=300 * unit, duration=span, count=1)
    assert_allclose(found["exponents"] * unit, truth.exponents[0] * unit, atol=5e-3)


@asks("continuation", NO_CHOICES | NO_LIMITS)
def continuation(model, truth, unit):
    found = je.continuation(model, parameter="d", bounds=(0.39, 0.41), observe="y")
    assert found["complete"]
    for d in (0.39, 0.41):
        (row,) = np.flatnonzero(found["stable"] & np.isclose(found["parameter"], d, 1e-12, 0))
        assert found["kind"][found["on_branch"][row]] == truth.kind.regime
        assert_allclose(found["max_y"][row], truth.changed(d=d).lap[:, truth.y].max(), rtol=1e-5)


@asks("continuation", NO_CHOICES | NO_LIMITS)
def two_parameters(model, truth, unit):
    """Where the predator can just invade, SciPy finds that it neither grows nor declines."""
    bounds, options = ((0.4, 1.0), (0.9, 1.1)), {"slices": 1, "doublings": 1}
    found = je.continuation(model, parameter=("d", "h"), bounds=bounds, **options)
    invaded = found["stable"] & (found["curve_type"][found["on_curve"]] == "invasion")
    rows = np.flatnonzero(invaded & (found["max_y"] == 0))
    assert found["complete"] and {0.9, 1.1} <= set(found["parameter"][rows, 1].round(9))
    for d, h in found["parameter"][rows[[0, len(rows) // 2, -1]]]:
        assert abs(truth.changed(d=d, h=h).growth_when_rare() * unit) < 1e-6


@asks(
    "phase_portrait",
    {name: "two states" for name in KINDS if name not in PLANAR} | NOT_SEASONAL | NO_LIMITS,
)
def phase_portrait(model, truth, unit):
    point = truth.attractor[0]
    bounds = {"x": (0, 5 * point[0]), "y": (0, 5 * point[1])}
    found = je.phase_portrait(model, bounds=bounds, points=20, trajectories=1)
    if truth.kind.regime == "cycle":
        assert_allclose(found["period"], truth.attractor[1], rtol=1e-6)
    else:
        assert_allclose(found["equilibrium_y"][found["equilibrium_stable"]], point[1], rtol=1e-6)
    state = np.array([found["grid_x"][3], found["grid_y"][3]])
    assert_allclose(found["rate_x"][3, 3], truth.rates(0, state)[0], rtol=1e-9)


@asks("entry_exit", NO_LIMITS | {"periodic_resets": "cannot follow resets"})
def entry_exit(model, truth, unit):
    found = je.entry_exit(model, fast="y")

    def with_depth(t, state):
        s = truth.named(state[:-1])
        rate = truth.kind.growth(t, s, truth.params(t, s), truth.p.h)
        return np.append(truth.rates(t, state[:-1]), rate)

    start = np.append(truth.start * (np.arange(len(truth.start)) != truth.y), 0)
    path = truth.solve(20 * unit, start, with_depth)
    delay = zeros(lambda t: path(t)[-1], np.arange(0.1, 20, 0.1) * unit, rising=True)[0]
    assert_allclose(found["delay"], delay, rtol=1e-6)


NOT_SMOOTH = {"sliding": "cannot follow the switch"} | NOT_SEASONAL | NO_CHOICES | NO_LIMITS


def resource(model):
    return "x[0]" if np.ndim(model.initial["x"]) else "x"


@asks("slow_manifold", NOT_SMOOTH)
def slow_manifold(model, truth, unit):
    # The threshold is a step in the manifold, which is to be left out.
    bounds = {"x": (0, 0.85)} if truth.kind is KINDS["threshold"] else None
    found = je.slow_manifold(model, fast=resource(model), bounds=bounds)
    shown = np.argwhere(np.isfinite(found["y"][..., 50]))
    assert found.ok and len(shown)
    for branch in map(tuple, shown):
        state = truth.flat(found, (*branch, 50))
        nudge = 1e-4 * found["bounds_x"].max() * np.eye(len(state))[0]
        rate, above = (truth.rates(0, x)[0] for x in (state, state + nudge))
        assert abs(rate) < 1e-6 * abs(above)
        assert found["attracting"][branch] == (above < 0)


@asks("singular_orbit", NOT_SMOOTH)
def singular_orbit(model, truth, unit):
    with warnings.catch_warnings(action="ignore", category=je.MemberWarning):
        found = je.singular_orbit(model, fast=resource(model))
    if truth.kind.regime == "equilibrium":
        # In a flask nothing stops a jump, and a gut that is taken as slow comes to rest on a fold.
        others = {KINDS["conserved_total"]: "not_applicable", KINDS["stiff"]: "degenerate_fold"}
        assert found.status == others.get(truth.kind, "no_cycle")
        return
    assert_allclose(found["takeoff_x"], [1, 0], atol=1e-9)
    # The crash is over when the integral of 1 - h y is zero, as y decays from the fold.
    (top, low), death = 1.2 * found["takeoff_y"], 0.4 * (1 + 1.2**2) / 2
    assert_allclose(top, 4 / 3)
    assert_allclose([top - low, death * found["leg_time"][1]], np.log(top / low))


@asks("invasion_fitness")
def invasion_fitness(model, truth, unit):
    found = je.invasion_fitness(model, mutant=[0.8, 1.2, 1.5])
    expected = [truth.fitness(mutant) * unit for mutant in (0.8, 1.2, 1.5)]
    assert_allclose(found["fitness"][0] * unit, expected, atol=1e-6)
    assert_allclose(found["gradient"] * unit, 0.2 * (1 / 1.2 - 1.2), rtol=1e-7)


@asks("invasion_fitness")
def invasion_in_faint_noise(model, truth, unit):
    noisy = model.with_noise(y=1e-3 / unit**0.5)
    found = je.invasion_fitness(noisy, mutant=[0.8, 1.5], duration=2000 * unit)
    expected = [truth.fitness(mutant) * unit for mutant in (0.8, 1.5)]
    assert_allclose(found["fitness"][0] * unit, expected, atol=1e-3)


@asks("singular_strategies")
def singular_strategies(model, truth, unit):
    found = je.singular_strategies(model, bounds=(0.8, 1.3), points=4)
    assert found["type"].tolist() == ["ESS"]
    assert_allclose(found["trait"], 1, rtol=1e-7)
    assert_allclose(found["gradient_slope"] * unit, -0.4, rtol=1e-5)


@asks("evolve")
def evolve(model, truth, unit):
    mean = truth.lap[:, truth.y].mean()
    found = je.evolve(model, [0.0, 0.1, 5.0], speed=unit / mean, max_lineages=1)
    h = found["h"][:, 0]
    assert_allclose(found["gradient_h"][:, 0] * unit, 0.2 * (1 / h - h), rtol=1e-6)
    assert_allclose(h[1] - 1.2, 0.02 * (1 / 1.2 - 1.2), rtol=0.05)
    assert_allclose(found["mean_y"][2, 0], truth.changed(h=h[2]).lap[:, truth.y].mean(), rtol=1e-5)


class Kinked(Kind):
    """Its mutants pay for their distance from 1.1, and the ecology is the same."""

    def growth(self, t, s, p, mutant):
        cost = 0.1 * (jnp.abs(mutant - 1.1) - jnp.abs(p.h - 1.1)) / self.unit
        return super().growth(t, s, p, mutant) - cost


@asks("evolve")
def evolve_to_a_kink(model, truth, unit):
    kinked = Kinked(**vars(truth.kind)).model()
    pace = unit / truth.lap[:, truth.y].mean()
    found = je.evolve(kinked, [0.01, 5.0], speed=lambda h: pace / h, max_lineages=1)
    assert found["event_type"].tolist() == ["slide_start", "pseudo_equilibrium"]
    assert_allclose(found["h"][0, 0] - 1.2, 0.01 * (0.2 * (1 / 1.2 - 1.2) - 0.1) / 1.2, rtol=0.02)
    assert_allclose(found["h"][1, 0], 1.1, rtol=1e-9)


@asks(
    "invasion_fitness",
    {name: "one fast and one slow" for name in KINDS if name not in SMOOTH_PLANAR},
)
def invasion_in_the_singular_limit(model, truth, unit):
    found = je.invasion_fitness(model, fast="x")
    assert_allclose(found["gradient"] * unit, 0.2 * (1 / 1.2 - 1.2), rtol=1e-7)


def counts(truth, unit, noise):
    """Counts of the consumer, and the least-squares `d` for them with its standard error."""
    times = np.linspace(0, 20, 21) * unit
    low, middle, high = (
        np.log(truth.changed(d=d).at(times)[:, truth.y]) for d in (0.3999, 0.4, 0.4001)
    )
    slopes, errors = (high - low) / 2e-4, np.random.default_rng(0).normal(0, noise, 21)
    errors -= slopes * (slopes @ errors) / (slopes @ slopes)
    return je.Series(times, {"y": np.exp(middle + errors)}), noise / np.linalg.norm(slopes)


@asks("fit")
def fit(model, truth, unit):
    series, _ = counts(truth, unit, 0.02)
    found = je.fit(
        model.with_params(d=0.33), series, free=["d"], fixed=list(model.initial), starts=8
    )
    assert_allclose(found.params["d"], 0.4, rtol=1e-5)


@asks("fit", dict.fromkeys(("sliding", "resets_at_a_limit", "choice"), "at random times"))
def fit_and_forecast_in_faint_noise(model, truth, unit):
    series, error = counts(truth, unit, 0.02)
    noisy = model.with_params(d=0.38).with_noise(y=1e-5 / unit**0.5)
    held = {**model.initial, "sigma": 0.02}
    found = je.fit(noisy, series, free=["d"], fixed=held, starts=4, particles=0)
    assert abs(found.params["d"] - 0.4) < 0.1 * error
    assert_allclose(found["upper"][0] - found["lower"][0], 2 * 1.96 * error, rtol=0.05)
    later = np.array([21.3, 24.1]) * unit
    ahead = je.forecast(found, later, count=400, observation_error=False)
    assert_allclose(ahead["median"][:, 0], truth.at(later)[:, truth.y], rtol=0.01)


@asks("sample")
def sample(model, truth, unit):
    series, error = counts(truth, unit, 0.02)
    priors = {"d": "uniform(0.35, 0.45)", "sigma": 0.02}
    draws = je.sample(model, series, priors=priors, chains=2, draws=1500, warmup=150)["d"]
    assert abs(draws.mean() - 0.4) < 0.2 * error
    assert draws.std() == pytest.approx(error, rel=0.15)


@asks("abc")
def abc(model, truth, unit):
    series, error = counts(truth, unit, 0.02)
    found = je.abc(model, series, priors={"d": "uniform(0.3, 0.5)"}, particles=50, budget=2000)
    assert abs(np.average(found["d"], weights=found["weights"]) - 0.4) < 2 * error


@functools.cache
def prepared(name):
    model = KINDS[name].model()
    return model, Independent(KINDS[name], model), KINDS[name].unit


def pytest_generate_tests(metafunc):
    if metafunc.function not in (test_it_agrees_with_scipy, test_the_gpus_kernel_agrees_with_scipy):
        return
    cells, seed = [], metafunc.config.getoption("table_seed")
    for place, (question, (_, _, refused)) in enumerate(QUESTIONS.items()):
        served = [kind for kind in KINDS if kind not in refused]
        if served and not metafunc.config.getoption("whole_table"):
            # The questions of a run share a kind, and so some of its kernels.
            turn, part = divmod(seed, 3)
            served = [served[turn % len(served)]] if place % 3 == part else []
        cells += [(kind, question) for kind in served]
    metafunc.parametrize(("kind", "question"), sorted(cells, key=lambda cell: cell[0]))


def ask_on(backend, kind, question, monkeypatch, device=None):
    def solve(route, task, methods, inputs):
        # This back end never changes solver, so its user must name the stiff one.
        if (backend, kind) == ("diffrax", "stiff"):
            methods = methods._replace(solver="stiff")
        try:
            return solve_members(Route(backend, device or route.device), task, methods, inputs)
        except je.InputError as error:
            if backend == "diffrax" and "cannot take" in str(error):
                pytest.skip(str(error))
            raise

    monkeypatch.setattr(ensemble, "solve_members", solve)
    if backend != "auto" or device:
        monkeypatch.setattr(repeated, "solve_members", solve)
        monkeypatch.setattr(repeated, "kept_on_the_cpu", lambda *job: None)
    QUESTIONS[question][1](*prepared(kind))


def test_it_agrees_with_scipy(kind, question, request, monkeypatch):
    ask_on(request.config.getoption("table_backend"), kind, question, monkeypatch)


@pytest.mark.parametrize("backend", ["xla", "diffrax"])
def test_another_back_end_agrees_with_scipy(backend, request, monkeypatch):
    kind = list(KINDS)[request.config.getoption("table_seed") % len(KINDS)]
    ask_on(backend, kind, "states", monkeypatch)


def test_the_gpus_kernel_agrees_with_scipy(kind, question, stand_in, monkeypatch):
    ask_on("fused", kind, question, monkeypatch, "gpu")


@pytest.mark.parametrize(
    ("kind", "question"), [(kind, name) for name, entry in QUESTIONS.items() for kind in entry[2]]
)
def test_it_refuses_before_it_solves(kind, question, monkeypatch):
    monkeypatch.setattr("jaxeco.solve.ensemble.Ensemble.integrate", None)
    _, check, refused = QUESTIONS[question]
    # Nothing is compared, so all share one truth, which is dear to compute.
    with pytest.raises(je.InputError, match=refused[kind]):
        check(prepared(kind)[0], *prepared("absent_species")[1:])


@pytest.mark.parametrize("name", sorted({name for name, _, _ in QUESTIONS.values()} - WITH_NOISE))
def test_it_refuses_noise(name):
    with pytest.raises(je.InputError, match=f"`{name}` needs a deterministic.*without_noise"):
        getattr(je, name)(prepared("cycle")[0].with_noise(y=0.1))


def test_no_question_is_left_out():
    public = (getattr(je, name) for name in je.__all__)
    functions = (value for value in public if inspect.isfunction(value))
    questions = {f.__name__ for f in functions if "over" in inspect.signature(f).parameters}
    assert questions - PARTICULAR == {name for name, _, _ in QUESTIONS.values()}
