"""The equations that run are those that were declared, whatever Python does afterwards."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je

N = {"n": je.Population(1.0)}
R = 1.0
HERE = sys.modules[__name__]


def growth(t, s, p):
    return {"n": R * s.n}


def per_capita(n):
    return 1.0


def through_a_helper(t, s, p):
    return {"n": per_capita(s.n) * s.n}


def scaled(t, s, p):
    return R * s.n


def rate_of(model):
    return float(je.rates(model)["rate_n"])


def final(model, **options):
    return float(np.log(je.simulate(model, [1.0], **options)["n"][0]))


@pytest.mark.parametrize(
    ("rates", "name", "value"),
    [(growth, "R", 2.0), (through_a_helper, "per_capita", lambda n: 2.0)],
)
def test_a_new_model_sees_an_edit_and_an_old_one_never_does(rates, name, value, monkeypatch):
    old = je.Model(rates, N)
    assert final(old) == pytest.approx(1)
    monkeypatch.setattr(HERE, name, value)
    new = je.Model(rates, N)
    for model, expected in ((old, 1), (new, 2)):
        found = final(model), final(model, dtype="float32"), rate_of(model)
        assert found == pytest.approx([expected] * 3, rel=1e-5)


def test_an_array_or_an_object_that_is_changed_in_place():
    class Rates:
        factor, table = 1.0, np.ones(2)

        def __call__(self, t, s, p):
            return {"n": self.factor * jnp.sum(self.table * s.n)}

    rates, models = Rates(), []
    for change in (lambda: rates.table.fill(2), lambda: setattr(rates, "factor", 3.0), list):
        models.append(je.Model(rates, N))
        change()
    assert list(map(rate_of, models)) == [2, 4, 12]


def test_what_a_question_is_given_is_read_at_each_call(monkeypatch):
    model = je.Model(growth, N)

    def ask():
        rules = {"top": ("max", scaled), "own": (lambda kept, value, dt: kept + R * dt, "n", 0.0)}
        run = je.simulate(model, [9.0], reduce=rules, until=lambda t, s, p: s.n - 2 * R)
        return run["end_n"], run["top"], run["own"]

    np.testing.assert_allclose(ask(), [2, 2, np.log(2)], rtol=1e-6)
    monkeypatch.setattr(HERE, "R", 2.0)
    np.testing.assert_allclose(ask(), [4, 8, 2 * np.log(4)], rtol=1e-6)


def test_every_function_of_a_model_counts(monkeypatch):
    def structure(**options):
        return jax.tree.structure(je.Model(through_a_helper, N, {"h": 1.0}, **options))

    trait = je.Trait(lambda t, s, p, mutant: R * (mutant - p.h), population="n")
    choices = [
        {"until": scaled},
        {"jumps": lambda p: R * p.h},
        {"period": lambda p: R * p.h},
        {"traits": {"h": trait}},
    ]
    before = [structure(**options) for options in choices]
    assert before == [structure(**options) for options in choices]
    monkeypatch.setattr(HERE, "R", 2.0)
    assert all(old != structure(**options) for old, options in zip(before, choices, strict=True))


def test_an_edited_derivative_rule_counts(monkeypatch):
    @jax.custom_jvp
    def same(n):
        return n

    same.defjvp(lambda primals, tangents: (primals[0], R * tangents[0]))

    def slope():
        model = je.Model(lambda t, s, p: {"n": same(s.n)}, N)
        return jax.grad(lambda m: je.rates(m)["rate_n"])(model).initial["n"]

    assert slope() == 1
    monkeypatch.setattr(HERE, "R", 2.0)
    assert slope() == 2


def test_equations_that_agree_only_for_one_shape_stay_apart():
    functions = (lambda t, s, p: {"n": s.n / s.n.size}, lambda t, s, p: {"n": s.n / 2})
    states = {"n": je.Population(np.ones(2))}
    wider = [je.Model(f, states, name="m").with_initial(n=np.ones(4)) for f in functions]
    assert [je.rates(model)["rate_n"][0] for model in wider] == [0.25, 0.5]


def test_an_old_model_refuses_what_would_need_the_edited_function(monkeypatch):
    old = je.Model(growth, N)
    pickled = pickle.dumps(old)
    assert rate_of(pickle.loads(pickled)) == 1
    monkeypatch.setattr(HERE, "R", 2.0)
    for use in (lambda: je.rates(old.with_initial(n=np.ones(3))), lambda: pickle.loads(pickled)):
        with pytest.raises(je.InputError, match=r"`growth`.*Make the model again"):
            use()


def test_a_store_holds_the_numbers_of_its_own_equations(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    old = je.Model(growth, N)
    final(old)
    monkeypatch.setattr(HERE, "R", 2.0)
    new = je.Model(growth, N)
    assert final(new, store=tmp_path / "new.zarr") == pytest.approx(2)
    assert final(old, store=tmp_path / "old.zarr") == pytest.approx(1)
    with pytest.raises(je.InputError, match="fingerprint of the model's equations"):
        final(new, store=tmp_path / "old.zarr")


def noisy(t, s, p):
    return s.n * np.random.default_rng().normal()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: je.Model(lambda t, s, p: {"n": np.random.randn() * s.n}, N),
        lambda: je.Filippov(growth, growth, noisy, N),
        lambda: je.orbit_diagram(je.Model(growth, N), observe=noisy),
    ],
)
def test_random_numbers_are_refused(mistake):
    with pytest.raises(je.InputError, match="something else each time"):
        mistake()


def test_seeded_numbers_are_constants():
    def rates(t, s, p):
        drawn = jax.random.uniform(jax.random.key(0), minval=1, maxval=1)
        return {"n": drawn * np.random.default_rng(0).uniform(2, 2) * s.n}

    assert rate_of(je.Model(rates, N)) == 2


def test_a_value_that_is_being_differentiated_must_be_a_parameter():
    def rate(r):
        return je.rates(je.Model(lambda t, s, p: {"n": r * s.n}, N))["rate_n"]

    assert jax.jit(rate)(3.0) == 3
    with pytest.raises(je.InputError, match="Make that value a parameter"):
        jax.grad(rate)(3.0)


def test_a_rule_for_reverse_mode_serves_the_stiff_solver_and_derivatives():
    @jax.custom_vjp
    def squared(n):
        return n * n

    squared.defvjp(lambda n: (squared(n), n), lambda n, change: (2 * n * change,))
    model = je.Model(lambda t, s, p: {"n": 1e6 * (p.K - squared(s.n))}, N, {"K": 4.0})
    value, slopes = jax.value_and_grad(lambda m: je.simulate(m, [10.0])["n"][0])(model)
    assert (value, slopes.params["K"]) == pytest.approx((2, 0.25))
