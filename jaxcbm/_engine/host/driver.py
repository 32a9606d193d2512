"""The host's side of an eager run: it calls the compiled loop in chunks, and grows its buffers."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._core.arrays import replace
from ..._core.cells import Cells
from ..._core.errors import Status
from ..._core.tissue import Tissue
from .. import devices as placement
from ..compiling import loop_jit
from ..loop.loop import Tape, advance, empty_log, empty_tape, take_frame
from ..loop.scheduler import time_outside
from ..loop.state import LOG, Core, Problem, State, initial_state
from ..prepare import capacity as sizing
from ..prepare import memory
from . import sharding as layout
from .results import warn_of_leaving

LOG_ROWS = 1024
CHUNK_WORK = 2_000_000  # cell-iterations between two returns to Python: about a second on a CPU


@loop_jit(donate_argnums=2)
@placement.on_each_device
def _advance(problem: Problem, limits: Any, carry: tuple[State, Tape | None]) -> Any:
    state, log, tape = advance(problem, carry[0], empty_log(problem, LOG_ROWS), carry[1], *limits)
    cells = problem.domain.sum(state.core.tissue.alive)
    outside = time_outside(problem, state.core.progress, state.core.clock)
    return (state, tape), (log, state.status, state.core.clock, cells, outside)


@loop_jit()
@placement.on_each_device
def _start(problem: Problem, _: None, tissue: Tissue) -> State:
    return initial_state(problem, tissue)


@loop_jit()
@placement.on_each_device
def _frame(problem: Problem, time: Any, state: State) -> Any:
    return take_frame(problem, state, time)


_new_tape = jax.jit(placement.on_each_device(lambda problem, _, state: empty_tape(problem, state)))


class Observer:
    """Watches a run. This one keeps the frames in memory."""

    keeps_frames = True

    def __init__(self) -> None:
        self.frames: list[Tissue] = []

    def on_frame(self, index: int, frame: Tissue) -> None:
        self.frames[index:] = [frame]

    def on_start(self, run: "Run") -> None:
        pass

    def on_end(self, run: "Run") -> None:
        pass

    def stored_frames(self, run: "Run") -> Sequence[Cells] | None:
        """The frames, if they are not in `frames`."""
        return None

    def on_pause(self, run: "Run") -> bool:
        """Between two chunks; True interrupts the run."""
        return False


class Run:
    """A run in progress. Frames and `final` have a first axis over devices."""

    def __init__(
        self, problem: Problem, state: State, times: np.ndarray, observer: Observer
    ) -> None:
        self.problem, self.state, self.times, self.observer = problem, state, times, observer
        self.tape: Tape | None = None
        self.log = [np.zeros((0, len(LOG)), times.dtype)]
        self.frames_taken = 0
        self.left_field = False
        self.iterations: list[int] = []  # at which each frame was taken
        self.status, self.detail = Status.RUNNING, ""
        self.clock, self.cells = placement.agreed(problem.domain, state.core.clock), 0

    @property
    def t(self) -> float:
        return float(self.clock.t) + float(self.clock.t_rest)

    @classmethod
    def start(
        cls, problem: Problem, tissue: Tissue, times: np.ndarray, observer: Observer
    ) -> "Run":
        dealt = placement.place(problem.domain, layout.deal(problem, tissue))
        return cls(problem, _start(problem, None, dealt), times, observer)

    def keep_tape(self) -> None:
        """From the start. The tape is dropped if the buffers grow."""
        self.tape = _new_tape(self.problem, None, self.state)

    def finish(self) -> None:
        self.observer.on_start(self)
        while self.status == Status.RUNNING:
            self._chunk(self.times[self.frames_taken])
            if self.status == Status.OVERFLOW:
                self._grow()
            while (
                self.status == Status.RUNNING
                and self.clock.until(self.times[self.frames_taken]) < 0
            ):
                self._save_frame(self.times[self.frames_taken])
            if self.status == Status.RUNNING and self.observer.on_pause(self):
                self.status = Status.INTERRUPTED
        end = self.t + 1e-6 * abs(self.t) if self.status == Status.SUCCESS else -np.inf
        while self.times[self.frames_taken] <= end:
            self._save_frame(self.times[self.frames_taken])
        self.final, self.log_likelihood = self._take(self.times[-1])
        self.observer.on_end(self)

    def core(self) -> Core:
        return layout.joined_core(placement.fetch(self.problem.domain, self.state.core))

    def _chunk(self, time: np.ndarray) -> None:
        """The budget is not timed, so that processes agree on it."""
        budget = np.int32(np.clip(CHUNK_WORK // self.problem.capacity.cells, 1, LOG_ROWS))
        (self.state, self.tape), report = _advance(
            self.problem, (time, budget), (self.state, self.tape)
        )
        log, status, self.clock, cells, outside = placement.agreed(self.problem.domain, report)
        if np.isfinite(outside) and not self.left_field:
            self.left_field = True
            warn_of_leaving(outside)
        self.log.append(log.rows[: log.size].copy())
        self.status, self.cells = Status(int(status)), int(cells)

    def _take(self, time: np.ndarray) -> tuple[Tissue, np.ndarray]:
        self.iterations.append(int(placement.agreed(self.problem.domain, self.state.iteration)))
        return placement.fetch(self.problem.domain, _frame(self.problem, time, self.state))

    def _save_frame(self, time: np.ndarray) -> None:
        self.observer.on_frame(self.frames_taken, self._take(time)[0])
        self.frames_taken += 1

    def _grow(self) -> None:
        needs = placement.agreed(self.problem.domain, self.state.needs)
        larger, core = (
            replace(self.problem, capacity=sizing.grown(self.problem, needs)),
            self.core(),
        )
        frames = len(self.times) if self.observer.keeps_frames else 1
        self.detail = memory.shortage(larger, core.tissue, frames, taped=False) or ""
        if self.detail:
            self.status = Status.OUT_OF_MEMORY
            return
        del self.state
        self.tape, self.problem, self.status = None, larger, Status.RUNNING
        self.state = placement.place(larger.domain, layout.dealt_state(larger, core))
