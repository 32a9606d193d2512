"""The commands and their flags."""

import argparse
from collections.abc import Callable, Iterable
from typing import cast

from .._storage.description import POTENTIALS, SOLVERS
from .._tables.sources import TableOptions
from .._track_fit.fit import FREE, TOL
from .._version import __version__
from .flags import add_hardware, add_output, scenario_help
from .study_flags import add_optimize, add_sensitivity, add_sweep

READING = ("radius", "dimension", "scale", "columns", "delimiter", "decimal", "encoding", "sheet")
EXPORTS = {
    "csv": "cells.csv",
    "physicell": "physicell.csv",
    "multicellds": "multicellds",
    "paraview": "cells.pvd",
    "newick": "lineage.nwk",
    "table": "frames.csv",
    "measures": "measures.csv",
    "anndata": "frames.h5ad",
    "napari": "points.csv",
}
PLOTS = {
    "cells": "png",
    "steps": "png",
    "growth": "png",
    "layers": "png",
    "lineage": "png",
    "animation": "gif",
    "view": "html",
}


class ReadingOptions(TableOptions, total=False):
    """The keyword arguments that `read_cells` and `read_tracks` share."""

    radius: float | str
    dimension: int
    scale: list[float]
    select: str


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jaxcbm",
        description="Simulate cell populations. To start: jaxcbm run spheroid",
        epilog="Exit codes: 0 done, 1 the run or fit failed, 2 bad input, 130 interrupted.",
    )
    top.add_argument("--version", action="version", version=f"jaxcbm {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        new = commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        new.add_argument(
            "--set",
            action="append",
            metavar="KEY=VALUE",
            help="override a value of the scenario, such as CellCycle.mean=20 or units.time=h",
        )
        return new

    run = command(
        "run", "run a scenario or a file of cells, and store the run, its cells and a picture"
    )
    run.add_argument("scenario", nargs="?", help=scenario_help())
    run.add_argument(
        "--print", action="store_true", help="print the scenario, as a start for your own"
    )
    run.add_argument(
        "--condition", metavar="NAME", help="run this one of the scenario's conditions"
    )
    run.add_argument("--cells", metavar="FILE", help="start from the cells in this table")
    run.add_argument("--seed", type=int, help="of all random events")
    run.add_argument("--save-every", type=float, metavar="T", help="the time between frames")
    run.add_argument("--solver", type=_among(SOLVERS), metavar="NAME", help=", ".join(SOLVERS))
    run.add_argument(
        "--tol", type=float, help="the error per step, in cell diameters (default: 0.005)"
    )
    run.add_argument("--dt", type=float, help="the step of a fixed-step solver")
    add_output(run, "DIR", "the run's directory (default: a new one, named after the scenario)")
    _add_running(run)
    _add_reading(run).add_argument("--frame", type=float, help="which frame to start from")
    add_hardware(run, precision=True, split=True)

    resume = command("resume", "continue a stored run, calibration or sweep, or extend a run")
    resume.add_argument("directory", metavar="DIR", help="of the run, calibration or sweep")
    _add_running(resume)
    add_hardware(resume, precision=False, split=True)

    _add_calibration(command("calibrate", "fit a scenario to measurements over time, and predict"))

    add_sweep(command("sweep", "run a scenario with many values and seeds, into one table"))
    add_sensitivity(
        command("sensitivity", "rank a scenario's numbers by their effect on its measures")
    )
    add_optimize(command("optimize", "choose a schedule or other values that minimise a formula"))

    _add_fit(command("fit", "fit a force law to tracked cells"))

    info = command(
        "info", "show the devices in use, or describe a scenario, a stored run, cells or tracks"
    )
    info.add_argument(
        "path", nargs="?", metavar="PATH", help="what to describe (default: the devices)"
    )
    reading = _add_reading(info)
    reading.add_argument("--frame", type=float, help="which frame to describe")
    _add_track_options(reading)
    add_hardware(info, precision=False, split=True)

    selftest = commands.add_parser(
        "selftest",
        help="check and time this machine",
        description="Check results against known values on this machine, and time it.",
    )
    selftest.add_argument(
        "--cells",
        type=int,
        metavar="N",
        help="in the timed runs, or 0 for none (default: 20,000 on a CPU, 500,000 on a GPU)",
    )
    add_hardware(selftest, precision=True, split=True)

    export = command("export", "write a stored run in another tool's format")
    export.add_argument("directory", metavar="DIR", help="of the run")
    export.add_argument(
        "--format",
        choices=EXPORTS,
        default="csv",
        help="csv and physicell hold the final cells, table every frame, and measures the "
        "radii and counts by time. multicellds is a folder as PhysiCell writes it. "
        "anndata and napari hold every frame (default: csv)",
    )
    export.add_argument(
        "--scale", type=float, default=1.0, help="for physicell: micrometres per unit of length"
    )
    export.add_argument(
        "--type-names",
        nargs="+",
        metavar="NAME",
        help="for physicell: the names of its cell definitions for the types 0, 1, ...",
    )
    add_output(export, "FILE", "default: a file in DIR")

    plot = command("plot", "draw a stored run")
    plot.add_argument("directory", metavar="DIR", help="of the run")
    plot.add_argument(
        "--kind",
        choices=PLOTS,
        default="cells",
        help="view is a rotatable 3D page (default: cells)",
    )
    plot.add_argument(
        "--color", metavar="NAME", help="a per-cell value, such as type, phase, radius or pressure"
    )
    plot.add_argument(
        "--substance",
        metavar="NAME",
        default="auto",
        help="drawn under the cells, in 3D as a section, or none (default: in 2D the first)",
    )
    plot.add_argument(
        "--cut",
        choices=("auto", "corner", "half", "none"),
        default="auto",
        help="the cut-away in 3D",
    )
    plot.add_argument(
        "--frame", type=int, metavar="K", help="draw frame K in place of the final cells"
    )
    add_output(plot, "FILE", "default: a file in DIR")
    return top


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "tracks", nargs="+", metavar="FILE", help="tracks: one file, a file per frame, or a folder"
    )
    fit.add_argument(
        "--potential",
        type=_among([FREE, *POTENTIALS]),
        default="Cubic",
        metavar="NAME",
        help=f"{FREE} for a smooth curve of any shape, or a law's name (default: Cubic)",
    )
    fit.add_argument(
        "--params",
        nargs="+",
        metavar="NAME[=START]",
        help="what to fit (default: the law's first parameter)",
    )
    fit.add_argument("--by-type", action="store_true", help="fit a force for each pair of types")
    fit.add_argument(
        "--cutoff", type=float, help="where a free curve ends, in diameters (default: about 2)"
    )
    fit.add_argument(
        "--localization-error",
        type=float,
        nargs="+",
        metavar="SD",
        help="if known, in the unit of the positions; a second is that of z (default: estimated)",
    )
    fit.add_argument(
        "--keep-drift", action="store_true", help="do not take off each frame's mean move"
    )
    fit.add_argument(
        "--tol", type=float, default=TOL, help=f"the predictions' tolerance (default: {TOL})"
    )
    fit.add_argument("--quiet", action="store_true", help="show no progress")
    add_output(fit, "DIR", "write the report, the figure, the curve and a scenario here")
    _add_track_options(_add_reading(fit))
    add_hardware(fit, precision=True, split=False)


