"""Fills the neighbour table from the sorted grid.

Two cells are neighbours if they are closer than the sum of their search radii. A plain search would
append each neighbour to its cell's row, which is a scatter and does not vectorise. Here each entry
of the table fetches its own neighbour instead:

1. The grid gives each cell a few runs of consecutive candidates.
2. WORD candidates of each run are tested at once, and the answers are kept as the bits of a mask.
3. Counting set bits tells how many neighbours come before each run.
4. Entry k of the row finds the run that holds the k-th neighbour, and then its bit in that mask.

Steps 2 to 4 repeat until the longest run is used up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float32, Int, UInt32

from ..._core.arrays import (
    arange,
    inverse,
    lookup,
    max_norm,
    nearest_image,
    reorder,
    squared_norm,
    take,
)
from ..._core.devices.kernels import Kernels, Searched
from ..._core.numerics.bits import U32, WORD, bits_below, kth_set_bit, pack, set_bits
from ..._core.numerics.reductions import any_of, largest, smallest
from ..._core.typing import Count, Labels, Mask, PerCell, Periods, Vectors
from ..bins import ROUNDING
from .grid import SortedCells, runs_around
from .table import (
    Entries,
    TiledTable,
    blocks_in_use,
    layers_for,
    loop,
    rows_of,
    set_rows,
    set_tile,
    tile_of,
)

# An array for each coordinate, and a last one for the search radius.
Points = list[Float32[Array, " points"]]
Words = list[Float32[Array, " runs #rows 32"]]  # likewise, for a word of candidates


class _Candidates(NamedTuple):
    """The cells in the grid's order."""

    points: Points  # each cell is listed twice: see `_twice_over`
    present: Count  # how many there are
    slots: UInt32[Array, " slots"] | None  # None if the slots are in the grid's order too


