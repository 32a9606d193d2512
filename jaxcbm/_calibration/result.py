"""What a calibration reports."""

import dataclasses
import itertools
import tomllib
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.text import aligned
from .._core.units import amount
from .._fitting.squares import secant_notes
from .._scenarios import places
from .._scenarios.scenario import Scenario
from .intervals import LEVEL
from .notes import doubts, limits, starts_and_conditions
from .parameters import Parameter
from .posterior.rounds import Posterior
from .profiles import Profile
from .runs import DERIVATIVE, Runner
from .series import Band, Series, Values
from .stages import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table: TypeAlias = dict[str, np.ndarray]

VAGUE = 10  # an interval whose ends differ by more than this factor determines nothing
MOST_CORRELATED = 10  # parameters whose correlations the report shows
RADII = "all radii"


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration:
    """The result of `calibrate`. Printing it gives a report.

    Attributes:
        scenario: with the fitted values.
        params: the fitted values by name, in the scenario's units.
        intervals: for each, the ends of its 95% interval. They are 0 and infinite for a parameter
            of which the data say nothing, and NaN after a fit that did not converge.
        correlation: between the parameters' logarithms, in the order of `params`.
        undetermined: the names of the parameters that the data do not fix within a factor of 10.
        profiles: for the parameters that were asked for, their profile likelihoods.
        prediction: the model's mean at the data's times and places, as columns by name.
        curves: the same at more times, with the ends of the 95% band as NAME_low and NAME_high.
        rms: by group and measure, the root mean square of the model's distance from the means of
            the data, in the measure's unit. "all radii" pools the three radii.
        converged: whether the search came to rest.
        notes: in plain words, what the data cannot determine, and what else is in doubt.
        runs, derivatives: how many simulations it took, and how many more with their derivatives.
        by_secants: for each parameter that got secants in place of a derivative, why it did.
        responses: for each free curve, the columns "signal" and "value" at its knots, with the 95%
            band as "low" and "high".
        posterior: draws of equal weight, as a column for each parameter. Empty unless asked for.
        effective_draws: how many independent draws of the true posterior they are worth.
    """

    scenario: Scenario
    params: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: Float[np.ndarray, "parameters parameters"]
    undetermined: tuple[str, ...]
    profiles: dict[str, Profile]
    prediction: Table
    curves: Table
    rms: dict[str, dict[str, float]]
    converged: bool
    notes: tuple[str, ...]
    runs: int
    derivatives: int
    by_secants: dict[str, str]
    responses: dict[str, Table]
    posterior: Table
    effective_draws: float
    _series: Series
    _band: Band

    def plot(self) -> "Figure":
        """The data against the model with its bands: a panel for each group and kind of measure.

        Returns:
            A matplotlib figure.
        """
        from .figures import data_and_model

        return data_and_model(self._series, self._band, self.scenario.units, bool(self.params))

    def plot_profiles(self) -> "Figure":
        """The profile likelihoods, each beside its Gauss–Newton approximation.

        Returns:
            A matplotlib figure.
        """
        from .figures import profile_curves

        if not self.profiles:
            raise ValueError("there are no profiles. Ask for them with profile=True")
        return profile_curves(self.profiles, self.params, self.intervals)

    def plot_posterior(self) -> "Figure":
        """The posterior's draws, for each parameter and each pair.

        Returns:
            A matplotlib figure.
        """
        from .figures import pairs

        if not self.posterior:
            raise ValueError("there is no posterior. Ask for one with posterior=400")
        return pairs(self.posterior, self.params)

    def plot_responses(self) -> "Figure":
        """The fitted free curves, with their bands.

        Returns:
            A matplotlib figure.
        """
        from .figures import response_curves

        if not self.responses:
            raise ValueError("no free curve was fitted. Name a response's values among the params")
        return response_curves(self.responses, self.scenario)

    def __repr__(self) -> str:
        verb = "Predicted" if not self.params else "Fitted" if self.converged else "Not converged"
        more = f" and {self.derivatives} more with derivatives" * bool(self.derivatives)
        lines = [f"{verb}, from {self.runs} runs{more}."]
        if self.params:
            rows = [["parameter", "value", "95% interval", "by its profile" * bool(self.profiles)]]
            rows[0] += ["posterior median", "95% of it"] * bool(self.posterior)
            for name, value in self.params.items():
                profile = _span(self.profiles[name].interval) if name in self.profiles else ""
                interval = _span(self.intervals[name]) if self.converged else "unknown"
                rows.append([name, f"{value:.4g}", interval, profile])
                if self.posterior:
                    low, median, high = np.quantile(self.posterior[name], [0.025, 0.5, 0.975])
                    rows[-1] += [f"{median:.4g}", _span((low, high))]
            lines += ["", *aligned(rows)]
        if 1 < len(self.params) <= MOST_CORRELATED and self.converged:
            names = list(self.params)
            rows = [["correlation", *names[:-1]]]
            for k in range(1, len(names)):
                entries = [f"{c:+.2f}" if np.isfinite(c) else "?" for c in self.correlation[k, :k]]
                rows.append([names[k], *entries])
            lines += ["", *aligned(rows)]
        lines += ["", *self._misfits()] if any(self.rms.values()) else []
        return "\n".join(lines + ["", *self.notes] * bool(self.notes))

    def _misfits(self) -> list[str]:
        units = {c.name: c.unit(self.scenario.units) for c in self._series.columns}
        names = list(dict.fromkeys(name for own in self.rms.values() for name in own))
        rows = [["RMS error", *names]]
        for group in self._series.groups:
            own = self.rms[group.name]
            role = "fitted" if group.fitted and self.params else "predicted"
            entries = (
                amount(f"{own[n]:.3g}", units.get(n, self.scenario.units.length))
                if n in own
                else ""
                for n in names
            )
            rows.append([f"{group.name}, {role}" if group.name else role, *entries])
        return aligned(rows)


