"""What a run returns."""

import operator
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._core.arrays import on_device, replace
from .._core.capacity import Capacity
from .._core.checks import is_traced
from .._core.errors import Status
from .._core.population.cells import Cells, live
from .._core.units import NO_UNITS, Units, amount

Values = Array | np.ndarray  # NumPy after an eager run


class Steps(eqx.Module):
    """One entry per step. Under `jit` or `vmap`: the first `capacity.steps`, padded with NaN.

    Attributes:
        t, dt: its end and its size.
        bound: the `cbm.Bound` that set the size.
        cells: the number of cells.
        force_evaluations, jacobian_evaluations: one on part of the cells counts as a fraction.
        newton_iterations: of an implicit step.
        fine_equations, substeps: of a multirate step.
    """

    t: Float[Values, "*members steps"]
    dt: Float[Values, "*members steps"]
    bound: Int[Values, "*members steps"]
    cells: Int[Values, "*members steps"]
    force_evaluations: Float[Values, "*members steps"]
    jacobian_evaluations: Float[Values, "*members steps"]
    newton_iterations: Int[Values, "*members steps"]
    fine_equations: Int[Values, "*members steps"]
    substeps: Int[Values, "*members steps"]

    def __len__(self) -> int:
        return np.shape(self.t)[-1]


class Stats(eqx.Module):
    """Counts of the whole run, the work of repeated steps included.

    Attributes:
        steps: the steps taken.
        rejected: those that did not converge, and were retried shorter.
        force_evaluations, jacobian_evaluations: passes over all pairs. One on part of the cells
            counts as a fraction.
        newton_iterations: of an implicit solver.
        rebuilds: searches for neighbours.
        divisions, deaths: how many there were.
    """

    steps: int | Array
    rejected: int | Array
    force_evaluations: float | Array
    jacobian_evaluations: float | Array
    newton_iterations: int | Array
    rebuilds: int | Array
    divisions: int | Array
    deaths: int | Array


class Lineage(eqx.Module):
    """Every cell there has been, by id. Under `jit` or `vmap` it is padded with id -1.

    The first cells have parent -1, and a cell that has not died has death inf. Times are exact,
    also where crowded events were applied at a nearby step.

    Attributes:
        id: of each cell.
        parent: its mother's id.
        birth, death: as times.
    """

    id: Int[Values, "*members ids"]
    parent: Int[Values, "*members ids"]
    birth: Float[Values, "*members ids"]
    death: Float[Values, "*members ids"]

    def __len__(self) -> int:
        return np.shape(self.id)[-1]


class Solution(eqx.Module):
    """The result of a run, or of an ensemble of runs.

    An ensemble's arrays have a first axis over its members. `runs[k]` is member k as a run of its
    own, without padding. A slice gives a smaller ensemble, and `len` and `for` work too.

    Attributes:
        final, t: the cells at the end, and its time.
        frames, ts: the cells at the `save_at` times that the run reached, and those times.
        steps: a `cbm.Steps`, with each step's size and work.
        stats: a `cbm.Stats`, with the counts of the whole run.
        lineage: a `cbm.Lineage`, with every birth and death.
        status: a `cbm.Status`. An eager run that fails raises instead.
        capacity: buffer sizes that were enough, to pass on under `jit` or `vmap`.
        units: the names of the units of length and time, for pictures and summaries.
    """

    final: Cells
    t: float | Array
    frames: Sequence[Cells]
    ts: Float[Values, "*members frames"]
    steps: Steps
    stats: Stats
    lineage: Lineage
    status: Status | Array
    capacity: Capacity
    units: Units = eqx.field(static=True, default=NO_UNITS)

    def __len__(self) -> int:
        if not is_ensemble(self):
            raise TypeError("a single run has no members. Its cells are in .final and .frames")
        return np.shape(self.t)[0]

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask for the length, which a single run lacks

    def __iter__(self) -> Iterator["Solution"]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int | slice) -> "Solution":
        members = len(self)
        if not isinstance(index, slice) and not -members <= operator.index(index) < members:
            raise IndexError(f"there is no member {index} among {members}, counted from 0")
        if is_traced(self):
            return jax.tree.map(lambda a: a[index], self)
        # On the host, since JAX would compile for each shape.
        picked = jax.tree.map(lambda a: np.asarray(a)[index], self)
        return jax.device_put(picked) if is_ensemble(picked) else _without_padding(picked)

    def __repr__(self) -> str:
        if is_traced((self.t, self.status)) or np.ndim(self.t):
            return f"Solution(final={self.final!r}, {len(self.frames)} frames)"
        stats = self.stats
        time = amount(f"{float(self.t):.6g}", self.units.time)
        return (
            f"Solution({Status(int(self.status)).name.lower()} at t = {time}\n"
            f"  final: {self.final!r}\n"
            f"  {len(self.frames):,} frames, {int(stats.steps):,} steps, "
            f"{int(stats.divisions):,} divisions, {int(stats.deaths):,} deaths)"
        )


def is_ensemble(solution: Solution) -> bool:
    return np.ndim(solution.t) > 0


def require_one_run(source: Solution | Cells) -> None:
    if isinstance(source, Solution) and is_ensemble(source):
        raise ValueError(f"this is an ensemble of {len(source)} runs. Pick one with runs[k]")
    if isinstance(source, Cells) and source.positions.ndim != 2:
        raise ValueError("these are the cells of an ensemble. Pick one run's with runs[k].final")


def _without_padding(run: Solution) -> Solution:
    """From NumPy arrays, and in the form that an eager run has."""

    def unpadded(cells: Cells) -> Cells:
        return jax.tree.map(on_device, live(cells))

    # A run that stopped at a number of cells has NaN in its later frames.
    rounding = 1e-6 * np.abs(run.ts).max(initial=abs(float(run.t)))
    reached = int(np.count_nonzero(run.ts <= run.t + rounding))
    taken = np.isfinite(run.steps.t)
    born = run.lineage.id >= 0
    return replace(
        run,
        final=unpadded(run.final),
        t=float(run.t),
        frames=[unpadded(frame) for frame in run.frames[:reached]],
        ts=run.ts[:reached],
        steps=jax.tree.map(lambda a: a[taken], run.steps),
        stats=jax.tree.map(lambda a: a.item(), run.stats),
        lineage=jax.tree.map(lambda a: a[born], run.lineage),
        status=Status(int(run.status)),
    )
