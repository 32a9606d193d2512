"""Growth in volume, and division at a size."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import replace
from ..._core.checks import concrete, require
from ..._core.gradients.dependence import continuous
from ..._core.population.by_type import all_values, for_types
from ..._core.population.tissue import Tissue
from ..._core.typing import Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.traits import DISCRETE, Changes, Traits
from .dividing import Dividing, with_volume_as_weight

RADIUS_CHANGE = 0.01  # the relative change of a radius in one step, at the default tolerance
CYCLING = 0.45  # share of the volume at division. A smaller cell cannot come from one


class Growth(Event):
    """Each free cell's volume grows as dV/dt = rate · V, times its activity.

    Args:
        rate: per unit of time.
        max_radius: where growth stops, in the unit of length. By default it never does.
    """

    rate: Parameter
    max_radius: Parameter | None = None

    def __check_init__(self) -> None:
        require("the growth rate", self.rate, at_least=0)
        if self.max_radius is not None:
            require("max_radius", self.max_radius, above=0)

    def traits(self) -> Traits:
        return Traits(changes=Changes.RADIUS, growth_rate=self.rate, repeatable=False)

    @continuous()
    def _radial_rate(self, cells: Tissue) -> PerCell:
        rate = for_types(self.rate, cells.type) * cells.pace / cells.volume_power
        if self.max_radius is None:
            return rate
        return jnp.where(cells.radius < for_types(self.max_radius, cells.type), rate, 0)

    def longest_step(self, cells: Tissue, state: None, system: System, context: Context) -> Scalar:
        return RADIUS_CHANGE * context.accuracy / context.domain.max(self._radial_rate(cells))

    @continuous()
    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        radius = cells.radius + cells.radius * jnp.expm1(self._radial_rate(cells) * dt)
        if self.max_radius is not None:
            limit = for_types(self.max_radius, cells.type)
            radius = jnp.where((cells.radius < limit) & (radius > limit), limit, radius)
            if (
                cells.weight is not None
            ):  # at the limit, the radius has the limit's derivative alone
                radius = jnp.where(radius == limit, limit, radius)
        return cells.replace(radius=radius), None


class DivideAtSize(Dividing):
    """A cell divides into two of half its volume when `Growth` has brought it to a size.

    Args:
        radius: at which it divides, in the unit of length.
        separation: the distance between the two cells of a division, in diameters of the mother.
            Default: 0.3.
        direction: the axis of division, of shape (d,). By default it is random.
        conserve_volume: must not be False. By default each cell gets half the volume.
    """

    radius: Parameter

    def __check_init__(self) -> None:
        require("the radius at division", self.radius, above=0)
        if self.conserve_volume is False:
            raise ValueError("DivideAtSize must conserve volume, or cells would divide for ever")

    def prepare(self, setting: Setting) -> Sequence[Event]:
        growth = [event for event in setting.events if isinstance(event, Growth)]
        if not growth:
            raise ValueError("DivideAtSize needs Growth among the model's events")
        grower = setting.resolve(growth[0])
        radius = setting.by_population_only(self.radius, "the radius at division", DISCRETE)
        radius = setting.resolve(radius)
        if grower.max_radius is not None:
            limit, target = (concrete(all_values(r)) for r in (grower.max_radius, radius))
            if limit is not None and target is not None and (limit < target).all():
                raise ValueError(
                    "DivideAtSize is never reached: its radius is above Growth's max_radius"
                )
        clocked = any(event.traits().cycle is not None for event in setting.events)
        watch = _SizeWatch(
            radius, grower, clocked, separation=self.separation, direction=self.direction
        )
        return watch.prepare(setting)


class _SizeWatch(Dividing):
    """A prepared `DivideAtSize`. It knows the growth, so it can tell when a cell will divide."""

    radius: Parameter
    growth: Growth
    clocked: bool = eqx.field(static=True)  # whether a clock divides the same cells
    label: ClassVar[str] = "DivideAtSize"

    def traits(self) -> Traits:
        # Size and clock each put all divisions into the weights, so together they count twice.
        race = {"whether size or CellCycle divides a cell": ("weight",)} if self.clocked else {}
        return replace(Dividing.traits(self), choices=race)

    def due(self, cells: Tissue, state: None, context: Context) -> list[PerCell]:
        target = for_types(self.radius, cells.type)
        rate = self.growth._radial_rate(cells)
        gap = lax.log(target / cells.radius)
        if self.growth.max_radius is not None:
            rate = jnp.where(for_types(self.growth.max_radius, cells.type) < target, 0, rate)
        reached = gap <= 8 * float(jnp.finfo(gap.dtype).eps)
        return [jnp.where(cells.active, context.t + jnp.where(reached, 0, gap / rate), jnp.inf)]

    @continuous()
    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        """For a population gradient. The size at division fixes the sizes of cycling cells, so
        faster growth gives more cells, and not larger ones."""
        if cells.weight is None:
            return cells, None
        target = for_types(self.radius, cells.type)
        share = (cells.radius / target) ** cells.volume_power
        cycling = cells.active & (share > CYCLING)
        if self.growth.max_radius is not None:
            cycling &= for_types(self.growth.max_radius, cells.type) >= target
        return with_volume_as_weight(cells, jnp.log(jnp.where(cycling, share, 1))), None
