"""When events happen.

A division or death that comes at least `window` after the one before ends a step exactly. One that
comes sooner is applied at a nearby step boundary, at most `window` away. Ticks always end a step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import select
from ..._core.errors import Status
from ..._core.reductions import largest
from ..._core.tissue import Tissue
from ..._events.event import Context, Fate
from ..._events.outcomes import apply_fates, first_fates
from .state import Clock, Core, Problem, solver_memory, with_solver_memory


class Acted(NamedTuple):
    core: Core
    status: Array
    needs: dict[str, Array]


class Phase(NamedTuple):
    """One kind of event. It happens whole or, if a buffer is too small, not at all."""

    number: int
    due: Callable[[Core], Array]
    act: Callable[[Core], Acted]
    changes_population: bool


def phases(problem: Problem) -> list[Phase]:
    """They take turns in the order of their exact times, and at equal times in this list's."""
    ticking = [k for k, event in enumerate(problem.events) if event._ticks]
    kinds = [(k, _tick_time, _tick) for k in ticking]
    kinds += [(k, _division_time, _divide) for k, _ in problem.schedules]
    kinds += [(len(problem.events), _first_fate_time, _fates)] * problem.has_fates

    def phase(place: int) -> Phase:
        k, _, act = kinds[place]

        def due(core: Core) -> Array:
            times = [time_of(problem, core, other) for other, time_of, _ in kinds]
            own, result = (
                times[place],
                times[place] <= (core.clock.now if k in ticking else core.clock.horizon),
            )
            for other, time in enumerate(times):
                result &= own < time if other < place else own <= time
            return result

        def act_in_turn(core: Core) -> Acted:
            others = [time_of(problem, core, other) for other, time_of, _ in kinds if other != k]
            return act(problem, k, core, functools.reduce(jnp.minimum, others, core.clock.horizon))

        return Phase(k, due, act_in_turn, k not in ticking)

    return [phase(place) for place in range(len(kinds))]


def deadline(problem: Problem, core: Core) -> Array:
    """The latest end of the next step, as far as events go."""
    never = jnp.full_like(core.clock.t, jnp.inf)
    times = [never, *(_division_time(problem, core, k) for k, _ in problem.schedules)]
    if problem.has_fates:
        times.append(problem.domain.min(_fate_times(problem, core)))
    first = jnp.array(times).min()
    crowded = first - core.ledger.latest < _window(problem)
    ticks = [_tick_time(problem, core, k) for k, e in enumerate(problem.events) if e._ticks]
    return jnp.array([jnp.where(crowded, first + _window(problem), first), *ticks]).min()


def horizon(problem: Problem, core: Core, dt: Array) -> Array:
    """After a step of `dt`: crowded events up to half a step ahead belong to this boundary."""
    now, latest = core.clock.now, core.ledger.latest
    for _, schedule in problem.schedules:
        latest = jnp.maximum(
            latest, largest(jnp.where(schedule.times <= now, schedule.times, -jnp.inf))
        )
    if problem.has_fates:
        times = _fate_times(problem, core)
        latest = jnp.maximum(latest, problem.domain.max(jnp.where(times <= now, times, -jnp.inf)))
    ahead = jnp.minimum(core.clock.t + dt / 2, jnp.minimum(latest, core.clock.t) + _window(problem))
    return jnp.maximum(now, jnp.minimum(ahead, problem.t_end))


def is_valid(problem: Problem, tissue: Tissue) -> Array:
    """Whether the user's rules left values that make sense."""
    if not any("anything" in event._changes() for event in problem.events):
        return jnp.array(True)
    good = (tissue.radius > 0) & (tissue.drag > 0) & (tissue.type >= 0)
    if problem.type_count:
        good &= tissue.type < problem.type_count
    public = [value for name, value in tissue.state.items() if name[0] != "_"]
    for value in (tissue.position, tissue.radius, tissue.drag):
        good &= jnp.isfinite(value).reshape(-1, tissue.slots).all(0)
    for value in public:
        good &= ~jnp.isnan(value).reshape(-1, tissue.slots).any(0)
    return ~problem.domain.any(tissue.alive & ~good)


