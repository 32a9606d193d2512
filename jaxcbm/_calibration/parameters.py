"""The values of a scenario that a calibration may change."""

import dataclasses
import math
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .._core.checks import require, require_choice
from .._scenarios import places
from .._scenarios.conditions import with_conditions
from .._scenarios.scenario import Scenario, from_text
from .._trials.wanted import Start, Wanted, entries_of, own_value
from .arms import Arm

# The parameters as the search and the intervals see them: mostly the logarithms of their sizes.
Point: TypeAlias = Float[np.ndarray, " parameters"]
# For "group" and for each column that splits the groups, the fitted groups by their label in it.
Levels: TypeAlias = Mapping[str, Mapping[str, Sequence[str]]]

WIDEST = 1000  # without bounds, the factor by which a parameter may move from its start
EACH = "@"  # as in CellCycle.mean@line


class Parameter(NamedTuple):
    """One number.

    Attributes:
        groups: those in which it acts, if it is not shared by all. Its name then ends in their
            label, as in "CellCycle.mean@WM164".
        scale: for the value at a free curve's knot, the size of the curve. It moves by amounts of
            this, so it may be 0. All others move by factors, and keep the sign of their start.
    """

    name: str
    start: float
    low: float
    high: float
    groups: Sequence[str] = ()
    scale: float = 0.0

    @property
    def place(self) -> str:
        return self.name.partition(EACH)[0] if self.groups else self.name

    @property
    def label(self) -> str:
        return self.name.partition(EACH)[2] if self.groups else ""

    @property
    def curve(self) -> str:
        """The name of the free curve to which it belongs, if any."""
        name = self.place.rpartition("[")[0] + f"{EACH}{self.label}" * bool(self.groups)
        return name if self.scale else ""

    def coordinate(self, value: float) -> float:
        return value / self.scale if self.scale else math.log(abs(value))

    def value(self, coordinate: float) -> float:
        with np.errstate(over="ignore"):
            size = float(np.exp(coordinate))
        return coordinate * self.scale if self.scale else math.copysign(size, self.start)


@dataclasses.dataclass(frozen=True)
class Parameters:
    each: tuple[Parameter, ...]

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.each]

    @property
    def start(self) -> Point:
        return np.array([parameter.coordinate(parameter.start) for parameter in self.each])

    @property
    def box(self) -> Float[np.ndarray, "2 parameters"]:
        """The least and the greatest point."""
        ends = [(p.coordinate(p.low), p.coordinate(p.high)) for p in self.each]
        return np.sort(np.reshape(ends, (-1, 2)), axis=1).T

    @property
    def curves(self) -> dict[str, Bool[np.ndarray, " parameters"]]:
        """The values at the knots of each free curve."""
        names = np.array([parameter.curve for parameter in self.each], object)
        return {name: names == name for name in dict.fromkeys(names) if name}

    def values(self, point: Point) -> dict[str, float]:
        """Rounded, so that the scenario which is written is the very one that was run."""
        pairs = zip(self.each, point, strict=True)
        return {parameter.name: float(f"{parameter.value(u):.6g}") for parameter, u in pairs}

    def acting_in(self, scenario: Scenario, group: str, arm: Arm) -> dict[int, str]:
        """By their numbers, the full names of those that change this group's runs."""
        document = tomllib.loads(scenario.text)
        found = {}
        for k, parameter in enumerate(self.each):
            if group in parameter.groups:
                found[k] = parameter.place
            elif not parameter.groups:
                keys = places.find(document, parameter.place).keys
                found |= {} if arm.sets(keys) else {k: places.full_name(keys)}
        return found

    def applied(self, scenario: Scenario, point: Point) -> Scenario:
        """The values for some groups only are written as conditions."""
        shared = {}
        conditions: dict[str, dict[str, float]] = {}
        for parameter, value in zip(self.each, self.values(point).values(), strict=True):
            if parameter.groups:
                conditions.setdefault(parameter.label, {})[parameter.place] = value
            else:
                shared[parameter.place] = value
        scenario = scenario.with_values(shared)
        if not conditions:
            return scenario
        return from_text(with_conditions(scenario.text, conditions), scenario.folder)


