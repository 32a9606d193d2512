"""The public description of a population."""

import weakref
from collections.abc import Mapping, Sequence
from typing import overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

from ..arrays import cast, is_float, namespace, on_device, replace
from ..checks import concrete, is_traced, require_choice, require_finite
from .field import Fields

ATTRIBUTES = ("positions", "radius", "type", "fixed", "drag", "ids", "alive")
RESERVED = (*ATTRIBUTES, "position", "id", "age", "divide", "die", "x", "y", "z")
DEFAULT_RADIUS = 0.5
_Selection = int | slice | list[int] | list[bool] | np.ndarray | Array

# The arrays of radii that nobody gave, by their id. A field of `Cells` cannot say this, since the
# first and the final cells of a run must have the same structure, as in a `lax.scan` over legs.
_assumed: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()


class Cells(eqx.Module):
    """Cells in 1, 2 or 3 dimensions.

    `cells["name"]` gives any per-cell value, `cells[mask]` a subset, and `len(cells)` their number.

    Args:
        positions: of the centres, as lengths, with shape (N, d).
        radius: as a length: one value, or one per cell. Default: 0.5.
        type: whole numbers or names: one, or one per cell. `cells.type` holds indices into
            `cells.type_names`. Default: 0.
        fixed: whether a cell stays in place: one value, or one per cell. Default: False.
        drag: one value, or one per cell, without a unit. A cell's velocity is its force over its
            drag. Default: 1.
        type_names: the names in order, if some type has no cell yet. By default those in `type`.
        state: further values by name: one value, or an array with a row per cell. By default there
            are none.

    Attributes:
        ids: each cell's number, which it keeps through a run.
        alive: whether a row holds a cell. Only results under `jit` or `vmap`, and of ensembles,
            have rows without.
        fields: after a run, a `cbm.Field` for each substance, by its name.

    Example:
        >>> cells = cbm.Cells([[0, 0], [16, 0]], radius=8.0, type=["tumor", "stroma"])  # µm
        >>> len(cells), cells.dimension, cells.type_names
        (2, 2, ('tumor', 'stroma'))
    """

    positions: Float[Array, "cells d"]
    radius: Float[Array, " cells"]
    type: Int[Array, " cells"]
    fixed: Bool[Array, " cells"]
    drag: Float[Array, " cells"]
    ids: Int[Array, " cells"]
    alive: Bool[Array, " cells"]
    state: dict[str, Shaped[Array, "cells ..."]]
    fields: Fields
    type_names: tuple[str, ...] = eqx.field(static=True)
    _weight: Float[Array, " cells"] | None  # only a run with a population gradient gives them

    def __init__(
        self,
        positions: ArrayLike,
        radius: ArrayLike = DEFAULT_RADIUS,
        type: ArrayLike = 0,
        fixed: ArrayLike = False,
        *,
        drag: ArrayLike = 1.0,
        type_names: Sequence[str] = (),
        state: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        checked = _positions(positions)
        n = len(checked)
        dtype = checked.dtype
        self.positions = on_device(checked)
        self.radius = _per_cell("radius", _positive("radius", radius), n, dtype)
        if radius is DEFAULT_RADIUS:
            _assumed[id(self.radius)] = self.radius
        self.drag = _per_cell("drag", _positive("drag", drag), n, dtype)
        codes, self.type_names = _type_codes(type, tuple(type_names))
        self.type = _per_cell("type", codes, n, np.int32)
        self.fixed = _per_cell("fixed", _flags(fixed), n, bool)
        self.ids = on_device(np.arange(n, dtype=np.int32))
        self.alive = on_device(np.ones(n, bool))
        self._weight = None
        self.fields = {}
        self.state = {
            name: on_device(state_values(name, value, n, dtype))
            for name, value in (state or {}).items()
        }

    @property
    def dimension(self) -> int:
        """1, 2 or 3."""
        return self.positions.shape[-1]

    @property
    def count(self) -> Shaped[Array, ""]:
        """The number of live cells, also under `jit` and `vmap`. After a run with
        `gradient="population"` it is the sum of the weights: a float, which has a derivative."""
        each = self.alive if self._weight is None else self.weight
        return namespace(each).asarray(each).sum(-1)

    @property
    def weight(self) -> Float[Array, " cells"]:
        """1 for a cell and 0 for padding. With `gradient="population"` it has a derivative, which
        is that of the number of cells that each stands for. So weigh every sum over cells by it."""
        if self._weight is None:
            return on_device(cast(self.alive, self.positions.dtype))
        return on_device(namespace(self._weight, self.alive).where(self.alive, self._weight, 0))

    def __len__(self) -> int:
        alive = concrete(self.alive)
        if alive is None or alive.ndim != 1:
            raise TypeError("len() needs one concrete population; use cells.count instead")
        return int(alive.sum())

    @overload
    def __getitem__(self, key: str) -> Shaped[Array, "cells ..."]: ...

    @overload
    def __getitem__(self, key: _Selection) -> "Cells": ...

    def __getitem__(self, key: str | _Selection) -> "Array | Cells":
        """A per-cell value by name, or the cells picked by a mask, slice or index array."""
        if not isinstance(key, str):
            key = np.atleast_1d(key) if isinstance(key, int | list) else key
            rows = replace(self, fields={})
            picked = jax.tree.map(lambda a: on_device(namespace(a, key).asarray(a)[key]), rows)
            picked = replace(picked, fields=self.fields)
            if has_default_radius(self):
                _assumed[id(picked.radius)] = picked.radius
            return picked
        values = {
            a: self.positions[..., k] for k, a in enumerate("xyz"[: self.dimension]) if a == key
        }
        # A user's own value of the name "weight" comes first.
        values |= {name: getattr(self, name) for name in (*ATTRIBUTES, "weight")} | self.state
        require_choice("per-cell value", key, [*values, *"xyz"[: self.dimension]])
        return values[key]

    def wrapped(self, periodic: Sequence[float | None]) -> "Cells":
        """The same cells, folded into [0, length) along each periodic axis.

        Args:
            periodic: each axis's period, as a length, or None where it is open.

        Returns:
            New `Cells`.
        """
        columns = jnp.unstack(self.positions, axis=-1)
        folded = [x if p is None else x % p for x, p in zip(columns, periodic, strict=True)]
        return replace(self, positions=jnp.stack(folded, -1))

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.positions, "ndim", 0) != 2:
            return f"Cells(positions of shape {np.shape(self.positions)})"
        alive = np.asarray(self.alive)
        parts = [f"{alive.sum():,} in {self.dimension}D"]
        if alive.any():
            radius = np.asarray(self.radius)[alive]
            low = f"{radius.min():.3g}"
            high = f"{radius.max():.3g}"
            parts.append(f"radius {low}" if low == high else f"radius {low} to {high}")
        if np.any(self.fixed):
            parts.append(f"{np.sum(self.fixed):,} fixed")
        if self.type_names:
            parts.append(f"types {list(self.type_names)}")
        if self.state:
            parts.append(f"state {list(self.state)}")
        if self.fields:
            parts.append(f"fields {list(self.fields)}")
        return f"Cells({', '.join(parts)})"


