"""Cells and runs in other tools' formats."""

from ._export.exports import csv, newick, paraview, physicell, table
from ._export.multicellds import multicellds
from ._export.viewers import anndata, napari

__all__ = ["anndata", "csv", "multicellds", "napari", "newick", "paraview", "physicell", "table"]