def parameters_of(
    scenario: Scenario, wanted: Wanted, arms: Mapping[str, Arm], levels: Levels
) -> Parameters:
    document = tomllib.loads(scenario.text)
    entries = entries_of(wanted)
    each: list[Parameter] = []
    seen: set[places.Keys] = set()
    for entry, given in entries:
        name, _, column = _split(entry)
        if not column:
            own = list(_numbers_at(scenario, name, given))
            sources = [document] * len(own)
        else:
            require_choice("column after @", column, levels)
            own, sources = [], []
            for label, groups in levels[column].items():
                arm = arms[groups[0]].scenario
                for one in _numbers_at(arm, name, given):
                    own.append(one._replace(name=f"{one.name}{EACH}{label}", groups=tuple(groups)))
                    sources.append(tomllib.loads(arm.text))
        keys = {places.find(s, p.place).keys for s, p in zip(sources, own, strict=True)}
        if keys & seen:
            raise ValueError(f"a parameter is named twice among {[name for name, _ in entries]}")
        seen |= keys
        each += own
    parameters = Parameters(tuple(each))
    parameters.applied(scenario, parameters.start)  # which checks them
    return parameters


def _split(entry: str) -> tuple[str, str, str]:
    """Round the @ before a column. An earlier one would be part of an event's name."""
    return entry.rpartition(EACH) if EACH in entry.rpartition(".")[2] else (entry, "", "")


def _numbers_at(scenario: Scenario, name: str, given: Start) -> Iterator[Parameter]:
    """One, or one for each entry of a list."""
    document = tomllib.loads(scenario.text)
    place = places.find(document, name)
    if place.keys[0] != "model":
        raise ValueError(f"{name} cannot be fitted: only the numbers under [model] can")
    start, low, high = given if isinstance(given, tuple | list) else (given, None, None)
    if not (isinstance(place.value, list) and all(map(places.is_number, place.value))):
        yield _bounded(
            name, own_value(scenario, name, place) if start is None else start, low, high
        )
        return
    starts = place.value if start is None else [start] * len(place.value)
    is_curve = place.keys[-1] == "values" and "Response" in place.names[-2]
    for k, value in enumerate(starts):
        if is_curve:
            yield _at_knot(f"{name}[{k}]", value, low, high, max(map(abs, starts)), min(starts))
        else:
            yield _bounded(f"{name}[{k}]", value, low, high)


def _bounded(name: str, start: float, low: float | None, high: float | None) -> Parameter:
    require(f"the start of {name}", start)
    if start == 0:
        raise ValueError(f"{name} changes by factors, so it cannot start at 0. Give {name}=VALUE")
    least, most = sorted((start / WIDEST, start * WIDEST))
    low = least if low is None or low * start <= 0 < start else low
    high = most if high is None or start < 0 <= high else high
    return _within(name, start, low, high)


def _at_knot(
    name: str, start: float, low: float | None, high: float | None, size: float, least: float
) -> Parameter:
    """`size` and `least` are those of the whole curve at the start."""
    if not size:
        curve = name.rpartition("[")[0]
        raise ValueError(f"a free curve cannot start at 0 throughout. Give its size: {curve}=VALUE")
    low = -WIDEST * size * (least < 0) + 0.0 if low is None else low
    return _within(name, start, low, WIDEST * size if high is None else high)._replace(scale=size)


def _within(name: str, start: float, low: float, high: float) -> Parameter:
    for end in (low, high):
        require(f"a bound of {name}", end)
    if not low <= start <= high or low == high:
        raise ValueError(f"{name} starts at {start:g}, outside its bounds {low:g} and {high:g}")
    return Parameter(name, float(start), float(low), float(high))
