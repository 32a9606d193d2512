"""For each cell, the sum of a term of the mechanics over its neighbours, and its reverse rule."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._core.arrays import squared_norm
from .._core.devices.kernels import PairEnds, Sums
from .._core.functions.pair_function import CellState
from .._core.typing import Mask
from .pairs import PRODUCT, CellValues, Pair, PairArrays, PairLaw, PerPair, Term
from .potential import with_derivative
from .sweep import Graph, offset_of, pairs_of, sweep

T = TypeVar("T")
_Inputs = tuple[PairLaw, CellValues]
_Own = tuple[PerPair | None, CellState]  # the radius and state of a row's cell
FEW_PARAMETERS = 4  # up to so many get a forward derivative each, which spares a stage of gathers


class _Slopes(NamedTuple):
    """A term's weights, and their derivatives."""

    weights: PairArrays
    by_squared: PairArrays  # by the squared distance
    by_others: list[PairArrays]  # by the cell's own values that vary, then by each parameter


def pair_sum(
    term: Term, law: PairLaw, values: CellValues, graph: Graph, wanted: Mask | None = None
) -> Sums:
    """Each output of `term`, summed or maximised over the neighbours in each row.

    If only some rows are `wanted`, the others mean nothing.
    """
    if graph.mode == "reverse":
        return _reversible_sum((law, values), graph, term)
    return _forward_sum(term, law, values, graph, wanted)


def _forward_sum(
    term: Term, law: PairLaw, values: CellValues, graph: Graph, wanted: Mask | None = None
) -> Sums:
    def evaluate(tile: PairEnds) -> tuple[PairArrays, None]:
        return term.weights(pairs_of(tile, law)), None

    def assemble(weights: PairArrays, tile: PairEnds) -> PairArrays:
        offset = term.offset(law, offset_of(tile, law), tile.side)
        return term.assemble(weights, offset, tile.own, tile.other)

    sums, maxima = term.outputs(len(values.position))
    combines = (operator.add,) * sums + (jnp.maximum,) * maxima
    return sweep([evaluate], assemble, combines, None, values, graph, wanted=wanted)[0]


@eqx.filter_custom_vjp
def _reversible_sum(inputs: _Inputs, graph: Graph, term: Term) -> Sums:
    return _forward_sum(term, *inputs, graph)


@_reversible_sum.def_fwd
def _forward(perturbed: _Inputs, inputs: _Inputs, graph: Graph, term: Term) -> tuple[Sums, None]:
    # Nothing is stored for each pair: the reverse rule evaluates the pairs again.
    return _forward_sum(term, *inputs, graph), None


