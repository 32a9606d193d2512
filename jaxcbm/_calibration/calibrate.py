"""`calibrate`: checks the request, runs the fit and writes the results."""

import functools
import json
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from .._core.checks import require_count, require_flags, warn
from .._core.files import PathLike
from .._core.population.cells import Cells
from .._core.typing import Number
from .._measurements.groups import label_name
from .._measurements.meanings import vocabulary_of
from .._measurements.reader import Observations, read_observations
from .._measures.columns import OwnMeasure
from .._scenarios import places
from .._scenarios.scenario import Scenario, from_text, read_scenario
from .._tables.sources import Source
from .._trials.inputs import digest_of_all, names_files
from .._trials.measurable import example_cells, measurable
from .._trials.wanted import Wanted
from .._trials.workers import progress_bar
from . import stages
from .arms import arms_of, group_names
from .journal import Journal, Request
from .outputs import remove_results, write_results
from .parameters import Levels, Parameters, Point, parameters_of
from .posterior.chains import require_libraries
from .posterior.prior import JointPrior
from .posterior.rounds import posterior_of
from .result import Calibration, calibration_of
from .runs import Runner
from .series import Series, fitted_groups, series_of
from .setups import Job, Setups

SEEDS = 8
MOST_DRAWS = 100_000


def calibrate(
    scenario: Scenario | PathLike,
    data: Source,
    params: Wanted | bool = (),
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
    measure: str | None = None,
    measures: Mapping[str, OwnMeasure] | None = None,
    secants: bool = False,
    posterior: int = 0,
) -> Calibration:
    """Fits values of a scenario to measurements over time, and predicts those. It warns unless the
    fit converges.

    Each group of the data runs with the values of its conditions. It starts from its first measured
    size or profile, or with only an endpoint from the scenario's cells.

    Args:
        scenario: a `Scenario`, the path of a scenario file, or the name of a built-in one.
        data: a file, data frame or dict of columns, as for `read_measurements`. It has `time`, a
            column for each measure of `cbm.measure.table`, and optionally `group`, `replicate` and
            the place in a profile. Rows at the same time are replicates, and empty fields are gaps.
        params: what to fit, by its place in the scenario, such as ["CellCycle.mean"]. Or a dict
            that gives each a start or (start, low, high), in its own unit. "NAME@group" is fitted
            for each group, and "NAME@line" for each label in that column. True takes the scenario's
            list under [fit]. With none, it predicts. Default: ().
        fit_on: the groups to fit. The others are only predicted. By default all are fitted.
        profile: True for the profile likelihood of every parameter, or the names of some.
            Default: False.
        seeds: how many runs the model's mean is taken over. Default: 8.
        out: a folder for the results. It also keeps each run, so that the same call continues after
            an interruption. By default nothing is written.
        overwrite: whether `out` may hold something else, and is to start afresh. Default: False.
        progress: whether to show the runs and the misfit as it goes. Default: False.
        columns: which column is what, as {"time": "Day", "necrotic_radius": "eta*R"}. Columns and
            numbers may be multiplied and divided. {"Death.rate": "hazard"} sets that value for each
            group. By default they go by their names.
        delimiter, decimal, encoding, sheet: as for `read_cells`. By default they are detected.
        measure: as for `read_measurements`, what a table with a column for each well holds.
            Default: None.
        measures: your own, by the names of their columns: each a formula of other measures, or a
            function of the cells that gives one number. By default only the scenario's.
        secants: whether all parameters get secants in place of derivatives. That compiles less, and
            on a CPU it is often quicker. Default: False.
        posterior: how many draws to take from the posterior, under the scenario's priors. The bands
            then come from those. It needs the `posterior` extra. Default: 0.

    Returns:
        A `Calibration`. Print it for the report.

    Raises:
        CalibrationError: if a run fails at the first or the fitted values.
    """
    if not isinstance(scenario, Scenario):
        scenario = read_scenario(scenario)
    require_count("seeds", seeds, 2)
    require_count("posterior", posterior, 0, MOST_DRAWS)
    require_flags(calibrate, {"secants": secants})
    if params is True and not scenario.suggested:
        raise ValueError("the scenario has no list of params under [fit], so name what to fit")
    own = dict(measures or {})
    known = functools.partial(measurable, scenario, example_cells(scenario), own)
    vocabulary = vocabulary_of(columns, known, functools.partial(_is_value, scenario))
    text = (delimiter, decimal, encoding, sheet)
    observations = read_observations(data, scenario.units, vocabulary, measure, *text)
    given = [fit_on] if isinstance(fit_on, str | int) else fit_on
    names = None if given is None else tuple(map(str, given))
    levels = _levels(observations, fitted_groups(observations, group_names(observations), names))
    wanted = (scenario.suggested if params else ()) if isinstance(params, bool) else params
    parameters = parameters_of(scenario, wanted, arms_of(scenario, observations), levels)
    request = Request(
        scenario=scenario.text,
        folder=str(scenario.folder.resolve()) if names_files(scenario) else ".",
        precision=jax.dtypes.canonicalize_dtype(float).name,
        data=observations,
        parameters=parameters.each,
        fit_on=names,
        seeds=seeds,
        profile=_profiled(scenario, parameters, profile),
        secants=secants,
        posterior=posterior,
        measures={name: given if isinstance(given, str) else None for name, given in own.items()},
    )
    functions = {name: given for name, given in own.items() if not isinstance(given, str)}
    return carry_out(request, None if out is None else Path(out), overwrite, progress, functions)


