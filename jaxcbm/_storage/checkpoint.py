"""The file from which a stored run is loaded and goes on. docs/files.md describes it."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from .._core.arrays import cast, replace
from .._core.capacity import Capacity
from .._core.devices.domain import Domain
from .._core.errors import Status
from .._core.files import PathLike
from .._core.population.field import Fields
from .._core.population.tissue import Column, Tissue
from .._engine.host.driver import Run
from .._engine.host.results import StepLog, by_id, host_solution
from .._engine.loop.frames import shown_fields
from .._engine.loop.state import (
    Clock,
    Core,
    LogRow,
    State,
    Totals,
    first_fields,
    first_tissue,
    never_outside,
)
from .._engine.outcomes.lineage_log import LineageLog
from .._engine.problem import Problem
from .._engine.solution import Solution
from .._version import __version__
from .cell_files import StoredFrames, get_cells, get_fields, put_cells, put_fields, stored_cells
from .formats import get_arrays, get_tables, new_hdf5, open_hdf5, put_arrays, put_tables
from .names import (
    ADDED,
    ADDED_TO_FIELDS,
    DROPPED,
    NAMES,
    counter_rows,
    private_names,
    private_values,
    stored_parts,
)
from .settings import Settings, read_settings

CHECKPOINT = "checkpoint.h5"


class SavedRun(NamedTuple):
    """A checkpoint as it is read, which needs no model."""

    cells: Tissue
    private: dict[str, Column]  # the states of the events and the solver, by stored name
    clock: Clock
    lineage: LineageLog
    counters: Int[Array, "rows 2"]
    totals: Float[Array, " fields"]
    log: StepLog
    times: Float[np.ndarray, " frames"]  # of the frames so far
    status: Status
    capacity: Capacity
    devices: int
    fields: Fields  # as the user sees them
    field_states: dict[str, dict[str, Array]]


def write_checkpoint(directory: Path, run: Run, core: Core, exact: State | None) -> None:
    """`exact` is the loop's own state, with which this release goes on bit for bit."""
    problem = run.problem
    rows, total = counter_rows(problem)
    counters = np.zeros((total, 2), np.int32)
    for k, row in rows.items():
        counters[row] = core.counters[k]
    groups = {
        "ledger": (LineageLog, jax.tree.leaves(core.lineage)),
        "clock": (Clock, list(core.clock)),
        "totals": (Totals, list(core.totals)),
        "steps": (LogRow, list(np.concatenate(run.log).T)),
    }
    with new_hdf5(directory / CHECKPOINT) as file:
        file.attrs.update(status=run.status.name, devices=problem.domain.size)
        file.create_group("capacity").attrs.update(dataclasses.asdict(problem.capacity))
        put_cells(file.create_group("cells"), core.tissue, private_values(problem, core.tissue))
        for name, (kind, values) in groups.items():
            put_arrays(file.create_group(name), dict(zip(NAMES[kind], values, strict=True)))
        put_fields(file, shown_fields(problem, core, core.clock.t))
        states = {name: stored_parts(state) for name, state in core.fields.items()}
        put_tables(file, "field_states", states)
        file["event_progress"] = counters
        file["frame_times"] = run.times[: run.frames_taken]
        if exact is not None:
            put_arrays(file.create_group("exact"), _by_path(exact))
            file["exact"].attrs["release"] = __version__


def read_checkpoint(directory: Path, settings: Settings) -> SavedRun:
    with open_hdf5(directory / CHECKPOINT) as file:

        def fields(name: str, kind: type) -> list[Array]:
            arrays = get_arrays(file[name])
            return [arrays[field] for field in NAMES[kind]]

        cells, private = get_cells(file["cells"])
        saved = SavedRun(
            cells=cells,
            private=private,
            clock=Clock(*fields("clock", Clock)),
            lineage=LineageLog(*fields("ledger", LineageLog)),
            counters=file["event_progress"][()],
            totals=cast(fields("totals", Totals), cells.position.dtype),
            log=np.stack(fields("steps", LogRow), 1),
            times=file["frame_times"][()],
            status=Status[file.attrs["status"]],
            capacity=Capacity(**{name: int(size) for name, size in file["capacity"].attrs.items()}),
            devices=int(file.attrs["devices"]),
            fields=get_fields(file),
            field_states=get_tables(file, "field_states"),
        )
    # An extension that was killed before its first checkpoint leaves the one from the old end, so
    # the settings decide whether the run is finished.
    limit = settings.run["until_cells"]
    time_left = saved.clock.until(cast(settings.run["t_end"], saved.clock.t.dtype)) > 0
    if saved.status == Status.SUCCESS and time_left and (limit is None or cells.slots < limit):
        return saved._replace(status=Status.RUNNING)
    return saved


