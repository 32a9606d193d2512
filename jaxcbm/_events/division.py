"""Divisions at given times."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import arange, cast, namespace, put, replace, take
from .._core.by_type import for_types
from .._core.checks import LARGEST_COUNT, concrete, require, require_finite, vector
from .._core.derivative_guards import no_derivative
from .._core.errors import Status
from .._core.reductions import count, largest, smallest
from .._core.tissue import Tissue
from .event import DISCRETE, Context, Effect, Event, Setting, named
from .lineage_log import Ledger
from .splitting import Births, log_likelihood, random_directions, require_directions, split

BATCH = 1024


class Division(Event):
    """Scheduled divisions. Cell ids and directions are random where not given.

    The mother keeps her id and moves by −separation/2 along the direction; the daughter takes the
    next id, at +separation/2. A fixed cell only divides when named, and then stays in place.
    """

    times: Any
    cells: Any
    directions: Any
    separation: Any
    conserve_volume: bool | None = eqx.field(static=True)

    _repeatable = True

    def __init__(
        self,
        times: Any,
        cells: Any = None,
        directions: Any = None,
        separation: Any = 0.3,
        *,
        conserve_volume: bool | None = None,
    ) -> None:
        self.times = event_times("Division times", times)
        n = len(self.times)
        if cells is not None:
            cells = namespace(cells).asarray(cells)
            require_ids(cells)
            if cells.shape not in ((), (n,)):
                raise ValueError(f"{n} times need one cell id or {n}, got shape {cells.shape}")
            cells = namespace(cells).broadcast_to(cells, (n,))
        directions = vector(directions)
        if directions is not None and (
            directions.ndim == 0 or directions.shape[:-1] not in ((), (n,))
        ):
            raise ValueError(f"{n} times need one direction or {n}, got shape {directions.shape}")
        require_directions("directions", directions)
        require("separation", separation, at_least=0)
        self.cells, self.directions, self.separation = cells, directions, separation
        self.conserve_volume = conserve_volume

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        n, d = len(self.times), setting.dimension
        if n == 0:
            return ()
        times = bound_times("Division times", self.times, setting)
        order = namespace(times).argsort(times, stable=True)

        def arranged(values: Any, filler: Any) -> Any:
            # Padded, so that a schedule of another length compiles nothing.
            xp = namespace(values, order)
            widths = [(0, 0)] * (values.ndim - 1) + [(0, padded(n) - n)]
            return xp.pad(xp.take(values, order, axis=-1), widths, constant_values=filler)

        cells = directions = None
        if self.cells is not None:
            self._check_ids(setting)
            cells = arranged(cast(self.cells, np.int32), 0)
        if self.directions is not None:
            if self.directions.shape[-1] != d:
                raise ValueError(
                    f"directions must have {d} components like the cells, got shape "
                    f"{self.directions.shape}"
                )
            each = namespace(self.directions).broadcast_to(self.directions, (n, d))
            directions = arranged(cast(each.T, setting.dtype), 1)
        conserve = setting.grows if self.conserve_volume is None else self.conserve_volume
        separation = setting.resolve(self.separation)
        return (
            Schedule(
                arranged(times, np.inf), cells, directions, separation, conserve, setting.label
            ),
        )

    def _check_ids(self, setting: Setting) -> None:
        ids = concrete(self.cells)
        schedules = [event for event in setting.events if isinstance(event, Division)]
        if ids is None or len(schedules) < len(setting.events):
            return
        limit = setting.cells + sum(len(event.times) for event in schedules) - 1
        if ids.max() >= limit:
            raise ValueError(
                f"unknown cell id {ids.max()} in Division: the run starts with {setting.cells} "
                f"cells, and ids below {limit} at most exist before its last division"
            )


def require_ids(cells: Any) -> None:
    ids = concrete(cells)
    if ids is None or not ids.size:
        return
    if ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() > LARGEST_COUNT:
        raise ValueError(f"unknown cell id in {ids}: ids are whole numbers from 0, below 2**31")


def event_times(name: str, times: Any) -> Any:
    times = namespace(times).atleast_1d(vector(times))
    require_finite(name, times)
    if times.ndim != 1:
        raise ValueError(f"{name} must be a list of numbers, got shape {times.shape}")
    return times


def bound_times(name: str, times: Any, setting: Setting) -> Any:
    known = concrete(times)
    if known is not None and setting.t_start is not None and (known < setting.t_start).any():
        raise ValueError(
            f"{name} must not lie before the start, {setting.t_start:g}: {known.min():g}"
        )
    return cast(no_derivative(times, name, DISCRETE), setting.dtype)


def padded(n: int) -> int:
    """A length with room for one entry of padding."""
    return max(16, 1 << n.bit_length())


class Schedule(Event):
    """A bound `Division`. Its progress is (divisions done, failed draws for the next)."""

    times: Array
    cells: Array | None
    directions: Array | None
    separation: Any
    conserve_volume: bool = eqx.field(static=True)
    label: str = eqx.field(static=True)

    def _effects(self) -> list[Effect]:
        return [Effect("position", (), named("Division", self, "separation", "directions"))]

    def _changes(self) -> frozenset[str]:
        return frozenset({"radius"} if self.conserve_volume else ())

    def apply(
        self,
        tissue: Tissue,
        ledger: Ledger,
        progress: Array,
        horizon: Array,
        events: Sequence[Event],
        context: Context,
        scored: bool,
    ) -> tuple[Tissue, Ledger, Array, Array, dict[str, Array]]:
        """Applies the due divisions up to the first whose mother is not found, so that the result
        is that of taking them one by one."""
        domain, batch = context.domain, arange(min(len(self.times), BATCH))
        index = progress[0] + batch
        times = take(self.times, index)
        slots = _find(
            tissue, self._wanted(index, progress, ledger, context), self._eligible(tissue)
        )
        here = slots < tissue.slots
        found = domain.add(here.astype(jnp.int32)) > 0
        ready = batch < smallest(jnp.where(found & (times <= horizon), len(batch), batch))
        added = count(ready & here)
        needs = {
            "cells": domain.largest(count(tissue.alive) + added),
            "history": domain.largest(ledger.size + added),
        }
        fits = (needs["cells"] <= tissue.slots) & (needs["history"] <= len(ledger.ids))
        ready &= fits

        mothers = take(tissue, slots)
        given = None if self.directions is None else take(self.directions, index)
        direction = random.unit(random_directions(mothers, context) if given is None else given)
        births = Births(
            jnp.where(ready & here, slots, tissue.slots + batch),
            ledger.next_id + batch,
            times,
            direction
            * jnp.broadcast_to(for_types(self.separation, mothers.type), batch.shape)[None],
            jnp.full(batch.shape, self.conserve_volume),
        )
        if scored:
            ended = log_likelihood(events, mothers, ready & here, times, -1, context)
            ledger = replace(ledger, log_likelihood=ledger.log_likelihood + ended)
        latest = jnp.maximum(ledger.latest, largest(jnp.where(ready, times, -jnp.inf)))
        nobody = ~domain.any(tissue.active)
        tissue, ledger = split(tissue, replace(ledger, latest=latest), births, events, context)

        missed = ~found[0]
        status = jnp.where(fits, Status.RUNNING, Status.OVERFLOW)
        done, attempts = (
            count(ready),
            jnp.where(ready[0], 0, progress[1] + missed.astype(jnp.int32)),
        )
        if self.cells is None:
            done += nobody.astype(jnp.int32)  # a population that died out has no cell to divide
        else:
            status = jnp.where(missed, Status.UNKNOWN_CELL, status)
        return tissue, ledger, jnp.stack([progress[0] + done, attempts]), status, needs

    def _eligible(self, tissue: Tissue) -> Array:
        if self.cells is None:
            return tissue.active
        return tissue.alive & ~tissue.state.get("dead", jnp.array(False))

    def _wanted(self, index: Array, progress: Array, ledger: Ledger, context: Context) -> Array:
        if self.cells is not None:
            return take(self.cells, index)
        # Drawn from all ids so far, and drawn again if that cell cannot divide.
        attempt = jnp.where(index == progress[0], progress[1], 0)
        word = context.draws(self.label, index, attempt).words(1)[0][0]
        limit = (ledger.next_id + index - progress[0]).astype(jnp.uint32)
        fair = word - word % limit <= jnp.uint32(0) - limit  # not in the last, partial round
        return jnp.where(fair, (word % limit).astype(jnp.int32), -1)


def _find(tissue: Tissue, ids: Array, eligible: Array) -> Array:
    """The slot of each id. Past the end if there is none, or an earlier id has the same hash."""
    size, hashes, slots = len(ids), padded(tissue.slots), arange(tissue.slots)
    first = jnp.full(hashes, size, jnp.int32).at[ids & (hashes - 1)].min(arange(size))
    place = take(first, tissue.ids & (hashes - 1))
    hit = eligible & (take(ids, place) == tissue.ids)
    return put(tissue.slots + arange(size), jnp.where(hit, place, size + slots), slots)
