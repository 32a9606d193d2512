"""Follows the differentiated numbers through a model, to find what its derivative leaves out."""

import collections
import re
from collections.abc import Iterable, Iterator

import equinox as eqx
import jax

from ..._core.errors import GradientError
from ..._core.functions.by_state import state_lookups
from ..._core.gradients.dependence import Dependence
from ..._core.gradients.guards import POPULATION, SECANTS, Doubt, report
from ..._core.population.polarity import POLARITY
from ..._core.population.tissue import Tissue
from ..._events.interface.cell_view import dependence_of
from ..._events.interface.traits import Changes, Die, Divide
from ..._mechanics.system import Forces
from ..problem import Problem
from .parameter_names import END_OF_NUMBER, OF_A_RAMP, owner_of, parameter_names, readable
from .traced_effects import LIKELIHOOD, TIMING, UPDATES, WEIGHTS, Effect, traced_effects

LISTED = 4  # parameters that a message names
FIRST = "the first cells' "
BY_STATE = "{}" + END_OF_NUMBER + "ByState's "
TURNING = "rotational_drag"
MOVING_A_CELL = ("position", "radius", "drag", "drive", "drift", "weight")


class Influence:
    """`moving` and `moving_cells` are the problem and its cells with a flag in place of each array:
    whether it is being differentiated."""

    def __init__(
        self, problem: Problem, tissue: Tissue, moving: Problem, moving_cells: Tissue
    ) -> None:
        self._problem = problem
        self._shown = {"position", "radius", "drag", "activity", "weight", *tissue.columns}
        self._effects = traced_effects(problem, tissue) + _mechanical_effects(problem.forces)
        # For each parameter and per-cell value, the differentiated numbers that reach it smoothly.
        self._causes: dict[str, set[str]] = collections.defaultdict(set)
        for name, flag in _first_causes(moving, moving_cells):
            self._causes[name.removeprefix(FIRST)] |= {readable(name)} if flag else set()
        spreading = True
        while spreading:
            spreading = sum(map(self._spread, self._effects)) > 0

    def _spread(self, effect: Effect) -> bool:
        """Whether a new cause reached the effect's result."""
        result = "weight" if effect.result == WEIGHTS else effect.result
        if result == "weight" and not self._problem.population:
            return False
        new = self._reaching(effect.inputs.smooth) - self._causes[result]
        self._causes[result] |= new
        return bool(new)

    def _reaching(self, inputs: Iterable[str]) -> set[str]:
        return {cause for name in inputs for cause in self._causes[name]}

    def values(self) -> frozenset[str]:
        """The per-cell values and fields that have a derivative, and in which it may build up."""
        shown = self._shown
        if self._problem.population:
            # These follow from the weights a step later, and may change far more. That would hide
            # what feeds the weights, and look like an explosion.
            shown = shown - {"pressure", "activity"}
        names = (name for name in self._causes if name in shown or name.startswith("fields"))
        return frozenset(name for name in names if self._causes[name])

    def report_missing_effects(self) -> None:
        for owner in dict.fromkeys(effect.owner for effect in self._effects):
            own = [effect for effect in self._effects if effect.owner == owner]
            self._report_choices(owner, own)
            self._report_outcomes(owner, own)
        self._causes["divisions"] = self._of_steady_divisions()
        for event in self._problem.events:
            for choice, values in event.traits().choices.items():
                self._report_held(choice, self._reaching(values))
        if self._problem.population:
            self._report_crawling()
            self._report_ramps()
            self._report_polarity()

    def _of_steady_divisions(self) -> set[str]:
        """The causes behind the weights of events that divide cells at a mean rate."""
        owners = {
            owner_of(event)
            for event in self._problem.events
            if not event.traits().in_hindsight
            and any(isinstance(outcome, Divide) for outcome in event.traits().outcomes)
        }
        effects = (e for e in self._effects if e.owner in owners and e.result == WEIGHTS)
        return self._reaching({name for e in effects for name in e.inputs.smooth} - {"weight"})

    def _report_choices(self, owner: str, effects: list[Effect]) -> None:
        reported: set[str] = set()
        for effect in effects:
            causes = self._reaching(effect.inputs.chosen)
            if effect.result == UPDATES:
                causes |= self._reaching(effect.inputs.smooth)
                self._report_held(f"when {owner} updates cells", causes)
            elif effect.result not in (TIMING, LIKELIHOOD) and not causes <= reported:
                # An entry of an event's state goes by its last name.
                name = re.sub(r"^event_states.*\.", "", effect.result)
                target = "a rate" if name in (WEIGHTS, "score") else repr(name)
                self._report_held(f"the choice that {owner} makes for {target}", causes)
                reported |= causes

    def _report_outcomes(self, owner: str, effects: list[Effect]) -> None:
        """A derivative holds the times of outcomes fixed, and all else that is drawn at random.

        That is made up for where a number reaches the event's weights or its likelihood.
        """
        population = self._problem.population
        causes: dict[str, set[str]] = collections.defaultdict(set)
        for _, result, (smooth, chosen) in effects:
            causes[result] |= self._reaching(smooth | chosen if result == TIMING else smooth)
        missing = (
            causes[TIMING] - causes[WEIGHTS] if population else causes[TIMING] | causes[WEIGHTS]
        )
        missing -= causes[LIKELIHOOD]
        what = f"when {owner} divides or kills cells, or otherwise changes them"
        if population and any(effect.result == WEIGHTS for effect in effects):
            # The event has been written for a population gradient, so most of the slope is there.
            _warn_of_held(what, missing, SECANTS)
        else:
            self._report_held(what, missing, POPULATION if missing <= causes[WEIGHTS] else SECANTS)

    def _report_held(self, what: str, causes: set[str], remedy: str = SECANTS) -> None:
        if causes and self._problem.population:
            raise GradientError(
                f"a population gradient cannot cover {what}, which depends on {_listed(causes)}. "
                "In a rule, make the choice with cell.happens(rate) and a smooth rate, or mark "
                "what it reads with jax.lax.stop_gradient if its effect may be left out. "
                "Or use secants, as cbm.fit(..., secants=True) does"
            )
        _warn_of_held(what, causes, remedy)

    def _report_ramps(self) -> None:
        """Cells that survive a ramp carry its effect smoothly. But what becomes of the others is
        only seen in the few that it befalls just then."""
        for event in self._problem.events:
            traits = event.traits()
            removes = all(isinstance(o, Die) and o.shrink_time is None for o in traits.outcomes)
            if not traits.in_hindsight or removes and Changes.TYPE not in traits.changes:
                continue
            own = (e for e in self._effects if (e.owner, e.result) == (owner_of(event), WEIGHTS))
            if OF_A_RAMP in self._reaching(name for e in own for name in e.inputs.smooth):
                message = (
                    f"a population gradient in {OF_A_RAMP} is very noisy for the cells that "
                    f"{owner_of(event)} makes, leaves dead or changes in type. {SECANTS}"
                )
                report(Doubt(message, exploded=False))

    def _report_polarity(self) -> None:
        if self._problem.has_polarity and (self._causes["position"] or self._causes[POLARITY]):
            message = (
                "a population gradient leaves out how polar cells turn and how their sheet bends, "
                f"so its slopes of sizes are rough, and of shape or order wrong. {SECANTS}"
            )
            report(Doubt(message, exploded=False))

    def _report_crawling(self) -> None:
        inputs = {name for e in self._effects if e.result == "drive" for name in e.inputs.smooth}
        if parameters := set(map(readable, inputs)) & self._reaching(inputs):
            message = (
                "a population gradient leaves out how crawling cells squeeze past others, so in a "
                f"dense tissue its slope in {_listed(parameters)} is far too small. {SECANTS}"
            )
            report(Doubt(message, exploded=False))


