import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from known import CUBIC, exact_flow, with_events
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._mechanics import system
from jaxcbm._solvers.multirate.leaps import Stability, leap_ratio

CAPACITY = cbm.Capacity(cells=256, neighbors=64)


@given(last=st.floats(0.01, 2), tol=st.floats(0.001, 1))
def test_a_step_and_the_leap_after_it_amplify_no_mode(last, tol):
    """For rates of decay up to 1, whose plain limit is 2."""
    leap = float(Stability(jnp.asarray(last), leap_ratio(jnp.asarray(tol))).longest(2.0))
    rates = np.linspace(0, 1, 1001)
    assert abs((1 - last * rates) * (1 - leap * rates)).max() <= 1 + 1e-12
    assert leap >= 2 and (tol > 0.005 or leap <= 2.002)


def test_leaps_save_steps_at_a_loose_tolerance_and_stay_damped():
    x = cbm.lattices.close_packed(5)
    plain, leaping = (
        cbm.simulate(CUBIC, cbm.Cells(x), 20.0, cbm.Multirate(tol), capacity=CAPACITY)
        for tol in (0.005, 0.04)
    )
    assert len(leaping.steps) < 0.7 * len(plain.steps)
    assert_allclose(leaping.final.positions.mean(0), x.mean(0), atol=1e-13)
    exact = exact_flow(x, 20.0)
    errors = [abs(run.final.positions - exact).max() for run in (plain, leaping)]
    # The error grows as √tol, but for a rung of the ladder. An undamped mode would reach tol.
    assert errors[1] < np.sqrt(0.04 / 0.005) * 2 ** (1 / 8) * errors[0] < 0.01


def test_a_looser_tolerance_costs_a_small_cluster_no_extra_steps():
    cells = cbm.Cells(cbm.lattices.ball(13, spacing=0.9, jitter=0.15))
    plain, loose = (
        cbm.simulate(CUBIC, cells, 60.0, cbm.Multirate(tol), capacity=CAPACITY)
        for tol in (0.005, 0.1)
    )
    # Every cell takes sub-steps here, so a damping step would prepare a leap that never comes.
    assert len(loose.steps) < 1.2 * len(plain.steps)


def test_given_step_times_are_not_cut_for_a_leap():
    cells, times = cbm.Cells(cbm.lattices.close_packed(5)), np.arange(1, 61) / 10
    run = cbm.simulate(CUBIC, cells, 6.0, cbm.Multirate(0.1), step_times=times)
    assert_allclose(run.steps.t, times)


def test_packing_the_restless_cells_changes_nothing(monkeypatch):
    x = cbm.lattices.close_packed(7)
    cells = cbm.Cells(x, radius=0.5 + 1e-3 * np.cos(np.arange(len(x))), fixed=x[:, 2] == 0)
    model = with_events(cbm.Division([0.5, 1.0], [171, 342], (1, 2, 0.5)))

    def run(slots):
        return cbm.simulate(model, cells, 2.0, capacity=slots)

    in_blocks = run(512)
    monkeypatch.setattr(system, "FAST_BLOCK", 64)
    monkeypatch.setattr(system, "FEW", 4)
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
