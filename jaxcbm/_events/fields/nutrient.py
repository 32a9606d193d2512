"""A diffusing nutrient that gates growth and survival."""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from ..._core.arrays import length, replace
from ..._core.checks import (
    concrete,
    refuse_unless_stored,
    require,
    require_count,
    require_vector,
    vector,
)
from ..._core.errors import Status
from ..._core.gradients.dependence import continuous
from ..._core.gradients.guards import no_derivative
from ..._core.numerics.smooth import smooth_step
from ..._core.population.by_type import for_types, is_keyed
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Number, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..dying.death import Killing, dying, require_shrink_time
from ..interface.context import Context, Setting
from ..interface.event import Event, Update
from ..interface.traits import DISCRETE, Changes, Traits
from .balance import Balance
from .footprints import Footprints, may_be_large
from .grid import Grid, Voxels
from .regions import Region, inscribed_ball
from .spaces import volumes
from .threshold import Front, shift_front

MOST_NODES = 2**26  # of the grid: its solver then holds about 13 GB
ON_THE_SPHERE = 1e-6  # in radii: a cell so little outside the ball is there by rounding


class Nutrient(Event):
    """A quasi-steady nutrient c, relative to the medium's: diffusion · Δc = uptake · φ · c.

    φ is the share of space that living cells fill. c is 1 on and outside a ball, and each cell's
    value is `state["nutrient"]`.

    Args:
        diffusion: in length² per time.
        uptake: per time.
        radius: of the ball, as a length. It must hold the free cells at the start, and a run warns
            when they leave it.
        center: of the ball, as lengths. By default the origin.
        points: grid points across the ball. Default: 33.
        interval: the time between solutions. By default a 24th of the time in which cells divide or
            double their volume.
        quiescent_below: growth and cycle clocks stop at this c. By default they never do.
        ramp: they run freely from so much above that c. Default: 0.1.
        necrotic_below: cells die below this c. By default they never do.
        shrink_time: the time for which the dead stay and shrink. With inf they stay as they are.
            Default: inf.
    """

    diffusion: Number
    uptake: Parameter
    radius: Number
    center: Float[Array, " d"] | None = eqx.field(kw_only=True, default=None, converter=vector)
    points: int = eqx.field(kw_only=True, static=True, default=33)
    interval: Number | None = eqx.field(kw_only=True, default=None)
    quiescent_below: Parameter | None = eqx.field(kw_only=True, default=None)
    ramp: Parameter = eqx.field(kw_only=True, default=0.1)
    necrotic_below: Parameter | None = eqx.field(kw_only=True, default=None)
    shrink_time: Number = eqx.field(kw_only=True, default=math.inf)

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

    def traits(self) -> Traits:
        return Traits(
            columns={"nutrient": 1.0},
            outcomes=() if self.necrotic_below is None else (dying(self.shrink_time),),
            changes=Changes.NOTHING,
            slows=self.quiescent_below is not None,
            repeatable=False,
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        center = np.zeros(setting.dimension) if self.center is None else self.center
        require_vector("the nutrient's center", center, setting.dimension)
        if self.points**setting.dimension > MOST_NODES:
            raise ValueError(
                f"points={self.points} makes a grid of {self.points**setting.dimension:.2g} nodes, "
                f"which is too large. In {setting.dimension}D use at most "
                f"points={int(MOST_NODES ** (1 / setting.dimension))}"
            )
        _require_inside(setting.cells, center, self.radius)
        interval = no_derivative(self.interval, "the nutrient's interval", DISCRETE)
        numbers: tuple[Scalar, Parameter, Scalar, Array, Scalar]
        numbers = setting.resolve((self.diffusion, self.uptake, self.radius, center, interval))
        spacing = 2 * self.radius / (self.points - 1)
        any_large = may_be_large(setting, spacing, (self.points,))
        field = _Field(*numbers, self.points, any_large)
        if self.quiescent_below is not None:
            gate = (self.quiescent_below, self.ramp)
            if not setting.grows:
                name = "quiescent_below or ramp without Growth"
                gate = setting.by_population_only(gate, name, DISCRETE)
            field = _GatingField(*numbers, self.points, any_large, *setting.resolve(gate))
        if self.necrotic_below is None:
            return [field]
        threshold = setting.by_population_only(self.necrotic_below, "necrotic_below", DISCRETE)
        field = replace(field, necrotic_below=setting.resolve(threshold))
        return [field, *_Necrosis(threshold, shrink_time=self.shrink_time).prepare(setting)]


class _Field(Event):
    """A prepared `Nutrient`: solves for the concentration at even times."""

    diffusion: Scalar
    uptake: Parameter
    radius: Scalar
    center: Float[Array, " d"]
    interval: Scalar
    points: int = eqx.field(static=True)
    any_large: bool = eqx.field(static=True)  # whether a cell may cover several voxels
    necrotic_below: Parameter | None = eqx.field(kw_only=True, default=None)  # for the weights
    label: ClassVar[str] = "Nutrient"

    def traits(self) -> Traits:
        outside = (
            "living cells left the nutrient's ball. Outside it they take up nothing and never "
            "starve. Use a larger radius"
        )
        voxels = self.points ** self.center.shape[-1]
        return Traits(changes=Changes.NOTHING, voxels=voxels, outside=outside)

    def at_birth(self, cells: Tissue, state: Front | None, context: Context) -> Front | None:
        return None if self.necrotic_below is None else state or Front.first(cells)

    def update_time(self, count: Count, context: Context) -> Scalar:
        return context.t_start + count.astype(context.t.dtype) * self.interval

    @continuous()
    def update(self, cells: Tissue, state: Front | None, count: Count, context: Context) -> Update:
        domain = context.domain
        grid = self._grid()
        ball = inscribed_ball(grid)
        footprints = Footprints.of(grid, cells, self.any_large)
        sinks = jnp.where(cells.living, for_types(self.uptake, cells.type) * volumes(cells), 0)

        def depletion(
            region: Region, diffusion: Scalar, absorption: Voxels, loss: Voxels
        ) -> Voxels:
            """How far c lies below the medium's. That is 0 on the sphere, which suits a solver."""
            network = region.network(diffusion, absorption)
            return Balance.of(network, context.domain.kernels).solve(loss)

        absorption = footprints.density(cells.weighted(sinks), domain)
        depleted = depletion(ball, self.diffusion, absorption, absorption)
        in_radii = length(cells.position - self.center[:, None]) / self.radius
        outside = domain.any(cells.active & (in_radii > 1 + ON_THE_SPHERE))
        status = jnp.where(outside, Status.OUTSIDE_FIELD, Status.RUNNING)
        status = jnp.where(jnp.isfinite(depleted).all(), status, Status.FIELD_UNCONVERGED)
        nutrient = 1 - footprints.stencil.read(depleted)

        def feedback(density: PerCell, gain: PerCell) -> PerCell:
            known = lax.stop_gradient(
                (ball, self.diffusion, footprints, absorption, sinks * nutrient)
            )
            region, diffusion, near, absorbing, uptake = known
            absorbing += near.density(uptake * density, domain)
            loss = near.density(uptake * gain, domain)
            return near.stencil.read(depletion(region, diffusion, absorbing, loss))

        if state is not None:
            threshold = cells.by_type(self.necrotic_below)
            cells, state, nutrient = shift_front(
                cells, state, nutrient, threshold, feedback, context
            )
        return Update(cells.with_columns(nutrient=nutrient), state, status)

    def _grid(self) -> Grid:
        """Its last voxels have their centres on the sphere."""
        d = len(self.center)
        spacing = jnp.full(d, 2 * self.radius / (self.points - 1))
        low = self.center - self.radius - spacing / 2
        return Grid(low, spacing, (self.points,) * d, (False,) * d)


class _GatingField(_Field):
    quiescent_below: Parameter
    ramp: Parameter

    def before_step(
        self, cells: Tissue, state: Front | None, system: System
    ) -> tuple[Tissue, Front | None]:
        level, ramp = for_types((self.quiescent_below, self.ramp), cells.type)
        return cells.slowed(smooth_step(cells.columns["nutrient"], level, level + ramp)), state


class _Necrosis(Killing):
    necrotic_below: Parameter
    label: ClassVar[str] = "Nutrient"

    def due(self, cells: Tissue, state: None, context: Context) -> list[PerCell]:
        starved = cells.columns["nutrient"] < for_types(self.necrotic_below, cells.type)
        return [jnp.where(cells.active & starved, context.t, jnp.inf)]


def _known_by_type(parameter: Parameter) -> dict[str | None, float]:
    """The values that are not traced, with the one for all other types under None."""
    values: dict[str | None, Number | None] = {None: parameter}
    if is_keyed(parameter):
        values = dict(zip(map(str, parameter.keys), parameter.values, strict=True))
        values[None] = parameter.default
    known = {kind: concrete(value) for kind, value in values.items() if value is not None}
    return {kind: float(value) for kind, value in known.items() if value is not None}


def _require_inside(tissue: Tissue, ball_center: ArrayLike, ball_radius: Number) -> None:
    """Fixed cells may lie outside, as a stroma or a wall of cells does, unless they are all there
    is and their middle is outside too."""
    given = (tissue.position, tissue.alive, tissue.active, ball_center, ball_radius)
    known = [value for value in map(concrete, given) if value is not None]
    if len(known) < len(given):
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
