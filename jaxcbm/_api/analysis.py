"""V, F, A·v and other quantities of one configuration. All work with `grad`, `jit` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import cast, inverse, namespace, on_device, replace, take
from .._core.capacity import Capacity
from .._core.cells import Cells
from .._core.checks import concrete, is_traced, require_finite
from .._core.domain import Domain
from .._core.tissue import Tissue, pick
from .._engine.model import Model
from .._engine.prepare import capacity as sizing
from .._engine.prepare import memory
from .._engine.prepare.problem import check_periods, prepare_cells, prepare_forces
from .._mechanics.pair_sum import Graph
from .._mechanics.system import Forces, System, system_of
from .._neighbors.neighborhood import empty_neighborhood, rebuild
from .._neighbors.table import WIDTH

Quantity = Callable[[System, Tissue], Array]


def energy(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Array:
    """V. Each pair counts once, from 0 at its cutoff."""
    return _per_cell(_energy, model, cells, capacity).sum()


def force(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Array:
    """F = −∇V, of shape (N, d), and zero on fixed cells."""
    return _per_cell(_force, model, cells, capacity)


def jacobian_product(
    model: Model, cells: Cells, v: Any, *, capacity: Capacity | None = None
) -> Array:
    """A·v, of shape (N, d), where A = ∂F/∂x among the free cells."""
    v = namespace(v).asarray(v)
    if v.shape != cells.positions.shape:
        raise ValueError(f"v must have the positions' shape {cells.positions.shape}, got {v.shape}")
    require_finite("v", v)
    return _per_cell(_product, model, cells, capacity, v.T)


def gershgorin(
    model: Model, cells: Cells, *, capacity: Capacity | None = None
) -> tuple[Array, Array]:
    """Lower and upper bounds on the eigenvalues of A; (0, 0) if no cell is free."""
    ends = _per_cell(_disc_ends, model, cells, capacity)
    free = (cells.alive & ~cells.fixed).any()
    return jnp.where(free, ends[:, 0].min(initial=np.inf), 0), jnp.where(
        free, ends[:, 1].max(initial=-np.inf), 0
    )


def pressure(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Array:
    """Per cell, the sum of the repulsive forces of cells and walls, as for a diameter of 1."""
    return _per_cell(_crowding, model, cells, capacity)[:, 0]


def contacts(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Array:
    """Per cell, how many others are within range and within 1.1 times the sum of the radii.

    It is -1 after an overflow under `jit` or `vmap`.
    """
    counts = _per_cell(_crowding, model, cells, capacity)[:, 1]
    return jnp.nan_to_num(counts, nan=-1).astype(jnp.int32)


def _energy(system: System, tissue: Tissue) -> Array:
    return jnp.where(tissue.alive, system.energy(tissue.position), 0)


def _force(system: System, tissue: Tissue) -> Array:
    return system.velocity(tissue.position)


def _product(system: System, tissue: Tissue) -> Array:
    return system.acceleration(tissue.position, jnp.where(system.free[None], tissue.state["v"], 0))


def _disc_ends(system: System, tissue: Tissue) -> Array:
    _, centre, radius = system.acceleration_and_discs(
        tissue.position, jnp.zeros_like(tissue.position)
    )
    lower = jnp.where(system.free, (centre - radius).min(0), jnp.inf)
    return jnp.stack([lower, jnp.where(system.free, (centre + radius).max(0), -jnp.inf)])


def _crowding(system: System, tissue: Tissue) -> Array:
    return system.crowding(tissue.position)


def _per_cell(
    quantity: Quantity, model: Model, cells: Cells, given: Capacity | None, v: Any = None
) -> Array:
    tissue, types = prepare_cells(model, cells)
    forces, n = prepare_forces(model, tissue, types, frozenset()), tissue.slots
    check_periods(forces, tissue)
    dtype, slots = tissue.position.dtype, sizing.ladder(n)
    tissue = replace(
        tissue, drag=np.ones(n, dtype), state={} if v is None else {"v": cast(v, dtype)}
    )
    if types.limit and is_traced(tissue.type):
        tissue = replace(
            tissue,
            position=tissue.position
            * jnp.where(tissue.type < types.limit, 1, jnp.nan).astype(dtype)[None],
        )
    neighbors = (given and given.neighbors) or sizing.neighbor_slots(forces, tissue, slots)
    padded = pick(tissue, np.where(np.arange(slots) < n, np.arange(slots), -1))
    while True:
        capacity = Capacity(cells=slots, neighbors=sizing.multiple(neighbors, WIDTH))
        memory.require_table_memory(capacity)
        values, needed = _evaluate(quantity, forces, padded, capacity)
        known = concrete(needed)
        if known is None or known <= capacity.neighbors:
            return on_device(namespace(values).asarray(values)[..., :n].T)
        neighbors = 3 * int(known) // 2


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    quantity: Quantity, forces: Forces, tissue: Tissue, capacity: Capacity
) -> tuple[Array, Array]:
    """In the order of the cells given; NaN if a cell has more neighbours than fit."""
    domain, (still, periods) = Domain(), lax.stop_gradient((tissue, forces.law.periods))
    empty = empty_neighborhood(still.position, capacity, domain, forces.on_cpu, jnp)
    built, _, needs = rebuild(
        empty, still, 1.001 * forces.cutoff() * still.radius, periods, domain, capacity
    )
    tissue = take(tissue, built.order)
    values = quantity(system_of(forces, tissue, Graph(built.table, None, "plain"), domain), tissue)
    values = take(values, inverse(built.order, tissue.slots))
    good = built.valid & jnp.isfinite(jnp.where(still.alive[None], still.position, 0)).all()
    return values * jnp.where(good, 1, jnp.nan).astype(values.dtype), needs.neighbors
