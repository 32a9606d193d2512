"""Several tangents in one sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm


def statistics(numbers):
    cycle, mu, uptake = numbers
    oxygen = cbm.Substance("oxygen", 30.0, uptake=uptake, boundary=1.0, steady=True, points=12)
    dying = cbm.Response("oxygen", lowers="death", base=0.3, to=0.0, half_max=0.5)
    model = cbm.Model(cbm.potentials.Cubic(mu), [cbm.CellCycle(cycle, stagger=True), oxygen, dying])
    cells = cbm.Cells(cbm.lattices.ball(30, dimension=2))
    final = cbm.simulate(model, cells, 3.0, cbm.Chebyshev(), gradient="population").final
    return jnp.stack([final.count, cbm.losses.radius_of_gyration(final)])


@pytest.mark.thorough
def test_a_jacobian_takes_one_sweep_and_equals_the_reverse_one(compilations):
    numbers = jnp.array([4.0, 5.0, 2.0])
    forward = jax.jacfwd(statistics)(numbers)
    assert compilations.count("jit(_sweep_forwards)") == 1 and (forward[1] != 0).all()
    assert_allclose(forward, jax.jacrev(statistics)(numbers), rtol=1e-5, atol=1e-7)


@pytest.mark.thorough
def test_more_tangents_than_one_sweep_takes_equal_finite_differences():
    def ends(x):
        model = cbm.Model(cbm.potentials.Cubic())
        return cbm.simulate(model, cbm.Cells(x[:, None]), 0.2, cbm.Euler(0.02)).final["x"]

    x = 0.8 * np.arange(19.0) + 0.05 * np.sin(np.arange(19))
    differences = [(ends(x + move) - ends(x - move)) / 2e-6 for move in 1e-6 * np.eye(19)]
    assert_allclose(jax.jacfwd(ends)(x), np.transpose(differences), atol=1e-7)
