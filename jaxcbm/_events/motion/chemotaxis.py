"""Movement up or down the gradient of a substance."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..._core.arrays import length
from ..._core.population.tissue import Tissue
from ..._core.typing import Scalar
from ..._mechanics.system import System
from ..fields.medium import gradient_name
from ..fields.substance import require_substance
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.quantity import Quantity, Rate, checked_rate
from ..interface.traits import Changes, Traits
from .motility import Motility, require_bias

STRIDE = 0.2  # in diameters: the longest drift in one step, at the default tolerance


class Chemotaxis(Event):
    """Free cells move up a substance's gradient, or with a negative value down it.

    Give one of `drift` and `bias`: a number, a `ByType`, or a formula or function of one cell.

    Args:
        substance: the name of one of the model's substances.
        drift: χ in the velocity χ · ∇c, in length² per time and concentration. Default: None.
        bias: from −1 to 1, the weight of the gradient's direction against the random one in which
            `Motility` would crawl. The speed stays that of `Motility`, however steep the gradient.
            Default: None.
    """

    substance: str = eqx.field(static=True)
    drift: Rate | None
    bias: Rate | None

    def __init__(
        self, substance: str, *, drift: Rate | str | None = None, bias: Rate | str | None = None
    ) -> None:
        if (drift is None) == (bias is None):
            raise ValueError("Chemotaxis takes either drift= or bias=")
        self.substance = substance
        self.drift = None if drift is None else checked_rate("drift", drift, signed=True)
        self.bias = None if bias is None else checked_rate("bias", bias, signed=True)
        require_bias(self.bias)

    def traits(self) -> Traits:
        way, value = ("bias", self.bias) if self.drift is None else ("drift", self.drift)
        behaviors = {f"{way} to {self.substance}": value}
        return Traits(changes=Changes.NOTHING, drifts=self.drift is not None, behaviors=behaviors)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        require_substance(self.substance, setting)
        gradient = gradient_name(self.substance)
        if self.drift is not None:
            return [
                _Drift(gradient, Quantity.of(f"drift to {self.substance}", self.drift, setting))
            ]
        if not any(isinstance(event, Motility) for event in setting.events):
            raise ValueError("a bias needs Motility among the model's events. Or give drift=")
        return []


class _Drift(Event):
    gradient: str = eqx.field(static=True)
    sensitivity: Quantity
    label: ClassVar[str] = "Chemotaxis"

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, order=1)

    def at_step_start(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> tuple[Tissue, None]:
        velocity = self.sensitivity(cells, context)[None] * cells.columns[self.gradient]
        return cells.drifting(jnp.where(cells.active[None], velocity, 0)), None

    def longest_step(self, cells: Tissue, state: None, system: System, context: Context) -> Scalar:
        """The drift is held during a step, and no solver's error estimate sees it change."""
        assert cells.drift is not None
        return (
            STRIDE * context.diameter * context.accuracy / context.domain.max(length(cells.drift))
        )
