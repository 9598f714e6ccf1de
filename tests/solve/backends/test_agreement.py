"""The back ends against each other, on seeded random vector fields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from operations import ANALYTIC, OPERATIONS, ROUGH, SMOOTH

import jaxeco as je

TIMES, GAINS = [0.0, 0.7, 3.0], je.grid(gain=np.linspace(0.5, 2, 5))


def random_model(names, seed, size=4):
    """Populations that are forced by these operations. A rough one acts on the parameters."""
    random = np.random.default_rng(seed)
    params = {
        "gain": 1.0,
        "weights": random.normal(size=(len(names), size)),
        "centre": random.normal(size=size),
    }

    def rates(t, s, p):
        x = p.centre + jnp.tanh(s.n - s.level)
        terms = [OPERATIONS[name](p.gain * p.centre if name in ROUGH else x) for name in names]
        push = jnp.tanh(p.weights * jnp.stack(terms)).sum(axis=0)
        return {"n": s.n * (p.gain * push + jnp.sin(3 * t) - s.n), "level": s.n.mean() - s.level}

    states = {"n": je.Population(random.uniform(0.1, 2, size)), "level": je.Real(0.0)}
    return je.Model(rates, states, params)


def share(operations, seed, shares):
    """Every operation is in the share of one seed."""
    return list(np.random.default_rng(0).permutation(list(operations))[seed % shares :: shares])


@pytest.mark.parametrize(("seed", "size"), [(0, 4), (1, 4), (2, 12), (3, 4)])
def test_a_series_agrees_with_diffeqsolve(seed, size):
    model = random_model(share(ANALYTIC, seed, 4), seed, size)
    fused, whole = (
        je.simulate(model, TIMES, over=GAINS, rtol=1e-11, backend=backend)
        for backend in ("fused", "diffrax")
    )
    assert (fused.settings["backend"], whole.settings["backend"]) == ("fused", "diffrax")
    assert_allclose(fused["n"], whole["n"], rtol=1e-9)
    assert np.all(fused["steps"] < whole["steps"] / 3)


@pytest.mark.parametrize(
    ("seed", "dtype", "rtol"), [(0, "float64", 1e-9), (1, "float32", 1e-5), (2, "float64", 1e-9)]
)
@pytest.mark.in_turn
def test_values_events_and_derivatives_agree_with_the_xla_loop(seed, dtype, rtol):
    model = random_model(share(SMOOTH | ROUGH, seed, 3), seed)

    def answer(backend):
        def solve(gains):
            run = je.simulate(
                model,
                [0.1, 9.0],
                over=je.grid(gain=gains),
                until=lambda t, s, p: s.n[0] + s.level + 2 - t * t,
                solver="explicit",
                dtype=dtype,
                rtol=rtol,
                backend=backend,
            )
            assert run.settings["backend"] == backend
            return run["n"][:, 0], run["end_time"], run["end_n"]

        return jax.tree.leaves(jax.jvp(solve, (np.linspace(0.5, 2, 5),), (np.ones(5),)))

    for fused, xla in zip(answer("fused"), answer("xla"), strict=True):
        assert np.isfinite(fused).all()
        assert_allclose(fused, xla, rtol=30 * rtol, atol=30 * rtol)


@pytest.mark.in_turn
def test_a_gradient_agrees_with_diffeqsolve():
    model = random_model(["waves", "soft", "product"], seed=5)

    def slopes(backend):
        def final(model):
            return je.simulate(model, TIMES, rtol=1e-10, backend=backend)["n"].sum()

        return np.hstack([np.ravel(x) for x in jax.tree.leaves(jax.grad(final)(model))])

    assert_allclose(slopes("fused"), slopes("diffrax"), rtol=1e-6, atol=1e-8)


@pytest.mark.in_turn
def test_switches_and_stiff_members_agree_with_the_xla_loop():
    over = je.design({"r1": (1, 3), "m": (0.1, 1)}, count=100)
    fused, xla = (
        je.simulate(
            je.models.filippov_switching(), [40.0], over=over, events=6, rtol=1e-11, backend=b
        )
        for b in ("fused", "xla")
    )
    assert_array_equal(fused["event_type"], xla["event_type"])
    assert_allclose(fused["event_time"], xla["event_time"], rtol=1e-7)
    assert_allclose(fused["z"], xla["z"], rtol=1e-6)

    over = je.grid(k=np.geomspace(1, 1e4, 9))
    fused, xla = (
        je.simulate(je.models.tanh_switching(), [200.0], over=over, rtol=1e-10, backend=backend)
        for backend in ("fused", "xla")
    )
    assert_allclose(fused["z"], xla["z"], rtol=1e-6)
    assert fused["steps"][-1] < 2 * xla["steps"][-1]
