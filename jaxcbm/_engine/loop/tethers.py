"""Keeps track of how far bonds reach, so that the neighbour table holds all bonded pairs."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import cast, namespace
from ..._core.checks import concrete, is_traced
from ..._core.population.tissue import PARTNERS, Column, Tethers, Tissue
from ..._core.typing import Number, PerCell
from ..._mechanics.neighbor_sum import neighbor_max
from ..._mechanics.pairs import Pair, PairArrays
from ..._mechanics.system import System


def with_bonds(cells: Tissue, partners: Column, periods: Sequence[Number | None] | None) -> Tissue:
    """The first cells, which have no neighbour table yet."""
    _require_mutual(partners, cells)
    position = cells.position
    known = jax.lax.stop_gradient(position) if is_traced(position) else position
    lengths = _longest_bonds(cells.replace(position=known), partners, periods)
    tethers = Tethers(lengths / 2, known, cast(np.zeros(cells.slots), position.dtype))
    return cells.with_columns(**{PARTNERS: partners}).replace(tethers=tethers)


def remeasured(cells: Tissue, system: System) -> Tissue:
    """After the events have formed and broken bonds."""

    def length(pair: Pair) -> PairArrays:
        assert pair.bonded is not None
        return [jnp.where(pair.bonded, pair.distance, 0)]

    assert cells.tethers is not None
    system, x = lax.stop_gradient((system, cells.position))
    (longest,) = neighbor_max(length, 1, x.dtype, system, x, {})
    return cells.replace(tethers=cells.tethers._replace(half_length=longest / 2, origin=x))


def _require_mutual(partners: Column, cells: Tissue) -> None:
    """A bond that only one of its cells lists would propel the pair."""
    known, ids, alive = map(concrete, (partners, cells.ids, cells.alive))
    if known is None or ids is None or alive is None:
        return
    listed = (known >= 0) & alive
    own = np.broadcast_to(ids, known.shape)[listed].astype(np.int64)
    other = known[listed].astype(np.int64)
    mutual = np.isin(own * cells.slots + other, other * cells.slots + own) & (own != other)
    if not mutual.all():
        raise ValueError(
            f"cell {own[~mutual][0]} lists {other[~mutual][0]} in {PARTNERS!r}, but a bond must be "
            "listed by both of two cells"
        )


def _longest_bonds(
    cells: Tissue, partners: Column, periods: Sequence[Number | None] | None
) -> PerCell:
    xp = namespace(cells.position, cells.ids, partners, periods)
    position = xp.asarray(cells.position)
    # The first cells' ids rise with their slots.
    slots = xp.minimum(xp.searchsorted(xp.asarray(cells.ids), partners), max(cells.slots - 1, 0))
    squared = xp.zeros(partners.shape, position.dtype)
    for x, period in zip(position, periods or (None,) * len(position), strict=False):
        offset = x[slots] - x[None]
        squared += (offset if period is None else offset - period * xp.round(offset / period)) ** 2
    return xp.sqrt(xp.where(partners >= 0, squared, 0).max(0)).astype(position.dtype)
