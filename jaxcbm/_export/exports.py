"""Cells and runs in other tools' formats."""

import base64
import csv as csv_module
import io
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from .._core.checks import warn
from .._core.files import PathLike, export_with, make_folder, write_atomically, write_export
from .._core.population.cells import DEFAULT_RADIUS, Cells
from .._core.population.field import Field
from .._core.population.polarity import POLARITY, has_polarity
from .._engine.solution import Solution
from .._tables.labels import FORMULA_STARTS
from .._tables.table import Column
from .._tables.text_rows import is_number
from .timeline import Timeline, bonded_rows, final_cells, runs_of, stacked

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PHYSICELL_RADIUS = 8.4127  # µm, of its default cell


def _columns(cells: Cells) -> dict[str, Column]:
    codes = np.asarray(cells.type)
    columns: dict[str, ArrayLike] = {"id": cells.ids}
    columns.update(zip("xyz", np.asarray(cells.positions).T, strict=False))
    columns |= {
        "radius": cells.radius,
        "type": np.array(cells.type_names, object)[codes] if cells.type_names else codes,
    }
    columns |= {"fixed": cells.fixed, "drag": cells.drag}
    for name, value in cells.state.items():
        columns |= (
            {name: value}
            if value.ndim == 1
            else {f"{name}_{k}": v for k, v in enumerate(np.asarray(value).T)}
        )
    return {name: np.asarray(values) for name, values in columns.items()}


