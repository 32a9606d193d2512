"""How a cell divides, whatever made it do so."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import arange, compact, put, ranks, replace, take
from .._core.checks import concrete, require, require_vector, vector
from .._core.reductions import count
from .._core.tissue import Tissue
from .event import Context, Effect, Event, Fate, Setting, named
from .lineage_log import Ledger


class Dividing(Event):
    """Options of every way to divide.

    separation: the distance between the two cells, in diameters of the mother.
    direction: the axis of division; random if None.
    conserve_volume: whether each cell gets half the volume; by default, if the model has `Growth`.
    """

    separation: Any = eqx.field(kw_only=True, default=0.3)
    direction: Any = eqx.field(kw_only=True, default=None, converter=vector)
    conserve_volume: bool | None = eqx.field(kw_only=True, static=True, default=None)

    _fate = Fate.DIVIDE

    def __check_init__(self) -> None:
        require("separation", self.separation, at_least=0)
        require_directions("direction", self.direction)

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        if self.direction is not None:
            require_vector("direction", self.direction, setting.dimension)
        conserve = setting.grows if self.conserve_volume is None else self.conserve_volume
        return (replace(setting.resolve(self), conserve_volume=conserve),)

    def _effects(self) -> list[Effect]:
        return [Effect("position", (), named("a division", self, "separation", "direction"))]

    def _changes(self) -> frozenset[str]:
        return frozenset({"radius"} if self.conserve_volume else ())


def require_directions(name: str, directions: Any) -> None:
    known = None if directions is None else concrete(directions)
    if known is not None and not (np.isfinite(known).all() and np.atleast_1d(known).any(-1).all()):
        raise ValueError(f"{name} must be finite and not of zero length")


class Births(NamedTuple):
    """A batch of divisions."""

    mothers: Array  # slots; past the end where the entry is unused
    ids: Array
    times: Array
    offsets: Array  # from mother to daughter, in diameters of the mother
    halved: Array


def random_directions(mothers: Tissue, context: Context) -> Array:
    draws = context.draws("direction", mothers.ids, mothers.state["_generation"])
    return draws.normal(mothers.radius.dtype, len(mothers.position))


def split(
    tissue: Tissue, ledger: Ledger, births: Births, events: Sequence[Event], context: Context
) -> tuple[Tissue, Ledger]:
    """The caller has made sure that the daughters fit."""
    used, size = births.mothers < tissue.slots, len(births.mothers)
    mother = take(tissue, births.mothers)
    offset = births.offsets * (2 * mother.radius)[None]
    radius = mother.radius * jnp.where(births.halved, 0.5 ** (1 / len(offset)), 1).astype(
        offset.dtype
    )
    mother = replace(
        mother,
        radius=radius,
        position=mother.position - jnp.where(mother.fixed[None], 0, offset / 2),
    ).with_state(_generation=mother.state["_generation"] + 1, _birth=births.times)
    daughter = replace(
        mother, position=mother.position + offset, ids=births.ids, fixed=jnp.zeros_like(used)
    )
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), mother, daughter)
    for event in events:
        both = event._renew(both, both.state["_birth"], context, first=False)

    vacant = take(compact(~tissue.alive, size), ranks(used))
    nowhere = tissue.slots + arange(2 * size)
    slots = jnp.where(jnp.tile(used, 2), jnp.concatenate([births.mothers, vacant]), nowhere)
    ledger = ledger.record(used, births.ids, mother.ids, births.times)
    next_id = ledger.next_id + context.domain.add(count(used))
    return put(tissue, slots, both), replace(ledger, next_id=next_id)


def log_likelihood(
    events: Sequence[Event], cells: Tissue, mask: Array, end: Array, cause: Any, context: Context
) -> Array:
    """Of the lives in `mask`, which the event number `cause` ended."""
    end = jnp.where(mask, end, context.t)
    terms = (
        e._log_likelihood(cells, end, mask & (cause == k), context) for k, e in enumerate(events)
    )
    return jnp.where(mask, sum(terms, jnp.zeros_like(cells.radius)), 0).sum()
