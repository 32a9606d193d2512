"""One attempt at a time step: its limits, its checks, and what it changes."""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import max_norm, replace, select
from ..._core.errors import Status
from ..._core.tissue import Tissue
from ..._events import noise
from ..._events.event import Context
from ..._mechanics.pair_sum import Graph
from ..._mechanics.system import System, system_of
from ..._neighbors.neighborhood import Neighborhood
from ..._solvers.solver import Adaptive, Bound, Limit, Size, Step
from . import scheduler as agenda
from .state import (
    LOG,
    NO_LIMIT,
    Clock,
    Core,
    Dense,
    Problem,
    State,
    add_totals,
    rounding,
    smooth_values,
    solver_memory,
    with_needs,
    with_solver_memory,
)

STALL_CHECK, STALL_STEPS = 2048, 1e8


def system_for(problem: Problem, tissue: Tissue, built: Neighborhood, mode: str) -> System:
    return system_of(problem.forces, tissue, Graph(built.table, built.halo, mode), problem.domain)


def sense(problem: Problem, tissue: Tissue, system: System) -> Tissue:
    for event in problem.events:
        tissue = event._sense(tissue, system)
    gates = [event._activity(tissue) for event in problem.events if event._gates]
    if not gates:
        return tissue
    return tissue.with_state(activity=jnp.where(tissue.active, jnp.array(gates).prod(0), 0))


def complete(problem: Problem, tissue: Tissue, step: Step, context: Context) -> Tissue:
    """Everything that follows from the solver's move."""
    position, dt = step.position, step.size.dt
    if problem.noise is not None:
        position += noise.kick(problem, tissue, dt, context)
    tissue = with_solver_memory(replace(tissue, position=position), step.memory)
    types = tissue.type
    for event in problem.events:
        tissue = event._flow(tissue, dt, context)
    return agenda.after_type_changes(problem, tissue, types, context._replace(t=context.t + dt))


def attempt_step(problem: Problem, state: State) -> State:
    """Takes a step, or leaves the cells as they are and prepares another attempt or a stop."""
    core, domain = state.core, problem.domain
    tissue, clock, context = core.tissue, core.clock, problem.context(core.clock)
    system = system_for(problem, tissue, state.neighborhood, "forward")
    target, limit = _limits(problem, core, system)
    memory = solver_memory(tissue) | {
        "elapsed": -clock.until(problem.t_start),
        "step_unit": problem.step_unit,
    }
    step = problem.solver._step(system, tissue.position, memory, limit, problem.capacity)
    moved = complete(problem, tissue, step, context)

    status, converged = _verdict(problem, tissue, step, moved)
    accepted = (status == Status.RUNNING) & converged
    if step.excursion is not None:
        # Forces away from the start are only right if the table held there too.
        slack = state.neighborhood.skin_left(
            tissue.position, problem.forces.cutoff() * tissue.radius
        )
        accepted &= ~domain.any(tissue.alive & (step.excursion > slack))
        excursion = jnp.where(
            converged & (status == Status.RUNNING), step.excursion, tissue.state["_excursion"]
        )
        tissue, moved = (t.with_state(_excursion=excursion) for t in (tissue, moved))

    dt = step.size.dt
    after = core._replace(tissue=moved, clock=_advanced(clock, dt, target))
    after = after._replace(clock=after.clock._replace(horizon=agenda.horizon(problem, after, dt)))
    again = core._replace(
        tissue=tissue, clock=clock._replace(retry=jnp.where(converged, clock.retry, dt / 2))
    )
    tissue, clock = select(accepted, (after.tissue, after.clock), (again.tissue, again.clock))
    clock, stalled = _watch_for_stall(clock, problem)

    work = step.work._asdict()
    row = work | {"t": clock.t, "t_rest": clock.t_rest, "cells": domain.sum(tissue.alive)}
    row |= step.size._asdict()
    return state._replace(
        core=core._replace(
            tissue=tissue, clock=clock, totals=add_totals(core.totals, **work, rejected=~converged)
        ),
        dense=Dense(smooth_values(core.tissue), step.size, step.trace),
        status=jnp.where((status == Status.RUNNING) & stalled, Status.STALLED, status),
        needs=with_needs(state.needs, {"fast": step.fast}),
        stepped=accepted,
        log=jnp.stack([jnp.asarray(row[name]).astype(dt.dtype) for name in LOG]),
    )


