"""What a calibration reports."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.units import amount
from .._scenarios.scenario import Scenario
from .parameters import Parameters
from .profiles import Profile
from .series import Series, Values
from .stages import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table: TypeAlias = dict[str, np.ndarray]

VAGUE = 10  # an interval whose ends differ by more than this factor determines nothing
TIED = 0.95  # the correlation from which two parameters are said to trade off
POOR = 4  # a misfit of so many standard errors of the means is pointed out
FEW_SEEDS = 4
UNEXPLAINED = 0.5  # so is a misfit above this share of the means' own variation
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
        prediction: the model's mean at the data's times, as columns by name.
        curves: the same at more times, with the ends of the 95% band as NAME_low and NAME_high.
        rms: by group and measure, the root mean square of the model's distance from the means of
            the data, in the measure's unit. "all radii" pools the three radii.
        converged: whether the search came to rest.
        notes: in plain words, what the data cannot determine, and what else is in doubt.
        runs: how many simulations it took.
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
    _series: Series

    def plot(self) -> "Figure":
        """The data against the model with its bands: a panel for each group and kind of measure.

        Returns:
            A matplotlib figure.
        """
        from .figures import data_and_model

        return data_and_model(self._series, self.curves, self.scenario.units, bool(self.params))

    def plot_profiles(self) -> "Figure":
        """The profile likelihoods, each beside its Gauss–Newton approximation.

        Returns:
            A matplotlib figure.
        """
        from .figures import profile_curves

        if not self.profiles:
            raise ValueError("there are no profiles. Ask for them with profile=True")
        return profile_curves(self.profiles, self.params, self.intervals)

    def __repr__(self) -> str:
        verb = "Predicted" if not self.params else "Fitted" if self.converged else "Not converged"
        lines = [f"{verb}, from {self.runs} runs."]
        if self.params:
            rows = [["parameter", "value", "95% interval", "by its profile" * bool(self.profiles)]]
            for name, value in self.params.items():
                profile = _span(self.profiles[name].interval) if name in self.profiles else ""
                interval = _span(self.intervals[name]) if self.converged else "unknown"
                rows.append([name, f"{value:.4g}", interval, profile])
            lines += ["", *_aligned(rows)]
        if len(self.params) > 1 and self.converged:
            names = list(self.params)
            rows = [["correlation", *names[:-1]]]
            for k in range(1, len(names)):
                entries = [f"{c:+.2f}" if np.isfinite(c) else "?" for c in self.correlation[k, :k]]
                rows.append([names[k], *entries])
            lines += ["", *_aligned(rows)]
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
        return _aligned(rows)


def _span(ends: tuple[float, float]) -> str:
    return " to ".join("no limit found" if np.isnan(end) else f"{end:.3g}" for end in ends)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def calibration_of(
    scenario: Scenario, parameters: Parameters, series: Series, outcome: Outcome, runs: int
) -> Calibration:
    errors = outcome.errors
    params = parameters.values(outcome.point)
    half_width = errors.half_width if outcome.converged else np.full(len(params), np.nan)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        ends = np.array(list(params.values()))[:, None] * np.exp(np.outer(half_width, (-1, 1)))
        spread = np.where(np.isfinite(half_width), np.sqrt(np.diag(errors.covariance)), np.nan)
        correlation = errors.covariance / np.outer(spread, spread)
    vague = 2 * half_width > np.log(VAGUE)
    for name, profile in outcome.profiles.items():
        # A profile that stays below the threshold but ends near the best value has met a bound.
        far = np.abs(np.log(profile.values[[0, -1]] / params[name])) > np.log(VAGUE) / 2
        vague[list(params).index(name)] |= (np.isnan(profile.interval) & far).any()
    # A mean over no cells is NaN in some runs.
    found = np.isfinite(outcome.replicas).sum(0)
    mean = np.where(found > 0, np.nansum(outcome.replicas, 0) / np.maximum(found, 1), np.nan)

    curves = _table(series, mean)
    prediction = {name: values[series.asked] for name, values in curves.items()}
    for column, middle, band in zip(series.columns, mean.T, errors.band.T, strict=True):
        least = -np.inf if column.family == "mean" else 0
        curves[f"{column.name}_low"] = np.maximum(middle - band, least)
        curves[f"{column.name}_high"] = middle + band
    notes = [
        *_limits(parameters, outcome, vague, correlation),
        *_doubts(series, mean, bool(params)),
    ]
    return Calibration(
        scenario=scenario.with_values(params),
        params=params,
        intervals={
            name: tuple(sorted(pair)) for name, pair in zip(params, ends.tolist(), strict=True)
        },
        correlation=correlation,
        undetermined=tuple(itertools.compress(params, vague)),
        profiles=outcome.profiles,
        prediction=prediction,
        curves=curves,
        rms={group.name: _rms(series, (mean - series.mean)[group.span]) for group in series.groups},
        converged=outcome.converged,
        notes=tuple(notes),
        runs=runs,
        _series=series,
    )


def _table(series: Series, values: Values) -> Table:
    table = {"time": series.time}
    if series.data.group is not None:
        names = [[g.name] * (g.span.stop - g.span.start) for g in series.groups]
        table["group"] = np.array(list(itertools.chain(*names)), object)
    return table | dict(zip(series.data.measures, values.T, strict=True))


def _rms(series: Series, differences: Values) -> dict[str, float]:
    parts = {name: differences[:, k] for k, name in enumerate(series.data.measures)}
    radii = [values for name, values in parts.items() if name.endswith("_radius")]
    if len(radii) > 1:
        parts[RADII] = np.concatenate(radii)
    seen = {name: values for name, values in parts.items() if np.isfinite(values).any()}
    return {name: float(np.sqrt(np.nanmean(values**2))) for name, values in seen.items()}


def _limits(
    parameters: Parameters, outcome: Outcome, vague: np.ndarray, correlation: np.ndarray
) -> Iterator[str]:
    """What the data cannot determine."""
    names = parameters.names
    if not names:
        yield "The bands cover chance, and the error of a first size with replicates."
        yield "They leave out the errors of the model and of its values."
        return
    if outcome.obstacle:
        yield f"Runs that fail stopped the search, so it has no intervals: {outcome.obstacle}"
        return
    if not outcome.converged:
        yield (
            "The search did not come to rest, so there are no intervals. Start again from the "
            "fitted scenario, from other values, or with fewer parameters."
        )
        return
    errors = outcome.errors
    shared = np.abs(errors.unseen.T @ errors.unseen) > 0.1
    tied = shared | (np.abs(correlation) > TIED)
    for k, name in enumerate(names):
        partners = " and ".join(names[j] for j in np.flatnonzero(tied[k]) if j != k)
        if vague[k] and partners:
            yield f"The data cannot determine {name}: a change of {partners} makes up for it."
        elif vague[k]:
            yield f"The data cannot determine {name}: near this value it has too little effect."
        if np.isclose(outcome.point[k], parameters.box[:, k], rtol=0, atol=1e-3).any():
            yield f"{name} ended at a bound, which its interval takes no account of."
    for j, k in zip(*np.nonzero(np.triu(tied, 1) & np.outer(~vague, ~vague)), strict=True):
        kind = "ratio" if correlation[j, k] > 0 else "product"
        yield f"{names[j]} and {names[k]} trade off: their {kind} is far surer than either."
    if len(outcome.replicas) < FEW_SEEDS:
        yield "So few seeds widen the intervals. Give more."
    if vague.any():
        yield "Try another start for such a parameter, fix its value, or measure more."
    else:
        yield "The data determine every fitted parameter, given the model and its other values."


def _doubts(series: Series, mean: Values, has_fit: bool) -> Iterator[str]:
    doubt = "It may lack a process, or the search may have ended in a local minimum."
    noise = series.noise(series.mean)
    misfit = np.where(series.fitted, np.nan_to_num(mean) - series.mean, 0) ** 2 / noise**2
    n = series.replicates
    repeated = series.fitted & (n > 1)
    expected = (series.squares / noise**2)[repeated] @ (1 / (n * (n - 1))[repeated])
    means = np.ma.masked_array(series.mean, ~series.fitted)
    varying = (((means - means.mean(0)) / noise) ** 2).sum()
    if has_fit and misfit[repeated].sum() > POOR**2 * expected > 0:
        factor = np.sqrt(misfit[repeated].sum() / expected)
        yield f"The model misses the means by {factor:.2g} times their standard error. {doubt}"
    elif has_fit and misfit.sum() > UNEXPLAINED**2 * varying:
        yield f"The model follows little of how the means change. {doubt}"
    if has_fit and series.data.replicate is None and repeated.any():
        yield "Each row counts as another specimen. If you followed any, add a replicate column."
    if series.data.unused:
        yield f"Columns that were not used: {', '.join(series.data.unused)}."
