"""Follows the differentiated numbers through a model, to find what its derivative leaves out.

The functions take a problem and its cells with a flag in place of each array: whether it is being
differentiated.
"""

import collections
import dataclasses
from typing import Any

import jax

from ..._core.derivative_guards import SECANTS, Doubt, report
from ..._core.tissue import Tissue
from ..._events.event import Effect, named
from ..loop.state import Problem

LISTED = 4  # parameters that a message names


def influenced_values(problem: Problem, tissue: Tissue) -> frozenset[str]:
    """The per-cell values that have a derivative."""
    causes = _causes(problem, tissue)
    smooth = {effect.result for effect in _effects(problem, tissue) if not effect.discrete}
    return frozenset(name for name in smooth if causes[name])


def report_missing_effects(problem: Problem, tissue: Tissue) -> None:
    causes = _causes(problem, tissue)
    for effect in _effects(problem, tissue):
        if effect.discrete and (names := sorted(causes[effect.result])):
            more = f" and {len(names) - LISTED} more" if names[LISTED:] else ""
            report(
                Doubt(
                    f"this gradient holds fixed {effect.result}, although that depends on "
                    f"{', '.join(names[:LISTED])}{more}. A derivative misses such a discrete "
                    f"effect, so it is zero or only a part of the slope. {SECANTS}",
                    exploded=False,
                )
            )


def _causes(problem: Problem, tissue: Tissue) -> dict[str, set[str]]:
    """For the result of each effect, the names of the differentiated numbers that reach it."""
    effects = _effects(problem, tissue)
    causes: dict[str, set[str]] = collections.defaultdict(set)
    # No chain of effects is longer than their list.
    for effect in effects * len(effects):
        own = {name for name, flags in effect.parameters.items() if any(jax.tree.leaves(flags))}
        causes[effect.result] |= own.union(*(causes[name] for name in effect.values))
    return causes


def _effects(problem: Problem, tissue: Tissue) -> list[Effect]:
    first = {name: getattr(tissue, name) for name in ("position", "radius", "drag")} | tissue.state
    mechanics = {"adhesion": problem.forces.law.adhesion, "noise": problem.noise}
    for part in (problem.forces.law.potential, *problem.forces.external):
        mechanics |= _numbers_of(part)
    return [
        *(Effect(name, (), {f"the first cells' {name}": flag}) for name, flag in first.items()),
        Effect("position", ("radius", "drag"), mechanics),
        *(effect for event in problem.events for effect in event._effects()),
    ]


def _numbers_of(part: Any) -> dict[str, Any]:
    fields = [f.name for f in dataclasses.fields(part) if not f.metadata.get("static")]
    numbers = named(type(part).__name__, part, *fields)
    # Two walls of one kind share their names, so only those that are differentiated are listed.
    return {name: flags for name, flags in numbers.items() if any(jax.tree.leaves(flags))}
