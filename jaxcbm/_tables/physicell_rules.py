"""Reads PhysiCell's cell_rules.csv as responses.

The columns, names and synonyms are those of core/PhysiCell_rules.cpp and
core/PhysiCell_signal_behavior.cpp in PhysiCell's source.
"""

import math
import re
from collections.abc import Mapping, Sequence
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
NECROTIC_TIME = 86400.0  # minutes for which PhysiCell keeps a necrotic cell
# PhysiCell's names as patterns, each with ours, or with None where we lack it. The first that fits
# counts. A signal that fits none is the name of a substance.
SIGNALS = {
    r"pressure": "PhysiCell pressure",
    r"(current |global )?time": "time",
    r"contact with live cells?": "living neighbors",
    r"contact with dead cells?": "dead neighbors",
    r"contact with (apopto|necro)tic cells?": r"neighbors dead by \1sis",
    r"contact with (basement membrane|BM|other dead cells?)": None,
    r"contact with (?:cell type )?(.+)": r"neighbors of type \1",
    r"(?:grad\((.+)\)|gradient of (.+))": r"\1\2 gradient",
    r"custom: ?(.+)": r"\1",
    r"custom \d+|(intracellular|internalized) .+|immunogenicity to .+": None,
    r"(total )?damage delivered|total attack time": None,
    r"(?:is[ _])?(attacking|dead)": r"\1",
    r"(?:is[ _])?(apopto|necro)tic": r"dead_by_\1sis",
    r"(.+)": r"\1",
}
BEHAVIORS = {
    r"cycle entry|exit from cycle phase 0": "division",
    r"apoptosis": "death",
    r"necrosis": "necrosis",
    r"migration (speed|bias)": r"\1",
    r"migration persistence time": "persistence",
    r"chemotactic (?:response|sensitivity) to (.+)": r"sensitivity to \1",
    r"trans(?:form|ition) to (?:cell type )?(.+)": r"change to \1",
    r"asymmetric division to .+": r"\g<0>",
    r"attack damage rate": "attack damage",
    r"damage repair rate": "damage repair",
    r"attack duration|custom \d+|phagocytos(e|is of) other dead cells?": None,
    r"attack (?:cell type )?(.+)": r"attack on \1",
    r"phagocytos(?:e|is of) (apopto|necro)tic cells?": r"engulfment of \1sis",
    r"phagocytos(?:e|is of) (?:cell type )?(.+)": r"engulfment of \1",
    r"custom: ?(.+)": r"value of \1",
    r"(.+) secretion (?:target|saturation density)": r"\1 target",
    r".+ (secretion|uptake|export)": r"\g<0>",
}
# By our names. A basic model has a cycle, Motility and substances, and further signals need more.
_FURTHER_SIGNALS = re.compile(r"damage|attacking|dead|dead_by_.+|neighbors dead by .+")
_BASIC = re.compile(r"division|death|necrosis|speed|change to .+|.+ (secretion|uptake)")
_TIMELESS = re.compile(r"bias|(sensitivity to|asymmetric division to|value of) .+|.+ target")
_EXCHANGE = re.compile(r".+ (secretion|uptake|release)")
# The behaviours that the dead have in PhysiCell, and that a rule cannot set for them here.
_OF_THE_DEAD = re.compile(r"division|value of .+|.+ (uptake|export|target)")


class RuleRow(NamedTuple):
    """In PhysiCell's names and units."""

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
    dz: float = 20.0,
    skip_unsupported: bool = False,
    encoding: str | None = None,
) -> list[Response]:
    """The rules of a PhysiCell cell_rules.csv, as responses to add to a model's events.

    Each row has: cell type, signal, direction, behavior, saturation value, half-max, Hill power,
    and whether it applies to dead cells. The first version's rows, with a base value before the
    saturation value, are read too. Lengths are micrometres, and cells are balls in 2D too. For a
    whole project, give its XML file to `read_scenario` instead.

    Args:
        path: the file.
        base: for behaviours by PhysiCell's names, the values without any signal, which PhysiCell
            keeps in its XML file. Each is a number or a `ByType`, in PhysiCell's units. By default
            they are the model's own, as for `Response`.
        minutes: the model's unit of time, in minutes; 60 for a model in hours. Default: 1.
        dz: the thickness of PhysiCell's voxels in 2D, in µm, by which secretion and uptake are
            converted for a model without a `thickness`. Default: 20.
        skip_unsupported: whether to leave out, with a warning, the rules that we lack, and those
            that need more of the model than a cycle, `Motility` and substances. By default the
            first are refused, and the others are read. Default: False.
        encoding: of the text. By default it is detected.

    Returns:
        A list of `Response`.
    """
    require("minutes", minutes, above=0)
    require("dz", dz, above=0)
    file = Path(path)
    rules = rows_of(file, encoding)
    if not rules:
        warn(f"{file} holds no rules")
    bases = dict(base or {})
    for name in bases:
        if name not in (used := [rule.behavior for rule in rules]):
            raise ValueError(
                f"no rule in {file} has the behavior {name!r}. {suggestion(name, used)}"
            )
    lacking = {r.line: reason for r in rules if (reason := _lacking(r, skip_unsupported))}
    if lacking:
        listed = "; ".join(f"{reason} (line {line})" for line, reason in lacking.items())
        if not skip_unsupported:
            raise TableError(
                f"{file} uses what read_rules lacks: {listed}. Give skip_unsupported=True to leave "
                "those rules out, or run the project's XML file"
            )
        warn(f"{file}: left out the rules with {listed}")
    rules = [rule for rule in rules if rule.line not in lacking]
    responses = []
    for rule in rules:
        behavior = str(ours(rule.behavior, BEHAVIORS))
        alike = [r for r in rules if (r.type, ours(r.behavior, BEHAVIORS)) == (rule.type, behavior)]
        given = rule._replace(to=saturation(rule, alike), base=bases.get(rule.behavior, rule.base))
        try:
            for own in behaviors_with_the_dead(behavior, rule.for_dead):
                responses.append(_response(given, own, minutes, dz))
        except ValueError as error:
            raise TableError(f"{file}: line {rule.line}: {error}") from None
    return responses


