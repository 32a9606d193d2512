"""Cells and runs in other tools' formats."""

from ._io.exports import csv, newick, paraview, physicell, table

__all__ = ["csv", "newick", "paraview", "physicell", "table"]
