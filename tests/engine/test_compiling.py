"""The other tests compile without optimisation. These use the compiler as users have it."""

import os

import jax
import numpy as np
import pytest
from known import ROOT, python

import jaxcbm as cbm
from jaxcbm._engine import code_space

SCRIPT = """if True:
    import jax; jax.config.update("jax_enable_x64", True)
    import jaxcbm as cbm, numpy as np
    from known import central, cluster, exact_flow

    def final(mu, x, tol):
        model = cbm.Model(cbm.potentials.Cubic(mu))
        run = cbm.simulate(model, cbm.Cells(x), 0.5, cbm.Multirate(tol))
        assert run.capacity.cells > 256 and run.steps.substeps.max() > 1
        return run.final.positions

    x = cluster(600)
    assert abs(final(5.7, x, 5e-5) - exact_flow(x, 0.5)).max() < 0.003
    assert abs(final(5.7, x, 5e-3) - exact_flow(x, 0.5)).max() < 0.03

    def loss(mu, tol=5e-3):
        return ((final(mu, x, tol) - x) ** 2).sum()

    # Nearby parameters take the same steps, so differences give the very same derivative.
    np.testing.assert_allclose(jax.grad(loss)(5.7), central(loss, 5.7), rtol=1e-6)
    exact = central(lambda mu: ((exact_flow(x, 0.5, mu) - x) ** 2).sum(), 5.7, 1e-3)
    np.testing.assert_allclose(jax.grad(loss)(5.7, 5e-5), exact, rtol=0.02)
"""


@pytest.mark.thorough
def test_the_default_solver_and_its_gradient_on_600_cells():
    unset = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
    env = {name: value for name, value in os.environ.items() if name not in unset}
    done = python("-c", SCRIPT, env=env, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr


@pytest.mark.thorough
@pytest.mark.skipif(not code_space.LIMIT.exists(), reason="only Linux limits the memory maps")
def test_compiled_code_is_dropped_before_it_passes_the_limit_of_memory_maps(monkeypatch):
    def distance(mu, step):
        model = cbm.Model(cbm.potentials.Cubic(mu))
        run = cbm.simulate(model, cbm.Cells(cbm.lattices.line(2, spacing=0.5)), 0.1, step)
        return np.ones(2) @ abs(run.final.positions[:, 0])

    slope = jax.grad(distance)(5.7, cbm.Euler(0.01))
    distance(5.7, cbm.Heun(0.01))
    before = code_space.share_used()
    monkeypatch.setattr(code_space, "FULL", 0)
    monkeypatch.setattr(code_space.code_space, "grown", True)
    assert jax.grad(distance)(5.7, cbm.Euler(0.01)) == slope
    assert code_space.share_used() < before
