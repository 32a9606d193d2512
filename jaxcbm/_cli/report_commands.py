"""`jaxcbm info`, `export` and `plot`."""

import argparse
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from .._calibration.journal import is_calibration
from .._core.arrays import replace
from .._core.errors import Status
from .._core.files import RUN_SETTINGS, export_with
from .._core.population.cells import Cells
from .._core.units import Units, amount
from .._engine.devices import default_device
from .._engine.prepare.kernels import choose_kernels
from .._engine.prepare.setup import prepare_cells, prepare_forces
from .._engine.solution import Solution
from .._export import exports, viewers
from .._export.multicellds import write_snapshots
from .._kernels.choice import Choice, kernels_for
from .._measures.counts import count
from .._measures.measuring import table
from .._measures.radial import layers
from .._measures.sample import CELLS_PER_AGENT
from .._scenarios.scenario import Scenario, built_in, read_scenario
from .._storage.cell_files import INITIAL
from .._storage.checkpoint import load
from .._storage.settings import read_settings
from .._tables.readers import cells_of
from .._tables.series import read_series
from .._tables.summaries import describe_columns, describe_tracks, is_tracked
from .._tables.tracks import tracks_of
from . import hardware
from .arguments import EXPORTS, PLOTS, reading_options
from .overrides import PLOT, UNITS, allowed_values, scenario_values, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def info(args: argparse.Namespace) -> int:
    split = hardware.set_up(args, "float64", splits=args.path is None)
    if args.path is None:
        print(hardware.versions())
        for device in jax.devices(args.device):
            use = (
                "in use"
                if device in (split or jax.devices(args.device)[:1])
                else "idle without --devices"
            )
            print(
                f"{device.platform} {device.id}: {device.device_kind}, process "
                f"{device.process_index}, {use}"
            )
        print(f"kernels: {kernels_for(default_device())}")
    elif is_calibration(Path(args.path)):
        report = Path(args.path, "report.txt")
        unfinished = f"An unfinished calibration. Continue with: jaxcbm resume {args.path}\n"
        print(report.read_text("utf-8") if report.exists() else unfinished, end="")
    elif _is_scenario(args.path):
        print(_describe_scenario(read_scenario(args.path, scenario_values(args))))
    elif _is_run(Path(args.path)):
        settings = read_settings(Path(args.path))
        model = settings.model
        laws = model["potential"].get("parts", [model["potential"]])
        parts = [part["kind"] for part in (*laws, *model["events"], *model["external"])]
        print(summary(with_units(load(args.path), allowed_values(args, UNITS))))
        print(f"model        {', '.join(parts)}")
        print(
            f"solver       {settings.solver['kind']}, {settings.precision}, seed "
            f"{settings.run['seed']}"
        )
        print(
            "made with    "
            f"{', '.join(f'{name} {version}' for name, version in settings.versions.items())}"
        )
    else:
        _print_table(args)
    return 0


def _print_table(args: argparse.Namespace) -> None:
    """The columns come first, so that they are also shown for a file that is then refused."""
    options: dict[str, Any] = dict(reading_options(args))
    radius = options.pop("radius", None)
    frame = options.pop("frame", None)
    dimension = options.pop("dimension", None)
    scale = options.pop("scale", 1.0)
    series = read_series(args.path, options.pop("select", None), dimension, **options)
    print(describe_columns(series.table), flush=True)
    units = Units(**allowed_values(args, UNITS))
    if frame is None and is_tracked(series.table, args.edges is not None or bool(series.edges)):
        tracks, basis = tracks_of(series, args.interval, radius, args.edges, dimension, scale)
        print(describe_tracks(tracks, basis))
        cells = tracks.cells
    else:
        cells = cells_of(series.table, radius, frame, dimension, scale)
    print(_describe_cells(cells, units))


def _is_run(path: Path) -> bool:
    """Also a damaged one, so that the message is about that."""
    return any((path / name).exists() for name in (RUN_SETTINGS, INITIAL))


def _is_scenario(name: str) -> bool:
    return (
        name.lower().endswith((".toml", ".xml")) or name in built_in() and not Path(name).exists()
    )


def _describe_scenario(scenario: Scenario) -> str:
    width = max(map(len, scenario.values), default=0)
    values = (f"  {name:{width}}  {value:g}" for name, value in scenario.values.items())
    cells = scenario.make_cells()
    first = [_describe_cells(cells, scenario.units), f"kernels      {_kernels_of(scenario, cells)}"]
    lists = {"conditions": scenario.conditions, "to fit": scenario.suggested}
    first += [f"{title:12} {', '.join(names)}" for title, names in lists.items() if names]
    return "\n".join([*first, "values       by their names for --set and --params", *values])


def _kernels_of(scenario: Scenario, cells: Cells) -> Choice:
    """A scenario's functions of two cells are formulas, which can all be written."""
    tissue, types = prepare_cells(scenario.model, cells)
    return choose_kernels(default_device(), prepare_forces(scenario.model, tissue, types))


def summary(solution: Solution) -> str:
    stats = solution.stats
    time = amount(f"{solution.t:.6g}", solution.units.time)
    return (
        f"status       {Status(int(solution.status)).name.lower()} at t = {time}\n"
        f"{_describe_cells(solution.final, solution.units)}\n"
        f"events       {stats.divisions:,} divisions, {stats.deaths:,} deaths\n"
        f"steps        {stats.steps:,}, with {len(solution.frames):,} saved frames"
    )


