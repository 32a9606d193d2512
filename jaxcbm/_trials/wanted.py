"""The values that a user asks to have changed, each as NAME or NAME=START:LOW:HIGH."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from .._core.checks import suggestion
from .._scenarios import places
from .._scenarios.scenario import Scenario
from .._storage import description

Start: TypeAlias = float | tuple[float | None, float | None, float | None] | None
Wanted: TypeAlias = str | Sequence[str] | Mapping[str, Start]

KINDS = description.EVENTS | description.POTENTIALS | description.WALLS


def entries_of(wanted: Wanted) -> list[tuple[str, Start]]:
    if isinstance(wanted, Mapping):
        return list(wanted.items())
    return [_parsed(entry) for entry in ([wanted] if isinstance(wanted, str) else wanted)]


def _parsed(entry: str) -> tuple[str, Start]:
    name, _, numbers = entry.partition("=")
    parts = numbers.split(":")
    try:
        start, low, high = (
            float(p) if p else None for p in (parts if parts[1:] else [*parts, "", ""])
        )
    except ValueError:
        raise ValueError(
            f"a parameter is given as NAME, NAME=START or NAME=START:LOW:HIGH, got {entry!r}"
        ) from None
    return name.strip(), (start, low, high)


def own_value(scenario: Scenario, name: str, place: places.Place) -> float:
    value: Any = place.value
    if value is None:
        kind = next((KINDS[kind] for kind in place.names[-2] if kind in KINDS), None)
        arguments = inspect.signature(kind).parameters if kind else {}
        if place.keys[-1] not in arguments:
            raise ValueError(f"the scenario has no {name!r}. {suggestion(name, scenario.values)}")
        value = arguments[str(place.keys[-1])].default
    if not places.is_number(value):
        raise ValueError(f"{name} is not one number in the scenario. Give a start: {name}=VALUE")
    return value
