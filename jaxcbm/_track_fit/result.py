"""What a fit to tracks returns: its report, and the files that it saves."""

import dataclasses
import json
import math
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._core.files import PathLike, make_folder, write_atomically
from .._core.population.cells import Cells
from .._core.units import Units, amount
from .._engine.model import Model
from .._export import exports
from .._mechanics.potential import Potential
from .._mechanics.summed import Sum
from .._storage.description import describe, holds_code
from .._storage.formats import FIT_VERSION, SCENARIO_VERSION
from .families import ForceCurve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("fit.json", "fit.png", "fit-force.csv", "fit-cells.csv", "fit.toml")
FRAMES = 20  # that the scenario saves
REPORTED = (
    *("status", "params", "stderr", "confounded", "history", "explained", "held_out"),
    *("intervals", "noise", "localization_error", "counted", "notes"),
)
ERRORS = ("localization_error", "localization_error_z")
VERDICTS = {
    "converged": "converged",
    "max_steps": "did not converge. Fit fewer parameters, or give other values to start from",
    "misfit": "predicts the moves worse than no force does. Free or change the values that were "
    "held, or fit the potential 'free'",
    "flat": "found no pair of cells on which the parameters bear. Check the cells' radius",
}


@dataclasses.dataclass(frozen=True, repr=False)
class TrackFit:
    """The result of `fit_tracks`. Lengths and times are in the tracks' units.

    Attributes:
        potential: the fitted law.
        params, stderr: a named law's fitted values and their standard errors, by name.
        noise: the diffusion coefficient D of the random motion, in length² per time.
        localization_error: its standard deviation along each axis, as a length.
        intervals: the 95% intervals of `params`, "noise", "localization_error" and in 3D
            "localization_error_z". They are NaN unless the fit converged.
        curves: the force with its band, for each pair of types that has its own.
        explained: the share of the squared moves between frames that the law predicts, without the
            drift. Predicting no move at all gives 0.
        held_out: the same for frames that the law was not fitted to.
        observed, predicted: those moves, of shape (moves, d), and their held-out predictions.
        counted: how many of them were clear of divisions and lost cells, and so were fitted.
        status: "converged", "max_steps", "flat", or "misfit" for a law that is worse than none.
        confounded: the groups of parameters that the data cannot tell apart.
        history: the mean squared residual of each pass over the frames, in length².
        notes: what else to know when reading the result.
        cells: those of the first frame, with the radii that the fit used.
        duration: of the recording.
        units: the names of the units of length and time.
    """

    potential: Potential
    params: dict[str, float]
    stderr: dict[str, float]
    noise: float
    localization_error: tuple[float, ...]
    intervals: dict[str, tuple[float, float]]
    curves: tuple[ForceCurve, ...]
    explained: float
    held_out: float
    observed: Float[np.ndarray, "moves d"]
    predicted: Float[np.ndarray, "moves d"]
    counted: int
    status: str
    confounded: tuple[tuple[str, ...], ...]
    history: Float[np.ndarray, " passes"]
    notes: tuple[str, ...]
    cells: Cells
    duration: float
    units: Units

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged"."""
        return self.status == "converged"

    @property
    def verdict(self) -> str:
        """`status` in plain words."""
        return VERDICTS[self.status]

    @property
    def model(self) -> Model:
        """The fitted law with the fitted random motion, ready to simulate."""
        return Model(self.potential, noise=self.noise or None)

    def plot(self) -> "Figure":
        """The force with its band, and observed against predicted moves.

        Returns:
            A matplotlib figure.
        """
        import matplotlib.pyplot as plt

        from .figures import draw_forces, draw_moves

        figure, (whole, close, moves) = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
        draw_forces(whole, close, self.curves, self.units, self.potential.size_power)
        is_held_out = math.isfinite(self.held_out)
        share = self.held_out if is_held_out else self.explained
        title = f"{'Held-out moves' if is_held_out else 'Moves'}: {share:.1%} explained"
        draw_moves(moves, self.predicted.ravel(), self.observed.ravel(), self.units, title)
        return figure

    def save(self, directory: PathLike) -> list[Path]:
        """Writes the report, the figure, the curve, and a scenario that runs the fitted model.

        Args:
            directory: where. Files of the same names are replaced.

        Returns:
            The paths of the files.
        """
        return _write_files(self, Path(directory))

    def __repr__(self) -> str:
        length = self.units.length
        lines = [f"The fit {self.verdict}."]
        for name, value in self.params.items():
            error = f" ± {self.stderr[name]:.2g}" * math.isfinite(self.stderr[name])
            lines.append(f"  {name} = {value:.5g}{error}{self._interval(name)}")
        if not self.params:
            lines += [f"  {_shape(curve)}" for curve in self.curves]
        per_time = f"{length}² / {self.units.time}" * bool(length and self.units.time)
        lines.append(
            f"  random motion: D = {amount(f'{self.noise:.3g}', per_time)}{self._interval('noise')}"
        )
        for name, deviation in zip(ERRORS, self.localization_error[::2], strict=False):
            if name in self.intervals:
                label = "localisation error" + " in z" * name.endswith("z")
                size = amount(f"{deviation:.3g}", length)
                lines.append(f"  {label}: {size}{self._interval(name)}")
        for group in self.confounded:
            verb = "tell apart" if group[1:] else "determine"
            lines.append(f"  the data cannot {verb}: {', '.join(group)}")
        unseen = f", and {self.held_out:.1%} in held-out frames" * math.isfinite(self.held_out)
        lines.append(f"The model explains {self.explained:.1%} of the squared moves{unseen}.")
        lines.append(
            f"Of {len(self.observed):,} moves, {self.counted:,} were clear of divisions and lost "
            "cells, and were fitted."
        )
        return "\n".join([*lines, *(f"{note}." for note in self.notes)])

    def _interval(self, name: str) -> str:
        low, high = self.intervals[name]
        return "" if math.isnan(low) or low == high else f" (95%: {low:.3g} to {high:.3g})"


def _shape(curve: ForceCurve) -> str:
    """In words, the distances at which the band excludes 0."""
    found = []
    for verb, clear in (("repel", curve.high < 0), ("attract", curve.low > 0)):
        edges = np.flatnonzero(np.diff(clear, prepend=False, append=False)).reshape(-1, 2)
        spans = [f"from {curve.r[a]:.2f} to {curve.r[b - 1]:.2f}" for a, b in edges if b - a > 2]
        found += [f"{verb} {' and '.join(spans)}"] * bool(spans)
    who = "cells" if curve.types is None else " and ".join(curve.types)
    return f"{who} {', and '.join(found)} diameters" if found else f"{who}: no force stands out"


def _write_files(fit: TrackFit, directory: Path) -> list[Path]:
    make_folder(directory)
    report, picture, curve, cells, scenario = (directory / name for name in FILES)
    name = type(fit.potential).__name__ if fit.params else "free"
    content = {"format_version": FIT_VERSION, "potential": name}
    content |= {key: getattr(fit, key) for key in REPORTED} | {"units": vars(fit.units)}
    write_atomically(report, json.dumps(describe(content), indent=1).encode())
    exports.write_figure(fit.plot(), picture, dpi=110)
    exports.write_csv(_curve_columns(fit), curve, keep_numerals=True)
    # A scenario cannot hold the user's own class, and a fit that failed gets no scenario.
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
    import tomlkit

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
