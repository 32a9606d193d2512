"""What an optimisation reports."""

import dataclasses
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.files import make_folder, write_atomically
from .._core.text import aligned
from .._export.exports import write_figure
from .._fitting.objective import Vector
from .._fitting.squares import secant_notes
from .._scenarios import places
from .._scenarios.scenario import Scenario
from .._storage.formats import OPTIMUM_VERSION, write_json
from .choices import Choices
from .goals import Goals
from .slopes import Slopes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLEAR = 2  # standard errors
SLACK = 0.02  # a limit holds if moving the values by this share of their sizes would meet it
Samples = Float[np.ndarray, "seeds goals"]


class Search(NamedTuple):
    points: list[Vector]  # from the start to the result
    objectives: list[float]  # at each but the last
    settled: bool
    steepness: Vector  # of each limit at the end, for a move of the values by their sizes


@dataclasses.dataclass(frozen=True, repr=False)
class Optimum:
    """The result of `optimize`. Printing it gives a report.

    Attributes:
        scenario: with the chosen values.
        params, start: the chosen values by name, and those at the start, in the scenario's units.
        objective: the formula that was minimised.
        before, after: its mean on fresh seeds, at the start and with the chosen values.
        gain, gain_error: by how much it fell, and the standard error of that.
        limits: for each, the mean amount by which it is exceeded on those seeds, and its standard
            error. A negative amount is room to spare.
        unmet: the limits that do not hold.
        history: the objective at each step, on that step's own few seeds.
        converged: whether the search came to rest before its last step.
        runs, gradients: how many simulations it took, and how many more with a gradient.
        by_secants: for each value that got secants in place of a gradient, why it did.
        notes: in plain words, what is in doubt.
    """

    scenario: Scenario
    params: dict[str, float]
    start: dict[str, float]
    objective: str
    before: float
    after: float
    gain: float
    gain_error: float
    limits: dict[str, tuple[float, float]]
    unmet: tuple[str, ...]
    history: Float[np.ndarray, " steps"]
    converged: bool
    runs: int
    gradients: int
    by_secants: dict[str, str]
    notes: tuple[str, ...]

    def plot(self) -> "Figure":
        """The objective from step to step, and each schedule before and after.

        Returns:
            A matplotlib figure.
        """
        from .._viz.studies import search_and_schedules

        first = tomllib.loads(self.scenario.with_values(self.start).text)
        last = tomllib.loads(self.scenario.text)
        schedules = {}
        for name in dict.fromkeys(name.rpartition(".")[0] for name in self.params):
            own = [places.find(document, name).value for document in (first, last)] if name else []
            if own and isinstance(own[0], dict) and own[0].get("kind") == "Schedule":
                schedules[name] = [(table["times"], table["values"]) for table in own]
        span = (self.scenario.run.get("t_start", 0.0), self.scenario.run["t_end"])
        levels = (self.before, self.after)
        return search_and_schedules(
            self.objective, self.history, levels, schedules, span, self.scenario.units
        )

    def __repr__(self) -> str:
        rows = [["value", "start", "chosen"]]
        rows += [[n, f"{self.start[n]:.4g}", f"{value:.4g}"] for n, value in self.params.items()]
        lines = [
            f"{len(self.history)} steps, from {self.runs} runs and {self.gradients} more with "
            "gradients.",
            "",
            *aligned(rows),
            "",
            f"On fresh seeds {self.objective} goes from {self.before:.5g} to {self.after:.5g}: a "
            f"gain of {self.gain:.4g} ± {self.gain_error:.2g} (standard error).",
        ]
        for limit, (excess, error) in self.limits.items():
            verdict = "does NOT hold" if limit in self.unmet else "holds"
            side = "over" if excess > 0 else "to spare"
            lines.append(f"The limit {limit} {verdict}: {abs(excess):.3g} ± {error:.2g} {side}.")
        return "\n".join([*lines, *self.notes])


def optimum_of(
    scenario: Scenario,
    objective: str,
    choices: Choices,
    goals: Goals,
    problem: Slopes,
    search: Search,
    before: Samples,
    after: Samples,
) -> Optimum:
    """`before` and `after` share their seeds, so the error of the gain is that of the pairs."""
    gain, gain_error = _mean_and_error(before[:, 0] - after[:, 0])
    limits = dict(zip(goals.limits, map(_mean_and_error, after.T[1:]), strict=True))
    each = zip(limits.items(), search.steepness, strict=True)
    unmet = [n for (n, (over, error)), slope in each if not over <= CLEAR * error + SLACK * slope]
    by_secants = {choices.names[k]: why for k, why in sorted(problem.by_secants.items())}
    was_allowed = (before[:, 1:].mean(0) <= 0).all()
    doubts = _doubts(search.settled, bool(unmet), gain > CLEAR * gain_error, bool(was_allowed))
    params = choices.values(search.points[-1])
    return Optimum(
        scenario=scenario.with_values(params),
        params=params,
        start=choices.values(search.points[0]),
        objective=objective,
        before=float(before[:, 0].mean()),
        after=float(after[:, 0].mean()),
        gain=gain,
        gain_error=gain_error,
        limits=limits,
        unmet=tuple(unmet),
        history=np.array(search.objectives),
        converged=search.settled,
        runs=problem.runs.made,
        gradients=problem.gradients,
        by_secants=by_secants,
        notes=(*doubts, *secant_notes(by_secants)),
    )


def _mean_and_error(samples: Float[np.ndarray, " seeds"]) -> tuple[float, float]:
    return float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples)))


def _doubts(settled: bool, unmet: bool, gained: bool, was_allowed: bool) -> Iterator[str]:
    if unmet:
        yield "No values were found that keep to all limits. Loosen those, the total or the bounds."
    if not gained:
        cause = "" if was_allowed else " The start broke a limit."
        yield f"The fresh seeds do not confirm a gain.{cause}"
    if not settled:
        yield "The values were still moving at the last step. More steps may gain more."


def require_free(directory: Path, overwrite: bool) -> None:
    if not overwrite and directory.exists() and any(directory.iterdir()):
        raise FileExistsError(
            f"{directory} is not empty. Choose another folder, or pass --overwrite (overwrite=True)"
        )


def write_optimum(result: Optimum, directory: Path) -> None:
    make_folder(directory)
    result.scenario.save(directory / "scenario.toml")
    write_atomically(directory / "report.txt", f"{result}\n".encode())
    report = {name: value for name, value in vars(result).items() if name != "scenario"}
    write_json(directory / "report.json", report, OPTIMUM_VERSION, indent=1)
    write_figure(result.plot(), directory / "optimum.png")
