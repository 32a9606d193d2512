"""The files of a stored run. docs/files.md describes them."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import jax
import numpy as np

from .._core.capacity import Capacity
from .._core.cells import Cells
from .._core.errors import Status
from .._core.files import RUN_SETTINGS, PathLike, write_atomically
from .._core.tissue import Tissue
from .._engine.host import results
from .._engine.loop.state import LOG, TOTALS, Clock, Core, State
from .._engine.solution import Solution
from .._events.lineage_log import Ledger
from .._version import __version__
from .formats import RUN_VERSION, new_hdf5, open_hdf5, require_version

SETTINGS, INITIAL, CHECKPOINT, FRAMES = RUN_SETTINGS, "initial.h5", "checkpoint.h5", "frames"
COLUMNS = ("position", "radius", "type", "fixed", "drag", "ids")

# What every run of format version 1 ran with, and so did not store.
VERSION_1_RUN = {"step_unit": 1.0, "open_end": 1000.0, "leg": 0}


class Checkpoint(NamedTuple):
    core: Core
    log: np.ndarray
    times: np.ndarray  # of the frames so far
    status: Status
    capacity: Capacity
    devices: int


def write_settings(directory: Path, settings: dict[str, Any]) -> None:
    text = json.dumps({"format_version": RUN_VERSION} | settings, indent=1, allow_nan=False)
    write_atomically(directory / SETTINGS, text.encode())


def read_settings(directory: Path) -> dict[str, Any]:
    path = directory / SETTINGS
    if not path.is_file():
        cause = f"it has no {SETTINGS}" if directory.is_dir() else "there is no such directory"
        raise FileNotFoundError(f"{directory} is not a stored run: {cause}")
    try:
        settings = json.loads(path.read_bytes())
        version = settings.pop("format_version")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged or not from jaxcbm: {error}") from error
    require_version(path, version, RUN_VERSION)
    for key in ("model", "solver", "run", "type_names", "precision", "versions"):
        if key not in settings:
            raise ValueError(f"{path} is damaged: it has no {key!r}")
    if version == 1:
        settings["run"] |= VERSION_1_RUN
    return settings


def frame_path(directory: Path, index: int) -> Path:
    return directory / FRAMES / f"{index:06d}.h5"


def write_cells(path: Path, tissue: Tissue, t: float) -> None:
    with new_hdf5(path) as file:
        file.attrs["t"] = t
        _put_tissue(file, tissue)


def read_cells_file(path: Path, names: tuple[str, ...], keep_on_host: bool = False) -> Cells:
    with open_hdf5(path) as file:
        return _as_cells(_get_tissue(file), names, keep_on_host)


def write_checkpoint(directory: Path, checkpoint: Checkpoint, exact: State | None) -> None:
    """`exact` is the loop's own state, with which this release goes on bit for bit."""
    core = checkpoint.core
    with new_hdf5(directory / CHECKPOINT) as file:
        file.attrs.update(status=checkpoint.status.name, devices=checkpoint.devices)
        file.create_group("capacity").attrs.update(dataclasses.asdict(checkpoint.capacity))
        _put_tissue(file.create_group("cells"), core.tissue)
        ledger = {f.name: getattr(core.ledger, f.name) for f in dataclasses.fields(Ledger)}
        _put(file, "ledger", ledger)
        _put(file, "clock", core.clock._asdict())
        _put(file, "totals", dict(zip(TOTALS, core.totals, strict=True)))
        _put(file, "steps", dict(zip(LOG, checkpoint.log.T, strict=True)))
        file["event_progress"], file["frame_times"] = core.progress, checkpoint.times
        if exact is not None:
            _put(file, "exact", _named_leaves(exact._replace(dense=None)))  # type: ignore[arg-type]
            file["exact"].attrs["release"] = __version__


def read_checkpoint(directory: Path, run: dict[str, Any]) -> Checkpoint:
    """`run` is that part of the settings. It decides whether the run is finished, since an
    extension that was killed before its first checkpoint leaves the one from the old end."""
    checkpoint = _stored_checkpoint(directory)
    clock, limit = checkpoint.core.clock, run["until_cells"]
    time_left = clock.until(clock.t.dtype.type(run["t_end"])) > 0
    room_left = limit is None or checkpoint.core.tissue.slots < limit
    if checkpoint.status == Status.SUCCESS and time_left and room_left:
        return checkpoint._replace(status=Status.RUNNING)
    return checkpoint


