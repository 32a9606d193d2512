"""Cells and runs in other tools' formats."""

from ._export.exports import csv, newick, paraview, physicell, table
from ._export.multicellds import multicellds

__all__ = ["csv", "multicellds", "newick", "paraview", "physicell", "table"]
