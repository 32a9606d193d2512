"""The tables of the events in a cell's life: its cycle, volume, changes of type and death."""

import math

from .._storage.description import Description
from . import cycles
from .cycles import Stage
from .definitions import ASYMMETRIC, BREAKDOWN, WAYS, Definition, way_of
from .project import Project

NEVER = 1e12  # minutes
# The mean distance between daughters, in diameters of the mother, by dimension. PhysiCell moves
# them 1.5 radii apart along a random direction in 3D, and in 2D drops the part across the layer.
SEPARATION = {2: 0.75 * math.pi / 4, 3: 0.75}
DYING = {
    "apoptosis": (Stage("apoptotic", 1 / 516, True),),
    "necrosis": (Stage("swelling", math.inf), Stage("lysed", 1 / 86400, True)),
}


def _mean(project: Project, own: Definition, phase: str) -> float:
    """PhysiCell leaves a phase at most once in a step. A mean of 0 skips a phase."""
    for stage in own.cycle:
        if stage.phase == phase:
            rate = project.exit_rate(own, stage)
            return max(1 / rate, project.step) if rate else math.inf
    return 0.0


def cycle(project: Project) -> list[Description]:
    definitions = project.definitions
    if not project.cycles():
        return []
    stages = cycles.in_order({own.name: own.cycle for own in definitions})
    # A `PhasedCycle` needs some type that gets round it, however slowly.
    divides = any(all(project.exit_rate(own, s) for s in own.cycle) for own in definitions)
    longest = math.inf if divides else NEVER

    def phase(stage: Stage) -> Description:
        return {
            "name": stage.phase,
            "mean": project.by_type(lambda own: min(_mean(project, own, stage.phase), longest)),
            "distribution": "fixed" if stage.fixed else "exponential",
        }

    table: Description = {"kind": "PhasedCycle", "phases": list(map(phase, stages))}
    if stages[0].name == cycles.AFTER_DIVISION:
        table["start"] = next(s.phase for s in stages if s.name != cycles.AFTER_DIVISION)
    separation = SEPARATION[len(project.domain.axes)]
    table |= {"restart": True, "separation": separation, "conserve_volume": True}
    fates = project.towards(
        ASYMMETRIC, project.types, lambda own, new: own.asymmetric and new != own.name
    )
    return [table, {"kind": "AsymmetricDivision", "daughter": fates}] if fates else [table]


def changes_of_type(project: Project) -> list[Description]:
    rates = project.towards("change to ", project.types, lambda own, new: new != own.name)
    return [{"kind": "TypeChange", "rates": rates}] if rates else []


def deaths(project: Project) -> list[Description]:
    tables = []
    for way in filter(project.acts, WAYS.values()):
        # All types share one model of each death, so the last definition sets its durations.
        stages: cycles.Cycle = DYING[way]
        last = project.root
        for model in project.root.each("cell_definitions/cell_definition/phenotype/death/model"):
            if way_of(model) == way:
                stages = cycles.with_times(model, stages)
                last = model
        duration = max(1 / stages[-1].rate, project.step) if stages[-1].rate else math.inf
        if way == "necrosis":
            swelling = _time_to_burst(next(d for d in project.definitions if project.acts(way, d)))
            # Where the model is in doubt about the last hours of a cell that stays for weeks, no
            # count or size can tell.
            waits = 1 / stages[0].rate if stages[0].rate else math.inf
            if waits > (swelling if stages[0].fixed else project.step):
                last.refuse("a necrotic cell bursts when it has swollen, and cannot wait longer")
            duration += swelling
        table = {
            "kind": "WayToDie",
            "name": way,
            "rate": project.by_type(way),
            "duration": duration,
        }
        tables.append(table if stages[-1].fixed else table | {"removed_at_random": True})
    return tables


def _time_to_burst(own: Definition) -> float:
    """For a necrotic cell of the usual make-up. It is inf if its solids are gone before."""
    from scipy.optimize import brentq

    nuclear = own["nuclear volume"] / (own["volume"] or 1)
    solids = 1 - own["fluid_fraction"]

    def excess(time: float) -> float:
        volume = own["fluid_fraction"]
        for share, name in ((1 - nuclear, "cytoplasm"), (nuclear, "nucleus")):
            rate = own[f"necrosis {name}_rate"]
            lasted = -math.expm1(-rate * time) / rate if rate else time
            volume += share * solids * (1 + (own["necrosis fluid_rate"] - rate) * lasted)
        return volume - own["necrosis bursts_at"]

    if excess(0) >= 0:
        return 0.0
    late = next((2.0**power for power in range(30) if excess(2.0**power) > 0), None)
    return math.inf if late is None else round(brentq(excess, 0, late))


def volume(project: Project, own_targets: bool) -> list[Description]:
    table: Description = {"kind": "TargetVolume"}
    for key in ("volume", "fluid_rate", "cytoplasm_rate", "nucleus_rate", "fluid_fraction"):
        table[key] = project.by_type(key)
    table["nuclear_fraction"] = project.by_type(
        lambda own: own["nuclear volume"] / (own["volume"] or 1)
    )
    stages = cycles.in_order({own.name: own.cycle for own in project.definitions})
    doubled = [stage.phase for stage in stages if stage.name not in cycles.UNDOUBLED]
    if doubled and cycle(project):
        table["doubled_in"] = doubled
    if own_targets:
        table["own_targets"] = True
    for way in filter(project.acts, WAYS.values()):
        keys = [key for key in BREAKDOWN if way == "necrosis" or "burst" not in key]
        course = {key: project.by_type(f"{way} {key}") for key in keys}
        table.setdefault("dead", []).append({"name": way} | course)
    return [table]
