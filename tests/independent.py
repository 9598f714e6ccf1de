"""A kind's answers from SciPy, which shares nothing with the engine but the user's functions."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import softmax


class Independent:
    """States are flat and in the user's terms. Keywords change parameters."""

    def __init__(self, kind, model, **params):
        self.kind, self.model = kind, model
        self.p = SimpleNamespace(**(model.params | params))
        self.start = self.flat(model.initial)
        self.sizes = np.where(self.start > 0, self.start, self.start.max())
        self.y = int(np.size(model.initial["x"]))

    def changed(self, **params):
        return Independent(self.kind, self.model, **params)

    def flat(self, values, index=()):
        return np.concatenate([np.ravel(values[name][index]) for name in self.model.initial])

    def named(self, state):
        ends = np.cumsum([np.size(x) for x in self.model.initial.values()])
        parts = zip(self.model.initial.items(), np.split(state, ends[:-1]), strict=True)
        return SimpleNamespace(**{k: part.reshape(np.shape(x)) for (k, x), part in parts})

    def params(self, t, s):
        """Sliding is the limit of an ever steeper blend."""
        p = SimpleNamespace(**vars(self.p))
        if hasattr(p.K, "times"):
            p.K = np.interp(t, p.K.times, p.K.values, period=p.K.period)
        for name, payoffs in self.kind.options.get("choices", {}).items():
            setattr(p, name, softmax(1e8 * payoffs(t, s, p)))
        return p

    def rates(self, t, state):
        s = self.named(np.abs(state))
        values = [function(t, s, self.params(t, s)) for function in self.kind.functions]
        if len(values) == 1:
            return self.flat(values[0])
        weight = (1 + np.tanh(1e8 * values[2])) / 2
        return weight * self.flat(values[0]) + (1 - weight) * self.flat(values[1])

    def solve(self, end, start=None, rates=None):
        """The state as a function of time, from 0 to `end`."""
        state, options, pieces = self.start if start is None else start, self.kind.options, []
        stops, method = [0, end], "LSODA" if self.kind.stiff else "DOP853"
        # From a start on a tie, LSODA never notices that it is stiff.
        method = "BDF" if "choices" in options and start is not None else method
        if season := self.kind.season:
            within = [0, *options.get("jumps", getattr(self.p.K, "times", ()))]
            stops += [t for t in np.add.outer(np.arange(0, end, season), within).ravel() if t < end]
        atol, (reset,) = (
            1e-14 * np.append(self.sizes, 1)[: len(state)],
            options.get("resets", [None]),
        )

        def limit(t, state):
            return reset.when(t, self.named(state), self.p) if reset and reset.when else 1

        limit.terminal, limit.direction = True, 1
        for a, b in itertools.pairwise(np.unique(stops)):

            def inside(t, state, a=a, b=b):
                return (rates or self.rates)(np.clip(t, a + 1e-12 * b, b - 1e-12 * b), state)

            while a < b:
                how = {"dense_output": True, "events": limit, "rtol": 1e-11, "atol": atol}
                piece = solve_ivp(inside, (a, b), state, method, **how)
                assert piece.success
                pieces.append((a, piece.sol))
                a, state = piece.t[-1], piece.y[:, -1]
                if piece.status == 1 or (reset and reset.every and a % reset.every == 0):
                    s = self.named(state)
                    state = self.flat(
                        {
                            k: np.asarray(x)
                            for k, x in (vars(s) | reset.function(a, s, self.p)).items()
                        }
                    )
        pieces.append((end, lambda t: state))
        starts = [start for start, _ in pieces]

        def path(t):
            return pieces[max(np.searchsorted(starts, t, side="right") - 1, 0)][1](t)

        path.breaks = starts
        return path

    def at(self, times):
        return np.array(list(map(self.solve(max(times)), times)))

    @functools.cached_property
    def attractor(self):
        """A point of it, and a time after which that returns."""
        point, unit = self.solve(end := 360 * self.kind.unit)(end), self.kind.unit
        if self.kind.regime == "equilibrium" or self.kind.season:
            return point, 6 * unit
        path, times = self.solve(100, point), np.arange(0, 100, 0.25)
        level = np.mean([path(t)[self.y] for t in times])
        first, second, *_ = zeros(lambda t: path(t)[self.y] - level, times, rising=True)
        return path(first), second - first

    @functools.cached_property
    def lap(self):
        """Evenly spaced states of the attractor."""
        point, period = self.attractor
        return np.array(list(map(self.solve(period, point), np.arange(6000) / 6000 * period)))

    @functools.cached_property
    def exponents(self):
        """Those of the attractor, from how a lap moves its neighbours, largest first."""
        point, period = self.attractor
        end, columns = self.solve(period, point)(period), []
        for step in np.diag(1e-6 * self.sizes):
            columns.append((self.solve(period, point + step)(period) - end) / self.sizes / 1e-6)
        return np.sort(np.log(np.abs(np.linalg.eigvals(columns)) + 1e-300))[::-1] / period

    def mean(self, function=lambda state: state):
        """Over the attractor, by Gauss's rule between its jumps."""
        point, period = self.attractor
        path, (nodes, weights) = self.solve(period, point), np.polynomial.legendre.leggauss(300)
        return sum(
            (b - a)
            / 2
            / period
            * weights
            @ [function(path(t)) for t in a + (b - a) * (nodes + 1) / 2]
            for a, b in itertools.pairwise(path.breaks)
        )

    def growth_when_rare(self):
        """That of the predator, once the others have settled without it."""
        start, unit = np.where(np.arange(len(self.start)) == self.y, 0, self.start), self.kind.unit
        if "n" in self.model.initial:
            # In a closed flask the prey ends up with all that there is.
            settled = self.start.sum() * (np.arange(len(start)) == 0)
        else:
            settled = self.solve(360 * unit, start)(360 * unit)
        rare = 1e-7 * self.sizes * (np.arange(len(start)) == self.y)
        after = self.solve(6 * unit, settled + rare)(6 * unit)
        return np.log(after[self.y] / rare[self.y]) / (6 * unit)

    def fitness(self, mutant):
        def growth(state):
            s = self.named(state)
            return self.kind.growth(0, s, self.params(0, s), mutant)

        return self.mean(growth)


def zeros(function, times, *, rising):
    values = np.array([function(t) for t in times]) * (1 if rising else -1)
    brackets = np.flatnonzero((values[:-1] < 0) & (values[1:] > 0))
    return [brentq(function, times[i], times[i + 1], rtol=1e-13) for i in brackets]
