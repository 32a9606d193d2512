"""What a microscope would measure of a tissue. The measures are smooth, and use `cells.weight`."""

from ._measures.correlation import pair_correlation
from ._measures.counts import count, select, share, unlike_boundary
from ._measures.measuring import table
from ._measures.radial import Layers, layers, profile
from ._measures.sheets import Order, Sheet, order, sheet
from ._measures.wound import Wound, wound

__all__ = [
    "Layers",
    "Order",
    "Sheet",
    "Wound",
    "count",
    "layers",
    "order",
    "pair_correlation",
    "profile",
    "select",
    "share",
    "sheet",
    "table",
    "unlike_boundary",
    "wound",
]
