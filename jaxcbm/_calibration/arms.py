"""The scenario of each group of the data, with the values that its conditions give it."""

import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import warn
from .._measurements.groups import JOINT
from .._measurements.reader import Observations, Setting
from .._scenarios import places
from .._scenarios.scenario import Scenario


class Arm(NamedTuple):
    """One arm of an experiment.

    Attributes:
        values: those that differ from the scenario's, by their names.
        keys: the places of those, which a shared parameter must leave alone.
    """

    scenario: Scenario
    values: dict[str, Any]
    keys: tuple[places.Keys, ...]

    def sets(self, keys: places.Keys) -> bool:
        return any(keys[: len(own)] == own for own in self.keys)


def group_names(data: Observations) -> list[str]:
    return list(dict.fromkeys(data.group or [""]))


def names_for(group: str) -> list[str]:
    """All that a group goes by, the most general first: "WM164 / 2%" is also "WM164" and "2%"."""
    return list(dict.fromkeys([*group.split(JOINT), group]))


def arms_of(scenario: Scenario, data: Observations) -> dict[str, Arm]:
    conditions = scenario.conditions
    groups = group_names(data)
    _check_names(conditions, groups)
    document = tomllib.loads(scenario.text)
    labels = np.array(data.group or [""] * len(data.time))
    arms = {}
    for group in groups:
        values: dict[str, Any] = {}
        for name in names_for(group):
            values |= conditions.get(name, {})
        rows = np.flatnonzero(labels == group).tolist()
        for name, column in data.settings.items():
            values |= _from_column(scenario, name, data.time[rows], [column[k] for k in rows])
        try:
            own = scenario.with_values(values) if values else scenario
        except ValueError as error:
            raise ValueError(f"in the group {group!r}: {error}") from error
        keys = tuple(places.change(document, name, 0)[0] for name in values)
        arms[group] = Arm(own, values, keys)
    return arms


def _check_names(conditions: Mapping[str, object], groups: Sequence[str]) -> None:
    """A group whose name is spelt a little otherwise would silently run untreated."""
    used = {name for group in groups for name in names_for(group)}
    spare = [name for name in conditions if name not in used]
    plain = [group for group in groups if group and not conditions.keys() & set(names_for(group))]
    for name in spare:
        for other in used:
            if "".join(name.casefold().split()) == "".join(other.casefold().split()):
                raise ValueError(
                    f"the data's group {other!r} looks like the scenario's condition {name!r}. "
                    "Spell them the same"
                )
    if spare and plain:
        warn(
            f"the scenario has no conditions for the groups {plain}, which so run with its own "
            f"values. It has conditions for {spare}"
        )


def _from_column(
    scenario: Scenario, name: str, times: np.ndarray, settings: Sequence[Setting]
) -> dict[str, Any]:
    """One value, or a schedule if it changes with time. Empty rows keep the value before them."""
    given = sorted((t, own) for t, own in zip(times, settings, strict=True) if own is not None)
    changes = [pair for k, pair in enumerate(given) if not k or pair[1] != given[k - 1][1]]
    if not changes:
        return {}
    if len(changes) > 1:
        start = min(changes[0][0], scenario.run.get("t_start", 0.0))
        steps = [float(start), *(float(t) for t, _ in changes[1:])]
        schedule = {"kind": "Schedule", "times": steps, "values": [own for _, own in changes]}
        if places.find(tomllib.loads(scenario.text), name).keys[-1] != "boundary":
            raise ValueError(
                f"{name} changes with time within a group, which only a substance's boundary can. "
                "If those rows are different experiments, give them different groups"
            )
        return {name: schedule}
    value = changes[0][1]
    if isinstance(value, str):
        return places.assignments([f"{name}={value}"])
    # A table cannot tell 5000 from 5000.0, but a count must be whole.
    return {name: int(value) if value.is_integer() and abs(value) < 2**31 else value}
