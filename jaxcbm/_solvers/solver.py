"""What the loop asks of a solver, and the step-size bounds that the solvers share."""

import abc
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._core.arrays import max_norm, max_of
from .._core.capacity import Capacity
from .._core.checks import require
from .._mechanics.system import System

DEFAULT_TOL = 0.005
MAX_MOVE = 0.25  # diameters per step: where A·F vanishes, nothing else bounds the step
PerCell = dict[str, Array]


class Bound(enum.IntEnum):
    """What set a step's size."""

    ACCURACY = 0
    STABILITY = 1
    MOVE = 2
    EVENT = 3
    END = 4
    FIXED = 5
    RETRY = 6
    BIOLOGY = 7
    NOISE = 8


class Size(NamedTuple):
    dt: Array
    bound: Array

    def at_most(self, dt: Array, bound: Bound | Array) -> "Size":
        # NaN must win, so that the loop sees it.
        return Size(jnp.minimum(self.dt, dt), jnp.where(dt < self.dt, jnp.int32(bound), self.bound))


# Cuts a proposed step at the next event or the end of the run.
Limit = Callable[[Size], Size]


class Work(NamedTuple):
    """Evaluations on part of the cells count as fractions."""

    force: Any = 1
    jacobian: Any = 0
    newton: Any = 0
    fine: Any = 0  # equations on the fine level
    substeps: Any = 0
    ringing: Any = False  # whether the step overshot by as much as it corrected


class Step(NamedTuple):
    position: Array
    size: Size
    work: Work = Work()
    # What `replay` needs. "moves" holds the sub-steps of the cells in "rows", of lengths "sizes".
    trace: dict[str, Array] = {}
    memory: PerCell = {}  # handed to the next step, or zeros after an event
    # How far from its start each cell was when a force was evaluated, if not only at the start.
    excursion: Array | None = None
    converged: Any = True
    fast: Any = 0  # the size of fast buffer needed


class Solver(eqx.Module):
    """`_step` decides and moves. `_replay` only moves, as decided, and is differentiable.

    `memory` holds the last `Step.memory`, and for `_step` the time "elapsed" since the run began
    and the "step_unit" from which a ladder of step sizes is counted.
    """

    _leaves_start = False  # whether `Step.excursion` is given
    _notices_jumps = False  # whether the neighbours of a divided cell may keep their memory
    _margin = 0.0  # in diameters: how far beyond its range each cell must be in the table

    @abc.abstractmethod
    def _step(
        self, system: System, x: Array, memory: PerCell, limit: Limit, capacity: Capacity
    ) -> Step: ...

    def _replay(
        self, system: System, x: Array, memory: PerCell, size: Size, trace: dict[str, Array]
    ) -> Step:
        """`trace` also holds the memory that the step left."""
        return Step(x + size.dt * system.velocity(x), size)

    def _empty_memory(self, x: Any) -> PerCell:
        return {}

    def _empty_trace(self, x: Any, capacity: Capacity, xp: Any) -> dict[str, Array]:
        return {}


class FixedStep(Solver):
    dt: Any

    def __check_init__(self) -> None:
        require("dt", self.dt, above=0)

    def _step(
        self, system: System, x: Array, memory: PerCell, limit: Limit, capacity: Capacity
    ) -> Step:
        return self._replay(system, x, memory, limit(Size(self.dt, jnp.int32(Bound.FIXED))), {})


class Adaptive(Solver):
    tol: Any = DEFAULT_TOL

    def __check_init__(self) -> None:
        require("tol", self.tol, above=0)

    def _accurate_size(
        self, system: System, velocity: Array, acceleration: Array, ratio: int = 1
    ) -> Size:
        """The step whose local error, dt²/2 · max|A·F|, is `ratio` · tol."""
        largest = system.domain.max(max_norm(acceleration))
        dt = jnp.sqrt(2 * ratio * self.tol * system.diameter / largest)
        move = MAX_MOVE * system.diameter / system.domain.max(max_norm(velocity))
        return Size(dt, jnp.int32(Bound.ACCURACY)).at_most(move, Bound.MOVE)


def rings(system: System, velocity: Array, acceleration: Array, size: Size) -> Array:
    """Whether the motion is itself a mode at the stability limit, which is then not damped."""
    decay, motion = (system.domain.sum(velocity * other) for other in (-acceleration, velocity))
    return (size.bound == Bound.STABILITY) & (size.dt * decay > 1.9 * motion)


def stability_limit(system: System, centre: Array, radius: Array) -> Array:
    """2/|λ| for Gershgorin's lower bound λ on the spectrum."""
    return 2 / jnp.abs(jnp.maximum(system.domain.max(max_of(radius - centre)), 0))
