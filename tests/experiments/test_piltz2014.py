"""The thesis's scripts in quick mode, against closed forms and the reference values."""

import numpy as np
import pytest
from quick_runs import quick_numbers
from shared_files import assert_matches, reference_cases

R1, R2, M = 1.3, 0.26, 0.14


@pytest.fixture(scope="module")
def numbers(tmp_path_factory):
    return quick_numbers("piltz2014", tmp_path_factory.mktemp("out"))


def test_the_pseudo_equilibrium(numbers):
    assert numbers["sink"]["c2po"] == pytest.approx(0.5, abs=1e-7)
    for name, a_q in (("source", 0.4), ("sink", 4.0)):
        found, gain = numbers["sink"][name], a_q * R1 + 0.5 * R2
        p2, trace = M * (R1 + R2) / (0.25 * gain), M * (R1 - R2) * (0.5 - a_q) / (2 * gain)
        np.testing.assert_allclose(found["state"], [a_q * p2, p2, R1 + R2], rtol=1e-9)
        frequency = np.sqrt(M * (R1 + R2) / 2 - trace**2 / 4)
        np.testing.assert_allclose(found["eigenvalue"], [trace / 2, frequency], rtol=1e-8)


@pytest.mark.parametrize(("r1", "r2"), [(R1, R2), (4, 0.5)])
def test_the_largest_centre_keeps_its_first_integral(numbers, r1, r2):
    found = numbers["centres"][f"r1={r1}"]
    z = np.array([found["z_min"], found["z_max"]])
    assert z[0] == pytest.approx(r1 - r2)
    assert z[1] > r1 + r2
    np.testing.assert_allclose(*(z - (r1 + r2) * np.log(z)), rtol=1e-5)


@reference_cases("largest_centre")
def test_the_period_of_the_largest_centre(numbers, case):
    assert_matches(case, numbers["centres"]["r1=1.3"]["period"], case["expected"]["period"])


@reference_cases("return_map", models=["filippov_switching"])
def test_the_return_map(numbers, case):
    found = numbers["return_maps"]
    next_z = np.interp(
        case["initial"]["z"], found["z"], found["next_z"][str(case["params"]["a_q"])]
    )
    assert_matches(case, next_z, case["expected"]["state"]["z"])


def test_the_discontinuity_map_corrects_only_orbits_that_take_off(numbers):
    sliding, true = (np.array(numbers["return_maps"][k]) for k in ("z_half_way", "z_corrected"))
    stays = sliding > R1 - R2
    assert 0 < stays.sum() < len(stays)
    np.testing.assert_allclose(true[stays], sliding[stays], rtol=1e-6)
    assert np.all(true[~stays] > sliding[~stays] + 0.1)


def test_the_peaks_of_the_prey_ratio(numbers):
    peaks = [numbers["prey_ratio"][f"a_q={a_q}"]["highest_ratio"] for a_q in (0.4, 0.2)]
    np.testing.assert_allclose(peaks, [1.247, 2.557], atol=1e-3)


def test_the_equilibria_of_the_trait_model(numbers):
    trait = numbers["trait_equilibria"]
    assert trait["a_q=0.5: p1, p2, z, q"]["type"] == "centre"
    assert trait["a_q=0.8: p1, p2, z, q"]["type"] == "saddle focus"
    assert np.max(trait["a_q=0.5: p2, z"]["eigenvalues"], axis=0)[1] == pytest.approx(0.076**0.5)


def test_the_fitted_seasons(numbers):
    found = numbers["fitted_seasons"]
    assert found["tanh 1991, selective, day 168"][2] == pytest.approx(0.488649, rel=1e-5)
    assert found["tanh 1998, unselective, day 168"][2] == pytest.approx(6.333014, rel=1e-5)
    expected = [7.25788, 0.00511363, 2.36957, 0.999437]
    np.testing.assert_allclose(found["trait 1991, day 40"], expected, rtol=1e-5)
    np.testing.assert_allclose(found["trait 1998, first integral"], 11.01146, rtol=1e-6)


def test_the_test_problem_recovers_its_growth_rate(numbers):
    assert numbers["abc_test_problem"]["closest_r"] == pytest.approx(1, abs=0.1)
    assert numbers["abc_test_problem"]["median_r"] == pytest.approx(1, abs=0.15)
