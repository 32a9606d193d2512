"""Cell definitions, with all that they inherit."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from .._core.checks import suggestion
from .._tables.text_rows import is_number
from .cycles import STANDARD, Cycle, cycle_of
from .settings import Node

MOST_TYPES = 100
WAYS = {"100": "apoptosis", "101": "necrosis"}  # to die, by their codes
# By our name: the element within <phenotype>, and PhysiCell's default.
NUMBERS = {
    "volume": ("volume/total", 2494.0),
    "nuclear volume": ("volume/nuclear", 540.0),
    "fluid_fraction": ("volume/fluid_fraction", 0.75),
    "fluid_rate": ("volume/fluid_change_rate", 0.05),
    "cytoplasm_rate": ("volume/cytoplasmic_biomass_change_rate", 0.0045),
    "nucleus_rate": ("volume/nuclear_biomass_change_rate", 0.0055),
    "value of adhesion": ("mechanics/cell_cell_adhesion_strength", 0.4),
    "value of repulsion": ("mechanics/cell_cell_repulsion_strength", 10.0),
    "range": ("mechanics/relative_maximum_adhesion_distance", 1.25),
    "spring": ("mechanics/attachment_elastic_constant", 0.01),
    "attachment": ("mechanics/attachment_rate", 0.0),
    "detachment": ("mechanics/detachment_rate", 0.0),
    "attachments": ("mechanics/maximum_number_of_attachments", 12.0),
    "speed": ("motility/speed", 1.0),
    "persistence": ("motility/persistence_time", 1.0),
    "bias": ("motility/migration_bias", 0.0),
    "value of damage rate": ("cell_integrity/damage_rate", 0.0),
    "damage repair": ("cell_integrity/damage_repair_rate", 0.0),
}
AFFINITY = "value of affinity to "
# Lists with an entry for each cell type, by the start of our name.
TOWARDS_TYPES = {
    AFFINITY: "mechanics/cell_adhesion_affinities/cell_adhesion_affinity",
    "engulfment of ": "cell_interactions/live_phagocytosis_rates/phagocytosis_rate",
    "attack on ": "cell_interactions/attack_rates/attack_rate",
    "fusion with ": "cell_interactions/fusion_rates/fusion_rate",
    "change to ": "cell_transformations/transformation_rates/transformation_rate",
}
ASYMMETRIC = "asymmetric division to "
EXCHANGES = {
    "secretion": "secretion_rate",
    "target": "secretion_target",
    "uptake": "uptake_rate",
    "export": "net_export_rate",
}
# The element within a death model's <parameters>, and its defaults for apoptosis and necrosis.
BREAKDOWN = {
    "fluid_rate": ("unlysed_fluid_change_rate", 3 / 60, 0.67 / 60),
    "burst_rate": ("lysed_fluid_change_rate", 0.05 / 60, 0.05 / 60),
    "cytoplasm_rate": ("cytoplasmic_biomass_change_rate", 1 / 60, 0.0032 / 60),
    "nucleus_rate": ("nuclear_biomass_change_rate", 0.35 / 60, 0.013 / 60),
    "bursts_at": ("relative_rupture_volume", 2.0, 2.0),
}
# The starts of the numbers that only pass to a definition which names its parent.
NOT_BY_DEFAULT = ("engulfment", "attack on", "fusion", "change to", ASYMMETRIC, "sensitivity to")


@dataclasses.dataclass
class Definition:
    """Its numbers go by our names for behaviours, where a response can change them."""

    name: str
    node: Node
    numbers: dict[str, float]
    cycle: Cycle = STANDARD["0"]
    motile: bool = False
    asymmetric: bool = False
    follows: tuple[str, float] | None = None  # a substrate, and 1 to go up its gradient or -1 down
    weighs_gradients: bool = False  # whether it follows all of them, by its sensitivities
    unit_gradients: bool = False
    custom: dict[str, float] = dataclasses.field(default_factory=dict)
    conserved: frozenset[str] = frozenset()  # of the custom values

    def __getitem__(self, key: str) -> float:
        return self.numbers.get(key, 1.0 if key.startswith(AFFINITY) else 0.0)


def definitions_of(root: Node, substrates: Sequence[str]) -> list[Definition]:
    """In the order of their IDs, by which files of cells and rules may name them."""
    nodes = list(root.each("cell_definitions/cell_definition"))
    names = [node.attribute("name") for node in nodes]
    ids = [node.attribute("ID").strip() or "0" for node in nodes]
    if not 0 < len(nodes) <= MOST_TYPES:
        (root / "cell_definitions").refuse(f"it must hold 1 to {MOST_TYPES} cell definitions")
        return []
    if sorted(ids) != sorted(map(str, range(len(nodes)))):
        (root / "cell_definitions").refuse(f"their IDs must be 0 to {len(nodes) - 1}, each once")
    legacy = (root / "options/legacy_cell_defaults_copy").flag()
    default = _built_in(root)
    done: dict[str, Definition] = {}
    for node, name, number in zip(nodes, names, ids, strict=True):
        if name in done or name in ("", "*", *WAYS.values()):
            node.refuse(f"{name!r} is taken, or cannot name a cell type")
        is_default = name == "default" or number == "0"
        parent = done.get(node.attribute("parent_type"))
        if parent is None:
            parent = default if is_default or legacy else _without_activity(default, substrates)
        own = dataclasses.replace(node, type=name)
        done[name] = _read(own, parent, names, substrates)
        if is_default:
            default = done[name]
    return sorted(done.values(), key=lambda own: ids[names.index(own.name)].zfill(3))


def _built_in(root: Node) -> Definition:
    numbers = {name: default for name, (_, default) in NUMBERS.items()}
    numbers |= {"apoptosis": 0.00319 / 60, "attack damage": 1.0, "attack duration": 30.0}
    for name, (_, *defaults) in BREAKDOWN.items():
        numbers |= {f"{w} {name}": v for w, v in zip(WAYS.values(), defaults, strict=True)}
    return Definition("", root, numbers)


def _without_activity(default: Definition, substrates: Sequence[str]) -> Definition:
    """What a definition gets of the first one, if it names no parent."""
    exchanges = {f"{substrate} {way}" for substrate in substrates for way in EXCHANGES}
    numbers = {
        name: value
        for name, value in default.numbers.items()
        if name not in exchanges and not name.startswith(NOT_BY_DEFAULT)
    }
    numbers["attack damage"] = 1.0
    return dataclasses.replace(
        default, numbers=numbers, motile=False, follows=None, weighs_gradients=False
    )


def _read(
    node: Node, parent: Definition, types: Sequence[str], substrates: Sequence[str]
) -> Definition:
    own = dataclasses.replace(
        parent,
        name=node.attribute("name"),
        node=node,
        numbers=dict(parent.numbers),
        custom=dict(parent.custom),
    )
    phenotype = node / "phenotype"
    for name, (path, _) in NUMBERS.items():
        own.numbers[name] = (phenotype / path).number(own[name])
    for start, path in TOWARDS_TYPES.items():
        for entry in phenotype.each(path):
            if entry.attribute("name") in types:  # PhysiCell passes over other names too
                own.numbers[start + entry.attribute("name")] = entry.number()
    for entry in phenotype.each("secretion/substrate"):
        substrate = _known(entry, entry.attribute("name"), substrates, "substrate")
        for way, tag in EXCHANGES.items():
            name = f"{substrate} {way}"
            own.numbers[name] = (entry / tag).number(own[name], signed=way == "export")
    own.cycle = cycle_of(phenotype / "cycle", own.cycle)
    if (asymmetric := phenotype / "cycle/standard_asymmetric_division").flag("enabled"):
        own.asymmetric = True
        for entry in asymmetric.each("asymmetric_division_probability"):
            target = _known(entry, entry.attribute("name"), types, "cell type")
            own.numbers[ASYMMETRIC + target] = entry.number()
    _read_deaths(own, phenotype / "death", inherits=bool(parent.name))
    _read_equilibrium(own, phenotype / "mechanics/options")
    _read_motility(own, phenotype / "motility/options", substrates)
    _read_interactions(own, phenotype / "cell_interactions")
    _read_custom(own, node / "custom_data")
    _refuse_what_we_lack(own, phenotype, types)
    return own


def _known(node: Node, name: str, known: Sequence[str], kind: str) -> str:
    if name not in known:
        node.refuse(f"there is no {kind} {name!r}. {suggestion(name, known)}")
    return name


def way_of(model: Node) -> str | None:
    """The name of a death model."""
    by_name = {"Apoptosis": "100", "Necrosis": "101"}
    return WAYS.get(model.attribute("code").strip() or by_name.get(model.attribute("name"), ""))


def _read_deaths(own: Definition, death: Node, inherits: bool) -> None:
    """What a first definition leaves out of a model, PhysiCell takes from apoptosis's defaults."""
    for model in death.each("model"):
        way = way_of(model)
        rate = (model / "rate" or model / "death_rate").number(0.0)
        if way is None:
            if rate:
                model.refuse("the ways to die are apoptosis (100) and necrosis (101)")
            continue
        own.numbers[way] = rate
        for name, (tag, of_apoptosis, _) in BREAKDOWN.items():
            key = f"{way} {name}"
            default = own[key] if inherits else of_apoptosis
            own.numbers[key] = (model / f"parameters/{tag}").number(default)


