"""The states of a run in order, for exports and pictures."""

import math
from collections.abc import Sequence
from typing import TypeGuard, TypeVar, cast

import numpy as np
from jaxtyping import Int

from .._core.population.cells import Cells, live
from .._core.population.tissue import PARTNERS
from .._engine.solution import Solution, is_ensemble, require_one_run

Source = TypeVar("Source", bound=Solution | Cells)

MEMBER = "member"  # the column that tells an ensemble's runs apart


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

    def __getitem__(self, index: int) -> Cells:  # type: ignore[override]
        index = range(len(self))[index]
        return live(self._frames[index]) if index < len(self._frames) else self._final


def final_cells(source: Solution | Cells) -> Cells:
    if not isinstance(source, Solution | Cells):
        raise TypeError(f"expected Cells or a Solution, got {type(source).__name__}")
    require_one_run(source)
    return live(source if isinstance(source, Cells) else source.final)


def runs_of(source: Source) -> list[Source]:
    """An ensemble's members, or else the source alone."""
    runs = cast(list[Source], list(source)) if _has_members(source) else [source]
    if not runs:
        raise ValueError("this slice of an ensemble holds no run")
    return runs


def stacked(
    source: Solution | Cells, tables: Sequence[dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """One table from those of `runs_of(source)`. For an ensemble it starts with the member."""
    if not _has_members(source):
        return tables[0]
    if MEMBER in tables[0]:
        raise ValueError(f"the cells have a value named {MEMBER!r}. Pick one run with runs[k]")
    lengths = [len(next(iter(table.values()))) for table in tables]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return {MEMBER: np.repeat(np.arange(len(tables)), lengths)} | columns


def _has_members(source: Solution | Cells) -> TypeGuard[Solution]:
    return isinstance(source, Solution) and is_ensemble(source)


def bonded_rows(cells: Cells) -> Int[np.ndarray, "bonds 2"]:
    """The rows of the two cells of each bond. One whose partner is not among them is left out."""
    partners = np.asarray(cells.state.get(PARTNERS, ()))
    if partners.ndim != 2 or not len(cells):
        return np.zeros((0, 2), int)
    ids = np.asarray(cells.ids)
    own, place = np.nonzero(partners > ids[:, None])
    by_id = np.argsort(ids)
    other = by_id[np.minimum(np.searchsorted(ids[by_id], partners[own, place]), len(ids) - 1)]
    return np.stack([own, other], 1)[ids[other] == partners[own, place]]
