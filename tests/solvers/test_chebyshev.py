import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from known import CUBIC, central, cubic_force, divided, exact_flow, thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import jaxcbm as cbm
from jaxcbm._solvers.chebyshev.solver import STABLE
from jaxcbm._solvers.chebyshev.stages import COASTS, MOST_STAGES, SPANS

SOLVER = cbm.Chebyshev()
CAPACITY = cbm.Capacity(cells=256, neighbors=128)


def stages_by_hand(velocity, x, stage_time, stages):
    """The method as docs/solvers.md gives it."""
    move = 0
    for k in range(stages):
        move = move + stage_time * velocity(x)
        kept = (k + 1) / (k + 3) if k < stages - 1 else 0
        x = x + (1 + kept) / 2 * move
        move = kept * move
    return x


def growing(mu=5.7, **options):
    return cbm.Model(cbm.potentials.Cubic(mu), [cbm.CellCycle(24.0, 3.0, stagger=True)], **options)


def radius_and_contacts(cells):
    x = np.asarray(cells.positions)
    contacts = 2 * len(KDTree(x).query_pairs(1.1)) / len(x)
    return np.sqrt(x.var(0).sum()) / len(x) ** (1 / 3), contacts


@given(stages=st.integers(1, MOST_STAGES))
def test_a_step_spans_its_time_and_damps_every_stable_mode(stages):
    assert_allclose(stages_by_hand(lambda x: 1.0, 0.0, 1.0, stages), SPANS[stages - 1])
    rates = np.linspace(1e-4, 3.99, 4000)
    factors = stages_by_hand(lambda x: -rates * x, np.ones_like(rates), 1.0, stages)
    assert abs(factors).max() < 1
    # Modes that die out within the step must not ring, up to the highest rate that it is taken for.
    dying = (rates * SPANS[stages - 1] > 2) & (rates <= STABLE)
    assert abs(factors[dying]).max(initial=0) < (0.6 if stages < 4 else 0.3)


@given(stages=st.integers(1, MOST_STAGES))
def test_the_draws_of_a_step_add_up_to_a_free_cells_variance(stages):
    kept = np.append((np.arange(stages - 1) + 1) / (np.arange(stages - 1) + 3), 0)

    def coast(first):
        """How far a move at this stage carries a free cell."""
        return np.sum((1 + kept[first:]) / 2 * np.cumprod([1, *kept[first:-1]]))

    inner = sum((1 - kept[k] ** 2) * (0.5 + coast(k + 1)) ** 2 for k in range(stages - 1))
    assert_allclose(coast(0), COASTS[stages - 1])
    assert_allclose((0.5 + coast(0)) ** 2 + inner, 2 * SPANS[stages - 1])


