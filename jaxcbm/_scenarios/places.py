"""Names for the values of a scenario, by their place in the file.

A full name runs from the top, as in `model.events[0].mean`. An entry of a list also goes by its
kind, name or behaviour, and the start may be left out if only one value fits: `CellCycle.mean`.
"""

import math
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any, NamedTuple

from .._core.checks import suggestion
from .._storage.values import TOO_DEEP, require_shallow

Keys = tuple[str | int, ...]
TOP = ("units", "cells", "model", "solver", "run", "plot")
# The tables whose entries only go by their full names.
APART = ("conditions", "fit", "measures", "priors")
ALIASES = ("name", "raises", "lowers", "kind", "type")  # the keys whose text names their table
# The keys of a model that lay out its space, its steps or its arrays.
LAYOUT = {
    *("thickness", "periodic", "external", "box", "spacing", "points", "column", "unit_gradients"),
    *("interval", "substep", "turn_every", "max_step", "max_chance", "max_bonds", "state"),
    *("knots", "cutoff"),
}
_PART = re.compile(r'"([^"]*)"|\[(\d+)\]|([^."\[\]]+)')

# Python's spelling of a flag. Quoted text is matched too, so that it can be passed over.
_FLAG = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*"|\b(True|False)(?=\s*(?:$|[,\]}]))""")


class Place(NamedTuple):
    keys: Keys
    names: tuple[tuple[str, ...], ...]  # for each key, all that it goes by
    value: Any  # None if the file leaves it out

    def child(self, key: str | int, value: Any) -> "Place":
        table = value if isinstance(value, Mapping) else {}
        aliases = [table[alias] for alias in ALIASES if isinstance(table.get(alias), str)]
        names = (*aliases, str(key)) if isinstance(key, int) else (key, *aliases)
        return Place((*self.keys, key), (*self.names, names), value)

    def goes_by(self, parts: Sequence[str]) -> bool:
        ends = zip(reversed(parts), reversed(self.names), strict=False)
        least = len(self.names) if self.keys[0] in APART else 1
        return least <= len(parts) <= len(self.names) and all(part in own for part, own in ends)


def document_of(text: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError(TOO_DEEP) from None
    require_shallow(document)
    return document


def _below(place: Place) -> Iterator[Place]:
    value = place.value
    if isinstance(value, Mapping | list):
        for key, entry in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield (child := place.child(key, entry))
            yield from _below(child)


def _all_places(document: Mapping[str, Any]) -> list[Place]:
    """With the tables that every scenario has, also where the file leaves them out."""
    whole: dict[str, Any] = {name: {} for name in (*TOP, *APART)} | dict(document)
    if isinstance(whole["model"], Mapping):
        whole["model"] = {"potential": {"kind": "Cubic"}, **whole["model"]}
    return list(_below(Place((), (), whole)))


def _parts(name: str) -> list[str]:
    return ["".join(groups).strip() for groups in _PART.findall(name)]


def _joined(parts: Sequence[str]) -> str:
    spelt = (
        f"[{p}]" if p.isdigit() else f'."{p}"' if set(p) & set(".[]") else f".{p}" for p in parts
    )
    return "".join(spelt).lstrip(".")


def find(document: Mapping[str, Any], name: str) -> Place:
    """The last key may be one that its table does not have yet."""
    places = _all_places(document)
    parts = _parts(name)
    found = _matching(places, parts)
    if not found and len(parts) > 1:
        tables = [p for p in _matching(places, parts[:-1]) if isinstance(p.value, Mapping)]
        found = [table.child(parts[-1], None) for table in tables]
    if len(found) == 1:
        return found[0]
    if found:
        options = ", ".join(_short_name(places + found, place) for place in found)
        raise ValueError(f"{name!r} fits several values of the scenario. Name one of: {options}")
    raise ValueError(f"the scenario has no {name!r}. {suggestion(name, numbers_in(document))}")


def is_known(document: Mapping[str, Any], name: str) -> bool:
    try:
        find(document, name)
    except ValueError:
        return False
    return True


def full_name(keys: Keys) -> str:
    return _joined([str(key) for key in keys])


def change(document: Mapping[str, Any], name: str, value: object) -> tuple[Keys, object]:
    """Where a new value goes, and as what. One type's value splits a number shared by all."""
    *start, last = _parts(name) or [""]
    cells = document.get("cells")
    types = cells.get("type_names") if isinstance(cells, Mapping) else None
    if isinstance(types, list) and last in types:
        found = _matching(_all_places(document), start)
        if len(found) == 1 and found[0].keys[0] == "model" and is_number(found[0].value):
            return found[0].keys, {"*": found[0].value, last: value}
    return find(document, name).keys, value


def _matching(places: list[Place], parts: Sequence[str]) -> list[Place]:
    found = {place.keys: place for place in places if parts and place.goes_by(parts)}
    whole = [place for place in found.values() if len(place.keys) == len(parts)]
    return whole or list(found.values())


def _short_name(places: list[Place], place: Place) -> str:
    """The shortest that fits no other place, with its table's name in front."""
    for names in ([n[0] for n in place.names], [str(key) for key in place.keys]):
        for length in range(min(2, len(names)), len(names) + 1):
            parts = names[-length:]
            if not parts[0].isdigit() and len(_matching(places, parts)) == 1:
                return _joined(parts)
    return full_name(place.keys)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_parameter(place: Place) -> bool:
    of_the_model = place.keys[0] == "model" and math.isfinite(place.value)
    return of_the_model and LAYOUT.isdisjoint(place.keys)


def numbers_in(
    document: Mapping[str, Any], wanted: Callable[[Place], bool] = lambda _: True
) -> dict[str, float]:
    """Every number that the file gives, by its short name."""
    places = _all_places(document)
    numbers = (p for p in places if is_number(p.value) and p.keys[0] in TOP and wanted(p))
    return {_short_name(places, place): place.value for place in numbers}


def files_in(document: Mapping[str, Any]) -> dict[str, str]:
    """The other files that it names, by their places."""
    files = (p for p in _all_places(document) if str(p.keys[-1]).split(".")[-1] == "file")
    return {full_name(place.keys): str(place.value) for place in files}


def put(document: MutableMapping[str, Any], keys: Keys, value: object) -> None:
    table: Any = document
    for key in keys[:-1]:
        if isinstance(key, str) and key not in table:
            table[key] = {"kind": "Cubic"} if key == "potential" else {}
        table = table[key]
    table[keys[-1]] = value


def assignments(entries: Sequence[str] | None) -> dict[str, Any]:
    """From KEY=VALUE. A value is read as TOML, with True and False, and else as plain text."""
    values = {}
    for entry in entries or ():
        name, equals, text = entry.partition("=")
        if not equals or not text.strip():
            raise ValueError(f"--set takes KEY=VALUE, such as CellCycle.mean=20, got {entry!r}")
        try:
            values[name.strip()] = _value_of(text)
        except ValueError as error:
            raise ValueError(f"--set {name}: {error}") from error
    return values


def _value_of(text: str) -> Any:
    as_toml = _FLAG.sub(lambda found: found[0].lower() if found[1] else found[0], text)
    try:
        document = document_of(f"value = {as_toml}")
    except tomllib.TOMLDecodeError:
        return float(text) if re.fullmatch(r"-?(\.\d+|\d+\.)", text) else text
    if len(document) > 1:
        raise ValueError(f"it takes one value, got {text!r}")
    return document["value"]
