"""Pressure as an output, and as a brake on growth and division."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.by_type import for_types
from .._core.checks import require
from .._core.derivative_guards import no_derivative
from .._core.tissue import Tissue
from .._mechanics.system import System
from .event import DISCRETE, Effect, Event, Setting, named, smooth_step


class Pressure(Event):
    """Records `state["pressure"]` and `state["contacts"]`, as `cbm.pressure` and `cbm.contacts`."""

    _senses = True

    def _state(self, dimension: int) -> dict[str, Any]:
        return {"pressure": 0.0, "contacts": 0}

    def _effects(self) -> list[Effect]:
        return [Effect("pressure", ("position", "radius"))]

    def _sense(self, tissue: Tissue, system: System) -> Tissue:
        pressure, contacts = system.crowding(tissue.position)
        return tissue.with_state(pressure=pressure, contacts=contacts.astype(jnp.int32))


class ContactInhibition(Pressure):
    """Growth and cycle clocks stop at `pressure`, and run freely below (1 − ramp) · pressure."""

    pressure: Any
    ramp: Any = 0.5

    _gates = True

    def __check_init__(self) -> None:
        require("the inhibiting pressure", self.pressure, above=0)
        require("ramp", self.ramp, above=0)

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        event = (
            self
            if setting.grows
            else no_derivative(self, "ContactInhibition without Growth", DISCRETE)
        )
        return (setting.resolve(event),)

    def _effects(self) -> list[Effect]:
        gate = named("ContactInhibition", self, "pressure", "ramp")
        return [*Pressure._effects(self), Effect("activity", ("pressure",), gate)]

    def _activity(self, tissue: Tissue) -> Array:
        limit, ramp = for_types((self.pressure, self.ramp), tissue.type)
        return smooth_step(tissue.state["pressure"], limit, (1 - ramp) * limit)
