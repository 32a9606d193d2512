"""The names under which a checkpoint stores the loop's typed state.

They are part of the stored format, so a field in the code may be renamed, but no name here.
"""

import math

import jax
from jax import Array
from jaxtyping import PyTree

from .._core.tissue import Column, Lifetime, Remains, Tethers, Tissue
from .._engine.loop.state import Clock, LogRow, Totals
from .._engine.problem import Problem
from .._events.bonds.turnover import BondClock
from .._events.cell_cycle import CycleClock
from .._events.death import Hazard
from .._events.fields.span import Span
from .._events.lineage_log import LineageLog
from .._events.motility import Heading
from .._events.noise import BrownianMotion
from .._events.rules import Chances, Flags, PreparedRule
from .._events.threshold import Front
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
    Span: ("before", "after", "start", "end", "disturbed", "low", "spacing"),
    # Per cell.
    Lifetime: ("_birth", "_generation"),
    Remains: ("_removal", "_shrink_time"),
    Tethers: ("_bond half length", "_bond origin", "_bond strength"),
    BondClock: ("_bond time", "_bond score"),
    CycleClock: ("_due", "_due_rest", "_cycle", "_cycle_share"),
    Hazard: ("_hazard", "_lethal_hazard"),
    Front: ("_lowest margin", "_spared"),
    Heading: ("_heading",),
    Flags: ("_die {label}", "_divide {label}"),
    Chances: ("_die {label}", "_divide {label}", "_score {label}"),
    MultirateState: ("_solver force", "_solver dt", "_solver stiffness", "_solver wear"),
    ChebyshevState: ("_solver origin", "_solver skin", "_solver drawn"),
    LastVelocity: ("_solver velocity", "_solver dt"),
}
# Per-cell values that format 1 lacks, and what they start from. Only derivatives read them.
SINCE_FORMAT_2 = dict(zip(NAMES[Front], (math.inf, 0.0), strict=True))
DRIVE = "_drive"
DRIFT = "_drift"
DISPLACEMENT = "_excursion"
PRIVATE = "_"  # starts the names of the per-cell values that the user does not see


def private_names(problem: Problem, tissue: Tissue) -> PyTree[str]:
    """For each private field of the tissue, its arrays' stored names in their places."""
    # The states of a user's own classes are named by the event's place and the array's.
    states = tuple(
        _names(state, f"_event {k}", getattr(event, "label", ""))
        for k, (event, state) in enumerate(zip(problem.events, tissue.event_states, strict=True))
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
    return dict(zip(NAMES[type(state)], state, strict=True))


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
            total += 1 + (len(event.traits().outcomes) if isinstance(event, PreparedRule) else 0)
    return rows, total
