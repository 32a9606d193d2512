"""Applies the divisions, deaths and transitions that have come due."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import arange, compact, inverse, put, replace, take
from ..._core.capacity import Needs
from ..._core.checks import require_choice
from ..._core.errors import Status
from ..._core.numerics.reductions import count
from ..._core.population.states import DEAD_BY, TIME_DEAD
from ..._core.population.tissue import Column, Remains, Tissue
from ..._core.typing import Count, Labels, Mask, PerCell, Scalar, Vectors
from ..._events.interface.context import Context
from ..._events.interface.event import Event
from ..._events.interface.traits import Die, Divide, Outcome, Transition
from .changes import after_type_changes, taken_over
from .lineage_log import DEATH, LineageLog
from .splitting import Births, log_likelihood, offsets_for, split

# Among so few cells most rounds of transitions hold no division, and a CPU then skips that part.
FEW = 8192


class Due(NamedTuple):
    """What befalls each cell next."""

    time: PerCell
    cause: Labels  # its place in `outcomes_of`, or -1


def outcomes_of(events: Sequence[Event]) -> list[Outcome]:
    return [outcome for event in events for outcome in event.traits().outcomes]


def due_times(events: Sequence[Event], tissue: Tissue, context: Context) -> list[PerCell]:
    """For each outcome, when it befalls each cell."""
    events, tissue = lax.stop_gradient((events, tissue))
    found: list[PerCell] = []
    for event, state in zip(events, tissue.event_states, strict=True):
        outcomes = event.traits().outcomes
        times = event.due(tissue, state, context) if outcomes else ()
        if len(times) != len(outcomes):
            raise TypeError(
                f"{type(event).__name__}.due must return a list with an array for each of its "
                f"{len(outcomes)} outcomes"
            )
        found += [jnp.broadcast_to(own, tissue.radius.shape) for own in times]
    return found


def next_due(events: Sequence[Event], tissue: Tissue, context: Context) -> Due:
    """At equal times the first outcome in the list wins."""
    time = jnp.full_like(tissue.radius, jnp.inf)
    cause = jnp.full_like(tissue.ids, -1)
    each = zip(outcomes_of(events), due_times(events, tissue, context), strict=True)
    for number, (outcome, own) in enumerate(each):
        # The dead can still be changed or removed, but neither divide nor begin to die again.
        removes = isinstance(outcome, Die) and outcome.shrink_time is None
        also_the_dead = removes or isinstance(outcome, Transition)
        own = jnp.where(tissue.alive if also_the_dead else tissue.living, own, jnp.inf)
        cause = jnp.where(own < time, number, cause)
        time = jnp.minimum(time, own)
    return Due(time, cause)


def apply_due(
    tissue: Tissue,
    lineage: LineageLog,
    until: Scalar,
    events: Sequence[Event],
    context: Context,
    with_likelihood: bool,
    batch: int,
) -> tuple[Tissue, LineageLog, Count, Needs]:
    """All that are due by `until`, or none if they do not fit. Also returns the run's status."""
    outcomes = outcomes_of(events)

    def is_a(kind: type, cause: Labels) -> Mask:
        flags = [cause == k for k, outcome in enumerate(outcomes) if isinstance(outcome, kind)]
        return jnp.array(flags, bool).reshape(-1, len(cause)).any(0)

    domain = context.domain
    time, cause = next_due(events, tissue, context)
    due = time <= until
    needs = Needs(
        batch=domain.largest(count(due)),
        cells=domain.largest(count(tissue.alive) + count(due & is_a(Divide, cause))),
        history=domain.largest(
            lineage.size + count(due & tissue.living & ~is_a(Transition, cause))
        ),
    )
    fits = (needs.batch <= batch) & (needs.cells <= tissue.slots)
    fits &= needs.history <= len(lineage.ids)

    # From here on we work on the batch alone.
    slots = compact(due & jnp.asarray(fits), batch)
    used = slots < tissue.slots
    cells, time, cause = take((tissue, time, cause), slots)
    cause = jnp.where(used, cause, -1)
    ending = used & cells.living & ~is_a(Transition, cause)
    latest = jnp.maximum(lineage.latest, domain.max(jnp.where(used, time, -jnp.inf)))
    lineage = replace(lineage, latest=latest)
    if with_likelihood:
        owners = [k for k, event in enumerate(events) for _ in event.traits().outcomes]
        ended_by = jnp.asarray(owners, jnp.int32)[cause]
        ended = log_likelihood(events, cells, ending, time, ended_by, context)
        lineage = replace(lineage, log_likelihood=lineage.log_likelihood + ended)
    if any(isinstance(outcome, Die | Transition) for outcome in outcomes):
        lineage = lineage.record(ending & is_a(Die, cause), cells.ids, DEATH, time)
        changed = _after_transitions(events, cells, time, cause, context)

        def written(whole: Column, new: Column, old: Column) -> Column:
            return whole if new is old else put(whole, slots, new)

        changed = _killed(outcomes, changed, time, cause, context.t)
        tissue = jax.tree.map(written, tissue, changed, cells)
    dividing = is_a(Divide, cause)

    def divided(tissue: Tissue, lineage: LineageLog) -> tuple[Tissue, LineageLog]:
        births = Births(
            jnp.where(dividing, slots, tissue.slots + arange(batch)),
            lineage.next_id + _rank(jnp.where(dividing, time, jnp.inf), cells.ids, context),
            time,
            *_offsets(outcomes, cells, cause, context),
        )
        return split(tissue, lineage, births, events, context)

    kinds = {type(outcome) for outcome in outcomes}
    if {Divide, Transition} <= kinds and tissue.slots <= FEW and not domain.kernels.lockstep:
        tissue, lineage = lax.cond(
            domain.any(dividing), divided, lambda *same: same, tissue, lineage
        )
    elif Divide in kinds:
        tissue, lineage = divided(tissue, lineage)
    return tissue, lineage, jnp.where(fits, Status.RUNNING, Status.OVERFLOW), needs


