"""Measures a run as it goes, and gives it up if it grows far too large.

Poor parameters can let a tissue grow without end, and such a run would cost more than all others.
"""

import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.population.cells import Cells
from .._engine.host.driver import Observer, Run
from .._engine.host.results import as_cells, gathered
from .._engine.loop.frames import Frame
from .._measures.columns import Column
from .._measures.measuring import measured
from .._measures.windows import Periods


class Limit(NamedTuple):
    measure: Column
    value: float


COUNT = Column("count", "count")
NO_LIMIT = Limit(COUNT, math.inf)


class Watch(Observer):
    keeps_frames = False

    def __init__(
        self,
        measures: Sequence[Column],
        limit: Limit,
        type_names: tuple[str, ...],
        periodic: Periods,
        cancelled: threading.Event,
    ) -> None:
        super().__init__()
        self._measures = [*measures, limit.measure]
        self._limit = limit.value
        self._type_names = type_names
        self._periodic = periodic
        self._cancelled = cancelled
        self._rows: list[Float[np.ndarray, " measures"]] = []

    def on_frame(self, index: int, frame: Frame) -> None:
        self.add(as_cells(*gathered(frame), self._type_names, keep_on_host=True))

    def add(self, cells: Cells) -> None:
        if not self.given_up:
            self._rows.append(measured(cells, self._measures, self._periodic))

    def on_pause(self, run: Run) -> bool:
        return self.given_up or self._cancelled.is_set()

    @property
    def given_up(self) -> bool:
        return len(self._rows) > 1 and self._rows[-1][-1] > self._limit

    def values(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times measures"]:
        """From where it passed the limit, a run is carried on at its mean speed so far.

        That is continuous in the parameters, and tells the search that a later passing is better.
        What is reported comes from whole runs.
        """
        rows = np.array(self._rows)
        if not self.given_up:
            return rows[:, :-1]
        k = len(rows) - 1
        share = np.interp(self._limit, rows[k - 1 :, -1], (0, 1))
        time = times[k - 1] + share * (times[k] - times[k - 1])
        passing = rows[k - 1] + share * (rows[k] - rows[k - 1])
        speed = (passing - rows[0]) / max(time - times[0], 1e-3 * (times[1] - times[0]))
        return np.vstack([rows[:k], passing + np.outer(times[k:] - time, speed)])[:, :-1]
