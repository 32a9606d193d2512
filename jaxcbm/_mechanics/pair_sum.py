"""For each cell, a sum over its neighbours. The kernel only gathers, and so does its reverse.

A tile is worked in two stages. The first evaluates the potential, which vectorises. The second
multiplies and adds, in one variadic reduce. Left to fuse them, XLA makes scalar code that is four
times as slow, so a conditional stands between them.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import arange, kept_apart, squared_norm, take
from .._core.domain import Route
from .._neighbors.search import nearest_image
from .._neighbors.table import (
    WIDTH,
    NeighborTable,
    blocks_in_use,
    lookup,
    loop,
    rows_of,
    set_rows,
    tile_of,
)
from .pairs import Pair, PairLaw, Term

Combine = Callable[[Array, Array], Array]


class Graph(eqx.Module):
    table: NeighborTable
    halo: Route | None
    # "forward" loops over the tiles in use. "reverse" adds the pairwise reverse rule.
    # "plain" loops over all tiles, which JAX can differentiate in any mode and to any order.
    mode: str = eqx.field(static=True)
    cells: Array | None = None  # whose rows the table holds, if not all. Forward only

    def share(self, values: Any) -> Any:
        return values if self.halo is None else self.halo(values)


class _Tile(NamedTuple):
    own: Any
    other: Any
    empty: Array
    side: Array  # 0 in an empty slot, else +1 from one end of the pair and -1 from the other

    def offset(self, law: PairLaw) -> list[Array]:
        ends = zip(self.own["position"], self.other["position"], law.periods, strict=True)
        return [nearest_image(b - a, period) for a, b, period in ends]


def pair_sum(term: Term, law: PairLaw, values: Any, graph: Graph) -> tuple[Array, ...]:
    """`values` holds the per-cell arrays that the term reads, "position" among them."""
    if graph.mode == "reverse":
        return _reversible_sum((law, values), graph, term)
    return _forward_sum(term, law, values, graph)


def _forward_sum(term: Term, law: PairLaw, values: Any, graph: Graph) -> tuple[Array, ...]:
    def evaluate(_: None, tile: _Tile) -> tuple[Sequence[Array], None]:
        return term.weights(Pair(law, squared_norm(tile.offset(law)), *tile[:3])), None

    def assemble(weights: Sequence[Array], tile: _Tile) -> Sequence[Array]:
        return term.assemble(weights, term.offset(law, tile.offset(law), tile.side), *tile[:2])

    sums, maxima = term.outputs(len(values["position"]))
    combines = (operator.add,) * sums + (jnp.maximum,) * maxima
    return _sweep([evaluate], assemble, combines, None, graph.share(values), graph)[0]


def _sweep(
    stages: Sequence[Callable[[Any, _Tile], Any]],
    assemble: Callable[[Any, _Tile], Sequence[Array]],
    combines: Sequence[Combine],
    total: Any,
    values: Any,
    graph: Graph,
) -> tuple[tuple[Array, ...], Any]:
    """Each stage gets the result of the one before. The last returns weights for `assemble`, whose
    results are reduced by row from 0, and something to add to `total`."""
    table, block = graph.table, graph.table.block
    zero = jnp.zeros((), values["position"][0].dtype)
    owners = values if graph.cells is None else take(values, graph.cells)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(f(a, b) for f, a, b in zip(combines, left, right, strict=True))

    def read(b: Array, layer: Array) -> _Tile:
        first = b * block
        own = rows_of(owners, first, block)
        own = jax.tree.map(lambda a: jnp.broadcast_to(a[:, None], (block, WIDTH)), own)
        index = tile_of(table.slots, layer, first, block)
        cells = first + arange(block) if graph.cells is None else rows_of(graph.cells, first, block)
        side = jnp.sign(index.astype(jnp.int32) - cells[:, None])
        # The kernel is a fifth slower if it reads the indices for anything but the gathers.
        left = rows_of(table.count, first, block) - layer * WIDTH
        empty = side == 0 if table.gaps else arange(WIDTH)[None] >= left[:, None]
        return _Tile(own, jax.tree.map(lambda a: lookup(a, index), values), empty, side)

    def add_tile(b: Array, layer: Array, sums: tuple[Array, ...], total: Any) -> Any:
        used = layer < table.layers[b]
        result: Any = None
        for stage in stages:
            result = kept_apart(used, lambda f=stage, last=result: f(last, read(b, layer)))  # type: ignore[misc]
        weights, extra = result
        terms = tuple(assemble(weights, read(b, layer)))
        if graph.mode == "plain":
            pairs = zip(combines, terms, strict=True)
            rows = tuple(t.sum(1) if f is operator.add else t.max(1) for f, t in pairs)
        else:
            rows = lax.reduce(terms, (zero,) * len(terms), combine, (1,))
        before = rows_of(sums, b * block, block)
        rows = jax.tree.map(
            lambda new, old: jnp.where(used, new, old), combine(before, rows), before
        )
        return set_rows(sums, b * block, rows), jax.tree.map(operator.add, total, extra)

    start, depth = (
        ((jnp.zeros(len(table.count), zero.dtype),) * len(combines), total),
        len(table.slots),
    )
    if graph.mode == "plain":
        return loop(
            depth * len(table.layers), lambda k, c: add_tile(k // depth, k % depth, *c), start
        )

    def next_tile(carry: Any) -> Any:
        b, layer, results = carry
        last = layer + 1 >= table.layers[b]
        following = jnp.where(last, b + 1, b), jnp.where(last, 0, layer + 1)
        return *following, add_tile(b, layer, *results)

    blocks, first = blocks_in_use(table.layers > 0), jnp.int32(0)
    return lax.while_loop(lambda c: c[0] < blocks, next_tile, (first, first, start))[2]


@eqx.filter_custom_vjp
def _reversible_sum(inputs: tuple[PairLaw, Any], graph: Graph, term: Term) -> tuple[Array, ...]:
    return _forward_sum(term, *inputs, graph)


@_reversible_sum.def_fwd
def _forward(perturbed: Any, inputs: tuple[PairLaw, Any], graph: Graph, term: Term) -> Any:
    return _forward_sum(term, *inputs, graph), None


@_reversible_sum.def_bwd
def _backward(
    _: None, cotangent: Any, perturbed: Any, inputs: tuple[PairLaw, Any], graph: Graph, term: Term
) -> Any:
    """Both rows of a pair see the same scalar (c_own ± c_other)·term, so each cell can collect its
    whole derivative from its own row, and the parameters half of theirs from each."""
    law, values = inputs
    varying, constant = eqx.partition(law, perturbed[0])
    zero, d = jnp.zeros_like(values["position"][0]), len(values["position"])
    sized = perturbed[1].get("radius", False)
    values = values | {"cotangent": tuple(zero if c is None else c for c in cotangent)}

    def seed(tile: _Tile) -> list[Array]:
        ends = zip(tile.own["cotangent"], tile.other["cotangent"], strict=True)
        return [a + term.parity * b for a, b in ends]

    def weights_of(tile: _Tile, varying: Any, squared: Array, radius: Any) -> Sequence[Array]:
        own = tile.own | ({"radius": radius} if sized else {})
        return term.weights(
            Pair(eqx.combine(varying, constant), squared, own, tile.other, tile.empty)
        )

    def arguments(tile: _Tile) -> tuple[Any, Array, Any]:
        return varying, squared_norm(tile.offset(law)), tile.own["radius"] if sized else None

    def weigh(_: None, tile: _Tile) -> Sequence[Array]:
        """The cotangent of the weights. Unless it is kept apart, XLA stores every gather."""
        weights = weights_of(tile, *arguments(tile))  # pruned where `assemble` is linear in them
        apart = term.offset(law, tile.offset(law), tile.side)
        return jax.vjp(lambda w: term.assemble(w, apart, *tile[:2]), weights)[1](seed(tile))[0]

    def evaluate(weights_bar: Sequence[Array], tile: _Tile) -> tuple[Any, Any]:
        weights, pull = jax.vjp(functools.partial(weights_of, tile), *arguments(tile))
        varying_bar, *bars = pull(weights_bar)
        return (weights, *bars), varying_bar

    def assemble(stage: Any, tile: _Tile) -> list[Array]:
        (weights, squared_bar, radius_bar), offset = stage, tile.offset(law)
        pull = jax.vjp(
            lambda o: term.assemble(weights, term.offset(law, o, tile.side), *tile[:2]), offset
        )[1]
        pairs = zip(pull(seed(tile))[0], offset, strict=True)
        return [-bar - 2 * squared_bar * x for bar, x in pairs] + ([radius_bar] if sized else [])

    adds, total = (operator.add,) * (d + sized), jax.tree.map(jnp.zeros_like, varying)
    rows, total = _sweep([weigh, evaluate], assemble, adds, total, graph.share(values), graph)
    bars = jax.tree.map(lambda _: None, inputs[1]) | {"position": rows[:d]}
    bars |= {"radius": rows[d]} if sized else {}
    return jax.tree.map(lambda a: a / 2, total), eqx.filter(
        bars, perturbed[1], is_leaf=lambda b: b is None
    )
