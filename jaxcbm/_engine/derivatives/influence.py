"""Follows the differentiated numbers through a model, to find what its derivative leaves out."""

import collections

import jax

from ..._core.errors import GradientError
from ..._core.functions.by_state import state_lookups
from ..._core.gradients.guards import POPULATION, SECANTS, Doubt, report
from ..._core.population.tissue import Tissue
from ..._events.interface.cell_view import pair_effects
from ..._events.interface.traits import CRAWLING, Effect
from ..problem import Problem
from .traced_effects import parameters_of, traced_effects

LISTED = 4  # parameters that a message names


class Influence:
    """`moving` and `moving_cells` are the problem and its cells with a flag in place of each array:
    whether it is being differentiated."""

    def __init__(
        self, problem: Problem, tissue: Tissue, moving: Problem, moving_cells: Tissue
    ) -> None:
        self._effects = _mechanical_effects(moving, moving_cells)
        for k, event in enumerate(moving.events):
            declared = event._effects()
            self._effects += (
                traced_effects(problem, tissue, k, event) if declared is None else declared
            )
        self._population = problem.population
        if problem.population:
            self._effects = [effect for effect in self._effects if not effect.weighted]
        else:
            self._effects = [effect for effect in self._effects if effect.result != "weight"]
        # For the result of each effect, the names of the differentiated numbers that reach it.
        self._causes: dict[str, set[str]] = collections.defaultdict(set)
        spreading = True
        while spreading:
            spreading = sum(map(self._spread, self._effects)) > 0

    def _spread(self, effect: Effect) -> bool:
        """Whether a new cause reached the effect's result."""
        own = {name for name, flags in effect.parameters.items() if any(jax.tree.leaves(flags))}
        causes = own.union(*(self._causes[name] for name in effect.values))
        new = causes - self._causes[effect.result]
        self._causes[effect.result] |= new
        return bool(new)

    def values(self) -> frozenset[str]:
        """The per-cell values that have a derivative."""
        smooth = {effect.result for effect in self._effects if not effect.discrete} - {CRAWLING}
        return frozenset(name for name in smooth if self._causes[name])

    def report_missing_effects(self) -> None:
        if self._population and self._causes[CRAWLING]:
            message = (
                "a population gradient leaves out how crawling cells squeeze past others, so in a "
                f"dense tissue its slope in {', '.join(sorted(self._causes[CRAWLING]))} is far too "
                f"small. {SECANTS}"
            )
            report(Doubt(message, exploded=False))
        for result in dict.fromkeys(effect.result for effect in self._effects if effect.discrete):
            names = sorted(self._causes[result])
            if not names:
                continue
            more = f" and {len(names) - LISTED} more" if names[LISTED:] else ""
            causes = f"{', '.join(names[:LISTED])}{more}"
            if self._population:
                raise GradientError(
                    f"a population gradient cannot cover {result}, which depends on {causes}. "
                    "In a rule, make the choice with cell.happens(rate) and a smooth rate, or mark "
                    "what it reads with jax.lax.stop_gradient if its effect may be left out. "
                    "Or use secants, as cbm.fit(..., secants=True) does"
                )
            covered = all(e.weighted for e in self._effects if e.result == result)
            message = (
                f"this gradient holds fixed {result}, although that depends on {causes}. A "
                "derivative misses such a discrete effect, so it is zero or only a part of the "
                f"slope. {POPULATION if covered else SECANTS}"
            )
            report(Doubt(message, exploded=False))


def _mechanical_effects(moving: Problem, cells: Tissue) -> list[Effect]:
    fields = ("position", "radius", "drag", "weight")
    first = {name: getattr(cells, name) for name in fields} | cells.columns
    forces = moving.forces
    effects = [Effect(name, (), {f"the first cells' {name}": flag}) for name, flag in first.items()]
    effects.append(
        Effect("position", ("radius", "drag", "drive", "weight"), {"adhesion": forces.law.adhesion})
    )
    springs = [forces.law.springs] if forces.law.springs else []
    for part in (*forces.law.potential._parts(), *springs, *forces.external):
        effects.append(Effect("position", (), parameters_of(part)))
    for lookup in state_lookups(forces.law):
        effects += pair_effects(lookup.function, "ByState", "position")
    return effects
