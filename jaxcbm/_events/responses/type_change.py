"""Changes of type at constant rates."""

from collections.abc import Sequence

import equinox as eqx

from ..._core.checks import require
from ..._core.gradients.guards import no_derivative
from ..._core.population.by_type import NestedTable, Towards
from ..._core.typing import Number
from ..interface.context import Setting
from ..interface.event import Event
from ..interface.traits import DISCRETE, Changes, Traits
from .response import CHANGE, fates_of, random_responses


class TypeChange(Event):
    """Living cells change their type at random. Responses act on the rates as "change to TYPE".

    Args:
        rates: for each type, the rate per time at which its cells take each other type:
            {"M0": {"M1": 0.05, "M2": 0.01}}.
        interval: the longest step, as a time, unless responses in deaths or changes of type set it.
            By default as for `Nutrient`. Steps are shorter where changes are likely within it.

    Example:
        >>> switching = cbm.TypeChange({"sensitive": {"resistant": 1e-3}})  # per hour
    """

    rates: Towards
    interval: Number | None = eqx.field(default=None)

    def __init__(self, rates: NestedTable, *, interval: Number | None = None) -> None:
        self.rates = Towards("the rates of TypeChange", rates)
        if not self.rates.keys:
            raise ValueError("TypeChange needs a rate from some type to another")
        if interval is not None:
            require("interval", interval, above=0)
        self.interval = interval

    def traits(self) -> Traits:
        behaviors = {f"{CHANGE}{new}": rate for new, rate in self.rates.by_target().items()}
        return Traits(changes=Changes.TYPE, behaviors=behaviors, repeatable=False)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        if random_responses(setting):  # these draw the changes together with their own outcomes
            return []
        return [fates_of(setting, no_derivative(self.interval, "an interval", DISCRETE))]
