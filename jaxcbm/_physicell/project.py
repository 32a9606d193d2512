"""A project as far as it has been read, with what the tables of a scenario ask of it."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from .._storage.description import DEFAULT, Description
from .cycles import Stage
from .definitions import Definition
from .settings import Node

FEWEST_VOXELS = 3  # along an axis: one between two that may be held


class Domain(NamedTuple):
    """In µm, with an entry for each axis of the run."""

    lower: list[float]
    upper: list[float]
    spacing: list[float]
    thickness: float | None  # of the one layer of voxels in 2D

    @property
    def axes(self) -> str:
        return "xyz"[: len(self.lower)]

    @property
    def voxels(self) -> list[int]:
        """The last along an axis may reach beyond the domain."""
        sides = zip(self.lower, self.upper, self.spacing, strict=True)
        return [math.ceil(min((high - low) / width, 1e18) - 1e-9) for low, high, width in sides]


class Rule(NamedTuple):
    """In our names, and with the saturation that PhysiCell ends up with."""

    name: str
    type: str
    signal: str
    raises: bool
    behavior: str
    to: float
    half_max: float
    power: float
    for_dead: bool


@dataclasses.dataclass(frozen=True)
class Project:
    root: Node
    domain: Domain
    substrates: list[str]
    definitions: list[Definition]
    step: float  # between two updates of the phenotype, in minutes
    mechanics_step: float
    rules: list[Rule] = dataclasses.field(default_factory=list)  # those that have an effect

    @property
    def types(self) -> list[str]:
        return [own.name for own in self.definitions]

    def rules_for(self, behavior: str, own: Definition | None = None) -> list[Rule]:
        rules = (rule for rule in self.rules if rule.behavior == behavior)
        return [rule for rule in rules if own is None or rule.type == own.name]

    def acts(self, behavior: str, own: Definition | None = None) -> bool:
        """Whether it can be other than 0, in one type or in any."""
        definitions = self.definitions if own is None else [own]
        return any(d[behavior] for d in definitions) or bool(self.rules_for(behavior, own))

    def exit_rate(self, own: Definition, stage: Stage) -> float:
        """The rate by which a phase gets its mean. If that is 0, a rule's saturation stands in."""
        rules = self.rules_for(f"{stage.phase} exit", own)
        return stage.rate or max((rule.to for rule in rules), default=0.0)

    def cycles(self) -> bool:
        """Whether any cell can leave its first phase."""
        return any(self.exit_rate(own, own.cycle[0]) for own in self.definitions)

    def by_type(self, value: str | Callable[[Definition], float]) -> float | Description:
        """One of the definitions' numbers by its name, or a function of each."""
        of = (lambda own: own[value]) if isinstance(value, str) else value
        return by_type({own.name: of(own) for own in self.definitions})

    def by_pair(self, value: Callable[[Definition, Definition], float]) -> float | Description:
        definitions = self.definitions
        pairs = {
            (a.name, b.name): value(a, b)
            for k, a in enumerate(definitions)
            for b in definitions[k:]
        }
        usual = _most_common(pairs.values())
        table: Description = {}
        for (a, b), own in pairs.items():
            if own != usual:
                table.setdefault(a, {})[b] = own
        return {DEFAULT: usual} | table if table else usual

    def towards(
        self, start: str, targets: Iterable[str], among: Callable[[Definition, str], bool]
    ) -> Description:
        """For each type, its rates towards those targets on which it can act."""
        table: Description = {}
        for target in targets:
            for own in self.definitions:
                if self.acts(start + target, own) and among(own, target):
                    table.setdefault(own.name, {})[target] = own[start + target]
        return table


def by_type(values: Mapping[str, float]) -> float | Description:
    """As short as a scenario can say it."""
    usual = _most_common(values.values())
    others = {name: value for name, value in values.items() if value != usual}
    if not others:
        return usual
    return dict(values) if len(others) == len(values) - 1 else {DEFAULT: usual} | others


def _most_common(values: Iterable[float]) -> float:
    return collections.Counter(values).most_common(1)[0][0]


def domain_of(node: Node) -> Domain:
    flat = (node / "use_2D").flag()
    axes = "xy" if flat else "xyz"
    domain = Domain(
        [(node / f"{axis}_min").number(signed=True) for axis in axes],
        [(node / f"{axis}_max").number(signed=True) for axis in axes],
        [(node / f"d{axis}").positive() for axis in axes],
        (node / "dz").positive() if flat else None,
    )
    for axis, count in zip(axes, domain.voxels, strict=True):
        if node and count < FEWEST_VOXELS:
            remedy = ", or use_2D" if axis == "z" else ""
            node.refuse(f"it needs at least {FEWEST_VOXELS} voxels along {axis}{remedy}")
    return domain
