"""Parameters of a pair that depend on the state of both its cells."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, PyTree

from ..arrays import replace
from ..checks import Deferred, is_traced
from ..population.by_type import Computed, Types, is_keyed
from ..population.tissue import Tissue, pick
from ..typing import Scalar
from .cell import Cell
from .formula import Formula, as_function
from .pair_function import CellState, PairFunction, pair_values, state_of

T = TypeVar("T")
SAMPLE = 64  # of the first cells, from which a typical value is taken


class ByState(eqx.Module, Deferred):
    """A parameter of a pair potential, adhesion, `Bonds` or a polar term that follows both cells.

    A pair takes the mean of the function for its two orders, so its cells pull on each other alike.
    The value may change between steps. It must not set a potential's cutoff.

    Args:
        function: `function(own, other)`, which gives the parameter in that parameter's unit. Or a
            formula such as "own.cadherin * other.cadherin". Both cells have their radius, volume,
            type, fixed, drag, id, dead and every per-cell value.
        params: numbers with derivatives. A formula reads a dict of them by name, and a function
            gets them as a third argument. By default there are none.
    """

    function: Callable[..., ArrayLike]
    params: PyTree

    def __init__(self, function: Callable[..., ArrayLike] | str, params: PyTree = None) -> None:
        self.function = as_function("ByState's function", function)
        self.params = params


def as_pair_parameter(given: T) -> T | ByState:
    """A bare formula or function stands for its `ByState`."""
    return ByState(given) if isinstance(given, str) or callable(given) else given


def called(
    function: Callable[..., ArrayLike], params: PyTree, names: Mapping[str, object], count: int
) -> ArrayLike:
    """A formula gets all `names`. A function gets the first `count`, and any `params`."""
    if isinstance(function, Formula):
        return function.given(None, params, **names)
    return function(*list(names.values())[:count], *[params] * (params is not None))


class StateLookup(Computed):
    """A `ByState`, ready for compiled code."""

    function: PairFunction
    signed: bool = eqx.field(static=True)  # whether it may be negative


def _is_by_state(leaf: object) -> bool:
    return isinstance(leaf, ByState)


def has_states(tree: PyTree) -> bool:
    return any(map(_is_by_state, jax.tree.leaves(tree, _is_by_state)))


def bind_states(tree: T, cells: Tissue, types: Types, signed: bool = False) -> T:
    """With each `ByState` traced for these cells, which must have all their columns.

    Unless it is `signed`, a negative value becomes NaN, and so stops the run.
    """

    def bound(given: ByState) -> StateLookup:
        def value(params: PyTree, own: Cell, other: Cell) -> ArrayLike:
            return called(given.function, params, {"own": own, "other": other}, 2)

        # A force that depended on the positions in this way would not be the slope of an energy.
        values = pair_values(cells)
        del values["position"]
        function = PairFunction.of(value, given.params, values, types, len(cells.position))
        sample = pick(cells, np.linspace(0, max(cells.slots - 1, 0), SAMPLE).astype(int))
        arguments = (function, state_of(pair_values(sample), function.reads), sample.alive)
        if is_traced(arguments):
            return StateLookup(_largest(*lax.stop_gradient(arguments)), function, signed)
        with jax.ensure_compile_time_eval():
            return StateLookup(_largest(*arguments), function, signed)

    return jax.tree.map(lambda p: bound(p) if _is_by_state(p) else p, tree, is_leaf=_is_by_state)


@jax.jit
def _largest(function: PairFunction, state: CellState, counted: Array) -> Scalar:
    """For a cell and its like, or a cell and the next."""
    following = jax.tree.map(lambda a: jnp.roll(a, 1), state)
    alike = jnp.where(counted, function(state, state), 0)
    mixed = jnp.where(counted & jnp.roll(counted, 1), function(state, following), 0)
    values = jnp.stack([alike, mixed])
    return jnp.where(jnp.isfinite(values), values, 0).max()


def state_lookups(tree: PyTree) -> list[StateLookup]:
    return [leaf for leaf in jax.tree.leaves(tree, is_keyed) if isinstance(leaf, StateLookup)]


def names_read(tree: PyTree) -> set[str]:
    return {name for lookup in state_lookups(tree) for name in lookup.function.reads}


def each_lookup(change: Callable[[StateLookup], PyTree], tree: T) -> T:
    return jax.tree.map(
        lambda leaf: change(leaf) if isinstance(leaf, StateLookup) else leaf, tree, is_leaf=is_keyed
    )


def for_states(tree: T, own: CellState, other: CellState) -> T:
    """Each `StateLookup` replaced by its values for the pairs of these cells."""

    def value(lookup: StateLookup) -> Float[Array, "*pairs"]:
        mean = (lookup.function(own, other) + lookup.function(other, own)) / 2
        return mean if lookup.signed else jnp.where(mean < 0, jnp.nan, mean)

    return each_lookup(value, tree)


def for_present_cells(
    tree: T, state: CellState, present: Array, on_all_devices: Callable[[Scalar], Scalar]
) -> T:
    """With typical values that are those of the cells as they are now."""

    def renewed(lookup: StateLookup) -> StateLookup:
        largest = _largest(*lax.stop_gradient((lookup.function, state)), present)
        return replace(lookup, typical=on_all_devices(largest))

    return each_lookup(renewed, tree)
