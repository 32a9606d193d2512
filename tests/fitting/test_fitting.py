import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from known import central, cubic_g
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxcbm as cbm
from jaxcbm import losses
from jaxcbm.potentials import Cubic, CustomForce

TRUTH = {"mu": 5.7, "r_a": 1.5, "s": 1.0}
CELLS = cbm.Cells(cbm.lattices.ball(120, dimension=2, spacing=0.85, jitter=0.15))
TIMES = np.array([0.1, 0.25, 0.5, 1.0, 1.5, 2.0])


def run(law, tol=0.0002, cells=CELLS, **options):
    return cbm.simulate(cbm.Model(law, **options), cells, 2.0, cbm.SRFES(tol, safety=0.5), TIMES)


def positions(solution):
    return np.stack([frame.positions for frame in solution.frames])


@pytest.mark.parametrize("draws", [2, 6])
@pytest.mark.thorough
def test_tracks_with_gaps_give_the_cubics_parameters_with_honest_errors(
    draws, compilations, optimized
):
    exact = positions(run(Cubic(), 1e-7))
    scores = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        observed = np.where(
            rng.random((6, 120, 1)) < 0.1, np.nan, exact + rng.normal(0, 0.01, exact.shape)
        )
        wrong = (
            {"mu": 11.4, "r_a": 1.35, "s": 1.1} if seed % 2 else {"mu": 2.85, "r_a": 1.65, "s": 0.9}
        )
        result = cbm.fit(
            lambda p, o=observed: losses.track_residuals(run(Cubic(**p), 1e-5), o),
            wrong,
            positive=True,
        )
        assert result.converged
        assert not result.confounded
        assert_allclose([result.params[n] for n in TRUTH], list(TRUTH.values()), rtol=0.03)
        scores += [(result.params[n] - TRUTH[n]) / result.stderr[n] for n in TRUTH]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6
    assert compilations.count("jit(_push)") <= 1
    assert compilations.count("jit(_advance)") <= 2


@pytest.mark.thorough
def test_unlabelled_snapshots_give_mu():
    rng = np.random.default_rng(0)
    clouds = [
        rng.permutation(x + rng.normal(0, 0.01, x.shape)) for x in positions(run(Cubic(), 1e-6))
    ]

    def loss(mu):
        return sum(map(losses.chamfer, run(Cubic(mu)).frames, clouds))

    result = cbm.fit(loss, 3.0)
    assert result.converged
    assert result.history[-1] < result.history[0]
    assert_allclose(result.history[[0, -1]], [loss(3.0), loss(result.params)])
    assert_allclose(result.params, 5.7, rtol=0.03)


@pytest.mark.thorough
def test_adhesion_between_two_types_is_recovered():
    cells = cbm.Cells(
        cbm.lattices.ball(60, dimension=2, spacing=1.15, jitter=0.08), type=["a", "b"] * 30
    )

    def run_with(unlike, tol=0.0002):
        return run(Cubic(), tol, cells, adhesion=cbm.ByPair({("a", "b"): unlike}, default=1.0))

    observed = positions(run_with(0.3, 1e-6))
    result = cbm.fit(
        lambda unlike: losses.track_residuals(run_with(unlike), observed), 1.0, bounds=(0, 2)
    )
    assert_allclose(result.params, 0.3, rtol=0.03)


@pytest.mark.thorough
def test_a_small_network_learns_the_force_law(optimized):
    def force(r, network):
        return (1.5 - r) ** 2 * (3 * (r - 1) + network(3 * (r[None] - 1))[0])

    observed = positions(run(Cubic(), 1e-6))
    network = eqx.nn.MLP(1, 1, 10, 1, jnp.tanh, key=jax.random.key(0))
    with pytest.warns(cbm.SimulationWarning, match="max_steps|stalled"):
        result = cbm.fit(
            lambda net: losses.tracked(run(CustomForce(force, 1.5, net), 2e-5), observed),
            network,
            max_steps=60,
        )
    r = np.linspace(0.6, 1.45, 20)
    assert_allclose(CustomForce(force, 1.5, result.params).force(r), cubic_g(r), atol=0.04)


@pytest.mark.thorough
def test_the_score_function_estimates_derivatives_and_counts_give_the_cycle_length(optimized):
    def mean_count(p):
        events = [cbm.CellCycle(p[0], distribution="exponential", separation=9.0), cbm.Death(p[1])]
        model = cbm.Model(Cubic(0.0), events)
        cells = cbm.Cells(cbm.lattices.line(8, spacing=99.0))
        options = {
            "seeds": 300,
            "capacity": cbm.Capacity(cells=64, neighbors=16, checkpoints=8, steps=8),
            "window": 0.3,
        }
        return cbm.expectation(
            lambda run: run.final.count, model, cells, 1.0, cbm.Euler(1.0), **options
        )

    value, gradient = jax.value_and_grad(mean_count)(jnp.array([1.25, 0.4]))
    exact = 8 * np.exp(1 / 1.25 - 0.4)
    assert_allclose(value, exact, rtol=0.06)
    assert_allclose(gradient, [-exact / 1.25**2, -exact], rtol=0.25)
    result = cbm.fit(
        lambda mean: jnp.log(mean_count(jnp.stack([mean, 0.4])) / exact) ** 2,
        2.5,
        positive=True,
        tol=3e-3,
    )
    assert result.converged
    assert_allclose(result.params, 1.25, rtol=0.08)