@_reversible_sum.def_bwd
def _backward(
    _: None,
    cotangent: tuple[Float[Array, " rows"] | None, ...],
    perturbed: _Inputs,
    inputs: _Inputs,
    graph: Graph,
    term: Term,
) -> _Inputs:
    """The cotangents of the law, and the cells' values, from one more sweep over the table.

    JAX's own reverse of a gather is a scatter, which is slow. The table's symmetry avoids it. A
    pair (i, j) adds a term t to row i and parity·t to row j. With the rows' cotangents c, its whole
    part in the loss is therefore (c_i + parity·c_j)·t, and either row can compute that scalar.
    So each cell differentiates it by its own position and values, and sums along its own row. The
    law's parameters meet every pair in two rows, so their total is halved.

    `perturbed` is shaped like `inputs`, with True for each leaf that needs a cotangent. A name that
    ends in `_bar` is a cotangent.
    """
    law, values = inputs
    varying, constant = eqx.partition(law, perturbed[0])
    zero = jnp.zeros_like(values.position[0])
    d = len(values.position)
    moving = (perturbed[1].radius, perturbed[1].state)
    values = values._replace(cotangent=tuple(zero if c is None else c for c in cotangent))

    def term_bar(tile: PairEnds) -> list[PerPair]:
        """c_i + parity·c_j, for each output."""
        ends = zip(tile.own.cotangent, tile.other.cotangent, strict=True)
        return [a + term.parity * b for a, b in ends]

    def varying_of(own: CellValues) -> _Own:
        return eqx.filter((own.radius, own.state), moving)

    def weights_of(tile: PairEnds, varying: PairLaw, squared: PerPair, changed: _Own) -> PairArrays:
        radius, state = eqx.combine(changed, (tile.own.radius, tile.own.state))
        own = tile.own._replace(radius=radius, state=state)
        return term.weights(
            Pair(eqx.combine(varying, constant), squared, own, tile.other, tile.empty)
        )

    def pull_through_assembly(weights: PairArrays, tile: PairEnds) -> tuple[PairArrays, PairArrays]:
        """The cotangents of the weights and of the offset."""

        def assemble(weights: PairArrays, offset: PairArrays) -> PairArrays:
            offset = term.offset(law, offset, tile.side)
            return term.assemble(weights, offset, tile.own, tile.other)

        return jax.vjp(assemble, weights, offset_of(tile, law))[1](term_bar(tile))

    # Where a stage has several results, XLA stores each gather or repeats it. So the gathers of the
    # positions have a stage of their own.
    def squared_distance(tile: PairEnds) -> PerPair:
        return squared_norm(offset_of(tile, law))

    def pull_to_weights(tile: PairEnds, squared: PerPair) -> PairArrays:
        # Where `term.assemble` is linear in the weights, their values go unused and are pruned.
        weights = weights_of(tile, varying, squared, varying_of(tile.own))
        return pull_through_assembly(weights, tile)[0]

    def differentiate(
        tile: PairEnds, squared: PerPair, weights_bar: PairArrays | None = None
    ) -> tuple[_Slopes, PairLaw | None]:
        """Each weight depends on its own pair alone, so one forward derivative gives all slopes."""
        own = varying_of(tile.own)

        def of_law(varying: PairLaw) -> PairArrays:
            return weights_of(tile, varying, squared, own)

        weights, by_squared = with_derivative(lambda s: weights_of(tile, varying, s, own), squared)
        of_own = functools.partial(weights_of, tile, varying, squared)
        others = [_slope_in(k, of_own, own) for k in range(len(own_values))]
        if weights_bar is not None:
            return _Slopes(weights, by_squared, others), jax.vjp(of_law, varying)[1](weights_bar)[0]
        others += [_slope_in(k, of_law, varying) for k in range(len(numbers))]
        return _Slopes(weights, by_squared, others), None

    def pull_to_cell(slopes: _Slopes, tile: PairEnds) -> list[PerPair]:
        """Each pair's part in the cotangents of the row's position, and of the other arguments."""
        weights_bar, offset_bar = pull_through_assembly(slopes.weights, tile)

        def pulled(slope: PairArrays) -> PerPair:
            return functools.reduce(operator.add, map(operator.mul, slope, weights_bar))

        # The offset acts directly, and through the squared distance in the weights. It is the
        # neighbour's position minus the cell's own, hence the signs.
        radial = 2 * pulled(slopes.by_squared)
        axes = zip(offset_bar, offset_of(tile, law), strict=True)
        return [*(-bar - radial * x for bar, x in axes), *map(pulled, slopes.by_others)]

    numbers, structure = jax.tree.flatten(varying)
    own_values, own_structure = jax.tree.flatten(varying_of(values))
    sums = d + len(own_values)
    if len(numbers) <= FEW_PARAMETERS and all(jnp.ndim(number) == 0 for number in numbers):
        adds = (operator.add,) * (sums + len(numbers))
        rows, _ = sweep((squared_distance, differentiate), pull_to_cell, adds, None, values, graph)
        total = jax.tree.unflatten(structure, [row.sum() for row in rows[sums:]])
    else:
        stages = (squared_distance, pull_to_weights, differentiate)
        zeros = jax.tree.map(jnp.zeros_like, varying)
        rows, total = sweep(stages, pull_to_cell, (operator.add,) * sums, zeros, values, graph)
    law_bar = jax.tree.map(lambda a: a / 2, total)
    radius_bar, state_bar = jax.tree.unflatten(own_structure, rows[d:sums])
    values_bar = jax.tree.map(lambda _: None, inputs[1])._replace(
        position=rows[:d], radius=radius_bar, state=state_bar
    )
    if any(jax.tree.leaves(perturbed[1].vector)):
        # A is symmetric, so the cotangent of v in A·v is A times the cotangent of the product.
        assert term is PRODUCT, "the other terms with a vector only choose steps"
        transposed = inputs[1]._replace(vector=values.cotangent)
        values_bar = values_bar._replace(vector=_forward_sum(term, law, transposed, graph))
    return law_bar, eqx.filter(values_bar, perturbed[1], is_leaf=lambda b: b is None)


def _slope_in(k: int, function: Callable[[T], PairArrays], arguments: T) -> PairArrays:
    """The derivative by the k-th leaf, which is one number, or one for each pair."""
    numbers, structure = jax.tree.flatten(arguments)

    def of_number(number: Array) -> PairArrays:
        return function(jax.tree.unflatten(structure, [*numbers[:k], number, *numbers[k + 1 :]]))

    return with_derivative(of_number, numbers[k])[1]
