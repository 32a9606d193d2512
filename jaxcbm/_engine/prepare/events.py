"""Prepares a model's events for a run, and gives the cells the values that they need."""

import collections
import dataclasses
from typing import Any

import numpy as np

from ..._core.arrays import is_float, namespace, replace
from ..._core.by_type import Types
from ..._core.checks import concrete
from ..._core.tissue import Tissue
from ..._events.death import Clearance
from ..._events.event import Event, Setting
from ..model import Model


def bind_events(
    model: Model, tissue: Tissue, types: Types, t_start: Any, scored: bool
) -> tuple[tuple[Event, ...], Tissue]:
    dtype, d = tissue.position.dtype, len(tissue.position)
    # Activity is what the gates of an earlier run left, and must not gate this one.
    tissue = replace(tissue, state={n: v for n, v in tissue.state.items() if n != "activity"})
    wanted: dict[str, Any] = {"_birth": 0.0, "_generation": 0} if model.events else {}
    for event in model.events:
        wanted |= event._state(d) | ({"activity": 1.0} if event._gates else {})
    tissue = _with_defaults(tissue, wanted | ({"dead": False} if "dead" in tissue.state else {}))

    radius, start = concrete(tissue.radius), concrete(t_start)
    setting = Setting(
        types=types,
        dtype=dtype,
        dimension=d,
        cells=tissue.slots,
        tissue=tissue,
        diameter=None if radius is None or not radius.size else 2 * float(radius.mean()),
        t_start=None if start is None else float(start),
        state={name: np.zeros(v.shape[:-1], v.dtype) for name, v in tissue.state.items()},
        events=model.events,
        scored=scored,
    )
    events: tuple[Event, ...] = ()
    seen: collections.Counter[str] = collections.Counter()
    for event in model.events:
        # Counted by kind, so that adding another kind of event leaves the random draws alone.
        kind = type(event).__name__
        seen[kind] += 1
        bound = event._bind(dataclasses.replace(setting, label=f"{kind} {seen[kind]}"))
        events += bound
        for part in bound:
            if hasattr(part, "flag"):  # only known once a rule has been traced
                tissue = _with_defaults(tissue, part._state(d))
    if any(getattr(event, "_lingers", False) for event in events):
        events += (Clearance(),)
    return events, tissue


def _with_defaults(tissue: Tissue, defaults: dict[str, Any]) -> Tissue:
    for name, default in defaults.items():
        xp = namespace(default, tissue.state.get(name))
        default = xp.asarray(default)
        dtype = {"f": tissue.position.dtype, "b": bool}.get(default.dtype.kind, np.int32)
        shape = (*default.shape, tissue.slots)
        given = tissue.state.get(name, default[..., None])
        if name in tissue.state and given.shape != shape:
            raise ValueError(
                f"state {name!r} must have shape {shape[::-1]}, got {given.shape[::-1]}"
            )
        if is_float(given) and dtype is np.int32:
            dtype = given.dtype
        tissue = tissue.with_state(**{name: xp.broadcast_to(xp.asarray(given, dtype), shape)})
    return tissue
