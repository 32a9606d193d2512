"""The checks of `jaxcbm selftest`: results of this device, against answers from elsewhere."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from .. import lattices
from .._api.analysis import force
from .._api.ensemble import ensemble
from .._api.simulate import simulate
from .._core.population.cells import Cells
from .._core.typing import Number, Scalar
from .._engine.model import Model
from .._events.cycle.cell_cycle import CellCycle
from .._mechanics.laws import Cubic
from .._scenarios.scenario import read_scenario
from .._solvers.fixed_step import Euler

Points = Float[np.ndarray, "cells 3"]
Devices = list[jax.Device] | None
MU = 5.7
CYCLE = 24.0
# The radius of gyration after `growth`, on a CPU: the mean of 32 seeds, whose SD is 0.35%.
GYRATION = 6.42


class Check(NamedTuple):
    name: str
    error: float
    allowed: float

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed  # which NaN is not


def all_checks(devices: Devices) -> Iterator[Check]:
    """One by one, since each must first be compiled. The growing runs are split over `devices`."""
    yield forces()
    yield from growth(devices)
    yield gradient()
    yield repetition(devices)
    yield members()


def forces() -> Check:
    """On more cells than a compiler's fault in large reductions has needed to show."""
    x = lattices.ball(50_000, spacing=0.95, jitter=0.1)
    expected = _cubic_force(x, MU)
    found = np.asarray(force(Model(Cubic(MU)), Cells(x)))
    error = np.abs(found - expected).max() / np.abs(expected).max()
    return Check("Forces on 50,000 cells, against NumPy", error, _rounding())


def growth(devices: Devices) -> Iterator[Check]:
    """The run is chaotic, so only its statistics are known."""
    model = Model(Cubic(MU), [CellCycle(CYCLE, distribution="fixed", stagger=True)])
    final = simulate(model, Cells(lattices.ball(256)), 4 * CYCLE, devices=devices).final
    yield Check("Four cell cycles: cells missing or too many", abs(len(final) - 256 * 2**4), 0)
    gyration = np.sqrt(np.asarray(final.positions).var(0).sum())
    yield Check("Four cell cycles: radius, against a CPU's", abs(gyration / GYRATION - 1), 0.02)


def gradient() -> Check:
    x = lattices.ball(600, spacing=0.85, jitter=0.05)
    dt, steps = 0.005, 40

    def spread(mu: Number) -> Scalar:
        final = simulate(Model(Cubic(mu)), Cells(x), dt * steps, Euler(dt)).final
        return jnp.sum(final.positions**2)

    def in_numpy(mu: float) -> float:
        y = x
        for _ in range(steps):
            y = y + dt * _cubic_force(y, mu)
        return float(np.sum(y**2))

    expected = (in_numpy(MU + 1e-4) - in_numpy(MU - 1e-4)) / 2e-4
    error = abs(float(jax.grad(spread)(MU)) / expected - 1)
    return Check("A gradient, against differences in NumPy", error, max(_rounding(), 1e-7))


def repetition(devices: Devices) -> Check:
    """A resumed run can only be the same as a whole one if the device adds in a fixed order."""
    tumour = read_scenario("tumor")
    runs = (tumour.simulate(t_end=48.0, save_at=(), devices=devices) for _ in range(2))
    first, second = (np.asarray(run.final.positions) for run in runs)
    error = np.abs(first - second).max() if first.shape == second.shape else np.inf
    return Check("A tumour with a nutrient, against itself", error, 0)


def members() -> Check:
    model = Model(Cubic(MU), [CellCycle(4.0, 0.5, stagger=True)])
    arguments = (model, Cells(lattices.ball(20, jitter=0.02)), 1.0, Euler(0.02))
    together = np.asarray(ensemble(*arguments, seeds=8).final.positions[5])
    alone = np.asarray(simulate(*arguments, seed=5).final.positions)
    error = np.abs(together[: len(alone)] - alone).max()
    return Check("A member of an ensemble, against its single run", error, _rounding())


def _rounding() -> float:
    """What the rounding of positions some twenty diameters from the origin explains."""
    return 1000 * float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def _cubic_force(x: Points, mu: float) -> Points:
    first, second = KDTree(x).query_pairs(1.5, output_type="ndarray").T
    offset = x[second] - x[first]
    r = np.linalg.norm(offset, axis=1, keepdims=True)
    pull = mu * (r - 1.5) ** 2 * (r - 1) / r * offset
    total = np.zeros_like(x)
    np.add.at(total, first, pull)
    np.add.at(total, second, -pull)
    return total