def _warn_of_held(what: str, causes: set[str], remedy: str) -> None:
    if causes:
        message = (
            f"this gradient holds fixed {what}, although that depends on {_listed(causes)}. A "
            "derivative misses such a discrete effect, so it is zero or only a part of the "
            f"slope. {remedy}"
        )
        report(Doubt(message, exploded=False))


def _listed(causes: set[str]) -> str:
    names = sorted(causes)
    more = f" and {len(names) - LISTED} more" if names[LISTED:] else ""
    return f"{', '.join(names[:LISTED])}{more}"


def _first_causes(moving: Problem, cells: Tissue) -> Iterator[tuple[str, bool]]:
    """The name of each number, and whether it is being differentiated."""
    fields = ("position", "radius", "drag", "weight")
    for name, flag in ({name: getattr(cells, name) for name in fields} | cells.columns).items():
        yield FIRST + name, bool(flag)
    yield "adhesion", any(jax.tree.leaves(moving.forces.law.adhesion))
    if moving.forces.polar is not None:
        yield TURNING, any(jax.tree.leaves(moving.forces.polar.rotational_drag))
    for parts in (moving.events, _terms(moving.forces)):
        yield from zip(parameter_names(parts), jax.tree.leaves(parts), strict=True)
    for k, lookup in enumerate(state_lookups(moving.forces)):
        for name, flags in lookup.function.function.parameters().items():
            yield BY_STATE.format(k) + name, any(jax.tree.leaves(flags))


def _terms(forces: Forces) -> list[eqx.Module]:
    springs = [forces.law.springs] if forces.law.springs else []
    polar = forces.polar.terms if forces.polar else ()
    return [*forces.law.potential._parts(), *springs, *forces.external, *polar]


def _mechanical_effects(forces: Forces) -> list[Effect]:
    parameters = parameter_names(_terms(forces))
    inputs = Dependence(frozenset({*MOVING_A_CELL, "adhesion", *parameters}))
    effects = [Effect("the mechanics", "position", inputs)]
    if forces.polar is not None:
        turning = Dependence(frozenset({POLARITY, TURNING}))
        effects.append(Effect("the mechanics", "position", turning))
        effects.append(Effect("the mechanics", POLARITY, Dependence(frozenset({"position"}))))
    for k, lookup in enumerate(state_lookups(forces)):
        pair = lookup.function
        how = pair.function.dependences([*map(dependence_of, pair.reads * 2)], BY_STATE.format(k))
        effects.append(Effect("ByState", "position", how))
    return effects
