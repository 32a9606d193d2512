"""The checkpoints that a forward run leaves for the reverse sweep."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ..._core.arrays import arange, entry_at
from ..._core.devices.kernels import Kernels
from ..._core.typing import Count, Flag
from .state import State

T = TypeVar("T")


class Tape(NamedTuple):
    """The state at every `stride`-th iteration, in a fixed number of places.

    The neighbour table is most of a state, and is left out. It can be filled again.
    """

    states: State  # with a first axis over the places
    places: Int[Array, " checkpoints"]  # where the k-th checkpoint lies
    stride: Count | None  # None if the host has seen that it is 1

    def checkpoint_before(self, iteration: Count) -> State:
        """The last one at or before `iteration`."""
        number = iteration if self.stride is None else iteration // self.stride
        return entry_at(self.states, self.places[number])


def empty_tape(state: State, size: int) -> Tape:
    return Tape(stack_like(state.with_entries(None), size), arange(size), jnp.int32(1))


def record(tape: Tape, state: State, kernels: Kernels, wanted: Flag | bool) -> Tape:
    """The run's length is not known, so a full tape keeps every other checkpoint and doubles its
    stride. Only the list of places is reordered: the dropped ones come last, to be written over."""
    assert tape.stride is not None
    state = state.with_entries(None)
    full = wanted & (state.iteration == tape.stride * len(tape.places))
    thinned = jnp.concatenate([tape.places[::2], tape.places[1::2]])
    places = jnp.where(full, thinned, tape.places)
    stride = jnp.where(full, 2 * tape.stride, tape.stride)
    due = wanted & (state.iteration % stride == 0)
    place = places[state.iteration // stride]
    states = kernels.with_entry_if(due, tape.states, place, lambda: state)
    return Tape(states, places, stride)


def stack_like(tree: T, size: int) -> T:
    return jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), tree)
