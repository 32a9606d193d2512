"""Keeps the neighbour table valid as cells move.

Each cell has a search radius: its half of the interaction range plus a skin. The table holds every
pair in range for as long as no cell has moved or grown by more than its skin since the last build.
"""

from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._core.arrays import inverse, length, reorder, replace
from .._core.capacity import Capacity, Needs
from .._core.devices.domain import Domain, Route
from .._core.devices.kernels import UNSORTED_UP_TO, Searched, Table
from .._core.population.tissue import Tissue
from .._core.typing import Count, Flag, Labels, Mask, PerCell, Periods, Vectors
from . import slabs

SKIN = 0.075  # in diameters, round each cell: a pair's is twice that


class Neighborhood(eqx.Module):
    table: Table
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


def empty_neighborhood(
    position: Vectors, periods: Periods, capacity: Capacity, domain: Domain, xp: ModuleType
) -> Neighborhood:
    """Buffers for `rebuild` to fill, as arrays of `xp`, which is NumPy or `jax.numpy`."""
    slots = capacity.cells

    def route() -> Route | None:
        offsets = domain.offsets(capacity.hops)
        send, receive = (xp.zeros((len(offsets), capacity.halo), jnp.int32) for _ in range(2))
        return Route(send, receive, offsets, domain.size) if domain.split else None

    return Neighborhood(
        table=domain.kernels.empty_table(position, capacity.neighbors, periods, xp),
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
    many_passes: bool = False,
) -> tuple[Neighborhood, Tissue, Needs]:
    """The new table, the cells in its order, and the buffer sizes that it needs.

    The search radii count from `anchor`, which by default is where the cells are.
    `many_passes` says that the table will serve many sums.
    """
    position = tissue.position if anchor is None else anchor
    present = tissue.alive
    migration = None
    halo = None
    needs = Needs()
    if domain.split:
        tiny = jnp.finfo(search_radius.dtype).tiny
        widest = domain.max(jnp.where(tissue.alive, search_radius, tiny))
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
            slabs.device_of(x + way * (search_radius + widest), edges) for way in (-1, 1)
        )
        halo, copies, sharing = slabs.plan_route(domain, first, last, present, ~present, *sizes)
        position, search_radius = halo((position, search_radius))
        present = present | copies
        needs = Needs(*map(jnp.maximum, moving, sharing))

    cells = Searched(position, search_radius, present, tissue.alive)
    table, order = domain.kernels.search(old.table, cells, periods, many_passes)
    if tissue.slots > UNSORTED_UP_TO:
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
    entries: PyTree,
    alive: Mask,
    periods: Periods,
    domain: Domain,
    many_passes: bool,
) -> PyTree:
    """The very entries of a table that was stored without them. `entries` is only a buffer."""
    present = alive
    if built.halo is not None:
        present |= slabs.marked(built.halo.receive, len(alive))
    cells = Searched(built.anchor, built.search_radius, present, alive)
    table = replace(built.table, entries=entries)
    return domain.kernels.refilled(table, cells, periods, built.order, many_passes)


def rearrange(tissue: Tissue, built: Neighborhood) -> Tissue:
    """Moves the cells as the build of `built` did."""
    if built.migration is not None:
        tissue = _migrate(tissue, built.migration)
    if tissue.slots <= UNSORTED_UP_TO:
        return tissue
    return reorder(tissue, lax.stop_gradient(built.order))


def _migrate(tissue: Tissue, route: Route) -> Tissue:
    """A route only copies, so the slots that cells were sent from are vacated here."""
    moved = route(tissue)
    return replace(moved, alive=moved.alive & ~slabs.marked(route.send, tissue.slots))
