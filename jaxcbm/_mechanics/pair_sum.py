"""The one kernel: for each cell, a sum over its neighbours. It only gathers, and so does its reverse.

A term maps (parameters, own values, other values, side) to a tuple of arrays, elementwise over a
tile. `side` is 0 in an empty slot, and else +1 from one end of the pair and -1 from the other.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import arange
from .._core.domain import Route
from .._neighbors.table import (
    WIDTH,
    Table,
    blocks_in_use,
    lookup,
    loop,
    rows_of,
    set_rows,
    tile_of,
)

Term = Callable[[Any, Any, Any, Array], Sequence[Array]]
Combine = Callable[[Array, Array], Array]


class Graph(eqx.Module):
    table: Table
    halo: Route | None
    # "forward" loops over the tiles in use. "reverse" adds the pairwise reverse rule.
    # "plain" loops over all tiles, which JAX can differentiate in any mode and to any order.
    mode: str = eqx.field(static=True)

    def share(self, values: Any) -> Any:
        return values if self.halo is None else self.halo(values)


def pair_sum(
    term: Term, size: int, params: Any, values: Any, graph: Graph, parity: int
) -> tuple[Array, ...]:
    """Sums a term with `size` outputs. Swapping the two cells multiplies it by `parity`."""
    if graph.mode == "reverse":
        return _reversible_sum((params, values), graph, term, size, parity)
    return pair_reduce(term, (operator.add,) * size, params, values, graph)


def pair_reduce(
    term: Term, combines: Sequence[Combine], params: Any, values: Any, graph: Graph
) -> tuple[Array, ...]:
    """Reduces each output from 0 with its own operation. Has no reverse rule."""

    def on_tile(own: Any, other: Any, side: Array) -> tuple[Sequence[Array], None]:
        return term(params, own, other, side), None

    return _sweep(on_tile, combines, None, graph.share(values), graph)[0]


def _sweep(
    on_tile: Callable[[Any, Any, Array], tuple[Sequence[Array], Any]],
    combines: Sequence[Combine],
    total: Any,
    values: Any,
    graph: Graph,
) -> tuple[tuple[Array, ...], Any]:
    """Reduces the first result of `on_tile` by row, and adds its second to `total`."""
    table, block = graph.table, graph.table.block
    dtype = values["position"][0].dtype
    plain = graph.mode == "plain"

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(f(a, b) for f, a, b in zip(combines, left, right, strict=True))

    def zeros(*shape: int) -> tuple[Array, ...]:
        return (jnp.zeros(shape, dtype),) * len(combines)

    def add_block(b: Array, carry: Any) -> Any:
        first = b * block
        own = jax.tree.map(
            lambda a: jnp.broadcast_to(a[:, None], (block, WIDTH)), rows_of(values, first, block)
        )
        itself = (first + arange(block))[:, None]

        def add_tile(layer: Array, carry: Any) -> Any:
            index = tile_of(table.slots, layer, first, block)
            if plain:
                index = jnp.where(layer < table.layers[b], index, itself.astype(index.dtype))
            other = jax.tree.map(lambda a: lookup(a, index), values)
            terms, extra = on_tile(own, other, jnp.sign(index.astype(jnp.int32) - itself))
            if plain:
                rows = tuple(
                    t.sum(1) if f is operator.add else t.max(1)
                    for f, t in zip(combines, terms, strict=True)
                )
            else:
                # One variadic reduce, so that XLA computes all outputs in a single loop.
                rows = lax.reduce(tuple(terms), zeros(), combine, (1,))
            return combine(carry[0], rows), jax.tree.map(operator.add, carry[1], extra)

        layers = len(table.slots) if plain else table.layers[b]
        rows, total = loop(layers, add_tile, (zeros(block), carry[1]))
        return set_rows(carry[0], first, rows), total

    blocks = len(table.layers) if plain else blocks_in_use(table.layers > 0)
    return loop(blocks, add_block, (zeros(len(table.count)), total))


@eqx.filter_custom_vjp
def _reversible_sum(
    inputs: tuple[Any, Any], graph: Graph, term: Term, size: int, parity: int
) -> tuple[Array, ...]:
    return pair_reduce(term, (operator.add,) * size, *inputs, graph)


@_reversible_sum.def_fwd
def _forward(
    perturbed: Any, inputs: tuple[Any, Any], graph: Graph, term: Term, size: int, parity: int
) -> tuple[tuple[Array, ...], None]:
    return pair_reduce(term, (operator.add,) * size, *inputs, graph), None


@_reversible_sum.def_bwd
def _backward(
    residuals: None,
    cotangent: tuple[Array | None, ...],
    perturbed: Any,
    inputs: tuple[Any, Any],
    graph: Graph,
    term: Term,
    size: int,
    parity: int,
) -> Any:
    """Both rows of a pair see the same scalar (c_own ± c_other)·term, so each cell can collect its
    whole derivative from its own row, and the parameters half of theirs from each."""
    params, values = inputs
    moving_params, still_params = eqx.partition(params, perturbed[0])
    moving, structure = jax.tree.flatten(eqx.filter(values, perturbed[1]))
    zero = jnp.zeros_like(values["position"][0])
    values = values | {"cotangent": tuple(zero if c is None else c for c in cotangent)}

    def on_tile(own: Any, other: Any, side: Array) -> tuple[list[Array], Any]:
        weights = [
            a + parity * b for a, b in zip(own.pop("cotangent"), other["cotangent"], strict=True)
        ]
        own_moving, own_still = eqx.partition(own, perturbed[1])

        def evaluate(p: Any, mine: Any) -> list[Array]:
            return list(
                term(eqx.combine(p, still_params), eqx.combine(mine, own_still), other, side)
            )

        params_bar, own_bar = jax.vjp(evaluate, moving_params, own_moving)[1](weights)
        return jax.tree.leaves(own_bar) or [jnp.zeros_like(weights[0])], params_bar

    rows, total = _sweep(
        lambda own, other, side: on_tile(dict(own), other, side),
        (operator.add,) * max(len(moving), 1),
        jax.tree.map(jnp.zeros_like, moving_params),
        graph.share(values),
        graph,
    )
    return jax.tree.map(lambda a: a / 2, total), jax.tree.unflatten(structure, rows[: len(moving)])
