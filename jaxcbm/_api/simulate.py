"""`simulate` and `resume`: the engine, joined to progress reports and storage."""

import dataclasses
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .._core.arrays import replace
from .._core.capacity import Capacity
from .._core.cells import Cells, live
from .._core.checks import is_staging, is_traced, require, resuming
from .._core.errors import Status
from .._core.files import PathLike
from .._core.tissue import tissue_of
from .._engine import devices as placement
from .._engine.host import sharding as layout
from .._engine.host.driver import Run
from .._engine.host.execution import execute, solution_of
from .._engine.host.progress import Progress
from .._engine.model import Model
from .._engine.prepare import capacity as sizing
from .._engine.prepare import memory
from .._engine.prepare.options import MAX_AMPLIFICATION, Options
from .._engine.prepare.problem import prepare, with_defaults
from .._engine.prepare.time_scales import with_event_times
from .._engine.solution import Solution
from .._solvers.multirate.solver import Multirate
from .._solvers.solver import Solver
from .._storage import description, run_files
from .._storage.recorder import Recorder, require_unused
from .._version import __version__

STORED_OPTIONS = (
    "t_start",
    "t_end",
    "save_at",
    "seed",
    "window",
    "until_cells",
    "step_times",
    "step_unit",
    "open_end",
    "leg",
)


def simulate(
    model: Model,
    cells: Cells,
    t_end: Any,
    solver: Solver | None = None,
    save_at: Any = (),
    seed: Any = 0,
    *,
    t_start: Any = 0.0,
    window: Any = None,
    until_cells: Any = None,
    step_times: Any = None,
    max_amplification: float | None = MAX_AMPLIFICATION,
    capacity: Capacity | int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    checkpoint_every: float = 60.0,
) -> Solution:
    """Runs `model` from `cells` until `t_end`. Works with `grad`, `jvp`, `jit` and `vmap`.

    Args:
        solver: by default `Multirate(tol=0.005)`.
        save_at: the times of `sol.frames`. They do not change the steps.
        window: divisions and deaths closer in time than this are applied together at step
            boundaries, each at most this far from its time. 0 ends a step on every one. By default
            a 20th of the time in which cells relax, which is 0.05 for `Cubic()`.
        t_start: the time at the start. Runs with different starts draw different random numbers.
        until_cells: stop as soon as there are this many cells.
        step_times: end the steps at these times, for instance `sol.steps.t` of another run.
        max_amplification: a derivative that the run amplifies by more than this factor gets a
            warning, or under `jit` is NaN. None turns the check off.
        capacity: buffer sizes for use under `jit` or `vmap`, where they cannot grow.
        devices: split the cells in space over these devices.
        out: a directory to stream the run to, for `cbm.load` and `cbm.resume`.
        checkpoint_every: the seconds between checkpoints in `out`.

    Raises:
        SimulationError: if an eager run cannot go on; it holds the last good state.
    """
    options = Options(
        t_end,
        solver,
        save_at,
        seed,
        t_start,
        window,
        until_cells,
        step_times,
        devices,
        max_amplification=max_amplification,
    )
    cells = live(cells) if isinstance(cells, Cells) else cells
    model, options = with_defaults(model, cells, options)
    problem, tissue, times = prepare(model, cells, options)
    if out is None:
        return execute(problem, tissue, times, cells, capacity, Progress(progress))
    if is_staging() or is_traced((problem, tissue, times)):
        raise ValueError("a run cannot be stored with out= under grad, jit or vmap")
    require("checkpoint_every", checkpoint_every, at_least=0, infinite=True)
    require_unused(Path(out), overwrite)
    settings = _settings(model, cells, options, tissue.position.dtype)
    with Recorder(Path(out), settings, tissue_of(cells), checkpoint_every, progress) as recorder:
        return execute(problem, tissue, times, cells, capacity, recorder)


