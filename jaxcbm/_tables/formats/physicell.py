"""PhysiCell's output: for each time an XML file, and a matrix with a column for each cell."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .. import tools
from ..array_columns import ArrayColumns
from ..text_rows import TableError, as_table_error

AGENT_ROWS = ("ID", "x", "y", "z", "total_volume")
# By the name of the matrix: its first rows, which are the same in every version.
ROWS = {
    "cells": (*AGENT_ROWS, "cell_type", "cycle_model", "current_phase"),
    "basic_agents": AGENT_ROWS,
}
XML_ERRORS = (ElementTree.ParseError, LookupError, ValueError)
DEAD_PHASES = range(100, 105)  # apoptotic, three of necrosis, and debris


def columns_of_matrix(path: Path) -> ArrayColumns:
    """With the time and the types' names, if its XML file lies beside it."""
    beside = path.with_name(re.sub(r"_cells(_physicell)?\.mat$", ".xml", path.name))
    with as_table_error(f"{beside.name} beside it is broken XML", *XML_ERRORS):
        root = ElementTree.parse(beside).getroot() if beside != path and beside.is_file() else None
    return _described(path, root)


def columns_of_snapshot(root: ElementTree.Element, folder: Path) -> ArrayColumns:
    # Older versions list BioFVM's agents first, which have no types.
    names = [(entry.text or "").strip() for entry in root.iterfind(".//simplified_data/filename")]
    if not names:
        raise TableError("it is PhysiCell's output, but names no file of cells")
    path = folder / Path(names[-1]).name
    if not path.is_file():
        raise TableError(f"its cells are in {path.name}, which is not beside it")
    return _described(path, root)


def _described(path: Path, root: ElementTree.Element | None) -> ArrayColumns:
    name, matrix = _matrix(path)
    columns: dict[str, np.ndarray] = dict(zip(ROWS[name], matrix, strict=False))
    units = {"x": "µm"}
    if "current_phase" in columns:
        columns["dead"] = np.isin(columns["current_phase"], DEAD_PHASES)
    if root is not None and name == "cells":
        # Newer versions have a flag too, in a row that differs between them.
        for label in root.iterfind(".//simplified_data/labels/label[.='dead']"):
            columns["dead"] = _labelled_row(matrix, label) != 0
        # The matrix holds an entry's `type`. Its `ID` is only its place in the list.
        names = {
            float(entry.get("type") or entry.get("ID", "nan")): entry.text
            for entry in root.iterfind(".//cell_types/type")
        }
        if "cell_type" in columns and set(columns["cell_type"]) <= set(names):
            columns["cell_type"] = np.array([names[k] for k in columns["cell_type"]], object)
    if root is not None and (time := root.find(".//current_time")) is not None:
        columns["time"] = np.full(len(columns["x"]), float(time.text or "nan"))
        units["time"] = time.get("units", "")
    arrays = list(columns.values())
    return ArrayColumns(list(columns), arrays, True, tools.PHYSICELL_OUTPUT, units)


def _labelled_row(matrix: np.ndarray, label: ElementTree.Element) -> np.ndarray:
    index = label.get("index", "")
    if not index.isdecimal() or int(index) >= len(matrix):
        raise TableError(f"its matrix has no row {index}, where its XML has {label.text!r}")
    return np.asarray(matrix[int(index)])


def _matrix(path: Path) -> tuple[str, np.ndarray]:
    """With its name."""
    from scipy.io import loadmat

    with as_table_error("it is not a readable MATLAB file", Exception):  # SciPy raises many kinds
        content = loadmat(path)
    names = [name for name in content if not name.startswith("__")]
    for name in ROWS:
        matrix = content.get(name)
        # A user's own matrix of this name would have a row for each cell.
        is_physicell = (
            names == [name] and matrix.dtype.kind == "f" and matrix.ndim == 2 and len(matrix) >= 5
        )
        if (
            is_physicell
            and len(set(matrix[0].round())) == matrix.shape[1]
            and not (matrix[0] % 1).any()
        ):
            return name, np.asarray(matrix)
    raise TableError(
        f"it is a MATLAB file with {names}, and not PhysiCell's cells. Load it with "
        "scipy.io.loadmat and give the array, or save it with writetable"
    )
