"""Shorter runs of some models in `experiments.population_gradients`, against fewer secants."""

import jax
import numpy as np
import pytest

import jaxcbm as cbm
from experiments.populations import POPULATIONS

STEP = 0.15


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "t_end", "slots"),
    [
        ("Pressure and death in a dish, at homeostasis, 2D", 72.0, 1024),
        ("Nutrient, size division, shrinking dead cells, 2D", 168.0, 4096),
        ("Noise and two types, 2D", 72.0, 1024),
    ],
)
def test_one_runs_gradient_is_near_the_secants(name, t_end, slots, optimized):
    """Along the gradient and along all parameters at once, to spare the other secants."""
    case = POPULATIONS[name]._replace(t_end=t_end)

    def size(logarithms, seed=0):
        return case.statistics(logarithms, seed, capacity=cbm.Capacity(cells=slots)).sum()

    start = np.zeros(len(case.parameters))
    gradient = np.asarray(jax.grad(size)(start))
    norm = np.linalg.norm(gradient)
    for direction in (gradient / norm, np.ones_like(start) / np.sqrt(len(start))):
        changes = [size(STEP * direction, s) - size(-STEP * direction, s) for s in (1, 2, 3)]
        assert abs(np.mean(changes) / (2 * STEP) - gradient @ direction) < 0.15 * norm
