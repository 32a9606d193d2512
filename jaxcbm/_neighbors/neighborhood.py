"""Keeps the neighbour table valid as cells move.

Each cell has a search radius: its half of the interaction range plus a skin. The table holds every
pair in range for as long as no cell has moved or grown by more than its skin since the last build.
"""

from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import inverse, length, reorder, replace
from .._core.capacity import Capacity, Needs
from .._core.domain import Domain, Route
from .._core.tissue import Tissue
from .._core.typing import Count, Flag, Labels, PerCell, Vectors
from . import slabs
from .grid import Periods, sort_into_bins
from .search import fill_table
from .table import NeighborTable, block_size, empty_table

SKIN = 0.075  # in diameters, round each cell: a pair's is twice that


class Neighborhood(eqx.Module):
    table: NeighborTable
    anchor: Vectors  # the positions at the last build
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


def empty_neighborhood(
    position: Vectors,
    capacity: Capacity,
    domain: Domain,
    on_cpu: bool,
    xp: ModuleType,
) -> Neighborhood:
    """Buffers for `rebuild` to fill, as arrays of `xp`, which is NumPy or `jax.numpy`."""
    slots = capacity.cells

    def route() -> Route | None:
        offsets = domain.offsets(capacity.hops)
        send, receive = (xp.zeros((len(offsets), capacity.halo), jnp.int32) for _ in range(2))
        return Route(send, receive, offsets, domain.size) if domain.split else None

    return Neighborhood(
        table=empty_table(slots, capacity.neighbors, block_size(slots, on_cpu), xp),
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
) -> tuple[Neighborhood, Tissue, Needs]:
    """The new table, the cells in its order, and the buffer sizes that it needs."""
    tiny = jnp.finfo(search_radius.dtype).tiny  # keeps the bins' width positive with no cell alive
    search_distance = 2 * domain.max(jnp.where(tissue.alive, search_radius, tiny))
    position = tissue.position
    present = tissue.alive
    migration = None
    halo = None
    needs = Needs()
    if domain.split:
        # First each cell moves to the device whose slab it is in.
        edges = slabs.borders(domain, position[domain.axis], present)
        sizes = (capacity.halo, capacity.hops)
        home = slabs.device_of(position[domain.axis], edges)
        migration, _, moving = slabs.plan_route(domain, home, home, present, ~present, *sizes)
        tissue = _migrate(tissue, migration)
        search_radius = migration(search_radius)

        # Then it is copied to every slab in which a cell with the largest search radius could be
        # its neighbour. The copies take part in the search, but are not alive and get no rows.
        x = tissue.position[domain.axis]
        present = tissue.alive
        first, last = (
            slabs.device_of(x + way * (search_radius + search_distance / 2), edges)
            for way in (-1, 1)
        )
        halo, copies, sharing = slabs.plan_route(domain, first, last, present, ~present, *sizes)
        position, search_radius = halo((tissue.position, search_radius))
        present = present | copies
        needs = Needs(*map(jnp.maximum, moving, sharing))

    grid = sort_into_bins(position, present, search_distance, periods)
    tissue, search_radius = reorder((tissue, search_radius), grid.order)
    position = reorder(position, grid.order) if domain.split else tissue.position
    table = fill_table(old.table, grid, position, search_radius, tissue.alive, periods)
    needs = needs._replace(neighbors=domain.max(table.count))
    if halo is not None:
        halo = slabs.renumber(halo, inverse(grid.order, tissue.slots), tissue.slots)
    valid = jnp.array(
        [size <= getattr(capacity, name) for name, size in needs._asdict().items()]
    ).all()
    return (
        Neighborhood(table, position, search_radius, valid, old.step, grid.order, migration, halo),
        tissue,
        needs,
    )


def rearrange(tissue: Tissue, built: Neighborhood) -> Tissue:
    """Moves the cells as the build of `built` did."""
    if built.migration is not None:
        tissue = _migrate(tissue, built.migration)
    return reorder(tissue, lax.stop_gradient(built.order))


def _migrate(tissue: Tissue, route: Route) -> Tissue:
    """A route only copies, so the slots that cells were sent from are vacated here."""
    moved = route(tissue)
    return replace(moved, alive=moved.alive & ~slabs.marked(route.send, tissue.slots))
