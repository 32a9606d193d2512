"""PLY files whose vertices are cells, such as MorphoGraphX's cell graphs."""

import io
from pathlib import Path

import numpy as np

from .. import tools
from ..array_columns import ArrayColumns
from ..text_rows import TableError, as_table_error, require_few_rows

# The common readers of meshes drop or refuse the properties and edges that such a file has.
TYPES = dict(
    zip(
        ("char", "uchar", "short", "ushort", "int", "uint", "float", "double"),
        ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"),
        strict=True,
    )
)


def columns_of_ply(path: Path) -> ArrayColumns:
    header, found, body = path.read_bytes().partition(b"end_header")
    with as_table_error("it is not a readable PLY file", ValueError, TypeError, IndexError):
        if not found:
            raise ValueError("its header does not end")
        lines = [line.split() for line in header.decode(errors="replace").splitlines()]
        names, arrays = _vertices([line for line in lines if line], body.partition(b"\n")[2])
    return ArrayColumns(names, arrays, has_blanks=True, tool=tools.PLY)


def _vertices(header: list[list[str]], body: bytes) -> tuple[list[str], list[np.ndarray]]:
    starts = [k for k, line in enumerate(header) if line[0] == "element"]
    counts = {header[k][1]: int(header[k][2]) for k in starts}
    if counts.get("face"):
        raise TableError("it is a PLY surface, whose vertices are no cells. Export a cell graph")
    if header[starts[0]][1] != "vertex":
        raise ValueError("it does not begin with its vertices")
    own = header[starts[0] : starts[1] if starts[1:] else None]
    properties = [line[1:] for line in own if line[0] == "property"]
    # A list has no fixed length, so only the properties before it have a known place.
    lists = [k for k, entry in enumerate(properties) if entry[0] == "list"]
    names = [entry[1] for entry in properties[: lists[0] if lists else None]]
    n = counts["vertex"]
    require_few_rows(n)
    encoding = header[1][1]
    if encoding == "ascii":
        values = np.loadtxt(io.BytesIO(body), max_rows=n, usecols=range(len(names)), ndmin=2)
        if len(values) != n:
            raise ValueError(f"it announces {n} vertices, but {len(values)} follow")
        return names, list(values.T)
    if lists:
        raise ValueError("its vertices hold lists. Save it as text")
    record = np.dtype([(name, TYPES.get(kind, kind)) for kind, name in properties])
    records = np.frombuffer(body, record.newbyteorder("<" if "little" in encoding else ">"), n)
    return names, [records[name].astype(float) for name in names]
