"""Turns a table with a column for each well, or for each time, into one with a row for each."""

import re
from collections.abc import Mapping, Sequence

from .._core.checks import suggestion, warn
from .._measures.columns import Column
from .._tables.headers import plain
from .._tables.table_layout import field_at
from .._tables.text_rows import TableError, is_number
from .meanings import DATE, ROLES, SHORT_NAMES, WELLS, Meanings, Vocabulary, spelt
from .recipes import place_of
from .sheet import Sheet, is_summary
from .times import is_timed
from .units import unit_in

# What the name of one of Incucyte's metrics holds, and the measure that it then is.
METRICS = {
    "wound width": "wound_width",
    "largest .*object area": "section_area",
    "object count": "count",
}
WELL = r"[A-P]\d\d?"
ERROR = r"(?i).*\((std|standard|s\.?d|sem)\b.*"  # Incucyte's column beside each mean
HELP = "For a table with a column for each well, say what they hold with measure= (--measure)"


def metric_of(sheet: Sheet) -> str | None:
    """What Incucyte's export says that it holds."""
    lines = (" ".join(fields).strip() for fields in sheet.above)
    return next((line[7:].strip() for line in lines if line.startswith("Metric:")), None)


def lengthened(
    sheet: Sheet, meanings: Meanings, vocabulary: Vocabulary, measure: str | None
) -> tuple[Sheet, dict[str, str]]:
    """With the measure in a last column. Also returns what the new columns mean."""
    known = vocabulary.measures([re.sub(r"\s*[(\[].*", "", measure or "")])
    name = _measure_named(measure, metric_of(sheet), known, sheet.names)
    by_time = "time" not in meanings.roles
    wide = [k for k, own in enumerate(sheet.names) if is_timed(own)]
    if not by_time:
        wide = _wells(sheet, meanings)
    kept = [
        k for k in range(len(sheet.names)) if k not in wide and not _is_statistic(sheet.names[k])
    ]
    added = {"time" if by_time else "replicate": [sheet.names[k] for k in wide]}
    if not by_time and (groups := _groups(sheet, wide, vocabulary.mapping)):
        added["group"] = groups
    names = [sheet.names[k] for k in kept]
    rows = [
        (
            line,
            [*(fields[k] for k in kept), *(labels[n] for labels in added.values()), fields[place]],
        )
        for line, fields in sheet.rows
        for n, place in enumerate(wide)
        if all(labels[n] for labels in added.values())
    ]
    if by_time and "replicate" not in meanings.roles:  # each row follows one specimen
        added["replicate"] = []
        rows = [(line, [*fields[:-1], f"line {line}", fields[-1]]) for line, fields in rows]
    # A role that the table has a column for already keeps it, and the new one only labels the rows.
    new = {role: f"{role} by column" for role in added}
    unit = _unit_of(sheet, wide, measure)
    long = sheet._replace(
        names=[*names, *new.values(), name],
        units=[*(sheet.units[k] for k in kept), *[""] * len(new), unit],
        rows=rows,
    )
    return long, {role: own for role, own in new.items() if role not in meanings.roles} | {
        name: name
    }


def _measure_named(
    measure: str | None, metric: str | None, known: Mapping[str, Column], names: Sequence[str]
) -> str:
    if measure is None:
        for pattern, name in METRICS.items():
            if name in known and re.search(pattern, (metric or "").lower()):
                return name
        if metric is not None:
            raise TableError(f"its metric {metric!r} is no known measure. {HELP}")
        raise TableError(
            f"none of {list(names)} is among the measures {', '.join(known)}. Name the columns "
            f"with columns= (--columns), for instance outer_radius=R. {HELP}"
        )
    found = [name for name in known if name == measure]
    found += [name for name in known if plain(name) == plain(measure)]
    found += [
        name for name, pattern in SHORT_NAMES.items() if name in known and spelt(pattern)(measure)
    ]
    if not found:
        raise TableError(f"unknown measure {measure!r}. {suggestion(measure, known)}")
    return found[0]


