"""The tables for how cells push, crawl, and act on those that they touch."""

import functools
import math

from .._events.responses.response import SUMS
from .._storage.description import Description
from .definitions import AFFINITY, ASYMMETRIC, WAYS, Definition, radius_of
from .project import Project
from .rules import base_of, has_attacks, has_damage, moves, steers, value_name

# Per minute. PhysiCell's wall pushes with 100 · (overlap / radius)² µm per minute. This spring is
# as hard for a cell of the usual size that is pressed with 3 µm per minute.
WALL = 2.0
LONGEST_CRAWL = 0.4  # in diameters, between two updates of a cell's course


def potential(project: Project) -> Description:
    """Two cells' strengths combine by their geometric mean."""
    ruled = [name for name in project.types if project.rules_for(AFFINITY + name)]

    def affinity(own: Definition, other: Definition) -> float:
        """As far as it is the same for all cells of a type."""
        pairs = ((own, other), (other, own))
        return math.sqrt(math.prod(a[AFFINITY + b.name] for a, b in pairs if b.name not in ruled))

    def mean_of(name: str, own: Definition, other: Definition) -> float:
        return math.sqrt(own[f"value of {name}"] * other[f"value of {name}"])

    adhesion = project.by_pair(lambda a, b: mean_of("adhesion", a, b) * affinity(a, b))
    if ruled or project.rules_for("value of adhesion"):
        factors = ["own.adhesion * other.adhesion"] + [
            f"({a}[{'affinity to ' + name!r}] if {b}.type == {name!r} else 1)"
            for name in ruled
            for a, b in (("own", "other"), ("other", "own"))
        ]
        adhesion = {
            "kind": "ByState",
            "function": f"affinity * sqrt({' * '.join(factors)})",
            "params": {"affinity": project.by_pair(affinity)},
        }
    repulsion: object = project.by_pair(lambda a, b: mean_of("repulsion", a, b))
    if project.rules_for("value of repulsion"):
        repulsion = "sqrt(own.repulsion * other.repulsion)"
    return {"kind": "PhysiCell", "c_a": adhesion, "c_r": repulsion, "r_a": project.by_type("range")}


def pressure(project: Project) -> list[Description]:
    """PhysiCell applies its rules once before it has any forces, and so without any pressure.

    In a crowded tissue that lets a few percent of the cells divide, which still shows days later.
    """
    if not any(rule.signal == "pressure" for rule in project.rules):
        return []
    function = f"{SUMS['PhysiCell pressure']} * (own.time >= {project.step:.9g})"
    return [{"kind": "NeighborSum", "name": "pressure", "function": function}]


def values(project: Project) -> list[Description]:
    """Custom variables, and the numbers that rules change though no event offers them."""
    custom = {n: value_name(project, n) for own in project.definitions for n in own.custom}
    ruled = [r.behavior for r in project.rules if r.behavior.startswith("value of ")]
    if any(behavior.startswith(AFFINITY) for behavior in ruled):
        ruled.append("value of adhesion")
    conserved = {custom[name] for own in project.definitions for name in own.conserved}

    def table(name: str) -> Description:
        base = project.by_type(lambda own: base_of(own, f"value of {name}"))
        flags = {"conserved": True} if name in conserved else {}
        return {"kind": "CellValue", "name": name, "base": base} | flags

    names = [*custom.values(), *(behavior.removeprefix("value of ") for behavior in ruled)]
    return list(map(table, dict.fromkeys(names)))


def has_wall(project: Project) -> bool:
    return (project.root / "options/virtual_wall_at_domain_edge").flag()


def walls(project: Project) -> list[Description]:
    lower, upper, *_ = project.domain
    box = {"kind": "Box", "lower": lower, "upper": upper, "stiffness": WALL}
    return [box] if has_wall(project) else []


def leaving(project: Project) -> list[Description]:
    """PhysiCell no longer follows a cell that has left the domain."""
    sides = zip(project.domain.axes, project.domain.lower, project.domain.upper, strict=True)
    where = " or ".join(f"{axis} < {low:.9g} or {axis} > {high:.9g}" for axis, low, high in sides)
    return (
        [] if has_wall(project) else [{"kind": "Remove", "where": where, "max_step": project.step}]
    )


def motility(project: Project) -> list[Description]:
    moving = [own for own in project.definitions if moves(project, own)]
    if not moving:
        return []
    times = {own.name: max(own["persistence"], project.mechanics_step) for own in moving}
    fastest = max(*(own["speed"] for own in moving), *(r.to for r in project.rules_for("speed")), 0)
    diameter = 2 * min(radius_of(own["volume"]) for own in project.definitions)
    # Turns that fall on the substances' exchanges need no steps of their own.
    updates = max(math.ceil(project.step * fastest / (LONGEST_CRAWL * diameter)), 1)
    table = {
        "kind": "Motility",
        "speed": project.by_type(lambda own: own["speed"] if own.name in times else 0.0),
        "persistence": project.by_type(lambda own: times.get(own.name, max(times.values()))),
    }
    ending = {"holds_course": True, "turn_every": project.step / updates}
    return [table | _steering(project, moving) | ending]


