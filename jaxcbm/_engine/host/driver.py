"""The host's side of an eager run: it calls the compiled loop in chunks, and grows its buffers."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..._core.arrays import replace
from ..._core.capacity import Capacity
from ..._core.errors import SimulationError, Status
from ..._core.numerics.reductions import count
from ..._core.population.cells import Cells
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Scalar
from ..._events.interface.times import Times
from ..._events.polar.lumen import warn_if_torn
from ..compiling import LoopJit, loop_jit
from ..devices import agreed, fetch, on_each_device, place
from ..loop.frames import Frame, take_frame
from ..loop.loop import Carry, Log, advance, empty_log
from ..loop.state import Clock, Core, LogRow, State, initial_state
from ..loop.tape import Tape, empty_tape
from ..prepare.capacity import CHECKPOINTS, grown
from ..prepare.memory import shortage
from ..problem import Problem
from ..solution import Solution
from .outlook import Filling, next_capacity, state_shapes
from .results import as_cells, gathered, host_solution, sorted_by_id, warn_of_leaving
from .sharding import joined_core, joined_lineage, shard, sharded_state

LOG_ROWS = 1024
ROOMY_TAPE = 2**25  # bytes


class _Report(NamedTuple):
    """What the host reads after each chunk."""

    log: Log
    status: Count
    clock: Clock
    cells: Count
    time_outside: Float[Array, " updating"]
    filling: Int[Array, " 2"]  # the cells and the lineage's entries on the fullest device


@loop_jit(donate_argnums=2)
@on_each_device
def _advance(
    problem: Problem, until: tuple[Scalar, Count], start: tuple[State, Tape | None]
) -> tuple[tuple[State, Tape | None], _Report]:
    state, log, tape = advance(
        problem, Carry(start[0], empty_log(problem, LOG_ROWS), start[1]), *until
    )
    core = state.core
    cells = problem.domain.sum(core.tissue.alive)
    filling = problem.domain.largest(jnp.stack([count(core.tissue.alive), core.lineage.size]))
    report = _Report(log, state.status, core.clock, cells, core.time_outside, filling)
    return (state, tape), report


@loop_jit()
@on_each_device
def _start(problem: Problem, _: None, tissue: Tissue) -> State:
    return initial_state(problem, tissue)


@loop_jit()
@on_each_device
def _frame(problem: Problem, time: Scalar, state: State) -> Frame:
    return take_frame(problem, state, time)


@loop_jit()
@on_each_device
def _sorted_frame(problem: Problem, time: Scalar, state: State) -> Frame:
    frame = take_frame(problem, state, time)
    return frame._replace(cells=sorted_by_id(frame.cells, frame.cells.slots))


@loop_jit()
@on_each_device
def _new_tape(problem: Problem, _: None, state: State) -> Tape:
    """A small run gets room for all its states, which spares computing any of them again."""
    size = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(state.with_entries(None)))
    places = problem.capacity.checkpoints
    # Whoever asks for fewer than usual wants to save memory.
    return empty_tape(
        state, places if places < CHECKPOINTS else max(places, ROOMY_TAPE // size & ~1)
    )


class Observer:
    """Watches a run. This one keeps the frames in memory."""

    keeps_frames = True

    def __init__(self) -> None:
        self.frames: list[Frame] = []

    def on_frame(self, index: int, frame: Frame) -> None:
        self.frames[index:] = [frame]

    def on_start(self, run: "Run") -> None:
        pass

    def on_new_buffers(self, run: "Run") -> None:
        """Before the first chunk at a capacity, which may have to wait for the compiler."""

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

    def __init__(self, problem: Problem, state: State, times: Times, observer: Observer) -> None:
        self.problem = problem
        self.state = state
        self.times = np.asarray(times)
        self.observer = observer
        self.tape: Tape | None = None
        self._keeps_order = False  # whether frames must have the slots' own order
        self.log = [np.zeros((0, len(LogRow._fields)), times.dtype)]
        self.frames_taken = 0
        self.iterations: list[int] = []  # at which each frame was taken
        self._warned: set[int] = set()  # events whose grid some cells have left, once reported
        self.status = Status.RUNNING
        self.detail = ""  # of a failure
        self.clock = agreed(problem.domain, state.core.clock)
        self.cells = 0
        self._fillings: list[Filling] = []  # after each chunk
        self._foreseen: Capacity | None = None  # the buffers that the run will probably need next
        self._compiler: threading.Thread | None = None  # of their code, unless that was cached

    @property
    def t(self) -> float:
        return float(self.clock.t) + float(self.clock.t_rest)

    @property
    def compiling_for(self) -> Capacity | None:
        """The buffers whose code is being compiled in the background, if any."""
        return self._foreseen if self._compiler and self._compiler.is_alive() else None

    @classmethod
    def start(cls, problem: Problem, tissue: Tissue, times: Times, observer: Observer) -> "Run":
        sharded = place(problem.domain, shard(problem, tissue))
        return cls(problem, _start(problem, None, sharded), times, observer)

    def keep_order(self, taped: bool) -> None:
        """For a derivative, from the start. Any tape is dropped if the buffers grow."""
        self._keeps_order = True
        self.tape = _new_tape(self.problem, None, self.state) if taped else None

    def start_compiling(self) -> bool:
        """Whether the loop is new. Other programs may then be compiled beside it."""
        until = (self._next_frame, np.int32(0))
        is_new = _advance.compile_ahead(self.problem, until, (self.state, self.tape)) is not None
        if is_new:
            self._frame.compile_ahead(self.problem, self._next_frame, self.state)
        return is_new

    def finish(self) -> None:
        self.observer.on_start(self)
        self.observer.on_new_buffers(self)
        self.start_compiling()
        while self.status == Status.RUNNING:
            self._chunk()
            if self.status == Status.OVERFLOW:
                self._grow()
            while self.status == Status.RUNNING and self.clock.until(self._next_frame) < 0:
                self._save_frame()
            if self.status == Status.RUNNING and self.observer.on_pause(self):
                self.status = Status.INTERRUPTED
        # No step passes the frames at the very end, so they are still to be taken.
        end = self.t + 1e-6 * abs(self.t) if self.status == Status.SUCCESS else -np.inf
        while self._next_frame <= end:
            self._save_frame()
        self.final = self._take(self.times[-1])
        self.observer.on_end(self)

    def core(self) -> Core:
        return joined_core(fetch(self.problem.domain, self.state.core))

    def solution(self, names: tuple[str, ...]) -> Solution:
        """Of a finished run, whose types have these `names`. Raises if it failed."""
        domain = self.problem.domain

        def cells(frame: Frame) -> Cells:
            # A split run's cells may not fit on one device.
            return as_cells(*gathered(frame), names, keep_on_host=domain.split)

        solution = host_solution(
            cells(self.final),
            self.observer.stored_frames(self) or tuple(map(cells, self.observer.frames)),
            self.times,
            float(self.problem.t_start),
            self.t,
            np.concatenate(self.log),
            agreed(domain, self.state.core.totals),
            joined_lineage(fetch(domain, self.state.core.lineage)),
            self.status,
            self.problem.capacity,
        )
        warn_if_torn(self.problem.events, solution.final)
        if self.status == Status.UNKNOWN_CELL:
            counters, applied = agreed(domain, (self.state.core.counters, self.state.done.phases))
            k = max(k for k in self.problem.timetables if applied[k])
            mothers = self.problem.timetables[k].cells
            assert mothers is not None  # a mother that is drawn is never unknown
            self.detail = f"id {mothers[int(counters[k, 0])]}"
        if self.status != Status.SUCCESS:
            raise SimulationError(self.status, self.t, solution, self.detail)
        return solution

    @property
    def _next_frame(self) -> Scalar:
        return self.times[self.frames_taken]

    @property
    def _frame(self) -> LoopJit[Frame]:
        """A GPU sorts a frame far faster than its host."""
        sorts = self.problem.domain.kernels.lockstep and not self._keeps_order
        return _sorted_frame if sorts else _frame

    def _chunk(self) -> None:
        """A chunk is a number of iterations and not a time, so that all processes stop together."""
        work = self.problem.domain.kernels.chunk_work
        budget = np.int32(np.clip(work // self.problem.capacity.cells, 1, LOG_ROWS))
        until = (self._next_frame, budget)
        (self.state, self.tape), report = _advance(self.problem, until, (self.state, self.tape))
        self._compile_ahead()  # while the device works on the chunk
        report = agreed(self.problem.domain, report)
        for k in set(np.flatnonzero(np.isfinite(report.time_outside)).tolist()) - self._warned:
            self._warned.add(k)
            warn_of_leaving(self.problem, k, report.time_outside[k])
        self.log.append(np.array(report.log.rows[: report.log.size]))
        self.status = Status(int(report.status))
        self.clock = report.clock
        self.cells = int(report.cells)
        self._fillings.append(Filling(self.t, *map(int, report.filling)))

    def _compile_ahead(self) -> None:
        if self._foreseen is not None or len(self._fillings) < 2:
            return
        # A chunk may end at a frame after a few steps, so the trend is taken over many.
        earlier = self._fillings[3 * (len(self._fillings) - 1) // 4]
        capacity = next_capacity(self.problem, self._fillings[0], earlier, self._fillings[-1])
        if capacity is not None:
            larger = replace(self.problem, capacity=capacity)
            until = (self._next_frame, np.int32(0))
            start = (state_shapes(larger, self.state.core), None)
            self._compiler = _advance.compile_ahead(larger, until, start)
            self._foreseen = capacity

    def _take(self, time: Scalar) -> Frame:
        self.iterations.append(int(agreed(self.problem.domain, self.state.iteration)))
        return fetch(self.problem.domain, self._frame(self.problem, time, self.state), copy=False)

    def _save_frame(self) -> None:
        self.observer.on_frame(self.frames_taken, self._take(self._next_frame))
        self.frames_taken += 1

    def _grow(self) -> None:
        needs = np.asarray(agreed(self.problem.domain, self.state.needs))
        larger = replace(self.problem, capacity=grown(self.problem, needs))
        core = self.core()
        frames = len(self.times) if self.observer.keeps_frames else 1
        self.detail = shortage(larger, core.tissue, frames, taped=False) or ""
        if self.detail:
            self.status = Status.OUT_OF_MEMORY
            return
        del self.state  # first, so that the device never holds both
        self.tape = None
        self.problem = larger
        self.status = Status.RUNNING
        self.state = place(larger.domain, sharded_state(larger, core))
        self.observer.on_new_buffers(self)
        self._foreseen = None
