"""Tables written out for a test to read."""

import numpy as np

import jaxeco as je


def table_reader(folder):
    """A function that saves a table, with `|` between its rows, and reads it back."""

    def read(content, **options):
        path = folder / "lab.csv"
        path.write_text(content.replace("|", "\n") + "\n", encoding="utf-8")
        return je.read_series(path, **options)

    return read


def assert_holds(series, times, **values):
    np.testing.assert_allclose(series.times, times, rtol=1e-12)
    assert series.names == tuple(values)
    for name, expected in values.items():
        np.testing.assert_array_equal(series[name], expected)
