"""Random numbers keyed by (seed, purpose, cell id, counter), whatever slot or device a cell is in.

Each draw is one Threefry block, and has float32's resolution, so that a seed gives the same history
in both precisions.
"""

import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry2x32_p

from .arrays import namespace, squared_norm
from .checks import is_traced


class Stream(NamedTuple):
    """Draws have the shape (count, cells)."""

    seed: Array
    purpose: Array | np.uint32
    ids: Array
    counter: Array | int

    def uniform(self, dtype: Any, count: int) -> Array:
        """Strictly between 0 and 1."""
        return _fraction(self.words(count)[0], dtype)

    def normal(self, dtype: Any, count: int) -> Array:
        radial, angular = (_fraction(word, np.float32) for word in self.words(count))
        return (jnp.sqrt(-2 * jnp.log(radial)) * jnp.cos(2 * np.pi * angular)).astype(dtype)

    def key_data(self) -> Array:
        """For `as_key`, with shape (cells, 2)."""
        return jnp.stack([word[0] for word in self.words(1)], 1)

    def words(self, count: int) -> list[Array]:
        purposes = self.purpose + np.arange(count, dtype=np.uint32)[:, None]
        parts = (self.seed, purposes, self.ids[None], self.counter)
        shape = (count, len(self.ids))
        return threefry2x32_p.bind(*(jnp.broadcast_to(jnp.uint32(part), shape) for part in parts))


def stream(seed: Array, purpose: str, ids: Array, counter: Array | int) -> Stream:
    return Stream(seed, np.uint32(zlib.crc32(purpose.encode())), ids, counter)


def leg_of(t_start: Any, t_end: Any) -> Any:
    """A word to mix into the seed, so that a run that goes on from another's end draws anew.

    It is a hash of the start, and 0 for a start at 0. The digits beyond float32's only count in a
    leg so short that the next may share all the others, so both precisions have the same history.
    """
    t_start, t_end = (jax.lax.stop_gradient(t) if is_traced(t) else t for t in (t_start, t_end))
    xp = namespace(t_start, t_end)
    start = xp.reshape(t_start, (1,))  # an array, since NumPy warns when a scalar wraps round
    leading = start.astype(np.float32)
    further = (start - leading.astype(start.dtype)).astype(np.float32)
    short = t_end - start < 1e-5 * xp.abs(start)
    low = xp.where(short, _scrambled(further.view(np.uint32) + np.uint32(1)), np.uint32(0))
    return xp.where(start == 0, np.uint32(0), _scrambled(leading.view(np.uint32) ^ low))[0]


def _scrambled(word: Any) -> Any:
    """One to one, and each bit of the result depends on all bits of the word."""
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        word = (word ^ (word >> np.uint32(16))) * np.uint32(factor)
    return word ^ (word >> np.uint32(16))


def as_key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def unit(vectors: Array) -> Array:
    return vectors / jnp.sqrt(squared_norm(vectors))[None]


def _fraction(word: Array, dtype: Any) -> Array:
    return ((word >> 9).astype(dtype) + 0.5) / 2**23
