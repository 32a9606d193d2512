"""PhysiCell's output: for each time an XML file, and a matrix with a column for each cell."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .. import tools
from ..array_columns import ArrayColumns
from ..text_rows import TableError

ROWS = ("ID", "x", "y", "z", "total_volume", "cell_type")  # the first, in every version
MATRICES = ("cells", "basic_agents")


def columns_of_matrix(path: Path) -> ArrayColumns:
    """With the time and the types' names, if its XML file lies beside it."""
    beside = path.with_name(re.sub(r"_cells(_physicell)?\.mat$", ".xml", path.name))
    try:
        root = ElementTree.parse(beside).getroot() if beside != path and beside.is_file() else None
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise TableError(f"{beside.name} beside it is broken XML: {error}") from error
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
    columns: dict[str, np.ndarray] = dict(zip(ROWS, _matrix(path), strict=False))
    units = {"x": "µm"}
    if root is not None:
        names = {
            float(entry.get("ID", "nan")): entry.text
            for entry in root.iterfind(".//cell_types/type")
        }
        if "cell_type" in columns and set(columns["cell_type"]) <= set(names):
            columns["cell_type"] = np.array([names[k] for k in columns["cell_type"]], object)
        if (time := root.find(".//current_time")) is not None:
            columns["time"] = np.full(len(columns["x"]), float(time.text or "nan"))
            units["time"] = time.get("units", "")
    arrays = list(columns.values())
    return ArrayColumns(list(columns), arrays, True, tools.PHYSICELL_OUTPUT, units)


def _matrix(path: Path) -> np.ndarray:
    from scipy.io import loadmat

    try:
        content = loadmat(path)
    except Exception as error:  # SciPy raises many kinds
        raise TableError(f"it is not a readable MATLAB file: {error}") from error
    names = [name for name in content if not name.startswith("__")]
    for name in MATRICES:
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
            return np.asarray(matrix)
    raise TableError(
        f"it is a MATLAB file with {names}, and not PhysiCell's cells. Load it with "
        "scipy.io.loadmat and give the array, or save it with writetable"
    )
