"""Which rows of a table are cells of one tissue at one time."""

import re
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from .._core.checks import suggestion, warn
from . import tools
from .geometry import axes_of, complete
from .headers import matches, plain
from .labels import is_flagged, whole_numbers
from .table import PART, Column, Mask, Table, detail_of, is_label, meaning_of
from .text_rows import TableError, is_number, named_values

# By column: a value, several, a range as "40:80", or "all".
Selection: TypeAlias = str | Mapping[str, object] | None
IMAGE_NAME = re.compile(r".*\.(tiff?|png|jpe?g|gif|czi|lif|nd2|lsm|oib|ims)\b.*", re.IGNORECASE)


def wishes_of(select: Selection) -> dict[str, object]:
    if not isinstance(select, str):
        return {str(name): wanted for name, wanted in (select or {}).items()}
    if (named := named_values(select)) is None:
        raise ValueError(f"select takes COLUMN=VALUE, such as EmbryoID=2, got {select!r}")
    return {name: [v.strip() for v in values.split(",")] for name, values in named.items()}


def selected(table: Table, wishes: Mapping[str, object]) -> Table:
    """The wanted rows. A column that was chosen by is not held against them later."""
    settled = []
    for name, wanted in wishes.items():
        key = _key_named(table, name)
        several = isinstance(wanted, Collection) and not isinstance(wanted, str)
        choices = list(wanted) if several else [wanted]  # type: ignore[call-overload]
        values = _values(table, key)
        kept = np.zeros(len(table.lines), bool)
        for choice in choices:
            kept |= _fits(values, choice)
        if not kept.any():
            raise TableError(
                f"{table.name}: no row has {name} = {', '.join(map(str, choices))}. It holds "
                f"{_listed(values)}"
            )
        table = table.select(kept)
        settled += [key] if meaning_of(key) == PART else []
    return table._replace(columns={k: c for k, c in table.columns.items() if k not in settled})


def _key_named(table: Table, name: str) -> str:
    parts = _parts(table)
    for key in parts:
        if detail_of(key) == name:
            return key
    for key in (*parts, *table.columns):
        if plain(detail_of(key) or key) == plain(name):
            return key
    known = table.origin.all_headers or [detail_of(key) or key for key in table.columns]
    raise TableError(f"{table.name}: it has no column {name!r}. {suggestion(name, known)}")


def _parts(table: Table) -> list[str]:
    return [key for key in table.columns if meaning_of(key) == PART]


def _values(table: Table, key: str) -> Column:
    """Numbers if all are, so that 2 and 2.0 are one value."""
    column = table.columns[key]
    if not is_label(key) or not table.holds_text(key):
        return column
    distinct = set(column)
    if plain(detail_of(key)) == table.origin.tool.image_in:
        images = {word: _image_in(word) for word in distinct}
        return np.array([images[word] for word in column], object)
    if all(is_number(word) and word.count(",") + word.count(".") < 2 for word in distinct):
        try:
            numbers = {word: float(word.replace(",", ".")) for word in distinct}
        except ValueError:
            return column
        return np.array([numbers[word] for word in column], float)
    return column


def _image_in(label: str) -> str:
    """Fiji's label of a row is the image's title, then any selection's name, then any slice's."""
    title, *rest = label.split(":")
    if not rest and not IMAGE_NAME.match(title):
        return ""
    is_stack = len(rest) > 1 or rest and rest[0].isdecimal() and not IMAGE_NAME.match(title)
    return f"{title}:{rest[-1]}" if is_stack else title


def _fits(values: Column, choice: object) -> Mask:
    text = str(choice)
    if values.dtype == object:
        found = values == text
    elif span := re.fullmatch(r"(-?[\d.]*):(-?[\d.]*)", text):
        found = (values >= float(span[1] or "-inf")) & (values <= float(span[2] or "inf"))
    elif values.dtype == bool:
        found = values == (text.lower() in ("1", "true"))
    else:
        found = values == float(text) if is_number(text) else np.zeros(len(values), bool)
    return found | (text == "all" and not found.any())


