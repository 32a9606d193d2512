"""Rates that differ from cell to cell."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ..._core.arrays import replace
from ..._core.checks import require
from ..._core.functions.cell import Cell
from ..._core.functions.formula import as_function
from ..._core.functions.user_function import Parametrized
from ..._core.population.tissue import Tissue
from ..._core.typing import Parameter, PerCell, Scalar
from .cell_view import bind_cell_function, dependences_of, on_every_cell
from .context import Context, Setting
from .curves import curves_for, responded, shortest_interval

Rate: TypeAlias = Parameter | Callable[[Cell], ArrayLike]


def checked_rate(name: str, given: object, signed: bool = False) -> Rate:
    """A number or a `ByType`, or else a formula or function of one cell."""
    if isinstance(given, str) or callable(given):
        return as_function(name, given)
    require(name, given, at_least=None if signed else 0)
    return given


class Quantity(eqx.Module):
    """A rate that each cell works out for itself, from its type, its values and any responses.

    Make one in `prepare`. In compiled code, `quantity(cells, context)` gives each cell's value.
    """

    function: Parametrized
    behavior: str = eqx.field(static=True)
    _interval: Scalar | None = None
    _plain: bool = eqx.field(static=True, default=False)  # one number, or one for each type

    @classmethod
    def of(cls, behavior: str, given: Rate, setting: Setting) -> "Quantity":
        """Makes a `Quantity`.

        Args:
            behavior: the name by which responses change it, as listed in `Traits.behaviors`.
            given: its value without them: a number, a `ByType`, or a function of one cell.
            setting: as given to `prepare`.

        Returns:
            A `Quantity`.
        """

        def value(cell: Cell, params: PyTree) -> ArrayLike:
            base = jnp.asarray(given(cell) if callable(given) else params["value"], setting.dtype)
            if base.shape:
                raise ValueError(f"the {behavior} must be one number, got the shape {base.shape}")
            return responded(cell, base, params["responses"])

        curves = curves_for(behavior, setting.events)
        numbers = {"value": None if callable(given) else given, "responses": curves}
        interval = setting.resolve(shortest_interval(curves)) if curves else None
        quantity = cls.computed(behavior, value, numbers, setting)
        plain = not (curves or callable(given))
        return replace(quantity, _interval=interval, _plain=plain)

    @property
    def interval(self) -> Scalar | None:
        """The longest step that its responses allow, as a time. It is None if it has none."""
        return self._interval

    @classmethod
    def computed(
        cls,
        behavior: str,
        function: Callable[[Cell, PyTree], ArrayLike],
        params: PyTree,
        setting: Setting,
    ) -> "Quantity":
        def value(cell: Cell, _: Scalar, params: PyTree) -> Scalar:
            return jnp.asarray(function(cell, params), setting.dtype)

        return cls(bind_cell_function(value, setting.resolve(params), setting)[0], behavior)

    def __call__(self, cells: Tissue, context: Context) -> PerCell:
        if self._plain:
            (value,) = (*self.function.shared, *self.function.by_type)
            return cells.by_type(value)
        no_time = jnp.zeros_like(context.t)
        return on_every_cell(self.function, cells, no_time, context, self.behavior, context.step)

    def reads(self, *names: str) -> bool:
        """Whether it depends in any way on a per-cell value with one of these names."""
        how = dependences_of(self.function)
        return not (how.smooth | how.chosen).isdisjoint(names)

    def follows(self, name: str) -> bool:
        """Whether it is a smooth function of the per-cell value of this name."""
        how = dependences_of(self.function)
        return name in how.smooth - how.chosen


def shortest_interval_of(quantities: Iterable[Quantity | None], *own: Scalar) -> Scalar | None:
    """The longest step that all their responses allow, and any of an event's `own` intervals."""
    intervals = [rate.interval for rate in quantities if rate and rate.interval is not None]
    return jnp.array([*own, *intervals]).min() if own or intervals else None