def _limits(problem: Problem, core: Core, system: System) -> tuple[Array, Limit]:
    """The time that the step must not pass, and the function that cuts a step to fit."""
    clock, context = core.clock, problem.context(core.clock)
    caps = [(event._longest_step(core.tissue, context), Bound.BIOLOGY) for event in problem.events]
    if problem.noise is not None and isinstance(problem.solver, Adaptive):
        caps.append((noise.longest_step(problem, core.tissue, system, context), Bound.NOISE))
    stop = Size(problem.t_end, jnp.int32(Bound.END))
    event = agenda.deadline(problem, core)
    stop = stop.at_most(
        jnp.where(event < problem.t_end - rounding(event), event, jnp.inf), Bound.EVENT
    )
    if problem.step_times is not None:
        ahead = jnp.where(problem.step_times > clock.now, problem.step_times, jnp.inf)
        stop, caps = stop.at_most(ahead.min(), Bound.FIXED), []
    remaining = jnp.maximum(clock.until(stop.dt), 0)

    def limit(size: Size) -> Size:
        if problem.step_times is not None:
            size = size._replace(dt=jnp.where(jnp.isnan(size.dt), size.dt, remaining))
        for cap, bound in (*caps, (clock.retry, Bound.RETRY)):
            size = size if cap is None else size.at_most(cap, bound)
        # Stretching a step by a rounding error spares a sliver of a step after it.
        lands = remaining <= size.dt + jnp.minimum(rounding(stop.dt), size.dt / 100)
        return select(lands, Size(remaining, stop.bound), size)

    return stop.dt, limit


def _verdict(problem: Problem, tissue: Tissue, step: Step, moved: Tissue) -> tuple[Array, Array]:
    """The run's status after the step, and whether the step need not be retried shorter."""
    domain, size = problem.domain, jnp.maximum(problem.forces.law.diameter, 2 * tissue.radius)
    move = max_norm(step.position - tissue.position)
    if step.excursion is not None:
        move = jnp.maximum(move, step.excursion)
    move = jnp.where(tissue.alive, move / size, 0)
    finite = ~domain.any(~jnp.isfinite(move))
    wild = domain.any(move > 1)
    converged = jnp.asarray(step.converged)
    failures = [
        (~jnp.isfinite(step.size.dt) | (~finite & converged), Status.NON_FINITE),
        (step.fast > problem.capacity.fast, Status.OVERFLOW),
        (converged & ~agenda.is_valid(problem, moved), Status.INVALID_VALUE),
    ]
    if isinstance(problem.solver, Adaptive) and problem.step_times is None:
        converged &= ~wild
    else:
        failures.append((converged & wild, Status.BLOW_UP))
    status = jnp.int32(Status.RUNNING)
    for failed, code in reversed(failures):
        status = jnp.where(failed, jnp.int32(code), status)
    return status, converged


def _advanced(clock: Clock, dt: Array, target: Array) -> Clock:
    """Knuth's two-sum keeps what rounding takes from t."""
    increment = dt + clock.t_rest
    t = clock.t + increment
    taken = t - clock.t
    rest = (clock.t - (t - taken)) + (increment - taken)
    landed = dt >= clock.until(target)
    return clock._replace(
        t=jnp.where(landed, target, t),
        t_rest=jnp.where(landed, 0, rest),
        steps=clock.steps + 1,
        retry=jnp.full_like(dt, jnp.inf),
    )


def _watch_for_stall(clock: Clock, problem: Problem) -> tuple[Clock, Array]:
    attempts = clock.attempts + 1
    check = attempts % STALL_CHECK == 0
    # A run that ends at a cell count may have any t_end.
    left = jnp.minimum(
        clock.until(problem.t_end),
        jnp.where(problem.until_cells < NO_LIMIT, problem.open_end, jnp.inf),
    )
    slow = (clock.t - clock.t_checked) * (STALL_STEPS / STALL_CHECK) < left
    clock = clock._replace(attempts=attempts, t_checked=jnp.where(check, clock.t, clock.t_checked))
    return clock, check & slow
