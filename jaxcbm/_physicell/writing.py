"""Writes tables as the text of a scenario, laid out for a reader."""

import math
import textwrap
from collections.abc import Iterable

from .._storage.description import Description

WIDTH = 100


def comment(text: str) -> str:
    """It may hold a user's text, in which a line break must not end the comment."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return "".join(f"# {line}\n" for line in textwrap.wrap(printable, WIDTH - 2))


def table(name: str, entries: Description) -> str:
    return f"\n[{name}]\n{_lines(entries)}"


def tables(name: str, listed: Iterable[Description]) -> str:
    return "".join(table(f"[{name}]", entries) for entries in listed)


def _lines(entries: Description) -> str:
    lines = []
    for key, value in entries.items():
        text = _spelt(value)
        if isinstance(value, list) and value and isinstance(value[0], dict):
            text = "[\n" + "".join(f"    {_spelt(entry)},\n" for entry in value) + "]"
        lines.append(f"{key} = {text}\n")
    return "".join(lines)


def _spelt(value: object) -> str:
    import tomlkit

    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(key).as_string()} = {_spelt(own)}" for key, own in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_spelt, value))}]"
    if isinstance(value, float) and math.isfinite(value):
        return repr(float(f"{value:.9g}"))  # without the rounding errors of a root or a ratio
    return tomlkit.item(value).as_string()  # type: ignore[call-overload]
