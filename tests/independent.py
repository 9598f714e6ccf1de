"""A kind's answers from SciPy, which shares nothing with the engine but the user's functions."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq


class Independent:
    """States are flat and in the user's terms. Keywords change parameters."""

    def __init__(self, kind, model, **params):
        self.kind, self.model = kind, model
        self.p = SimpleNamespace(**{k: float(x) for k, x in (model.params | params).items()})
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

    def rates(self, t, state):
        s = self.named(np.abs(state))
        values = [function(t, s, self.p) for function in self.kind.functions]
        if len(values) == 1:
            return self.flat(values[0])
        # Sliding is the limit of an ever steeper blend.
        weight = (1 + np.tanh(1e8 * values[2])) / 2
        return weight * self.flat(values[0]) + (1 - weight) * self.flat(values[1])

    def solve(self, end, start=None, rates=None):
        """The state as a function of time, from 0 to `end`."""
        state, options, pieces = self.start if start is None else start, self.kind.options, []
        stops, method = [0, end], "LSODA" if self.kind.stiff else "DOP853"
        if "jumps" in options:
            seasons = np.arange(0, end, options["period"])
            stops += [t for t in np.add.outer(seasons, options["jumps"]).ravel() if t < end]
        stops, atol = np.unique(stops), 1e-14 * np.append(self.sizes, 1)[: len(state)]
        for a, b in itertools.pairwise(stops):

            def inside(t, state, a=a, b=b):
                return (rates or self.rates)(np.clip(t, a + 1e-12 * b, b - 1e-12 * b), state)

            piece = solve_ivp(inside, (a, b), state, method, None, True, rtol=1e-11, atol=atol)
            assert piece.success
            state = piece.y[:, -1]
            pieces.append(piece.sol)
        return lambda t: pieces[np.clip(np.searchsorted(stops, t) - 1, 0, len(pieces) - 1)](t)

    def at(self, times):
        return np.array(list(map(self.solve(max(times)), times)))

    @functools.cached_property
    def attractor(self):
        """A point of it, and a time after which that returns."""
        point, unit = self.solve(end := 360 * self.kind.unit)(end), self.kind.unit
        if self.kind.regime == "equilibrium" or "period" in self.kind.options:
            return point, 6 * unit
        path, times = self.solve(100, point), np.arange(0, 100, 0.25)
        level = np.mean([path(t)[0] for t in times])
        first, second, *_ = zeros(lambda t: path(t)[0] - level, times, rising=True)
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

    def fitness(self, mutant):
        rates = [self.kind.growth(0, self.named(state), self.p, mutant) for state in self.lap]
        return np.mean(rates)


def zeros(function, times, *, rising):
    values = np.array([function(t) for t in times]) * (1 if rising else -1)
    brackets = np.flatnonzero((values[:-1] < 0) & (values[1:] > 0))
    return [brentq(function, times[i], times[i + 1], rtol=1e-13) for i in brackets]