def _span(ends: tuple[float, float]) -> str:
    return " to ".join("no limit found" if np.isnan(end) else f"{end:.3g}" for end in ends)


def calibration_of(
    scenario: Scenario, runs: Runner, outcome: Outcome, drawn: Posterior | None
) -> Calibration:
    parameters, series, errors = runs.parameters, runs.series, outcome.errors
    params = parameters.values(outcome.point)
    half_width = errors.half_width if outcome.converged else np.full(len(params), np.nan)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        spread = np.where(np.isfinite(half_width), np.sqrt(np.diag(errors.covariance)), np.nan)
        correlation = errors.covariance / np.outer(spread, spread)
    each = zip(parameters.each, outcome.point, half_width, strict=True)
    intervals = {p.name: _interval(p, middle, width) for p, middle, width in each}
    vague = 2 * half_width > np.log(VAGUE)
    for knots in parameters.curves.values():
        vague[knots] = half_width[knots] > np.abs(outcome.point[knots]).max()
    for name, profile in outcome.profiles.items():
        # A profile that stays below the threshold but ends near the best value has met a bound.
        far = np.abs(np.log(profile.values[[0, -1]] / params[name])) > np.log(VAGUE) / 2
        vague[list(params).index(name)] |= (np.isnan(profile.interval) & far).any()
    # A mean over no cells is NaN in some runs.
    found = np.isfinite(outcome.replicas).sum(0)
    mean = np.where(found > 0, np.nansum(outcome.replicas, 0) / np.maximum(found, 1), np.nan)
    least = np.array([-np.inf if column.is_signed else 0 for column in series.columns])
    low, high = _ends(drawn, errors.besides) if drawn else (mean - errors.band, mean + errors.band)
    band = Band(np.maximum(np.minimum(low, mean), least), mean, np.maximum(high, mean))
    rows = [parameters.values(point) for point in (drawn.points if drawn else ())]

    by_secants = {parameters.names[k]: why for k, why in sorted(outcome.by_secants.items())}
    notes = [
        *limits(parameters, outcome, vague, correlation),
        *secant_notes(by_secants),
        *starts_and_conditions(series, runs.setups.arms, parameters),
        *doubts(series, mean, bool(params)),
        *(drawn.notes if drawn else ()),
    ]
    derivatives = sum(key.startswith(DERIVATIVE) for key in runs.used)
    everywhere = np.ones_like(series.asked) & series.asked.any(0)
    ends = {"_low": band.low, "_high": band.high}
    return Calibration(
        scenario=parameters.applied(scenario, outcome.point),
        params=params,
        intervals=intervals,
        correlation=correlation,
        undetermined=tuple(itertools.compress(params, vague)),
        profiles=outcome.profiles,
        prediction=_table(series, series.asked, mean, {}),
        curves=_table(series, everywhere, mean, ends),
        rms={group.name: _rms(series, (mean - series.mean)[group.span]) for group in series.groups},
        converged=outcome.converged,
        notes=tuple(notes),
        runs=len(runs.used) - derivatives,
        derivatives=derivatives,
        by_secants=by_secants,
        responses=_responses(runs, params, intervals),
        posterior={name: np.array([row[name] for row in rows]) for name in params if drawn},
        effective_draws=drawn.effective if drawn else 0.0,
        _series=series,
        _band=band,
    )


