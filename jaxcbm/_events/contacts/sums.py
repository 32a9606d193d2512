"""Signals by contact: for each cell, a sum over the cells round it."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ..._core.functions.by_state import called
from ..._core.functions.cell import Cell
from ..._core.functions.formula import as_function
from ..._core.functions.pair_function import PairFunction, pair_values
from ..._core.population.cells import require_value_name
from ..._core.population.tissue import Tissue
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.neighbors import Gap, pair_function, summed
from ..interface.traits import Changes, Traits


class NeighborSum(Event):
    """Gives each cell the sum of a function over the cells in the potential's range.

    It is taken before each step. The result is `cells[name]`, which rules and responses read.

    Args:
        name: of the new per-cell value.
        function: `function(own, other, distance)`, which gives one number. `own` and `other` are
            cells as a rule sees them, dead ones too, and the distance between their centres is a
            length. Or a formula in those three, in `offset`, the vector to the other cell, and in
            `contact`, which falls smoothly from 1 where the cells touch to 0 at 1.25 times that
            distance.
        params: numbers with derivatives. A formula reads a dict of them by name, and a function
            gets them as a fourth argument. By default there are none.
        vector: whether the function gives a vector of shape (d,) in place of a number. By default
            it does not.
    """

    name: str = eqx.field(static=True)
    function: Callable[..., ArrayLike]
    params: PyTree
    vector: bool | None = eqx.field(static=True)  # None, so that stored models need not name it

    def __init__(
        self,
        name: str,
        function: Callable[..., ArrayLike] | str,
        params: PyTree = None,
        *,
        vector: bool | None = None,
    ) -> None:
        require_value_name(name)
        self.name = name
        self.function = as_function("function", function)
        self.params = params
        self.vector = vector

    def traits(self) -> Traits:
        if self.vector:
            return Traits(vector_columns=(self.name,), changes=Changes.NOTHING)
        return Traits(columns={self.name: 0.0}, changes=Changes.NOTHING)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        def value(params: PyTree, own: Cell, other: Cell, gap: Gap) -> ArrayLike:
            return called(self.function, params, {"own": own, "other": other} | gap._asdict(), 3)

        setting.require_own_column(self.name)
        radius = setting.cells.radius
        values = pair_values(setting.cells) | {"age": radius, "time": radius}
        function = pair_function(value, self.params, values, setting.types)
        if function.shape != ((setting.dimension,) if self.vector else ()):
            raise ValueError(
                f"the function of {self.name!r} must give one number, or with vector=True a vector "
                f"like a position, got the shape {function.shape}"
            )
        return [_Summing(self.name, function)]


class _Summing(Event):
    label: str = eqx.field(static=True)  # the name of its column
    function: PairFunction

    def traits(self) -> Traits:
        return Traits(changes=Changes.UNCHECKED)

    def at_step_start(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> tuple[Tissue, None]:
        times = {
            "age": jnp.maximum(context.t - cells.birth, 0),
            "time": jnp.full_like(cells.radius, context.t),
        }
        total = summed(self.function, cells, system, pair_values(cells) | times)
        return cells.with_columns(**{self.label: total}), None
