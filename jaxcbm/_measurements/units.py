"""Finds the unit in a column's heading, and the factor that converts it."""

import functools
import re
import unicodedata
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .._tables.text_rows import TableError
from .._tables.units import LENGTHS, TIMES

if TYPE_CHECKING:
    import pint

PIXELS = "pixels"
# Only these words count as units, since pint knows many ordinary ones too, such as "au" and "drop".
USUAL = {word: unit for unit, words in (LENGTHS | TIMES).items() for word in words}
USUAL |= {"week": "weeks", "weeks": "weeks", "cm": "cm"}
# These only count within brackets. A bare "m" is more often what is left of a garbled "µm".
IN_BRACKETS = re.compile(r"[fpnuμm]l|\w*(met|lit)(er|re)s?|inch(es)?|ms|months?|years?")
_TOKEN = re.compile(r"([^\W\d_]+)(?:\^|\*\*)?([23]?)")


class Unit(NamedTuple):
    name: str
    exponent: int | None = None  # if one was written

    def __str__(self) -> str:
        return self.name + {2: "²", 3: "³"}.get(self.exponent or 1, "")


@functools.cache
def _registry() -> "pint.UnitRegistry[float]":
    import pint

    return pint.UnitRegistry()


def _dimension(name: str) -> dict[str, float]:
    """The powers of "[length]", "[time]" and so on. It is empty for what is no unit."""
    if name in LENGTHS or name in TIMES:
        return {"[length]" if name in LENGTHS else "[time]": 1}
    try:
        return dict(_registry().get_dimensionality(name))  # type: ignore[arg-type]
    except (AttributeError, KeyError, ValueError):
        return {}


def unit_in(heading: str, of: str) -> Unit | None:
    """`of` is "[length]" or "[time]". An area and a volume count as lengths here."""
    text = unicodedata.normalize("NFKC", heading).lower()
    text = re.sub(r"(â?μ|[^\w\s(\[/,.-]+)m\b|â?μm", "µm", text)
    for bracket in re.findall(r"[(\[]([^)\]]*)", text):
        for word, exponent in _TOKEN.findall(bracket.replace("sq ", "").partition("/")[0]):
            name = USUAL.get(word, word)
            if (word in USUAL or IN_BRACKETS.fullmatch(word)) and _dimension(name).keys() == {of}:
                return Unit(name, int(exponent) if exponent else None)
    tokens = _TOKEN.findall(re.sub(r"[(\[].*", "", text))
    # A name of one letter is a symbol, such as D for a diameter.
    if len(tokens) == 1 and len(tokens[0][0]) == 1 and heading.strip() != "h":
        return None
    inner = [token for token in tokens[:-1] if of == "[time]" and len(token[0]) > 1]
    for word, exponent in [*tokens[-1:], *inner]:
        if word in USUAL and _dimension(USUAL[word]).keys() == {of}:
            return Unit(USUAL[word], int(exponent) if exponent and of != "[time]" else None)
    return None


def factor_to(wanted: str, unit: Unit | None, heading: str, power: int | None = 1) -> float:
    """From `unit` to the scenario's `wanted` unit, raised to the measure's `power`.

    Without a `power` it is that of the unit. Nothing is converted unless both units are named.
    """
    if unit is None or not wanted.strip():
        return 1.0
    ours = USUAL.get(wanted.strip().lower(), wanted.strip())
    (theirs,) = _dimension(unit.name).values()  # 3 for a litre
    exponent = unit.exponent or (power if power and theirs == 1 else 1)
    if power not in (None, theirs * exponent):
        raise TableError(f"the column {heading!r} is in {unit}, which does not suit its measure")
    if unit.name == ours:
        return 1.0
    if PIXELS in (unit.name, ours) or _dimension(ours).keys() != _dimension(unit.name).keys():
        raise TableError(
            f"the column {heading!r} is in {unit}, but the scenario is in {wanted}. Convert it "
            f"with columns= (--columns), as in 'MEASURE={heading}*FACTOR'"
        )
    one = _registry().Quantity(1.0, unit.name) ** exponent
    return float(one.to(f"{ours}**{theirs * exponent}").magnitude)


def multiple_in(heading: str) -> float:
    """What a heading such as "count (x1000)" or "cells (×10⁴)" says that its numbers stand for."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^\g<0>", heading.lower())
    brackets = " ".join(re.findall(r"[(\[]([^)\]]*)", unicodedata.normalize("NFKC", text)))
    if found := re.search(r"\b[x×]?(?:10 ?(?:\^|\*\*|e)|1e)\+?(\d\d?)\b", brackets):
        return 10.0 ** int(found[1])
    if found := re.search(r"(?:^|\s)[x×] ?(1[0,]+)\b", brackets):
        return float(found[1].replace(",", ""))
    return 1e3 if "thousand" in brackets else 1e6 if "million" in brackets else 1.0


def rounded(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Without the rounding errors of a conversion, so that 48 hours are exactly day 2."""
    return np.array([float(f"{value:.14g}") for value in values])
