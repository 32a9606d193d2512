"""A diffusing nutrient that gates growth and survival."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import replace
from .._core.by_type import for_types, is_keyed
from .._core.checks import concrete, require, require_count, require_vector, vector, warn
from .._core.derivative_guards import no_derivative
from .._core.errors import Status
from .._core.tissue import Tissue
from . import diffusion
from .death import Killing, remains_state, require_shrink_time
from .protocol import DISCRETE, Context, Event, Setting, smooth_step

UNIT_VOLUME = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}


class Nutrient(Event):
    """A quasi-steady nutrient c, relative to the medium's: diffusion · Δc = uptake · φ · c.

    φ is the share of space that living cells fill. c is 1 on and outside a ball, and each cell's
    value is `state["nutrient"]`.

    Args:
        radius, center: the ball, which should hold the tissue throughout the run.
        points: grid points across the ball.
        interval: the time between solutions.
        quiescent_below: growth and cycle clocks stop at this c, and run freely from `ramp` above.
        necrotic_below: cells die below this c, and shrink for `shrink_time`.
    """

    diffusion: Any
    uptake: Any
    radius: Any
    center: Any = eqx.field(kw_only=True, default=None, converter=vector)
    points: int = eqx.field(kw_only=True, static=True, default=33)
    interval: Any = eqx.field(kw_only=True, default=1.0)
    quiescent_below: Any = eqx.field(kw_only=True, default=None)
    ramp: Any = eqx.field(kw_only=True, default=0.1)
    necrotic_below: Any = eqx.field(kw_only=True, default=None)
    shrink_time: Any = eqx.field(kw_only=True, default=math.inf)

    _ticks = True

    def __check_init__(self) -> None:
        for name in ("diffusion", "radius", "interval"):
            require(f"the nutrient's {name}", getattr(self, name), above=0)
            if is_keyed(getattr(self, name)):
                raise TypeError(f"the nutrient's {name} must be one number for all types")
        require("uptake", self.uptake, at_least=0)
        require("ramp", self.ramp, above=0)
        require_count("points", self.points, 5)
        require_shrink_time(self.shrink_time)
        for name in ("quiescent_below", "necrotic_below"):
            if getattr(self, name) is not None:
                require(name, getattr(self, name), at_least=0)

    @property
    def _gates(self) -> bool:  # type: ignore[override]
        return self.quiescent_below is not None

    def _state(self, dimension: int) -> dict[str, Any]:
        necrosis = {} if self.necrotic_below is None else remains_state(self.shrink_time)
        return {"nutrient": 1.0} | necrosis

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        center = np.zeros(setting.dimension) if self.center is None else self.center
        require_vector("the nutrient's center", center, setting.dimension)
        radius = concrete(self.radius)
        if (
            radius is not None
            and setting.diameter
            and 4 * radius < setting.diameter * (self.points - 1)
        ):
            warn(
                "the nutrient's grid is finer than a cell's radius, so cells act as point sinks "
                "and take up too little. Use at most "
                f"points={int(4 * radius / setting.diameter) + 1}"
            )
        gate = (self.quiescent_below, self.ramp)
        if not setting.grows:
            gate = no_derivative(gate, "quiescent_below or ramp without Growth", DISCRETE)
        field = replace(
            self,
            center=center,
            interval=no_derivative(self.interval, "the nutrient's interval", DISCRETE),
            quiescent_below=gate[0],
            ramp=gate[1],
            necrotic_below=None,
            shrink_time=None,
        )
        if self.necrotic_below is None:
            return (setting.resolve(field),)
        threshold = no_derivative(self.necrotic_below, "necrotic_below", DISCRETE)
        necrosis = _Necrosis(threshold, shrink_time=self.shrink_time)
        return (setting.resolve(field), *necrosis._bind(setting))

    def _tick_time(self, ticks: Array, context: Context) -> Array:
        return context.t_start + ticks.astype(context.t.dtype) * self.interval

    def _tick(self, tissue: Tissue, ticks: Array, context: Context) -> tuple[Tissue, Array]:
        d, spacing = len(tissue.position), 2 * self.radius / (self.points - 1)
        nodes, weights = diffusion.stencil(
            (tissue.position - self.center[:, None]) / self.radius, self.points
        )
        living = tissue.alive & ~tissue.state.get("dead", jnp.array(False))
        sinks = jnp.where(living, for_types(self.uptake, tissue.type) * tissue.radius**d, 0)
        sinks *= UNIT_VOLUME[d] * spacing ** (2 - d) / self.diffusion
        grid = jnp.zeros(self.points**d, sinks.dtype).at[nodes].add(weights * sinks[None])
        depletion = diffusion.depletion(
            context.domain.add(grid).reshape((self.points,) * d)
        ).ravel()
        status = jnp.where(jnp.isfinite(depletion).all(), Status.RUNNING, Status.FIELD_UNCONVERGED)
        return tissue.with_state(nutrient=1 - (weights * depletion[nodes]).sum(0)), status

    def _activity(self, tissue: Tissue) -> Array:
        level, ramp = for_types((self.quiescent_below, self.ramp), tissue.type)
        return smooth_step(tissue.state["nutrient"], level, level + ramp)


class _Necrosis(Killing):
    threshold: Any

    _triggered = True

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        starved = tissue.state["nutrient"] < for_types(self.threshold, tissue.type)
        return jnp.where(tissue.active & starved, context.t, jnp.inf)
