"""Keeps the neighbour table valid as cells move.

Each cell has a span: its half of the interaction range plus a leash. The table holds every pair
in range for as long as no cell has moved or grown by more than its leash since the last build.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import inverse, length, reorder, replace
from .._core.capacity import Capacity, Needs
from .._core.domain import Domain, Route
from .._core.tissue import Tissue
from . import slabs
from .grid import Periods, sort_into_bins
from .search import fill_table
from .table import NeighborTable, block_size, empty_table

SKIN = 0.075  # in diameters, round each cell: a pair's is twice that


class Neighborhood(eqx.Module):
    table: NeighborTable
    anchor: Array  # the positions at the last build
    search_radius: Array
    valid: Array  # False after cells were removed
    step: Array  # at which the table was built
    # How the last build moved the cells, for derivatives to follow.
    order: Array
    migration: Route | None
    halo: Route | None  # copies other devices' cells into vacant slots

    def skin_left(self, position: Array, half_range: Array) -> Array:
        """How much further each cell may move."""
        return self.search_radius - half_range - length(position - self.anchor)


def empty_neighborhood(
    position: Any,
    capacity: Capacity,
    domain: Domain,
    on_cpu: bool,
    xp: Any,
) -> Neighborhood:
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
    span: Array,
    periods: Periods,
    domain: Domain,
    capacity: Capacity,
) -> tuple[Neighborhood, Tissue, Needs]:
    """The new table, the cells in its order, and the buffer sizes that it needs."""
    reach = 2 * domain.max(jnp.where(tissue.alive, span, jnp.finfo(span.dtype).tiny))
    position, present = tissue.position, tissue.alive
    migration, halo, needs = None, None, Needs()
    if domain.split:
        edges = slabs.borders(domain, position[domain.axis], present)
        sizes = (capacity.halo, capacity.hops)
        home = slabs.device_of(position[domain.axis], edges)
        migration, _, moving = slabs.plan_route(domain, home, home, present, ~present, *sizes)
        tissue, span = _migrate(tissue, migration), migration(span)
        x, present = tissue.position[domain.axis], tissue.alive
        first, last = (slabs.device_of(x + way * (span + reach / 2), edges) for way in (-1, 1))
        halo, ghosts, sharing = slabs.plan_route(domain, first, last, present, ~present, *sizes)
        (position, span), present = halo((tissue.position, span)), present | ghosts
        needs = Needs(*map(jnp.maximum, moving, sharing))

    grid = sort_into_bins(position, present, reach, periods)
    tissue, span = reorder((tissue, span), grid.order)
    position = reorder(position, grid.order) if domain.split else tissue.position
    table = fill_table(old.table, grid, position, span, tissue.alive, periods)
    needs = needs._replace(neighbors=domain.max(table.count))
    if halo is not None:
        halo = slabs.renumber(halo, inverse(grid.order, tissue.slots), tissue.slots)
    valid = jnp.array(
        [size <= getattr(capacity, name) for name, size in needs._asdict().items()]
    ).all()
    return (
        Neighborhood(table, position, span, valid, old.step, grid.order, migration, halo),
        tissue,
        needs,
    )


def rearrange(tissue: Tissue, built: Neighborhood) -> Tissue:
    """Moves the cells as the build of `built` did."""
    if built.migration is not None:
        tissue = _migrate(tissue, built.migration)
    return reorder(tissue, lax.stop_gradient(built.order))


def _migrate(tissue: Tissue, route: Route) -> Tissue:
    moved = route(tissue)
    return replace(moved, alive=moved.alive & ~slabs.marked(route.send, tissue.slots))
