"""Sorts cells into hashed bins, so that each finds its neighbours in a few runs of slots.

Bins are as wide as the search distance, so a cell's neighbours lie in the 3**d bins round it. Each
bin has a key, which is linear in its coordinates, modulo a power of two. The cells are sorted by
key, and that has three consequences:

- Space needs no box, and a stray cell costs nothing, since every bin has a key.
- Bins that follow each other along the last axis have consecutive keys. Their cells form one run
  of sorted slots, so a cell in open space reads 3**(d - 1) runs.
- Distant bins may share a key. That only adds candidates, which the distance test rejects.
"""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Int

from .._core.arrays import arange, max_norm, take
from .._core.reductions import count, largest
from .._core.typing import Count, Labels, Mask, Scalar, Vectors
from .table import lookup

Periods = tuple[Scalar | None, ...]  # the length of each axis, or None where it is open
SLICES = 2  # bins per search distance along the last axis: thinner bins trim the ends of a run
RUN_KEYS = 2 * SLICES + 1  # a run covers the cell's own slice and SLICES on either side


class Grid(eqx.Module):
    order: Labels  # the old slot of each sorted slot; absent cells come last
    present: Count  # how many cells take part
    bins: Int[Array, "d slots"]  # sorted; it has no rows unless some axis is periodic
    key: Labels  # sorted
    start: Int[Array, " keys"]  # the first sorted slot of each key, and of RUN_KEYS + 1 keys more
    wraps: tuple[Count | None, ...]  # bins per period


def sort_into_bins(
    position: Vectors, present: Mask, search_distance: Scalar, periods: Periods
) -> Grid:
    """A grid in which to find all pairs of `present` cells up to `search_distance` apart."""
    size = _key_count(position.shape[1])
    width = _bin_width(position, present, search_distance)
    bins, wraps = _bins(position, width, periods)
    # Absent cells get a key beyond all others, which sorts them last.
    key = jnp.where(present, _hash(bins, size), size)
    key, order = stable_sort(key, size)
    # A key starts after all cells with smaller keys, which is a prefix sum of the histogram.
    # The keys are sorted, so the histogram has few write conflicts.
    histogram = jnp.zeros(size + 2, jnp.int32).at[key + 1].add(1, indices_are_sorted=True)
    start = jnp.cumsum(histogram, dtype=jnp.int32)[:size]
    n = count(present)
    # A run that begins at one of the last keys goes on with the first. Those are listed again, as
    # if a second copy of the cells followed, so that a run's length is always a difference.
    start = jnp.concatenate([start, start[: RUN_KEYS + 1] + n])
    periodic = any(wrap is not None for wrap in wraps)
    return Grid(order, n, take(bins, order) if periodic else bins[:0], key, start, wraps)


def runs_around(
    grid: Grid, key: Int[Array, " rows"], bins: Int[Array, "d rows"]
) -> tuple[Int[Array, "runs rows"], Int[Array, "runs rows"]]:
    """The starts and lengths of the runs of sorted slots that hold these cells' neighbours.

    A run may pass the last cell, and then goes on with the first.
    """
    d = len(grid.wraps)
    size = len(grid.start) - RUN_KEYS - 1
    if all(wrap is None for wrap in grid.wraps):
        # The hash is linear, so each run begins at a fixed offset from the cell's own key.
        shifts = [(*column, -SLICES) for column in itertools.product((-1, 0, 1), repeat=d - 1)]
        offsets = np.array(shifts) @ _strides(d, size)
        first = ((key[None] + offsets.astype(np.int32)[:, None]) & (size - 1)).astype(jnp.uint32)
        low = lookup(grid.start, first)
        return low, lookup(grid.start, first + RUN_KEYS) - low

    # Across a periodic border the keys of adjacent bins jump, so each bin is a run of its own.
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=d)), np.int32).T
    around = bins[:, None, :] + steps[:, :, None]
    wrapped = [b if wrap is None else b % wrap for b, wrap in zip(around, grid.wraps, strict=True)]
    keys = _hash(jnp.stack(wrapped), size).astype(jnp.uint32)
    # With under three bins to a period, a key comes up twice. Its later runs are emptied, or the
    # same neighbours would be listed twice.
    earlier = np.tri(3**d, k=-1, dtype=bool)[:, :, None]
    repeated = ((keys[:, None] == keys[None]) & earlier).any(1)
    low = lookup(grid.start, keys)
    return low, jnp.where(repeated, 0, lookup(grid.start, keys + 1) - low)


