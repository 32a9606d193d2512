"""What the figures share: the cases, the sizes of the study, and the list of claims."""

import dataclasses
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import jaxcbm as cbm

from ..common import CUBIC

PAIR = np.array([[0.0, 0, 0], [0.3, 0, 0]])
METHODS = (cbm.SRFE, cbm.SRFES, cbm.MRFE, cbm.SRBE)
TOLS = (0.01, 0.005, 0.0025)
COLORS = {"SRFE": "C0", "SRFES": "C1", "MRFE": "C2", "SRBE": "C3", "Euler": "C4"}


@dataclasses.dataclass
class Study:
    out: Path
    quick: bool
    claims: list[tuple[str, str, str]] = dataclasses.field(default_factory=list)

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def run(
        self, x: np.ndarray, t_end: float, solver: Any, model: cbm.Model = CUBIC, **options: Any
    ) -> cbm.Solution:
        # Small cases share one capacity, and so one compilation per solver.
        capacity = cbm.Capacity(cells=256, neighbors=64) if len(x) < 240 else None
        return cbm.simulate(model, cbm.Cells(x), t_end, solver, capacity=capacity, **options)

    def path(self, x: np.ndarray, times: np.ndarray, solver: Any) -> np.ndarray:
        return np.stack(
            [frame.positions for frame in self.run(x, times[-1], solver, save_at=times).frames]
        )

    def claim(self, what: str, paper: str, ours: str) -> None:
        self.claims.append((what, paper, ours))

    def panels(self, count: int, rows: int = 1, **options: Any) -> Any:
        columns = count // rows
        size = (3.6 * columns + 1, 3.2 * rows)
        return plt.subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False, **options
        )[1].ravel()

    def save(self, number: int) -> None:
        plt.savefig(self.out / f"paper-{number:02d}.png", dpi=80)
        plt.close()


def relative_error(path: np.ndarray, exact: np.ndarray) -> float:
    """The max norm in space, then the 2-norm in time."""
    return float(
        np.linalg.norm(np.abs(path - exact).max((1, 2))) / np.linalg.norm(np.abs(exact).max((1, 2)))
    )


def slope(x: Any, y: Any) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def plot_steps(ax: Any, solution: cbm.Solution, label: str, **style: Any) -> None:
    """Without the last step, which the end of the run cuts short."""
    ax.semilogy(
        (solution.steps.t - solution.steps.dt)[:-1],
        solution.steps.dt[:-1],
        ".-",
        label=label,
        **style,
    )
    ax.set(xlabel="t", ylabel="Δt")