def time_outside(problem: Problem, progress: Array, clock: Clock) -> Array:
    """When cells were first found outside a field, or inf."""
    times = [
        jnp.where(
            progress[k, 1] > 0, e._tick_time(progress[k, 1] - 1, problem.context(clock)), jnp.inf
        )
        for k, e in enumerate(problem.events)
        if e._ticks
    ]
    return functools.reduce(jnp.minimum, times, jnp.full_like(clock.t, jnp.inf))


def after_type_changes(
    problem: Problem, tissue: Tissue, old_types: Array, context: Context
) -> Tissue:
    if any("type" in event._changes() for event in problem.events):
        for event in problem.events:
            tissue = event._retype(tissue, old_types, context)
    return tissue


def _window(problem: Problem) -> Array:
    return problem.window * (1 - 1e-4)  # events exactly a window apart are sparse, rounded or not


def _tick_time(problem: Problem, core: Core, k: int) -> Array:
    return problem.events[k]._tick_time(core.progress[k, 0], problem.context(core.clock))


def _division_time(problem: Problem, core: Core, k: int) -> Array:
    schedule: Any = problem.events[k]
    return schedule.times[core.progress[k, 0]]


def _fate_times(problem: Problem, core: Core) -> Array:
    return first_fates(problem.events, core.tissue, problem.context(core.clock))[0]


def _first_fate_time(problem: Problem, core: Core, k: int) -> Array:
    return problem.domain.min(_fate_times(problem, core))


def _tick(problem: Problem, k: int, core: Core, until: Array) -> Acted:
    context = problem.context(core.clock)
    tissue, status = problem.events[k]._tick(core.tissue, core.progress[k, 0], context)
    # The second counter notes after how many ticks cells were first found outside a field.
    ticks, noted = core.progress[k]
    noted = jnp.where((status == Status.OUTSIDE_FIELD) & (noted == 0), ticks + 1, noted)
    status = jnp.where(status == Status.OUTSIDE_FIELD, Status.RUNNING, status)
    status = jnp.where(
        (status == Status.RUNNING) & ~is_valid(problem, tissue), Status.INVALID_VALUE, status
    )
    tissue = after_type_changes(problem, tissue, core.tissue.type, context)
    ticked = (_forget(tissue), core.progress.at[k].set(jnp.stack([ticks + 1, noted])))
    tissue, progress = select(status == Status.RUNNING, ticked, (core.tissue, core.progress))
    return Acted(core._replace(tissue=tissue, progress=progress), status, {})


def _divide(problem: Problem, k: int, core: Core, until: Array) -> Acted:
    schedule: Any = problem.events[k]
    tissue, ledger, progress, status, needs = schedule.apply(
        core.tissue,
        core.ledger,
        core.progress[k],
        until,
        problem.events,
        problem.context(core.clock),
        problem.scored,
    )
    progress = core.progress.at[k].set(progress)
    tissue = _forget_divided(problem, tissue, core.tissue)
    return Acted(core._replace(tissue=tissue, ledger=ledger, progress=progress), status, needs)


def _fates(problem: Problem, k: int, core: Core, until: Array) -> Acted:
    tissue, ledger, status, needs = apply_fates(
        core.tissue,
        core.ledger,
        until,
        problem.events,
        problem.context(core.clock),
        problem.scored,
        problem.capacity.batch,
    )
    only_births = all(event._fate in (None, Fate.DIVIDE) for event in problem.events)
    tissue = _forget_divided(problem, tissue, core.tissue) if only_births else _forget(tissue)
    return Acted(core._replace(tissue=tissue, ledger=ledger), status, needs)


def _forget_divided(problem: Problem, tissue: Tissue, before: Tissue) -> Tissue:
    """Only mothers and daughters forget, if the solver allows that."""
    if not problem.solver._notices_jumps:
        return _forget(tissue)
    same = before.alive & (tissue.state["_generation"] == before.state["_generation"])
    kept = jax.tree.map(
        lambda a: jnp.where(jnp.broadcast_to(same, a.shape), a, 0), solver_memory(tissue)
    )
    return with_solver_memory(tissue, kept)


def _forget(tissue: Tissue) -> Tissue:
    """Forces jump at an event, so what a multistep solver remembers no longer holds."""
    return with_solver_memory(tissue, jax.tree.map(jnp.zeros_like, solver_memory(tissue)))
