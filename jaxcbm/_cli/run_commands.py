"""`jaxcbm run` and `jaxcbm resume`."""

import argparse
import contextlib
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._api.resume import resume as resume_run
from .._api.simulate import simulate
from .._calibration.journal import is_calibration
from .._core.errors import SimulationError, Status
from .._core.population.cells import Cells
from .._core.units import Units
from .._engine.solution import Solution
from .._export import exports
from .._kernels.choice import kernels_for
from .._measures.sample import largest_agent
from .._scenarios import scenario as scenarios
from .._scenarios.agents import SETTING, agents_for
from .._storage import description
from .._storage.cell_files import INITIAL, read_cells_file
from .._storage.settings import read_settings
from .._studies.sweep_folder import is_sweep
from . import calibrate_command, hardware, study_commands
from .arguments import reading_options
from .overrides import PLOT, UNITS, allowed_values, scenario_named, with_units
from .report_commands import folded, out_directory, save_picture, summary


def run(args: argparse.Namespace) -> int:
    if args.print:
        text = scenarios.scenario_text(args.scenario or "spheroid")
        if args.set or args.condition is not None:
            text = scenario_named(args.scenario or "spheroid", args).text
        print(text, end="")
        return 0
    if args.scenario is None and args.cells is None:
        if args.out or args.set or args.t_end is not None or args.until_cells is not None:
            names = ", ".join(scenarios.built_in())
            raise ValueError(
                f"name a scenario ({names} or a TOML or XML file), or give --cells FILE"
            )
        print(_listing())
        return 0
    devices = hardware.set_up(args, args.precision, splits=True)
    scenario = _with_flags(scenario_named(args.scenario, args), args)
    options = scenario.options()
    with _on_host(devices):
        cells = scenario.make_cells()
    units = _units_for(scenario, cells) if args.cells else scenario.units
    out = out_directory(args, Path(args.scenario or "run").stem)
    options |= {"out": out, "overwrite": args.overwrite, **_shared_options(args, devices)}
    return _finish(
        out,
        lambda: simulate(scenario.model, cells, solver=scenario.solver, units=units, **options),
        scenario.plot,
    )


def _units_for(scenario: scenarios.Scenario, cells: Cells) -> Units:
    """A scenario that counts in diameters would mislabel a file's cells of another size."""
    is_unit_size = len(cells) == 0 or 0.25 < float(np.mean(np.asarray(cells.radius))) < 1
    if scenario.units.length != "diameters" or is_unit_size:
        return scenario.units
    return Units("", scenario.units.time)


def _listing() -> str:
    """Each built-in scenario, with the comment that its file starts with."""
    firsts = {name: text.splitlines()[0] for name, text in scenarios.built_in().items()}
    rows = (f"  {name:12} {first.removeprefix('# ')}" for name, first in firsts.items())
    ending = "Run one with `jaxcbm run NAME`. Your own TOML file, or --cells FILE, works too."
    return "\n".join(["The built-in scenarios:", *rows, ending])


def resume(args: argparse.Namespace) -> int:
    out = Path(args.directory)
    if is_calibration(out):
        return calibrate_command.resume(args)
    if is_sweep(out):
        return study_commands.resume_sweep(args)
    settings = read_settings(out)
    devices = hardware.set_up(args, settings.precision, splits=True)
    values = allowed_values(args, ("run.t_end", "run.until_cells", *UNITS, *PLOT))
    t_end = values.get("t_end", args.t_end)
    until_cells = values.get("until_cells", args.until_cells)
    if until_cells is not None:
        first = read_cells_file(out / INITIAL, settings.type_names, keep_on_host=True)
        until_cells = agents_for(until_cells, largest_agent(first))
    options = {"until_cells": until_cells, **_shared_options(args, devices)}
    style = {name: values[name] for name in scenarios.PLOT_KEYS if name in values}
    return _finish(out, lambda: with_units(resume_run(out, t_end, **options), values), style)


def _shared_options(args: argparse.Namespace, devices: list[jax.Device] | None) -> dict[str, Any]:
    """The keyword arguments that `simulate` and `resume` share."""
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
        kept = ["type_names", "drag", SETTING]
        if isinstance(cells.get("radius"), dict):  # it belongs to the types, as their names do
            kept.append("radius")
        cells = {name: cells[name] for name in kept if name in cells} | {"file": args.cells}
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
    if devices is None or kernels_for(devices[0]).kernels.on_host:
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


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
