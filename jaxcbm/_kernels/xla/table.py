"""XLA's neighbour table, and the loop over its tiles.

The table has a row for each cell's slot, and an entry in that row for each neighbour. The rows are
cut into blocks and the entries into layers; one layer of one block is a tile. Loops visit
only the tiles in use, so spare capacity costs memory but no time, and a tile's temporaries stay in
the cache. For a GPU the whole table is one tile, so that there is nothing to loop over.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, UInt32

from ..._core.arrays import arange, inverse, lookup, replace, take
from ..._core.devices.kernels import Kernels, Table
from ..._core.numerics.reductions import largest
from ..._core.typing import Count, Slots

T = TypeVar("T")
WIDTH = 4  # of a layer: wider ones are more often half empty
CPU_BLOCK = 4096
SMALL_BLOCK = 1024  # for tables of up to SMALL_TABLE rows, whose last block would be mostly empty
SMALL_TABLE = 16384
PACKED_BLOCK = 1024  # for a table of some of the rows
TINY_BLOCK = 64  # the least. A table of up to SMALL_BLOCK rows is cut in four

Entries = UInt32[Array, "layers rows width"]
Tile = UInt32[Array, "block width"]
# Given a block's cells as a column, and a tile of their neighbours: which pairs to keep.
PairFilter = Callable[[UInt32[Array, "block 1"], Tile], Bool[Array, "block width"]]


class TiledTable(Table):
    """Row i lists cell i's neighbours. An empty entry holds i itself."""

    entries: Entries  # each is the slot of a neighbour
    layers: Int[Array, " blocks"]  # layers in use in each block of rows
    kernels: Kernels = eqx.field(static=True)
    gaps: bool = eqx.field(static=True, default=False)  # if not, a row's empty entries come last

    @property
    def block(self) -> int:
        return self.count.shape[0] // self.layers.shape[0]

    @property
    def width(self) -> int:
        return self.entries.shape[-1]

    def layers_in(self, block: Count) -> Count | int:
        """How many layers a loop must visit in the block of this number."""
        return 1 if self.kernels.lockstep else self.layers[block]

    def without_pairs(self) -> "TiledTable":
        count, layers = map(jnp.zeros_like, (self.count, self.layers))
        entries = self.entries[..., :1] if self.kernels.lockstep else self.entries
        return TiledTable(entries, count, layers, self.kernels)


