"""The compiled loop. An iteration applies due events, refreshes the table and tries a step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._core.arrays import replace
from ..._core.devices.kernels import kept_unless
from ..._core.errors import Status
from ..._core.population.field import Fields
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Flag, Scalar
from ..._events.interface.times import Times
from ..outcomes.lineage_log import LineageLog
from ..problem import Problem, Reading
from . import hooks, scheduler
from .frames import Frame, take_frame
from .neighbors import refresh, system_for
from .state import LogRow, State, context_at, initial_state
from .step import attempt_step
from .tape import Tape, empty_tape, record

MOST_ROUNDS = 10_000  # of outcomes between two steps


class Log(NamedTuple):
    rows: Float[Array, "steps fields"]  # each a packed `LogRow`
    size: Count


class Carry(NamedTuple):
    state: State
    log: Log
    tape: Tape | None


class Summary(NamedTuple):
    """How a run ended."""

    status: Count
    needs: Int[Array, " buffers"]
    t: Scalar
    lineage: LineageLog
    totals: Float[Array, " fields"]
    log: Log
    time_outside: Float[Array, " updating"]


class Outputs(NamedTuple):
    """What a whole run gives that has a derivative. The last frame is the final state."""

    frames: Tissue
    log_likelihood: Scalar
    reading: Reading  # zeros, whose tangent is the forward sweep's reading
    fields: Fields


class Recording(NamedTuple):
    """What the reverse sweep needs."""

    iterations: Int[Array, " frames"]  # at which each frame was taken
    tape: Tape
    final: State


class WholeRun(NamedTuple):
    outputs: Outputs
    summary: Summary | None  # None if the host made the run, and has these values already
    recording: Recording | None


def iterate(problem: Problem, state: State) -> State:
    """Each part happens whole or not at all, so after an overflow the host can simply go on."""
    branch = problem.domain.kernels.branch
    nothing = jnp.array(False)
    had_stepped = state.done.stepped
    state = state._replace(iteration=state.iteration + 1)
    state = state.having_done(
        phases=jnp.zeros_like(state.done.phases), rebuilt=nothing, stepped=nothing
    )
    phases = scheduler.phases(problem)
    times = scheduler.next_times(phases, state.core) if phases else jnp.zeros(0)
    for phase in phases:
        due = (state.status == Status.RUNNING) & scheduler.are_due(
            [phase], phases, state.core, times
        )
        state, times = branch(due, functools.partial(_apply, phase, phases), (state, times))
    if state.rounds is not None:  # a transition that stays due would be applied for ever
        rounds = jnp.where(had_stepped, 0, state.rounds) + state.done.phases[-1]
        status = jnp.where(rounds > MOST_ROUNDS, Status.ENDLESS_TRANSITION, state.status)
        state = state._replace(rounds=rounds, status=status)
    # If events are still due, the iteration ends here and they get their turn in the next.
    ready = state.status == Status.RUNNING
    if phases:
        times = scheduler.next_times(phases, state.core)
        ready &= ~scheduler.are_due(phases, phases, state.core, times)

    finished = state.core.clock.until(problem.t_end) <= 0
    finished |= problem.domain.sum(state.core.tissue.alive) >= problem.until_cells
    # The final cells show their pressure too, so they need a table although they take no step.
    state = refresh(problem, state, ready & (problem.acts_before_step | ~finished))
    ready &= state.status == Status.RUNNING
    if problem.acts_before_step:
        state = state.having_done(before_step=nothing)
        state = branch(ready, functools.partial(_before_step, problem), state)
    state = branch(ready & ~finished, functools.partial(attempt_step, problem), state)
    return state._replace(status=jnp.where(ready & finished, Status.SUCCESS, state.status))


def _apply(
    phase: scheduler.Phase, phases: list[scheduler.Phase], before: tuple[State, Times]
) -> tuple[State, Times]:
    state, times = before
    core, status, needs = scheduler.apply_in_turn(phase, phases, state.core)
    built = state.neighborhood
    if phase.changes_population:
        built = replace(built, valid=jnp.array(False))
    status = lax.convert_element_type(status, jnp.int32)
    state = state._replace(core=core, neighborhood=built, status=status).needing(needs)
    state = state.having_done(phases=state.done.phases.at[phase.number].set(True))
    return state, scheduler.after_turn(phase, phases, core, times)


def _before_step(problem: Problem, state: State) -> State:
    core = state.core
    system_of = functools.partial(system_for, problem, built=state.neighborhood, mode="forward")
    tissue = hooks.before_step(problem, core.tissue, system_of, context_at(problem, core))
    core = core._replace(tissue=tissue)
    return state._replace(core=core).having_done(before_step=jnp.array(True))


def empty_log(problem: Problem, size: int) -> Log:
    return Log(jnp.zeros((size, len(LogRow._fields)), problem.t_end.dtype), jnp.int32(0))


def is_before(state: State, time: Scalar) -> Flag:
    """Whether the run must go on before a frame at `time` can be taken."""
    return (state.status == Status.RUNNING) & (state.core.clock.until(time) >= 0)


def advance(problem: Problem, start: Carry, time: Scalar, budget: Count | int) -> Carry:
    """Iterates until a step has passed `time`, the run is over, or `budget` iterations are done."""

    def going(now: Carry) -> Flag:
        return is_before(now.state, time) & (now.state.iteration - start.state.iteration < budget)

    def turn(now: Carry, own: Flag | bool) -> Carry:
        tape = now.tape and record(now.tape, now.state, kernels, own)
        state = kept_unless(own, iterate(problem, now.state), now.state)
        stepped = state.done.stepped & own
        row = jnp.where(stepped, now.log.size, len(now.log.rows))
        rows = now.log.rows.at[row].set(state.log_row, mode="drop")
        return Carry(state, Log(rows, now.log.size + stepped.astype(jnp.int32)), tape)

    kernels = problem.domain.kernels
    return kernels.until_all_end(going, turn, start)


def whole_run(problem: Problem, tissue: Tissue, times: Times, taped: bool) -> WholeRun:
    """At a fixed capacity, as under `jit`. `times` ends with inf, for the final state."""
    state = initial_state(problem, tissue)
    log = empty_log(problem, problem.capacity.steps)
    start = Carry(state, log, empty_tape(state, problem.capacity.checkpoints) if taped else None)

    def to_frame(now: Carry, time: Scalar) -> tuple[Carry, tuple[Frame, Count]]:
        now = advance(problem, now, time, jnp.iinfo(jnp.int32).max)
        return now, (take_frame(problem, now.state, time), now.state.iteration)

    (state, log, tape), (frames, iterations) = lax.scan(to_frame, start, times)
    core = state.core
    outside = core.time_outside
    return WholeRun(
        Outputs(frames.cells, frames.log_likelihood[-1], jnp.zeros(3, times.dtype), frames.fields),
        Summary(state.status, state.needs, core.clock.t, core.lineage, core.totals, log, outside),
        None if tape is None else Recording(iterations, tape, state),
    )
