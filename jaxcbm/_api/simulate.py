"""`simulate`: the engine, joined to progress reports and storage."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
from jax import Array

from .._core.arrays import replace
from .._core.capacity import Capacity
from .._core.checks import is_staging, is_traced, require
from .._core.files import PathLike
from .._core.population.cells import Cells, live
from .._core.population.tissue import Tissue
from .._core.typing import Number
from .._core.units import NO_UNITS, Units
from .._engine.derivatives.checks import guard_cutoff
from .._engine.host.driver import Observer, Run
from .._engine.host.progress import Progress
from .._engine.host.transformed import differentiated_run, traced_run, without_derivatives
from .._engine.model import Model
from .._engine.prepare.capacity import first_capacity
from .._engine.prepare.checks import check_units
from .._engine.prepare.memory import require_memory
from .._engine.prepare.options import MAX_AMPLIFICATION, Options, TimeList
from .._engine.prepare.setup import prepare, with_defaults
from .._engine.problem import Problem
from .._engine.solution import Solution
from .._events.interface.times import Times
from .._solvers.solver import Solver
from .._storage.recorder import Recorder, require_unused
from .._storage.settings import settings_of


def simulate(
    model: Model,
    cells: Cells,
    t_end: Number,
    solver: Solver | None = None,
    save_at: TimeList | None = (),
    seed: int | Array = 0,
    *,
    t_start: Number = 0.0,
    window: Number | None = None,
    until_cells: int | Array | None = None,
    step_times: TimeList | None = None,
    gradient: str = "path",
    max_amplification: float | None = MAX_AMPLIFICATION,
    capacity: Capacity | int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    checkpoint_every: float = 60.0,
    units: Units = NO_UNITS,
) -> Solution:
    """Runs `model` from `cells` until `t_end`. Works with `grad`, `jvp`, `jit` and `vmap`.

    Args:
        model, cells: what to run, and the cells at the start.
        t_end: the time at the end, in the unit of the model's rates.
        solver: by default `Multirate(tol=0.005)`. For long runs and noise, give `Chebyshev()`.
        save_at: the times of `sol.frames`. They do not change the steps. By default there are none.
        seed: of all random draws, from 0 to 2**32 − 1. Default: 0.
        t_start: the time at the start. Runs with different starts draw different random numbers.
            Default: 0.
        window: divisions and deaths closer in time than this are applied together at step
            boundaries, each at most this far from its time. 0 ends a step on every one. By default
            a 20th of the time in which cells relax, which is 0.05 for `Cubic()`. With `Chebyshev`
            it is a 48th of the cell cycle.
        until_cells: stop as soon as there are this many cells. By default only `t_end` counts.
        step_times: end the steps at these times, for instance `sol.steps.t` of another run. By
            default the solver chooses.
        gradient: which derivative `grad` and `jvp` give; the values are the same. "path" is the
            exact one of this trajectory, for short runs. "population" approximates that of the mean
            of a statistic that uses `cells.weight`, for a tissue that divides and dies.
            Default: "path".
        max_amplification: a derivative that the run amplifies by more than this factor gets a
            warning, or under `jit` is NaN. None turns the check off. Default: 30.
        capacity: buffer sizes for use under `jit` or `vmap`, where they cannot grow. By default
            they are estimated.
        devices: split the cells in space over these JAX devices. By default one holds them all.
        progress: whether to show a progress bar. Default: False.
        out: a directory to stream the run to, for `cbm.load` and `cbm.resume`. By default nothing
            is written.
        overwrite: whether `out` may hold an earlier run, which is then replaced. Default: False.
        checkpoint_every: the seconds between checkpoints in `out`. Default: 60.
        units: a `cbm.Units`, whose names label pictures and summaries. By default they have none.

    Returns:
        A `Solution`: the `final` cells, the `frames`, the `lineage`, and what the run cost.

    Raises:
        SimulationError: if an eager run cannot go on; it holds the last good state.

    Example:
        >>> cells = cbm.Cells([[0.0, 0.0]], radius=8.0)  # µm
        >>> model = cbm.Model(cbm.potentials.Cubic(), [cbm.CellCycle(mean=24.0)])  # hours
        >>> sol = cbm.simulate(model, cells, t_end=80.0, solver=cbm.Chebyshev(), save_at=[30.0])
        >>> len(sol.frames[0]), len(sol.final)
        (2, 8)
    """
    options = Options(
        t_end=t_end,
        solver=solver,
        save_at=save_at,
        seed=seed,
        t_start=t_start,
        window=window,
        until_cells=until_cells,
        step_times=step_times,
        devices=devices,
        gradient=gradient,
        max_amplification=max_amplification,
    )
    if not isinstance(units, Units):
        raise TypeError(f'units must be such as cbm.Units("µm", "days"), got {units!r}')
    if out is not None:  # a stored run has no derivative, and so needs no weights
        options = dataclasses.replace(options, gradient="path")
    cells = live(cells) if isinstance(cells, Cells) else cells
    model, options = with_defaults(model, cells, options)
    problem, tissue, times = prepare(model, cells, options)
    if out is None:
        solution = run_problem(problem, tissue, times, cells, capacity, Progress(progress))
        return replace(solution, units=units)
    if is_staging() or is_traced((problem, tissue, times)):
        raise ValueError("a run cannot be stored with out= under grad, jit or vmap")
    require("checkpoint_every", checkpoint_every, at_least=0, infinite=True)
    require_unused(Path(out), overwrite)
    settings = settings_of(model, cells, options, tissue.position.dtype, units)
    with Recorder(Path(out), settings, cells, checkpoint_every, progress) as recorder:
        return replace(run_problem(problem, tissue, times, cells, capacity, recorder), units=units)


def run_problem(
    problem: Problem,
    tissue: Tissue,
    times: Times,
    cells: Cells,
    capacity: Capacity | int | None,
    observer: Observer,
) -> Solution:
    """In the way that its inputs call for: traced, differentiated, or plainly."""
    tissue = guard_cutoff(problem, tissue)
    values = without_derivatives((problem, tissue, times))
    can_grow = values is not None
    problem = replace(problem, capacity=first_capacity(problem, tissue, capacity, can_grow))
    require_memory(problem, tissue, len(times) if observer.keeps_frames else 1, taped=False)
    check_units(problem, cells)
    if values is None:
        return traced_run(problem, tissue, times, cells.type_names)
    if is_traced((problem, tissue)):
        return differentiated_run(problem, tissue, values, cells.type_names, observer)
    run = Run.start(problem, tissue, values[2], observer)
    run.finish()
    return run.solution(cells.type_names)
