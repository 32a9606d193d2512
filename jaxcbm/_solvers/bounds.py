"""The bounds on a step that the adaptive solvers share."""

import jax.numpy as jnp

from .._core.arrays import max_norm, max_of
from .._core.bound import Bound
from .._core.checks import require
from .._core.typing import Flag, Number, Scalar, Vectors
from .._mechanics.system import System
from .solver import DEFAULT_TOL, Solver, StepSize

MAX_MOVE = 0.25  # diameters per step: where A·F vanishes, nothing else bounds the step


class Adaptive(Solver):
    tol: Number = DEFAULT_TOL

    def __check_init__(self) -> None:
        require("tol", self.tol, above=0)

    def _accurate_size(
        self, system: System, velocity: Vectors, acceleration: Vectors, ratio: int = 1
    ) -> StepSize:
        """The step whose local error, dt²/2 · max|A·F|, is `ratio` · tol."""
        largest = system.domain.max(max_norm(acceleration))
        dt = jnp.sqrt(2 * ratio * self.tol * system.diameter / largest)
        move = MAX_MOVE * system.diameter / system.domain.max(max_norm(velocity))
        return StepSize(dt, jnp.int32(Bound.ACCURACY)).at_most(move, Bound.MOVE)


def rings(system: System, velocity: Vectors, acceleration: Vectors, size: StepSize) -> Flag:
    """Whether the motion is itself a mode at the stability limit, which is then not damped."""
    decay = system.domain.sum(velocity * -acceleration)
    motion = system.domain.sum(velocity * velocity)
    return (size.bound == Bound.STABILITY) & (size.dt * decay > 1.9 * motion)


def stability_limit(system: System, centre: Vectors, radius: Vectors) -> Scalar:
    """2/|λ| for Gershgorin's lower bound λ on the spectrum."""
    return 2 / jnp.abs(jnp.maximum(system.domain.max(max_of(radius - centre)), 0))
