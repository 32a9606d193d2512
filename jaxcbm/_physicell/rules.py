"""The project's rules in our names, without those that have no effect."""

import dataclasses
import re

from .._core.checks import suggestion
from .._core.population.cells import RESERVED
from .._tables.physicell_rules import (
    BEHAVIORS,
    SIGNALS,
    RuleRow,
    acts_on_the_dead,
    behaviors_with_the_dead,
    ours,
    rows_of,
    saturation,
)
from .._tables.text_rows import TableError
from .definitions import AFFINITY, ASYMMETRIC, EXCHANGES, WAYS, Definition
from .project import Project, Rule
from .settings import Node

MOST_RULES = 2000
NOTHING = "nothing"  # a signal that is always 0, or a behaviour that only a project's C++ reads
# These come before the names that a file of rules has by itself.
OWN_SIGNALS = {
    r"pressure": "pressure",
    r"contact with (basement membrane|BM|other dead cells?)": NOTHING,
}
OWN_BEHAVIORS = {
    r"apoptosis": "apoptosis",
    r"cell-cell (adhesion|repulsion)": r"value of \1",
    r"adhesive affinity to (.+)": AFFINITY + r"\1",
    r"damage rate": "value of damage rate",
    r"cell-(BM|membrane) (adhesion|repulsion)|phagocytos(e|is of) other dead cells?": NOTHING,
}
DEAD_SIGNALS = ("dead", *(f"dead_by_{way}" for way in WAYS.values()))
MOTILITY = ("speed", "persistence", "bias")
OWN_VALUES = re.compile(
    r"adhesion|repulsion|pressure|affinity.*|damage.*|dead.*|phase.*|time.*|volume|attacking|engulfed|_.*"
    r"|.*_(fraction|gradient)|swelling|burst|activity|weight|key|bond_partners|last_type"
)


def value_name(project: Project, custom: str) -> str:
    """Of a custom variable, which must not be that of another per-cell value."""
    taken = custom in (*RESERVED, *project.substrates) or OWN_VALUES.fullmatch(custom)
    return f"custom:{custom}" if taken else custom


def base_of(own: Definition, behavior: str) -> float:
    """A behaviour's value without any rule."""
    for stage in own.cycle:
        if behavior == f"{stage.phase} exit":
            return stage.rate
    for name, value in own.custom.items():
        if (
            behavior in (f"value of {name}", f"value of custom:{name}")
            and behavior not in own.numbers
        ):
            return value
    return own[re.sub(" release$", " secretion", behavior)]


def with_rules(project: Project) -> tuple[Project, list[str]]:
    """Also the names of the rules that are left out, since they have no effect."""
    found = [pair for node in _rule_sets(project.root) for pair in _translated(project, node)]
    rules = []
    for row, rule in found:
        alike = [r for r, o in found if (o.type, o.behavior) == (rule.type, rule.behavior)]
        rules += _as_applied(project, rule._replace(to=saturation(row, alike)), alike)
    # Without one rule, a signal or behaviour of another may be gone.
    while True:
        project = dataclasses.replace(project, rules=rules)
        rules = [rule for rule in rules if _has_effect(project, rule)]
        if rules == project.rules:
            break
    kept = {rule.name.removesuffix(" when dead") for rule in rules}
    for _, rule in found:
        own = project.definitions[project.types.index(rule.type)]
        if rule.behavior == "bias" and rule.to < 1 and own.motile and _is_aimless(project, own):
            (own.node / "phenotype/motility/migration_bias").refuse(
                f"a bias of 1 without chemotaxis stops the cells, and {rule.name!r} cannot end that"
            )
    return project, [rule.name for _, rule in found if rule.name not in kept]


def _rule_sets(root: Node) -> list[Node]:
    return [node for node in root.each("cell_rules/rulesets/ruleset") if node.flag("enabled")]


