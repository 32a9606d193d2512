"""The cells as the compiled loop holds them: padded, in spatial order, cell axis last."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .arrays import namespace, replace
from .cells import Cells


class Tissue(eqx.Module):
    position: Array  # (d, slots)
    radius: Array
    type: Array
    fixed: Array
    drag: Array
    ids: Array
    alive: Array
    state: dict[str, Array]  # names that start with "_" never reach the user

    @property
    def slots(self) -> int:
        return self.ids.shape[-1]

    @property
    def free(self) -> Array:
        return self.alive & ~self.fixed

    @property
    def active(self) -> Array:
        """The cells that grow, divide and die by themselves."""
        return self.free & ~self.state["dead"] if "dead" in self.state else self.free

    def with_state(self, **values: Array) -> "Tissue":
        return replace(self, state=self.state | values)


def tissue_of(cells: Cells) -> Tissue:
    """Ids count the live cells in the order given."""

    def columns(a: Any) -> Any:
        return namespace(a).asarray(a).T

    alive = columns(cells.alive)
    return Tissue(
        position=columns(cells.positions),
        radius=columns(cells.radius),
        type=columns(cells.type),
        fixed=columns(cells.fixed),
        drag=columns(cells.drag),
        ids=alive.cumsum(dtype=np.int32) - 1,
        alive=alive,
        state={name: columns(value) for name, value in cells.state.items()},
    )


def pick(tissue: Tissue, index: np.ndarray) -> Tissue:
    """Cells by a concrete index; -1 gives an empty slot with harmless values."""

    def column(a: Any) -> Any:
        if a.shape[-1] == 0:
            return np.ones(a.shape[:-1] + index.shape, a.dtype)
        return namespace(a).asarray(a).take(np.maximum(index, 0), axis=-1)

    picked = jax.tree.map(column, tissue)
    return replace(picked, alive=picked.alive & (index >= 0))
