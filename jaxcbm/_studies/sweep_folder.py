"""A sweep's folder: what was asked, each run as it ends, and at last the table and its figure.

Several processes may share it without talking to each other. Each adds lines to a file of its own.
"""

import dataclasses
import json
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._core.units import Units
from .._export.exports import write_csv, write_figure
from .._storage.formats import SWEEP_VERSION, listed, read_json, require_version, write_json
from .runs import Job, Outcome

REQUEST = "sweep.json"
TABLE = "sweep.csv"
FIGURE = "sweep.png"
RUNS = "runs-*.jsonl"


@dataclasses.dataclass(frozen=True)
class Request:
    """All that a sweep depends on, so that its folder is enough to continue it."""

    scenario: str  # the text of the file
    folder: str  # to which the file names in that text are relative
    precision: str
    values: dict[str, list[Any]]
    seeds: list[int]
    measures: list[str]
    inputs: str | None = None  # a digest of the other files that the scenario reads


def key_of(job: Job) -> str:
    return json.dumps([job.values, job.seed], sort_keys=True)


def is_sweep(directory: Path) -> bool:
    return (directory / REQUEST).is_file()


def read_request(directory: Path) -> Request:
    content, _ = read_json(directory / REQUEST, SWEEP_VERSION)
    try:
        return Request(**content | {"values": json.loads(content["values"])})
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{directory / REQUEST} is damaged: {error!r}") from error


class Folder:
    """Without a `directory` it keeps the runs in memory. `share` is this process's number."""

    def __init__(self, directory: Path | None, share: int) -> None:
        self._directory = directory
        self._share = share
        self._own: dict[str, Outcome] = {}
        self._lock = threading.Lock()

    def open(self, request: Request, overwrite: bool) -> None:
        directory = self._directory
        if directory is None:
            return
        if not overwrite and any(directory.glob("[!.]*")):
            _require_same(directory, request)
        directory.mkdir(parents=True, exist_ok=True)
        earlier_runs = directory.glob(RUNS) if overwrite else ()
        for path in (directory / TABLE, directory / FIGURE, *earlier_runs):
            path.unlink(missing_ok=True)
        # The values stand as text, which keeps an infinite one a number.
        content = vars(request) | {"values": json.dumps(request.values)}
        self._publish(REQUEST, lambda path: write_json(path, content, SWEEP_VERSION))

    def add(self, key: str, outcome: Outcome) -> None:
        if self._directory is None:
            self._own[key] = outcome
            return
        entry = {"format_version": SWEEP_VERSION, "run": key, "outcome": listed(outcome)}
        path = self._directory / RUNS.replace("*", str(self._share))
        with self._lock, open(path, "a", encoding="utf-8", opener=_without_links) as file:
            # The break comes first, so that it ends a line which a kill has cut short.
            file.write("\n" + json.dumps(entry))

    def outcomes(self) -> dict[str, Outcome]:
        """Those of all processes."""
        found = dict(self._own)
        for path in sorted(self._directory.glob(RUNS)) if self._directory else ():
            for line in path.read_bytes().splitlines():
                try:
                    entry = json.loads(line)
                    version, key, outcome = (entry[n] for n in ("format_version", "run", "outcome"))
                    outcome = outcome if isinstance(outcome, str) else np.array(outcome, float)
                except (ValueError, KeyError, TypeError, RecursionError):
                    continue  # that run is made again
                require_version(path, version, SWEEP_VERSION)
                found[key] = outcome
        return found

    def write(self, table: dict[str, np.ndarray], units: Units) -> None:
        if self._directory is None:
            return
        from .._viz.studies import sweep

        self._publish(TABLE, lambda path: write_csv(table, path))
        if np.isfinite(table["time"]).any():
            self._publish(FIGURE, lambda path: write_figure(sweep(table, units=units), path))

    def _publish(self, name: str, write: Callable[[Path], None]) -> None:
        """Two processes may write the same file at once, so each first uses a name of its own."""
        assert self._directory is not None
        write(own := self._directory / f".{self._share}-{name}")
        own.replace(self._directory / name)


def _without_links(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0), 0o666)


def _require_same(directory: Path, request: Request) -> None:
    """More values or seeds only add runs, so they may differ."""
    remedy = "Choose another folder, or pass --overwrite (overwrite=True)"
    if not is_sweep(directory):
        raise FileExistsError(f"{directory} is not empty, and holds no sweep. {remedy}")
    earlier = read_request(directory)
    names = ("scenario", "precision", "measures", "inputs")
    if differing := [name for name in names if getattr(earlier, name) != getattr(request, name)]:
        raise FileExistsError(
            f"{directory} holds a sweep that differs in its {' and '.join(differing)}. {remedy}"
        )
