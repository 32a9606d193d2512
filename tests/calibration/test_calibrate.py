"""Calibrations with real runs."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from known import ROOT
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._calibration.starts import cells_of_size
from jaxcbm._measures.columns import columns_for
from jaxcbm._measures.measuring import measured
from jaxcbm._trials.watch import Watch

COLONY = """
[units]
length = "µm"
time = "days"
[cells]
lattice = "ball"
dimension = 2
n = 80
radius = 5.0
per_agent = 4
[model.potential]
kind = "Cubic"
mu = 400.0
[[model.events]]
kind = "CellCycle"
mean = 1.0  # a guess
distribution = "exponential"
[solver]
kind = "Chebyshev"
tol = 0.05
[run]
t_end = 3.0
"""
DATA = ROOT.parent / "shared/data/melanoma_confocal.csv"


@pytest.fixture
def jaxcbm(jaxcbm):
    Path("colony.toml").write_text(COLONY, "utf-8")
    return jaxcbm


def write_counts():
    """Divisions at the rate 1/4 per day, so the mean count is known."""
    rows = [
        (day, name, round(first * np.exp((day - 1) / 4) * error))
        for name, first in (("large", 600), ("small", 300))
        for day in range(1, 6)
        for error in (0.95, 1.0, 1.05)
    ]
    pd.DataFrame(rows, columns=["Day", "dish", "cells"]).to_csv("counts.csv", index=False)


def test_a_fit_from_the_command_line_compiles_once_and_goes_on_after_ctrl_c(
    jaxcbm, compilations, monkeypatch
):
    write_counts()
    line = "calibrate colony.toml counts.csv --columns group=dish,count=cells --fit-on large"
    line += " --params CellCycle.mean=3 --set run.seed=5 --quiet --out fit"
    values = Watch.values
    given_up = []

    def interrupted(watch, times):
        given_up.append(watch.given_up)
        if len(given_up) == 4:
            raise KeyboardInterrupt
        return values(watch, times)

    monkeypatch.setattr(Watch, "values", interrupted)
    assert "Continue with: jaxcbm resume fit" in jaxcbm(line, 130)
    assert "unfinished" in jaxcbm("info fit")
    report = jaxcbm("resume fit --quiet")
    assert "large, fitted" in report and "small, predicted" in report
    assert given_up[0] and compilations.count("jit(_advance)") == 1

    fitted = cbm.read_scenario("fit/scenario.toml")
    assert_allclose(fitted.values["CellCycle.mean"], 4, rtol=0.1)
    assert "# a guess" in fitted.text and fitted.values["run.seed"] == 5
    prediction = pd.read_csv("fit/prediction.csv")
    assert list(prediction) == ["time", "group", "count"]
    means = pd.read_csv("counts.csv").groupby(["dish", "Day"])["cells"].mean()
    assert_allclose(prediction["count"], means, rtol=0.1)
    assert plt.imread("fit/calibration.png").std() > 0

    made = len(given_up)
    assert jaxcbm(line).split("wall time")[0] == report.split("wall time")[0]
    assert len(given_up) == made
    assert "differs in its scenario" in jaxcbm(line.replace("seed=5", "seed=6"), 2)


def test_a_stored_calibration_of_version_1_opens(jaxcbm):
    shutil.copytree(ROOT / "tests/data/calibration_v1", "old")
    assert "Predicted, from 2 runs" in jaxcbm("resume old --quiet")
    assert_allclose(
        pd.read_csv("old/prediction.csv")["outer_radius"], [50.531, 55.741, 64.272], 1e-4
    )


READS_FILES = """
cells = { file = "cells.csv", radius = 0.5, type = "a" }
model.rules = { file = "rules.csv" }
solver = { kind = "Euler", dt = 0.5 }
"""


def write_inputs(cells, death_rate):
    Path("cells.csv").write_text("x\n" + "".join(f"{2 * k}\n" for k in range(cells)))
    Path("rules.csv").write_text(f"a,volume,increases,apoptosis,{death_rate},0.01,2,0\n")


def test_runs_are_made_again_after_a_file_has_changed(jaxcbm, monkeypatch):
    Path("files.toml").write_text(READS_FILES)
    Path("counts.csv").write_text("time,count\n1,10\n2,10\n")
    line = "calibrate files.toml counts.csv --seeds 2 --out fit --quiet"
    monkeypatch.setattr(
        "jaxcbm._calibration.outputs.write_figure", lambda figure, path: plt.close(figure)
    )

    def predicted(line):
        jaxcbm(line)
        return pd.read_csv("fit/prediction.csv")["count"].iloc[-1]

    write_inputs(10, 1e-9)
    assert predicted(line) == 10
    write_inputs(12, 1e-9)
    assert predicted(line) == 12
    write_inputs(12, 50.0)
    assert predicted("resume fit --quiet") == 0

    # The first release did not record what it had read.
    stored = json.loads(Path("fit/runs.json").read_text())
    del stored["inputs"]
    Path("fit/runs.json").write_text(json.dumps(stored))
    write_inputs(12, 1e-9)
    assert predicted("resume fit --quiet") == 12

    def edits_the_rules(watch, times):
        write_inputs(10, 50.0)
        return np.zeros((len(times), 1))

    monkeypatch.setattr(Watch, "values", edits_the_rules)
    write_inputs(12, 1e-9)
    assert predicted(line) == 12  # from the stored runs
    write_inputs(10, 1e-9)
    assert "has changed during the calibration" in jaxcbm(line, 1)
    assert "unfinished" in jaxcbm("info fit")


def test_a_stored_calibration_goes_on_with_a_value_that_is_now_refused(jaxcbm):
    shutil.copytree(ROOT / "tests/data/calibration_v1", "old")
    request = Path("old/request.json")
    request.write_text(request.read_text().replace("# a guess", r"\nstagger = 'False'"))
    assert "Predicted, from 2 runs" in jaxcbm("resume old --quiet")


def test_a_model_is_scaled_to_the_agents_that_a_group_starts_with(jaxcbm, monkeypatch):
    """The scenario's own three cells would make one agent of three."""
    seen = set()

    def measures(runs, scenario, job):
        first = runs.setups.first_cells(job)
        seen.add((scenario.model.events[0].max_radius, float(first.radius[0])))
        return np.ones((len(runs.series.time), 1))

    monkeypatch.setattr("jaxcbm._calibration.runs.Runner._measures", measures)
    growth = [{"kind": "Growth", "rate": 1.0, "max_radius": 6.0}]
    scenario = cbm.read_scenario("colony.toml", {"n": 3, "model.events": growth})
    cbm.calibrate(scenario, {"time": [0, 1], "count": [100, 100]}, seeds=2)
    assert seen == {(12.0, 10.0)}


