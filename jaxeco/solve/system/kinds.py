"""The one place that asks which kind of model a member is."""

from .choices import ChoiceField
from .coordinates import Layout
from .field import Field, SmoothField
from .filippov import FilippovField, HeldField
from .ties import Options


def field_of(layout: Layout) -> Field:
    equations = layout.equations
    if equations.choices and equations.steepness is None:
        return ChoiceField(Options(tuple(equations.option_counts.items())))
    if layout.holds_mode:
        return HeldField()
    return SmoothField() if equations.switch is None else FilippovField()