def ours(name: str, table: Mapping[str, str | None]) -> str | None:
    """Our name for a signal or behaviour of PhysiCell's, or None."""
    for pattern, translation in table.items():
        if match := re.fullmatch(pattern, name):
            return translation and match.expand(translation)
    return None


def saturation(rule: RuleRow, alike: Sequence[RuleRow]) -> float:
    """The rules of one type and behaviour share the most extreme value in each direction."""
    values = [other.to for other in alike if other.raises == rule.raises]
    return max(values) if rule.raises else min(values)


def behaviors_with_the_dead(behavior: str, for_dead: bool) -> list[str]:
    """What PhysiCell calls the secretion of a dead cell is a behaviour of its own here."""
    if for_dead and behavior.endswith(" secretion"):
        return [behavior, behavior.removesuffix("secretion") + "release"]
    return [behavior]


def acts_on_the_dead(behavior: str) -> bool:
    """Whether PhysiCell's rule would change dead cells, in a way that ours cannot."""
    return _OF_THE_DEAD.fullmatch(behavior) is not None


def _lacking(rule: RuleRow, only_basic: bool) -> str:
    signal = ours(rule.signal, SIGNALS)
    behavior = ours(rule.behavior, BEHAVIORS)
    reasons = []
    if signal is None or only_basic and _FURTHER_SIGNALS.fullmatch(signal):
        reasons.append(f"the signal {rule.signal!r}")
    if behavior is None or only_basic and not _BASIC.fullmatch(behavior):
        reasons.append(f"the behavior {rule.behavior!r}")
    if rule.for_dead and (only_basic or acts_on_the_dead(behavior or "")):
        reasons.append("a response of dead cells")
    return " and ".join(reasons)


def _response(rule: RuleRow, behavior: str, minutes: float, dz: float) -> Response:
    signal = str(ours(rule.signal, SIGNALS))
    factor = 1 if _TIMELESS.fullmatch(behavior) else minutes
    if behavior == "persistence":
        factor = 1 / minutes
    return Response(
        # Our own "volume" would be an area in a 2D model without a thickness.
        "4 / 3 * pi * radius**3" if rule.signal == "volume" else signal,
        raises=behavior if rule.raises else None,
        lowers=None if rule.raises else behavior,
        to=rule.to * factor,
        half_max=rule.half_max / (minutes if signal == "time" else 1),
        power=rule.power,
        base=jax.tree.map(lambda value: value * factor, rule.base),
        type=rule.type,
        thickness=dz if _EXCHANGE.fullmatch(behavior) else None,
        default_shrink_time=NECROTIC_TIME / minutes if behavior == "necrosis" else None,
    )


def rows_of(file: Path, encoding: str | None = None) -> list[RuleRow]:
    try:
        return _rules(file, encoding)
    except TableError as error:
        raise TableError(f"{file}: {error}") from None


def _rules(file: Path, encoding: str | None) -> list[RuleRow]:
    with open(file, "rb") as stream:
        head = stream.read(4096)
    # A rule is known by its direction, so the delimiter is the one that sets most of those apart.
    readings = {mark: list(open_rows(file, head, encoding, mark, None)[0]) for mark in ",\t;|"}
    delimiter = max(readings, key=lambda mark: sum(_is_rule(row) for _, row in readings[mark]))
    rules: list[RuleRow] = []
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


def _rule(line: int, fields: list[str], delimiter: str) -> RuleRow:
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
    return RuleRow(line, kind, signal, raises, behavior, first, to, half_max, power, for_dead)


def _number(line: int, field: str, delimiter: str) -> float:
    try:
        value = float(field if delimiter == "," else field.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise TableError(f"line {line} has {field!r} where a rule has a number")
    return value
