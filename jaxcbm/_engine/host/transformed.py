"""Runs a problem that is traced by `jit` or `vmap`, or is under an eager `grad`."""

from typing import TypeVar

import jax
import numpy as np
from jax.interpreters import ad
from jaxtyping import Int, PyTree

from ..._core.arrays import cast, replace
from ..._core.checks import is_staging, is_traced
from ..._core.errors import Status
from ..._core.population.field import Fields
from ..._core.population.tissue import Tissue
from ..._events.interface.times import Times
from ..derivatives.checks import warn_of_run
from ..derivatives.rule import compile_reverse_sweep, differentiable_run
from ..devices import agreed, place
from ..loop.frames import take_frame
from ..loop.loop import Outputs, Recording, Summary, WholeRun
from ..prepare.capacity import most_cells
from ..prepare.memory import require_memory
from ..problem import Problem
from ..solution import Solution
from .driver import Observer, Run
from .results import cells_of_rows, slots_by_id, traced_solution
from .sharding import join, shard

T = TypeVar("T")
LIKELY_STEPS = 100  # a tape with more places is expected to hold every state of its run


def without_derivatives(tree: T) -> T | None:
    """The concrete values, or None under `jit` or `vmap`."""
    if is_staging():
        return None
    values = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)
    return None if is_traced(values) else jax.tree.map(np.asarray, values)


def run_traced(
    problem: Problem, sharded: Tissue, times: Times, made: WholeRun | None = None
) -> tuple[Outputs, Summary]:
    """From and to values with a first axis over devices."""
    result = differentiable_run(problem, place(problem.domain, sharded), times, made)
    return jax.tree.map(lambda a: a if problem.domain.split else a[None], result)


def traced_run(problem: Problem, tissue: Tissue, times: Times, names: tuple[str, ...]) -> Solution:
    outputs, summary = run_traced(problem, shard(problem, tissue), times)
    most = most_cells(problem, tissue.slots)
    return traced_solution(problem, outputs, summary, tissue, times, names, most)


def differentiated_outputs(
    problem: Problem,
    tissue: Tissue,
    values: tuple[Problem, Tissue, Times],
    names: tuple[str, ...],
    observer: Observer,
    taped: bool = True,
) -> tuple[Outputs, Run, Solution]:
    """The host makes the run with the concrete `values`, as it would without a derivative, and we
    then hand it to JAX as the result of `differentiable_run`. Reverse mode needs it `taped`."""
    plain, first, times = values
    capacity = problem.capacity
    # If the buffers grow, the run is made again at their last size, so that one tape covers it.
    while True:
        plain = replace(plain, capacity=capacity)
        require_memory(plain, first, len(times), taped=taped)
        run = Run.start(plain, first, times, observer)
        run.keep_order(taped)
        # A long run seldom ends with its first buffers, so a sweep for those would be wasted.
        settled = not problem.population or capacity is not problem.capacity
        ahead = taped and settled and _is_reverse((problem, tissue)) and not plain.domain.split
        if run.start_compiling() and ahead:
            _prepare_gradient(replace(problem, capacity=capacity), tissue, run)
        run.finish()
        if run.problem is plain or run.status != Status.SUCCESS:
            break
        capacity = run.problem.capacity
    solution = run.solution(names)
    warn_of_run(plain, np.asarray(agreed(plain.domain, run.state.core.totals)))
    problem = replace(problem, capacity=capacity)
    outputs, _ = run_traced(problem, shard(problem, tissue), times, _as_whole_run(run))
    return outputs, run, solution


def differentiated_run(
    problem: Problem,
    tissue: Tissue,
    values: tuple[Problem, Tissue, Times],
    names: tuple[str, ...],
    observer: Observer,
) -> Solution:
    outputs, run, solution = differentiated_outputs(problem, tissue, values, names, observer)
    times = values[2]
    # The slots' order is known from the run itself, so only the picking is differentiated.
    shown = [join(frame.cells) for frame in (*observer.frames, run.final)]
    numbers = [*range(run.frames_taken), len(times) - 1]
    picked = (_picked(outputs, k, slots_by_id(f)) for k, f in zip(numbers, shown, strict=True))
    *frames, final = (cells_of_rows(rows, fields, names) for rows, fields in picked)
    return replace(solution, final=final, frames=tuple(frames))


@jax.jit
def _picked(
    outputs: Outputs, number: int, slots: Int[np.ndarray, " cells"]
) -> tuple[Tissue, Fields]:
    """Some cells of one frame, with the cell as the first axis. In one piece it compiles once."""
    frames = join(outputs.frames)
    cells = jax.tree.map(lambda a: a[number].take(slots, axis=-1, mode="clip").T, frames)
    return cells, jax.tree.map(lambda a: a[0, number], outputs.fields)


def _is_reverse(traced: PyTree) -> bool:
    """Whether `grad` is what traces it, and not `jvp`."""
    return not any(isinstance(leaf, ad.JVPTracer) for leaf in jax.tree.leaves(traced))


def _prepare_gradient(problem: Problem, tissue: Tissue, run: Run) -> None:
    """Before the run, so that its gradient is compiled while it compiles and runs."""
    tape = run.tape
    assert tape is not None
    if len(tape.places) > LIKELY_STEPS:
        tape = tape._replace(stride=None)
    count = len(run.times)
    shown = jax.eval_shape(take_frame, run.problem, run.state, run.times[0])
    frames = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype), shown)
    score, reading = (jax.ShapeDtypeStruct(shape, run.times.dtype) for shape in ((), (3,)))
    recording = Recording(cast(np.zeros(count), np.int32), tape, run.state)
    first = place(problem.domain, shard(problem, tissue))
    outputs = Outputs(frames.cells, score, reading, frames.fields)  # type: ignore[arg-type]
    compile_reverse_sweep(problem, first, cast(run.times, run.times.dtype), recording, outputs)


def _as_whole_run(run: Run) -> WholeRun:
    domain = run.problem.domain
    # Frames that the run did not reach stand in as copies of the last.
    missing = len(run.times) - 1 - run.frames_taken
    frames = [*run.observer.frames, *[run.final] * (missing + 1)]
    stacked = jax.tree.map(lambda *a: np.stack(a, 1), *frames)
    taken_at = np.array(run.iterations + run.iterations[-1:] * missing, np.int32)
    reading = cast(np.zeros((domain.size, 3)), run.times.dtype)
    outputs = place(
        domain, Outputs(stacked.cells, run.final.log_likelihood, reading, stacked.fields)
    )
    iterations = place(domain, cast(np.tile(taken_at, (domain.size, 1)), np.int32))
    tape = run.tape
    if tape is None:
        return WholeRun(outputs, None, None)
    if agreed(domain, tape.stride) == 1:
        tape = tape._replace(stride=None)
    return WholeRun(outputs, None, Recording(iterations, tape, run.state))
