"""Reads PhysiCell's cell_rules.csv as responses.

The columns, names and synonyms are those of core/PhysiCell_rules.cpp and
core/PhysiCell_signal_behavior.cpp in PhysiCell's source.
"""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax

from .._core.checks import require, suggestion, warn
from .._core.files import PathLike
from .._core.typing import Parameter
from .._events.responses.response import Response
from .text_rows import TableError, is_number, open_rows, starts_comment

COLUMNS = "cell type, signal, direction, behavior, saturation value, half-max, Hill power, dead"
RAISING = ("increases", "increase", "promotes")
LOWERING = ("decreases", "decrease", "inhibits")
# PhysiCell's names as patterns, each with ours, or with None where we lack it. The first that fits
# counts. A signal that fits none is the name of a substance.
SIGNALS = {
    r"pressure": "PhysiCell pressure",
    r"(current |global )?time": "time",
    r"contact with (live|dead) cells?": r"contact with \1 cell",
    r"contact with (basement membrane|BM|(apoptotic|necrotic|other dead) cells?)": None,
    r"contact with (?:cell type )?(.+)": r"contact with \1",
    r"(?:grad\((.+)\)|gradient of (.+))": r"\1\2 gradient",
    r"custom: ?(.+)": r"\1",
    r"custom \d+|(intracellular|internalized) .+|immunogenicity to .+": None,
    r"damage( delivered)?|total (attack time|damage delivered)|(is[ _])?attacking": None,
    r"(is[ _])?(dead|apoptotic|necrotic)": None,
    r"(.+)": r"\1",
}
BEHAVIORS = {
    r"cycle entry|exit from cycle phase 0": "division",
    r"apoptosis": "death",
    r"necrosis": "necrosis",
    r"migration speed": "speed",
    r"trans(?:form|ition) to (?:cell type )?(.+)": r"change to \1",
    r"custom[: ].+": None,
    r"(.+ (?:secretion|uptake))": r"\1",
}


class _RuleRow(NamedTuple):
    line: int
    type: str
    signal: str
    raises: bool
    behavior: str
    base: float | None
    to: float
    half_max: float
    power: float
    for_dead: bool


def read_rules(
    path: PathLike,
    *,
    base: Mapping[str, Parameter] | None = None,
    minutes: float = 1.0,
    skip_unsupported: bool = False,
    encoding: str | None = None,
) -> list[Response]:
    """The rules of a PhysiCell cell_rules.csv, as responses to add to a model's events.

    Each row has: cell type, signal, direction, behavior, saturation value, half-max, Hill power,
    and whether it applies to dead cells. The first version's rows, with a base value before the
    saturation value, are read too. Lengths are micrometres.

    Args:
        path: the file.
        base: for behaviours by PhysiCell's names, the values without any signal, which PhysiCell
            keeps in its XML file. Each is a number or a `ByType`, in PhysiCell's units. By default
            they are the model's own, as for `Response`.
        minutes: the model's unit of time, in minutes; 60 for a model in hours. Default: 1.
        skip_unsupported: whether to leave out, with a warning, the rules with a signal or behaviour
            that we lack. By default they are refused. Default: False.
        encoding: of the text. By default it is detected.

    Returns:
        A list of `Response`.
    """
    require("minutes", minutes, above=0)
    file = Path(path)
    try:
        rules = _rules(file, encoding)
    except TableError as error:
        raise TableError(f"{file}: {error}") from None
    if not rules:
        warn(f"{file} holds no rules")
    bases = dict(base or {})
    for name in bases:
        if name not in (used := [rule.behavior for rule in rules]):
            raise ValueError(
                f"no rule in {file} has the behavior {name!r}. {suggestion(name, used)}"
            )
    lacking = {rule.line: reason for rule in rules if (reason := _lacking(rule))}
    if lacking:
        listed = "; ".join(f"{reason} (line {line})" for line, reason in lacking.items())
        if not skip_unsupported:
            raise TableError(
                f"{file} uses what jaxcbm lacks: {listed}. Give skip_unsupported=True to leave "
                "those rules out"
            )
        warn(f"{file}: left out the rules with {listed}")
    rules = [rule for rule in rules if rule.line not in lacking]
    _check_saturations(file, rules)
    return [_response(file, rule, bases.get(rule.behavior, rule.base), minutes) for rule in rules]


