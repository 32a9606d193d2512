"""One number for a whole run: a measure at its end, or that measure's average or peak."""

import tomllib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from .._core.arrays import namespace
from .._core.checks import require_choice
from .._measures.columns import Column
from .._scenarios.scenario import Scenario, from_text
from .._trials.measurable import example_cells, measurable

AVERAGE = "average_"
PEAK = "peak_"


class Outcomes(NamedTuple):
    """Each of the `names` starts with one of the `kinds`, and reads one of the `columns`."""

    names: list[str]
    kinds: list[str]
    columns: list[Column]

    @classmethod
    def of(cls, scenario: Scenario, names: Sequence[str]) -> "Outcomes":
        known = measurable(scenario, example_cells(scenario), {}, names)
        kinds = []
        for name in names:
            kind = next((kind for kind in (AVERAGE, PEAK) if name.startswith(kind)), "")
            kinds.append("" if name in known else kind)
            require_choice("measure", name.removeprefix(kinds[-1]), known)
            if kinds[-1] and len(scenario.options().get("save_at", ())) < 2:
                raise ValueError(f"{name} is taken over the frames. Give save_every under [run]")
        each = zip(names, kinds, strict=True)
        return cls(list(names), kinds, [known[name.removeprefix(kind)] for name, kind in each])

    def taken(
        self, times: Float[np.ndarray, " rows"], table: Float[Array | np.ndarray, "rows names"]
    ) -> Float[Array, " names"]:
        """The last row is the run's end."""
        xp = namespace(table)
        found = []
        for kind, values in zip(self.kinds, table.T, strict=True):
            if kind == AVERAGE:
                found.append(xp.trapezoid(values, times) / (times[-1] - times[0]))
            else:
                found.append(values.max() if kind == PEAK else values[-1])
        return xp.stack(found)


def for_outcomes(scenario: Scenario, outcomes: Outcomes) -> Scenario:
    """Without any frames that these do not need, and with a fixed end.

    A gradient cannot cover a run that stops at a number of cells. So that ends at the time at which
    the scenario, as it is, reaches the number.
    """
    import tomlkit

    document = tomllib.loads(scenario.text)
    run = document.get("run", {})
    for key in () if any(outcomes.kinds) else ("save_every", "save_at"):
        run.pop(key, None)
    if run.pop("until_cells", None) is not None:
        run["t_end"] = float(scenario.simulate(save_at=[]).t)
        if "save_at" in run:
            run["save_at"] = [time for time in run["save_at"] if time <= run["t_end"]]
    return from_text(tomlkit.dumps(document), scenario.folder)
