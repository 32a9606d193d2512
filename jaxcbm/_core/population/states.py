"""The per-cell values that hold the phases of a cell cycle and the ways to die, and their names.

`Cells` has no list of phases or ways. Each has a boolean per-cell value, whose name is a prefix and
then its own, so the lists are read from those.
"""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from ..checks import concrete
from .cells import Cells

PHASE = "phase"  # the index of a cell's phase
IN_PHASE = "phase_"  # before a phase's name: whether a cell is in it, or died in it
DEAD_BY = "dead_by_"  # before the name of a way to die. It only counts where "dead" is true
TIME_DEAD = "time_dead"  # since a cell's death, and 0 for the living

USUAL_ORDER = ("G0", "G1", "ES", "S", "G2", "M")
# S and M must not be part of a longer word, but a G may follow them, as in "SG2M".
_USUAL_NAME = re.compile(r"G[012]|(?<![A-Z])(?:ES|S|M)(?![A-FH-Z])")


def phases_of(cells: Cells, other_frames: Iterable[Cells] = ()) -> list[str]:
    """The phases' names, in the order of the cycle as far as it can be told.

    A phase takes its place from the index of a cell that is in it, here or in `other_frames`. The
    rest, and all under `jit`, fill the free places in the usual order, or else by name.
    """
    if PHASE not in cells.state or cells.state[PHASE].dtype.kind not in "iu":
        return []
    names = _flagged(cells, IN_PHASE)
    places: dict[str, int] = {}
    for frame in itertools.chain([cells], other_frames):
        places |= _places(frame, [name for name in names if name not in places])
        if len(places) == len(names):
            break
    order = sorted((name for name in names if name not in places), key=_usual_place)
    for name in sorted(places, key=places.__getitem__):
        order.insert(places[name], name)
    return order


def ways_of(cells: Cells) -> list[str]:
    """The names of the ways to die, sorted."""
    return _flagged(cells, DEAD_BY) if "dead" in cells.state else []


def usual_phases_in(name: str) -> list[str]:
    """Those of `USUAL_ORDER` that a phase's name mentions, such as S, G2 and M for "S/G2/M"."""
    return _USUAL_NAME.findall(re.sub("EARLY.?S", "ES", name.upper()))


def _flagged(cells: Cells, prefix: str) -> list[str]:
    return sorted(
        name.removeprefix(prefix)
        for name, values in cells.state.items()
        if name.startswith(prefix) and values.dtype == bool and values.ndim == cells.alive.ndim
    )


def _places(cells: Cells, names: list[str]) -> dict[str, int]:
    """The index of each of these phases that some cell is known to be in."""
    places = {}
    for name in names:
        index = concrete(cells.state[PHASE])
        inside = concrete(cells.state[IN_PHASE + name])
        if index is not None and inside is not None and inside.any():
            places[name] = int(np.max(index[inside]))  # padding may hold 0
    return places


def _usual_place(name: str) -> list[int]:
    return [USUAL_ORDER.index(part) for part in usual_phases_in(name)] or [len(USUAL_ORDER)]
