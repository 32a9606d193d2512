"""Sweeps of a birth–death colony, whose mean count is N·exp((1/mean − rate)·t)."""

import csv
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import BIRTH_AND_DEATH, scenario_of, shows_data
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._cli.study_commands import _values_of
from jaxcbm._studies.runs import Runs

RATES = {"Death.rate": [0.3, 0.9]}


@pytest.fixture
def colony(tmp_path):
    return scenario_of(BIRTH_AND_DEATH, tmp_path)


@pytest.fixture
def made(monkeypatch):
    """The runs that are really made."""
    jobs = []
    make = Runs._make
    monkeypatch.setattr(Runs, "_make", lambda *given: jobs.append(given[2]) or make(*given))
    return jobs


def test_a_sweep_follows_the_closed_form_and_compiles_once(colony, compilations):
    table = cbm.sweep(colony, {"CellCycle.mean": [1.25, 2.0], **RATES}, seeds=6)
    assert compilations.count("jit(_advance)") <= 1
    assert list(table)[:4] == ["CellCycle.mean", "Death.rate", "seed", "time"]
    assert table["time"].tolist() == [0, 1, 2] * 24 and not table["error"].any()
    growth = (1 / table["CellCycle.mean"] - table["Death.rate"]) * table["time"]
    ratios = (table["count"] / (400 * np.exp(growth))).reshape(4, 6, 3)
    assert_allclose(ratios.mean(1), 1, atol=0.1)  # one run scatters by up to 10%
    alone = colony.with_values({"CellCycle.mean": 2.0, "Death.rate": 0.9}).simulate(seed=5)
    assert_allclose(table["outer_radius"][-3:], cbm.measure.table(alone)["outer_radius"])


def test_a_run_that_fails_is_a_row_with_its_reason(colony):
    table = cbm.sweep(colony, {"Death.rate": [-1.0, 0.5]}, measures="count")
    assert "must not be negative" in table["error"][0] and np.isnan(table["count"][0])
    assert table["error"][1:].tolist() == [""] * 3 and table["count"][1] == 400


def test_processes_share_a_folder_and_a_killed_one_goes_on(colony, tmp_path):
    out = tmp_path / "out"
    whole = cbm.sweep(colony, RATES, seeds=2)
    cbm.sweep(colony, RATES, seeds=2, out=out, share=(1, 2))
    assert not (out / "sweep.csv").exists()
    runs = out / "runs-1.jsonl"
    runs.write_bytes(runs.read_bytes()[:-20])  # as a kill leaves it
    cbm.sweep(colony, RATES, seeds=2, out=out, share=(0, 2))
    table = cbm.sweep(colony, RATES, seeds=2, out=out)
    lines = (path.read_text().count("\n") for path in out.glob("runs-*"))
    assert sum(lines) == 4 + 1 and shows_data(out / "sweep.png")
    assert not table.pop("error").any()
    for name in table:  # a GPU's batches round differently
        assert_allclose(table[name], whole[name], rtol=1e-6)
    with pytest.raises(FileExistsError, match="differs in its scenario"):
        cbm.sweep(colony.with_values({"cells.n": 9}), RATES, out=out)


def test_the_command_takes_conditions_and_resume_makes_no_run_again(jaxcbm, made):
    text = BIRTH_AND_DEATH + '[conditions.plain]\n[conditions."=$x_$"]\nDeath.rate = 2.0\n'
    Path("colony.toml").write_text(text + '[measures]\nhalf = "count / 2"\n', "utf-8")
    jaxcbm(
        "sweep colony.toml --vary condition=plain,=$x_$ CellCycle.mean=1.25:2:2 --out out --quiet"
    )
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text("utf-8").splitlines()))
    assert [row["condition"] for row in rows] == ["plain"] * 6 + ["'=$x_$"] * 6
    assert float(rows[-1]["half"]) == float(rows[-1]["count"]) / 2 < 30
    assert "rows         12," in jaxcbm("resume out --quiet") and len(made) == 4
    assert json.loads(Path("out/sweep.json").read_text())["format_version"] == 1


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        (
            {"Death.rate": range(10**6), "mu": range(10**6)},
            {},
            MemoryError,
            "1,000,000,000,000 runs",
        ),
        (RATES, {"seeds": 2 * 10**9}, MemoryError, "GB of memory"),
        ({"Death.rat": [1.0]}, {}, ValueError, "rat"),
        ({"Death.rate": 1.0}, {}, TypeError, "needs a list"),
        ({"Death.rate": [1], "events[1].rate": [2]}, {}, ValueError, "named twice"),
        ({"run.seed": [1, 2]}, {}, ValueError, "seeds="),
        (RATES, {"measures": "cuont"}, ValueError, "Did you mean 'count'"),
        (RATES, {"share": (2, 2)}, ValueError, "at most 1"),
    ],
)
def test_a_mistake_is_refused_before_any_run(
    colony, tmp_path, made, values, options, error, message
):
    with pytest.raises(error, match=message):
        cbm.sweep(colony, values, out=tmp_path / "out", **options)
    assert not made and not (tmp_path / "out").exists()


def test_a_full_disk_is_refused_with_the_size(colony, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 1000}))
    with pytest.raises(MemoryError, match="2 runs give up to 8 rows.*of disk space"):
        cbm.sweep(colony, RATES, out=tmp_path / "out")


@given(st.lists(st.floats(-1e9, 1e9) | st.integers(-99, 99), min_size=1, max_size=5))
def test_the_values_of_a_flag_are_read_as_they_are_written(numbers):
    assert _values_of("a.b=" + ",".join(map(repr, numbers))) == ("a.b", numbers)
    assert _values_of("n=10:1000:3:log") == ("n", [10, 100, 1000])


@pytest.mark.thorough
@pytest.mark.parametrize("way", ["batches", "devices", "float32"])
def test_other_ways_to_run_give_the_same_counts(colony, monkeypatch, made, way):
    values = {"Death.rate": [0.5, -1.0, 0.9], "run.until_cells": [500, 10_000]}
    expected = cbm.sweep(colony, values, seeds=2, measures="count")
    made.clear()
    if way == "batches" and jax.default_backend() == "cpu":
        monkeypatch.setenv("JAXCBM_KERNELS", "generated,gpu")
    devices = jax.devices("cpu")[:2] if way == "devices" else None
    with jax.enable_x64(way != "float32"):
        table = cbm.sweep(colony, values, seeds=2, measures="count", devices=devices)
    assert_array_equal(table["error"], expected["error"])
    assert_allclose(table["count"], expected["count"], rtol=0.03 * (way == "float32"))
    assert way != "batches" or len(made) == 5  # the first, and those that fail
