"""The per-cell value that holds each cell's direction."""

import numpy as np

from ..arrays import cast, namespace
from ..checks import concrete
from ..typing import Mask, Vectors
from .cells import Cells

POLARITY = "polarity"
HOW_TO_GIVE = (
    'Give cbm.Cells(positions, state={"polarity": vectors}), or polarity under [cells] in a '
    "scenario"
)


def has_polarity(cells: Cells) -> bool:
    given = cells.state.get(POLARITY)
    return given is not None and given.shape == cells.positions.shape and cells.dimension > 1


def has_directions(cells: Cells) -> bool:
    """Whether every cell has a polarity that can be measured, as far as is known."""
    if not has_polarity(cells):
        return False
    vectors, alive = map(concrete, (cells.state[POLARITY], cells.alive))
    if vectors is None or alive is None:
        return True
    return bool(np.isfinite(vectors[alive]).all() and vectors[alive].any(-1).all())


def unit_polarities(given: Vectors | None, position: Vectors, alive: Mask) -> Vectors:
    """The polarities that a user gave, checked and scaled to the length 1.

    Padding gets a harmless direction. Under `jit` a polarity of length 0 becomes NaN.
    """
    d = len(position)
    if d == 1:
        raise ValueError("a polarity needs cells in 2D or 3D, since in 1D it cannot turn")
    if given is None:
        raise ValueError(f"the cells have no polarity. {HOW_TO_GIVE}")
    if given.shape != position.shape:
        raise ValueError(
            f"the polarity must have {d} components for each cell, like the positions, got the "
            f"shape {given.shape[::-1]}"
        )
    xp = namespace(given, alive)
    vectors = xp.where(xp.asarray(alive)[None], cast(given, position.dtype), 1)
    # Scaled first, since the square of a small or large vector may be too much for float32.
    size = xp.abs(vectors).max(0)
    known = concrete(size)
    if known is not None and not (usable := np.isfinite(known) & (known > 0)).all():
        cell = int(np.argmin(usable))
        cause = "has the length 0" if known[cell] == 0 else "is not finite"
        raise ValueError(f"the polarity of cell {cell} {cause}, so it has no direction")
    vectors = vectors / size[None]
    return vectors / xp.sqrt((vectors * vectors).sum(0))[None]
