"""Evolution at kinks of fitness, and across jumps of the attractor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, fsolve

import jaxeco as je

HALT = ["slide_start", "pseudo_equilibrium"]


def alone(growth, traits, **params):
    """One species, with these traits at their starts."""
    trait, (first, *others) = je.Trait(growth, population="n"), traits
    return je.Model(
        lambda t, s, p: {"n": s.n * growth(t, s, p, p if others else p[first])},
        states={"n": je.Population(0.5)},
        params=traits | params,
        traits=dict.fromkeys(traits, trait),
    )


def evolved(model, times, **options):
    return je.evolve(model, times, max_lineages=1, **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def _ridge(t, s, p, m):
    kink = p.c * jnp.abs(m.b - p.bend * m.a**2)
    return 5 - kink + p.k * m.a * m.b - m.b**2 / 2 - (m.a - 1.2) ** 2 / 2 - s.n


PEAK = alone(lambda t, s, p, mutant: 1 - jnp.abs(mutant - 1) - s.n, {"u": 0.5})
RIDGE = alone(_ridge, {"a": 0.0, "b": 0.0}, c=1.0, bend=0.0, k=1.0)


def test_a_kink_is_reached_in_a_finite_time_and_holds(tmp_path):
    starts, times = np.array([0.5, 1.0, 1.7]), np.array([0, 0.5, 2, 1e6])
    evolved(PEAK, times, over=je.grid(u=starts)).save(tmp_path / "path.nc")
    path = je.load(tmp_path / "path.nc")
    density = np.minimum(np.outer(1 - abs(starts - 1), np.exp(np.minimum(times, 9))), 1)
    assert_allclose(path["u"][..., 0], 1 + np.sign(starts - 1)[:, None] * (1 - density), atol=1e-8)
    assert (path["sliding"] == (density == 1)).all() and (path["events"] == 2).all()
    assert_allclose(path["gradient_u"][:, -1], 0, atol=1e-9)
    assert (path["event_type"][:, :2] == HALT).all()
    assert_allclose(path["event_time"][:, 1], -np.log(density[:, 0]), atol=1e-7)
    assert legend(path.plot(at={"swept_u": 0.5})) == ["sliding", "pseudo-equilibrium"]


def test_the_speed_may_be_a_function_of_the_trait():
    path = evolved(PEAK, [0.3, 2], speed=lambda u: 1 / u)
    assert_allclose(path["u"][:, 0], [0.8, 1], atol=1e-8)
    assert_allclose(path["gradient_u"][0], 1)
    with pytest.raises(je.InputError, match="takes 2 arguments"):
        evolved(PEAK, [1], speed=lambda u, p: u)


def test_the_other_questions_agree_about_a_kink():
    # The second scan has a resident on the kink itself.
    for bounds in ((0.2, 1.7), (0.5, 1.5)):
        found = je.singular_strategies(PEAK, bounds=bounds, points=5)
        assert found["type"].tolist() == ["ESS"] and found["pseudo"][0]
        assert found["d2_mutant"][0] == found["gradient_slope"][0] == -np.inf
        assert_allclose(found["trait"], 1, atol=1e-9)
    assert legend(found.plot()) == ["ESS", "gradient jumps"]
    with pytest.warns(RuntimeWarning, match="has a kink"):
        pip = je.invasion_fitness(PEAK, resident=[0.5, 1, 1.5])
    assert_allclose([pip["gradient"], pip["curvature"]], [[1, 0, -1], [0, -np.inf, 0]], atol=1e-12)
    assert "ESS" in legend(pip.plot(show="pip"))


@pytest.mark.in_turn
def test_the_square_of_a_distance_keeps_its_curvature():
    def growth(t, s, p, m):
        return 1 - s.n * jnp.exp(m**2 / 2 - jnp.abs((m - p.u) / 0.6) ** p.power / 2)

    model = alone(growth, {"u": 0.0}, power=2.0)
    pip = je.invasion_fitness(model, resident=[0.0], over=je.grid(power=[2.0, 4.0]))
    assert_allclose(pip["curvature"][:, 0], [1 / 0.36 - 1, -1], rtol=1e-9)


def test_a_kink_on_a_bound_counts_with_its_inner_slope():
    path = evolved(PEAK, [0.5, 5], bounds={"u": (0, 1)}, over=je.grid(u=[0.5, 1.0]))
    assert_allclose(path["u"][..., 0], [[np.exp(0.5) / 2, 1], [1, 1]], atol=1e-8)
    assert_allclose(path["gradient_u"], 1)


@pytest.mark.in_turn
def test_a_jump_that_is_no_border_ends_with_a_status():
    model = alone(lambda t, s, p, m: 1 - s.n + (m - p.u) * (0.4 - jnp.floor(p.u)), {"u": 0.9})
    with pytest.warns(je.MemberWarning, match="endless_switching"):
        assert evolved(model, [100]).status == "endless_switching"


@pytest.mark.in_turn
def test_a_hopf_point_is_no_jump():
    def growth(t, s, p, h):
        return s.x / (h + s.x) - 0.4

    model = je.Model(
        lambda t, s, p: {"x": 1 - s.x - s.y / (p.h + s.x), "y": growth(t, s, p, p.h)},
        states={"x": je.Population(0.5), "y": je.Population(0.3)},
        params={"h": 0.58},
        per_capita=True,
        traits={"h": je.Trait(growth, population="y")},
    )
    path = evolved(model, np.linspace(0, 0.7, 71))
    assert path["attractor"][-1] == "cycle" and path["events"] == 0
    assert np.abs(np.diff(path["mean_y"][:, 0])).max() < 5e-3


def test_a_slide_ends_where_one_side_lets_go():
    path = evolved(RIDGE, [0.3, 0.5], tolerance=1e-6)
    assert path["event_type"].tolist() == ["slide_start", "slide_end"]
    end = quad(lambda a: 1 / ((5 - (a - 1.2) ** 2 / 2) * (1.2 - a)), 0, 1)[0]
    assert_allclose(path["event_time"], [0, end], atol=1e-5)

    def beyond(t, z):
        a, b = z
        density = 5 - b + a * b - b**2 / 2 - (a - 1.2) ** 2 / 2
        return density * np.array([b + 1.2 - a, a - 1 - b])

    after = solve_ivp(beyond, (end, 0.5), [1, 0], rtol=1e-10).y[:, -1]
    assert_allclose([path["a"][1, 0], path["b"][1, 0]], after, atol=1e-5)
    assert path["sliding"].tolist() == [True, False] and abs(path["b"][0, 0]) < 1e-12
    assert legend(path.plot(show="plane")) == ["sliding", "start"]


def test_a_curved_ridge_leads_to_its_highest_point_or_to_a_bound():
    model = RIDGE.with_params(a=0.2, b=0.6, c=2.0, bend=1.0, k=0.0)
    best = brentq(lambda a: 1.2 - a - 2 * a**3, 0, 2)
    for bounds, a in ((None, best), ({"a": (0, 0.5)}, 0.5)):
        path = evolved(model, [0.1, 50], bounds=bounds, speed={"b": 3})
        assert path["event_type"].tolist() == HALT
        assert_allclose(path["b"], path["a"] ** 2, atol=1e-10)
        assert_allclose(path["a"][-1], a, atol=1e-8)


def test_a_valley_is_crossed_and_a_start_in_it_has_no_unique_future():
    with pytest.warns(je.MemberWarning, match="repelling_sliding"):
        path = evolved(RIDGE.with_params(c=-0.5), [0.2], over=je.paired(a=[0, 1], b=[0, -0.05]))
    assert path.status.tolist() == ["repelling_sliding", "ok"]
    assert path["b"][1, 0, 0] > 0.1 and path["events"][1] == 0


@pytest.mark.in_turn
def test_liebigs_minimum_leads_to_colimitation():
    def uptake(s, m):
        return jnp.min(jnp.array([m.a * s.N, m.c * s.P]))

    def growth(t, s, p, m):
        return uptake(s, m) - 0.1 - 0.3 * m.a**2 - 0.1 * m.c**2

    def rates(t, s, p):
        used = uptake(s, p) * s.n
        return {"N": 1 - s.N - used, "P": 1.5 - s.P - 2 * used, "n": s.n * growth(t, s, p, p)}

    model = je.Model(
        rates,
        states=dict.fromkeys("NPn", je.Population(0.5)),
        params={"a": 0.3, "c": 0.9},
        traits=dict.fromkeys("ac", je.Trait(growth, population="n")),
    )

    def at_rest(z):
        a, c = z
        loss = 0.1 + 0.3 * a**2 + 0.1 * c**2
        return 2 * (1 - loss / a) - (1.5 - loss / c), 0.6 * a**2 + 0.2 * c**2 - loss

    path = evolved(model, [300])
    assert path["event_type"].tolist() == HALT
    expected = fsolve(at_rest, [0.5, 0.8], xtol=1e-12)
    assert_allclose([path["a"][0, 0], path["c"][0, 0]], expected, atol=1e-8)


@pytest.mark.in_turn
def test_two_algae_halt_where_each_bends_the_kink_of_the_other():
    def uptake(s, effort):
        return jnp.minimum(effort * s.N, (1 - effort) * s.P)

    def rates(t, s, p):
        a, b = uptake(s, p.u) * s.a, 1.1 * uptake(s, p.v) * s.b
        nutrients = {"N": (1 - s.N) / 10 - a - b / 2, "P": (1 - s.P) / 10 - 0.6 * a - b}
        return nutrients | {"a": a - (0.1 + s.a) * s.a, "b": b - (0.1 + s.b) * s.b}

    def balance(z):
        both = z[0] * z[1] / z.sum()
        algae = both * np.array([1, 1.1]) - 0.1
        return (1 - z) / 10 - both * np.array([[1, 0.55], [0.6, 1.1]]) @ algae

    model = je.Model(
        rates,
        states=dict.fromkeys("NPab", je.Population(0.5)),
        params={"u": 0.3, "v": 0.7},
        traits={
            "u": je.Trait(lambda t, s, p, m: uptake(s, m) - 0.1 - s.a, population="a"),
            "v": je.Trait(lambda t, s, p, m: 1.1 * uptake(s, m) - 0.1 - s.b, population="b"),
        },
    )
    path, nutrients = evolved(model, [300]), fsolve(balance, [0.5, 0.4], xtol=1e-12)
    assert path["event_type"].tolist() == ["slide_start", *HALT]
    assert_allclose([path["u"], path["v"]], nutrients[1] / nutrients.sum(), atol=1e-9)


@pytest.mark.in_turn
def test_two_species_share_a_kink_and_meet_another():
    def host(t, s, p, m):
        return 2 - jnp.abs(m - p.v) - 0.3 * (m - 2) ** 2 - s.x

    def guest(t, s, p, m):
        return 2 - 0.8 * jnp.abs(p.u - m) - 0.1 * m**2 - 3 * jax.nn.relu(m - p.most) - s.y

    model = je.Model(
        lambda t, s, p: {"x": host(t, s, p, p.u), "y": guest(t, s, p, p.v)},
        states=dict.fromkeys("xy", je.Population(1.0)),
        params={"u": 0.6, "v": 0.1, "most": 1.0},
        per_capita=True,
        traits={"u": je.Trait(host, population="x"), "v": je.Trait(guest, population="y")},
    )
    path = evolved(model, [200], over=je.grid(most=[1.0, 5.0]))
    assert_allclose([path["u"][:, 0, 0], path["v"][:, 0, 0]], [[1, 24 / 17]] * 2, atol=1e-8)
    assert path["events"].tolist() == [3, 2]


@pytest.mark.in_turn
def test_a_kink_is_found_however_it_is_typed():
    def growth(t, s, p, m):
        forms = [
            jnp.interp(m, jnp.array([0, 0.6, 0.7, 2]), jnp.array([1, 1.3, 1.5, 1])),
            jnp.where(m < 0.8, 1 + m, 2.6 - m),
            2 - jnp.sqrt((m - 0.9) ** 2),
            1 + jnp.clip(m, 0, 1.1),
            jnp.sort(jnp.array([1 + m, 3.4 - m]))[0],
        ]
        return p.form @ jnp.array(forms) - s.n

    path = evolved(alone(growth, {"u": 0.5}, form=np.ones(5)), [50], over=je.grid(form=np.eye(5)))
    assert_allclose(path["u"][:, 0, 0], [0.7, 0.8, 0.9, 1.1, 1.2], atol=1e-8)


@pytest.mark.in_turn
def test_a_lineage_branches_along_its_ridge():
    def growth(t, s, p, m):
        return 1 - s.n * jnp.exp(m.a**2 / 2 + jnp.abs(m.b - 1) - (m.a - p.a) ** 2 / 0.72)

    with pytest.warns(je.MemberWarning, match="max_lineages"):
        path = je.evolve(alone(growth, {"a": 1.0, "b": 0.5}), [60], max_lineages=2)
    assert path["event_type"].tolist() == ["slide_start", "branching", *HALT]
    apart = np.sqrt(0.18 * np.log(2 / 0.36 - 1))
    assert_allclose([np.sort(path["a"][0]), path["b"][0]], [[-apart, apart], [1, 1]], atol=1e-6)


@pytest.mark.in_turn
def test_a_kink_that_moves_with_the_resident_counts_with_its_mean_slope():
    model = alone(lambda t, s, p, m: 1 - s.n * jnp.exp(m**2 - jnp.abs(m - p.u)), {"u": 0.5})
    with pytest.warns(RuntimeWarning, match="has a kink"):
        path = evolved(model, [0, 10])
    assert_allclose(path["gradient_u"], -2 * path["u"], atol=1e-9)
    found = je.singular_strategies(model, bounds=(-1, 0.9), points=4)
    assert found["type"].tolist() == ["branching"] and not found["pseudo"][0]


@pytest.mark.in_turn
def test_outbreaks_and_collapses_are_logged_as_jumps():
    def growth(t, s, p, m):
        return p.u * (1 - s.n / 10) - s.n / (1 + s.n**2) + (m - p.u) * (2.5 / s.n - 1) / 100

    def trait_at(n):
        return n / (1 + n**2) / (1 - n / 10)

    def slope(n):
        return np.imag(trait_at(n + 1e-20j)) * 1e20

    def time_between(*ends):
        return quad(lambda n: 100 * slope(n) / (2.5 - n), *ends)[0]

    low, high = brentq(slope, 0.5, 2), brentq(slope, 3, 6)
    outbreak = time_between(brentq(lambda n: trait_at(n) - 0.45, 0, 1), low)
    collapse = time_between(brentq(lambda n: trait_at(n) - trait_at(low), high, 9.9), high)
    path = evolved(alone(growth, {"u": 0.45}), np.linspace(0, 12, 13))
    assert path["event_type"].tolist() == ["attractor_jump"] * 2 and not path["sliding"].any()
    assert_allclose(path["event_time"], np.cumsum([outbreak, collapse]), rtol=2e-3)
    assert legend(path.plot()) == ["attractor jumps"]


@pytest.mark.in_turn
def test_derivatives_hold_until_the_kink():
    def path(start):
        model = PEAK.with_params(u=start)
        return evolved(model, [0.3, 2], speed=lambda u: 2 * u, tolerance=1e-6)["u"][:, 0]

    with pytest.warns(je.DerivativeWarning, match="has jumped"):
        assert_allclose(jax.jacfwd(path)(0.5), [1 / 0.7**2, np.nan], rtol=1e-5)
