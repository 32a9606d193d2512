"""`resume`: goes on with a stored run."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from .._core.arrays import replace
from .._core.capacity import Capacity
from .._core.checks import require, resuming
from .._core.errors import Status
from .._core.files import PathLike
from .._engine.devices import place
from .._engine.host.driver import Run
from .._engine.host.sharding import sharded_state
from .._engine.loop.state import Core
from .._engine.model import Model
from .._engine.prepare.capacity import first_capacity, rounded_size
from .._engine.prepare.memory import require_memory
from .._engine.prepare.options import Options, TimeList
from .._engine.prepare.setup import prepare
from .._engine.problem import Problem
from .._engine.solution import Solution
from .._solvers.solver import Solver
from .._storage.cell_files import INITIAL, read_cells_file
from .._storage.checkpoint import (
    CHECKPOINT,
    SavedRun,
    load,
    read_checkpoint,
    read_exact,
    restored_core,
)
from .._storage.recorder import Recorder
from .._storage.settings import describe_options, read_settings, stored_model, stored_solver
from .simulate import run_problem


@resuming()
def resume(
    path: PathLike,
    t_end: float | None = None,
    *,
    save_at: TimeList | None = None,
    until_cells: int | None = None,
    model: Model | None = None,
    solver: Solver | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    checkpoint_every: float = 60.0,
) -> Solution:
    """Continues a stored run from its last checkpoint, or extends it.

    On the same machine, release and devices, a continued run is bit-identical to an unbroken one.

    Args:
        path: the run's directory.
        t_end, until_cells: a new end, as a time or a number of cells. A new `t_end` alone lifts the
            run's `until_cells`. By default the run's own.
        save_at: the times of further frames. By default, evenly spaced frames carry on.
        model: the run's own model, needed if it holds your own functions or classes. By default the
            stored one.
        solver: the run's own solver, needed if it is of your own class. By default the stored one.
        devices: as for `simulate`. By default one device, however many the run had.
        progress: whether to show a progress bar. Default: False.
        checkpoint_every: the seconds between checkpoints. Default: 60.

    Returns:
        The `Solution` of the whole run.
    """
    directory = Path(path)
    settings = read_settings(directory)
    if jax.dtypes.canonicalize_dtype(settings.precision) != settings.precision:
        raise ValueError(
            f'{directory} is in float64: first call jax.config.update("jax_enable_x64", True)'
        )
    require("checkpoint_every", checkpoint_every, at_least=0, infinite=True)
    model = stored_model(settings, model)
    options = Options(solver=stored_solver(settings, solver), devices=devices, **settings.run)
    cells = read_cells_file(directory / INITIAL, settings.type_names, keep_on_host=True)
    saved = read_checkpoint(directory, settings) if (directory / CHECKPOINT).exists() else None
    extended = t_end is not None or until_cells is not None
    if saved is not None and saved.status == Status.SUCCESS and not extended:
        return load(directory)
    options = _extended(options, saved, t_end, until_cells, save_at)

    problem, tissue, times = prepare(model, cells, options)
    settings = dataclasses.replace(settings, run=describe_options(options))
    first = cells if saved is None else None
    with Recorder(directory, settings, first, checkpoint_every, progress) as recorder:
        if saved is None:
            solution = run_problem(problem, tissue, times, cells, None, recorder)
            return replace(solution, units=settings.units)
        core = restored_core(problem, tissue, saved)
        problem = replace(problem, capacity=_capacity(problem, core, saved))
        require_memory(problem, tissue, 1, taped=False)
        state = read_exact(directory, sharded_state(problem, core))
        run = Run(problem, place(problem.domain, state), times, recorder)
        run.log = [saved.log]
        run.frames_taken = len(saved.times)
        run.finish()
        return replace(run.solution(settings.type_names), units=settings.units)


def _capacity(problem: Problem, core: Core, saved: SavedRun) -> Capacity:
    """The run's own, unless it goes on on other devices."""
    if saved.devices == problem.domain.size and bool(saved.capacity.halo) == problem.domain.split:
        return saved.capacity
    history = rounded_size(2 * int(core.lineage.size) / problem.domain.size)
    capacity = first_capacity(problem, core.tissue, None, True)
    return dataclasses.replace(capacity, history=max(capacity.history, history))


def _extended(
    options: Options,
    saved: SavedRun | None,
    t_end: float | None,
    until_cells: int | None,
    save_at: TimeList | None,
) -> Options:
    now = options.t_start if saved is None else float(saved.clock.t)
    planned = np.array(options.save_at, float)
    taken = 0 if saved is None else len(saved.times)
    if t_end is not None:
        require("t_end", t_end)
        if t_end < now * (1 - 1e-7 * np.sign(now)):
            raise ValueError(f"t_end = {t_end:g} is before the stored run's time, {now:g}")
        options = dataclasses.replace(options, t_end=t_end, until_cells=None)
    if until_cells is not None:
        options = dataclasses.replace(options, until_cells=until_cells)
    coming = planned[taken:]
    gaps = np.diff(planned)
    if save_at is not None:
        coming = np.atleast_1d(np.array(save_at, float))
        if (coming < now).any():
            raise ValueError(f"save_at must not lie before the stored run's time, {now:g}")
    elif t_end is not None:
        if len(gaps) and gaps[0] > 0 and np.allclose(gaps, gaps[0], rtol=1e-4):
            further = planned[-1] + gaps.mean() * np.arange(
                1, (t_end - planned[-1]) / gaps.mean() + 1e-6
            )
            coming = np.concatenate([coming, further[further >= now]])
        coming = coming[coming <= t_end + 1e-7 * abs(t_end)]
    return dataclasses.replace(options, save_at=np.concatenate([planned[:taken], coming]))