def table(source: Solution | Cells) -> "pd.DataFrame":
    """The cells as a pandas table. It needs the `tables` extra.

    Args:
        source: a run, an ensemble, or cells.

    Returns:
        A row per cell; for a run, a row per cell and frame, with its time t. An ensemble also has
        the column "member".
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("a table needs pandas: install jaxcbm's `tables` extra") from error
    return pd.DataFrame(all_columns(source, frames=not isinstance(source, Cells)))


def all_columns(source: Solution | Cells, frames: bool) -> dict[str, Column]:
    runs = runs_of(source)
    return stacked(
        source, [_frame_columns(r) if frames else _columns(final_cells(r)) for r in runs]
    )


def _frame_columns(source: Solution | Cells) -> dict[str, Column]:
    timeline = Timeline(source)
    frames = [
        {"t": np.full(len(cells), t)} | _columns(cells)
        for t, cells in zip(timeline.ts, timeline, strict=True)
    ]
    return {name: np.concatenate([frame[name] for frame in frames]) for name in frames[0]}


def csv(source: Solution | Cells, path: PathLike, *, frames: bool = False) -> None:
    """Writes all values of the cells as a table that `read_cells` and `read_tracks` read.

    Args:
        source: a run, or cells. An ensemble gets the further column "member".
        path: of the CSV file.
        frames: whether to write every frame of a run, and not only its final cells. Default: False.
    """
    write_csv(all_columns(source, frames), path)


def physicell(
    source: Solution | Cells, path: PathLike, *, scale: float = 1.0, type_names: Sequence[str] = ()
) -> None:
    """Writes the (final) cells as PhysiCell's initial cells.

    Its layout with a header has volumes, and needs a name for each type. Cells without names get
    the plain layout if that loses nothing: if all have our default radius, or PhysiCell's.

    Args:
        source: a run, or cells.
        path: of the CSV file.
        scale: micrometres per unit of length. Default: 1.
        type_names: those of PhysiCell's cell definitions for the types 0, 1 and so on. By default
            the cells' own, or else their numbers.
    """
    cells = final_cells(source)
    xyz = np.pad(np.asarray(cells.positions, float), ((0, 0), (0, 3 - cells.dimension))) * scale
    radius = np.asarray(cells.radius, float)
    codes = np.asarray(cells.type)
    names = tuple(type_names) or cells.type_names
    if type_names and codes.max(initial=0) >= len(names):
        raise ValueError(f"type_names has {len(names)} names, but there is a type {codes.max()}")
    types = np.array(names, object)[codes] if names else codes
    columns = dict(zip("xyz", xyz.T, strict=True)) | {"type": types}
    is_default = (radius == DEFAULT_RADIUS).all() or np.allclose(
        scale * radius, PHYSICELL_RADIUS, 0.005
    )
    if names or not is_default:
        columns["volume"] = 4 / 3 * math.pi * (scale * radius) ** 3
    if not names and not is_default:
        warn(
            "PhysiCell only takes volumes together with named types, so it will look for cell "
            f"definitions named {', '.join(map(str, np.unique(codes)))}. Give the names of yours "
            "as type_names= (--type-names)"
        )
    awkward = [name for name in names if _as_text(name) != name or set(name) & set(',"\n')]
    if awkward:
        warn(
            f"the type names {awkward} are quoted to keep them text, which PhysiCell does not "
            "undo. Rename them"
        )
    write_csv(columns, path, header="volume" in columns)


def _as_text(name: str) -> str:
    """The apostrophe keeps a spreadsheet from taking a name for a formula or a number."""
    return f"'{name}" if name.startswith(FORMULA_STARTS) or is_number(name) else name


def write_csv(
    columns: dict[str, Column], path: PathLike, header: bool = True, keep_numerals: bool = False
) -> None:
    """With `keep_numerals`, a name such as 5000 is written as the number that it was read from."""

    def spelt(name: str) -> str:
        return name if keep_numerals and is_number(name) else _as_text(name)

    text = io.StringIO()
    writer = csv_module.writer(text, lineterminator="\n")
    if header:
        writer.writerow(map(_as_text, columns))
    lists = [list(map(spelt, c)) if c.dtype == object else c.tolist() for c in columns.values()]
    writer.writerows(zip(*lists, strict=True))
    write_export(path, text.getvalue().encode())


def write_figure(figure: "Figure", path: PathLike, dpi: int = 130) -> None:
    """Also closes the figure."""
    import matplotlib.pyplot as plt

    export_with(lambda file: figure.savefig(file, dpi=dpi), path)
    plt.close(figure)


def paraview(source: Solution | Cells, path: PathLike) -> Path:
    """Writes a time series for ParaView, with a .vtp file per frame in a folder beside it.

    Each substance that the frames hold gets a series of images beside that, named after it. Bonds
    are lines, and polarities are the active vectors, which the Glyph filter draws as arrows.

    Args:
        source: a run, or cells.
        path: of the .pvd file.

    Returns:
        The path of that file.
    """
    path = Path(path).with_suffix(".pvd")
    folder = path.with_name(f"{path.stem}_frames")
    timeline = Timeline(source)
    make_folder(folder)
    series: dict[Path, list[str]] = {path: []}
    for k, (t, cells) in enumerate(zip(timeline.ts, timeline, strict=True)):
        files = {path: (f"{k:06d}.vtp", _poly_data(cells))}
        for name, field in cells.fields.items():
            label = quote(name, safe="")
            files[path.with_stem(f"{path.stem}_{label}")] = (
                f"{label}_{k:06d}.vti",
                _image(name, field),
            )
        for target, (file, content) in files.items():
            write_atomically(folder / file, content.encode())
            entry = f'<DataSet timestep="{t!r}" file={quoteattr(f"{folder.name}/{file}")}/>\n'
            series.setdefault(target, []).append(entry)
    for target, entries in series.items():
        write_export(target, _vtk_file("Collection", "".join(entries)).encode())
    return path


def _vtk_file(kind: str, content: str, attributes: str = "") -> str:
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{kind}" version="1.0" '
        'byte_order="LittleEndian" '
        f'header_type="UInt64">\n<{kind}{attributes}>\n{content}</{kind}>\n</VTKFile>\n'
    )


def _poly_data(cells: Cells) -> str:
    n = len(cells)
    points = np.pad(np.asarray(cells.positions), ((0, 0), (0, 3 - cells.dimension)))
    fields = {name: cells[name] for name in ("radius", "type", "fixed", "drag")}
    values = {name: np.asarray(v) for name, v in ({"id": cells.ids} | fields | cells.state).items()}
    if cells.type_names:
        values["type_name"] = _columns(cells)["type"]
    active = 'Scalars="radius"'
    if has_polarity(cells):  # VTK's vectors have three components
        values[POLARITY] = np.pad(values[POLARITY], ((0, 0), (0, 3 - cells.dimension)))
        active += f' Vectors="{POLARITY}"'
    data = "".join(_data_array(name, value) for name, value in values.items())
    bonds = bonded_rows(cells)
    lines = _joining("Lines", bonds) if len(bonds) else ""
    return _vtk_file(
        "PolyData",
        f'<Piece NumberOfPoints="{n}" NumberOfVerts="{n}" NumberOfLines="{len(bonds)}">\n'
        f"<PointData {active}>\n{data}</PointData>\n"
        f"<Points>\n{_data_array('position', points)}</Points>\n"
        f"{_joining('Verts', np.arange(n)[:, None])}{lines}</Piece>\n",
    )


def _joining(kind: str, points: Shaped[np.ndarray, "shapes corners"]) -> str:
    ends = points.shape[1] * (np.arange(len(points)) + 1)
    arrays = _data_array("connectivity", points.ravel()) + _data_array("offsets", ends)
    return f"<{kind}>\n{arrays}</{kind}>\n"


def _image(name: str, field: Field) -> str:
    """The values lie at points, the voxels' centres, so that ParaView can draw their contours."""
    missing = (0, 3 - len(field.shape))
    spacing = np.asarray(field.spacing, float)
    origin = np.pad(np.asarray(field.low, float) + spacing / 2, missing)
    extent = " ".join(f"0 {count - 1}" for count in np.pad(field.shape, missing, constant_values=1))
    place = {"Origin": origin, "Spacing": np.pad(spacing, missing, constant_values=1)}
    attributes = "".join(f' {key}="{" ".join(map(repr, v.tolist()))}"' for key, v in place.items())
    data = _data_array(name, np.asarray(field.values).ravel("F"))
    piece = (
        f'<Piece Extent="{extent}">\n<PointData Scalars={quoteattr(name)}>\n{data}</PointData>\n'
    )
    return _vtk_file("ImageData", f"{piece}</Piece>\n", f' WholeExtent="{extent}"{attributes}')


