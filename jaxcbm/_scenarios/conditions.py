"""The tables [conditions."NAME"] of a scenario: values that differ in one arm of an experiment."""

from collections.abc import Iterator, Mapping
from typing import Any

from .._storage.description import require_table
from . import places

Values = dict[str, Any]  # by the names that --set takes


def conditions_in(document: Mapping[str, Any]) -> dict[str, Values]:
    found = {}
    for name, table in require_table(document.get("conditions", {}), "conditions").items():
        place = f'conditions."{name}"'
        try:
            found[name] = dict(_flattened(document, "", require_table(table, "it")))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from error
    return found


def _flattened(
    document: Mapping[str, Any], start: str, table: Mapping[str, Any]
) -> Iterator[tuple[str, Any]]:
    """TOML reads `Death.rate = 2` as a table in a table. But a value may be a table too, such as a
    schedule, and that has a kind or a default for all types."""
    for key, value in table.items():
        name = start + key
        if (
            isinstance(value, Mapping)
            and not {"kind", "*"} & set(value)
            and _leads_on(document, name, value)
        ):
            yield from _flattened(document, f"{name}.", value)
        else:
            places.change(document, name, value)  # which refuses an unknown name
            yield name, value


def _leads_on(document: Mapping[str, Any], name: str, table: Mapping[str, Any]) -> bool:
    """Whether the keys of `table` continue the `name`, as they would after --set."""
    try:
        for key in table:
            places.change(document, f"{name}.{key}", 0)
    except ValueError:
        return not places.is_known(document, name)
    return True


def with_conditions(text: str, conditions: Mapping[str, Values]) -> str:
    """The text with further values in its conditions, which replace any for the same places."""
    import tomlkit

    document = places.document_of(text)
    earlier = conditions_in(document)
    with_comments = tomlkit.parse(text)
    for name, values in conditions.items():
        replaced = {places.change(document, key, 0)[0] for key in values}
        kept = earlier.get(name, {}).items()
        kept_values = {k: v for k, v in kept if places.change(document, k, v)[0] not in replaced}
        with_comments.setdefault("conditions", tomlkit.table(True))[name] = kept_values | values
    return tomlkit.dumps(with_comments)
