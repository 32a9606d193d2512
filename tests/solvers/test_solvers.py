import jax
import numpy as np
import pytest
from known import (
    CUBIC,
    OPENVT_K,
    PAIR,
    cluster,
    cubic_g,
    divided,
    exact_flow,
    openvt_width,
    reference,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import jaxcbm as cbm

PAPER = [cbm.SRFE, cbm.SRFES, cbm.MRFE, cbm.SRBE]
ADAPTIVE = [*PAPER, cbm.Multirate]
ORDERS = {cbm.Euler: 1, cbm.BackwardEuler: 1, cbm.Heun: 2, cbm.Midpoint: 2, cbm.AdamsBashforth: 2}
SLOPE = 5.7 * 0.25


def run(x, t_end, solver, **options):
    """One capacity for all small cases, so that each solver compiles once."""
    capacity = cbm.Capacity(cells=256, neighbors=64)
    return cbm.simulate(CUBIC, cbm.Cells(x), t_end, solver, capacity=capacity, **options)


def order_of(errors, settings):
    return np.polyfit(np.log(settings), np.log(errors), 1)[0]


@pytest.mark.parametrize("solver", PAPER)
@pytest.mark.parametrize("name", ["two_cells", "monolayer_65", "spheroid_217"])
def test_matches_cbmos(name, solver):
    case = reference(name)
    x0, expected = np.array(case["x0"]), case[solver.__name__]
    # Gershgorin's bound depends on the dimension; the other two can share the 3D compilation.
    flat = solver in (cbm.SRFES, cbm.MRFE)
    solution = run(
        x0 if flat else np.pad(x0, ((0, 0), (0, 3 - x0.shape[1]))), case["t_end"], solver()
    )
    assert len(solution.steps) == len(expected["t"]) - 1
    assert_allclose(solution.final.positions[:, : x0.shape[1]], expected["x"], atol=1e-5, rtol=0)


@pytest.mark.parametrize(("solver", "steps"), list(zip(PAPER, (38, 66, 62, 21), strict=True)))
@pytest.mark.thorough
def test_step_counts_of_the_papers_largest_case(solver, steps):
    x = divided(cbm.lattices.close_packed(13), 1098, (-0.27645049, 0.95907921, 0.06117351))
    assert abs(len(cbm.simulate(CUBIC, cbm.Cells(x), 4.0, solver()).steps) - steps) <= 1


@pytest.mark.parametrize("solver", ADAPTIVE)
def test_global_error_falls_as_the_root_of_tol(solver):
    tols, exact = [1e-4, 1e-5, 1e-6], exact_flow(cluster(), 0.3)
    errors = [abs(run(cluster(), 0.3, solver(tol)).final.positions - exact).max() for tol in tols]
    assert 0.42 < order_of(errors, tols) < 0.6


@pytest.mark.parametrize("solver", [cbm.SRFE, cbm.Multirate])
def test_openvt_relaxation(solver):
    model, tols = cbm.Model(cbm.potentials.Linear(OPENVT_K, r_a=1.0)), [1e-3, 1e-4, 1e-5, 1e-6]
    times, errors = [0.5, 1.0, 2.0], []
    assert_allclose([openvt_width(t) for t in times], [7.90215135, 9, 9.77260648])
    for tol in tols:
        frames = cbm.simulate(
            model, cbm.Cells(cbm.lattices.line(11, spacing=0.5)), 2.0, solver(tol), times
        ).frames
        errors.append(
            max(
                abs(np.ptp(f.positions) - openvt_width(t))
                for f, t in zip(frames, times, strict=True)
            )
        )
    assert errors[-1] < 3e-3
    assert 0.4 < order_of(errors, tols) < 0.6


@pytest.mark.parametrize("solver", ORDERS)
def test_order_of_the_fixed_step_methods(solver):
    steps, exact = [4e-3, 2e-3, 1e-3], exact_flow(cluster(), 0.2)
    errors = [abs(run(cluster(), 0.2, solver(dt)).final.positions - exact).max() for dt in steps]
    assert abs(order_of(errors, steps) - ORDERS[solver]) < 0.15


@pytest.mark.parametrize("solver", ORDERS)
def test_fixed_steps_do_not_depend_on_the_frame(solver):
    turn, shift = Rotation.from_rotvec([0.3, 1.0, -0.5]).as_matrix(), np.array([40.0, -7, 3])
    plain, moved = (
        run(x, 0.5, solver(0.01)).final.positions for x in (cluster(), cluster() @ turn + shift)
    )
    assert_allclose(plain @ turn + shift, moved, atol=1e-9)


@pytest.mark.parametrize(
    "solver", [cbm.SRFE(), cbm.SRFES(), cbm.SRBE(), cbm.Multirate(), cbm.Heun(0.01)], ids=repr
)
def test_the_centre_of_gravity_stays(solver):
    x = cluster(200)
    assert_allclose(run(x, 2.0, solver).final.positions.mean(0), x.mean(0), atol=1e-13)


def test_two_cells_are_stable_up_to_one_over_the_slope():
    assert_allclose(run(PAIR, 30.0, cbm.SRFES(safety=0.9)).steps.dt[-2], 0.9 / SLOPE, rtol=1e-3)
    near_rest = np.array([[0, 0, 0], [1 + 1e-6, 0, 0]])
    for factor in (0.95, 1.05):
        x = run(near_rest, 20 * factor / SLOPE, cbm.Euler(factor / SLOPE)).final.positions
        assert_allclose(x[1, 0] - x[0, 0] - 1, 1e-6 * (1 - 2 * factor) ** 20, rtol=1e-3)


@pytest.mark.parametrize("solver", [cbm.SRFE, cbm.SRFES, cbm.SRBE])
def test_the_first_step_after_a_division_is_the_papers_whatever_n(solver):
    expected = np.sqrt(0.005 / (5.7 * 3.12 * abs(cubic_g(0.3))))
    assert_allclose(run(PAIR, 0.1, solver()).steps.dt[0], expected)
    firsts = [
        run(divided(cbm.lattices.ball(n), 0, (1, 0, 0)), 0.1, solver()).steps.dt[0]
        for n in (57, 135, 250)
    ]
    assert_allclose(firsts, firsts[0], rtol=1e-3)
    assert_allclose(firsts, expected, rtol=0.15)


def test_energy_never_rises_under_srbe():
    ends = run(cluster(), 6.0, cbm.SRBE()).steps.t
    energies = [
        cbm.energy(CUBIC, frame)
        for frame in run(cluster(), 6.0, cbm.SRBE(), save_at=[0, *ends]).frames
    ]
    assert (np.diff(energies) < 0).all()


def test_a_step_that_does_not_converge_is_retried_and_counted():
    solution = run(cluster(), 1.0, cbm.SRBE(tol=0.02, newton_iterations=1))
    assert solution.stats.rejected > 0 and cbm.Bound.RETRY in solution.steps.bound
    assert abs(solution.final.positions - exact_flow(cluster(), 1.0)).max() < 0.1


def test_srbe_is_as_accurate_far_from_the_origin():
    near, far = (
        run(cluster() + shift, 2.0, cbm.SRBE()).final.positions - shift for shift in (0, 1e6)
    )
    assert_allclose(near, far, atol=1e-6)


@pytest.mark.parametrize("solver", ADAPTIVE)
def test_frames_are_accurate_and_leave_the_steps_alone(solver):
    times = [0.0, 0.013, 0.02, 0.05, 0.4, 1.0]
    plain, saved = run(cluster(), 1.0, solver()), run(cluster(), 1.0, solver(), save_at=times)
    assert_array_equal(plain.steps.t, saved.steps.t)
    assert_array_equal(plain.final.positions, saved.frames[-1].positions)
    assert_array_equal(saved.frames[0].positions, cluster())
    for t, frame in zip(times[1:], saved.frames[1:], strict=True):
        assert abs(frame.positions - exact_flow(cluster(), t)).max() < 0.025


@pytest.mark.parametrize("solver", ADAPTIVE)
def test_nothing_one_cell_rest_and_coincidence(solver):
    for x in (np.zeros((0, 3)), np.ones((1, 3)), cbm.lattices.line(3, dimension=3)):
        solution = run(x, 5.0, solver())
        assert solution.t == 5.0
        assert_allclose(solution.final.positions, x, atol=1e-12)
    assert_allclose(
        run(np.zeros((2, 3)), 9.0, solver(1e-3)).final.positions,
        [[-0.5, 0, 0], [0.5, 0, 0]],
        atol=0.02,
    )


def test_the_move_is_capped_where_the_acceleration_vanishes():
    slope = cbm.walls.External(lambda x, radius, force: -force * x[0], 2.0)
    solution = cbm.simulate(
        cbm.Model(cbm.potentials.Cubic(), external=[slope]),
        cbm.Cells([[0.0]], drag=4.0),
        2.0,
        cbm.SRFE(),
    )
    assert_allclose(solution.steps.dt, 0.5)
    assert_allclose(solution.final.positions, 1.0)


@pytest.mark.thorough
def test_mrfe_reports_its_fine_level_and_outgrows_its_buffer():
    x = divided(cbm.lattices.ball(200), 0, (1, 1, 1))
    roomy = run(x, 1.0, cbm.MRFE())
    assert roomy.steps.fine_equations[0] >= 6 and roomy.steps.fine_equations[-1] == 0
    assert 1 < roomy.steps.force_evaluations[0] < 8
    assert (
        roomy.steps.bound[0] in (cbm.Bound.ACCURACY, cbm.Bound.STABILITY)
        and roomy.steps.bound[-1] == cbm.Bound.END
    )
    tight = cbm.simulate(CUBIC, cbm.Cells(x), 1.0, cbm.MRFE(), capacity=cbm.Capacity(fast=8))
    assert tight.capacity.fast > 8
    assert_allclose(tight.final.positions, roomy.final.positions, atol=1e-12)


def test_micrometres_give_the_unit_answer_scaled():
    scaled = cbm.simulate(
        CUBIC, cbm.Cells(cluster() * 16.8, 8.4), 1.0, capacity=cbm.Capacity(cells=256, neighbors=64)
    )
    assert_allclose(
        scaled.final.positions / 16.8, run(cluster(), 1.0, None).final.positions, atol=1e-10
    )


def test_time_and_dtype_hold_in_float32_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        solution = cbm.simulate(
            CUBIC, cbm.Cells(PAIR.astype("f4")), 1001.0, cbm.Euler(1e-3), t_start=1000.0
        )
    assert solution.final.positions.dtype == np.float32
    assert_allclose(solution.steps.t, 1000 + 1e-3 * np.arange(1, 1001), atol=1e-6, rtol=0)
