"""Calls the events' methods in their order, and checks what comes back."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.arrays import is_float
from ..._core.functions.whole_numbers import OVERFLOWED, is_whole
from ..._core.population.tissue import PARTNERS, Column, Tissue
from ..._core.typing import Count, Flag, Mask, Scalar
from ..._events.interface.context import Context
from ..._events.interface.event import FieldEvent, Update
from ..._events.interface.traits import Changes
from ..._mechanics.assembly import coordinates_of
from ..._mechanics.system import System
from ..outcomes.changes import after_type_changes, taken_over
from ..problem import Problem
from .tethers import remeasured

GEOMETRY = ("position", "radius", "type", "fixed", "drag")


def before_step(
    problem: Problem, tissue: Tissue, system_of: Callable[[Tissue], System], context: Context
) -> Tissue:
    if tissue.activity is not None:
        tissue = tissue.replace(activity=jnp.ones_like(tissue.activity))
    if tissue.drift is not None:
        tissue = tissue.replace(drift=jnp.zeros_like(tissue.drift))
    old = tissue.columns
    for k, event in enumerate(problem.events):
        # The neighbour table has just been checked for the cells' geometry, so that must stay.
        result = event.before_step(tissue, tissue.event_states[k], system_of(tissue))
        tissue = taken_over(event, k, "before_step", tissue, result, GEOMETRY)
        own = context.calling(problem.events, k, "at_step_start")
        result = event.at_step_start(tissue, tissue.event_states[k], system_of(tissue), own)
        tissue = taken_over(event, k, "at_step_start", tissue, result, GEOMETRY)
    if tissue.activity is not None:
        tissue = tissue.replace(activity=jnp.where(tissue.active, tissue.activity, 0))
    if tissue.tethers is not None:
        tissue = remeasured(tissue, system_of(tissue))
    if tissue.tethers is None or problem.solver.traits().keeps_state:
        return tissue
    return forgetting(problem, tissue, (tissue.columns[PARTNERS] != old[PARTNERS]).any(0))


def forgetting(problem: Problem, tissue: Tissue, changed: Mask) -> Tissue:
    """The forces on the `changed` cells have jumped, so what the solver remembers no longer holds.

    Unless the solver allows that for single cells, all lose their state.
    """
    old = tissue.solver_state
    newborn = problem.solver.traits().newborn
    lost = problem.domain.any(changed) if newborn is None else changed
    if newborn is None:
        new = problem.solver.init(coordinates_of(problem.forces, tissue))
    else:
        new = newborn(old)
    state = jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(lost, b.shape), a, b), new, old)
    return tissue.replace(solver_state=state)


def after_step(problem: Problem, tissue: Tissue, dt: Scalar, context: Context) -> Tissue:
    types = tissue.type
    for k, event in enumerate(problem.events):
        own = context.calling(problem.events, k, "after_step")
        result = event.after_step(tissue, tissue.event_states[k], dt, own)
        tissue = taken_over(event, k, "after_step", tissue, result)
    return after_type_changes(problem.events, tissue, types, context._replace(t=context.t + dt))


def update(
    problem: Problem, k: int, tissue: Tissue, updates: Count, context: Context
) -> tuple[Tissue, dict[str, PyTree], Count]:
    """The cells and fields after the next scheduled update of the event at `k`, and its status."""
    event = problem.events[k]
    own = context.calling(problem.events, k, "update")._replace(step=updates)
    result = Update(*event.update(tissue, tissue.event_states[k], updates, own))
    changed = taken_over(event, k, "update", tissue, (result.cells, result.state))
    changed = after_type_changes(problem.events, changed, tissue.type, context)
    fields = dict(context.fields)
    if isinstance(event, FieldEvent):
        fields[event.name] = result.field
    return changed, fields, jnp.asarray(result.status, jnp.int32)


def is_valid(problem: Problem, tissue: Tissue, before: Tissue | None = None) -> Flag:
    """Whether the user's code left values that make sense. Those of `before` are known to."""
    if Changes.UNCHECKED not in problem.changes:
        return jnp.array(True)
    known = {id(values) for values in jax.tree.leaves(before)}

    def new(tree: PyTree) -> list[Column]:
        return [values for values in jax.tree.leaves(tree) if id(values) not in known]

    checks = [values > 0 for values in new((tissue.radius, tissue.drag))]
    for types in new(tissue.type):
        checks += [types >= 0, types < problem.type_count] if problem.type_count else [types >= 0]
    checks += map(jnp.isfinite, new((tissue.position, tissue.radius, tissue.drag)))
    # A NaN among the times in an event's state would keep a cell from ever coming due.
    others = new((tissue.columns, tissue.activity, tissue.event_states))
    checks += [~jnp.isnan(values) for values in others if is_float(values)]
    checks += [own != OVERFLOWED for own in new((tissue.type, tissue.columns)) if is_whole(own)]
    good = jnp.ones_like(tissue.alive)
    for check in checks:
        good &= check.reshape(-1, tissue.slots).all(0)
    return ~problem.domain.any(tissue.alive & ~good)
