import json
import os
import tomllib

import jax
import numpy as np
import pytest
from known import CUBIC, python
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._cli.main import main
from jaxcbm._scenarios import scenario


@pytest.fixture
def jaxcbm(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, code=0):
        assert main(line.split()) == code
        output = capsys.readouterr()
        return output.err if code else output.out

    yield command
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1.0)


def test_from_a_scenario_to_pictures_and_exports(jaxcbm, tmp_path):
    (tmp_path / "mine.toml").write_text(
        jaxcbm("run spheroid --print").replace("10000", "30"), "utf-16"
    )
    assert "30 in 3D" in jaxcbm("run mine.toml")
    assert "mine-2" in jaxcbm("run mine.toml --seed 1")
    assert "already holds a run" in jaxcbm("run mine.toml --out mine", 2)
    assert "40 in 3D" in jaxcbm("resume mine --until-cells 40")
    assert "CellCycle" in jaxcbm("info mine")
    assert_allclose(cbm.read_cells("mine/cells.csv").positions, cbm.load("mine").final.positions)
    flags = [
        f"export mine --format {f}" for f in ("csv", "physicell", "paraview", "newick", "table")
    ]
    for line in flags + [
        f"plot mine --kind {k}" for k in ("cells", "steps", "growth", "lineage", "view")
    ]:
        assert (tmp_path / jaxcbm(line).split()[-1]).stat().st_size > 100
    assert "--overwrite" in jaxcbm("plot mine --out mine.toml", 2)


def test_a_file_of_cells_runs_and_a_blow_up_exits_with_1(jaxcbm, tmp_path):
    (tmp_path / "two.csv").write_text("x,y,z\n0,0,0\n0.3,0,0\n")
    jaxcbm("run --cells two.csv --t-end 6 --dt 0.01")
    assert_allclose(cbm.load("run").final.positions[:, 0], [-0.35, 0.65], atol=1e-6)
    assert "blew up" in jaxcbm("run --cells two.csv --t-end 6 --dt 1 --out bad", 1)
    assert cbm.load("bad").status == cbm.Status.BLOW_UP


@pytest.mark.thorough
def test_fit_recovers_mu_from_a_file_of_tracks(jaxcbm, tmp_path):
    cells = cbm.Cells(cbm.lattices.line(5, spacing=0.6))
    cbm.export.csv(
        cbm.simulate(CUBIC, cells, 1.0, cbm.Multirate(1e-5), np.arange(5) / 4),
        "tracks.csv",
        frames=True,
    )
    assert "mu = 5." in jaxcbm("fit tracks.csv --params mu=2 --tol 1e-4 --out fit --quiet")
    assert_allclose(
        json.loads((tmp_path / "fit/fit.json").read_text())["params"]["mu"], 5.7, rtol=0.03
    )


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("", "run", "name a scenario"),
        ("", "run sferoid", "Did you mean 'spheroid'"),
        ("", "run --cells none.csv --t-end 1", "none.csv: No such file"),
        ("", "run --cells s.toml", "--t-end"),
        ("", "run spheroid --tol 0", "tol must be greater"),
        ("", "run spheroid --solver euler", "needs a value for 'dt'"),
        ("", "run spheroid --t-end 5000", "would not fit"),
        ("", "run spheroid --processes 2", "go together"),
        ("", "resume nowhere", "not a stored run"),
        ("[run", "run s.toml", "not valid TOML"),
        ("[run]\nt_ned = 1", "run s.toml", "Did you mean 't_end'"),
        ("[modle]", "run s.toml", "Did you mean 'model'"),
        ("[model.potential]\nkind = 'cubik'", "run s.toml", "Did you mean 'Cubic'"),
        ("[[model.events]]\nkind = 'CellCycle'\nmaen = 1", "run s.toml", "Did you mean 'mean'"),
        (
            "[[model.events]]\nkind = 'Death'\nrate = 'high'",
            "run s.toml",
            "model.events[0] (Death): the death rate must be a number",
        ),
        ("format_version = 2", "run s.toml", "Upgrade"),
        ('format_version = "1"', "run s.toml", "not a whole number"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_2(jaxcbm, tmp_path, text, line, message):
    (tmp_path / "s.toml").write_text(text)
    said = jaxcbm(line, 2)
    assert message in said and said.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.parametrize(("name", "cells"), [("spheroid", 13), ("tumor", 500), ("sorting", 400)])
def test_built_in_scenarios_are_valid(name, cells):
    parsed = scenario.parse(tomllib.loads(scenario.built_in()[name]))
    start = parsed.make_cells()
    shapes = jax.eval_shape(lambda: cbm.simulate(parsed.model, start, 1.0, parsed.solver).t)
    assert len(start) == cells and shapes.shape == () and parsed.options()["save_at"][0] == 0


def test_info_shows_the_devices_in_use():
    lines = python("-m", "jaxcbm", "info", "--devices", "2").stdout.splitlines()
    assert len(lines) == 3 and all(line.endswith("in use") for line in lines[1:])


def test_a_type_name_prints_in_an_ascii_locale(tmp_path):
    (tmp_path / "cells.csv").write_text("x,y,type\n0,0,β\n1,0,a\n", encoding="utf-8")
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = python("-m", "jaxcbm", "info", tmp_path / "cells.csv", env=env)
    assert done.returncode == 0 and "\\u03b2" in done.stdout