def _read_equilibrium(own: Definition, options: Node) -> None:
    """A distance at which two cells rest replaces the strength of adhesion."""
    for kind, unit in (("relative", 1.0), ("absolute", radius_of(own["volume"]))):
        node = options / f"set_{kind}_equilibrium_distance"
        if node.flag("enabled") and unit and own["range"] > 1:
            distance = min(node.number() / unit, 2) / 2  # in diameters
            ratio = ((1 - distance) / (1 - distance / own["range"])) ** 2
            own.numbers["value of adhesion"] = ratio * own["value of repulsion"]


def radius_of(volume: float) -> float:
    return float((volume * 3 / (4 * math.pi)) ** (1 / 3))


def _read_motility(own: Definition, options: Node, substrates: Sequence[str]) -> None:
    if enabled := options / "enabled":
        own.motile = enabled.flag()
    simple = options / "chemotaxis"
    advanced = options / "advanced_chemotaxis"
    # A definition cannot switch off the chemotaxis that it inherits, only redirect it.
    if simple and ((simple / "enabled").flag() or own.follows):
        substrate = _known(
            simple / "substrate", (simple / "substrate").text, substrates, "substrate"
        )
        own.follows = (substrate, (simple / "direction").number(0.0, signed=True))
        own.weighs_gradients = False
    if (advanced / "enabled").flag():
        own.follows = None
        own.weighs_gradients = True
        own.unit_gradients = (advanced / "normalize_each_gradient").flag()
    for entry in advanced.each("chemotactic_sensitivities/chemotactic_sensitivity"):
        own.numbers[f"sensitivity to {entry.attribute('substrate')}"] = entry.number(signed=True)


