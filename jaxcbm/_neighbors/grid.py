"""Sorts cells into hashed bins.

A bin's key is linear in its coordinates, modulo the table size. So space needs no box, a stray
cell costs nothing, and the bins along the last axis still form one run of the sorted cells. Bins
that share a key only add candidates, which the distance test rejects.
"""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import arange, max_norm, take
from .._core.reductions import count, largest
from .table import lookup

Periods = tuple[Array | None, ...]
SLICES = 2  # bins per reach along the last axis: thinner bins trim the ends of a run


class Grid(eqx.Module):
    order: Array  # the old slot of each sorted slot; absent cells come last
    present: Array  # how many cells take part
    bins: Array  # (d, slots), sorted; only kept for periodic space
    key: Array
    start: Array  # the first sorted slot of each key, continued once round the table
    wraps: tuple[Array | None, ...]  # bins per period
    reach: Array
    width: Array  # of a bin


def sort_into_bins(position: Array, present: Array, reach: Array, periods: Periods) -> Grid:
    d, slots = position.shape
    size = _table_size(slots)
    width = _width(position, present, reach)
    bins, wraps = _bins(position, width, periods)
    key = jnp.where(present, _hash(bins, size), size)
    key, order = _sort(key, size)
    # The keys are sorted, so this histogram has no write conflicts to speak of.
    filled = jnp.zeros(size + 2, jnp.int32).at[key + 1].add(1, indices_are_sorted=True)
    start, n = jnp.cumsum(filled, dtype=jnp.int32)[:size], count(present)
    start = jnp.concatenate([start, start[: 2 * SLICES + 2] + n])
    periodic = any(wrap is not None for wrap in wraps)
    return Grid(
        order, n, take(bins, order) if periodic else bins[:0], key, start, wraps, reach, width
    )


def runs_around(grid: Grid, key: Array, bins: Array) -> tuple[Array, Array]:
    """The starts and lengths of the runs of sorted slots that hold neighbours, by run and cell.

    A run may pass the last cell, and then goes on with the first.
    """
    d, size = len(grid.wraps), len(grid.start) - 2 * SLICES - 2
    if all(wrap is None for wrap in grid.wraps):
        shifts = [(*column, -SLICES) for column in itertools.product((-1, 0, 1), repeat=d - 1)]
        offsets = np.array(shifts) @ _strides(d, size)
        first = ((key[None] + offsets.astype(np.int32)[:, None]) & (size - 1)).astype(jnp.uint32)
        low = lookup(grid.start, first)
        return low, lookup(grid.start, first + (2 * SLICES + 1)) - low

    steps = np.array(list(itertools.product((-1, 0, 1), repeat=d)), np.int32).T
    around = bins[:, None, :] + steps[:, :, None]
    wrapped = [b if wrap is None else b % wrap for b, wrap in zip(around, grid.wraps, strict=True)]
    keys = _hash(jnp.stack(wrapped), size).astype(jnp.uint32)
    earlier = np.tri(3**d, k=-1, dtype=bool)[:, :, None]
    repeated = ((keys[:, None] == keys[None]) & earlier).any(1)
    low = lookup(grid.start, keys)
    return low, jnp.where(repeated, 0, lookup(grid.start, keys + 1) - low)


def _table_size(slots: int) -> int:
    return max(1024, 2 ** math.ceil(math.log2(slots)))


def _strides(d: int, size: int) -> np.ndarray:
    """Wide enough for a round tissue, and odd multiples, so that sheets and lines spread too."""
    side = (size / SLICES) ** (1 / d)
    row = int(SLICES * side) | 1
    return np.array([(row * int(side) + int(0.38 * row)) | 1, row, 1][-d:])


def _hash(bins: Array, size: int) -> Array:
    strides = _strides(len(bins), size)
    # int32 wraps round, which is harmless modulo a power of two.
    return sum(b * int(stride) for b, stride in zip(bins, strides, strict=True)) & (size - 1)  # type: ignore[return-value]


def _limit(dtype: Any) -> float:
    """Bin numbers are clipped here, which keeps close cells close."""
    return 2.0**17 if dtype == jnp.float32 else 2.0**28


def _width(position: Array, present: Array, reach: Array) -> Array:
    """Widened to cover the rounding of x / width."""
    extent = largest(jnp.where(present, max_norm(position), 0)) / reach
    extent = jnp.minimum(2 * extent + 64, _limit(position.dtype))
    return reach * (1 + 4 * float(jnp.finfo(position.dtype).eps) * extent)


def _bins(
    position: Array, width: Array, periods: Periods
) -> tuple[Array, tuple[Array | None, ...]]:
    limit, eps = _limit(position.dtype), float(jnp.finfo(position.dtype).eps)
    free_space = all(period is None for period in periods)
    bins: list[Array] = []
    wraps: list[Array | None] = []
    for axis, (x, period) in enumerate(zip(position, periods, strict=True)):
        if period is None:
            slices = SLICES if free_space and axis == len(periods) - 1 else 1
            bins.append(jnp.floor(jnp.clip(x / width, -limit, limit) * slices).astype(jnp.int32))
            wraps.append(None)
        else:
            wrap = jnp.clip(jnp.floor(period / (width + 8 * eps * period)), 1, limit / 2**4)
            bins.append(jnp.floor(x % period / period * wrap).astype(jnp.int32) % wrap.astype("i4"))
            wraps.append(wrap.astype(jnp.int32))
    return jnp.stack(bins), tuple(wraps)


def _sort(key: Array, size: int) -> tuple[Array, Array]:
    """A stable sort. One packed operand is three times as fast on a CPU as two."""
    index, shift = arange(len(key)), max(1, (len(key) - 1).bit_length())
    if shift + size.bit_length() <= 32:
        word = jnp.uint32
    elif jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
        word = jnp.uint64
    else:
        return lax.sort_key_val(key, index)
    packed = lax.sort((key.astype(word) << shift) | index.astype(word), is_stable=False)
    return (packed >> shift).astype(jnp.int32), (packed & ((1 << shift) - 1)).astype(jnp.int32)
