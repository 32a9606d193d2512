"""Runs a prepared problem as its inputs call for: eagerly, differentiated, or traced."""

from typing import Any

import jax
import numpy as np

from ..._core.arrays import replace
from ..._core.capacity import Capacity
from ..._core.cells import Cells
from ..._core.checks import is_staging, is_traced
from ..._core.errors import SimulationError, Status
from ..._core.tissue import Tissue
from .. import devices as placement
from ..derivatives.checks import guard_cutoff, warn_of_run
from ..derivatives.rule import differentiable_run
from ..loop.loop import Outcome
from ..loop.state import Problem
from ..prepare import capacity as sizing
from ..prepare import memory
from ..prepare.problem import check_units
from ..solution import Solution
from . import results
from . import sharding as layout
from .driver import Observer, Run


def execute(
    problem: Problem,
    tissue: Tissue,
    times: Any,
    cells: Cells,
    capacity: Capacity | int | None,
    observer: Observer,
) -> Solution:
    tissue = guard_cutoff(problem, tissue)
    values = without_derivatives((problem, tissue, times))
    eager = values is not None
    problem = replace(problem, capacity=sizing.first_capacity(problem, tissue, capacity, eager))
    memory.require_memory(problem, tissue, len(times) if observer.keeps_frames else 1, taped=False)
    check_units(problem, cells)
    names = cells.type_names
    if not eager:
        outcome = run_traced(problem, layout.deal(problem, tissue), times)
        most = sizing.most_cells(problem, tissue.slots)
        return results.traced_solution(problem, outcome, tissue, times, names, most)
    if is_traced((problem, tissue)):
        return _run_with_tape(problem, tissue, values, names, observer)
    run = Run.start(problem, tissue, values[2], observer)  # type: ignore[index]
    run.finish()
    return solution_of(run, names)


def without_derivatives(tree: Any) -> Any:
    """The concrete values, or None under `jit` or `vmap`."""
    if is_staging():
        return None
    values = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)
    return None if is_traced(values) else jax.tree.map(np.asarray, values)


def run_traced(problem: Problem, dealt: Tissue, times: Any, done: Any = None) -> Outcome:
    """From and to values with a first axis over devices."""
    outcome = differentiable_run(problem, placement.place(problem.domain, dealt), times, done)
    return outcome if problem.domain.split else jax.tree.map(lambda a: a[None], outcome)


def frame_cells(frame: Tissue, problem: Problem, names: tuple[str, ...]) -> Cells:
    # A split run's cells may not fit on one device.
    return results.as_cells(results.by_id(layout.join(frame)), names, problem.domain.split)


def solution_of(run: Run, names: tuple[str, ...]) -> Solution:
    """Raises if the run failed."""
    problem, core = run.problem, run.state.core
    ledger = layout.joined_ledger(placement.fetch(problem.domain, core.ledger))
    solution = results.host_solution(
        frame_cells(run.final, problem, names),
        run.observer.stored_frames(run)
        or tuple(frame_cells(f, problem, names) for f in run.observer.frames),
        run.times,
        float(problem.t_start),
        run.t,
        np.concatenate(run.log),
        placement.agreed(problem.domain, core.totals),
        ledger,
        run.status,
        problem.capacity,
    )
    if run.status == Status.UNKNOWN_CELL:
        progress = placement.agreed(problem.domain, core.progress)
        acted = placement.agreed(problem.domain, run.state.acted)
        k, schedule = [entry for entry in problem.schedules if acted[entry[0]]][-1]
        run.detail = f"id {schedule.cells[progress[k, 0]]}"  # type: ignore[index]
    if run.status != Status.SUCCESS:
        raise SimulationError(run.status, run.t, solution, run.detail)
    return solution


def _run_with_tape(
    problem: Problem, tissue: Tissue, values: Any, names: tuple[str, ...], observer: Observer
) -> Solution:
    """If the buffers grow, the run is made again at their last size, so that one tape covers it."""
    (plain, first, times), capacity = values, problem.capacity
    while True:
        plain = replace(plain, capacity=capacity)
        memory.require_memory(plain, first, len(times), taped=True)
        run = Run.start(plain, first, times, observer)
        run.keep_tape()
        run.finish()
        if run.tape is not None or run.status != Status.SUCCESS:
            break
        capacity = run.problem.capacity
    solution = solution_of(run, names)
    warn_of_run(plain, placement.agreed(plain.domain, run.state.core.totals))

    # Frames that the run did not reach stand in as copies of the last.
    missing = len(times) - 1 - run.frames_taken
    stacked = jax.tree.map(
        lambda *a: np.stack(a, 1), *observer.frames, *[run.final] * (missing + 1)
    )
    iterations = np.tile(
        np.array(run.iterations + run.iterations[-1:] * missing, np.int32), (plain.domain.size, 1)
    )
    growth = np.zeros((plain.domain.size, 3), times.dtype)
    *taken, growth = placement.place(
        plain.domain, (stacked, run.log_likelihood, iterations, growth)
    )
    done = (Outcome(*taken, *[None] * 7, growth), (run.tape, run.state))  # type: ignore[arg-type,call-arg]
    problem = replace(problem, capacity=capacity)
    frames = layout.join(run_traced(problem, layout.deal(problem, tissue), times, done).frames)

    def cells(k: int) -> Cells:
        return results.as_cells(results.by_id(jax.tree.map(lambda a: a[k], frames)), names)

    return replace(solution, final=cells(-1), frames=tuple(map(cells, range(run.frames_taken))))
