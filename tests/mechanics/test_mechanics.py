import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import CUBIC, PAIR, ROOT, cluster, cubic_g, python, reference
from numpy.testing import assert_allclose

import jaxcbm as cbm


def dense_energy(x, radius):
    i, j = np.triu_indices(len(x), 1)
    size = radius[i] + radius[j]
    u = jnp.minimum(jnp.linalg.norm(x[i] - x[j], axis=1) / size - 1.5, 0)
    return jnp.sum(size**2 * 5.7 * (u**4 / 4 + u**3 / 6))


dense = jax.jit(
    lambda *a: (dense_energy(*a), jax.grad(dense_energy)(*a), jax.hessian(dense_energy)(*a))
)


def jacobian(cells):
    basis = np.eye(cells.positions.size).reshape(-1, *cells.positions.shape)
    return np.array([np.ravel(cbm.jacobian_product(CUBIC, cells, v)) for v in basis])


@pytest.mark.parametrize("name", ["two_cells", "monolayer_65", "spheroid_217"])
def test_matches_cbmos(name):
    case = reference(name)
    cells = cbm.Cells(case["x0"])
    assert_allclose(cbm.force(CUBIC, cells), case["F0"], atol=1e-10, rtol=0)
    assert_allclose(cbm.jacobian_product(CUBIC, cells, case["F0"]), case["AF0"], atol=1e-10, rtol=0)
    assert abs(cbm.gershgorin(CUBIC, cells)[0] - case["gershgorin_min0"]) < 1e-10


@pytest.mark.parametrize("d", [1, 2, 3])
@given(seed=st.integers(0, 10**6), share=st.floats(0.1, 0.9))
def test_matches_autodiff_of_a_dense_energy(d, seed, share):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, (9, d))
    v = rng.normal(size=(9, d))
    radius = rng.uniform(0.2, 0.8, 9)
    fixed = (rng.random(9) < share) & (np.arange(9) > 0) | (np.arange(9) == 8)
    cells = cbm.Cells(x, radius, fixed=fixed)
    free = np.repeat(~fixed, d)
    energy, gradient, hessian = dense(x, radius)
    a = -np.reshape(hessian, (9 * d, 9 * d)) * np.outer(free, free)
    assert_allclose(cbm.energy(CUBIC, cells), energy, atol=1e-11)
    assert_allclose(np.ravel(cbm.force(CUBIC, cells)), -np.ravel(gradient) * free, atol=1e-11)
    assert_allclose(np.ravel(cbm.jacobian_product(CUBIC, cells, v)), a @ v.ravel(), atol=1e-8)
    centre = np.diag(a)[free]
    spread = (abs(a).sum(1) - abs(np.diag(a)))[free]
    assert_allclose(
        cbm.gershgorin(CUBIC, cells), [min(centre - spread), max(centre + spread)], atol=1e-8
    )


def test_force_is_minus_the_gradient_of_the_energy_with_adhesion_by_pair_and_walls():
    x = cluster(20)
    types = np.arange(20) % 2
    walls = [cbm.walls.Sphere((0, 0, 0), 1.6), cbm.walls.Box((-1, -1, -1), (1, 2, 2))]
    model = cbm.Model(
        cbm.potentials.Cubic(cbm.ByType({0: 3.0, 1: 6.0})),
        external=walls,
        adhesion=cbm.ByPair({(0, 1): 0.1}, default=2.0),
    )
    gradient = jax.grad(lambda x: cbm.energy(model, cbm.Cells(x, type=types)))(x)
    assert_allclose(cbm.force(model, cbm.Cells(x, type=types)), -gradient, atol=1e-9)


@pytest.mark.parametrize(("r", "factor"), [(0.8, 1.0), (1.2, 0.1)])
def test_adhesion_scales_only_attraction(r, factor):
    model = cbm.Model(
        cbm.potentials.Cubic(cbm.ByPair({("b", "a"): 2.0}, default=9.0)),
        adhesion=cbm.ByPair({("a", "b"): 0.1}, default=1.0),
    )
    force = cbm.force(model, cbm.Cells([[0.0], [r]], type=["a", "b"]))
    assert_allclose(force[0, 0], factor * cubic_g(r, 2.0))


