"""Refuses a run that would not fit, before it allocates.

The numbers are chosen to stay above XLA's own count, which `experiments.gpu_compile` checks.
"""

import jax

from ..._core.capacity import Capacity
from ..._core.checks import concrete
from ..._core.devices.domain import Domain
from ..._core.population.tissue import Tissue
from ..devices import default_device, single_domain
from ..loop.state import LogRow
from ..problem import NO_LIMIT, Problem
from .available import available_bytes
from .capacity import doublings, grows_freely

UNITS = "So many neighbours suggest that the radius does not match the unit of the positions"
WORKING_VECTORS = 20  # per-cell numbers that a step holds besides the state
BATCH_SHARE = 0.5  # of the memory, that an ensemble takes to run its members side by side
LOG_COPIES = 4  # of the log of steps, which outweighs the cells of a small tissue
WORKING_GRIDS = 24  # numbers per voxel that solving for a field holds
POLAR_NUMBERS = 170  # for each pair, where XLA takes the second derivatives of polar terms
EVENT_NUMBERS = 6  # per-cell numbers that an event holds: as many as a `CellCycle` needs


def bytes_needed(
    problem: Problem, tissue: Tissue, frames: int, taped: bool, batch: int = 1
) -> float:
    """On each device, for a `batch` of runs side by side that keep so many `frames` in all."""
    cells, grids = _parts(problem, tissue, frames / batch, taped)
    return batch * (cells + grids)


def _parts(problem: Problem, tissue: Tissue, frames: float, taped: bool) -> tuple[float, float]:
    """The bytes for the cells, and those for the grids."""
    capacity = problem.capacity
    size = tissue.position.dtype.itemsize
    logs = capacity.steps * len(LogRow._fields) * size * LOG_COPIES
    cells = capacity.cells * _bytes_per_cell(problem, tissue, frames, taped)
    return cells + logs, _bytes_of_grids(problem, tissue, frames, taped)


def shortage(problem: Problem, tissue: Tissue, frames: int, taped: bool) -> str | None:
    """Why the run does not fit at its capacity, if it does not."""
    capacity = problem.capacity
    needed, grids = _parts(problem, tissue, frames, taped)
    what = (
        f"{capacity.cells:,} cells with {capacity.neighbors:,} neighbours, and {frames:,} frames,"
    )
    remedy = (
        "Use fewer cells or frames, stream the frames with out=, or split the run with devices="
    )
    if grids > needed:
        voxels = sum(event.traits().voxels for event in problem.events)
        what = f"grids of {voxels:,} voxels, and {frames:,} frames,"
        remedy = "Use a larger spacing, a smaller box, fewer points, or store=False"
    elif capacity.neighbors > 512:
        remedy = UNITS
    return _shortage(problem.domain, needed + grids, what, remedy)


def require_table_memory(capacity: Capacity) -> None:
    what = f"{capacity.cells:,} cells with {capacity.neighbors:,} neighbours each"
    reason = _shortage(single_domain(), 8 * capacity.cells * capacity.neighbors, what, UNITS)
    if reason:
        raise MemoryError(f"this would not fit in memory: {reason}")


def require_memory(problem: Problem, tissue: Tissue, frames: int, taped: bool) -> None:
    reason = shortage(problem, tissue, frames, taped) or _foreseen_shortage(problem, tissue)
    if reason:
        raise MemoryError(f"this run would not fit in memory: {reason}")


def members_that_fit(
    problem: Problem, tissue: Tissue, frames: int, taped: bool, members: int
) -> int:
    """How many runs can go side by side, while the frames of all `members` are kept."""
    alone = bytes_needed(problem, tissue, frames * members, taped)
    more = bytes_needed(problem, tissue, 0, taped)
    return 1 + int(min(max(BATCH_SHARE * _available(problem.domain) - alone, 0) / more, members))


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


def _bytes_per_cell(problem: Problem, tissue: Tissue, frames: float, taped: bool) -> float:
    size = tissue.position.dtype.itemsize
    polar = problem.forces.polar is not None
    d = len(tissue.position) * (2 if polar else 1)
    own = sum(values.size for values in jax.tree.leaves(tissue.columns)) // max(tissue.slots, 1)
    cell = size * (d + 4 + own + EVENT_NUMBERS * len(problem.events))
    stored = cell + size * (5 * d + 4)
    numbers = problem.solver.traits().pair_numbers + len(problem.forces.law.reads)
    numbers = (numbers + polar * POLAR_NUMBERS) * (1 + taped)
    table, working = problem.domain.kernels.bytes_per_cell(
        problem.capacity.neighbors, size, numbers
    )
    state = stored + table
    solver = d * problem.solver.traits().vectors
    copies = 6 * state + 2 * problem.capacity.checkpoints * stored if taped else state + stored
    return copies + size * (WORKING_VECTORS + solver) + working + frames * cell


def _bytes_of_grids(problem: Problem, tissue: Tissue, frames: float, taped: bool) -> float:
    """Every device holds all of each grid. Grids are solved one at a time."""
    size = tissue.position.dtype.itemsize
    states = 6 + 2 * problem.capacity.checkpoints if taped else 2
    largest = max((event.traits().voxels for event in problem.events), default=0)
    total: float = WORKING_GRIDS * largest * (3 if taped else 1)
    for event in problem.field_events.values():
        total += event.traits().voxels * (2 * states + frames * event.store)
    return size * total


def _available(domain: Domain) -> float:
    devices = [d for d in domain.devices or () if d.process_index == default_device().process_index]
    devices = devices or [default_device()]
    return available_bytes(devices[0]) / (len(devices) if domain.kernels.on_host else 1)


def _shortage(domain: Domain, needed: float, what: str, remedy: str) -> str | None:
    available = _available(domain)
    if needed <= available:
        return None
    return (
        f"{what} need about {needed / 1e9:.3g} GB, and there are {available / 1e9:.3g} GB. {remedy}"
    )
