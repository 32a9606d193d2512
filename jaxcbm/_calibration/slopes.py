"""The model near the best parameters: its mean over seeds, and its Jacobian from secants."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.errors import CalibrationError
from .parameters import Point
from .runs import Job, Runner
from .search import Jacobian, Residuals
from .series import DataGroup, Series, Values

Axes: TypeAlias = Float[np.ndarray, "axes parameters"]  # each row is the step of one secant

STANDARD_ERRORS = 3  # a secant's step to each side, in standard errors of the fit along its axis
NEAREST = 0.03  # the shortest such step, in the parameters' logarithms
FARTHEST = 0.7  # the longest
CLEAR = 2.2  # the signal-to-noise ratio that each direction needs
LENGTHENING = 3  # the factor on the step along a direction that falls short of it
RETRIES = 3  # the most rounds of such longer secants
STRETCH = 0.05  # the step of the secant in a group's first size, as a share of that size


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
    """Runs that go to the end however large they grow. Raises if one fails."""
    (values,) = values_at(runs, [point], seeds, groups, True, stretch)
    if isinstance(values, str):
        where = ", ".join(f"{n} = {v:g}" for n, v in runs.parameters.values(point).items())
        raise CalibrationError(f"the run{where and f' with {where}'} failed: {values}")
    return values


def axes_for(jacobian: Jacobian, variance: float) -> Axes:
    """Secant steps along the Jacobian's singular vectors, each long enough to rise above the runs'
    noise. With one secant per parameter, that noise would swamp weakly determined directions."""
    _, singular, axes = np.linalg.svd(np.vstack([jacobian, 0 * np.eye(jacobian.shape[1])]), False)
    lengths = STANDARD_ERRORS * np.sqrt(variance) / np.maximum(singular, 1e-100)
    return axes * np.clip(lengths, NEAREST, FARTHEST)[:, None]


class SlopePair(NamedTuple):
    """Two independent estimates of the measures' Jacobian in the logarithms of the parameters."""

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
    """Central differences, or one-sided ones where a run fails. They ignore the bounds."""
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
    """A Jacobian with a signal-to-noise ratio of `CLEAR` in each direction, if runs can give that.

    Otherwise noisy runs would look like data that determine nothing. A good ratio for each secant
    is not enough: the `axes` come from a rough Jacobian, so a long step along a weak direction may
    mostly measure a strong one. So each singular direction with a poor ratio gets a longer secant
    on new seeds, and the Jacobian is fitted to all secants by least squares.

    Also returns steps along each of which that Jacobian has the noise of a single secant.
    """
    moves = axes
    changes = _changes_along(runs, point, moves, groups, (0, 1))
    for added in range(RETRIES + 1):
        slopes = SlopePair(*(changes @ np.linalg.pinv(moves).T))
        _, lengths, directions = np.linalg.svd(moves, full_matrices=False)
        axes = lengths[:, None] * directions
        along = weighted(runs.series, slopes.mean) @ axes.T
        _, signals, singular_vectors = np.linalg.svd(along, full_matrices=False)
        weak = singular_vectors[signals < CLEAR * noise_of(runs.series, slopes, axes)]
        if not len(weak) or added == RETRIES:
            break
        more = _within_reach(LENGTHENING * weak @ axes)
        seeds = (2 * added + 2, 2 * added + 3)
        changes = np.concatenate([changes, _changes_along(runs, point, more, groups, seeds)], -1)
        moves = np.concatenate([moves, more])
    return axes, slopes


def noise_of(series: Series, slopes: SlopePair, axes: Axes) -> float:
    """The RMS error of the residuals' change along one axis. It is pooled over the axes, since two
    seeds estimate it poorly."""
    noise = weighted(series, slopes.noise) @ axes.T
    return float(np.linalg.norm(noise) / np.sqrt(max(len(axes), 1)))


def slope_by_first_size(runs: Runner, point: Point) -> Values:
    """The derivative of each group's measures in its first size, or 0 if none was measured."""
    series = runs.series
    groups = [group for group in series.groups if group.size is not None]
    # The step must add or remove at least one agent, even in a small ball.
    fewest = min((len(runs.first_cells(group)) for group in groups), default=1)
    stretch = min(max(STRETCH, 1.5 / fewest), 0.2)
    up, down = (replicas_at(runs, point, (0, 1), groups, 1 + way * stretch) for way in (1, -1))
    slope = np.nan_to_num(up - down).mean(0)
    for group in groups:
        slope[group.span] /= slope[group.span.start, group.size] or np.inf
    return slope
