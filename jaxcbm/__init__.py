"""A differentiable center-based simulator of cell populations."""

import importlib as _importlib
import types as _types

from . import export, extend, lattices, losses, measure, potentials, walls
from ._api.analysis import contacts, energy, force, gershgorin, jacobian_product, pressure, torque
from ._api.cache import keep_compiled
from ._api.ensemble import ensemble, expectation
from ._api.resume import resume
from ._api.simulate import simulate
from ._calibration.calibrate import calibrate
from ._calibration.profiles import Profile
from ._calibration.result import Calibration
from ._core.bound import Bound
from ._core.capacity import Capacity
from ._core.errors import (
    CalibrationError,
    GradientError,
    SimulationError,
    SimulationWarning,
    Status,
)
from ._core.functions.by_state import ByState
from ._core.population.by_type import ByPair, ByType
from ._core.population.cells import Cells
from ._core.population.field import Field
from ._core.units import Units
from ._engine.model import Model
from ._engine.solution import Lineage, Solution, Stats, Steps
from ._events.contacts.attack import Attack
from ._events.contacts.bonds import Bonds
from ._events.contacts.engulfment import Engulfment
from ._events.contacts.pressure import ContactInhibition, Pressure
from ._events.contacts.sums import NeighborSum
from ._events.cycle.asymmetry import AsymmetricDivision, DivisionAxis
from ._events.cycle.cell_cycle import CellCycle
from ._events.cycle.division import Division
from ._events.cycle.growth import DivideAtSize, Growth
from ._events.cycle.phased_cycle import Phase, PhasedCycle
from ._events.cycle.target_volume import Breakdown, TargetVolume
from ._events.dying.death import Death
from ._events.dying.ways import WayToDie
from ._events.fields.boundaries import Schedule
from ._events.fields.nutrient import Nutrient
from ._events.fields.substance import Substance
from ._events.interface.event import Event
from ._events.motion.chemotaxis import Chemotaxis
from ._events.motion.compaction import Compaction
from ._events.motion.motility import Motility
from ._events.polar.crawling import PolarCrawling
from ._events.polar.lumen import Lumen
from ._events.polar.polarity import Polarity
from ._events.polar.terms import Alignment, Bending, ContactTurning, PolarAdhesion
from ._events.responses.response import Response
from ._events.responses.type_change import TypeChange
from ._events.responses.values import CellValue
from ._events.rules.rule import At, Rule
from ._events.rules.selections import AssignTypes, Pin, Release, Remove
from ._fitting.check import GradientCheck, check_gradient
from ._fitting.fit import Fit, fit
from ._measurements.reader import read_measurements
from ._mechanics.potential import Potential
from ._scenarios.scenario import Scenario, read_scenario
from ._solvers.chebyshev.solver import Chebyshev
from ._solvers.fixed_step import AdamsBashforth, Euler, Heun, Midpoint
from ._solvers.mrfe import MRFE
from ._solvers.multirate.solver import Multirate
from ._solvers.solver import Solver
from ._solvers.srbe import SRBE, BackwardEuler
from ._solvers.srfe import SRFE
from ._solvers.srfes import SRFES
from ._storage.checkpoint import load
from ._studies.optimize import optimize
from ._studies.optimum import Optimum
from ._studies.sensitivity import sensitivity
from ._studies.sweep import sweep
from ._tables.physicell_rules import read_rules
from ._tables.readers import read_cells
from ._tables.tracks import Tracks, read_tracks
from ._track_fit.families import ForceCurve
from ._track_fit.fit import fit_tracks
from ._track_fit.result import TrackFit
from ._version import __version__

__all__ = [
    "AdamsBashforth",
    "Alignment",
    "AssignTypes",
    "AsymmetricDivision",
    "At",
    "Attack",
    "BackwardEuler",
    "Bending",
    "Bonds",
    "Bound",
    "Breakdown",
    "ByPair",
    "ByState",
    "ByType",
    "Calibration",
    "CalibrationError",
    "Capacity",
    "CellCycle",
    "CellValue",
    "Cells",
    "Chebyshev",
    "Chemotaxis",
    "Compaction",
    "ContactInhibition",
    "ContactTurning",
    "Death",
    "DivideAtSize",
    "Division",
    "DivisionAxis",
    "Engulfment",
    "Euler",
    "Event",
    "Field",
    "Fit",
    "ForceCurve",
    "GradientCheck",
    "GradientError",
    "Growth",
    "Heun",
    "Lineage",
    "Lumen",
    "MRFE",
    "Midpoint",
    "Model",
    "Motility",
    "Multirate",
    "NeighborSum",
    "Nutrient",
    "Optimum",
    "Phase",
    "PhasedCycle",
    "Pin",
    "PolarAdhesion",
    "PolarCrawling",
    "Polarity",
    "Potential",
    "Pressure",
    "Profile",
    "Release",
    "Remove",
    "Response",
    "Rule",
    "SRBE",
    "SRFE",
    "SRFES",
    "Scenario",
    "Schedule",
    "SimulationError",
    "SimulationWarning",
    "Solution",
    "Solver",
    "Stats",
    "Status",
    "Steps",
    "Substance",
    "TargetVolume",
    "TrackFit",
    "Tracks",
    "TypeChange",
    "Units",
    "WayToDie",
    "__version__",
    "calibrate",
    "check_gradient",
    "contacts",
    "energy",
    "ensemble",
    "expectation",
    "export",
    "extend",
    "fit",
    "fit_tracks",
    "force",
    "gershgorin",
    "jacobian_product",
    "keep_compiled",
    "lattices",
    "load",
    "losses",
    "measure",
    "optimize",
    "potentials",
    "pressure",
    "read_cells",
    "read_measurements",
    "read_rules",
    "read_scenario",
    "read_tracks",
    "resume",
    "sensitivity",
    "simulate",
    "sweep",
    "torque",
    "walls",
]


def __getattr__(name: str) -> _types.ModuleType:
    # Importing matplotlib takes a while, so `plot` is loaded on first use.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
