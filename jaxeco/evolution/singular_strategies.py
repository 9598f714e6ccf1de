"""The trait values at which selection stops, and what happens there."""

import warnings
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np

from .._arrays import as_floats
from .._errors import InputError, MemberWarning, SearchWarning
from ..model import Model, Sweep
from ..numerics.batches import by_owner, rows_of
from ..questions import Answer, checked_count, searching_question
from ..results import Result, Status
from ..solve import Ensemble, Settings, SolverOptions, checked_sweep
from .classification import TYPES, classify
from .fitness.averages import ATTRACTORS, DEFAULT_LAPS
from .fitness.singular_limit import averaging_for
from .lineages import with_lineages
from .selection import Selection, Selector
from .species import chosen_trait
from .strategy_slopes import slopes

# A suspicious interval of the scan is cut into this many pieces, this many times over.
_PIECES, _ZOOMS = 4, 4
# On an irregular attractor, a gradient within this many standard errors of 0 has no sign.
_SIGNIFICANT = 3.0


class _Scan(NamedTuple):
    """Residents, by member and then by rising trait."""

    member: np.ndarray
    value: np.ndarray
    selection: Selection


@searching_question(slopes)
def singular_strategies(
    model: Model,
    *,
    bounds: tuple[float, float],
    trait: str | None = None,
    over: Sweep | None = None,
    points: int = 64,
    keep: int | None = None,
    fast: str | None = None,
    small: str | None = None,
    laps: int = DEFAULT_LAPS,
    **options: Unpack[SolverOptions],
) -> Result:
    """Find the zeros of the selection gradient among viable residents, and classify them.

    The search scans the bounds, looks closer wherever the gradient dips towards zero or the
    attractor changes, and refines every change of sign. A jump across zero is a strategy if
    `evolve` would meet it as a border: a kink of fitness, or the onset of singular cycles.

    | | `d2_mutant < 0` | `d2_mutant > 0` |
    | --- | --- | --- |
    | `gradient_slope < 0` | "ESS" | "branching" |
    | `gradient_slope > 0` | "garden_of_eden" | "repeller" |

    Args:
        model: A model with a `Trait`.
        bounds: The lowest and the highest trait value.
        trait: Which trait, if the model has several. The others keep their values.
        over: The members to solve. Over one parameter, the plot is the bifurcation diagram.
        points: The residents in the first scan. They are evenly spaced, or evenly in their
            logarithm if the bounds are more than a factor of 100 apart.
        keep: The length of the axis "strategy", padded with NaN. Without a sweep the default is
            the number found, and with one it is 8.
        fast: The fast one of two states, to average over the singular cycle.
        small: The parameter that makes it fast, as for `singular_orbit`.
        laps: As for `invasion_fitness`.
        **options: See `SolverOptions`. `rtol` defaults to 1e-11.

    Returns:
        Along the axis "strategy": "trait" ascending, "type", "attractor", the second derivatives
        of fitness "d2_mutant" and "d2_resident", and "gradient_slope", the derivative of the
        gradient as resident and attractor move. The type is "degenerate" if one that decides it
        is zero. On an irregular attractor the slope is a secant, and the trait has a standard
        "error". Where the gradient jumps, "pseudo" is true and the slope is infinite, as is
        "d2_mutant" at a kink, where "d2_resident" may be NaN. "count" is the number found. The
        first scan is in "gradient", "viable" and "scan_attractor", along the axis "resident".

    Examples:
        >>> import jaxeco as je
        >>> found = je.singular_strategies(je.models.cycling_predators(), bounds=(1.0, 5.0))
        >>> found["trait"].round(6).tolist(), found["type"].tolist()
        ([2.327067], ['ESS'])
    """
    settings, laps = Settings.of(options, rtol=1e-11), checked_count("laps", laps)
    grid = _grid(bounds, checked_count("points", points, least=2))
    width = 8 if keep is None else checked_count("keep", keep)
    species, trait = chosen_trait(model, trait)
    single, species = with_lineages(model, species, 1)
    if trait in checked_sweep(single, over).names:
        raise InputError(f"The trait {trait!r} is searched within `bounds`, so it cannot be swept.")
    ensemble = Ensemble.of(single, over, numbers_each=1000 * points)
    species.stages(ensemble)
    averaging = averaging_for(single, settings, laps, fast, small)
    selector, count = Selector(species, trait, ensemble, averaging), len(ensemble)

    members, values = np.repeat(np.arange(count), points), np.tile(grid, count)
    first = selector.at(members, values)
    scan = _zoomed(selector, _Scan(members, values, first))
    owners, found, lost = _strategies(selector, scan)

    status = first.status.reshape(count, points).min(axis=1)
    status[lost] = int(Status.NOT_CONVERGED)
    _warn_of_gaps(trait, values, (first.status != 0) & (status[members] == 0))
    counts = np.bincount(owners, minlength=count)
    width = counts[0] if over is None and keep is None else width
    if keep is None and counts.max() > width:
        warnings.warn(
            f"The list is incomplete: a member has {counts.max()} singular strategies, and "
            f"{width} are kept. Pass keep={counts.max()}.",
            SearchWarning,
            stacklevel=3,
        )

    answer = Answer("singular_strategies", model, over, status)
    answer.labels["trait"] = answer.labels.get(trait, trait)
    answer.axis("resident", grid, label=f"resident {answer.labels['trait']}")
    for name, column in found.items():
        categories = {"type": TYPES, "attractor": ATTRACTORS}.get(name)
        table = by_owner(column, owners, (count, width), False if name == "pseudo" else np.nan)
        answer.add(name, table, "strategy", categories=categories)
    answer.add("count", counts)
    gradient = first.gradient.reshape(count, points)
    answer.add("gradient", gradient, "resident")
    answer.add("viable", np.isfinite(gradient), "resident")
    kinds = np.where(first.status == 0, first.kind, -1).reshape(count, points)
    answer.add("scan_attractor", kinds, "resident", categories=ATTRACTORS)
    return answer.result(
        settings,
        trait=trait,
        bounds=grid[[0, -1]],
        points=points,
        laps=laps,
        fast=fast,
        small=small,
    )


