"""When events happen.

Ending a step on every division would take more steps than the mechanics does, once there are many
cells. So a division, death or transition ends a step exactly only if it comes at least `window`
after the one before. One that comes sooner is crowded, and is applied at a nearby step boundary, at
most `window` away. For a solver that asks for it, crowded events are gathered into batches two
windows apart. Scheduled updates always end a step.

The scheduler has two jobs. Before a step, `deadline` says how long it may be. After it,
`due_until` says which crowded events belong to its end, and the `phases` then apply them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import select
from ..._core.bound import Bound
from ..._core.capacity import Needs
from ..._core.errors import Status
from ..._core.numerics.reductions import largest
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Flag, PerCell, Scalar
from ..._events.interface.event import FieldEvent, overrides
from ..._events.interface.times import Times
from ..._events.interface.traits import Die
from ..._mechanics.assembly import coordinates_of
from ..._solvers.solver import StepSize
from ..outcomes.due import apply_due, due_times, next_due
from ..outcomes.timetable import apply_timetable, time_of_division
from ..problem import Problem
from . import hooks
from .state import Core, context_at, rounding

SLIVER = 16  # times the rounding of a time


class Applied(NamedTuple):
    core: Core
    status: Count
    needs: Needs


class Phase(NamedTuple):
    """One source of events. It is applied whole or, if a buffer is too small, not at all."""

    number: int  # the event's place, or one past the last for the cells' own divisions and deaths
    changes_population: bool
    next_time: Callable[[Core], Scalar]
    apply_until: Callable[[Core, Scalar], Applied]
    is_outdated: Callable[[Core], Flag]  # and so due at once, whatever its next time


def phases(problem: Problem) -> list[Phase]:
    def phase(
        k: int, changes: bool, time: Callable[..., Scalar], apply: Callable[..., Applied]
    ) -> Phase:
        bound = (
            functools.partial(function, problem, k) for function in (time, apply, _is_outdated)
        )
        return Phase(k, changes, *bound)  # type: ignore[arg-type]

    found = [phase(k, False, _update_time, _update) for k in problem.updating]
    found += [phase(k, True, _division_time, _divide) for k in problem.timetables]
    if problem.outcomes:
        found.append(phase(len(problem.events), True, _first_due_time, _apply_due))
    return found


def next_times(all_phases: list[Phase], core: Core) -> Times:
    return jnp.stack([phase.next_time(core) for phase in all_phases])


def after_turn(phase: Phase, all_phases: list[Phase], core: Core, times: Times) -> Times:
    """The `next_times` once this phase has been applied, for those that follow it.

    An update may make cells due, but it takes a pass over them to find out. That is made once,
    when all phases have had their turn.
    """
    if phase is all_phases[-1]:
        return times
    own = phase.changes_population
    pairs = zip(all_phases, times, strict=True)
    return jnp.stack(
        [p.next_time(core) if own or not p.changes_population else t for p, t in pairs]
    )


def are_due(asked: list[Phase], all_phases: list[Phase], core: Core, times: Times) -> Flag:
    """Whether it is the turn of any of the `asked` phases, given their `next_times`.

    Phases take turns in the order of their exact times, and at equal times in the list's. The order
    matters even among crowded events: a cell must be born before it can be pinned. A field that is
    outdated waits for all that `times` shows to be due, so that it is seldom solved twice.
    """
    clock = core.clock
    limits = [clock.due_until if p.changes_population else clock.now for p in all_phases]
    first = jnp.argmin(times)
    on_time = times[first] <= jnp.stack(limits)[first]
    due = jnp.array(False)
    for phase in asked:
        due |= jnp.where(on_time, first == all_phases.index(phase), phase.is_outdated(core))
    return due


def apply_in_turn(phase: Phase, all_phases: list[Phase], core: Core) -> Applied:
    """What the phase has due before any other phase's turn comes."""
    if not phase.changes_population:  # it has one update at a time
        return phase.apply_until(core, core.clock.due_until)
    others = [other.next_time(core) for other in all_phases if other is not phase]
    return phase.apply_until(core, functools.reduce(jnp.minimum, others, core.clock.due_until))


