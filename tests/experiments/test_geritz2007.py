"""The supplement's scripts in quick mode, against its own number and the reference values."""

import numpy as np
import pytest
from quick_runs import quick_numbers


@pytest.fixture(scope="module")
def numbers(tmp_path_factory):
    return quick_numbers("geritz2007", tmp_path_factory.mktemp("out"))


def test_the_window_gives_the_printed_fitness(numbers):
    assert numbers["invasion"]["out119"] == pytest.approx(0.000566896, rel=1e-4)


def test_the_boundaries_solve_the_supplements_equations(numbers):
    h = np.array([numbers["boundaries"][kind] for kind in ("invasion", "hopf")])
    assert h.shape == (2, 2)
    needed = 0.1 * (1 + h) * [[1, 1], h[1] / (h[1] - 1)]
    np.testing.assert_allclose(1 - np.exp(0.5 - h), needed, rtol=1e-8)


def test_the_three_orbits(numbers):
    prey = list(numbers["orbits"].values())
    np.testing.assert_allclose(prey, [0.993194, 0.147941, 0.0389363], rtol=5e-6)
