"""Death at random, and what becomes of dead cells."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import replace
from .._core.by_type import all_values, for_types, is_keyed
from .._core.checks import concrete, require
from .._core.derivative_guards import no_derivative
from .._core.tissue import Tissue
from .event import DISCRETE, RANDOM, Context, Event, Fate, Setting
from .growth import RADIUS_CHANGE

SHRINKAGE = 4  # of the radius, from death to removal


class Killing(Event):
    """A cell that it kills shrinks for `shrink_time`, marked in `state["dead"]`, and is then
    removed: at once for 0, and never for inf."""

    shrink_time: Any = eqx.field(kw_only=True, default=0.0)
    _lingers: bool = eqx.field(init=False, static=True, default=False, repr=False)

    _fate = Fate.DIE

    def __check_init__(self) -> None:
        require_shrink_time(self.shrink_time)

    def _state(self, dimension: int) -> dict[str, Any]:
        return remains_state(self.shrink_time)

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        shrink_time = no_derivative(self.shrink_time, "shrink_time", DISCRETE)
        lingers = bool(remains_state(self.shrink_time))
        return (setting.resolve(replace(self, shrink_time=shrink_time, _lingers=lingers)),)

    def _changes(self) -> frozenset[str]:
        return frozenset({"radius"} if self._lingers else ())


def require_shrink_time(shrink_time: Any) -> None:
    if is_keyed(shrink_time):
        raise TypeError("shrink_time must be one number for all types")
    require("shrink_time", shrink_time, at_least=0, infinite=True)


def remains_state(shrink_time: Any) -> dict[str, Any]:
    if concrete(shrink_time) == 0:
        return {}
    return {"dead": False, "_removal": math.inf, "_shrink_time": math.inf}


class Death(Killing):
    """Each free cell dies at random, at `rate` per unit of time.

    It then shrinks for `shrink_time`, marked in `state["dead"]`, and is removed.
    """

    rate: Any

    def __check_init__(self) -> None:
        require("the death rate", self.rate, at_least=0)

    def _turnover_time(self) -> Any:
        return 1 / all_values(self.rate).max()

    def _state(self, dimension: int) -> dict[str, Any]:
        return Killing._state(self, dimension) | {"_hazard": 0.0, "_lethal_hazard": 1.0}

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        rate = self.rate if setting.scored else no_derivative(self.rate, "a death rate", RANDOM)
        return Killing._bind(replace(self, rate=rate), setting)

    def _rate(self, tissue: Tissue) -> Array:
        return jnp.where(tissue.active, for_types(self.rate, tissue.type), 0)

    def _renew(self, cells: Tissue, birth: Array, context: Context, first: bool) -> Tissue:
        draws = context.draws("death", cells.ids, cells.state["_generation"])
        return cells.with_state(
            _hazard=self._rate(cells) * (context.t - birth),
            _lethal_hazard=-jnp.log(draws.uniform(birth.dtype, 1)[0]),
        )

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        rate, left = self._rate(tissue), tissue.state["_lethal_hazard"] - tissue.state["_hazard"]
        return jnp.where(rate > 0, context.t + left / rate, jnp.inf)

    def _flow(self, tissue: Tissue, dt: Array, context: Context) -> Tissue:
        return tissue.with_state(_hazard=tissue.state["_hazard"] + self._rate(tissue) * dt)

    def _log_likelihood(self, cells: Tissue, end: Array, met: Array, context: Context) -> Array:
        rate = self._rate(cells)
        return jnp.log(jnp.where(met, rate, 1)) - cells.state["_hazard"] - rate * (end - context.t)


class Clearance(Event):
    """Shrinks and removes the dead. A model gets it when any of its events leaves remains."""

    _fate = Fate.VANISH

    def _rate(self, tissue: Tissue) -> Array:
        rate = math.log(SHRINKAGE) / lax.stop_gradient(tissue.state["_shrink_time"])
        return jnp.where(tissue.alive, rate, 0)

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        return tissue.state["_removal"]

    def _longest_step(self, tissue: Tissue, context: Context) -> Array:
        return 5 * RADIUS_CHANGE * context.accuracy / context.domain.max(self._rate(tissue))

    def _flow(self, tissue: Tissue, dt: Array, context: Context) -> Tissue:
        lasting = jnp.clip(lax.stop_gradient(tissue.state["_removal"]) - context.t, 0, dt)
        return replace(tissue, radius=tissue.radius * jnp.exp(-self._rate(tissue) * lasting))
