"""Polar terms of the energy: their forces, torques and bounds, and what is refused."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import polar
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxcbm as cbm

NOTHING = cbm.potentials.Linear(mu=0.0)
WEDGING = np.array([0.1, -0.3])
TERMS = [
    cbm.Bending(2.0, cbm.ByType(dict(enumerate(WEDGING.tolist()))), rotational_drag=0.3),
    cbm.Alignment("own.myosin", cutoff=1.8),
    cbm.Alignment(0.4, same_way=True),
    cbm.PolarAdhesion(0.7),
    cbm.ContactTurning(0.2, cutoff=1.2),
]
MODEL = cbm.Model(NOTHING, TERMS)


def tissue(seed, d=3, n=9):
    rng = np.random.default_rng(seed)
    return cbm.Cells(
        cbm.lattices.ball(n, dimension=d, jitter=0.1, seed=seed),
        rng.uniform(0.4, 0.6, n),
        np.arange(n) % 2,
        state={"polarity": rng.standard_normal((n, d)), "myosin": rng.uniform(0, 1, n)},
    )


def by_hand(cells, x, polarity):
    """The energy of `TERMS`, pair by pair."""
    i, j = np.array(list(itertools.combinations(range(len(x)), 2))).T
    p, q = (polarity[k] / jnp.linalg.norm(polarity[k], axis=1, keepdims=True) for k in (i, j))
    distance = jnp.linalg.norm(x[j] - x[i], axis=1)
    n = (x[j] - x[i]) / distance[:, None]
    size = cells.radius[i] + cells.radius[j]
    a, b, cosine = ((u * v).sum(1) for u, v in ((p, n), (q, n), (p, q)))

    def window(cutoff):
        u = jnp.clip(3 * (1 - distance / size / cutoff), 0, 1)
        return 3 * u**2 - 2 * u**3

    c = (WEDGING[cells.type[i]] + WEDGING[cells.type[j]]) / 2
    myosin = (cells["myosin"][i] + cells["myosin"][j]) / 2
    pad = ((0, 0), (0, 3 - x.shape[1]))
    sides = (jnp.cross(*(jnp.pad(v, pad) for v in (u, n))) for u in (p, q))
    sideways = jnp.multiply(*sides).sum(1)
    usual = (a + c) ** 2 + (b - c) ** 2 + 0.4 * (1 - cosine) - 0.7 * sideways
    others = myosin * (1 - cosine**2) / 2 * window(1.8) + 0.2 * (2 + a - b) * window(1.2)
    return (size**2 * (usual * window(1.5) + others)).sum()


def unit(cells):
    return cells["polarity"] / jnp.linalg.norm(cells["polarity"], axis=1, keepdims=True)


@pytest.mark.parametrize("d", [2, 3])
def test_energy_force_and_torque_are_those_of_the_formulas(d):
    cells = tissue(0, d)
    p = unit(cells)
    slopes = jax.jit(jax.value_and_grad(lambda x, p: by_hand(host, x, p), (0, 1)))
    host = jax.device_get(cells)
    energy, (by_x, by_p) = slopes(cells.positions, p)
    torque = -np.cross(*(np.pad(v, ((0, 0), (0, 3 - d))) for v in (p, by_p)))
    assert_allclose(cbm.energy(MODEL, cells), energy, rtol=1e-12)
    assert_allclose(cbm.force(MODEL, cells), -by_x, atol=1e-11)
    assert_allclose(cbm.torque(MODEL, cells), torque if d == 3 else torque[:, 2], atol=1e-11)


@pytest.mark.thorough
def test_the_jacobian_and_its_bounds_hold_turning_too():
    cells = jax.device_get(tissue(1))
    diameter = 2 * cells.radius.mean()

    def energy(y):
        return by_hand(cells, y[0], y[1])

    y = jnp.stack([cells.positions, diameter * unit(cells)])
    hessian = np.asarray(jax.jit(jax.hessian(energy))(y)).reshape(y.size, y.size)
    v = np.random.default_rng(0).standard_normal(cells.positions.shape)
    product = -hessian[: v.size, : v.size] @ v.ravel()
    assert_allclose(cbm.jacobian_product(MODEL, cells, v).ravel(), product, atol=1e-10)

    turning = np.repeat((diameter / (2 * cells.radius)) ** 2 / 0.3, 3)
    jacobian = -np.append(np.ones(v.size), turning)[:, None] * hessian
    radii = np.abs(jacobian).sum(1) - np.abs(jacobian.diagonal())
    discs = ((jacobian.diagonal() - radii).min(), (jacobian.diagonal() + radii).max())
    assert_allclose(cbm.gershgorin(MODEL, cells), discs, rtol=1e-10)


@given(seed=st.integers(0, 1000))
def test_forces_and_torques_balance_and_a_joint_rotation_changes_nothing(seed):
    cells = tissue(seed)
    force = np.asarray(cbm.force(MODEL, cells))
    assert np.abs(force).max() > 0.1
    assert_allclose(force.sum(0), 0, atol=1e-10)
    about_origin = np.cross(cells.positions, force) + cbm.torque(MODEL, cells)
    assert_allclose(about_origin.sum(0), 0, atol=1e-10)

    turn = Rotation.random(random_state=seed).as_matrix().T
    state = cells.state | {"polarity": np.asarray(cells["polarity"]) @ turn}
    turned = cbm.Cells(np.asarray(cells.positions) @ turn, cells.radius, cells.type, state=state)
    assert_allclose(cbm.energy(MODEL, turned), cbm.energy(MODEL, cells), rtol=1e-11)


@pytest.mark.parametrize("n", [8, 20])
def test_a_ring_has_no_energy_at_its_own_wedging(n):
    ring = cbm.lattices.shell(n, distance=0.5 / np.sin(np.pi / n), dimension=2)
    for way in (1, -1):

        def energy(wedging, way=way):
            return cbm.energy(
                cbm.Model(NOTHING, [cbm.Bending(1.0, wedging)]), polar(ring, way * ring)
            )

        assert energy(way * np.sin(np.pi / n)) == pytest.approx(0, abs=1e-14)
        assert energy(0) == pytest.approx(n * np.sin(np.pi / n) ** 2)


def test_pairs_meet_across_a_period_and_beyond_the_potentials_range():
    cells = polar([[0.5, 0], [8.5, 0]], [[0, 1], [1, 0]])
    term = cbm.Polarity("k * dot(q, n)**2 + k * dot(p, n)**2", 2.5, {"k": 3.0})
    assert cbm.energy(cbm.Model(NOTHING, [term], periodic=(10, None)), cells) == pytest.approx(3)
    assert cbm.energy(cbm.Model(NOTHING, [term]), cells) == 0


PAIR = [[0.0, 0], [1, 0]]
BENDING = cbm.Model(NOTHING, [cbm.Bending(1.0)])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (polar(PAIR, [[0, 1], [0, 0]]), "polarity of cell 1 has the length 0"),
        (polar(PAIR, [[np.nan, 1], [0, 1]]), "polarity of cell 0 is not finite"),
        (polar(PAIR, [[0, 0, 1], [0, 0, 1]]), r"polarity must have 2 components.*\(2, 3\)"),
        (polar(PAIR, [0.3, 0.4]), "polarity must have 2 components"),
        (polar([[0.0], [1.0]], [[1], [1]]), "2D or 3D"),
        (cbm.Cells(PAIR), "no polarity"),
    ],
)
def test_a_bad_polarity_is_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        cbm.simulate(BENDING, cells, 1.0)
    with pytest.raises(ValueError, match=message):
        cbm.energy(BENDING, cells)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([cbm.Polarity("dot(p, n)**2", 1.5)], "changes when the two cells swap"),
        ([cbm.Polarity("dot(p, n) + dot(q, n)", 1.5)], "changes when the two cells swap"),
        ([cbm.Polarity("r**-12 + 0.5 * dot(p, n)", 1.5)], "changes when the two cells swap"),
        ([cbm.Polarity("p * q", 1.5)], "one number"),
        ([cbm.Polarity("r", 1.5), cbm.Bending(1.0, rotational_drag=2.0)], "one rotational_drag"),
    ],
)
def test_a_bad_energy_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        cbm.simulate(cbm.Model(NOTHING, terms), polar(PAIR, [[0, 1], [1, 1]]), 1.0)


def test_a_value_by_state_that_is_out_of_range_is_no_number():
    cells = cbm.Cells(PAIR, state={"polarity": [[0, 1], [1, 1]], "k": 2.0})
    for term in (cbm.Bending("-own.k"), cbm.Bending(1.0, "own.k")):
        assert np.isnan(cbm.force(cbm.Model(NOTHING, [term]), cells)).all()


def test_bad_arguments_are_refused():
    for make, message in [
        (lambda: cbm.Bending(-1.0), "strength"),
        (lambda: cbm.Bending(1.0, 30.0), "wedging is a sine"),
        (lambda: cbm.Alignment(1.0, cutoff=0), "cutoff"),
        (lambda: cbm.Polarity("r", 1.5, rotational_drag=0), "rotational_drag"),
        (lambda: cbm.torque(cbm.Model(NOTHING), cbm.Cells(PAIR)), "no polar term"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()


@pytest.mark.thorough
def test_under_jit_an_energy_that_is_not_symmetric_gives_nan():
    @jax.jit
    def results(skew):
        term = cbm.Polarity(lambda p, q, n, r, skew: p @ q + skew * (p @ n), 1.5, skew)
        both = (cbm.Model(NOTHING, [term]), polar(PAIR, [[0, 1], [0, 1]]))
        return jnp.array([cbm.energy(*both), cbm.force(*both)[0, 1]])

    assert_allclose(results(0.0), [1, 0])
    assert np.isnan(results(0.5)).all()
