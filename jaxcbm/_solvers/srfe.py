"""Algorithm I of Lötstedt and Mathias."""

from jax import Array

from .._core.capacity import Capacity
from .._mechanics.system import System
from .solver import Adaptive, Limit, PerCell, Step, Work


class SRFE(Adaptive):
    """Single-rate forward Euler with a local error of `tol` diameters per step.

    Its steps oscillate round the stability limit, which spoils gradients.
    """

    def _step(
        self, system: System, x: Array, memory: PerCell, limit: Limit, capacity: Capacity
    ) -> Step:
        velocity = system.velocity(x)
        size = limit(self._accurate_size(system, velocity, system.acceleration(x, velocity)))
        return Step(x + size.dt * velocity, size, Work(jacobian=1))
