"""Where a substance's grid lies: in a fixed box, or round the tissue wherever that goes."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core.population.field import Field
from ..._core.population.tissue import Tissue
from ..._core.typing import Flag, Mask, PerCell, Scalar
from ..interface.context import Context
from .footprints import SMALL, Footprints
from .grid import Grid, Sides, Voxels
from .regions import Region, tissue_region, whole_box

MARGIN = 3  # voxels between the outermost cell and a face, for the smoothing and the medium
RUNGS = 4  # spacings per doubling
SPARSE = 0.25  # a tissue that fills less than a cube of this share of its grid is not resolved


def volumes(cells: Tissue) -> PerCell:
    """The room that each cell takes in a field. A 2D field counts per unit of its thickness."""
    return cells.volume if cells.thickness is None else cells.volume / cells.thickness


class Layout(NamedTuple):
    region: Region
    footprints: Footprints
    within: Mask  # the cells that can exchange anything with the grid


class Space(eqx.Module):
    any_large: bool = eqx.field(static=True)  # whether a cell may cover several voxels

    @property
    @abc.abstractmethod
    def voxels(self) -> int: ...

    @abc.abstractmethod
    def grid_for(self, cells: Tissue, context: Context) -> Grid: ...

    @abc.abstractmethod
    def layout(self, grid: Grid, held: Sides, cells: Tissue, context: Context) -> Layout: ...

    @abc.abstractmethod
    def carried(self, field: Field, grid: Grid) -> Voxels:
        """The values of the last update, on the present grid."""

    @abc.abstractmethod
    def fails(self, layout: Layout, cells: Tissue, exchanging: Mask, context: Context) -> Flag:
        """Whether the grid no longer serves the cells."""

    @abc.abstractmethod
    def failure(self, name: str) -> str:
        """What that means, and its remedy."""


class FixedBox(Space):
    grid: Grid

    @property
    def voxels(self) -> int:
        return math.prod(self.grid.shape)

    def grid_for(self, cells: Tissue, context: Context) -> Grid:
        return self.grid

    def layout(self, grid: Grid, held: Sides, cells: Tissue, context: Context) -> Layout:
        footprints = Footprints.of(grid, cells, self.any_large)
        return Layout(whole_box(grid, held), footprints, grid.holds(cells.position))

    def carried(self, field: Field, grid: Grid) -> Voxels:
        return field.values

    def fails(self, layout: Layout, cells: Tissue, exchanging: Mask, context: Context) -> Flag:
        return context.domain.any((cells.active | exchanging) & ~layout.within)

    def failure(self, name: str) -> str:
        return (
            f"living cells left the box of {name!r}. Outside it they secrete and take up nothing, "
            "and read the value at its nearest face. Use a larger box, or keep them in with "
            "cbm.walls.Box"
        )


class RoundTheTissue(Space):
    """A cubic grid that is laid anew at each update.

    Its spacing comes from a ladder, and its corner is a multiple of that. So it stays where it is
    under a small change of the cells, and has no derivative. When it moves, it mostly does so by
    whole voxels, which blurs nothing.
    """

    finest: Scalar
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    def grid_for(self, cells: Tissue, context: Context) -> Grid:
        domain = context.domain
        points = self.shape[0]
        position = lax.stop_gradient(cells.position)
        # The margin has room for small cells. A large one must fit with all of its body.
        reach = lax.stop_gradient(jnp.maximum(cells.radius - SMALL * self.finest, 0))
        least = jnp.stack(
            [domain.min(jnp.where(cells.alive, x - reach, jnp.inf)) for x in position]
        )
        most = jnp.stack(
            [domain.max(jnp.where(cells.alive, x + reach, -jnp.inf)) for x in position]
        )
        least, most = (jnp.where(jnp.isfinite(end), end, 0) for end in (least, most))
        # One voxel is spared for moving the corner to a multiple of the spacing.
        needed = (most - least).max() / (points - 2 * MARGIN - 1)
        rung = jnp.ceil(RUNGS * jnp.log2(jnp.maximum(needed / self.finest, 1)))
        spacing = lax.stop_gradient(self.finest * jnp.exp2(rung / RUNGS))
        # The odd offset keeps a tissue round the origin away from where the corner jumps.
        low = spacing * jnp.floor((least + most) / (2 * spacing) - points / 2 + 0.437)
        return Grid(low, jnp.full_like(low, spacing), self.shape, (False,) * len(self.shape))

    def layout(self, grid: Grid, held: Sides, cells: Tissue, context: Context) -> Layout:
        footprints = Footprints.of(grid, cells, self.any_large)
        covered = cells.replace(thickness=None).volume
        volume = cells.weighted(jnp.where(cells.alive, covered, 0))
        filled = footprints.density(volume, context.domain)
        return Layout(tissue_region(grid, filled, context.domain.kernels), footprints, cells.alive)

    def carried(self, field: Field, grid: Grid) -> Voxels:
        return grid.resampled(field)

    def fails(self, layout: Layout, cells: Tissue, exchanging: Mask, context: Context) -> Flag:
        region = layout.region
        coarse = region.grid.spacing[0] > 1.5 * self.finest
        return coarse & (region.inside.sum() < SPARSE ** len(self.shape) * self.voxels)

    def failure(self, name: str) -> str:
        return (
            f"the cells had spread so far that the grid of {name!r} is too coarse for the tissue. "
            "Give it more points, remove stray cells, or give it a box"
        )
