"""A progress bar on a terminal, and a rare plain line elsewhere."""

import sys
import time

import jax
from tqdm import tqdm

from ..._core.capacity import Capacity
from ..._core.errors import Status
from ..problem import NO_LIMIT
from .driver import Observer, Run

QUIET_INTERVAL = 60  # seconds


class Progress(Observer):
    def __init__(self, show: bool) -> None:
        super().__init__()
        self._show = show and jax.process_index() == 0
        self._bar: tqdm | None = None
        self._last_line = time.monotonic()

    def on_start(self, run: Run) -> None:
        if self._show and self._bar is None and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            layout = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"
            self._bar = tqdm(total=1.0, bar_format=layout, dynamic_ncols=True)

    def on_new_buffers(self, run: Run) -> None:
        if self._bar is not None:
            self._bar.set_description_str(_compiling(run, run.problem.capacity))

    def on_pause(self, run: Run) -> bool:
        text = f"t = {run.t:.4g}, {run.cells:,} cells, {int(run.clock.steps):,} steps"
        if self._bar is not None:
            if run.compiling_for is not None and run.status == Status.RUNNING:
                text += f"; {_compiling(run, run.compiling_for)} meanwhile"
            # The bar redraws itself only now and then, and a wait for the compiler may come first.
            news = self._bar.desc.partition("compiling")[2] != text.partition("compiling")[2]
            self._bar.set_description_str(text, refresh=news)
            self._bar.update(max(_fraction_done(run) - self._bar.n, 0))
        elif self._show and time.monotonic() - self._last_line > QUIET_INTERVAL:
            self._last_line = time.monotonic()
            print(text, file=sys.stderr, flush=True)
        return False

    def on_end(self, run: Run) -> None:
        if self._bar is not None:
            Progress.on_pause(self, run)
            self._bar.close()
            self._bar = None


def _compiling(run: Run, capacity: Capacity) -> str:
    return f"compiling for {capacity.cells * run.problem.domain.size:,} cells"


def _fraction_done(run: Run) -> float:
    problem = run.problem
    by_time = (run.t - float(problem.t_start)) / (float(problem.t_end - problem.t_start) or 1)
    by_cells = 0 if problem.until_cells == NO_LIMIT else run.cells / int(problem.until_cells)
    return min(max(by_time, by_cells), 0.999999)
