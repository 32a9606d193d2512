import numpy as np
import pytest
from known import PAIR, with_events
from numpy.testing import assert_allclose

import jaxcbm as cbm

APART = cbm.Cells(cbm.lattices.square(4, 4, 2, spacing=5.0))


def test_a_blow_up_says_when_and_keeps_the_last_good_state():
    model = with_events(cbm.Division([2.0], [0], (1, 0, 0)))
    with pytest.raises(cbm.SimulationError, match="t = 2: .*blew up") as caught:
        cbm.simulate(model, APART, 5.0, cbm.Euler(1.0), save_at=[1.0, 4.0])
    solution = caught.value.solution
    assert solution.status == cbm.Status.BLOW_UP and len(solution.frames) == 1
    assert_allclose(solution.final.positions[[0, 32], 0], [-0.15, 0.15])


def test_a_stall_is_reported():
    with pytest.raises(cbm.SimulationError, match="stalled"):
        cbm.simulate(cbm.Model(cbm.potentials.Cubic(1e12)), cbm.Cells(PAIR), 1.0, cbm.SRFE())


def test_a_force_that_turns_nan_stops_the_run():
    law = cbm.potentials.Custom(lambda r, _: (0.6 - r) ** 1.5 - r, 1.5)
    with pytest.raises(cbm.SimulationError, match="NaN") as caught:
        cbm.simulate(cbm.Model(law), cbm.Cells(PAIR), 1.0, cbm.SRFE())
    assert np.isfinite(caught.value.solution.final.positions).all()
