"""Reads a docstring's sections. An entry may describe several names, as in "mean, sd: ..."."""

import inspect
import re
import textwrap
from typing import NamedTuple

SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n((?:(?: {4}.*)?\n)+)", re.M)


class Docstring(NamedTuple):
    text: str  # all that is in no section
    entries: dict[tuple[str, ...], str]  # of Args and Attributes
    returns: str
    raises: dict[tuple[str, ...], str]
    example: str  # as `doctest` reads it

    def entry_for(self, name: str) -> str | None:
        return next((text for names, text in self.entries.items() if name in names), None)


def read(thing: object) -> Docstring:
    whole = inspect.cleandoc(thing.__doc__ or "") + "\n"
    sections = {name: textwrap.dedent(body).strip() for name, body in SECTION.findall(whole)}
    return Docstring(
        text=SECTION.sub("", whole).strip(),
        entries=_entries(sections.get("Args", "")) | _entries(sections.get("Attributes", "")),
        returns=" ".join(sections.get("Returns", "").split()),
        raises=_entries(sections.get("Raises", "")),
        example=sections.get("Example", ""),
    )


def _entries(section: str) -> dict[tuple[str, ...], str]:
    """An entry goes on in the lines that are indented."""
    parts = (entry.partition(":") for entry in re.split(r"\n(?=\S)", section) if entry)
    return {tuple(names.split(", ")): " ".join(text.split()) for names, _, text in parts}