def deadline(problem: Problem, core: Core) -> Scalar:
    """The latest end of the next step, as far as events go."""
    first = _next_birth_or_death(problem, core)
    # A step may pass a crowded event, but by no more than the window.
    crowded = first - core.lineage.latest < _window(problem)
    updates = [p.next_time(core) for p in phases(problem) if not p.changes_population]
    return jnp.array([jnp.where(crowded, first + _window(problem), first), *updates]).min()


def due_until(problem: Problem, core: Core, size: StepSize) -> Scalar:
    """After a step of this `size`, the time up to which divisions and deaths are applied now.

    Crowded ones up to half a step ahead are nearer to this boundary than to the next. Taking them
    early makes up for those that the step has passed, so that on average none is late.
    """
    clock = core.clock
    # An event that foresees its time from a size may find, after the step to it, that rounding has
    # left a sliver of time. A step as short as that changes no size, so it would repeat for ever.
    is_sliver = size.dt <= SLIVER * rounding(jnp.abs(clock.t) + problem.step_unit)
    least = jnp.where(is_sliver & (size.bound == Bound.EVENT), clock.now + 2 * size.dt, -jnp.inf)
    if not problem.solver.traits().batches_events:
        return jnp.maximum(_ahead_by(problem, core, size.dt / 2), least)
    # Newborn cells make a step dear, so here crowded events wait for their deadline. As many are
    # then taken early as have waited. A rule's verdict, which is due from now on, does not wait.
    landed = (size.bound == Bound.EVENT) | (size.bound == Bound.END)
    batch = landed | _has_verdict(problem, core) | (deadline(problem, core) <= clock.now)
    ahead = _ahead_by(problem, core, clock.t - clock.due_until)
    return jnp.maximum(jnp.where(batch, ahead, clock.due_until), least)


def _has_verdict(problem: Problem, core: Core) -> Flag:
    """Whether anything is due from just now, or was drawn in the last step. The rule's next step
    would take its verdict back, so it must be seen even behind divisions that are still waiting."""
    t = core.clock.t
    found = jnp.abs(_next_birth_or_death(problem, core) - t) <= rounding(t)
    if problem.outcomes:
        each = jnp.stack(due_times(problem.events, core.tissue, context_at(problem, core)))
        now = (jnp.abs(lax.stop_gradient(each) - t) <= rounding(t)).any(0)
        traits = [event.traits() for event in problem.events]
        drawn = np.array([own.in_hindsight for own in traits for _ in own.outcomes])
        now |= (each[drawn] < t).any(0)
        found |= problem.domain.any(now & core.tissue.alive)
    return found


def _next_birth_or_death(problem: Problem, core: Core) -> Scalar:
    times = [p.next_time(core) for p in phases(problem) if p.changes_population]
    return jnp.array([jnp.full_like(core.clock.t, jnp.inf), *times]).min()


def _ahead_by(problem: Problem, core: Core, lead: Scalar) -> Scalar:
    """The time that is up to `lead` ahead, as far as the events until then are crowded."""
    clock = core.clock
    # An event ahead is crowded if it is within the window of the latest one that is due already.
    latest = core.lineage.latest
    for timetable in problem.timetables.values():
        times = timetable.times
        latest = jnp.maximum(latest, largest(jnp.where(times <= clock.now, times, -jnp.inf)))
    if problem.outcomes:
        times = _due_times(problem, core)
        passed = problem.domain.max(jnp.where(times <= clock.now, times, -jnp.inf))
        latest = jnp.maximum(latest, passed)
    ahead = jnp.minimum(clock.t + lead, jnp.minimum(latest, clock.t) + _window(problem))
    return jnp.maximum(clock.now, jnp.minimum(ahead, problem.t_end))


def _window(problem: Problem) -> Scalar:
    return problem.window * (1 - 1e-4)  # events exactly a window apart are sparse, rounded or not


def _update_time(problem: Problem, k: int, core: Core) -> Scalar:
    event = problem.events[k]
    context = context_at(problem, core)
    t = core.clock.t
    time = lax.stop_gradient(jnp.asarray(event.update_time(core.counters[k, 0], context), t.dtype))
    # Updates that are meant to coincide may differ by rounding, which must not decide their order.
    return jnp.where(jnp.abs(time - t) <= rounding(t), t, time)


