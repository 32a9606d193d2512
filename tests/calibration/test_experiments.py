"""Whole experiments with real runs: conditions, endpoints, profiles and free curves."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from known import ROOT
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._calibration import runs
from jaxcbm._calibration.arms import arms_of
from jaxcbm._measurements.reader import Observations
from jaxcbm._scenarios.scenario import from_text

DATA = ROOT.parent / "shared/data"
# Cells that lie apart and only die, so that exp(−rate · time) of them are left.
DISH = """
cells = { lattice = "line", n = 1000, spacing = 3.0 }
solver = { kind = "Euler", dt = 0.25 }
run.t_end = 2.0
[[model.events]]
kind = "CellValue"
name = "drug"
base = 0.0
[[model.events]]
kind = "Response"
name = "killing"
signal = "drug"
raises = "death"
"""
HILL = from_text(DISH + "to = 0.5\nhalf_max = 1.0\n")
DOSES = np.array([0, 0.5, 1, 2, 4, 8, 16])


def survivors(rates, errors=(-10, 0, 10)):
    counts = 1000 * np.exp(-2 * np.asarray(rates))[:, None] + errors
    return {"dose": np.repeat(DOSES, 3), "time": np.full(21, 2.0), "count": counts.ravel()}


def hill(to, half_max):
    return to * DOSES**2 / (DOSES**2 + half_max**2)


@pytest.mark.thorough
def test_a_dose_series_of_endpoints_is_fitted_by_derivatives(compilations, tmp_path):
    data = survivors(hill(0.8, 3.0))
    options = {"columns": "drug.base=dose", "seeds": 4, "out": tmp_path}
    result = cbm.calibrate(HILL, data, ["killing.to", "killing.half_max"], **options)
    assert_allclose(list(result.params.values()), [0.8, 3.0], rtol=0.08)
    assert result.derivatives and not result.by_secants and result.converged
    assert compilations.count("jit(_advance)") == compilations.count("jit(_sweep_forwards)") == 1
    assert "start from the scenario's own cells at t = 0" in str(result)
    prediction = pd.read_csv(tmp_path / "prediction.csv")
    assert prediction["group"].tolist() == [f"dose {dose:g}" for dose in DOSES]
    assert_allclose(prediction["count"], data["count"][1::3], atol=25)


@pytest.mark.thorough
def test_a_free_curve_that_rises_and_falls_is_recovered_within_its_band(tmp_path):
    truth = np.array([0.0, 0.1, 0.35, 0.6, 0.6, 0.4, 0.2])
    scenario = from_text(DISH + f"knots = {DOSES.tolist()}\nvalues = {[0.3] * 7}\n")
    options = {"columns": "drug.base=dose", "out": tmp_path}
    result = cbm.calibrate(scenario, survivors(truth), ["killing.values"], **options)
    curve = result.responses["killing.values"]
    assert_allclose(curve["value"], truth, atol=0.05)
    assert (curve["low"] <= truth).all() and (truth <= curve["high"]).all()
    assert (curve["high"] - curve["low"]).max() < 0.4
    assert plt.imread(tmp_path / "responses.png").std() > 0


def test_a_free_curve_sets_the_behaviour_between_and_beyond_its_knots():
    curve = cbm.Response("x", raises="value of v", knots=[2, 4, 8], values=[1.0, 3.0, -1.0])
    model = cbm.Model(cbm.potentials.Cubic(), [cbm.CellValue("v", 7.0), curve])
    x = np.arange(0.0, 12, 1.5)
    final = cbm.simulate(model, cbm.Cells(x[:, None]), 1.0, cbm.Euler(0.5)).final
    assert_allclose(final["v"], np.interp(x, [2, 4, 8], [1, 3, -1]))
    for wrong, message in (({"knots": [1, 1]}, "must rise"), ({"values": [1, -1]}, "negative")):
        with pytest.raises(ValueError, match=message):
            cbm.Response("x", raises="death", **{"knots": [0, 1], "values": [0, 1]} | wrong)


@pytest.mark.thorough
def test_groups_run_as_one_batch_on_a_gpus_kernels_and_equal_their_single_runs(monkeypatch):
    monkeypatch.setenv("JAXCBM_KERNELS", "xla,gpu")
    data = survivors(hill(0.5, 1.0)) | {"n": np.repeat([900, 1000, 950, 900, 900, 900, 900], 3)}
    data["time"][:3] = 3.0
    options = {"columns": "drug.base=dose,cells.n=n", "seeds": 2}
    with monkeypatch.context() as patch:
        patch.setattr(runs.Runner, "_measures", None)
        batched = cbm.calibrate(HILL, data, **options)
    monkeypatch.setattr(runs, "run_batch", lambda *_: ())
    assert_allclose(batched.curves["count"], cbm.calibrate(HILL, data, **options).curves["count"])


STRIP = """
cells = { lattice = "random", n = 10, lower = [0.0, 0.0], upper = [400.0, 4000.0], radius = 0.1 }
solver = { kind = "Euler", dt = 0.25 }
measures = { per_length = "count / 100" }
model.events = [{ kind = "Death", rate = 0.2 }]
"""


def test_a_profile_starts_from_its_first_counts_and_is_fitted_with_a_measure_of_ones_own(tmp_path):
    first = np.array([400, 0, 100, 300])
    rows = [
        (t, x, n * np.exp(-0.5 * t) + error * (n > 0))
        for t in (0, 1, 2)
        for x, n in zip((50, 150, 250, 350), first, strict=True)
        for error in (-5, 5)
    ]
    data = pd.DataFrame(rows, columns=["time", "x", "count"])
    data["per_length"] = data["count"] / 100
    data["twice"] = 2 * data["count"]
    own = {"twice": lambda cells: 2 * cells.count}
    result = cbm.calibrate(from_text(STRIP), data, ["Death.rate"], measures=own, out=tmp_path)
    assert_allclose(result.params["Death.rate"], 0.5, rtol=0.06)
    assert not result.by_secants
    prediction = pd.read_csv(tmp_path / "prediction.csv")
    assert list(prediction) == list(data) and len(prediction) == 12
    assert_allclose(prediction["count"][:4], first, atol=0.5)
    assert_allclose(prediction["twice"], 200 * prediction["per_length"])
    again = cbm.calibrate(from_text(STRIP), data, ["Death.rate"], measures=own, out=tmp_path)
    assert str(again) == str(result)


MEDIUM = """
cells = { lattice = "ball", n = 5, type = "a", type_names = ["a", "b"] }
model.events = [
    { kind = "Death", rate = 0.1 },
    { kind = "Substance", name = "drug", diffusion = 1.0, boundary = 0.0 },
]
run.t_end = 1.0
[conditions."5 µM [late]"]
drug.boundary = { kind = "Schedule", times = [0.5], values = [5.0] }
"Death.rate" = 0.3
[conditions.selective]
Death.rate.b = 2.0
"""


def test_conditions_take_the_keys_of_set_and_the_command_line_runs_one(jaxcbm):
    scenario = from_text(MEDIUM)
    assert scenario.conditions["selective"] == {"Death.rate.b": 2.0}
    assert scenario.values["Death.rate"] == 0.1
    death, drug = scenario.under("5 µM [late]").model.events
    assert death.rate == 0.3 and drug.boundary.values.tolist() == [5.0]
    scenario.save("medium.toml")
    assert "selective" in jaxcbm("info medium.toml")
    printed = from_text(jaxcbm("run medium.toml --condition selective --print"))
    assert printed.model.events[0].rate.values == (2.0,)
    assert "Did you mean 'selective'" in jaxcbm("run medium.toml --condition selectve", 2)
    with pytest.raises(ValueError, match='conditions."x": the scenario has no'):
        cbm.read_scenario("medium.toml", {"conditions.x": {"Deth": {"rate": 1.0}}})


def test_a_column_that_changes_with_time_is_a_schedule():
    settings = {"drug.boundary": [1.0, None, 0.0, 0.0]}
    data = Observations(np.arange(1.0, 5), None, None, (), np.zeros((4, 0)), settings=settings)
    (arm,) = arms_of(from_text(MEDIUM), data).values()
    schedule = arm.scenario.model.events[1].boundary
    assert schedule.times.tolist() == [0, 3] and schedule.values.tolist() == [1, 0]
    with pytest.raises(ValueError, match="only a substance's boundary can"):
        arms_of(from_text(MEDIUM), data._replace(settings={"Death.rate": [1.0, 1.0, 2.0, 2.0]}))


@pytest.mark.thorough
@pytest.mark.skipif(not DATA.exists(), reason="needs the shared data")
@pytest.mark.parametrize(
    "name, rows, measure, limit",
    [
        ("scratch", "group == 20000", "count", 10.0),
        ("oxygen", "line == 'WM164' and group == '2% to 21% on day 4'", "all radii", 45.9),
    ],
)
def test_the_shipped_experiments_follow_their_data(optimized, name, rows, measure, limit):
    data = pd.read_csv(DATA / f"{name}.csv").query(rows)
    data = (
        data.groupby(["group", "time", "x"])["count"].mean().reset_index() if "x" in data else data
    )
    (errors,) = cbm.calibrate(name, data, seeds=4).rms.values()
    assert errors[measure] < limit
