"""Reads values from the XML file, and collects all that is wrong with it by its place."""

import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from .._storage.values import DEEPEST
from .._tables.formats.physicell import XML_ERRORS
from .._tables.text_rows import TableError, as_table_error

LARGEST = 20 * 10**6  # bytes. The settings of a project with a dozen cell types take 0.2 MB
ROOT = "PhysiCell_settings"
NAMING = ("name", "substrate", "index", "start_index", "ID")  # attributes that tell siblings apart


class Problem(NamedTuple):
    place: str
    reason: str
    type: str | None  # of the cells that it concerns, if it only matters where they occur

    def __str__(self) -> str:
        return f"{self.place}: {self.reason}"


@dataclasses.dataclass(frozen=True)
class Node:
    """An element, which may be missing. All nodes of a file share its list of `problems`."""

    element: ElementTree.Element | None
    place: str
    file: Path
    problems: list[Problem]
    type: str | None = None  # the name of the cell definition that it lies in

    def __bool__(self) -> bool:
        return self.element is not None

    def __truediv__(self, path: str) -> "Node":
        found = None if self.element is None else self.element.find(path)
        return dataclasses.replace(self, element=found, place=f"{self.place}/{path}".lstrip("/"))

    def each(self, path: str) -> Iterator["Node"]:
        """The elements at this path, in which "*" stands for any tag."""
        for element in () if self.element is None else self.element.iterfind(path):
            label = next((f"[{element.get(key)!r}]" for key in NAMING if element.get(key)), "")
            place = f"{self.place}/{path.replace('*', element.tag)}{label}".lstrip("/")
            yield dataclasses.replace(self, element=element, place=place)

    @property
    def tag(self) -> str:
        return "" if self.element is None else self.element.tag

    @property
    def text(self) -> str:
        return "" if self.element is None else (self.element.text or "").strip()

    def attribute(self, name: str) -> str:
        return "" if self.element is None else self.element.get(name, "")

    def flag(self, attribute: str | None = None) -> bool:
        """Its text, or an attribute. As in PhysiCell, only the first letter counts."""
        word = self.text if attribute is None else self.attribute(attribute)
        return word.strip().lower().startswith(("1", "t", "y"))

    def number(self, default: float | None = None, signed: bool = False) -> float:
        """Without a `default` it must be there. Like PhysiCell, we take an empty element for 0."""
        if self.element is None:
            if default is None:
                self.refuse("it is missing")
            return default or 0.0
        try:
            value = float(self.text or 0)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or value < 0 and not signed:
            wanted = "a number" if signed else "a number of at least 0"
            self.refuse(f"it must be {wanted}, got {self.text[:40]!r}")
            return default or 0.0
        return value

    def positive(self, default: float | None = None) -> float:
        before = len(self.problems)
        value = self.number(default)
        if value == 0 and len(self.problems) == before:
            self.refuse("it must be above 0")
        return value or 1.0

    def named_file(self) -> Path | None:
        """The one in its <folder> and <filename>, by a path that holds where the XML's does."""
        name = Path((self / "folder").text.replace("\\", "/"), (self / "filename").text)
        # PhysiCell runs in the folder above config. A copy of config may have any name.
        beside = self.file.parent
        project = Path(os.path.normpath(beside / ".."))
        candidates = [beside / name, project / name]
        if name.parts[:1] == ("config",):
            candidates.insert(0, beside.joinpath(*name.parts[1:]))
        found = next((path for path in candidates if path.is_file()), None)
        if found is None:
            self.refuse(f"there is no file {str(project / name)!r}")
        return found

    def refuse(self, reason: str) -> None:
        self.problems.append(Problem(self.place, reason, self.type))


def root_of(path: Path) -> Node:
    """The parser reads no external entities, and stops at those that would swell the text."""
    if path.stat().st_size > LARGEST:
        raise TableError(f"it holds more than the limit of {LARGEST // 10**6} MB for settings")
    with as_table_error("it is broken XML", *XML_ERRORS):
        # PhysiCell's own parser lets blank lines come before the declaration.
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    if root.tag != ROOT:
        raise TableError(
            f"it is XML of the kind <{root.tag[:40]}>, not <{ROOT}>. A file of cells goes after "
            "--cells"
        )
    level = [root]
    for _ in range(DEEPEST):
        level = [child for element in level for child in element]
    if level:
        raise TableError(f"its elements are nested more than {DEEPEST} deep")
    return Node(root, "", path, [])
