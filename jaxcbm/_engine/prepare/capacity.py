"""Chooses and grows the buffers, and refuses what would not fit in memory.

Sizes come from coarse ladders, so that similar runs share compiled code.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from ..._core.capacity import GROWING, Capacity
from ..._core.checks import concrete
from ..._core.tissue import Tissue
from ..._events.cell_cycle import CellCycle
from ..._events.event import Fate
from ..._mechanics.system import FAST_BLOCK, Forces
from ..._neighbors.neighborhood import SKIN
from ..._neighbors.table import CPU_BLOCK, WIDTH
from ..._solvers.mrfe import MRFE
from ..._solvers.multirate.control import FAST_MINIMUM, FAST_SHARE
from ..._solvers.multirate.solver import Multirate
from ..loop.state import NO_LIMIT, Problem
from .problem import known_range

SMALL = 16384  # up to here memory is cheaper than compiling again
ROOMY_NEIGHBORS = {1: 16, 2: 32, 3: 64}
STEPS, CHECKPOINTS = 4096, 16


def first_capacity(
    problem: Problem, tissue: Tissue, given: Capacity | int | None, can_grow: bool
) -> Capacity:
    if not isinstance(given, Capacity):
        given = Capacity() if given is None else Capacity(cells=given)
    n, devices = tissue.slots, problem.domain.size
    if not can_grow and 0 < given.cells * devices < n:
        raise ValueError(f"a capacity of {given.cells} cells cannot hold the first {n}")
    halo = given.halo or _halo(problem, tissue)
    expected = _expected_cells(problem, n, can_grow)
    cells = ladder(expected if devices == 1 else 1.1 * expected / devices + 2 * halo)
    if given.cells * devices >= max(n, 1):
        cells = given.cells if given.cells <= CPU_BLOCK else multiple(given.cells, CPU_BLOCK)
    neighbors = given.neighbors or neighbor_slots(
        problem.forces, tissue, cells, _divides(problem) or expected > 1.01 * n + 64
    )
    derived = _derived(problem, cells, can_grow)
    return Capacity(
        cells=cells,
        neighbors=multiple(neighbors, WIDTH),
        **{name: getattr(given, name) or size for name, size in derived.items()},
        steps=given.steps or STEPS,
        checkpoints=multiple(given.checkpoints or CHECKPOINTS, 2),
        halo=halo,
        hops=given.hops or int(devices > 1),
    )


def grown(problem: Problem, needs: np.ndarray) -> Capacity:
    """At least twice as large where it overflowed."""
    old = problem.capacity
    need = {name: int(n) for name, n in zip(GROWING, needs, strict=True) if n > getattr(old, name)}
    new = {name: 1 << math.ceil(math.log2(1.5 * n)) for name, n in need.items()}
    if "hops" in need:
        new["hops"] = need["hops"]
    if "neighbors" in need:
        new["neighbors"] = multiple(1.5 * need["neighbors"], 2 * WIDTH)
    if "cells" in need:
        target: float = old.cells * (4 if old.cells < 4 * SMALL else 2)
        if problem.until_cells != NO_LIMIT:
            target = min(
                target, max(1.05 * int(problem.until_cells) / problem.domain.size, 1.25 * old.cells)
            )
        new["cells"] = ladder(max(target, need["cells"]))
        for name, size in _derived(problem, new["cells"], True).items():
            new[name] = max(size, new.get(name, getattr(old, name)))
    return dataclasses.replace(old, **new)


def ladder(n: float) -> int:
    """Powers of two up to 1,024, then four sizes per doubling, in whole blocks above one."""
    if n <= 1024:
        return max(64, 1 << math.ceil(math.log2(max(n, 1))))
    return multiple(n, max(CPU_BLOCK * (n > CPU_BLOCK), 1 << (int(math.log2(n)) - 2)))


def multiple(n: float, unit: int) -> int:
    return unit * math.ceil(n / unit)


def most_cells(problem: Problem, n: int) -> int | None:
    """A bound on the number of cells, if only scheduled divisions add to them."""
    if _divides(problem):
        return None
    end = concrete(problem.t_end)
    for _, schedule in problem.schedules:
        times = concrete(schedule.times)
        if times is None:
            n += len(schedule.times) - 1
        else:
            n += int((np.isfinite(times) if end is None else times <= end + 1e-6 * abs(end)).sum())
    return n


def doublings(problem: Problem) -> float | None:
    """How often the slowest cells divide if nothing holds them back."""
    start, end = concrete(problem.t_start), concrete(problem.t_end)
    for event in problem.events:
        if isinstance(event, CellCycle):
            mean = concrete(jax.tree.leaves(event.mean)[0])
            if start is not None and end is not None and mean is not None:
                return float((end - start) / mean.max())
    return None


def _divides(problem: Problem) -> bool:
    return any(event._fate is Fate.DIVIDE for event in problem.events)


def _expected_cells(problem: Problem, n: int, can_grow: bool) -> float:
    scheduled = sum(len(schedule.times) for _, schedule in problem.schedules)
    if not _divides(problem):
        return n + scheduled
    known = concrete(problem.until_cells)
    limit = NO_LIMIT if known is None else int(known)
    if can_grow:
        return max(1024, min(2 * n, max(n, 1.05 * limit)), 1.05 * limit if limit < 4 * SMALL else 0)
    rounds = doublings(problem)
    growth = 8 if rounds is None else 4 * 2 ** min(rounds, 20)
    return max(n, min((n + scheduled) * growth, 2 * limit, max(16 * n, 4 * SMALL)))


def _derived(problem: Problem, cells: int, can_grow: bool) -> dict[str, int]:
    fast, history = 0, sum(len(schedule.times) for _, schedule in problem.schedules)
    if isinstance(problem.solver, Multirate):
        share = (2 if problem.domain.size > 1 else 1) / FAST_SHARE
        fast = max(FAST_MINIMUM, math.ceil(share * cells))
    elif isinstance(problem.solver, MRFE):
        fast = 1024 if can_grow else max(CPU_BLOCK, cells // 4)
    if problem.has_fates:
        dies = any(event._fate is Fate.DIE for event in problem.events)
        history += cells * (4 if dies and _divides(problem) else 1)
    batch = max(512, cells // 16) if can_grow else cells
    return {
        "fast": min(cells, fast if fast < FAST_BLOCK else multiple(fast, FAST_BLOCK)),
        "batch": min(cells, batch) if problem.has_fates else 0,
        "history": max(history, 1),
    }


def neighbor_slots(forces: Forces, tissue: Tissue, cells: int, divides: bool = False) -> int:
    d = len(tissue.position)
    roomy = ROOMY_NEIGHBORS[d] * (2 if divides else 1)
    position, reach = concrete(tissue.position), known_range(forces, tissue)
    if position is None or reach is None:
        found = roomy
    else:
        skin = 2 * SKIN * float(concrete(forces.law.diameter))  # type: ignore[arg-type]
        found = _most_neighbors(position[:, concrete(tissue.alive)], reach + skin)
    if cells <= (SMALL if divides else CPU_BLOCK):
        return min(
            roomy << max(0, math.ceil(math.log2(max(1.5 * found / roomy, 1)))),
            multiple(cells, WIDTH),
        )
    # A loose tissue gains neighbours as it pulls together, and a crowded one loses them.
    enough = 1.6 * found if divides else max(1.25 * found, min(1.6 * found, found + 12))
    return multiple(max(enough, ROOMY_NEIGHBORS[d] * (0.75 if divides else 0.5)), 2 * WIDTH)


def _most_neighbors(position: np.ndarray, reach: float) -> int:
    """Counted round one cell from each of the fullest bins."""
    n = position.shape[1]
    if n < 2:
        return 0
    bins = np.floor(np.clip(position / reach, -2e9, 2e9)).astype(np.int64)
    key = sum(b * m for b, m in zip(bins, (73856093, 19349663, 83492791), strict=False)) % (
        2 * n + 1
    )
    filling, member = np.bincount(key), np.zeros(2 * n + 1, int)
    member[key] = np.arange(n)
    samples = member[
        np.argsort(-np.minimum(filling, 2**15 - 1).astype(np.int16), kind="stable")[:8]
    ]
    counts = []
    for k in samples:
        near = position[:, np.abs(position[0] - position[0, k]) < reach]
        counts.append((((near - position[:, k, None]) ** 2).sum(0) < reach**2).sum() - 1)
    return int(max(counts))


def _halo(problem: Problem, tissue: Tissue) -> int:
    if not problem.domain.split:
        return 0
    position: Any = concrete(tissue.position)
    x, devices = np.sort(position[problem.domain.axis]), problem.domain.size
    reach = known_range(problem.forces, tissue)
    if devices == 1 or reach is None or not len(x):
        return 1 if devices == 1 else ladder(4 * len(x) ** (2 / 3))
    borders = x[np.arange(1, devices) * len(x) // devices]
    near = np.searchsorted(x, borders + 1.1 * reach) - np.searchsorted(x, borders - 1.1 * reach)
    size = max(256 if _divides(problem) else 64, 0.7 * near.max())
    return multiple(size, 1 << (int(math.log2(size)) - 2))
