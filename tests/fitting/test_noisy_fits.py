"""Fits of losses that change with the seed, and `check_gradient`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm.potentials import Cubic

DAYS = np.arange(1.0, 9.0)
TRUTH = {"rate": 0.4, "size": 3.0}
START = {"rate": 0.8, "size": 1.5}
APART = cbm.Cells(cbm.lattices.line(2000, spacing=3.0))


def curve(p, seed):
    """Like a chaotic run's, its noise changes with the least move of a parameter. Its first part is
    the same on all days."""
    state = np.asarray(jax.lax.stop_gradient(jnp.array([p["rate"], p["size"]]))).view(np.uint32)
    shared = np.random.default_rng(seed).normal(0, 0.03)
    rough = np.random.default_rng([seed, *state]).normal(0, 0.005, len(DAYS))
    return jnp.log(p["size"]) + p["rate"] * DAYS + shared + rough


def residuals(p, seed, data_seed=1000):
    return curve(p, seed) - curve(TRUTH, data_seed)


@pytest.mark.parametrize("secants", [False, True])
def test_least_squares_stops_at_the_noise_floor(secants):
    result = cbm.fit(residuals, START, positive=True, secants=secants)
    assert result.converged and "noise floor" in repr(result) and "Secants" not in repr(result)
    assert result.evaluations < 60
    for name, true in TRUTH.items():
        assert abs(result.params[name] - true) < 3 * result.stderr[name] < 0.15 * true


def test_standard_errors_hold_the_noise_that_all_residuals_share():
    """From the residuals' scatter alone they would be an eighth as large."""
    errors = []
    for data_seed in range(1000, 1020):
        result = cbm.fit(lambda p, seed, k=data_seed: residuals(p, seed, k), START, positive=True)
        errors.append((result.params["size"] - TRUTH["size"]) / result.stderr["size"])
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.7


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)])
def test_a_noisy_number_is_minimised(optimizer):
    def loss(p, seed):
        return jnp.mean(residuals(p, seed) ** 2)

    result = cbm.fit(loss, START, positive=True, optimizer=optimizer, max_steps=600)
    assert result.converged and result.noise > 0
    assert_allclose(result.params["rate"], TRUTH["rate"], rtol=0.1)


def test_a_level_valley_is_not_taken_for_the_minimum():
    def shelf(p, seed):
        dip = jnp.exp(-(((p["rate"] - 1) / 0.3) ** 2))
        noise = np.random.default_rng(seed).normal(0, 0.001, 4)
        return jnp.array([1 - dip, dip - 1, 0.02 * (p["rate"] - 2), 9 * (p["size"] - 3)]) + noise

    result = cbm.fit(shelf, {"rate": 2.0, "size": 3.0}, positive=True)
    assert abs(result.params["rate"] - 1) < 0.1


def test_secants_fit_a_parameter_without_a_derivative():
    def steps(p, seed):
        return residuals(jax.tree.map(lambda v: jnp.round(200 * v) / 200, p), seed)

    for secants in (False, True):
        result = cbm.fit(steps, START, positive=True, secants=secants)
        assert_allclose(result.params["rate"], TRUTH["rate"], rtol=0.05)
        assert list(result.by_secants) == ["rate", "size"]


@pytest.mark.parametrize("as_number", [False, True])
@pytest.mark.parametrize(
    "spoilt", [jax.lax.stop_gradient, lambda v: cbm.extend.no_derivative(v, "it", "it is a time")]
)
def test_just_the_parameter_whose_derivative_fails_gets_secants(spoilt, as_number):
    def loss(p, seed):
        values = residuals(p | {"rate": spoilt(p["rate"])}, seed)
        return jnp.mean(values**2) if as_number else values

    result = cbm.fit(loss, START, positive=True)
    assert result.converged and list(result.by_secants) == ["rate"]
    assert "Secants were used for rate" in repr(result)
    assert_allclose(result.params["rate"], TRUTH["rate"], rtol=0.1)


def log_survivors(rate, gradient="population"):
    model = cbm.Model(Cubic(), [cbm.Death(rate)])
    run = cbm.simulate(model, APART, 2.0, cbm.Euler(0.25), [1.0, 2.0], gradient=gradient)
    return jnp.log(jnp.stack([cells.count for cells in run.frames]))