def block_size(rows: int, kernels: Kernels, largest: int = CPU_BLOCK) -> int:
    if rows <= SMALL_TABLE:
        largest = min(
            largest, SMALL_BLOCK, max(rows // 4, TINY_BLOCK) if rows <= SMALL_BLOCK else rows
        )
    return rows if kernels.lockstep or rows % largest else largest


def empty_table(rows: int, neighbors: int, kernels: Kernels, xp: ModuleType) -> TiledTable:
    block = block_size(rows, kernels)
    # A small tile costs more to start than to work through, so it is made wider.
    widest = WIDTH if rows > SMALL_BLOCK else 8 if block > TINY_BLOCK else 16
    width = neighbors if kernels.lockstep else math.gcd(neighbors, widest)
    return TiledTable(
        xp.zeros((neighbors // width, rows, width), jnp.uint32),
        xp.zeros(rows, jnp.int32),
        xp.zeros(rows // block, jnp.int32),
        kernels,
    )


def as_tiles(
    by_row: Int[Array, "rows width"], count: Int[Array, " rows"], kernels: Kernels
) -> TiledTable:
    """The table whose rows begin with these entries."""
    rows, neighbors = by_row.shape
    like = jax.eval_shape(lambda: empty_table(rows, neighbors, kernels, jnp))
    by_row = jnp.where(arange(neighbors)[None] < count[:, None], by_row, arange(rows)[:, None])
    entries = by_row.astype(jnp.uint32).reshape(rows, -1, like.width).swapaxes(0, 1)
    return TiledTable(entries, count, layers_for(count, like.block, entries), kernels)


def layers_for(count: Int[Array, " rows"], block: int, like: Entries) -> Int[Array, " blocks"]:
    """The layers that the longest row of each block fills, of those that `like` has."""
    depth, _, width = like.shape
    return jnp.minimum(
        lax.div(largest(count.reshape(-1, block)) + width - 1, jnp.int32(width)), depth
    )


def blocks_in_use(flags: Bool[Array, " blocks"]) -> Count | int:
    """How many blocks a loop must visit to reach the last flagged one."""
    if len(flags) == 1:
        return 1
    return largest(jnp.where(flags, arange(len(flags)) + 1, 0))


def rows_apart(table: TiledTable, rows: Slots) -> TiledTable:
    """A table of only these rows, whose entries still refer to the slots of all cells."""
    depth, total, _ = table.entries.shape
    count = jnp.where(rows < total, take(table.count, rows), 0)
    rows = jnp.minimum(rows, total - 1).astype(jnp.uint32)
    entries = jnp.take(table.entries, rows, axis=1, mode="clip")
    # Past the layers of its own block, a row holds stale entries. In its new block those
    # layers may be in use, so they are emptied.
    filled = table.width * arange(depth)[:, None, None] < count[None, :, None]
    entries = jnp.where(filled, entries, rows[None, :, None])
    block = block_size(len(rows), table.kernels, PACKED_BLOCK)
    return TiledTable(entries, count, layers_for(count, block, entries), table.kernels)


def rows_of(tree: T, first: Count, size: int) -> T:
    cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda a: cut(a, first, size), tree)


def set_rows(tree: T, first: Count, values: T) -> T:
    paste = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda a, v: paste(a, v, first, 0), tree, values)


def tile_of(entries: Entries, layer: Count, first: Count, block: int) -> Tile:
    start = (layer, first, jnp.int32(0))
    return lax.dynamic_slice(
        entries, start, (1, block, entries.shape[-1]), allow_negative_indices=False
    )[0]


def set_tile(entries: Entries, layer: Count, first: Count, tile: Tile) -> Entries:
    start = (layer, first, jnp.int32(0))
    return lax.dynamic_update_slice(entries, tile[None], start, allow_negative_indices=False)


def loop(stop: Count | int, body: Callable[[Count, T], T], value: T) -> T:
    """`fori_loop` with an int32 counter. A Python `stop` keeps it reverse-differentiable."""
    if isinstance(stop, int) and stop == 1:
        return body(jnp.int32(0), value)
    if isinstance(stop, int):
        return lax.scan(lambda carry, k: (body(k, carry), None), value, arange(stop))[0]
    return lax.fori_loop(jnp.int32(0), stop, body, value)


def restrict(table: TiledTable, rows: Slots, keep: PairFilter) -> TiledTable:
    """The pairs with both cells in `rows`, renumbered, of which `keep(cells, others)` holds.

    A dropped pair leaves an empty entry where it was, so the new table has gaps.
    """
    size = len(rows)
    block = block_size(size, table.kernels, PACKED_BLOCK)
    depth, total, _ = table.entries.shape
    place = inverse(rows, total).astype(jnp.uint32)
    count = jnp.where(rows < total, take(table.count, rows), 0)
    blank = jnp.zeros((depth, size, table.width), jnp.uint32)
    new = TiledTable(blank, count, layers_for(count, block, blank), table.kernels, gaps=True)
    flat = table.entries.reshape(depth * total, table.width)

    def fill_block(b: Count, entries: Entries) -> Entries:
        first = b * block
        source, filled = rows_of((jnp.minimum(rows, total - 1), count), first, block)
        itself = (first + arange(block)).astype(jnp.uint32)[:, None]

        def fill_tile(layer: Count, entries: Entries) -> Entries:
            other = lookup(place, jnp.take(flat, layer * total + source, axis=0, mode="clip"))
            kept = (other < size) & (layer * table.width < filled[:, None])
            kept &= keep(itself, jnp.where(kept, other, itself))
            return set_tile(entries, layer, first, jnp.where(kept, other, itself))

        return loop(new.layers_in(b), fill_tile, entries)

    return replace(new, entries=loop(blocks_in_use(new.layers > 0), fill_block, blank))
