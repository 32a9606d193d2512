"""Reductions over the last axis that compile to one kernel.

XLA's CPU backend turns a plain reduction into a tree of kernels and stores its input first. It
leaves a variadic one alone, so these reduce their operand twice over.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def _reduce(values: Array, start: Any, combine: Callable[[Any, Any], Any]) -> Array:
    operands, starts = (lax.stop_gradient(values),) * 2, (jnp.array(start, values.dtype),) * 2
    twice = lax.reduce(operands, starts, lambda a, b: tuple(map(combine, a, b)), (values.ndim - 1,))
    return jnp.maximum(*twice)


def largest(values: Array) -> Array:
    """NaN wins. No derivative."""
    least = -jnp.inf if values.dtype.kind == "f" else jnp.iinfo(values.dtype).min
    return _reduce(values, least, jnp.maximum)


def smallest(values: Array) -> Array:
    return -largest(-values)


def count(mask: Array) -> Array:
    return _reduce(mask.astype(jnp.int32), 0, operator.add)


def any_of(mask: Array) -> Array:
    return _reduce(mask, False, operator.or_)
