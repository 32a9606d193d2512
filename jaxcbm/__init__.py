"""A differentiable center-based simulator of cell populations."""

from . import lattices, potentials, walls
from ._core.by_type import ByPair, ByType
from ._core.capacity import Capacity
from ._core.cells import Cells
from ._core.errors import GradientError, SimulationError, SimulationWarning, Status
from ._engine.analysis import contacts, energy, force, gershgorin, jacobian_product, pressure
from ._engine.model import Model
from ._engine.solution import Lineage, Solution, Stats, Steps
from ._events.cell_cycle import CellCycle
from ._events.death import Death
from ._events.division import Division
from ._events.growth import DivideAtSize, Growth
from ._events.motility import Motility
from ._events.nutrient import Nutrient
from ._events.pressure import ContactInhibition, Pressure
from ._events.rules import At, Rule
from ._events.selections import Pin, Release, Remove
from ._simulate import simulate
from ._solvers.fixed_step import AdamsBashforth, Euler, Heun, Midpoint
from ._solvers.mrfe import MRFE
from ._solvers.multirate import Multirate
from ._solvers.protocol import Bound
from ._solvers.srbe import SRBE, BackwardEuler
from ._solvers.srfe import SRFE
from ._solvers.srfes import SRFES
from ._version import __version__
