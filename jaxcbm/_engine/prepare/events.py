"""Prepares a model's events for a run, and gives the cells the values that they need."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from ..._core.arrays import cast, is_float, namespace
from ..._core.checks import concrete, is_traced, require, warn
from ..._core.population.by_type import Types
from ..._core.population.cells import state_values
from ..._core.population.field import Fields
from ..._core.population.polarity import POLARITY, unit_polarities
from ..._core.population.tissue import Column, Lifetime, Remains, Tissue
from ..._core.typing import Number, PerCell
from ..._events.dying.death import Clearance
from ..._events.interface.context import Setting
from ..._events.interface.event import Attaching, Event, kind_of, overrides
from ..._events.interface.traits import Die, Outcome, Traits
from ..._events.motion.noise import BrownianMotion, NoiseInStages
from ..._events.polar.polarity import Polar
from ..loop.tethers import with_bonds
from ..model import Model
from ..outcomes.due import outcomes_of
from .options import Options

IN_THE_LOOP = (
    *("at_birth", "at_division", "before_step", "at_step_start", "longest_step", "after_step"),
    *("update_time", "update", "due", "at_transition", "after_type_change"),
)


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
    if any(isinstance(event, Polar) for event in model.events):
        given = tissue.columns.get(POLARITY)
        tissue = tissue.with_columns(
            **{POLARITY: unit_polarities(given, tissue.position, tissue.alive)}
        )
    attaching = [event for event in model.events if isinstance(event, Attaching)]
    if len(attaching) > 1:
        raise ValueError("a model takes one event that ties cells together, such as Bonds")
    for event in attaching:
        tissue = with_bonds(tissue, event.first_partners(tissue), model.periodic)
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
    # Counted by class, so that adding an event of another class leaves the random draws alone.
    classes = [type(event).__name__ for event in model.events]
    kinds = [kind_of(event).__name__ for event in model.events]
    for k, event in enumerate(model.events):
        label = f"{classes[k]} {classes[: k + 1].count(classes[k])}"
        number = kinds[: k + 1].count(kinds[k])
        own = dataclasses.replace(setting, label=label, kind=kinds[k], number=number)
        prepared = event.prepare(own)
        _check_prepared(event, prepared)
        events += prepared
    events.sort(key=lambda event: event.traits().order)
    if is_traced(model.noise) or any(jax.tree.leaves(model.noise)):
        motion = NoiseInStages if options.solver_traits.draws_noise else BrownianMotion
        events.insert(0, motion(setting.resolve(model.noise)))
    if _shrink_times(outcomes_of(events)):
        events.append(Clearance())
    return tuple(events), setting.cells


def _check_prepared(event: Event, prepared: Sequence[Event]) -> None:
    """Some built-in events hand their work to others, so a subclass's method may go unused."""
    unused = [name for name in IN_THE_LOOP if overrides(event, name, kind_of(event))]
    if unused and not any(isinstance(part, type(event)) for part in prepared):
        warn(
            f"{type(event).__name__}.{unused[0]} is never called, since {kind_of(event).__name__} "
            "runs as other events here. Put that method in an Event of its own"
        )
    for timetable in filter(None, (part.traits().timetable for part in prepared)):
        times = concrete(timetable.times)
        if times is not None and (times[1:] < times[:-1]).any():
            raise ValueError(f"the times of {type(event).__name__}'s Timetable must rise")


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
    zeros = cast(np.zeros(tissue.position.shape), dtype)
    columns |= {name: zeros for own in traits for name in own.vector_columns}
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
        drive=zeros if any(own.drives for own in traits) else None,
        drift=zeros if any(own.drifts for own in traits) else None,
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