def fill_table(
    table: TiledTable,
    grid: SortedCells,
    cells: Searched,
    periods: Periods,
    places: Labels | None = None,
) -> TiledTable:
    """Rows for the owned cells, which the `grid` has sorted.

    The table is for slots in the grid's order, unless `places` gives each slot's place in it.
    A row's `count` is the true number of neighbours, even where the table has no room for them.
    """
    block = table.block
    position, search_radius, _, owned = reorder(cells, grid.order)
    points = _search_points(position, search_radius, grid.present // 2, periods)
    slots = None if places is None else inverse(places, len(places)).astype(U32)
    candidates = _Candidates([_twice_over(a, grid.present) for a in points], grid.present, slots)
    in_grid = (points, owned, grid.key, grid.bins)
    points, owned, keys, all_bins = in_grid if places is None else take(in_grid, places)

    def fill_block(first: Count, entries: Entries) -> tuple[Entries, Int[Array, " rows"]]:
        own, wanted, key, bins = rows_of((points, owned, keys, all_bins.T), first, block)
        place = first + arange(block) if places is None else rows_of(places, first, block)
        low, length = runs_around(grid, key, bins.T)
        runs = (low, jnp.where(wanted[None], length, 0))
        return _fill_rows(entries, first, own, place, runs, candidates, periods, table.kernels)

    return _block_by_block(table, owned, fill_block)


def fill_from_all_pairs(table: TiledTable, cells: Searched, periods: Periods) -> TiledTable:
    """As `fill_table`, for so few cells that a grid's runs would hold as many candidates."""
    block = table.block
    position, search_radius, present, owned = cells
    *axes, radius = _search_points(position, search_radius, jnp.argmax(present), periods)
    # No distance is within a radius of NaN.
    points = [*axes, jnp.where(present, radius, jnp.nan)]
    spare = -len(present) % WORD
    others = [jnp.pad(a, (0, spare), constant_values=jnp.nan).reshape(-1, 1, WORD) for a in points]
    start = jnp.broadcast_to(WORD * arange(len(others[0]))[:, None], (len(others[0]), block))

    def fill_block(first: Count, entries: Entries) -> tuple[Entries, Int[Array, " rows"]]:
        own, wanted = rows_of((points, owned), first, block)
        rows = first + arange(block)
        masks = _without(_close(others, own, periods), rows[None] - start)
        masks = jnp.where(wanted[None], masks, 0)
        return _extract(entries, first, masks, start, None, rows, None, table.kernels)

    return _block_by_block(table, owned, fill_block)


def _block_by_block(
    table: TiledTable,
    owned: Mask,
    fill_block: Callable[[Count, Entries], tuple[Entries, Int[Array, " rows"]]],
) -> TiledTable:
    """`fill_block` fills the rows from a first one on, and counts the neighbours of each."""

    def next_block(b: Count, carry: tuple[Entries, Labels]) -> tuple[Entries, Labels]:
        entries, found = fill_block(b * table.block, carry[0])
        return entries, set_rows(carry[1], b * table.block, found)

    blocks = blocks_in_use(any_of(owned.reshape(-1, table.block)))
    entries, counts = loop(blocks, next_block, (table.entries, jnp.zeros_like(table.count)))
    return TiledTable(entries, counts, layers_for(counts, table.block, entries), table.kernels)


def _fill_rows(
    entries: Entries,
    first: Count,
    own: Points,
    own_place: Int[Array, " rows"],
    runs: tuple[Int[Array, "runs rows"], Int[Array, "runs rows"]],
    candidates: _Candidates,
    periods: Periods,
    kernels: Kernels,
) -> tuple[Entries, Int[Array, " rows"]]:
    """One block of rows, from `first` on, a word of each run at a time."""
    low, length = runs

    def add_word(
        word: Count, carry: tuple[Entries, Int[Array, " rows"] | None]
    ) -> tuple[Entries, Int[Array, " rows"]]:
        entries, before = carry
        # A short run is used up before the longest. Its start is kept in bounds, and its mask is
        # cleared, as are all bits past the end of a run.
        start = jnp.minimum(low + word * WORD, len(candidates.points[0]) - WORD)
        masks = _close(_words_at(candidates.points, start), own, periods)
        masks &= bits_below(length - word * WORD)
        # The candidates list every cell twice, and a cell must skip both of its own copies.
        for place in (own_place, own_place + candidates.present):
            masks = _without(masks, place[None] - start)
        return _extract(entries, first, masks, start, before, own_place, candidates, kernels)

    words = (largest(length.ravel()) + WORD - 1) // WORD
    if kernels.lockstep:  # there is always a first word, so a GPU skips the loop's test for it
        return lax.fori_loop(jnp.int32(1), words, add_word, add_word(jnp.int32(0), (entries, None)))
    return loop(words, add_word, (entries, jnp.zeros_like(own_place)))


def _without(
    masks: UInt32[Array, "runs rows"], bit: Int[Array, "runs rows"]
) -> UInt32[Array, "runs rows"]:
    """Clears one bit, or none if it lies outside the word."""
    return masks & ~(bits_below(bit + 1) ^ bits_below(bit))


def _extract(
    entries: Entries,
    first: Count,
    masks: UInt32[Array, "runs rows"],
    start: Int[Array, "runs rows"],
    before: Int[Array, " rows"] | None,
    own_place: Int[Array, " rows"],
    candidates: _Candidates | None,
    kernels: Kernels,
) -> tuple[Entries, Int[Array, " rows"]]:
    """Lists the candidates in `masks` after the entries `before`, and gives the rows' new counts.

    Without `candidates`, a candidate's place is its slot.
    """
    block = len(own_place)
    depth, _, width = entries.shape
    ranks = _running_counts(masks, jnp.zeros_like(own_place) if before is None else before)

    def fill_tile(layer: Count, entries: Entries) -> Entries:
        k = layer * width + arange(width)[None]

        def places() -> UInt32[Array, "rows width"]:
            place = _kth_candidate(masks, start, ranks, k)
            if candidates is not None:
                place = jnp.where(place >= candidates.present, place - candidates.present, place)
            return jnp.where(k < ranks[-1][:, None], place, own_place[:, None]).astype(U32)

        # Fused with the write in place, the extraction would run on one thread. Fused with the
        # lookup, it would not vectorise.
        other = kernels.apart(layer < depth, places)
        if candidates is not None and candidates.slots is not None:
            other = lookup(candidates.slots, other)
        if before is not None:
            other = jnp.where(k < before[:, None], tile_of(entries, layer, first, block), other)
        return set_tile(entries, layer, first, other)

    if kernels.lockstep:
        return fill_tile(jnp.int32(0), entries), ranks[-1]
    # Only the layers between the shortest row so far and the longest row now can change.
    lowest = jnp.int32(0) if before is None else smallest(before) // width
    last = layers_for(ranks[-1], block, entries)[0]
    return lax.fori_loop(lowest, last, fill_tile, entries), ranks[-1]


def _search_points(
    position: Vectors, search_radius: PerCell, reference: Count, periods: Periods
) -> Points:
    """The cells in float32, with search radii widened so that rounding hides no neighbour."""
    # Coordinates count from one of the cells, so a tissue far from the origin loses no digits.
    middle = lax.dynamic_index_in_dim(position, reference, axis=1)
    offset = position - middle
    period = sum(p for p in periods if p is not None)
    rounding = ROUNDING * (max_norm(offset) + search_radius + period)
    return [values.astype(jnp.float32) for values in (*offset, search_radius + rounding)]


def _twice_over(values: Float32[Array, " slots"], n: Count) -> Float32[Array, " points"]:
    """The first n values twice, so that a run is contiguous even where it passes the last cell.

    A word of padding lets a run be read a whole word at a time.
    """
    blank = jnp.zeros(2 * len(values) + WORD, values.dtype)
    return set_rows(set_rows(blank, jnp.int32(0), values), n, values)


def _words_at(points: Points, start: Int[Array, "runs rows"]) -> Words:
    # Gathering slices, not single elements, lets the compiler use vector loads.
    dimensions = lax.GatherDimensionNumbers((2,), (), (0,))
    index = start.astype(U32)[..., None]
    return [lax.gather(a, index, dimensions, (WORD,), mode="promise_in_bounds") for a in points]


def _close(words: Words, own: Points, periods: Periods) -> UInt32[Array, "runs rows"]:
    """Masks in which bit j says whether the word's candidate j is a neighbour of the row's cell."""
    *others, search_radii = words
    offsets = [
        nearest_image(other - mine[None, :, None], None if p is None else p.astype(jnp.float32))
        for other, mine, p in zip(others, own, periods, strict=False)
    ]
    return pack(squared_norm(offsets) <= (search_radii + own[-1][None, :, None]) ** 2)


def _running_counts(
    masks: UInt32[Array, "runs rows"], before: Int[Array, " rows"]
) -> list[Int[Array, " rows"]]:
    """How many neighbours each row has before each run, and last how many after all of them."""
    ranks = [before]
    for mask in masks:
        ranks.append(ranks[-1] + set_bits(mask))
    # Stacked behind a barrier, all the counts are computed in one kernel.
    return list(lax.optimization_barrier(jnp.stack(ranks)))


def _kth_candidate(
    masks: UInt32[Array, "runs rows"],
    start: Int[Array, "runs rows"],
    ranks: list[Int[Array, " rows"]],
    k: Int[Array, "1 width"],
) -> Int[Array, "rows width"]:
    """The place among the candidates of each row's k-th neighbour, if these masks hold it."""
    word = masks[0, :, None]
    base = start[0, :, None]
    skipped = ranks[0][:, None]
    # It is in the last run that has at most k neighbours before it.
    for run in range(1, len(masks)):
        reached = ranks[run][:, None] <= k
        word = jnp.where(reached, masks[run, :, None], word)
        base = jnp.where(reached, start[run, :, None], base)
        skipped = jnp.where(reached, ranks[run][:, None], skipped)
    return base + kth_set_bit(word, k - skipped)
