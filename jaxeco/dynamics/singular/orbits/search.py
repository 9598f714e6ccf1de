"""The singular cycle that each member's start leads to, or the laps of an orbit that has none."""

from typing import NamedTuple

import numpy as np

from ....model import Population, Real
from ....numerics.batches import rows_of, set_rows
from ....results import Status, is_ok
from ....solve import Ensemble, Settings
from ..jumps import first_landing
from ..slow_flow import SlowFlow
from ..split import EDGE, Split
from .chains import MOST_LEGS, Chain, chain
from .closing import Cycle, close

LAPS = 200
# Newton's method is tried after these numbers of laps, if they nearly repeat.
_TRIES = 3, 8, 18, 32, 64, 128, LAPS
_NEARLY_CLOSED, _NEUTRAL = 0.05, 1 + 1e-5
# A species that has fallen this many e-folds, and goes on falling, dies out.
_NEGLIGIBLE = 20.0
_SCOUTED = 6


class Orbits(NamedTuple):
    """An orbit that is not `closed` has its last legs as `cycle`."""

    cycle: Cycle
    closed: np.ndarray
    laps: np.ndarray
    multiplier: np.ndarray
    # The landing that begins each lap, and NaN once the orbit has closed.
    returns: np.ndarray
    status: np.ndarray


def scout(split: Split, members: Ensemble, settings: Settings) -> Chain:
    """The first few legs from the start."""
    start = split.start(members)
    flow = SlowFlow.of(split, members)
    landing = first_landing(flow, start)
    if split.domain is Real:
        # The landing tells the fast entry's size better than the start, unless it is at 0.
        telling = np.abs(landing.point) > 1e-9 * flow.scale
        flow = SlowFlow.of(split, members, np.where(telling, landing.point, start))
    first = chain(flow, settings, landing.point, np.nan, 1 * is_ok(landing.status), _SCOUTED)
    return first._replace(status=np.where(is_ok(landing.status), first.status, landing.status))


def centre_of(split: Split, landings: np.ndarray) -> np.ndarray:
    """The largest size of each entry."""
    return np.where(split.layout.mask(Real), np.abs(landings), landings).max(axis=1)


def find_orbits(split: Split, members: Ensemble, settings: Settings) -> tuple[SlowFlow, Orbits]:
    """Follow each member lap by lap. A stable cycle that it nears is closed by Newton's method."""
    first = scout(split, members, settings)
    later = first.directions[:, 1:]
    section = np.where((later > 0).any(axis=1) | ~(later < 0).any(axis=1), 1, -1)
    flow = SlowFlow.of(split, members, centre_of(split, first.starts))
    here, count = first.starts[:, 0].copy(), len(members)
    found = Orbits(
        cycle=Cycle(first.starts, np.zeros(count, int)),
        closed=np.zeros(count, bool),
        laps=np.zeros(count, int),
        multiplier=np.full(count, np.nan),
        returns=np.full((count, LAPS, split.layout.size), np.nan),
        status=first.status,
    )
    for lap in range(1, LAPS + 1):
        if not len(rows := np.flatnonzero(is_ok(found.status) & ~found.closed)):
            break
        some = flow.take(rows)
        one = chain(some, settings, here[rows], section[rows], 1)
        endless = is_ok(one.status) & (one.laps == 0)
        found.status[rows] = np.where(endless, Status.NOT_CONVERGED, one.status)
        found.returns[rows, lap - 1] = here[rows] = one.next
        if lap in _TRIES:
            with np.errstate(all="ignore"):
                tried = _tried(some, settings, found.returns[rows, :lap], section[rows])
            here[rows] = tried[-1]
            set_rows(found[:4], rows, tried[:-1])
    if len(rows := np.flatnonzero(is_ok(found.status) & ~found.closed)):
        last = chain(flow.take(rows), settings, here[rows], section[rows], MOST_LEGS)
        set_rows((found.cycle, found.status), rows, (last.starts, last.length, last.status))
    found.cycle.length[~is_ok(found.status)] = 0
    return flow, found


def _tried(
    flow: SlowFlow, settings: Settings, returns: np.ndarray, section: np.ndarray
) -> tuple[Cycle, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first entries of `Orbits`, and the landing from which to go on."""
    here, scale = returns[:, -1], flow.scale[:, None]
    apart = np.abs(returns[:, -2 : -2 - MOST_LEGS // 2 : -1] - here[:, None]) / scale
    misses = np.nan_to_num(apart.max(axis=2), nan=np.inf)
    best = misses.min(axis=1)
    laps = 1 + np.argmax(misses <= np.maximum(3 * best, 1e-3)[:, None], axis=1)
    guess = chain(flow, settings, here, section, laps * (best < _NEARLY_CLOSED))
    whole = is_ok(guess.status) & (guess.laps == laps)
    cycle, converged, multiplier = close(
        flow, settings, Cycle(guess.starts, guess.length * whole).trimmed()
    )
    # Newton's method keeps each landing on its branch. Real jumps must confirm that, and may show
    # that fewer laps suffice.
    start, closed = cycle.starts[:, 0], np.zeros(len(here), bool)
    stable, best_found = converged & (np.abs(multiplier) <= _NEUTRAL), guess
    for fewer in range(1, laps.max() + 1):
        wanted = stable & ~closed & (laps % fewer == 0)
        again = chain(flow, settings, start, section, fewer * wanted)
        miss = np.abs((again.next - start) / flow.scale).max(axis=1)
        rows = np.flatnonzero(wanted & is_ok(again.status) & (miss < np.sqrt(settings.rtol)))
        set_rows(best_found, rows, rows_of(again, rows))
        closed[rows] = True
    if (shorter := closed & (best_found.laps < laps)).any():
        short = Cycle(best_found.starts, best_found.length * shorter).trimmed()
        multiplier = np.where(shorter, close(flow, settings, short)[2], multiplier)
    onward = _survivors(flow.split, returns, apart[:, 0])
    cycle = Cycle(best_found.starts, best_found.length)
    return cycle, closed, best_found.laps * closed, np.where(closed, multiplier, np.nan), onward


def _survivors(split: Split, returns: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The last landing, without the species that are dying out."""
    here, floor = returns[:, -1], returns.max(axis=1) - _NEGLIGIBLE
    drops = np.diff(returns[:, returns.shape[1] // 3 :], axis=1)
    falling = np.all(drops < 0, axis=1) & split.layout.mask(Population) & ~split.is_fast
    deep = falling & (here < floor)
    unfelt = np.where(deep, 0, change).max(axis=1, keepdims=True) < 1e-4
    # A long decline is cut short if, by its trend, it would go on even at the density 0.
    shrunk = np.exp(returns[:, -2] - returns[:, returns.shape[1] // 3])
    doomed = falling & (drops[:, -1] < shrunk * drops[:, 0]) & (drops.shape[1] > MOST_LEGS)
    return np.where(deep & unfelt, -EDGE, np.where(doomed, np.minimum(here, floor), here))
