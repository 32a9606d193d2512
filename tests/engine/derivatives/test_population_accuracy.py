"""Shorter runs of the models in `experiments.population_gradients`, against fewer secants."""

import jax
import numpy as np
import pytest

import jaxcbm as cbm
from experiments.populations import POPULATIONS

STEP = 0.15
SEEDS = range(1, 7)
# The errors that docs/populations.md gives, as shares of the gradient's norm.
COMPACT = 0.08
HOLLOW = 0.12


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "t_end", "slots", "claimed"),
    [
        ("Nutrient, lingering dead cells, 3D", 132.0, 4096, COMPACT),
        ("Pressure and death in a dish, at homeostasis, 2D", 72.0, 1024, COMPACT),
        ("Nutrient, size division, shrinking dead cells, 2D", 168.0, 4096, HOLLOW),
        ("Division at a size, 3D", 60.0, 1024, COMPACT),
        ("Noise and two types, 2D", 72.0, 1024, COMPACT),
        ("A random switch of type, 3D", 60.0, 1024, COMPACT),
        ("Oxygen at the surface, responses, µm and days, 3D", 5.0, 4096, COMPACT),
        ("A secreted inhibitor of division, 2D", 96.0, 1024, COMPACT),
    ],
)
def test_one_runs_gradient_is_near_the_secants(name, t_end, slots, claimed, optimized):
    """Along the gradient and along all parameters at once, to spare the other secants."""
    case = POPULATIONS[name]._replace(t_end=t_end)

    def size(logarithms, seed=0):
        return case.statistics(logarithms, seed, capacity=cbm.Capacity(cells=slots)).sum()

    start = np.zeros(len(case.parameters))
    gradient = np.asarray(jax.grad(size)(start))
    norm = np.linalg.norm(gradient)
    for direction in (gradient / norm, np.ones_like(start) / np.sqrt(len(start))):
        changes = [size(STEP * direction, s) - size(-STEP * direction, s) for s in SEEDS]
        secants = np.array(changes) / (2 * STEP)
        error = abs(secants.mean() - gradient @ direction) / norm
        assert error < claimed, (error, secants / norm)
