"""Streams a run to its directory, and saves it when the process is asked to stop."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from types import FrameType

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Bool

from .._core.errors import Status
from .._core.files import RUN_SETTINGS, require_no_link
from .._core.population.cells import Cells
from .._core.population.tissue import tissue_of
from .._engine.devices import fetch
from .._engine.host.driver import Run
from .._engine.host.progress import Progress
from .._engine.host.results import gathered
from .._engine.host.sharding import joined_core
from .._engine.loop.frames import Frame
from .cell_files import FRAMES, INITIAL, StoredFrames, frame_path, write_cells
from .checkpoint import CHECKPOINT, without_last_step, write_checkpoint
from .settings import Settings, write_settings


class Recorder(Progress):
    """Every process takes part in collecting the data, and the first writes it."""

    keeps_frames = False

    def __init__(
        self,
        directory: Path,
        settings: Settings,
        initial: Cells | None,
        interval: float,
        show: bool,
    ) -> None:
        """`initial` is given for a new run, whose files then replace any earlier run's."""
        super().__init__(show)
        self._directory = directory
        self._settings = settings
        self._initial = initial
        self._interval = interval
        self._writes = jax.process_index() == 0
        self._stop_requested = False
        self._resources = contextlib.ExitStack()

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def on_start(self, run: Run) -> None:
        """Nothing is touched before here, where the run is known to be valid and to fit."""
        self._times = run.times
        self._catch_signals()
        if self._writes:
            require_no_link(self._directory / FRAMES)
            (self._directory / FRAMES).mkdir(parents=True, exist_ok=True)
            _lock(self._directory, self._resources)
            if self._initial is not None:
                _remove_run(self._directory)
                first = (tissue_of(self._initial), self._initial.fields)
                write_cells(self._directory / INITIAL, *first, run.t)
            write_settings(self._directory, self._settings)
        self._due = time.monotonic() + self._interval
        if self._initial is not None:
            self._save(run)
        super().on_start(run)

    def on_frame(self, index: int, frame: Frame) -> None:
        if self._writes:
            write_cells(frame_path(self._directory, index), *gathered(frame), self._times[index])

    def on_pause(self, run: Run) -> bool:
        super().on_pause(run)
        stop, due = any_process([self._stop_requested, time.monotonic() >= self._due])
        if due and not stop:
            self._save(run)
        return bool(stop)

    def on_end(self, run: Run) -> None:
        super().on_end(run)
        self._save(run)

    def stored_frames(self, run: Run) -> Sequence[Cells]:
        return StoredFrames(self._directory, run.frames_taken, self._settings.type_names)

    def _save(self, run: Run) -> None:
        started = time.monotonic()
        goes_on = run.status in (Status.RUNNING, Status.INTERRUPTED)
        exact = fetch(run.problem.domain, without_last_step(run.state)) if goes_on else None
        core = run.core() if exact is None else joined_core(exact.core)
        if self._writes:
            write_checkpoint(self._directory, run, core, exact)
        # Checkpoints of a huge run must not take up most of its time.
        self._due = time.monotonic() + max(self._interval, 4 * (time.monotonic() - started))

    def _catch_signals(self) -> None:
        def request_stop(number: int, frame: FrameType | None) -> None:
            if self._stop_requested and number == signal.SIGINT:
                raise KeyboardInterrupt
            self._stop_requested = True

        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                previous = signal.signal(number, request_stop)
                self._resources.callback(signal.signal, number, previous or signal.SIG_DFL)


def any_process(flags: Sequence[bool]) -> Bool[np.ndarray, " flags"]:
    if jax.process_count() == 1:
        return np.array(flags)
    return multihost_utils.process_allgather(np.array(flags, np.int32)).any(0)


def require_unused(directory: Path, overwrite: bool) -> None:
    if directory.exists() and not directory.is_dir():
        raise FileExistsError(f"{directory} is a file, and a run needs a directory")
    taken = not overwrite and directory.exists() and any(directory.iterdir())
    if any_process([taken])[0]:
        what = "already holds a run" if (directory / RUN_SETTINGS).exists() else "is not empty"
        raise FileExistsError(
            f"{directory} {what}. Choose another, or pass overwrite=True (--overwrite)"
        )


def _remove_run(directory: Path) -> None:
    """Only a run's own files. Its settings go first, so that a half-removed run never loads."""
    for name in (RUN_SETTINGS, CHECKPOINT, INITIAL):
        (directory / name).unlink(missing_ok=True)
    for path in (directory / FRAMES).glob("[0-9]" * 6 + "*.h5"):
        path.unlink()


def _lock(directory: Path, resources: contextlib.ExitStack) -> None:
    """Until `resources` is closed or the process ends, so a killed run leaves no lock behind."""
    if os.name != "posix":
        return
    import fcntl

    descriptor = os.open(directory, os.O_RDONLY)
    resources.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise FileExistsError(f"another process is writing to {directory}") from None
    except OSError:
        pass  # a file system without locks
