"""How a cell divides, whatever made it do so."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int

from .._core.arrays import arange, compact, put, ranks, replace, take, with_share_of
from .._core.checks import concrete, require, require_vector, vector
from .._core.reductions import count
from .._core.tissue import PARTNERS, Lifetime, Tissue, require_per_slot
from .._core.typing import Labels, Mask, Parameter, PerCell, Scalar, Slots, Vectors
from .context import Context, Setting
from .event import Event, RandomClock
from .lineage_log import LineageLog
from .traits import Changes, Divide, Effect, Traits, named


class Dividing(Event):
    """Options of every way to divide.

    Args:
        separation: the distance between the two cells, in diameters of the mother.
        direction: the axis of division; random if None.
        conserve_volume: whether each cell gets half the volume; by default, if the model grows.
    """

    separation: Parameter = eqx.field(kw_only=True, default=0.3)
    direction: Float[Array, " d"] | None = eqx.field(kw_only=True, default=None, converter=vector)
    conserve_volume: bool | None = eqx.field(kw_only=True, static=True, default=None)

    def __check_init__(self) -> None:
        require("separation", self.separation, at_least=0)
        require_directions("direction", self.direction)

    def traits(self) -> Traits:
        halves = bool(self.conserve_volume)
        return Traits(
            outcomes=(Divide(self.separation, self.direction, halves),),
            changes=Changes.RADIUS if halves else Changes.NOTHING,
            repeatable=False,
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        if self.direction is not None:
            require_vector("direction", self.direction, setting.dimension)
        conserve = setting.grows if self.conserve_volume is None else self.conserve_volume
        return [replace(setting.resolve(self), conserve_volume=conserve)]

    def _effects(self) -> list[Effect]:
        return [Effect("position", (), named("a division", self, "separation", "direction"))]


def with_volume_as_weight(cells: Tissue, log_volume: PerCell) -> Tissue:
    """Moves the derivative of `log_volume` from the cells' volumes to their weights.

    The tissue is as large as before, but is made of more cells and not of larger ones.
    """
    radius = with_share_of(cells.radius, -log_volume / len(cells.position))
    return cells.replace(radius=radius).reweighted(log_volume)


def require_directions(name: str, directions: ArrayLike | None) -> None:
    known = None if directions is None else concrete(directions)
    if known is not None and not (np.isfinite(known).all() and np.atleast_1d(known).any(-1).all()):
        raise ValueError(f"{name} must be finite and not of zero length")


class Births(NamedTuple):
    """A batch of divisions."""

    mothers: Slots
    ids: Int[Array, " rows"]  # of the daughters
    times: Float[Array, " rows"]
    offsets: Float[Array, "d rows"]  # from mother to daughter, in diameters of the mother
    halved: Bool[Array, " rows"]


def random_directions(mothers: Tissue, context: Context) -> Vectors:
    draws = context.draws("direction", mothers.ids, mothers.generation)
    return draws.normal(mothers.radius.dtype, len(mothers.position))


def with_new_states(events: Sequence[Event], cells: Tissue, context: Context) -> Tissue:
    """For cells that have just been born, or for the first cells, which have no states yet."""
    inherited = cells.event_states or (None,) * len(events)
    # A cell's id and generation tell its births apart, so the draws need not depend on the steps.
    context = context._replace(step=jnp.int32(0))
    states = []
    for k, event in enumerate(events):
        states.append(event.at_birth(cells, inherited[k], context.calling(events, k, "at_birth")))
        require_per_slot(f"{type(event).__name__}.at_birth", states[k], cells.slots)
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
    shrinkage = jnp.where(births.halved, 0.5 ** (1 / len(offset)), 1).astype(offset.dtype)
    mother = mother.replace(
        radius=mother.radius * shrinkage,
        position=mother.position - jnp.where(mother.fixed[None], 0, offset / 2),
        lifetime=Lifetime(births.times, mother.generation + 1),
    )
    daughter = mother.replace(
        position=mother.position + offset, ids=births.ids, fixed=jnp.zeros_like(used)
    )
    if daughter.tethers is not None:  # the mother keeps her bonds
        daughter = daughter.with_columns(
            **{PARTNERS: jnp.full_like(daughter.columns[PARTNERS], -1)}
        )
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), mother, daughter)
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