def _grid(bounds: Any, points: int) -> np.ndarray:
    ends = as_floats("`bounds`", bounds)
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"`bounds` must be two finite numbers, low then high, but is {bounds!r}.")
    low, high = ends
    return (np.geomspace if 0 < 100 * low < high else np.linspace)(low, high, points)


def _warn_of_gaps(trait: str, values: np.ndarray, failed: np.ndarray) -> None:
    if failed.any():
        warnings.warn(
            f"{failed.sum()} residents of the scan failed, the first at {trait} = "
            f"{values[failed][0]:g}. A singular strategy next to one may be missing.",
            MemberWarning,
            stacklevel=4,
        )


def _zoomed(selector: Selector, scan: _Scan) -> _Scan:
    """Add residents where zeros can hide: at the edge of a regime, and in a dip of the gradient."""
    for _ in range(_ZOOMS):
        gradient, kind = scan.selection.gradient, scan.selection.kind
        regime = np.where(np.isnan(gradient), -1, kind)
        size, joined = np.abs(gradient), scan.member[1:] == scan.member[:-1]
        level = joined & (gradient[1:] * gradient[:-1] > 0)
        left, middle, right = size[:-2], size[1:-1], size[2:]
        dip = level[1:] & level[:-1] & (middle < left) & (middle <= right)
        dip &= (middle < np.maximum(left, right) - middle) & (scan.selection.error[1:-1] == 0)
        suspect = joined & (regime[1:] != regime[:-1])
        # The next zoom would land ever nearer a bifurcation, where attractors are slow to find.
        near_zero = np.minimum(size[1:], size[:-1]) < 2 * np.abs(np.diff(gradient))
        suspect &= (np.minimum(regime[1:], regime[:-1]) < 0) | near_zero
        suspect[1:] |= dip
        suspect[:-1] |= dip
        if not (starts := np.flatnonzero(suspect)).size:
            break
        members = np.repeat(scan.member[starts], _PIECES - 1)
        values = np.linspace(scan.value[starts], scan.value[starts + 1], _PIECES + 1, axis=1)
        values = values[:, 1:-1].ravel()
        more = _Scan(members, values, selector.at(members, values))
        scan = jax.tree.map(lambda *parts: np.concatenate(parts), scan, more)
        scan = rows_of(scan, np.lexsort((scan.value, scan.member)))
    return scan


