"""The names under which a checkpoint stores the loop's typed state.

They are part of the stored format, so a field in the code may be renamed, but no name here.
"""

import itertools
import math

import jax
from jax import Array
from jaxtyping import PyTree

from .._core.population.tissue import Column, Lifetime, Remains, Tethers, Tissue
from .._engine.loop.state import Clock, LogRow, Totals
from .._engine.outcomes.lineage_log import LineageLog
from .._engine.problem import Problem
from .._events.contacts.turnover import BondClock
from .._events.cycle.cell_cycle import CycleClock
from .._events.dying.death import Hazard
from .._events.fields.span import Span
from .._events.fields.threshold import Front
from .._events.fields.voxel_medium import Levels
from .._events.interface.event import Event
from .._events.motion.motility import Course, Heading
from .._events.motion.noise import BrownianMotion
from .._events.responses.fates import Fate, Fates
from .._events.rules.prepared import Chances, Flags, PreparedRule
from .._solvers.chebyshev.solver import ChebyshevState
from .._solvers.fixed_step import LastVelocity
from .._solvers.multirate.step_limits import MultirateState

# For each class, the stored name of each field, in the order of the fields.
NAMES: dict[type, tuple[str, ...]] = {
    Clock: ("t", "t_rest", "horizon", "steps", "attempts", "retry", "t_checked"),
    LineageLog: ("next_id", "latest", "size", "ids", "parents", "times", "log_likelihood"),
    Totals: ("force", "jacobian", "newton", "rejected", "rebuilds", "ringing"),
    LogRow: (
        "t",
        "t_rest",
        "dt",
        "bound",
        "cells",
        "force",
        "jacobian",
        "newton",
        "fine",
        "substeps",
    ),
    Span: (
        *("before", "after", "start", "end", "disturbed", "low", "spacing"),
        *("drivers", "peak", "most", "repeats"),
    ),
    Levels: ("before", "after", "start", "end"),
    # Per cell.
    Lifetime: ("_birth", "_generation"),
    Remains: ("_removal", "_shrink_time"),
    Tethers: ("_bond half length", "_bond origin", "_bond strength"),
    BondClock: ("_bond time", "_bond score"),
    CycleClock: ("_due", "_due_rest", "_cycle", "_cycle_share"),
    Hazard: ("_hazard", "_lethal_hazard"),
    Front: ("_lowest margin", "_spared"),
    Heading: ("_heading",),
    Course: ("_velocity", "_mean velocity"),
    Flags: ("_die {label}", "_divide {label}"),
    Chances: (
        "_die {label}",
        "_divide {label}",
        "_score {label}",
        "_early die {label}",
        "_early divide {label}",
    ),
    Fate: (
        "_die the response in death",
        "_die the response in necrosis",
        "_early fate",
        "_fate score",
        "_die in named ways",
    ),
    MultirateState: ("_solver force", "_solver dt", "_solver stiffness", "_solver wear"),
    ChebyshevState: ("_solver origin", "_solver skin", "_solver drawn"),
    LastVelocity: ("_solver velocity", "_solver dt"),
}
# Per-cell values that earlier formats lack, by the start of their names, and what they start from.
ADDED = {"_lowest margin": math.inf, "_spared": 0.0, "_early ": 0.0, "_fate score": 0.0}
# Until format 2, each kind of response had a likelihood of its own, which no stored run uses.
DROPPED = "_score the response in "
# The parts of a field's state that came with format 3. NaN stands for a value that is not known.
ADDED_TO_FIELDS = {"drivers": math.nan, "peak": 0.0, "most": 0.0, "repeats": 0.0}
DRIVE = "_drive"
DRIFT = "_drift"
DISPLACEMENT = "_excursion"
PRIVATE = "_"  # starts the names of the per-cell values that the user does not see


def private_names(problem: Problem, tissue: Tissue) -> PyTree[str]:
    """For each private field of the tissue, its arrays' stored names in their places."""
    # The states of a user's own classes are named by the event's place and the array's.
    places = itertools.accumulate(map(_places_taken, problem.events), initial=0)
    states = tuple(
        _names(state, f"_event {place}", getattr(event, "stored_as", ""))
        for event, state, place in zip(problem.events, tissue.event_states, places, strict=False)
    )
    return {
        "drive": None if tissue.drive is None else DRIVE,
        "drift": None if tissue.drift is None else DRIFT,
        "displacement": None if tissue.displacement is None else DISPLACEMENT,
        "lifetime": _names(tissue.lifetime),
        "remains": _names(tissue.remains),
        "tethers": _names(tissue.tethers),
        "event_states": states,
        "solver_state": _names(tissue.solver_state, "_solver"),
    }


def private_values(problem: Problem, tissue: Tissue) -> dict[str, Column]:
    """By their stored names."""
    names = private_names(problem, tissue)
    values = {field: getattr(tissue, field) for field in names}
    return dict(zip(jax.tree.leaves(names), jax.tree.leaves(values), strict=True))


def stored_parts(state: PyTree) -> dict[str, Array]:
    """The arrays of a field's state, by their stored names."""
    return dict(zip(jax.tree.leaves(_names(state, "part")), jax.tree.leaves(state), strict=True))


def _names(state: PyTree, prefix: str = "", label: str = "") -> PyTree[str]:
    if type(state) in NAMES:
        names = (name.format(label=label) for name in NAMES[type(state)])
        return type(state)(*(None if v is None else n for v, n in zip(state, names, strict=True)))
    return jax.tree.map_with_path(lambda path, _: f"{prefix} {jax.tree_util.keystr(path)}", state)


def counter_rows(problem: Problem) -> tuple[dict[int, int], int]:
    """The stored row of each event's counters, by the event's place, and the number of rows.

    Noise has no row, and a rule is followed by an empty one for each way it divides or kills.
    """
    rows = {}
    total = 0
    for k, event in enumerate(problem.events):
        if not isinstance(event, BrownianMotion):
            rows[k] = total
            total += _places_taken(event)
            total += len(event.traits().outcomes) if isinstance(event, PreparedRule) else 0
    return rows, total


def _places_taken(event: Event) -> int:
    """The responses' fates count once for each way to die, and once for all changes of type."""
    return len(event.ways) + bool(event.targets) if isinstance(event, Fates) else 1