def carry_out(
    request: Request,
    out: Path | None,
    overwrite: bool,
    progress: bool,
    functions: Mapping[str, Callable[[Cells], Number]] = {},
) -> Calibration:
    """`functions` are the measures that a request cannot hold."""
    if missing := [n for n, text in request.measures.items() if not text and n not in functions]:
        raise ValueError(
            f"the measure {missing[0]!r} is a Python function. Continue by calling cbm.calibrate "
            "as before"
        )
    scenario = from_text(request.scenario, Path(request.folder))
    parameters = Parameters(request.parameters)
    own = {name: text or functions[name] for name, text in request.measures.items()}
    cells = example_cells(scenario)
    known = measurable(scenario, cells, own, request.data.measures)
    arms = arms_of(scenario, request.data)
    fitted = fitted_groups(request.data, list(arms), request.fit_on)
    series = series_of(request.data, known, arms, fitted, bool(parameters.each))
    _require_enough(series, parameters)
    setups = Setups(
        scenario, arms, parameters, series, bool(parameters.each and not request.secants)
    )
    prior = JointPrior(scenario, parameters) if request.posterior else None
    if prior:
        require_libraries()
    journal = Journal()
    with progress_bar(progress) as bar:
        runs = Runner(setups, parameters, series, journal, bar)
        # Only now, so that a mistake in the input leaves the folder as it was.
        if out is not None:
            inputs = digest_of_all(runs.inputs.values(), functions.values(), cells)
            journal.keep_in(out, request, inputs, overwrite)
            if not journal:
                remove_results(out)
        if parameters.each:
            start = _best_inherited(runs, journal)
            outcome = stages.fitted(runs, start, request.seeds, request.profile, request.secants)
        else:
            outcome = stages.predicted(runs, request.seeds)
        drawn = posterior_of(runs, prior, outcome, request.posterior) if prior else None
    result = calibration_of(scenario, runs, outcome, drawn)
    if out is not None:
        write_results(result, out)
    if not result.converged:
        warn("the calibration did not converge")
    return result


def _require_enough(series: Series, parameters: Parameters) -> None:
    # Smoothing leaves a free curve only its height and its slope for certain.
    unknowns = len(parameters.each) - sum(max(k.sum() - 2, 0) for k in parameters.curves.values())
    if parameters.each and series.fitted.sum() <= unknowns:
        raise ValueError(
            f"{series.fitted.sum()} means besides the first sizes cannot determine "
            f"{unknowns} parameters and their errors. Fit fewer, or give more times"
        )


def _best_inherited(runs: Runner, journal: Journal) -> Point:
    """Where an earlier release's search had got to, or else the start."""
    series = runs.series
    each = runs.parameters.each
    best, lowest = runs.parameters.start, np.inf
    for values in dict.fromkeys(tuple(json.loads(key)[0]) for key in journal.inherited):
        point = np.array([p.coordinate(value) for p, value in zip(each, values, strict=True)])
        measures = np.zeros(series.mean.shape)
        for group in (group for group in series.groups if group.fitted):
            key = runs.key(Job(point, group, 0))
            is_there = key in journal.inherited and not isinstance(journal[key], str)
            measures[group.span] = journal[key] if is_there else 1e100
        if (squares := (series.residuals(measures) ** 2).sum()) < lowest:
            best, lowest = point, squares
    return best


def _is_value(scenario: Scenario, name: str) -> bool:
    try:
        keys, _ = places.change(tomllib.loads(scenario.text), name, 0)
    except ValueError:
        return False
    # A bare word such as "radius" is more likely meant as a measure.
    return "." in name and keys[0] in ("model", "cells", "solver", "run")


def _levels(data: Observations, fitted: Sequence[str]) -> Levels:
    levels: dict[str, dict[str, list[str]]] = {}
    if data.group is not None:
        for column, labels in {"group": data.group, **data.factors}.items():
            for label, group in dict.fromkeys(zip(labels, data.group, strict=True)):
                if group in fitted:
                    name = label if column == "group" else label_name(column, label)
                    levels.setdefault(column, {}).setdefault(name, []).append(group)
    return levels


def _profiled(
    scenario: Scenario, parameters: Parameters, profile: bool | Sequence[str]
) -> tuple[str, ...]:
    if profile and not parameters.each:
        raise ValueError("a profile likelihood needs parameters to fit")
    names = [parameter.name for parameter in parameters.each if not parameter.curve]
    if isinstance(profile, bool):
        return tuple(names) if profile else ()
    document = tomllib.loads(scenario.text)
    shared = {places.find(document, p.name).keys: p.name for p in parameters.each if not p.groups}
    found = []
    for name in [profile] if isinstance(profile, str) else profile:
        found.append(name if name in names else shared.get(places.find(document, name).keys, ""))
        if found[-1] not in names:
            raise ValueError(f"{name} has no profile, since it is not among {names}")
    return tuple(found)
