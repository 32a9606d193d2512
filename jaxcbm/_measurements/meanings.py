"""Works out what each column of a table of measurements means."""

import dataclasses
import functools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from .._core.checks import suggestion
from .._measures.columns import Column
from .._measures.windows import AXES
from .._tables.headers import plain
from .._tables.text_rows import TableError, named_values
from .recipes import HELP, Recipe, first_spelt, recipe_in

DATE = "(imag(e|ing)|acquisition|measurement)?date(time)?|timestamp"
# For each role, patterns of a plain name. A later one only counts if no earlier one fits.
ROLES = {
    "time": (
        "time|t|days?|hours?|timepoint",
        "(elapsed|time|days?|hours?|hrs|minutes|weeks?)(elapsed|time|(after|post|since|in).*)?",
        DATE,
    ),
    "group": ("group|condition",),
    "replicate": ("replicate|spheroid|sample", "(spheroid|sample)(id|no|nr)|rep|well(id)?"),
}
# Plain names of a measure, which only count in a table that names no measure in full.
SHORT_NAMES = {
    "outer_radius": "(spheroid)?radius",
    "diameter": "(spheroid|mean)diameter",
    "section_area": "(spheroid)?area",
    "volume": "spheroidvolume",
    "count": "cells|cell(count|number)|numberofcells",
}
IGNORE = "ignore"
WELLS = "group."  # starts the key that lists a group's columns in a wide table


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """What the columns may mean.

    Attributes:
        measures: those that can be measured, given the names in a header.
        is_value: whether a name is that of a value of the scenario.
        mapping: the user's `columns`.
    """

    measures: Callable[[Sequence[str]], Mapping[str, Column]]
    is_value: Callable[[str], bool]
    mapping: Mapping[str, str]


class Meanings(NamedTuple):
    """The recipes by role, by measure, and by the name of a value of the scenario."""

    roles: dict[str, Recipe]
    measures: dict[Column, Recipe]
    settings: dict[str, Recipe]
    ignored: frozenset[int]

    @property
    def axis(self) -> str | None:
        return next((role for role in self.roles if role in AXES), None)

    @property
    def used(self) -> set[int]:
        recipes = (*self.roles.values(), *self.measures.values(), *self.settings.values())
        return {k for recipe in recipes for k in recipe.places}


def vocabulary_of(
    columns: str | Mapping[str, str] | None,
    measures: Callable[[Sequence[str]], Mapping[str, Column]],
    is_value: Callable[[str], bool],
) -> Vocabulary:
    if isinstance(columns, str):
        if (named := named_values(columns)) is None:
            raise TableError(f"{columns!r} does not say what each column is. {HELP}")
        columns = named
    mapping = dict(columns or {})
    known = [*ROLES, *AXES, IGNORE, *measures(list(mapping))]
    for meaning, text in mapping.items():
        if meaning not in known and not meaning.startswith(WELLS) and not is_value(meaning):
            raise TableError(
                f"columns names {meaning!r}, which this model cannot measure, and which is not one "
                f"of its values. {suggestion(meaning, known)}"
            )
        if not isinstance(text, str):
            raise TypeError(f"columns must give text for {meaning!r}, got {text!r}")
    return Vocabulary(measures, is_value, mapping)


def spelt(pattern: str) -> Callable[[str], object]:
    return lambda name: re.fullmatch(pattern, plain(name))


def meanings_of(names: Sequence[str], vocabulary: Vocabulary) -> Meanings:
    mapping = {m: text for m, text in vocabulary.mapping.items() if not m.startswith(WELLS)}
    ignored = _listed(mapping.pop(IGNORE, ""), names)
    given = {meaning: recipe_in(text, names) for meaning, text in mapping.items()}
    known = vocabulary.measures([*names, *mapping])
    # A column that is only part of a formula may still have a meaning of its own.
    taken = ignored | {recipe.places[0] for recipe in given.values() if recipe.formula is None}

    def find(meaning: str, *tests: Callable[[str], object]) -> dict[str, Recipe]:
        if meaning in given:
            return {meaning: given[meaning]}
        k = first_spelt(meaning, tests, names, taken)
        return {} if k is None else {meaning: Recipe((k,))}

    roles: dict[str, Recipe] = {}
    for role, patterns in ROLES.items():
        roles |= find(role, role.__eq__, *map(spelt, patterns))
    measures: dict[str, Recipe] = {}
    for name in known:
        measures |= find(name, name.__eq__, functools.partial(_is_alike, name, known))
    for name, pattern in SHORT_NAMES.items():
        if name in known and not measures:
            measures |= find(name, spelt(pattern))
    settings = {n: Recipe((k,)) for k, n in enumerate(names) if "." in n and k not in taken}
    settings = {name: recipe for name, recipe in settings.items() if vocabulary.is_value(name)}
    settings |= {m: r for m, r in given.items() if m not in (*ROLES, *AXES, *known)}

    taken |= {k for recipe in given.values() for k in recipe.places}
    axes = {axis: given[axis] for axis in AXES if axis in given}
    if len(axes) > 1:
        raise TableError(f"a profile runs along one of {', '.join(axes)}")
    if not axes and any(known[name].is_local for name in measures):
        axes = {a: r for axis in AXES for a, r in find(axis, spelt(axis)).items()}
    # Two coordinates say where a specimen lay, and make no profile.
    roles |= axes if len(axes) == 1 else {}
    for role in ("group", "replicate"):
        if role in roles and roles[role].formula is not None:
            raise TableError(f"the {role} must be one column, got {mapping[role]!r}")
    in_order = sorted(measures, key=lambda name: measures[name].places[0])
    return Meanings(roles, {known[n]: measures[n] for n in in_order}, settings, frozenset(ignored))


def _is_alike(measure: str, known: Collection[str], name: str) -> bool:
    # Measures may differ only in a sign, as those of the phases Ki67+ and Ki67- do.
    return name not in known and plain(name) == plain(measure)


def _listed(text: str, names: Sequence[str]) -> set[int]:
    parts = [text] if text in names else text.split(",")
    return {k for part in parts if part.strip() for k in recipe_in(part.strip(), names).places}
