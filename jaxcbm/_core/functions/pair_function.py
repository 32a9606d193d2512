"""A user's function of two cells, in a form that the kernels can evaluate on a tile of pairs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree, Shaped

from ..gradients.dependence import CHOICES
from ..population.by_type import Types, for_types, has_lookups
from ..population.tissue import Column, Tissue
from ..typing import Scalar
from .cell import Cell, examples_of, own_values
from .user_function import Parametrized, bind_function

# Values of cells by name, each as its components, since the kernels gather one array at a time.
CellState: TypeAlias = dict[str, tuple[Shaped[Array, "*cells"], ...]]


def pair_values(cells: Tissue) -> dict[str, Column]:
    """What a function of a pair may read of both cells. It may ask if one is dead in any model."""
    return {"dead": cells.alive & False} | own_values(cells)


def state_of(values: Mapping[str, Column], names: Iterable[str]) -> CellState:
    return {
        name: tuple(values[name]) if values[name].ndim > 1 else (values[name],) for name in names
    }


class PairFunction(eqx.Module):
    function: Parametrized
    reads: tuple[str, ...] = eqx.field(static=True)
    vectors: frozenset[str] = eqx.field(static=True)  # those of them that have components
    shape: tuple[int, ...] = eqx.field(static=True)  # of its result
    dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        function: Callable[..., ArrayLike],
        params: PyTree,
        values: dict[str, Column],
        types: Types,
        dimension: int,
        further: int = 0,
        as_given: bool = False,
    ) -> "PairFunction":
        """Traces `function(params, own, other, ...)`, which takes so many `further` numbers.

        It gives one float, unless its result is to be taken `as_given`.
        """
        dtype = values["radius"].dtype
        read: set[str] = set()

        def flat(
            params: PyTree, own: dict[str, Array], other: dict[str, Array], rest: Sequence[Scalar]
        ) -> Scalar:
            cells = [Cell(end, types, dimension=dimension) for end in (own, other)]
            value = jnp.asarray(function(params, *cells, *rest))
            if value.shape and not as_given:
                raise ValueError(f"a function of two cells must give one number, got {value.shape}")
            read.update(*(cell._read for cell in cells))
            return value if as_given else value.astype(dtype)

        def bound(examples: dict[str, np.ndarray]) -> tuple[Parametrized, jax.ShapeDtypeStruct]:
            rest = [np.zeros((), dtype)] * further
            return bind_function(flat, params, types, dtype, examples, examples, rest)

        # Each value costs a gather, so the first trace only finds out which of them it reads.
        examples = examples_of(values)
        if has_lookups(bound(examples)[0]):
            read.add("type")
        names = tuple(sorted(read))
        vectors = frozenset(name for name in names if examples[name].ndim)
        traced, result = bound({name: examples[name] for name in names})
        return cls(traced, names, vectors, result.shape, result.dtype)

    def __call__(
        self, own: CellState, other: CellState, *further: Float[Array, "*pairs"]
    ) -> Float[Array, "*pairs"]:
        function = self.function
        if has_lookups(function):
            function = for_types(function, own["type"][0], other["type"][0])

        def values(state: CellState) -> dict[str, Array]:
            return {
                name: jnp.stack(state[name], -1) if name in self.vectors else state[name][0]
                for name in self.reads
            }

        arguments = (values(own), values(other), list(further))
        arrays = [*further, *(own[name][0] for name in self.reads)]
        one_pair = function._apply
        for _ in range(arrays[0].ndim if arrays else 0):
            one_pair = jax.vmap(one_pair)
        with jax.named_scope(CHOICES):
            return one_pair(function.by_type, arguments)