def _read_interactions(own: Definition, node: Node) -> None:
    """PhysiCell takes these for 0, and not from the parent, if the element leaves them out."""
    if not node:
        return
    of_any_dead = (node / "dead_phagocytosis_rate").number(0.0)
    for way, tag in (("apoptosis", "apoptotic"), ("necrosis", "necrotic")):
        own.numbers[f"engulfment of {way}"] = (node / f"{tag}_phagocytosis_rate").number(
            of_any_dead
        )
    own.numbers["attack damage"] = (node / "attack_damage_rate").number(0.0)
    own.numbers["attack duration"] = (node / "attack_duration").number(0.0)


def _read_custom(own: Definition, node: Node) -> None:
    for entry in node.each("*"):
        name = entry.tag
        if is_number(entry.text) and "," not in entry.text:  # only C++ reads a vector or a word
            own.custom[name] = entry.number(signed=True)
            own.conserved -= {name}
            own.conserved |= {name} if entry.flag("conserved") else set()


def _is_not_disabled(node: Node) -> bool:
    return node.flag("enabled") or not node.attribute("enabled")


def _refuse_what_we_lack(own: Definition, phenotype: Node, types: Sequence[str]) -> None:
    if intracellular := phenotype / "intracellular":
        intracellular.refuse(
            f"jaxcbm has no intracellular models ({intracellular.attribute('type')})"
        )
    if any(own[f"fusion with {other}"] for other in types):
        (phenotype / "cell_interactions/fusion_rates").refuse("cells cannot fuse in jaxcbm")
    for name, value in own.numbers.items():
        if name.endswith(" export") and value < 0:
            (phenotype / "secretion").refuse(f"the {name} is negative. Give it as an uptake")
    if _is_not_disabled(distributions := own.node / "initial_parameter_distributions"):
        for entry in distributions.each("distribution"):
            if _is_not_disabled(entry):
                behavior = (entry / "behavior").text
                entry.refuse(f"jaxcbm draws no {behavior!r} for each of the first cells")
    limits: Mapping[str, bool] = {
        "volume": own["volume"] > 0,
        "nuclear volume": 0 < own["nuclear volume"] <= own["volume"],
        "fluid_fraction": own["fluid_fraction"] < 1,
        "range": own["range"] >= 1,
        "bias": own["bias"] <= 1 or not own.motile,
    }
    for name, holds in limits.items():
        if not holds:
            (phenotype / NUMBERS[name][0]).refuse(f"{own[name]:g} is outside its range")
