"""Gives the reverse sweep each earlier state of the run, in constant memory.

The tape holds the state at every `stride`-th iteration. The states between two of those are
computed again, and some are kept on a stack of fixed depth:

    tape    0 . . . . . . . 8 . . . . . . . 16        wanted: 15, then 14, 13, ...
    stack                   8 . . . 12 . 14           the gaps shrink towards the end

While a stretch fits on the stack, all its states are kept, and the sweep costs one more forward
run. In a longer stretch the kept states are spaced out, most widely at the start, since the states
nearest the end are wanted first. As entries are used up, their places serve the gaps further back.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._core.arrays import entry_at
from ..._core.typing import Count, Flag, Scalar
from ..loop.loop import iterate
from ..loop.neighbors import refilled_entries
from ..loop.state import State, Totals
from ..loop.tape import Tape, stack_like
from ..problem import Problem


class Stack(NamedTuple):
    states: State  # with a first axis over the places, in the order of their iterations
    top: Count  # -1 if it is empty


class BuiltEntries(NamedTuple):
    """The entries of one neighbour table. A checkpoint omits them, and many states share them."""

    entries: PyTree
    build: Scalar  # how many tables the run had built by then, or -1 if this one is not valid

    @classmethod
    def of(cls, state: State) -> "BuiltEntries":
        built = state.neighborhood
        return cls(
            built.table.entries, jnp.where(built.valid, Totals(*state.core.totals).rebuilds, -1)
        )


def empty_stack(problem: Problem, tape: Tape, like: State) -> Stack | None:
    """None if the tape holds every state."""
    if tape.stride is None:
        return None
    return Stack(stack_like(like.with_entries(None), problem.capacity.checkpoints), jnp.int32(-1))


def state_at(
    problem: Problem, tape: Tape, stack: Stack | None, table: BuiltEntries, target: Count
) -> tuple[State, Stack | None]:
    """The whole state after `target` iterations. Each call must ask for one fewer than the last.

    `table` is that of the last call's state, and is written over.
    """
    if stack is None:
        return _whole(problem, tape.checkpoint_before(target), table), None
    depth = problem.capacity.checkpoints
    kernels = problem.domain.kernels
    from_tape = functools.partial(tape.checkpoint_before, target)
    states = kernels.with_entry_if(stack.top < 0, stack.states, jnp.int32(0), from_tape)
    stack = Stack(states, jnp.maximum(stack.top, 0))

    def climb(now: tuple[State, Stack], own: Flag | bool) -> tuple[State, Stack]:
        """Runs forwards to the next state worth keeping."""
        state, (states, top) = now
        gap = target - state.iteration
        free = depth - 1 - top
        # With f places free, strides that shrink evenly to nothing cover the gap if the first is
        # twice the mean, 2·gap/f. With none free, we go the whole way.
        spaced = jnp.minimum(gap, -(-2 * gap // jnp.maximum(free, 1)))
        stride = jnp.where(own, jnp.where(gap <= free, 1, spaced), 0)
        state = lax.fori_loop(jnp.int32(0), stride, lambda _, s: iterate(problem, s), state)
        # The target itself is used at once and never again, so it takes no place.
        kept = state.iteration < target
        states = kernels.with_entry_if(kept, states, top + 1, lambda: state.with_entries(None))
        return state, Stack(states, jnp.where(kept, top + 1, top))

    start = (_whole(problem, entry_at(stack.states, stack.top), table), stack)
    state, stack = kernels.until_all_end(lambda now: now[0].iteration < target, climb, start)
    used_up = stack.states.iteration[stack.top] == target
    return state, stack._replace(top=jnp.where(used_up, stack.top - 1, stack.top))


def _whole(problem: Problem, stored: State, table: BuiltEntries) -> State:
    needed = stored.neighborhood.valid & (BuiltEntries.of(stored).build != table.build)
    refill = functools.partial(refilled_entries, problem, stored)
    entries = problem.domain.kernels.branch(needed, refill, table.entries, large=True)
    return stored.with_entries(entries)
