"""The table [cells]: those that PhysiCell's template places at random, and those of a file."""

import dataclasses
import math
from pathlib import Path

from .._storage.description import DEFAULT, Description
from .._tables.physicell_rules import BEHAVIORS, ours
from .._tables.text_rows import HEAD, MAX_ROWS, TableError, is_number, open_rows
from .definitions import radius_of
from .project import Project
from .rules import OWN_BEHAVIORS, value_name
from .settings import Node

MOVABLE = ("is_movable", "is movable", "movable")  # as all cells are here


@dataclasses.dataclass
class FirstCells:
    table: Description
    types: set[str] = dataclasses.field(default_factory=set)
    own_volumes: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)  # on rows that are left out


def first_cells(project: Project) -> FirstCells:
    radius = project.by_type(lambda own: radius_of(own["volume"]))
    table: Description = {"type_names": project.types}
    table["radius"] = radius if isinstance(radius, dict) else {DEFAULT: radius}
    found = FirstCells(table)
    groups = []
    node = project.root / "user_parameters/number_of_cells"
    count = int(node.number(0.0))
    if count * len(project.types) > MAX_ROWS:
        node.refuse(f"it gives more than the limit of {MAX_ROWS:,} cells")
    if count:
        box = {"lower": project.domain.lower, "upper": project.domain.upper}
        groups += [{"type": name, "lattice": "random", "n": count} | box for name in project.types]
        found.types |= set(project.types)
    node = project.root / "initial_conditions/cell_positions"
    if node.flag("enabled") and (file := node.named_file()):
        try:
            groups += _of_file(project, node, file, found)
        except TableError as error:
            node.refuse(f"{file}: {error}")
    table |= {"groups": groups} if len(groups) > 1 else groups[0] if groups else {}
    return found


def _of_file(project: Project, node: Node, file: Path, found: FirstCells) -> list[Description]:
    """Looks through the file for what it holds. The scenario reads the cells from it."""
    with open(file, "rb") as stream:
        lines, _ = open_rows(file, stream.read(HEAD), None, None, None)
    domain = project.domain
    header: list[str] = []
    labels: set[str] = set()
    filled: set[str] = set()
    outside = 0
    for _, row in lines:
        fields = [field.strip() for field in row]
        if len(fields) < 4 or not any(fields):
            continue
        if not all(map(is_number, fields[:3])):
            header = header or fields
            continue
        labels.add(fields[3])
        pairs = zip(header[4:], fields[4:], strict=False)
        filled.update(column for column, field in pairs if _sets_a_value(column, field))
        place = zip(map(_number, fields), domain.lower, domain.upper, strict=False)
        outside += any(x < low or x > high for x, low, high in place)
    by_number: dict[float, str] = dict(enumerate(project.types))
    names = {
        label: label if label in project.types else by_number.get(_number(label))
        for label in labels
    }
    types = {name for name in names.values() if name}
    found.types |= types
    for column in sorted(filled):
        found.own_volumes |= column == "volume"
        if _is_used(project, column):
            node.refuse(f"{file.name} sets {column!r} for single cells, which jaxcbm does not read")

    select: Description = {}
    if unknown := sorted(label for label, name in names.items() if name is None):
        found.notes.append(f"{file.name} has cells of the undefined types {unknown[:10]}")
        select["type"] = sorted(labels.difference(unknown))
    if outside:
        found.notes.append(f"{file.name} has {outside:,} cells outside the domain")
        sides = zip(domain.axes, domain.lower, domain.upper, strict=True)
        select |= {axis: f"{low:.9g}:{high:.9g}" for axis, low, high in sides}
    group: Description = {"file": file.as_posix(), "dimension": len(domain.axes)}
    group |= {} if header else {"columns": "x,y,z,type"}
    group |= {"select": select} if select else {}
    return [group] if types or not labels and not found.types else []


def _number(field: str) -> float:
    try:
        return float(field.replace(",", "."))
    except ValueError:  # the reader of cells says what is wrong with it
        return math.nan


def _sets_a_value(column: str, field: str) -> bool:
    return is_number(field) and not (column in MOVABLE and _number(field) > 0.5)


def _is_used(project: Project, column: str) -> bool:
    """Whether the run would differ with the values in this column."""
    if column.startswith("custom"):
        name = value_name(project, column.partition(":")[2].strip())
        return any(rule.signal == name for rule in project.rules)
    is_known = column in MOVABLE or ours(column, OWN_BEHAVIORS | BEHAVIORS) is not None
    return is_known or " " in column  # as in the names of all other behaviours that we lack
