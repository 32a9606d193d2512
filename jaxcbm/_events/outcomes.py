"""Applies the divisions and deaths that cells have scheduled for themselves."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core import random
from .._core.arrays import arange, compact, inverse, put, replace, take
from .._core.by_type import for_types
from .._core.errors import Status
from .._core.reductions import count
from .._core.tissue import Tissue
from .event import Context, Event, Fate
from .lineage_log import DEATH, Ledger
from .splitting import Births, log_likelihood, random_directions, split


def first_fates(events: Sequence[Event], tissue: Tissue, context: Context) -> tuple[Array, Array]:
    """Per cell, the time of its next fate and the number of the event that brings it."""
    time, cause = jnp.full_like(tissue.radius, jnp.inf), jnp.full_like(tissue.ids, -1)
    events, tissue = lax.stop_gradient((events, tissue))
    for k, event in enumerate(events):
        if event._fate is not None:
            own = jnp.where(tissue.alive, event._fate_time(tissue, context), jnp.inf)
            time, cause = jnp.minimum(time, own), jnp.where(own < time, k, cause)
    return time, cause


def apply_fates(
    tissue: Tissue,
    ledger: Ledger,
    horizon: Array,
    events: Sequence[Event],
    context: Context,
    scored: bool,
    batch: int,
) -> tuple[Tissue, Ledger, Array, dict[str, Array]]:
    """All that are due, or none if they do not fit."""

    def brings(cause: Array, fate: Fate) -> Array:
        flags = [cause == k for k, event in enumerate(events) if event._fate is fate]
        return jnp.array(flags, bool).reshape(-1, len(cause)).any(0)

    domain = context.domain
    time, cause = first_fates(events, tissue, context)
    due = time <= horizon
    needs = {
        "batch": domain.largest(count(due)),
        "cells": domain.largest(count(tissue.alive) + count(due & brings(cause, Fate.DIVIDE))),
        "history": domain.largest(ledger.size + count(due & ~brings(cause, Fate.VANISH))),
    }
    fits = (needs["batch"] <= batch) & (needs["cells"] <= tissue.slots)
    fits &= needs["history"] <= len(ledger.ids)
    slots = compact(due & fits, batch)
    used = slots < tissue.slots
    cells, time, cause = take((tissue, time, cause), slots)
    cause = jnp.where(used, cause, -1)

    latest = jnp.maximum(ledger.latest, domain.max(jnp.where(used, time, -jnp.inf)))
    ledger = replace(ledger, latest=latest)
    living = used & ~cells.state.get("dead", jnp.array(False))
    if scored:
        ended = log_likelihood(events, cells, living, time, cause, context)
        ledger = replace(ledger, log_likelihood=ledger.log_likelihood + ended)
    if any(event._fate is Fate.DIE for event in events):
        ledger = ledger.record(living & brings(cause, Fate.DIE), cells.ids, DEATH, time)
        tissue = put(tissue, slots, _killed(events, cells, time, cause))
    if any(event._fate is Fate.DIVIDE for event in events):
        dividing = brings(cause, Fate.DIVIDE)
        births = Births(
            jnp.where(dividing, slots, tissue.slots + arange(batch)),
            ledger.next_id + _rank(jnp.where(dividing, time, jnp.inf), cells.ids, context),
            time,
            *_shapes(events, cells, cause, context),
        )
        tissue, ledger = split(tissue, ledger, births, events, context)
    return tissue, ledger, jnp.where(fits, Status.RUNNING, Status.OVERFLOW), needs


def _rank(time: Array, ids: Array, context: Context) -> Array:
    """Daughters take ids in order of time, then of their mothers' ids, over all devices."""
    domain, size = context.domain, len(ids)
    total = size * domain.size
    keys = (domain.gather(time).ravel(), domain.gather(ids).ravel())
    order = lax.sort((*keys, arange(total)), num_keys=2)[2]
    return lax.dynamic_slice_in_dim(inverse(order, total), domain.index() * size, size)


def _shapes(
    events: Sequence[Any], cells: Tissue, cause: Array, context: Context
) -> tuple[Array, Array]:
    offsets, halved = jnp.zeros_like(cells.position), jnp.zeros(len(cause), bool)
    drawn = random_directions(cells, context)
    for k, event in enumerate(events):
        if event._fate is Fate.DIVIDE:
            direction = random.unit(drawn if event.direction is None else event.direction[:, None])
            separation = jnp.broadcast_to(for_types(event.separation, cells.type), cause.shape)
            offsets = jnp.where((cause == k)[None], direction * separation[None], offsets)
            halved |= (cause == k) & event.conserve_volume
    return offsets, halved


def _killed(events: Sequence[Any], cells: Tissue, time: Array, cause: Array) -> Tissue:
    for k, event in enumerate(events):
        hit = cause == k
        if event._fate is Fate.DIE and event._lingers:
            cells = cells.with_state(
                dead=cells.state["dead"] | hit,
                _removal=jnp.where(hit, time + event.shrink_time, cells.state["_removal"]),
                _shrink_time=jnp.where(hit, event.shrink_time, cells.state["_shrink_time"]),
            )
        elif event._fate in (Fate.DIE, Fate.VANISH):
            cells = replace(cells, alive=cells.alive & ~hit)
    return cells
