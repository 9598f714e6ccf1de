"""A user's functions as fixed graphs of operations, known by what they compute."""

from .derivative_rules import steepest_slope
from .factors import Factored
from .frozen import ChangedFunctionError, FrozenFunction, title_of
from .graph import Graph, Node
from .kinks import Kink

__all__ = [
    "ChangedFunctionError",
    "Factored",
    "FrozenFunction",
    "Graph",
    "Kink",
    "Node",
    "steepest_slope",
    "title_of",
]
