"""The slope in a pulse's start and end is the difference of the rates on its two sides."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm

pytestmark = pytest.mark.thorough
PULSE = [0.5, 2.0]


def run(times, dose, event, fast=None, **options):
    cells = cbm.Cells(cbm.lattices.ball(400, dimension=2))
    drug = cbm.Substance(
        "drug",
        fast or 1.0,
        steady=fast is None,
        boundary=cbm.Schedule(times, [dose, 0.0]),
        box=(-15, 15),
        spacing=10.0,
        interval=0.25,
    )
    model = cbm.Model(cbm.potentials.Cubic(), [drug, event])
    return cbm.simulate(model, cells, 3.0, cbm.Chebyshev(), [1.0], **options)


@pytest.mark.parametrize(("fast", "x64"), [(None, True), (1e5, True), (None, False)])
def test_a_path_gradient_holds_also_where_the_response_saturates(fast, x64):
    rule = cbm.Rule({"seen": "seen + dt * hill(drug, 1, 4)"}, state={"seen": 0.0}, max_step=0.1)

    def seen(times, dose):
        solution = run(times, dose, rule, fast)
        both = jnp.stack([solution.frames[0]["seen"].mean(), solution.final["seen"].mean()])
        return both, both

    with jax.enable_x64(x64):
        for dose, rate in ((1.0, 0.5), (30.0, 1.0)):
            slopes, values = jax.jacrev(seen, has_aux=True)(jnp.array(PULSE), dose)
            assert_allclose(slopes, [[-rate, 0], [-rate, rate]], atol=0.02)
            assert_allclose(values, [0.5 * rate, 1.5 * rate], rtol=0.01)


def test_a_population_gradient_gives_the_slope_of_the_survivors_and_warns_of_the_dead():
    def log_count(times, shrink_time=None):
        killing = cbm.Response(
            "drug", raises="death", to=0.5, half_max=1.0, shrink_time=shrink_time
        )
        return jnp.log(run(times, 2.0, killing, gradient="population", capacity=512).final.count)

    times = jnp.array(PULSE)
    assert_allclose(jax.jit(jax.grad(log_count))(times), [0.4, -0.4], rtol=0.02)
    with pytest.raises(cbm.GradientError, match=r"Write jit\(grad"):
        jax.grad(jax.jit(log_count))(times)
    with pytest.raises(cbm.SimulationWarning, match="Schedule's times is very noisy"):
        jax.grad(log_count)(times, 1.0)
