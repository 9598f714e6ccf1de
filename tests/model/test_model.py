"""Declaring models and sweeps, and the errors for mistakes in them."""

import math

import jax
import numpy as np
import pytest

import jaxeco as je

X = {"x": je.Population(1.0)}
LV = je.models.lotka_volterra()


def decay(t, s, p):
    return {"x": -s.x}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: je.models.food_web(delta_3=0.4), "Did you mean 'delta3'"),
        (lambda: LV.with_initial(X=1), "Did you mean 'x'"),
        (lambda: LV.with_initial(y=-0.02), "'y' is a population.*-0.02"),
        (lambda: LV.with_params(r="fast"), "must be a real number"),
        (lambda: je.Model(decay, {"x": je.Fraction(1.5)}), "between 0 and 1"),
        (lambda: je.Model(decay, {"x": 1.0}), "needs a domain"),
        (lambda: je.Model(decay, X, {"x": 1}), "both a state and a parameter"),
        (lambda: je.Model(decay, X | {"y": je.Real(0)}), "omits the state 'y'"),
        (lambda: je.Model(decay, X, percapita=True), "Did you mean 'per_capita'"),
        (lambda: je.Model(lambda t, s, p: [-s.x], X), "must return a dict"),
        (lambda: je.Model(lambda t, s, p: {"x": 0, "z": 0}, X), "Unknown state.*'z'"),
        (lambda: je.Model(lambda t, s, p: {"x": p.rat}, X, {"rate": 1}), "Did you mean 'rate'"),
        (lambda: je.Model(lambda t, s, p: {"x": math.exp(s.x)}, X), "jax.numpy"),
        (lambda: je.Model(lambda t, s, p: {"x": 1 if t > 1 else 0}, X), "jnp.where"),
        (lambda: je.Model(lambda t, s, p: {"x": p.v}, X, {"v": [1, 2]}), r"shape \(2,\)"),
        (lambda: je.Model(decay, X, traits={"h": None}), "Unknown parameter in `traits`"),
        (lambda: je.Model(decay, X, ["r"]), "`params` must be a dict"),
        (lambda: je.Model(decay, X, labels=["prey"]), "`labels` must be a dict"),
        (lambda: je.Model(decay, X, period=0), "must be positive"),
        (lambda: je.Filippov(decay, decay, lambda t, s, p: s.x > 1, X), "one real number"),
        (lambda: je.models.filippov_switching().smoothed(1, parameter="m"), "already uses"),
        (lambda: je.simulate(LV.with_params(r=[1, 2]), [1]), "shape"),
        (lambda: je.simulate(je.models.lotka_volterra, [1]), "Call it first"),
        (lambda: je.simulate(LV, [1], over=je.grid(rr=[1])), "Did you mean 'r'"),
        (lambda: je.simulate(LV, [1], over=je.grid(x=[1, -2])), "entry 1 is -2"),
        (lambda: je.simulate(LV, [1], over=je.grid(r=[[1, 2]])), "need"),
        (lambda: je.simulate(LV, [1], over={"r": [1]}), "je.grid"),
        (lambda: je.simulate(LV, [1, -1]), "entry 1 is -1"),
        (lambda: je.simulate(LV, 10), "list of at least one time"),
        (lambda: je.simulate(LV, [1], rtoll=1e-3), "Did you mean 'rtol'"),
        (lambda: je.simulate(LV, [1], solver="stif"), "Did you mean 'stiff'"),
        (lambda: je.simulate(LV, [1], events=3), "smooth"),
        (lambda: je.paired(r=[1, 2], a=[1]), "r has 2, a has 1"),
        (lambda: je.grid(r=1.0), "with_params"),
        (lambda: je.grid(r=[1]) * je.grid(r=[2]), "swept twice"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(je.InputError, match=message):
        mistake()


def test_a_model_is_an_immutable_pytree_of_its_values():
    changed = LV.with_params(r=3).with_initial(y=2)
    assert (LV.params["r"], changed.params["r"], changed.initial["y"]) == (1, 3, 2)
    assert jax.tree.structure(changed) == jax.tree.structure(je.models.lotka_volterra())
    doubled = jax.tree.map(lambda x: 2 * x, changed)
    assert doubled.params == {"r": 6, "a": 2, "e": 1, "d": 0.4}
    assert list(doubled.initial) == ["x", "y"]


def test_sweeps_label_their_axes_in_order():
    sweep = je.grid(r=[1, 2], x=[1, 2, 3]) * je.paired(a=[1], d=[0.3])
    run = je.simulate(LV, [0.0], over=sweep)
    assert run.dims("x") == ("r", "initial_x", "member", "time")
    np.testing.assert_allclose(run["x"][:, :, 0, 0], [[1, 2, 3]] * 2)
    assert run["d"].tolist() == [0.3]
