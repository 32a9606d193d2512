"""Whether two types of cells lie together or apart, by their distance."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int

from .._core.arrays import dot, namespace, nearest_image
from .._core.numerics.smooth import root
from .._core.population.by_type import TypeKey
from .._core.population.cells import Cells
from .._core.typing import PerCell, Scalar
from .._engine.solution import Solution
from .sample import Sample, one_frame, padded, sample_of
from .windows import Periods, Window, share_within, windows_at

ORIGINS = 1024  # the most cells from which distances are taken, so that the cost is linear
AT_ONCE = 32
GOLDEN = np.uint32(2654435769)  # multiples of it spread the ids evenly over the whole numbers


def pair_correlation(
    cells: Cells | Solution,
    types: tuple[TypeKey, TypeKey],
    r: ArrayLike,
    *,
    periodic: Periods = None,
) -> Float[Array, " distances"]:
    """How many times as common the second type is at a distance from the first as it is overall.

    It is 1 for types that are mixed at random, in a tissue of any shape. Only living cells count.
    Of more than 1,024 cells of the first type, an even sample of so many is taken.

    Args:
        cells: one frame, or a run for its final cells.
        types: two names or numbers, which may be the same.
        r: the middles of the bands of distance, as lengths. Each band is as wide as its distance
            from the nearest other.
        periodic: each axis's period, as a length, or None where it is open. By default all are
            open.

    Returns:
        One number for each distance, without a unit. It is NaN where there are no pairs.

    Example:
        >>> row = cbm.Cells(cbm.lattices.line(100), type=["a", "b"] * 50)
        >>> cbm.measure.pair_correlation(row, ("a", "b"), [1.0, 2.0]).round(1).tolist()
        [2.0, 0.0]
    """
    return correlation_in(one_frame(cells), types, windows_at("r", r), periodic)


def correlation_in(
    cells: Cells, types: Sequence[TypeKey], bands: Sequence[Window], periodic: Periods
) -> Float[Array, " bands"]:
    sample = sample_of(cells)
    first, second = (sample_of(cells, type).weight * (1 - sample.dead) for type in types)
    rows = padded(sample, first, second, namespace(cells).asarray(cells.ids))
    return _correlation(*rows, tuple(periodic or [None] * cells.dimension), tuple(bands))


@functools.partial(jax.jit, static_argnums=5)
def _correlation(
    sample: Sample,
    first: PerCell,
    second: PerCell,
    ids: Int[Array, " cells"],
    periods: tuple[Scalar | None, ...],
    bands: tuple[Window, ...],
) -> Float[Array, " bands"]:
    living = sample.weight * (1 - sample.dead)
    rank = jnp.where(first > 0, (ids.astype(np.uint32) * GOLDEN >> 1) + 1, 0)
    origins = lax.top_k(rank, min(ORIGINS, len(rank)))[1]
    radius = lax.stop_gradient(dot(living, sample.radius) / living.sum())

    def around(origin: Int[Array, ""]) -> Float[Array, "bands_and_all 2"]:
        """The cells of the second type and all cells, in each band and then anywhere."""
        offsets = (sample.positions - sample.positions[origin][None]).T
        squares = sum(nearest_image(d, p) ** 2 for d, p in zip(offsets, periods, strict=True))
        shares = [share_within(band, root(squares), radius, None) for band in bands]
        others = jnp.arange(len(rank)) != origin
        weights = jnp.where(others[:, None], jnp.stack([second, living], 1), 0)
        return first[origin] * dot(jnp.stack([*shares, jnp.ones_like(living)]), weights)

    of_type, of_all = lax.map(jax.checkpoint(around), origins, batch_size=AT_ONCE).sum(0).T
    share = of_type / jnp.where(of_all > 0, of_all, 1)
    return jnp.where(of_all[:-1] > 0, share[:-1] / share[-1], jnp.nan)
