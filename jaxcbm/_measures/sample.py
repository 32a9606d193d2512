"""The cells that a measure covers, in the few shapes for which it is compiled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._core.arrays import namespace
from .._core.checks import is_traced, require_choice
from .._core.population.by_type import TypeKey
from .._core.population.cells import Cells
from .._core.population.tissue import UNIT_VOLUME
from .._core.typing import PerCell, Scalar
from .._engine.solution import Solution

CELLS_PER_AGENT = "cells_per_agent"  # the per-cell value of agents that stand for several cells


class Sample(NamedTuple):
    positions: Float[Array, "cells d"]
    radius: PerCell
    weight: PerCell  # 0 for padding, and for cells that are left out
    dead: PerCell  # 1 or 0
    activity: PerCell  # 0 for the dead

    @property
    def volume(self) -> PerCell:
        d = self.positions.shape[1]
        return self.weight * UNIT_VOLUME[d] * self.radius**d


def one_frame(source: Cells | Solution) -> Cells:
    cells = source.final if isinstance(source, Solution) else source
    if not isinstance(cells, Cells):
        raise TypeError(f"a measure takes Cells or a Solution, got {type(cells).__name__}")
    if cells.positions.ndim != 2:
        raise ValueError(
            "these are the cells of an ensemble. Pick one run with runs[k], or measure all "
            "with jax.vmap"
        )
    return cells


def type_index(cells: Cells, type: TypeKey) -> int:
    if not isinstance(type, str):
        if type < 0 or cells.type_names and type >= len(cells.type_names):
            raise ValueError(f"there is no cell type {type} among {list(cells.type_names)}")
        return type
    if not cells.type_names and type.isdigit():
        return int(type)
    require_choice("cell type", type, cells.type_names)
    return cells.type_names.index(type)


def sample_of(cells: Cells, type: TypeKey | None = None) -> Sample:
    """In NumPy unless it is traced, since JAX would compile for each number of cells."""
    xp = namespace(cells)
    dtype = cells.positions.dtype
    present = xp.asarray(cells.alive)
    if type is not None:
        present = present & (xp.asarray(cells.type) == type_index(cells, type))
    weight = 1.0 if cells._weight is None else cells._weight

    def column(values: Array | float) -> PerCell:
        return xp.where(present, xp.asarray(values, dtype), 0)

    dead = column(cells.state.get("dead", 0.0))
    return Sample(
        xp.where(present[:, None], xp.asarray(cells.positions), 0),
        column(cells.radius),
        column(weight),
        dead,
        (1 - dead) * column(cells.state.get("activity", 1.0)),
    )


def mean_over(weight: PerCell, values: PerCell) -> Scalar:
    """NaN over no cells."""
    xp = namespace(weight, values)
    total = weight.sum()
    mean = (weight * xp.where(weight != 0, values, 0)).sum() / xp.where(total > 0, total, 1)
    return xp.where(total > 0, mean, xp.nan)


def padded(*rows: Array | Sample) -> tuple:  # type: ignore[type-arg]
    """With zeros up to a power of four, so that the frames of a run share their compiled code."""
    n = len(jax.tree.leaves(rows)[0])
    size = 4 ** int(np.ceil(np.log2(max(n, 256)) / 2))
    if is_traced(rows):
        size = max(n, 1)
    pad = jnp.pad if is_traced(rows) else np.pad
    return jax.tree.map(lambda a: pad(a, [(0, size - n)] + [(0, 0)] * (a.ndim - 1)), rows)


def largest_agent(cells: Cells) -> float:
    """The most cells that one agent stands for."""
    return float(np.max(cells.state.get(CELLS_PER_AGENT, 1), initial=1))