@pytest.mark.thorough
@pytest.mark.parametrize("secants", [False, True])
def test_a_death_rate_is_fitted_with_the_binomial_error(secants):
    """The loss names no seed, so the fit changes that of its run."""
    data = np.log(2000) - 0.5 * np.array([1, 2])
    gradient = "path" if secants else "population"
    result = cbm.fit(
        lambda rate: log_survivors(rate, gradient) - data, 1.0, positive=True, secants=secants
    )
    first, second = np.expm1([0.5, 1.0]) / 2000  # the variances of the two log counts
    exact = np.sqrt(5 * first + 4 * second) / 5
    assert result.converged and abs(result.params - 0.5) < 2 * exact
    assert exact / 2 < result.stderr < 2 * exact


@pytest.mark.thorough
def test_the_check_of_a_runs_gradient_takes_other_seeds():
    check = cbm.check_gradient(lambda rate: log_survivors(rate)[-1], 0.5)
    assert_allclose(check.gradient, -2)
    assert 0 < check.secant_stderr[0] < 0.3
    assert abs(check.secant[0] + 2) < 4 * check.secant_stderr[0]


def test_the_check_tells_a_right_gradient_from_a_wrong_one():
    def right(p, seed):
        return curve(p, seed)[-1]

    def wrong(p, seed):
        return right(p | {"size": jax.lax.stop_gradient(p["size"])}, seed)

    check = cbm.check_gradient(right, TRUTH)
    assert check.names == ("rate", "size")
    assert_allclose(check.gradient, [8, 1 / 3])
    assert (abs(check.secant - check.gradient) < 4 * check.secant_stderr).all()
    assert check.error < 0.03 and "Do not rely" not in repr(check)

    check = cbm.check_gradient(wrong, TRUTH)
    assert_allclose(check.error, 1 / np.hypot(3.2, 1), rtol=0.1)
    assert "Do not rely" in repr(check)


def test_many_weights_are_checked_along_their_gradient():
    weights = {"w": np.linspace(1, 2, 50), "b": 0.5}
    check = cbm.check_gradient(lambda p: jnp.sum(p["w"] ** 2) * p["b"], weights, seeds=1)
    assert check.names == ("b", "w, along its gradient")
    assert_allclose(check.gradient, check.secant)


def noisy_fit(slopes, data_seed, residuals=9):
    """Linear in the logarithms, with the truth at 1. Any move draws new noise of size 1."""
    slopes = np.array(slopes, float)
    rng = np.random.default_rng(data_seed)
    jacobian = np.linalg.qr(rng.normal(size=(residuals, len(slopes))))[0] @ slopes

    def loss(p, seed):
        state = np.asarray(p).view(np.uint32)
        noise = np.random.default_rng([data_seed, seed, *state]).normal(size=residuals)
        return jacobian @ np.log(p) + noise

    return cbm.fit(loss, np.array([0.6, 2.0, 1.5][: slopes.shape[1]]), positive=True, secants=True)


SOME_AND_MANY = pytest.mark.parametrize("fits", [4, pytest.param(40, marks=pytest.mark.thorough)])


@SOME_AND_MANY
@pytest.mark.parametrize("residuals", [9, 100])
def test_errors_are_right_though_one_secant_is_mostly_noise(residuals, fits):
    results = [noisy_fit(np.diag([19, 11]), k, residuals) for k in range(fits)]
    errors = np.array([result.stderr / result.params for result in results])
    assert_allclose(np.median(errors, axis=0), [1 / 19, 1 / 11], rtol=0.3)
    assert errors.max() < 0.2 and not any(result.confounded for result in results)
    assert (np.abs(np.log([result.params for result in results])) < 3 * errors).all()


@SOME_AND_MANY
@pytest.mark.parametrize(
    "slopes, unknown",
    [
        ([[19, 0]], [False, True]),
        ([[19, 19]], [True, True]),
        ([[19, 19, 0], [0, 0, 11]], [True, True, False]),
        ([[0, 0]], [True, True]),
    ],
)
def test_noise_does_not_pass_for_a_slope(slopes, unknown, fits):
    for k in range(fits):
        result = noisy_fit(slopes, k)
        assert np.isinf(result.stderr).tolist() == unknown
        assert sum(map(len, result.confounded)) == sum(unknown)