@resuming()
def resume(
    path: PathLike,
    t_end: float | None = None,
    *,
    save_at: Any = None,
    until_cells: int | None = None,
    model: Model | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    checkpoint_every: float = 60.0,
) -> Solution:
    """Continues a stored run from its last checkpoint, or extends it.

    On the same machine, release and devices, a continued run is bit-identical to an unbroken one.

    Args:
        t_end, until_cells: a new end. A new `t_end` alone lifts the run's `until_cells`.
        save_at: the times of further frames. By default, evenly spaced frames carry on.
        model: the run's own model, needed if it holds Python functions.
    """
    directory = Path(path)
    settings = run_files.read_settings(directory)
    if jax.dtypes.canonicalize_dtype(settings["precision"]) != settings["precision"]:
        raise ValueError(
            f'{directory} is in float64: first call jax.config.update("jax_enable_x64", True)'
        )
    require("checkpoint_every", checkpoint_every, at_least=0, infinite=True)
    model, names = _stored_model(settings["model"], model), tuple(settings["type_names"])
    cells = run_files.read_cells_file(directory / run_files.INITIAL, names, keep_on_host=True)
    solver = description.build(settings["solver"], description.SOLVERS, "solver")
    options = Options(solver=solver, devices=devices, **settings["run"])
    saved = (
        run_files.read_checkpoint(directory, settings["run"])
        if (directory / run_files.CHECKPOINT).exists()
        else None
    )
    extended = t_end is not None or until_cells is not None
    if saved is not None and saved.status == Status.SUCCESS and not extended:
        return run_files.load(directory)
    options = _extended(options, saved, t_end, until_cells, save_at)

    problem, tissue, times = prepare(model, cells, options)
    settings |= {"run": _settings(model, cells, options, settings["precision"])["run"]}
    first = tissue_of(cells) if saved is None else None
    with Recorder(directory, settings, first, checkpoint_every, progress) as recorder:
        if saved is None:
            return execute(problem, tissue, times, cells, None, recorder)
        capacity = saved.capacity
        if saved.devices != problem.domain.size or bool(capacity.halo) != problem.domain.split:
            history = sizing.ladder(2 * int(saved.core.ledger.size) / problem.domain.size)
            capacity = sizing.first_capacity(problem, saved.core.tissue, None, True)
            capacity = dataclasses.replace(capacity, history=max(capacity.history, history))
        problem = replace(problem, capacity=capacity)
        memory.require_memory(problem, tissue, 1, taped=False)
        state = run_files.read_exact(directory, layout.dealt_state(problem, saved.core))
        run = Run(problem, placement.place(problem.domain, state), times, recorder)
        run.log, run.frames_taken = [saved.log], len(saved.times)
        run.finish()
        return solution_of(run, names)


def _settings(model: Model, cells: Cells, options: Options, dtype: Any) -> dict[str, Any]:
    run = {name: getattr(options, name) for name in STORED_OPTIONS}
    run["save_at"] = np.atleast_1d(() if options.save_at is None else options.save_at)
    libraries = {"jax": jax, "jaxlib": jaxlib, "numpy": np}
    versions = {name: library.__version__ for name, library in libraries.items()}
    return {
        "versions": {"jaxcbm": __version__, "python": platform.python_version()} | versions,
        "precision": np.dtype(dtype).name,
        "type_names": list(cells.type_names),
        "model": description.describe(model),
        "solver": description.describe(options.solver or Multirate()),
        "run": description.describe(run),
    }


def _stored_model(stored: dict[str, Any], given: Model | None) -> Model:
    if given is not None:
        # What the user left open is what the run began with, whatever today's default is.
        given = with_event_times(given, stored["events"])
        differing = [
            name
            for name, part in (stored | description.describe(given)).items()
            if part != stored.get(name)
        ]
        if differing or description.describe(given).keys() != stored.keys():
            raise ValueError(
                "the model differs from the stored run's in "
                f"{', '.join(differing) or 'its options'}. To change a model, start a new run from "
                "cbm.load(path).final"
            )
        return given
    if description.holds_code(stored):
        raise ValueError(
            "this run's model holds Python functions, which are not stored. Resume it from Python, "
            "with cbm.resume(path, model=model)"
        )
    return description.build_model(stored)


def _extended(options: Options, saved: Any, t_end: Any, until_cells: Any, save_at: Any) -> Options:
    now = options.t_start if saved is None else float(saved.core.clock.t)
    planned, taken = np.array(options.save_at, float), 0 if saved is None else len(saved.times)
    if t_end is not None:
        require("t_end", t_end)
        if t_end < now * (1 - 1e-7 * np.sign(now)):
            raise ValueError(f"t_end = {t_end:g} is before the stored run's time, {now:g}")
        options = dataclasses.replace(options, t_end=t_end, until_cells=None)
    if until_cells is not None:
        options = dataclasses.replace(options, until_cells=until_cells)
    coming, gaps = planned[taken:], np.diff(planned)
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
