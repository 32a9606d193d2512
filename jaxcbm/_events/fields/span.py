"""A substance between two of its updates, and what cells read of it there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from ..._core.arrays import lookup
from ..._core.devices.kernels import Kernels
from ..._core.population.field import Field
from ..._core.typing import PerCell, Scalar, Vectors
from .grid import Grid, Sides, Voxels, strides
from .regions import OnSides

GHOSTS = 2  # layers of voxels round the grid: one for values at a face, and one for their slopes


class Span(NamedTuple):
    """An update solves ahead to the next, so the field is known at every time between them."""

    before: Voxels  # at `start`, with ghosts
    after: Voxels  # at `end`
    start: Scalar
    end: Scalar
    disturbed: Scalar  # the time of the run's start, or of the last sudden change
    low: Float[Array, " d"]
    spacing: Float[Array, " d"]
    # For choosing the next span, in timing.py.
    drivers: Float[Array, " drivers"]  # as they were at `start`
    peak: Float[Array, " drivers"]  # the highest that each has been
    most: Scalar  # the highest amount of the substance so far
    repeats: Scalar  # how many earlier spans began at the same time

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count - 2 * GHOSTS for count in self.before.shape)

    def field_at(self, time: Scalar) -> Field:
        within = (slice(GHOSTS, -GHOSTS),) * len(self.low)
        return Field(
            self._blend(time, self.before[within], self.after[within]), self.low, self.spacing
        )

    def read(
        self, grid: Grid, position: Vectors, time: Scalar, kernels: Kernels
    ) -> tuple[PerCell, Vectors]:
        """The concentration and its gradient.

        The gradient is interpolated from central differences. So it is continuous, and a cell that
        secretes does not feel its own cloud pull it towards the nearest voxel.
        """
        steps = strides(self.before.shape).tolist()

        def located() -> tuple[UInt32[Array, " slots"], tuple[PerCell, ...]]:
            below, fraction = grid.located(position)
            # The gathers check no bounds, and a failed step may have left NaN in the positions.
            rows = (
                jnp.clip(row, -1, count - 1) for row, count in zip(below, grid.shape, strict=True)
            )
            first = sum((row + GHOSTS) * step for row, step in zip(rows, steps, strict=True))
            return jnp.uint32(first), tuple(fraction)

        # Fused into each of the gathers, these two would make a CPU read several times as slowly.
        solved = self.end >= self.start  # as always, but the compiler must not know
        first, fraction = kernels.apart(solved, located)
        values = kernels.apart(solved, lambda: self._blend(time, self.before, self.after).ravel())

        def at(offset: int, axis: int = 0) -> PerCell:
            """Interpolated along this axis and the later ones, so many places from the cells."""
            if axis == len(steps):
                return lookup(values, first + np.uint32(offset % 2**32))
            near, far = (at(offset + step, axis + 1) for step in (0, steps[axis]))
            return near + fraction[axis] * (far - near)

        slopes = [
            (at(step) - at(-step)) / (2 * h) for step, h in zip(steps, self.spacing, strict=True)
        ]
        value = at(0)
        return jnp.where(value < 0, 0, value), jnp.stack(slopes)

    def _blend(self, time: Scalar, before: Voxels, after: Voxels) -> Voxels:
        length = jnp.where(self.end > self.start, self.end - self.start, 1)
        share = lax.stop_gradient(jnp.clip((time - self.start) / length, 0, 1))
        return (1 - share) * before + share * after


def with_ghosts(values: Voxels, grid: Grid, held: Sides, boundary: OnSides) -> Voxels:
    """Mirrored at each face, and at a held one also about its value, so a linear field goes on."""
    for axis, wraps in enumerate(grid.periodic):
        count = values.shape[axis]
        ends = [lax.slice_in_dim(values, k, k + GHOSTS, 1, axis) for k in (0, count - GHOSTS)]
        ghosts = ends[::-1] if wraps else [jnp.flip(end, axis) for end in ends]
        for side in (0, 1):
            if held[axis][side]:
                ghosts[side] = 2 * boundary[axis, side] - ghosts[side]
        values = jnp.concatenate([ghosts[0], values, ghosts[1]], axis)
    return values
