"""A prepared `Substance`: when it is solved for, and what it exchanges with the cells."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._core.errors import Status
from ..._core.field import Field
from ..._core.tissue import Tissue
from ..._core.typing import Count, Flag, PerCell, Scalar
from ..._core.user_function import Parametrized
from ..context import Context
from ..event import FieldEvent, Update
from ..signals.quantity import Quantity
from ..traits import Changes, Effect, Traits, named
from .boundaries import HeldValues
from .diffusion import Equation, first_stage
from .feedback import settled
from .grid import Grid, Voxels
from .regions import OnSides
from .spaces import Layout, Space, volumes
from .span import GHOSTS, Span, with_ghosts

FIRST_SPAN = 1 / 16  # of the interval
FAST_DECAY = 2  # decay times a span's length
RAMP = 1 / 3  # a span is at most this share of the time since the field was disturbed


def gradient_name(substance: str) -> str:
    """Of the column that holds a substance's gradient."""
    return f"{substance}_gradient"


class Medium(FieldEvent):
    name: str = eqx.field(static=True)
    store: bool = eqx.field(static=True)
    steady: bool = eqx.field(static=True)
    space: Space
    diffusion: Scalar
    decay: Scalar
    secretion: Quantity
    uptake: Quantity
    release: Quantity | None
    saturation: Scalar | None
    boundary: HeldValues
    initial: Voxels | Parametrized | Field
    interval: Scalar

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING)

    def first_field(self, cells: Tissue, context: Context) -> Span:
        t = context.t
        grid = self.space.grid_for(cells, context)
        values = self._padded(self._first_values(grid), grid, self.boundary.at(t, t))
        return Span(values, values, t, t, t, grid.low, grid.spacing)

    def shown(self, field: Span, time: Scalar) -> Field:
        return field.field_at(time)

    def heights(self, field: Span) -> Voxels:
        within = (slice(None), *(slice(GHOSTS, -GHOSTS),) * len(field.low))
        return jnp.stack([field.before, field.after])[within]

    def update_time(self, count: Count, context: Context) -> Scalar:
        return context.fields[self.name].end

    def update(self, cells: Tissue, state: None, count: Count, context: Context) -> Update:
        last: Span = context.fields[self.name]
        start, end, disturbed = self._next_times(last, context)
        grid = self.space.grid_for(cells, context)
        layout = self.space.layout(grid, self.boundary.held, cells, context)
        old = self.space.carried(last.field_at(last.end), grid)
        # Where decay ends within a step, one of second order would undershoot as after a jump.
        sudden = (disturbed == start) | (self.decay * (end - start) > FAST_DECAY)
        share = first_stage(sudden, start.dtype)
        times = (start, start + share * (end - start), end)
        boundaries = jnp.stack([self.boundary.at(time, start) for time in times])

        def padded(values: Voxels, boundary: OnSides) -> Voxels:
            # Only a grid round the tissue has voxels outside its region, and they are the medium.
            values = jnp.where(layout.region.inside, values, boundary[0, 0])
            return self._padded(values, grid, boundary)

        def solved(cells: Tissue) -> tuple[Span, Flag, Flag]:
            equation, failed, valid = self._equation(layout, cells, context)
            if self.steady:
                before = after = padded(equation.steady(boundaries[0], old), boundaries[0])
            else:
                new = equation.stepped(old, end - start, share, boundaries[1:])
                before = padded(old, boundaries[0])
                after = padded(new, boundaries[2])
            return Span(before, after, start, end, disturbed, grid.low, grid.spacing), failed, valid

        levels = self._settled_levels(lambda cells: solved(cells)[0], cells, last, grid, context)
        span, failed, valid = solved(cells if levels is None else self._at_levels(cells, levels))
        if levels is not None:
            valid |= context.domain.any(jnp.isnan(levels))  # it is the solver that failed

        status = jnp.where(failed, Status.OUTSIDE_FIELD, Status.RUNNING)
        status = jnp.where(jnp.isfinite(span.after).all(), status, Status.FIELD_UNCONVERGED)
        valid &= (self.diffusion >= 0) & (self.decay >= 0)
        valid &= (boundaries >= 0).all() & ((count > 0) | (old >= 0).all())
        status = jnp.where(valid, status, Status.INVALID_VALUE)
        return Update(self._sensed(cells, span, start, context), None, status, span)

    def _settled_levels(
        self,
        solved: Callable[[Tissue], Span],
        cells: Tissue,
        last: Span,
        grid: Grid,
        context: Context,
    ) -> PerCell | None:
        """Where the rates follow the substance itself, its levels at which the two agree."""
        rates = (self.secretion, self.uptake, self.release)
        if not any(rate is not None and rate.follows(self.name) for rate in rates):
            return None
        exchanging = cells.living if self.release is None else cells.alive
        kernels = context.domain.kernels

        def result_of(levels: PerCell) -> PerCell:
            span = solved(self._at_levels(cells, levels))
            return jnp.where(exchanging, span.read(grid, cells.position, span.end, kernels)[0], 0)

        known, _ = last.read(self._grid_of(last), cells.position, last.end, kernels)
        known = jnp.where(exchanging, known, 0)
        return settled(result_of, lax.stop_gradient(known), context.domain)

    def _at_levels(self, cells: Tissue, levels: PerCell) -> Tissue:
        return cells.with_columns(**{self.name: jnp.where(levels < 0, 0, levels)})

    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        return self._sensed(cells, context.fields[self.name], context.t + dt, context), None

    def _sensed(self, cells: Tissue, span: Span, time: Scalar, context: Context) -> Tissue:
        grid = self._grid_of(span)
        value, gradient = span.read(grid, cells.position, time, context.domain.kernels)
        return cells.with_columns(**{self.name: value, gradient_name(self.name): gradient})

    def _grid_of(self, span: Span) -> Grid:
        return self.space.grid_at(span.low, span.spacing)

    def _equation(
        self, layout: Layout, cells: Tissue, context: Context
    ) -> tuple[Equation, Flag, Flag]:
        """Also whether the grid fails the cells, and whether their rates are valid."""
        grid = layout.region.grid
        secretion, uptake = (
            jnp.where(cells.living, rate(cells, context), 0)
            for rate in (self.secretion, self.uptake)
        )
        if self.release is not None:
            secretion += jnp.where(cells.alive & ~cells.living, self.release(cells, context), 0)
        valid = ~context.domain.any(~((secretion >= 0) & (uptake >= 0)))
        failed = self.space.fails(layout, cells, secretion + uptake > 0, context)
        if self.saturation is not None:
            uptake += secretion / self.saturation
        volume = cells.weighted(jnp.where(layout.within, volumes(cells), 0))
        absorption, source = (
            grid.density(layout.stencil, volume * rate, context.domain)
            for rate in (uptake, secretion)
        )
        absorption = self.decay + absorption
        kernels = context.domain.kernels
        return Equation(layout.region, self.diffusion, absorption, source, kernels), failed, valid

    def _next_times(self, last: Span, context: Context) -> tuple[Scalar, Scalar, Scalar]:
        """The new span's start and end, and when the field was last disturbed.

        After a disturbance the spans are short, and then double, so they follow a change of any
        speed. They end on multiples of their length, where other updates are due too.
        """
        start = last.end
        jumps = self.boundary.jumps(start)
        disturbed = jnp.where((jumps == start).any(), start, last.disturbed)
        length = self.interval
        if not self.steady:
            share = jnp.clip(1.001 * RAMP * (start - disturbed) / length, FIRST_SPAN, 1)
            length = length * jnp.exp2(jnp.floor(jnp.log2(1.0001 * share)))
        # No span is cut to less than a quarter, unless two jumps come so close.
        end = context.t_start + length * (jnp.floor((start - context.t_start) / length + 0.25) + 1)
        end = jnp.maximum(end, start + 16 * float(jnp.finfo(end.dtype).eps) * jnp.abs(start))
        jump = jnp.where(jumps > start, jumps, jnp.inf).min()
        end = jnp.where(jump < end + length / 4, jump, end)
        return lax.stop_gradient((start, end, disturbed))

    def _first_values(self, grid: Grid) -> Voxels:
        initial = self.initial
        if isinstance(initial, Field):
            return grid.resampled(initial)
        if not isinstance(initial, Parametrized):
            return jnp.broadcast_to(initial, grid.shape)
        axes = jnp.meshgrid(*map(grid.centers, range(len(grid.shape))), indexing="ij")
        return jax.vmap(initial)(jnp.stack(axes, -1).reshape(-1, len(axes))).reshape(grid.shape)

    def _padded(self, values: Voxels, grid: Grid, boundary: OnSides) -> Voxels:
        return with_ghosts(values, grid, self.boundary.held, boundary)

    def _leaving(self) -> str:
        return self.space.failure(self.name)

    def _voxels(self) -> int:
        return self.space.voxels

    def _effects(self) -> list[Effect]:
        numbers = named(self.name, self, "diffusion", "decay", "saturation", "boundary", "initial")
        return [
            Effect(self.name, ("position", "radius", "weight"), numbers),
            Effect(gradient_name(self.name), (self.name,)),
            *self.secretion.effects(self.name, f"{self.name}'s secretion"),
            *self.uptake.effects(self.name, f"{self.name}'s uptake"),
            *(self.release.effects(self.name, f"{self.name}'s release") if self.release else ()),
        ]
