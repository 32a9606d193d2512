"""Generated kernels for a GPU: a search only sorts the cells, and each sum walks the bins.

So nothing is stored for a pair, and no row can overflow. A sort costs a GPU much less than a sum.
Where the table's skins are wide, each sum therefore sorts anew, into bins as wide as the range.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax

from ..._core.arrays import arange, inverse, reorder, replace
from ..._core.devices.kernels import UNSORTED_UP_TO, Searched, Table
from ..._core.typing import Labels, Mask, PerCell, Periods, Slots, Vectors
from ..xla.kernels import XlaKernels
from ..xla.table import TiledTable
from .either import either
from .kernels import GeneratedKernels
from .launch import Kernel, KernelPhase, launch, text
from .sorting import LIGHT, SORT_BYTES, Shape, Sorted, sort_kernel, sorted_shapes

TABLE_BYTES = 52  # for each cell: a ball, up to four keys, its own key, three bins, and its place


class Bins(NamedTuple):
    sorted: Sorted
    present: Mask
    periods: Periods


class BinTable(Table):
    """Its `count` is 1 for a cell that has a row."""

    entries: Bins
    neighbors: int = eqx.field(static=True)  # the width of XLA's table, should a sum need one


@dataclasses.dataclass(frozen=True, kw_only=True)
class WalkingKernels(GeneratedKernels):
    lists_pairs = False

    def __str__(self) -> str:
        return "generated, for a GPU"

    def empty_table(
        self, like: Vectors, neighbors: int, periods: Periods, xp: ModuleType
    ) -> BinTable:
        rows = like.shape[-1]
        shapes = sorted_shapes(Shape.of(rows, periods))
        zeros = jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), (shapes, periods))
        bins = Bins(zeros[0], xp.zeros(rows, bool), zeros[1])
        return BinTable(bins, xp.zeros(rows, np.int32), neighbors)

    def search(
        self, old: Table, cells: Searched, periods: Periods, many_passes: bool
    ) -> tuple[BinTable, Labels]:
        table = self._in_place(old, cells, periods)
        unmoved = arange(len(cells.present))
        if len(unmoved) <= UNSORTED_UP_TO:
            return table, unmoved
        order = table.entries.sorted.order
        present, count = reorder((table.entries.present, table.count), order)
        in_order = table.entries.sorted._replace(order=unmoved)
        entries = table.entries._replace(sorted=in_order, present=present)
        return replace(table, entries=entries, count=count), order

    def refilled(
        self, table: Table, cells: Searched, periods: Periods, order: Labels, many_passes: bool
    ) -> Bins:
        # The cells are in order already, and a stable sort leaves them so.
        return self._in_place(table, cells, periods).entries

    def restricted(self, table: Table, rows: Slots, cells: Searched, periods: Periods) -> BinTable:
        return self._in_place(table, cells, periods)

    def narrowed(self, table: Table, balls: Callable[[], tuple[Vectors, PerCell]]) -> BinTable:
        _, present, periods = table.entries
        return self._in_place(table, Searched(*balls(), present, table.count > 0), periods)

    def rows_of(self, table: BinTable) -> Kernel:
        shape = Shape.of(len(table.count), table.entries.periods)
        return Kernel(
            shape.constants | {"WALKS": 1},
            [text("runs.h")],
            [KernelPhase("pack_cells", shape.rows, LIGHT), KernelPhase("add_up", shape.rows, 64)],
            shape.sizes,
            table.entries.sorted.by_name() | {"count": table.count},
        )

    def as_tiles(self, table: BinTable, xla: XlaKernels) -> TiledTable:
        found, present, periods = table.entries
        rows = len(present)
        balls = reorder(found.balls.reshape(-1, 4)[:rows].T, inverse(found.order, rows))
        cells = Searched(balls[: len(periods)], balls[3], present, table.count > 0)
        periods = jax.tree.map(lambda period: period.astype(np.float32), periods)
        return xla.search_in_place(cells, table.neighbors, periods)

    def bytes_per_cell(self, neighbors: int, size: int, pair_numbers: int) -> tuple[int, int]:
        return TABLE_BYTES, SORT_BYTES

    def _in_place(self, old: Table, cells: Searched, periods: Periods) -> BinTable:
        """A table for the cells in the order that they have."""
        assert isinstance(old, BinTable)

        def generated(architecture: str | None, operands: Any) -> Sorted:
            cells, periods = operands
            kernel = sort_kernel(cells, periods, walks=True)
            known = {**kernel.operands, **launch(kernel, architecture)}
            return Sorted(*map(known.get, Sorted._fields))  # type: ignore[arg-type]

        cells, periods = lax.stop_gradient((cells, periods))
        like = sorted_shapes(Shape.of(len(cells.present), periods))
        found = either(generated, None, self.architecture, (cells, periods), like)
        bins = Bins(found, cells.present, periods)
        return BinTable(bins, cells.owned.astype(np.int32), old.neighbors)
