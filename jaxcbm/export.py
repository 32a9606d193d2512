"""Cells and runs in other tools' formats."""

from ._export.exports import csv, newick, paraview, physicell, table

__all__ = ["csv", "newick", "paraview", "physicell", "table"]
