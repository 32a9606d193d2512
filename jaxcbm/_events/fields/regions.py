"""The part of a grid in which a substance diffuses: a box, a ball, or the tissue itself.

Where a link between two voxels crosses a curved boundary, it is shortened to end there. That keeps
the network symmetric and the solution second order (Gibou, Fedkiw, Cheng and Kang, 2002).
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..._core.devices.kernels import Kernels
from ..._core.population.tissue import UNIT_VOLUME
from ..._core.typing import Flag, Scalar
from .balance import Network
from .grid import Grid, Sides, Voxels, along, moved

BLUR = math.sqrt(1 / 6 + 1 / 2)  # in voxels: the spread of a deposit, and then of its smoothing
SHORTEST = 1e-3  # the least share of a link that is left where a boundary cuts it
NEARBY = 3  # voxels within which a surface looks for the bulk behind it
LOOSEST = 0.5  # share of space: in a looser patch beside a dense tissue, cells count as strays
COARSENING = 8  # further rounds of smoothing, which close a gap of under four voxels
OPEN = 0.4  # of the bulk: where the coarse share is lower, the medium flows
SEEPING = 3  # voxels by which the medium reaches beyond the wide gaps
FLOODS = 3  # rounds of the flood fill between two tests on a GPU: enough for a convex tissue
VoxelMask = Bool[Array, "*voxels"]
OnSides = Float[Array, "d 2"]


class Region(eqx.Module):
    grid: Grid
    inside: Bool[Array, "*voxels"]
    # For each axis and side, one over the share of each voxel's link that lies before a held
    # boundary, or 0 if the link meets none.
    crossings: list[list[Voxels]]
    held: Sides | None = eqx.field(static=True, default=None)  # if it is a whole box

    def network(self, diffusion: Scalar, absorption: Voxels) -> Network:
        grid = self.grid
        links = diffusion / grid.spacing**2
        absorption = jnp.where(self.inside, absorption, 0)
        drain = beyond_links = absorption
        for link, sides in zip(links, self.crossings, strict=True):
            for crossing in sides:
                drain += link * crossing
                beyond_links += link * jnp.where(crossing > 0, crossing - 1, 0)
        mean = absorption.sum() / jnp.maximum(self.inside.sum(), 1).astype(links.dtype)
        held = self.held or ((True, True),) * len(links)
        return Network(self.inside, links, drain, beyond_links, mean, grid.periodic, held)

    def inflow(self, diffusion: Scalar, values: OnSides) -> Voxels:
        """From a boundary at these `values` into voxels at 0."""
        total = jnp.zeros(self.grid.shape, values.dtype)
        for axis, sides in enumerate(self.crossings):
            for side, crossing in enumerate(sides):
                total += diffusion / self.grid.spacing[axis] ** 2 * values[axis, side] * crossing
        return total


def whole_box(grid: Grid, held: Sides, beyond: Float[Array, " d"] | None = None) -> Region:
    """A held value lies so many links `beyond` the last voxel's centre, or else on the face."""

    def crossing(axis: int, side: int) -> Voxels:
        last = np.arange(grid.shape[axis]) == side * (grid.shape[axis] - 1)
        links = 0.5 if beyond is None else beyond[axis]
        return grid.along(axis, (last & held[axis][side]).astype(grid.low.dtype) / links)

    crossings = [[crossing(axis, side) for side in (0, 1)] for axis in range(len(held))]
    return Region(grid, jnp.ones(grid.shape, bool), crossings, held)


def inscribed_ball(grid: Grid) -> Region:
    """The ball that reaches to the centres of the last voxels of a cubic grid."""
    points = grid.shape[0]
    line = jnp.linspace(-1, 1, points, dtype=grid.low.dtype)
    axes = [grid.along(axis, line) for axis in range(len(grid.shape))]
    room = 1 - sum(x * x for x in axes)
    inside = jnp.asarray(room > SHORTEST / points)

    def crossing(axis: int, way: int) -> Voxels:
        x = axes[axis]
        share = (jnp.sqrt(jnp.abs(room + x * x)) - way * x) * (points - 1) / 2
        crosses = inside & ~moved(inside, axis, -way)
        return jnp.where(crosses, 1 / jnp.minimum(share, 1), 0)

    return Region(grid, inside, [[crossing(k, way) for way in (-1, 1)] for k in range(len(axes))])