def _steering(project: Project, moving: list[Definition]) -> Description:
    for own in moving:
        flat = own.node / "phenotype/motility/options/use_2D"
        if project.domain.thickness is None and flat.flag():
            flat.refuse("in a 3D domain cells cannot be kept to crawl in a plane")
    steering = {own.name for own in moving if steers(project, own)}
    if not steering:
        return {}
    if not (
        gradients := project.root / "microenvironment_setup/options/calculate_gradients"
    ).flag():
        gradients.refuse("it is off, though cells follow gradients. jaxcbm always keeps them new")

    def sensitivity(name: str, own: Definition) -> float:
        if own.name not in steering:
            return 0.0
        if own.follows is not None:
            return own.follows[1] if own.follows[0] == name else 0.0
        return own[f"sensitivity to {name}"]

    towards = {}
    for name in project.substrates:
        weights = project.by_type(functools.partial(sensitivity, name))
        if weights != 0 or project.rules_for(f"sensitivity to {name}"):
            towards[name] = weights
    if not towards:
        return {}
    bias = project.by_type(lambda own: own["bias"] if own.name in steering else 0.0)
    units = project.by_type(lambda own: int(own.weighs_gradients and own.unit_gradients))
    return {"bias": bias, "towards": towards} | ({"unit_gradients": units} if units else {})


def attachments(project: Project) -> list[Description]:
    disabled = (project.root / "options/disable_automated_spring_adhesions").flag()
    if disabled or not project.acts("attachment"):
        return []
    most = int(max(own["attachments"] for own in project.definitions))
    for own in project.definitions:
        if 0 < own["attachments"] < most:
            node = own.node / "phenotype/mechanics/maximum_number_of_attachments"
            node.refuse(f"it must be 0, or {most} as for the other types")

    def stiffness(a: Definition, b: Definition) -> float:
        return math.sqrt(a["spring"] * a[AFFINITY + b.name] * b["spring"] * b[AFFINITY + a.name])

    def formation(a: Definition, b: Definition) -> float:
        """Either cell may make the bond. One that never pulls would only cost time."""
        rate = a["attachment"] * a[AFFINITY + b.name] + b["attachment"] * b[AFFINITY + a.name]
        return rate if a["attachments"] and b["attachments"] and stiffness(a, b) else 0.0

    bonds = {
        "kind": "Bonds",
        "stiffness": project.by_pair(stiffness),
        "rest_length": 0.0,
        "formation_rate": project.by_pair(formation),
        "breakage_rate": project.by_pair(lambda a, b: a["detachment"] + b["detachment"]),
        "max_bonds": most,
        "interval": project.step,
    }
    return [bonds] if most else []


def interactions(project: Project) -> list[Description]:
    shared = {"whole_range": True, "interval": project.step}
    tables: list[Description] = []
    if has_attacks(project):
        attack = {
            "kind": "Attack",
            "rates": project.towards("attack on ", project.types, lambda *_: True),
            "damage": project.by_type("attack damage"),
            "duration": project.by_type(
                lambda d: max(d["attack duration"], project.mechanics_step)
            ),
            "repair": project.by_type("damage repair"),
        }
        tables.append(attack | shared)
    prey = [*project.types, *filter(project.acts, WAYS.values())]
    if meals := project.towards("engulfment of ", prey, lambda *_: True):
        tables.append({"kind": "Engulfment", "rates": meals} | shared)
    return tables


def damage(project: Project) -> list[Description]:
    """What an `Attack` leaves open: damage from within, and its end at a change of type."""
    readers = {rule.type for rule in project.rules if rule.signal == "damage"}
    if not readers or not has_damage(project):
        return []
    formula = "damage"
    params: Description = {}
    state: Description = {} if has_attacks(project) else {"damage": 0.0}
    if project.rules_for("value of damage rate"):
        formula = "damage + dt * cell['damage rate']"
    elif project.acts("value of damage rate"):
        formula = "damage + dt * damage_rate"
        params["damage_rate"] = project.by_type("value of damage rate")
    if not has_attacks(project) and project.acts("damage repair"):
        for rule in project.rules_for("damage repair"):
            (project.root / "cell_rules").refuse(f"{rule.name!r} needs a project with attacks")
        formula = f"({formula}) / (1 + dt * repair_rate)"
        params["repair_rate"] = project.by_type("damage repair")
    function = {"damage": formula}
    if any(project.acts(start + name) for name in readers for start in ("change to ", ASYMMETRIC)):
        function = {"damage": f"({formula}) * (type == last_type)", "last_type": "type"}
        state["last_type"] = -1
    if function == {"damage": "damage"}:
        return []
    table = {"kind": "Rule", "function": function, "state": state, "params": params}
    return [{key: value for key, value in table.items() if value} | {"max_step": project.step}]
