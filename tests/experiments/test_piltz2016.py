"""The paper's scripts in quick mode, against its captions and the reference values."""

import numpy as np
import pytest
from quick_runs import quick_numbers
from shared_files import assert_matches, reference_cases


@pytest.fixture(scope="module")
def numbers(tmp_path_factory):
    return quick_numbers("piltz2016", tmp_path_factory.mktemp("out"))


@reference_cases("singular_orbit")
def test_the_singular_orbits(numbers, case):
    name = case["id"].rpartition("-")[2]
    found = numbers["singular_orbits"].get(name, numbers["family"])
    assert_matches(case, found["period"], case["expected"]["period"])


def test_the_caption_of_figure_9_breaks_the_invariants_that_figure_12_keeps(numbers):
    found = numbers["singular_orbits"]
    assert min(found["fig9"]["caption_mismatch"]) > 0.04
    np.testing.assert_allclose(found["fig12"]["caption_mismatch"], 0, atol=1e-3)


def test_the_runs_of_figure_13(numbers):
    found = numbers["rising_eps"]
    np.testing.assert_allclose(found["a_range_of_q"], [0.039, 0.9985], atol=5e-4)
    ends = [
        [0.6968, 1.2385, 1.4953, 0.9155],
        [1.0861, 0.8041, 1.6388, 0.9177],
        [0.6290, 1.2723, 1.6766, 0.8424],
    ]
    np.testing.assert_allclose([found[f"{panel}_end"] for panel in "bcd"], ends, atol=1e-4)
