"""The arguments of `simulate` that shape the result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ..._solvers.solver import Solver

MAX_AMPLIFICATION = 30.0


@dataclasses.dataclass(frozen=True)
class Options:
    t_end: Any
    solver: Solver | None = None
    save_at: Any = ()
    seed: Any = 0
    t_start: Any = 0.0
    window: Any = None
    until_cells: Any = None
    step_times: Any = None
    devices: Sequence[Any] | None = None
    scored: bool = False
    max_amplification: Any = MAX_AMPLIFICATION
    # These follow from the model and the times, and a stored run keeps them.
    step_unit: Any = None  # the time from which the default solver's step sizes are counted
    open_end: Any = None  # the time that a run to a cell count is expected to need
    leg: Any = None  # tells this run's random numbers from those of other legs
