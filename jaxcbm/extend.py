"""What your own `Event` or `Solver` is given, and what it returns."""

from ._core.population.tissue import Tissue
from ._events.interface.context import Context, Setting
from ._events.interface.traits import Changes, Die, Divide, Traits
from ._mechanics.system import System
from ._solvers.solver import Limits, SolverTraits, Step, StepSize, Work

__all__ = [
    "Changes",
    "Context",
    "Die",
    "Divide",
    "Limits",
    "Setting",
    "SolverTraits",
    "Step",
    "StepSize",
    "System",
    "Tissue",
    "Traits",
    "Work",
]
