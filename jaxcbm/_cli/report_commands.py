"""`jaxcbm info`, `export` and `plot`."""

import argparse
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, cast

import jax
import numpy as np

from .._core.arrays import replace
from .._core.cells import Cells
from .._core.errors import Status
from .._core.files import export_with
from .._engine.solution import Solution
from .._export import exports
from .._storage.checkpoint import load
from .._storage.settings import read_settings
from .._tables.readers import read_cells
from .._version import __version__
from . import hardware
from .arguments import EXPORTS, PLOTS, reading_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def info(args: argparse.Namespace) -> int:
    split = hardware.set_up(args, "float64")
    if args.path is None:
        print(f"jaxcbm {__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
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
    elif Path(args.path).is_dir():
        settings = read_settings(Path(args.path))
        model = settings.model
        laws = model["potential"].get("parts", [model["potential"]])
        parts = [part["kind"] for part in (*laws, *model["events"], *model["external"])]
        print(summary(load(args.path)))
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
        print(_describe_cells(read_cells(args.path, **reading_options(args))))
    return 0


def summary(solution: Solution) -> str:
    stats = solution.stats
    return (
        f"status       {Status(int(solution.status)).name.lower()} at t = {solution.t:.6g}\n"
        f"{_describe_cells(solution.final)}\n"
        f"events       {stats.divisions:,} divisions, {stats.deaths:,} deaths\n"
        f"steps        {stats.steps:,}, with {len(solution.frames):,} saved frames"
    )


def _describe_cells(cells: Cells) -> str:
    lines = [f"cells        {repr(cells).removeprefix('Cells(').removesuffix(')')}"]
    if len(cells):
        positions = np.asarray(cells.positions, float)
        ranges = (
            f"{axis} {x.min():.6g} to {x.max():.6g}"
            for axis, x in zip("xyz", positions.T, strict=False)
        )
        lines.append(
            f"extent       {', '.join(ranges)}; radius of gyration "
            f"{positions.var(0).sum() ** 0.5:.6g}"
        )
    return "\n".join(lines)


def export(args: argparse.Namespace) -> int:
    solution = load(args.directory)
    path = _target(args, EXPORTS[args.format])
    if args.format == "physicell":
        exports.physicell(solution, path, scale=args.scale)
    elif args.format == "table":
        exports.csv(solution, path, frames=True)
    elif args.format == "paraview":
        path = exports.paraview(
            solution, require_free(path.with_suffix(".pvd"), args.overwrite or not args.out)
        )
    else:
        getattr(exports, args.format)(solution, path)
    print(f"wrote {path}")
    return 0


def plot(args: argparse.Namespace) -> int:
    solution = load(args.directory)
    if args.kind in ("cells", "animation", "view"):
        solution = folded(solution, Path(args.directory))
    substance = None if args.substance == "none" else args.substance
    path = _target(args, f"{args.kind}.{PLOTS[args.kind]}")
    style = {"color": args.color, "cut": None if args.cut == "none" else args.cut}
    if args.frame is not None and not -len(solution.frames) <= args.frame < len(solution.frames):
        raise ValueError(
            f"--frame {args.frame}: the run has {len(solution.frames)} frames, counted from 0"
        )
    shown = solution if args.frame is None else solution.frames[args.frame]
    if args.kind == "animation":
        _plotting().animate(solution, path, substance=substance, **style)
    elif args.kind == "view":
        page = _plotting().view(shown, **style)
        export_with(lambda file: page.write_html(file, auto_play=False), path)
    elif args.kind == "cells":
        save_picture(lambda plot: plot.cells(shown, substance=substance, **style), path)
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
    figure = cast("Figure", draw(_plotting()).figure)
    export_with(lambda file: figure.savefig(file, dpi=130), path)


def _plotting() -> ModuleType:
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


def require_free(path: Path, overwrite: bool) -> Path:
    if path.is_file() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite")
    return path
