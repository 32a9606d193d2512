"""Gives each cell a hashed bin, so that after a sort each finds its neighbours in a few runs.

Bins are as wide as the search distance, so a cell's neighbours lie in the 3**d bins round it. Each
bin has a key, which is linear in its coordinates, modulo a power of two. The cells are sorted by
key, and that has three consequences:

- Space needs no box, and a stray cell costs nothing, since every bin has a key.
- Bins that follow each other along the last axis have consecutive keys. Their cells form one run
  of sorted slots, so a cell in open space reads 3**(d - 1) runs.
- Distant bins may share a key. That only adds candidates, which the distance test rejects.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Int

from .._core.arrays import max_norm
from .._core.kernels import Searched
from .._core.reductions import largest
from .._core.typing import Count, Labels, Mask, Periods, Scalar, Vectors

SLICES = 2  # bins per search distance along the last axis: thinner bins trim the ends of a run
RUN_KEYS = 2 * SLICES + 1  # a run covers the cell's own slice and SLICES on either side
# Distances are tested in float32. A search radius is widened by this share of the numbers involved.
ROUNDING = 8 * float(np.finfo(np.float32).eps)


class Binned(NamedTuple):
    key: Labels  # an absent cell has `key_count`, which is beyond all others and sorts it last
    bins: Int[Array, "d slots"]
    wraps: tuple[Count | None, ...]  # bins per period


def binned(cells: Searched, periods: Periods) -> Binned:
    size = key_count(len(cells.present))
    tiny = jnp.finfo(cells.search_radius.dtype).tiny  # keeps the width positive with no cell there
    search_distance = 2 * largest(jnp.where(cells.present, cells.search_radius, tiny))
    width = _bin_width(cells.anchor, cells.present, search_distance)
    bins, wraps = _bins(cells.anchor, width, periods)
    return Binned(jnp.where(cells.present, key_of(bins, size), size), bins, wraps)


def slices_for(periodic: Iterable[bool]) -> int:
    """From whether each axis is periodic."""
    return 1 if any(periodic) else SLICES


def key_count(slots: int) -> int:
    """At least a key for each slot, and a power of two, so that the modulo is a bit mask."""
    return max(1024, 2 ** math.ceil(math.log2(slots)))


def key_strides(d: int, size: int) -> Int[np.ndarray, " d"]:
    """How much the key grows with one bin along each axis.

    The strides are about those of a cube of `size` bins, so that few bins of a round tissue share
    a key. They are odd, so that a sheet or a line of cells along any axis spreads over all keys.
    """
    side = (size / SLICES) ** (1 / d)
    row = int(SLICES * side) | 1
    return np.array([(row * int(side) + int(0.38 * row)) | 1, row, 1][-d:])


def key_of(bins: Int[Array, " d *cells"], size: int) -> Int[Array, "*cells"]:
    strides = key_strides(len(bins), size)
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
    bins: list[Labels] = []
    wraps: list[Count | None] = []
    for axis, (x, period) in enumerate(zip(position, periods, strict=True)):
        if period is None:
            slices = slices_for(p is not None for p in periods) if axis == len(periods) - 1 else 1
            bins.append(jnp.floor(jnp.clip(x / width, -limit, limit) * slices).astype(jnp.int32))
            wraps.append(None)
        else:
            # A whole number of bins must fill the period, so they may be wider than `width`.
            wrap = jnp.clip(jnp.floor(period / (width + 8 * eps * period)), 1, limit / 2**4)
            bins.append(jnp.floor(x % period / period * wrap).astype(jnp.int32) % wrap.astype("i4"))
            wraps.append(wrap.astype(jnp.int32))
    return jnp.stack(bins), tuple(wraps)
