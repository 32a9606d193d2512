import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import (
    OPENVT_K,
    PAIR,
    central,
    cluster,
    exact_flow,
    openvt_width,
    reference,
    thorough,
    with_events,
)
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm.potentials import Cubic, Custom, Linear

X = cbm.lattices.ball(14, jitter=0.03)
RNG = np.random.default_rng(0)
START = {
    "mu": 5.7,
    "s": 1.0,
    "r_a": 1.5,
    "separation": 0.3,
    "direction": np.array([1.0, 2.0, 0.5]),
    "x": X,
    "radius": RNG.uniform(0.48, 0.52, 14),
    "drag": RNG.uniform(0.8, 1.2, 14),
}
WEIGHTS = RNG.normal(size=(2, 16, 3))
TIGHT = {"newton_tol": 1e-11, "newton_iterations": 20}
# With so few checkpoints, even these short runs use every level of recomputation.
SMALL = cbm.Capacity(checkpoints=2)


def dividing_run(p, solver, **options):
    events = [cbm.Division([0.0, 0.3], [0, 14], p["direction"], p["separation"])]
    cells = cbm.Cells(p["x"], p["radius"], fixed=np.arange(14) == 5, drag=p["drag"])
    model = cbm.Model(Cubic(p["mu"], p["s"], p["r_a"]), events)
    return cbm.simulate(model, cells, 0.8, solver, [0.31], capacity=SMALL, **options)


def dividing_loss(p, solver, **options):
    solution = dividing_run(p, solver, **options)
    return jnp.sum(
        jnp.sin(jnp.stack([solution.frames[0].positions, solution.final.positions])) * WEIGHTS
    )


