"""The kernel that sorts the cells into bins, and on a CPU then lists their neighbours."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, Int

from ..._core.arrays import arange
from ..._core.devices.kernels import Searched
from ..._core.typing import Labels, Periods
from ..bins import ROUNDING, KeyLayout, binned
from .launch import Kernel, KernelPhase, text

SLICES = 4
TILE = 16  # keys that one thread adds up
FAN = 64  # of the tree of counts above the tiles
ABSENT_BIN = 8  # absent cells go into bins of this size: ranking is quadratic in a bin's size
GROUP = 8  # rows of a list that are interleaved: as many as a CPU has lanes at most
SORT_BYTES = 80  # for each cell: a sort's results, and its counts and places
LIGHT = 8192  # a CPU's chunk, for a phase whose threads take a few nanoseconds


class Shape(NamedTuple):
    """What determines the source code and buffer sizes of a kernel on sorted cells."""

    rows: int
    periodic: tuple[bool, ...]  # by axis

    @classmethod
    def of(cls, rows: int, periods: Periods) -> "Shape":
        return cls(rows, tuple(period is not None for period in periods))

    @property
    def layout(self) -> KeyLayout:
        return KeyLayout.of(self.rows, self.periodic, SLICES)

    @property
    def tiles(self) -> int:
        """Enough for all keys, those of absent cells, and one more at which the last bin ends."""
        return (self.layout.keys + self.rows // ABSENT_BIN + 1) // TILE + 1

    @property
    def constants(self) -> dict[str, int | str]:
        return {
            "DIMENSION": len(self.periodic),
            "PERIODIC": int(any(self.periodic)),
            "SLICES": self.layout.slices,
        }

    @property
    def sizes(self) -> dict[str, int]:
        plane, row, _ = (0, 0, *self.layout.strides)[-3:]
        return {
            "rows": self.rows,
            "keys": self.layout.keys,
            "plane_stride": plane,
            "row_stride": row,
        }


class Sorted(NamedTuple):
    """All that runs.h reads, by the names that it has there."""

    order: Labels  # the slot at each place
    start: Int[Array, " keys"]  # the first place of each key
    sorted_key: Labels
    balls: Float32[Array, " numbers"]
    # The rest is None in open space. An open axis has zeros.
    sorted_bins: Int[Array, "d rows"] | None = None
    wraps: Int[Array, " d"] | None = None
    periods: Float32[Array, " 2*d"] | None = None  # and then their reciprocals

    def by_name(self) -> dict[str, Array]:
        return {name: value for name, value in self._asdict().items() if value is not None}


def sorted_shapes(shape: Shape) -> Sorted:
    d = len(shape.periodic)
    per_cell = jax.ShapeDtypeStruct((shape.rows,), np.int32)
    start = jax.ShapeDtypeStruct((shape.tiles * TILE,), np.int32)
    balls = jax.ShapeDtypeStruct((4 * _padded(shape),), np.float32)
    found = Sorted(per_cell, start, per_cell, balls)  # type: ignore[arg-type]
    if not any(shape.periodic):
        return found
    return found._replace(
        sorted_bins=jax.ShapeDtypeStruct((d, shape.rows), np.int32),  # type: ignore[arg-type]
        wraps=jax.ShapeDtypeStruct((d,), np.int32),  # type: ignore[arg-type]
        periods=jax.ShapeDtypeStruct((2 * d,), np.float32),  # type: ignore[arg-type]
    )


def sort_kernel(cells: Searched, periods: Periods, walks: bool) -> Kernel:
    """Its operands and results together hold all of `Sorted`."""
    rows = len(cells.present)
    shape = Shape.of(rows, periods)
    key, bins, wraps, within, reach = binned(cells, periods, shape.layout)
    operands = {
        "key": jnp.where(cells.present, key, key + arange(rows) // ABSENT_BIN),
        "position": cells.anchor,
        "search_radius": cells.search_radius,
    }
    if any(shape.periodic):
        lengths = jnp.array([0 if period is None else period for period in periods], np.float32)
        operands["bins"] = bins
        operands["wraps"] = jnp.array([0 if wrap is None else wrap for wrap in wraps], np.int32)
        operands["periods"] = jnp.concatenate([lengths, jnp.where(lengths > 0, 1 / lengths, 0)])
    elif not walks:
        operands["within"] = jnp.concatenate([within, reach[None]]).astype(np.float32)

    tiles = shape.tiles
    counts = tiles * TILE + tiles + (tiles // FAN + 1) + (tiles // FAN**2 + 1)
    kept = {n: a for n, a in sorted_shapes(shape).by_name().items() if n not in operands}
    scratch = {"counts": counts, "place": rows, "arrivals": rows}
    return Kernel(
        shape.constants
        | {"WALKS": int(walks), "TILE": TILE, "FAN": FAN, "ROUNDING": f"{ROUNDING}f"},
        [text("runs.h"), text("sort.h")],
        [
            KernelPhase("clear_counts", counts, 16 * LIGHT),
            KernelPhase("count_cells", rows, 2 * LIGHT),
            KernelPhase("count_tiles", tiles, LIGHT),
            KernelPhase("find_starts", tiles, LIGHT // 8),
            KernelPhase("fill_bins", rows, 2 * LIGHT),
            KernelPhase("rank_cells", rows, LIGHT // 4),
            KernelPhase("copy_in_order", rows, LIGHT // 2),
        ],
        shape.sizes | {"tiles": tiles, "padded": _padded(shape)},
        operands,
        kept | {name: jax.ShapeDtypeStruct((size,), np.int32) for name, size in scratch.items()},  # type: ignore[arg-type]
    )


def list_kernel(cells: Searched, periods: Periods, buffer: Array, renumbers: bool) -> Kernel:
    """It also gives `entries`, in the `buffer`, and `count`.

    If it `renumbers`, they are for the cells once those are put into the sorted order.
    """
    rows = len(cells.present)
    sort = sort_kernel(cells, periods, walks=False)
    lists = {
        "entries": jax.ShapeDtypeStruct(buffer.shape, buffer.dtype),
        "count": jax.ShapeDtypeStruct((rows,), np.int32),
    }
    return Kernel(
        {**sort.constants, "GROUP": GROUP},
        [*sort.text, text("list.h")],
        [*sort.phases, KernelPhase("list_neighbors", groups_of(rows), 12)],
        {**sort.sizes, "width": buffer.shape[1], "renumbers": int(renumbers)},
        {**sort.operands, "owned": cells.owned},
        {**sort.results, **lists},
        {"entries": buffer},
    )


def groups_of(rows: int) -> int:
    return math.ceil(rows / GROUP)


def _padded(shape: Shape) -> int:
    """A CPU reads a whole batch of candidates, even where it begins at the last cell."""
    return shape.rows + 8
