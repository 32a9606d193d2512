"""Sensitivities and optima against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from known import BIRTH_AND_DEATH, scenario_of, shows_data
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._studies.draws import read_draws
from jaxcbm._studies.slopes import Slopes

# Cells die at the rate c² / (1 + c²) in a drug of the level c, which is the same everywhere.
DOSED = """
cells = { lattice = "ball", dimension = 2, n = 1000 }
run = { t_end = 4.0, save_every = 1.0 }
solver.kind = "Chebyshev"
[[model.events]]
kind = "Substance"
name = "drug"
diffusion = 1.0
steady = true
box = [-20.0, 20.0]
spacing = 10.0
interval = 0.2
boundary = { kind = "Schedule", times = [0.5, 1.0], values = [4.0, 0.0] }
[[model.events]]
kind = "Response"
name = "killing"
signal = "drug"
raises = "death"
to = 1.0
half_max = 1.0
"""


@pytest.fixture
def colony(tmp_path):
    return scenario_of(BIRTH_AND_DEATH, tmp_path)


def by_parameter(table, column, measure="count"):
    rows = table["measure"] == measure
    return dict(zip(table["parameter"][rows], table[column][rows], strict=True))


@pytest.mark.thorough
def test_the_sensitivities_of_a_birth_death_colony(colony, jaxcbm):
    printed = jaxcbm(
        "sensitivity colony.toml --set potential.s=1.0 --measures count --out out --quiet"
    )
    assert "CellCycle.mean" in printed.splitlines()[1] and shows_data("out/sensitivity.png")
    table = cbm.sensitivity(colony.with_values({"model.noise": 0.0}), "count")
    found, error, method = (by_parameter(table, name) for name in ("elasticity", "error", "method"))
    assert list(found)[0] == "CellCycle.mean"
    assert_allclose([found["CellCycle.mean"], found["Death.rate"]], [-2 / 1.25, -1], rtol=0.03)
    assert method["Death.rate"] == "gradient" and abs(found["potential.mu"]) < 1e-9
    assert method["cells.n"] == "secants" and abs(found["cells.n"] - 1) < 3 * error["cells.n"] < 1
    assert method["model.noise"] == "none" and np.isnan(found["model.noise"])


@pytest.mark.thorough
def test_a_range_shows_how_a_slope_changes_and_a_wrong_gradient_gets_secants(colony, monkeypatch):
    names = ["Death.rate", "CellCycle.mean"]
    table = cbm.sensitivity(colony, "count", names, within={"Death.rate": (0.0, 1.0)})
    ends = [by_parameter(table, end)["Death.rate"] for end in ("low", "high")]
    assert_allclose(ends, [-2 * 0.875, -2 * 0.125], rtol=0.03)
    right = Slopes._derivative

    def wrong(*arguments):
        results, slopes = right(*arguments)
        return results, slopes * [1, -0.5]

    monkeypatch.setattr(Slopes, "_derivative", wrong)
    table = cbm.sensitivity(colony, "count", names, seeds=8)
    assert by_parameter(table, "method") == {"CellCycle.mean": "secants", "Death.rate": "gradient"}
    assert table["elasticity"][0] == pytest.approx(-1.6, abs=3 * table["error"][0])


@pytest.mark.thorough
def test_the_best_pulse_for_a_fixed_total_is_at_the_half_maximal_dose(tmp_path):
    """The kill T·c²/(1 + c²) with c·T = 2 is greatest at c = 1, where it is 1."""
    pulse = ["drug.boundary.values[0]", "drug.boundary.times[1]"]
    scenario = scenario_of(DOSED, tmp_path)
    out = tmp_path / "out"
    best = cbm.optimize(scenario, "log(count)", pulse, total="drug.boundary", out=out)
    dose, end = best.params.values()
    assert dose * (end - 0.5) == pytest.approx(2, rel=1e-4) and dose == pytest.approx(1, abs=0.1)
    assert best.gain == pytest.approx(1 - 0.5 * 16 / 17, abs=0.02 + 3 * best.gain_error)
    assert best.converged and not best.by_secants and shows_data(out / "optimum.png")
    assert cbm.read_scenario(out / "scenario.toml").values["values[0]"] == dose


@pytest.mark.thorough
def test_a_cost_a_posterior_and_limits_move_the_optimum_as_they_should(colony, jaxcbm):
    # log(count) falls by 2 for each unit of the rate, so with this cost the best rate is 1.
    best = cbm.optimize(colony, "log(count) + Death.rate**2", "Death.rate", confirm=4)
    assert best.params["Death.rate"] == pytest.approx(1, abs=0.03)

    Path("draws.csv").write_text("CellCycle.mean\n1.0\n2.0\n")
    command = "optimize colony.toml --minimize log(count) --posterior draws.csv --quiet --params"
    jaxcbm(f"{command} Death.rate --limit log(count)>=5.5 --out held")
    report = json.loads(Path("held/report.json").read_text())
    assert report["params"]["Death.rate"] == pytest.approx(0.75 + (np.log(400) - 5.5) / 2, abs=0.05)
    assert report["format_version"] == 1 and not report["unmet"]
    said = jaxcbm(f"{command} Death.rate=:0.4:1 --limit peak_count>=5000 --steps 6 --out no", 1)
    assert "the limit 'peak_count>=5000' does not hold" in said


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ("drug.boundary.values=:0:5", {"total": {"drug.boundary": 30.0}}, "cannot be 30.*17.5"),
        ("killing.to", {"total": "drug.boundary"}, "none of its values is chosen"),
        ("killing.to=3:0:2", {}, "outside its bounds"),
        ("killing.to", {"limits": "count"}, "one comparison"),
        ("killing.to", {"limits": "peak_cuont < 5"}, "Did you mean 'count'"),
        ("killing.to", {"posterior": {"killing.to": [1.0, 2.0]}}, "both chosen and drawn"),
        ("killing.to", {"posterior": {"killing.half_max@a": [1.0]}}, "without its @"),
        (["drug.boundary", "times[0]"], {}, "named twice"),
        ("cells.n", {}, r"only the numbers under \[model\]"),
    ],
)
def test_what_cannot_hold_is_named_before_any_run(tmp_path, params, options, message):
    with pytest.raises(ValueError, match=message):
        cbm.optimize(scenario_of(DOSED, tmp_path), "count", params, **options)


@pytest.mark.parametrize(
    "text",
    [
        "Death.rate,mu\n0.5,4.0\n0.25,6.0\n",
        "\ufeffDeath.rate;mu\r\n0,5;4\r\n0,25;6\r\n",
        '"","Death.rate","mu"\n"1",0.5,4\n"2",0.25,6\n',
    ],
)
def test_draws_are_read_as_other_programs_save_them(colony, tmp_path, text):
    (tmp_path / "posterior.csv").write_text(text, "utf-8")
    expected = [{"Death.rate": 0.5, "mu": 4.0}, {"Death.rate": 0.25, "mu": 6.0}]
    assert read_draws(tmp_path, colony) == expected
