"""The search and its errors, on a noisy logistic curve that stands in for the simulation."""

import json
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcbm as cbm
from jaxcbm._calibration import runs, setups
from jaxcbm._scenarios.scenario import from_text

SCENARIO = from_text("""
[cells]
lattice = "ball"
dimension = 2
n = 100
[[model.events]]
kind = "Rule"
function = { x = "x" }
params = { rate = 0.2, limit = 40.0, factor = 1.0, idle = 1.0 }
[run]
t_end = 12.0
""")
TRUTH = {"rate": 0.4, "limit": 25.0}
TIMES = np.arange(0.0, 13, 2)


def logistic(t, first, rate, limit, factor=1.0, idle=1.0):
    return limit / (1 + (limit / first - 1) * np.exp(-rate * factor * t))


@pytest.fixture
def model(monkeypatch):
    """Sets the runs' noise and the derivatives' errors, and lists the runs that are made."""

    class Model:
        noise = 0.0
        made = []
        stop_at = None
        bias = {}  # a factor on a parameter's derivative
        refused = ()

    def measures(self, scenario, job):
        if len(Model.made) == Model.stop_at:
            raise KeyboardInterrupt
        Model.made.append(self.key(job))
        params = scenario.model.events[0].params
        if params["rate"] > 0.7:
            raise ValueError("too fast")
        t = self.series.time[job.group.span]
        first = job.stretch * self.series.mean[job.group.span.start, 0]
        rough = np.random.default_rng(zlib.crc32(self.key(job).encode())).normal(size=len(t))
        return (logistic(t - t[0], first, **params) + Model.noise * rough * (t > t[0]))[:, None]

    def derivative(self, job, places):
        params = self.setups.scenario(job).model.events[0].params
        t = self.series.time[job.group.span]
        first = self.series.mean[job.group.span.start, 0]
        slopes = []
        for name in (place.rpartition(".")[2] for place in places):
            moved = logistic(t - t[0], first, **params | {name: params[name] + 1e-20j})
            slopes.append(Model.bias.get(name, 1) * moved.imag / 1e-20)
        return np.stack(slopes, -1)[:, None]

    def require_derivative(setups, series, job, places):
        if any(place.endswith(Model.refused) for place in places):
            raise cbm.GradientError("it makes a choice. Do something else")

    monkeypatch.setattr(runs.Runner, "_measures", measures)
    monkeypatch.setattr(runs.Runner, "_derivative", derivative)
    monkeypatch.setattr(runs.derivatives, "require_derivative", require_derivative)
    monkeypatch.setattr(setups, "cells_of_size", lambda *_: SCENARIO.make_cells())
    return Model


def data(seed=0, replicates=5, noise=0.5):
    t = np.repeat(TIMES, replicates)
    errors = noise * np.random.default_rng(seed).normal(size=len(t))
    return {"time": t, "outer_radius": logistic(t, 5.0, **TRUTH) + errors}


def test_without_noise_in_the_runs_the_fit_and_its_errors_are_the_textbook_ones(model):
    table = data(replicates=1, noise=0.2)
    result = cbm.calibrate(SCENARIO, table, list(TRUTH))
    t, y = table.values()
    best = optimize.curve_fit(lambda t, *p: logistic(t, y[0], *p), t[1:], y[1:], [0.4, 25])[0]
    assert_allclose(list(result.params.values()), best, rtol=3e-3)

    # The first size is data too, so its noise moves the fit.
    u = np.log([y[0], *best])
    slopes = optimize.approx_fprime(u, lambda u: logistic(t[1:], *np.exp(u)), 1e-7)
    by_data = np.column_stack([slopes[:, 0] / y[0], -np.eye(6)])
    gain = np.linalg.pinv(slopes[:, 1:])
    left = by_data - slopes[:, 1:] @ gain @ by_data
    variance = ((logistic(t[1:], y[0], *best) - y[1:]) ** 2).sum() / (left**2).sum()
    errors = np.sqrt(variance * ((gain @ by_data) ** 2).sum(1))
    widths = [np.log(high / low) / 2 for low, high in result.intervals.values()]
    assert_allclose(widths, stats.t.ppf(0.975, 4) * errors, rtol=0.05)


