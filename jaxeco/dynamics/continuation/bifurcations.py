"""Finding where stability changes between two neighbouring points, and naming the change."""

import dataclasses

import numpy as np

from .curves.curve import CurvePoint, Stall
from .sliding import contacts, homoclinic

TYPES = (
    "fold",
    "hopf",
    "invasion",
    "period_doubling",
    "torus",
    "branch_point",
    "boundary_equilibrium",
    "border_collision",
    "grazing_sliding",
    "crossing_sliding",
    "switching_sliding",
    "adding_sliding",
    "grazing",
    "sliding_homoclinic",
    "double_tangency",
    "two_fold",
    "cusp",
    "bogdanov_takens",
    "generalised_hopf",
    "zero_hopf",
    "double_hopf",
)
# What is known to lie in the step before a point, and could not be solved for.
UNLOCATED = "change of arcs"
# Where the parameter takes less than this share of the tangent, its direction is not known.
_UPRIGHT = 1e-6
# A jump in stability is believed within a step of this length.
_SURE_STEP = 3e-3


@dataclasses.dataclass(eq=False)
class Bifurcation:
    """A located point, with the eigenvalue or multiplier that is critical there.

    One that only `ends` a curve has the reason for its type, which is none of `TYPES`.
    """

    type: str
    point: CurvePoint
    value: complex = np.nan
    vector: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    # Whether the branch that starts here has been followed.
    joined: bool = False
    # Whether its own curve goes no further.
    ends: bool = False

    @property
    def new_period(self) -> float:
        """The period of a cycle that starts here."""
        if self.type == "hopf":
            return 2 * np.pi / self.value.imag
        return self.point.period * (2 if self.type == "period_doubling" else 1)


def turning(a: CurvePoint, b: CurvePoint) -> int:
    """-1 if the parameters turn back between the points, 1 if they go on, and 0 if unclear."""
    first, second = a.heading, b.heading
    return int(np.sign(first @ second)) if min(first @ first, second @ second) > _UPRIGHT**2 else 0


def between(a: CurvePoint, b: CurvePoint) -> list[Bifurcation]:
    """The bifurcations from `a` to `b`, in order, up to one that ends the branch.

    The k-th largest growth is continuous, so its zeros are exactly the changes of stability.
    """
    curve, found = a.curve, []
    if curve.margin(b) < 0:
        b = curve.locate(a, b, curve.margin)[1]
        found.append((2.0, Bifurcation("boundary_equilibrium", b, ends=True)))
    for part, (before, after) in enumerate(zip(a.spectra, b.spectra, strict=True)):
        noise = max(before.noise, after.noise)
        for k in np.flatnonzero((before.growth > noise) != (after.growth > noise)).tolist():
            ends = np.array([before.growth[k], after.growth[k]])
            paired = before.values[k].imag < 0 and after.values[k].imag < 0
            if paired or not np.isfinite(ends).all():
                continue
            level = 0 if ends.min() < 0 else noise

            def growth(
                point: CurvePoint, part: int = part, k: int = k, level: float = level
            ) -> float:
                return point.spectra[part].growth[k] - level

            share, point = curve.locate(a, b, growth)
            value, vector = point.spectra[part].values[k], point.spectra[part].vectors[:, k]
            if abs(growth(point)) > 1e-2 * np.ptp(ends) + 10 * noise:
                if np.linalg.norm((b.x - a.x) * curve.weights(a.x)) > _SURE_STEP:
                    # The step may have leapt to another branch.
                    raise Stall("no convergence")
                name: str | None = "border_collision"
            else:
                name = _invasion(point, value, vector) if part else _name(a, b, value)
            if name is not None and value.imag >= 0:
                found.append((share, Bifurcation(name, point, value, vector)))
    located = contacts.between(a, b)
    first, last = a.outline.itinerary, b.outline.itinerary
    if first and last and not located and not first.is_like(last):
        found.append((1.0, Bifurcation(UNLOCATED, dataclasses.replace(b))))
    for point in located:
        share = (point.position - a.position) / (b.position - a.position)
        found.append((share, Bifurcation(point.curve.follows, point)))
    if abs(b.position - a.position) < 1e-3 * np.log(b.period / a.period):
        limits = filter(None, [homoclinic.just_ahead(b)])
        found += [(2.0, Bifurcation(point.curve.follows, point, ends=True)) for point in limits]
    return [bifurcation for _, bifurcation in sorted(found, key=lambda entry: entry[0])]


def _name(a: CurvePoint, b: CurvePoint, value: complex) -> str:
    cycle = a.curve.laps > 0
    if value.imag != 0:
        return "torus" if cycle else "hopf"
    if cycle and value.real < 0:
        return "period_doubling"
    return "branch_point" if turning(a, b) == 1 else "fold"


def _invasion(point: CurvePoint, value: complex, vector: np.ndarray) -> str | None:
    """Only a mode that points into the domain is a population that can grow."""
    face = point.curve.face
    inward = (vector * np.where(face.edge[face.absent] == 1, -1, 1)).real
    inward = inward / inward[np.argmax(np.abs(inward))]
    return "invasion" if value.imag == 0 and inward.min() > -1e-9 else None
