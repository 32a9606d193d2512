import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import PAIR, cluster, cubic_g, thorough
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm import potentials as laws

FORCES = {
    laws.Cubic: lambda r, x: 5.7 * (r - 1.5) ** 2 * x,
    laws.Linear: lambda r, x: x,
    laws.LinearExponential: lambda r, x: 15 * x * np.exp(-5 * x),
    laws.GeneralizedLinearSpring: lambda r, x: np.where(x <= 0, np.log(r), x * np.exp(-5 * x)),
    laws.PiecewisePolynomial: lambda r, x: (
        40 * (1 - r / 1.5) ** 2 - 160 * np.maximum(1 - r / 1.2, 0) ** 2
    ),
    laws.PhysiCell: lambda r, x: 0.4 * (1 - r / 1.25) ** 2 - 10 * np.minimum(x, 0) ** 2,
    laws.Morse: lambda r, x: 4 * (np.exp(-5 * x) - np.exp(-10 * x)),
    laws.LennardJones: lambda r, x: -4 * (r**-12 - r**-6),
    laws.Hertz: lambda r, x: -(abs(x) ** 1.5),
    laws.Logarithmic: lambda r, x: np.log(r),
    laws.LinearLogarithmic: lambda r, x: -x * np.log(r),
    laws.HardCore: lambda r, x: x / (x + 0.6),
}
SOFT = [law() for law in FORCES if law is not laws.HardCore] + [laws.HardCore(r_n=0.4)]


@pytest.mark.parametrize("law", FORCES)
def test_force_of_each_law(law):
    r = np.linspace(0.41, float(law().cutoff) - 1e-3, 40)
    assert_allclose(law().force(r), FORCES[law](r, r - 1), rtol=1e-10, atol=1e-12)


def any_law(r, k):
    """All laws in one function, so that they share one compilation."""
    inside = [
        lambda r, law=law: jnp.where(r < law.cutoff, law.energy(jnp.minimum(r, law.cutoff)), 0)
        for law in SOFT
    ]
    return jax.lax.switch(k.astype(int), inside, r)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "solver", [cbm.SRFE(), *thorough(None, cbm.SRFES(), cbm.MRFE(), cbm.SRBE())], ids=repr
)
def test_every_law_survives_a_division(solver, x64):
    with jax.enable_x64(x64):
        for k, law in enumerate(SOFT):
            model = cbm.Model(
                laws.Custom(any_law, 1.5, float(k)), [cbm.Division(0.1, 0, (1, 2, 3))]
            )
            solution = cbm.simulate(model, cbm.Cells(cbm.lattices.ball(13)), 1.0, solver)
            x = np.asarray(solution.final.positions)
            assert x.dtype == ("f8" if x64 else "f4")
            assert 0.35 < np.linalg.norm(x[0] - x[13]) < 1.3, law
            assert solution.stats.steps < 2000, law


def test_daughters_inside_a_hard_core_are_refused():
    with pytest.raises(ValueError, match="hard core"):
        cbm.simulate(cbm.Model(laws.HardCore(), [cbm.Division(0.0)]), cbm.Cells(PAIR[:1]), 1.0)


def test_cells_that_start_inside_a_hard_core_stop_the_run():
    with pytest.raises(cbm.SimulationError, match="hard core"):
        cbm.simulate(cbm.Model(laws.HardCore()), cbm.Cells(PAIR), 1.0, cbm.Euler(0.01))


@pytest.mark.parametrize(
    ("k", "power", "widths"), [(50 / 3, 1, (8.86126, 15.73768)), (250 / 3, 2, (8.95162, 16.11828))]
)
def test_chaste_chains(k, power, widths):
    model = cbm.Model(
        laws.CustomForce(lambda r, p: -p[0] * (1 - r) ** p[1], 1.0, (k, float(power)))
    )
    inner = np.arange(-5, 6) / 2
    outer = 3.25 + np.arange(5)
    for x, width in zip((inner, np.concatenate([-outer[::-1], inner, outer])), widths, strict=True):
        # Chaste couples nearest neighbours only. At 0.5 apart the next are just out of range.
        final = cbm.simulate(model, cbm.Cells(x[:, None]), 1.0, cbm.Euler(0.001)).final
        assert abs(np.ptp(final.positions) - width) < 1e-4


@pytest.mark.parametrize("radii", [(8.41, 8.41), (5.0, 12.0)])
def test_physicell_speed_and_rest_distance(radii):
    model = cbm.Model(laws.PhysiCell())
    size = sum(radii)
    cells = cbm.Cells([[0.0], [size / 2]], radii)
    assert_allclose(cbm.force(model, cells)[0], 0.4 * 0.6**2 - 10 * 0.25)
    final = cbm.simulate(model, cells, 400.0, cbm.SRFES(safety=0.5)).final
    assert_allclose(np.ptp(final.positions), size * 0.8 / 0.84, rtol=1e-6)


def test_a_law_by_its_force_or_a_table_equals_the_law_by_its_energy():
    cells = cbm.Cells(cluster())
    r = np.linspace(0.05, 1.5, 600)
    exact = cbm.Model(laws.Cubic())
    for law in (
        laws.CustomForce(lambda r, mu: mu * (r - 1.5) ** 2 * (r - 1), 1.5, 5.7),
        laws.Tabulated(r, cubic_g(r)),
    ):
        for quantity in (cbm.energy, cbm.force):
            assert_allclose(quantity(cbm.Model(law), cells), quantity(exact, cells), atol=1e-5)


def test_a_changed_closure_is_noticed_and_a_fresh_lambda_compiles_nothing(compilations):
    scale = [1.0]
    cells = cbm.Cells(PAIR)

    def energy(r, _):
        return scale[0] * (r - 1) ** 2 / 2

    assert_allclose(cbm.force(cbm.Model(laws.Custom(energy, 1.0)), cells)[0, 0], -0.7)
    scale[0] = 2.0
    assert_allclose(cbm.force(cbm.Model(laws.Custom(energy, 1.0)), cells)[0, 0], -1.4)
    compilations.clear()
    cbm.force(cbm.Model(laws.Custom(lambda r, p: energy(r, p), 1.0)), cells)
    assert compilations == []
