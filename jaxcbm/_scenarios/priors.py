"""The table [priors] of a scenario: what is believed of its values before the data are seen."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import require, require_choice
from .._storage.description import require_table
from . import places

KINDS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "factor"),
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
}


class Prior(NamedTuple):
    """`first` and `second` are the two numbers of its kind."""

    kind: str
    first: float
    second: float

    @property
    def support(self) -> tuple[float, float]:
        if self.kind.endswith("uniform"):
            return self.first, self.second
        return 0.0 if self.kind == "lognormal" else -math.inf, math.inf

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Within the support, and up to a constant."""
        if self.kind == "normal":
            return -(((values - self.first) / self.second) ** 2) / 2
        if self.kind == "uniform":
            return np.zeros_like(values)
        logs = np.log(values)
        if self.kind == "loguniform":
            return -logs
        return -logs - ((logs - math.log(self.first)) / math.log(self.second)) ** 2 / 2


def priors_in(document: Mapping[str, Any]) -> dict[places.Keys, Prior]:
    found = {}
    for name, table in _flattened("", require_table(document.get("priors", {}), "priors")):
        try:
            place = places.find(document, name)
            if place.value is None:  # a misspelt name would silently leave the flat prior
                raise ValueError("the scenario gives no such value. Write it under [model] too")
            found[place.keys] = _prior(table)
        except (ValueError, TypeError) as error:
            raise ValueError(f"the prior of {name}: {error}") from error
    return found


def _flattened(start: str, table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Without quotes, TOML reads `Death.rate = {...}` as a table in a table."""
    for key, value in table.items():
        if isinstance(value, Mapping) and any(isinstance(v, Mapping) for v in value.values()):
            yield from _flattened(f"{start}{key}.", value)
        else:
            yield start + key, value


def _prior(given: object) -> Prior:
    table = require_table(given, "it")
    require_choice("kind", table.get("kind"), KINDS)
    kind = table["kind"]
    names = KINDS[kind]
    if set(table) != {"kind", *names}:
        raise ValueError(f"a {kind} prior takes {' and '.join(names)}, got {list(table)}")
    first, second = (table[name] for name in names)
    require(names[0], first, above=0 if kind.startswith("log") else None)
    require(names[1], second, above={"normal": 0, "lognormal": 1}.get(kind, first))
    return Prior(kind, first, second)
