"""`calibrate`: checks the request, runs the fit and writes the results."""

import sys
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
from tqdm import tqdm

from .._core.arrays import replace
from .._core.checks import require_count, warn
from .._core.files import PathLike
from .._engine.prepare.events import with_event_values
from .._engine.prepare.setup import prepare_cells
from .._measures.columns import Column, columns_for
from .._scenarios import places
from .._scenarios.scenario import Scenario, from_text, read_scenario
from .._tables.observations import read_observations
from .._tables.sources import Source
from . import stages
from .inputs import names_files
from .journal import Journal, Request
from .outputs import remove_results, write_results
from .parameters import Parameters, Wanted, parameters_of
from .result import Calibration, calibration_of
from .runs import Runner
from .series import series_of

SEEDS = 8
QUIET_INTERVAL = 30  # seconds between two lines of progress, where there is no terminal


def calibrate(
    scenario: Scenario | PathLike,
    data: Source,
    params: Wanted = (),
    *,
    fit_on: str | Sequence[str] | None = None,
    profile: bool | Sequence[str] = False,
    seeds: int = SEEDS,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    columns: str | Mapping[str, str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Calibration:
    """Fits values of a scenario to measurements over time, and predicts those. It warns unless the
    fit converges.

    Each group of the data starts as a ball with its first measured size, at the time of that.

    Args:
        scenario: a `Scenario`, the path of a scenario file, or the name of a built-in one.
        data: a file, data frame or dict of columns, in the scenario's units. It has `time`, a
            column for each measure of `cbm.measure.table`, and optionally `group` and `replicate`.
            Rows at the same time are replicates, and empty fields are gaps.
        params: what to fit, by its place in the scenario, such as ["CellCycle.mean"]. Or a dict
            that gives each a start or (start, low, high), in its own unit. With none, it predicts.
            Default: ().
        fit_on: the groups to fit. The others are only predicted. By default all are fitted.
        profile: True for the profile likelihood of every parameter, or the names of some.
            Default: False.
        seeds: how many runs the model's mean is taken over. Default: 8.
        out: a folder for the results. It also keeps each run, so that the same call continues after
            an interruption. By default nothing is written.
        overwrite: whether `out` may hold something else, and is to start afresh. Default: False.
        progress: whether to show the runs and the misfit as it goes. Default: False.
        columns: which column is what, as {"time": "Day", "necrotic_radius": "eta*R"}. Columns and
            numbers may be multiplied and divided. By default they go by their names.
        delimiter, decimal, encoding, sheet: as for `read_cells`. By default they are detected.

    Returns:
        A `Calibration`. Print it for the report.

    Raises:
        CalibrationError: if a run fails at the first or the fitted values.
    """
    if not isinstance(scenario, Scenario):
        scenario = read_scenario(scenario)
    require_count("seeds", seeds, 2)
    parameters = parameters_of(scenario, params)
    units = {name: c.unit(scenario.units) for name, c in _measurable(scenario).items()}
    units["time"] = scenario.units.time
    groups = [fit_on] if isinstance(fit_on, str | int) else fit_on
    request = Request(
        scenario=scenario.text,
        folder=str(scenario.folder.resolve()) if names_files(scenario) else ".",
        precision=jax.dtypes.canonicalize_dtype(float).name,
        data=read_observations(data, units, columns, delimiter, decimal, encoding, sheet),
        parameters=parameters.each,
        fit_on=None if groups is None else tuple(map(str, groups)),
        seeds=seeds,
        profile=_profiled(scenario, parameters, profile),
    )
    return carry_out(request, None if out is None else Path(out), overwrite, progress)


def carry_out(request: Request, out: Path | None, overwrite: bool, progress: bool) -> Calibration:
    scenario = from_text(request.scenario, Path(request.folder))
    parameters = Parameters(request.parameters)
    series = series_of(request.data, _measurable(scenario), scenario, request.fit_on)
    if parameters.each and series.fitted.sum() <= len(parameters.each):
        raise ValueError(
            f"{series.fitted.sum()} means besides the first sizes cannot determine "
            f"{len(parameters.each)} parameters and their errors. Fit fewer, or give more times"
        )
    journal = Journal()
    with tqdm(
        bar_format="{desc}: {n} runs in {elapsed}{postfix}" + ("" if _has_terminal() else "\n"),
        desc="compiling",
        disable=not progress,
        mininterval=0.1 if _has_terminal() else QUIET_INTERVAL,
        miniters=1,
    ) as bar:
        runs = Runner(scenario, parameters, series, journal, bar)
        # Only now, so that a mistake in the input leaves the folder as it was.
        if out is not None:
            journal.keep_in(out, request, runs.inputs, overwrite)
            if not journal:
                remove_results(out)
        if parameters.each:
            outcome = stages.fitted(runs, request.seeds, request.profile)
        else:
            outcome = stages.predicted(runs, request.seeds)
    result = calibration_of(scenario, parameters, series, outcome, len(runs.used))
    if out is not None:
        write_results(result, out)
    if not result.converged:
        warn("the calibration did not converge")
    return result


def _has_terminal() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def _measurable(scenario: Scenario) -> dict[str, Column]:
    """The measures that the scenario offers, including per-cell values that its events add."""
    cells = scenario.make_cells()
    tissue = with_event_values(scenario.model, prepare_cells(scenario.model, cells)[0])
    state = {name: values.T for name, values in tissue.shown_values().items()}
    return columns_for(replace(cells, state=state))


def _profiled(
    scenario: Scenario, parameters: Parameters, profile: bool | Sequence[str]
) -> tuple[str, ...]:
    if profile and not parameters.each:
        raise ValueError("a profile likelihood needs parameters to fit")
    if isinstance(profile, bool):
        return tuple(parameters.names) if profile else ()
    document = tomllib.loads(scenario.text)
    names = {places.find(document, name).keys: name for name in parameters.names}
    wanted = {
        n: places.find(document, n).keys
        for n in ([profile] if isinstance(profile, str) else profile)
    }
    for name, keys in wanted.items():
        if keys not in names:
            raise ValueError(f"{name} has no profile, since it is not among {parameters.names}")
    return tuple(names[keys] for keys in wanted.values())