def _data_array(name: str, values: Shaped[np.ndarray, "cells ..."]) -> str:
    """VTK's inline binary form: the length in bytes and then the bytes, together in base 64."""
    if values.dtype == object:
        tag = "Array"
        kind = "String"
        raw = "".join(f"{text}\0" for text in values).encode()
    else:
        values = values.astype(np.uint8) if values.dtype == bool else values
        kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
        tag = "DataArray"
        raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    payload = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
    components = values.shape[1] if values.ndim > 1 else 1
    attributes = f'type="{kind}" Name={quoteattr(name)} NumberOfComponents="{components}"'
    return f'<{tag} {attributes} format="binary">{payload}</{tag}>\n'


def newick(solution: Solution, path: PathLike | None = None) -> str:
    """The lineage, one tree per first cell and line. Branch lengths are times.

    A leaf is a cell's id, followed by its type's name if it has one and is there at the end.

    Args:
        solution: a run.
        path: of a file to write. By default none is written.

    Returns:
        The text.
    """
    lineage = solution.lineage
    final = final_cells(solution)
    ids, parent, birth, death = (
        np.asarray(a).tolist() for a in (lineage.id, lineage.parent, lineage.birth, lineage.death)
    )
    labels: dict[int, str] = {}
    if final.type_names:
        for cell, name in zip(np.asarray(final.ids).tolist(), _columns(final)["type"], strict=True):
            labels[cell] = "'" + f"{cell} {name}".replace("'", "''") + "'"
    daughters: dict[int, list[int]] = defaultdict(list)
    trees: dict[int, str] = {}
    # A daughter's id is above her mother's. In falling order of id, her tree is therefore finished
    # before her mother's, which grows from the last division back to the first.
    for cell in reversed([cell for cell in ids if cell >= 0]):
        tree = labels.get(cell, str(cell))
        end = min(death[cell], float(solution.t))
        for daughter in daughters.pop(cell, []):
            tree = f"({tree}:{max(end - birth[daughter], 0):.9g},{trees.pop(daughter)})"
            end = birth[daughter]
        trees[cell] = f"{tree}:{end - birth[cell]:.9g}"
        daughters[parent[cell]].append(cell)
    text = "".join(f"{trees[cell]};\n" for cell in sorted(trees))
    if path is not None:
        write_export(path, text.encode())
    return text
