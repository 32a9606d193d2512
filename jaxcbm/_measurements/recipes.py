"""Finds a column by its name, or a formula of several."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.checks import suggestion
from .._core.functions.formula import FUNCTIONS, Formula
from .._tables.headers import plain
from .._tables.table import Column
from .._tables.text_rows import TableError

# A hyphen between two letters may be part of a word, as in outer-radius.
OPERATOR = re.compile(
    rf"[*/+^<>,]|(?<![a-zA-Z])-|-(?![a-zA-Z])|%\s*\w|^[^(]*\)|^({'|'.join(FUNCTIONS)})\("
)
HELP = "Name the columns with columns= (--columns), for instance time=Day,outer_radius=R"


class Recipe(NamedTuple):
    """How a value follows from the columns."""

    places: tuple[int, ...]  # of the columns
    formula: Formula | None = None  # as in eta*R or t/24, in the names of `_variable`

    def evaluated(self, columns: Sequence[Column]) -> Column:
        if self.formula is None:
            return columns[0]
        with jax.enable_x64(True):
            pairs = zip(self.places, columns, strict=True)
            named = {_variable(k): jnp.asarray(column) for k, column in pairs}
            values = np.asarray(self.formula.given(None, **named), float)
        # A gap stays a gap, even where the formula would choose another value for it.
        return np.where(np.isnan(columns).any(0), np.nan, values)


def _variable(place: int) -> str:
    return f"column_{place}"


def recipe_in(text: str, names: Sequence[str]) -> Recipe:
    """For what the user wrote after a meaning: a column's name, or a formula."""
    if (k := place_of(text, names)) is not None:
        return Recipe((k,))
    places = []

    def replaced(match: re.Match[str]) -> str:
        if (k := place_of(match[0].strip(), names)) is None:
            return match[0]
        places.append(k)
        return f" {_variable(k)} "

    # Headers may hold spaces and brackets, so each is first replaced by a plain name.
    headers = map(re.escape, sorted(filter(None, names), key=len, reverse=True))
    words = "|".join([*headers, r"[^\W\d]\w*"])
    # A whole factor is tried first, since it may be a header that is spelt a little otherwise.
    plain_text = re.sub(r"[^*/]+", replaced, text)
    plain_text = re.sub(rf"(?i)(?<![\w.])(?:{words})(?![\w.(])", replaced, plain_text)
    if not places:
        raise TableError(f"it has no column {text!r}. {suggestion(text, names)}")
    try:
        recipe = Recipe(tuple(dict.fromkeys(places)), Formula(plain_text))
        recipe.evaluated([np.ones(1)] * len(recipe.places))
    except ValueError as error:
        # The message quotes the plain names, which the user has never seen.
        cause = str(error).replace(repr(plain_text), repr(text))
        raise TableError(re.sub(r"column_(\d+)", lambda m: names[int(m[1])], cause)) from None
    return recipe


def place_of(name: str, names: Sequence[str]) -> int | None:
    exact = [k for k, own in enumerate(names) if own == name]
    # `plain` drops operators and Greek letters, so it can only compare ordinary words.
    is_word = plain(name) and not OPERATOR.search(name) and name.isascii()
    is_word = is_word and not re.fullmatch(r"[\d.]+[eE]\d+", name)
    alike = [k for k, own in enumerate(names) if is_word and plain(own) == plain(name)]
    return single(name, exact or alike, names)


def first_spelt(
    meaning: str,
    tests: Sequence[Callable[[str], object]],
    names: Sequence[str],
    taken: Collection[int],
) -> int | None:
    """The column that passes the first of the `tests` which any passes."""
    for test in tests:
        if found := [k for k, name in enumerate(names) if k not in taken and test(name)]:
            return single(meaning, found, names)
    return None


def single(meaning: str, found: Sequence[int], names: Sequence[str]) -> int | None:
    if len(found) > 1:
        raise TableError(f"the columns {[names[k] for k in found]} could each be {meaning}. {HELP}")
    return found[0] if found else None
