"""Keeps the neighbour table valid as cells move.

Each cell has a search radius: its half of the interaction range plus a skin. The table holds every
pair in range for as long as no cell has moved or grown by more than its skin since the last build.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import arange, inverse, length, reorder, replace
from .._core.capacity import Capacity, Needs
from .._core.domain import Domain, Route
from .._core.tissue import Tissue
from .._core.typing import Count, Flag, Labels, Mask, PerCell, Scalar, Vectors
from . import slabs
from .grid import Periods, sort_into_bins, stable_sort
from .search import fill_from_all_pairs, fill_table
from .table import SMALL_BLOCK, WIDTH, Entries, NeighborTable, empty_table

SKIN = 0.075  # in diameters, round each cell: a pair's is twice that
ALL_PAIRS = 512  # up to so many slots, testing all pairs is cheaper than sorting the cells
REGION = 65536  # cells are only regrouped within so many places of the grid, which fit a cache
WIDTHS = 64  # groups of rows, by their layers


class Neighborhood(eqx.Module):
    table: NeighborTable
    anchor: Vectors  # from where the search radii count
    search_radius: PerCell
    valid: Flag  # False if a buffer overflowed, or the cells have changed too much since the build
    step: Count  # at which the table was built
    # How the last build moved the cells, for derivatives to follow.
    order: Labels
    migration: Route | None
    halo: Route | None  # copies other devices' cells into vacant slots

    def skin_left(self, position: Vectors, half_range: PerCell) -> PerCell:
        """How much further each cell may move."""
        return self.search_radius - half_range - length(position - self.anchor)


class _Searched(NamedTuple):
    anchor: Vectors
    search_radius: PerCell
    present: Mask  # copies of other devices' cells too
    owned: Mask


def empty_neighborhood(
    position: Vectors, capacity: Capacity, domain: Domain, xp: ModuleType
) -> Neighborhood:
    """Buffers for `rebuild` to fill, as arrays of `xp`, which is NumPy or `jax.numpy`."""
    slots = capacity.cells

    def route() -> Route | None:
        offsets = domain.offsets(capacity.hops)
        send, receive = (xp.zeros((len(offsets), capacity.halo), jnp.int32) for _ in range(2))
        return Route(send, receive, offsets, domain.size) if domain.split else None

    return Neighborhood(
        table=empty_table(slots, capacity.neighbors, domain.kernels, xp),
        anchor=xp.zeros(position.shape, position.dtype),
        search_radius=xp.zeros(slots, position.dtype),
        valid=xp.zeros((), bool),
        step=xp.full((), -2, jnp.int32),
        order=xp.zeros(slots, jnp.int32),
        migration=route(),
        halo=route(),
    )


@jax.named_scope("rebuild")
def rebuild(
    old: Neighborhood,
    tissue: Tissue,
    search_radius: PerCell,
    periods: Periods,
    domain: Domain,
    capacity: Capacity,
    anchor: Vectors | None = None,
    alike_rows: bool = False,
) -> tuple[Neighborhood, Tissue, Needs]:
    """The new table, the cells in its order, and the buffer sizes that it needs.

    The search radii count from `anchor`, which by default is where the cells are.
    `alike_rows` puts cells with similar numbers of neighbours together. A block of the table is as
    wide as its longest row, so that pays where a wide table serves many passes.
    """
    position = tissue.position if anchor is None else anchor
    present = tissue.alive
    migration = None
    halo = None
    needs = Needs()
    if domain.split:
        search_distance = _search_distance(search_radius, tissue.alive, domain)
        # First each cell moves to the device whose slab it is in.
        edges = slabs.borders(domain, position[domain.axis], present)
        sizes = (capacity.halo, capacity.hops)
        home = slabs.device_of(position[domain.axis], edges)
        migration, _, moving = slabs.plan_route(domain, home, home, present, ~present, *sizes)
        tissue = _migrate(tissue, migration)
        position, search_radius = migration((position, search_radius))

        # Then it is copied to every slab in which a cell with the largest search radius could be
        # its neighbour. The copies take part in the search, but are not alive and get no rows.
        x = position[domain.axis]
        present = tissue.alive
        first, last = (
            slabs.device_of(x + way * (search_radius + search_distance / 2), edges)
            for way in (-1, 1)
        )
        halo, copies, sharing = slabs.plan_route(domain, first, last, present, ~present, *sizes)
        position, search_radius = halo((position, search_radius))
        present = present | copies
        needs = Needs(*map(jnp.maximum, moving, sharing))

    def regroup(in_grid: Labels) -> Labels:
        return _by_width(*reorder((old.table.count, tissue.alive), in_grid))

    cells = _Searched(position, search_radius, present, tissue.alive)
    regroups = alike_rows and _can_regroup(old.table)
    table, order = _search(old.table, cells, periods, domain, regroup if regroups else None)
    if tissue.slots > ALL_PAIRS:
        tissue, position, search_radius = reorder((tissue, position, search_radius), order)
    needs = needs._replace(neighbors=domain.max(table.count))
    if halo is not None:
        halo = slabs.renumber(halo, inverse(order, tissue.slots), tissue.slots)
    valid = jnp.array(
        [size <= getattr(capacity, name) for name, size in needs._asdict().items()]
    ).all()
    return (
        Neighborhood(table, position, search_radius, valid, old.step, order, migration, halo),
        tissue,
        needs,
    )


def refilled(
    built: Neighborhood,
    entries: Entries,
    alive: Mask,
    periods: Periods,
    domain: Domain,
    alike_rows: bool,
) -> Entries:
    """The very entries of a table that was stored without them. `entries` is only a buffer."""
    present = alive
    if built.halo is not None:
        present |= slabs.marked(built.halo.receive, len(alive))
    cells = _Searched(built.anchor, built.search_radius, present, alive)
    table = replace(built.table, slots=entries)
    if not (alike_rows and _can_regroup(table)):
        # The cells are in the grid's order already, and sorting them again leaves them so.
        return _search(table, cells, periods, domain, None)[0].slots

    def regroup(in_grid: Labels) -> Labels:
        return reorder(inverse(in_grid, len(alive)), built.order)

    # Cells in the same bin are listed in the order that they had before the build.
    cells = reorder(cells, inverse(built.order, len(alive)))
    return _search(table, cells, periods, domain, regroup)[0].slots


def _search(
    old: NeighborTable,
    cells: _Searched,
    periods: Periods,
    domain: Domain,
    regroup: Callable[[Labels], Labels] | None,
) -> tuple[NeighborTable, Labels]:
    """The table, and the order into which the cells must be put for it.

    `regroup` takes the grid's order, and gives the place in it that each slot is to hold.
    """
    if len(cells.present) <= ALL_PAIRS:
        return fill_from_all_pairs(old, *cells, periods), arange(len(cells.present))
    distance = _search_distance(cells.search_radius, cells.owned, domain)
    grid = sort_into_bins(cells.anchor, cells.present, distance, periods)
    in_grid = reorder((cells.anchor, cells.search_radius, cells.owned), grid.order)
    places = None if regroup is None else regroup(grid.order)
    table = fill_table(old, grid, *in_grid, periods, places)
    return table, grid.order if places is None else reorder(grid.order, places)


def _search_distance(search_radius: PerCell, alive: Mask, domain: Domain) -> Scalar:
    tiny = jnp.finfo(search_radius.dtype).tiny  # keeps the bins' width positive with no cell alive
    return 2 * domain.max(jnp.where(alive, search_radius, tiny))


def _can_regroup(table: NeighborTable) -> bool:
    return table.block >= SMALL_BLOCK and len(table.layers) > 1


def _by_width(last_count: Labels, owned: Mask) -> Labels:
    """The grid's places, widest rows first. The last table's counts stand in for the new ones."""
    layers = jnp.minimum((last_count + WIDTH - 1) // WIDTH, WIDTHS - 1)
    # A cell that had no row may be new, and is taken to have a wide one.
    layers = jnp.where(owned, jnp.where(layers > 0, layers, WIDTHS - 1), 0)
    key = arange(len(owned)) // REGION * WIDTHS + (WIDTHS - 1 - layers)
    return stable_sort(key, (len(owned) // REGION + 1) * WIDTHS)[1]


def rearrange(tissue: Tissue, built: Neighborhood) -> Tissue:
    """Moves the cells as the build of `built` did."""
    if built.migration is not None:
        tissue = _migrate(tissue, built.migration)
    if tissue.slots <= ALL_PAIRS:
        return tissue
    return reorder(tissue, lax.stop_gradient(built.order))


def _migrate(tissue: Tissue, route: Route) -> Tissue:
    """A route only copies, so the slots that cells were sent from are vacated here."""
    moved = route(tissue)
    return replace(moved, alive=moved.alive & ~slabs.marked(route.send, tissue.slots))
