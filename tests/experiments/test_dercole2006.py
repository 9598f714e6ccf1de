"""The paper's scripts in quick mode, against its captions and the reference values."""

import numpy as np
import pytest
from quick_runs import quick_numbers
from shared_files import assert_matches, reference_cases


@pytest.fixture(scope="module")
def numbers(tmp_path_factory):
    return quick_numbers("dercole2006", tmp_path_factory.mktemp("out"))


@reference_cases("sliding", averaging="closed_form")
def test_the_segments_of_figure_2(numbers, case):
    found, expected = numbers["portraits"]["2"], case["expected"]
    assert found["segments"] == expected["type"]
    assert_matches(case, found["segment_ends"], np.stack([expected["start"], expected["end"]], 1))


def test_every_panel_has_a_ridge(numbers):
    assert ["attracting" in panel["segments"] for panel in numbers["portraits"].values()] == [
        True
    ] * 9


@reference_cases("boundaries", models=["coevolution"], v=3.0)
def test_the_regions(numbers, case):
    # The script's scan has steps of 4e-4.
    for border, expected in case["expected"].items():
        np.testing.assert_allclose(numbers["regions"][f"{border}_at_v_3"], expected, rtol=2e-4)


def test_the_closed_form_errs_by_what_it_neglects(numbers):
    found = numbers["approximation"]
    np.testing.assert_allclose(found["error_of_f1"], np.negative(found["h_over_K"]), rtol=0.02)
