"""Finds the effects of a user's own event, by tracing its methods."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.arrays import replace
from ..._core.devices.domain import Domain
from ..._core.gradients.dependence import Dependence, dependences
from ..._core.population.tissue import Column, Tissue
from ..._events.interface.cell_view import dependence_of
from ..._events.interface.event import Event, Update, overrides
from ..._events.interface.traits import Effect, named
from ..loop.state import first_tissue
from ..problem import Problem


def parameters_of(part: eqx.Module) -> dict[str, PyTree]:
    fields = [f.name for f in dataclasses.fields(part) if not f.metadata.get("static")]
    return named(type(part).__name__, part, *fields)


def traced_effects(problem: Problem, tissue: Tissue, k: int, flags: Event) -> list[Effect]:
    """Of the event at `k`. `flags` is that event with a flag for each differentiated number."""
    event = problem.events[k]
    name = type(event).__name__
    state = f"the state of {name}"
    outcomes = f"when {name} divides or kills cells"
    parameters = parameters_of(flags)
    own = tuple(parameters)
    labels = replace(
        event,
        **{
            label.removeprefix(f"{name}'s "): jax.tree.map(lambda _, label=label: label, numbers)
            for label, numbers in parameters_of(event).items()
        },
    )
    if problem.domain.split:  # one device's cells will do for their shapes
        tissue = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), tissue)
    alone = replace(problem, domain=Domain(problem.domain.kernels))
    cells = jax.eval_shape(first_tissue, alone, tissue)

    def results(event: Event, cells: Tissue, problem: Problem) -> list[dict[str, PyTree]]:
        """What each method gives, by the name of the value."""
        context = problem.context(problem.t_start, jnp.int32(0)).calling([event], 0, "any")
        old = cells.event_states[k]
        changes = [event.after_step(cells, old, problem.window, context)]
        if k in problem.updating:
            changes.append(Update(*event.update(cells, old, jnp.int32(0), context))[:2])
        found = [_changed(cells, new) | {state: own} for new, own in changes]
        found.append({state: event.at_birth(cells, old, context)})
        if k in problem.updating:
            found.append({f"when {name} updates cells": event.update_time(jnp.int32(0), context)})
        if event.traits().outcomes:
            found.append({outcomes: event.due(cells, old, context)})
        return found

    jaxpr, shapes = jax.make_jaxpr(results, return_shape=True)(event, cells, alone)
    sources = [
        *[Dependence()] * len(jaxpr.consts),
        *(Dependence(frozenset({label})) for label in jax.tree.leaves(labels)),
        *_sources(cells, k, state),
        *[Dependence()] * len(jax.tree.leaves(alone)),
    ]
    outputs = dependences(jaxpr.jaxpr, sources)

    def effect(result: str, inputs: frozenset[str], discrete: bool) -> Effect:
        numbers = {label: parameters[label] for label in own if label in inputs}
        return Effect(result, tuple(sorted(inputs - set(own))), numbers, discrete)

    effects = []
    # An event that sets the weights is taken to put its own divisions and deaths into them.
    weighs = any("weight" in found for found in shapes)
    for found in jax.tree.unflatten(jax.tree.structure(shapes), outputs):
        for value, tree in found.items():
            for how in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Dependence)):
                if value.startswith("when "):  # times are held fixed, however they come about
                    timing = effect(value, how.smooth | how.chosen, True)
                    effects.append(timing._replace(weighted=weighs and value == outcomes))
                else:
                    effects.append(effect(value, how.smooth, False))
                    choice = f"the choice that {name} makes for {value!r}"
                    effects.append(effect(choice, how.chosen, True))
    return effects + _untraced_effects(event, flags, cells, state)


def _untraced_effects(event: Event, flags: Event, cells: Tissue, state: str) -> list[Effect]:
    """`before_step` reads the mechanics, and the outcomes hold numbers of their own. Whatever the
    event can see is taken to reach whatever these can set."""
    results = ["position"] * bool(event.traits().outcomes)
    if overrides(event, "before_step"):
        traits = event.traits()
        results += [state, *cells.columns] + ["activity"] * traits.slows + ["drive"] * traits.drives
    seen = (state, *_values(cells))
    return [Effect(result, seen, parameters_of(flags)) for result in results]


def _values(cells: Tissue) -> dict[str, Column | None]:
    fields = ("position", "radius", "type", "fixed", "drag", "drive", "weight")
    return {field: getattr(cells, field) for field in fields} | cells.shown_values()


def _changed(old: Tissue, new: Tissue) -> dict[str, PyTree]:
    """The values that a method set. One that it only handed on is no effect of the event."""
    before = _values(old)
    return {name: value for name, value in _values(new).items() if value is not before.get(name)}


def _sources(cells: Tissue, k: int, state: str) -> list[Dependence]:
    """For each leaf of the cells, the name of the value that it is."""
    names = {id(leaf): name for name, leaf in _values(cells).items()}
    names |= dict.fromkeys(map(id, jax.tree.leaves(cells.event_states[k])), state)
    leaves = jax.tree.leaves(cells)
    return [
        dependence_of(names[id(leaf)]) if id(leaf) in names else Dependence() for leaf in leaves
    ]
