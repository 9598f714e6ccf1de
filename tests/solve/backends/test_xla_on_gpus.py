"""The form of the XLA loop that a GPU gets, on CPU devices that pass for GPUs."""

import functools
import itertools
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxeco as je
from jaxeco.results.store import Store
from jaxeco.solve.backends import devices, pace, tiles
from jaxeco.solve.backends.xla import pool, traced

ON_GPU = {"device": "gpu", "backend": "xla"}
H100_THREADS = 132 * 2048


def growth(t, s, p):
    return {"n": p.r * s.n * (1 - s.n)}


def harvest(t, s, p):
    return {"n": p.r * s.n * (1 - s.n) - s.n}


def logistic(start=0.1):
    return je.Model(growth, {"n": je.Population(start)}, {"r": 1.0})


FILIPPOV = je.Filippov(
    harvest, growth, lambda t, s, p: s.n - 0.5, {"n": je.Population(0.1)}, {"r": 1.0}
)
# It follows a wave, and is stiff if it does so closely.
FOLLOWER = je.Model(
    lambda t, s, p: {"x": p.k * (jax.numpy.cos(t) - s.x)}, {"x": je.Real(0.0)}, {"k": 1.0}
)


@pytest.fixture
def as_gpu(monkeypatch):
    monkeypatch.setattr(devices, "_accelerators", lambda default: devices.cpus()[:1])


def cards(count=1, memory=60e9):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
    return devices.Place("gpu", (card,) * count)


def following(**where):
    rates = np.random.default_rng(0).permutation(np.geomspace(0.1, 1e7, 150))
    options = {"rtol": 1e-6, "max_steps": 5000}
    return je.simulate(FOLLOWER, [0.5, 3.0, 10.0], over=je.grid(k=rates), **options, **where)


def on_three_small_gpus(path):
    """Each gets one tile of 50 members and 14 copies, and has 16 lanes."""
    used, put = set(), jax.device_put
    jax.device_put = lambda x, device: used.add(device) or put(x, device)
    devices._accelerators = lambda default: devices.cpus()
    tiles._GPU_WIDTH = tiles._GPU_FEW = 16
    following(**ON_GPU).save(path)
    assert len(used) == 3, used


@pytest.mark.in_turn
@pytest.mark.in_turn
def test_several_gpus_that_refill_and_hand_over_agree_with_the_cpu(tmp_path):
    path = str(tmp_path / "three.nc")
    code = f"import runpy; runpy.run_path({__file__!r})['on_three_small_gpus']({path!r})"
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], env=environment, timeout=600, check=True)
    found, expected = je.load(path), following(device="cpu", backend="xla")
    assert found.settings["device"] == "gpu"
    # No explicit method would take the stiffest to the end in so few steps.
    assert found.ok.all()
    np.testing.assert_allclose(found["x"], expected["x"], rtol=0, atol=1e-9)


def test_a_gradient_under_jit_with_refills_is_exact(as_gpu, monkeypatch):
    monkeypatch.setattr(tiles, "_GPU_WIDTH", 2)
    rates = np.array([0.1, 3.0, 0.5, 2.0, 1.0])

    def total(rates):
        over = je.paired(r=rates)
        return je.simulate(logistic(), [2.0], over=over, solver="explicit", **ON_GPU)["n"].sum()

    n = 1 / (1 + 9 * np.exp(-2 * rates))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(rates), 2 * n * (1 - n), rtol=1e-6)


@pytest.mark.parametrize(("seconds_a_step", "most_calls"), [(1e-5, 5), (0.004, 20), (0.1, 200)])
def test_a_call_returns_to_the_host_within_a_second(
    seconds_a_step, most_calls, as_gpu, monkeypatch
):
    """By a clock that only the steps move."""
    calls, call = [], pool._Tile._call

    def timed(tile, kernel, options, *arguments):
        if kernel is pool.work:
            calls.append(int(arguments[-1]) * seconds_a_step)
        return call(tile, kernel, options, *arguments)

    monkeypatch.setattr(pool._Tile, "_call", timed)
    monkeypatch.setattr(pace, "time", SimpleNamespace(perf_counter=lambda: sum(calls)))
    run = je.simulate(FOLLOWER, [300.0], solver="explicit", rtol=1e-6, **ON_GPU)
    np.testing.assert_allclose(run["x"], (np.cos(300) + np.sin(300)) / 2, atol=1e-4)
    assert 1 < len(calls) <= most_calls
    assert max(calls) < 1


class Captured(Exception):
    pass


