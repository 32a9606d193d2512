"""A diffusing nutrient that gates growth and survival."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import length, replace
from .._core.by_type import for_types, is_keyed
from .._core.checks import (
    concrete,
    refuse_unless_stored,
    require,
    require_count,
    require_vector,
    vector,
    warn,
)
from .._core.derivative_guards import no_derivative
from .._core.errors import Status
from .._core.tissue import Tissue
from . import diffusion
from .death import Killing, remains_state, require_shrink_time
from .event import DISCRETE, Context, Effect, Event, Setting, named, smooth_step

UNIT_VOLUME = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}
MOST_NODES = 2**26  # of the grid: its solver then holds about 8 GB
ON_THE_SPHERE = 1e-6  # in radii: a cell so little outside the ball is there by rounding


class Nutrient(Event):
    """A quasi-steady nutrient c, relative to the medium's: diffusion · Δc = uptake · φ · c.

    φ is the share of space that living cells fill. c is 1 on and outside a ball, and each cell's
    value is `state["nutrient"]`.

    Args:
        radius, center: the ball. It must hold the free cells at the start, and a run warns when
            they leave it.
        points: grid points across the ball.
        interval: the time between solutions. By default a 24th of the time in which cells divide
            or double their volume.
        quiescent_below: growth and cycle clocks stop at this c, and run freely from `ramp` above.
        necrotic_below: cells die below this c, and shrink for `shrink_time`.
    """

    diffusion: Any
    uptake: Any
    radius: Any
    center: Any = eqx.field(kw_only=True, default=None, converter=vector)
    points: int = eqx.field(kw_only=True, static=True, default=33)
    interval: Any = eqx.field(kw_only=True, default=None)
    quiescent_below: Any = eqx.field(kw_only=True, default=None)
    ramp: Any = eqx.field(kw_only=True, default=0.1)
    necrotic_below: Any = eqx.field(kw_only=True, default=None)
    shrink_time: Any = eqx.field(kw_only=True, default=math.inf)

    _ticks = True

    def __check_init__(self) -> None:
        for name in ("diffusion", "radius") + ("interval",) * (self.interval is not None):
            require(f"the nutrient's {name}", getattr(self, name), above=0)
            if is_keyed(getattr(self, name)):
                raise TypeError(f"the nutrient's {name} must be one number for all types")
        require("uptake", self.uptake, at_least=0)
        require("ramp", self.ramp, above=0)
        require_count("points", self.points, 5, MOST_NODES)
        require_shrink_time(self.shrink_time)
        for name in ("quiescent_below", "necrotic_below"):
            if getattr(self, name) is not None:
                require(name, getattr(self, name), at_least=0)
        self._check_thresholds()

    def _check_thresholds(self) -> None:
        quiescent, necrotic = map(_known_by_type, (self.quiescent_below, self.necrotic_below))
        for name, levels in (("quiescent_below", quiescent), ("necrotic_below", necrotic)):
            if max(levels.values(), default=0) > 1:
                refuse_unless_stored(
                    f"{name} is {max(levels.values()):g}, but the nutrient is a share of the "
                    "medium's, from 0 to 1. Divide by the medium's concentration"
                )
        for kind in quiescent | necrotic:
            arrest = quiescent.get(kind, quiescent.get(None, math.inf))
            death = necrotic.get(kind, necrotic.get(None, 0))
            if death > arrest:
                which = "" if kind is None else f" for the type {kind}"
                refuse_unless_stored(
                    f"necrotic_below = {death:g} is above quiescent_below = {arrest:g}{which}, so "
                    "cells would die before they stop dividing. Are the two swapped?"
                )

    @property
    def _gates(self) -> bool:  # type: ignore[override]
        return self.quiescent_below is not None

    def _state(self, dimension: int) -> dict[str, Any]:
        necrosis = {} if self.necrotic_below is None else remains_state(self.shrink_time)
        return {"nutrient": 1.0} | necrosis

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        center = np.zeros(setting.dimension) if self.center is None else self.center
        require_vector("the nutrient's center", center, setting.dimension)
        if self.points**setting.dimension > MOST_NODES:
            raise ValueError(
                f"points={self.points} makes a grid of {self.points**setting.dimension:.2g} nodes, "
                f"which is too large. In {setting.dimension}D use at most "
                f"points={int(MOST_NODES ** (1 / setting.dimension))}"
            )
        _require_inside(setting.tissue, center, self.radius)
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

    def _effects(self) -> list[Effect]:
        field = named("Nutrient", self, "diffusion", "uptake", "radius", "center")
        gate = Effect("activity", ("nutrient",), named("Nutrient", self, "quiescent_below", "ramp"))
        return [Effect("nutrient", ("position", "radius"), field)] + [gate] * self._gates

    def _tick_time(self, ticks: Array, context: Context) -> Array:
        return context.t_start + ticks.astype(context.t.dtype) * self.interval

    def _tick(self, tissue: Tissue, ticks: Array, context: Context) -> tuple[Tissue, Array]:
        d, spacing = len(tissue.position), 2 * self.radius / (self.points - 1)
        in_radii = (tissue.position - self.center[:, None]) / self.radius
        nodes, weights = diffusion.stencil(in_radii, self.points)
        living = tissue.alive & ~tissue.state.get("dead", jnp.array(False))
        sinks = jnp.where(living, for_types(self.uptake, tissue.type) * tissue.radius**d, 0)
        sinks *= UNIT_VOLUME[d] * spacing ** (2 - d) / self.diffusion
        grid = jnp.zeros(self.points**d, sinks.dtype).at[nodes].add(weights * sinks[None])
        depletion = diffusion.depletion(
            context.domain.add(grid).reshape((self.points,) * d)
        ).ravel()
        outside = context.domain.any(tissue.active & (length(in_radii) > 1 + ON_THE_SPHERE))
        status = jnp.where(outside, Status.OUTSIDE_FIELD, Status.RUNNING)
        status = jnp.where(jnp.isfinite(depletion).all(), status, Status.FIELD_UNCONVERGED)
        return tissue.with_state(nutrient=1 - (weights * depletion[nodes]).sum(0)), status

    def _activity(self, tissue: Tissue) -> Array:
        level, ramp = for_types((self.quiescent_below, self.ramp), tissue.type)
        return smooth_step(tissue.state["nutrient"], level, level + ramp)


def _known_by_type(parameter: Any) -> dict[str | None, float]:
    """The values that are not traced, with the one for all other types under None."""
    values: dict[str | None, Any] = {None: parameter}
    if is_keyed(parameter):
        values = dict(zip(map(str, parameter.keys), parameter.values, strict=True))
        values[None] = parameter.default
    known = {kind: concrete(value) for kind, value in values.items() if value is not None}
    return {kind: float(value) for kind, value in known.items() if value is not None}


def _require_inside(tissue: Tissue, center: Any, radius: Any) -> None:
    """Fixed cells may lie outside, as a stroma or a wall of cells does, unless they are all there
    is and their middle is outside too."""
    known: list[Any] = [
        concrete(a) for a in (tissue.position, tissue.alive, tissue.active, center, radius)
    ]
    if any(value is None for value in known):
        return
    position, alive, active, center, radius = known
    held = position[:, active if active.any() else alive].astype(float)
    if not held.size:
        return
    middle = held.mean(1)
    checked = held if active.any() else middle[:, None]
    if (np.linalg.norm(checked - center[:, None], axis=0) <= radius * (1 + ON_THE_SPHERE)).all():
        return
    needed = np.linalg.norm(held - middle[:, None], axis=0).max()
    # Rounded to a hundredth of the tissue's size, with the radius a little to spare for that.
    digits = 2 - math.floor(math.log10(max(needed, radius)))
    needed = math.ceil(needed * 10.0**digits + 1) / 10.0**digits
    refuse_unless_stored(
        f"the tissue starts outside the nutrient's ball, which has the radius {radius:g} round "
        f"{tuple(center.tolist())}. center={tuple((middle.round(digits) + 0.0).tolist())} with "
        f"radius={needed:g} would hold it; add room for it to grow"
    )


class _Necrosis(Killing):
    threshold: Any

    def _effects(self) -> list[Effect]:
        return [Effect("which cells die of necrosis in Nutrient", ("nutrient",), discrete=True)]

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        starved = tissue.state["nutrient"] < for_types(self.threshold, tissue.type)
        return jnp.where(tissue.active & starved, context.t, jnp.inf)
