import numpy as np
import pytest
from known import CUBIC, PAIR, with_events
from numpy.testing import assert_array_equal

import jaxcbm as cbm

EULER = cbm.Euler(0.04)
APART = cbm.Cells(cbm.lattices.square(4, 4, 2, spacing=5.0))


def test_steps_end_exactly_on_sparse_events():
    times = [0.123, 0.2, 0.777]
    solution = cbm.simulate(
        with_events(cbm.Division(times, [0, 1, 2], (1, 0, 0))), APART, 1.0, EULER
    )
    assert solution.steps.t[solution.steps.bound == cbm.Bound.EVENT].tolist() == times


@pytest.mark.parametrize("window", [0.0, 0.01, 0.05])
def test_crowded_events_stay_within_the_window(window):
    times = np.sort(np.random.default_rng(0).uniform(0.1, 0.4, 30))
    model = cbm.Model(cbm.potentials.Cubic(mu=0.0), [cbm.Division(times)])
    solution = cbm.simulate(model, APART, 0.5, cbm.SRFE(), window=window)
    starts = solution.steps.t - solution.steps.dt
    applied = starts[np.searchsorted(solution.steps.cells, 33 + np.arange(30))]
    assert abs(applied - times).max() <= window + 1e-12
    assert_array_equal(solution.lineage.birth[32:], times)
    assert len(solution.steps) == 31 if window == 0 else len(solution.steps) <= 0.3 / window + 3


def test_crowded_events_of_different_kinds_keep_their_order_in_time():
    first, second = cbm.Division([0.1, 0.118], [0, 33]), cbm.Division([0.115], [2])
    solution = cbm.simulate(
        with_events(cbm.Pin(0.119, [34]), first, second), APART, 0.2, cbm.Euler(0.02)
    )
    assert solution.lineage.parent[32:].tolist() == [0, 2, 33]
    assert np.flatnonzero(solution.final.fixed).tolist() == [34]


def test_a_frame_a_rounding_error_before_the_start_is_the_start():
    solution = cbm.simulate(CUBIC, cbm.Cells(PAIR), 0.5, cbm.SRFE(), [0.3], t_start=0.1 * 3)
    assert_array_equal(solution.frames[0].positions, PAIR)


def test_a_rules_verdict_is_not_lost_behind_divisions_that_wait_for_their_batch():
    cells = cbm.Cells(
        cbm.lattices.ball(1500, dimension=2), type=["dying"] * 1000 + ["dividing"] * 500
    )
    events = [
        cbm.CellCycle(cbm.ByType({"dividing": 2.3}, np.inf), 0.4, stagger=True),
        cbm.Rule({"die": "happens(0.25 * (type == 'dying'))"}, shrink_time=30.0),
    ]
    model = cbm.Model(cbm.potentials.Cubic(400.0, r_a=1.25), events)
    end = cbm.simulate(model, cells, 3.0, cbm.Chebyshev(0.02)).final
    # The count's standard deviation is 16.
    assert abs(cbm.measure.count(end, "dying", "living") - 1000 * np.exp(-0.75)) < 50
