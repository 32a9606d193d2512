"""What a microscope would measure of a tissue. The measures are smooth, and use `cells.weight`."""

from ._measures.columns import table
from ._measures.counts import count, share, unlike_boundary
from ._measures.radial import Layers, layers, profile

__all__ = ["Layers", "count", "layers", "profile", "share", "table", "unlike_boundary"]
