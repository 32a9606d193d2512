"""Turns the loop's padded, spatially sorted arrays into a `Solution`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int

from ..._core.arrays import arange, cast, is_float, namespace, on_device, take, unchecked
from ..._core.capacity import Capacity
from ..._core.checks import concrete, warn
from ..._core.errors import Status
from ..._core.population.cells import Cells
from ..._core.population.field import Fields
from ..._core.population.tissue import Column, Tissue, pick
from ..._core.typing import Count, Flag, Number
from ..._events.interface.times import Times
from ..loop.frames import Frame
from ..loop.loop import Outputs, Summary
from ..loop.state import LogRow, Totals
from ..outcomes.lineage_log import DEATH, LineageLog
from ..problem import Problem
from ..solution import Lineage, Solution, Stats, Steps
from .sharding import join

T = TypeVar("T")
StepLog = Float[np.ndarray, "steps fields"]  # each row a packed `LogRow`


def as_cells(
    tissue: Tissue, fields: Fields, names: tuple[str, ...], keep_on_host: bool = False
) -> Cells:
    rows = jax.tree.map(lambda a: a.T, tissue.shown())
    if not keep_on_host:
        rows, fields = jax.tree.map(on_device, (rows, fields))
    return cells_of_rows(rows, fields, names)


def cells_of_rows(rows: Tissue, fields: Fields, names: tuple[str, ...]) -> Cells:
    """From arrays whose first axis runs over the cells."""
    same = ("radius", "type", "fixed", "drag", "ids", "alive")
    return unchecked(
        Cells,
        positions=rows.position,
        **{name: getattr(rows, name) for name in same},
        state=dict(sorted(rows.shown_values().items())),
        fields=fields,
        type_names=names,
        _weight=rows.weight,
    )


def gathered(frame: Frame) -> tuple[Tissue, Fields]:
    """The cells in order and the fields, of a frame with a first axis over devices."""
    return by_id(join(frame.cells)), jax.tree.map(lambda a: a[0], frame.fields)


def by_id(tissue: Tissue) -> Tissue:
    """The live cells in order, where ids and liveness are concrete."""
    cells = np.count_nonzero(tissue.alive)
    live = jax.tree.map(lambda a: a[..., :cells], tissue)
    if live.alive.all() and (live.ids[1:] > live.ids[:-1]).all():
        return live  # as `sorted_by_id` leaves them, which spares a copy
    return pick(tissue, slots_by_id(tissue))


def sorted_by_id(tissue: Tissue, size: int) -> Tissue:
    """In compiled code: the live cells in order, and then empty slots up to this `size`."""
    ids = jnp.where(tissue.alive, tissue.ids, jnp.iinfo(jnp.int32).max)
    return take(tissue, lax.sort_key_val(ids, arange(len(ids)))[1][:size])


def slots_by_id(tissue: Tissue) -> Int[np.ndarray, " cells"]:
    ids, alive = map(concrete, (tissue.ids, tissue.alive))
    assert ids is not None and alive is not None
    slots = np.flatnonzero(alive)
    return slots[np.argsort(ids[slots])]


def warn_of_leaving(problem: Problem, k: int, time: ArrayLike, where: str = "") -> None:
    """For the k-th of the events with updates."""
    message = list(problem.updating.values())[k].traits().outside or Status.OUTSIDE_FIELD.message
    warn(f"by t = {time:.6g}{where}, {message}")


def host_solution(
    final: Cells,
    frames: Sequence[Cells],
    times: Float[np.ndarray, " frames"],
    t_start: float,
    t: float,
    log: StepLog,
    totals: Float[Array, " fields"],
    lineage: LineageLog,
    status: Status,
    capacity: Capacity,
) -> Solution:
    """From a lineage log without padding."""
    born = lineage.parents != DEATH
    n = int(lineage.next_id)
    parent = np.full(n, -1)
    birth = np.full(n, t_start)
    death = np.full(n, np.inf)
    parent[lineage.ids[born]] = lineage.parents[born]
    birth[lineage.ids[born]] = lineage.times[born]
    death[lineage.ids[~born]] = lineage.times[~born]
    stats = _stats(len(log), totals.astype(float), born.sum(), (~born).sum())
    return Solution(
        final=final,
        t=t,
        frames=frames,
        ts=np.array(times[: len(frames)]),
        steps=_steps(log.astype(float)),
        stats=jax.tree.map(lambda value: np.asarray(value).item(), stats),
        lineage=Lineage(np.arange(n), parent, birth, death),
        status=status,
        capacity=dataclasses.replace(
            capacity, steps=max(capacity.steps, 1 << (2 * len(log)).bit_length())
        ),
    )


def traced_solution(
    problem: Problem,
    outputs: Outputs,
    summary: Summary,
    first: Tissue,
    times: Times,
    names: tuple[str, ...],
    most: int | None,
    can_warn: bool = False,
) -> Solution:
    """Padded to `most` cells or the capacity, and NaN after a failure.

    `outputs` and `summary` have a first axis over devices. Cells outside a field count as a
    failure, unless the caller `can_warn` of them.
    """
    agreed = jax.tree.map(lambda a: a[0], summary)
    saved = times[:-1]
    # Traced times and cells could not be checked before the run, so that happens here.
    margin = 1e-6 * jnp.maximum(jnp.abs(problem.t_start), jnp.abs(problem.t_end))
    gaps = jnp.diff(jnp.concatenate([problem.t_start[None], saved, problem.t_end[None]]))
    known_type = (first.type >= 0) & (first.type < (problem.type_count or np.iinfo(np.int32).max))
    sized = ~first.alive | ((first.radius > 0) & (first.drag > 0) & known_type)
    status = jnp.where((gaps >= -margin).all() & sized.all(), agreed.status, Status.INVALID_VALUE)
    if not can_warn:
        left = (status == Status.SUCCESS) & jnp.isfinite(agreed.time_outside).any()
        status = jnp.where(left, Status.OUTSIDE_FIELD, status)
    good = (status == Status.SUCCESS) & jnp.append(saved <= agreed.t + margin, True)

    frames = join(outputs.frames)
    size = frames.slots if most is None else min(most, frames.slots)
    frames = jax.vmap(functools.partial(padded_by_id, size))(frames, good)
    fields = jax.vmap(_nan_unless)(jax.tree.map(lambda a: a[0], outputs.fields), good)
    each = (jax.tree.map(lambda a, k=k: a[k], (frames, fields)) for k in range(len(times)))
    *cells, final = (as_cells(tissue, grids, names) for tissue, grids in each)
    ids = first.slots + summary.lineage.ids.size if most is None else most
    lineage, births, deaths = _traced_lineage(problem, summary.lineage, ids)
    log = agreed.log
    steps = _steps(jnp.where((arange(len(log.rows)) < log.size)[:, None], log.rows, jnp.nan))
    stats = _stats(log.size, agreed.totals, births, deaths)
    return Solution(
        final, agreed.t, tuple(cells), saved, steps, stats, lineage, status, problem.capacity
    )


def padded_by_id(size: int, frame: Tissue, good: Flag) -> Tissue:
    """The cells in order, then padding with harmless values. All is NaN unless `good`."""
    frame = sorted_by_id(frame, size)
    padding = jax.tree.map(lambda _: 0, frame).replace(radius=1, drag=1, ids=-1)

    def padded(values: Column, filler: int) -> Column:
        alive = frame.alive.reshape((1,) * (values.ndim - 1) + (-1,))
        return jnp.where(alive, values, jnp.asarray(filler, values.dtype))

    return _nan_unless(jax.tree.map(padded, frame, padding), good)


def _nan_unless(tree: T, good: Flag) -> T:
    """By a factor, so that derivatives are NaN too."""
    factor = jnp.where(good, 1, jnp.nan)
    return jax.tree.map(lambda a: a * factor.astype(a.dtype) if is_float(a) else a, tree)


def _traced_lineage(problem: Problem, log: LineageLog, size: int) -> tuple[Lineage, Count, Count]:
    """With the numbers of births and of deaths."""
    used = arange(log.ids.shape[1])[None] < log.size[:, None]
    born = used & (log.parents != DEATH)
    died = used & (log.parents == DEATH)

    def by_id(default: Number, mask: Array, values: Array) -> Array:
        blank = jnp.full(size, default, values.dtype)
        return blank.at[jnp.where(mask, log.ids, size)].set(values, mode="drop")

    exists = arange(size) < log.next_id[0]
    lineage = Lineage(
        id=jnp.where(exists, arange(size), -1),
        parent=by_id(-1, born, log.parents),
        birth=jnp.where(exists, by_id(problem.t_start, born, log.times), jnp.nan),
        death=by_id(jnp.inf, died, log.times),
    )
    return lineage, born.sum(), died.sum()


def _steps(rows: StepLog | Array) -> Steps:
    log = LogRow(*rows.T)

    def whole(values: Number) -> Array:
        return namespace(values).nan_to_num(values, nan=-1).astype(np.int32)

    xp = namespace(rows)
    return Steps(
        t=xp.add(log.t, log.t_rest),
        dt=xp.asarray(log.dt),
        bound=whole(log.bound),
        cells=whole(log.cells),
        force_evaluations=xp.asarray(log.force),
        jacobian_evaluations=xp.asarray(log.jacobian),
        newton_iterations=whole(log.newton),
        fine_equations=whole(log.fine),
        substeps=whole(log.substeps),
    )


def _stats(
    steps: Count | int, totals: Float[Array, " fields"], births: Count, deaths: Count
) -> Stats:
    total = Totals(*totals)
    return Stats(
        steps=steps,
        rejected=cast(total.rejected, np.int32),
        force_evaluations=total.force,
        jacobian_evaluations=total.jacobian,
        newton_iterations=cast(total.newton, np.int32),
        rebuilds=cast(total.rebuilds, np.int32),
        divisions=births,
        deaths=deaths,
    )
