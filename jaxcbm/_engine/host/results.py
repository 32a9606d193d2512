"""Turns the loop's padded, spatially sorted arrays into a `Solution`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import arange, is_float, namespace, on_device, take, unchecked
from ..._core.capacity import Capacity
from ..._core.cells import Cells
from ..._core.checks import concrete, warn
from ..._core.errors import Status
from ..._core.tissue import Tissue, pick
from ..._events.lineage_log import DEATH, Ledger
from ..loop.loop import Outcome
from ..loop.state import LOG, TOTALS, Problem
from ..solution import Lineage, Solution, Stats, Steps
from . import sharding as layout

STEP_COLUMNS = ("dt", "bound", "cells", "force", "jacobian", "newton", "fine", "substeps")
WHOLE = ("bound", "cells", "newton", "fine", "substeps")


def as_cells(tissue: Tissue, names: tuple[str, ...], keep_on_host: bool = False) -> Cells:
    rows = jax.tree.map(lambda a: a.T if keep_on_host else on_device(a.T), tissue)
    values = {
        name: getattr(rows, name) for name in ("radius", "type", "fixed", "drag", "ids", "alive")
    }
    state = {name: value for name, value in rows.state.items() if name[0] != "_"}
    return unchecked(Cells, positions=rows.position, **values, state=state, type_names=names)


def by_id(tissue: Tissue) -> Tissue:
    """The live cells in order, where ids and liveness are concrete."""
    ids, alive = concrete(tissue.ids), concrete(tissue.alive)
    assert ids is not None and alive is not None
    slots = np.flatnonzero(alive)
    return pick(tissue, slots[np.argsort(ids[slots])])


def warn_of_leaving(time: Any, where: str = "") -> None:
    warn(f"by t = {time:.6g}{where}, {Status.OUTSIDE_FIELD.message}")


def host_solution(
    final: Cells,
    frames: Sequence[Cells],
    times: np.ndarray,
    t_start: float,
    t: float,
    log: np.ndarray,
    totals: np.ndarray,
    ledger: Ledger,
    status: Status,
    capacity: Capacity,
) -> Solution:
    """From a ledger without padding."""
    born = ledger.parents != DEATH
    n = int(ledger.next_id)
    parent, birth, death = np.full(n, -1), np.full(n, t_start), np.full(n, np.inf)
    parent[ledger.ids[born]], birth[ledger.ids[born]] = ledger.parents[born], ledger.times[born]
    death[ledger.ids[~born]] = ledger.times[~born]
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
    outcome: Outcome,
    first: Tissue,
    times: Any,
    names: tuple[str, ...],
    most: int | None,
    can_warn: bool = False,
) -> Solution:
    """Padded to `most` cells or the capacity, and NaN after a failure.

    `outcome` has a first axis over devices. Cells outside a field count as a failure, unless the
    caller `can_warn` of them.
    """
    status, clock, totals, log = jax.tree.map(
        lambda a: a[0], (outcome.status, outcome.clock, outcome.totals, outcome.log)
    )
    t, saved = clock.t, times[:-1]
    margin = 1e-6 * jnp.maximum(jnp.abs(problem.t_start), jnp.abs(problem.t_end))
    ordered = (
        jnp.diff(jnp.concatenate([problem.t_start[None], saved, problem.t_end[None]])) >= -margin
    )
    known_type = (first.type >= 0) & (first.type < (problem.type_count or np.iinfo(np.int32).max))
    sized = ~first.alive | ((first.radius > 0) & (first.drag > 0) & known_type)
    status = jnp.where(ordered.all() & sized.all(), status, Status.INVALID_VALUE)
    if not can_warn:
        left = (status == Status.SUCCESS) & jnp.isfinite(outcome.time_outside[0])
        status = jnp.where(left, Status.OUTSIDE_FIELD, status)
    good = (status == Status.SUCCESS) & jnp.append(saved <= t + margin, True)

    frames = layout.join(outcome.frames)
    size = frames.slots if most is None else min(most, frames.slots)

    def ordered_frame(frame: Tissue, good: Any) -> Tissue:
        order = jnp.argsort(jnp.where(frame.alive, frame.ids, jnp.iinfo(jnp.int32).max))[:size]
        frame = take(frame, order)
        alive = frame.alive
        padding = Tissue(0, 1, 0, False, 1, -1, False, dict.fromkeys(frame.state, False))  # type: ignore[arg-type]
        frame = jax.tree.map(
            lambda a, b: jnp.where(
                alive.reshape((1,) * (a.ndim - 1) + (-1,)), a, jnp.asarray(b, a.dtype)
            ),
            frame,
            padding,
        )
        # A factor, so that derivatives are NaN too.
        factor = jnp.where(good, 1, jnp.nan).astype(t.dtype)
        return jax.tree.map(lambda a: a * factor if is_float(a) else a, frame)

    frames = jax.vmap(ordered_frame)(frames, good)
    *cells, final = (
        as_cells(jax.tree.map(lambda a, k=k: a[k], frames), names) for k in range(len(times))
    )
    lineage, births, deaths = _traced_lineage(
        problem, outcome.ledger, first.slots + outcome.ledger.ids.size if most is None else most
    )
    rows = jnp.where((arange(len(log.rows)) < log.size)[:, None], log.rows, jnp.nan)
    stats = _stats(log.size, totals, births, deaths)
    return Solution(
        final, t, tuple(cells), saved, _steps(rows), stats, lineage, status, problem.capacity
    )


def _traced_lineage(problem: Problem, ledger: Ledger, size: int) -> tuple[Lineage, Any, Any]:
    used = arange(ledger.ids.shape[1])[None] < ledger.size[:, None]
    born, died = used & (ledger.parents != DEATH), used & (ledger.parents == DEATH)

    def column(default: Any, mask: Any, values: Any) -> Any:
        return (
            jnp.full(size, default, values.dtype)
            .at[jnp.where(mask, ledger.ids, size)]
            .set(values, mode="drop")
        )

    ids = arange(size)
    exists = ids < ledger.next_id[0]
    birth = jnp.where(exists, column(problem.t_start, born, ledger.times), jnp.nan)
    lineage = Lineage(
        jnp.where(exists, ids, -1),
        column(-1, born, ledger.parents),
        birth,
        column(jnp.inf, died, ledger.times),
    )
    return lineage, born.sum(), died.sum()


def _steps(rows: Any) -> Steps:
    xp, columns = namespace(rows), dict(zip(LOG, rows.T, strict=True))
    for name in WHOLE:
        columns[name] = xp.nan_to_num(columns[name], nan=-1).astype(np.int32)
    return Steps(columns["t"] + columns["t_rest"], *(columns[name] for name in STEP_COLUMNS))


def _stats(steps: Any, totals: Any, divisions: Any, deaths: Any) -> Stats:
    total = dict(zip(TOTALS, totals, strict=True))
    rejected, newton, rebuilds = (
        total[name].astype(np.int32) for name in ("rejected", "newton", "rebuilds")
    )
    return Stats(
        steps, rejected, total["force"], total["jacobian"], newton, rebuilds, divisions, deaths
    )