def _describe_cells(cells: Cells, units: Units) -> str:
    def length(number: float, digits: int = 6) -> str:
        return amount(f"{number:.{digits}g}", units.length)

    text = repr(cells).removeprefix("Cells(").removesuffix(")")
    text = re.sub(r"radius [^,]+", lambda radii: amount(radii[0], units.length), text, count=1)
    lines = [f"cells        {text}"]
    if CELLS_PER_AGENT in cells.state:
        lines.append(f"             these agents stand for {float(count(cells)):,.0f} cells")
    if len(cells):
        positions = np.asarray(cells.positions, float)
        ranges = (
            f"{axis} {x.min():.6g} to {length(x.max())}"
            for axis, x in zip("xyz", positions.T, strict=False)
        )
        gyration = length(positions.var(0).sum() ** 0.5)
        lines.append(f"extent       {', '.join(ranges)}; radius of gyration {gyration}")
    if "activity" in cells.state:
        radii = (f"{n} {length(float(r), 4)}" for n, r in layers(cells)._asdict().items())
        lines.append(f"radii        {', '.join(radii)}")
    return "\n".join(lines)


def export(args: argparse.Namespace) -> int:
    solution = with_units(load(args.directory), allowed_values(args, UNITS))
    path = _target(args, EXPORTS[args.format])
    if args.format == "physicell":
        exports.physicell(solution, path, scale=args.scale, type_names=args.type_names or ())
    elif args.format == "table":
        exports.csv(solution, path, frames=True)
    elif args.format == "measures":
        periods = read_settings(Path(args.directory)).model.get("periodic")
        exports.write_csv(table(solution, periodic=periods), path)
    elif args.format == "multicellds":
        require_free(path / "initial.xml", args.overwrite or not args.out)
        write_snapshots(solution, path, read_settings(Path(args.directory)).model)
    elif args.format in ("anndata", "napari"):
        getattr(viewers, args.format)(solution, path)
    elif args.format == "paraview":
        path = exports.paraview(
            solution, require_free(path.with_suffix(".pvd"), args.overwrite or not args.out)
        )
    else:
        getattr(exports, args.format)(solution, path)
    print(f"wrote {path}")
    return 0


def plot(args: argparse.Namespace) -> int:
    values = allowed_values(args, (*UNITS, *PLOT))
    solution = with_units(load(args.directory), values)
    if args.kind in ("cells", "animation", "view"):
        solution = folded(solution, Path(args.directory))
    substance = values.get("substance", args.substance)
    substance = None if substance == "none" else substance
    path = _target(args, f"{args.kind}.{PLOTS[args.kind]}")
    style = {
        "color": values.get("color", args.color),
        "cut": None if args.cut == "none" else args.cut,
    }
    if args.frame is not None and not -len(solution.frames) <= args.frame < len(solution.frames):
        raise ValueError(
            f"--frame {args.frame}: the run has {len(solution.frames)} frames, counted from 0"
        )
    shown = solution if args.frame is None else solution.frames[args.frame]
    if args.kind == "animation":
        plotting().animate(solution, path, substance=substance, **style)
    elif args.kind == "view":
        page = plotting().view(shown, units=solution.units, **style)
        export_with(lambda file: page.write_html(file, auto_play=False), path)
    elif args.kind == "cells":
        save_picture(
            lambda plot: plot.cells(shown, substance=substance, units=solution.units, **style), path
        )
    else:
        save_picture(lambda plot: getattr(plot, args.kind)(solution), path)
    print(f"wrote {path}")
    return 0


def folded(solution: Solution, directory: Path) -> Solution:
    """For a picture of the run in `directory`: with its cells within any periods."""
    periods = read_settings(directory).model.get("periodic")
    if periods is None:
        return solution
    frames = _Folded(solution.frames, periods)
    return replace(solution, final=solution.final.wrapped(periods), frames=frames)


class _Folded(Sequence[Cells]):
    """Stored frames are read one at a time, and so are these."""

    def __init__(self, frames: Sequence[Cells], periods: list[float | None]) -> None:
        self._frames = frames
        self._periods = periods

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: int) -> Cells:  # type: ignore[override]
        return self._frames[index].wrapped(self._periods)


def save_picture(draw: Callable[[ModuleType], "Axes"], path: Path) -> None:
    """`draw` is given the module `jaxcbm.plot`."""
    figure = cast("Figure", draw(plotting()).figure)
    export_with(lambda file: figure.savefig(file, dpi=130), path)


def plotting() -> ModuleType:
    """`jaxcbm.plot`, set up to need no display. It is slow to import, so that waits until now."""
    import matplotlib

    matplotlib.use("Agg")
    from .. import plot

    return plot


def _target(args: argparse.Namespace, default: str) -> Path:
    """Where to write. A file with the default name comes from the run, so it may be replaced."""
    return (
        require_free(Path(args.out), args.overwrite) if args.out else Path(args.directory, default)
    )


def out_directory(args: argparse.Namespace, name: str) -> Path:
    """--out, or else the first of name, name-2, … that is free."""
    if args.out:
        return Path(args.out)
    names = itertools.chain([name], (f"{name}-{k}" for k in itertools.count(2)))
    return next(Path(name) for name in names if args.overwrite or not Path(name).exists())


def require_free(path: Path, overwrite: bool) -> Path:
    if path.is_file() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite")
    return path
