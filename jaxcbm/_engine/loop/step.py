"""One attempt at a time step: its limits, its checks, and what it changes."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.arrays import length, max_norm, select
from ..._core.bound import Bound
from ..._core.capacity import Needs
from ..._core.errors import Status
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Flag, PerCell, Scalar, Vectors
from ..._events.interface.context import Context
from ..._events.motion.noise import DrawnBySolver
from ..._mechanics.assembly import coordinates_of, moved_to
from ..._mechanics.system import System
from ..._solvers.solver import Limits, Solver, Step, StepSize, tolerance
from ..problem import NO_LIMIT, Problem
from . import hooks, scheduler
from .neighbors import system_for
from .state import (
    Clock,
    Core,
    LastStep,
    LogRow,
    State,
    Totals,
    context_at,
    packed,
    rounding,
    smooth_values,
)

STALL_CHECK = 2048  # attempts between two checks for a stall
STALL_STEPS = 1e8  # a run that would need more at its present pace has stalled


def attempt_step(problem: Problem, state: State) -> State:
    """Takes a step, or leaves the cells as they are and prepares another attempt or a stop."""
    core = state.core
    tissue = core.tissue
    system = system_for(problem, tissue, state.neighborhood, "forward")
    target, limits = _limits(problem, core, system)
    x = coordinates_of(problem.forces, tissue)
    step = problem.solver.step(system, x, tissue.solver_state, limits)
    displacement = _stage_displacement(problem.solver, system, x, step)
    _require_declared(problem.solver, step, tissue, state.last_step)
    moved = after_move(problem, tissue, step, context_at(problem, core))

    status, converged = _verdict(problem, tissue, step, displacement, moved)
    # One NaN among the times that are due would hide all the others.
    status = jnp.where(jnp.isnan(scheduler.deadline(problem, core)), Status.INVALID_VALUE, status)
    accepted = (status == Status.RUNNING) & converged
    if displacement is not None:
        # Forces away from the start are only right if the table held there too. If it did not,
        # the cells stay, and the displacement that they now carry widens the next table.
        half_range = problem.forces.half_range(tissue)
        skin_left = state.neighborhood.skin_left(tissue.position, half_range)
        noted = jnp.where(accepted, displacement, tissue.displacement)  # type: ignore[arg-type]
        accepted &= ~problem.domain.any(tissue.alive & (displacement > skin_left))
        tissue = tissue.replace(displacement=noted)
        moved = moved.replace(displacement=noted)

    dt = step.size.dt
    ahead = _advanced(core.clock, dt, target)
    after = core._replace(tissue=moved, clock=ahead)
    ahead = ahead._replace(due_until=scheduler.due_until(problem, after, step.size))
    again = core.clock._replace(retry=jnp.where(converged, core.clock.retry, dt / 2))
    tissue, clock = select(accepted, (moved, ahead), (tissue, again))
    clock, stalled = _watch_for_stall(clock, problem)

    work = step.work
    spent = Totals(work.force, work.jacobian, work.newton, ~converged, 0, work.ringing)
    cells = problem.domain.sum(tissue.alive)
    row = LogRow(clock.t, clock.t_rest, dt, step.size.bound, cells, *work[:5])
    state = state._replace(
        core=core._replace(
            tissue=tissue, clock=clock, totals=core.totals + packed(spent, dt.dtype)
        ),
        last_step=LastStep(smooth_values(core.tissue), step.size, step.substeps, step.record),
        status=jnp.where((status == Status.RUNNING) & stalled, Status.STALLED, status),
        log_row=packed(row, dt.dtype),
    )
    return state.needing(Needs(fast=step.fast)).having_done(stepped=accepted)


def after_move(problem: Problem, tissue: Tissue, step: Step, context: Context) -> Tissue:
    """Everything that follows from the solver's move."""
    solver_state = tissue.solver_state if step.state is None else step.state
    tissue = moved_to(tissue, step.position).replace(solver_state=solver_state)
    return hooks.after_step(problem, tissue, step.size.dt, context)


def limits_of(problem: Problem, core: Core, fit: Callable[[StepSize], StepSize]) -> Limits:
    limits = Limits(fit, -core.clock.until(problem.t_start), problem.step_unit, problem.capacity)
    for event in problem.events:
        if isinstance(event, DrawnBySolver):
            noise = event.for_solver(core.tissue, context_at(problem, core))
            limits = limits._replace(noise=noise)
    return limits


