"""The geometry of a layer of cells whose polarities lie across it. It needs no mesh."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import squared_norm
from .._core.numerics.smooth import smooth_step
from .._core.typing import PerCell, Periods, Scalar, Vectors
from .neighbor_sum import neighbor_sum
from .pairs import Pair, PairArrays, PerPair, offset_between
from .system import System

SUPPORT = 2.0  # in diameters: how far the cells count that share the sheet's area with a cell
OPEN = 0.25  # the length of the mean polarity from which a sheet is not closed. A bowl has 0.5
DIRECTION = "_direction"
MEMBER = "_member"


def bump(squared: PerPair) -> PerPair:
    """From 1 at 0, smoothly to 0 at 1, for the square of a distance."""
    return jnp.where(squared < 1, (1 - squared) ** 3, 0)


def same_sheet(pair: Pair) -> PerPair:
    """1 for a neighbour in the cell's own sheet, and 0 for one in a wall that faces it."""
    directions = zip(pair.own.state[DIRECTION], pair.other.state[DIRECTION], strict=True)
    cosine = sum(p * q for p, q in directions)
    return jnp.where(pair.empty, 0, pair.other.state[MEMBER][0] * smooth_step(cosine, -0.5, 0.0))


def sheet_sum(
    summand: Callable[[Periods, Pair], PairArrays],
    outputs: int,
    system: System,
    x: Vectors,
    polarity: Vectors,
    member: PerCell,
) -> tuple[PerCell, ...]:
    state = {DIRECTION: tuple(polarity), MEMBER: (member,)}
    return neighbor_sum(summand, outputs, system.forces.law.periods, system, x, state)


def areas(system: System, x: Vectors, polarity: Vectors, member: PerCell) -> PerCell:
    """Each cell's share of the sheet, which in 2D is a length. `member` is 1 for its cells, or 0.

    It is one over a smoothed density, as in smoothed-particle hydrodynamics. So two sisters that
    have just parted share their mother's area, and the total does not jump at a division.
    """
    (others,) = sheet_sum(_density, 1, system, x, polarity, member)
    size = jnp.where(member > 0, 2 * system.radius, 1)
    return member / (jnp.where(member > 0, others, 0) + _peak(size, len(x)))


def _peak(size: Array, d: int) -> Array:
    """The height at which the bump has the integral 1 over a line or a plane."""
    width = SUPPORT * size
    return 35 / (32 * width) if d == 2 else 4 / (math.pi * width * width)


def _density(periods: Periods, pair: Pair) -> PairArrays:
    squared = squared_norm(offset_between(pair.own, pair.other, periods))
    kernel = _peak(pair.size, len(periods)) * bump(squared / (SUPPORT * pair.size) ** 2)
    return [same_sheet(pair) * kernel]


class Cavity(NamedTuple):
    volume: Scalar  # within the cells' inner surfaces
    normal: Vectors  # each cell's area, as an outward vector. They add up to 0
    inner_share: Scalar  # the area of the inner surface over that through the cells' centres
    openness: Scalar  # 0 for a closed sheet, and 1 for a flat one


def cavity(
    x: Vectors, polarity: Vectors, radius: PerCell, area: PerCell, add: Callable[[Array], Array]
) -> Cavity:
    """By Gauss's theorem. `add` sums over devices. Polarities may point outwards or inwards."""
    d = len(x)
    xp = x.__array_namespace__()
    counts = area > 0
    x, polarity = (xp.where(counts[None], vectors, 0) for vectors in (x, polarity))
    total = add(area.sum())
    shares = (area / xp.where(total > 0, total, 1))[None]
    centre, mean = (add((shares * vectors).sum(1))[:, None] for vectors in (x, polarity))
    normal = area[None] * (polarity - mean)
    signed = add(((x - centre) * normal).sum()) / d
    outer = xp.abs(signed)
    # The centres lie a radius outside the cavity. This shrinks a sphere exactly, and any other
    # shape to first order.
    wall = add((area * xp.where(counts, radius, 0)).sum()) / d
    scale = xp.where(outer > wall, 1 - wall / xp.where(outer > wall, outer, 1), 0)
    openness = xp.sqrt((mean * mean).sum())
    return Cavity(outer * scale**d, xp.sign(signed) * normal, scale ** (d - 1), openness)
