"""Pressure as an output, and as a brake on growth and division."""

from collections.abc import Sequence

import jax.numpy as jnp

from ..._core.arrays import replace
from ..._core.checks import require
from ..._core.gradients.dependence import continuous
from ..._core.numerics.smooth import smooth_step
from ..._core.population.by_type import for_types
from ..._core.population.tissue import Tissue
from ..._core.typing import Parameter
from ..._mechanics.system import System
from ..interface.context import Setting
from ..interface.event import Event
from ..interface.traits import DISCRETE, Changes, Traits


class Pressure(Event):
    """Records `state["pressure"]` and `state["contacts"]`, as `cbm.pressure` and `cbm.contacts`."""

    def traits(self) -> Traits:
        columns = {"pressure": 0.0, "contacts": 0}
        return Traits(columns=columns, changes=Changes.NOTHING, repeatable=False)

    @continuous()  # the count of contacts jumps, which is reported where it is read
    def before_step(self, cells: Tissue, state: None, system: System) -> tuple[Tissue, None]:
        pressure, contacts = system.crowding(cells.position)
        return cells.with_columns(pressure=pressure, contacts=contacts.astype(jnp.int32)), None


class ContactInhibition(Pressure):
    """Pressure slows growth and cycle clocks.

    Args:
        pressure: at which they stop, in the unit of `cbm.pressure`.
        ramp: they run freely below (1 − ramp) · pressure. Default: 0.5.
    """

    pressure: Parameter
    ramp: Parameter = 0.5

    def __check_init__(self) -> None:
        require("the inhibiting pressure", self.pressure, above=0)
        require("ramp", self.ramp, above=0)

    def traits(self) -> Traits:
        return replace(Pressure.traits(self), slows=True)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        if setting.grows:
            return [setting.resolve(self)]
        gate = setting.by_population_only(self, "ContactInhibition without Growth", DISCRETE)
        return [setting.resolve(gate)]

    def before_step(self, cells: Tissue, state: None, system: System) -> tuple[Tissue, None]:
        cells, _ = Pressure.before_step(self, cells, state, system)
        limit, ramp = for_types((self.pressure, self.ramp), cells.type)
        return cells.slowed(smooth_step(cells.columns["pressure"], limit, (1 - ramp) * limit)), None