def _translated(project: Project, node: Node) -> list[tuple[RuleRow, Rule]]:
    file = node.named_file()
    try:
        rows = [] if file is None else rows_of(file)
    except TableError as error:
        node.refuse(str(error))
        return []
    if len(rows) > MOST_RULES:
        node.refuse(f"it has more than the limit of {MOST_RULES:,} rules")
        return []
    found = []
    for row in rows:
        own = next((own for own in project.definitions if own.name == row.type), None)
        place = f"{node.place}, line {row.line} of {file and file.name}"
        line = dataclasses.replace(node, place=place, type=row.type if own else None)
        if own is None:
            line.refuse(
                f"there is no cell type {row.type!r}. {suggestion(row.type, project.types)}"
            )
            continue
        before = len(node.problems)
        signal = _signal(project, row.signal, line)
        behavior = _behavior(project, own, row.behavior, line)
        if min(row.half_max, row.power) <= 0:
            line.refuse("its half-max and its Hill power must be above 0")
        if row.to < 0 and not re.match("sensitivity to|value of", behavior):
            line.refuse(f"{row.behavior!r} cannot be negative")
        if row.for_dead and acts_on_the_dead(re.sub(".+ exit$", "division", behavior)):
            line.refuse(f"a rule cannot change the {row.behavior!r} of dead cells")
        if row.base is not None:
            line.refuse(
                "it has a base value, which this version of PhysiCell keeps in the XML file"
            )
        verb = "increases" if row.raises else "decreases"
        name = f"{row.type}: {row.signal} {verb} {row.behavior}"
        numbers = (row.to, row.half_max, row.power, row.for_dead)
        if len(node.problems) == before:
            found.append((row, Rule(name, row.type, signal, row.raises, behavior, *numbers)))
    return found


def _custom_names(project: Project) -> list[str]:
    return list(dict.fromkeys(name for own in project.definitions for name in own.custom))


def _by_names(project: Project, text: str) -> str:
    """With the name of any type or custom variable that it gives by number."""
    for pattern, names, start in (
        (r"cell type (\d+)$", project.types, ""),
        (r"^custom (\d+)$", _custom_names(project), "custom:"),
    ):
        if (found := re.search(pattern, text)) and int(found[1]) < len(names):
            text = text[: found.start()] + start + names[int(found[1])]
    return text


def _custom(project: Project, text: str) -> str | None:
    """Our name for the custom variable that the text stands for, if any."""
    found = re.fullmatch("custom: ?(.+)", text)
    return value_name(project, found[1]) if found and found[1] in _custom_names(project) else None


def _signal(project: Project, given: str, line: Node) -> str:
    text = _by_names(project, given)
    if text in project.substrates:
        return text
    signal = _custom(project, text) or ours(text, OWN_SIGNALS) or ours(text, SIGNALS)
    known = [
        *(NOTHING, "pressure", "volume", "time", "damage", "attacking", *DEAD_SIGNALS),
        *("living neighbors", "dead neighbors", *(f"neighbors dead by {w}" for w in WAYS.values())),
        *(f"neighbors of type {name}" for name in project.types),
        *(f"{name} gradient" for name in project.substrates),
    ]
    if signal is None:
        line.refuse(f"jaxcbm lacks the signal {given!r}")
    elif signal not in known and not _custom(project, text):
        line.refuse(f"there is no signal {given!r}. {suggestion(given, project.substrates)}")
    return signal or NOTHING


def _behavior(project: Project, own: Definition, given: str, line: Node) -> str:
    text = _by_names(project, given)
    if phase := re.fullmatch(r"cycle entry|exit from cycle phase ([0-5])", text):
        index = int(phase[1] or 0)
        return f"{own.cycle[index].phase} exit" if index < len(own.cycle) else NOTHING
    if custom := _custom(project, text):
        if any(value_name(project, n) == custom for d in project.definitions for n in d.conserved):
            line.refuse(f"a rule cannot set {given!r}, since it is conserved")
        return f"value of {custom}"
    behavior = ours(text, OWN_BEHAVIORS) or ours(text, BEHAVIORS)
    towards_types = (AFFINITY, ASYMMETRIC, "change to ", "attack on ", "engulfment of ")
    known = [
        *(NOTHING, *WAYS.values(), *MOTILITY, "attack damage", "damage repair"),
        *("value of adhesion", "value of repulsion", "value of damage rate"),
        *(f"engulfment of {way}" for way in WAYS.values()),
        *(start + name for start in towards_types for name in project.types),
        *(f"sensitivity to {name}" for name in project.substrates),
        *(f"{name} {way}" for name in project.substrates for way in EXCHANGES),
    ]
    if behavior is None:
        line.refuse(f"jaxcbm lacks the behavior {given!r}")
    elif behavior not in known:
        line.refuse(f"the behavior {given!r} names no substrate, cell type or custom variable")
    return behavior or NOTHING


