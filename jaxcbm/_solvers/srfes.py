"""Algorithm II of Lötstedt and Mathias."""

from typing import Any

from jax import Array

from .._core.capacity import Capacity
from .._core.checks import require
from .._mechanics.system import System
from .solver import Adaptive, Bound, Limit, PerCell, Step, Work, rings, stability_limit


class SRFES(Adaptive):
    """`SRFE` with steps of at most `safety` times Gershgorin's stability limit."""

    safety: Any = 1.0

    def __check_init__(self) -> None:
        require("safety", self.safety, above=0)

    def _step(
        self, system: System, x: Array, memory: PerCell, limit: Limit, capacity: Capacity
    ) -> Step:
        velocity = system.velocity(x)
        acceleration, *discs = system.acceleration_and_discs(x, velocity)
        size = self._accurate_size(system, velocity, acceleration)
        size = limit(size.at_most(self.safety * stability_limit(system, *discs), Bound.STABILITY))
        work = Work(jacobian=1, ringing=rings(system, velocity, acceleration, size))
        return Step(x + size.dt * velocity, size, work)
