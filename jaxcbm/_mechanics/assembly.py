"""From the cells to the `System` and the coordinates that a solver sees, and back."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from .._core.devices.domain import Domain
from .._core.functions.by_state import names_read
from .._core.functions.pair_function import pair_values, state_of
from .._core.numerics.random import unit
from .._core.population.polarity import POLARITY
from .._core.population.tissue import Tissue
from .._core.typing import Vectors
from .pairs import STRENGTH
from .polar_system import Coordinates, PolarSystem
from .sweep import Graph
from .system import Forces, System


def system_of(forces: Forces, tissue: Tissue, graph: Graph, domain: Domain) -> System:
    state = state_of(pair_values(tissue), forces.law.reads)
    if tissue.tethers is not None and tissue.weight is not None:
        state[STRENGTH] = (tissue.tethers.strength,)
    drive = None if tissue.drive is None else jnp.where(tissue.active[None], tissue.drive, 0)
    if tissue.drift is not None:
        drift = jnp.where(tissue.free[None], tissue.drift, 0)  # the dead drift, but do not crawl
        drive = drift if drive is None else drive + drift
    system = System(
        forces,
        graph,
        domain,
        tissue.radius,
        tissue.type,
        tissue.alive,
        tissue.free,
        tissue.drag,
        drive,
        state,
        lax.stop_gradient(forces.half_range(tissue)),
    )
    if forces.polar is None:
        return system
    # A cell's drag in turning grows with the square of its diameter, as its energy does.
    size = jnp.where(tissue.alive, 2 * tissue.radius / system.diameter, 1)
    return PolarSystem(
        **_plain_fields(system),
        polarity=_as_lengths(forces, tissue),
        turning=1 / (tissue.by_type(forces.polar.rotational_drag) * size * size),
        polar_state=state_of(pair_values(tissue), sorted(names_read(forces.polar))),
    )


def without_polarity(system: System) -> System:
    return System(**_plain_fields(system))


def _plain_fields(system: System) -> dict[str, Any]:
    return {field.name: getattr(system, field.name) for field in dataclasses.fields(System)}


def coordinates_of(forces: Forces, tissue: Tissue) -> Coordinates:
    if forces.polar is None:
        return tissue.position
    return jnp.concatenate([tissue.position, _as_lengths(forces, tissue)])


def moved_to(tissue: Tissue, coordinates: Coordinates) -> Tissue:
    """A step leaves a polarity a little too long, so it is scaled back."""
    d = len(tissue.position)
    if len(coordinates) == d:
        return tissue.replace(position=coordinates)
    polarity = unit_polarity(tissue, coordinates[d:])
    return tissue.replace(position=coordinates[:d]).with_columns(**{POLARITY: polarity})


def unit_polarity(tissue: Tissue, vectors: Vectors | None = None) -> Vectors:
    """Along the `vectors`, or the cells' own, which a rule may have left at any length.

    An empty slot may hold zeros, and gets a harmless direction.
    """
    vectors = tissue.columns[POLARITY] if vectors is None else vectors
    return unit(jnp.where(tissue.alive[None], vectors, 1))


def _as_lengths(forces: Forces, tissue: Tissue) -> Vectors:
    return lax.stop_gradient(forces.law.diameter) * unit_polarity(tissue)
