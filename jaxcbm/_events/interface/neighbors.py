"""Sums and maxima over the cells round each cell."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, PyTree

from ..._core.arrays import change_of, with_change_of, with_share_of
from ..._core.functions.cell import Cell
from ..._core.functions.pair_function import CellState, PairFunction, pair_values, state_of
from ..._core.gradients.dependence import continuous
from ..._core.numerics.smooth import smooth_step
from ..._core.population.by_type import Types
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import Periods, Scalar
from ..._mechanics import neighbor_sum as sweeps
from ..._mechanics.pairs import Pair, PairArrays, PerPair, offset_between
from ..._mechanics.system import System

APART = 1.25  # in pair diameters: where `contact` has fallen to 0, unless the range is shorter
TOUCHING = 0.8  # the share of that distance up to which it is 1
STRAIN = "_strain"
WEIGHT = "_weight"


class Gap(NamedTuple):
    """What lies between two cells, for the function of a `neighbor_sum`.

    Attributes:
        distance: between their centres, as a length.
        contact: 1 where they touch, falling smoothly to 0 at 1.25 times that distance.
        offset: from the cell to the nearest image of its neighbour, as lengths of shape (d,).
    """

    distance: Scalar
    contact: Scalar
    offset: Float[Array, " d"]


OfPair = Callable[[Cell, Cell, Gap], ArrayLike]
_Numbers = tuple[PairFunction, Periods]


def neighbor_sum(function: OfPair, cells: Tissue, system: System, **values: Column) -> Column:
    """Adds up a function over the cells in the potential's range, dead ones too.

    Args:
        function: `function(own, other, gap)`, which gives a number or a vector. `own` and `other`
            are cells as a rule sees them, without age and time, and `gap` is a `Gap`.
        cells, system: as given to `at_step_start`.
        values: further per-cell arrays, which `own` and `other` then have by these names.

    Returns:
        Shape (slots,), or (components, slots) for a vector.
    """
    values = pair_values(cells) | values
    return summed(_bound(function, values), cells, system, values)


def neighbor_max(function: OfPair, cells: Tissue, system: System, **values: Column) -> Column:
    """The largest of 0 and a function over the cells in range. It counts as a choice.

    Args:
        function: as for `neighbor_sum`, but it gives one number, which may be a whole one.
        cells, system, values: as for `neighbor_sum`.

    Returns:
        Shape (slots,).
    """
    values = pair_values(cells) | values
    bound = _bound(function, values)
    known = (bound, system, cells.position, state_of(values, bound.reads))
    bound, system, x, state = lax.stop_gradient(known)
    summand = functools.partial(_summand, (bound, system.forces.law.periods))
    dtype = bound.dtype if bound.dtype.kind == "f" else np.int32
    (found,) = sweeps.neighbor_max(summand, 1, dtype, system, x, state)
    # It has no derivative. The compiler drops this comparison, but tracing sees it and warns.
    inputs = jax.tree.leaves((known[0], *known[2:]))
    return jnp.where(sum(jnp.sum(part) * 1.0 for part in inputs) > 0, found, found)


def pair_function(
    function: Callable[[PyTree, Cell, Cell, Gap], ArrayLike],
    params: PyTree,
    values: dict[str, Column],
    types: Types,
) -> PairFunction:
    """Traces `function(params, own, other, gap)` for cells with these `values`."""

    def flat(params: PyTree, own: Cell, other: Cell, *gap: Scalar) -> Array:
        value = jnp.asarray(function(params, own, other, Gap(gap[0], gap[1], jnp.stack(gap[2:]))))
        if value.ndim > 1:
            raise ValueError(f"a pair must give a number or a vector, got the shape {value.shape}")
        return value

    d = len(values["position"])
    return PairFunction.of(flat, params, values, types, d, further=2 + d, as_given=True)


def _bound(function: OfPair, values: dict[str, Column]) -> PairFunction:
    return pair_function(lambda _, *pair: function(*pair), None, values, Types((), 0, 0))


def summed(
    function: PairFunction, cells: Tissue, system: System, values: dict[str, Column]
) -> Column:
    numbers = (function, system.forces.law.periods)
    state = state_of(values, function.reads)
    outputs = math.prod(function.shape)
    if system.material is None:
        sums = sweeps.neighbor_sum(_real_summand, outputs, numbers, system, cells.position, state)
        total = jnp.stack(sums)
    else:
        total = _of_the_population(numbers, outputs, cells, system, state)
    return total.reshape(*function.shape, cells.slots)


@continuous()
def _of_the_population(
    numbers: _Numbers, outputs: int, cells: Tissue, system: System, state: CellState
) -> Float[Array, "outputs slots"]:
    """The same sum, with its population derivative.

    More cells do not give a cell more neighbours, but they change who those are. So each neighbour
    counts by its weight relative to the mean of the other neighbours' weights. If that mean held
    its own weight too, a part of its effect would cancel. Distances follow the tissue's strain.
    """
    assert cells.weight is not None
    x = cells.position
    weight = change_of(cells.weight)
    elastic = system._elastic(x)
    strain = elastic.strain_derivative(change_of(x), system._swelling(elastic))
    state = state | {STRAIN: (strain,), WEIGHT: (weight,)}
    *sums, weights, count = sweeps.neighbor_sum(
        _weighted_summand, 2 * outputs + 2, numbers, system, lax.stop_gradient(x), state
    )
    total, weighted = jnp.split(jnp.stack(sums), 2)
    known, count = lax.stop_gradient((total, count))
    among_others = (count * weighted - known * weights) / jnp.maximum(count - 1, 1)
    return with_change_of(total, jnp.where(count > 1, among_others, weighted - known * weight))


def _summand(numbers: _Numbers, pair: Pair, strain: PerPair | None = None) -> PairArrays:
    function, periods = numbers
    lengths = [pair.distance, *offset_between(pair.own, pair.other, periods)]
    if strain is not None:
        lengths = [with_share_of(length, strain + jnp.log(pair.size)) for length in lengths]
    distance, *offset = lengths
    apart = jnp.minimum(pair.potential.cutoff, APART) * pair.size
    contact = smooth_step(distance, apart, TOUCHING * apart)
    value = function(pair.own.state, pair.other.state, distance, contact, *offset)
    parts = jnp.unstack(value, axis=-1) if function.shape else [value]
    return [jnp.where(pair.inside, part, 0) for part in parts]


def _real_summand(numbers: _Numbers, pair: Pair) -> PairArrays:
    return sweeps.jointly([part.astype(pair.distance.dtype) for part in _summand(numbers, pair)])


def _weighted_summand(numbers: _Numbers, pair: Pair) -> PairArrays:
    strain = (pair.own.state[STRAIN][0] + pair.other.state[STRAIN][0]) / 2
    values = [part.astype(strain.dtype) for part in _summand(numbers, pair, strain)]
    weight = jnp.where(pair.inside, pair.other.state[WEIGHT][0], 0)
    weighted = [value * weight for value in values]
    return sweeps.jointly([*values, *weighted, weight, pair.inside.astype(weight.dtype)])
