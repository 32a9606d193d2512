"""`sweep`: every combination of some values, on several seeds, as one table."""

import dataclasses
import itertools
import math
import os
import shutil
import tomllib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._core.checks import require_choice, require_count
from .._core.files import PathLike
from .._engine.prepare.available import available_bytes
from .._measures.columns import DERIVED, WOUND
from .._scenarios import places
from .._scenarios.scenario import Scenario, from_text, read_scenario
from .._trials.inputs import digest_of_arm, names_files
from .._trials.measurable import example_cells, measurable
from .._trials.workers import progress_bar
from .runs import CONDITION, Job, Outcome, Runs
from .sweep_folder import Folder, Request, key_of

Table = dict[str, np.ndarray]

ERROR = "error"  # the column that says why a run failed
CORNERS = 16  # of the grid, by which the buffers are sized
GROWTH = 4  # that they have room for. A larger one compiles once more
# Bytes for each number of the table: in memory while it is written, and in the files.
IN_MEMORY = 100
ON_DISK = 40
PER_RUN = 1000  # bytes in memory, besides its rows


def sweep(
    scenario: Scenario | PathLike,
    values: Mapping[str, Collection[Any]],
    seeds: int | Sequence[int] | None = None,
    *,
    measures: str | Sequence[str] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    devices: Sequence[jax.Device] | None = None,
    share: tuple[int, int] = (0, 1),
) -> Table:
    """Runs a scenario with every combination of some values, and measures each run.

    The runs share their compiled code. On a GPU they go side by side.

    Args:
        scenario: a `Scenario`, the path of a scenario file, or the name of a built-in one.
        values: lists by their place in the scenario, in its units, such as {"Death.rate": [0, 1]}.
            The name "condition" takes names of the scenario's conditions.
        seeds: a list, or a number n for range(n). By default only the scenario's own.
        measures: names of columns of `cbm.measure.table`, or of the scenario's own measures. By
            default all the usual ones, and its own.
        out: a folder for the table and a figure. It also keeps each run, so that the same call
            continues after an interruption. By default nothing is written.
        overwrite: whether `out` may hold something else, and is to start afresh. Default: False.
        progress: whether to show how many runs are done. Default: False.
        devices: a list of JAX devices that share out the runs. By default one makes them all.
        share: (k, n) makes every n-th run from the k-th on, counted from 0. It is for n processes
            with one `out`, of which the last to finish writes the table. Default: (0, 1).

    Returns:
        A dict of columns: each name, "seed", "time" and the measures, with a row for each frame of
        each run and for its end. A run that fails has one row, with its reason under "error".

    Raises:
        MemoryError: before any run, if the table would not fit in memory or on the disk.

    Example:
        >>> start = cbm.read_scenario("spheroid", {"t_end": 30.0})
        >>> table = cbm.sweep(start, {"CellCycle.mean": [20.0, 40.0]}, measures="count")
        >>> table["time"].tolist()
        [0.0, 12.0, 24.0, 30.0, 0.0, 12.0, 24.0, 30.0]
    """
    if not isinstance(scenario, Scenario):
        scenario = read_scenario(scenario)
    _require_names(scenario, values)
    if seeds is None:
        seeds = [scenario.run.get("seed", 0)]
    elif not isinstance(seeds, Collection):
        require_count("seeds", seeds)
        seeds = range(seeds)
    names = _measure_names(scenario, measures)
    folder = None if out is None else Path(out)
    _require_room(scenario, [*map(len, values.values()), len(seeds)], len(names), folder)
    for seed in seeds:
        require_count("a seed", seed, 0, 2**32 - 1)
    request = Request(
        scenario=scenario.text,
        folder=str(scenario.folder.resolve()) if names_files(scenario) else ".",
        precision=jax.dtypes.canonicalize_dtype(float).name,
        values={name: list(map(_plain, own)) for name, own in values.items()},
        seeds=[int(seed) for seed in seeds],
        measures=names,
    )
    return carry_out(request, folder, overwrite, progress, devices or (), share)