def _is_outdated(problem: Problem, k: int, core: Core) -> Flag:
    event = problem.events[k] if k < len(problem.events) else None
    if not isinstance(event, FieldEvent):
        return jnp.array(False)
    return event.is_outdated(core.tissue, context_at(problem, core))


def _division_time(problem: Problem, k: int, core: Core) -> Scalar:
    return time_of_division(problem.timetables[k], core.counters[k, 0])


def _due_times(problem: Problem, core: Core) -> PerCell:
    return next_due(problem.events, core.tissue, context_at(problem, core)).time


def _first_due_time(problem: Problem, k: int, core: Core) -> Scalar:
    return problem.domain.min(_due_times(problem, core))


def _update(problem: Problem, k: int, core: Core, until: Scalar) -> Applied:
    context = context_at(problem, core)
    tissue, fields, status = hooks.update(problem, k, core.tissue, core.counters[k, 0], context)
    outside = status == Status.OUTSIDE_FIELD
    status = jnp.where(outside, Status.RUNNING, status)
    invalid = (status == Status.RUNNING) & ~hooks.is_valid(problem, tissue, core.tissue)
    status = jnp.where(invalid, Status.INVALID_VALUE, status)
    new = (_reset_solver(problem, tissue), fields, core.counters.at[k, 0].add(1))
    old = (core.tissue, core.fields, core.counters)
    tissue, fields, counters = select(status == Status.RUNNING, new, old)
    noted = jnp.where(outside, lax.stop_gradient(context.t), jnp.inf)
    times = core.time_outside.at[list(problem.updating).index(k)].min(noted)
    core = core._replace(tissue=tissue, fields=fields, counters=counters, time_outside=times)
    return Applied(core, status, Needs())


def _divide(problem: Problem, k: int, core: Core, until: Scalar) -> Applied:
    tissue, lineage, counters, status, needs = apply_timetable(
        problem.timetables[k],
        core.tissue,
        core.lineage,
        core.counters[k],
        until,
        problem.events,
        context_at(problem, core),
        problem.with_likelihood,
    )
    tissue = _reset_divided(problem, tissue, core.tissue)
    counters = core.counters.at[k].set(counters)
    status = _unless_invalid(problem, tissue, status)
    return Applied(core._replace(tissue=tissue, lineage=lineage, counters=counters), status, needs)


def _apply_due(problem: Problem, k: int, core: Core, until: Scalar) -> Applied:
    tissue, lineage, status, needs = apply_due(
        core.tissue,
        core.lineage,
        until,
        problem.events,
        context_at(problem, core),
        problem.with_likelihood,
        problem.capacity.batch,
    )
    if problem.has_outcome(Die):
        tissue = _reset_solver(problem, tissue)
    tissue = _reset_divided(problem, tissue, core.tissue)
    status = _unless_invalid(problem, tissue, status)
    return Applied(core._replace(tissue=tissue, lineage=lineage), status, needs)


def _unless_invalid(problem: Problem, tissue: Tissue, status: Count) -> Count:
    """Cells are checked after each step too, but none follows an outcome at the run's end."""
    methods = ("at_division", "at_transition")
    if not any(overrides(event, method) for event in problem.events for method in methods):
        return status
    invalid = (status == Status.RUNNING) & ~hooks.is_valid(problem, tissue)
    return jnp.where(invalid, Status.INVALID_VALUE, status)


def _reset_divided(problem: Problem, tissue: Tissue, before: Tissue) -> Tissue:
    """Only mothers and daughters lose the solver's state, if the solver allows that."""
    if problem.solver.traits().newborn is None:
        return _reset_solver(problem, tissue)
    return hooks.forgetting(
        problem, tissue, ~before.alive | (tissue.generation != before.generation)
    )


def _reset_solver(problem: Problem, tissue: Tissue) -> Tissue:
    """Forces jump at an event, so what a solver remembers of the last step no longer holds."""
    if problem.solver.traits().keeps_state:
        return tissue
    return tissue.replace(solver_state=problem.solver.init(coordinates_of(problem.forces, tissue)))
