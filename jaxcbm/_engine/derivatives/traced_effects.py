"""Finds how each event's numbers act, by tracing its methods.

Every method is called once on a few abstract cells. `dependences` then follows each parameter and
per-cell value through the trace to the results. Built-in events and users' own are treated alike,
and nothing is declared that a subclass could inherit and outdate.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import KeyPath, PyTreeDef
from jaxtyping import PyTree

from ..._core.arrays import replace
from ..._core.capacity import Capacity
from ..._core.devices.domain import Domain
from ..._core.devices.kernels import PairEnds, PairSum, Sums
from ..._core.gradients.dependence import Dependence, continuous, dependences
from ..._core.population.tissue import Tissue
from ..._events.interface.cell_view import dependence_of
from ..._events.interface.event import Event, EventState, FieldEvent, RandomClock, Update
from ..._events.interface.traits import Divide, Transition
from ..._events.motion.noise import DrawnBySolver
from ..._mechanics.assembly import system_of
from ..._mechanics.pairs import CellValues
from ..._mechanics.sweep import Graph
from ..loop.state import first_fields, first_tissue
from ..outcomes.changes import with_state
from ..problem import Problem
from .parameter_names import owner_of, parameter_names
from .population import with_material

SLOTS = 8  # of the abstract cells, since their number changes no dependence
# The results that are no per-cell value. Each belongs to one event.
TIMING = "the times of outcomes"
UPDATES = "the times of updates"
WEIGHTS = "what it adds to the weights"
LIKELIHOOD = "its likelihood"

Results = list[tuple[str, PyTree]]  # a name, and arrays that go into the result of that name
Shapes = tuple[jax.ShapeDtypeStruct, ...]


class Effect(NamedTuple):
    owner: str  # the event, as the user knows it
    result: str  # the name of a per-cell value, or one of the four above
    inputs: Dependence  # on per-cell values and on parameters, by their names


class _OnePair:
    """Stands in for the kernels. One pair shows what a sum over neighbours depends on."""

    @continuous()
    def sum(self, work: PairSum, values: CellValues, *_: object) -> tuple[Sums, PyTree]:
        ones = jnp.ones_like(values.position[0])
        ends = PairEnds(values, values, jnp.zeros(ones.shape, bool), ones)
        results: list[Any] = []
        for stage in work.stages:
            results.append(stage(ends, *results))
        weights, total = results[-1]
        return tuple(
            jnp.full_like(ones, s, work.dtype) for s in work.assemble(weights, ends)
        ), total


def traced_effects(problem: Problem, tissue: Tissue) -> list[Effect]:
    """Only shapes count, so a fit traces its model once."""
    first_axis = int(problem.domain.split)  # one device's cells will do
    cells = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((*a.shape[first_axis:-1], SLOTS), a.dtype), tissue
    )
    alone = replace(problem, domain=Domain(problem.domain.kernels), capacity=Capacity())

    def effects_on(cells: Tissue) -> list[Effect]:
        leaves, structure = jax.tree.flatten((alone, cells))
        shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)) for a in leaves)
        return _effects(structure, shapes)

    # The weights show which numbers act on births and deaths, so a path gradient needs them too.
    effects = effects_on(cells.replace(weight=cells.radius, borrowed=cells.radius))
    if problem.with_likelihood and not problem.population:
        # With weights those numbers also reach the radii, where a likelihood would not cover them.
        return effects_on(cells) + [effect for effect in effects if effect.result == WEIGHTS]
    return effects


@functools.lru_cache(64)
def _effects(structure: PyTreeDef, shapes: Shapes) -> list[Effect]:
    problem, first = structure.unflatten(shapes)
    cells = jax.eval_shape(first_tissue, problem, first)
    fields = jax.eval_shape(first_fields, problem, cells)
    found: list[tuple[str, str]] = []

    def all_results(
        events: tuple[Event, ...], cells: Tissue, fields: dict[str, PyTree], problem: Problem
    ) -> list[Array]:
        arrays = []
        for k, event in enumerate(events):
            for result, tree in _results(replace(problem, events=events), k, cells, fields):
                arrays += jax.tree.leaves(tree)
                found.extend((owner_of(event), result) for _ in jax.tree.leaves(tree))
        return arrays

    jaxpr = jax.make_jaxpr(all_results)(problem.events, cells, fields, problem).jaxpr
    parameters = parameter_names(problem.events)
    sources = [
        *[Dependence()] * len(jaxpr.constvars),
        *map(dependence_of, [*parameters, *_by_name(cells), *_by_name(fields)]),
        *[Dependence()] * len(jax.tree.leaves(problem)),
    ]
    inputs = dependences(jaxpr, sources)
    return [Effect(*where, how) for where, how in zip(found, inputs, strict=True)]


def _results(problem: Problem, k: int, cells: Tissue, fields: dict[str, PyTree]) -> Results:
    """All that the methods and traits of the event at `k` give."""
    event = problem.events[k]
    traits = event.traits()
    state = cells.event_states[k]
    count = jnp.int32(0)
    context = problem.context(problem.t_start, count)._replace(fields=fields, caller="any")
    times = jnp.full_like(cells.radius, context.t)
    graph = Graph(_OnePair(), None, None, "forward")  # type: ignore[arg-type]
    system = with_material(problem, system_of(problem.forces, cells, graph, problem.domain), cells)

    results: Results = []
    if traits.timetable is not None:
        division = traits.timetable.division
        placing = (division.separation, division.direction, traits.timetable.directions)
        results.append(("position", placing))
    changes: list[Update | tuple[Tissue, EventState]] = [
        event.before_step(cells, state, system),
        event.at_step_start(cells, state, system, context),
        event.after_step(cells, state, problem.window, context),
        (cells, event.after_type_change(cells, state, cells.type, context)),
        *((new, state) for new in event.at_division(cells, cells, context)),
    ]
    for born in (event.at_birth(cells, inherited, context) for inherited in (None, state)):
        changes.append(born if isinstance(born, Update) else (cells, born))
    if k in problem.updating:
        changes.append(update := Update(*event.update(cells, state, count, context)))
        results.append((UPDATES, event.update_time(count, context)))
        if isinstance(event, FieldEvent):
            for field in (update.field, event.first_field(cells, context)):
                results += _by_name({event.name: field}).items()
    if traits.outcomes:
        results.append((TIMING, event.due(cells, state, context)))
    for place, outcome in enumerate(traits.outcomes):
        if isinstance(outcome, Transition):
            changes.append(event.at_transition(cells, state, place, times, context))
        elif isinstance(outcome, Divide):
            results.append(("position", (outcome.separation, outcome.direction)))
        else:
            results += [("radius", outcome.shrink_time), ("weight", outcome.shrink_time)]
            results.append(("weight", outcome.rate))
    if isinstance(event, RandomClock) and problem.with_likelihood:
        results.append(
            (LIKELIHOOD, event.log_likelihood(cells, state, times, cells.alive, context))
        )
    if isinstance(event, DrawnBySolver):
        results.append(("position", event.for_solver(cells, context).amplitude))

    old = _by_name(cells)
    for new_cells, new_state, *_ in changes:
        new = _by_name(with_state(new_cells, k, new_state))
        for name, value in new.items():
            if value is not old.get(name):  # one that was only handed on is no effect of the event
                results.append((WEIGHTS if name in ("weight", "tethers.strength") else name, value))
    return results


def _by_name(tree: Tissue | dict[str, PyTree]) -> dict[str, Array]:
    """Each array in the order of the leaves, and by the user's name for it where there is one."""

    def name(path: KeyPath) -> str:
        if isinstance(tree, dict):
            return f"fields{jax.tree_util.keystr(path)}"
        if path[0].name == "columns":
            return path[1].key
        return jax.tree_util.keystr(path).removeprefix(".")

    return {name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
