"""From a project's XML file to the text of a scenario, or to one message with all that stops it."""

from collections.abc import Sequence
from pathlib import Path

from .._core.checks import warn, warn_once
from .._storage.description import Description
from .._storage.formats import SCENARIO_VERSION
from .._tables.text_rows import TableError
from . import contacts, life, substrates, writing
from .definitions import ASYMMETRIC, definitions_of
from .first_cells import first_cells
from .project import Project, Rule, domain_of
from .rules import DEAD_SIGNALS, with_rules
from .settings import Node, Problem, root_of

NO_CODE = "jaxcbm reads a PhysiCell project's settings, cells and rules. Its own C++ is not run"
MOST_SHOWN = 50  # problems


def is_project(path: Path) -> bool:
    return path.suffix.lower() == ".xml"


def translated(path: Path) -> str:
    """It names its files by paths that hold wherever `path` does."""
    try:
        root = root_of(path)
        text, notes, occurring = _scenario(root)
    except TableError as error:
        raise ValueError(f"{path}: {error}") from None
    problems = list(dict.fromkeys(root.problems))
    if binding := [p for p in problems if p.type is None or p.type in occurring]:
        raise ValueError(f"{path} cannot be run as it is:{_listed(binding)}")
    warn_once(NO_CODE)
    if problems:
        warn(
            f"{path}: this is left out, since none of the project's cells can get its type. Add no "
            f"cells of such a type:{_listed(problems)}"
        )
    for note in notes:
        warn(f"{note}. They are left out, as in PhysiCell")
    return text


def _listed(problems: Sequence[Problem]) -> str:
    more = f"\n  and {len(problems) - MOST_SHOWN} more" if len(problems) > MOST_SHOWN else ""
    return "".join(f"\n  {problem}" for problem in problems[:MOST_SHOWN]) + more


def _scenario(root: Node) -> tuple[str, list[str], set[str]]:
    """The text, notes on the first cells, and the types that can occur."""
    names = [node.attribute("name") for node in root.each(substrates.VARIABLES)]
    project = Project(
        root,
        domain_of(root / "domain"),
        names,
        definitions_of(root, names),
        (root / "overall/dt_phenotype").positive(6.0),
        (root / "overall/dt_mechanics").positive(0.1),
    )
    if not project.definitions:
        return "", [], set()
    project, without_effect = with_rules(project)
    cells = first_cells(project)
    events = [
        *substrates.substances(project),
        *life.cycle(project),
        *life.deaths(project),
        *life.volume(project, cells.own_volumes),
        *life.changes_of_type(project),
        *contacts.motility(project),
        *contacts.attachments(project),
        *contacts.interactions(project),
        *contacts.pressure(project),
        *contacts.values(project),
        *contacts.damage(project),
        *contacts.leaving(project),
        *(_response(project, rule) for rule in project.rules),
    ]
    groups = cells.table.pop("groups", [])
    thickness = project.domain.thickness
    parts = [
        writing.comment(
            f"The settings, cells and rules of the PhysiCell project {root.file.as_posix()}."
        ),
        f"format_version = {SCENARIO_VERSION}\n",
        writing.table("units", {"length": "µm", "time": "min"}),
        writing.table("cells", cells.table),
        writing.tables("cells.groups", groups),
        writing.table("model", {"thickness": thickness}) if thickness else "",
        writing.table("model.potential", contacts.potential(project)),
        writing.tables("model.external", contacts.walls(project)),
        writing.tables("model.events", events),
        "\n# These rules have no effect with the project's values, and are left out:\n"
        * bool(without_effect),
        *(writing.comment(f"  {name}") for name in without_effect),
        writing.table("solver", {"kind": "Chebyshev"}),
        writing.table("run", _run(project)),
        writing.table("plot", _plot(project)),
    ]
    return "".join(parts), cells.notes, _occurring(project, cells.types)


def _response(project: Project, rule: Rule) -> Description:
    table = {
        "kind": "Response",
        "name": rule.name,
        "type": rule.type,
        "signal": rule.signal,
        "raises" if rule.raises else "lowers": rule.behavior,
        "to": rule.to,
        "half_max": rule.half_max,
        "power": rule.power,
    }
    if rule.signal in DEAD_SIGNALS:
        # PhysiCell's rules see a death one step late, when a quarter of the cell may be gone.
        table["signal"] = f"{rule.signal} * (time_dead >= {project.step:.9g})"
    own = project.definitions[project.types.index(rule.type)]
    for stage in own.cycle:
        # Such a phase has another mean than one over its rate.
        unusual = not 0 < stage.rate <= 1 / project.step
        if rule.behavior == f"{stage.phase} exit" and unusual:
            table["base"] = min(stage.rate, 1e9)
    return table


def _run(project: Project) -> Description:
    root = project.root
    end = (root / "overall/max_time").positive()
    table: Description = {"t_end": end}
    for kind in ("SVG", "full_data"):
        if (root / f"save/{kind}/enable").flag() and (
            every := (root / f"save/{kind}/interval").number()
        ):
            table["save_every"] = every
    # A seed from the clock could not be repeated, so 0 stands for it.
    seeds = [(root / f"{place}/random_seed").text for place in ("user_parameters", "options")]
    seed = next((int(seed) for seed in seeds if seed.isdecimal() and len(seed) < 20), 0)
    return table | {"seed": seed % 2**31, "window": project.step}


def _plot(project: Project) -> Description:
    shown = project.root / "save/SVG/plot_substrate"
    name = (shown / "substrate").text
    substances = (
        [name] if shown.flag("enabled") and name in project.substrates else project.substrates
    )
    return {"color": "type"} | ({"substance": substances[0]} if substances else {})


def _occurring(project: Project, first: set[str]) -> set[str]:
    """Without first cells the user will bring some, of any type."""
    found = set(first or project.types)
    for _ in project.types:
        for own in (own for own in project.definitions if own.name in found):
            starts = ("change to ", ASYMMETRIC) if own.asymmetric else ("change to ",)
            found |= {
                new for new in project.types if any(project.acts(s + new, own) for s in starts)
            }
    return found
