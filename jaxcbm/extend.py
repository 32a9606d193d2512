"""What your own `Event` or `Solver` is built from, is given, and returns."""

from ._core.gradients.dependence import continuous
from ._core.gradients.guards import no_derivative
from ._core.population.tissue import Tissue
from ._events.interface.context import Context, Setting
from ._events.interface.countdown import Countdown
from ._events.interface.event import Attaching, FieldEvent, RandomClock, RoughPath, Update
from ._events.interface.neighbors import Gap, neighbor_max, neighbor_sum
from ._events.interface.quantity import Quantity
from ._events.interface.traits import Changes, Die, Divide, Timetable, Traits, Transition
from ._mechanics.pairs import Springs
from ._mechanics.system import System
from ._solvers.solver import Limits, SolverTraits, Step, StepSize, Work

__all__ = [
    "Attaching",
    "Changes",
    "Context",
    "Countdown",
    "Die",
    "Divide",
    "FieldEvent",
    "Gap",
    "Limits",
    "Quantity",
    "RandomClock",
    "RoughPath",
    "Setting",
    "SolverTraits",
    "Springs",
    "Step",
    "StepSize",
    "System",
    "Timetable",
    "Tissue",
    "Traits",
    "Transition",
    "Update",
    "Work",
    "continuous",
    "neighbor_max",
    "neighbor_sum",
    "no_derivative",
]
