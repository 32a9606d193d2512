"""Takes over what an event's method returns. The checks run once, while the loop is traced."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.population.tissue import Tissue
from ..._core.typing import Labels
from ..._events.interface.context import Context
from ..._events.interface.event import Event, EventState
from ..._events.interface.traits import Changes

OWNED = ("ids", "alive", "dead")  # by the engine, which keeps the lineage in step with them


def taken_over(
    event: Event,
    k: int,
    method: str,
    old: Tissue,
    result: tuple[Tissue, EventState],
    read_only: tuple[str, ...] = (),
) -> Tissue:
    """The cells with the new state of the event at `k`."""
    if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[0], Tissue):
        name = type(event).__name__
        raise TypeError(f"{name}.{method} must return the cells and its state, as a pair")
    return checked(event, method, old, with_state(result[0], k, result[1]), read_only)


def checked(
    event: Event, method: str, old: Tissue, new: Tissue, read_only: tuple[str, ...] = ()
) -> Tissue:
    name = f"{type(event).__name__}.{method}"
    changes = event.traits().changes
    undeclared = [f for f in ("radius", "fixed", "type") if Changes[f.upper()] not in changes]
    for field in (*OWNED, *read_only, *undeclared):
        if getattr(new, field) is not getattr(old, field):
            raise TypeError(f"{name} must not change cells.{field}. {_remedy(field, read_only)}")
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


def after_type_changes(
    events: Sequence[Event], tissue: Tissue, old_types: Labels, context: Context
) -> Tissue:
    if Changes.TYPE not in changes_of(events):
        return tissue
    for k, event in enumerate(events):
        state = event.after_type_change(tissue, tissue.event_states[k], old_types, context)
        tissue = with_state(tissue, k, state)
    return tissue


def changes_of(events: Sequence[Event]) -> Changes:
    changes = Changes.NOTHING
    for event in events:
        changes |= event.traits().changes
    return changes


def with_state(cells: Tissue, k: int, state: EventState) -> Tissue:
    states = cells.event_states
    return cells.replace(event_states=(*states[:k], state, *states[k + 1 :]))
