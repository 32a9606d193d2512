"""`jaxcbm run` and `jaxcbm resume`."""

import argparse
import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

import jax

from .._api.resume import resume as resume_run
from .._api.simulate import simulate
from .._core.errors import SimulationError, Status
from .._engine.solution import Solution
from .._export import exports
from .._scenarios import scenario as scenarios
from .._storage import description
from .._storage.settings import read_settings
from . import hardware
from .arguments import reading_options
from .report_commands import folded, save_picture, summary


class _SharedOptions(TypedDict):
    """The keyword arguments that `simulate` and `resume` share."""

    devices: list[jax.Device] | None
    progress: bool
    checkpoint_every: float


class _ResumeOptions(_SharedOptions):
    until_cells: int | None


def run(args: argparse.Namespace) -> int:
    if args.print:
        print(scenarios.scenario_text(args.scenario or "spheroid"), end="")
        return 0
    if args.scenario is None and args.cells is None:
        raise ValueError(
            f"name a scenario ({', '.join(scenarios.built_in())} or a TOML file), or give --cells "
            "FILE"
        )
    devices = hardware.set_up(args, args.precision)
    scenario = _with_flags(
        scenarios.read_scenario(args.scenario) if args.scenario else scenarios.parse({}), args
    )
    options = scenario.options()
    with _on_host(devices):
        cells = scenario.make_cells()
    out = (
        Path(args.out)
        if args.out
        else _new_directory(Path(args.scenario or "run").stem, args.overwrite)
    )
    options |= {"out": out, "overwrite": args.overwrite, **_shared_options(args, devices)}
    return _finish(
        out,
        lambda: simulate(scenario.model, cells, solver=scenario.solver, **options),
        scenario.plot,
    )


def resume(args: argparse.Namespace) -> int:
    out = Path(args.directory)
    devices = hardware.set_up(args, read_settings(out).precision)
    options = _ResumeOptions(until_cells=args.until_cells, **_shared_options(args, devices))
    return _finish(out, lambda: resume_run(out, args.t_end, **options), {})


def _shared_options(args: argparse.Namespace, devices: list[jax.Device] | None) -> _SharedOptions:
    return {
        "devices": devices,
        "progress": not args.quiet,
        "checkpoint_every": args.checkpoint_every,
    }


def _with_flags(scenario: scenarios.Scenario, args: argparse.Namespace) -> scenarios.Scenario:
    run = dict(scenario.run)
    cells = dict(scenario.cells)
    if args.t_end is not None:
        run.pop("until_cells", None)
    if args.save_every is not None:
        run.pop("save_at", None)
    flags = {name: getattr(args, name) for name in ("t_end", "until_cells", "seed", "save_every")}
    run |= {name: value for name, value in flags.items() if value is not None}
    if args.cells is not None:
        cells = {name: cells[name] for name in ("type_names", "drag") if name in cells} | {
            "file": args.cells
        }
    solver = description.describe(scenario.solver)
    if args.solver is not None or (args.dt is not None and "dt" not in solver):
        solver = {"kind": args.solver or "Euler"}
    solver |= {
        name: getattr(args, name) for name in ("tol", "dt") if getattr(args, name) is not None
    }
    built = description.build(solver, description.SOLVERS, "the solver")
    cells.update(reading_options(args))
    return dataclasses.replace(scenario, run=run, cells=cells, solver=built)


def _on_host(devices: list[jax.Device] | None) -> contextlib.AbstractContextManager[object]:
    """The cells of a split run may not fit on one accelerator."""
    if devices is None or devices[0].platform == "cpu":
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def _new_directory(name: str, overwrite: bool) -> Path:
    names = itertools.chain([name], (f"{name}-{k}" for k in itertools.count(2)))
    return next(Path(name) for name in names if overwrite or not Path(name).exists())


def _finish(out: Path, start: Callable[[], Solution], style: scenarios.TomlTable) -> int:
    started = time.perf_counter()
    try:
        solution = start()
    except SimulationError as error:
        follow_up = (
            f"Continue with: jaxcbm resume {out}"
            if error.status == Status.INTERRUPTED
            else f"The last good state is in {out}."
        )
        error.add_note(follow_up)
        raise
    if jax.process_index() == 0:
        print(summary(solution))
        print(f"wall time    {time.perf_counter() - started:.1f} s, compilation included")
        exports.csv(solution, out / "cells.csv")
        save_picture(lambda plot: plot.cells(folded(solution, out), **style), out / "cells.png")
        print(
            f"wrote        {out / 'cells.csv'} and {out / 'cells.png'}; the run is stored in {out}"
        )
    return 0
