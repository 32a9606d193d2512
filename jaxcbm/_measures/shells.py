"""A tissue as smooth concentric shells round its centre of volume."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._core.arrays import dot
from .._core.numerics.smooth import root
from .._core.population.tissue import UNIT_VOLUME
from .._core.typing import PerCell, Scalar

PerShell: TypeAlias = Float[Array, " shells"]

SHELLS = 1024
PER_RADIUS = 3  # shells in the width of a mean cell's radius
SPREAD = 2.0  # in shells: the standard deviation over which a cell is spread
FAR = 8  # times the mean distance from the centre
REACH = 8  # in shells: where that spread is cut off


def _kernel() -> Float[np.ndarray, " taps"]:
    bell = np.exp(-((np.arange(-REACH, REACH + 1) / SPREAD) ** 2) / 2)
    return bell / bell.sum()


def _folded(line: Float[Array, " both_sides"]) -> PerShell:
    """Smooths values that run from `REACH` shells before the centre. What spreads through the
    centre comes out on its other side, so the sum is kept."""
    smooth = jnp.convolve(line, _kernel().astype(line.dtype), "same", precision="highest")
    return smooth[REACH:].at[:REACH].add(smooth[:REACH][::-1])


class Shells(NamedTuple):
    place: PerCell  # each cell's distance from the centre, in shells
    width: Scalar  # of a shell, as a length
    dimension: int

    @classmethod
    def of(cls, positions: Float[Array, "cells d"], volume: PerCell, radius: Scalar) -> "Shells":
        """For cells of this mean `radius`. Only beyond 330 radii do the shells grow wider."""
        # A cell very far off would shift the centre and widen the shells, so it is left out.
        distance = _distances(positions, volume, volume)
        typical = ratio(dot(volume, distance), volume.sum())
        near = jnp.exp(-(jnp.minimum(ratio(distance, FAR * typical), 2) ** 8))
        distance = _distances(positions, volume, volume * near)
        extent = jnp.where(near > 0.01, distance, 0).max()
        width = jnp.maximum(radius / PER_RADIUS, extent / (SHELLS - 3 * REACH))
        width = jnp.where(width > 0, width, 1)
        return cls(jnp.minimum(distance / width, SHELLS + REACH), width, positions.shape[1])

    def sums(self, values: PerCell) -> PerShell:
        """A quadratic spline shares each value among three shells, so the sums have a slope that
        does not jump when a cell moves on to the next."""
        nearest = jnp.floor(lax.stop_gradient(self.place))
        offset = self.place - nearest - 0.5
        shares = ((0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2)
        line = jnp.zeros(SHELLS + REACH, values.dtype)
        for k, share in enumerate(shares):
            line = line.at[nearest.astype(jnp.int32) + REACH + k - 1].add(
                share * values, mode="drop"
            )
        return _folded(line)

    @property
    def volumes(self) -> PerShell:
        """What `sums` gives for the volumes of cells that fill all of space."""
        d = self.dimension
        exact = np.pad(np.diff(np.arange(SHELLS + 1.0) ** d), (REACH, 0))
        return UNIT_VOLUME[d] * self.width**d * _folded(jnp.asarray(exact, self.width.dtype))


def _distances(positions: Float[Array, "cells d"], volume: PerCell, weight: PerCell) -> PerCell:
    """From the centre by `weight`. They are 0 for cells without `volume`."""
    center = ratio((weight[:, None] * positions).sum(0), weight.sum())
    return jnp.where(volume > 0, root(((positions - center[None]) ** 2).sum(1), 2), 0)


def ratio(part: Float[Array, "..."], whole: Float[Array, "..."]) -> Float[Array, "..."]:
    """0 where the `whole` is."""
    return jnp.where(whole == 0, 0, part / jnp.where(whole == 0, 1, whole))
