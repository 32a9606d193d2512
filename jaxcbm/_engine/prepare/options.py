"""The arguments of `simulate` that shape the result."""

import dataclasses
from collections.abc import Sequence

import jax
from jax import Array
from jaxtyping import ArrayLike

from ..._core.checks import require_choice
from ..._core.typing import Number
from ..._solvers.solver import Solver, SolverTraits

MAX_AMPLIFICATION = 30.0
TimeList = ArrayLike | Sequence[float]


@dataclasses.dataclass(frozen=True)
class Options:
    t_end: Number
    solver: Solver | None = None
    save_at: TimeList | None = ()
    seed: int | Array = 0
    t_start: Number = 0.0
    window: Number | None = None
    until_cells: int | Array | None = None
    step_times: TimeList | None = None
    devices: Sequence[jax.Device] | None = None
    gradient: str = "path"
    with_likelihood: bool = False
    max_amplification: float | None = MAX_AMPLIFICATION
    # These follow from the model and the times, and a stored run keeps them.
    step_unit: Number | None = None  # the time from which the default solver's sizes are counted
    open_end: Number | None = None  # the time that a run to a cell count is expected to need
    leg: int | Array | None = None  # tells this run's random numbers from those of other legs

    def __post_init__(self) -> None:
        require_choice("gradient", self.gradient, ("path", "population"))
        if self.population and self.until_cells is not None:
            raise ValueError(
                'gradient="population" cannot cover until_cells, since the time at which the run '
                "ends would depend on the parameters. End it at a fixed t_end"
            )

    @property
    def population(self) -> bool:
        return self.gradient == "population"

    @property
    def solver_traits(self) -> SolverTraits:
        return self.solver.traits() if isinstance(self.solver, Solver) else SolverTraits()