def test_cartesian_lattice_has_the_papers_eigenvalues():
    # With r_a below √2 only axial neighbours interact, as the paper assumes.
    model = cbm.Model(cbm.potentials.Cubic(r_a=1.4))
    n = 4
    slope = 5.7 * 0.4**2
    x = cbm.lattices.square(n + 2, n + 2)
    cells = cbm.Cells(x, fixed=((x == 0) | (x == n + 1)).any(1))
    free = np.flatnonzero(np.repeat(~np.asarray(cells.fixed), 2))
    rows = [
        np.ravel(cbm.jacobian_product(model, cells, np.eye(x.size)[k].reshape(x.shape)))[free]
        for k in free
    ]
    expected = -2 * slope * (1 - np.cos(np.arange(1, n + 1) * np.pi / (n + 1)))
    assert_allclose(np.linalg.eigvalsh(rows), np.sort(np.repeat(expected, 2 * n)), atol=1e-12)
    assert_allclose(cbm.gershgorin(model, cells)[0], -4 * slope)


def test_eigenvalues_after_a_division():
    along = 5.7 * (1.2**2 + 2 * 1.2 * 0.7)
    across = cubic_g(0.3) / 0.3
    expected = [-2 * along, 0, 0, 0, -2 * across, -2 * across]
    assert_allclose(np.linalg.eigvalsh(jacobian(cbm.Cells(PAIR))), expected, atol=1e-10)


def test_coincident_cells_repel_along_the_first_axis():
    assert_allclose(
        cbm.force(CUBIC, cbm.Cells(np.ones((2, 3)))), [[-12.825, 0, 0], [12.825, 0, 0]], rtol=1e-6
    )


def test_pressure_and_contacts():
    cells = cbm.Cells(cbm.lattices.ball(13, spacing=9.0), radius=5.0)
    assert_allclose(cbm.pressure(CUBIC, cells)[0], -12 * cubic_g(0.9))
    assert cbm.contacts(CUBIC, cells).tolist() == [12] + [5] * 12


def test_overflow_under_jit_is_nan():
    crowd = np.random.default_rng(0).uniform(0, 1, (30, 3))
    force = jax.jit(lambda x: cbm.force(CUBIC, cbm.Cells(x), capacity=cbm.Capacity(neighbors=8)))
    assert np.isnan(force(crowd)).all()


@pytest.mark.thorough
def test_fifty_thousand_cells_with_the_compiler_as_users_have_it():
    """jaxlib 0.10.2 miscompiled reductions of this size."""
    script = """if True:
        import jax; jax.config.update("jax_enable_x64", True)
        import jaxcbm as cbm, numpy as np
        from known import CUBIC, cubic_force
        x = cbm.lattices.ball(50_000, jitter=0.1) - 7
        step = cbm.simulate(CUBIC, cbm.Cells(x), 1e-3, cbm.SRFES()).final.positions - x
        np.testing.assert_allclose(step / 1e-3, cubic_force(x), atol=1e-10)
    """
    env = {
        k: v
        for k, v in os.environ.items()
        if k not in ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
    }
    done = python("-c", script, env=env, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr


def test_traced_types_beyond_those_named_take_the_default_or_give_nan():
    cells = cbm.Cells([[0.0], [0.7]], type=[0, 4])
    force = jax.jit(cbm.force)
    with_default = cbm.ByPair({(1, 1): 50.0}, default=5.0)
    without = cbm.ByType({0: 5.0})
    assert_allclose(force(cbm.Model(cbm.potentials.Cubic(with_default)), cells), [[-0.96], [0.96]])
    assert np.isnan(force(cbm.Model(cbm.potentials.Cubic(without)), cells)).all()


def test_text_is_not_taken_for_a_walls_flag():
    with pytest.raises(ValueError, match="inside must be True or False"):
        cbm.walls.Sphere((0, 0), 1.0, inside="no")