def _stored_checkpoint(directory: Path) -> Checkpoint:
    with open_hdf5(directory / CHECKPOINT) as file:
        totals, steps = _get(file["totals"]), _get(file["steps"])
        core = Core(
            _get_tissue(file["cells"]),
            Clock(**_get(file["clock"])),
            Ledger(**_get(file["ledger"])),
            file["event_progress"][()],
            np.stack([totals[name] for name in TOTALS]),  # type: ignore[arg-type]
        )
        return Checkpoint(
            core,
            np.stack([steps[name] for name in LOG], 1),
            file["frame_times"][()],
            Status[file.attrs["status"]],
            Capacity(**{name: int(size) for name, size in file["capacity"].attrs.items()}),
            int(file.attrs["devices"]),
        )


def read_exact(directory: Path, blank: State) -> State:
    """The stored state if it has the layout of `blank`, and else `blank`."""
    with open_hdf5(directory / CHECKPOINT) as file:
        if "exact" not in file or file["exact"].attrs["release"] != __version__:
            return blank
        stored = _get(file["exact"])
    bare = blank._replace(dense=None)  # type: ignore[arg-type]
    wanted = _named_leaves(bare)
    if {n: a.shape for n, a in wanted.items()} != {n: a.shape for n, a in stored.items()}:
        return blank
    state = jax.tree.unflatten(jax.tree.structure(bare), [stored[name] for name in wanted])
    return state._replace(dense=blank.dense)


class StoredFrames(Sequence[Cells]):
    """Each frame is read when it is asked for."""

    def __init__(self, directory: Path, count: int, names: tuple[str, ...]) -> None:
        self._directory, self._count, self._names = directory.resolve(), count, names

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(self._count)[index]]
        return read_cells_file(frame_path(self._directory, range(self._count)[index]), self._names)

    def __repr__(self) -> str:
        return f"<{self._count} frames in {self._directory}>"


def load(path: PathLike) -> Solution:
    """A stored run, up to its last checkpoint. Frames are read when they are used.

    `status` is RUNNING for a run that is still going or was killed.
    """
    directory = Path(path)
    settings = read_settings(directory)
    if not (directory / CHECKPOINT).exists():
        raise FileNotFoundError(
            f"{directory} has no checkpoint yet; `jaxcbm resume` starts it again"
        )
    (core, log, times, status, capacity, _), names = (
        read_checkpoint(directory, settings["run"]),
        tuple(settings["type_names"]),
    )
    return results.host_solution(
        _as_cells(results.by_id(core.tissue), names),
        StoredFrames(directory, len(times), names),
        times,
        settings["run"]["t_start"],
        float(core.clock.t) + float(core.clock.t_rest),
        log,
        np.asarray(core.totals),
        core.ledger,
        status,
        capacity,
    )


def _as_cells(tissue: Tissue, names: tuple[str, ...], keep_on_host: bool = False) -> Cells:
    # JAX would round float64 down without x64.
    dtype = tissue.position.dtype
    return results.as_cells(
        tissue, names, keep_on_host or jax.dtypes.canonicalize_dtype(dtype) != dtype
    )


def _put_tissue(group: Any, tissue: Tissue) -> None:
    for name in COLUMNS:
        group.create_dataset(name, data=np.asarray(getattr(tissue, name)).T, **_guarded(tissue.ids))
    _put(group, "state", {name: np.asarray(value).T for name, value in tissue.state.items()})


def _get_tissue(group: Any) -> Tissue:
    columns = {name: group[name][()].T for name in COLUMNS}
    state = {name: value.T for name, value in _get(group["state"]).items()}
    return Tissue(**columns, alive=np.ones(len(columns["ids"]), bool), state=state)  # type: ignore[arg-type]


def _put(parent: Any, name: str, arrays: dict[str, Any]) -> None:
    group = parent.create_group(name)
    for key, values in arrays.items():
        group.create_dataset(
            quote(key, safe=" ").replace(".", "%2E"), data=values, **_guarded(values)
        )


def _guarded(values: Any) -> dict[str, bool]:
    """A checksum, so that damage is an error and not a wrong number."""
    return {"fletcher32": np.size(values) > 1}


def _get(group: Any) -> dict[str, Any]:
    return {unquote(key): np.asarray(dataset[()]) for key, dataset in group.items()}


def _named_leaves(state: State) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}