@pytest.mark.parametrize(
    "replicates, followed, secants",
    [(1, False, False), (5, False, False), (5, True, False), (5, False, True)],
)
def test_the_intervals_and_bands_cover_the_truth_and_are_not_far_too_wide(
    model, replicates, followed, secants
):
    model.noise = 0.1
    model.bias = {"rate": 1.1, "limit": 0.9}
    inside, misses, widths = [], [], []
    for seed in range(30):
        table = data(seed, replicates)
        if followed:  # each specimen is off by an amount of its own
            table["replicate"] = np.arange(len(table["time"])) % 5
            table["outer_radius"] += np.random.default_rng([seed, 1]).normal(size=5)[
                table["replicate"]
            ]
        result = cbm.calibrate(SCENARIO, table, TRUTH, seeds=4, secants=secants)
        curves = result.curves
        end = [curves[f"outer_radius_{side}"][-1] for side in ("low", "high")]
        truths = [*TRUTH.values(), logistic(12, 5.0, **TRUTH)]
        pairs = zip([*result.intervals.values(), end], truths, strict=True)
        inside.append([low < truth < high for (low, high), truth in pairs])
        misses.append(np.log([result.params[name] / TRUTH[name] for name in TRUTH]))
        widths.append([np.log(high / low) / 2 for low, high in result.intervals.values()])
    assert (np.sum(inside, 0) >= 26).all()
    assert (np.median(widths, 0) < 4 * np.std(misses, 0)).all()


def test_noisy_runs_do_not_pass_for_data_that_determine_nothing(model):
    """These secants drown in the noise at their first length."""
    model.noise = 1.0
    for seed in range(8):
        result = cbm.calibrate(SCENARIO, data(seed), {"rate": 0.3, "limit": 30.0}, secants=True)
        assert result.undetermined == ()


@pytest.mark.parametrize("secants", [False, True])
def test_it_says_what_the_data_cannot_determine(model, secants):
    """The derivatives' errors differ, so those alone would tell the rate from the factor."""
    model.noise = 0.1
    model.bias = {"rate": 1.1, "factor": np.linspace(0.85, 1.1, 25)}
    result = cbm.calibrate(SCENARIO, data(), ["rate", "factor", "limit", "idle"], secants=secants)
    assert result.undetermined == ("rate", "factor", "idle")
    assert_allclose(result.params["rate"] * result.params["factor"], 0.4, rtol=0.1)
    assert result.intervals["limit"][0] < 25 < result.intervals["limit"][1] < 28
    assert "cannot determine rate: a change of factor makes up" in str(result)
    assert "cannot determine idle: near this value it has too little effect" in str(result)


@pytest.mark.parametrize("bias", [0.0, 0.4, -1.0, 3.0])
@pytest.mark.parametrize("name", TRUTH)
def test_just_the_parameter_with_a_wrong_derivative_gets_secants(model, name, bias):
    model.noise = 0.02
    sound = cbm.calibrate(SCENARIO, data(), list(TRUTH))
    assert not sound.by_secants and sound.derivatives > 0
    model.bias = {name: bias}
    result = cbm.calibrate(SCENARIO, data(), list(TRUTH))
    assert list(result.by_secants) == [name]
    assert f"Secants were used for {name}: its derivative was" in str(result)
    assert_allclose(list(result.intervals.values()), list(sound.intervals.values()), rtol=0.02)


def test_a_refused_derivative_is_put_down_to_its_parameter(model):
    model.refused = ("limit",)
    result = cbm.calibrate(SCENARIO, data(), ["rate", "limit", "idle"])
    assert result.by_secants == {"limit": "it makes a choice"}
    assert_allclose(result.params["limit"], 25, rtol=0.05)


def test_a_profile_agrees_where_the_fit_is_linear_and_is_open_where_it_is_not(model):
    result = cbm.calibrate(SCENARIO, data(), list(TRUTH), profile=True)
    for name, profile in result.profiles.items():
        assert_allclose(profile.interval, result.intervals[name], rtol=0.02)
    assert len(result.plot_profiles().axes) == 2
    # The first days of a logistic curve give its limit a floor, but no ceiling.
    early = {"time": np.repeat([0, 0.5, 1, 1.5, 2], 7)}
    early["outer_radius"] = logistic(early["time"], 5, **TRUTH) + np.tile(np.linspace(-1, 1, 7), 5)
    low, high = cbm.calibrate(SCENARIO, early, TRUTH, profile="limit").profiles["limit"].interval
    assert 5 < low < 25 and np.isnan(high)


