"""The kernel that works through the neighbour table. It only gathers.

A tile is worked in two stages. The first evaluates the potential, which vectorises. The second
multiplies and adds, in one variadic reduce. Left to fuse them, XLA makes scalar code that is four
times as slow, so on a CPU a conditional stands between them.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ..._core.arrays import arange, lookup, select, take
from ..._core.devices.kernels import PairEnds, PairSum, Sums
from ..._core.typing import Count, Slots
from .table import TiledTable, blocks_in_use, loop, rows_of, set_rows, tile_of

T = TypeVar("T")


def sweep(
    work: PairSum, values: PyTree, table: TiledTable, plain: bool, slots: Slots | None = None
) -> tuple[Sums, PyTree]:
    """As `Kernels.sum`, tile by tile. The table has rows for all cells, or for the `slots`."""
    stages, assemble, combines, dtype, total = work
    block = table.block
    depth = len(table.entries)
    zero = jnp.zeros((), dtype)
    owners = values if slots is None else take(values, slots)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> Sums:
        return tuple(f(a, b) for f, a, b in zip(combines, left, right, strict=True))

    def read(b: Count, layer: Count) -> PairEnds:
        first = b * block
        own = rows_of(owners, first, block)
        own = jax.tree.map(lambda a: jnp.broadcast_to(a[:, None], (block, table.width)), own)
        index = tile_of(table.entries, layer, first, block)
        cells = first + arange(block) if slots is None else rows_of(slots, first, block)
        side = jnp.sign(index.astype(jnp.int32) - cells[:, None])
        # The kernel is a fifth slower if it reads the indices for anything but the gathers, so
        # the empty entries are told from the row's count where they all come last.
        left = rows_of(table.count, first, block) - layer * table.width
        empty = side == 0 if table.gaps else arange(table.width)[None] >= left[:, None]
        return PairEnds(own, jax.tree.map(lambda a: lookup(a, index), values), empty, side)

    def add_tile(b: Count, layer: Count, carry: tuple[Sums, T]) -> tuple[Sums, T]:
        """To the sums of this block's rows."""
        used = layer < table.layers[b]
        # Each stage reads the tile anew, so that its gathers fuse into it and are never stored.
        results: list[Any] = []
        for stage in stages:
            results.append(table.kernels.apart(used, lambda f=stage: f(read(b, layer), *results)))  # type: ignore[misc]
        weights, extra = results[-1]
        terms = tuple(assemble(weights, read(b, layer)))
        before, total = carry
        if plain:
            pairs = zip(combines, terms, strict=True)
            rows = tuple(t.sum(1) if f is operator.add else t.max(1) for f, t in pairs)
            after = select(used, combine(before, rows), before)
        else:
            after = combine(before, lax.reduce(terms, (zero,) * len(terms), combine, (1,)))
        return after, jax.tree.map(operator.add, total, extra)

    def add_block(b: Count, carry: tuple[Sums, T]) -> tuple[Sums, T]:
        layers = depth if plain else table.layers_in(b)
        blank = (jnp.zeros(block, zero.dtype),) * len(combines)
        rows, total = loop(layers, functools.partial(add_tile, b), (blank, carry[1]))
        return set_rows(carry[0], b * block, rows), total

    blocks = len(table.layers) if plain else blocks_in_use(table.layers > 0)
    blank = (jnp.zeros(len(table.count), zero.dtype),) * len(combines)
    return loop(blocks, add_block, (blank, total))
