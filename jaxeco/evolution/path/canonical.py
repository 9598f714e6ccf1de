"""Following the canonical equation through branchings, extinctions and jumps of selection."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._progress import progress
from ...dynamics.attractors.attractor import IRREGULAR
from ...numerics.batches import rows_of, set_rows
from ...results import Status
from ...solve import LADDER, Linearised, highest_rung
from ..fitness.borders import ONSET
from .chatter import Chatter
from .community import Community, Residents
from .contact import contact
from .jumps import find_jumps
from .ridges import Footing, Grip, Ridges, Site

EVENT_TYPES = (
    *("branching", "extinction"),
    *("slide_start", "slide_end", "pseudo_equilibrium", "attractor_jump"),
)
BRANCHING, EXTINCTION, SLIDE_START, SLIDE_END, PSEUDO_EQUILIBRIUM, ATTRACTOR_JUMP = range(6)

_MOST_STEPS = 3000
# These three are shares of a trait's size: the default split, the longest step, and the
# distance over which the field is differenced.
_SPLIT, _REACH, _NUDGE = 0.02, 0.25, 1e-5
# A lineage splits once its gradient is below this share of what the curvature adds over a split.
_FLAT = 0.25
# A split whose daughters do not coexist is tried again at half the distance, down to this share.
_SMALLEST_SPLIT = 1 / 16
# Steps end short of a border. Once it is this share of a trait's size away, the rest is a hop.
_HOP = 1e-5
# A border that could not be met so many times is none: its margin is rounding, or has jumps.
_MOST_MISSES = 3


@dataclasses.dataclass(frozen=True)
class Rules:
    """How traits evolve. The arrays have a value for each entry of the vector of all traits."""

    # NaN for the default.
    split: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tolerance: float


class LineageEvent(NamedTuple):
    member: int
    time: float
    type: int
    # -1 for an event of the whole community.
    slot: int = -1
    parent: int = -1


class _Stride(NamedTuple):
    """A step that each row has taken."""

    start: Linearised
    defect: np.ndarray
    length: np.ndarray

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The traits at several shares of it."""
        defects = self.defect[:, None] * shares[..., None] ** 2
        return self.start.flow(self.length[:, None] * shares, defects)


