"""Random numbers keyed by (seed, purpose, cell id, counter), whatever slot or device a cell is in.

Each draw is one Threefry block, and has float32's resolution, so that a seed gives the same history
in both precisions.
"""

import zlib
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int, Integer, Key, UInt32

from ..arrays import namespace, squared_norm
from ..checks import is_traced
from ..typing import Count, Labels, Number, PerCell, Vectors


class Stream(NamedTuple):
    """Draws have the shape (count, cells)."""

    seed: Integer[Array, ""]
    purpose: UInt32[Array, ""] | np.uint32
    ids: Labels
    counter: Int[Array, "..."] | int

    def uniform(self, dtype: DTypeLike, count: int) -> Float[Array, "count cells"]:
        """Strictly between 0 and 1."""
        return _fraction(self.words(count)[0], dtype)

    def fine_uniform(self, dtype: DTypeLike) -> PerCell:
        """One draw that is finer near 0, to compare with a chance that may be tiny."""
        high, low = self.words(1)
        return _fine_fraction(high[0], low[0], dtype)

    def exponential(self, dtype: DTypeLike) -> PerCell:
        """One draw with a mean of 1."""
        return -jnp.log(self.uniform(dtype, 1)[0])

    def normal(self, dtype: DTypeLike, count: int) -> Float[Array, "count cells"]:
        radial, angular = (_fraction(word, np.float32) for word in self.words(count))
        return (jnp.sqrt(-2 * jnp.log(radial)) * jnp.cos(2 * np.pi * angular)).astype(dtype)

    def skipping(self, count: Count | int) -> "Stream":
        """The stream without its first `count` draws."""
        return self._replace(purpose=self.purpose + jnp.uint32(count))

    def key_data(self) -> UInt32[Array, "cells 2"]:
        """For `as_key`, with shape (cells, 2)."""
        return jnp.stack([word[0] for word in self.words(1)], 1)

    def words(self, count: int) -> list[UInt32[Array, "count cells"]]:
        purposes = self.purpose + np.arange(count, dtype=np.uint32)[:, None]
        parts = (self.seed, purposes, self.ids[None], self.counter)
        shape = (count, len(self.ids))
        return threefry(*(jnp.broadcast_to(jnp.uint32(part), shape) for part in parts))


@jax.jit
def threefry(
    key: UInt32[Array, "*shape"],
    other_key: UInt32[Array, "*shape"],
    left: UInt32[Array, "*shape"],
    right: UInt32[Array, "*shape"],
) -> list[UInt32[Array, "*shape"]]:
    """Threefry-2x32 with 20 rounds, which gives the same words as JAX's generator.

    On a CPU, JAX's is a loop of some twenty kernels. Written out, it fuses into one.
    """
    keys = (key, other_key, key ^ other_key ^ np.uint32(0x1BD11BDA))
    left += keys[0]
    right += keys[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = lax.add(left, right)
            turned = lax.shift_left(right, np.uint32(bits))
            turned = lax.bitwise_or(turned, lax.shift_right_logical(right, np.uint32(32 - bits)))
            right = lax.bitwise_xor(turned, left)
        left += keys[group % 3]
        right += keys[(group + 1) % 3] + np.uint32(group)
    return [left, right]


class Noise(eqx.Module):
    """One step's Brownian motion, for a solver that draws it itself."""

    amplitude: PerCell  # √D, or 0 where a cell cannot move
    stream: Stream  # whose counter is the step
    dimension: int = eqx.field(static=True)

    def draw(self, number: Count | int, rows: int) -> Vectors:
        """The step's normal draw of this `number`, times the amplitude. Of its `rows`, any that
        follow those of the position are 0."""
        d = self.dimension
        own = self.stream.skipping(d * number)
        draws = self.amplitude[None] * own.normal(self.amplitude.dtype, d)
        return draws if rows == d else jnp.pad(draws, ((0, rows - d), (0, 0)))

    def of_next_step(self) -> "Noise":
        following = self.stream._replace(counter=self.stream.counter + 1)
        return Noise(self.amplitude, following, self.dimension)


def stream(
    seed: Integer[Array, ""], purpose: str, ids: Labels, counter: Int[Array, "..."] | int
) -> Stream:
    return Stream(seed, np.uint32(zlib.crc32(purpose.encode())), ids, counter)


def leg_of(t_start: Number, t_end: Number) -> UInt32[Array, ""]:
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


def _scrambled(word: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """One to one, and each bit of the result depends on all bits of the word."""
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        word = (word ^ (word >> np.uint32(16))) * np.uint32(factor)
    return word ^ (word >> np.uint32(16))


def as_key(data: UInt32[Array, "*cells 2"]) -> Key[Array, "*cells"]:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def further_uniform(key: Key[Array, ""], number: int, dtype: DTypeLike) -> Float[Array, ""]:
    """A draw from a user's key that none of JAX's own functions would make from it.

    Near 0 it is finer than other draws, since it is compared with chances that may be tiny.
    """
    counter = (np.uint32(zlib.crc32(b"further")), np.uint32(number))
    high, low = threefry(*jax.random.key_data(key), *counter)
    return _fine_fraction(high, low, dtype)


def unit(vectors: Vectors) -> Vectors:
    return vectors / jnp.sqrt(squared_norm(vectors))[None]


def _fraction(word: UInt32[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
    return ((word >> 9).astype(dtype) + 0.5) / 2**23


def _fine_fraction(
    high: UInt32[Array, "*shape"], low: UInt32[Array, "*shape"], dtype: DTypeLike
) -> Float[Array, "*shape"]:
    return _fraction(high, dtype) + (_fraction(low, dtype) - 0.5) / 2**23
