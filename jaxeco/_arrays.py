"""Telling plain Python calls from traced ones, and arrays that suit either."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ._errors import InputError
from ._memory import check_expansion

# A NumPy array, a JAX array or a tracer: the same code meets all three.
Array: TypeAlias = Any


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.jit
def _probe() -> Array:
    return jnp.zeros(())


def is_eager(tree: Any) -> bool:
    """Whether Python can branch on what is computed from `tree`.

    Inside `jit`, even a computation on constants gives a tracer.
    """
    return not is_traced(tree) and not is_traced(_probe())


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX's float64 was switched off after jaxeco was imported. Leave it on, and pass "
            'dtype="float32" to solve in single precision.'
        )


def array_module(tree: Any) -> ModuleType:
    """NumPy where it will do, since JAX compiles each new operation and shape."""
    return jnp if is_traced(tree) else np


def as_floats(what: str, value: Any) -> Array:
    """Convert a user's number or array to float64, leaving tracers traced."""
    if is_traced(value):
        return jnp.asarray(value, float)
    check_expansion(what, value)
    if isinstance(value, range) and max(abs(value.start), abs(value.stop)) < 2**52:
        # NumPy would make a Python integer of each entry first.
        return np.arange(value.start, value.stop, value.step, dtype=float)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array.astype(float)[()]
    except ValueError:
        pass
    raise InputError(f"{what} must be a real number or a regular array of them, but is {value!r}.")


def along_first(mask: Array, like: Array) -> Array:
    """Give a value for each member the trailing axes that broadcast it against `like`."""
    return mask.reshape(mask.shape + (1,) * (like.ndim - mask.ndim))


def choose(mask: Array, chosen: Any, otherwise: Any) -> Any:
    """`where` over whole pytrees, with the mask on their leading axes."""
    xp = array_module((mask, chosen, otherwise))
    mask = xp.asarray(mask)
    return jax.tree.map(
        lambda a, b: a if a is b else xp.where(along_first(mask, xp.asarray(a)), a, b),
        chosen,
        otherwise,
    )
