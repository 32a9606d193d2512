"""Applies the divisions of a `Timetable`."""

from collections.abc import Sequence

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
from ..._core.numerics.reductions import count, largest, smallest
from ..._core.population.tissue import Tissue
from ..._core.typing import (
    Count,
    Mask,
    Scalar,
    Slots,
)
from ..._events.interface.context import Context
from ..._events.interface.event import Event
from ..._events.interface.times import padded_length
from ..._events.interface.traits import Timetable
from .lineage_log import LineageLog
from .splitting import Births, log_likelihood, offsets_for, split

BATCH = 1024  # the most divisions applied together


def time_of_division(timetable: Timetable, index: Count | Slots) -> Float[Array, "..."]:
    return jnp.where(
        index < len(timetable.times), jnp.take(timetable.times, index, mode="clip"), jnp.inf
    )


def apply_timetable(
    timetable: Timetable,
    tissue: Tissue,
    lineage: LineageLog,
    counters: Int[Array, " 2"],
    until: Scalar,
    events: Sequence[Event],
    context: Context,
    with_likelihood: bool,
) -> tuple[Tissue, LineageLog, Int[Array, " 2"], Count, Needs]:
    """Divisions that are due by `until`. Also returns the new counters and the run's status.

    The counters are the divisions done, and the failed draws of a mother for the next. A batch ends
    before the first division whose mother is not found, as when she is born in that very batch. So
    the result is that of taking the divisions one by one.
    """
    division = timetable.division
    domain = context.domain
    done, attempts = counters
    batch = arange(min(len(timetable.times), BATCH))
    index = done + batch
    times = time_of_division(timetable, index)
    eligible = tissue.active if timetable.cells is None else tissue.living
    slots = _find(tissue, _mothers(timetable, batch, counters, lineage, context), eligible)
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
    given = (
        None if timetable.directions is None else take(jnp.transpose(timetable.directions), index)
    )
    births = Births(
        jnp.where(ready & here, slots, tissue.slots + batch),
        lineage.next_id + batch,
        times,
        offsets_for(division, mothers, context, given),
        jnp.full(batch.shape, division.halves),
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
    if timetable.cells is None:
        done += nobody.astype(jnp.int32)  # a population that died out has no cell to divide
    else:
        status = jnp.where(missed, Status.UNKNOWN_CELL, status)
    return tissue, lineage, jnp.stack([done, attempts]), status, needs


def _mothers(
    timetable: Timetable,
    batch: Slots,
    counters: Int[Array, " 2"],
    lineage: LineageLog,
    context: Context,
) -> Slots:
    """Their ids. Each is drawn from all ids so far, and again if that cell cannot divide."""
    done, attempts = counters
    if timetable.cells is not None:
        return take(timetable.cells, done + batch)
    attempt = jnp.where(batch == 0, attempts, 0)
    word = context.draws(timetable.purpose, done + batch, attempt).words(1)[0][0]
    limit = (lineage.next_id + batch).astype(jnp.uint32)
    # The words in the last, partial round of `limit` would favour low ids, so they fail.
    fair = word - word % limit <= jnp.uint32(0) - limit
    return jnp.where(fair, (word % limit).astype(jnp.int32), -1)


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