def test_bounds_hold_and_failing_runs_are_backed_away_from(model):
    result = cbm.calibrate(SCENARIO, data(), ["rate=0.69", "limit=15:10:20"])
    assert result.params["limit"] == 20 and "limit ended at a bound" in str(result)
    with pytest.raises(cbm.CalibrationError, match="first parameters failed: too fast"):
        cbm.calibrate(SCENARIO, data(), {"rate": 0.8})


def test_a_first_size_of_one_row_has_the_scatter_of_the_other_rows(model):
    def half_width(seed):
        table = {name: values[7:] for name, values in data(seed, replicates=8).items()}
        low, high = cbm.calibrate(SCENARIO, table, TRUTH).intervals["rate"]
        return np.log(high / low) / 2

    # Over many sets of data, the fitted rate's logarithm then has a standard deviation of 0.078.
    assert_allclose(np.median([half_width(seed) for seed in range(7)]), 1.96 * 0.078, rtol=0.25)


def test_a_plateau_is_left_and_a_search_that_failing_runs_stop_is_not_converged(model):
    result = cbm.calibrate(SCENARIO, data(replicates=1), {"rate": 0.001, "limit": 25.0})
    assert_allclose(result.params["rate"], 0.4, rtol=0.25)
    with pytest.warns(cbm.SimulationWarning, match="did not converge"):
        result = cbm.calibrate(SCENARIO.with_values({"factor": 0.5}), data(), list(TRUTH))
    assert np.isnan(result.intervals["rate"]).all() and "too fast" in str(result)


def test_a_group_that_is_only_predicted_has_no_say_in_the_fit(model):
    def with_other_group(factor):
        t, y = data().values()
        other = logistic(t, 3.0, **TRUTH) * np.where(t > 0, factor, 1)
        table = {"time": [*t, *t + 1], "outer_radius": [*y, *other], "group": 35 * "a" + 35 * "b"}
        return cbm.calibrate(
            SCENARIO, table | {"group": list(table["group"])}, list(TRUTH), fit_on="a"
        )

    right, wrong = with_other_group(1), with_other_group(2)
    assert right.params == wrong.params and right.intervals == wrong.intervals
    assert right.rms["b"]["outer_radius"] < 0.5 < 10 < wrong.rms["b"]["outer_radius"]
    assert right.prediction["time"].tolist() == [*TIMES, *TIMES + 1]


def test_an_interrupted_calibration_continues_without_repeating_a_run(model, tmp_path):
    model.noise = 0.1
    whole = cbm.calibrate(SCENARIO, data(), list(TRUTH))
    model.made.clear()
    model.stop_at = 9
    with pytest.raises(KeyboardInterrupt):
        cbm.calibrate(SCENARIO, data(), list(TRUTH), out=tmp_path)
    model.stop_at = None
    continued = cbm.calibrate(SCENARIO, data(), list(TRUTH), out=tmp_path)
    assert str(continued) == str(whole) and len(model.made) == whole.runs
    assert json.loads((tmp_path / "report.json").read_text())["params"] == whole.params
    with pytest.raises(FileExistsError, match="differs in its data"):
        cbm.calibrate(SCENARIO, data(1), list(TRUTH), out=tmp_path)


def two_lines(rates):
    """Each line in two media, of which the poor one halves the limit."""
    rows = [
        (line, medium, t, logistic(t, 5.0, rate, limit) + error)
        for line, rate in rates.items()
        for medium, limit in (("rich", 25.0), ("poor", 12.5))
        for t in TIMES
        for error in (-0.3, 0.0, 0.3)
    ]
    return dict(zip(("line", "group", "time", "radius"), zip(*rows, strict=True), strict=True))


def test_a_parameter_is_fitted_for_each_line_and_a_condition_overrides_a_shared_one(
    model, tmp_path
):
    scenario = from_text(SCENARIO.text + "[conditions.poor]\nparams.limit = 12.5\n")
    table = two_lines({"A": 0.3, "B": 0.5})
    result = cbm.calibrate(scenario, table, ["rate@line", "limit"], out=tmp_path)
    assert_allclose(list(result.params.values()), [0.3, 0.5, 25], rtol=0.01)
    assert list(result.params) == ["rate@A", "rate@B", "limit"]
    assert list(result.rms) == ["rich / A", "poor / A", "rich / B", "poor / B"]
    saved = cbm.read_scenario(tmp_path / "scenario.toml")
    assert saved.under("B").values["params.rate"] == result.params["rate@B"]
    again = cbm.calibrate(saved, table)
    assert_allclose(again.prediction["outer_radius"], result.prediction["outer_radius"])

    result = cbm.calibrate(SCENARIO, table, ["rate", "limit@group"], fit_on="B")
    assert_allclose(list(result.params.values()), [0.5, 25, 12.5], rtol=0.01)
    assert "rich / A has the scenario's limit" in str(result)


