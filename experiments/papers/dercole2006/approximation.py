"""Eq. A28: how far the closed form of the mean prey is from the mean over the singular cycle."""

import numpy as np

import jaxeco as je

from .. import Output


def run(quick: bool) -> Output:
    # With h1 = 0, du/dt is proportional to the square of the mean prey. K is 1 at this u.
    ratios, rates = np.array([0.01, 0.02, 0.05, 0.1, 0.2]), []
    for averaging in ("closed_form", "singular_cycle"):
        model = je.models.coevolution(averaging, h1=0.0, K0=2.125).with_initial(u=2.0, v=3.0)
        rates.append(je.rates(model, over=je.grid(h0=ratios))["rate_u"])
    return {}, {"h_over_K": ratios, "error_of_f1": np.sqrt(rates[0] / rates[1]) - 1}
