"""Reads a scenario: cells, model, solver and time span in one TOML file."""

import dataclasses
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .. import lattices
from .._core.arrays import replace
from .._core.cells import DEFAULT_RADIUS, Cells
from .._core.checks import require, require_choice, suggestion
from .._engine.model import Model
from .._solvers.solver import Solver
from .._storage import description
from .._storage.description import call, require_keys, require_table
from .._storage.formats import SCENARIO_VERSION, require_version
from .._tables.readers import read_cells
from .._tables.text_rows import guess_encoding

RUN_KEYS = ("t_end", "t_start", "save_every", "save_at", "seed", "window", "until_cells")
MAX_FRAMES = 1_000_000

TomlTable: TypeAlias = dict[str, Any]  # a file may hold anything under any key


@dataclasses.dataclass(frozen=True)
class Scenario:
    model: Model
    solver: Solver | None
    # The tables [cells] and [run] as the user wrote them. Their values are checked on use.
    cells: TomlTable
    run: TomlTable

    def make_cells(self) -> Cells:
        table = dict(self.cells)
        extras = {key: table.pop(key) for key in ("type", "type_names", "drag") if key in table}
        if "file" in table:
            cells = call(read_cells, {"path": table.pop("file")} | table, "cells")
            codes = np.asarray(cells.type)
            types = np.array(cells.type_names, object)[codes] if cells.type_names else codes
            known = {
                "positions": cells.positions,
                "radius": cells.radius,
                "type": types,
                "fixed": cells.fixed,
            }
            return replace(call(Cells, known | extras, "cells"), state=cells.state)
        require_keys(
            table,
            ("lattice", "file", "radius", "n", "counts", "spacing", "dimension", "jitter", "seed"),
            "cells",
        )
        if "lattice" not in table:
            raise ValueError(
                "there are no cells: give --cells FILE, or a file or a lattice under [cells]"
            )
        kind = table.pop("lattice")
        radius = table.pop("radius", DEFAULT_RADIUS)
        require_choice("lattice", kind, lattices.__all__)
        require("cells.radius", radius, above=0)
        table.setdefault("spacing", 2 * radius)
        counts = table.pop("counts", []) if kind != "ball" else []
        try:
            positions = getattr(lattices, kind)(*counts, **table)
        except TypeError as error:
            wanted = "n" if kind in ("ball", "line") else "counts = [...]"
            raise ValueError(
                f"cells: the {kind} lattice takes {wanted} and spacing ({error})"
            ) from error
        return call(Cells, {"positions": positions, "radius": radius} | extras, "cells")

    def options(self) -> TomlTable:
        """The further arguments of `simulate`."""
        run = dict(self.run)
        if "t_end" not in run:
            raise ValueError("there is no end time: give --t-end, or t_end under [run]")
        every = run.pop("save_every", None)
        start = run.get("t_start", 0.0)
        if every is not None:
            for name, value in (("t_start", start), ("t_end", run["t_end"])):
                require(name, value)
            require("save_every", every, above=0)
            frames = (run["t_end"] - start) / every
            if "save_at" in run or frames > MAX_FRAMES:
                raise ValueError(
                    f"save_every excludes save_at, and may give {MAX_FRAMES:,} frames at most"
                )
            # Rounding must neither lose the last frame nor put it after the end.
            run["save_at"] = np.minimum(
                start + every * np.arange(int(frames + 1e-9) + 1), run["t_end"]
            )
        return run


def built_in() -> dict[str, str]:
    """The text of each built-in scenario, by its name."""
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    return {
        f.name.removesuffix(".toml"): f.read_text("utf-8")
        for f in files
        if f.name.endswith(".toml")
    }


def scenario_text(name: str) -> str:
    """The text of the file with this name, or else of the built-in scenario."""
    path = Path(name)
    known = built_in()
    if path.is_file():
        raw = path.read_bytes()
        try:
            return re.sub("\r\n?", "\n", raw.decode(guess_encoding(raw)).lstrip("\ufeff"))
        except UnicodeError as error:
            raise ValueError(f"{name} is not UTF-8 text: {error}") from error
    if name not in known:
        raise FileNotFoundError(
            f"{name!r} is neither a file nor a built-in scenario. {suggestion(name, known)}"
        )
    return known[name]


def read_scenario(name: str) -> Scenario:
    text = scenario_text(name)
    try:
        return parse(tomllib.loads(text), Path(name).parent)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{name} is not valid TOML: {error}. A table of cells goes after --cells"
        ) from error
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def parse(document: TomlTable, folder: Path = Path()) -> Scenario:
    require_keys(document, ("format_version", "cells", "model", "solver", "run"), "the scenario")
    require_version("it", document.get("format_version", 1), SCENARIO_VERSION)
    cells, run = (dict(require_table(document.get(name, {}), name)) for name in ("cells", "run"))
    require_keys(run, RUN_KEYS, "run")
    if "file" in cells:
        cells["file"] = folder / str(cells["file"])
    solver = {"kind": "Multirate"} | require_table(document.get("solver", {}), "solver")
    model = description.build_model(document.get("model", {}))
    return Scenario(model, description.build(solver, description.SOLVERS, "solver"), cells, run)
