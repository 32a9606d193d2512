"""The derivatives of a group's measures at all its times."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._trials import derivatives
from .._trials.buffers import Buffers
from .series import Series
from .setups import Job, Setups


def require_derivative(setups: Setups, series: Series, job: Job, places: Sequence[str]) -> None:
    frames = series.time[job.group.span]
    derivatives.require_derivative(*_run_by_values(setups, job, frames, places))


def derivative(
    setups: Setups, series: Series, job: Job, places: Sequence[str], buffers: Buffers
) -> Float[np.ndarray, "times measures places"]:
    """By the values at these `places`.

    It is taken at the times of the data. In between it only serves the bands, and is interpolated.
    """
    span = job.group.span
    times = series.time[span]
    asked = times[series.asked[span].any(1)]
    # The last time is repeated, so that all groups have as many frames, and share their code.
    most = max(series.asked[group.span].any(1).sum() for group in series.groups)
    frames = np.pad(asked, (0, most - len(asked)), "edge")
    measuring = derivatives.Measuring(
        series.columns,
        setups.first_cells(job).type_names,
        setups.scenario(job).model.periodic,
        lambda table: table[: len(asked)],
        len(asked) * len(series.columns),
    )
    run = _run_by_values(setups, job, frames, places)
    slopes = np.nan_to_num(derivatives.derivative(*run, measuring, buffers)[1])
    if asked[0] > times[0]:  # no parameter has acted yet at the start
        asked = np.concatenate([times[:1], asked])
        slopes = np.concatenate([np.zeros_like(slopes[:1]), slopes])
    return np.apply_along_axis(functools.partial(np.interp, times, asked), 0, slopes)


def _run_by_values(
    setups: Setups, job: Job, frames: Float[np.ndarray, " frames"], places: Sequence[str]
) -> tuple[derivatives.Prepare, dict[str, float]]:
    values = {place: setups.values(job)[place] for place in places}
    return lambda traced: setups.prepared(setups.scenario(job, traced), job, frames), values
