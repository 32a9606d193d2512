"""Calls the events' methods in their order, and checks what comes back."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._core.functions.whole_numbers import OVERFLOWED, is_whole
from ..._core.population.tissue import PARTNERS, Tissue
from ..._core.typing import Count, Flag, Labels, Mask, Scalar
from ..._events.interface.context import Context
from ..._events.interface.event import (
    Event,
    EventState,
    FieldEvent,
    RandomClock,
    Update,
    with_state,
)
from ..._events.interface.traits import Changes
from ..._mechanics.system import System
from ..problem import Problem

GEOMETRY = ("position", "radius", "type", "fixed", "drag")
OWNED = ("ids", "alive", "dead")  # by the engine, which keeps the lineage in step with them


def before_step(
    problem: Problem, tissue: Tissue, system_of: Callable[[Tissue], System], context: Context
) -> Tissue:
    if tissue.activity is not None:
        tissue = tissue.replace(activity=jnp.ones_like(tissue.activity))
    if tissue.drift is not None:
        tissue = tissue.replace(drift=jnp.zeros_like(tissue.drift))
    old = tissue.columns
    for k, event in enumerate(problem.events):
        result = event._before_step(tissue, tissue.event_states[k], system_of(tissue), context)
        # The neighbour table has just been checked for the cells as they are.
        tissue = _taken_over(event, k, "before_step", tissue, result, GEOMETRY)
    if tissue.activity is not None:
        tissue = tissue.replace(activity=jnp.where(tissue.active, tissue.activity, 0))
    if tissue.tethers is None or problem.solver.traits().long_steps:
        return tissue
    return forgetting(problem, tissue, (tissue.columns[PARTNERS] != old[PARTNERS]).any(0))


def forgetting(problem: Problem, tissue: Tissue, changed: Mask) -> Tissue:
    """The forces on the `changed` cells have jumped, so what the solver remembers no longer holds.

    Unless the solver allows that for single cells, all lose their state.
    """
    old = tissue.solver_state
    newborn = problem.solver.traits().newborn
    lost = problem.domain.any(changed) if newborn is None else changed
    new = problem.solver.init(tissue.position) if newborn is None else newborn(old)
    state = jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(lost, b.shape), a, b), new, old)
    return tissue.replace(solver_state=state)


def after_step(problem: Problem, tissue: Tissue, dt: Scalar, context: Context) -> Tissue:
    types = tissue.type
    for k, event in enumerate(problem.events):
        own = context.calling(problem.events, k, "after_step")
        result = event.after_step(tissue, tissue.event_states[k], dt, own)
        tissue = _taken_over(event, k, "after_step", tissue, result)
    return _after_type_changes(problem, tissue, types, context._replace(t=context.t + dt))


def update(
    problem: Problem, k: int, tissue: Tissue, updates: Count, context: Context
) -> tuple[Tissue, dict[str, PyTree], Count]:
    """The cells and fields after the next scheduled update of the event at `k`, and its status."""
    event = problem.events[k]
    own = context.calling(problem.events, k, "update")._replace(step=updates)
    result = Update(*event.update(tissue, tissue.event_states[k], updates, own))
    changed = _taken_over(event, k, "update", tissue, (result.cells, result.state))
    changed = _after_type_changes(problem, changed, tissue.type, context)
    fields = dict(context.fields)
    if isinstance(event, FieldEvent):
        fields[event.name] = result.field
    return changed, fields, jnp.asarray(result.status, jnp.int32)


def is_valid(problem: Problem, tissue: Tissue) -> Flag:
    """Whether the user's code left values that make sense."""
    if Changes.UNCHECKED not in problem.changes:
        return jnp.array(True)
    good = (tissue.radius > 0) & (tissue.drag > 0) & (tissue.type >= 0)
    if problem.type_count:
        good &= tissue.type < problem.type_count
    for values in (tissue.position, tissue.radius, tissue.drag):
        good &= jnp.isfinite(values).reshape(-1, tissue.slots).all(0)
    # A NaN among the times in an event's state would keep a cell from ever coming due.
    for values in jax.tree.leaves((tissue.columns, tissue.activity, tissue.event_states)):
        good &= ~jnp.isnan(values).reshape(-1, tissue.slots).any(0)
    for values in filter(is_whole, (tissue.type, *tissue.columns.values())):
        good &= (values != OVERFLOWED).reshape(-1, tissue.slots).all(0)
    return ~problem.domain.any(tissue.alive & ~good)


def _taken_over(
    event: Event,
    k: int,
    method: str,
    old: Tissue,
    result: tuple[Tissue, EventState],
    read_only: tuple[str, ...] = (),
) -> Tissue:
    """The cells with the event's new state. These checks run once, while the loop is traced."""
    name = f"{type(event).__name__}.{method}"
    if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[0], Tissue):
        raise TypeError(f"{name} must return the cells and its state, as a pair")
    cells, state = result
    changes = event.traits().changes
    undeclared = [f for f in ("radius", "fixed", "type") if Changes[f.upper()] not in changes]
    for field in (*OWNED, *read_only, *undeclared):
        if getattr(cells, field) is not getattr(old, field):
            raise TypeError(f"{name} must not change cells.{field}. {_remedy(field, read_only)}")
    new = with_state(cells, k, state)
    if _layout(new) != _layout(old):
        changed = sorted({path for path, *_ in _layout(new) ^ _layout(old)})
        raise TypeError(
            f"{name} changed the shape or kind of {', '.join(changed)}. Columns and the drive are "
            "declared in `traits`, and a state keeps the shapes that `at_birth` gave it"
        )
    return new


def _remedy(field: str, read_only: tuple[str, ...]) -> str:
    if field in OWNED:
        return "To divide or kill cells, list an outcome in `traits` and give `due`"
    if field in read_only:
        return "Do that in `after_step`"
    return "Its traits must list that among its changes"


def _layout(tissue: Tissue) -> set[tuple[str, tuple[int, ...], np.dtype]]:
    return {
        (f"cells{jax.tree_util.keystr(path)}", jnp.shape(leaf), jnp.result_type(leaf))
        for path, leaf in jax.tree.leaves_with_path(tissue)
    }


def _after_type_changes(problem: Problem, tissue: Tissue, old: Labels, context: Context) -> Tissue:
    if Changes.TYPE not in problem.changes:
        return tissue
    for k, event in enumerate(problem.events):
        if isinstance(event, RandomClock):
            state = event.after_type_change(tissue, tissue.event_states[k], old, context)
            tissue = with_state(tissue, k, state)
    return tissue
