"""Hill curves and free curves from signals to a behaviour, and how several of them combine."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._core.arrays import namespace
from ..._core.checks import vector
from ..._core.functions.cell import Cell
from ..._core.functions.formula import Formula, norm
from ..._core.gradients.guards import no_derivative
from ..._core.numerics.hill import log_odds
from ..._core.population.by_type import TypeKey
from ..._core.population.states import IN_PHASE
from ..._core.typing import Flag, Number, Parameter, Scalar
from .event import Event
from .traits import DISCRETE

Knots = Float[Array | np.ndarray, " knots"]
NO_ODDS = -1e30  # the log-odds of a curve that does not apply to a cell
GRADIENT = " gradient"
SENSITIVITY = "sensitivity to "
VALUE = "value of "
SIGNED = (SENSITIVITY, VALUE)  # start the names of the behaviours that may be negative


class Curve(Event):
    """The part of a `Response` that the events with the behaviour need to know."""

    signal: str = eqx.field(static=True)
    raises: str | None = eqx.field(static=True, default=None, kw_only=True)
    lowers: str | None = eqx.field(static=True, default=None, kw_only=True)
    to: Parameter | None = eqx.field(default=None, kw_only=True)
    half_max: Parameter | None = eqx.field(default=None, kw_only=True)
    power: Parameter = eqx.field(default=2.0, kw_only=True)
    base: Parameter | None = eqx.field(default=None, kw_only=True)
    type: TypeKey | None = eqx.field(static=True, default=None, kw_only=True)
    phase: str | None = eqx.field(static=True, default=None, kw_only=True)
    interval: Number | None = eqx.field(default=None, kw_only=True)
    thickness: float | None = eqx.field(static=True, default=None, kw_only=True)
    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    knots: Knots | None = eqx.field(default=None, kw_only=True, converter=vector)
    values: Knots | None = eqx.field(default=None, kw_only=True, converter=vector)

    @property
    def behavior(self) -> str:
        return str(self.raises or self.lowers)

    @property
    def is_free(self) -> bool:
        return self.values is not None

    @property
    def least(self) -> Number | None:
        """Of a free curve."""
        return None if self.values is None else self.values.min()

    def log_odds(self, cell: Cell) -> Scalar:
        assert self.half_max is not None
        return log_odds(self.sensed(cell), self.half_max, self.power)

    def at_knots(self, cell: Cell) -> Scalar:
        """A free curve is straight between its knots, and level beyond them."""
        assert self.knots is not None and self.values is not None
        passed = jnp.clip((self.sensed(cell) - self.knots[:-1]) / jnp.diff(self.knots), 0, 1)
        return self.for_cell(self.values[0] + (passed * jnp.diff(self.values)).sum(), cell)

    def applies(self, cell: Cell) -> Flag:
        of_type = jnp.array(True) if self.type is None else cell.is_type(self.type)
        return of_type if self.phase is None else of_type & cell[IN_PHASE + self.phase]

    def for_cell(self, value: Parameter, cell: Cell) -> Scalar:
        """`to` or `base`. A disc exchanges by its area, so a ball's rate is converted for it."""
        if self.thickness is None or cell._dimension != 2 or "volume" in cell._values:
            return value  # type: ignore[return-value]
        return value * 4 * cell.radius / (3 * self.thickness)

    def sensed(self, cell: Cell) -> Scalar:
        if self.signal in cell._names:
            return cell[self.signal] * 1.0
        if self.signal.endswith(GRADIENT):
            return norm(cell[self.signal.removesuffix(GRADIENT) + "_gradient"])
        return Formula(self.signal)(cell) * 1.0


def curves_for(behavior: str, events: Sequence[object]) -> list[Curve]:
    return [event for event in events if isinstance(event, Curve) and event.behavior == behavior]


def shortest_interval(curves: Sequence[Curve]) -> Number:
    intervals = no_derivative([c.interval for c in curves], "a response's interval", DISCRETE)
    return functools.reduce(namespace(intervals).minimum, intervals)  # type: ignore[return-value]


def responded(cell: Cell, base: Scalar, curves: Sequence[Curve]) -> Scalar:
    """A behaviour's value. A free curve sets its base. Then the signals that raise it act, and last
    those that lower it."""
    for curve in curves:
        if curve.base is not None:
            base = jnp.where(curve.applies(cell), curve.for_cell(curve.base, cell), base)
    for curve in curves:
        if curve.is_free:
            base = jnp.where(curve.applies(cell), curve.at_knots(cell), base)
    curves = [curve for curve in curves if not curve.is_free]
    raised = _drawn_towards(cell, base, [curve for curve in curves if curve.raises])
    return _drawn_towards(cell, raised, [curve for curve in curves if curve.lowers])


def _drawn_towards(cell: Cell, value: Scalar, curves: Sequence[Curve]) -> Scalar:
    """(value + Σ odds · to) / (1 + Σ odds), where the odds are (signal / half_max) ** power."""
    if not curves:
        return value
    logs = [jnp.where(curve.applies(cell), curve.log_odds(cell), NO_ODDS) for curve in curves]
    # Steep curves have odds that would overflow, so all are divided by the largest.
    largest = lax.stop_gradient(functools.reduce(jnp.maximum, logs, jnp.zeros_like(logs[0])))
    rest = jnp.exp(-largest)
    odds = [jnp.exp(log - largest) for log in logs]
    drawn = sum(
        share * curve.for_cell(curve.to, cell) for share, curve in zip(odds, curves, strict=True)
    )
    return (rest * value + drawn) / (rest + sum(odds))
