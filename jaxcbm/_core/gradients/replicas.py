"""Repeats a user's function with other seeds in all the runs that it makes."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from jaxtyping import UInt32

from ..checks import is_staging

STRIDE = 0x9E3779B9  # between the seeds of two replicas; large, so that ensembles share none


@dataclasses.dataclass
class Runs:
    """What is known of the runs that a function makes."""

    eager: bool = False  # whether any was made outside `jit`
    compiled: bool = False  # whether any was traced under `jit`
    population: bool = False  # whether any had a population gradient


_replica: contextvars.ContextVar[tuple[int, Runs] | None] = contextvars.ContextVar(
    "replica", default=None
)
# Compiled code holds its seeds, so it must be traced again for each replica. JAX does that for each
# value of this context. It would also compile our own loops again, so eager runs do without it.
_compiled_replica = jax.make_user_context((0, None))


@contextlib.contextmanager
def replica(number: int, runs: Runs, trace_again: bool = False) -> Iterator[None]:
    """Within it runs have other seeds, unless `number` is 0, and are noted in `runs`."""
    compiled = number if runs.compiled or not runs.eager else 0
    token = _replica.set((number, runs))
    try:
        with _compiled_replica((compiled, object() if trace_again else None)):
            yield
    finally:
        _replica.reset(token)


def note_run(population: bool) -> None:
    if current := _replica.get():
        runs = current[1]
        runs.compiled |= is_staging()
        runs.eager |= not is_staging()
        runs.population |= population


def reseeded(seed: UInt32[Array, ""]) -> UInt32[Array, ""]:
    current = _replica.get()
    if current is None:
        return seed
    number = _compiled_replica.value[0] if is_staging() else current[0]
    return (seed[None] + np.array([number * STRIDE % 2**32], np.uint32))[0] if number else seed
