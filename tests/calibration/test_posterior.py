"""A birth–death colony shows only 1/mean − rate, which is a bent ridge in the two logarithms."""

import numpy as np
import pytest
from known import BIRTH_AND_DEATH, scenario_of, shows_data
from numpy.testing import assert_allclose
from scipy import stats

import jaxcbm as cbm
from jaxcbm._calibration.posterior import rounds
from jaxcbm._scenarios.priors import Prior

PRIORS = """
[priors]
"CellCycle.mean" = { kind = "loguniform", low = 0.5, high = 4.0 }
Death.rate = { kind = "lognormal", median = 0.3, factor = 2.5 }
"""
NAMES = ["CellCycle.mean", "Death.rate"]
TIMES = np.repeat(np.linspace(0, 2, 9), 4)
NOISE = 0.15
COUNTS = 400 * np.exp(0.3 * TIMES + NOISE * np.random.default_rng(1).normal(size=len(TIMES)))
DATA = {"time": TIMES, "count": COUNTS}
LEVELS = [0.05, 0.5, 0.95]


def on_a_grid():
    """The quantiles and the spreads of the two logarithms, and of the net rate."""
    axes = np.linspace(np.log(0.5), np.log(4), 300), np.linspace(-6, 2, 500)
    log_mean, log_rate = (a.ravel() for a in np.meshgrid(*axes))
    net = np.exp(-log_mean) - np.exp(log_rate)
    # The first count is not known either. Integrating over it takes the mean from the residuals.
    residuals = np.log(COUNTS) - np.outer(net, TIMES)
    density = stats.norm.logpdf(residuals, residuals.mean(1, keepdims=True), NOISE).sum(1)
    density += stats.norm.logpdf(log_rate, np.log(0.3), np.log(2.5))
    weights = np.exp(density - density.max())
    for values in (log_mean, log_rate, net):
        quantiles = np.quantile(values, LEVELS, weights=weights, method="inverted_cdf")
        yield quantiles, np.sqrt(np.cov(values, aweights=weights))


def exact_mean(runs, scenario, job):
    net = 1 / scenario.values["CellCycle.mean"] - scenario.values["Death.rate"]
    return len(runs.setups.first_cells(job)) * np.exp(net * runs.series.time)[:, None]


# The errors that are allowed, in standard deviations. A 5% quantile of 1,000 draws is off by 0.1.
# A run of 400 cells scatters by as much as the ridge is wide, and the emulator of such runs was
# seen to add up to 0.45.
@pytest.mark.thorough
@pytest.mark.parametrize(("runs", "allowed"), [("exact", 0.25), ("real", 0.6)])
def test_the_draws_follow_a_bent_ridge_as_a_grid_does(
    runs, allowed, tmp_path, monkeypatch, optimized
):
    if runs == "exact":
        monkeypatch.setattr("jaxcbm._calibration.runs.Runner._measures", exact_mean)
        monkeypatch.setattr(rounds, "AGENTS", 1)
    scenario = scenario_of(BIRTH_AND_DEATH + PRIORS, tmp_path)
    out = tmp_path / "out"
    fit = cbm.calibrate(scenario, DATA, NAMES, secants=True, posterior=1000, out=out)
    mean, rate = np.loadtxt(out / "posterior.csv", delimiter=",", skiprows=1).T
    assert len(mean) == 1000 and fit.effective_draws > 500 and "not trust" not in str(fit)
    assert 0.5 <= mean.min() < mean.max() <= 4
    assert np.corrcoef(np.log(mean), np.log(rate))[0, 1] < -0.9
    ours = (np.log(mean), np.log(rate), 1 / mean - rate)
    # The grid knows the noise, which we estimate. That shows in the net rate, across the ridge.
    for draws, (quantiles, spread), more in zip(ours, on_a_grid(), (0, 0, 0.5), strict=True):
        assert_allclose(np.quantile(draws, LEVELS), quantiles, atol=(allowed + more) * spread)
    end = [fit.curves[name][-1] for name in ("count_low", "count_high")]
    assert 400 < end[0] < 400 * np.exp(0.6) < end[1] < 1100
    assert shows_data(out / "posterior.png")


@pytest.mark.thorough
def test_a_posterior_that_has_not_settled_says_so(tmp_path, monkeypatch, optimized):
    monkeypatch.setattr(rounds, "MOST_ROUNDS", 1)
    scenario = scenario_of(BIRTH_AND_DEATH + PRIORS, tmp_path)
    fit = cbm.calibrate(scenario, DATA, NAMES, secants=True, posterior=50, seeds=4)
    assert "Do not trust the posterior" in str(fit) and fit.effective_draws == 0


@pytest.mark.parametrize(
    ("prior", "known"),
    [
        (Prior("normal", 2.0, 0.5), stats.norm(2.0, 0.5)),
        (Prior("lognormal", 2.0, 1.5), stats.lognorm(np.log(1.5), scale=2.0)),
        (Prior("uniform", 1.0, 3.0), stats.uniform(1.0, 2.0)),
        (Prior("loguniform", 1.0, 3.0), stats.loguniform(1.0, 3.0)),
    ],
)
def test_the_priors_are_scipys(prior, known):
    values = np.linspace(1.1, 2.9, 7)
    assert np.ptp(prior.log_density(values) - known.logpdf(values)) < 1e-12
    assert prior.support == known.support()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('"Death.rat" = { kind = "normal", mean = 1, sd = 1 }', "no such value"),
        ('"Death.rate" = { kind = "gauss", mean = 1, sd = 1 }', "unknown kind"),
        ('"Death.rate" = { kind = "normal", mean = 1 }', "takes mean and sd"),
        ('"Death.rate" = { kind = "lognormal", median = 1, factor = 0.5 }', "greater than 1"),
        ('"Death.rate" = { kind = "uniform", low = -2, high = -1 }', "outside its bounds"),
    ],
)
def test_a_wrong_prior_is_refused_before_any_run(tmp_path, line, message):
    with pytest.raises(ValueError, match=message):
        scenario = scenario_of(f"{BIRTH_AND_DEATH}[priors]\n{line}", tmp_path)
        cbm.calibrate(scenario, DATA, NAMES, posterior=10)
