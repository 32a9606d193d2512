"""A calibration's folder: what was asked, and every run that has been made for it.

The search is the same sequence of runs each time, so it continues by looking those up.
"""

import dataclasses
import threading
from collections import UserDict
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core.files import make_folder
from .._measurements.reader import Observations
from .._storage.formats import CALIBRATION_VERSION, listed, read_json, write_json
from .parameters import Parameter

REQUEST = "request.json"
RUNS = "runs.json"


@dataclasses.dataclass(frozen=True)
class Request:
    """All that a calibration depends on, so that its folder is enough to continue it."""

    scenario: str  # the text of the file
    folder: str  # to which the file names in that text are relative
    precision: str
    data: Observations
    parameters: tuple[Parameter, ...]
    fit_on: tuple[str, ...] | None
    seeds: int
    profile: tuple[str, ...]
    secants: bool = False
    posterior: int = 0
    measures: dict[str, str | None] = dataclasses.field(default_factory=dict)  # None for a function

    def described(self) -> dict[str, Any]:
        return listed(vars(self) | {"data": self.data._asdict()})


def is_calibration(directory: Path) -> bool:
    return (directory / REQUEST).is_file()


def read_request(directory: Path) -> Request:
    content, _ = read_json(directory / REQUEST, CALIBRATION_VERSION)
    try:
        data = content["data"]
        arrays = {name: np.array(data[name], float) for name in ("time", "values")}
        arrays |= {} if data.get("place") is None else {"place": np.array(data["place"], float)}
        names = {name: tuple(data[name]) for name in ("measures", "unused")}
        content["data"] = Observations(**(data | arrays | names))
        content["parameters"] = tuple(Parameter(*entry) for entry in content["parameters"])
        return Request(**content)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{directory / REQUEST} is damaged: {error!r}") from error


class Journal(UserDict[str, Any]):
    """The measures of each run, by a key that names the run. Without a folder, in memory only."""

    def __init__(self) -> None:
        super().__init__()
        self._directory: Path | None = None
        self._inputs: str | None = None
        self._lock = threading.Lock()
        # The runs that an earlier release's search made. Ours starts from the best of them.
        self.inherited: list[str] = []

    def keep_in(
        self, directory: Path, request: Request, inputs: str | None, overwrite: bool
    ) -> None:
        """Reuses the runs that the folder holds for the same request and the same `inputs`,
        which is a digest of what the scenario reads."""
        self._directory = directory
        self._inputs = inputs
        if not overwrite and directory.exists() and any(directory.iterdir()):
            _require_same(directory, request)
            if (directory / RUNS).exists():
                stored, version = read_json(directory / RUNS, CALIBRATION_VERSION)
                if stored.get("inputs") == inputs:
                    self.data = stored.get("runs", {})
                    self.inherited = (
                        list(self.data) if version == 1 else stored.get("inherited", [])
                    )
        make_folder(directory)
        # The runs come first, so that those of an earlier request are never taken for this one's.
        self._write(directory)
        write_json(directory / REQUEST, request.described(), CALIBRATION_VERSION)

    def __getitem__(self, key: str) -> Float[np.ndarray, "times measures"] | str:
        """The measures or their derivatives, or why the run failed."""
        entry = self.data[key]
        return entry if isinstance(entry, str) else np.array(entry, float)

    def __setitem__(self, key: str, entry: Float[np.ndarray, "times measures"] | str) -> None:
        with self._lock:
            self.data[key] = listed(entry)
            if self._directory is not None:
                self._write(self._directory)

    def _write(self, directory: Path) -> None:
        content = {"inputs": self._inputs, "inherited": self.inherited, "runs": self.data}
        write_json(directory / RUNS, content, CALIBRATION_VERSION)


def _require_same(directory: Path, request: Request) -> None:
    """More seeds, profiles or draws only add runs, so they may differ."""
    remedy = "Choose another folder, or pass --overwrite (overwrite=True)"
    if not is_calibration(directory):
        raise FileExistsError(f"{directory} is not empty, and holds no calibration. {remedy}")
    earlier = read_request(directory).described()
    present = request.described()
    for described in (earlier, present):
        del described["data"]["unused"]
    names = ("scenario", "data", "parameters", "fit_on", "precision", "measures")
    if differing := [name for name in names if earlier[name] != present[name]]:
        raise FileExistsError(
            f"{directory} holds a calibration that differs in its {' and '.join(differing)}. "
            f"{remedy}"
        )
