"""`--set KEY=VALUE`."""

import argparse
import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .._core.arrays import replace
from .._engine.solution import Solution
from .._scenarios import scenario as scenarios
from .._scenarios.places import assignments
from .._storage.values import require_values

UNITS = ("units.length", "units.time")
PLOT = ("plot.color", "plot.substance")


def scenario_values(args: argparse.Namespace) -> dict[str, Any]:
    """A file that is named on the command line is found from here, not from the scenario."""
    return {
        name: Path(str(value)).resolve().as_posix() if name.split(".")[-1] == "file" else value
        for name, value in assignments(args.set).items()
    }


def scenario_named(name: str | None, args: argparse.Namespace) -> scenarios.Scenario:
    values = scenario_values(args)
    if name:
        scenario = scenarios.read_scenario(name, values)
    else:
        scenario = scenarios.from_text("").with_values(values)
    # The command line has the last word.
    return (
        scenario if args.condition is None else scenario.under(args.condition).with_values(values)
    )


def allowed_values(args: argparse.Namespace, allowed: Collection[str]) -> dict[str, Any]:
    """For a command that runs no scenario, and so only takes the `allowed` values of one. They are
    returned by their last name."""
    values = {}
    for name, value in assignments(args.set).items():
        if not any(full == name or full.endswith(f".{name}") for full in allowed):
            raise ValueError(
                f"--set {name}: this command can only set {', '.join(allowed)}. For the others, "
                "run a scenario"
            )
        values[name.split(".")[-1]] = value
    require_values(values)
    return values


def with_units(solution: Solution, values: dict[str, Any]) -> Solution:
    names = {name: values[name] for name in ("length", "time") if name in values}
    return replace(solution, units=dataclasses.replace(solution.units, **names))
