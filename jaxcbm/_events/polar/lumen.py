"""The fluid inside a closed sheet."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.checks import concrete, require, warn
from ..._core.gradients.dependence import continuous
from ..._core.gradients.guards import no_derivative
from ..._core.population.by_type import TypeKey
from ..._core.population.cells import Cells
from ..._core.population.polarity import POLARITY
from ..._core.population.tissue import Tissue
from ..._core.typing import Number, Parameter, PerCell, Scalar
from ..._mechanics.assembly import unit_polarity
from ..._mechanics.sheet import OPEN, SUPPORT, Cavity, cavity, patches
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.quantity import Quantity, Rate, checked_rate, shortest_interval_of
from ..interface.traits import DISCRETE, Changes, Traits
from .polarity import Polar, PolarEnergy

PRESSURE = "lumen_pressure"
LEAK = "lumen_leak"  # the most that the sheet has leaked so far, from 0 to 1
PUSH = 0.1  # in diameters: the pressure alone would move a cell so far in the longest step
CATCH_UP = 2  # in intervals: the time in which the volume makes up for a shortfall
UNKNOWN = -1.0  # the volume that the lumen should have, until the first step has measured it
NARROWEST = 0.1  # the least `Cavity.inner_share`, so that a lumen can open from nothing


class Lumen(Polar):
    """Fluid that pushes a closed sheet outwards, along its cells' polarities.

    Give its pressure, or else the rate at which the cells pump it in. The pressure is then whatever
    keeps the volume at its first value plus all that they have pumped. Either may be a number, a
    `ByType`, or a formula or function of one cell. `cells["lumen_pressure"]` shows the pressure,
    and `measure.sheet` gives the volume. A model has one lumen. If the sheet tears, the pressure
    falls to 0 until it has closed again. The run then warns, and `cells["lumen_leak"]` is 1.

    Args:
        pressure: the force on each square diameter of the sheet, in drag · diameters per time. The
            mean over the sheet counts. Responses change it as "lumen pressure". Default: None.
        pumping: for each living cell of the sheet, in volume per time. 0 keeps the volume.
            Responses change it as "pumping". Default: None.
        lining: the names of the cell types that form the sheet. By default all living cells do.
        interval: the longest time for which a pumped lumen's pressure is held. The default is as
            for `Nutrient`.

    Example:
        >>> lumen = cbm.Lumen(pumping=150.0)  # µm³ per hour and cell
    """

    pressure: Rate | None
    pumping: Rate | None
    lining: tuple[TypeKey, ...] | None = eqx.field(static=True)
    interval: Number | None

    def __init__(
        self,
        pressure: Rate | str | None = None,
        *,
        pumping: Rate | str | None = None,
        lining: Sequence[TypeKey] | TypeKey | None = None,
        interval: Number | None = None,
    ) -> None:
        if (pressure is None) == (pumping is None):
            raise ValueError("a Lumen takes either pressure= or pumping=")
        self.pressure = None if pressure is None else checked_rate("pressure", pressure, True)
        self.pumping = None if pumping is None else checked_rate("pumping", pumping, True)
        if isinstance(lining, str | int):
            lining = [lining]
        self.lining = None if lining is None else tuple(lining)
        if interval is not None:
            require("interval", interval, above=0)
        self.interval = interval

    def traits(self) -> Traits:
        given = {"lumen pressure": self.pressure, "pumping": self.pumping}
        return Traits(
            columns={PRESSURE: 0.0, LEAK: 0.0},
            read_only=(PRESSURE, LEAK),
            changes=Changes.NOTHING,
            drifts=True,
            repeatable=False,
            behaviors={name: value for name, value in given.items() if value is not None},
        )

    def reach(self) -> Parameter:
        return SUPPORT

    def prepare(self, setting: Setting) -> Sequence[Event]:
        if any(period is not None for period in setting.periods or ()):
            raise ValueError("a Lumen needs a closed sheet, so the model must not be periodic")
        if not any(isinstance(event, PolarEnergy) for event in setting.events):
            raise ValueError(
                "a Lumen pushes along the polarities, so it needs a term such as Bending that "
                "keeps them across the sheet"
            )
        lining = None if self.lining is None else tuple(map(setting.types.index, self.lining))
        _require_closed(setting.cells, lining)
        ((behavior, value),) = self.traits().behaviors.items()
        rate = Quantity.of(behavior, value, setting)
        if self.pumping is None:
            return [_Pressing(rate, lining)]
        interval = no_derivative(self.interval, "a Lumen's interval", DISCRETE)
        return [_Pumping(rate, lining, setting.resolve(interval))]


def warn_if_torn(events: Sequence[Event], final: Cells) -> None:
    """After a run of these prepared events."""
    if any(isinstance(event, _Pressing) for event in events) and np.any(
        np.asarray(final[LEAK]) > 0.5
    ):
        warn(
            "the sheet round the Lumen was open or torn for some of this run, and held no pressure "
            "then. Its lumen_volume is NaN in such frames. A lower pressure or more PolarAdhesion "
            "may keep it closed"
        )


def _require_closed(cells: Tissue, lining: Sequence[int] | None) -> None:
    polarity, living, types = map(concrete, (cells.columns[POLARITY], cells.living, cells.type))
    if polarity is None or living is None or types is None:
        return
    if lining is not None:
        living = living & np.isin(types, lining)
    if not living.any():
        raise ValueError("no living cell lines the Lumen")
    if (openness := np.linalg.norm(polarity[:, living].mean(1))) > OPEN:
        raise ValueError(
            "a Lumen needs a closed sheet, whose polarities all point outwards or all inwards. "
            f"These have a mean of length {openness:.2g}, where a closed sheet has 0"
        )


class _Pressing(Event):
    rate: Quantity
    lining: tuple[int, ...] | None = eqx.field(static=True)
    label: ClassVar[str] = "Lumen"

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drifts=True, order=2)  # after all other drifts

    @continuous()
    def at_step_start(
        self, cells: Tissue, state: PerCell | None, system: System, context: Context
    ) -> tuple[Tissue, PerCell | None]:
        area, inside = self._measured(cells, system)
        total = context.domain.sum(area)
        pressure = context.domain.sum(area * self._rates(cells, context))
        return _pushed(
            cells, system, context, inside, pressure / jnp.where(total > 0, total, 1)
        ), state

    def longest_step(
        self, cells: Tissue, state: PerCell | None, system: System, context: Context
    ) -> Scalar | None:
        return shortest_interval_of([self.rate], _push_limit(cells, system, context))

    def _members(self, cells: Tissue) -> PerCell:
        """1 for the cells of the sheet, and else 0."""
        members = cells.living
        if self.lining is not None:
            members &= jnp.isin(cells.type, np.array(self.lining, np.int32))
        return members.astype(cells.radius.dtype)

    def _rates(self, cells: Tissue, context: Context) -> PerCell:
        return jnp.where(self._members(cells) > 0, self.rate(cells, context), 0)

    def _measured(self, cells: Tissue, system: System) -> tuple[PerCell, Cavity]:
        polarity = unit_polarity(cells)
        parts = patches(system, cells.position, polarity, self._members(cells))
        return parts.area, cavity(cells.position, polarity, cells.radius, parts, system.domain.add)


class _Pumping(_Pressing):
    """Its state is the volume that the lumen should have, of which each cell holds a copy."""

    interval: Scalar

    def at_birth(self, cells: Tissue, state: PerCell | None, context: Context) -> PerCell:
        return jnp.full_like(cells.radius, UNKNOWN) if state is None else state

    @continuous()
    def at_step_start(
        self, cells: Tissue, state: PerCell | None, system: System, context: Context
    ) -> tuple[Tissue, PerCell]:
        """The fluid cannot be compressed, so its pressure is a Lagrange multiplier: the one under
        which the sheet sweeps out just the volume that is wanted."""
        assert state is not None
        domain = context.domain
        _, inside = self._measured(cells, system)
        copies = jnp.maximum(domain.sum(cells.alive), 1).astype(state.dtype)
        target = domain.sum(jnp.where(cells.alive, state, 0)) / copies
        target = jnp.where(target < 0, inside.volume, target)
        target += (1 - inside.tight) * (inside.volume - target)  # the rest has run out
        # Holding the pressure over a step lets the volume stray, so a part of that is made up for.
        wanted = self._inflow(cells, context)
        wanted += (target - inside.volume) / (CATCH_UP * self.interval)
        wanted /= jnp.maximum(inside.inner_share, NARROWEST)

        def swept(velocity: PerCell) -> Scalar:
            return domain.sum(jnp.where(cells.free[None], inside.normal * velocity, 0))

        per_pressure = swept(_velocity(system, inside))
        missing = wanted - swept(system.velocity(cells.position))
        pressure = missing / jnp.where(per_pressure > 0, per_pressure, jnp.inf)
        return _pushed(cells, system, context, inside, pressure), jnp.full_like(state, target)

    def longest_step(
        self, cells: Tissue, state: PerCell | None, system: System, context: Context
    ) -> Scalar | None:
        return shortest_interval_of([self.rate], _push_limit(cells, system, context), self.interval)

    @continuous()
    def after_step(
        self, cells: Tissue, state: PerCell, dt: Scalar, context: Context
    ) -> tuple[Tissue, PerCell]:
        return cells, jnp.maximum(state + dt * self._inflow(cells, context), 0)

    def _inflow(self, cells: Tissue, context: Context) -> Scalar:
        return context.domain.sum(cells.weighted(self._rates(cells, context)))


def _push_limit(cells: Tissue, system: System, context: Context) -> Scalar:
    """The push is held during a step, and no solver's error estimate sees it turn."""
    speed = context.domain.max(system.mobility * jnp.abs(cells.columns[PRESSURE]))
    return PUSH * context.accuracy / speed


def _velocity(system: System, inside: Cavity) -> PerCell:
    """Of each cell under the pressure 1."""
    return system.mobility[None] * inside.normal * system.diameter ** (2 - system.dimension)


def _pushed(
    cells: Tissue, system: System, context: Context, inside: Cavity, pressure: Scalar
) -> Tissue:
    pressure *= inside.tight
    earlier = jnp.where(context.step > 0, cells.columns[LEAK], 0)  # and not in an earlier run
    leak = lax.stop_gradient(jnp.maximum(earlier, 1 - inside.tight))
    cells = cells.with_columns(**{PRESSURE: jnp.full_like(leak, pressure), LEAK: leak})
    return cells.drifting(pressure * _velocity(system, inside))
