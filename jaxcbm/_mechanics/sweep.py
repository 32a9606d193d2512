"""The kernel that works through the neighbour table. It only gathers.

A tile is worked in two stages. The first evaluates the potential, which vectorises. The second
multiplies and adds, in one variadic reduce. Left to fuse them, XLA makes scalar code that is four
times as slow, so on a CPU a conditional stands between them.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from .._core.arrays import arange, select, squared_norm, take
from .._core.domain import Route
from .._core.typing import Count, Slots
from .._neighbors.search import nearest_image
from .._neighbors.table import (
    NeighborTable,
    blocks_in_use,
    lookup,
    loop,
    rows_of,
    set_rows,
    tile_of,
)
from .pairs import CellValues, Pair, PairArrays, PairLaw, PerPair

T = TypeVar("T")
Combine = Callable[[Array, Array], Array]  # elementwise, at any shape
Sums = tuple[Float[Array, " rows"], ...]  # one for each output of a term


class Graph(eqx.Module):
    """Which pairs there are, and how to loop over them."""

    table: NeighborTable
    halo: Route | None
    # "forward" loops over the tiles in use. "reverse" adds the pairwise reverse rule.
    # "plain" loops over all tiles, which JAX can differentiate in any mode and to any order.
    mode: str = eqx.field(static=True)
    cells: Slots | None = None  # whose rows the table holds, if not all. Forward only

    def share(self, values: T) -> T:
        """Per-cell arrays, with the values of other devices' cells filled in."""
        return values if self.halo is None else self.halo(values)


class PairTile(NamedTuple):
    """The values at both ends of the pairs in one tile of the table."""

    own: CellValues
    other: CellValues
    empty: Bool[Array, "rows width"]
    # 0 in an empty entry, else +1 from one end of the pair and -1 from the other.
    side: Int[Array, "rows width"]

    def offset(self, law: PairLaw) -> list[PerPair]:
        """The vector from the row's cell to its neighbour."""
        ends = zip(self.own.position, self.other.position, law.periods, strict=True)
        return [nearest_image(b - a, period) for a, b, period in ends]

    def pairs(self, law: PairLaw) -> Pair:
        return Pair(law, squared_norm(self.offset(law)), self.own, self.other, self.empty)


def sweep(
    stages: Sequence[Callable[..., Any]],
    assemble: Callable[[Any, PairTile], PairArrays],
    combines: Sequence[Combine],
    total: T,
    values: CellValues,
    graph: Graph,
    dtype: DTypeLike | None = None,
) -> tuple[Sums, T]:
    """Works through the table tile by tile, and returns a reduction by row and one over all pairs.

    Each stage gets the tile, and whatever the ones before have returned. The last returns
    the input of `assemble`, and something to add to `total`. The outputs of `assemble` are reduced
    along each row, starting from 0, each by its own function in `combines`. They have the `dtype`,
    which by default is that of the positions.
    """
    table = graph.table
    block = table.block
    depth = len(table.slots)
    zero = jnp.zeros((), dtype or values.position[0].dtype)
    owners = values if graph.cells is None else take(values, graph.cells)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> Sums:
        return tuple(f(a, b) for f, a, b in zip(combines, left, right, strict=True))

    def read(b: Count, layer: Count) -> PairTile:
        first = b * block
        own = rows_of(owners, first, block)
        own = jax.tree.map(lambda a: jnp.broadcast_to(a[:, None], (block, table.width)), own)
        index = tile_of(table.slots, layer, first, block)
        cells = first + arange(block) if graph.cells is None else rows_of(graph.cells, first, block)
        side = jnp.sign(index.astype(jnp.int32) - cells[:, None])
        # The kernel is a fifth slower if it reads the indices for anything but the gathers, so
        # the empty entries are told from the row's count where they all come last.
        left = rows_of(table.count, first, block) - layer * table.width
        empty = side == 0 if table.gaps else arange(table.width)[None] >= left[:, None]
        return PairTile(own, jax.tree.map(lambda a: lookup(a, index), values), empty, side)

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
        if graph.mode == "plain":
            pairs = zip(combines, terms, strict=True)
            rows = tuple(t.sum(1) if f is operator.add else t.max(1) for f, t in pairs)
            after = select(used, combine(before, rows), before)
        else:
            after = combine(before, lax.reduce(terms, (zero,) * len(terms), combine, (1,)))
        return after, jax.tree.map(operator.add, total, extra)

    def add_block(b: Count, carry: tuple[Sums, T]) -> tuple[Sums, T]:
        layers = depth if graph.mode == "plain" else table.layers_in(b)
        blank = (jnp.zeros(block, zero.dtype),) * len(combines)
        rows, total = loop(layers, functools.partial(add_tile, b), (blank, carry[1]))
        return set_rows(carry[0], b * block, rows), total

    blocks = len(table.layers) if graph.mode == "plain" else blocks_in_use(table.layers > 0)
    blank = (jnp.zeros(len(table.count), zero.dtype),) * len(combines)
    return loop(blocks, add_block, (blank, total))