def _add_track_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--interval", type=float, help="the time per frame (default: the file's times, or 1)"
    )
    group.add_argument(
        "--edges", metavar="FILE", help="a table of links between spots, or of tracks' parents"
    )


def _add_calibration(command: argparse.ArgumentParser) -> None:
    command.add_argument("scenario", help=scenario_help())
    command.add_argument(
        "data", help="a table with time, measures such as outer_radius, and optionally group"
    )
    command.add_argument(
        "--params",
        nargs="*",
        metavar="NAME[=START[:LOW:HIGH]]",
        help="what to fit, or without names the scenario's own list. `jaxcbm info SCENARIO` lists "
        "the names, and NAME@group fits one for each group (default: only predict)",
    )
    command.add_argument(
        "--fit-on", nargs="+", metavar="GROUP", help="fit these groups, and predict the others"
    )
    command.add_argument(
        "--profile",
        nargs="*",
        metavar="NAME",
        help="add the profile likelihoods of these parameters, or of all",
    )
    command.add_argument(
        "--seeds", type=int, default=8, metavar="N", help="runs in the model's mean (default: 8)"
    )
    command.add_argument(
        "--posterior",
        type=int,
        default=0,
        metavar="N",
        help="write N draws to posterior.csv, and take the bands from them",
    )
    command.add_argument(
        "--secants", action="store_true", help="take no derivatives, which suits very quick runs"
    )
    command.add_argument("--quiet", action="store_true", help="show no progress")
    add_output(command, "DIR", "for the results; the same command continues in it")
    group = command.add_argument_group("reading the table")
    group.add_argument(
        "--columns", help="which column is what, as time=Day,outer_radius=D/2,Death.rate=hazard"
    )
    group.add_argument(
        "--measure", metavar="NAME", help="what a table with a column for each well holds"
    )
    _add_text_options(group)
    add_hardware(command, precision=True, split=False)


def _add_running(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--t-end",
        type=float,
        metavar="T",
        help="the end time; alone, it lifts a limit on the cells",
    )
    command.add_argument("--until-cells", type=int, metavar="N", help="stop at this many cells")
    command.add_argument(
        "--checkpoint-every",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="how often the run is saved (default: 60)",
    )
    command.add_argument("--quiet", action="store_true", help="show no progress")


def _add_reading(command: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = command.add_argument_group("reading a table")
    group.add_argument(
        "--radius", type=radius, help="of the cells, in the unit of the positions, or auto"
    )
    group.add_argument(
        "--dimension", type=int, choices=(1, 2, 3), help="2 drops a constant z, and 3 keeps it"
    )
    group.add_argument(
        "--scale", type=float, nargs="+", help="a factor on the coordinates, or one for each"
    )
    group.add_argument(
        "--columns", help="what each column is, as x,y,z,ignore,radius, or names, as x=cx,y=cy"
    )
    group.add_argument(
        "--select",
        action="append",
        metavar="COLUMN=VALUE",
        help="which rows to read, as EmbryoID=2, Class=A,B or frame=40:80",
    )
    _add_text_options(group)
    return group


def _add_text_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        help="between fields: a character, or tab (default: detected)",
    )
    group.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="a point or a comma (default: detected)",
    )
    group.add_argument("--encoding", help="of the text, such as cp1252 (default: detected)")
    group.add_argument("--sheet", help="which sheet of a workbook to read")


def radius(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _among(names: Iterable[str]) -> Callable[[str], str]:
    """Matches a name in any case; what is unknown gets its suggestion later."""
    return lambda text: {name.lower(): name for name in names}.get(text.lower(), text)


def reading_options(args: argparse.Namespace) -> ReadingOptions:
    """The flags that were given, and `frame` too for a command that has it."""
    values = {name: getattr(args, name, None) for name in (*READING, "frame")}
    values["select"] = ",".join(args.select or ()) or None
    return cast(
        ReadingOptions, {name: value for name, value in values.items() if value is not None}
    )
