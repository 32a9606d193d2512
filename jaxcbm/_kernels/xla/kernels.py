"""`Kernels` that need no compiler but XLA.

XLA has no loop of its own length in each row, so these work on tiles of a padded table.
"""

import dataclasses
from types import ModuleType

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, PyTree, UInt32

from ..._core.arrays import (
    arange,
    compact,
    inverse,
    lookup,
    nearest_image,
    put,
    reorder,
    replace,
    squared_norm,
)
from ..._core.devices.kernels import UNSORTED_UP_TO, Kernels, PairSum, Searched, Sums, Table
from ..._core.numerics.reductions import any_of, count
from ..._core.typing import Labels, Mask, Periods, Slots, Vectors
from .grid import sort_into_bins, stable_sort
from .search import fill_from_all_pairs, fill_table
from .sweep import sweep
from .table import (
    PACKED_BLOCK,
    SMALL_BLOCK,
    WIDTH,
    Entries,
    Tile,
    TiledTable,
    empty_table,
    restrict,
    rows_apart,
)

REGION = 65536  # cells are only regrouped within so many places of the grid, which fit a cache
WIDTHS = 64  # rows are sorted into so many classes, by how many layers they fill
SEARCH_NUMBERS = 40  # that a search holds for each cell
FEW = 16  # up to one cell in so many is worth packing into a table of its own


@dataclasses.dataclass(frozen=True, kw_only=True)
class XlaKernels(Kernels):
    # Whether sums loop over all tiles, in use or not. JAX can then differentiate them by itself, in
    # any mode and to any order.
    plain: bool = False

    def __str__(self) -> str:
        return f"XLA's, for a {'GPU' if self.lockstep else 'CPU'}"

    def empty_table(
        self, like: Vectors, neighbors: int, periods: Periods, xp: ModuleType
    ) -> TiledTable:
        return empty_table(like.shape[-1], neighbors, self, xp)

    def search(
        self, old: Table, cells: Searched, periods: Periods, many_passes: bool
    ) -> tuple[TiledTable, Labels]:
        """A block of the table is as wide as its longest row. So where the table serves many
        passes, it pays to put cells with similar numbers of neighbours together."""
        assert isinstance(old, TiledTable)
        if len(cells.present) <= UNSORTED_UP_TO:
            return fill_from_all_pairs(old, cells, periods), arange(len(cells.present))
        grid = sort_into_bins(cells, periods)
        if not (many_passes and _can_regroup(old)):
            return fill_table(old, grid, cells, periods), grid.order
        places = _by_width(*reorder((old.count, cells.owned), grid.order))
        return fill_table(old, grid, cells, periods, places), reorder(grid.order, places)

    def search_in_place(self, cells: Searched, neighbors: int, periods: Periods) -> TiledTable:
        """A table for the cells in the order that they have."""
        empty = self.empty_table(cells.anchor, neighbors, periods, jnp)
        grid = sort_into_bins(cells, periods)
        return fill_table(empty, grid, cells, periods, inverse(grid.order, len(grid.order)))

    def refilled(
        self, table: Table, cells: Searched, periods: Periods, order: Labels, many_passes: bool
    ) -> Entries:
        assert isinstance(table, TiledTable)
        if not (many_passes and _can_regroup(table)):
            # The cells are in the grid's order already, and sorting them again leaves them so.
            return self.search(table, cells, periods, False)[0].entries
        # Cells in the same bin are listed in the order that they had before the search.
        before = reorder(cells, inverse(order, len(order)))
        grid = sort_into_bins(before, periods)
        places = reorder(inverse(grid.order, len(order)), order)
        return fill_table(table, grid, before, periods, places).entries

    def restricted(
        self, table: Table, rows: Slots, cells: Searched, periods: Periods
    ) -> TiledTable:
        assert isinstance(table, TiledTable)

        def overlap(own: UInt32[Array, "block 1"], others: Tile) -> Bool[Array, "block width"]:
            axes = zip(cells.anchor, periods, strict=True)
            offset = [nearest_image(lookup(a, others) - lookup(a, own), p) for a, p in axes]
            reach = lookup(cells.search_radius, others) + lookup(cells.search_radius, own)
            return squared_norm(offset) < reach**2

        return restrict(table, rows, overlap)

    def sum(
        self, work: PairSum, values: PyTree, table: Table, wanted: Mask | None = None
    ) -> tuple[Sums, PyTree]:
        assert isinstance(table, TiledTable)
        if wanted is None:
            return sweep(work, values, table, self.plain)
        room = len(wanted) // (FEW * PACKED_BLOCK) * PACKED_BLOCK

        def in_blocks() -> tuple[Sums, PyTree]:
            # The loops skip a block that has no layers.
            layers = jnp.where(any_of(wanted.reshape(-1, table.block)), table.layers, 0)
            return sweep(work, values, replace(table, layers=layers), self.plain)

        def packed() -> tuple[Sums, PyTree]:
            rows = compact(wanted, room)
            cells = jnp.minimum(rows, len(wanted) - 1)
            sums, total = sweep(work, values, rows_apart(table, rows), self.plain, cells)
            return put((jnp.zeros(len(wanted), work.dtype),) * len(sums), rows, sums), total

        return lax.cond(count(wanted) <= room, packed, in_blocks) if room else in_blocks()

    def bytes_per_cell(self, neighbors: int, size: int, pair_numbers: int) -> tuple[int, int]:
        """A search may copy the table. A CPU holds the temporaries of one tile's sum only."""
        table = 4 * neighbors
        pairs = neighbors * pair_numbers if self.lockstep else 0
        return table, table + size * (SEARCH_NUMBERS + pairs)


def _can_regroup(table: TiledTable) -> bool:
    return table.block >= SMALL_BLOCK and len(table.layers) > 1


def _by_width(last_count: Labels, owned: Mask) -> Labels:
    """The grid's places, widest rows first. The last table's counts stand in for the new ones."""
    layers = jnp.minimum((last_count + WIDTH - 1) // WIDTH, WIDTHS - 1)
    # A cell that had no row may be new, and is taken to have a wide one.
    layers = jnp.where(owned, jnp.where(layers > 0, layers, WIDTHS - 1), 0)
    key = arange(len(owned)) // REGION * WIDTHS + (WIDTHS - 1 - layers)
    return stable_sort(key, (len(owned) // REGION + 1) * WIDTHS)[1]