def job_of(ask, monkeypatch):
    def capture(task, solvers, inputs, place):
        raise Captured(task, solvers, jax.tree.map(np.asarray, inputs))

    monkeypatch.setattr(pool, "run", capture)
    with pytest.raises(Captured) as caught:
        ask(**ON_GPU)
    return caught.value.args


def with_members(inputs, count):
    def rows(x):
        return jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype)

    return inputs._replace(each=jax.tree.map(rows, inputs.each))


def gradient(**where):
    return jax.grad(lambda model: je.simulate(model, [1.0, 5.0], **where)["n"].sum())(FILIPPOV)


@pytest.mark.parametrize(
    "ask",
    [
        functools.partial(je.simulate, logistic(np.full(8, 0.1)), [1.0, 5.0]),
        functools.partial(je.simulate, FILIPPOV, [1.0], events=2, extinction=1e-6, reduce="max"),
        functools.partial(je.orbit_diagram, logistic(), dtype="float32"),
        gradient,
    ],
    ids=["array state", "Filippov", "peaks in float32", "Filippov gradient"],
)
def test_both_solvers_and_their_refills_stay_on_the_device(ask, as_gpu, monkeypatch):
    task, solvers, inputs = job_of(ask, monkeypatch)
    place = devices.Place("gpu", devices.gpus())
    solve = jax.jit(lambda inputs: traced.run(task, solvers, inputs, place))
    text = solve.trace(with_members(inputs, 2**20)).lower(lowering_platforms=("cuda",)).as_text()
    assert len(solvers) == text.count("stablehlo.sort") == 2
    # A host callback is a custom call, and so is a call to LAPACK or cuSOLVER.
    assert not re.findall(r"custom_call.*|infeed|outfeed|stablehlo\.(?:send|recv)", text)


def test_fewer_lanes_step_where_their_jacobians_would_not_fit(as_gpu, monkeypatch):
    ask = functools.partial(je.simulate, logistic(np.full(300, 0.1)), [1.0], solver="stiff")
    task, solvers, inputs = job_of(ask, monkeypatch)
    place = devices.Place("gpu", devices.gpus())
    solve = jax.jit(lambda inputs: traced.run(task, solvers, inputs, place))
    text = solve.lower(with_members(inputs, 2**14)).as_text()
    lanes = max(map(int, re.findall(r"<(\d+)x300x300xf64>", text)))
    assert 0.1 < lanes * 300**2 * 8 / tiles.gpu_tile_bytes(place) < 0.5


@pytest.mark.parametrize(
    ("members", "count", "bytes_each"),
    list(itertools.product([1, 3000, 70_000, 10**6, 10**8], [1, 4], [200, 10**4, 10**7])),
)
def test_tiles_fill_a_card_but_suit_its_memory_and_the_sweep(members, count, bytes_each):
    tiling, each = tiles.tiling(cards(count), members, bytes_each), -(-members // count)
    assert tiling.least <= max(each, 1024)
    assert tiling.capacity * bytes_each <= 60e9 / 8
    assert tiling.capacity < 2 * each or tiling.capacity * bytes_each <= 2**20
    assert tiling.width >= min(0.95 * H100_THREADS, each, 60e9 / 16 / bytes_each)


@pytest.mark.parametrize("count", [1, 4])
def test_the_default_tile_of_a_store_fills_every_card(count, tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    monkeypatch.setattr(tiles, "eager_place", lambda choice, members: cards(count))
    monkeypatch.setattr(tiles, "memory_bytes", lambda: 128e9)

    def stop(*arguments):
        raise Captured

    # The store is planned from a trial, which runs on the CPU.
    monkeypatch.setattr("jaxeco.questions.streaming._Job._fill", stop)
    over = je.design({"r": (0.5, 2)}, count=2**21)
    with pytest.raises(Captured):
        je.simulate(logistic(), np.linspace(0, 1, 200), over=over, store=tmp_path, device="cpu")
    assert 0.95 < Store(tmp_path).tiles.tile[0] / (count * H100_THREADS) < 2


def test_single_precision_follows_double():
    model = je.models.tanh_switching()
    over = je.design({"a_q": (0.01, 2), "k": (2, 100)}, count=64)
    single, double = (
        je.simulate(model, [20.0], over=over, dtype=dtype, solver="explicit")
        for dtype in ("float32", "float64")
    )
    assert (single["z"].dtype, double["z"].dtype) == (np.float32, np.float64)
    assert single.ok.all()
    errors = np.abs(np.log([single[name] / double[name] for name in model.initial])).max(axis=0)
    # The default tolerance in float32 is 1e-5 a step, over some hundred steps.
    assert np.median(errors) < 1e-3
    assert errors.max() < 1e-2
