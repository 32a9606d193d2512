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

from .arrays import squared_norm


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


def as_key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def unit(vectors: Array) -> Array:
    return vectors / jnp.sqrt(squared_norm(vectors))[None]


def _fraction(word: Array, dtype: Any) -> Array:
    return ((word >> 9).astype(dtype) + 0.5) / 2**23
