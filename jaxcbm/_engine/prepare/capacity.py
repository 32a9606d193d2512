"""Chooses and grows the buffers.

Sizes are rounded coarsely, so that similar runs share compiled code.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from ..._core.capacity import Capacity, Needs
from ..._core.checks import concrete, is_traced
from ..._core.population.by_type import all_values
from ..._core.population.tissue import Tissue
from ..._events.interface.traits import Changes, Die, Divide, Transition
from ..._kernels.xla.table import CPU_BLOCK, PACKED_BLOCK, SMALL_BLOCK, WIDTH
from ..._mechanics.system import Forces
from ..._neighbors.neighborhood import SKIN
from ..problem import NO_LIMIT, Problem
from .checks import known_range

ROOMY_UP_TO = 16384  # up to here memory is cheaper than compiling again
ROOMY_NEIGHBORS = {1: 16, 2: 32, 3: 64}
SPARE_CELLS = 1.25  # over the number that steady doubling gives
LONG_SKIN = 0.2  # in diameters: about the skin of a solver that foresees its reach
STEPS = 4096
CHECKPOINTS = 32
TAPED_CELLS = 2**20  # in all checkpoints of a population gradient: about 0.5 GB


def first_capacity(
    problem: Problem, tissue: Tissue, given: Capacity | int | None, can_grow: bool
) -> Capacity:
    if not isinstance(given, Capacity):
        given = Capacity() if given is None else Capacity(cells=given)
    n = tissue.slots
    devices = problem.domain.size
    if not can_grow and 0 < given.cells * devices < n:
        raise ValueError(f"a capacity of {given.cells} cells cannot hold the first {n}")
    halo = given.halo or _halo(problem, tissue)
    expected = _expected_cells(problem, tissue, can_grow)
    cells = rounded_size(expected if devices == 1 else 1.1 * expected / devices + 2 * halo)
    if given.cells * devices >= max(n, 1):
        cells = given.cells if given.cells <= CPU_BLOCK else multiple(given.cells, CPU_BLOCK)
    neighbors = given.neighbors
    if not problem.domain.kernels.lists_pairs and can_grow and not is_traced((problem, tissue)):
        # Counting them would keep a GPU waiting, and only some derivatives make such a list.
        neighbors = neighbors or 2 * ROOMY_NEIGHBORS[len(tissue.position)]
    neighbors = neighbors or neighbor_slots(
        problem.forces,
        tissue,
        cells,
        divides=problem.has_outcome(Divide) or expected > 1.01 * n + 64,
        wide=problem.solver.traits().reach is not None,
    )
    derived = _derived(problem, cells, can_grow)
    return Capacity(
        cells=cells,
        neighbors=multiple(neighbors, WIDTH),
        **{name: getattr(given, name) or size for name, size in derived.items()},
        steps=given.steps or STEPS,
        checkpoints=multiple(given.checkpoints or _checkpoints(problem, cells), 2),
        halo=halo,
        hops=given.hops or int(devices > 1),
    )


def grown(problem: Problem, needs: Needs | Int[np.ndarray, " buffers"]) -> Capacity:
    """At least twice as large where it overflowed."""
    old = problem.capacity
    need = {
        name: int(n) for name, n in zip(Needs._fields, needs, strict=True) if n > getattr(old, name)
    }
    new = {name: 1 << math.ceil(math.log2(1.5 * n)) for name, n in need.items()}
    if "hops" in need:
        new["hops"] = need["hops"]
    if "neighbors" in need:
        new["neighbors"] = multiple(1.5 * need["neighbors"], 2 * WIDTH)
    if "cells" in need:
        target: float = old.cells * (4 if old.cells < 4 * ROOMY_UP_TO else 2)
        if problem.until_cells != NO_LIMIT:
            target = min(
                target, max(1.05 * int(problem.until_cells) / problem.domain.size, 1.25 * old.cells)
            )
        new["cells"] = rounded_size(max(target, need["cells"]))
        sizes = _derived(problem, new["cells"], True)
        if problem.domain.split:
            # A border's area grows as the volume to the power 2/3.
            sizes["halo"] = rounded_size(old.halo * (new["cells"] / old.cells) ** (2 / 3))
        for name, size in sizes.items():
            new[name] = max(size, new.get(name, getattr(old, name)))
        if old.checkpoints == _checkpoints(problem, old.cells):  # or else the user chose them
            new["checkpoints"] = _checkpoints(problem, new["cells"])
    return dataclasses.replace(old, **new)


def _checkpoints(problem: Problem, cells: int) -> int:
    """A large population gradient keeps fewer, to save memory. It then repeats more forward steps,
    which are cheap beside its reverse steps."""
    if not problem.population:
        return CHECKPOINTS
    return min(CHECKPOINTS, max(8, multiple(TAPED_CELLS / cells, 2)))


def rounded_size(n: float) -> int:
    """Powers of two up to 256, then four sizes per doubling, rounded up to the table's blocks."""
    if n <= 256:
        return max(64, 1 << math.ceil(math.log2(max(n, 1))))
    block = CPU_BLOCK if n > CPU_BLOCK else SMALL_BLOCK if n > SMALL_BLOCK else 1
    return multiple(n, max(block, 1 << (int(math.log2(n)) - 2)))


