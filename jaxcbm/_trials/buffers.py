"""One size of the buffers for many runs, since each size compiles anew."""

import dataclasses
import threading

from .._core.capacity import Capacity
from .._core.population.tissue import Tissue
from .._engine.prepare.capacity import first_capacity
from .._engine.problem import Problem
from .workers import SHARED_UP_TO


class Buffers:
    def __init__(self, cells: int) -> None:
        self.capacity = Capacity(cells=cells)
        self._lock = threading.Lock()

    def for_run(self, problem: Problem, tissue: Tissue) -> Capacity:
        """Other values may pack the cells more tightly, and wider rows would then compile all code
        anew. On a CPU, spare room for neighbours costs only memory."""
        own = self.capacity
        if not own.neighbors and problem.domain.kernels.on_host and own.cells <= SHARED_UP_TO:
            usual = first_capacity(problem, tissue, own, can_grow=True).neighbors
            self.capacity = dataclasses.replace(own, neighbors=2 * usual)
        return self.capacity

    def keep(self, needed: Capacity) -> None:
        """Buffers that a run had to grow are kept for the next."""
        with self._lock:
            own = dataclasses.asdict(self.capacity)
            self.capacity = Capacity(**{n: max(own[n], getattr(needed, n)) for n in own})