def _translated(name: str, table: Mapping[str, str | None]) -> str | None:
    for pattern, ours in table.items():
        if match := re.fullmatch(pattern, name):
            return ours and match.expand(ours)
    return None


def _lacking(rule: _RuleRow) -> str:
    reasons = [
        f"the signal {rule.signal!r}" * (_translated(rule.signal, SIGNALS) is None),
        f"the behavior {rule.behavior!r}" * (_translated(rule.behavior, BEHAVIORS) is None),
        "a response of dead cells" * rule.for_dead,
    ]
    return " and ".join(filter(None, reasons))


def _check_saturations(file: Path, rules: list[_RuleRow]) -> None:
    first: dict[tuple[str, str, bool], _RuleRow] = {}
    for rule in rules:
        other = first.setdefault((rule.type, rule.behavior, rule.raises), rule)
        if other.to != rule.to:
            warn(
                f"{file}: lines {other.line} and {rule.line} drive {rule.behavior!r} towards "
                "different values. PhysiCell keeps one for both, and here each keeps its own"
            )


def _response(file: Path, rule: _RuleRow, base: Parameter | None, minutes: float) -> Response:
    """Every behaviour is a rate or a speed, and so is per minute."""
    signal = str(_translated(rule.signal, SIGNALS))
    behavior = _translated(rule.behavior, BEHAVIORS)
    try:
        return Response(
            signal,
            raises=behavior if rule.raises else None,
            lowers=None if rule.raises else behavior,
            to=rule.to * minutes,
            half_max=rule.half_max / (minutes if signal == "time" else 1),
            power=rule.power,
            base=jax.tree.map(lambda value: value * minutes, base),
            type=rule.type,
        )
    except ValueError as error:
        raise TableError(f"{file}: line {rule.line}: {error}") from None


def _rules(file: Path, encoding: str | None) -> list[_RuleRow]:
    with open(file, "rb") as stream:
        head = stream.read(4096)
    # A rule is known by its direction, so the delimiter is the one that sets most of those apart.
    readings = {mark: list(open_rows(file, head, encoding, mark, None)[0]) for mark in ",\t;|"}
    delimiter = max(readings, key=lambda mark: sum(_is_rule(row) for _, row in readings[mark]))
    rules: list[_RuleRow] = []
    for line, row in readings[delimiter]:
        fields = [" ".join(field.split()) for field in row]
        while fields and not fields[-1]:
            fields.pop()
        while fields and not fields[0]:
            fields.pop(0)
        if not fields or fields[0].startswith("//") or starts_comment(fields[0]):
            continue
        # A title or a header may come first. Nothing that looks like a rule is passed over.
        if rules or _is_rule(fields) or sum(map(is_number, fields)) > 2:
            rules.append(_rule(line, fields, delimiter))
    return rules


def _is_rule(fields: list[str]) -> bool:
    return any(field.strip().lower() in RAISING + LOWERING for field in fields)


def _rule(line: int, fields: list[str], delimiter: str) -> _RuleRow:
    if len(fields) not in (8, 9) or not all(fields):
        filled = len(list(filter(None, fields)))
        raise TableError(f"line {line} has {filled} values, and a rule has 8: {COLUMNS}")
    kind, signal, direction, behavior, *numbers, dead = fields
    if direction.lower() not in RAISING + LOWERING:
        raise TableError(f"line {line} has {direction!r} where a rule says increases or decreases")
    if any("\udc80" <= letter <= "\udcff" for letter in kind + signal + behavior):
        raise TableError(f"line {line} is not UTF-8 text. Give encoding=, such as 'cp1252'")
    flags = {"false": False, "true": True}
    for_dead = flags[dead.lower()] if dead.lower() in flags else _number(line, dead, delimiter) != 0
    *base, to, half_max, power = (_number(line, field, delimiter) for field in numbers)
    raises = direction.lower() in RAISING
    first = base[0] if base else None
    return _RuleRow(line, kind, signal, raises, behavior, first, to, half_max, power, for_dead)


def _number(line: int, field: str, delimiter: str) -> float:
    try:
        value = float(field if delimiter == "," else field.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise TableError(f"line {line} has {field!r} where a rule has a number")
    return value
