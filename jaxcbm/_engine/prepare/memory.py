"""Refuses a run that would not fit, before it allocates."""

import os
from pathlib import Path

import jax

from ..._core.capacity import Capacity
from ..._core.checks import concrete
from ..._core.domain import Domain
from ..._core.tissue import Tissue
from ..devices import default_device
from ..problem import NO_LIMIT, Problem
from .capacity import doublings, grows_freely

UNITS = "So many neighbours suggest that the radius does not match the unit of the positions"
WORKING_VECTORS = 60  # per-cell numbers that a step or a rebuild holds besides the state
WORKING_GRIDS = 24  # numbers per voxel that solving for a field holds
EVENT_NUMBERS = 6  # per-cell numbers that an event holds: as many as a `CellCycle` needs


def available_bytes(device: jax.Device) -> float:
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # of a container or batch job
        path = Path("/sys/fs/cgroup", name)
        if path.is_file() and path.read_text().strip().isdigit():
            limits.append(int(path.read_text()))
    return min(limits)


def shortage(problem: Problem, tissue: Tissue, frames: int, taped: bool) -> str | None:
    """Why the run does not fit at its capacity, if it does not."""
    capacity = problem.capacity
    needed = capacity.cells * _bytes_per_cell(problem, tissue, frames, taped)
    what = (
        f"{capacity.cells:,} cells with {capacity.neighbors:,} neighbours, and {frames:,} frames,"
    )
    remedy = (
        "Use fewer cells or frames, stream the frames with out=, or split the run with devices="
    )
    grids = _bytes_of_grids(problem, tissue, frames, taped)
    if grids > needed:
        what = (
            f"grids of {sum(e._voxels() for e in problem.events):,} voxels, and {frames:,} frames,"
        )
        remedy = "Use a larger spacing, a smaller box, fewer points, or store=False"
    elif capacity.neighbors > 512:
        remedy = UNITS
    return _shortage(problem.domain, needed + grids, what, remedy)


def require_table_memory(capacity: Capacity) -> None:
    what = f"{capacity.cells:,} cells with {capacity.neighbors:,} neighbours each"
    reason = _shortage(Domain(), 8 * capacity.cells * capacity.neighbors, what, UNITS)
    if reason:
        raise MemoryError(f"this would not fit in memory: {reason}")


def require_memory(problem: Problem, tissue: Tissue, frames: int, taped: bool) -> None:
    reason = shortage(problem, tissue, frames, taped) or _foreseen_shortage(problem, tissue)
    if reason:
        raise MemoryError(f"this run would not fit in memory: {reason}")


def members_that_fit(
    problem: Problem, tissue: Tissue, frames: int, taped: bool, members: int
) -> int:
    return members


def _foreseen_shortage(problem: Problem, tissue: Tissue) -> str | None:
    """Unchecked exponential growth is known in advance."""
    rounds = doublings(problem)
    limit, free = map(concrete, (problem.until_cells, tissue.active))
    if rounds is None or limit is None or free is None or not grows_freely(problem, tissue):
        return None
    cells = min(
        free.sum() * 2.0 ** min(rounds - 1, 200), float("inf") if limit == NO_LIMIT else int(limit)
    )
    needed = cells / problem.domain.size * _bytes_per_cell(problem, tissue, 0, False)
    remedy = "Use an earlier t_end, until_cells=, or something that checks growth"
    return _shortage(
        problem.domain, needed, f"the {cells:.2g} or more cells that it grows to", remedy
    )


def _bytes_per_cell(problem: Problem, tissue: Tissue, frames: int, taped: bool) -> float:
    size = tissue.position.dtype.itemsize
    d = len(tissue.position)
    own = sum(values.size for values in jax.tree.leaves(tissue.columns)) // max(tissue.slots, 1)
    cell = size * (d + 4 + own + EVENT_NUMBERS * len(problem.events))
    stored = cell + size * (5 * d + 4)
    state = stored + 4 * problem.capacity.neighbors
    solver = d * problem.solver.traits().vectors
    copies = 6 * state + 2 * problem.capacity.checkpoints * stored if taped else 2 * state
    return copies + size * (WORKING_VECTORS + solver) + frames * cell


def _bytes_of_grids(problem: Problem, tissue: Tissue, frames: int, taped: bool) -> float:
    """Every device holds all of each grid. Grids are solved one at a time."""
    size = tissue.position.dtype.itemsize
    states = 6 + 2 * problem.capacity.checkpoints if taped else 2
    largest = max((event._voxels() for event in problem.events), default=0)
    total = WORKING_GRIDS * largest * (3 if taped else 1)
    for event in problem.field_events.values():
        total += event._voxels() * (2 * states + frames * event.store)
    return size * total


def _shortage(domain: Domain, needed: float, what: str, remedy: str) -> str | None:
    devices = [d for d in domain.devices or () if d.process_index == default_device().process_index]
    devices = devices or [default_device()]
    available = available_bytes(devices[0]) / (len(devices) if devices[0].platform == "cpu" else 1)
    if needed <= available:
        return None
    return (
        f"{what} need about {needed / 1e9:.3g} GB, and there are {available / 1e9:.3g} GB. {remedy}"
    )
