"""Whole runs and their derivatives on the generated kernels, against the same on XLA's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import thorough
from numpy.testing import assert_allclose

import jaxcbm as cbm

STEPS = (0.06, cbm.Heun(0.02))
GENERATED = ["generated,cpu", "generated,gpu"]


def mixed(n, d, dtype=float):
    """Two types of cells of many sizes, at random in a box of the returned width."""
    rng = np.random.default_rng(d)
    width = float(np.round(n ** (1 / d) * 1.1, 1))
    x = rng.uniform(0, width, (n, d)).astype(dtype)
    radius = rng.uniform(0.4, 0.6, n).astype(dtype)
    return cbm.Cells(x, radius, rng.integers(0, 2, n), type_names=["a", "b"]), width


def own_law(strength):
    def energy(r, params):
        depth, decay = params
        return depth * (jnp.exp(-decay * (r - 1)) - 1.2) * jnp.sin(1.5 - r) ** 2

    depth = cbm.ByPair({("a", "b"): 0.1 * strength}, 0.2 * strength)
    return cbm.potentials.Custom(energy, 1.5, [depth, cbm.ByType({"a": 1.0, "b": 1.3})])


def line(p):
    cells, width = mixed(100, 1)
    return cbm.simulate(cbm.Model(own_law(p), periodic=[width]), cells, *STEPS)


def box(p):
    cells, width = mixed(700, 3)
    return cbm.simulate(cbm.Model(own_law(p), periodic=[width, None, width]), cells, *STEPS)


def single_precision(p):
    return cbm.simulate(cbm.Model(own_law(p)), mixed(700, 2, np.float32)[0], *STEPS)


def bonded(p):
    bonds = cbm.Bonds(2 * p, 0.9, formation_rate=40.0, breakage_rate=5.0, interval=0.02)
    return cbm.simulate(cbm.Model(cbm.potentials.Cubic(p), [bonds]), mixed(200, 2)[0], *STEPS)


def tabulated(p):
    """It has too many parameters for a kernel's registers, so their derivative is XLA's part."""
    r = np.linspace(0, 1.5, 50)
    law = cbm.potentials.Tabulated(r, p * (r - 1.5) ** 2 * (r - 1))
    return cbm.simulate(cbm.Model(law), mixed(600, 2)[0], *STEPS)


def split(p):
    devices = jax.devices("cpu")[:2]
    return cbm.simulate(cbm.Model(own_law(p)), mixed(1200, 2)[0], 0.3, devices=devices)


def outcome(case, p):
    x = case(p).final.positions
    return jnp.sum(jnp.sin(3 * x) ** 2), x


@functools.cache
def with_kernels(switch, case, derivative):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCBM_KERNELS", switch)
        return derivative(functools.partial(outcome, case), has_aux=True)(2.0)


@pytest.mark.filterwarnings("ignore:this gradient holds fixed which bonds")
@pytest.mark.parametrize("switch", GENERATED)
@pytest.mark.parametrize(
    ("case", "derivative"),
    [
        (box, jax.grad),
        (single_precision, jax.jacfwd),
        *(
            pytest.param(*pair, marks=pytest.mark.thorough)
            for pair in [
                (line, jax.jacfwd),
                (single_precision, jax.grad),
                (bonded, jax.grad),
                (tabulated, jax.grad),
                (split, jax.grad),
            ]
        ),
    ],
    ids=lambda function: function.__name__,
)
def test_a_run_and_its_derivative_are_those_of_xlas_kernels(switch, case, derivative):
    slope, x = with_kernels(switch, case, derivative)
    expected_slope, expected = with_kernels("xla", case, derivative)
    rounding = np.finfo(x.dtype).eps * np.abs(x).max()
    assert abs(expected_slope) > 0.01
    assert_allclose(x, expected, rtol=0, atol=100 * rounding)
    assert_allclose(slope, expected_slope, rtol=0, atol=10 * x.size * rounding)


@pytest.mark.parametrize("switch", [GENERATED[0], *thorough(GENERATED[1])])
def test_a_sum_keeps_every_digit_however_the_threads_share_it(switch, monkeypatch):
    monkeypatch.setenv("JAXCBM_KERNELS", switch)
    cells, _ = mixed(20_000, 3)
    forces = [cbm.force(cbm.Model(own_law(1.0)), cells) for _ in range(5)]
    assert all(np.array_equal(forces[0], other) for other in forces[1:])
