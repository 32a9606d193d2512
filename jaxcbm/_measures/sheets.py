"""The shape of a sheet of polar cells, and the order of their polarities."""

from typing import NamedTuple

import jax.numpy as jnp

from .._api.analysis import per_cell
from .._core.arrays import namespace, on_device, replace, squared_norm
from .._core.capacity import Capacity
from .._core.checks import is_traced
from .._core.numerics.smooth import root, smooth_step
from .._core.population.cells import Cells
from .._core.population.polarity import POLARITY, unit_polarities
from .._core.population.tissue import Column
from .._core.typing import PerCell, Scalar, Vectors
from .._core.typing import Periods as Lengths
from .._engine.model import Model
from .._engine.solution import Solution
from .._mechanics.laws import Linear
from .._mechanics.neighbor_sum import jointly
from .._mechanics.pairs import Pair, PairArrays, offset_between
from .._mechanics.sheet import (
    DIRECTION,
    MEMBER,
    Patches,
    bump,
    cavity,
    patches,
    same_sheet,
    sheet_sum,
)
from .._mechanics.system import System
from .sample import mean_over, one_frame, sample_of
from .windows import Periods

# In diameters. The cells that lie over or under a cell count within a column of this radius,
COLUMN = 1.5
HEIGHTS = (2.1, 1.7)  # and from these heights not at all and in full.
RANGE = 2.6  # That holds the whole column
LAYER = {2: 3**0.5 / 2, 3: (2 / 3) ** 0.5}  # the distance between close-packed layers
MOST_NEIGHBORS = {2: 64, 3: 160}  # in that range, for a tissue whose size is not known under `jit`


class Sheet(NamedTuple):
    """What `measure.sheet` gives. In 2D an area is a length, and a volume an area.

    Attributes:
        area: of the surface through the cells' centres, in length².
        lumen_volume: within the cells' inner surfaces, in length³. NaN for an open or torn sheet.
        curvature: the mean of `local_curvature` over the living cells.
        thickness: likewise, of `local_thickness`.
        local_curvature: for each cell, in 1 / length. It is 1 / R on a sphere of the radius R whose
            polarities point outwards, and half that on a tube.
        local_thickness: for each cell, as a length. It is the diameter in a single layer, and tells
            up to three layers apart.
    """

    area: Scalar
    lumen_volume: Scalar
    curvature: Scalar
    thickness: Scalar
    local_curvature: PerCell
    local_thickness: PerCell


class Order(NamedTuple):
    """What `measure.order` gives. Each is 1 for parallel polarities, and near 0 for random ones.

    Attributes:
        polar: the length of the mean polarity.
        nematic: the like for axes, to which opposite polarities are parallel too.
        local: the mean cosine between the polarities of neighbours. It is near 1 on a cyst too.
    """

    polar: Scalar
    nematic: Scalar
    local: Scalar


def sheet(cells: Cells | Solution, *, periodic: Periods = None) -> Sheet:
    """Measures a sheet of living cells whose polarities lie across it.

    Args:
        cells: one frame, or a run for its final cells. `select` picks one type from them.
        periodic: each axis's period, as a length, or None where it is open. By default all are
            open.

    Returns:
        A `Sheet`.

    Example:
        >>> ring = cbm.lattices.shell(63, distance=10.0, dimension=2)
        >>> found = cbm.measure.sheet(cbm.Cells(ring, state={"polarity": ring}))
        >>> round(float(found.curvature), 3), round(float(found.thickness), 3)
        (0.1, 1.0)
    """
    frame = one_frame(cells)
    polarity, weight = _polarities(frame)
    area, rim, curvature, thickness, _ = _local(frame, polarity, weight, periodic)
    xp = namespace(area, weight)
    sample = sample_of(frame)
    inside = cavity(
        sample.positions.T, polarity, sample.radius, Patches(area, rim), lambda same: same
    )
    volume = xp.where(inside.tight > 0.5, inside.volume, xp.nan)
    means = (mean_over(weight, values) for values in (curvature, thickness))
    found = (area.sum(), volume, *means, curvature, thickness)
    return Sheet(*(on_device(xp.asarray(value)) for value in found))


