"""A prepared `Substance`: when it is solved for, and what it exchanges with the cells."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._core.errors import Status
from ..._core.functions.user_function import Parametrized
from ..._core.gradients.dependence import continuous
from ..._core.population.field import Field
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Flag, PerCell, Scalar
from ..interface.context import Context
from ..interface.event import FieldEvent, Update
from ..interface.times import Times
from ..interface.traits import Changes, Traits
from . import timing
from .boundaries import HeldValues
from .diffusion import Equation, first_stage
from .exchange import Exchange
from .feedback import settled
from .grid import Grid, Voxels
from .regions import OnSides
from .spaces import Layout, Space, volumes
from .span import GHOSTS, Span, with_ghosts

FAST_DECAY = 2  # decay times a span's length


def gradient_name(substance: str) -> str:
    """Of the column that holds a substance's gradient."""
    return f"{substance}_gradient"


class Probe(NamedTuple):
    """Reads a substance at the cells."""

    name: str
    periodic: tuple[bool, ...]

    @property
    def columns(self) -> tuple[str, str]:
        return self.name, gradient_name(self.name)

    @continuous()
    def sensed(self, cells: Tissue, span: Span, time: Scalar, context: Context) -> Tissue:
        grid = Grid(*lax.stop_gradient((span.low, span.spacing)), span.shape, self.periodic)
        values = span.read(grid, cells.position, time, context.domain.kernels)
        return cells.with_columns(**dict(zip(self.columns, values, strict=True)))


