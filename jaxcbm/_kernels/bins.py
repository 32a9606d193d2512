"""Gives each cell a hashed bin, so that after a sort each finds its neighbours in a few runs.

Bins are as wide as the search distance, so a cell's neighbours lie in the 3**d bins round it. Each
bin has a key, which is linear in its coordinates, modulo a power of two. The cells are sorted by
key, and that has three consequences:

- Space needs no box, and a stray cell costs nothing, since every bin has a key.
- Bins that follow each other along the last axis have consecutive keys. Their cells form one run
  of sorted slots, so a cell in open space reads 3**(d - 1) runs.
- Distant bins may share a key. That only adds candidates, which the distance test rejects.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Int

from .._core.arrays import max_norm
from .._core.devices.kernels import Searched
from .._core.numerics.reductions import largest
from .._core.typing import Count, Labels, Mask, PerCell, Periods, Scalar, Vectors

# Distances are tested in float32. A search radius is widened by this share of the numbers involved.
ROUNDING = 8 * float(np.finfo(np.float32).eps)


class KeyLayout(NamedTuple):
    """How many keys there are, and how bins get theirs."""

    keys: int  # a power of two, so that the modulo is a bit mask
    slices: int  # bins per search distance along the last axis: thinner bins trim the ends of a run
    strides: tuple[int, ...]  # how much the key grows with one bin along each axis

    @classmethod
    def of(cls, slots: int, periodic: Sequence[bool], slices: int = 2) -> "KeyLayout":
        """The strides are about those of a cube of all keys, so that few bins of a round tissue
        share one. They are odd, so that a sheet or a line along any axis spreads over all keys."""
        d = len(periodic)
        keys = max(1024, 2 ** math.ceil(math.log2(slots * slices / 2)))
        side = (keys / slices) ** (1 / d)
        row = int(slices * side) | 1
        strides = ((row * int(side) + int(0.38 * row)) | 1, row, 1)
        return cls(keys, 1 if any(periodic) else slices, strides[-d:])

    def key_of(self, bins: Int[Array, " d *cells"]) -> Int[Array, "*cells"]:
        # int32 wraps round, which is harmless modulo a power of two.
        terms = (b * stride for b, stride in zip(bins, self.strides, strict=True))
        return functools.reduce(jnp.add, terms) & (self.keys - 1)


class Binned(NamedTuple):
    key: Labels  # an absent cell has `KeyLayout.keys`, which is beyond all others and sorts it last
    bins: Int[Array, "d slots"]
    wraps: tuple[Count | None, ...]  # bins per period
    within: Vectors  # where in its bin each cell lies, from 0 to 1 along each axis
    reach: PerCell  # no neighbour is further away than this share of a bin's full width


def binned(cells: Searched, periods: Periods, layout: KeyLayout) -> Binned:
    tiny = jnp.finfo(cells.search_radius.dtype).tiny  # keeps the width positive with no cell there
    longest = largest(jnp.where(cells.present, cells.search_radius, tiny))
    width = _bin_width(cells.anchor, cells.present, 2 * longest)
    bins, wraps, within = _bins(cells.anchor, width, periods, layout.slices)
    key = jnp.where(cells.present, layout.key_of(bins), layout.keys)
    # What the width allows for rounding along one axis counts twice for a slanting distance.
    rounding = 2 * (width - 2 * longest)
    return Binned(key, bins, wraps, within, (cells.search_radius + longest + rounding) / width)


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
    position: Vectors, width: Scalar, periods: Periods, slices: int
) -> tuple[Int[Array, "d slots"], tuple[Count | None, ...], Vectors]:
    """Each cell's bin, the number of bins along each periodic axis, and the place in the bin."""
    limit = _bin_limit(position.dtype)
    eps = float(jnp.finfo(position.dtype).eps)
    bins: list[Labels] = []
    wraps: list[Count | None] = []
    within: list[PerCell] = []
    for axis, (x, period) in enumerate(zip(position, periods, strict=True)):
        wrap = None
        if period is None:
            scaled = jnp.clip(x / width, -limit, limit) * (
                slices if axis == len(periods) - 1 else 1
            )
        else:
            # A whole number of bins must fill the period, so they may be wider than `width`.
            fitting = jnp.clip(jnp.floor(period / (width + 8 * eps * period)), 1, limit / 2**4)
            scaled = x % period / period * fitting
            wrap = fitting.astype(jnp.int32)
        whole = jnp.floor(scaled)
        bins.append(whole.astype(jnp.int32) if wrap is None else whole.astype(jnp.int32) % wrap)
        wraps.append(wrap)
        within.append(scaled - whole)
    return jnp.stack(bins), tuple(wraps), jnp.stack(within)
