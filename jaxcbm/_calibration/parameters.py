"""The values of a scenario that a calibration may change."""

import dataclasses
import inspect
import math
import tomllib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.checks import require, suggestion
from .._scenarios import places
from .._scenarios.scenario import Scenario
from .._storage import description

# The logarithms of the parameters' sizes, in which the search and the intervals are worked out.
Point: TypeAlias = Float[np.ndarray, " parameters"]
Start: TypeAlias = float | tuple[float | None, float | None, float | None] | None
Wanted: TypeAlias = str | Sequence[str] | Mapping[str, Start]

WIDEST = 1000  # without bounds, the factor by which a parameter may move from its start
KINDS = description.EVENTS | description.POTENTIALS | description.WALLS


class Parameter(NamedTuple):
    name: str
    start: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class Parameters:
    """Each keeps the sign of its start."""

    each: tuple[Parameter, ...]

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.each]

    @property
    def start(self) -> Point:
        return np.log(np.abs([parameter.start for parameter in self.each]))

    @property
    def box(self) -> Float[np.ndarray, "2 parameters"]:
        """The least and the greatest point."""
        ends = np.array([(p.low, p.high) for p in self.each]).reshape(-1, 2)
        return np.sort(np.log(np.abs(ends)), axis=1).T

    def values(self, point: Point) -> dict[str, float]:
        """Rounded, so that the scenario which is written is the very one that was run."""
        with np.errstate(over="ignore"):
            sizes = np.exp(point)
        return {
            parameter.name: float(f"{math.copysign(size, parameter.start):.6g}")
            for parameter, size in zip(self.each, sizes, strict=True)
        }


def parameters_of(scenario: Scenario, wanted: Wanted) -> Parameters:
    if not isinstance(wanted, Mapping):
        entries = [_parsed(entry) for entry in ([wanted] if isinstance(wanted, str) else wanted)]
    else:
        entries = list(wanted.items())
    document = tomllib.loads(scenario.text)
    found = [places.find(document, name) for name, _ in entries]
    if len({place.keys for place in found}) < len(found):
        raise ValueError(f"a parameter is named twice among {[name for name, _ in entries]}")
    each = []
    for (name, given), place in zip(entries, found, strict=True):
        if place.keys[0] != "model":
            raise ValueError(f"{name} cannot be fitted: only the numbers under [model] can")
        start, low, high = given if isinstance(given, tuple | list) else (given, None, None)
        if start is None:
            start = _own_value(scenario, name, place)
        each.append(_bounded(name, start, low, high))
    parameters = Parameters(tuple(each))
    scenario.with_values(parameters.values(parameters.start))  # which checks them
    return parameters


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


def _own_value(scenario: Scenario, name: str, place: places.Place) -> float:
    value = place.value
    if value is None:
        kind = next((KINDS[kind] for kind in place.names[-2] if kind in KINDS), None)
        arguments = inspect.signature(kind).parameters if kind else {}
        if place.keys[-1] not in arguments:
            raise ValueError(f"the scenario has no {name!r}. {suggestion(name, scenario.values)}")
        value = arguments[str(place.keys[-1])].default
    if not places.is_number(value):
        raise ValueError(f"{name} is not one number in the scenario. Give a start: {name}=VALUE")
    return value


def _bounded(name: str, start: float, low: float | None, high: float | None) -> Parameter:
    require(f"the start of {name}", start)
    if start == 0:
        raise ValueError(f"{name} changes by factors, so it cannot start at 0. Give {name}=VALUE")
    least, most = sorted((start / WIDEST, start * WIDEST))
    low = least if low is None or low * start <= 0 < start else low
    high = most if high is None or start < 0 <= high else high
    for end in (low, high):
        require(f"a bound of {name}", end)
    if not low <= start <= high or low == high:
        raise ValueError(f"{name} starts at {start:g}, outside its bounds {low:g} and {high:g}")
    return Parameter(name, float(start), float(low), float(high))
