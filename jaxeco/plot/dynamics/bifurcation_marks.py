"""The marker and colour of each type of bifurcation, and placing markers so that none is hidden."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.transforms import offset_copy

from .. import style


class Mark(NamedTuple):
    marker: str
    colour: str
    label: str


# Those after the palette's are from Paul Tol's muted scheme.
MARKS = {
    "fold": Mark("s", style.ORANGE, "fold"),
    "hopf": Mark("o", style.BLACK, "Hopf"),
    "invasion": Mark("^", style.GREEN, "invasion"),
    "period_doubling": Mark("D", style.PINK, "period doubling"),
    "torus": Mark("p", style.SKY, "torus"),
    "branch_point": Mark("v", style.GREEN, "branch point"),
    "boundary_equilibrium": Mark("P", "#882255", "boundary equilibrium"),
    "border_collision": Mark("X", style.ORANGE, "border collision"),
    "grazing_sliding": Mark("<", style.BLUE, "grazing-sliding"),
    "crossing_sliding": Mark(">", "#44AA99", "crossing-sliding"),
    "switching_sliding": Mark("d", "#332288", "switching-sliding"),
    "adding_sliding": Mark("h", "#999933", "adding-sliding"),
    "grazing": Mark("<", style.GREY, "grazing"),
    "sliding_homoclinic": Mark("*", style.VERMILION, "sliding homoclinic"),
    "double_tangency": Mark("8", "#117733", "double tangency"),
    "two_fold": Mark("H", "#CC6677", "two-fold"),
    "cusp": Mark("^", style.ORANGE, "cusp"),
    "bogdanov_takens": Mark("s", style.BLUE, "Bogdanov-Takens"),
    "generalised_hopf": Mark("D", style.VERMILION, "generalised Hopf"),
    "zero_hopf": Mark("o", style.GREEN, "zero-Hopf"),
    "double_hopf": Mark("p", style.PINK, "double Hopf"),
}
# In points.
_SIZE, _CLEARANCE = 6.0, 7.5


def mark(ax: Any, types: Sequence[str], places: np.ndarray) -> None:
    """Mark these places. A marker that would cover another steps aside, on a thin stalk.

    The axes must have their final scales and limits.
    """
    per_point = ax.figure.dpi / 72
    taken, shifts = np.empty((0, 2)), np.zeros((len(places), 2))
    for row, spot in enumerate(ax.transData.transform(places.reshape(-1, 2)) / per_point):
        free = (x for x in _shifts() if not np.any(np.hypot(*(taken - spot - x).T) < _CLEARANCE))
        shifts[row] = next(free)
        taken = np.vstack([taken, spot + shifts[row]])
    moved = shifts.any(axis=1)
    for name, (marker, colour, label) in MARKS.items():
        own = np.array([kind == name for kind in types], bool)
        look = {"color": colour, "markeredgecolor": "white", "markeredgewidth": 0.5, "zorder": 4}
        look |= {"markersize": _SIZE * (1.5 if marker == "*" else 1)}
        if own.any():
            ax.plot(*places[own & ~moved].T, marker, label=label, **look)
        for place, shift in zip(places[own & moved], shifts[own & moved], strict=True):
            aside = offset_copy(ax.transData, ax.figure, shift[0], shift[1], units="points")
            ax.plot(*place, marker, transform=aside, **look)
            stalk = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", place, shift, textcoords="offset points", arrowprops=stalk, zorder=3.5)


def _shifts() -> Iterator[np.ndarray]:
    """No shift, and then ever wider rings, each from the top."""
    yield np.zeros(2)
    for ring in itertools.count(1):
        for angle in np.arange(6 * ring) * np.pi / (3 * ring):
            yield 1.4 * _CLEARANCE * ring * np.array([np.sin(angle), np.cos(angle)])
