"""For each cell, a sum over its neighbours. The kernel only gathers, and so does its reverse.

A tile is worked in two stages. The first evaluates the potential, which vectorises. The second
multiplies and adds, in one variadic reduce. Left to fuse them, XLA makes scalar code that is four
times as slow, so a conditional stands between them.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._core.arrays import arange, kept_apart, select, squared_norm, take
from .._core.domain import Route
from .._core.typing import Count, Slots
from .._neighbors.search import nearest_image
from .._neighbors.table import (
    NeighborTable,
    blocks_in_use,
    lookup,
    loop,
    rows_of,
    set_rows,
    tile_of,
)
from .pairs import PRODUCT, CellValues, Pair, PairArrays, PairLaw, PerPair, Term
from .potential import with_derivative

T = TypeVar("T")
Combine = Callable[[Array, Array], Array]  # elementwise, at any shape
Sums = tuple[Float[Array, " rows"], ...]  # one for each output of a term
_Inputs = tuple[PairLaw, CellValues]
FEW_PARAMETERS = 4  # up to so many get a forward derivative each, which spares a stage of gathers


class Graph(eqx.Module):
    """Which pairs there are, and how to loop over them."""

    table: NeighborTable
    halo: Route | None
    # "forward" loops over the tiles in use. "reverse" adds the pairwise reverse rule.
    # "plain" loops over all tiles, which JAX can differentiate in any mode and to any order.
    mode: str = eqx.field(static=True)
    cells: Slots | None = None  # whose rows the table holds, if not all. Forward only

    def share(self, values: T) -> T:
        """Per-cell arrays, with the values of other devices' cells filled in."""
        return values if self.halo is None else self.halo(values)


class _Tile(NamedTuple):
    """The values at both ends of the pairs in one tile of the table."""

    own: CellValues
    other: CellValues
    empty: Bool[Array, "rows width"]
    # 0 in an empty entry, else +1 from one end of the pair and -1 from the other.
    side: Int[Array, "rows width"]

    def offset(self, law: PairLaw) -> list[PerPair]:
        """The vector from the row's cell to its neighbour."""
        ends = zip(self.own.position, self.other.position, law.periods, strict=True)
        return [nearest_image(b - a, period) for a, b, period in ends]


class _Slopes(NamedTuple):
    """A term's weights, and their derivatives."""

    weights: PairArrays
    by_squared: PairArrays  # by the squared distance
    by_others: list[PairArrays]  # by the cell's own radius if that varies, then by each parameter


def pair_sum(term: Term, law: PairLaw, values: CellValues, graph: Graph) -> Sums:
    """Each output of `term`, summed or maximised over the neighbours in each row."""
    if graph.mode == "reverse":
        return _reversible_sum((law, values), graph, term)
    return _forward_sum(term, law, values, graph)


def _forward_sum(term: Term, law: PairLaw, values: CellValues, graph: Graph) -> Sums:
    def evaluate(tile: _Tile) -> tuple[PairArrays, None]:
        squared = squared_norm(tile.offset(law))
        return term.weights(Pair(law, squared, tile.own, tile.other, tile.empty)), None

    def assemble(weights: PairArrays, tile: _Tile) -> PairArrays:
        offset = term.offset(law, tile.offset(law), tile.side)
        return term.assemble(weights, offset, tile.own, tile.other)

    sums, maxima = term.outputs(len(values.position))
    combines = (operator.add,) * sums + (jnp.maximum,) * maxima
    return _sweep([evaluate], assemble, combines, None, graph.share(values), graph)[0]