def multiple(n: float, unit: int) -> int:
    return unit * math.ceil(n / unit)


def most_cells(problem: Problem, n: int) -> int | None:
    """A bound on the number of cells, if only scheduled divisions add to them."""
    if problem.has_outcome(Divide):
        return None
    end = concrete(problem.t_end)
    for schedule in problem.timetables.values():
        times = concrete(schedule.times)
        if times is None:
            n += len(schedule.times)
        else:
            n += int((np.isfinite(times) if end is None else times <= end + 1e-6 * abs(end)).sum())
    return n


def doublings(problem: Problem, fastest: bool = False) -> float | None:
    """How often the slowest or the fastest cells divide if nothing holds them back."""
    for event in problem.events:
        if (cycle := event.traits().cycle) is not None:
            start, end, mean = map(concrete, (problem.t_start, problem.t_end, all_values(cycle)))
            if start is not None and end is not None and mean is not None:
                return float((end - start) / (mean.min() if fastest else mean.max()))
    return None


def grows_freely(problem: Problem, tissue: Tissue) -> bool:
    """Whether nothing slows the cells' clocks or kills them."""
    slowed = tissue.activity is not None
    return not (slowed or problem.has_outcome(Die) or Changes.UNCHECKED in problem.changes)


def _expected_cells(problem: Problem, tissue: Tissue, can_grow: bool) -> float:
    n = tissue.slots
    scheduled = sum(len(schedule.times) for schedule in problem.timetables.values())
    if not problem.has_outcome(Divide):
        return n + scheduled
    known = concrete(problem.until_cells)
    limit = NO_LIMIT if known is None else int(known)
    rounds = doublings(problem, fastest=can_grow)
    unchecked = None if rounds is None else (n + scheduled) * 2 ** min(rounds, 20)
    if not can_grow:
        final = 8 * (n + scheduled) if unchecked is None else 4 * unchecked
        return max(n, min(final, 2 * limit, max(16 * n, 4 * ROOMY_UP_TO)))
    # Spare slots cost time in every step, and too few cost a compilation. So we go straight to the
    # final size only if it is known, and not too far off.
    final = min(1.05 * limit, math.inf if unchecked is None else SPARE_CELLS * unchecked)
    if limit < 4 * ROOMY_UP_TO or unchecked is not None and grows_freely(problem, tissue):
        return max(n, final if final < max(8 * n, 4 * ROOMY_UP_TO) else max(4 * n, ROOMY_UP_TO))
    return max(n, min(final, max(1024, 2 * n)))


