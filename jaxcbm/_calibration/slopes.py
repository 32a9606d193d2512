"""The model near the best parameters: its mean over seeds, and its slopes."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.errors import CalibrationError
from .parameters import Point
from .runs import Job, Runner
from .search import Jacobian, Residuals
from .series import DataGroup, Series, Values

Axes: TypeAlias = Float[np.ndarray, "axes parameters"]  # the moves along which secants are taken

STANDARD_ERRORS = 3  # how far a secant reaches along each axis
NEAREST = 0.03  # but at least this, in logarithms
FARTHEST = 0.7  # and at most this
CLEAR = 2.2  # a secant must be so many times its noise
LENGTHENING = 3  # the factor on one that is not
MENDINGS = 3  # rounds in which faint directions get another secant
STRETCH = 0.05  # of the first size


def residuals_of(series: Series, values: Values) -> Residuals:
    """Model minus data, in units of the noise. A mean over no cells counts as 0."""
    return ((np.nan_to_num(values) - series.mean) / series.noise(series.mean))[series.fitted]


def weighted(
    series: Series, samples: Float[np.ndarray, "times measures samples"]
) -> Float[np.ndarray, "means samples"]:
    """Changes of the measures, as changes of the residuals."""
    return samples[series.fitted] / series.noise(series.mean)[series.fitted][:, None]


def values_at(
    runs: Runner,
    points: Sequence[Point],
    seeds: Sequence[int],
    groups: Sequence[DataGroup],
    whole: bool = False,
    stretch: float = 1.0,
) -> list[Float[np.ndarray, "seeds times measures"] | str]:
    """For each point, its runs or why one failed. The other groups' values are 0."""
    jobs = [Job(p, g, s, whole, stretch) for p in points for s in seeds for g in groups]
    results = iter(runs(jobs))
    found: list[np.ndarray | str] = []
    for _ in points:
        values = np.zeros((len(seeds), *runs.series.mean.shape))
        failure = ""
        for row in values:
            for group in groups:
                if isinstance(result := next(results), str):
                    failure = result
                else:
                    row[group.span] = result
        found.append(failure or values)
    return found


def replicas_at(
    runs: Runner,
    point: Point,
    seeds: Sequence[int],
    groups: Sequence[DataGroup],
    stretch: float = 1.0,
) -> Float[np.ndarray, "seeds times measures"]:
    """Whole runs, none of which may fail."""
    (values,) = values_at(runs, [point], seeds, groups, True, stretch)
    if isinstance(values, str):
        where = ", ".join(f"{n} = {v:g}" for n, v in runs.parameters.values(point).items())
        raise CalibrationError(f"the run{where and f' with {where}'} failed: {values}")
    return values


def axes_for(jacobian: Jacobian, variance: float) -> Axes:
    """Moves along the principal axes of the fit, each so long that it stands out from the runs'
    noise. Secants along the parameters would drown what the data determine poorly in that noise."""
    _, singular, axes = np.linalg.svd(np.vstack([jacobian, 0 * np.eye(jacobian.shape[1])]), False)
    lengths = STANDARD_ERRORS * np.sqrt(variance) / np.maximum(singular, 1e-100)
    return axes * np.clip(lengths, NEAREST, FARTHEST)[:, None]


class SlopePair(NamedTuple):
    """Of all measures by the logarithms of the parameters, from two independent sets of runs."""

    first: Float[np.ndarray, "times measures parameters"]
    second: Float[np.ndarray, "times measures parameters"]

    @property
    def mean(self) -> Float[np.ndarray, "times measures parameters"]:
        return (self.first + self.second) / 2

    @property
    def noise(self) -> Float[np.ndarray, "times measures parameters"]:
        """A sample of the error of the mean."""
        return (self.first - self.second) / 2


def slopes_along(runs: Runner, point: Point, axes: Axes, groups: Sequence[DataGroup]) -> SlopePair:
    """From one seed, so without a measure of their noise."""
    moves = _within_reach(axes)
    (slopes,) = _changes_along(runs, point, moves, groups, (0,)) @ np.linalg.inv(moves).T
    return SlopePair(slopes, slopes)


def _within_reach(moves: Axes) -> Axes:
    return moves * np.minimum(FARTHEST / np.linalg.norm(moves, axis=1, keepdims=True), 1)


def _changes_along(
    runs: Runner, point: Point, axes: Axes, groups: Sequence[DataGroup], seeds: Sequence[int]
) -> Float[np.ndarray, "seeds times measures axes"]:
    """A secant may pass a bound, but not a value at which runs fail."""
    ends = values_at(runs, [*(point + axes), *(point - axes)], seeds, groups, True)
    changes = []
    for up, down in zip(ends, ends[len(axes) :], strict=False):
        sides = 2 - isinstance(up, str) - isinstance(down, str)
        high, low = (
            replicas_at(runs, point, seeds, groups) if isinstance(end, str) else end
            for end in (up, down)
        )
        changes.append(np.nan_to_num(high - low) / max(sides, 1))
    return np.stack(changes, -1)


def clear_slopes(
    runs: Runner, point: Point, axes: Axes, groups: Sequence[DataGroup]
) -> tuple[Axes, SlopePair]:
    """Slopes that stand out from their noise in every direction, as far as runs can show that.

    Else noisy runs would pass for data that determine nothing. It is not enough that each secant
    stands out: the `axes` come from rough slopes, and a long one that is a little askew shows the
    same change as a short one. So each faint blend of them gets a longer secant of its own, on new
    seeds, and the slopes are fitted to all secants by least squares.

    Also returns axes along each of which the slopes have the noise of one secant.
    """
    moves = axes
    changes = _changes_along(runs, point, moves, groups, (0, 1))
    for added in range(MENDINGS + 1):
        slopes = SlopePair(*(changes @ np.linalg.pinv(moves).T))
        _, lengths, directions = np.linalg.svd(moves, full_matrices=False)
        axes = lengths[:, None] * directions
        along = weighted(runs.series, slopes.mean) @ axes.T
        _, signals, blends = np.linalg.svd(along, full_matrices=False)
        faint = blends[signals < CLEAR * noise_of(runs.series, slopes, axes)]
        if not len(faint) or added == MENDINGS:
            break
        more = _within_reach(LENGTHENING * faint @ axes)
        seeds = (2 * added + 2, 2 * added + 3)
        changes = np.concatenate([changes, _changes_along(runs, point, more, groups, seeds)], -1)
        moves = np.concatenate([moves, more])
    return axes, slopes


def noise_of(series: Series, slopes: SlopePair, axes: Axes) -> float:
    """Of the change of the residuals along one axis. Two seeds say little of it, so it is pooled
    over the axes."""
    noise = weighted(series, slopes.noise) @ axes.T
    return float(np.linalg.norm(noise) / np.sqrt(max(len(axes), 1)))


def slope_by_first_size(runs: Runner, point: Point) -> Values:
    """Of each group's measures, by its first size. It is 0 for a group that does not start so."""
    series = runs.series
    groups = [group for group in series.groups if group.size is not None]
    # A small ball must change by whole agents.
    fewest = min((len(runs.first_cells(group)) for group in groups), default=1)
    stretch = min(max(STRETCH, 1.5 / fewest), 0.2)
    up, down = (replicas_at(runs, point, (0, 1), groups, 1 + way * stretch) for way in (1, -1))
    slope = np.nan_to_num(up - down).mean(0)
    for group in groups:
        slope[group.span] /= slope[group.span.start, group.size] or np.inf
    return slope
