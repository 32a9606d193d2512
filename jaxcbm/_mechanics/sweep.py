"""Which pairs there are, and how the mechanics asks the kernels for a sum over them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from .._core.arrays import replace, squared_norm
from .._core.devices.domain import Route
from .._core.devices.kernels import Combine, Kernels, PairEnds, PairSum, Sums, Table
from .._core.typing import Mask, PerCell, Vectors
from .pairs import CellValues, Pair, PairArrays, PairLaw, PerPair, offset_between

T = TypeVar("T")


class Graph(eqx.Module):
    kernels: Kernels = eqx.field(static=True)
    table: Table
    halo: Route | None
    # "reverse" adds the pairwise reverse rules. With "forward" JAX differentiates the sums itself.
    mode: str = eqx.field(static=True)
    balls: tuple[Vectors, PerCell] | None = None  # the anchors and search radii of the table
    wide: bool = eqx.field(static=True, default=False)  # whether it holds many pairs out of range

    def share(self, values: T) -> T:
        """Per-cell arrays, with the values of other devices' cells filled in."""
        return values if self.halo is None else self.halo(values)

    def in_range(self, law: PairLaw, values: CellValues) -> "Graph":
        """For sums at these positions, of terms that are 0 for pairs on which no force acts."""
        if not self.wide or law.springs is not None:
            return self

        def balls() -> tuple[Vectors, PerCell]:
            radius = law.diameter / 2 if values.radius is None else values.radius
            half_range = jnp.broadcast_to(law.longest_cutoff() * radius, values.position[0].shape)
            return self.share(lax.stop_gradient((jnp.stack(values.position), half_range)))

        return replace(self, table=self.kernels.narrowed(self.table, balls), wide=False)


def offset_of(tile: PairEnds, law: PairLaw) -> list[PerPair]:
    """The vector from the row's cell to its neighbour, for one pair or a tile of pairs."""
    return offset_between(tile.own, tile.other, law.periods)


def pairs_of(tile: PairEnds, law: PairLaw) -> Pair:
    return Pair(law, squared_norm(offset_of(tile, law)), tile.own, tile.other, tile.empty)


def sweep(
    stages: Sequence[Callable[..., Any]],
    assemble: Callable[[Any, PairEnds], PairArrays],
    combines: Sequence[Combine],
    total: T,
    values: CellValues,
    graph: Graph,
    dtype: DTypeLike | None = None,
    wanted: Mask | None = None,
) -> tuple[Sums, T]:
    """The reductions by row and the total of a `PairSum`, with other devices' neighbours too.

    The outputs have the `dtype`, which by default is that of the positions.
    """
    work = PairSum(stages, assemble, combines, dtype or values.position[0].dtype, total)
    return graph.kernels.sum(work, graph.share(values), graph.table, wanted)
