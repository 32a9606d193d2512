"""Parameters that differ between cell types, or between pairs of types."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree

from ..arrays import cast, namespace
from ..checks import Deferred, require, suggestion
from ..typing import Number, Parameter

T = TypeVar("T")
TypeKey = str | int
NestedTable = Mapping[TypeKey, Mapping[TypeKey, Number]]


class _Keyed(eqx.Module):
    keys: tuple[TypeKey | tuple[TypeKey, TypeKey], ...] = eqx.field(static=True)
    values: tuple[Number, ...]
    default: Number | None

    def __repr__(self) -> str:
        values = dict(zip(self.keys, self.values, strict=True))
        default = "" if self.default is None else f", default={self.default}"
        return f"{type(self).__name__}({values}{default})"


class ByType(_Keyed):
    """A parameter that differs by cell type.

    In a pair potential, a pair takes the mean of its two cells' values.

    Args:
        values: a value for each type, as {"stem": 12.0}, in the unit of the parameter.
        default: the value for all other types. By default every type must be listed.

    Example:
        >>> cycle = cbm.CellCycle(mean=cbm.ByType({"stem": 12.0}, default=24.0))  # hours
    """

    def __init__(self, values: Mapping[TypeKey, Number], default: Number | None = None) -> None:
        super().__init__(tuple(values), tuple(values.values()), default)


class ByPair(_Keyed):
    """A parameter that differs by pair of cell types. The order within a pair does not count.

    Args:
        values: a value for each pair, as {("tumor", "stroma"): 0.1}, in the unit of the parameter.
        default: the value for all other pairs. By default every pair must be listed.
    """

    def __init__(
        self, values: Mapping[tuple[TypeKey, TypeKey], Number], default: Number | None = None
    ) -> None:
        super().__init__(tuple(values), tuple(values.values()), default)

    def __check_init__(self) -> None:
        if not all(isinstance(key, tuple) and len(key) == 2 for key in self.keys):
            raise ValueError(f"ByPair needs pairs of types as keys, got {list(self.keys)}")
        if len({frozenset(key) for key in self.keys if isinstance(key, tuple)}) != len(self.keys):
            raise ValueError(f"ByPair lists a pair twice (order does not count): {self.keys}")


class Towards(_Keyed):
    """What cells of one type do to, or become of, another: a value for each ordered pair."""

    def __init__(self, name: str, given: "NestedTable | Towards") -> None:
        if isinstance(given, Towards):
            pairs = dict(zip(given.keys, given.values, strict=True))
        elif isinstance(given, Mapping) and all(isinstance(r, Mapping) for r in given.values()):
            pairs = {(a, b): value for a, row in given.items() for b, value in row.items()}
        else:
            raise TypeError(
                f"{name} must be a table for each type that acts, such as "
                f'{{"T cell": {{"tumor": 0.5}}}}, got {given!r}'
            )
        for value in pairs.values():
            if is_keyed(value):
                raise TypeError(f"{name} must hold one number for each pair of types")
            require(name, value, at_least=0)
        super().__init__(tuple(pairs), tuple(pairs.values()), None)

    def by_target(self) -> dict[TypeKey, ByType]:
        """For each second entry of a pair, the value of each first one. It is 0 for the rest."""
        rows: dict[TypeKey, dict[TypeKey, Number]] = {}
        for (actor, target), value in zip(self.keys, self.values, strict=True):  # type: ignore[misc,str-unpack]
            rows.setdefault(target, {})[actor] = value
        return {target: ByType(row, default=0.0) for target, row in rows.items()}


class Lookup(eqx.Module):
    """A `ByType` or `ByPair` as an array over type indices."""

    table: Float[Array, " *types"]


class Computed(eqx.Module):
    """A parameter that the kernels work out for each pair. See `by_state`."""

    typical: Number  # what stands for it where no pair is at hand


class Types(eqx.Module):
    """The cell types of a run."""

    names: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)  # rows of a look-up table
    limit: int = eqx.field(static=True)  # types must be below it, unless it is 0

    def index(self, key: TypeKey) -> int:
        if key in self.names:
            return self.names.index(str(key))
        if str(key).isdigit():
            return int(key)
        hint = suggestion(key, self.names) if self.names else "These cells have no type names."
        raise ValueError(f"unknown cell type {key!r}. {hint}")

    def label(self, index: int) -> TypeKey:
        return self.names[index] if index < len(self.names) else index


def is_keyed(value: object) -> bool:
    return isinstance(value, _Keyed | Lookup | Computed)


def types_of(names: tuple[str, ...], codes: np.ndarray | None, parameters: PyTree) -> Types:
    if names:
        return Types(names, len(names), len(names))
    keyed = [p for p in jax.tree.leaves(parameters, is_keyed) if isinstance(p, _Keyed)]
    if not keyed:
        return Types((), 0, 0)
    keys = [key for p in keyed for entry in p.keys for key in np.atleast_1d(entry)]
    named = max((int(key) for key in keys if str(key).isdigit()), default=0)
    if all(p.default is not None for p in keyed):
        return Types((), named + 2, 0)  # the last row stands for every other type
    count = 1 + max(named, 0 if codes is None else int(codes.max(initial=0)))
    return Types((), count, count)


def resolve(tree: T, types: Types, dtype: DTypeLike) -> T:
    """Numbers become arrays of `dtype`, and parameters by type become look-up tables."""

    def one(leaf: Parameter) -> Parameter:
        if isinstance(leaf, _Keyed):
            return _lookup(leaf, types, dtype)
        if isinstance(leaf, Lookup | Computed):
            return leaf
        if isinstance(leaf, Deferred):
            raise TypeError(
                "ByState only applies to pair potentials, adhesion, Bonds and polar terms"
            )
        if callable(leaf):  # such as a network's activation, which compiled code cannot take
            return jax.tree_util.Partial(leaf)
        if isinstance(leaf, str):
            raise TypeError(f"a field that holds {leaf!r} must be an equinox.field(static=True)")
        # A rate of 5 is 5.0, but flags and arrays of indices keep their kind.
        kind = leaf.dtype.kind if hasattr(leaf, "dtype") else np.asarray(leaf).dtype.kind
        if kind == "b":
            return cast(leaf, bool)
        return cast(leaf, np.int32 if kind in "iu" and np.ndim(leaf) else dtype)

    return jax.tree.map(
        one, tree, is_leaf=lambda leaf: is_keyed(leaf) or isinstance(leaf, Deferred)
    )


def _lookup(parameter: _Keyed, types: Types, dtype: DTypeLike) -> Lookup:
    rank = 2 if isinstance(parameter, ByPair) else 1
    given: dict[tuple[int, ...], Number] = {}
    for key, value in zip(parameter.keys, parameter.values, strict=True):
        index = tuple(sorted(types.index(k) for k in (key if isinstance(key, tuple) else (key,))))
        if index[-1] >= types.count:
            raise ValueError(f"unknown cell type {index[-1]}: the types are {types.names}")
        given[index] = value
    entries = []
    for index in np.ndindex((types.count,) * rank):
        found = given.get(tuple(sorted(index)), parameter.default)
        if found is None:
            labels = " and ".join(repr(types.label(i)) for i in index)
            raise ValueError(f"{parameter!r} has no value for {labels}; add one, or a default")
        entries.append(cast(found, dtype))
    return Lookup(namespace(entries).stack(entries).reshape((types.count,) * rank))


def has_lookups(tree: PyTree) -> bool:
    return any(isinstance(leaf, Lookup) for leaf in jax.tree.leaves(tree, is_keyed))


def for_types(tree: T, own: Array, other: Array | None = None) -> T:
    """Each look-up table replaced by its values for cells, or pairs, of the given types."""

    def one(leaf: Parameter) -> Parameter:
        if not isinstance(leaf, Lookup):
            return leaf
        table = jnp.asarray(leaf.table)
        if other is None:
            if table.ndim == 2:
                raise TypeError("ByPair only applies to pair potentials and adhesion; use ByType")
            return jnp.take(table, own, mode="clip")
        if table.ndim == 1:
            table = (table[:, None] + table[None, :]) / 2
        last = len(table) - 1
        return jnp.take(
            table.ravel(),
            jnp.minimum(own, last) * len(table) + jnp.minimum(other, last),
            mode="clip",
        )

    return jax.tree.map(one, tree, is_leaf=is_keyed)


def for_all_pairs(tree: T) -> T:
    """Each look-up table replaced by its matrix over pairs of types."""
    tree = jax.tree.map(
        lambda p: p.typical if isinstance(p, Computed) else p, tree, is_leaf=is_keyed
    )
    for leaf in jax.tree.leaves(tree, is_keyed):
        if isinstance(leaf, Lookup):
            types = jnp.arange(len(leaf.table), dtype=jnp.int32)
            return for_types(tree, types[:, None], types[None])
    return tree


def total_of(parameters: Sequence[Parameter]) -> Parameter:
    """The sum of numbers and values by type. It is inf for a type that one of them leaves out."""
    if not any(isinstance(p, ByType) for p in parameters):
        total = sum(p.table if isinstance(p, Lookup) else p for p in parameters)
        return Lookup(total) if has_lookups(parameters) else total  # type: ignore[arg-type]

    def value(p: Parameter, key: object) -> Number:
        if not isinstance(p, ByType):
            return p
        given = dict(zip(map(str, p.keys), p.values, strict=True))
        return given.get(str(key), np.inf if p.default is None else p.default)

    keys = [str(key) for p in parameters if isinstance(p, ByType) for key in p.keys]
    totals = {key: sum(value(p, key) for p in parameters) for key in keys}
    return ByType(totals, sum(value(p, None) for p in parameters))  # type: ignore[arg-type]


def all_values(parameter: Parameter) -> Array:
    """One number, or a parameter's values for all types, as an array."""
    values = jax.tree.leaves(parameter)
    return namespace(values).asarray(values) * 1.0