def tissue_region(grid: Grid, filled: Voxels, kernels: Kernels) -> Region:
    """Out to where the share of space that cells have `filled` is half of that in the bulk."""
    filled = _smoothed(filled)  # single cells must not show
    bulk = _bulk(filled)
    # Blurring pulls a curved surface inwards, so the level is lowered as it must be for a ball.
    d = filled.ndim
    size = filled.sum() / jnp.where(bulk > 0, bulk, 1) / UNIT_VOLUME[d]
    radius = jnp.maximum(size, 2.0**d) ** (1 / d)
    level = 0.5 - (d - 1) * BLUR / (2 * math.sqrt(2 * math.pi) * radius)
    # A colony that is clearly looser than the densest is judged by its own bulk.
    own_bulk = jnp.minimum(jnp.maximum(1.1 * _fullest_nearby(filled), LOOSEST), bulk)
    depth = filled - level * own_bulk
    inside = ~_medium(filled, ~(depth > 0), kernels)

    def crossing(axis: int, way: int) -> Voxels:
        crosses = inside & ~moved(inside, axis, -way)
        share = depth / jnp.where(crosses, depth - moved(depth, axis, -way), 1)
        return jnp.where(crosses, 1 / jnp.maximum(share, SHORTEST), 0)

    return Region(grid, inside, [[crossing(k, way) for way in (-1, 1)] for k in range(filled.ndim)])


def _fullest_nearby(filled: Voxels) -> Voxels:
    for axis in range(filled.ndim):
        nearby = [moved(filled, axis, way) for way in range(-NEARBY, NEARBY + 1)]
        filled = functools.reduce(jnp.maximum, nearby)
    return filled


def _smoothed(values: Voxels) -> Voxels:
    for axis in range(values.ndim):
        values = (2 * values + moved(values, axis, 1) + moved(values, axis, -1)) / 4
    return values


def _bulk(filled: Voxels) -> Scalar:
    """The high powers weigh the bulk, and leave out the layer in which the share falls."""
    weights = filled**6
    total = weights.sum()
    return (weights * filled).sum() / jnp.where(total > 0, total, 1)


def _medium(filled: Voxels, empty: VoxelMask, kernels: Kernels) -> VoxelMask:
    """The `empty` voxels that the stirred medium reaches.

    It fills all that is open to the outside by a gap of several voxels, and seeps on from there
    for a few more. So it enters a bay, but neither a cavity nor the pores of a loose tissue.
    """
    coarse = lax.fori_loop(0, COARSENING, lambda _, old: _smoothed(old), lax.stop_gradient(filled))
    coarse /= jnp.maximum(coarse.max(), jnp.finfo(coarse.dtype).tiny)  # keeps the powers in range
    wide_open = empty & ~(coarse > OPEN * _bulk(coarse))

    def seeped(_: int, reached: VoxelMask) -> VoxelMask:
        for axis in range(empty.ndim):
            reached |= empty & (moved(reached, axis, 1) | moved(reached, axis, -1))
        return reached

    # The coarse surface is rounded off, and this finds the true one behind it.
    return lax.fori_loop(0, SEEPING, seeped, _connected_to_outside(wide_open, kernels))


def _connected_to_outside(passable: VoxelMask, kernels: Kernels) -> VoxelMask:
    """Each round adds the voxels with a passable line along an axis to a face or a reached one."""

    def flooded(now: tuple[VoxelMask, Flag]) -> tuple[VoxelMask, Flag]:
        sources = reached = now[0]
        for axis, count in enumerate(passable.shape):
            places = along(np.arange(1, count + 1, dtype=np.int32), axis, passable.ndim)
            for reverse in (False, True):
                # What counts is the last voxel on the way that is a source or an obstacle. A
                # running maximum finds it: marks rise along the way, and are odd for an obstacle.
                passed = count + 1 - places if reverse else places
                marks = jnp.where(passable & ~sources, 0, 2 * passed + ~passable)
                reached |= lax.cummax(marks, axis, reverse) % 2 == 0
        return reached, (reached != sources).any()

    start = (jnp.zeros_like(passable), jnp.array(True))
    return kernels.repeat(lambda now: now[1], flooded, start, FLOODS)[0]