def _key_count(slots: int) -> int:
    """At least a key for each slot, and a power of two, so that the modulo is a bit mask."""
    return max(1024, 2 ** math.ceil(math.log2(slots)))


def _strides(d: int, size: int) -> Int[np.ndarray, " d"]:
    """How much the key grows with one bin along each axis.

    The strides are about those of a cube of `size` bins, so that few bins of a round tissue share
    a key. They are odd, so that a sheet or a line of cells along any axis spreads over all keys.
    """
    side = (size / SLICES) ** (1 / d)
    row = int(SLICES * side) | 1
    return np.array([(row * int(side) + int(0.38 * row)) | 1, row, 1][-d:])


def _hash(bins: Int[Array, " d *cells"], size: int) -> Int[Array, "*cells"]:
    strides = _strides(len(bins), size)
    # int32 wraps round, which is harmless modulo a power of two.
    return sum(b * int(stride) for b, stride in zip(bins, strides, strict=True)) & (size - 1)  # type: ignore[return-value]


def _bin_limit(dtype: DTypeLike) -> float:
    """The largest bin number. Cells beyond it share the last bin, so close cells stay close."""
    return 2.0**17 if dtype == jnp.float32 else 2.0**28


def _bin_width(position: Vectors, present: Mask, search_distance: Scalar) -> Scalar:
    """The search distance, widened so that rounding in x / width cannot part two neighbours.

    That rounding error grows with the bin number, and so with the distance from the origin.
    """
    extent = largest(jnp.where(present, max_norm(position), 0)) / search_distance
    extent = jnp.minimum(2 * extent + 64, _bin_limit(position.dtype))
    return search_distance * (1 + 4 * float(jnp.finfo(position.dtype).eps) * extent)


def _bins(
    position: Vectors, width: Scalar, periods: Periods
) -> tuple[Int[Array, "d slots"], tuple[Count | None, ...]]:
    """Each cell's bin, and the number of bins along each periodic axis."""
    limit = _bin_limit(position.dtype)
    eps = float(jnp.finfo(position.dtype).eps)
    open_space = all(period is None for period in periods)
    bins: list[Labels] = []
    wraps: list[Count | None] = []
    for axis, (x, period) in enumerate(zip(position, periods, strict=True)):
        if period is None:
            slices = SLICES if open_space and axis == len(periods) - 1 else 1
            bins.append(jnp.floor(jnp.clip(x / width, -limit, limit) * slices).astype(jnp.int32))
            wraps.append(None)
        else:
            # A whole number of bins must fill the period, so they may be wider than `width`.
            wrap = jnp.clip(jnp.floor(period / (width + 8 * eps * period)), 1, limit / 2**4)
            bins.append(jnp.floor(x % period / period * wrap).astype(jnp.int32) % wrap.astype("i4"))
            wraps.append(wrap.astype(jnp.int32))
    return jnp.stack(bins), tuple(wraps)


def stable_sort(key: Labels, size: int) -> tuple[Labels, Labels]:
    """A stable sort of keys up to `size`: the sorted keys, and the slots they came from.

    A CPU sorts one operand three times as fast as two. So where they fit, the key goes into the
    high bits of a word and the slot into the low bits, which also breaks ties in slot order.
    """
    index = arange(len(key))
    shift = max(1, (len(key) - 1).bit_length())
    if shift + size.bit_length() <= 32:
        word = jnp.uint32
    elif jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
        word = jnp.uint64
    else:
        return lax.sort_key_val(key, index)
    packed = lax.sort((key.astype(word) << shift) | index.astype(word), is_stable=False)
    return (packed >> shift).astype(jnp.int32), (packed & ((1 << shift) - 1)).astype(jnp.int32)
