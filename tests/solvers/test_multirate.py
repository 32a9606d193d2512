import numpy as np
import pytest
from known import CUBIC, exact_flow, with_events
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._kernels.xla import kernels

CAPACITY = cbm.Capacity(cells=256, neighbors=64)


@pytest.mark.thorough
def test_packing_the_restless_cells_changes_nothing(monkeypatch):
    monkeypatch.setenv("JAXCBM_KERNELS", "xla")
    x = cbm.lattices.close_packed(7)
    cells = cbm.Cells(x, radius=0.5 + 1e-3 * np.cos(np.arange(len(x))), fixed=x[:, 2] == 0)
    model = with_events(cbm.Division([0.5, 1.0], [171, 342], (1, 2, 0.5)))

    def run(slots):
        return cbm.simulate(model, cells, 2.0, capacity=slots)

    in_blocks = run(512)
    monkeypatch.setattr(kernels, "PACKED_BLOCK", 64)
    monkeypatch.setattr(kernels, "FEW", 4)
    packed = run(768)
    assert_allclose(packed.steps.dt, in_blocks.steps.dt, rtol=1e-12)
    assert_allclose(packed.final.positions, in_blocks.final.positions, atol=1e-12)
    assert packed.stats.jacobian_evaluations < len(packed.steps) / 2


def test_the_neighbours_of_a_late_division_are_as_accurate_as_at_the_start():
    x, direction = cbm.lattices.ball(200), np.array([1, 2, 0.5])
    model = with_events(cbm.Division([1.0], [0], direction))
    late = cbm.simulate(model, cbm.Cells(x), 1.5, save_at=[1.0], capacity=CAPACITY)
    born = late.frames[0].positions
    assert len(born) == 201
    fresh = cbm.simulate(CUBIC, cbm.Cells(born), 0.5, capacity=CAPACITY)
    exact = exact_flow(np.asarray(born), 0.5)
    errors = [abs(run.final.positions - exact).max() for run in (late, fresh)]
    assert errors[0] < 2 * errors[1] < 0.04