@pytest.mark.parametrize(
    "measure, size", [("outer_radius", 150.0), ("volume", 3e7), ("count", 8000.0)]
)
def test_a_group_starts_with_the_size_that_was_measured(measure, size):
    scenario = cbm.read_scenario("melanoma")
    column = columns_for(scenario.make_cells())[measure]
    assert_allclose(
        measured(cells_of_size(scenario, column, size), [column], None), size, rtol=0.005
    )


def test_data_in_another_unit_are_refused():
    with pytest.raises(ValueError, match="scenario's unit of length"):
        cbm.calibrate("melanoma", {"time": [3, 5], "outer_radius": [0.18, 0.22]})


def test_set_and_units_reach_every_command(jaxcbm):
    assert "mean = 2.5  # a guess" in jaxcbm("run colony.toml --print --set mean=2.5")
    assert "CellCycle.mean   2.5" in jaxcbm("info colony.toml --set mean=2.5")
    assert "t = 0.5 days" in jaxcbm("run colony.toml --set t_end=0.5 --save-every 0.25 --out run")
    assert "t = 1 days" in jaxcbm("resume run --set run.t_end=1")
    assert "can only set" in jaxcbm("resume run --set CellCycle.mean=1", 2)
    assert "µm" in jaxcbm("info run") and "t = 1 d\n" in jaxcbm("info run --set units.time=d")
    run = cbm.load("run")
    jaxcbm("export run --format measures")
    assert pd.read_csv("run/measures.csv")["count"].tolist() == [4 * len(f) for f in run.frames]
    jaxcbm("plot run --kind layers --set units.length=px")
    assert (plt.gca().get_xlabel(), plt.gca().get_ylabel()) == ("time (days)", "radius (px)")
    assert cbm.plot.cells(run).get_xlabel() == "x (µm)"
    assert cbm.plot.growth(run).lines[0].get_ydata()[0] == 80
    ball = cbm.Cells(cbm.lattices.ball(13, spacing=20.0), 10.0)
    assert cbm.plot.cells(ball, units=run.units).texts[0].get_text() == "10 µm"
    plt.close("all")


@pytest.mark.thorough
@pytest.mark.skipif(not DATA.exists(), reason="needs the shared data")
def test_the_shipped_melanoma_predicts_the_seeding_that_it_was_not_fitted_to(optimized):
    rows = pd.read_csv(DATA).query("InitialCondition == 2500")
    shares = {"outer_radius": 1, "inhibited_radius": rows["ϕ"], "necrotic_radius": rows["η"]}
    radii = pd.DataFrame({name: share * rows["R"] for name, share in shares.items()})
    # The error is that of the daily means, and without replicates their bands need no more runs.
    result = cbm.calibrate("melanoma", radii.groupby(rows["Day"]).mean().reset_index(), seeds=4)
    # The manual gives 13 µm. Between sets of four seeds the error has a standard deviation of 0.6.
    assert result.rms[""]["all radii"] < 13 + 3 * 0.6


@pytest.mark.thorough
def test_the_melanoma_levels_off_and_stays_compact(optimized):
    run = cbm.read_scenario("melanoma", {"cells.per_agent": 48}).simulate(t_end=36.0)
    radii = cbm.measure.table(run, ["outer_radius", "inhibited_radius", "necrotic_radius"])
    _, outer, inhibited, necrotic = radii.values()
    assert np.ptp(outer[-15:]) < 0.06 * outer[-1] and 300 < outer[-1] < 400
    assert 200 < necrotic[-1] < inhibited[-1] < outer[-1]
    assert (cbm.measure.profile(run, "packing", np.arange(75, 300, 50)) > 0.6).all()
