"""Sums by index whose result does not depend on the order of the terms.

A GPU adds colliding terms in whatever order its threads arrive. In floating point that changes the
last digits, and a chaotic run then takes another course each time. Whole numbers add up exactly.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..arrays import already_known

Terms = Float[Array, "*terms"]


def sum_by_index(terms: Terms, index: Int[Array, "*terms"], size: int) -> Float[Array, " size"]:
    """The sum of the terms with each index. Only its derivative is summed in floating point."""
    plain = jnp.zeros(size, terms.dtype).at[index].add(terms)
    return already_known(plain, _in_fixed_point(lax.stop_gradient(terms), index, size))


def _in_fixed_point(terms: Terms, index: Int[Array, "*terms"], size: int) -> Float[Array, " size"]:
    """Each sum counts in fractions of its own largest term, so a small one keeps its digits."""
    dtype = terms.dtype
    bits = 8 * dtype.itemsize
    blank = jnp.zeros(size, f"int{bits}")
    # Empty slots all lie in one place, where their zeros would queue up.
    target = jnp.where(terms != 0, index, size)

    # Read as whole numbers, positive floats keep their order. NaN is the highest, and so spreads.
    heights = lax.bitcast_convert_type(jnp.abs(terms), blank.dtype)
    largest = lax.bitcast_convert_type(blank.at[target].max(heights, mode="drop"), dtype)
    # A sum of up to 2**k terms leaves k bits free for their carries.
    free = lax.clz(blank.at[target].add(1, mode="drop"))
    units = (jnp.ones_like(free) << jnp.clip(free - 2, 0, bits - 3)).astype(dtype)

    def summed(digits: Terms) -> Float[Array, " size"]:
        return blank.at[target].add(digits.astype(blank.dtype), mode="drop").astype(dtype)

    # Two digits in the base `units` hold a float's precision, with up to 100,000 terms in float32.
    scaled = terms / largest[index] * units[index]
    high = jnp.round(scaled)
    low = jnp.round((scaled - high) * units[index])
    return (summed(high) + summed(low) / units) / units * largest
