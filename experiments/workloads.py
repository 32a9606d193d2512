"""The cases that benchmarks share. All but sorting use the cubic force."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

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


GROWTH = {
    "13 to 10,000": Growth(13, 1000.0, 10_000),
    "10,000 to 41,500": Growth(10_000, 48.0),
}
ALLOWED = np.array([0.01, 0.03])  # in the two numbers of a `shape`


def shape(positions: np.ndarray) -> np.ndarray:
    """The radius of gyration over the cube root of the count, and the contacts per cell."""
    x = np.asarray(positions, float)
    contacts = 2 * len(KDTree(x).query_pairs(1.1)) / len(x)
    return np.array([np.sqrt(x.var(0).sum()) / len(x) ** (1 / 3), contacts])


def grown_size(cycle: float, first: int) -> tuple[float, cbm.Solution]:
    """The second moment of a ball after a day's growth, which has a population gradient."""
    model = cbm.Model(cbm.potentials.Cubic(), [cbm.CellCycle(cycle, CYCLE[1], stagger=True)])
    run = cbm.simulate(model, jittered_ball(first), 24.0, cbm.Chebyshev(), gradient="population")
    return jnp.sum(run.final.weight[:, None] * run.final.positions**2), run


@functools.cache
def jittered_ball(n: int) -> cbm.Cells:
    return cbm.Cells(cbm.lattices.ball(n, jitter=0.02))


def morse(r: float, depth: float) -> float:
    return depth * (1 - jnp.exp(-1.5 * (r - 1))) ** 2


def own_law() -> cbm.Solution:
    """A day's growth of 10,000 cells of two types and many sizes, with a user's energy."""
    rng = np.random.default_rng(0)
    n = 10_000
    radius = rng.uniform(0.45, 0.55, n)
    cells = cbm.Cells(cbm.lattices.ball(n), radius, rng.integers(0, 2, n), type_names=["a", "b"])
    law = cbm.potentials.Custom(morse, 1.4, cbm.ByPair({("a", "b"): 0.1}, 0.2))
    model = cbm.Model(law, [cbm.CellCycle(*CYCLE, stagger=True)])
    return cbm.simulate(model, cells, 24.0, cbm.Chebyshev())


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
