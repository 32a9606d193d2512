"""Reads a scenario: cells, model, solver and time span in one TOML file."""

import contextlib
import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._api.simulate import simulate
from .._core.arrays import replace
from .._core.checks import is_traced, require, require_choice, suggestion
from .._core.files import PathLike, write_export
from .._core.population.cells import Cells
from .._core.units import NO_UNITS, Units
from .._engine.model import Model
from .._engine.solution import Solution
from .._physicell.translation import is_project, translated
from .._solvers.solver import Solver
from .._storage import description
from .._storage.description import call, require_keys, require_plain_table, require_table
from .._storage.formats import SCENARIO_VERSION, require_version
from .._storage.values import require_shallow
from .._tables.physicell_rules import read_rules
from .._tables.text_rows import guess_encoding
from . import places
from .agents import agents_for, cells_per_agent, model_of_agents
from .conditions import conditions_in
from .first_cells import agent_size, cells_of, dimension_of_agents, located
from .first_fields import with_first_field
from .priors import priors_in

RUN_KEYS = ("t_end", "t_start", "save_every", "save_at", "seed", "window", "until_cells")
TABLES = ("cells", "run", "plot", "units")
TOP_KEYS = ("format_version", "model", "solver", *TABLES, *places.APART)
PLOT_KEYS = ("color", "substance")
MAX_FRAMES = 1_000_000

TomlTable: TypeAlias = dict[str, Any]  # a file may hold anything under any key


@dataclasses.dataclass(frozen=True, repr=False)
class Scenario:
    """A scenario file, as `read_scenario` gives it.

    Attributes:
        model, solver: ready for `simulate`.
        units: the names of its units of length and time.
        text: the file's text, with any values that were changed.
        measures: the formulas under [measures], by their names.
    """

    model: Model
    solver: Solver | None
    # The tables [cells] and [run] as the user wrote them. Their values are checked on use.
    cells: TomlTable
    run: TomlTable
    plot: TomlTable = dataclasses.field(default_factory=dict)  # arguments of `plot.cells`
    units: Units = NO_UNITS
    text: str = ""
    folder: Path = Path()  # from which the text names other files
    measures: dict[str, str] = dataclasses.field(default_factory=dict)

    def make_cells(self) -> Cells:
        """Makes the cells at the start, from the table [cells].

        Returns:
            `Cells`.
        """
        return cells_of(self.cells, self.model.potential, self.run.get("seed", 0))

    @property
    def values(self) -> dict[str, float]:
        """Every number in the file, by the name that `with_values` and `calibrate` take."""
        return places.numbers_in(tomllib.loads(self.text))

    @property
    def parameters(self) -> dict[str, float]:
        """The model's finite `values`, without those that lay out space or steps."""
        return places.numbers_in(tomllib.loads(self.text), places.is_parameter)

    @property
    def conditions(self) -> dict[str, dict[str, Any]]:
        """For each table under [conditions], its values by the names that `with_values` takes."""
        return conditions_in(tomllib.loads(self.text))

    @property
    def suggested(self) -> list[str]:
        """The list `params` under [fit]: the values that the file suggests fitting."""
        return list(tomllib.loads(self.text).get("fit", {}).get("params", []))

    def under(self, condition: str) -> "Scenario":
        """A copy with the values of one of its conditions.

        Args:
            condition: the NAME of a table [conditions."NAME"].

        Returns:
            A new `Scenario`.
        """
        conditions = self.conditions
        if not conditions:
            raise ValueError(f"the scenario has no conditions, so none is named {condition!r}")
        require_choice("condition", condition, conditions)
        return self.with_values(conditions[condition])

    def with_values(self, values: Mapping[str, object]) -> "Scenario":
        """A copy with other values. The text keeps its comments.

        Under `jax.grad` the model takes traced values, and the text then keeps its old ones.

        Args:
            values: by their place in the file, such as {"CellCycle.mean": 20.0}, and in its units.

        Returns:
            A new `Scenario`.
        """
        traced = {name: value for name, value in values.items() if is_traced(value)}
        text = edited(self.text, {name: v for name, v in values.items() if name not in traced})
        return from_text(text, self.folder, traced)

    def simulate(self, **options: Any) -> Solution:
        """Runs it.

        Args:
            options: arguments of `cbm.simulate`, or `save_every`, in place of those under [run].

        Returns:
            A `Solution`.
        """
        run = self.run | {key: value for key, value in options.items() if key in RUN_KEYS}
        if "save_at" in options:
            run.pop("save_every", None)
        if "save_every" in options:
            run.pop("save_at", None)
        settings: TomlTable = {"solver": self.solver, "units": self.units}
        settings |= {key: value for key, value in options.items() if key not in RUN_KEYS}
        changed = dataclasses.replace(self, run=run)
        settings |= changed.options()
        cells = settings.pop("cells") if "cells" in settings else changed.make_cells()
        return simulate(self.model, cells, **settings)

    def save(self, path: PathLike) -> None:
        """Writes the text, such that it still finds the files that it names.

        Args:
            path: of the new file.
        """
        files = places.files_in(tomllib.loads(self.text))
        folder = Path(path).parent.resolve()
        moved = {
            name: Path(os.path.relpath((self.folder / file).resolve(), folder)).as_posix()
            for name, file in files.items()
        }
        write_export(path, edited(self.text, moved).encode())

    def __repr__(self) -> str:
        return f"Scenario({', '.join(f'{name}={value:g}' for name, value in self.values.items())})"

    def options(self) -> TomlTable:
        """The further arguments of `simulate`."""
        run = dict(self.run)
        if "t_end" not in run:
            raise ValueError("there is no end time: give --t-end, or t_end under [run]")
        if "until_cells" in run:
            run["until_cells"] = agents_for(run["until_cells"], agent_size(self.cells))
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
    if path.is_file() and is_project(path):
        return translated(path)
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


