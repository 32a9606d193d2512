import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import central, cubic_g
from numpy.testing import assert_allclose

import jaxcbm as cbm

Cubic = cbm.potentials.Cubic
X = cbm.lattices.ball(20, spacing=1.1, jitter=0.08)
LEVEL = np.random.default_rng(0).uniform(0.2, 2, 20)


def dense_force(g, x=X):
    offset = x[None] - x[:, None]
    r = np.linalg.norm(offset, axis=-1) + 9 * np.eye(len(x))
    return ((g(r) / r)[..., None] * offset).sum(1)


def test_a_law_and_its_adhesion_follow_both_cells_state():
    law = Cubic(mu=cbm.ByState("k * own.cadherin", {"k": 4.0}))
    model = cbm.Model(law, adhesion=lambda own, other: own.cadherin * other.cadherin)
    cells = cbm.Cells(X, state={"cadherin": LEVEL, "unread": 1})

    def g(r):
        plain = cubic_g(r, 4 * (LEVEL[:, None] + LEVEL) / 2)
        return np.where(plain > 0, LEVEL[:, None] * LEVEL * plain, plain)

    assert_allclose(cbm.force(model, cells), dense_force(g), atol=1e-12)
    slope = jax.grad(lambda x: cbm.energy(model, cbm.Cells(x, state=cells.state)))(X)
    assert_allclose(-slope, dense_force(g), atol=1e-9)


def test_several_potentials_add_up_each_with_its_own_range_and_scaling():
    laws = [Cubic(), cbm.potentials.Hertz(3.0), cbm.potentials.PhysiCell()]
    cells = cbm.Cells(8 * X, radius=np.linspace(4, 5, 20))
    for quantity in (cbm.force, cbm.energy):
        parts = sum(quantity(cbm.Model(law), cells) for law in laws)
        assert_allclose(quantity(cbm.Model(laws), cells), parts, atol=1e-11)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [None, cbm.Chebyshev()])
def test_gradients_reach_the_state_that_a_rule_changes(solver):
    def size(numbers):
        rule = cbm.Rule({"e": "e + dt * k"}, {"e": 0.0}, {"k": numbers[0]}, max_step=0.05)
        stiffness = cbm.ByState(lambda own, other: numbers[1] * (1 + own.e))
        laws = [Cubic(mu=stiffness), cbm.potentials.Hertz(s=1.2)]
        model = cbm.Model(laws, [rule], adhesion="own.e * other.e")
        cells = cbm.Cells(X, state={"e": numbers[2] * LEVEL})
        sol = cbm.simulate(model, cells, 0.3, solver, step_times=np.arange(1, 31) / 100)
        return cbm.losses.radius_of_gyration(sol.final)

    numbers = jnp.array([2.0, 3.0, 1.0])
    slopes = [central(lambda h, way=way: size(numbers + h * way), 0.0) for way in np.eye(3)]
    assert_allclose(jax.grad(size)(numbers), slopes, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: cbm.Model(Cubic(r_a=cbm.ByState("own.radius"))), "cutoff must not be"),
        (lambda: cbm.Model(Cubic(), adhesion="own.cadherim"), "Did you mean 'cadherin'"),
        (lambda: cbm.Model(Cubic(), adhesion="own.x"), "no value 'x'"),
        (lambda: cbm.Model(Cubic(), [cbm.Growth(cbm.ByState("1"))]), "only applies to pair"),
        (lambda: cbm.Model([]), "must come from cbm.potentials"),
    ],
)
def test_bad_input_is_refused(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cbm.simulate(model(), cbm.Cells(X, state={"cadherin": LEVEL}), 1.0)