def _shown(value: object) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.10g}"


def _listed(values: Column) -> str:
    distinct = [_shown(value) for value in np.unique(values).tolist()]
    return ", ".join(distinct if len(distinct) < 6 else [*distinct[:3], "…", distinct[-1]])


def cells_only(table: Table, keep_places: bool = False) -> Table:
    """Without the rows that the file itself marks as no cells.

    With `keep_places`, spots that a tracker made up to bridge a gap stay, without a position.
    """
    for key in ("track", "id"):
        if key in table.columns and table.holds_text(key):
            words = {w.lower() for w in set(table.columns[key]) if not w[:1].isdigit()}
            totals = table.is_among(key, (w for w in words if re.fullmatch(tools.SUMMARIES, w)))
            table = without(table, totals, "hold totals or means")
    table = without(table, is_flagged(table, "valid", False), "are not flagged as valid")
    if "track" in table.columns:
        filtered = is_flagged(table, "valid_track", False) & ~table.is_missing("track")
        table = without(table, filtered, "are in tracks that were filtered out")
    invalid = is_flagged(table, "invalid", True)
    flagged = f"are flagged {table.header('invalid')!r}"
    if keep_places and invalid.any():
        warn(f"{table.name}: {invalid.sum():,} of its rows {flagged}, and are gaps")
        gaps = {axis: np.where(invalid, np.nan, table.columns[axis]) for axis in axes_of(table)}
        table = table._replace(columns=table.columns | gaps)
    else:
        table = without(table, invalid, flagged)
    # Our own files write -1 for a cell that had no track, and there it is a cell all the same.
    tracks = None if table.origin.tool is tools.OWN else whole_numbers(table, "track", 2**63)
    if tracks is not None and (tracks == -1).any():
        rejected = (tracks == -1) & ~table.is_missing("track")
        # If nothing was tracked, nothing was rejected.
        if not rejected.all():
            table = without(table, rejected, "have the track -1, which marks a false detection")
    for key in _parts(table):
        if words := set(table.origin.tool.not_cells.get(plain(detail_of(key)), ())):
            others = table.is_among(key, words) if table.holds_text(key) else False
            table = without(table, np.asarray(others), "are regions and no cells")
    return table


def without(table: Table, rows: Mask, reason: str) -> Table:
    if not rows.any():
        return table
    if rows.all():
        raise TableError(f"{table.name}: it has no cells, since all its rows {reason}")
    warn(f"{table.name}: {rows.sum():,} of its rows {reason}, and are left out")
    return table.select(~rows)


def is_gap(table: Table) -> Mask:
    """A row that lacks only some of its coordinates is a mistake, but for a z that only pads."""
    return np.all([np.isnan(table.columns[axis]) for axis in axes_of(table)[:2]], 0)


def frame_key(table: Table) -> str | None:
    """The column that counts the frames. In 2D, Fiji's slices may be all that does."""
    for key in ("frame", "time"):
        if key in table.columns and not np.isnan(table.columns[key]).all():
            return key
    for key in _parts(table):
        is_plane = matches([tools.SLICES], plain(detail_of(key))) and "z" not in table.columns
        if (is_plane or matches([tools.STEPS], plain(detail_of(key)))) and _counts(table, key):
            return key
    return None


def _counts(table: Table, key: str) -> bool:
    """Whether it holds numbers that several cells share, or that follow one tracked cell."""
    values = _values(table, key)
    if values.dtype == object or not np.isfinite(values).all():
        return False
    return "track" in table.columns or len(np.unique(values)) < max(len(values), 3)


def frames_of(table: Table) -> Float[np.ndarray, " rows"] | None:
    if (key := frame_key(table)) is None:
        return None
    return _values(table, key).astype(float) if is_label(key) else complete(table, key)