def _derived(problem: Problem, cells: int, can_grow: bool) -> dict[str, int]:
    """The sizes that follow from the number of cells, by their names in `Capacity`."""
    fast = problem.solver.traits().fast_slots(cells, problem.domain.size, can_grow)
    history = sum(len(schedule.times) for schedule in problem.timetables.values())
    if problem.outcomes:
        # Where cells both divide and die, each slot sees several lives.
        history += cells * (4 if problem.has_outcome(Die) and problem.has_outcome(Divide) else 1)
    # A cell passes through several phases for each division.
    share = 4 if problem.has_outcome(Transition) else 16
    batch = max(512, cells // share) if can_grow else cells
    return {
        "fast": min(cells, fast if fast < PACKED_BLOCK else multiple(fast, PACKED_BLOCK)),
        "batch": min(cells, batch) if problem.outcomes else 0,
        "history": max(history, 1),
    }


def neighbor_slots(
    forces: Forces, tissue: Tissue, cells: int, divides: bool = False, wide: bool = False
) -> int:
    d = len(tissue.position)
    roomy = ROOMY_NEIGHBORS[d] * (2 if divides else 1)
    position = concrete(tissue.position)
    reach = known_range(forces, tissue)
    if position is None or reach is None:
        found = roomy
    else:
        skin = 2 * (LONG_SKIN if wide else SKIN) * float(concrete(forces.law.diameter))  # type: ignore[arg-type]
        found = _most_neighbors(position[:, concrete(tissue.alive)], reach + skin)
    if cells <= (ROOMY_UP_TO if divides else CPU_BLOCK) or wide and divides:
        return min(
            roomy << max(0, math.ceil(math.log2(max(1.5 * found / roomy, 1)))),
            multiple(cells, WIDTH),
        )
    # A loose tissue gains neighbours as it pulls together, and a crowded one loses them.
    enough = 1.6 * found if divides else max(1.25 * found, min(1.6 * found, found + 12))
    return multiple(max(enough, ROOMY_NEIGHBORS[d] * (0.75 if divides else 0.5)), 2 * WIDTH)


def _most_neighbors(position: Float[np.ndarray, "d cells"], reach: float) -> int:
    """Estimates the most neighbours of any cell, from one cell in each of the fullest bins."""
    n = position.shape[1]
    if n < 2:
        return 0
    bins = np.floor(np.clip(position / reach, -2e9, 2e9)).astype(np.int64)
    hashes = sum(b * m for b, m in zip(bins, (73856093, 19349663, 83492791), strict=False))
    key = hashes % (2 * n + 1)
    filling = np.minimum(np.bincount(key), 2**15 - 1).astype(np.int16)  # which NumPy sorts fastest
    member = np.zeros(2 * n + 1, int)
    member[key] = np.arange(n)
    samples = member[np.argsort(-filling, kind="stable")[:8]]
    counts = []
    for k in samples:
        near = position[:, np.abs(position[0] - position[0, k]) < reach]
        counts.append((((near - position[:, k, None]) ** 2).sum(0) < reach**2).sum() - 1)
    return int(max(counts))


def _halo(problem: Problem, tissue: Tissue) -> int:
    if not problem.domain.split:
        return 0
    x = np.sort(np.asarray(concrete(tissue.position))[problem.domain.axis])
    devices = problem.domain.size
    reach = known_range(problem.forces, tissue)
    if devices == 1 or reach is None or not len(x):
        return 1 if devices == 1 else rounded_size(4 * len(x) ** (2 / 3))
    if problem.solver.traits().reach is not None:
        reach += 4 * LONG_SKIN * float(concrete(problem.forces.law.diameter))  # type: ignore[arg-type]
    borders = x[np.arange(1, devices) * len(x) // devices]
    near = np.searchsorted(x, borders + 1.1 * reach) - np.searchsorted(x, borders - 1.1 * reach)
    size = max(256 if problem.has_outcome(Divide) else 64, 0.7 * near.max())
    return multiple(size, 1 << (int(math.log2(size)) - 2))
