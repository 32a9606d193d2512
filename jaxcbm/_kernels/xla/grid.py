"""Sorts the cells by the keys of their bins, and finds the runs round each. See bins.py."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ..._core.arrays import arange, lookup, take
from ..._core.devices.kernels import Searched
from ..._core.numerics.reductions import count
from ..._core.typing import Count, Labels, Periods
from ..bins import KeyLayout, binned

SLICES = 2
RUN_KEYS = 2 * SLICES + 1  # a run covers the cell's own slice and SLICES on either side


class SortedCells(eqx.Module):
    order: Labels  # the old slot of each sorted slot; absent cells come last
    present: Count  # how many cells take part
    bins: Int[Array, "d slots"]  # sorted; it has no rows unless some axis is periodic
    key: Labels  # sorted
    start: Int[Array, " keys"]  # the first sorted slot of each key, and of RUN_KEYS + 1 keys more
    wraps: tuple[Count | None, ...]  # bins per period
    layout: KeyLayout = eqx.field(static=True)


def sort_into_bins(cells: Searched, periods: Periods) -> SortedCells:
    """A grid in which to find all neighbours among the cells that are present."""
    present = cells.present
    layout = KeyLayout.of(len(present), [period is not None for period in periods], SLICES)
    size = layout.keys
    key, bins, wraps, *_ = binned(cells, periods, layout)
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
    return SortedCells(
        order, n, take(bins, order) if periodic else bins[:0], key, start, wraps, layout
    )


def runs_around(
    grid: SortedCells, key: Int[Array, " rows"], bins: Int[Array, "d rows"]
) -> tuple[Int[Array, "runs rows"], Int[Array, "runs rows"]]:
    """The starts and lengths of the runs of sorted slots that hold these cells' neighbours.

    A run may pass the last cell, and then goes on with the first.
    """
    d = len(grid.wraps)
    size = grid.layout.keys
    if all(wrap is None for wrap in grid.wraps):
        # The hash is linear, so each run begins at a fixed offset from the cell's own key.
        shifts = [(*column, -SLICES) for column in itertools.product((-1, 0, 1), repeat=d - 1)]
        offsets = np.array(shifts) @ np.array(grid.layout.strides)
        first = ((key[None] + offsets.astype(np.int32)[:, None]) & (size - 1)).astype(jnp.uint32)
        low = lookup(grid.start, first)
        return low, lookup(grid.start, first + RUN_KEYS) - low

    # Across a periodic border the keys of adjacent bins jump, so each bin is a run of its own.
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=d)), np.int32).T
    around = bins[:, None, :] + steps[:, :, None]
    wrapped = [b if wrap is None else b % wrap for b, wrap in zip(around, grid.wraps, strict=True)]
    keys = grid.layout.key_of(jnp.stack(wrapped)).astype(jnp.uint32)
    # With under three bins to a period, a key comes up twice. Its later runs are emptied, or the
    # same neighbours would be listed twice.
    earlier = np.tri(3**d, k=-1, dtype=bool)[:, :, None]
    repeated = ((keys[:, None] == keys[None]) & earlier).any(1)
    low = lookup(grid.start, keys)
    return low, jnp.where(repeated, 0, lookup(grid.start, keys + 1) - low)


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
