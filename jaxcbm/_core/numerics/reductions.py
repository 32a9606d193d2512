"""Reductions over the last axis that compile to one kernel.

XLA's CPU backend turns a plain reduction into a tree of kernels and stores its input first. It
leaves a variadic one alone, so these reduce their operand twice over.
"""

import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, Real, Shaped


def _reduce(
    values: Shaped[Array, "*batch n"], start: float, combine: Callable[[Array, Array], Array]
) -> Shaped[Array, "*batch"]:
    operands = (lax.stop_gradient(values),) * 2
    starts = (jnp.array(start, values.dtype),) * 2
    twice = lax.reduce(operands, starts, lambda a, b: tuple(map(combine, a, b)), (values.ndim - 1,))
    return jnp.maximum(*twice)


def largest(values: Real[Array, "*batch n"]) -> Real[Array, "*batch"]:
    """NaN wins. No derivative."""
    least = -jnp.inf if values.dtype.kind == "f" else jnp.iinfo(values.dtype).min
    return _reduce(values, least, jnp.maximum)


def smallest(values: Real[Array, "*batch n"]) -> Real[Array, "*batch"]:
    return -largest(-values)


def count(mask: Bool[Array, "*batch n"]) -> Int[Array, "*batch"]:
    return _reduce(mask.astype(jnp.int32), 0, operator.add)


def any_of(mask: Bool[Array, "*batch n"]) -> Bool[Array, "*batch"]:
    return _reduce(mask, False, operator.or_)
