"""The geometry of a layer of cells whose polarities lie across it. It needs no mesh."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import namespace, squared_norm
from .._core.numerics.smooth import smooth_step
from .._core.typing import PerCell, Periods, Scalar, Vectors
from .neighbor_sum import jointly, neighbor_sum
from .pairs import Pair, PairArrays, PerPair, offset_between
from .system import System

SUPPORT = 2.0  # in diameters: how far the cells count that share the sheet's area with a cell
OPEN = 0.25  # the length of the mean polarity from which a sheet is not closed. A bowl has 0.5
# In diameters, how far from a cell the centre of its surroundings lies if it is not at all at a
# rim, and if it is. Beside one missing cell that is 0.13, and at a straight edge 0.29.
RIM = (0.18, 0.26)
# The density of its neighbours over its own, with which a cell is a stray, and is in the sheet.
# Each neighbour that touches adds 0.42. In 3D even a cell at a corner has three.
ATTACHED = {2: (0.05, 0.25), 3: (0.9, 1.2)}
LEAKS = {2: (0.5, 1.5), 3: (3.0, 6.0)}  # cells at a rim, with which a sheet is tight, and is torn
DIRECTION = "_direction"
MEMBER = "_member"


def bump(squared: PerPair) -> PerPair:
    """From 1 at 0, smoothly to 0 at 1, for the square of a distance."""
    return jnp.where(squared < 1, (1 - squared) ** 3, 0)


def same_sheet(pair: Pair) -> PerPair:
    """1 for a neighbour in the cell's own sheet, and 0 for one in a wall that faces it."""
    p, q = (jnp.stack(end.state[DIRECTION]) for end in (pair.own, pair.other))
    cosine = (p * q).sum(0)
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


class Patches(NamedTuple):
    """Each cell's part of a sheet. Both are 0 for a cell that does not belong to it."""

    area: PerCell  # in 2D a length
    rim: PerCell  # from 0 to 1: whether it lies at an edge, or beside a hole


def patches(system: System, x: Vectors, polarity: Vectors, member: PerCell) -> Patches:
    """`member` is 1 for the cells of the sheet, and else 0.

    The area is one over a smoothed density, as in smoothed-particle hydrodynamics. So two sisters
    that have just parted share their mother's area, and the total does not jump at a division.
    """
    counts = member > 0
    sums = jnp.stack(sheet_sum(_density, 1 + len(x), system, x, polarity, member))
    others, moment = jnp.split(jnp.where(counts[None], sums, 0), [1])
    size = jnp.where(counts, 2 * system.radius, 1)
    own = _peak(size, len(x))
    area = member / (others[0] + own)
    along = moment - polarity * (moment * polarity).sum(0)[None]
    lopsided = squared_norm(along) * (area / size) ** 2
    rim = smooth_step(lopsided, *(limit**2 for limit in RIM))
    attached = smooth_step(others[0] / own, *ATTACHED[len(x)])
    return Patches(attached * area, attached * rim)


def _peak(size: Array, d: int) -> Array:
    """The height at which the bump has the integral 1 over a line or a plane."""
    width = SUPPORT * size
    return 35 / (32 * width) if d == 2 else 4 / (math.pi * width * width)


def _density(periods: Periods, pair: Pair) -> PairArrays:
    """The neighbour's part in the density, and in its first moment."""
    offset = offset_between(pair.own, pair.other, periods)
    nearness = bump(squared_norm(offset) / (SUPPORT * pair.size) ** 2)
    density = same_sheet(pair) * _peak(pair.size, len(periods)) * nearness
    return jointly([density, *(density * component for component in offset)])


class Cavity(NamedTuple):
    volume: Scalar  # within the cells' inner surfaces
    normal: Vectors  # each cell's area, as an outward vector. They add up to 0
    inner_share: Scalar  # the area of the inner surface over that through the cells' centres
    tight: Scalar  # 1 for a closed sheet, and 0 for one that is torn or open


def cavity(
    x: Vectors, polarity: Vectors, radius: PerCell, parts: Patches, add: Callable[[Array], Array]
) -> Cavity:
    """By Gauss's theorem. `add` sums over devices. Polarities may point outwards or inwards."""
    d = len(x)
    area = parts.area
    xp = namespace(x, polarity, radius, area)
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
    # A periodic sheet has no rim, but its polarities do not cancel.
    tight = 1 - smooth_step(add(parts.rim.sum()), *LEAKS[d])
    tight *= total > 0
    tight *= 1 - smooth_step((mean * mean).sum(), OPEN**2, 2 * OPEN**2)
    return Cavity(outer * scale**d, xp.sign(signed) * normal, scale ** (d - 1), tight)
