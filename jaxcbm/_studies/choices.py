"""The values that an optimisation may choose, and what they must keep to before any run."""

import copy
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.checks import require
from .._fitting.objective import Vector
from .._scenarios import places
from .._scenarios.scenario import Scenario
from .._trials.wanted import Start, Wanted, entries_of, own_value

MOST = 300  # values, since each step solves a dense problem in all of them
WIDEST = 1000  # without bounds, the factor by which a single value may shrink
CLOSEST = 0.05  # of their usual distance: how near two times of a schedule may come
LONGEST = 0.5  # a step, in units of each value's size
PENALTY = 1000  # on missing a limit, against the length of a step

Totals = str | Mapping[str, float | None] | None


class Choice(NamedTuple):
    """One number. It moves by amounts of about its `scale`, so it may reach 0."""

    name: str
    keys: places.Keys
    start: float
    low: float
    high: float
    scale: float


class Limits(NamedTuple):
    """Linearised at a point. Each must be at most 0."""

    values: Float[np.ndarray, " limits"]
    slopes: Float[np.ndarray, "limits choices"]


class Choices:
    def __init__(self, scenario: Scenario, wanted: Wanted, totals: Totals) -> None:
        self._document = tomllib.loads(scenario.text)
        options = scenario.options()
        self.span = (options.get("t_start", 0.0), options["t_end"])
        self.each = [
            choice
            for name, given in entries_of(wanted)
            for choice in self._numbers_at(scenario, name, given)
        ]
        if not 0 < len(self.each) <= MOST:
            raise ValueError(f"name from 1 to {MOST} values to choose, got {len(self.each)}")
        if len({choice.keys for choice in self.each}) < len(self.each):
            raise ValueError("a value to choose is named twice")
        self.names = [choice.name for choice in self.each]
        self._start, self._low, self._high, self.scale = np.array([c[2:] for c in self.each]).T
        self._times = {c.keys[:-1]: c.scale for c in self.each if c.keys[-2] == "times"}
        self.totals: dict[places.Keys, tuple[str, float]] = {}
        for name, amount in ({totals: None} if isinstance(totals, str) else totals or {}).items():
            keys = places.find(self._document, name).keys
            if not any(choice.keys[: len(keys)] == keys for choice in self.each):
                raise ValueError(f"{name} is to have a total, but none of its values is chosen")
            amount = self._total(keys, self._start) if amount is None else amount
            require(f"the total of {name}", amount, above=0)
            self.totals[keys] = (name, amount)

    def values(self, point: Vector) -> dict[str, float]:
        """Rounded, so that the scenario which is written is the very one that was run."""
        rounded = np.where(np.abs(point) < 1e-9 * self.scale, 0, point)
        return {name: float(f"{x:.8g}") for name, x in zip(self.names, rounded, strict=True)}

    def sizes(self, point: Vector) -> Vector:
        is_single = np.array([not isinstance(choice.keys[-1], int) for choice in self.each])
        return np.where(is_single, np.maximum(np.abs(point), self.scale / 4), self.scale)

    def start(self) -> Vector:
        """The nearest point to the given one that has the totals. Raises if there is none."""
        point = self._nearest(self._start, self._start, None, np.inf)
        for keys, (name, amount) in self.totals.items():
            if abs((nearest := self._total(keys, point)) / amount - 1) > 1e-4:
                raise ValueError(
                    f"the total of {name} cannot be {amount:g} within the bounds of its values. "
                    f"The nearest that was found is {nearest:.4g}"
                )
        if (self._gaps(point) < -1e-6).any():
            raise ValueError("the bounds on a schedule's times leave no room for them to rise")
        return point

    def stepped(self, point: Vector, target: Vector, limits: Limits) -> Vector:
        """As near to the `target` as one step may go."""
        found = self._nearest(point, target, limits, LONGEST)
        holds = (np.abs(self._excess(found)) < 1e-5).all() and (self._gaps(found) > -1e-6).all()
        return found if holds else point

    def _nearest(
        self, point: Vector, target: Vector, limits: Limits | None, longest: float
    ) -> Vector:
        """The unknowns are the move in units of the sizes, and by how much each limit is missed.
        So a limit that one step cannot reach is approached."""
        from scipy import optimize

        sizes = self.sizes(point)
        n = len(point)
        values, slopes = limits or Limits(np.zeros(0), np.zeros((0, n)))
        norms = np.linalg.norm(slopes * sizes, axis=1)
        values, slopes = (a[norms > 0] for a in (values, slopes))
        values, slopes = values / norms[norms > 0], slopes * sizes / norms[norms > 0, None]
        wanted = (target - point) / sizes

        def moved(unknowns: Vector) -> Vector:
            return np.clip(point + sizes * unknowns[:n], self._low, self._high)

        def distance(unknowns: Vector) -> tuple[float, Vector]:
            miss = unknowns[:n] - wanted
            slope = np.concatenate([miss, np.full(len(values), PENALTY)])
            return miss @ miss / 2 + PENALTY * unknowns[n:].sum(), slope

        def room(unknowns: Vector) -> Vector:
            to_limits = unknowns[n:] - values - slopes @ unknowns[:n]
            return np.concatenate([self._gaps(point + sizes * unknowns[:n]), to_limits])

        first = np.concatenate([np.zeros(n), np.maximum(values, 0)])
        ends = np.clip(
            (np.stack([self._low, self._high], 1) - point[:, None]) / sizes[:, None],
            -longest,
            longest,
        )
        constraints = [{"type": "ineq", "fun": room}] * bool(len(room(first)))
        if self.totals:
            constraints.append({"type": "eq", "fun": lambda u: self._excess(point + sizes * u[:n])})
        found = optimize.minimize(
            distance,
            first,
            jac=True,
            method="SLSQP",
            bounds=[*ends, *[(0, None)] * len(values)],
            constraints=constraints,
            options={"ftol": 1e-10, "maxiter": 200},
        )
        return moved(found.x)

    def _at(self, keys: places.Keys, point: Vector) -> Any:
        """What stands at this place, with the values of the `point`."""
        entry: Any = self._document
        for key in keys:
            entry = entry[key]
        holder = {"entry": copy.deepcopy(entry)}
        for choice, value in zip(self.each, point, strict=True):
            if choice.keys[: len(keys)] == keys:
                places.put(holder, ("entry", *choice.keys[len(keys) :]), value)
        return holder["entry"]

    def _total(self, keys: places.Keys, point: Vector) -> float:
        """Of a schedule, its integral over the run. Of a list or a table of numbers, their sum."""
        entry = self._at(keys, point)
        if _is_schedule(entry):
            edges = np.clip(np.append(entry["times"], np.inf), *self.span)
            return float(np.diff(edges) @ np.atleast_1d(entry["values"]))
        numbers = list(entry.values()) if isinstance(entry, Mapping) else np.ravel(entry).tolist()
        if not all(map(places.is_number, numbers)):
            raise ValueError(f"{places.full_name(keys)} has no total. Name a schedule or a list")
        return float(sum(numbers))

    def _excess(self, point: Vector) -> Vector:
        return np.array([self._total(k, point) / own[1] - 1 for k, own in self.totals.items()])

    def _gaps(self, point: Vector) -> Vector:
        """By how much each pair of a schedule's times is further apart than it must be."""
        gaps = (np.diff(self._at(k, point)) / usual - CLOSEST for k, usual in self._times.items())
        return np.concatenate([[], *gaps])

    def _numbers_at(self, scenario: Scenario, name: str, given: Start) -> Iterator[Choice]:
        """One, or one for each entry of a list, or a schedule's times and values."""
        place = places.find(self._document, name)
        if place.keys[0] != "model":
            raise ValueError(f"{name} cannot be chosen: only the numbers under [model] can")
        start, low, high = given if isinstance(given, tuple | list) else (given, None, None)
        if _is_schedule(place.value):  # a start and bounds are those of its values
            yield from self._numbers_at(scenario, f"{name}.values", given)
            yield from self._numbers_at(scenario, f"{name}.times", None)
            return
        if isinstance(place.value, list):
            for k in range(len(place.value)):
                yield from self._numbers_at(scenario, f"{name}[{k}]", given)
            return
        start = own_value(scenario, name, place) if start is None else start
        require(f"the start of {name}", start)
        least, most, scale = self._usual_range(place.keys, start)
        low, high = least if low is None else low, most if high is None else high
        if not low <= start <= high or low == high:
            raise ValueError(f"{name} starts at {start:g}, outside its bounds {low:g} and {high:g}")
        scale = min(scale or np.inf, high - low)
        if np.isinf(scale):
            raise ValueError(f"{name} is 0, so its size is unknown. Give bounds: {name}=:LOW:HIGH")
        yield Choice(name, place.keys, float(start), float(low), float(high), scale)

    def _usual_range(self, keys: places.Keys, start: float) -> tuple[float, float, float]:
        """The bounds and the scale. A value keeps its sign, and a time stays within the run."""
        if not isinstance(keys[-1], int):
            low, high = sorted((start / WIDEST, np.copysign(np.inf, start)))
            return low, high, abs(start)
        others = np.array(places.find(self._document, places.full_name(keys[:-1])).value, float)
        if keys[-2] == "times":
            usual = (self.span[1] - self.span[0]) / max(len(others), 4)
            return min(self.span[0], start), max(self.span[1], start), usual
        size = max(np.abs(others).max(), abs(start))
        return -np.inf if min(others.min(), start) < 0 else 0.0, np.inf, size


def _is_schedule(entry: object) -> bool:
    return isinstance(entry, Mapping) and entry.get("kind") == "Schedule"
