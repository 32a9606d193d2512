"""Columns of ids, types and flags, which may be written as numbers or as words."""

import contextlib

import numpy as np
from jaxtyping import Float, Int

from .headers import matches, plain
from .table import LARGEST_EXACT, MISSING, Column, Mask, Table, point_out_lookalikes
from .text_rows import is_number
from .tools import CLASSIFIERS

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
UNCLASSIFIED = "(unclassified)"
_FLAGS = dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "f"), False)
_FLAGS |= dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "t"), True)


def whole_numbers(table: Table, name: str, limit: int = 2**31) -> Int[np.ndarray, " rows"] | None:
    """With -1 where a value is missing; None if any other is not a whole number."""
    if name not in table.columns:
        return None
    column = table.columns[name]
    if table.holds_text(name):
        values = _parsed_labels(column)
    else:
        values = np.where(np.isnan(column), -1, column.astype(float))
    if values is None or not ((values == np.round(values)) & (abs(values) < limit)).all():
        return None
    return values.astype(np.int64)


def _parsed_labels(words: Column) -> Float[np.ndarray, " rows"] | None:
    try:
        return np.nan_to_num(words.astype(float), nan=-1)
    except ValueError:
        pass
    try:
        return np.array([-1 if w.lower() in MISSING else float(w.replace(",", ".")) for w in words])
    except ValueError:
        return None


def with_numeric_ids(table: Table) -> Table:
    """Ids are compared many times, and most are numbers, so those are parsed once."""
    columns = dict(table.columns)
    for name in ("id", "track", "parent", "parent_track"):
        if name in columns and table.holds_text(name):
            with contextlib.suppress(ValueError):
                numbers = np.array([float(word or "nan") for word in columns[name].tolist()])
                known = numbers[~np.isnan(numbers)]
                if (np.abs(known) < LARGEST_EXACT).all() and not (known % 1).any():
                    columns[name] = numbers
    return table._replace(columns=columns)


def all_differ(keys: Column) -> bool:
    ordered = np.sort(keys)
    return not (ordered[1:] == ordered[:-1]).any()


def keys_of(table: Table, name: str) -> Column:
    """A column of ids as whole numbers, or else as text. A missing one is -1 or ""."""
    whole = whole_numbers(table, name, LARGEST_EXACT)
    return np.where(table.is_missing(name), "", table.text(name)) if whole is None else whole


def is_given(keys: Column) -> Mask:
    return keys != ("" if keys.dtype == object else -1)


def places_in(keys: Column, wanted: Column) -> Int[np.ndarray, " wanted"]:
    """Where each wanted key is among the `keys`, or -1."""
    given = is_given(wanted)
    if keys.dtype != wanted.dtype:
        keys, wanted = (np.array(list(map(str, a.tolist())), object) for a in (keys, wanted))
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(given & (keys[found] == wanted), found, -1)


def types_of(table: Table, lenient: bool = False) -> Column | int:
    """Whole numbers or names, as `Cells` takes them.

    An imaging tool leaves some cells unclassified. In another table an empty type is a mistake,
    unless `lenient`.
    """
    if "type" not in table.columns:
        return 0
    if not table.holds_text("type"):
        numbers = whole_numbers(table, "type")
        if numbers is not None and (numbers >= 0).all():
            return numbers
    names = table.text("type")
    if not any(names):
        return 0
    is_classifier = matches([CLASSIFIERS], plain(table.header("type")))
    if lenient or is_classifier or table.origin.tool.images:
        names = np.where(names == "", UNCLASSIFIED, names)
    for row in np.flatnonzero(names == "")[:1]:
        raise table.fail(row, "has no type, unlike other rows")
    distinct = dict.fromkeys(names)
    if all(map(is_number, distinct)):
        numbers = whole_numbers(table, "type")
        if numbers is not None and (numbers >= 0).all():
            return numbers
    for name in distinct:
        if any("\udc80" <= letter <= "\udcff" for letter in name):
            shown = name.encode(errors="surrogateescape")
            raise table.fail(
                np.argmax(names == name),
                f"has the type {shown!r}, which is not UTF-8. Give encoding=, for instance "
                "'cp1252'",
            )
    point_out_lookalikes(table.name, distinct, "types")
    # An apostrophe is how a table keeps a spreadsheet from running a name as a formula.
    unquoted = {
        n: n[1:] if n[0] == "'" and (n[1:].startswith(FORMULA_STARTS) or is_number(n[1:])) else n
        for n in distinct
    }
    return np.array([unquoted[name] for name in names], object)


def is_flagged(table: Table, name: str, flag: bool) -> Mask:
    """Where a column clearly says true, or false. Nowhere if the table has no such column."""
    if name not in table.columns:
        return np.zeros(len(table.lines), bool)
    if table.holds_text(name):
        return table.is_among(name, (word for word, meant in _FLAGS.items() if meant == flag))
    return table.columns[name] == flag


def flags_of(table: Table, name: str) -> Mask:
    """False where nothing is said."""
    flags = is_flagged(table, name, True)
    if name in table.columns:
        clear = flags | is_flagged(table, name, False) | table.is_missing(name)
        for row in np.flatnonzero(~clear)[:1]:
            raise table.fail(row, f"must say true or false, or 1 or 0, for {name}")
    return flags


def deaths_of(table: Table) -> dict[str, Mask]:
    """The entry of the cells' state that marks the dead, if the table tells."""
    return {"dead": flags_of(table, "dead")} if "dead" in table.columns else {}