def _ends(drawn: Posterior, besides: Values) -> tuple[Values, Values]:
    """Of a band from runs at the draws. They are too few for quantiles, so each side is a normal
    one's with the spread on that side."""
    from scipy import stats

    curves = np.ma.masked_invalid(drawn.curves)
    middle = curves.mean(0)
    quantile = stats.t.ppf((1 + LEVEL) / 2, len(curves) - 1)
    ends = []
    for way in (-1, 1):
        variance = 2 * (np.ma.maximum(way * (curves - middle), 0) ** 2).mean(0)
        ends.append((middle + way * quantile * np.ma.sqrt(variance + besides)).filled(np.nan))
    return ends[0], ends[1]


def _interval(parameter: Parameter, middle: float, half_width: float) -> tuple[float, float]:
    low, high = sorted(parameter.value(middle + way * half_width) for way in (-1, 1))
    return max(low, parameter.low) if parameter.scale else low, high


def _responses(
    runs: Runner, params: Mapping[str, float], intervals: Mapping[str, tuple[float, float]]
) -> dict[str, Table]:
    tables = {}
    for name, chosen in runs.parameters.curves.items():
        each = list(itertools.compress(runs.parameters.each, chosen))
        arm = runs.setups.arms[next(iter(each[0].groups or runs.setups.arms))]
        knots = each[0].place.rpartition("values")[0] + "knots"
        low, high = np.transpose([intervals[parameter.name] for parameter in each])
        tables[name] = {
            "signal": np.array(places.find(tomllib.loads(arm.scenario.text), knots).value, float),
            "value": np.array([params[parameter.name] for parameter in each]),
            "low": low,
            "high": high,
        }
    return tables


def _table(series: Series, rows: np.ndarray, values: Values, ends: Mapping[str, Values]) -> Table:
    """With a row for each time and place that `rows` marks."""
    times, slots = np.nonzero(rows)
    table = {"time": series.time[times]}
    if series.data.group is not None:
        names = [[g.name] * (g.span.stop - g.span.start) for g in series.groups]
        table["group"] = np.array(list(itertools.chain(*names)), object)[times]
    if series.data.axis is not None:
        table[series.data.axis] = series.layout.places[slots]

    def of_measure(k: int, source: Values) -> np.ndarray:
        columns = series.layout.column_at[slots, k]
        return np.where(columns >= 0, source[times, columns], np.nan)

    measures = list(enumerate(series.data.measures))
    table |= {name: of_measure(k, values) for k, name in measures}
    return table | {name + end: of_measure(k, ends[end]) for k, name in measures for end in ends}


def _rms(series: Series, differences: Values) -> dict[str, float]:
    names = np.array([column.name for column in series.columns])
    parts = {name: differences[:, names == name].ravel() for name in series.data.measures}
    radii = [values for name, values in parts.items() if name.endswith("_radius")]
    if len(radii) > 1:
        parts[RADII] = np.concatenate(radii)
    seen = {name: values for name, values in parts.items() if np.isfinite(values).any()}
    return {name: float(np.sqrt(np.nanmean(values**2))) for name, values in seen.items()}
