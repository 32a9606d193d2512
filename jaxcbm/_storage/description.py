"""Models and solvers as plain data, for scenario files and stored runs.

A part is a table with its class under "kind" and its arguments by name. A value by type is a table
by type name, a value by pair a table of such tables, and "*" holds the default. A formula is its
text.
"""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .. import potentials, walls
from .._core.checks import flag_arguments, require_flags, suggestion
from .._core.functions.by_state import ByState
from .._core.functions.formula import Assignments, Formula
from .._core.population.by_type import ByPair, ByType, Towards
from .._engine.model import Model
from .._events.contacts.attack import Attack
from .._events.contacts.bonds import Bonds
from .._events.contacts.engulfment import Engulfment
from .._events.contacts.pressure import ContactInhibition, Pressure
from .._events.contacts.sums import NeighborSum
from .._events.cycle.asymmetry import AsymmetricDivision, DivisionAxis
from .._events.cycle.cell_cycle import CellCycle
from .._events.cycle.division import Division
from .._events.cycle.growth import DivideAtSize, Growth
from .._events.cycle.phased_cycle import Phase, PhasedCycle
from .._events.cycle.target_volume import Breakdown, TargetVolume
from .._events.dying.death import Death
from .._events.dying.ways import WayToDie
from .._events.fields.boundaries import Schedule
from .._events.fields.nutrient import Nutrient
from .._events.fields.substance import Substance
from .._events.interface.event import Event
from .._events.motion.chemotaxis import Chemotaxis
from .._events.motion.compaction import Compaction
from .._events.motion.motility import Motility
from .._events.polar.crawling import PolarCrawling
from .._events.polar.lumen import Lumen
from .._events.polar.polarity import Polarity
from .._events.polar.terms import Alignment, Bending, ContactTurning, PolarAdhesion
from .._events.responses.response import Response
from .._events.responses.type_change import TypeChange
from .._events.responses.values import CellValue
from .._events.rules.rule import At, Rule
from .._events.rules.selections import AssignTypes, Pin, Release, Remove
from .._mechanics.potential import Potential
from .._solvers.chebyshev.solver import Chebyshev
from .._solvers.fixed_step import AdamsBashforth, Euler, Heun, Midpoint
from .._solvers.mrfe import MRFE
from .._solvers.multirate.solver import Multirate
from .._solvers.solver import Solver
from .._solvers.srbe import SRBE, BackwardEuler
from .._solvers.srfe import SRFE
from .._solvers.srfes import SRFES
from .values import require_values

CODE = "python_code"  # marks a user's function or class, which data cannot hold
DEFAULT = "*"
# A table as JSON and TOML give it, in which any key may hold anything until it is checked.
Description = dict[str, Any]
T = TypeVar("T")


def _by_name(*classes: type) -> dict[str, type]:
    return {cls.__name__: cls for cls in classes}


POTENTIALS = {n: getattr(potentials, n) for n in potentials.__all__ if not n.startswith("Custom")}
WALLS = _by_name(walls.Plane, walls.Sphere, walls.Box)
SOLVERS = _by_name(
    Multirate,
    Chebyshev,
    SRFE,
    SRFES,
    MRFE,
    SRBE,
    Euler,
    Heun,
    Midpoint,
    AdamsBashforth,
    BackwardEuler,
)
EVENTS = _by_name(
    Division,
    CellCycle,
    Growth,
    DivideAtSize,
    Death,
    Pressure,
    ContactInhibition,
    Nutrient,
    Motility,
    Pin,
    Release,
    AssignTypes,
    Remove,
    Rule,
    At,
    Substance,
    Chemotaxis,
    NeighborSum,
    Bonds,
    Response,
    Compaction,
    PhasedCycle,
    AsymmetricDivision,
    DivisionAxis,
    WayToDie,
    Attack,
    Engulfment,
    TargetVolume,
    CellValue,
    TypeChange,
    Polarity,
    Bending,
    Alignment,
    PolarAdhesion,
    ContactTurning,
    PolarCrawling,
    Lumen,
)
# Parts that are arguments of other parts, and the arguments that are lists of one kind of them.
VALUES = _by_name(ByState, Schedule, Phase, Breakdown) | POTENTIALS
LISTS_OF = {"phases": "Phase", "dead": "Breakdown"}
# Arguments whose tables are no values by type, and those of them whose entries may be such values.
PLAIN_TABLES = ("fractions", "function", "state", "rates", "daughter", "both")
TABLES_OF_VALUES = ("params", "releases", "towards")