def test_standard_errors_equal_linear_regressions_and_confounded_parameters_are_named():
    t = np.linspace(0, 1, 40)
    y = 2 + 3 * t + np.random.default_rng(0).normal(0, 0.1, 40)
    line, covariance = np.polyfit(t, y, 1, cov=True)
    result = cbm.fit(lambda p: p[0] * t + p[1] - y, (1.0, 1.0), positive=(True, False))
    assert_allclose(result.params, line, rtol=1e-3)
    assert_allclose(result.covariance, covariance, rtol=1e-3)
    result = cbm.fit(
        lambda p: p["a"] * p["b"] * t + p["c"] - y, {"a": 1.0, "b": 2.0, "c": 1, "idle": 1.0}
    )
    assert result.confounded == (("a", "b"), ("idle",))
    assert "cannot tell apart: a, b" in repr(result)
    assert np.isinf(result.stderr["a"])
    assert_allclose(result.stderr["c"], covariance[1, 1] ** 0.5, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
def test_the_default_optimiser_needs_no_tuning(scale):
    result = cbm.fit(
        lambda p: scale * (100 * (p[1] / 1e3 - p[0] ** 2) ** 2 + (1 - p[0]) ** 2), [-1.2, 1e3]
    )
    assert result.converged
    assert_allclose(result.params, [1, 1e3], rtol=1e-3)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.05)])
def test_a_trial_that_blows_up_is_backed_away_from(optimizer):
    def loss(p):
        if p > 2.05:
            raise cbm.SimulationError(cbm.Status.BLOW_UP, 0.0)
        return 3 * (p - 2) ** 2

    result = cbm.fit(loss, 1.9, optimizer=optimizer)
    assert result.converged
    assert abs(result.params - 2) < 1e-3


def test_a_trial_of_least_squares_that_blows_up_is_backed_away_from():
    refused = []

    def residuals(p):
        if p > 2.05:
            refused.append(p)
            raise cbm.SimulationError(cbm.Status.BLOW_UP, 0.0)
        return jnp.stack([p**8 - 256] * 2)

    result = cbm.fit(residuals, 1.5)
    assert refused
    assert result.converged
    assert_allclose(result.params, 2, rtol=1e-4)
    assert (np.diff(result.history) < 0).all()
    with pytest.warns(cbm.SimulationWarning, match="max_steps"):
        assert_allclose(cbm.fit(residuals, 1.5, max_steps=1).history, result.history[:2])


def test_bounds_hold_and_a_flat_loss_is_not_called_converged():
    result = cbm.fit(
        lambda p: (p["a"] - 5) ** 2 + (p["b"] + 1) ** 2,
        {"a": 1.0, "b": 1.0},
        bounds={"a": (0, 2)},
        optimizer=optax.adam(1.0),
        max_steps=300,
        tol=1e-3,
    )
    assert 1.95 < result.params["a"] < 2
    assert_allclose(result.params["b"], -1, atol=0.05)
    with pytest.warns(cbm.SimulationWarning, match="does not depend"):
        assert cbm.fit(lambda p: 0 * p + 1, 1.0).status == "flat"
    with pytest.raises(ValueError, match="a starts at -1"):
        cbm.fit(lambda p: p["a"], {"a": -1.0}, positive=["a"])


def test_cloud_distances_between_clouds_of_different_sizes():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(300, 3))
    b = rng.normal(size=(170, 3))
    squared = cdist(a, b, "sqeuclidean")
    for chamfer in (losses.chamfer, jax.jit(losses.chamfer)):
        assert_allclose(chamfer(a, b), squared.min(0).mean() + squared.min(1).mean())
    u = a[:6, :1]
    v = b[:4, :1]
    assert_allclose(
        losses.sliced_wasserstein(u, v), np.mean((np.sort(u.repeat(2)) - np.sort(v.repeat(3))) ** 2)
    )


def test_smooth_summaries_of_a_uniform_ball():
    x = cbm.lattices.ball(4000, jitter=0.5)
    density = np.sqrt(2)
    size = (4000 / density * 3 / (4 * np.pi)) ** (1 / 3)
    assert_allclose(losses.radius_of_gyration(x), np.sqrt(0.6 * size**2 + 0.75), rtol=0.01)
    assert_allclose(
        losses.radial_density(x, [4.0, 6.0, 14.0], 0.6), [density, density, 0], atol=0.07
    )
    few = x[:40]
    r = np.array([0.8, 1.5])
    distances = cdist(few, few)[~np.eye(40, dtype=bool)]
    expected = (
        np.exp(-((distances[:, None] - r) ** 2) / 0.02).sum(0)
        / 40
        / (4 * np.pi * (r**2 + 0.01) * 0.1 * np.sqrt(2 * np.pi))
    )
    assert_allclose(losses.pair_correlation(few, r, 0.1), expected, rtol=1e-3)

    def summary(scale):
        return (
            losses.pair_correlation(scale * few, r, 0.1).sum()
            + losses.radial_density(scale * few, r, 0.3).sum()
        )

    assert_allclose(jax.grad(summary)(1.0), central(summary, 1.0), rtol=1e-3)
