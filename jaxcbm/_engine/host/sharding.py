"""Deals cells out to the devices' slots on the host, and collects them again."""

from typing import Any

import jax
import numpy as np

from ..._core.arrays import namespace, replace
from ..._core.checks import concrete
from ..._core.tissue import Tissue, pick
from ..._events.lineage_log import Ledger
from ..loop.state import Core, Problem, State, state_of


def deal(problem: Problem, tissue: Tissue) -> Tissue:
    """Slabs of equal count, padded to the capacity, along a new first axis."""
    devices, slots = problem.domain.size, problem.capacity.cells
    alive = concrete(tissue.alive)
    order = np.arange(tissue.slots) if alive is None else np.flatnonzero(alive)
    if devices > 1:
        position: Any = concrete(tissue.position)
        order = order[np.argsort(position[problem.domain.axis, order], kind="stable")]
    index = np.full((devices, slots), -1)
    for row, part in zip(index, np.array_split(order, devices), strict=True):
        row[: len(part)] = np.sort(part)
    dealt = pick(tissue, index.ravel())
    return jax.tree.map(
        lambda a: namespace(a).moveaxis(a.reshape(*a.shape[:-1], devices, slots), -2, 0), dealt
    )


def join(tissue: Tissue) -> Tissue:
    """All devices' slots in a row."""
    return jax.tree.map(
        lambda a: namespace(a).moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), tissue
    )


def joined_core(core: Core) -> Core:
    """From the devices' cores, one without padding that does not depend on their number."""
    tissue = join(core.tissue)
    clock, progress, totals = jax.tree.map(lambda a: a[0], (core.clock, core.progress, core.totals))
    live = pick(tissue, np.flatnonzero(tissue.alive))
    return Core(live, clock, joined_ledger(core.ledger), progress, totals)


def joined_ledger(ledger: Ledger) -> Ledger:
    used = np.arange(ledger.ids.shape[1])[None] < ledger.size[:, None]
    entries = {name: getattr(ledger, name)[used] for name in ("ids", "parents", "times")}
    shared = {"next_id": ledger.next_id[0], "latest": ledger.latest[0]}
    total = ledger.log_likelihood.sum()
    return replace(ledger, **entries, **shared, size=np.int32(used.sum()), log_likelihood=total)


def dealt_state(problem: Problem, core: Core) -> State:
    """The inverse of `joined_core`, at the problem's capacity and with everything else blank."""
    devices, history = problem.domain.size, problem.capacity.history
    tissue, ledger = deal(problem, core.tissue), core.ledger
    states = []
    for k, part in enumerate(np.array_split(np.arange(int(ledger.size)), devices)):
        entries = {
            name: np.pad(getattr(ledger, name)[part], (0, history - len(part)))
            for name in ("ids", "parents", "times")
        }
        total = ledger.log_likelihood * np.asarray(k == 0, ledger.times.dtype)
        own = replace(ledger, size=np.int32(len(part)), log_likelihood=total, **entries)
        cells = jax.tree.map(lambda a, k=k: a[k], tissue)
        states.append(state_of(problem, core._replace(tissue=cells, ledger=own), np))
    if devices == 1:
        return jax.tree.map(lambda a: np.asarray(a)[None], states[0])
    return jax.tree.map(lambda *values: np.stack(values), *states)