def _sweep(
    stages: Sequence[Callable[..., Any]],
    assemble: Callable[[Any, _Tile], PairArrays],
    combines: Sequence[Combine],
    total: T,
    values: CellValues,
    graph: Graph,
) -> tuple[Sums, T]:
    """Works through the table tile by tile, and returns a reduction by row and one over all pairs.

    Each stage gets the tile, and whatever the ones before have returned. The last returns
    the input of `assemble`, and something to add to `total`. The outputs of `assemble` are reduced
    along each row, starting from 0, each by its own function in `combines`.
    """
    table = graph.table
    block = table.block
    depth = len(table.slots)
    zero = jnp.zeros((), values.position[0].dtype)
    owners = values if graph.cells is None else take(values, graph.cells)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> Sums:
        return tuple(f(a, b) for f, a, b in zip(combines, left, right, strict=True))

    def read(b: Count, layer: Count) -> _Tile:
        first = b * block
        own = rows_of(owners, first, block)
        own = jax.tree.map(lambda a: jnp.broadcast_to(a[:, None], (block, table.width)), own)
        index = tile_of(table.slots, layer, first, block)
        cells = first + arange(block) if graph.cells is None else rows_of(graph.cells, first, block)
        side = jnp.sign(index.astype(jnp.int32) - cells[:, None])
        # The kernel is a fifth slower if it reads the indices for anything but the gathers, so
        # the empty entries are told from the row's count where they all come last.
        left = rows_of(table.count, first, block) - layer * table.width
        empty = side == 0 if table.gaps else arange(table.width)[None] >= left[:, None]
        return _Tile(own, jax.tree.map(lambda a: lookup(a, index), values), empty, side)

    def add_tile(b: Count, layer: Count, carry: tuple[Sums, T]) -> tuple[Sums, T]:
        """To the sums of this block's rows."""
        used = layer < table.layers[b]
        # Each stage reads the tile anew, so that its gathers fuse into it and are never stored.
        results: list[Any] = []
        for stage in stages:
            results.append(kept_apart(used, lambda f=stage: f(read(b, layer), *results)))  # type: ignore[misc]
        weights, extra = results[-1]
        terms = tuple(assemble(weights, read(b, layer)))
        before, total = carry
        if graph.mode == "plain":
            pairs = zip(combines, terms, strict=True)
            rows = tuple(t.sum(1) if f is operator.add else t.max(1) for f, t in pairs)
            after = select(used, combine(before, rows), before)
        else:
            after = combine(before, lax.reduce(terms, (zero,) * len(terms), combine, (1,)))
        return after, jax.tree.map(operator.add, total, extra)

    def add_block(b: Count, carry: tuple[Sums, T]) -> tuple[Sums, T]:
        layers = depth if graph.mode == "plain" else table.layers[b]
        blank = (jnp.zeros(block, zero.dtype),) * len(combines)
        rows, total = loop(layers, functools.partial(add_tile, b), (blank, carry[1]))
        return set_rows(carry[0], b * block, rows), total

    blocks = len(table.layers) if graph.mode == "plain" else blocks_in_use(table.layers > 0)
    blank = (jnp.zeros(len(table.count), zero.dtype),) * len(combines)
    return loop(blocks, add_block, (blank, total))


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
    """The cotangents of the law, the positions and the radii, from one more sweep over the table.

    JAX's own reverse of a gather is a scatter, which is slow. The table's symmetry avoids it. A
    pair (i, j) adds a term t to row i and parity·t to row j. With the rows' cotangents c, its whole
    part in the loss is therefore (c_i + parity·c_j)·t, and either row can compute that scalar.
    So each cell differentiates it by its own position and radius, and sums along its own row. The
    law's parameters meet every pair in two rows, so their total is halved.

    `perturbed` is shaped like `inputs`, with True for each leaf that needs a cotangent. A name that
    ends in `_bar` is a cotangent.
    """
    law, values = inputs
    varying, constant = eqx.partition(law, perturbed[0])
    zero = jnp.zeros_like(values.position[0])
    d = len(values.position)
    radius_varies = bool(perturbed[1].radius)
    values = values._replace(cotangent=tuple(zero if c is None else c for c in cotangent))

    def term_bar(tile: _Tile) -> list[PerPair]:
        """c_i + parity·c_j, for each output."""
        ends = zip(tile.own.cotangent, tile.other.cotangent, strict=True)
        return [a + term.parity * b for a, b in ends]

    def weights_of(
        tile: _Tile, varying: PairLaw, squared: PerPair, radius: PerPair | None
    ) -> PairArrays:
        own = tile.own._replace(radius=radius) if radius_varies else tile.own
        return term.weights(
            Pair(eqx.combine(varying, constant), squared, own, tile.other, tile.empty)
        )

    def pull_through_assembly(weights: PairArrays, tile: _Tile) -> tuple[PairArrays, PairArrays]:
        """The cotangents of the weights and of the offset."""

        def assemble(weights: PairArrays, offset: PairArrays) -> PairArrays:
            offset = term.offset(law, offset, tile.side)
            return term.assemble(weights, offset, tile.own, tile.other)

        return jax.vjp(assemble, weights, tile.offset(law))[1](term_bar(tile))

    # Where a stage has several results, XLA stores each gather or repeats it. So the gathers of the
    # positions have a stage of their own.
    def squared_distance(tile: _Tile) -> PerPair:
        return squared_norm(tile.offset(law))

    def pull_to_weights(tile: _Tile, squared: PerPair) -> PairArrays:
        # Where `term.assemble` is linear in the weights, their values go unused and are pruned.
        return pull_through_assembly(weights_of(tile, varying, squared, tile.own.radius), tile)[0]

    def differentiate(
        tile: _Tile, squared: PerPair, weights_bar: PairArrays | None = None
    ) -> tuple[_Slopes, PairLaw | None]:
        """Each weight depends on its own pair alone, so one forward derivative gives all slopes."""
        radius = tile.own.radius

        def of_law(varying: PairLaw) -> PairArrays:
            return weights_of(tile, varying, squared, radius)

        weights, by_squared = with_derivative(
            lambda s: weights_of(tile, varying, s, radius), squared
        )
        others = []
        if radius_varies:
            assert radius is not None
            of_radius = functools.partial(weights_of, tile, varying, squared)
            others.append(with_derivative(of_radius, radius)[1])
        if weights_bar is not None:
            return _Slopes(weights, by_squared, others), jax.vjp(of_law, varying)[1](weights_bar)[0]
        others += [_slope_in(k, of_law, varying) for k in range(len(numbers))]
        return _Slopes(weights, by_squared, others), None

    def pull_to_cell(slopes: _Slopes, tile: _Tile) -> list[PerPair]:
        """Each pair's part in the cotangents of the row's position, and of the other arguments."""
        weights_bar, offset_bar = pull_through_assembly(slopes.weights, tile)

        def pulled(slope: PairArrays) -> PerPair:
            return functools.reduce(operator.add, map(operator.mul, slope, weights_bar))

        # The offset acts directly, and through the squared distance in the weights. It is the
        # neighbour's position minus the cell's own, hence the signs.
        radial = 2 * pulled(slopes.by_squared)
        axes = zip(offset_bar, tile.offset(law), strict=True)
        return [*(-bar - radial * x for bar, x in axes), *map(pulled, slopes.by_others)]

    numbers, structure = jax.tree.flatten(varying)
    sums = d + radius_varies
    shared = graph.share(values)
    if len(numbers) <= FEW_PARAMETERS and all(jnp.ndim(number) == 0 for number in numbers):
        adds = (operator.add,) * (sums + len(numbers))
        rows, _ = _sweep((squared_distance, differentiate), pull_to_cell, adds, None, shared, graph)
        total = jax.tree.unflatten(structure, [row.sum() for row in rows[sums:]])
    else:
        stages = (squared_distance, pull_to_weights, differentiate)
        zeros = jax.tree.map(jnp.zeros_like, varying)
        rows, total = _sweep(stages, pull_to_cell, (operator.add,) * sums, zeros, shared, graph)
    law_bar = jax.tree.map(lambda a: a / 2, total)
    values_bar = jax.tree.map(lambda _: None, inputs[1])._replace(
        position=rows[:d], radius=rows[d] if radius_varies else None
    )
    if any(jax.tree.leaves(perturbed[1].vector)):
        # A is symmetric, so the cotangent of v in A·v is A times the cotangent of the product.
        assert term is PRODUCT, "the other terms with a vector only choose steps"
        transposed = inputs[1]._replace(vector=values.cotangent)
        values_bar = values_bar._replace(vector=_forward_sum(term, law, transposed, graph))
    return law_bar, eqx.filter(values_bar, perturbed[1], is_leaf=lambda b: b is None)


def _slope_in(k: int, function: Callable[[PairLaw], PairArrays], law: PairLaw) -> PairArrays:
    """The derivative by the law's k-th leaf, which is one number."""
    numbers, structure = jax.tree.flatten(law)

    def of_number(number: Array) -> PairArrays:
        return function(jax.tree.unflatten(structure, [*numbers[:k], number, *numbers[k + 1 :]]))

    return with_derivative(of_number, numbers[k])[1]
