"""Scalar functions for a bundle, where the time goes in waiting for each result.

Every stage of a step waits for the exponentials of the one before. XLA's take a division and a
long chain of products. This one is as accurate, to within 2 units in the last place.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from .graph import FUNCTIONS, RELABELLING, Operation

# ln 2 in two parts. The first has few digits, so its product with an exponent is exact.
_LN2 = 0.6931471803691238, 1.9082149292705877e-10
# (exp(r) - 1 - r) / r^2 for |r| <= ln 2 / 2, to the degree that double precision needs.
_SERIES = Polynomial([1 / math.factorial(k + 2) for k in range(16)])
_TAIL = _SERIES.convert([-0.35, 0.35], Chebyshev).truncate(10).convert(kind=Polynomial).coef
_ONE = np.float64(1)


def _exp(x: Any) -> Any:
    # At these bounds the power of 2 below is infinite and 0.
    x = lax.select(lax.gt(x, np.float64(710)), np.float64(710), x)
    x = lax.select(lax.lt(x, np.float64(-709)), np.float64(-709), x)
    n = lax.round(lax.mul(x, 1 / np.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x
    for part in _LN2:
        r = lax.sub(r, lax.mul(n, np.float64(part)))
    # Estrin's scheme: the terms are summed in pairs, so the chain is short.
    terms: list[Any] = list(_TAIL)
    power = r
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [lax.add(low, lax.mul(high, power)) for low, high in pairs] + odd_one
        power = lax.mul(power, power)
    rise = lax.add(r, lax.mul(lax.mul(r, r), terms[0]))
    # The sum holds the biased exponent in its last bits.
    bits = lax.bitcast_convert_type(lax.add(n, np.float64(2**52 + 1023)), np.int64)
    scale = lax.bitcast_convert_type(lax.shift_left(bits, np.int64(52)), np.float64)
    return lax.mul(lax.add(_ONE, rise), scale)


def _logistic(x: Any) -> Any:
    return lax.div(_ONE, lax.add(_ONE, _exp(lax.neg(x))))


_SERIES_INSIDE = FUNCTIONS - {"div", "sqrt", "floor", "ceil", "round", "clamp"}
_REPLACED = {"exp": _exp, "logistic": _logistic}


def scalar_size(operation: Operation) -> int:
    """About how many operations the compiler sees in `scalar_form`."""
    if operation.name == "integer_pow":
        return 2 * abs(operation.params["y"]).bit_length()
    return 48 if operation.name in _SERIES_INSIDE else int(operation.name not in RELABELLING)


def scalar_form(operation: Operation) -> Callable[..., Any]:
    """A pointwise operation as it is applied in a bundle."""
    if operation.name in _REPLACED and operation.outputs[0].dtype == np.float64:
        return lambda x: [_REPLACED[operation.name](x)]
    return operation.apply
