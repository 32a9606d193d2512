"""How a cell divides, whatever made it do so."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._core.arrays import arange, compact, put, ranks, replace, take, with_share_of
from ..._core.numerics import random
from ..._core.numerics.reductions import count
from ..._core.population.tissue import PARTNERS, Lifetime, Tissue, require_per_slot
from ..._core.typing import Labels, Mask, PerCell, Scalar, Slots, Vectors
from ..._events.interface.context import Context
from ..._events.interface.event import Event, RandomClock, Update
from ..._events.interface.traits import Divide
from .changes import checked
from .lineage_log import LineageLog


class Births(NamedTuple):
    """A batch of divisions."""

    mothers: Slots
    ids: Int[Array, " rows"]  # of the daughters
    times: Float[Array, " rows"]
    offsets: Float[Array, "d rows"]  # from mother to daughter, in diameters of the mother
    halved: Bool[Array, " rows"]


def offsets_for(
    division: Divide, mothers: Tissue, context: Context, axes: Vectors | None = None
) -> Vectors:
    """From each mother to her daughter, in diameters of the mother."""
    dtype = mothers.radius.dtype
    if axes is None and division.direction is not None:
        axes = jnp.asarray(division.direction, dtype)[:, None]
    if axes is None:
        draws = context.draws("direction", mothers.ids, mothers.generation)
        axes = draws.normal(dtype, len(mothers.position))
    return random.unit(axes) * mothers.by_type(division.separation)[None]


def with_new_states(events: Sequence[Event], cells: Tissue, context: Context) -> Tissue:
    """For cells that have just been born, or for the first cells, which have no states yet."""
    inherited = cells.event_states or (None,) * len(events)
    # A cell's id and generation tell its births apart, so the draws need not depend on the steps.
    context = context._replace(step=jnp.int32(0))
    states = []
    for k, event in enumerate(events):
        state = event.at_birth(cells, inherited[k], context.calling(events, k, "at_birth"))
        if isinstance(state, Update):
            cells = checked(event, "at_birth", cells, state.cells)
            state = state.state
        require_per_slot(f"{type(event).__name__}.at_birth", state, cells.slots)
        states.append(state)
    return cells.replace(event_states=tuple(states))


def split(
    tissue: Tissue, lineage: LineageLog, births: Births, events: Sequence[Event], context: Context
) -> tuple[Tissue, LineageLog]:
    """The caller has made sure that the daughters fit."""
    used = births.mothers < tissue.slots
    size = len(births.mothers)
    mother = take(tissue, births.mothers)
    offset = births.offsets * (2 * mother.radius)[None]
    if mother.weight is not None:  # a cell that stands for more cells is larger
        offset = with_share_of(offset, mother.weight[None] / len(offset))
    shrinkage = jnp.where(births.halved, 0.5 ** (1 / mother.volume_power), 1).astype(offset.dtype)
    mother = mother.replace(
        radius=mother.radius * shrinkage,
        position=mother.position - jnp.where(mother.fixed[None], 0, offset / 2),
    )
    daughter = mother.replace(
        position=mother.position + offset, ids=births.ids, fixed=jnp.zeros_like(used)
    )
    if daughter.tethers is not None:  # the mother keeps her bonds
        daughter = daughter.with_columns(
            **{PARTNERS: jnp.full_like(daughter.columns[PARTNERS], -1)}
        )
    for k, event in enumerate(events):
        own = context.calling(events, k, "at_division")._replace(step=mother.generation)
        first, second = event.at_division(mother, daughter, own)
        mother = checked(event, "at_division", mother, first)
        daughter = checked(event, "at_division", daughter, second)
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), mother, daughter)
    # A row that is not used may have an infinite time, which would put NaN into a derivative.
    times = jnp.where(used, births.times, context.t)
    lifetime = Lifetime(jnp.tile(times, 2), both.generation + 1)
    both = both.replace(lifetime=lifetime)
    both = with_new_states(events, both, context)

    vacant = take(compact(~tissue.alive, size), ranks(used))
    nowhere = tissue.slots + arange(2 * size)
    slots = jnp.where(jnp.tile(used, 2), jnp.concatenate([births.mothers, vacant]), nowhere)
    lineage = lineage.record(used, births.ids, mother.ids, births.times)
    next_id = lineage.next_id + context.domain.add(count(used))
    return put(tissue, slots, both), replace(lineage, next_id=next_id)


def log_likelihood(
    events: Sequence[Event],
    cells: Tissue,
    mask: Mask,
    end: PerCell | Scalar,
    ended_by: Labels | int,
    context: Context,
) -> Scalar:
    """Of the lives in `mask`. `ended_by` is the index of the event that ended each, or -1."""
    end = jnp.where(mask, end, context.t)
    total = jnp.zeros_like(cells.radius)
    for k, (event, state) in enumerate(zip(events, cells.event_states, strict=True)):
        if isinstance(event, RandomClock):
            total += event.log_likelihood(cells, state, end, mask & (ended_by == k), context)
    return jnp.where(mask, total, 0).sum()
