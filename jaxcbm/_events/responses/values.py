"""Per-cell values that follow a cell's type, and any responses."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp

from ..._core.checks import require
from ..._core.population.by_type import all_values
from ..._core.population.cells import require_value_name
from ..._core.population.tissue import Tissue
from ..._core.typing import Labels, Parameter, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.curves import VALUE
from ..interface.event import Event, Update
from ..interface.quantity import Quantity
from ..interface.traits import Changes, Traits


class CellValue(Event):
    """Gives each cell a value, `cells[name]`, which responses change as "value of NAME".

    Through it a response reaches whatever reads per-cell values, such as an adhesion by `ByState`.
    First cells that bring the value keep it, unless a response sets it. So do the dead.

    Args:
        name: of the new per-cell value.
        base: its value without any signal, in any unit: a number or a `ByType`. A cell that changes
            its type takes that of the new one.
        conserved: whether it is an amount, which a division halves and a change of type keeps. No
            response may then set it. Default: False.

    Example:
        >>> stickiness = cbm.CellValue("cadherin", 1.0)
        >>> loosening = cbm.Response("EGF", lowers="value of cadherin", to=0.2, half_max=2.0)
    """

    name: str = eqx.field(static=True)
    base: Parameter
    conserved: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        require_value_name(self.name)
        require(f"the base of {self.name!r}", self.base)

    def traits(self) -> Traits:
        return Traits(
            columns={self.name: all_values(self.base).max()},
            read_only=(self.name,),
            changes=Changes.NOTHING,
            behaviors={} if self.conserved else {VALUE + self.name: self.base},
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        setting.require_own_column(self.name)
        responding = Quantity.of(VALUE + self.name, self.base, setting)
        if responding.interval is not None:
            return [_Responding(self.name, responding)]
        brought = self.name in setting.brought
        return [_Kept(self.name, setting.resolve(self.base), self.conserved, brought)]


class _Responding(Event):
    label: str = eqx.field(static=True)  # the name of its column
    value: Quantity

    def traits(self) -> Traits:
        return Traits(changes=Changes.UNCHECKED, order=1)

    def at_step_start(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> tuple[Tissue, None]:
        new = jnp.where(cells.living, self.value(cells, context), cells.columns[self.label])
        return cells.with_columns(**{self.label: new}), None

    def longest_step(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> Scalar | None:
        return self.value.interval


class _Kept(Event):
    """Its state is the type that each cell had when its value was set."""

    label: str = eqx.field(static=True)
    base: Parameter
    conserved: bool = eqx.field(static=True)
    brought: bool = eqx.field(static=True)

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING)

    def at_birth(self, cells: Tissue, state: Labels | None, context: Context) -> Update:
        if state is not None:
            value = cells.columns[self.label] / (2 if self.conserved else 1)
        else:
            value = cells.columns[self.label] if self.brought else cells.by_type(self.base)
        return Update(
            cells.with_columns(**{self.label: value}), cells.type if state is None else state
        )

    def at_step_start(
        self, cells: Tissue, state: Labels, system: System, context: Context
    ) -> tuple[Tissue, Labels]:
        if self.conserved:
            return cells, state
        value = jnp.where(cells.type == state, cells.columns[self.label], cells.by_type(self.base))
        return cells.with_columns(**{self.label: value}), cells.type
