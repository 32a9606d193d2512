"""Growth in volume, and division at a size."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import replace
from .._core.by_type import all_values, for_types
from .._core.checks import concrete, require
from .._core.derivative_guards import no_derivative
from .._core.tissue import Tissue
from .event import DISCRETE, Context, Effect, Event, Setting, activity, named
from .splitting import Dividing

RADIUS_CHANGE = 0.01  # the relative change of a radius in one step, at the default tolerance


class Growth(Event):
    """Each free cell's volume grows as dV/dt = rate · V, up to `max_radius`.

    `ContactInhibition` and `Nutrient` slow it down.
    """

    rate: Any
    max_radius: Any = None

    _grows = True

    def __check_init__(self) -> None:
        require("the growth rate", self.rate, at_least=0)
        if self.max_radius is not None:
            require("max_radius", self.max_radius, above=0)

    def _turnover_time(self) -> Any:
        return math.log(2) / all_values(self.rate).max()

    def _effects(self) -> list[Effect]:
        return [Effect("radius", ("activity",), named("Growth", self, "rate", "max_radius"))]

    def _changes(self) -> frozenset[str]:
        return frozenset({"radius"})

    def _radial_rate(self, tissue: Tissue) -> Array:
        rate = for_types(self.rate, tissue.type) * activity(tissue) / len(tissue.position)
        if self.max_radius is None:
            return rate
        return jnp.where(tissue.radius < for_types(self.max_radius, tissue.type), rate, 0)

    def _longest_step(self, tissue: Tissue, context: Context) -> Array:
        return RADIUS_CHANGE * context.accuracy / context.domain.max(self._radial_rate(tissue))

    def _flow(self, tissue: Tissue, dt: Array, context: Context) -> Tissue:
        rate = self._radial_rate(tissue)
        radius = tissue.radius + tissue.radius * jnp.expm1(rate * dt)
        if self.max_radius is not None:
            largest = for_types(self.max_radius, tissue.type)
            radius = jnp.where((tissue.radius < largest) & (radius > largest), largest, radius)
        return replace(tissue, radius=radius)


class DivideAtSize(Dividing):
    """A cell divides into two of half its volume when `Growth` has brought it to `radius`."""

    radius: Any

    def __check_init__(self) -> None:
        require("the radius at division", self.radius, above=0)
        if self.conserve_volume is False:
            raise ValueError("DivideAtSize must conserve volume, or cells would divide for ever")

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        growth = [event for event in setting.events if isinstance(event, Growth)]
        if not growth:
            raise ValueError("DivideAtSize needs Growth among the model's events")
        guarded = replace(
            self, radius=no_derivative(self.radius, "the radius at division", DISCRETE)
        )
        bound: Any = Dividing._bind(guarded, setting)[0]
        grower = setting.resolve(growth[0])
        if grower.max_radius is not None:
            sizes = [concrete(getattr(r, "table", r)) for r in (grower.max_radius, bound.radius)]
            if sizes[0] is not None and sizes[1] is not None and (sizes[0] < sizes[1]).all():
                raise ValueError(
                    "DivideAtSize is never reached: its radius is above Growth's max_radius"
                )
        options = {name: getattr(bound, name) for name in ("separation", "direction")}
        return (replace(_SizeWatch(bound.radius, grower, conserve_volume=True), **options),)


class _SizeWatch(Dividing):
    radius: Any
    growth: Growth

    def _effects(self) -> list[Effect]:
        timing = Effect("when DivideAtSize divides cells", ("radius",), discrete=True)
        return [*Dividing._effects(self), timing]

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        target, rate = for_types(self.radius, tissue.type), self.growth._radial_rate(tissue)
        gap = lax.log(target / tissue.radius)
        if self.growth.max_radius is not None:
            rate = jnp.where(for_types(self.growth.max_radius, tissue.type) < target, 0, rate)
        reached = gap <= 8 * float(jnp.finfo(gap.dtype).eps)
        return jnp.where(tissue.active, context.t + jnp.where(reached, 0, gap / rate), jnp.inf)
