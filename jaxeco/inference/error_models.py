"""How observations scatter about the model's values.

Each error model has at most one `spread`. Its methods take the model's values as `mean`, whose last
axis runs over observations, none of them missing.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax.scipy.special
import numpy as np

from .._arrays import Array, array_module, is_traced
from .._errors import InputError

_TINY = 1e-300
# Exact data would have a spread of 0 and an infinite likelihood. The solver errs by this much.
_LEAST_SPREAD = 1e-7
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


def _special(*arrays: Array) -> Any:
    if is_traced(arrays):
        return jax.scipy.special
    from scipy import special

    return special


def _positive(mean: Array) -> Array:
    return array_module(mean).maximum(mean, _TINY)


@dataclasses.dataclass(frozen=True, eq=False)
class ErrorModel:
    """The observations of one quantity, with their distribution."""

    observed: np.ndarray
    name: ClassVar[str]
    # What the spread is called, or None if there is none.
    spread_name: ClassVar[str | None] = "sigma"
    # Only a spread without a unit can be common to several quantities.
    unitless: ClassVar[bool] = True

    def check(self, label: str) -> None:
        """Refuse observations that this distribution cannot produce."""

    def log_density(self, mean: Array, spread: Array) -> Array:
        """The log density of each observation. It can be traced."""
        raise NotImplementedError

    def score(self, mean: Array, spread: Array) -> tuple[Array, Array]:
        """A residual `e` and a weight `w`, such that `-log_density` has the slope `e w` in the
        mean and the expected curvature `w ** 2`."""
        weight = 1 / np.sqrt(self.variance(_positive(mean), spread))
        return (mean - self.observed) * weight, weight

    def variance(self, mean: Array, spread: Array) -> Array:
        raise NotImplementedError

    def draw(self, mean: Array, spread: Array, random: np.random.Generator) -> Array:
        """A random observation about each value."""
        raise NotImplementedError

    def misfit(self, mean: Array) -> tuple[Array, Array]:
        """A unitless residual for the search to square, and its slope in the mean."""
        raise NotImplementedError

    def differences(self, mean: Array) -> Array:
        """Observed minus predicted, on the scale on which "sse" is summed."""
        return self.observed - mean

    def flat_line(self) -> float:
        """The constant that fits best."""
        return float(np.mean(self.observed))

    def spread_range(self) -> tuple[float, float]:
        return _LEAST_SPREAD, 1e3

    def is_gaussian(self) -> bool:
        """Whether the best spread is the root mean square of `differences`."""
        return False

    def curve_band(self, mean: Array, width: Array) -> Array:
        """The limits of the model's value, whose linear half-width is `width`."""
        return mean * np.exp(np.array([-width, width]) / _positive(mean))

    def band(self, mean: Array, error: Array, spread: Array, tail: float, reach: float) -> Array:
        """The limits of a new observation, if `mean` has the standard `error`.

        Each leaves out the probability `tail`, which is `reach` standard deviations of a
        continuous distribution.
        """
        raise NotImplementedError


class LogNormal(ErrorModel):
    """The logarithm is normal about that of the model's value, which is thus the median.

    A zero is censored: it stands for some value below the smallest positive observation.
    """

    name = "lognormal"

    @property
    def _logs(self) -> np.ndarray:
        return np.log(np.maximum(self.observed, self.observed[self.observed > 0].min()))

    def check(self, label: str) -> None:
        if np.any(self.observed < 0) or not np.any(self.observed > 0):
            raise InputError(
                f"Log-normal errors need positive values, but {label} runs from "
                f'{self.observed.min():g} to {self.observed.max():g}. Use errors="normal".'
            )

    def log_density(self, mean: Array, spread: Array) -> Array:
        xp = array_module((mean, spread))
        z = (self._logs - xp.log(_positive(mean))) / spread
        density = -0.5 * z**2 - xp.log(spread) - _HALF_LOG_TAU - self._logs
        if self.is_gaussian():
            return density
        return xp.where(self.observed > 0, density, _special(z).log_ndtr(z))

    def score(self, mean: Array, spread: Array) -> tuple[Array, Array]:
        mean = _positive(mean)
        z, weight = (np.log(mean) - self._logs) / spread, 1 / (mean * spread)
        if self.is_gaussian():
            return z, weight
        hazard = math.sqrt(2 / math.pi) / _special().erfcx(z / math.sqrt(2))
        root = np.sqrt(np.clip(hazard * (hazard - z), _TINY, 1))
        seen = self.observed > 0
        return np.where(seen, z, hazard / root), np.where(seen, weight, weight * root)

    def misfit(self, mean: Array) -> tuple[Array, Array]:
        residual = -self.differences(mean)
        return residual, ((self.observed > 0) | (residual > 0)) / _positive(mean)

    def differences(self, mean: Array) -> Array:
        difference = self._logs - np.log(_positive(mean))
        return np.where(self.observed > 0, difference, np.minimum(difference, 0))

    def draw(self, mean: Array, spread: Array, random: np.random.Generator) -> Array:
        return mean * np.exp(spread * random.normal(size=mean.shape))

    def flat_line(self) -> float:
        return float(np.exp(np.mean(self._logs)))

    def is_gaussian(self) -> bool:
        return bool(np.all(self.observed > 0))

    def band(self, mean: Array, error: Array, spread: Array, tail: float, reach: float) -> Array:
        return self.curve_band(mean, reach * np.hypot(error, spread * mean))


