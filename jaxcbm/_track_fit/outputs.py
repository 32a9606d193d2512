"""The files of a fit to tracks."""

import json
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tomlkit

from .._core.files import export_with, make_folder, write_atomically
from .._export import exports
from .._mechanics.summed import Sum
from .._storage.description import describe, holds_code
from .._storage.formats import FIT_VERSION, SCENARIO_VERSION
from .result import TrackFit

REPORT = "fit.json"
FILES = (REPORT, "fit.png", "fit-force.csv", "fit-cells.csv", "fit.toml")
FRAMES = 20  # that the scenario saves
REPORTED = (
    *("status", "params", "stderr", "confounded", "history", "explained", "held_out"),
    *("intervals", "noise", "localization_error", "counted", "notes"),
)


def write_results(fit: TrackFit, directory: Path) -> list[Path]:
    make_folder(directory)
    report, picture, curve, cells, scenario = (directory / name for name in FILES)
    name = type(fit.potential).__name__ if fit.params else "free"
    content = {"format_version": FIT_VERSION, "potential": name}
    content |= {key: getattr(fit, key) for key in REPORTED} | {"units": vars(fit.units)}
    write_atomically(report, json.dumps(describe(content), indent=1).encode())
    figure = fit.plot()
    export_with(lambda file: figure.savefig(file, dpi=110), picture)
    plt.close(figure)
    exports.write_csv(_curve_columns(fit), curve, keep_numerals=True)
    # A scenario cannot hold the user's own class, and values that mean nothing are not handed on.
    if holds_code(describe(fit.potential)) or not fit.converged:
        scenario.unlink(missing_ok=True)
        return [report, picture, curve]
    exports.csv(fit.cells, cells)
    write_atomically(scenario, _scenario(fit, cells.name).encode())
    return [report, picture, curve, cells, scenario]


def _curve_columns(fit: TrackFit) -> dict[str, np.ndarray]:
    columns = {}
    if len(fit.curves) > 1:
        pairs = np.array([curve.types for curve in fit.curves for _ in curve.r], object)
        columns = {"type": pairs[:, 0], "other_type": pairs[:, 1]}
    for name in ("r", "force", "low", "high"):
        columns[name] = np.concatenate([getattr(curve, name) for curve in fit.curves])
    return columns


def _scenario(fit: TrackFit, cells: str) -> str:
    law = fit.potential
    model = {"noise": fit.noise} if fit.noise else {}
    first = {"file": cells, "dimension": fit.cells.dimension}
    if fit.cells.type_names:
        first["type_names"] = list(fit.cells.type_names)
    document = {
        "format_version": SCENARIO_VERSION,
        "units": {name: unit for name, unit in vars(fit.units).items() if unit},
        "cells": first,
        "model": model | {"potential": describe(law.parts if isinstance(law, Sum) else law)},
        "solver": {"kind": "Chebyshev"},
        "run": {"t_end": fit.duration, "save_every": fit.duration / FRAMES},
    }
    title = "# The first frame of the tracks, with the force that was fitted to them.\n"
    title += "".join(f"# {line}\n" for note in fit.notes for line in textwrap.wrap(f"{note}.", 98))
    return title + tomlkit.dumps(document)