class Medium(FieldEvent):
    name: str = eqx.field(static=True)
    probe: Probe = eqx.field(static=True)
    store: bool = eqx.field(static=True)
    steady: bool = eqx.field(static=True)
    space: Space
    diffusion: Scalar
    decay: Scalar
    exchange: Exchange
    boundary: HeldValues
    initial: Voxels | Parametrized | Field
    interval: Scalar

    @property
    def label(self) -> str:
        return self.name

    def traits(self) -> Traits:
        outside = self.space.failure(self.name)
        return Traits(changes=Changes.NOTHING, order=-1, voxels=self.space.voxels, outside=outside)

    @continuous()
    def first_field(self, cells: Tissue, context: Context) -> Span:
        t = context.t
        grid = self.space.grid_for(cells, context)
        values = self._first_values(grid)
        values = with_ghosts(values, grid, self.boundary.held, self.boundary.at(t, t))
        unknown = jnp.zeros(2 + len(self.boundary.formulas), t.dtype)
        zero = jnp.zeros_like(t)
        return Span(values, values, t, t, t, grid.low, grid.spacing, unknown, unknown, zero, zero)

    def shown(self, field: Span, time: Scalar) -> Field:
        return field.field_at(time)

    def heights(self, field: Span) -> Voxels:
        within = (slice(None), *(slice(GHOSTS, -GHOSTS),) * len(field.low))
        return jnp.stack([field.before, field.after])[within]

    def update_time(self, count: Count, context: Context) -> Scalar:
        return context.fields[self.name].end

    def is_outdated(self, cells: Tissue, context: Context) -> Flag:
        return timing.is_outdated(context.fields[self.name], self._drivers(cells, context), context)

    @continuous()
    def update(self, cells: Tissue, state: None, count: Count, context: Context) -> Update:
        last: Span = context.fields[self.name]
        start = lax.stop_gradient(timing.next_start(last, context.t))
        grid = self.space.grid_for(cells, context)
        layout = self.space.layout(grid, self.boundary.held, cells, context)
        old = self.space.carried(last.field_at(start), grid)
        # Times count as constants in a derivative.
        medium, known = lax.stop_gradient((self, (last, start, old, layout, cells)))
        planned = medium._planned(*known, count, context)

        def solved(cells: Tissue) -> tuple[Span, Flag, Flag]:
            equation, failed, valid = self._equation(layout, cells, context)
            span, boundaries_valid = self._solved(equation, planned, old)
            return span, failed, valid & boundaries_valid

        levels = self._settled_levels(lambda cells: solved(cells)[0], cells, start, context)
        span, failed, valid = solved(cells if levels is None else self._at_levels(cells, levels))
        if levels is not None:
            valid |= context.domain.any(jnp.isnan(levels))  # report no convergence, not bad input

        status = jnp.where(failed, Status.OUTSIDE_FIELD, Status.RUNNING)
        status = jnp.where(jnp.isfinite(span.after).all(), status, Status.FIELD_UNCONVERGED)
        valid &= (self.diffusion >= 0) & (self.decay >= 0) & ((count > 0) | (old >= 0).all())
        status = jnp.where(valid, status, Status.INVALID_VALUE)
        cells = self.probe.sensed(cells, span, start, context)
        drivers = self._drivers(cells, context)
        span = span._replace(drivers=drivers, peak=jnp.maximum(span.peak, drivers))
        return Update(cells, None, status, span)

    def _planned(
        self,
        last: Span,
        start: Scalar,
        old: Voxels,
        layout: Layout,
        cells: Tissue,
        count: Count,
        context: Context,
    ) -> Span:
        """The next span, with its times and its grid but without its values."""
        grid = layout.region.grid
        interval = self.interval
        changed = timing.change(last.drivers, self._drivers(cells, context), last.peak)
        changed = jnp.where(count > 0, changed, 0)
        jumps = self.boundary.jumps(start)
        sudden = (jumps == start).any() | (changed > timing.SUDDEN)
        disturbed = jnp.where(sudden, start, last.disturbed)
        amount = jnp.where(layout.region.inside, old, 0).sum()
        most = jnp.maximum(last.most, amount * grid.spacing.prod())
        time_in_a_voxel = grid.spacing.min() / self.exchange.speed(cells, context)
        limits = [
            timing.following(last, start, changed, interval, context.leeway),
            jnp.maximum(context.leeway * time_in_a_voxel, timing.SHORTEST * interval),
        ]
        if not self.steady:
            equation = self._equation(layout, cells, context)[0]
            lost, gained, filling_time = equation.turnover(old, self.boundary.at(start, start))
            amount = jnp.maximum(amount, timing.FAINT * most / grid.spacing.prod())
            limits.append(timing.washing_out(lost, gained, amount * context.leeway, interval))
            # A pulse may be short. The run's start is followed by many intervals, and needs less.
            pulse = (disturbed > context.t_start) | (jumps == disturbed).any()
            filling_time = jnp.where(pulse, filling_time, jnp.inf)
            limits.append(timing.after_disturbance(start - disturbed, filling_time, interval))
        end = timing.span_end(start, jnp.array(limits).min(), interval, jumps, context.t_start)
        if self.boundary.formulas or any(rate.reads("time") for rate in self.exchange.quantities):

            def drivers_at(times: Times) -> timing.Drivers:
                return lax.map(lambda t: self._drivers(cells, context._replace(t=t)), times)

            end = timing.before_a_change(start, end, drivers_at, last.peak, context.leeway)
        repeats = jnp.where(start == last.start, last.repeats + 1, 0)
        times = {"start": start, "end": end, "disturbed": disturbed}
        return last._replace(
            **times, low=grid.low, spacing=grid.spacing, most=most, repeats=repeats
        )

    def _drivers(self, cells: Tissue, context: Context) -> timing.Drivers:
        faces = [formula(context.t) for formula in self.boundary.formulas]
        return lax.stop_gradient(jnp.stack([*self.exchange.totals(cells, context), *faces]))

    def _solved(self, equation: Equation, span: Span, old: Voxels) -> tuple[Span, Flag]:
        """The span with its values, and whether those at its boundary are valid."""
        region = equation.region
        start, end = span.start, span.end
        # If the substance decays almost fully within the span, a second-order step undershoots.
        sudden = (span.disturbed == start) | (self.decay * (end - start) > FAST_DECAY)
        share = first_stage(sudden, start.dtype)
        times = (start, start + share * (end - start), end)
        boundaries = jnp.stack([self.boundary.at(time, start) for time in times])

        def padded(values: Voxels, boundary: OnSides) -> Voxels:
            # Only a grid round the tissue has voxels outside its region, and they are the medium.
            values = jnp.where(region.inside, values, boundary[0, 0])
            return with_ghosts(values, region.grid, self.boundary.held, boundary)

        if self.steady:
            before = after = padded(equation.steady(boundaries[0], old), boundaries[0])
        else:
            new = equation.stepped(old, end - start, share, boundaries[1:])
            before = padded(old, boundaries[0])
            after = padded(new, boundaries[2])
        return span._replace(before=before, after=after), (boundaries >= 0).all()

    def _settled_levels(
        self, solved: Callable[[Tissue], Span], cells: Tissue, start: Scalar, context: Context
    ) -> PerCell | None:
        """Where the rates follow the substance itself, its levels at which the two agree."""
        if not any(rate.follows(self.name) for rate in self.exchange.quantities):
            return None
        exchanging = self.exchange.exchanging(cells)

        def levels_in(span: Span, time: Scalar) -> PerCell:
            sensed = self.probe.sensed(cells, span, time, context)
            return jnp.where(exchanging, sensed.columns[self.name], 0)

        def result_of(levels: PerCell) -> PerCell:
            span = solved(self._at_levels(cells, levels))
            return levels_in(span, span.end)

        known = levels_in(context.fields[self.name], start)
        return settled(result_of, lax.stop_gradient(known), context.domain)

    def _at_levels(self, cells: Tissue, levels: PerCell) -> Tissue:
        return cells.with_columns(**{self.name: jnp.where(levels < 0, 0, levels)})

    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        return self.probe.sensed(cells, context.fields[self.name], context.t + dt, context), None

    def _equation(
        self, layout: Layout, cells: Tissue, context: Context
    ) -> tuple[Equation, Flag, Flag]:
        """Also whether the grid fails the cells, and whether their rates are valid."""
        secretion, uptake = self.exchange.rates(cells, context)
        valid = ~context.domain.any(~((secretion >= 0) & (uptake >= 0)))
        failed = self.space.fails(layout, cells, secretion + uptake > 0, context)
        if self.exchange.saturation is not None:
            uptake += secretion / self.exchange.saturation
        volume = cells.weighted(jnp.where(layout.within, volumes(cells), 0))
        absorption, source = (
            layout.footprints.density(volume * rate, context.domain) for rate in (uptake, secretion)
        )
        absorption = self.decay + absorption
        kernels = context.domain.kernels
        return Equation(layout.region, self.diffusion, absorption, source, kernels), failed, valid

    def _first_values(self, grid: Grid) -> Voxels:
        initial = self.initial
        if isinstance(initial, Field):
            return grid.resampled(initial)
        if not isinstance(initial, Parametrized):
            return jnp.broadcast_to(initial, grid.shape)
        axes = jnp.meshgrid(*map(grid.centers, range(len(grid.shape))), indexing="ij")
        return jax.vmap(initial)(jnp.stack(axes, -1).reshape(-1, len(axes))).reshape(grid.shape)
