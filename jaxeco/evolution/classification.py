"""The types of singular strategy."""

import numpy as np

TYPES = ("ESS", "branching", "garden_of_eden", "repeller", "degenerate")
# Of two second derivatives, one this much smaller than the other counts as zero.
NEGLIGIBLE = 1e-7


def classify(d2_mutant: np.ndarray, gradient_slope: np.ndarray) -> np.ndarray:
    """Positions in `TYPES`, from whether mutants can invade and whether selection leads away."""
    sizes = np.abs([d2_mutant, gradient_slope])
    # At a jump one is infinite, which does not make the other any smaller.
    clear = sizes.min(axis=0) > NEGLIGIBLE * np.where(np.isinf(sizes), 0, sizes).max(axis=0)
    return np.where(clear, (d2_mutant > 0) + 2 * (gradient_slope > 0), TYPES.index("degenerate"))