def _as_applied(project: Project, rule: Rule, alike: list[RuleRow]) -> list[Rule]:
    """PhysiCell leads a behaviour to its saturation, on whichever side of the base that lies.

    Only if rules act both ways does it keep the two saturations on their own sides.
    """
    own = project.definitions[project.types.index(rule.type)]
    base = base_of(own, rule.behavior)
    highest = max((row.to for row in alike if row.raises), default=None)
    if highest is not None and not all(row.raises for row in alike):
        to = max(rule.to, base) if rule.raises else min(rule.to, base)
        undoes = not rule.raises and highest > base
        rule = rule._replace(to=to)
    else:
        undoes = False
        rule = rule._replace(raises=rule.to > base)
    if rule.to == base and not undoes and not (rule.for_dead and base):
        return []
    if rule.behavior == "persistence":
        rule = rule._replace(to=max(rule.to, project.mechanics_step))
    living, *dead = behaviors_with_the_dead(rule.behavior, rule.for_dead)
    when_dead = [rule._replace(name=f"{rule.name} when dead", behavior=b) for b in dead]
    changes_living = rule.signal not in DEAD_SIGNALS and (rule.to != base or undoes)
    return [rule] * changes_living + when_dead


def has_attacks(project: Project) -> bool:
    return any(project.acts(f"attack on {name}") for name in project.types)


def has_damage(project: Project) -> bool:
    return has_attacks(project) or project.acts("value of damage rate")


def _has_effect(project: Project, rule: Rule) -> bool:
    own = project.definitions[project.types.index(rule.type)]
    if _only_undoes(own, rule) and not any(r.raises for r in project.rules_for(rule.behavior, own)):
        return False
    dies = {way: project.acts(way) for way in WAYS.values()}
    reads_damage = any(other.signal == "damage" for other in project.rules)
    signals = {
        NOTHING: False,
        "damage": has_damage(project),
        "attacking": has_attacks(project),
        **dict.fromkeys(("dead", "dead neighbors"), any(dies.values())),
        **{start + way: dies[way] for way in dies for start in ("dead_by_", "neighbors dead by ")},
    }
    behaviors = {
        NOTHING: False,
        "speed": own.motile and not _is_aimless(project, own),
        "persistence": moves(project, own),
        "bias": steers(project, own),
        "attack damage": has_attacks(project),
        "damage repair": has_attacks(project) or has_damage(project) and reads_damage,
        **{f"{stage.phase} exit": project.cycles() for stage in own.cycle},
        f"change to {own.name}": False,
        **{ASYMMETRIC + name: own.asymmetric and name != own.name for name in project.types},
        **{f"engulfment of {way}": dies[way] for way in dies},
    }
    for name in project.substrates:
        behaviors[f"sensitivity to {name}"] = own.weighs_gradients and steers(project, own)
        behaviors[f"{name} release"] = any(dies.values())
    return signals.get(rule.signal, True) and behaviors.get(rule.behavior, True)


def _only_undoes(own: Definition, rule: Rule) -> bool:
    """Whether it leads back to the base. For the dead that counts, since they start from 0."""
    base = base_of(own, rule.behavior)
    revives = rule.behavior.endswith(" release") and base > 0
    return not rule.raises and rule.to >= base and not revives


def _has_aim(project: Project, own: Definition) -> bool:
    if own.follows is not None:
        return own.follows[1] != 0
    weighs = any(project.acts(f"sensitivity to {name}", own) for name in project.substrates)
    return own.weighs_gradients and weighs


def _is_aimless(project: Project, own: Definition) -> bool:
    """A cell that is wholly biased, but towards nothing, stands still."""
    return own["bias"] == 1 and not _has_aim(project, own)


def moves(project: Project, own: Definition) -> bool:
    return own.motile and project.acts("speed", own) and not _is_aimless(project, own)


def steers(project: Project, own: Definition) -> bool:
    """Whether it follows any gradient."""
    return moves(project, own) and _has_aim(project, own) and project.acts("bias", own)
