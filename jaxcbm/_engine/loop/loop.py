"""The compiled loop, with its log of steps and its tape of checkpoints."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.arrays import arange, in_place_if
from ..._core.errors import Status
from ..._core.tissue import Tissue
from ..._events.lineage_log import Ledger
from .neighbors import iterate, snapshot
from .scheduler import time_outside
from .state import LOG, Clock, Problem, State, initial_state

T = TypeVar("T")


class Tape(NamedTuple):
    """The state at every `stride`-th iteration. When it is full, the stride doubles."""

    states: State
    slots: Array  # where the k-th checkpoint lies
    stride: Array


class Log(NamedTuple):
    rows: Array
    size: Array


class Outcome(NamedTuple):
    """A whole run. The last frame is the final state."""

    frames: Tissue
    log_likelihood: Array
    iterations: Array  # at which each frame was taken
    status: Array
    needs: Array
    clock: Clock
    ledger: Ledger
    totals: Array
    log: Log
    time_outside: Array  # of a field
    growth: Array  # zeros, whose tangent reports how a derivative grew


def stack_of(state: T, size: int) -> T:
    return jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), state)


def load(stack: T, index: Array) -> T:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), stack)


def store(stack: T, index: Array, state: T) -> T:
    return jax.tree.map(lambda a, v: lax.dynamic_update_index_in_dim(a, v, index, 0), stack, state)


def empty_tape(problem: Problem, state: State) -> Tape:
    size = problem.capacity.checkpoints
    return Tape(stack_of(state, size), arange(size), jnp.int32(1))


def empty_log(problem: Problem, size: int) -> Log:
    return Log(jnp.zeros((size, len(LOG)), problem.t_end.dtype), jnp.int32(0))


def is_before(state: State, time: Array) -> Array:
    """Whether the run must go on before a frame at `time` can be taken."""
    return (state.status == Status.RUNNING) & (state.core.clock.until(time) >= 0)


def advance(
    problem: Problem, state: State, log: Log, tape: Tape | None, time: Array, budget: Any
) -> tuple[State, Log, Tape | None]:
    """Iterates until a step has passed `time`, the run is over, or `budget` iterations are done."""
    first = state.iteration

    def going(carry: tuple[State, Log, Tape | None]) -> Array:
        return is_before(carry[0], time) & (carry[0].iteration - first < budget)

    def turn(carry: tuple[State, Log, Tape | None]) -> tuple[State, Log, Tape | None]:
        state, log, tape = carry
        tape = tape and _record(tape, state)
        state = iterate(problem, state)
        row = jnp.where(state.stepped, log.size, len(log.rows))
        return (
            state,
            Log(
                log.rows.at[row].set(state.log, mode="drop"),
                log.size + state.stepped.astype(jnp.int32),
            ),
            tape,
        )

    return lax.while_loop(going, turn, (state, log, tape))


def _record(tape: Tape, state: State) -> Tape:
    full = state.iteration == tape.stride * len(tape.slots)
    slots = jnp.where(full, jnp.concatenate([tape.slots[::2], tape.slots[1::2]]), tape.slots)
    stride = jnp.where(full, 2 * tape.stride, tape.stride)
    states = in_place_if(
        state.iteration % stride == 0,
        lambda states: store(states, slots[state.iteration // stride], state),
        tape.states,
    )
    return Tape(states, slots, stride)


def take_frame(problem: Problem, state: State, time: Array) -> tuple[Tissue, Array]:
    return snapshot(problem, state.core, state.dense, state.status, time)


def run(
    problem: Problem, tissue: Tissue, times: Array, taped: bool
) -> tuple[Outcome, tuple[Tape, State] | None]:
    """The whole run at fixed capacity. `times` ends with inf, for the final state."""
    state = initial_state(problem, tissue)

    def to_frame(carry: Any, time: Array) -> tuple[Any, Any]:
        carry = advance(problem, carry[0], carry[1], carry[2], time, jnp.iinfo(jnp.int32).max)
        return carry, (*take_frame(problem, carry[0], time), carry[0].iteration)

    start = (
        state,
        empty_log(problem, problem.capacity.steps),
        empty_tape(problem, state) if taped else None,
    )
    (state, log, tape), (frames, scores, iterations) = lax.scan(to_frame, start, times)
    return outcome_of(problem, state, frames, scores[-1], iterations, log), tape and (tape, state)


def outcome_of(
    problem: Problem, state: State, frames: Any, score: Any, iterations: Any, log: Any
) -> Outcome:
    core = state.core
    return Outcome(
        frames,
        score,
        iterations,
        state.status,
        state.needs,
        core.clock,
        core.ledger,
        core.totals,
        log,
        time_outside(problem, core.progress, core.clock),
        jnp.zeros(3, core.clock.t.dtype),
    )
