"""Mends the table round a few cells that were born or left their leash, in place of a rebuild.

Such a cell gets a new anchor and becomes loose: its place in the grid no longer counts, and every
search tests it directly. Only the rows within reach of it are searched again.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import arange, compact, in_place_if, kept_apart, put, take
from .._core.bits import U32, WORD
from .._core.reductions import any_of, count, largest
from .grid import Grid, keys_of, runs_around
from .search import close_to, fill_rows, repeated, search_points
from .table import Table, layers_for, set_rows

MOVED, LOOSE, ROWS = WORD, 6 * WORD, 512  # the most cells per patch, since a rebuild, and searched
SMALLEST = 8192  # for fewer slots a rebuild costs as little


class Patches(NamedTuple):
    grid: Grid
    loose: Array
    loose_slots: Array  # the loose cells, then slots past the end


def no_patches(grid: Grid, slots: int, xp: Any = jnp) -> Patches:
    return Patches(grid, xp.zeros(slots, bool), xp.full(LOOSE, slots, jnp.int32))


def can_patch(patches: Patches, moved: Array, span: Array) -> Array:
    room = jnp.minimum(MOVED, count(patches.loose_slots >= len(moved)))
    return (count(moved) <= room) & (2 * largest(jnp.where(moved, span, 0)) <= patches.grid.reach)


def patch(
    table: Table, patches: Patches, anchor: Array, span: Array, alive: Array, moved: Array
) -> tuple[Table, Patches, Array]:
    """`anchor` and `span` are the new ones. Also returns whether the patch was complete."""
    grid, slots, periods = patches.grid, len(alive), (None,) * len(anchor)
    movers = compact(moved, MOVED)
    # A cell that was loose before must not be listed twice.
    listed = jnp.concatenate(
        [patches.loose_slots, jnp.where(take(patches.loose, movers), slots, movers)]
    )
    patches = Patches(grid, patches.loose | moved, jnp.sort(jnp.minimum(listed, slots))[:LOOSE])

    points = search_points(grid, anchor, span, periods)

    def among(index: Array) -> list[Array]:
        return [jnp.where(index < slots, take(values, index), jnp.nan) for values in points]

    def near() -> Array:
        return close_to(among(movers), points, jnp.zeros((1, slots), jnp.int32), periods)[0] != 0

    touched = kept_apart(movers[0] < slots, lambda: alive & near())
    rows = compact(touched, ROWS)

    # The loose cells follow the grid's as further runs, and are hidden in the grid's own.
    hidden = [*points[:-1], jnp.where(patches.loose, jnp.nan, points[-1])]
    first_loose = 2 * slots + WORD
    candidates = [
        set_rows(repeated(values, grid.present, LOOSE), jnp.int32(first_loose), loose)
        for values, loose in zip(hidden, among(patches.loose_slots), strict=True)
    ]
    low, length = runs_around(grid, *keys_of(grid, take(anchor, rows)))
    further = jnp.broadcast_to(
        first_loose + WORD * arange(LOOSE // WORD)[:, None], (LOOSE // WORD, ROWS)
    )
    low = jnp.concatenate([low, further])
    length = jnp.concatenate([length, jnp.full_like(further, WORD)])
    length = jnp.where(rows[None] < slots, length, 0)

    def cell_of(place: Array) -> Array:
        in_order = jnp.where(place >= grid.present, place - grid.present, place)
        return jnp.where(
            place >= first_loose, take(patches.loose_slots, place - first_loose), in_order
        )

    own_place = first_loose + jnp.searchsorted(
        patches.loose_slots, rows, method="compare_all"
    ).astype(jnp.int32)
    places = [
        jnp.where(take(patches.loose, rows), own_place, alias)
        for alias in (rows, rows + grid.present)
    ]
    depth, itself = len(table.slots), jnp.minimum(rows, slots - 1)
    blank = jnp.broadcast_to(
        itself.astype(jnp.uint32)[None, :, None], (depth, ROWS, table.slots.shape[2])
    )
    filled, found = fill_rows(
        blank,
        jnp.int32(0),
        candidates,
        take(points, rows),
        low,
        length,
        itself,
        places,
        cell_of,
        periods,
    )

    counts = put(table.count, rows, found)
    layers = jnp.maximum(table.layers, layers_for(counts, table.block, depth))

    def cleared(entries: Array) -> Array:
        """Layers that a block did not use before hold rubbish."""
        unused = arange(depth)[:, None] >= jnp.repeat(table.layers, table.block)[None]
        return jnp.where(unused[..., None], arange(slots).astype(U32)[None, :, None], entries)

    entries = in_place_if(any_of(layers > table.layers), cleared, table.slots)
    entries = entries.at[:, rows].set(filled, mode="drop", unique_indices=True)
    return Table(entries, counts, layers), patches, count(touched) <= ROWS
