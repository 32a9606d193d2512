"""Sets of up to 32 things, as the bits of a word."""

import jax.numpy as jnp
from jax import Array, lax

WORD = 32
U32 = jnp.uint32


def pack(flags: Array) -> Array:
    """The last axis, of length WORD, as one word."""
    bits = jnp.broadcast_to(U32(1) << jnp.arange(WORD, dtype=U32), flags.shape)
    return lax.reduce(jnp.where(flags, bits, U32(0)), U32(0), lax.bitwise_or, (flags.ndim - 1,))


def set_bits(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def bits_below(n: Array) -> Array:
    # XLA defines a shift by the whole word as 0, so n = WORD sets every bit.
    return (U32(1) << jnp.clip(n, 0, WORD).astype(U32)) - U32(1)


def kth_set_bit(words: Array, k: Array) -> Array:
    """By bisection, counting from 0."""
    rank, bit = k.astype(U32), U32(0)
    for half in (16, 8, 4, 2, 1):
        below = lax.population_count((words >> bit) & U32((1 << half) - 1))
        beyond = below <= rank
        rank, bit = jnp.where(beyond, rank - below, rank), jnp.where(beyond, bit + half, bit)
    return bit.astype(jnp.int32)