@pytest.mark.parametrize("slots", [256, *thorough(2048)])
@given(seed=st.integers(0, 10**6), mu=st.sampled_from([5.7, 57.0]))
def test_no_pair_is_lost_while_divisions_throw_cells_about(slots, seed, mu):
    rng = np.random.default_rng(seed)
    x = cbm.lattices.ball(slots * 3 // 4, spacing=0.8, jitter=0.05, seed=seed)
    mothers = rng.choice(len(x), 16, replace=False)
    directions = rng.normal(size=(16, 3))
    model = cbm.Model(cbm.potentials.Cubic(mu), [cbm.Division([1.0] * 16, mothers, directions)])
    capacity = cbm.Capacity(cells=slots, neighbors=192)
    run = cbm.simulate(model, cbm.Cells(x), 1.5, SOLVER, window=0.5, capacity=capacity)
    assert run.stats.rejected == 0
    assert run.stats.rebuilds <= len(run.steps) + 1

    for t, dt, stages in zip(run.steps.t, run.steps.dt, run.steps.substeps, strict=True):
        x = stages_by_hand(lambda y: cubic_force(y, mu), x, dt / SPANS[stages - 1], stages)
        if t == 1:
            for mother, direction in zip(mothers, directions, strict=True):
                x = divided(x, mother, direction)
    # A lost pair would show as 1e-5 or more. Rounding errors grow a hundredfold in this run.
    assert_allclose(run.final.positions, x, atol=1e-9)
    # Only runs in which a step ended early count, and the test fails if those are rare.
    assume((run.steps.bound == cbm.Bound.MOVE).any())


def test_a_relaxation_converges_and_keeps_its_centre_of_gravity():
    x = cbm.lattices.ball(200, spacing=0.9, jitter=0.03)
    exact = exact_flow(x, 2.0)
    errors = []
    for tol in (0.005, 0.005 / 256):
        end = cbm.simulate(CUBIC, cbm.Cells(x), 2.0, cbm.Chebyshev(tol), capacity=CAPACITY).final
        assert_allclose(end.positions.mean(0), x.mean(0), atol=1e-13)
        errors.append(abs(end.positions - exact).max())
    # Steps are a 16th as long, but of one stage, which errs twice as much as many do.
    assert errors[0] < 0.01 and errors[1] < errors[0] / 6


def test_ten_times_the_stiffness_costs_about_three_times_the_work():
    cells = cbm.Cells(cbm.lattices.ball(100))
    soft, stiff = (
        cbm.simulate(growing(mu), cells, 24.0, SOLVER, capacity=CAPACITY).stats
        for mu in (5.7, 57.0)
    )
    assert 2 < stiff.force_evaluations / soft.force_evaluations < 4


def test_crowded_divisions_come_in_batches_within_the_window_and_not_late():
    cells = cbm.Cells(cbm.lattices.ball(120))
    run = cbm.simulate(growing(), cells, 24.0, SOLVER, capacity=CAPACITY)
    births = run.lineage.birth[120:]
    # A division is applied at the start of the first step that counts its daughter.
    starts = np.append(run.steps.t - run.steps.dt, 24.0)
    applied = starts[np.searchsorted(run.steps.cells, np.arange(120, len(run.final)), "right")]
    assert abs(applied - births).max() <= 0.5 + 1e-9
    # The first of a batch waits a whole window, and the other three or so are not late on average.
    assert abs(np.mean(applied - births)) < 0.5 / 3
    assert len(np.unique(applied)) < len(births) / 3
    # The clocks run on the exact times, so the lineage is that of any other solver.
    assert_allclose(np.sort(births), cbm.simulate(growing(), cells, 24.0).lineage.birth[120:])


def test_frames_leave_the_steps_alone():
    cells = cbm.Cells(cbm.lattices.ball(100))
    plain, watched = (
        cbm.simulate(growing(), cells, 6.0, SOLVER, times, capacity=CAPACITY)
        for times in ((), [1.0, 2.5])
    )
    assert_array_equal(plain.final.positions, watched.final.positions)


def test_a_cell_that_is_driven_into_a_stiff_wall_comes_to_rest_at_its_depth():
    wall = cbm.walls.Plane((3.0,), (-1.0,), 500.0)
    pull = cbm.walls.External(lambda position, radius, _: -2 * position[0])
    run = cbm.simulate(with_events(external=[wall, pull]), cbm.Cells([[0.0]]), 20.0, SOLVER)
    assert_allclose(run.final.positions, 2.5 + 2 / 500, atol=1e-6)


@pytest.mark.thorough
def test_gradients_through_divisions_and_noise_match_differences():
    x = cbm.lattices.ball(60, spacing=0.9, jitter=0.03)

    def loss(parameters):
        mu, noise, drag = parameters
        run = cbm.simulate(growing(mu, noise=noise), cbm.Cells(x, drag=drag), 4.0, SOLVER, [2.0])
        return jnp.mean(run.frames[0].positions ** 2) + jnp.mean(jnp.sin(run.final.positions))

    at = np.array([5.7, 0.002, 1.1])
    slopes = [central(lambda h, e=e: loss(at + h * e), 0.0, 1e-7) for e in np.eye(3)]
    assert_allclose(jax.grad(loss)(at), slopes, rtol=1e-5)
    assert_allclose(jax.jvp(loss, (at,), (np.ones(3),))[1], sum(slopes), rtol=1e-5)


@pytest.mark.thorough
def test_the_gradient_of_a_relaxation_is_near_the_exact_flows():
    x = cbm.lattices.ball(60, spacing=0.85, jitter=0.03)

    def size(mu):
        model = cbm.Model(cbm.potentials.Cubic(mu))
        return jnp.mean(cbm.simulate(model, cbm.Cells(x), 1.0, SOLVER).final.positions ** 2)

    exact = central(lambda mu: np.mean(exact_flow(x, 1.0, mu) ** 2), 5.7, 1e-3)
    assert_allclose(jax.grad(size)(5.7), exact, rtol=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize(("mu", "dt"), [(5.7, 0.02), (57.0, 0.002)])
def test_a_growing_spheroid_has_the_statistics_of_fine_steps(optimized, mu, dt):
    cells = cbm.Cells(cbm.lattices.ball(400))
    coarse, fine = (
        radius_and_contacts(cbm.simulate(growing(mu), cells, 48.0, solver).final)
        for solver in (SOLVER, cbm.Euler(dt))
    )
    assert_allclose(coarse[0], fine[0], rtol=0.01)
    assert_allclose(coarse[1], fine[1], rtol=0.03)


@pytest.mark.thorough
def test_micrometres_and_days_in_float32_give_the_same_statistics():
    x = cbm.lattices.ball(400)
    usual = cbm.simulate(growing(noise=1e-3), cbm.Cells(x), 48.0, SOLVER).final
    cycle = cbm.CellCycle(1.0, 3 / 24, stagger=True)
    model = cbm.Model(cbm.potentials.Cubic(5.7 * 24), [cycle], noise=1e-3 * 24 * 16.8**2)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        end = cbm.simulate(model, cbm.Cells(np.float32(16.8 * x), 8.4), 2.0, SOLVER).final
    assert end.positions.dtype == np.float32
    radius, contacts = radius_and_contacts(cbm.Cells(end.positions / 16.8))
    assert_allclose(radius, radius_and_contacts(usual)[0], rtol=0.01)
    assert_allclose(contacts, radius_and_contacts(usual)[1], rtol=0.03)


def test_free_cells_spread_at_their_rate_through_steps_of_any_length():
    cells = cbm.Cells(cbm.lattices.square(45, 45, spacing=20.0), radius=0.5)
    model = cbm.Model(cbm.potentials.Cubic(), noise=0.01)
    for times in ([0.01], [0.4, 0.401, 0.8, 0.85, 0.9], [0.5, 1.0, 1.5, 2.0]):
        run = cbm.simulate(model, cells, times[-1], SOLVER, step_times=times)
        # 4,050 coordinates give the variance to 2.2%.
        assert_allclose(np.var(run.final.positions - cells.positions), 0.02 * times[-1], rtol=0.07)


def test_pairs_have_boltzmanns_variance_in_frames_between_steps(optimized):
    law = cbm.potentials.GeneralizedLinearSpring(50.0, r_a=2.5)
    left = cbm.lattices.square(16, 16, spacing=30.0)
    cells = cbm.Cells(np.vstack([left, left + [1.0, 0.0]]), radius=0.5)
    run = cbm.simulate(cbm.Model(law, noise=0.05), cells, 20.0, SOLVER, np.linspace(2, 20, 98))
    x = np.array([frame.positions for frame in run.frames])
    distances = np.linalg.norm(x[:, 256:] - x[:, :256], axis=-1)
    # Each step is ten times as long as the pair takes to relax.
    assert np.median(run.steps.dt) * 2 * 50.0 > 9

    r = np.linspace(0.5, 1.5, 2001)
    weight = r * np.exp(-np.asarray(law.energy(r)) / 0.05)
    mean = np.average(r, weights=weight)
    # 25,000 samples give the variance to 0.9%.
    assert_allclose(distances.var(), np.average((r - mean) ** 2, weights=weight), rtol=0.05)
    assert_allclose(distances.mean(), mean, atol=0.002)
