"""The food web's scripts in quick mode, against the reference values."""

import numpy as np
import pytest
from quick_runs import quick_numbers
from shared_files import assert_matches, reference_cases

PANELS = {"web-orbit-fig3b": "fig3b", "web-orbit-fig4": "fig4ab", "web-orbit-fig4c": "fig4c"}


@pytest.fixture(scope="module")
def numbers(tmp_path_factory):
    return quick_numbers("bockelman", tmp_path_factory.mktemp("out"))


@reference_cases("periodic_orbit", models=["food_web"])
def test_the_figures_show_the_settled_cycles(numbers, case):
    found, expected = numbers["cycles"][PANELS[case["id"]]], case["expected"]
    assert_matches(case, found["highest_w"], expected["max"]["w"])
    np.testing.assert_allclose(found["lowest_y"], expected["min"]["y"], rtol=1e-4)


def test_every_start_reaches_one_cycle_with_two_peaks(numbers):
    found = numbers["route_to_chaos"]
    np.testing.assert_allclose(found["low_peaks"], 0.05679, atol=5e-6)
    np.testing.assert_allclose(found["high_peaks"], 0.05799, atol=5e-6)


def test_the_return_map_jumps_between_a_stable_and_an_unstable_point(numbers):
    found = numbers["manifolds"]
    np.testing.assert_allclose(found["map_jumps_at"], [0.006586], atol=3e-6)
    np.testing.assert_allclose(found["fixed_points"], [0.005420, 0.008977], atol=3e-6)
    np.testing.assert_allclose(found["slopes"], [-0.929, -1.207], atol=1e-3)