@pytest.mark.parametrize(
    "solver",
    [
        None,
        *thorough(cbm.SRFE(), cbm.SRFES(), cbm.MRFE(), cbm.SRBE(**TIGHT), cbm.AdamsBashforth(0.01)),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_gradients_match_central_differences_on_the_same_steps(solver):
    # The default solver's steps come from a ladder, so they stay the same by themselves.
    options = {} if solver is None else {"step_times": dividing_run(START, solver).steps.t}
    gradient = jax.grad(dividing_loss)(START, solver, **options)
    for name, value in START.items():
        way = np.random.default_rng(1).normal(size=np.shape(value))
        slope = central(
            lambda h, n=name, v=value, w=way: dividing_loss(
                START | {n: v + h * w}, solver, **options
            ),
            0.0,
            1e-7,
        )
        assert_allclose(np.sum(gradient[name] * way), slope, rtol=1e-6, atol=1e-7, err_msg=name)
    tiny = jax.grad(lambda p: 1e-12 * dividing_loss(p, solver, **options))(START)
    assert_allclose(tiny["x"] * 1e12, gradient["x"], rtol=1e-8, atol=1e-10)


def final_positions(mu, x, t_end, solver=None):
    capacity = cbm.Capacity(cells=256, neighbors=64)
    return cbm.simulate(
        cbm.Model(Cubic(mu)), cbm.Cells(x), t_end, solver, capacity=capacity
    ).final.positions


def sensitivity_error(x, t_end, tol):
    exact = central(lambda mu: exact_flow(x, t_end, mu), 5.7, 1e-3)
    tangent = jax.jvp(lambda mu: final_positions(mu, x, t_end, cbm.Multirate(tol)), (5.7,), (1.0,))[
        1
    ]
    return np.linalg.norm(tangent - exact), np.linalg.norm(exact)


@pytest.mark.parametrize("name", ["two_cells", "monolayer_65", "spheroid_217"])
@pytest.mark.thorough
def test_the_default_solvers_gradient_is_that_of_the_exact_flow(name):
    x, t_end = np.array(reference(name)["x0"]), reference(name)["t_end"]
    x = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    (coarse, size), (fine, _) = (sensitivity_error(x, t_end, tol) for tol in (0.005, 0.00005))
    # Two cells have come to rest by t = 6, where the true derivative is 1e-8.
    assert coarse < max(0.05 * size, 1e-6 * (name == "two_cells"))
    assert fine < coarse / 2


@pytest.mark.thorough
def test_the_gradients_error_falls_as_the_root_of_tol_in_a_cluster_that_rearranges():
    (coarse, size), (fine, _) = (sensitivity_error(cluster(), 2.0, tol) for tol in (5e-3, 5e-5))
    assert fine < 0.02 * size and 7 < coarse / fine < 14


@pytest.mark.parametrize("t_end", [0.3, 0.6, 1.2])
@pytest.mark.thorough
def test_the_derivative_is_accurate_where_the_cells_are_at_rest(t_end):
    def position(s, tol):
        capacity = cbm.Capacity(cells=256, neighbors=64)
        cells = cbm.Cells(cbm.lattices.line(2, dimension=3))
        model, solver = cbm.Model(Cubic(s=s)), cbm.Multirate(tol)
        return cbm.simulate(model, cells, t_end, solver, capacity=capacity).final.positions[1, 0]

    # Euler errs by half of dt·|λ|, relatively. That is 0.075·√(tol/0.005) in the first step, and
    # the next steps are a little longer.
    for tol, error in ((5e-3, 0.08), (5e-5, 0.008)):
        slope = jax.jvp(lambda s, tol=tol: position(s, tol), (1.0,), (1.0,))[1]
        assert_allclose(slope, (1 - np.exp(-2.85 * t_end)) / 2, rtol=error)


@pytest.mark.thorough
def test_gradient_of_the_openvt_width():
    def width(k, tol):
        cells = cbm.Cells(cbm.lattices.line(11, spacing=0.5))
        x = cbm.simulate(
            cbm.Model(Linear(k, r_a=1.0)), cells, 1.0, cbm.Multirate(tol)
        ).final.positions
        return x[-1, 0] - x[0, 0]

    exact = central(lambda k: openvt_width(1.0, k), OPENVT_K)
    coarse, fine = (abs(jax.grad(width)(OPENVT_K, tol) / exact - 1) for tol in (0.005, 0.00005))
    assert coarse < 0.05 and fine < coarse / 2


@pytest.mark.parametrize(
    "x",
    [
        np.zeros((2, 3)),
        np.array([[0, 0, 0], [1.5, 0, 0]]),
        cbm.lattices.line(3, dimension=3),
        np.zeros((1, 3)),
    ],
    ids=["coincident", "at the cutoff", "at rest", "alone"],
)
def test_gradients_are_right_where_a_distance_or_a_force_is_zero(x):
    def spread(mu, x):
        return jnp.sum(final_positions(mu, x, 1.0) ** 2)

    x = x + np.array([1.0, 2.0, 3.0])
    by_mu, by_x = jax.grad(spread, (0, 1))(5.7, x)
    assert_allclose(by_mu, central(lambda mu: spread(mu, x), 5.7), atol=1e-6)
    # Moving all cells alike moves their centroid, which the forces leave where it is.
    assert_allclose(by_x.sum(0), 2 * x.sum(0), rtol=1e-9)
    assert np.abs(by_x).max() < 100


@pytest.mark.thorough
def test_jit_vmap_jvp_and_grad_agree():
    def loss(mu):
        solution = cbm.simulate(
            cbm.Model(Cubic(mu)), cbm.Cells([[0.0], [0.3], [0.9]]), 0.5, cbm.Heun(0.01), [0.2]
        )
        return jnp.sum(solution.final.positions**2 * solution.frames[0].positions)

    mus = np.array([3.0, 5.7])
    values, gradients = np.transpose([jax.value_and_grad(loss)(mu) for mu in mus])
    assert_allclose(
        jax.jit(jax.vmap(jax.value_and_grad(loss)))(mus), [values, gradients], rtol=1e-10
    )
    assert jax.eval_shape(jax.grad(lambda mus: jax.vmap(jax.jit(loss))(mus).sum()), mus).shape == (
        2,
    )
    assert_allclose(gradients[1], central(loss, 5.7), rtol=1e-6)
    assert_allclose(jax.jacfwd(loss)(5.7), gradients[1], rtol=1e-10)
    with pytest.raises(cbm.GradientError, match="first derivatives only"):
        jax.hessian(loss)(5.7)


@pytest.mark.thorough
def test_gradients_pass_through_buffer_growth_and_overflow_under_jit_is_nan():
    def run(mu, capacity):
        model = cbm.Model(Cubic(mu), [cbm.CellCycle(0.3, 0.05)])
        return cbm.simulate(model, cbm.Cells([[0.0, 0.0]]), 1.0, cbm.Euler(0.02), capacity=capacity)

    def loss(mu, capacity=4):
        final = run(mu, capacity).final
        return jnp.sum(jnp.where(final.alive[:, None], final.positions, 0) ** 2)

    eager = run(5.7, 4)
    assert eager.capacity.cells > 4
    assert_allclose(jax.grad(loss)(5.7), central(loss, 5.7), rtol=1e-6)
    padded = jax.jit(run)(5.7, eager.capacity)
    n = len(eager.final)
    assert padded.status == cbm.Status.SUCCESS and padded.final.alive.tolist() == [
        k < n for k in range(64)
    ]
    assert_allclose(padded.final.positions[:n], eager.final.positions, atol=1e-12)
    assert_allclose(padded.lineage.birth[:n], eager.lineage.birth)
    failed = jax.jit(run)(5.7, cbm.Capacity(cells=4))
    assert failed.status == cbm.Status.OVERFLOW and np.isnan(failed.final.positions).all()


@pytest.mark.thorough
def test_gradients_reach_adhesion_growth_uptake_noise_walls_and_closures():
    def loss(p):
        events = [
            cbm.Growth(p[1]),
            cbm.Nutrient(1.0, p[2], 3.0, points=7, interval=0.2, quiescent_below=0.2, ramp=0.8),
            cbm.ContactInhibition(p[6], ramp=1.0),
            cbm.Motility(p[7], 0.8),
        ]
        law = Custom(lambda r, _: p[5] * ((r - 1.5) ** 4 / 4 + (r - 1.5) ** 3 / 6), 1.5)
        adhesion = cbm.ByPair({(0, 1): p[0]}, default=1.0)
        model = cbm.Model(
            law, events, adhesion=adhesion, noise=p[3], external=[cbm.walls.Sphere((0, 0), p[4])]
        )
        cells = cbm.Cells(cbm.lattices.ball(12, dimension=2, jitter=0.1), type=np.arange(12) % 2)
        solution = cbm.simulate(model, cells, 0.5, cbm.Euler(0.02), [0.25])
        return jnp.sum(solution.final.positions**2) + jnp.sum(
            solution.frames[0].radius * solution.final["nutrient"]
        )

    p = np.array([0.5, 0.3, 0.4, 0.01, 2.0, 5.7, 3.0, 0.2])
    expected = [central(lambda h, e=e: loss(p + h * e), 0.0) for e in np.eye(len(p))]
    assert np.abs(expected).min() > 1e-3
    assert_allclose(
        jax.grad(loss)(p), expected, rtol=1e-6, atol=1e-8
    )  # the differences round at 5e-9


@pytest.mark.thorough
def test_a_law_of_single_numbers_has_the_gradient_of_each_beside_those_of_radii_and_pressure():
    def loss(p):
        events = [cbm.Growth(p[3]), cbm.ContactInhibition(3.0, ramp=2.5)]
        model = cbm.Model(cbm.potentials.Cubic(*p[:3]), events)
        cells = cbm.Cells(cbm.lattices.ball(12, dimension=2, spacing=0.85, jitter=0.1))
        return jnp.sum(cbm.simulate(model, cells, 0.5, cbm.Euler(0.02)).final.positions ** 2)

    p = np.array([5.7, 1.0, 1.5, 0.3])
    expected = [central(lambda h, e=e: loss(p + h * e), 0.0) for e in np.eye(len(p))]
    assert np.abs(expected).min() > 1e-3
    assert_allclose(jax.grad(loss)(p), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("solver", [cbm.SRFE(), cbm.SRFES()], ids=repr)
def test_a_solver_at_its_stability_limit_warns(solver):
    with pytest.raises(cbm.SimulationWarning, match="stability limit.*default solver"):
        jax.grad(lambda mu: final_positions(mu, PAIR, 12.0, solver)[0, 0])(5.7)


@pytest.mark.parametrize(
    ("cause", "model", "t_end"),
    [
        ("expectation", lambda p: with_events(cbm.CellCycle(p, 0.1)), None),
        ("expectation", lambda p: with_events(cbm.Death(p)), None),
        ("Division times", lambda p: with_events(cbm.Division(p)), None),
        ("force jumps", lambda p: cbm.Model(Linear(r_a=p)), None),
        ("period", lambda p: with_events(periodic=(9 * p, None, None)), None),
        ("t_end", lambda p: with_events(), "traced"),
    ],
)
def test_what_has_no_derivative_is_refused_not_zero(cause, model, t_end):
    with pytest.raises(cbm.GradientError, match=cause):
        jax.grad(
            lambda p: cbm.simulate(
                model(p), cbm.Cells(PAIR), p if t_end else 2.0
            ).final.positions.sum()
        )(1.4)
