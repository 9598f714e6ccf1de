"""The scripts that `reproduce.py` runs, in one folder for each paper."""

from typing import Any

from matplotlib.figure import Figure

# What a script's `run(quick)` returns: its figures and its numbers, each by name.
Output = tuple[dict[str, Figure], dict[str, Any]]
