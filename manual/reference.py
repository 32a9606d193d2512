"""Writes the reference from the docstrings and from the commands' own help."""

import inspect
import re
from collections.abc import Iterable, Iterator, Sequence

import jaxcbm as cbm
from jaxcbm._cli.arguments import parser
from jaxcbm._storage import description

from . import docstrings
from .surface import Item, commands, public, written

TITLES = {
    "running": "Models and runs",
    "cells": "Cells and lattices",
    "events": "Events",
    "potentials": "Forces and walls",
    "solvers": "Solvers",
    "reading": "Reading and writing",
    "results": "Results, measures and pictures",
    "fitting": "Fitting and deciding",
    "extending": "Your own classes",
}
# The page of each name, by the first of these that its module starts with.
MODULES = {
    "_core.population.cells lattices": "cells",
    "_mechanics _api.analysis": "potentials",
    "_events": "events",
    "_solvers _core.bound": "solvers",
    "_tables _measurements _export _storage _scenarios": "reading",
    "_engine.solution _core.population.field _measures _viz": "results",
    "_fitting _calibration _studies _track_fit": "fitting",
    "_api _core _engine": "running",
}


def page_of(item: Item) -> str:
    if ".extend." in item.path or item.thing in (cbm.Event, cbm.Solver, cbm.Potential):
        return "extending"
    module = item.thing.__module__.removeprefix("jaxcbm.")
    return next(page for starts, page in MODULES.items() if module.startswith((*starts.split(),)))


def pages() -> dict[str, str]:
    found = {page: [f"# {title}"] for page, title in TITLES.items()}
    for item in public():
        found[page_of(item)] += _described(item, "##")
    found["commands"] = ["# Commands", *_commands()]
    return {f"{page}.md": "\n\n".join(parts) for page, parts in found.items()}


def index() -> str:
    parts = []
    for page, title in TITLES.items():
        rows = [(_link(item), _summary(item)) for item in public() if page_of(item) == page]
        parts += [f"## {title}", _table(("Name", "What it is"), rows)]
    return "\n\n".join(["", *parts])


def kinds() -> str:
    """Every class that a scenario file may name, with its keys."""
    items = {item.thing: item for item in public()}
    tables = {
        "`[model.potential]`": description.POTENTIALS,
        "`[[model.events]]`": description.EVENTS,
        "`[[model.external]]`": description.WALLS,
        "`[solver]`": description.SOLVERS,
        "the value of a key": {
            kind.__name__: kind for kind in (cbm.ByState, cbm.Schedule, cbm.Phase)
        },
    }
    parts = []
    for place, known in tables.items():
        listed = (items[kind] for kind in known.values())
        rows = [(_link(i), ", ".join(f"`{p.name}`" for p in i.arguments)) for i in listed]
        parts += [f"## Kinds for {place}", _table(("`kind`", "Keys"), rows)]
    return "\n\n".join(["", *parts])


def _short(item: Item) -> str:
    return item.path.removeprefix("jaxcbm.")


def _link(item: Item) -> str:
    return f"[`{_short(item)}`](reference/{page_of(item)}.md#{_short(item)})"


def _summary(item: Item) -> str:
    first = " ".join(docstrings.read(item.thing).text.partition("\n\n")[0].split())
    return _escaped(re.split(r"(?<=\.) (?=[A-Z`])", first)[0])


def _described(item: Item, heading: str) -> Iterator[str]:
    docstring = docstrings.read(item.thing)
    yield f"{heading} `{_short(item)}` {{#{_short(item)}}}"
    if item.arguments or inspect.isfunction(item.thing):
        yield f"```python\n{_signature(item, top=heading == '##')}\n```"
    yield _escaped(docstring.text)
    arguments = {p.name for p in item.arguments}
    sections = {
        "Argument": {k: v for k, v in docstring.entries.items() if k[0] in arguments},
        "Attribute": {k: v for k, v in docstring.entries.items() if k[0] not in arguments},
        "Raises": docstring.raises,
    }
    for title, entries in sections.items():
        rows = [(", ".join(f"`{n}`" for n in k), _escaped(text)) for k, text in entries.items()]
        if rows:
            yield _table((title, ""), rows)
    if docstring.returns:
        yield f"**Returns:** {_escaped(docstring.returns)}"
    if docstring.example:
        yield f"```pycon\n{docstring.example}\n```"
    for member in item.members:
        yield from _described(member, "###")


def _signature(item: Item, top: bool) -> str:
    """Without annotations. A default that is too long to read is left to its entry."""
    parts: list[str] = []
    for p in item.arguments:
        if p.kind is p.KEYWORD_ONLY and not any(part.startswith("*") for part in parts):
            parts.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        default = "" if p.default is p.empty else f"={written(p.default)}"
        parts.append(stars + p.name + ("=..." if len(default) > 20 or "<" in default else default))
    name = f"cbm.{_short(item)}" if top else item.name
    if len(line := f"{name}({', '.join(parts)})") <= 76:
        return line
    lines = [f"{name}(", "   "]
    for part in parts:
        if len(lines[-1]) + len(part) > 74:
            lines.append("   ")
        lines[-1] += f" {part},"
    return "\n".join([*lines, ")"])


def _commands() -> Iterator[str]:
    top = parser()
    yield f"`jaxcbm --version` prints the version, and each command has `--help`. {top.epilog}"
    for name, command in commands().items():
        formatter = command._get_formatter()
        actions = [action for action in command._actions if action.dest != "help"]
        rows = [
            (f"`{formatter._format_action_invocation(action)}`", _escaped(action.help))
            for action in actions
        ]
        yield from (f"## `jaxcbm {name}`", command.description, _table(("Argument", ""), rows))


def _escaped(text: str) -> str:
    """Outside backticks, Markdown's own signs stand for themselves."""
    parts = text.split("`")
    parts[::2] = [re.sub(r"([*_\[\]|])", r"\\\1", p).replace("<", "&lt;") for p in parts[::2]]
    return "`".join(parts)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
