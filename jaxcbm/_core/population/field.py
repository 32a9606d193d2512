"""The public description of a substance's concentration in space."""

import math
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from ..arrays import namespace


class Field(eqx.Module):
    """A substance's concentration on a grid of voxels, as in `cells.fields[name]`.

    Attributes:
        values: the concentration in each voxel, with the axes in the order x, y, z.
        low: the grid's lowest corner, of shape (d,), in the unit of length.
        spacing: a voxel's width along each axis, of shape (d,), in the unit of length.
    """

    values: Float[Array, "*voxels"]
    low: Float[Array, " d"]
    spacing: Float[Array, " d"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of voxels along each axis."""
        return self.values.shape[-self.low.shape[-1] :]

    @property
    def high(self) -> Float[Array, " d"]:
        """The grid's highest corner."""
        return self.low + self.spacing * np.array(self.shape, self.spacing.dtype)

    @property
    def centers(self) -> list[Float[Array, " voxels"]]:
        """For each axis, the coordinates of the voxels' centres."""
        places = (np.arange(0.5, n, dtype=self.low.dtype) for n in self.shape)
        return [
            self.low[..., k, None] + self.spacing[..., k, None] * p for k, p in enumerate(places)
        ]

    @property
    def total(self) -> Float[Array, ""]:
        """The amount on the grid: the sum of the values, times a voxel's volume."""
        values = namespace(self).asarray(self.values)
        flat = values.reshape(*self.low.shape[:-1], math.prod(self.shape))
        return flat.sum(-1) * self.spacing.prod(-1)


Fields: TypeAlias = dict[str, Field]  # by the substance's name