def read_scenario(name: PathLike, values: Mapping[str, object] | None = None) -> Scenario:
    """Reads a scenario file.

    Args:
        name: the path of a TOML file or of a PhysiCell project's XML settings, or the name of a
            built-in scenario such as "melanoma".
        values: to use in place of the file's, by their place in it: {"CellCycle.mean": 20.0}. By
            default none.

    Returns:
        A `Scenario`.

    Example:
        >>> scenario = cbm.read_scenario("spheroid", {"CellCycle.mean": 20.0})
        >>> len(scenario.make_cells())
        13
    """
    text = scenario_text(os.fspath(name))
    # A translation names its files from the working directory, where it may be printed and saved.
    folder = Path.cwd() if is_project(Path(name)) else Path(name).parent
    try:
        scenario = from_text(edited(text, values or {}), folder)
        for read in (conditions_in, priors_in):  # which check their names
            read(places.document_of(scenario.text))
        return scenario
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{name} is not valid TOML: {error}. A table of cells goes after --cells"
        ) from error
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def edited(text: str, values: Mapping[str, object]) -> str:
    if not values:
        return text
    import tomlkit

    require_shallow(values)
    document = places.document_of(text)
    with_comments = tomlkit.parse(text)
    for name, value in values.items():
        plain = value.tolist() if hasattr(value, "tolist") else value
        keys, entry = places.change(document, name, plain)
        for target in (document, with_comments):
            places.put(target, keys, entry)
    # tomlkit may start a new table among dotted keys, and the keys below would then fall into it.
    with contextlib.suppress(tomllib.TOMLDecodeError):
        if tomllib.loads(changed := tomlkit.dumps(with_comments)) == document:
            return changed
    return tomlkit.dumps(document)


def from_text(
    text: str, folder: Path = Path(), traced: Mapping[str, object] | None = None
) -> Scenario:
    document = places.document_of(text)
    for name, value in (traced or {}).items():
        places.put(document, *places.change(document, name, value))
    return dataclasses.replace(parse(document, folder), text=text, folder=folder)


def parse(document: TomlTable, folder: Path = Path()) -> Scenario:
    require_keys(document, TOP_KEYS, "the scenario")
    require_version("it", document.get("format_version", 1), SCENARIO_VERSION)
    cells, run, plot, units = (dict(require_table(document.get(n, {}), n)) for n in TABLES)
    require_plain_table(run, RUN_KEYS, "run")
    require_plain_table(plot, PLOT_KEYS, "plot")
    _require_fit(require_table(document.get("fit", {}), "fit"))
    measures = require_table(document.get("measures", {}), "measures")
    for name, text in measures.items():
        if not isinstance(text, str):
            raise ValueError(f"measures.{name} must be a formula in quotes, got {text!r}")
    solver = {"kind": "Multirate"} | require_table(document.get("solver", {}), "solver")
    built = description.build(solver, description.SOLVERS, "solver")
    cells = located(cells, folder)
    model = _model(document.get("model", {}), folder)
    if cells_per_agent(cells) != 1:
        model = model_of_agents(model, agent_size(cells), dimension_of_agents(cells))
    return Scenario(model, built, cells, run, plot, call(Units, units, "units"), measures=measures)


def _require_fit(table: TomlTable) -> None:
    require_keys(table, ["params"], "fit")
    names = table.get("params", [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f'fit.params must be a list such as ["CellCycle.mean"], got {names!r}')


def _model(given: object, folder: Path) -> Model:
    """A file of rules becomes responses, which a stored run then holds itself."""
    table = dict(require_table(given, "model"))
    rules = table.pop("rules", None)
    if isinstance(table.get("events"), list):
        table["events"] = [with_first_field(event, folder) for event in table["events"]]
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
