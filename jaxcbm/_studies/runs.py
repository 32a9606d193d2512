"""Makes a study's runs: one scenario with other values and seeds, all with the same code."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._api.ensemble import run_batch
from .._api.simulate import run_problem
from .._core.arrays import replace
from .._core.errors import SimulationError
from .._core.population.cells import Cells
from .._core.population.tissue import Tissue
from .._core.typing import Number
from .._engine.devices import single_domain
from .._engine.prepare.capacity import doublings, first_capacity, rounded_size
from .._engine.prepare.memory import require_memory
from .._engine.prepare.options import Options
from .._engine.prepare.setup import prepare
from .._engine.problem import Problem
from .._engine.solution import Solution
from .._events.interface.times import Times
from .._measures.columns import Column
from .._scenarios.scenario import Scenario
from .._trials.buffers import Buffers
from .._trials.watch import NO_LIMIT, Watch
from .._trials.workers import BATCH, SHARED_UP_TO, Workers, threads_for

# A row for each frame and then for the end, with the time and the measures. Or why the run failed.
Outcome: TypeAlias = Float[np.ndarray, "rows columns"] | str
Keep: TypeAlias = Callable[[int, Outcome], None]  # is told each job's outcome, by its number

CONDITION = "condition"  # among a job's values, it names one of the scenario's conditions
BATCHES = (BATCH, 64, 256)  # runs side by side on a GPU. Each size compiles anew
FAILURES = (ValueError, TypeError, MemoryError, SimulationError)


class Job(NamedTuple):
    values: Mapping[str, Any]
    seed: int


class Setup(NamedTuple):
    problem: Problem
    tissue: Tissue
    times: Times
    cells: Cells
    scenario: Scenario


class Runs:
    """With the `gradient` "population" they share their code with runs that have one."""

    def __init__(
        self, scenario: Scenario, columns: Sequence[Column], bar: tqdm, gradient: str = "path"
    ) -> None:
        self.scenario = scenario
        self.columns = tuple(columns)
        self.bar = bar
        self.buffers = Buffers(0)
        self.workers = Workers()
        self.made = 0
        self._gradient = gradient

    def setup(self, job: Job, traced: Mapping[str, Number] = {}) -> Setup:
        values = {**job.values, **traced}
        condition = values.pop(CONDITION, None)
        scenario = self.scenario if condition is None else self.scenario.under(condition)
        scenario = scenario.with_values(values)
        scenario = dataclasses.replace(scenario, run=scenario.run | {"seed": job.seed})
        cells = scenario.make_cells()
        options = Options(
            **scenario.options(),
            solver=scenario.solver,
            gradient=self._gradient,
            max_amplification=None,  # pairs of runs check the derivatives
        )
        return Setup(*prepare(scenario.model, cells, options), cells, scenario)

    def size_buffers_for(self, jobs: Sequence[Job], growth: float = 1) -> None:
        """For the largest of these runs. Raises if not even one of them can start.

        Where something checks a tissue's growth, its size is not known in advance. It then gets
        room for this `growth` factor, as far as its cycles allow that.
        """
        slots = []
        errors = []
        for job in jobs:
            try:
                problem, tissue, *_ = self.setup(job)
                capacity = first_capacity(problem, tissue, None, can_grow=True)
                require_memory(replace(problem, capacity=capacity), tissue, 1, taped=False)
                cycles = min(doublings(problem, fastest=True) or 0, math.log(growth))
                slots.append(max(capacity.cells, rounded_size(tissue.slots * math.exp(cycles))))
            except FAILURES as error:
                errors.append(error)
        if not slots:
            raise errors[0]
        self.buffers = Buffers(min(max(slots), SHARED_UP_TO))

    def __call__(self, jobs: Sequence[Job]) -> list[Outcome]:
        found: dict[int, Outcome] = {}
        self.make(jobs, found.__setitem__)
        return [found[k] for k in range(len(jobs))]

    def make(self, jobs: Sequence[Job], keep: Keep, devices: Sequence[jax.Device] = ()) -> None:
        def kept(number: int, outcome: Outcome) -> None:
            keep(number, outcome)
            self.made += 1
            self.bar.update()

        def on(device: jax.Device, share: list[tuple[int, Job]]) -> None:
            with jax.default_device(device):
                self._on_one_device(share, kept, alone=False)

        numbered = list(enumerate(jobs))
        if not devices:
            self._on_one_device(numbered, kept, alone=True)
            return
        shares = [numbered[k :: len(devices)] for k in range(len(devices))]
        tasks = [functools.partial(on, *pair) for pair in zip(devices, shares, strict=True)]
        self.workers.do(None, tasks, len(devices))

    def _on_one_device(self, jobs: list[tuple[int, Job]], keep: Keep, alone: bool) -> None:
        """The device is `alone` if no other needs the host's cores."""
        # The first run shows how large the buffers must be, which a batch cannot change.
        if not self.made:
            for number, job in jobs[:1]:
                self._make(number, job, keep)
            jobs = jobs[1:]
        size = max((size for size in BATCHES if size <= len(jobs)), default=BATCH)
        is_batched = single_domain().batches and len(jobs) > 1
        size = size if is_batched else BATCHES[-1]
        for start in range(0, len(jobs), size):
            if self.workers.cancelled.is_set():
                return
            waiting = dict(jobs[start : start + size])
            if is_batched:
                self._make_side_by_side(waiting, size, keep)
            tasks = [functools.partial(self._make, *pair, keep) for pair in waiting.items()]
            self.workers.do(None, tasks, threads_for(self.buffers.capacity.cells) if alone else 1)

    def _make(self, number: int, job: Job, keep: Keep) -> None:
        outcome: Outcome
        if self.workers.cancelled.is_set():
            return
        try:
            setup = self.setup(job)
            watch = self._watch(setup)
            capacity = self.buffers.for_run(setup.problem, setup.tissue)
            solution = run_problem(*setup[:4], capacity, watch)
            # Spare slots cost time, so one huge run must not slow all the others.
            if solution.capacity.cells <= SHARED_UP_TO:
                self.buffers.keep(solution.capacity)
            outcome = _with_end(watch, setup, solution)
        except FAILURES as error:
            if self.workers.cancelled.is_set():
                return
            outcome = str(error)
        keep(number, outcome)

    def _make_side_by_side(self, waiting: dict[int, Job], size: int, keep: Keep) -> None:
        """A run that fails here, or outgrows its buffers, is left `waiting`."""
        setups = {}
        for number, job in waiting.items():
            try:
                setups[number] = self.setup(job)
            except FAILURES:
                continue
        numbers = list(setups)
        prepared = [setup[:3] for setup in setups.values()]
        names = [setup.cells.type_names for setup in setups.values()]
        for k, solution in run_batch(prepared, names, self.buffers.capacity, size):
            setup = setups[numbers[k]]
            watch = self._watch(setup)
            for cells in solution.frames:
                watch.add(cells)
            keep(numbers[k], _with_end(watch, setup, solution))
            del waiting[numbers[k]]

    def _watch(self, setup: Setup) -> Watch:
        periodic = setup.scenario.model.periodic
        return Watch(
            self.columns, NO_LIMIT, setup.cells.type_names, periodic, self.workers.cancelled
        )


def _with_end(watch: Watch, setup: Setup, solution: Solution) -> Float[np.ndarray, "rows columns"]:
    watch.add(solution.final)
    values = watch.values(np.asarray(setup.times))
    times = np.append(setup.times[: len(values) - 1], solution.t)
    return np.column_stack([times, values]).astype(float)
