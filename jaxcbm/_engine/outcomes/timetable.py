"""Applies the divisions of a prepared `Division`."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ..._core.arrays import (
    arange,
    put,
    replace,
    take,
)
from ..._core.capacity import Needs
from ..._core.errors import Status
from ..._core.numerics import random
from ..._core.numerics.reductions import count, largest, smallest
from ..._core.population.tissue import Tissue
from ..._core.typing import (
    Count,
    Mask,
    Parameter,
    Scalar,
    Slots,
)
from ..._events.interface.context import Context
from ..._events.interface.event import Event
from ..._events.interface.times import Times, padded_length
from ..._events.interface.traits import Changes, Divide, Effect, Traits, named
from .lineage_log import LineageLog
from .splitting import Births, log_likelihood, random_directions, split

BATCH = 1024  # the most divisions applied together


class ScheduledDivisions(Event):
    """An event whose divisions have times of their own, where others' belong to a cell.

    The scheduler keeps two counters for it: the divisions done, and the failed draws for the next.
    """

    times: eqx.AbstractVar[Times]  # in order, and then inf

    @abc.abstractmethod
    def division(self) -> Divide:
        """How the cells divide."""

    @abc.abstractmethod
    def mother(self, index: int) -> int:
        """The id that the user gave for a division, for a message."""

    @abc.abstractmethod
    def apply(
        self,
        tissue: Tissue,
        lineage: LineageLog,
        counters: Int[Array, " 2"],
        until: Scalar,
        events: Sequence[Event],
        context: Context,
        with_likelihood: bool,
    ) -> tuple[Tissue, LineageLog, Int[Array, " 2"], Count, Needs]:
        """Divisions that are due by `until`. Also returns the new counters and the run's status."""


class Timetable(ScheduledDivisions):
    times: Times
    cells: Int[Array, " times"] | None
    directions: Float[Array, "d times"] | None
    separation: Parameter
    halves: bool = eqx.field(static=True)
    label: str = eqx.field(static=True)

    def traits(self) -> Traits:
        return Traits(changes=Changes.RADIUS if self.halves else Changes.NOTHING)

    def division(self) -> Divide:
        return Divide(self.separation, halves=self.halves)

    def mother(self, index: int) -> int:
        assert self.cells is not None  # a mother that is drawn is never unknown
        return int(self.cells[index])

    def apply(
        self,
        tissue: Tissue,
        lineage: LineageLog,
        counters: Int[Array, " 2"],
        until: Scalar,
        events: Sequence[Event],
        context: Context,
        with_likelihood: bool,
    ) -> tuple[Tissue, LineageLog, Int[Array, " 2"], Count, Needs]:
        """A batch ends before the first division whose mother is not found, as when she is born in
        that very batch. So the result is that of taking the divisions one by one."""
        domain = context.domain
        done, attempts = counters
        batch = arange(min(len(self.times), BATCH))
        index = done + batch
        times = take(self.times, index)
        eligible = tissue.active if self.cells is None else tissue.living
        slots = _find(tissue, self._mothers(batch, counters, lineage, context), eligible)
        here = slots < tissue.slots
        found = domain.add(here.astype(jnp.int32)) > 0
        ready = batch < smallest(jnp.where(found & (times <= until), len(batch), batch))
        added = count(ready & here)
        needs = Needs(
            cells=domain.largest(count(tissue.alive) + added),
            history=domain.largest(lineage.size + added),
        )
        fits = jnp.asarray((needs.cells <= tissue.slots) & (needs.history <= len(lineage.ids)))
        ready &= fits

        mothers = take(tissue, slots)
        given = None if self.directions is None else take(self.directions, index)
        direction = random.unit(random_directions(mothers, context) if given is None else given)
        separation = mothers.by_type(self.separation)
        births = Births(
            jnp.where(ready & here, slots, tissue.slots + batch),
            lineage.next_id + batch,
            times,
            direction * separation[None],
            jnp.full(batch.shape, self.halves),
        )
        if with_likelihood:
            ended = log_likelihood(events, mothers, ready & here, times, -1, context)
            lineage = replace(lineage, log_likelihood=lineage.log_likelihood + ended)
        latest = jnp.maximum(lineage.latest, largest(jnp.where(ready, times, -jnp.inf)))
        nobody = ~domain.any(tissue.active)
        tissue, lineage = split(tissue, replace(lineage, latest=latest), births, events, context)

        missed = ~found[0]
        status = jnp.where(fits, Status.RUNNING, Status.OVERFLOW)
        done += count(ready)
        attempts = jnp.where(ready[0], 0, attempts + missed.astype(jnp.int32))
        if self.cells is None:
            done += nobody.astype(jnp.int32)  # a population that died out has no cell to divide
        else:
            status = jnp.where(missed, Status.UNKNOWN_CELL, status)
        return tissue, lineage, jnp.stack([done, attempts]), status, needs

    def _mothers(
        self, batch: Slots, counters: Int[Array, " 2"], lineage: LineageLog, context: Context
    ) -> Slots:
        """Their ids. Each is drawn from all ids so far, and again if that cell cannot divide."""
        done, attempts = counters
        if self.cells is not None:
            return take(self.cells, done + batch)
        attempt = jnp.where(batch == 0, attempts, 0)
        word = context.draws(self.label, done + batch, attempt).words(1)[0][0]
        limit = (lineage.next_id + batch).astype(jnp.uint32)
        # The words in the last, partial round of `limit` would favour low ids, so they fail.
        fair = word - word % limit <= jnp.uint32(0) - limit
        return jnp.where(fair, (word % limit).astype(jnp.int32), -1)

    def _effects(self) -> list[Effect]:
        return [Effect("position", (), named("Division", self, "separation", "directions"))]


def _find(tissue: Tissue, ids: Slots, eligible: Mask) -> Slots:
    """The slot of each id. Past the end if there is none, or an earlier id has the same hash."""
    size = len(ids)
    hashes = padded_length(tissue.slots)
    slots = arange(tissue.slots)
    # A hash table from id to place in the batch, in which each cell then looks itself up.
    first = jnp.full(hashes, size, jnp.int32).at[ids & (hashes - 1)].min(arange(size))
    place = take(first, tissue.ids & (hashes - 1))
    hit = eligible & (take(ids, place) == tissue.ids)
    return put(tissue.slots + arange(size), jnp.where(hit, place, size + slots), slots)
