"""A grid of voxels, and the way between it and the cells: deposits, and values at positions."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..._core.devices.domain import Domain
from ..._core.population.field import Field
from ..._core.typing import Mask, PerCell, Vectors

Voxels = Float[Array, "*voxels"]
Sides = tuple[tuple[bool, bool], ...]  # a flag for the low and the high face of each axis
ON_THE_FACE = 1e-4  # in voxels: a cell so little outside the grid is there by rounding


def along(values: Array | np.ndarray, axis: int, d: int) -> Voxels:
    """Values that vary along one axis, in a shape that broadcasts to a grid's."""
    return jnp.expand_dims(values, [k for k in range(d) if k != axis])


def moved(values: Voxels, axis: int, way: int, periodic: bool = False) -> Voxels:
    """Each value one voxel further along the axis, with zeros coming in unless it is periodic."""
    if periodic:
        return jnp.roll(values, way, axis)
    widths = [(way, -way, 0) if k == axis else (0, 0, 0) for k in range(values.ndim)]
    return lax.pad(values, jnp.zeros((), values.dtype), widths)


def strides(shape: tuple[int, ...]) -> Int[np.ndarray, " d"]:
    return np.cumprod((*shape[1:], 1)[::-1])[::-1].astype(np.int32)


class Stencil(NamedTuple):
    """The voxels round each cell, and its share in each."""

    voxels: Int[Array, "corners slots"]
    shares: Float[Array, "corners slots"]

    def read(self, values: Voxels) -> PerCell:
        return (self.shares * values.ravel()[self.voxels]).sum(0)


class Grid(eqx.Module):
    low: Float[Array, " d"]
    spacing: Float[Array, " d"]
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def along(self, axis: int, values: Array | np.ndarray) -> Voxels:
        return along(values, axis, len(self.shape))

    def centers(self, axis: int) -> Float[Array, " voxels"]:
        steps = np.arange(0.5, self.shape[axis], dtype=self.low.dtype)
        return self.low[axis] + self.spacing[axis] * steps

    def holds(self, position: Vectors, slack: float = ON_THE_FACE) -> Mask:
        """`slack` is in voxels."""
        place = (position - self.low[:, None]) / self.spacing[:, None]
        inside = (place >= -slack) & (place <= self._counts + slack)
        return (inside | np.array(self.periodic)[:, None]).all(0)

    def located(self, position: Vectors) -> tuple[Int[Array, "d slots"], Vectors]:
        """The last voxel whose centre lies below each position, and how far beyond it that is.

        It is -1 next to the lowest face. A position outside counts as the nearest one within.
        """
        counts = self._counts
        place = (position - self.low[:, None]) / self.spacing[:, None]
        folded = place - counts * jnp.floor(place / counts)
        place = jnp.where(np.array(self.periodic)[:, None], folded, place)
        place = jnp.where(place < 0, 0, jnp.where(place > counts, counts, place)) - 0.5
        below = jnp.floor(place)
        return below.astype(jnp.int32), place - below

    def stencil(self, position: Vectors) -> Stencil:
        """A share that would fall beyond a face stays in the last voxel, so nothing is lost."""
        below, fraction = self.located(position)
        # Axis by axis, each voxel so far becomes two.
        voxels = [jnp.zeros_like(below[0])]
        shares = [jnp.ones_like(fraction[0])]
        for axis, (count, wraps) in enumerate(zip(self.shape, self.periodic, strict=True)):
            rows = [below[axis] + k for k in (0, 1)]
            rows = [row % count if wraps else jnp.clip(row, 0, count - 1) for row in rows]
            voxels = [voxel * count + row for voxel in voxels for row in rows]
            shares = [s * part for s in shares for part in (1 - fraction[axis], fraction[axis])]
        return Stencil(jnp.stack(voxels), jnp.stack(shares))

    def density(self, stencil: Stencil, amounts: PerCell, domain: Domain) -> Voxels:
        """The cells' `amounts` per volume, from all devices."""
        size = int(np.prod(self.shape))
        deposits = stencil.shares * amounts[None]
        total = domain.kernels.sum_by_index(deposits, stencil.voxels, size)
        return domain.add(total).reshape(self.shape) / self.spacing.prod()

    def resampled(self, field: Field) -> Voxels:
        """Another grid's values on this one. Beyond that grid its last voxels go on."""
        values = field.values
        for axis, count in enumerate(field.shape):
            place = (self.centers(axis) - field.low[axis]) / field.spacing[axis] - 0.5
            place = jnp.clip(place, 0, count - 1)
            below = jnp.floor(place)
            index = below.astype(jnp.int32)
            first, second = (jnp.take(values, index + k, axis, mode="clip") for k in (0, 1))
            values = first + self.along(axis, place - below) * (second - first)
        return values

    @property
    def _counts(self) -> Float[np.ndarray, "d 1"]:
        return np.array(self.shape, self.low.dtype)[:, None]
