"""A weight's derivative in a loss is the change that more such cells would make."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm import losses
from jaxcbm._core.arrays import replace

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(400, 2)) * 4
OTHERS = RNG.normal(size=(300, 2)) * 3 + 1
OUTER = np.linalg.norm(POINTS, axis=1) > 5


def weighted(points, weights):
    return replace(cbm.Cells(points), _weight=jnp.asarray(weights))


@pytest.mark.parametrize(
    "loss",
    [
        losses.radius_of_gyration,
        lambda cells: losses.radial_density(cells, [2.0, 7.0], 1.0),
        lambda cells: losses.chamfer(cells, OTHERS),
        lambda cells: losses.sliced_wasserstein(cells, OTHERS, directions=8),
    ],
)
def test_a_cloud_with_more_weight_is_one_with_more_cells(loss):
    """Of 20 copies of the cloud, one more or one fewer has the outer cells."""
    inner = np.tile(POINTS[~OUTER], (20, 1))
    more, fewer = (cbm.Cells(np.vstack([inner, np.tile(POINTS[OUTER], (n, 1))])) for n in (21, 19))
    copies = np.tile(POINTS, (20, 1))
    slope = jax.jacfwd(lambda w: loss(weighted(copies, 1 + w * np.tile(OUTER, 20))))(0.0)
    assert_allclose(slope, (loss(more) - loss(fewer)) / 0.1, rtol=0.03)


def test_tracks_count_by_their_weights():
    observed = POINTS + RNG.normal(size=POINTS.shape) * (1 + OUTER[:, None])
    squares = ((POINTS - observed) ** 2).mean(1)
    slope = jax.grad(lambda w: losses.tracked(weighted(POINTS, 1 + w * OUTER), observed))(0.0)
    assert_allclose(slope, np.cov(squares, OUTER, ddof=0)[0, 1])


def test_a_tissue_that_only_has_more_cells_keeps_its_packing():
    """Weights of w stand for w times the cells, at the density that they had."""
    lattice = np.asarray(cbm.lattices.ball(600, dimension=2, jitter=0.05))

    def nearest_shell(w):
        cells = weighted(lattice * jnp.sqrt(w), w * jnp.ones(600))
        return jnp.log(losses.pair_correlation(cells, [1.15], 0.15)[0])

    def only_swollen(w):
        return jnp.log(losses.pair_correlation(lattice * jnp.sqrt(w), [1.15], 0.15)[0])

    assert abs(jax.grad(nearest_shell)(1.0)) < 0.05 * abs(jax.grad(only_swollen)(1.0))
