"""Generated kernels for a CPU: a search lists each cell's neighbours, and sums read the lists."""

import dataclasses
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ..._core.arrays import arange, reorder
from ..._core.devices.kernels import UNSORTED_UP_TO, Searched, Table
from ..._core.typing import Labels, Periods, Slots, Vectors
from ..xla.grid import sort_into_bins
from ..xla.kernels import XlaKernels
from ..xla.table import TiledTable, as_tiles
from .either import either
from .kernels import GeneratedKernels
from .launch import Kernel, KernelPhase, launch
from .sorting import GROUP, SORT_BYTES, groups_of, list_kernel

Lists = Int[Array, "groups width 8"]  # as list.h lays them out


@dataclasses.dataclass(frozen=True, kw_only=True)
class ListingKernels(GeneratedKernels):
    def __str__(self) -> str:
        return "generated, for a CPU"

    def empty_table(self, like: Vectors, neighbors: int, periods: Periods, xp: ModuleType) -> Table:
        rows = like.shape[-1]
        return Table(xp.zeros((groups_of(rows), neighbors, GROUP), np.int32), xp.zeros(rows, "i4"))

    def search(
        self, old: Table, cells: Searched, periods: Periods, many_passes: bool
    ) -> tuple[Table, Labels]:
        return _listed(old, cells, periods, renumbers=len(cells.present) > UNSORTED_UP_TO)

    def refilled(
        self, table: Table, cells: Searched, periods: Periods, order: Labels, many_passes: bool
    ) -> Lists:
        # The cells are in order already, and a stable sort leaves them so.
        return self.search(table, cells, periods, many_passes)[0].entries

    def restricted(self, table: Table, rows: Slots, cells: Searched, periods: Periods) -> Table:
        # A new search rounds differently, and so may list a few more of the pairs at its very edge.
        width = table.entries.shape[1] + 8
        empty = self.empty_table(cells.anchor, width, periods, jnp)
        return _listed(empty, cells, periods, renumbers=False)[0]

    def rows_of(self, table: Table) -> Kernel:
        groups, width, _ = table.entries.shape
        return Kernel(
            {"WALKS": 0, "GROUP": GROUP},
            [],
            [KernelPhase("add_up", groups, 24)],
            {"rows": len(table.count), "width": width},
            {"entries": table.entries, "count": table.count},
        )

    def as_tiles(self, table: Table, xla: XlaKernels) -> TiledTable:
        by_row = table.entries.swapaxes(1, 2).reshape(-1, table.entries.shape[1])
        return as_tiles(by_row[: len(table.count)], table.count, xla)

    def bytes_per_cell(self, neighbors: int, size: int, pair_numbers: int) -> tuple[int, int]:
        return 4 * neighbors, SORT_BYTES


def _listed(old: Table, cells: Searched, periods: Periods, renumbers: bool) -> tuple[Table, Labels]:
    rows = len(cells.present)

    def generated(architecture: str | None, operands: Any) -> tuple[Table, Labels]:
        buffer, cells, periods = operands
        found = launch(list_kernel(cells, periods, buffer, renumbers), architecture)
        return Table(found["entries"], found["count"]), found["order"]

    def in_xla(xla: XlaKernels, operands: Any) -> tuple[Table, Labels]:
        buffer, cells, periods = operands
        groups, width, _ = buffer.shape
        order = sort_into_bins(cells, periods).order
        tiles = xla.search_in_place(reorder(cells, order) if renumbers else cells, width, periods)
        by_row = tiles.entries.swapaxes(0, 1).reshape(rows, width).astype(np.int32)
        by_row = jnp.where(
            arange(width)[None] < tiles.count[:, None], by_row, arange(rows)[:, None]
        )
        by_row = jnp.pad(by_row, ((0, groups * GROUP - rows), (0, 0)))
        return Table(by_row.reshape(groups, GROUP, width).swapaxes(1, 2), tiles.count), order

    operands = lax.stop_gradient((old.entries, cells, periods))
    table, order = either(generated, in_xla, None, operands, (old, old.count))
    return table, order if renumbers else arange(rows)
