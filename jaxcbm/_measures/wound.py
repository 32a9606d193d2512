"""The gap in a sheet of cells, as in a scratch assay, and the front of the sheet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._core.arrays import dot
from .._core.numerics.smooth import smooth_step
from .._core.population.cells import Cells
from .._core.typing import PerCell, Scalar
from .._engine.solution import Solution
from .sample import Sample, one_frame, padded, sample_of
from .shells import ratio
from .windows import Periods

PIXELS = 128  # along each axis
# The density is blurred over so many mean spacings. A blur then covers about 30 cells, so chance
# seldom makes a sparse sheet look half empty.
BLUR = 1.5


class Wound(NamedTuple):
    """A gap that runs along y, between sheets that close it along x.

    Attributes:
        area: in length², where the cells are less than half as dense as in the sheets.
        width: as a length, that area over the extent in y.
        front: the x up to which the sheet on the low side reaches.
    """

    area: Scalar
    width: Scalar
    front: Scalar


def wound(cells: Cells | Solution, *, periodic: Periods = None) -> Wound:
    """The area and width of a wound in a 2D sheet of living cells, and the front of the sheet.

    The density is blurred over 1.5 spacings, so a gap of under two cells counts as closed. Only
    the box round the cells is measured: a single sheet has a front, and no wound.

    Args:
        cells: one frame, or a run for its final cells.
        periodic: each axis's period, as a length, or None where it is open. By default all are
            open.

    Returns:
        A `Wound`.

    Example:
        >>> sheet = cbm.Cells(cbm.lattices.square(60, 20, spacing=10.0), radius=5.0)  # µm
        >>> scratched = sheet[abs(sheet["x"] - sheet["x"].mean()) > 100]
        >>> round(float(cbm.measure.wound(scratched).width), -1)
        200.0
    """
    frame = one_frame(cells)
    if frame.dimension != 2:
        raise ValueError(f"a wound is measured in 2D, but these cells are in {frame.dimension}D")
    return _wound(*padded(sample_of(frame)), tuple(periodic or (None, None)))


class _Axis(NamedTuple):
    low: Scalar
    pixel: Scalar  # its width
    places: PerCell  # in pixels, from the middle of the first

    @classmethod
    def of(cls, x: PerCell, sample: Sample, period: Scalar | None) -> "_Axis":
        if period is None:
            present = sample.weight > 0
            low = jnp.where(present, x - sample.radius, jnp.inf).min()
            high = jnp.where(present, x + sample.radius, -jnp.inf).max()
        else:
            low, high = jnp.zeros((), x.dtype), jnp.asarray(period, x.dtype)
            x = x % high
        # The outermost cell has no meaningful derivative, and a wound does not depend on it.
        low, pixel = lax.stop_gradient((low, (high - low) / PIXELS))
        return cls(low, pixel, jnp.clip((x - low) / pixel - 0.5, 0, PIXELS - 1))

    def shares(self) -> list[tuple[PerCell, PerCell]]:
        """The two pixels between which each cell lies, and its share of each."""
        first = jnp.minimum(jnp.floor(lax.stop_gradient(self.places)), PIXELS - 2)
        index = first.astype(jnp.int32)
        return [(index, first + 1 - self.places), (index + 1, self.places - first)]

    def blur(self, reach: Scalar) -> Float[Array, "pixels pixels"]:
        """Each row adds up to 1, so the density does not fall at the edge of the box."""
        steps = jnp.arange(PIXELS, dtype=reach.dtype)
        apart = (steps[:, None] - steps[None]) / jnp.maximum(reach / self.pixel, 1)
        bell = jnp.exp(-(apart**2) / 2)
        return bell / bell.sum(1, keepdims=True)


@jax.jit
def _wound(sample: Sample, periods: tuple[Scalar | None, ...]) -> Wound:
    x, y = (_Axis.of(sample.positions[:, k], sample, periods[k]) for k in range(2))
    weight = sample.weight * (1 - sample.dead)
    counts = jnp.zeros((PIXELS, PIXELS), weight.dtype)
    for column, across in x.shares():
        for row, along in y.shares():
            counts = counts.at[column, row].add(weight * across * along)
    spacing = lax.stop_gradient(PIXELS * jnp.sqrt(x.pixel * y.pixel / weight.sum()))
    density = dot(dot(x.blur(BLUR * spacing), counts), y.blur(BLUR * spacing).T)

    def covered(density: Float[Array, "..."]) -> Float[Array, "..."]:
        # The powers weigh the sheets, and leave out the edges at which the density falls.
        bulk = ratio((density**4).sum(), (density**3).sum())
        return smooth_step(density / bulk, 0.3, 0.7)

    width = x.pixel * (1 - covered(density)).sum() / PIXELS
    front = x.low + x.pixel * lax.cummin(covered(density.mean(1))).sum()
    return Wound(width * PIXELS * y.pixel, width, front)
