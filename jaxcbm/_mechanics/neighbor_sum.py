"""Sums and maxima over a cell's neighbours, of functions that need not treat both cells alike."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree

from .._core.devices.kernels import PairEnds, Sums
from .._core.functions.pair_function import CellState
from .._core.typing import Vectors
from .pairs import CellValues, Pair, PairArrays, PairLaw, PerPair
from .sweep import Graph, pairs_of, sweep
from .system import System

# A function of parameters and of pairs. It must be 0 for a pair that is out of the law's range.
Summand = Callable[[PyTree, Pair], PairArrays]


class _Operands(NamedTuple):
    numbers: PyTree
    law: PairLaw
    values: CellValues


def neighbor_sum(
    summand: Summand, outputs: int, numbers: PyTree, system: System, x: Vectors, state: CellState
) -> Sums:
    """Each of the summand's `outputs`, added up over each cell's neighbours.

    The pairs hold `state` beside the law's own. All that has a derivative must be in the
    arguments, and not in a closure.
    """
    values = _values(system, x, state)
    return summed_over(summand, outputs, numbers, system.forces.law, values, system.graph)


def summed_over(
    summand: Summand, outputs: int, numbers: PyTree, law: PairLaw, values: CellValues, graph: Graph
) -> Sums:
    inputs = _Operands(numbers, law, values)
    graph = graph.in_range(law, values)
    return (_reversible if graph.mode == "reverse" else _summed)(inputs, graph, summand, outputs)


def neighbor_max(
    function: Callable[[Pair], PairArrays],
    outputs: int,
    dtype: DTypeLike,
    system: System,
    x: Vectors,
    state: CellState,
) -> Sums:
    """The largest of 0 and each output over each cell's neighbours. It has no derivative."""
    law = system.forces.law
    values = _values(system, x, state)
    stages = [lambda tile: (function(pairs_of(tile, law)), None)]
    return sweep(stages, _same, (jnp.maximum,) * outputs, None, values, system.graph, dtype)[0]


def _values(system: System, x: Vectors, state: CellState) -> CellValues:
    values = system._values(x)
    return values._replace(state=values.state | state, type=system.type)


def _same(outputs: PairArrays, tile: PairEnds) -> PairArrays:
    return outputs


def _summed(inputs: _Operands, graph: Graph, summand: Summand, outputs: int) -> Sums:
    numbers, law, values = inputs
    stages = [lambda tile: (summand(numbers, pairs_of(tile, law)), None)]
    return sweep(stages, _same, (operator.add,) * outputs, None, values, graph)[0]


_reversible = eqx.filter_custom_vjp(_summed)


@_reversible.def_fwd
def _forward(
    perturbed: _Operands, inputs: _Operands, graph: Graph, summand: Summand, outputs: int
) -> tuple[Sums, None]:
    return _summed(inputs, graph, summand, outputs), None


@_reversible.def_bwd
def _backward(
    _: None,
    cotangent: tuple[Float[Array, " rows"] | None, ...],
    perturbed: _Operands,
    inputs: _Operands,
    graph: Graph,
    summand: Summand,
    outputs: int,
) -> _Operands:
    """As in `pair_sum`, this only gathers.

    Cell i enters its own row as f(i, j), and each neighbour's as f(j, i). The table is symmetric,
    so it finds both in its own row, and differentiates c_i·f(i, j) + c_j·f(j, i) by its own values.
    The shared numbers take the first term alone, which counts every ordered pair once.
    """
    shared, constant = eqx.partition(inputs[:2], perturbed[:2])
    zero = jnp.zeros_like(inputs.values.position[0])
    values = inputs.values._replace(cotangent=tuple(zero if c is None else c for c in cotangent))
    moving = perturbed.values._replace(cotangent=jax.tree.map(lambda _: False, values.cotangent))

    def loss(shared: PyTree, tile: PairEnds) -> PerPair:
        numbers, law = eqx.combine(shared, constant)
        parts = zip(tile.own.cotangent, summand(numbers, pairs_of(tile, law)), strict=True)
        return sum((bar * part for bar, part in parts), jnp.zeros_like(tile.own.position[0]))

    def differentiated(tile: PairEnds) -> tuple[list[PerPair], PyTree]:
        def of_own(changed: CellValues) -> Array:
            own = eqx.combine(changed, tile.own)
            both = (tile._replace(own=own), tile._replace(own=tile.other, other=own))
            return sum(loss(lax.stop_gradient(shared), order).sum() for order in both)  # type: ignore[return-value]

        slopes = jax.grad(of_own)(eqx.filter(tile.own, moving))
        return jax.tree.leaves(slopes), jax.grad(lambda s: loss(s, tile).sum())(shared)

    varying, structure = jax.tree.flatten(eqx.filter(inputs.values, perturbed.values))
    # A sweep needs some output for each row, so there is one more than the values that vary.
    rows, total = sweep(
        [differentiated],
        lambda slopes, tile: [*slopes, jnp.zeros_like(tile.own.position[0])],
        (operator.add,) * (len(varying) + 1),
        jax.tree.map(jnp.zeros_like, shared),
        values,
        graph,
    )
    numbers_bar, law_bar = total
    return _Operands(numbers_bar, law_bar, jax.tree.unflatten(structure, rows[:-1]))


def jointly(parts: PairArrays) -> PairArrays:
    """JAX's forward derivative of a joint reduction fails if one operand has none."""
    return parts if len(parts) == 1 else [part + 0 * sum(parts) for part in parts]