class Normal(ErrorModel):
    """Normal about the model's value, with a standard deviation in the quantity's unit."""

    name = "normal"
    unitless = False

    @property
    def _size(self) -> float:
        return float(np.std(self.observed) or np.max(np.abs(self.observed)) or 1)

    def log_density(self, mean: Array, spread: Array) -> Array:
        z = (self.observed - mean) / spread
        return -0.5 * z**2 - array_module(spread).log(spread) - _HALF_LOG_TAU

    def variance(self, mean: Array, spread: Array) -> Array:
        return spread**2 + np.zeros_like(mean)

    def draw(self, mean: Array, spread: Array, random: np.random.Generator) -> Array:
        return mean + spread * random.normal(size=mean.shape)

    def misfit(self, mean: Array) -> tuple[Array, Array]:
        return (mean - self.observed) / self._size, np.full_like(mean, 1 / self._size)

    def spread_range(self) -> tuple[float, float]:
        return _LEAST_SPREAD * self._size, np.inf

    def is_gaussian(self) -> bool:
        return True

    def curve_band(self, mean: Array, width: Array) -> Array:
        return mean + np.array([-width, width])

    def band(self, mean: Array, error: Array, spread: Array, tail: float, reach: float) -> Array:
        return self.curve_band(mean, reach * np.hypot(error, spread))


class _Counts(ErrorModel):
    def check(self, label: str) -> None:
        for value in self.observed[(self.observed < 0) | (self.observed % 1 != 0)][:1]:
            raise InputError(
                f'errors="{self.name}" needs counts, but {label} holds {value:g}. Give the numbers '
                'that were counted, or use errors="lognormal" for densities.'
            )

    def misfit(self, mean: Array) -> tuple[Array, Array]:
        shifted = _positive(mean) + 1
        return np.log(shifted / (self.observed + 1)), 1 / shifted

    def draw(self, mean: Array, spread: Array, random: np.random.Generator) -> Array:
        # NumPy draws no larger count, and the noise in one would not matter.
        countable = mean < 1e18
        counts = random.poisson(np.where(countable, np.maximum(mean, 0), 0))
        return np.where(countable, counts, mean)

    def band(self, mean: Array, error: Array, spread: Array, tail: float, reach: float) -> Array:
        from scipy.stats import nbinom

        # The doubt about the mean is one more source of overdispersion.
        mean = np.maximum(mean, 1e-12)
        excess = np.maximum((self.variance(mean, spread) + error**2) / mean - 1, 1e-9)
        return np.array([nbinom.ppf(q, mean / excess, 1 / (1 + excess)) for q in (tail, 1 - tail)])


class Poisson(_Counts):
    """Counts whose mean and variance are the model's value."""

    name = "poisson"
    spread_name = None

    def log_density(self, mean: Array, spread: Array) -> Array:
        mean, count = _positive(mean), self.observed
        return count * array_module(mean).log(mean) - mean - _special().gammaln(count + 1)

    def variance(self, mean: Array, spread: Array) -> Array:
        return mean


class NegativeBinomial(_Counts):
    """Counts with the variance `mean + (sigma mean) ** 2`. The usual size is `1 / sigma ** 2`."""

    name = "negative_binomial"

    def log_density(self, mean: Array, spread: Array) -> Array:
        xp, gammaln = array_module((mean, spread)), _special(spread).gammaln
        count, size = self.observed, spread**-2.0
        odds = _positive(mean) / size
        ways = gammaln(count + size) - gammaln(size) - _special().gammaln(count + 1)
        return ways + count * xp.log(_positive(odds)) - (count + size) * xp.log1p(odds)

    def variance(self, mean: Array, spread: Array) -> Array:
        return mean + (spread * mean) ** 2

    def draw(self, mean: Array, spread: Array, random: np.random.Generator) -> Array:
        luck = random.gamma(spread**-2.0, spread**2, mean.shape)
        return super().draw(mean * luck, spread, random)

    def spread_range(self) -> tuple[float, float]:
        # Below this, rounding in the difference of the two `gammaln` hides the likelihood.
        return 1e-3, 1e2


ERROR_MODELS = {kind.name: kind for kind in (LogNormal, Normal, Poisson, NegativeBinomial)}
