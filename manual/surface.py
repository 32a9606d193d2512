"""The public names, with the arguments and members that the reference must describe."""

import argparse
import dataclasses
import enum
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import jaxcbm as cbm
from jaxcbm._cli.arguments import parser

MODULES = (
    cbm,
    cbm.potentials,
    cbm.walls,
    cbm.lattices,
    cbm.losses,
    cbm.measure,
    cbm.export,
    cbm.plot,
    cbm.extend,
)
# What a user's own classes may rely on. The other members of these types are the engine's.
MEMBERS = {
    "Context": "t t_start diameter tol domain uniform normal step fields leeway draws",
    "Countdown": "started end after",
    "Quantity": "of interval",
    "Limits": "cut elapsed unit",
    "Setting": "cells types t_start events label resolve population with_likelihood brought "
    "by_population_only",
    "SolverTraits": "stages record vectors gradient_warning keeps_state batches_events",
    "Step": "position size stages state work converged record",
    "StepSize": "dt bound",
    "System": "velocity force acceleration force_and_stiffness mobility diameter domain",
    "Tissue": "position radius type fixed drag ids alive columns dead activity drive slots living "
    "free active pace birth generation by_type replace with_columns slowed weight reweighted "
    "weighted drifting",
    "Work": "force jacobian newton",
}
LISTED = MEMBERS | {
    "Scenario": "model solver units text values make_cells with_values simulate save",
    "Cells": "positions radius type fixed drag type_names state ids alive count weight dimension "
    "fields wrapped",
}
# Functions return these, so users read their fields and never call them.
RESULTS = {
    *("Calibration", "Fit", "ForceCurve", "GradientCheck", "Layers", "Lineage", "Profile"),
    "Optimum",
    *("Scenario", "SimulationError", "Solution", "Stats", "Steps", "TrackFit", "Tracks"),
    *("Context", "Gap", "Limits", "Setting", "StepSize", "System", "Tissue"),
}
ROLES = (cbm.extend.Attaching, cbm.extend.FieldEvent, cbm.extend.RandomClock, cbm.extend.RoughPath)
BASES = (cbm.Event, cbm.Solver, cbm.Potential, *ROLES)


class Item(NamedTuple):
    path: str  # such as "jaxcbm.potentials.Cubic"
    thing: Any
    arguments: list[inspect.Parameter]
    attributes: list[str]
    members: list["Item"]  # methods and properties

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]


def public() -> Iterator[Item]:
    """Each function and class once, under the first name that it has."""
    seen = set()
    for module in MODULES:
        for name in module.__all__:
            thing = getattr(module, name)
            if callable(thing) and thing not in seen:
                seen.add(thing)
                path = f"{module.__name__}.{name}"
                yield _class(path, thing) if inspect.isclass(thing) else _function(path, thing)


def commands() -> dict[str, argparse.ArgumentParser]:
    """Each command's parser, by its name."""
    (found,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return found.choices


def _function(path: str, function: Any) -> Item:
    parameters = inspect.signature(function).parameters.values()
    return Item(path, function, [p for p in parameters if p.name != "self"], [], [])


def _class(path: str, kind: type) -> Item:
    name = kind.__name__
    if issubclass(kind, enum.Enum):
        return Item(path, kind, [], list(kind.__members__), [])
    if issubclass(kind, Exception) and name not in RESULTS:
        return Item(path, kind, [], [], [])

    def shown(member: str) -> bool:
        return member in LISTED[name].split() if name in LISTED else member[0] != "_"

    arguments = [p for p in inspect.signature(kind).parameters.values() if shown(p.name)]
    fields = [f.name for f in dataclasses.fields(kind)] if name == "Cells" else []
    attributes = [f for f in fields if shown(f) and f not in (p.name for p in arguments)]
    if name in RESULTS:
        attributes = [p.name for p in arguments]
        arguments = []
    # The methods of built-in events, solvers, potentials and walls are for the engine to call.
    is_part = kind not in BASES and (issubclass(kind, BASES) or ".walls." in path)
    members = []
    for member, value in vars(kind).items():
        value = getattr(value, "method", value)  # Equinox wraps each method
        value = getattr(kind, member) if isinstance(value, classmethod) else value
        if shown(member) and not is_part and isinstance(value, property):
            members.append(Item(f"{path}.{member}", value, [], [], []))
        elif shown(member) and not is_part and inspect.isroutine(value):
            members.append(_function(f"{path}.{member}", value))
    return Item(path, kind, arguments, attributes, members)


def written(default: object) -> str:
    """A default as the docstrings give it."""
    if isinstance(default, str):
        return f'"{default}"'
    if isinstance(default, enum.Enum):
        return f"{type(default).__name__}.{default.name}"
    return f"{default:g}" if isinstance(default, float) else repr(default)