def has_default_radius(cells: Cells) -> bool:
    return id(cells.radius) in _assumed


def live(cells: Cells) -> Cells:
    """Without padding."""
    alive = concrete(cells.alive)
    return cells if alive is None or alive.all() else cells[alive]


def require_value_name(name: object) -> None:
    if not isinstance(name, str) or not name or name.startswith("_") or name in RESERVED:
        raise ValueError(f"{name!r} cannot name a per-cell value: it is reserved or not a name")


def state_values(name: str, value: object, n: int, dtype: DTypeLike) -> Shaped[Array, "cells ..."]:
    """A named per-cell value as an array with n rows."""
    require_value_name(name)
    xp = namespace(value)
    array = xp.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"state {name!r} must be numbers or booleans, got {array.dtype} values")
    if array.ndim > 2 or (array.ndim and len(array) != n):
        raise ValueError(f"state {name!r} must be one value or {n} rows, got shape {array.shape}")
    known = concrete(array)
    if known is not None and known.dtype.kind in "iu" and (known != known.astype(np.int32)).any():
        raise ValueError(f"state {name!r} has whole numbers beyond ±2**31. Give them as floats")
    kind = dtype if is_float(array) else bool if array.dtype == bool else np.int32
    return xp.broadcast_to(cast(array, kind), (n, *array.shape[1:]))


def _positions(positions: object) -> Float[Array, "cells d"]:
    try:
        array = namespace(positions).asarray(positions)
    except ValueError as error:
        raise ValueError(
            "positions must have shape (N, d), but its rows differ in length"
        ) from error
    if array.ndim != 2 or array.shape[1] not in (1, 2, 3):
        raise ValueError(f"positions must have shape (N, d) with d = 1, 2 or 3, got {array.shape}")
    require_finite("positions", array)
    wanted = np.float32 if array.dtype == np.float32 else np.float64
    return cast(array, jax.dtypes.canonicalize_dtype(wanted))


def _positive(name: str, value: object) -> object:
    require_finite(name, value)
    known = concrete(value)
    if known is not None and (known <= 0).any():
        raise ValueError(f"{name} must be positive, got {known.min()}")
    return value


def _flags(fixed: object) -> object:
    known = concrete(fixed)
    if known is not None and not np.isin(known, (0, 1)).all():
        raise ValueError("fixed must be True or False, for all cells or for each")
    return fixed


def _per_cell(name: str, value: object, n: int, dtype: DTypeLike) -> Shaped[Array, " cells"]:
    array = cast(value, dtype)
    if array.shape not in ((), (n,)):
        raise ValueError(f"{name} must be one value or have shape ({n},), got {array.shape}")
    return on_device(namespace(array).broadcast_to(array, (n,)))


def _type_codes(types: object, names: tuple[str, ...]) -> tuple[object, tuple[str, ...]]:
    if len(set(names)) != len(names):
        raise ValueError(f"type_names must be distinct, got {names}")
    known = concrete(types)
    if known is None:
        return types, names
    if known.dtype.kind in "UOT":
        given = known.ravel().tolist()
        found = dict.fromkeys(given)
        names = names or tuple(dict.fromkeys(map(str, found)))
        for name in found:
            require_choice("cell type", str(name), names)
        code = {name: names.index(str(name)) for name in found}
        return np.array([code[name] for name in given], np.int32).reshape(known.shape), names
    require_finite("type", known)
    if ((known < 0) | (known != np.round(known)) | (known >= (len(names) or 2**31))).any():
        limit = f" to {len(names) - 1}" if names else ""
        raise ValueError(f"type must be names, or whole numbers from 0{limit}")
    return known, names
