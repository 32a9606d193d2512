"""Pictures of cells, runs and fits."""

from ._viz.charts import fit, growth, layers, lineage, steps
from ._viz.interactive import view
from ._viz.populations import animate, cells
from ._viz.studies import sensitivity, sweep

__all__ = [
    "animate",
    "cells",
    "fit",
    "growth",
    "layers",
    "lineage",
    "sensitivity",
    "steps",
    "sweep",
    "view",
]