def order(cells: Cells | Solution, *, periodic: Periods = None) -> Order:
    """How well the living cells' polarities are aligned.

    Args:
        cells: one frame, or a run for its final cells. `select` picks one type from them.
        periodic: each axis's period, as a length, or None where it is open. By default all are
            open.

    Returns:
        An `Order`.
    """
    frame = one_frame(cells)
    polarity, weight = _polarities(frame)
    *_, cosine = _local(frame, polarity, weight, periodic)
    xp = namespace(polarity, weight, cosine)
    d = frame.dimension
    polar = sum(mean_over(weight, p) ** 2 for p in polarity)
    moments = sum(mean_over(weight, p * q) ** 2 for p in polarity for q in polarity)
    # The norm of the traceless tensor, which unlike its largest eigenvalue is smooth.
    nematic = (d * moments - 1) / (d - 1)
    known = ~xp.isnan(cosine)
    local = mean_over(weight * known, xp.where(known, cosine, 0))
    return Order(root(polar), root(nematic), on_device(xp.asarray(local)))


def _polarities(cells: Cells) -> tuple[Vectors, PerCell]:
    """As unit vectors, and the weight with which each cell counts."""
    sample = sample_of(cells)
    given = cells.state.get(POLARITY)
    vectors = None if given is None else namespace(given).asarray(given).T
    weight = sample.weight * (1 - sample.dead)
    return unit_polarities(vectors, sample.positions.T, cells.alive), weight


def _local(cells: Cells, polarity: Vectors, weight: PerCell, periodic: Periods) -> Column:
    xp = namespace(polarity, weight)
    given = xp.concatenate([polarity, (weight != 0)[None].astype(polarity.dtype)])
    model = Model(Linear(mu=0.0, r_a=RANGE), periodic=periodic)
    capacity = Capacity(neighbors=MOST_NEIGHBORS[cells.dimension]) if is_traced(cells) else None
    found = per_cell(_of_each_cell, model, replace(cells, state={}), capacity, given)
    return namespace(found).asarray(found).T


def _of_each_cell(system: System, x: Vectors, given: Vectors | None) -> Column:
    """Its `Patches`, curvature and thickness, and the mean cosine with any neighbours."""
    assert given is not None
    polarity = given[:-1]
    member = given[-1]
    turn, spread, weight, heights, cosine, near = sheet_sum(
        _of_a_pair, 6, system, x, polarity, member
    )
    curvature = turn / jnp.where(spread > 0, spread, 1)
    # In n layers that lie h apart, the mean squared height of one cell over another is
    # h²·(n² − 1) / 6. The cell itself is in its own column, with the weight 1.
    diameter = jnp.where(system.present, 2 * system.radius, 1)
    apart = LAYER[len(x)] * diameter
    layers = jnp.sqrt(1 + 6 * heights / (1 + weight) / apart**2)
    cosine = jnp.where(near > 0, cosine / jnp.where(near > 0, near, 1), jnp.nan)
    parts = patches(system, x, polarity, member)
    return jnp.stack([*parts, curvature, diameter + (layers - 1) * apart, cosine])


def _of_a_pair(periods: Lengths, pair: Pair) -> PairArrays:
    offset = jnp.stack(offset_between(pair.own, pair.other, periods))
    p, q = (jnp.stack(end.state[DIRECTION]) for end in (pair.own, pair.other))
    squared = squared_norm(offset)
    near = bump(squared / (COLUMN * pair.size) ** 2)
    beside = same_sheet(pair) * near
    # Along the pair's mean polarity, two cells of one curved layer have the same height.
    height = ((p + q) * offset).sum(0) ** 2 / jnp.maximum(squared_norm(p + q), 0.5)
    low = smooth_step(height, *((limit * pair.size) ** 2 for limit in HEIGHTS))
    column = same_sheet(pair) * low * bump((squared - height) / (COLUMN * pair.size) ** 2)
    any_way = jnp.where(pair.empty, 0, pair.other.state[MEMBER][0] * near)
    parts = [
        beside * ((q - p) * offset).sum(0),
        beside * (squared - height),
        column,
        column * height,
        any_way * (p * q).sum(0),
        any_way,
    ]
    return jointly(parts)
