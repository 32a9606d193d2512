"""Colours for the phases of a cell cycle, after the FUCCI reporters, and for the ways to die.

FUCCI shows G1 red, the start of S yellow, and S, G2 and M green. A model may name its phases freely
and have any number, so each is given a hue by its name, and those of one hue get shades of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex

from .._core.population.states import usual_phases_in


class _Hue(NamedTuple):
    alone: str  # for the only phase of this hue
    ramp: tuple[str, ...]  # over which several are spread


RED = _Hue("#e8352e", ("#9c1230", "#e8352e"))
YELLOW = _Hue("#f7d22d", ("#f5a623", "#f7e23d"))
GREEN = _Hue("#2fb344", ("#a5e36b", "#2fb344", "#087f68"))
BLUE = _Hue("#4c8fd5", ("#7fc0ee", "#7a55c7"))  # for phases that FUCCI has no colour for
NO_PHASE = "#c9d3de"
WAYS = ("#75492a", "#737880", "#141414", "#9c8866")


def phase_shades(phases: Sequence[str]) -> list[str]:
    """For phases in the order of their cycle."""
    named = [_hue_by_name(name) for name in phases]
    # Where S, G2 or M is there by name, a further phase such as "senescent" is none of them.
    unnamed = BLUE if GREEN in named else GREEN
    hues = [hue or (unnamed if k else RED) for k, hue in enumerate(named)]
    shades = {
        hue: _spread(hue.ramp, hues.count(hue)) if hues.count(hue) > 1 else [hue.alone]
        for hue in set(hues)
    }
    return [shades[hue].pop(0) for hue in hues]


def way_shades(number: int) -> list[str]:
    return _spread(WAYS, max(number, len(WAYS)))[:number]


def _hue_by_name(name: str) -> _Hue | None:
    parts = set(usual_phases_in(name))
    if not parts:
        return None
    if parts <= {"G0", "G1"}:
        return RED
    return YELLOW if parts in ({"ES"}, {"G1", "ES"}, {"G1", "S"}) else GREEN


def _spread(ramp: Sequence[str], number: int) -> list[str]:
    scale = LinearSegmentedColormap.from_list("", list(ramp))
    return [to_hex(scale(place)) for place in np.linspace(0, 1, number).tolist()]
