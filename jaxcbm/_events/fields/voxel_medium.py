"""A prepared `Substance` with `by_voxel`: each cell belongs to the voxel that holds its centre.

Nothing is interpolated, so a substance that hardly diffuses stays in the voxel where it was made.
Cells read the field and exchange with it at fixed times. Each exchange solves ahead to the next.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import change_of, lookup, with_change_of
from ..._core.checks import concrete
from ..._core.errors import Status
from ..._core.gradients.dependence import continuous
from ..._core.numerics.smooth import mean_survival
from ..._core.population.field import Field
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Flag, Labels, Number, Scalar
from ..interface.context import Context
from ..interface.event import Update
from . import timing
from .diffusion import Equation
from .footprints import Footprints
from .grid import Grid, Stencil, Voxels, strides
from .medium import Medium
from .regions import OnSides, whole_box
from .spaces import FixedBox, Layout, Space

WEAK_LINKS = 1.0  # diffusion · interval / spacing², below which a few local sweeps solve a step


class Levels(NamedTuple):
    """The field at both ends of the time between two exchanges."""

    before: Voxels
    after: Voxels
    start: Scalar
    end: Scalar

    def at(self, time: Scalar) -> Voxels:
        length = jnp.where(self.end > self.start, self.end - self.start, 1)
        share = lax.stop_gradient(jnp.clip((time - self.start) / length, 0, 1))
        return (1 - share) * self.before + share * self.after


def voxel_medium_for(
    diffusion: Number, interval: Number | None, space: Space, substep: Scalar
) -> Callable[..., Medium]:
    assert isinstance(space, FixedBox) and interval is not None
    known = concrete(diffusion * interval / space.grid.spacing.min() ** 2)
    local = known is not None and bool(known < WEAK_LINKS)
    return functools.partial(VoxelMedium, local=local, substep=substep)


class VoxelMedium(Medium):
    space: FixedBox
    substep: Scalar
    local: bool = eqx.field(static=True)

    @continuous()
    def first_field(self, cells: Tissue, context: Context) -> Levels:  # type: ignore[override]
        values = self._first_values(self.space.grid)
        return Levels(values, values, context.t, context.t)

    def shown(self, field: Levels, time: Scalar) -> Field:  # type: ignore[override]
        grid = self.space.grid
        return Field(field.at(time), grid.low, grid.spacing)

    def heights(self, field: Levels) -> Voxels:  # type: ignore[override]
        return jnp.stack([field.before, field.after])

    def is_outdated(self, cells: Tissue, context: Context) -> Flag:
        return jnp.array(False)

    @continuous()
    def update(self, cells: Tissue, state: None, count: Count, context: Context) -> Update:
        grid = self.space.grid
        old = context.fields[self.name].after
        start = lax.stop_gradient(context.fields[self.name].end)
        jumps = self.boundary.jumps(start)
        end = timing.span_end(start, self.interval, self.interval, jumps, context.t_start)
        end = lax.stop_gradient(end)
        footprints = Footprints(grid, _stencil(grid, cells), None)
        # A cell that is pressed a little way through a soft wall belongs to the nearest voxel.
        within = grid.holds(cells.position, slack=1)
        layout = Layout(whole_box(grid, self.boundary.held), footprints, within)
        equation, failed, valid = self._equation(layout, cells, context)
        boundary = self.boundary.at(end, start)
        new = self._stepped(equation, old, end - start, boundary)

        status = jnp.where(failed, Status.OUTSIDE_FIELD, Status.RUNNING)
        status = jnp.where(jnp.isfinite(new).all(), status, Status.FIELD_UNCONVERGED)
        valid &= (self.diffusion >= 0) & (self.decay >= 0)
        valid &= (boundary >= 0).all() & (old >= 0).all()
        status = jnp.where(valid, status, Status.INVALID_VALUE)
        # What cells read holds until the next exchange, so it is the mean until then. A cell that
        # has just entered a voxel then sees its own uptake too. At first they read what was given.
        read = jnp.where(count > 0, (old + new) / 2, old)
        return Update(self._sensed(cells, read), None, status, Levels(old, new, start, end))

    def _stepped(self, equation: Equation, old: Voxels, dt: Scalar, boundary: OnSides) -> Voxels:
        """One implicit step of the voxels that are not held.

        Backward Euler would tie each voxel to its old value at the rate 1 / dt. With the rate used
        here the step is exact wherever nothing diffuses, and the steady state is exact too.
        """
        grid = self.space.grid
        held = self.boundary.held
        free = tuple(
            slice(int(low), count - high)
            for count, (low, high) in zip(grid.shape, held, strict=True)
        )
        old, absorption, source = (part[free] for part in (old, *equation[2:4]))
        # Cells that exchange between substeps see their own effect at once, which damps it.
        of_cells = absorption - self.decay
        damping = 1 + self.substep * of_cells
        absorption = self.decay + of_cells / damping
        source /= damping
        memory = jnp.exp(-absorption * dt) / (dt * mean_survival(absorption * dt))
        # A held voxel that is only refilled between substeps runs down during each. Less gets in,
        # just as if the held value lay this many links away.
        beyond = 1 + self.diffusion * self.substep / grid.spacing**2
        region = whole_box(Grid(grid.low, grid.spacing, old.shape, grid.periodic), held, beyond)
        inner = equation._replace(
            region=region, absorption=absorption + memory, source=source + memory * old
        )
        values = inner.steady(boundary, old, self.local) / damping + self.substep * source
        for axis, sides in enumerate(held):
            widths = [tuple(map(int, sides)) if k == axis else (0, 0) for k in range(len(held))]
            values = jnp.pad(values, widths, constant_values=tuple(boundary[axis]))
        return values

    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        return cells, None  # they keep what they read at the last exchange

    @continuous()
    def _sensed(self, cells: Tissue, values: Voxels) -> Tissue:
        """With each voxel's value, and its central differences, which are one-sided at a face."""
        grid = self.space.grid
        steps = strides(grid.shape).tolist()
        rows = _rows(grid, cells)
        own = sum(row * step for row, step in zip(rows, steps, strict=True))

        def at(voxel: Labels) -> Voxels:
            return lookup(values.ravel(), voxel.astype(jnp.uint32))

        slopes = []
        for axis, (row, step) in enumerate(zip(rows, steps, strict=True)):
            low, high = (_folded(grid, axis, row + way) - row for way in (-1, 1))
            apart = 2 if grid.periodic[axis] else (high - low).astype(values.dtype)
            slopes.append(
                (at(own + high * step) - at(own + low * step)) / (apart * grid.spacing[axis])
            )
        gradient = jnp.stack(slopes)
        # The value is a step function of the position. Its derivative is that of the trend.
        trend = (lax.stop_gradient(gradient) * change_of(cells.position)).sum(0)
        sensed = (with_change_of(at(jnp.asarray(own)), trend), gradient)
        return cells.with_columns(**dict(zip(self.probe.columns, sensed, strict=True)))


def _folded(grid: Grid, axis: int, row: Labels) -> Labels:
    count = grid.shape[axis]
    return row % count if grid.periodic[axis] else jnp.clip(row, 0, count - 1)


def _rows(grid: Grid, cells: Tissue) -> list[Labels]:
    """Each cell's voxel along each axis. A cell outside the grid has the nearest."""
    place = lax.stop_gradient((cells.position - grid.low[:, None]) / grid.spacing[:, None])
    return [_folded(grid, axis, row) for axis, row in enumerate(jnp.floor(place).astype(jnp.int32))]


def _stencil(grid: Grid, cells: Tissue) -> Stencil:
    """All of a cell's exchange goes to its own voxel. A derivative in its position moves some to
    the voxels round it, as an interpolated deposit would."""
    steps = strides(grid.shape).tolist()
    own = jnp.asarray(sum(row * step for row, step in zip(_rows(grid, cells), steps, strict=True)))
    around = grid.stencil(cells.position)
    whole = jnp.ones_like(cells.radius)[None]
    return Stencil(
        jnp.concatenate([own[None], around.voxels]),
        jnp.concatenate([whole, change_of(around.shares)]),
    )
