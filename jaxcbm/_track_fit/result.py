"""What a fit to tracks returns, and its report."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.cells import Cells
from .._core.files import PathLike
from .._core.units import Units, amount
from .._engine.model import Model
from .._mechanics.potential import Potential
from .._tables.tracks import Tracks
from .families import SECANT, Family, Named
from .held_out import Moves
from .recording import Recording
from .sisters import WithSisters, extra_move
from .solve import Solution
from .sweep import Setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS = 121  # of a curve
WORSE = 1.03  # a law that leaves so many times the squared moves is wrong
INTEGRATION = 0.005  # the share by which steps at the default tolerance may shift a parameter
LITTLE = 0.2  # of the motion
PERSISTENT = 4  # standard errors by which moves must follow each other to be pointed out
VERDICTS = {
    "converged": "converged",
    "max_steps": "did not converge. Fit fewer parameters, or give other values to start from",
    "misfit": "predicts the moves worse than no force does. Free or change the values that were "
    "held, or fit the potential 'free'",
    "flat": "found no pair of cells on which the parameters bear. Check the cells' radius",
}


class ForceCurve(NamedTuple):
    """A fitted force between two cells of diameter 1.

    Attributes:
        types: the pair of cell types, or None for all cells.
        r: distances, in diameters, from the closest pairs that are common to the cutoff.
        force: g at each, in diameters per time. It is negative where cells repel.
        low, high: the ends of the 95% interval at each.
    """

    types: tuple[str, str] | None
    r: Float[np.ndarray, " points"]
    force: Float[np.ndarray, " points"]
    low: Float[np.ndarray, " points"]
    high: Float[np.ndarray, " points"]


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
        return self.status == "converged"

    @property
    def verdict(self) -> str:
        return VERDICTS[self.status]

    @property
    def model(self) -> Model:
        """The fitted law with the fitted random motion, ready to simulate."""
        return Model(self.potential, noise=self.noise or None)

    def plot(self) -> "Figure":
        """The force with its band, and observed against predicted moves."""
        from .figures import force_and_moves

        return force_and_moves(self)

    def save(self, directory: PathLike) -> list[Path]:
        """Writes the report, the figure, the curve, and a scenario that runs the fitted model.

        Args:
            directory: where. Files of the same names are replaced.
        """
        from .outputs import write_results

        return write_results(self, Path(directory))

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
        for name, deviation in zip(_ERRORS, self.localization_error[::2], strict=False):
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


_ERRORS = ("localization_error", "localization_error_z")


def _shape(curve: ForceCurve) -> str:
    """Where the band is clear of 0."""
    found = []
    for verb, clear in (("repel", curve.high < 0), ("attract", curve.low > 0)):
        edges = np.flatnonzero(np.diff(clear, prepend=False, append=False)).reshape(-1, 2)
        spans = [f"from {curve.r[a]:.2f} to {curve.r[b - 1]:.2f}" for a, b in edges if b - a > 2]
        found += [f"{verb} {' and '.join(spans)}"] * bool(spans)
    who = "cells" if curve.types is None else " and ".join(curve.types)
    return f"{who} {', and '.join(found)} diameters" if found else f"{who}: no force stands out"


def _pair_force(setting: Setting) -> Family:
    family = setting.family
    return family.pair_force if isinstance(family, WithSisters) else family


def result_of(
    tracks: Tracks, setting: Setting, solution: Solution, moves: Moves, notes: list[str]
) -> TrackFit:
    from scipy import stats

    recording = setting.recording
    family = _pair_force(setting)
    p = len(solution.values)
    own = len(family.start)
    errors = np.sqrt(np.maximum(np.diag(solution.covariance), 0))
    errors[:p][(solution.step.blind**2).sum(0) > 0.01] = np.inf
    errors[:own] = np.hypot(
        errors[:own], INTEGRATION * setting.accuracy**2 * family.sizes(solution.values[:own])
    )
    errors[:own][~np.repeat(family.met, own // family.curves)] = np.inf
    is_worse = solution.sums.square > WORSE * solution.sums.square_at_rest
    status = "misfit" if solution.status == "converged" and is_worse else solution.status
    errors *= 1 if status == "converged" else np.nan
    errors[p:-1] *= np.nan if _persists(setting, solution) else 1
    quantile = float(stats.t.ppf(0.975, solution.equations.freedom))
    unknowns = np.append(solution.values, solution.variances)
    lowest = np.append(family.lowest(), np.zeros(len(unknowns) - own))
    ends = np.stack(
        [np.maximum(unknowns - quantile * errors, lowest), unknowns + quantile * errors], 1
    )
    names = family.labels if isinstance(family, Named) else []
    intervals = dict(zip(names, ends, strict=False))
    intervals["noise"] = ends[-1] / (2 * recording.interval)
    intervals |= dict(zip(_ERRORS, np.sqrt(ends[p:-1]), strict=False))
    by_axis = np.zeros(tracks.positions.shape[2])
    by_axis[recording.axes] = np.sqrt(solution.variances[:-1] @ setting.groups)
    held_out = moves.explained(moves.held_out)
    return TrackFit(
        potential=family.potential(solution.values[:own]),
        params=dict(zip(names, solution.values.tolist(), strict=False)),
        stderr=dict(zip(names, errors.tolist(), strict=False)),
        noise=float(solution.variances[-1] / (2 * recording.interval)),
        localization_error=tuple(by_axis.tolist()),
        intervals={name: (float(low), float(high)) for name, (low, high) in intervals.items()},
        curves=_curves(family, solution, quantile * np.where(np.isfinite(errors[:own]), 1, np.nan)),
        explained=moves.explained(moves.fitted),
        held_out=held_out,
        observed=moves.observed,
        predicted=moves.held_out if math.isfinite(held_out) else moves.fitted,
        counted=len(solution.sums.terms),
        status=status,
        confounded=tuple(
            tuple(name for name, share in zip(names, direction, strict=False) if share**2 > 0.01)
            for direction in solution.step.blind
            if (direction[: len(names)] ** 2 > 0.01).any()
        ),
        history=np.array(solution.history),
        notes=(*notes, *_doubts(setting, solution, held_out)),
        cells=_first_cells(tracks, recording),
        duration=float(np.ptp(recording.ts)),
        units=tracks.units,
    )


def _curves(family: Family, solution: Solution, quantiles: np.ndarray) -> tuple[ForceCurve, ...]:
    """`quantiles` is NaN for a parameter without an error, and then its curve has no band."""
    p = len(quantiles)
    values = solution.values[:p]
    cutoff = family.cutoff(values)
    r = np.linspace(min(family.closest, 0.9 * cutoff), cutoff, POINTS)
    forces = family.forces(values, r)
    secants = SECANT * family.sizes(values)
    slopes = np.array([family.forces(values + move, r) - forces for move in np.diag(secants)])
    slopes /= secants[:, None, None]
    variances = np.einsum("pcr,pq,qcr->cr", slopes, solution.covariance[:p, :p], slopes)
    widths = (
        np.sqrt(np.maximum(variances, 0)) * quantiles.reshape(family.curves, -1).max(1)[:, None]
    )
    pairs: Sequence[tuple[str, str] | None] = [None] if family.pairs is None else family.pairs
    each = zip(pairs, forces, widths, strict=True)
    return tuple(ForceCurve(pair, r, g, g - width, g + width) for pair, g, width in each)


def _persists(setting: Setting, solution: Solution) -> bool:
    """Whether moves follow each other clearly more than the model has it."""
    sums = solution.sums
    p = len(solution.values)
    lagged = sums.terms[:, p:-1].sum()
    spread = np.sqrt(solution.equations.scatter[p:-1, p:-1].sum())
    is_noisy = sums.square > (0.01 * setting.recording.diameter) ** 2
    return bool(
        is_noisy and lagged > max(PERSISTENT * spread, 0.05 * sums.square * len(sums.terms))
    )


def _doubts(setting: Setting, solution: Solution, held_out: float) -> list[str]:
    doubts = []
    if _persists(setting, solution):
        doubts.append(
            "Cells keep their direction from frame to frame, as crawling cells do and the model's "
            "random motion does not. That hides the localisation error, so it comes out too small, "
            "and the force is an effective one"
        )

    law = _pair_force(setting)
    if isinstance(law, Named) and law.fits_a_jump(solution.values[: len(law.start)]):
        doubts.append(
            "This law jumps at its cutoff, so the cutoff's fit may depend on its start, and its "
            "interval is too narrow"
        )
    if isinstance(setting.family, WithSisters):
        move = extra_move(setting.recording, solution)
        doubts.append(
            f"In their first frame, sisters move by {move:.2g} diameters otherwise than the pair "
            "force has it, as where a spindle still pushes. That is fitted apart: it is in the "
            "shares explained, but not in the curve or the scenario"
        )
    if held_out < LITTLE:
        doubts.append(
            "Most of this motion is not explained by pair forces between the tracked cells"
        )
    if setting.steps.mean() > 40:
        doubts.append(
            "At this stiffness most contacts relax long before the next frame, so the result rests "
            "on the slowest motions. Frames that follow each other more closely would tell more"
        )
    return doubts


def _first_cells(tracks: Tracks, recording: Recording) -> Cells:
    seen = np.flatnonzero(recording.seen(0))
    names = recording.type_names
    is_numbered = all(map(str.isdecimal, names))
    types = np.array(
        list(map(int, names)) if is_numbered else names, None if is_numbered else object
    )
    return Cells(
        np.asarray(tracks.positions)[0, seen],
        recording.radii[0, seen],
        types[recording.kind[seen]],
        recording.fixed[seen],
        type_names=() if is_numbered else names,
    )
