"""`abc_series` on public counts: rotifers in Lake Washington (Hampton et al. 2006).

It runs if LAKE_WASHINGTON holds the path that `jaxeco data fetch lake-washington` prints.
"""

import os

import numpy as np

import jaxeco as je

from .. import Output
from .abc_series import MODELS, infer


def run(quick: bool) -> Output:
    path = os.environ.get("LAKE_WASHINGTON")
    if quick or not path:
        return {}, {"skipped": "it needs a full run, with the table's path in LAKE_WASHINGTON"}
    # March to October 1991. The thesis's spring would hold only four monthly counts.
    table = je.read_series(path, observe={"z": "Non.colonial.rotifers"}, window=(1991.15, 1991.8))
    days = 365.25 * (table.times - 1991)
    # A model that fits the months in a random order as well has explained nothing.
    orders = {"lake": table["z"], "shuffled": np.random.default_rng(0).permutation(table["z"])}
    figures, numbers = {}, {}
    for name in MODELS:
        for order, counts in orders.items():
            series = je.Series(days, {"z": counts}, labels={"z": "rotifers"}, time_label="day")
            found, numbers[f"{name}, {order}"] = infer(name, series, particles=50, budget=2000)
            figures[f"washington_{name}_{order}"] = found.plot(show="fit").figure
    return figures, numbers
