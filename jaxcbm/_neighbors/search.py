"""Fills the neighbour table from the sorted grid.

Two cells are neighbours if they are closer than the sum of their spans. Each run of candidates is
tested WORD at a time into a bit mask; slot k then takes the k-th set bit.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import arange, kept_apart, max_norm, squared_norm
from .._core.bits import U32, WORD, bits_below, kth_set_bit, pack, set_bits
from .._core.reductions import any_of, largest, smallest
from .grid import Grid, Periods, runs_around
from .table import (
    WIDTH,
    NeighborTable,
    blocks_in_use,
    layers_for,
    loop,
    rows_of,
    set_rows,
    set_tile,
    tile_of,
)


def fill_table(
    table: NeighborTable, grid: Grid, position: Array, span: Array, owned: Array, periods: Periods
) -> NeighborTable:
    """Rows for the `owned` cells, which are in the grid's order. `count` may exceed the slots."""
    block, depth = table.block, table.slots.shape[0]
    points = search_points(grid, position, span, periods)
    candidates = [repeated(values, grid.present) for values in points]

    def cell_of(place: Array) -> Array:
        return jnp.where(place >= grid.present, place - grid.present, place)

    def fill_block(b: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first = b * block
        own, wanted, key, bins = rows_of((points, owned, grid.key, grid.bins.T), first, block)
        low, length = runs_around(grid, key, bins.T)
        length, rows = jnp.where(wanted[None], length, 0), first + arange(block)
        places = [rows, rows + grid.present]
        slots, found = fill_rows(
            carry[0], first, candidates, own, low, length, rows, places, cell_of, periods
        )
        return slots, set_rows(carry[1], first, found)

    blocks = blocks_in_use(any_of(owned.reshape(-1, block)))
    slots, found = loop(blocks, fill_block, (table.slots, jnp.zeros_like(table.count)))
    return NeighborTable(slots, found, layers_for(found, block, depth))


def fill_rows(
    slots: Array,
    first: Array,
    candidates: list[Array],
    own: list[Array],
    low: Array,
    length: Array,
    cells: Array,
    own_places: list[Array],
    cell_of: Callable[[Array], Array],
    periods: Periods,
) -> tuple[Array, Array]:
    """Fills the rows from `first` on with the close ones among each cell's runs of candidates."""
    block, depth = len(cells), len(slots)

    def add_word(word: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slots, before = carry
        start = jnp.minimum(low + word * WORD, len(candidates[0]) - WORD)
        masks = close_to(candidates, own, start, periods) & bits_below(length - word * WORD)
        for place in own_places:
            bit = place[None] - start
            masks &= ~(bits_below(bit + 1) ^ bits_below(bit))
        ranks = _running_counts(masks, before)

        def fill_tile(layer: Array, slots: Array) -> Array:
            k = layer * WIDTH + arange(WIDTH)[None]

            def extract() -> Array:
                other = cell_of(_kth_candidate(masks, start, ranks, k))
                return jnp.where(k < ranks[-1][:, None], other, cells[:, None]).astype(U32)

            # Fused with the write in place, the extraction would run on one thread.
            other = kept_apart(layer < depth, extract)
            old = tile_of(slots, layer, first, block)
            return set_tile(slots, layer, first, jnp.where(k < before[:, None], old, other))

        last = layers_for(ranks[-1], block, depth)[0]
        return lax.fori_loop(smallest(before) // WIDTH, last, fill_tile, slots), ranks[-1]

    words = (largest(length.ravel()) + WORD - 1) // WORD
    return loop(words, add_word, (slots, jnp.zeros(block, jnp.int32)))


def search_points(grid: Grid, position: Array, span: Array, periods: Periods) -> list[Array]:
    """Coordinates and spans in float32, the spans widened by what that rounding can hide."""
    middle = lax.dynamic_index_in_dim(position, grid.present // 2, axis=1)
    offset = position - middle
    period = sum(p for p in periods if p is not None)
    slack = 8 * float(jnp.finfo(jnp.float32).eps) * (max_norm(offset) + span + period)
    return [values.astype(jnp.float32) for values in (*offset, span + slack)]


def repeated(values: Array, n: Array, spare: int = 0) -> Array:
    """The first n values twice over, so that a run is contiguous even where it wraps."""
    blank = jnp.zeros(2 * len(values) + WORD + spare, values.dtype)
    return set_rows(set_rows(blank, jnp.int32(0), values), n, values)


def close_to(candidates: list[Array], own: list[Array], start: Array, periods: Periods) -> Array:
    # Gathering slices, not single elements, lets the compiler use vector loads.
    dimensions = lax.GatherDimensionNumbers((2,), (), (0,))
    index = start.astype(U32)[..., None]
    *others, spans = (
        lax.gather(values, index, dimensions, (WORD,), mode="promise_in_bounds")
        for values in candidates
    )
    offsets = [
        nearest_image(other - mine[None, :, None], None if p is None else p.astype(jnp.float32))
        for other, mine, p in zip(others, own, periods, strict=False)
    ]
    return pack(squared_norm(offsets) <= (spans + own[-1][None, :, None]) ** 2)


def nearest_image(offset: Array, period: Array | None) -> Array:
    return offset if period is None else offset - period * jnp.round(offset / period)


def _running_counts(masks: Array, before: Array) -> list[Array]:
    ranks = [before]
    for mask in masks:
        ranks.append(ranks[-1] + set_bits(mask))
    # As one array, they are one kernel.
    return list(lax.optimization_barrier(jnp.stack(ranks)))


def _kth_candidate(masks: Array, start: Array, ranks: list[Array], k: Array) -> Array:
    """Finds the run by its running count, then bisects its word by population count."""
    word, base, skipped = masks[0, :, None], start[0, :, None], ranks[0][:, None]
    for run in range(1, len(masks)):
        reached = ranks[run][:, None] <= k
        word = jnp.where(reached, masks[run, :, None], word)
        base = jnp.where(reached, start[run, :, None], base)
        skipped = jnp.where(reached, ranks[run][:, None], skipped)
    return base + kth_set_bit(word, k - skipped)
