"""The population derivative of death below a threshold.

No single cell's fate has a derivative. But a rise of the level spares as many cells as lie within
that rise of the threshold. So the survivors in a band just above it gain weight, in proportion to
their density there, and those that have died lose as much.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._core.arrays import change_of, with_change_of
from ..._core.devices.domain import Domain
from ..._core.population.tissue import Tissue
from ..._core.typing import PerCell
from ..dying.death import share_shrunk
from ..interface.context import Context

BAND = 0.05  # its width, as a share of the threshold
FRESH = 16  # remains count as newly dead for about the first 1/FRESH of their shrink time
LATE = 1e-3  # in `_lent`, the share of a survivor in the band, where a fresh corpse has 1

# Cells that are spared consume too, and so lower the level again. This function gives that fall at
# each cell, from two arrays: the weight that a cell gains per rise of the level, and the weight
# that it would gain without the fall.
Feedback = Callable[[PerCell, PerCell], PerCell]


class Front(NamedTuple):
    lowest: PerCell  # the cell's least margin over the threshold, at any time when cells died
    # The weight that the cell has gained for lying near the threshold. When it reaches a new lowest
    # margin, that gain is replaced and not added to. A change of the parameters is infinitesimal,
    # so the gain is always 0 in value, and only its derivative counts.
    spared: PerCell

    @classmethod
    def first(cls, cells: Tissue) -> "Front":
        return cls(jnp.full_like(cells.radius, jnp.inf), jnp.zeros_like(cells.radius))


def shift_front(
    cells: Tissue,
    front: Front,
    level: PerCell,
    threshold: PerCell,
    feedback: Feedback,
    context: Context,
) -> tuple[Tissue, Front, PerCell]:
    """Just before the cells below the threshold die. Also returns the level, after the feedback.

    That feedback is strong: at the edge of a necrotic core it holds the level at the threshold. It
    is solved for, since it would overshoot more and more if it came one update late.
    """
    domain = context.domain
    margin = lax.stop_gradient(level - threshold)
    dying = cells.active & (margin < 0)
    # Death is for good, so only a new low changes a cell's fate, and only while cells do die.
    renewed = cells.active & (margin <= front.lowest) & domain.any(dying)
    lowest = jnp.where(renewed, margin, front.lowest)
    if cells.weight is None:
        return cells, front._replace(lowest=lowest), level
    width = BAND * lax.stop_gradient(threshold)
    in_band = renewed & ~dying & (margin < width)
    density = jnp.where(in_band, 2 * (width - margin) / width**2, 0)

    gain = density * change_of(level - threshold) - jnp.where(renewed, front.spared, 0)
    fall = change_of(feedback(density, gain))
    gain -= density * fall

    shrunk = share_shrunk(cells, context.t)
    dead = jnp.where(cells.alive & (lowest < 0), jnp.exp(-FRESH * shrunk), 0)
    moved = change_of(gain - dead * domain.sum(gain) / jnp.maximum(domain.sum(dead), 1))
    shrinks = domain.any((dead > 0) & (shrunk > 0))
    holders = dead + jnp.where(cells.living & (lowest < width), LATE, 0)
    cells = _lent(cells.reweighted(moved), jnp.where(shrinks, moved, 0), holders, domain)
    return cells, Front(lowest, front.spared + change_of(gain)), with_change_of(level, -fall)


def _lent(cells: Tissue, moved: PerCell, holders: PerCell, domain: Domain) -> Tissue:
    """Keeps the weight that has `moved` between the living and the dead out of the mechanics.

    A cell that dies stays where it is, and only its shrinking moves others. If the living lost
    the weight's volume at once, a ring of them would contract while the dead swelled. So the moved
    weight is noted in `Tissue.borrowed`, which the mechanics subtracts. As the dead shrink or the
    spared grow, the borrowed volumes no longer add up to 0. The difference is real volume, and is
    given to the cells at the front, in the shares of `holders`.
    """
    assert cells.borrowed is not None
    volume = lax.stop_gradient(jnp.where(cells.alive, cells.radius ** len(cells.position), 0))
    borrowed = cells.borrowed + moved
    room = domain.sum(holders * volume)
    share = holders / jnp.where(room > 0, room, 1)
    return cells.replace(borrowed=borrowed - share * domain.sum(borrowed * volume))
