"""What a stored run was asked to do: its run.json."""

import contextvars
import dataclasses
import json
import platform
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.typing import DTypeLike

from .._core.arrays import replace
from .._core.files import RUN_SETTINGS, write_atomically
from .._core.population.cells import Cells
from .._core.units import Units
from .._engine.model import Model
from .._engine.prepare.options import Options
from .._engine.prepare.time_scales import with_event_times
from .._solvers.multirate.solver import Multirate
from .._solvers.solver import Solver
from .._version import __version__
from .description import (
    EVENTS,
    SOLVERS,
    Description,
    build,
    build_model,
    call,
    describe,
    holds_code,
    require_table,
)
from .formats import RUN_VERSION, read_json

OPTIONS = (
    "t_start",
    "t_end",
    "save_at",
    "seed",
    "window",
    "until_cells",
    "step_times",
    "step_unit",
    "open_end",
    "leg",
)
# What every run of format version 1 ran with, and so did not store.
VERSION_1_OPTIONS = {"step_unit": 1.0, "open_end": 1000.0, "leg": 0}


@dataclasses.dataclass(frozen=True)
class Settings:
    versions: dict[str, str]
    precision: str
    type_names: tuple[str, ...]
    model: Description
    solver: Description
    run: Description
    units: Units


def settings_of(
    model: Model, cells: Cells, options: Options, dtype: DTypeLike, units: Units
) -> Settings:
    versions = {"jaxcbm": __version__, "python": platform.python_version()}
    return Settings(
        versions=versions
        | {library.__name__: library.__version__ for library in (jax, jaxlib, np)},
        precision=np.dtype(dtype).name,
        type_names=cells.type_names,
        model=describe(model),
        solver=describe(options.solver or Multirate()),
        run=describe_options(options),
        units=units,
    )


def describe_options(options: Options) -> Description:
    run = {name: getattr(options, name) for name in OPTIONS}
    run["save_at"] = np.atleast_1d(() if options.save_at is None else options.save_at)
    return describe(run)


def write_settings(directory: Path, settings: Settings) -> None:
    content = {"format_version": RUN_VERSION} | dataclasses.asdict(settings)
    write_atomically(
        directory / RUN_SETTINGS, json.dumps(content, indent=1, allow_nan=False).encode()
    )


def read_settings(directory: Path) -> Settings:
    path = directory / RUN_SETTINGS
    if not path.is_file():
        cause = f"it has no {RUN_SETTINGS}" if directory.is_dir() else "there is no such directory"
        if directory.is_file():
            cause = f"it is a file. To draw a table, use: jaxcbm run --cells {directory} --t-end 0"
        raise FileNotFoundError(f"{directory} is not a stored run: {cause}")
    content, version = read_json(path, RUN_VERSION)
    content["units"] = call(Units, require_table(content.get("units", {}), "units"), str(path))
    keys = [field.name for field in dataclasses.fields(Settings)]
    for key in keys:
        if key not in content:
            raise ValueError(f"{path} is damaged: it has no {key!r}")
    if version == 1:
        content["run"] |= VERSION_1_OPTIONS
    content["type_names"] = tuple(content["type_names"])
    return Settings(**{key: content[key] for key in keys})


def stored_model(settings: Settings, given: Model | None) -> Model:
    if given is None:
        _require_no_code("model", settings.model)
        return build_model(settings.model)
    # What the user left open is what the run began with, whatever today's default is.
    given = with_event_times(given, settings.model["events"])
    given = _with_refused_events(given, settings.model["events"])
    _require_same("model", settings.model, given)
    return given


def _with_refused_events(given: Model, stored: list[Description]) -> Model:
    """An event that an earlier release let through can no longer be made by the user, so it comes
    from the stored run, in place of the one given."""
    events = list(given.events)
    for k, description in enumerate(stored[: len(events)]):
        if description != describe(events[k]) and not holds_code(description):
            try:
                # In a fresh context nothing is being resumed, so the event is refused as it is new.
                contextvars.Context().run(build, description, EVENTS, "an event")
            except ValueError:
                events[k] = build(description, EVENTS, "an event")
    return replace(given, events=tuple(events))


def stored_solver(settings: Settings, given: Solver | None) -> Solver:
    if given is None:
        _require_no_code("solver", settings.solver)
        return build(settings.solver, SOLVERS, "solver")
    _require_same("solver", settings.solver, given)
    return given


def _require_no_code(name: str, stored: Description) -> None:
    if holds_code(stored):
        raise ValueError(
            f"this run's {name} holds Python functions or classes, which are not stored. Resume it "
            f"from Python, with cbm.resume(path, {name}={name})"
        )


def _require_same(name: str, stored: Description, given: Model | Solver) -> None:
    described = describe(given)
    differing = [key for key in stored | described if stored.get(key) != described.get(key)]
    if differing:
        raise ValueError(
            f"the {name} differs from the stored run's in {', '.join(differing)}. To change a "
            f"{name}, start a new run from cbm.load(path).final"
        )
