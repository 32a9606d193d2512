"""Prepares a model's events for a run, and gives the cells the values that they need."""

import collections
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from ..._core.arrays import cast, is_float, namespace
from ..._core.checks import concrete, is_traced, require
from ..._core.population.by_type import Types
from ..._core.population.cells import state_values
from ..._core.population.field import Fields
from ..._core.population.tissue import Column, Lifetime, Remains, Tissue
from ..._core.typing import Number, PerCell
from ..._events.dying.death import Clearance
from ..._events.interface.context import Setting
from ..._events.interface.event import Event
from ..._events.interface.traits import Die, Outcome, Traits
from ..._events.motion.noise import BrownianMotion, NoiseInStages
from ..model import Model
from ..outcomes.due import outcomes_of
from .options import Options


def setting_for(model: Model, tissue: Tissue, types: Types, t_start: Number) -> Setting:
    start = concrete(t_start)
    return Setting(
        cells=with_event_values(model, tissue),
        types=types,
        t_start=None if start is None else float(start),
        events=model.events,
        brought=frozenset(tissue.columns),
        periods=model.periodic,
    )


def with_event_values(model: Model, tissue: Tissue) -> Tissue:
    """With the columns that the events declare, and the fields that they use."""
    tissue = _with_declared_values(tissue, [event.traits() for event in model.events])
    for event in model.events:
        tissue = event._with_values(tissue, model.periodic)
    return tissue


def prepare_events(
    model: Model, tissue: Tissue, fields: Fields, types: Types, options: Options
) -> tuple[tuple[Event, ...], Tissue]:
    setting = setting_for(model, tissue, types, options.t_start)
    setting = dataclasses.replace(
        setting,
        with_likelihood=options.with_likelihood,
        population=options.population,
        fields=fields,
    )
    events: list[Event] = []
    seen: collections.Counter[str] = collections.Counter()
    for event in model.events:
        # Counted by kind, so that adding another kind of event leaves the random draws alone.
        kind = type(event).__name__
        seen[kind] += 1
        events += event.prepare(dataclasses.replace(setting, label=f"{kind} {seen[kind]}"))
    events.sort(key=lambda event: event._turn)
    if is_traced(model.noise) or any(jax.tree.leaves(model.noise)):
        motion = NoiseInStages if options.long_steps else BrownianMotion
        events.insert(0, motion(setting.resolve(model.noise)))
    if _shrink_times(outcomes_of(events)):
        events.append(Clearance())
    return tuple(events), setting.cells


def _shrink_times(outcomes: Sequence[Outcome]) -> list[Number]:
    """Of the deaths that leave remains."""
    return [o.shrink_time for o in outcomes if isinstance(o, Die) and o.shrink_time is not None]


def _with_declared_values(tissue: Tissue, traits: list[Traits]) -> Tissue:
    dtype = tissue.position.dtype

    def full(value: float, kind: DTypeLike = dtype) -> PerCell:
        return cast(np.full(tissue.slots, value), kind)

    columns = dict(tissue.columns)
    for name, default in (item for own in traits for item in own.columns.items()):
        if name in ("dead", "activity"):
            raise ValueError(f"{name!r} is the library's own; give the column another name")
        state_values(name, namespace(default).asarray(default)[None], 1, dtype)
        columns[name] = _column(name, default, columns.get(name), tissue)
    if sum(own.drives for own in traits) > 1:
        raise ValueError("a model takes one event that sets the cells' drive, such as Motility")
    lingering = [time for own in traits for time in _shrink_times(own.outcomes)]
    for time in lingering:
        require("shrink_time", time, above=0, infinite=True)
    has_dead = lingering or tissue.dead is not None
    return tissue.replace(
        columns=columns,
        dead=_column("dead", False, tissue.dead, tissue) if has_dead else None,
        # Any activity that the cells came with is an earlier run's, and must not slow this one.
        activity=full(1) if any(own.slows for own in traits) else None,
        drive=np.zeros(tissue.position.shape, dtype) if any(own.drives for own in traits) else None,
        lifetime=Lifetime(full(0), full(0, np.int32)) if traits else None,
        remains=Remains(full(np.inf), full(np.inf)) if lingering else None,
    )


def _column(name: str, default: ArrayLike, given: Column | None, tissue: Tissue) -> Column:
    """The cells' own values if they have them, and else the default for each."""
    xp = namespace(default, given)
    one = xp.asarray(default)
    shape = (*one.shape, tissue.slots)
    if given is not None and given.shape != shape:
        raise ValueError(f"state {name!r} must have shape {shape[::-1]}, got {given.shape[::-1]}")
    values = one[..., None] if given is None else given
    dtype = {"f": tissue.position.dtype, "b": bool}.get(one.dtype.kind, np.int32)
    if is_float(values) and dtype is np.int32:
        dtype = values.dtype  # fractions in a column that starts at 0 must not be cut off
    return xp.broadcast_to(xp.asarray(values, dtype), shape)