def _is_statistic(name: str) -> bool:
    return is_summary(name) or name.lower() == "n" or re.fullmatch(ERROR, name) is not None


def _wells(sheet: Sheet, meanings: Meanings) -> list[int]:
    """The columns of numbers that have no other meaning."""
    times = spelt("|".join([*ROLES["time"], DATE]))
    free = [
        k
        for k, name in enumerate(sheet.names)
        if name and k not in meanings.used | meanings.ignored and not times(name)
    ]
    if summaries := [sheet.names[k] for k in free if _is_statistic(sheet.names[k])]:
        warn(f"{sheet.source}: the summaries in the columns {', '.join(summaries)} are left out")
    free = [k for k in free if sheet.names[k] not in summaries]
    wells = [k for k in free if any(map(is_number, sheet.column(k)))]
    if not wells:
        raise TableError("it has no column of numbers besides the time")
    return wells


def _groups(sheet: Sheet, wide: Sequence[int], mapping: Mapping[str, str]) -> list[str] | None:
    """The group of each of the `wide` columns, or "" to leave it out. None for one group."""
    names = [sheet.names[k] for k in wide]
    if lists := {key[len(WELLS) :]: text for key, text in mapping.items() if key.startswith(WELLS)}:
        return _as_listed(names, lists)
    # As in Prism, a row above the header may name each group over its first column.
    above = [field_at(sheet.above[-1], k).strip() for k in wide] if sheet.above else []
    if above and above[0] and sum(map(bool, above)) > 1:
        return [next(filter(None, above[k::-1])) for k in range(len(above))]
    # Otherwise a name is that of a group, with or without the number or the well of a replicate.
    suffix = rf"\s*\({WELL}\)$|(^|[ _,-]+){WELL}$|([ _#.-]*(rep(licate)?[ _]?)?\d+)$"
    bare = [re.sub(r"\s*[(\[][^\d)\]]*[23]?[)\]]$", "", name) for name in names]
    bare = [
        name if re.search(rf"\({WELL}\)$", name) else own
        for name, own in zip(names, bare, strict=True)
    ]
    stems = [re.sub(suffix, "", name) for name in bare]
    if all(re.fullmatch("[A-Za-z]?", stem) for stem in stems) or len(set(stems)) == 1:
        return None
    return [stem or name for stem, name in zip(stems, bare, strict=True)]


def _as_listed(names: Sequence[str], lists: Mapping[str, str]) -> list[str]:
    """A list holds names and ranges FIRST:LAST, in the table's order."""
    groups = [""] * len(names)
    for group, text in lists.items():
        for part in re.split(r"\s*,\s*" if "," in text or text in names else r"\s+", text.strip()):
            ends = [place_of(end, names) for end in ([part] if part in names else part.split(":"))]
            if ends[0] is None or ends[-1] is None or ends[0] > ends[-1]:
                raise TableError(f"it has no columns {part!r}. {suggestion(part, names)}")
            for k in range(ends[0], ends[-1] + 1):
                if groups[k] not in ("", group):
                    raise TableError(f"{names[k]} is in two groups: {groups[k]} and {group}")
                groups[k] = group
    return groups


def _unit_of(sheet: Sheet, wide: Sequence[int], measure: str | None) -> str:
    """From `measure`, or else from the metric or the columns, which must then agree."""
    sources = [measure or "", metric_of(sheet) or ""]
    if found := next(filter(None, (unit_in(text, "[length]") for text in sources)), None):
        return str(found)
    units = {str(unit) for k in wide if (unit := unit_in(sheet.heading(k), "[length]"))}
    if len(units) > 1:
        raise TableError(f"its columns are in different units: {', '.join(sorted(units))}")
    return next(iter(units), "%" * any("%" in text for text in sources))
