"""Sorts the rows into groups, so that only true replicates are ever averaged."""

import collections
import itertools
import re
from collections.abc import Hashable, Mapping, Sequence

from .._core.checks import warn
from .._tables.text_rows import is_number
from .meanings import spelt

JOINT = " / "  # between the parts of a group's name
# The plain names of columns that say how a specimen was treated, or what it is.
is_factor = spelt(
    "treatment|drug|compound|dose|conc(entration)?|(cell)?line|celltype|genotype|strain|clone"
    "|medium|media|seeding(density)?|seeded|condition|groupbycolumn"
)
Labels = Sequence[Hashable]


def differs_within(labels: Labels, pools: Labels) -> bool:
    """Whether two rows of one pool have different labels."""
    return len(set(zip(pools, labels, strict=True))) > len(set(pools))


def label_name(header: str, label: str) -> str:
    """As part of a group's name. A bare number would not say what it is."""
    title = re.sub(r"\s*[(\[].*", "", header)
    return f"{title} {label}" if is_number(label) else label or f"no {title}"


def grouped(
    group: Sequence[str] | None,
    points: Labels,
    factors: Mapping[str, Sequence[str]],
    settings: Mapping[str, Sequence[str]],
) -> list[str] | None:
    """The name of each row's group: the table's own, with each label that tells its rows apart.

    `points` are the rows' times and places. The `factors` and `settings` go by their headers. A
    setting that only changes with time within a named group is a schedule, and splits nothing.
    """
    parts = [] if group is None else [list(group)]
    for name, labels in (*factors.items(), *settings.items()):
        pools: list[Hashable] = list(zip([0] * len(points), *parts, strict=True))
        may_be_schedule = name in settings and parts
        if may_be_schedule:
            pools = list(zip(pools, points, strict=True))
        if differs_within(labels, pools):
            parts.append([label_name(name, label) for label in labels])
    return [JOINT.join(row) for row in zip(*parts, strict=True)] if parts else None


def point_out_pooling(
    source: str, pools: Labels, replicate: Sequence[str] | None, others: Mapping[str, Sequence[str]]
) -> None:
    """Warns of rows that will be averaged, although one of the `others` tells them apart."""
    pooled = [name for name, labels in others.items() if differs_within(labels, pools)]
    if replicate is not None:
        specimens = list(zip(pools, replicate, strict=True))
        repeated = [key for key, rows in collections.Counter(specimens).items() if rows > 1]
        if repeated and not pooled:
            warn(f"{source}: the replicate {repeated[0][1]} has several rows at one time")
        # Where each row has a replicate of its own, a further measure of it says nothing new.
        if not repeated:
            pooled = [name for name in pooled if _is_label(others[name], pools)]
    if pooled:
        warn(
            f"{source}: rows that differ in {', '.join(map(repr, pooled))} are averaged as "
            "replicates. With columns= (--columns), make such a column the group, the replicate or "
            f"a value of the scenario, or write ignore={pooled[0]}"
        )


def _is_label(fields: Sequence[str], pools: Labels) -> bool:
    """Text is one, and so are numbers that come again and again."""
    levels = set(itertools.filterfalse("".__eq__, fields))
    return not all(map(is_number, levels)) or 2 * len(levels) <= len(fields) or len(set(pools)) == 1