def test_groups_without_conditions_are_pointed_out(model):
    table = two_lines({"A": 0.4})
    assert "rich, poor run the same model" in str(cbm.calibrate(SCENARIO, table, ["rate"]))
    with pytest.raises(ValueError, match="'poor' looks like the scenario's condition 'Poor'"):
        cbm.calibrate(from_text(SCENARIO.text + "[conditions.Poor]\nlimit = 12.5"), table)
    with pytest.warns(cbm.SimulationWarning, match="no conditions for the groups"):
        cbm.calibrate(from_text(SCENARIO.text + "[conditions.starved]\nlimit = 12.5"), table)


def test_the_scenario_suggests_what_to_fit(model):
    scenario = from_text(SCENARIO.text + '[fit]\nparams = ["rate", "limit=30:10:50"]')
    assert list(cbm.calibrate(scenario, data(), True).params) == ["rate", "limit"]
    assert not cbm.calibrate(scenario, data()).params


def test_a_fit_of_version_1_goes_on_from_its_best_run(model, tmp_path):
    far = {"rate": 0.01, "limit": 300.0}
    whole = cbm.calibrate(SCENARIO, data(), far, secants=True, out=tmp_path)
    for name in ("request.json", "runs.json"):
        stored = json.loads((tmp_path / name).read_text()) | {"format_version": 1}
        for key in ("secants", "measures", "inherited"):
            stored.pop(key, None)
        for key in ("axis", "place", "settings", "factors"):
            stored.get("data", {}).pop(key, None)
        stored |= {"parameters": [p[:4] for p in stored["parameters"]]} if "data" in stored else {}
        (tmp_path / name).write_text(json.dumps(stored))
    continued = cbm.calibrate(SCENARIO, data(), far, out=tmp_path)
    assert_allclose(list(continued.params.values()), list(whole.params.values()), rtol=0.005)
    assert continued.derivatives <= 2
    model.made.clear()
    assert str(cbm.calibrate(SCENARIO, data(), far, out=tmp_path)) == str(continued)
    assert not model.made


@pytest.mark.parametrize(
    "params, options, message",
    [
        (["cells.n"], {}, "only the numbers under"),
        (["rate", "params.rate"], {}, "named twice"),
        (["rate=0"], {}, "cannot start at 0"),
        (["rate=1:2"], {}, "NAME=START:LOW:HIGH"),
        (["rate=1:2:3"], {}, "outside its bounds"),
        (["Rule.function"], {}, "not one number"),
        (["Rule.rote"], {}, "has no 'Rule.rote'"),
        (True, {}, "no list of params"),
        (["rate@line"], {}, "column after @"),
        (["rate"], {"fit_on": "a"}, "no groups"),
        (["rate"], {"profile": ["limit"]}, "not among"),
    ],
)
def test_a_wrong_request_is_refused_before_anything_is_written(tmp_path, params, options, message):
    with pytest.raises(ValueError, match=message):
        cbm.calibrate(SCENARIO, data(), params, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("speed, is_used", [(1.1, True), (4.0, False)])
def test_coarse_runs_lead_the_way_but_the_fit_is_that_of_the_full_ones(
    model, monkeypatch, speed, is_used
):
    """A stand-in whose rate has the wrong effect is dropped."""
    whole = cbm.calibrate(SCENARIO, data(), list(TRUTH), secants=True)
    exact = runs.Runner._measures

    def measures(self, scenario, job):
        if job.coarse:
            rate = scenario.model.events[0].params["rate"]
            scenario = scenario.with_values({"rate": 0.42 * (rate / 0.4) ** speed})
        return exact(self, scenario, job) * (1 + 0.03 * job.coarse)

    monkeypatch.setattr(runs.Runner, "_measures", measures)
    monkeypatch.setattr(runs, "coarsening", lambda *_: 5)
    model.made.clear()
    result = cbm.calibrate(SCENARIO, data(), {"rate": 0.3, "limit": 40.0}, secants=True)
    assert_allclose(list(result.intervals.values()), list(whole.intervals.values()), rtol=0.02)
    full_trials = sum("false" in key and "coarse" not in key for key in model.made)
    assert (full_trials == 4) == is_used
