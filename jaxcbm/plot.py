"""Pictures of cells, runs and fits."""

from ._viz.charts import fit, growth, layers, lineage, steps
from ._viz.interactive import view
from ._viz.populations import animate, cells

__all__ = ["animate", "cells", "fit", "growth", "layers", "lineage", "steps", "view"]