def _strategies(
    selector: Selector, scan: _Scan
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """The member of each zero, what is known of the zeros, and the members that lost one."""
    from scipy.optimize.elementwise import find_root

    scan = rows_of(scan, ~(np.abs(scan.selection.gradient) < _SIGNIFICANT * scan.selection.error))
    gradient = scan.selection.gradient
    crossing = (scan.member[1:] == scan.member[:-1]) & (gradient[1:] * gradient[:-1] < 0)
    left = np.flatnonzero(np.append(crossing, False)[: len(gradient)] | (gradient == 0))
    right = left + (gradient[left] != 0)
    members, low, high = scan.member[left], scan.value[left], scan.value[right]
    steepness = np.abs(gradient[left]) + np.abs(gradient[right])

    def scaled_gradient(share: np.ndarray, row: np.ndarray) -> np.ndarray:
        found = selector.at(members[row], low[row] + share * (high - low)[row])
        return np.where(np.abs(found.gradient) < found.error, 0, found.gradient) / steepness[row]

    values, rows = low.copy(), np.flatnonzero(left != right)
    if rows.size:
        tolerances = {"xatol": 1e-10, "fatol": max(100 * selector.averaging.settings.rtol, 1e-10)}
        root = find_root(scaled_gradient, (0.0, 1.0), args=(rows,), tolerances=tolerances)
        values[rows] += np.nan_to_num(root.x) * (high - low)[rows]
    at = selector.at(members, values) if len(members) else rows_of(scan.selection, slice(0))
    lost = members[at.status != 0]

    zero = np.abs(at.gradient) <= _SIGNIFICANT * at.error + 1e-4 * steepness
    with np.errstate(invalid="ignore"):
        slope = (gradient[right] - gradient[left]) / (high - low)
    spacing = np.where(left == right, np.ptp(scan.value) / 64 if len(left) else 0, high - low)
    turn, across = _jumps(selector, members, values, spacing)
    pseudo = turn != 0
    if (exact := zero & ~pseudo & (at.error == 0)).any():
        slope[exact] = selector.slope(members[exact], values[exact], spacing[exact])
    slope = np.where(pseudo, np.copysign(np.inf, turn), slope)
    curvature = np.where(pseudo, across, at.curvature)
    with np.errstate(invalid="ignore"):
        d2_resident = curvature - 2 * slope
    found = {
        "trait": values,
        "type": classify(curvature, slope),
        "attractor": at.kind,
        "d2_mutant": curvature,
        "d2_resident": d2_resident,
        "gradient_slope": slope,
        "error": at.error / np.where(at.error > 0, np.abs(slope), 1),
        "pseudo": pseudo,
    }
    kept = zero | pseudo
    return members[kept], {name: column[kept] for name, column in found.items()}, lost


def _jumps(
    selector: Selector, members: np.ndarray, values: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sign of any jump across zero at a border at these values, and the curvature there."""
    if not (selector.borders and len(members)):
        return np.zeros(len(members)), np.zeros(len(members))
    distance = 1e-8 * spacing + 1e-13 * np.abs(values)
    far_left, left, right, far_right = (
        selector.at(members, values + times * distance) for times in (-100, -1, 1, 100)
    )
    crossed, jump = left.margins * right.margins < 0, right.gradient - left.gradient
    real = crossed.any(axis=1) & (left.gradient * right.gradient < 0)
    real &= np.abs(jump) > np.abs(far_right.gradient - far_left.gradient) / 2
    kinked = (crossed & [border.of_mutant for border in selector.borders]).any(axis=1)
    # Filippov's weights, with which selection on the two sides cancels.
    pulls = np.abs([right.density * right.gradient, left.density * left.gradient])
    with np.errstate(invalid="ignore"):
        mixed = (pulls * [left.curvature, right.curvature]).sum(axis=0) / pulls.sum(axis=0)
    return np.where(real, np.sign(jump), 0), np.where(kinked, np.copysign(np.inf, jump), mixed)