def carry_out(
    request: Request,
    out: Path | None,
    overwrite: bool,
    progress: bool,
    devices: Sequence[jax.Device],
    share: tuple[int, int],
) -> Table:
    require_count("the number of shares", share[1])
    require_count("a share's number", share[0], 0, share[1] - 1)
    if overwrite and share[1] > 1:
        raise ValueError("a share would overwrite the others' runs. Remove the folder instead")
    scenario = from_text(request.scenario, Path(request.folder))
    known = measurable(scenario, example_cells(scenario), {}, request.measures)
    jobs = _jobs(request.values, request.seeds)
    keys = list(map(key_of, jobs))
    with progress_bar(progress, len(jobs[share[0] :: share[1]])) as bar:
        runs = Runs(scenario, [known[name] for name in request.measures], bar)
        runs.size_buffers_for(_corners(request), GROWTH)
        folder = Folder(out, share[0])
        # Only now, so that a mistake in the input leaves the folder as it was.
        folder.open(dataclasses.replace(request, inputs=_inputs(scenario)), overwrite)
        done = folder.outcomes()
        missing = [k for k in range(share[0], len(jobs), share[1]) if keys[k] not in done]
        bar.set_description_str("sweeping")
        bar.update(bar.total - len(missing))
        runs.make(
            [jobs[k] for k in missing],
            lambda k, found: folder.add(keys[missing[k]], found),
            devices,
        )
    done = folder.outcomes()
    finished = [(job, done[key]) for job, key in zip(jobs, keys, strict=True) if key in done]
    table = _table(request, finished)
    if len(finished) == len(jobs):
        folder.write(table, scenario.units)
    return table


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _require_names(scenario: Scenario, values: Mapping[str, Collection[Any]]) -> None:
    if not isinstance(values, Mapping):
        raise TypeError(f'values must be a dict such as {{"Death.rate": [0, 1]}}, got {values!r}')
    document = tomllib.loads(scenario.text)
    seen: dict[places.Keys, str] = {}
    for name, own in values.items():
        if isinstance(own, str | Mapping) or not isinstance(own, Collection) or not len(own):
            raise TypeError(f"{name} needs a list of one or more values, got {own!r}")
        if name == CONDITION:
            for condition in own:
                scenario.under(condition)
            continue
        keys, entry = places.change(document, name, 0)
        if keys == ("run", "seed"):
            raise ValueError("a sweep takes its seeds as seeds= (--seeds), not among its values")
        keys += tuple(entry) if isinstance(entry, dict) else ()  # one type's share of a value
        if name in ("time", ERROR) or seen.setdefault(keys, name) != name:
            raise ValueError(f"{name!r} is named twice, or is a column already")


def _measure_names(scenario: Scenario, measures: str | Sequence[str] | None) -> list[str]:
    names = [measures] if isinstance(measures, str) else list(dict.fromkeys(measures or ()))
    known = measurable(scenario, example_cells(scenario), {}, names)
    for name in names:
        require_choice("measure", name, known)
    names = names or [name for name in known if name not in (*DERIVED, *WOUND)]
    if clash := {"seed", ERROR, CONDITION}.intersection(names):
        raise ValueError(f"the measure {clash.pop()!r} has the name of another column. Rename it")
    return names


def _require_room(scenario: Scenario, lengths: list[int], measures: int, out: Path | None) -> None:
    runs = math.prod(lengths)
    if not runs:
        raise ValueError("a sweep needs one or more seeds")
    rows = runs * (len(scenario.options().get("save_at", ())) + 1)
    numbers = rows * (len(lengths) + measures + 2)
    memory = available_bytes(jax.local_devices(backend="cpu")[0])
    needs = {"memory": (IN_MEMORY * numbers + PER_RUN * runs, memory)}
    if out is not None:
        place = next(path for path in (out, *out.absolute().parents) if os.path.exists(path))
        needs["disk space"] = (ON_DISK * numbers, shutil.disk_usage(place).free)
    for what, (needed, room) in needs.items():
        if needed > room:
            raise MemoryError(
                f"this sweep is too large: its {runs:,} runs give up to {rows:,} rows, which need "
                f"about {needed / 1e9:.3g} GB of {what}, and there are {room / 1e9:.3g} GB. Use "
                "fewer values, seeds, frames or measures"
            )


def _jobs(values: Mapping[str, Sequence[Any]], seeds: Sequence[int]) -> list[Job]:
    grid = (dict(zip(values, own, strict=True)) for own in itertools.product(*values.values()))
    return [Job(combination, seed) for combination in grid for seed in seeds]


def _corners(request: Request) -> list[Job]:
    """Some of the combinations of each list's first, middle and last value."""
    ends = ({0, len(own) // 2, len(own) - 1} for own in request.values.values())
    each = zip(request.values.items(), ends, strict=True)
    jobs = _jobs({n: [own[k] for k in sorted(at)] for (n, own), at in each}, request.seeds[:1])
    return [jobs[k] for k in np.unique(np.linspace(0, len(jobs) - 1, CORNERS, dtype=int))]


def _inputs(scenario: Scenario) -> str | None:
    return digest_of_arm(scenario, scenario.make_cells()) if names_files(scenario) else None


def _table(request: Request, finished: Sequence[tuple[Job, Outcome]]) -> Table:
    blocks = [_rows(outcome, len(request.measures)) for _, outcome in finished]
    repeats = np.array(list(map(len, blocks)), int)
    table = {
        name: _column([job.values[name] for job, _ in finished]).repeat(repeats)
        for name in request.values
    }
    table["seed"] = np.array([job.seed for job, _ in finished], int).repeat(repeats)
    measured = np.vstack([np.zeros((0, 1 + len(request.measures))), *blocks])
    table |= dict(zip(["time", *request.measures], measured.T, strict=True))
    reasons = [outcome if isinstance(outcome, str) else "" for _, outcome in finished]
    return table | {ERROR: np.array(reasons, object).repeat(repeats)}


def _rows(outcome: Outcome, measures: int) -> np.ndarray:
    if isinstance(outcome, str):
        return np.full((1, 1 + measures), np.nan)
    ends_on_a_frame = len(outcome) > 1 and math.isclose(*outcome[-2:, 0], rel_tol=1e-6)
    return outcome[:-1] if ends_on_a_frame else outcome


def _column(values: list[Any]) -> np.ndarray:
    """Anything but numbers, such as a schedule, stands as text."""
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)
    return np.array(list(map(str, values)), object)
