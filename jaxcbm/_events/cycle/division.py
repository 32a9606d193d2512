"""Divisions at given times."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int

from ..._core.arrays import cast, namespace, replace
from ..._core.checks import LARGEST_COUNT, concrete, require, vector
from ..._core.typing import Parameter
from ..interface.context import Setting
from ..interface.event import Event
from ..interface.times import Times, event_times, padded_length, prepared_times
from ..interface.traits import Changes, Divide, Timetable, Traits
from .dividing import require_directions


class Division(Event):
    """Divisions at given times.

    The mother keeps her id and moves by −separation/2 along the direction; the daughter takes the
    next id, at +separation/2. A fixed cell only divides when named, and then stays in place.

    Args:
        times: one time, or a list.
        cells: the id of each mother, or one for all. By default they are drawn at random.
        directions: the axis of each division, or one for all. By default they are random.
        separation: the distance between the two cells, in diameters of the mother. Default: 0.3.
        conserve_volume: whether each cell gets half the volume; by default, if the model grows.
    """

    times: Times
    cells: Int[Array, " times"] | None
    directions: Float[Array | np.ndarray, "*times d"] | None
    separation: Parameter
    conserve_volume: bool | None = eqx.field(static=True)
    _purpose: str = eqx.field(static=True, default="", repr=False)

    def __init__(
        self,
        times: ArrayLike | Sequence[float],
        cells: ArrayLike | Sequence[int] | None = None,
        directions: ArrayLike | Sequence[float] | None = None,
        separation: Parameter = 0.3,
        *,
        conserve_volume: bool | None = None,
    ) -> None:
        self.times = event_times("Division times", times)
        n = len(self.times)
        ids = None
        if cells is not None:
            ids = namespace(cells).asarray(cells)
            require_ids(ids)
            if ids.shape not in ((), (n,)):
                raise ValueError(f"{n} times need one cell id or {n}, got shape {ids.shape}")
            ids = namespace(ids).broadcast_to(ids, (n,))
        axes = None if directions is None else vector(directions)
        if axes is not None and (axes.ndim == 0 or axes.shape[:-1] not in ((), (n,))):
            raise ValueError(f"{n} times need one direction or {n}, got shape {axes.shape}")
        require_directions("directions", axes)
        require("separation", separation, at_least=0)
        self.cells = ids
        self.directions = axes
        self.separation = separation
        self.conserve_volume = conserve_volume

    def traits(self) -> Traits:
        division = Divide(self.separation, halves=bool(self.conserve_volume))
        return Traits(
            changes=Changes.RADIUS if division.halves else Changes.NOTHING,
            timetable=Timetable(self.times, division, self.cells, self.directions, self._purpose),
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        n = len(self.times)
        d = setting.dimension
        if n == 0:
            return []
        times = prepared_times("Division times", self.times, setting)
        order = namespace(times).argsort(times, stable=True)

        def arranged(values: Array, filler: float) -> Array:
            xp = namespace(values, order)
            widths = [(0, padded_length(n) - n)] + [(0, 0)] * (values.ndim - 1)
            return xp.pad(xp.take(values, order, axis=0), widths, constant_values=filler)

        cells = directions = None
        if self.cells is not None:
            self._check_ids(setting)
            cells = arranged(cast(self.cells, np.int32), 0)
        if self.directions is not None:
            if self.directions.shape[-1] != d:
                raise ValueError(
                    f"directions must have {d} components like the cells, got shape "
                    f"{self.directions.shape}"
                )
            each = namespace(self.directions).broadcast_to(self.directions, (n, d))
            directions = arranged(cast(each, setting.dtype), 1)
        prepared = replace(
            self,
            times=arranged(times, np.inf),
            cells=cells,
            directions=directions,
            conserve_volume=setting.grows if self.conserve_volume is None else self.conserve_volume,
            _purpose=setting.kind_label,
        )
        return [setting.resolve(prepared)]

    def _check_ids(self, setting: Setting) -> None:
        ids = concrete(self.cells)
        schedules = [event for event in setting.events if isinstance(event, Division)]
        if ids is None or len(schedules) < len(setting.events):
            return
        limit = setting.cells.slots + sum(len(event.times) for event in schedules) - 1
        if ids.max() >= limit:
            raise ValueError(
                f"unknown cell id {ids.max()} in Division: the run starts with "
                f"{setting.cells.slots} cells, and ids below {limit} at most exist before its "
                "last division"
            )


def require_ids(cells: ArrayLike) -> None:
    ids = concrete(cells)
    if ids is None or not ids.size:
        return
    if ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() > LARGEST_COUNT:
        raise ValueError(f"unknown cell id in {ids}: ids are whole numbers from 0, below 2**31")
