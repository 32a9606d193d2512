import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm

CUBIC = cbm.potentials.Cubic()


def test_loose_cells_close_in_on_their_centre_and_the_dead_do_too():
    x = np.array([[100.0, 0], [130, 0], [100, 30], [200, 200]])
    cells = cbm.Cells(x, fixed=[0, 0, 0, 1], state={"dead": [False, True, False, False]})
    center = x[:3].mean(0)

    def end(rate):
        model = cbm.Model(CUBIC, [cbm.Compaction(rate)])
        return cbm.simulate(model, cells, 1.0, cbm.Euler(0.001)).final.positions

    positions, slope = jax.jvp(end, (0.5,), (1.0,))
    assert_allclose(positions[:3] - center, (x[:3] - center) * np.exp(-0.5), rtol=1e-3)
    assert_allclose(slope[:3], center - positions[:3], rtol=1e-3)
    assert_allclose(positions[3], x[3])


def test_compaction_needs_a_centre():
    model = cbm.Model(CUBIC, [cbm.Compaction(1.0)], periodic=[10.0])
    with pytest.raises(ValueError, match="periodic"):
        cbm.simulate(model, cbm.Cells([[1.0]]), 1.0)


def test_the_dead_release_a_substance_by_their_volume():
    cells = cbm.Cells(cbm.lattices.line(4) + 3, state={"dead": [True, True, True, False]})
    waste = cbm.Substance("waste", 1.0, secretion=1.0, release=5.0, box=(0, 10))
    field = cbm.simulate(cbm.Model(CUBIC, [waste]), cells, 2.0).final.fields["waste"]
    assert_allclose(field.values.sum() * field.spacing[0], 2.0 * (3 * 5.0 + 1.0), rtol=1e-6)
    with pytest.raises(ValueError, match="none stay in this model"):
        cbm.simulate(cbm.Model(CUBIC, [waste]), cbm.Cells(cells.positions), 2.0)
