"""Algorithm II of Lötstedt and Mathias."""

from .._core.bound import Bound
from .._core.checks import require
from .._core.typing import Number, Vectors
from .._mechanics.system import System
from .bounds import Adaptive, rings, stability_limit
from .solver import Limits, SolverTraits, Step, Work


class SRFES(Adaptive):
    """`SRFE` under Gershgorin's stability limit.

    Args:
        tol: the error of one step, in diameters. Default: 0.005.
        safety: the longest step, as a share of that limit. Default: 1.
    """

    safety: Number = 1.0

    def __check_init__(self) -> None:
        require("safety", self.safety, above=0)

    def traits(self) -> SolverTraits:
        return SolverTraits(stages=False)

    def step(self, system: System, x: Vectors, state: None, limits: Limits) -> Step:
        velocity = system.velocity(x)
        acceleration, *discs = system.acceleration_and_discs(x, velocity)
        size = self._accurate_size(system, velocity, acceleration)
        size = size.at_most(self.safety * stability_limit(system, *discs), Bound.STABILITY)
        size = limits.fit(size)
        work = Work(jacobian=1, ringing=rings(system, velocity, acceleration, size))
        return Step(x + size.dt * velocity, size, work=work)

    def replay(self, system: System, x: Vectors, state: None, limits: Limits, taken: Step) -> Step:
        return Step(x + taken.size.dt * system.velocity(x), taken.size)
