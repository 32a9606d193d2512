"""Sets of up to 32 things, as the bits of a word."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, UInt32

WORD = 32
U32 = jnp.uint32


def pack(flags: Bool[Array, "*shape 32"]) -> UInt32[Array, "*shape"]:
    """The last axis, of length WORD, as one word."""
    bits = jnp.broadcast_to(U32(1) << jnp.arange(WORD, dtype=U32), flags.shape)
    return lax.reduce(jnp.where(flags, bits, U32(0)), U32(0), lax.bitwise_or, (flags.ndim - 1,))


def set_bits(words: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    """How many bits of each word are set."""
    return lax.population_count(words).astype(jnp.int32)


def bits_below(n: Int[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """Words with their lowest n bits set: none for n ≤ 0, and all for n ≥ WORD."""
    # XLA defines a shift by the whole word as 0, so n = WORD sets every bit.
    return (U32(1) << jnp.clip(n, 0, WORD).astype(U32)) - U32(1)


def kth_set_bit(words: UInt32[Array, "*shape"], k: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The place of the k-th set bit of each word, both counted from 0, by bisection."""
    rank = k.astype(U32)
    bit = U32(0)
    for half in (16, 8, 4, 2, 1):
        # If the lower half of what is left has too few set bits, skip it and discount them.
        below = lax.population_count((words >> bit) & U32((1 << half) - 1))
        beyond = below <= rank
        rank = jnp.where(beyond, rank - below, rank)
        bit = jnp.where(beyond, bit + half, bit)
    return bit.astype(jnp.int32)
