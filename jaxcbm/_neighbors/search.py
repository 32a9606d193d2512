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

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Float32, Int, UInt32

from .._core.arrays import arange, inverse, kept_apart, max_norm, squared_norm, take
from .._core.bits import U32, WORD, bits_below, kth_set_bit, pack, set_bits
from .._core.reductions import any_of, largest, smallest
from .._core.typing import Count, Labels, Mask, PerCell, Scalar, Vectors
from .grid import Grid, Periods, runs_around
from .table import (
    WIDTH,
    Entries,
    NeighborTable,
    blocks_in_use,
    layers_for,
    lookup,
    loop,
    rows_of,
    set_rows,
    set_tile,
    tile_of,
)

# An array for each coordinate, and a last one for the search radius.
Points = list[Float32[Array, " points"]]


class _Candidates(NamedTuple):
    """The cells in the grid's order."""

    points: Points  # twice over
    present: Count  # how many there are
    slots: UInt32[Array, " slots"] | None  # None if the slots are in the grid's order too


def fill_table(
    table: NeighborTable,
    grid: Grid,
    position: Vectors,
    search_radius: PerCell,
    owned: Mask,
    periods: Periods,
    places: Labels | None = None,
) -> NeighborTable:
    """Rows for the `owned` cells. All arrays are in the grid's order.

    The table is for slots in the grid's order too, unless `places` gives each slot's place in it.
    A row's `count` is the true number of neighbours, even where the table has no room for them.
    """
    block = table.block
    points = _search_points(grid, position, search_radius, periods)
    slots = None
    cells = (points, owned, grid.key, grid.bins, arange(len(owned)))
    if places is not None:
        slots = inverse(places, len(places)).astype(U32)
        cells = take(cells, places)
    candidates = _Candidates([_twice_over(a, grid.present) for a in points], grid.present, slots)
    points, owned, keys, all_bins, all_places = cells

    def fill_block(b: Count, carry: tuple[Entries, Labels]) -> tuple[Entries, Labels]:
        entries, counts = carry
        first = b * block
        own, wanted, key, bins = rows_of((points, owned, keys, all_bins.T), first, block)
        place = first + arange(block) if places is None else rows_of(all_places, first, block)
        low, length = runs_around(grid, key, bins.T)
        runs = (low, jnp.where(wanted[None], length, 0))
        entries, found = _fill_rows(entries, first, own, place, runs, candidates, periods)
        return entries, set_rows(counts, first, found)

    blocks = blocks_in_use(any_of(owned.reshape(-1, block)))
    entries, counts = loop(blocks, fill_block, (table.slots, jnp.zeros_like(table.count)))
    return NeighborTable(entries, counts, layers_for(counts, block, len(entries)))


def _fill_rows(
    entries: Entries,
    first: Count,
    own: Points,
    own_place: Int[Array, " rows"],
    runs: tuple[Int[Array, "runs rows"], Int[Array, "runs rows"]],
    candidates: _Candidates,
    periods: Periods,
) -> tuple[Entries, Int[Array, " rows"]]:
    """Fills one block of rows, from `first` on, and counts the neighbours of each."""
    low, length = runs
    block = len(own[0])
    depth = len(entries)
    # The candidates list every cell twice, and a cell must skip both of its own copies.
    present = candidates.present
    own_places = (own_place, own_place + present)

    def add_word(
        word: Count, carry: tuple[Entries, Int[Array, " rows"]]
    ) -> tuple[Entries, Int[Array, " rows"]]:
        entries, before = carry
        # A short run is used up before the longest. Its start is kept in bounds, and its mask is
        # cleared, as are all bits past the end of a run.
        start = jnp.minimum(low + word * WORD, len(candidates.points[0]) - WORD)
        masks = _close_to(candidates.points, own, start, periods)
        masks &= bits_below(length - word * WORD)
        for place in own_places:
            # This clears one bit, or none if the cell lies outside the word.
            bit = place[None] - start
            masks &= ~(bits_below(bit + 1) ^ bits_below(bit))
        ranks = _running_counts(masks, before)

        def fill_tile(layer: Count, entries: Entries) -> Entries:
            k = layer * WIDTH + arange(WIDTH)[None]

            def extract() -> UInt32[Array, "rows width"]:
                place = _kth_candidate(masks, start, ranks, k)
                place = jnp.where(place >= present, place - present, place)
                return jnp.where(k < ranks[-1][:, None], place, own_place[:, None]).astype(U32)

            # Fused with the write in place, the extraction would run on one thread. Fused with the
            # lookup, it would not vectorise.
            other = kept_apart(layer < depth, extract)
            if candidates.slots is not None:
                other = lookup(candidates.slots, other)
            # The entries that earlier words have filled stay as they are.
            old = tile_of(entries, layer, first, block)
            return set_tile(entries, layer, first, jnp.where(k < before[:, None], old, other))

        # Only the layers between the shortest row so far and the longest row now can change.
        last = layers_for(ranks[-1], block, depth)[0]
        return lax.fori_loop(smallest(before) // WIDTH, last, fill_tile, entries), ranks[-1]

    words = (largest(length.ravel()) + WORD - 1) // WORD
    return loop(words, add_word, (entries, jnp.zeros(block, jnp.int32)))


def _search_points(
    grid: Grid, position: Vectors, search_radius: PerCell, periods: Periods
) -> Points:
    """The cells in float32, with search radii widened so that rounding hides no neighbour."""
    # Coordinates count from one of the cells, so a tissue far from the origin loses no digits.
    middle = lax.dynamic_index_in_dim(position, grid.present // 2, axis=1)
    offset = position - middle
    period = sum(p for p in periods if p is not None)
    rounding = 8 * float(jnp.finfo(jnp.float32).eps) * (max_norm(offset) + search_radius + period)
    return [values.astype(jnp.float32) for values in (*offset, search_radius + rounding)]


def _twice_over(values: Float32[Array, " slots"], n: Count) -> Float32[Array, " points"]:
    """The first n values twice, so that a run is contiguous even where it passes the last cell.

    A word of padding lets a run be read a whole word at a time.
    """
    blank = jnp.zeros(2 * len(values) + WORD, values.dtype)
    return set_rows(set_rows(blank, jnp.int32(0), values), n, values)


def _close_to(
    candidates: Points, own: Points, start: Int[Array, "runs rows"], periods: Periods
) -> UInt32[Array, "runs rows"]:
    """Masks in which bit j says whether candidate `start + j` is a neighbour of the row's cell."""
    # Gathering slices, not single elements, lets the compiler use vector loads.
    dimensions = lax.GatherDimensionNumbers((2,), (), (0,))
    index = start.astype(U32)[..., None]
    *others, search_radii = (
        lax.gather(values, index, dimensions, (WORD,), mode="promise_in_bounds")
        for values in candidates
    )
    offsets = [
        nearest_image(other - mine[None, :, None], None if p is None else p.astype(jnp.float32))
        for other, mine, p in zip(others, own, periods, strict=False)
    ]
    return pack(squared_norm(offsets) <= (search_radii + own[-1][None, :, None]) ** 2)


def nearest_image(offset: Float[Array, "*pairs"], period: Scalar | None) -> Float[Array, "*pairs"]:
    """The shortest of the offsets that differ by whole periods."""
    return offset if period is None else offset - period * jnp.round(offset / period)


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
