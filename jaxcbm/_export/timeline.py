"""The states of a run in order, for exports and pictures."""

import math
from collections.abc import Sequence
from typing import overload

from .._core.cells import Cells, live
from .._engine.solution import Solution


class Timeline(Sequence[Cells]):
    """Every frame, and the final state unless it is the last frame. Stored frames stay on disk."""

    def __init__(self, source: Solution | Cells) -> None:
        self._final = final_cells(source)
        self._frames: Sequence[Cells] = () if isinstance(source, Cells) else source.frames
        self.ts = [] if isinstance(source, Cells) else [float(t) for t in source.ts]
        end = 0.0 if isinstance(source, Cells) else float(source.t)
        if not self.ts or not math.isclose(self.ts[-1], end, rel_tol=1e-6):
            self.ts.append(end)

    def __len__(self) -> int:
        return len(self.ts)

    @overload
    def __getitem__(self, index: int) -> Cells: ...

    @overload
    def __getitem__(self, index: slice) -> list[Cells]: ...

    def __getitem__(self, index: int | slice) -> Cells | list[Cells]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        index = range(len(self))[index]
        return live(self._frames[index]) if index < len(self._frames) else self._final


def final_cells(source: Solution | Cells) -> Cells:
    if not isinstance(source, Solution | Cells):
        raise TypeError(f"expected Cells or a Solution, got {type(source).__name__}")
    return live(source if isinstance(source, Cells) else source.final)
