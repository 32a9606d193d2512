"""PhysiCell's cycle models, and the one `PhasedCycle` that holds those of all types."""

import dataclasses
import math
from collections.abc import Mapping

from .settings import Node


@dataclasses.dataclass(frozen=True)
class Stage:
    """A phase of one type's cycle."""

    name: str
    rate: float  # at which cells leave it, per minute
    fixed: bool = False  # whether it takes just one over that rate, and not a random time

    @property
    def phase(self) -> str:
        """Our name for it. A `Phase` has one distribution for all types."""
        return f"{self.name} (fixed)" if self.fixed else self.name


Cycle = tuple[Stage, ...]
_KI67_NEGATIVE = 1 / (4.59 * 60)
_KI67_POSITIVE = 1 / (15.5 * 60)
_LIVE = (Stage("Live", 0.0432 / 60),)
STANDARD: dict[str, Cycle] = {
    "0": (
        Stage("Ki67-", 1 / (3.62 * 60)),
        Stage("Ki67+ premitotic", 1 / (13 * 60), True),
        Stage("Ki67+ postmitotic", 1 / (2.5 * 60), True),
    ),
    "1": (Stage("Ki67-", _KI67_NEGATIVE), Stage("Ki67+", _KI67_POSITIVE, True)),
    "2": (Stage("G0/G1", 0.00324), Stage("S", 0.00208), Stage("G2/M", 0.00333)),
    "3": _LIVE,
    "4": _LIVE,
    "5": _LIVE,
    "6": (Stage("G0/G1", 0.00335), Stage("S", 0.00208), Stage("G2", 0.00417), Stage("M", 0.0167)),
    "7": (Stage("Quiescent", _KI67_NEGATIVE), Stage("Cycling", _KI67_POSITIVE, True)),
}
# Our cells divide at the end of the last phase, so the one that follows division comes first.
AFTER_DIVISION = "Ki67+ postmitotic"
UNDOUBLED = (AFTER_DIVISION, "Live", "Ki67-", "Quiescent", "G0/G1")
ORDER = (*UNDOUBLED, "Ki67+ premitotic", "Ki67+", "Cycling", "S", "G2", "G2/M", "M")


def cycle_of(node: Node, inherited: Cycle) -> Cycle:
    """The same model as the parent's keeps its rates, but not which phases are fixed."""
    code = node.attribute("code").strip()
    if not code:  # PhysiCell only chooses a model by its code
        return with_times(node, inherited)
    if code not in STANDARD:
        node.refuse(f"{code[:40]!r} is the code of no standard cycle model")
        return inherited
    cycle = STANDARD[code]
    if [stage.name for stage in cycle] == [stage.name for stage in inherited]:
        pairs = zip(cycle, inherited, strict=True)
        cycle = tuple(dataclasses.replace(own, rate=old.rate) for own, old in pairs)
    return with_times(node, cycle)


def with_times(node: Node, stages: Cycle) -> Cycle:
    """With the rates or durations in this element, of a cycle or a way to die."""
    changed = list(stages)
    rates = [*node.each("phase_transition_rates/rate"), *node.each("transition_rates/rate")]
    given = [(entry, "start_index", entry.number()) for entry in rates]
    for entry in node.each("phase_durations/duration"):
        # Studio writes "inf" for the duration of a phase whose rate is 0.
        time = math.inf if entry.text.lower() == "inf" else entry.number()
        given.append((entry, "index", 1 / time if time else math.inf))
    for entry, key, rate in given:
        index = entry.attribute(key).strip() or "0"
        if index not in map(str, range(len(stages))):
            entry.refuse(f"its model has the phases 0 to {len(stages) - 1}")
        else:
            changed[int(index)] = Stage(stages[int(index)].name, rate, entry.flag("fixed_duration"))
    return tuple(changed)


def in_order(cycles: Mapping[str, Cycle]) -> list[Stage]:
    """One stage for each phase that any type has."""
    stages = {stage.phase: stage for cycle in cycles.values() for stage in cycle}
    return sorted(stages.values(), key=lambda stage: (ORDER.index(stage.name), stage.fixed))
