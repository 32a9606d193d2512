"""What a calibration's report says in words."""

from collections.abc import Iterator, Mapping

import numpy as np

from .arms import Arm
from .parameters import Parameters
from .series import Series, Values
from .stages import Outcome

TIED = 0.95  # the correlation from which two parameters are said to trade off
POOR = 4  # a misfit of so many standard errors of the means is pointed out
FEW_SEEDS = 4
UNEXPLAINED = 0.5  # so is a misfit above this share of the means' own variation


def limits(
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
    # The knots of a smooth curve move together, and may well lie at 0.
    is_single = np.array([not parameter.curve for parameter in parameters.each])
    tied = shared | (np.abs(correlation) > TIED) & (is_single | is_single[:, None])
    for k, name in enumerate(names):
        partners = " and ".join(names[j] for j in np.flatnonzero(tied[k]) if j != k)
        if vague[k] and partners:
            yield f"The data cannot determine {name}: a change of {partners} makes up for it."
        elif vague[k]:
            yield f"The data cannot determine {name}: near this value it has too little effect."
        if (
            is_single[k]
            and np.isclose(outcome.point[k], parameters.box[:, k], rtol=0, atol=1e-3).any()
        ):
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


def doubts(series: Series, mean: Values, has_fit: bool) -> Iterator[str]:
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


def starts_and_conditions(
    series: Series, arms: Mapping[str, Arm], parameters: Parameters
) -> Iterator[str]:
    """How the groups were run, where a user might have meant something else."""
    if written := [group for group in series.groups if not group.size]:
        names = ", ".join(group.name for group in written)
        who = "The runs" if len(written) == len(arms) else f"The runs of {names}"
        time = series.time[written[0].span.start]
        yield f"{who} start from the scenario's own cells at t = {time:g}, not from the data."
    by_model: dict[str, list[str]] = {}
    for name, arm in arms.items():
        own = [parameter.name for parameter in parameters.each if name in parameter.groups]
        by_model.setdefault(repr((arm.values, own)), []).append(name)
    for alike in by_model.values():
        if len(alike) > 1:
            yield (
                f"The groups {', '.join(alike)} run the same model. If they were treated "
                "differently, give them conditions."
            )
    for group in series.groups:
        for place in {p.place for p in parameters.each if p.groups}:
            if not any(p.place == place and group.name in p.groups for p in parameters.each):
                yield f"{group.name} has the scenario's {place}, which was not fitted for it."
