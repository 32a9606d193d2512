import numpy as np
import pytest
from known import CUBIC, cluster, with_events
from numpy.testing import assert_allclose

import jaxcbm as cbm

EULER = cbm.Euler(0.04)
ONE = cbm.Cells(np.zeros((1, 3)))


def test_compilations_are_logarithmic_and_new_values_compile_nothing(compilations):
    def run(mu, mean, seed, t_end):
        model = cbm.Model(cbm.potentials.Cubic(mu), [cbm.CellCycle(mean, direction=(1, 1))])
        return cbm.simulate(
            model,
            cbm.Cells([[0.0, 0.0]]),
            t_end,
            EULER,
            [0.5],
            seed,
            capacity=cbm.Capacity(cells=16, neighbors=64),
        )

    assert len(run(1.0, 1.0, 0, 6.0).final) == 64
    assert compilations.count("jit(_advance)") == 2
    compilations.clear()
    final = run(1.5, 0.9, 3, 4.6).final
    assert len(final) == 32 and compilations == []
    assert_allclose(final.positions[:, 0], final.positions[:, 1], atol=1e-9)


def test_runs_that_cannot_fit_are_refused_at_once(compilations):
    with pytest.raises(MemoryError, match="grows to"):
        cbm.simulate(with_events(cbm.CellCycle(1.0)), ONE, 60.0)
    with pytest.raises(MemoryError, match="radius"):
        cbm.simulate(CUBIC, cbm.Cells(np.random.default_rng(0).uniform(0, 0.5, (600_000, 3))), 1.0)
    with pytest.raises(MemoryError, match="frames"):
        cbm.simulate(
            CUBIC, cbm.Cells(cluster()), 1.0, save_at=np.linspace(0, 1, 10**6), capacity=10**6
        )
    assert "jit(_advance)" not in compilations