class History:
    """The members as they evolve, and their traits at the output times that they have passed."""

    def __init__(self, community: Community, rules: Rules, times: np.ndarray) -> None:
        self.community, self.rules, self.times = community, rules, times
        ensemble, self.traits = community.ensemble, community.first_traits()
        count = len(ensemble)
        self.ecology = community.search(np.arange(count), self.traits, ensemble.u, ensemble.linear)
        self.status = self.ecology.status.copy()
        self.t, self.length = np.zeros(count), np.full(count, np.nan)
        self.largest = np.zeros(self.traits.shape)
        self.caution = np.ones(self.ecology.present.shape)
        self.events: list[LineageEvent] = []
        self.chatter = Chatter(count)
        # Members with a lineage that would have branched, but for the lack of a slot.
        self.crowded = np.zeros(count, bool)
        started = ~ensemble.linear | (ensemble.u != 0)
        alive = np.stack([started[:, slot.states].any(axis=1) for slot in community.slots], axis=1)
        self._log_deaths(np.arange(count), alive)

        self.ridges, shape = Ridges(community, rules.low, rules.high), self.ecology.margins.shape
        normals = np.zeros((*shape, self.traits.shape[1]))
        self.grip = Grip(np.zeros(shape, bool), np.zeros(shape), normals)
        # The side of each border that a member is on, and 0 for one that is not watched.
        self.sides, self.misses = np.zeros(shape), np.zeros(shape, int)
        self.shadowed, self.rested = np.zeros(shape, bool), np.zeros(count, bool)
        # When selection first jumped.
        self.smooth_until = np.full(count, np.inf)
        everyone = np.repeat(np.arange(count)[:, None], len(times), axis=1)
        path = self.traits[everyone]
        with np.errstate(all="ignore"):
            self._measure()
            self._check_borders(np.arange(count))
        # The traits at each output, and what their ecology can be found from.
        self.outputs = rows_of(self._site(np.arange(count)), everyone)._replace(traits=path)

    def run(self) -> None:
        end = self.times.max()
        with progress("evolving", len(self.t)) as report, np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                rows = np.flatnonzero((self.t < end) & (self.status == 0))
                if not rows.size:
                    return
                before = self.t.sum()
                self._measure()
                if (moving := rows[~self._branch(rows)]).size:
                    self._advance(moving, end)
                report((self.t.sum() - before) / end)
        self.status[(self.t < end) & (self.status == 0)] = int(Status.MAX_STEPS)

    def _measure(self) -> None:
        """Keep the largest value that each trait has had in any lineage: its only known size."""
        names = np.array(self.community.names)
        sizes = np.where(names[:, None] == names, np.abs(self.traits)[:, None], 0).max(axis=2)
        # Sliding stirs a trait that is 0 by amounts that say nothing of its size.
        stirred = (self.largest == 0) & (sizes < 1e-3) & np.isfinite(self.smooth_until)[:, None]
        self.largest = np.maximum(self.largest, sizes * ~stirred)

    def _sizes(self, rows: np.ndarray) -> np.ndarray:
        sizes = np.where(self.largest[rows] > 0, self.largest[rows], 1.0)
        return np.where(np.isnan(self.rules.split), sizes, self.rules.split / _SPLIT)

    def _rate(self, traits: np.ndarray, ecology: Residents) -> np.ndarray:
        return np.where(self.ridges.halted(traits, ecology.rate), 0, ecology.rate)

    def _site(self, rows: np.ndarray) -> Site:
        traits, community = self.traits[rows], self.community
        evolving = self.ecology.present[rows][:, community.carriers] & (community.speed > 0)
        scales = evolving * np.maximum(self._sizes(rows), np.abs(traits))
        return Site(
            rows, traits, rows_of(self.ecology.found, rows), scales, rows_of(self.grip, rows)
        )

    def _around(self, site: Site, traits: np.ndarray) -> Footing:
        """The footing at several trait vectors for each of these members."""
        each = np.repeat(np.arange(len(traits)), traits.shape[1])
        tried = self.ridges.footing(
            rows_of(site, each)._replace(traits=traits.reshape(len(each), -1))
        )
        return rows_of(tried, np.arange(len(each)).reshape(traits.shape[:2]))

    def _go_to(self, site: Site) -> None:
        footing, rows = self.ridges.footing(site), site.members
        alive = self.ecology.present[rows]
        set_rows((self.traits, self.ecology, self.grip), rows, footing)
        self.status[rows] = footing.ecology.status
        self._log_deaths(rows, alive)

    def _guards(self, rows: np.ndarray, ecology: Residents, grip: Grip) -> np.ndarray:
        """For each border, a number that turns negative where it is crossed or let go, or NaN."""
        beside = np.where(self.sides[rows] == 0, np.nan, self.sides[rows] * ecology.margins)
        return np.where(grip.active, grip.weights * (1 - grip.weights), beside)

    def _linearised(self, rows: np.ndarray) -> tuple[Linearised, np.ndarray]:
        """The Jacobian only steers the steps, so differences will do: they go in one batch.

        The second array has the time in which each guard would run out at its present rate.
        """
        site, ecology = self._site(rows), rows_of(self.ecology, rows)
        traits, guards = site.traits, self._guards(rows, ecology, site.grip)
        rate, jacobian = self._rate(traits, ecology), np.zeros((*traits.shape, traits.shape[1]))
        smooth = (rate != 0) & (ecology.found.kind != IRREGULAR)[:, None]
        (who, entry), closing = np.nonzero(smooth), np.zeros(guards.shape)
        # Backwards, since whatever lies ahead is the step's to find, unless that crosses a border.
        for way in (-1, 1):
            if not who.size:
                break
            nudge = way * _NUDGE * (np.sign(rate) * self._sizes(rows))[who, entry, None]
            nudged = traits[who] + nudge * np.eye(traits.shape[1])[entry]
            _, there, grip = self.ridges.footing(rows_of(site, who)._replace(traits=nudged))
            new = self._guards(rows[who], there, grip)
            crossed = ((new < 0) & ~grip.active).any(axis=1)
            alike = (there.status == 0) & (there.found.kind != IRREGULAR) & ~crossed
            alike = (alike & (there.present == ecology.present[who]).all(axis=1))[:, None]
            slopes = (self._rate(nudged, there) - rate[who]) / nudge
            jacobian[who, :, entry] = np.where(alike, slopes, 0)
            falls = np.nan_to_num(guards[who] - new) / nudge * rate[who, entry, None]
            np.add.at(closing, who, np.where(alike, falls, 0))
            who, entry = who[crossed], entry[crossed]
        if (sliding := site.grip.active.any(axis=1)).any():
            jacobian[sliding] @= self.ridges.tangents(*rows_of((site, ecology.rate), sliding))
        waits = np.where(closing > 0, np.maximum(guards, 0) / closing, np.inf)
        return Linearised(traits, rate, jacobian), waits

    def _advance(self, rows: np.ndarray, end: float) -> None:
        start, waits = self._linearised(rows)
        wait = waits.min(axis=1, initial=np.inf)
        pace = np.abs(start.rate / self._sizes(rows)).max(axis=1)
        hops = (wait * pace < _HOP) & (wait < end - self.t[rows])
        if hops.any():
            reached = waits <= wait[:, None]
            # A slide must be seen to have ended, so that hop goes a little further.
            wait = wait + (reached & self.grip.active[rows]).any(axis=1) * _HOP / 1000 / pace
            self._hop(*rows_of((rows, start, np.minimum(wait, end - self.t[rows]), reached), hops))
        if not hops.all():
            self._step(rows[~hops], rows_of(start, ~hops), 0.99 * wait[~hops], end)

    def _hop(
        self, rows: np.ndarray, start: Linearised, length: np.ndarray, reached: np.ndarray
    ) -> None:
        self._record(rows, start, np.zeros(start.rate.shape), self.t[rows] + length)
        self.t[rows] += length
        self.traits[rows] = self.ridges.bounded(start.flow(length[:, None])[:, 0])
        self._meet(rows, reached)

    def _step(self, rows: np.ndarray, start: Linearised, limit: np.ndarray, end: float) -> None:
        site, sizes = self._site(rows), self._sizes(rows)[:, None]
        natural = 0.1 * _REACH / np.abs(start.rate / sizes[:, 0]).max(axis=1)
        usual = np.where(np.isnan(self.length[rows]), natural, self.length[rows])
        left = end - self.t[rows]
        most = np.minimum(left, limit)[:, None]
        lengths = np.minimum(np.minimum(usual[:, None], most) * LADDER, most)

        trials = start.flow(lengths)
        near = (np.abs(trials - start.state[:, None]) <= _REACH * sizes).all(axis=2)
        trials = np.where(near[..., None], trials, start.state[:, None])
        _, tried, grip = self._around(site, trials)
        defect = np.nan_to_num(start.defect(trials, self._rate(trials, tried)))
        noise = 4 * np.nan_to_num(tried.noise) * lengths[..., None] / 3
        ends = start.flow(lengths, defect)
        accurate = np.abs(ends - trials) <= self.rules.tolerance * sizes + noise
        # A step may not run far past the moment at which a lineage is ready to split.
        waiting = self._unreadiness(rows, rows_of(self.ecology, rows[:, None]))[0] >= 1
        late = (waiting & (self._unreadiness(rows, tried)[0] < 0.98)).any(axis=2)
        late &= (np.abs(ends - start.state[:, None]) > 1e-7 * sizes).any(axis=2)
        late &= (tried.found.kind != IRREGULAR) & ~self.crowded[rows, None]
        beyond = (self._guards(rows[:, None], tried, grip) < 0).any(axis=2)
        late |= beyond & (np.abs(trials - start.state[:, None]) > _HOP * sizes).any(axis=2)
        rung = highest_rung(near & (tried.status == 0) & accurate.all(axis=2) & ~late)

        longest = lengths[np.arange(len(rows)), rung]
        self.length[rows] = np.where(rung < 0, lengths[:, 0] / 8, longest)
        self.status[rows[self.length[rows] < 1e-15 * end]] = int(Status.NOT_CONVERGED)
        if not (taken := np.flatnonzero(rung >= 0)).size:
            return
        (rows, site, start), chosen = rows_of((rows, site, start), taken), (taken, rung[taken])
        reached = np.where(lengths[chosen] >= left[taken], end, self.t[rows] + lengths[chosen])
        self._record(rows, start, defect[chosen], reached)
        self._log_rests(rows, start, lengths[chosen])
        before = rows_of(self.ecology, rows)
        self.t[rows], (found, grip) = reached, rows_of((tried.found, grip), chosen)
        self._go_to(site._replace(traits=ends[chosen], near=found, grip=grip))
        self._log_jumps(site, before, _Stride(start, defect[chosen], lengths[chosen]))
        self._stop_chatter(rows, start, lengths[chosen], end)
        self._check_borders(rows)

    def _stop_chatter(
        self, rows: np.ndarray, start: Linearised, lengths: np.ndarray, end: float
    ) -> None:
        traits, ecology = rows_of((self.traits, self.ecology), rows)
        allowed = self.rules.tolerance * self._sizes(rows)
        # On an irregular attractor, the sampling error turns the rates too.
        rate = self._rate(traits, ecology) * (ecology.found.kind != IRREGULAR)[:, None]
        endless = self.chatter.is_endless(rows, start, lengths, traits, rate, allowed)
        endless &= (self.status[rows] == 0) & (self.t[rows] < end)
        self.status[rows[endless]] = int(Status.ENDLESS_SWITCHING)

    def _record(
        self, rows: np.ndarray, start: Linearised, defect: np.ndarray, reached: np.ndarray
    ) -> None:
        """Fill in the output times within the step."""
        began = self.t[rows]
        who, output = np.nonzero((self.times > began[:, None]) & (self.times <= reached[:, None]))
        if who.size:
            shares = ((self.times[output] - began[who]) / (reached - began)[who])[:, None]
            traits = rows_of(_Stride(start, defect, reached - began), who).at(shares)[:, 0]
            site = self._site(rows[who])._replace(traits=self.ridges.bounded(traits))
            set_rows(self.outputs, (rows[who], output), site)

    def _check_borders(self, rows: np.ndarray, *, anew: bool = False) -> None:
        """Meet any that a member has passed or lies on. If `anew`, so are the active ones."""
        rows = rows[self.status[rows] == 0]
        ecology, grip = rows_of((self.ecology, self.grip), rows)
        reached = (self._guards(rows, ecology, grip) < 0) | (
            self._watched(rows) & (ecology.margins == 0)
        )
        due = (reached | (grip.active & (anew | np.isnan(ecology.margins)))).any(axis=1)
        self._take_sides(rows[~due])
        if due.any():
            self._meet(rows[due], reached[due])

    def _watched(self, rows: np.ndarray) -> np.ndarray:
        return ~self.grip.active[rows] & ~self.shadowed[rows] & (self.misses[rows] < _MOST_MISSES)

    def _take_sides(self, rows: np.ndarray) -> None:
        self.sides[rows] = self._watched(rows) * np.sign(np.nan_to_num(self.ecology.margins[rows]))

    def _meet(self, rows: np.ndarray, reached: np.ndarray) -> None:
        site, sides, borders = self._site(rows), self.sides[rows], self.community.borders
        met = contact(self.ridges, site, reached, sides, max(10 * self.rules.tolerance, 1e-2))
        self._go_to(met.site)
        self.status[rows[met.repelled]] = int(Status.REPELLING_SLIDING)
        self.misses[rows] += met.missed
        self.shadowed[rows], self.length[rows] = met.shadowed, np.nan
        self._take_sides(rows)
        rough = rows[met.jumps]
        self.smooth_until[rough] = np.minimum(self.smooth_until[rough], self.t[rough])
        changed = site.grip.active != met.site.grip.active
        self.rested[rows[changed.any(axis=1)]] = False
        for who, border in np.argwhere(changed | (sides * self.sides[rows] < 0)):
            event = LineageEvent(rows[who], self.t[rows[who]], ATTRACTOR_JUMP, borders[border].slot)
            if changed[who, border]:
                kind = SLIDE_END if site.grip.active[who, border] else SLIDE_START
                self.events.append(event._replace(type=kind))
            elif borders[border] is ONSET and met.jumps[who]:
                self.events.append(event)

    def _log_rests(self, rows: np.ndarray, start: Linearised, lengths: np.ndarray) -> None:
        """Note when sliding traits come within the tolerance of where their rate vanishes."""
        due = self.grip.active[rows].any(axis=1) & ~self.rested[rows]
        if not due.any():
            return
        rows, start, since = rows_of((rows, start, np.outer(lengths, np.linspace(0, 1, 33))), due)
        rates = start.rate[:, None] + (start.flow(since) - start.state[:, None]) @ start.jacobian.mT
        speed, braking = (
            np.linalg.norm(x / self._sizes(rows)[:, None], axis=2)
            for x in (rates, rates @ start.jacobian.mT)
        )
        there = speed**2 <= self.rules.tolerance * braking
        self.rested[rows] = there.any(axis=1)
        for who in np.flatnonzero(there.any(axis=1)):
            time = self.t[rows[who]] + since[who, there[who].argmax()]
            self.events.append(LineageEvent(rows[who], time, PSEUDO_EQUILIBRIUM))

    def _log_jumps(self, site: Site, before: Residents, step: _Stride) -> None:
        """Note jumps of the attractor in the last step. Extinctions and onsets have their own."""
        after = rows_of(self.ecology, site.members)
        onset = np.array([border is ONSET for border in self.community.borders], bool)
        plain = (after.status == 0) & (after.present == before.present).all(axis=1)
        plain &= ~(onset & (self.sides[site.members] * after.margins < 0)).any(axis=1)
        site, step, before, after = rows_of((site, step, before, after), plain)

        def within(rows: np.ndarray, shares: np.ndarray) -> Residents:
            return self._around(rows_of(site, rows), rows_of(step, rows).at(shares)).ecology

        shares = find_jumps(self.community, before, after, within)
        times = self.t[site.members] - (1 - shares) * step.length
        for who in np.flatnonzero(np.isfinite(shares)):
            self.events.append(LineageEvent(site.members[who], times[who], ATTRACTOR_JUMP))

    def _log_deaths(self, rows: np.ndarray, alive: np.ndarray) -> None:
        died = alive & ~self.ecology.present[rows] & (self.status[rows] == 0)[:, None]
        for who, slot in np.argwhere(died):
            self.events.append(LineageEvent(rows[who], self.t[rows[who]], EXTINCTION, slot))

    def _unreadiness(self, rows: np.ndarray, tried: Residents) -> tuple[np.ndarray, np.ndarray]:
        """For each member, trial and slot, a number below 1 if the lineage is ready to split.

        It is at a fitness minimum then. The second array has the split's offset in every trait.
        """
        units = _SPLIT * self._sizes(rows) * self.caution[rows][:, self.community.carriers]
        units = np.where(self.community.speed > 0, units, 0)[:, None]
        unready, offsets = np.full(tried.present.shape, np.inf), np.zeros(tried.gradient.shape)
        for k, slot in enumerate(self.community.slots):
            unit = units[..., slot.traits]
            block = np.nan_to_num(tried.curvature[..., slot.traits[:, None], slot.traits])
            bends, directions = np.linalg.eigh(block * unit[..., None] * unit[..., None, :])
            slope = np.linalg.norm(tried.gradient[..., slot.traits] * unit, axis=-1)
            able = (bends[..., -1] > 0) & (self.caution[rows, k] >= _SMALLEST_SPLIT)[:, None]
            unready[..., k] = np.where(able, slope / (_FLAT * bends[..., -1]), np.inf)
            offsets[..., slot.traits] = directions[..., -1] * unit
        return unready, offsets

    def _branch(self, rows: np.ndarray) -> np.ndarray:
        """Split one lineage in each member where one is ready. Return where that was tried."""
        slots, ecology = self.community.slots, rows_of(self.ecology, rows)
        unready, offsets = (
            x[:, 0] for x in self._unreadiness(rows, rows_of(self.ecology, rows[:, None]))
        )
        traits, loop = self.traits[rows], ecology.found.loop
        u, linear = loop.nodes[:, 0], loop.linear
        parent, child = np.full((2, len(rows)), -1)
        for k, slot in enumerate(slots):
            wanted = (unready[:, k] < 1) & (parent < 0)
            for j, empty in enumerate(slots):
                who = np.flatnonzero(wanted & ~ecology.present[:, j] & (parent < 0))[:, None]
                if empty.species != slot.species or not who.size:
                    continue
                parent[who], child[who] = k, j
                centre, offset = traits[who, slot.traits], offsets[who, slot.traits]
                traits[who, slot.traits] = centre - offset
                traits[who, empty.traits] = centre + offset
                whole, flat = u[who, slot.states], linear[who, slot.states]
                half = np.where(flat, whole / 2, whole - np.log(2))
                u[who, slot.states] = u[who, empty.states] = half
                linear[who, empty.states] = flat
            self.crowded[rows[wanted & (parent < 0)]] = True
        if (tried := parent >= 0).any():
            traits = self.ridges.bounded(traits)
            self._try_splits(*rows_of((rows, parent, child, traits, u, linear), tried))
        return tried

    def _try_splits(
        self,
        rows: np.ndarray,
        parent: np.ndarray,
        child: np.ndarray,
        traits: np.ndarray,
        *start: np.ndarray,
    ) -> None:
        ecology, each = self.community.search(rows, traits, *start), np.arange(len(rows))
        coexist = ecology.present[each, parent] & ecology.present[each, child]
        coexist &= ecology.status == 0
        self.caution[rows[~coexist], parent[~coexist]] /= 2
        rows, parent, child, traits = rows_of((rows, parent, child, traits), coexist)
        ecology = rows_of(ecology, coexist)
        alive = self.ecology.present[rows]
        self.traits[rows], self.length[rows] = traits, np.nan
        self.caution[rows, child] = self.caution[rows, parent]
        set_rows(self.ecology, rows, ecology)
        for member, old, new in zip(rows, parent, child, strict=True):
            self.events.append(LineageEvent(member, self.t[member], BRANCHING, new, old))
        self._log_deaths(rows, alive)
        self.sides[rows], self.misses[rows] = 0, 0
        self._check_borders(rows, anew=True)