def _limits(problem: Problem, core: Core, system: System) -> tuple[Scalar, Limits]:
    """The time that the step must not pass, and what cuts a solver's proposal to fit."""
    clock = core.clock
    context = context_at(problem, core)
    # Caps limit a step's length, where a stop is a time on which it lands exactly.
    caps = [
        (event.longest_step(core.tissue, state, system, context), event.traits().bound)
        for event, state in zip(problem.events, core.tissue.event_states, strict=True)
    ]
    if problem.solver.traits().batches_events and (problem.outcomes or problem.timetables):
        # Sparse divisions get the steps that crowded ones would.
        caps.append((jnp.maximum(2 * problem.window, problem.step_unit), Bound.BIOLOGY))
    event = scheduler.deadline(problem, core)
    event = jnp.where(event < problem.t_end - rounding(event), event, jnp.inf)
    stop = StepSize(problem.t_end, jnp.int32(Bound.END)).at_most(event, Bound.EVENT)
    if problem.step_times is not None:
        ahead = jnp.where(problem.step_times > clock.now, problem.step_times, jnp.inf)
        stop = stop.at_most(ahead.min(), Bound.FIXED)
        caps = []
    remaining = jnp.maximum(clock.until(stop.dt), 0)

    def fit(size: StepSize) -> StepSize:
        if problem.step_times is not None:
            size = size._replace(dt=jnp.where(jnp.isnan(size.dt), size.dt, remaining))
        for cap, bound in (*caps, (clock.retry, Bound.RETRY)):
            size = size if cap is None else size.at_most(cap, bound)
        # Stretching a step by a rounding error spares a sliver of a step after it.
        lands = remaining <= size.dt + jnp.minimum(rounding(stop.dt), size.dt / 100)
        return select(lands, StepSize(remaining, stop.bound), size)

    return stop.dt, limits_of(problem, core, fit)


def _stage_displacement(solver: Solver, system: System, x: Vectors, step: Step) -> PerCell | None:
    """How far each cell was from the start when forces were evaluated, if ever away from it."""
    name = type(solver).__name__
    if not isinstance(step, Step) or not isinstance(step.size, StepSize):
        raise TypeError(f"{name}.step must return Step(position, size), with limits.cut's size")
    if not solver.traits().stages:
        if step.stages:
            raise TypeError(f"{name}.step returned stages, but its traits say that it has none")
        return None
    if step.displacement is not None:
        return step.displacement
    if step.stages is None:
        raise TypeError(
            f"{name}.step must list the other positions at which it evaluated forces, as "
            "Step(..., stages=[...]), or pairs could be missed there. The list may be empty"
        )
    distances = (length(system.positions(stage - x)) for stage in step.stages)
    return functools.reduce(jnp.maximum, distances, jnp.zeros_like(system.radius))


def _require_declared(solver: Solver, step: Step, tissue: Tissue, last: LastStep) -> None:
    name = type(solver).__name__
    state = tissue.solver_state if step.state is None else step.state
    if not _alike(state, tissue.solver_state):
        raise TypeError(f"{name}.step must return a state like the one that its `init` gives")
    if not _alike(step.record, last.record):
        raise TypeError(f"{name}.step must return a record like that of SolverTraits(record=...)")


def _alike(a: PyTree, b: PyTree) -> bool:
    return operator.eq(jax.tree.structure(a), jax.tree.structure(b))


def _verdict(
    problem: Problem, tissue: Tissue, step: Step, displacement: PerCell | None, moved: Tissue
) -> tuple[Count, Flag]:
    """The run's status after the step, and whether the step need not be retried shorter."""
    move = max_norm(step.position - coordinates_of(problem.forces, tissue))
    if displacement is not None:
        move = jnp.maximum(move, displacement)
    diameter = jnp.maximum(problem.forces.law.diameter, 2 * tissue.radius)
    move = jnp.where(tissue.alive, move / diameter, 0)
    finite = ~problem.domain.any(~jnp.isfinite(move))
    wild = problem.domain.any(move > 1)
    converged = jnp.asarray(step.converged)
    failures = [
        (~jnp.isfinite(step.size.dt) | (~finite & converged), Status.NON_FINITE),
        (step.fast > problem.capacity.fast, Status.OVERFLOW),
        (converged & ~hooks.is_valid(problem, moved), Status.INVALID_VALUE),
    ]
    # An adaptive solver may try again. Where the user chose the steps, we do not change them.
    if tolerance(problem.solver) is not None and problem.step_times is None:
        converged &= ~wild
    else:
        failures.append((converged & wild, Status.BLOW_UP))
    status = jnp.int32(Status.RUNNING)
    for failed, code in reversed(failures):
        status = jnp.where(failed, jnp.int32(code), status)
    return status, converged


def _advanced(clock: Clock, dt: Scalar, target: Scalar) -> Clock:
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


def _watch_for_stall(clock: Clock, problem: Problem) -> tuple[Clock, Flag]:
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
