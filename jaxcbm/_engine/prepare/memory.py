"""Refuses a run that would not fit, before it allocates."""

import os
from pathlib import Path
from typing import Any

from ..._core.capacity import Capacity
from ..._core.checks import concrete
from ..._core.domain import Domain
from ..._core.tissue import Tissue
from ..._events.event import Fate
from ..._solvers.srbe import SRBE, BackwardEuler
from ..loop.state import NO_LIMIT, Problem
from .capacity import doublings
from .problem import default_device

UNITS = "So many neighbours suggest that the radius does not match the unit of the positions"
WORKING_VECTORS = 60  # per-cell numbers that a step or a rebuild holds besides the state


def available_bytes(device: Any) -> float:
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
    return _shortage(problem.domain, needed, what, UNITS if capacity.neighbors > 512 else remedy)


def require_table_memory(capacity: Capacity) -> None:
    what = f"{capacity.cells:,} cells with {capacity.neighbors:,} neighbours each"
    reason = _shortage(Domain(), 8 * capacity.cells * capacity.neighbors, what, UNITS)
    if reason:
        raise MemoryError(f"this would not fit in memory: {reason}")


def require_memory(problem: Problem, tissue: Tissue, frames: int, taped: bool) -> None:
    reason = shortage(problem, tissue, frames, taped) or _foreseen_shortage(problem, tissue)
    if reason:
        raise MemoryError(f"this run would not fit in memory: {reason}")


def _foreseen_shortage(problem: Problem, tissue: Tissue) -> str | None:
    """Unchecked exponential growth is known in advance."""
    rounds, limit, free = doublings(problem), concrete(problem.until_cells), concrete(tissue.active)
    checked = any(
        e._gates or e._fate is Fate.DIE or "anything" in e._changes() for e in problem.events
    )
    if rounds is None or limit is None or free is None or checked:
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
    size, d = tissue.position.dtype.itemsize, len(tissue.position)
    cell = size * (d + 4 + sum(v.size // max(tissue.slots, 1) for v in tissue.state.values()))
    state = cell + size * (4 * d + 4) + 4 * problem.capacity.neighbors
    krylov = 24 * d if isinstance(problem.solver, SRBE | BackwardEuler) else 0
    copies = 2 * problem.capacity.checkpoints + 6 if taped else 2
    return copies * state + size * (WORKING_VECTORS + krylov) + frames * cell


def _shortage(domain: Domain, needed: float, what: str, remedy: str) -> str | None:
    devices = [d for d in domain.devices or () if d.process_index == default_device().process_index]
    devices = devices or [default_device()]
    available = available_bytes(devices[0]) / (len(devices) if devices[0].platform == "cpu" else 1)
    if needed <= available:
        return None
    return (
        f"{what} need about {needed / 1e9:.3g} GB, and there are {available / 1e9:.3g} GB. {remedy}"
    )