def _rank(time: PerCell, ids: Labels, context: Context) -> Labels:
    """Daughters take ids in order of time, then of their mothers' ids, over all devices."""
    domain = context.domain
    size = len(ids)
    total = size * domain.size
    keys = (domain.gather(time).ravel(), domain.gather(ids).ravel())
    order = lax.sort((*keys, arange(total)), num_keys=2)[2]
    return lax.dynamic_slice_in_dim(inverse(order, total), domain.index() * size, size)


def _offsets(
    outcomes: Sequence[Outcome], cells: Tissue, cause: Labels, context: Context
) -> tuple[Vectors, Mask]:
    """From each mother to her daughter, and whether the two halve her volume."""
    offsets = jnp.zeros_like(cells.position)
    halved = jnp.zeros(len(cause), bool)
    for k, outcome in enumerate(outcomes):
        if isinstance(outcome, Divide):
            offsets = jnp.where((cause == k)[None], offsets_for(outcome, cells, context), offsets)
            halved |= (cause == k) & outcome.halves
    return offsets, halved


def _after_transitions(
    events: Sequence[Event], cells: Tissue, time: PerCell, cause: Labels, context: Context
) -> Tissue:
    # Rows that are not due may have infinite times, which would put NaN into a derivative.
    time = jnp.where(cause >= 0, time, context.t)
    first = 0  # the place of the event's first outcome among all
    for k, event in enumerate(events):
        outcomes = event.traits().outcomes
        for place in (n for n, outcome in enumerate(outcomes) if isinstance(outcome, Transition)):
            result = event.at_transition(cells, cells.event_states[k], place, time, context)
            changed = taken_over(event, k, "at_transition", cells, result)
            changed = after_type_changes(events, changed, cells.type, context)
            cells = jax.tree.map(functools.partial(_where, cause == first + place), changed, cells)
        first += len(outcomes)
    return cells


def _where(mask: Mask, new: Column, old: Column) -> Column:
    return old if new is old else jnp.where(jnp.broadcast_to(mask, old.shape), new, old)


def _killed(
    outcomes: Sequence[Outcome], cells: Tissue, time: PerCell, cause: Labels, now: Scalar
) -> Tissue:
    for k, outcome in enumerate(outcomes):
        hit = cause == k
        if isinstance(outcome, Die) and outcome.shrink_time is not None:
            assert cells.dead is not None and cells.remains is not None
            remains = Remains(
                jnp.where(hit, time + outcome.shrink_time, cells.remains.removal),
                jnp.where(hit, outcome.shrink_time, cells.remains.shrink_time),
            )
            cells = cells.replace(dead=cells.dead | hit, remains=remains)
            cells = _with_way_to_die(cells, outcome.name, hit, now - time)
            if outcome.rate is not None:
                cells = cells.reweighted(jnp.log(jnp.where(hit, cells.by_type(outcome.rate), 1)))
        elif isinstance(outcome, Die):
            cells = cells.replace(alive=cells.alive & ~hit)
    return cells


def _with_way_to_die(cells: Tissue, name: str | None, hit: Mask, since: PerCell) -> Tissue:
    """A rule may have marked a cell for another way to die, which has then come too late."""
    ways = [column for column in cells.columns if column.startswith(DEAD_BY)]
    if name is not None:
        require_choice("way to die", name, [way.removeprefix(DEAD_BY) for way in ways])
    if TIME_DEAD not in cells.columns:
        return cells
    columns = {way: jnp.where(hit, way == f"{DEAD_BY}{name}", cells.columns[way]) for way in ways}
    if name is not None:
        columns[TIME_DEAD] = jnp.where(hit, since, cells.columns[TIME_DEAD])
    return cells.with_columns(**columns)
