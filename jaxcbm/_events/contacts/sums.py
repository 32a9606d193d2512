"""Signals by contact: for each cell, a sum over the cells round it."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from ..._core.arrays import change_of, with_change_of, with_share_of
from ..._core.functions.by_state import called
from ..._core.functions.cell import Cell
from ..._core.functions.formula import as_function
from ..._core.functions.pair_function import CellState, PairFunction, pair_values, state_of
from ..._core.gradients.dependence import Dependence
from ..._core.numerics.smooth import smooth_step
from ..._core.population.cells import require_value_name
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import PerCell, Scalar
from ..._mechanics.neighbor_sum import neighbor_sum
from ..._mechanics.pairs import Pair, PairArrays, PerPair
from ..._mechanics.system import System
from ..interface.cell_view import pair_effects
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.traits import Changes, Effect, Traits

APART = 1.25  # in pair diameters: where `contact` has fallen to 0, unless the range is shorter
TOUCHING = 0.8  # the share of that distance up to which it is 1
STRAIN = "_strain"
WEIGHT = "_weight"


class NeighborSum(Event):
    """Gives each cell the sum of a function over the cells in the potential's range.

    It is taken before each step. The result is `cells[name]`, which rules and responses read.

    Args:
        name: of the new per-cell value.
        function: `function(own, other, distance)`, which gives one number. `own` and `other` are
            cells as a rule sees them, dead ones too, and the distance between their centres is a
            length. Or a formula in those three and `contact`, which falls smoothly from 1 where the
            cells touch to 0 at 1.25 times that distance.
        params: numbers with derivatives. A formula reads a dict of them by name, and a function
            gets them as a fourth argument. By default there are none.
    """

    name: str = eqx.field(static=True)
    function: Callable[..., ArrayLike]
    params: PyTree

    def __init__(
        self, name: str, function: Callable[..., ArrayLike] | str, params: PyTree = None
    ) -> None:
        require_value_name(name)
        self.name = name
        self.function = as_function("function", function)
        self.params = params

    def traits(self) -> Traits:
        return Traits(columns={self.name: 0.0}, changes=Changes.NOTHING)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        setting.require_own_column(self.name)
        return [self._prepared(setting)]

    def _prepared(self, setting: Setting) -> Event:
        def value(
            params: PyTree, own: Cell, other: Cell, distance: Scalar, contact: Scalar
        ) -> ArrayLike:
            names = {"own": own, "other": other, "distance": distance, "contact": contact}
            return called(self.function, params, names, 3)

        radius = setting.cells.radius
        values = pair_values(setting.cells) | {"age": radius, "time": radius}
        function = PairFunction.of(value, self.params, values, setting.types, setting.dimension, 2)
        return _Summing(self.name, function)


class _Summing(Event):
    name: str = eqx.field(static=True)
    function: PairFunction

    def traits(self) -> Traits:
        return Traits(changes=Changes.UNCHECKED)

    def _before_step(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> tuple[Tissue, None]:
        times: dict[str, Column] = {
            "age": jnp.maximum(context.t - cells.birth, 0),
            "time": jnp.full_like(cells.radius, context.t),
        }
        values = state_of(pair_values(cells) | times, self.function.reads)
        if system.material is None:
            (total,) = neighbor_sum(_summand, 1, self.function, system, cells.position, values)
        else:
            total = self._of_the_population(cells, system, values)
        return cells.with_columns(**{self.name: total}), None

    def _of_the_population(self, cells: Tissue, system: System, values: CellState) -> PerCell:
        """The same sum, with its population derivative.

        More cells do not give a cell more neighbours, but they change who those are. So each
        neighbour counts by its weight relative to the mean of the others. Its own is left out of
        that mean, or a part of its effect would cancel. Distances follow the tissue's strain.
        """
        assert cells.weight is not None
        x = cells.position
        weight = change_of(cells.weight)
        strain = system._elastic(x).strain_derivative(change_of(x), system._swelling(len(x)))
        values = values | {STRAIN: (strain,), WEIGHT: (weight,)}
        total, weighted, weights, count = neighbor_sum(
            _weighted_summand, 4, self.function, system, lax.stop_gradient(x), values
        )
        known, count = lax.stop_gradient((total, count))
        among_others = (count * weighted - known * weights) / jnp.maximum(count - 1, 1)
        return with_change_of(total, jnp.where(count > 1, among_others, weighted - known * weight))

    def _effects(self) -> list[Effect]:
        geometry = Dependence(frozenset({"position", "radius"}))
        effects = pair_effects(self.function, self.name, self.name, (geometry, geometry))
        return [*effects, Effect(self.name, ("weight",))]


def _value(function: PairFunction, pair: Pair, distance: PerPair) -> PerPair:
    apart = jnp.minimum(pair.potential.cutoff, APART) * pair.size
    contact = smooth_step(distance, apart, TOUCHING * apart)
    return jnp.where(pair.inside, function(pair.own.state, pair.other.state, distance, contact), 0)


def _summand(function: PairFunction, pair: Pair) -> PairArrays:
    return [_value(function, pair, pair.distance)]


def _weighted_summand(function: PairFunction, pair: Pair) -> PairArrays:
    strain = (pair.own.state[STRAIN][0] + pair.other.state[STRAIN][0]) / 2
    value = _value(function, pair, with_share_of(pair.distance, strain + jnp.log(pair.size)))
    weight = jnp.where(pair.inside, pair.other.state[WEIGHT][0], 0)
    # JAX's forward derivative of a joint reduction fails if one operand has none.
    parts = [value, value * weight, weight, pair.inside.astype(value.dtype)]
    return [part + 0 * (value + weight) for part in parts]
