"""Puts what cells hold onto a grid: a small cell at its centre, and a large one over its volume.

A large cell covers any number of voxels, which arrays of a fixed shape cannot list. So cells are
sorted into classes of size. Each class is deposited at its centres, and then blurred with a ball
of its radius. A cell shares its amount between the two nearest classes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import if_only
from ..._core.checks import concrete
from ..._core.devices.domain import Domain
from ..._core.population.tissue import Tissue
from ..._core.typing import Number, PerCell, Scalar
from ..interface.context import Setting
from ..interface.traits import Changes
from .grid import Grid, Stencil, Voxels
from .waves import LONGEST_AXIS, transformed, waves_along

SMALL = 0.75  # a radius, in voxels, up to which a deposit at the centre is as wide as the cell
CLASSES = 4  # per doubling of the radius


def may_be_large(setting: Setting, spacing: Number, shape: tuple[int, ...]) -> bool:
    """Whether a run needs the code for large cells."""
    if max(shape) > LONGEST_AXIS:
        return False
    radius, width = concrete(setting.cells.radius), concrete(spacing)
    if radius is None or width is None or (radius > SMALL * width).any():
        return True
    traits = [event.traits() for event in setting.events]
    return setting.grows or any(Changes.UNCHECKED in own.changes for own in traits)


class Footprints(NamedTuple):
    grid: Grid
    stencil: Stencil  # round each cell's centre
    radius: PerCell | None  # None if all cells are known to be small

    @classmethod
    def of(cls, grid: Grid, cells: Tissue, any_large: bool) -> "Footprints":
        radius = jnp.where(cells.alive, cells.radius, 0) if any_large else None
        return cls(grid, grid.stencil(cells.position), radius)

    def density(self, amounts: PerCell, domain: Domain) -> Voxels:
        """The cells' `amounts` per volume, from all devices."""
        at_centres = self.grid.density(self.stencil, amounts, domain)
        if self.radius is None:
            return at_centres
        # Without the checkpoint a derivative would keep each class's arrays, even if none is large.
        correction = jax.checkpoint(lambda own, amounts: own._correction(amounts, domain))
        any_large = domain.any(self.radius > self._smallest)
        return if_only(any_large, lambda values: values + correction(self, amounts), at_centres)

    @property
    def _smallest(self) -> Scalar:
        return SMALL * lax.stop_gradient(self.grid.spacing).min()

    def _correction(self, amounts: PerCell, domain: Domain) -> Voxels:
        """What moves when the large cells' amounts are spread out from their centres."""
        assert self.radius is not None
        grid = self.grid
        d = len(grid.shape)
        # The largest ball spans the grid. A cell that is larger still counts as one of that size.
        count = math.ceil(CLASSES * math.log2(max(grid.shape) / SMALL))
        size = jnp.maximum(self.radius / self._smallest, 1)
        below = jnp.floor(CLASSES * jnp.log2(lax.stop_gradient(size)))
        below = jnp.minimum(below, count - 1)
        # With these shares the density at a cell's centre is exactly that of its own ball.
        excess = jnp.exp2(below * d / CLASSES) / size**d
        upper_share = jnp.minimum((1 - excess) / (1 - 2 ** (-d / CLASSES)), 1)

        def with_class(total: Voxels, number: Scalar) -> tuple[Voxels, None]:
            share = jnp.where(below == number, 1 - upper_share, 0)
            share += jnp.where(below == number - 1, upper_share, 0)

            def added(total: Voxels) -> Voxels:
                centres = grid.density(self.stencil, share * amounts, domain)
                radius = self._smallest * jnp.exp2(number / CLASSES)
                return total + _blurred(centres, radius, grid) - centres

            return if_only(domain.any(share > 0), added, total), None

        numbers = jnp.arange(1, count + 1, dtype=amounts.dtype)
        return lax.scan(with_class, jnp.zeros(grid.shape, amounts.dtype), numbers)[0]


def _blurred(values: Voxels, radius: Scalar, grid: Grid) -> Voxels:
    """With a ball. What would pass a face that is not periodic is mirrored back."""
    spacing = lax.stop_gradient(grid.spacing)
    bases = []
    cosines = []
    squared_distance = jnp.zeros((), values.dtype)
    for axis, (count, wraps) in enumerate(zip(grid.shape, grid.periodic, strict=True)):
        basis, angles = waves_along(count, wraps, (False, False), values.dtype)
        bases.append(basis)
        # The ball is even, so each offset but 0 stands for the two sides of the centre.
        offsets = np.arange(count, dtype=values.dtype)
        sides = np.where(offsets > 0, 2, 1).astype(values.dtype)
        cosines.append(sides * jnp.cos(jnp.asarray(angles, values.dtype)[:, None] * offsets[None]))
        squared_distance += grid.along(axis, offsets * spacing[axis]) ** 2
    # The share of each voxel that lies within the ball.
    ball = jnp.clip(0.5 + (radius - jnp.sqrt(squared_distance)) / spacing.mean(), 0, 1)
    factors = transformed(ball, cosines)
    factors /= factors.ravel()[0]  # the first wave is flat, and holds the amount
    return transformed(factors * transformed(values, bases), [basis.T for basis in bases])
