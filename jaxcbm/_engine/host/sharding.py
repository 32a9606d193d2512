"""Shards cells over the devices' slots on the host, and collects them again."""

import jax
import numpy as np

from ..._core.arrays import namespace, replace
from ..._core.checks import concrete, is_traced
from ..._core.population.tissue import Column, Tissue, pick
from ..loop.state import Core, State, state_of
from ..outcomes.lineage_log import LineageLog
from ..problem import Problem

ENTRIES = ("ids", "parents", "times")  # the arrays of a `LineageLog` that have a row per entry


def shard(problem: Problem, tissue: Tissue) -> Tissue:
    """Slabs of equal count, padded to the capacity, along a new first axis."""
    devices = problem.domain.size
    slots = problem.capacity.cells
    alive = concrete(tissue.alive)
    if devices == 1 and tissue.slots and not is_traced(tissue) and np.all(alive):
        return _padded(tissue, slots)
    order = np.arange(tissue.slots) if alive is None else np.flatnonzero(alive)
    if devices > 1:
        coordinate = np.asarray(concrete(tissue.position))[problem.domain.axis, order]
        order = order[np.argsort(coordinate, kind="stable")]
    index = np.full((devices, slots), -1)
    for row, part in zip(index, np.array_split(order, devices), strict=True):
        row[: len(part)] = np.sort(part)
    return jax.tree.map(
        lambda a: namespace(a).moveaxis(a.reshape(*a.shape[:-1], devices, slots), -2, 0),
        pick(tissue, index.ravel()),
    )


def _padded(tissue: Tissue, slots: int) -> Tissue:
    """As `pick` would give it, but by plain copies. A GPU waits for this with every large run."""

    def column(given: Column) -> np.ndarray:
        values = np.asarray(given)
        spare = np.broadcast_to(values[..., :1], (*values.shape[:-1], slots - tissue.slots))
        return np.concatenate([values, spare], -1)[None]

    return replace(jax.tree.map(column, tissue), alive=np.arange(slots)[None] < tissue.slots)


def join(tissue: Tissue) -> Tissue:
    """All devices' slots in a row."""
    return jax.tree.map(
        lambda a: namespace(a).moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), tissue
    )


def joined_core(core: Core) -> Core:
    """From the devices' cores, one without padding that does not depend on their number."""
    tissue = join(core.tissue)
    alike = jax.tree.map(lambda a: a[0], core._replace(tissue=None, lineage=None))  # type: ignore[arg-type]
    cells = pick(tissue, np.flatnonzero(tissue.alive))
    return alike._replace(tissue=cells, lineage=joined_lineage(core.lineage))


def joined_lineage(lineage: LineageLog) -> LineageLog:
    def used(name: str) -> np.ndarray:
        rows = zip(getattr(lineage, name), lineage.size, strict=True)
        return np.concatenate([row[:size] for row, size in rows])

    return replace(
        lineage,
        **{name: used(name) for name in ENTRIES},
        next_id=lineage.next_id[0],
        latest=lineage.latest[0],
        size=np.int32(lineage.size.sum()),
        log_likelihood=lineage.log_likelihood.sum(),
    )


def sharded_state(problem: Problem, core: Core) -> State:
    """The inverse of `joined_core`, at the problem's capacity and with everything else blank."""
    devices = problem.domain.size
    tissue = shard(problem, core.tissue)
    lineage = core.lineage
    states = []
    for k, part in enumerate(np.array_split(np.arange(int(lineage.size)), devices)):
        spare = problem.capacity.history - len(part)
        entries = {name: np.pad(getattr(lineage, name)[part], (0, spare)) for name in ENTRIES}
        total = lineage.log_likelihood * np.asarray(k == 0, lineage.times.dtype)
        own = replace(lineage, size=np.int32(len(part)), log_likelihood=total, **entries)
        cells = jax.tree.map(lambda a, k=k: a[k], tissue)
        states.append(state_of(problem, core._replace(tissue=cells, lineage=own), np))
    if devices == 1:  # a view, since a large run may have no memory for a copy
        return jax.tree.map(lambda a: np.asarray(a)[None], states[0])
    return jax.tree.map(lambda *values: np.stack(values), *states)
