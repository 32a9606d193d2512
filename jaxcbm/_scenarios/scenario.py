"""Reads a scenario: cells, model, solver and time span in one TOML file."""

import dataclasses
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._core.arrays import replace
from .._core.cells import Cells
from .._core.checks import require, suggestion
from .._engine.model import Model
from .._solvers.solver import Solver
from .._storage import description
from .._storage.description import call, require_keys, require_table
from .._storage.formats import SCENARIO_VERSION, require_version
from .._tables.physicell_rules import read_rules
from .._tables.text_rows import guess_encoding
from .first_cells import cells_of, located

RUN_KEYS = ("t_end", "t_start", "save_every", "save_at", "seed", "window", "until_cells")
TABLES = ("cells", "run", "plot")
MAX_FRAMES = 1_000_000

TomlTable: TypeAlias = dict[str, Any]  # a file may hold anything under any key


@dataclasses.dataclass(frozen=True)
class Scenario:
    model: Model
    solver: Solver | None
    # The tables [cells] and [run] as the user wrote them. Their values are checked on use.
    cells: TomlTable
    run: TomlTable
    plot: TomlTable = dataclasses.field(default_factory=dict)  # arguments of `plot.cells`

    def make_cells(self) -> Cells:
        return cells_of(self.cells)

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
    require_keys(document, ("format_version", "model", "solver", *TABLES), "the scenario")
    require_version("it", document.get("format_version", 1), SCENARIO_VERSION)
    cells, run, plot = (dict(require_table(document.get(name, {}), name)) for name in TABLES)
    require_keys(run, RUN_KEYS, "run")
    require_keys(plot, ("color", "substance"), "plot")
    solver = {"kind": "Multirate"} | require_table(document.get("solver", {}), "solver")
    built = description.build(solver, description.SOLVERS, "solver")
    return Scenario(
        _model(document.get("model", {}), folder), built, located(cells, folder), run, plot
    )


def _model(given: object, folder: Path) -> Model:
    """A file of rules becomes responses, which a stored run then holds itself."""
    table = dict(require_table(given, "model"))
    rules = table.pop("rules", None)
    model = description.build_model(table)
    if rules is None:
        return model
    options = dict(require_table(rules, "model.rules"))
    if "file" not in options:
        raise ValueError("model.rules needs a value for 'file'")
    path = folder / str(options.pop("file"))
    bases = require_table(options.pop("base", {}), "model.rules.base")
    base = {name: description.argument(value, "model.rules.base") for name, value in bases.items()}
    responses = call(read_rules, {"path": path, "base": base} | options, "model.rules")
    return replace(model, events=(*model.events, *responses))