def one_frame(table: Table, frame: float | None) -> Table:
    """`frame` may also choose by the one other column that tells images apart."""
    key = frame_key(table)
    frames = frames_of(table)
    if frame is not None and (frames is None or len(np.unique(frames)) == 1):
        numbered = [k for k in _parts(table) if _is_pile(table, k) and _counts(table, k)]
        if len(numbered) == 1 and frame in _values(table, numbered[0]):
            key = numbered[0]
            frames = _values(table, key)
    if key is None or frames is None:
        if frame is not None:
            raise TableError(
                f"{table.name}: frame {frame:g} is not there: it has no frame column. See columns="
            )
        return table
    found = np.unique(frames)
    if frame is None and len(found) < 2:
        return table
    # A time may be given as a message showed it, to six digits.
    near = found[np.isclose(found, frame, 1e-5, 0)] if frame is not None else found[:0]
    if frame not in found and (len(near) != 1 or not near[0] % 1):
        missing = "" if frame is None else f"frame {frame:g} is not there: "
        raise TableError(
            f"{table.name}: {missing}it has {len(found)} frames, from {found[0]:g} to "
            f"{found[-1]:g} in {table.header(key)!r}. Choose one with frame= (--frame), or use "
            "read_tracks"
        )
    return table.select(frames == (frame if frame in found else near[0]))


def require_one_tissue(table: Table, frames: Int[np.ndarray, " rows"] | None = None) -> None:
    """Cells of several images or specimens would lie in each other. A column that only follows the
    `frames`, such as the name of each frame's file, is harmless."""
    for key in _parts(table):
        if _is_pile(table, key):
            values = _values(table, key)
            distinct, part = np.unique(values, return_inverse=True)
            if frames is not None:
                pairs = len(np.unique(part * (frames.max() + 1) + frames))
                if pairs == len(distinct) == frames.max() + 1:
                    continue
            name = detail_of(key)
            raise TableError(
                f"{table.name}: it pools {len(distinct)} images or specimens, with {name!r} = "
                f"{_listed(values)}. Choose one with select={{{name!r}: {_shown(distinct[0])}}} "
                f"(--select '{name}={_shown(distinct[0]).strip(chr(39))}'), or give 'all' if they "
                "are one tissue"
            )


def _is_pile(table: Table, key: str) -> bool:
    name = plain(detail_of(key))
    if name in table.origin.tool.not_cells:
        return False
    distinct, part = np.unique(_values(table, key), return_inverse=True)
    # A value for each cell, such as the file of its own picture, groups nothing.
    is_per_cell = len(distinct) == len(part) > 3 and table.origin.tool is not tools.LABEL_IMAGE
    if len(distinct) < 2 or is_per_cell:
        return False
    if matches([tools.SLICES], name) and "z" in table.columns:
        return _overlap(table, part, ["z"], least=0)
    return not matches(tools.MAYBE_PARTS, name) or _overlap(table, part, axes_of(table), least=0.5)


def _overlap(table: Table, part: Int[np.ndarray, " rows"], axes: list[str], least: float) -> bool:
    """Whether the two largest parts share at least so much of their extent along each axis."""
    largest = np.argsort(np.bincount(part))[-2:]
    for axis in axes:
        values = [table.columns[axis][part == k] for k in largest]
        lows, highs = ([f.reduce(v) for v in values] for f in (np.fmin, np.fmax))
        if min(highs) - max(lows) < least * (max(highs) - min(lows)):
            return False
    return True


def point_out_repeated_ids(table: Table) -> None:
    """Ids that start again are all that shows of images that were appended to each other."""
    ids = whole_numbers(table, "id")
    is_class = plain(table.header("id")) == "label" and not table.origin.tool.array_axes
    if ids is not None and not is_class and table.origin.tool is not tools.OWN:
        repeats = (ids >= 0).sum() - len(np.unique(ids[ids >= 0]))
        if repeats > len(ids) / 4:
            warn(
                f"{table.name}: {repeats:,} rows repeat an earlier {table.header('id')!r}, so it "
                "may pool several images. If a column tells them apart, choose one with select="
            )