def describe(value: object) -> Any:
    if isinstance(value, ByType | ByPair | Towards):
        table: Description = {} if value.default is None else {DEFAULT: describe(value.default)}
        for key, entry in zip(value.keys, value.values, strict=True):
            if isinstance(key, tuple):
                table.setdefault(str(key[0]), {})[str(key[1])] = describe(entry)
            else:
                table[str(key)] = describe(entry)
        return table
    if isinstance(value, Formula):
        return value.text
    if isinstance(value, Assignments):
        return describe(dict(value.formulas))
    if isinstance(value, eqx.Module):
        names = [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]
        parts = {n: describe(getattr(value, n)) for n in names if getattr(value, n) is not None}
        if isinstance(value, AssignTypes):
            parts["fractions"] = describe(dict(value.fractions))
        built_in = type(value).__module__.startswith("jaxcbm.")
        written = isinstance(getattr(value, "function", None), Formula | Assignments)
        is_code = "function" in parts and not written
        if is_code or isinstance(value, Event | Solver | Potential) and not built_in:
            parts[CODE] = True
        return {"kind": type(value).__name__} | parts
    if isinstance(value, Mapping):
        return {str(key): describe(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return describe(value.tolist())
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no infinity
    if value is None or isinstance(value, int | float | str):
        return value
    function = getattr(value, "func", value)
    return {CODE: getattr(function, "__name__", type(function).__name__)}


def holds_code(description: object) -> bool:
    if isinstance(description, dict):
        return CODE in description or any(map(holds_code, description.values()))
    return isinstance(description, list) and any(map(holds_code, description))


def build_model(given: object) -> Model:
    table = dict(require_table(given, "model"))
    table.pop("kind", None)
    laws = table.get("potential", {"kind": "Cubic"})
    if isinstance(laws, list):
        places = (f"model.potential[{k}]" for k in range(len(laws)))
        table["potential"] = [
            build(law, POTENTIALS, p) for law, p in zip(laws, places, strict=True)
        ]
    else:
        table["potential"] = build(laws, POTENTIALS, "model.potential")
    for name, kinds in (("events", EVENTS), ("external", WALLS)):
        parts = table.get(name, [])
        if not isinstance(parts, list):
            raise ValueError(f"model.{name} must be a list of tables: write [[model.{name}]]")
        table[name] = [build(part, kinds, f"model.{name}[{k}]") for k, part in enumerate(parts)]
    if isinstance(table.get("periodic"), list):
        table["periodic"] = [None if period == "open" else period for period in table["periodic"]]
    return call(Model, {n: argument(v, f"model.{n}") for n, v in table.items()}, "model")


def build(table: object, kinds: Mapping[str, type], place: str) -> Any:
    arguments = dict(require_table(table, place))
    if "kind" not in arguments:
        raise ValueError(f"{place} needs a kind. {suggestion('', kinds)}")
    kind = arguments.pop("kind")
    if not isinstance(kind, str) or kind not in kinds:
        raise ValueError(f"{place} has the unknown kind {kind!r}. {suggestion(kind, kinds)}")
    for name, value in arguments.items():
        if name in TABLES_OF_VALUES and isinstance(value, dict):
            arguments[name] = {key: argument(v, f"{place}.{name}") for key, v in value.items()}
        elif name in LISTS_OF and isinstance(value, list):
            places = [f"{place}.{name}[{k}]" for k in range(len(value))]
            tables = (
                {"kind": LISTS_OF[name]} | table for table in map(require_table, value, places)
            )
            arguments[name] = list(map(build, tables, itertools.repeat(VALUES), places))
        elif kind in POTENTIALS and isinstance(value, str) and value != "inf":
            arguments[name] = call(ByState, {"function": value}, f"{place}.{name}")
        elif name == "where" and isinstance(value, bool):
            arguments[name] = str(value)  # the formula that holds for all cells, or for none
        elif name not in PLAIN_TABLES:
            arguments[name] = argument(value, f"{place}.{name}")
    return call(kinds[kind], arguments, f"{place} ({kind})")


def call(function: Callable[..., T], arguments: Description, place: str) -> T:
    """Errors name the place in the file."""
    parameters = inspect.signature(function).parameters
    require_keys(arguments, [name for name in parameters if not name.startswith("_")], place)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ValueError(f"{place} needs a value for {name!r}")
    try:
        require_flags(function, arguments)
        require_values(arguments, flag_arguments(function))
        return function(**arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from error


def require_plain_table(table: Description, known: Collection[str], place: str) -> None:
    """For a table that no function takes as its arguments."""
    require_keys(table, known, place)
    try:
        require_values(table)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error


def require_table(table: object, place: str) -> Description:
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table of keys and values, got {table!r}")
    return table


def require_keys(table: Mapping[str, object], known: Collection[str], place: str) -> None:
    for key in table:
        if key not in known:
            raise ValueError(f"{place} has the unknown key {key!r}. {suggestion(key, known)}")


def argument(value: Any, place: str) -> Any:
    """A value as a file gives it, with its tables turned into what they describe."""
    if isinstance(value, str) and value == "inf":
        return math.inf
    if isinstance(value, list):
        return [argument(entry, place) for entry in value]
    if not isinstance(value, dict):
        return value
    if isinstance(value.get("kind"), str):
        return build(value, VALUES, place)
    default = argument(value.get(DEFAULT), place)
    rows = {key: row for key, row in value.items() if key != DEFAULT}
    if rows and all(isinstance(row, dict) for row in rows.values()):
        pairs = {(a, b): argument(v, place) for a, row in rows.items() for b, v in row.items()}
        return ByPair(pairs, default)
    return ByType({key: argument(row, place) for key, row in rows.items()}, default)
