"""Algorithm I of Lötstedt and Mathias."""

from .._core.typing import Vectors
from .._mechanics.system import System
from .bounds import Adaptive
from .solver import Limits, SolverTraits, Step, Work


class SRFE(Adaptive):
    """Single-rate forward Euler. Its steps oscillate round the stability limit, which spoils
    gradients.

    Args:
        tol: the error of one step, in diameters. Default: 0.005.
    """

    def traits(self) -> SolverTraits:
        warning = "SRFE oversteps its stability limit"
        return SolverTraits(stages=False, gradient_warning=warning, pair_numbers=5)

    def step(self, system: System, x: Vectors, state: None, limits: Limits) -> Step:
        velocity = system.velocity(x)
        size = limits.fit(self._accurate_size(system, velocity, system.acceleration(x, velocity)))
        return Step(x + size.dt * velocity, size, work=Work(jacobian=1))

    def replay(self, system: System, x: Vectors, state: None, limits: Limits, taken: Step) -> Step:
        return Step(x + taken.size.dt * system.velocity(x), taken.size)
