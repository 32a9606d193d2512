"""V, F, A·v and other quantities of one configuration. All work with `grad`, `jit` and `vmap`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from .._core.arrays import cast, inverse, namespace, on_device, replace, take
from .._core.capacity import Capacity
from .._core.checks import concrete, is_traced, require_finite
from .._core.devices.domain import Domain
from .._core.functions.by_state import names_read
from .._core.population.cells import Cells
from .._core.population.polarity import POLARITY
from .._core.population.tissue import Column, Tissue, pick, with_shown_values
from .._core.typing import Count, Scalar, Vectors
from .._engine.devices import default_device
from .._engine.model import Model
from .._engine.prepare.capacity import multiple, neighbor_slots, rounded_size
from .._engine.prepare.checks import check_periods
from .._engine.prepare.events import with_event_values
from .._engine.prepare.kernels import choose_kernels
from .._engine.prepare.memory import require_table_memory
from .._engine.prepare.setup import prepare_cells, prepare_forces
from .._events.polar.polarity import PolarEnergy
from .._kernels.choice import in_xla, kernels_for
from .._kernels.xla.table import WIDTH
from .._mechanics.assembly import system_of
from .._mechanics.polar_system import PolarSystem
from .._mechanics.sweep import Graph
from .._mechanics.system import Forces, System
from .._neighbors.neighborhood import empty_neighborhood, rebuild

Quantity = Callable[[System, Vectors, Vectors | None], Column]  # of the positions and a vector
Rows = Float[Array, "cells *components"]


def energy(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Scalar:
    """The potential energy V of the cells. Each pair counts once, from 0 at its cutoff.

    Args:
        model: gives the potential, any polar terms and the walls.
        cells: where they are now.
        capacity: buffer sizes, for use under `jit` or `vmap`. By default they are found.

    Returns:
        One number, in drag · length² per time.
    """
    return energy_per_cell(model, cells, capacity).sum()


def energy_per_cell(model: Model, cells: Cells, capacity: Capacity | None = None) -> Rows:
    return per_cell(_energy, model, cells, capacity)


def force(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Rows:
    """The force F = −∇V on each cell.

    Args:
        model: gives the potential, any polar terms and the walls.
        cells: where they are now.
        capacity: buffer sizes, for use under `jit` or `vmap`. By default they are found.

    Returns:
        Shape (N, d), in drag · length per time. It is zero on fixed cells.

    Example:
        >>> pair = cbm.Cells([[0.0], [0.5]])
        >>> cbm.force(cbm.Model(cbm.potentials.Linear(mu=2.0)), pair).tolist()
        [[-1.0], [1.0]]
    """
    return per_cell(_force, model, cells, capacity)


def torque(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Rows:
    """The torque of the polar terms on each cell: p × (−∂V/∂p), for its polarity p.

    Args:
        model: gives the polar terms.
        cells: where they are now, with their polarities.
        capacity: buffer sizes, for use under `jit` or `vmap`. By default they are found.

    Returns:
        Shape (N, 3) in 3D, and (N,) in 2D, in drag · length² per time. It is zero on fixed cells.
    """
    if not any(isinstance(event, PolarEnergy) for event in model.events):
        raise ValueError("the model has no polar term, such as cbm.Bending, and so no torque")
    return per_cell(_torque, model, cells, capacity)


def jacobian_product(
    model: Model, cells: Cells, v: ArrayLike, *, capacity: Capacity | None = None
) -> Rows:
    """How the forces change when the free cells move: A·v, with A = ∂F/∂x.

    Args:
        model: gives the potential, any polar terms and the walls.
        cells: where they are now.
        v: a move of each cell, as lengths, with shape (N, d). Polarities stay as they are.
        capacity: buffer sizes, for use under `jit` or `vmap`. By default they are found.

    Returns:
        Shape (N, d), in drag · length per time.
    """
    rows = namespace(v).asarray(v)
    if rows.shape != cells.positions.shape:
        raise ValueError(
            f"v must have the positions' shape {cells.positions.shape}, got {rows.shape}"
        )
    require_finite("v", rows)
    return per_cell(_product, model, cells, capacity, rows.T)


def gershgorin(
    model: Model, cells: Cells, *, capacity: Capacity | None = None
) -> tuple[Scalar, Scalar]:
    """Bounds the eigenvalues of the Jacobian A = ∂F/∂x, which set the longest stable step.

    Args:
        model: gives the potential, any polar terms and the walls.
        cells: where they are now.
        capacity: buffer sizes, for use under `jit` or `vmap`. By default they are found.

    Returns:
        The lower and the upper bound, in drag per time; (0, 0) if no cell is free.
    """
    ends = per_cell(_disc_ends, model, cells, capacity)
    free = (cells.alive & ~cells.fixed).any()
    return jnp.where(free, ends[:, 0].min(initial=np.inf), 0), jnp.where(
        free, ends[:, 1].max(initial=-np.inf), 0
    )


def pressure(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Rows:
    """The sum of the repulsive forces of cells and walls on each cell.

    Args:
        model: gives the potential and the walls.
        cells: where they are now.
        capacity: buffer sizes, for use under `jit` or `vmap`. By default they are found.

    Returns:
        Shape (N,), in drag · diameters per time, as for cells of diameter 1.
    """
    return per_cell(_crowding, model, cells, capacity)[:, 0]


def contacts(model: Model, cells: Cells, *, capacity: Capacity | None = None) -> Rows:
    """Counts each cell's neighbours that are in range and within 1.1 times the sum of the radii.

    Args:
        model: gives the potential and the walls.
        cells: where they are now.
        capacity: buffer sizes, for use under `jit` or `vmap`. By default they are found.

    Returns:
        Shape (N,). It is -1 after an overflow under `jit` or `vmap`.
    """
    counts = per_cell(_crowding, model, cells, capacity)[:, 1]
    return jnp.nan_to_num(counts, nan=-1).astype(jnp.int32)


def _energy(system: System, x: Vectors, v: Vectors | None) -> Column:
    return jnp.where(system.present, system.energy(x), 0)


def _force(system: System, x: Vectors, v: Vectors | None) -> Column:
    return system.velocity(x)


def _torque(system: System, x: Vectors, v: Vectors | None) -> Column:
    assert isinstance(system, PolarSystem)
    arm = system.polarity
    pull = system.polar_force(x)[len(x) :] * (system.mobility / system.turning)[None]
    return arm[0] * pull[1] - arm[1] * pull[0] if len(x) == 2 else jnp.cross(arm, pull, axis=0)


def _product(system: System, x: Vectors, v: Vectors | None) -> Column:
    assert v is not None
    return system.acceleration(x, jnp.where(system.free[None], v, 0))


def _disc_ends(system: System, x: Vectors, v: Vectors | None) -> Column:
    if isinstance(system, PolarSystem):
        x = jnp.concatenate([x, system.polarity])
    _, centre, radius = system.acceleration_and_discs(x, jnp.zeros_like(x))
    lower = jnp.where(system.free, (centre - radius).min(0), jnp.inf)
    return jnp.stack([lower, jnp.where(system.free, (centre + radius).max(0), -jnp.inf)])


def _crowding(system: System, x: Vectors, v: Vectors | None) -> Column:
    return system.crowding(x)


def per_cell(
    quantity: Quantity, model: Model, cells: Cells, given: Capacity | None, v: Vectors | None = None
) -> Rows:
    """The `quantity` in the order of the cells. `v` holds any rows of further values."""
    tissue, types = prepare_cells(model, cells)
    forces = prepare_forces(model, tissue, types)
    check_periods(forces, tissue)
    n = tissue.slots
    dtype = tissue.position.dtype
    slots = rounded_size(n)
    tissue = _for_the_law(model, tissue.replace(weight=None), forces)
    if v is not None:
        v = namespace(v).pad(cast(v, dtype), ((0, 0), (0, slots - n)))
    if types.limit and is_traced(tissue.type):
        tissue = replace(
            tissue,
            position=tissue.position
            * jnp.where(tissue.type < types.limit, 1, jnp.nan).astype(dtype)[None],
        )
    neighbors = (given and given.neighbors) or neighbor_slots(forces, tissue, slots)
    padded = pick(tissue, np.where(np.arange(slots) < n, np.arange(slots), -1))
    if is_traced((forces, padded, v)):
        # These functions have derivatives of any order, which only XLA's plain sums give.
        domain = Domain(in_xla(kernels_for(default_device()).kernels, plain=True))
    else:
        domain = Domain(choose_kernels(default_device(), forces).announced())
    while True:
        capacity = Capacity(cells=slots, neighbors=multiple(neighbors, WIDTH))
        require_table_memory(capacity)
        values, needed = _evaluate(quantity, forces, padded, v, capacity, domain)
        known = concrete(needed)
        if known is None or known <= capacity.neighbors:
            return on_device(namespace(values).asarray(values)[..., :n].T)
        neighbors = 3 * int(known) // 2


def _for_the_law(model: Model, tissue: Tissue, forces: Forces) -> Tissue:
    """With only the values that the forces read. Others would make the code compile again."""
    reads = set(forces.law.reads)
    if forces.polar is not None:
        reads |= {POLARITY, *names_read(forces.polar)}
    full = with_event_values(model, tissue) if reads else tissue
    kept = {name: values for name, values in full.shown_values().items() if name in reads}
    return with_shown_values(tissue.replace(tethers=full.tethers), kept)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    quantity: Quantity,
    forces: Forces,
    tissue: Tissue,
    v: Vectors | None,
    capacity: Capacity,
    domain: Domain,
) -> tuple[Column, Count]:
    """In the order of the cells given; NaN if a cell has more neighbours than fit."""
    still, periods = lax.stop_gradient((tissue, forces.law.periods))
    empty = empty_neighborhood(still.position, periods, capacity, domain, jnp)
    built, _, needs = rebuild(
        empty, still, 1.001 * forces.half_range(still), periods, domain, capacity
    )
    tissue, v = take((tissue, v), built.order)
    system = system_of(forces, tissue, Graph(domain.kernels, built.table, None, "forward"), domain)
    system = replace(system, drag=jnp.ones_like(system.drag))  # so that a velocity is a force
    values = quantity(system, tissue.position, v)
    values = take(values, inverse(built.order, tissue.slots))
    good = built.valid & jnp.isfinite(jnp.where(still.alive[None], still.position, 0)).all()
    return values * jnp.where(good, 1, jnp.nan).astype(values.dtype), jnp.asarray(needs.neighbors)