def restored_core(problem: Problem, first: Tissue, saved: SavedRun) -> Core:
    """`first` holds the run's first cells, as prepared. They show which states the cells have."""
    alone = replace(problem, domain=Domain(problem.domain.kernels))
    blank = jax.eval_shape(first_tissue, alone, first)
    wanted = private_values(problem, blank)
    found = {name: values for name, values in saved.private.items() if not name.startswith(DROPPED)}
    for start, first_value in ADDED.items():
        lacking = [name for name in wanted if name.startswith(start) and name not in found]
        found |= dict.fromkeys(lacking, jnp.full_like(saved.cells.radius, first_value))
    for name in wanted.keys() | found.keys():
        ours, stored = (values.get(name) for values in (wanted, found))
        if ours is None or stored is None or ours.shape[:-1] != stored.shape[:-1]:
            raise ValueError(
                f"the model or solver has another state than the stored run, in {name.strip()!r}. "
                "To change one, start a new run from cbm.load(path).final"
            )
    private = jax.tree.map(found.__getitem__, private_names(problem, blank))
    counters = np.zeros((len(problem.events), 2), np.int32)
    for k, row in counter_rows(problem)[0].items():
        counters[k] = saved.counters[row]
    tissue = saved.cells.replace(**private, thickness=first.thickness)
    fields = {
        name: _field_state(state, saved.field_states[name])
        for name, state in jax.eval_shape(first_fields, alone, blank).items()
    }
    # Cells that are still outside a field are reported again.
    never = never_outside(problem)
    progress = cast(counters, np.int32)
    return Core(tissue, saved.clock, saved.lineage, progress, saved.totals, fields, never)


def _field_state(blank: PyTree, stored: dict[str, Array]) -> PyTree:
    parts = (
        stored[name] if name in stored else jnp.full(part.shape, ADDED_TO_FIELDS[name], part.dtype)
        for name, part in stored_parts(blank).items()
    )
    return jax.tree.unflatten(jax.tree.structure(blank), parts)


def read_exact(directory: Path, blank: State) -> State:
    """The stored state if it has the layout of `blank`, and else `blank`."""
    with open_hdf5(directory / CHECKPOINT) as file:
        if "exact" not in file or file["exact"].attrs["release"] != __version__:
            return blank
        stored = get_arrays(file["exact"])
    bare = without_last_step(blank)
    wanted = _by_path(bare)
    if {n: a.shape for n, a in wanted.items()} != {n: a.shape for n, a in stored.items()}:
        return blank
    state = jax.tree.unflatten(jax.tree.structure(bare), [stored[name] for name in wanted])
    return state._replace(last_step=blank.last_step)


def without_last_step(state: State) -> State:
    """Its frames have been taken by the time of a checkpoint, so it need not be stored."""
    return state._replace(last_step=None)  # type: ignore[arg-type]


def _by_path(state: State) -> dict[str, Array]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def load(path: PathLike) -> Solution:
    """A stored run, up to its last checkpoint. Frames are read when they are used.

    Its `status` is RUNNING if it is still going or was killed.

    Args:
        path: the run's directory.

    Returns:
        A `Solution`.
    """
    directory = Path(path)
    settings = read_settings(directory)
    if not (directory / CHECKPOINT).exists():
        raise FileNotFoundError(
            f"{directory} has no checkpoint yet; `jaxcbm resume` starts it again"
        )
    saved = read_checkpoint(directory, settings)
    solution = host_solution(
        stored_cells(by_id(saved.cells), saved.fields, settings.type_names),
        StoredFrames(directory, len(saved.times), settings.type_names),
        saved.times,
        settings.run["t_start"],
        float(saved.clock.t) + float(saved.clock.t_rest),
        saved.log,
        saved.totals,
        saved.lineage,
        saved.status,
        saved.capacity,
    )
    return replace(solution, units=settings.units)
