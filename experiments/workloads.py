"""The cases that benchmarks share. All but sorting use the cubic force."""

from typing import NamedTuple

import numpy as np

import jaxcbm as cbm

PAPER_DIRECTION = (-0.27645049, 0.95907921, 0.06117351)
CYCLE = (24.0, 3.0)  # its mean and standard deviation, in hours
SEPARATION = 0.3
SORTING_POTENTIAL = cbm.potentials.GeneralizedLinearSpring(50.0, r_a=2.5)


class Workload(NamedTuple):
    positions: np.ndarray
    times: np.ndarray
    mothers: np.ndarray
    directions: np.ndarray
    t_end: float
    allowed_rms: float
    allowed_largest: float

    def run(self, solver: object = None, **options: object) -> cbm.Solution:
        events = [cbm.Division(self.times, self.mothers, self.directions)]
        model = cbm.Model(cbm.potentials.Cubic(), events)
        return cbm.simulate(model, cbm.Cells(self.positions), self.t_end, solver, **options)


class Growth(NamedTuple):
    """A ball of cells that divide on their own clocks, as in the spheroid scenario."""

    first: int
    t_end: float
    until_cells: int | None = None
    mu: float = 5.7

    def positions(self) -> np.ndarray:
        return cbm.lattices.ball(self.first)

    def model(self) -> cbm.Model:
        return cbm.Model(cbm.potentials.Cubic(self.mu), [cbm.CellCycle(*CYCLE, stagger=True)])

    def run(self, solver: object = None, **options: object) -> cbm.Solution:
        cells = cbm.Cells(self.positions())
        return cbm.simulate(
            self.model(), cells, self.t_end, solver, until_cells=self.until_cells, **options
        )


def sorting(solver: object, seed: int) -> cbm.Solution:
    """The sorting scenario, without its frames."""
    model = cbm.Model(
        SORTING_POTENTIAL,
        [cbm.AssignTypes(10.0, {"unlabelled": 0.5, "labelled": 0.5})],
        adhesion=cbm.ByPair({("unlabelled", "labelled"): 0.1}, 1.0),
        noise=0.05,
    )
    names = ["unlabelled", "labelled"]
    cells = cbm.Cells(cbm.lattices.honeycomb(20, 20), type=names[0], type_names=names)
    return cbm.simulate(model, cells, 110.0, solver, seed=seed)


def workload(name: str, n: int) -> Workload:
    rng = np.random.default_rng(0)
    if name == "many":
        x, times = cbm.lattices.ball(n, jitter=0.02), np.sort(rng.uniform(0, 3, int(0.087 * n)))
        limits = (4.0, 0.005, 0.25)
    else:
        x, times = cbm.lattices.close_packed(round(n ** (1 / 3))), np.arange(10.0)
        limits = (10.0, np.inf, 0.02)
    mothers = rng.choice(len(x), len(times), replace=False)
    directions = rng.normal(size=(len(times), 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return Workload(x, times, mothers, directions, *limits)


def divided_cube(side: int, direction: object = PAPER_DIRECTION) -> np.ndarray:
    """A close-packed cube whose middle cell has just divided. The paper's largest has side 13."""
    x = cbm.lattices.close_packed(side)
    middle, step = (
        (side // 2) * (side * side + side + 1),
        0.15 * np.array(direction) / np.linalg.norm(direction),
    )
    x = np.vstack([x, x[middle] + step])
    x[middle] -= step
    return x
