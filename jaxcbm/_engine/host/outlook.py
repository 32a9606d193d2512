"""Foresees which buffers a run will need next, so that their code can be compiled meanwhile."""

import math
from typing import NamedTuple

import jax
from jax.sharding import NamedSharding, PartitionSpec

from ..._core.arrays import replace
from ..._core.capacity import Capacity, Needs
from ..._core.devices.domain import AXIS
from ..devices import mesh_of
from ..loop.state import Core, State, state_of
from ..prepare.capacity import grown
from ..problem import Problem
from .sharding import ENTRIES

FULL = 0.5  # the share of a buffer from which its trend is trusted
USED = 0.2  # and the share of the room for cells that was free at first


class Filling(NamedTuple):
    """How full the buffers that grow with a tissue were at the time `t`, on the fullest device."""

    t: float
    cells: int
    history: int


def next_capacity(
    problem: Problem, first: Filling, earlier: Filling, now: Filling
) -> Capacity | None:
    """What the buffers will grow to, if at the present pace one overflows before the run ends."""
    capacity = problem.capacity
    if now.t <= earlier.t:
        return None
    left = (float(problem.t_end) - now.t) / (now.t - earlier.t)
    # The times to each overflow are counted in the same unit: the time since `earlier`.
    overflows = []
    if now.cells > earlier.cells > 0:
        rate = math.log(now.cells / earlier.cells)
        left = min(
            left, math.log(int(problem.until_cells) / problem.domain.size / now.cells) / rate
        )
        # A run starts half full, and a burst of divisions at its start is no trend.
        if now.cells > max(
            FULL * capacity.cells, first.cells + USED * (capacity.cells - first.cells)
        ):
            time = math.log(capacity.cells / now.cells) / rate
            overflows.append((time, Needs(cells=capacity.cells + 1)))
    if now.history > max(earlier.history, FULL * capacity.history):
        time = (capacity.history - now.history) / (now.history - earlier.history)
        overflows.append((time, Needs(history=capacity.history + 1)))
    # A timetable's buffers are large enough from the start.
    if not overflows or min(overflows)[0] >= left or not problem.outcomes:
        return None
    return grown(problem, min(overflows)[1])


def state_shapes(problem: Problem, core: Core) -> State:
    """Of a state at the problem's capacity, from the `core` of one at another."""
    capacity = problem.capacity
    split = problem.domain.split

    def shape_of(a: jax.Array, last: int | None = None) -> jax.ShapeDtypeStruct:
        shape = a.shape[split:]
        return jax.ShapeDtypeStruct(shape if last is None else (*shape[:-1], last), a.dtype)

    log = {n: shape_of(getattr(core.lineage, n), capacity.history) for n in ENTRIES}
    shapes = jax.tree.map(shape_of, core)
    shapes = shapes._replace(
        tissue=jax.tree.map(lambda a: shape_of(a, capacity.cells), core.tissue),
        lineage=replace(shapes.lineage, **log),
    )
    state = jax.eval_shape(lambda core: state_of(problem, core), shapes)
    if not split:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), state)
    sharding = NamedSharding(mesh_of(problem.domain.devices), PartitionSpec(AXIS))
    devices = problem.domain.size
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((devices, *a.shape), a.dtype, sharding=sharding), state
    )
