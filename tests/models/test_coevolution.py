import numpy as np
import pytest
from scipy.optimize import brentq
from shared_files import assert_matches, model_of, reference_cases

import jaxeco as je
from jaxeco.models.coevolution_means import ecological_means

BOUNDS = {"u": (0.05, 30.0), "v": (0.05, 30.0)}
REGIONS = {1: "C", -1: "S"}


def cases(kind):
    return reference_cases(kind, models=["coevolution"])


def averaged(case):
    return model_of(case, averaging=case["inputs"].get("averaging", "closed_form"))


@cases("velocity")
def test_rates(case):
    model, expected = averaged(case), case["expected"]
    u, v = np.transpose(case["inputs"]["points"])
    found = je.rates(model, over=je.paired(u=u, v=v))
    assert_matches(case, found["rate_u"], expected["du"])
    assert_matches(case, found["rate_v"], expected["dv"])
    if case["inputs"].get("mode") == "sliding":
        assert set(found["contact"]) == {"attracting"}
        assert_matches(case, found["weight"], expected["weight_C"])
    else:
        assert [REGIONS[mode] for mode in found["mode"]] == expected["region"]
        means = ecological_means(u, v, model.params, averaging=case["inputs"]["averaging"])
        assert_matches(case, np.transpose(means), expected["means"])


@cases("state")
def test_states(case):
    run = je.simulate(averaged(case), [case["inputs"]["t"]], rtol=1e-10)
    for name, expected in case["expected"].items():
        assert_matches(case, run[name][0], expected)


@cases("boundaries")
def test_boundaries(case):
    model, inputs, expected = averaged(case), case["inputs"], case["expected"]
    if "until" in inputs:
        run = je.simulate(model, [1e6], rtol=1e-10)
        assert run.status == "stopped"
        got = [run["end_time"], run["end_u"], run["end_v"]]
        assert_matches(case, got, [expected["t"], expected["u"], expected["v"]])
        return

    def along(u, name):
        return je.rates(model.with_initial(v=inputs["v"]), over=je.grid(u=np.ravel(u)))[name]

    scan = np.geomspace(*inputs["bounds"], 200)
    for boundary, name in (("extinction", "until"), ("hopf", "switch")):
        brackets = np.flatnonzero(np.diff(along(scan, name) > 0))
        roots = [brentq(lambda u, n: along(u, n)[0], *scan[i : i + 2], (name,)) for i in brackets]
        assert len(roots) == len(expected[boundary])
        assert_matches(case, roots, expected[boundary])


@cases("equilibria")
def test_equilibria(case):
    expected = case["expected"]
    found = je.equilibria(
        averaged(case), bounds=dict(zip("uv", case["inputs"]["bounds"], strict=True))
    )
    order = np.argsort(found["u"])
    points = np.stack([found["u"], found["v"]], axis=1)
    plain, pseudo = order[found["mode"][order] != 0], order[found["mode"][order] == 0]
    assert [REGIONS[mode] for mode in found["mode"][plain]] == expected["region"]
    assert found["type"][plain].tolist() == expected["type"]
    assert_matches(case, points[plain], expected["points"])
    stability = np.where(found["stable"][pseudo], "stable", "unstable")
    assert stability.tolist() == expected["pseudo_type"]
    assert_matches(case, points[pseudo], np.reshape(expected["pseudo_points"], (-1, 2)))


@cases("evolutionary_cycle")
def test_evolutionary_cycles(case):
    model, expected = averaged(case), case["expected"]
    cycle = je.periodic_orbit(model)
    assert_matches(case, cycle["period"], expected["period"])
    assert_matches(case, cycle["plus_time"], expected["time_in_C"])

    # `crossings` would compile a kernel of its own. This shares that of `test_states`.
    level = case["inputs"]["section_v"]
    (before,) = np.flatnonzero((cycle["v"] < level) & (np.roll(cycle["v"], -1) >= level))
    on_cycle = model.with_initial(u=cycle["u"][before], v=cycle["v"][before])

    def after(time):
        return je.simulate(on_cycle, [time], rtol=1e-10)

    step = cycle["period"] / len(cycle["phase"])
    passage = brentq(lambda time: after(time)["v"][0] - level, 0, step)
    assert_matches(case, after(passage)["u"][0], expected["u_at_section"])


@cases("sliding")
def test_sliding_segments(case):
    portrait = je.phase_portrait(
        averaged(case), bounds=BOUNDS, log=["u", "v"], trajectories=0, equilibria=False, cycle=False
    )
    segments = np.stack([portrait["segment_u"], portrait["segment_v"]], axis=-1)
    assert portrait["segment_type"].tolist() == case["expected"]["type"]
    assert_matches(case, segments[:, 0], case["expected"]["start"])
    assert_matches(case, segments[:, -1], case["expected"]["end"])


@pytest.mark.parametrize("averaging", ["closed_form", "singular_cycle"])
def test_both_sides_are_finite_everywhere_and_a_lost_predator_does_not_evolve(averaging):
    traits = np.geomspace(1e-3, 1e3, 101)
    found = je.rates(je.models.coevolution(averaging), over=je.grid(u=traits, v=traits))
    for name in ("plus_rate_u", "plus_rate_v", "minus_rate_u", "minus_rate_v"):
        assert np.isfinite(found[name]).all()
    extinct = found["until"] < 0
    assert extinct.any()
    np.testing.assert_allclose(found["rate_v"][extinct], 0, atol=1e-12)


def test_an_unknown_averaging_suggests_the_nearest():
    with pytest.raises(je.InputError, match="singular_cycle"):
        je.models.coevolution(averaging="singular")
