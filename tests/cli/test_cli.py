import base64
import json
import os
import re
import shutil
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from known import CUBIC, ROOT, python, shows_data
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import jaxcbm as cbm
from jaxcbm._scenarios import scenario
from jaxcbm._scenarios.scenario import built_in
from jaxcbm._viz.coloring import PALETTE


def check_csv(path, run):
    cells = cbm.read_cells(path)
    assert_array_equal(cells.positions, run.final.positions)
    assert_array_equal(cells.radius, run.final.radius)
    assert_array_equal(cells["file_id"], run.final.ids)


def check_physicell(path, run):
    assert_array_equal(
        np.loadtxt(path, delimiter=","), np.column_stack([run.final.positions, run.final.type])
    )


def check_paraview(path, run):
    entries = list(ElementTree.parse(path).iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [*run.ts, run.t]
    for entry, cells in zip(entries, [*run.frames, run.final], strict=True):
        points = ElementTree.parse(path.parent / entry.get("file")).find(".//Points/DataArray")
        values = np.frombuffer(base64.b64decode(points.text), "<f8", offset=8)
        assert_array_equal(values.reshape(-1, 3), cells.positions)


def check_newick(path, run):
    text = path.read_text()
    assert text.count(";") == np.sum(run.lineage.parent < 0)
    assert sorted(map(int, re.findall(r"(\d+):", text))) == run.final.ids.tolist()
    # No cell dies, so the branches add up to the time since each cell's birth.
    lengths = map(float, re.findall(r":([^,);]+)", text))
    assert_allclose(sum(lengths), np.sum(run.t - run.lineage.birth))


def check_table(path, run):
    frames = pd.read_csv(path).groupby("t")
    assert_allclose(list(frames.groups), [*run.ts, run.t], atol=1e-12)
    for (_, rows), cells in zip(frames, [*run.frames, run.final], strict=True):
        assert_array_equal(rows["id"], cells.ids)
        assert_allclose(rows[["x", "y", "z"]], cells.positions, rtol=0, atol=1e-12)


def check_spheres(ax, run):
    assert ax.get_title() == f"40 cells at t = {run.t:.4g} h"
    # The cells cover more than one ball of their volume would, and less than side by side.
    left, right, *_ = ax.images[0].get_extent()
    area = ax.images[0].get_array()[..., 3].mean() * (right - left) ** 2
    discs = np.pi * np.asarray(run.final.radius) ** 2
    assert len(discs) ** (2 / 3) * discs.mean() < area < discs.sum()


def check_steps(ax, run):
    assert_array_equal(ax.lines[0].get_xydata(), np.column_stack([run.steps.t, run.steps.dt]))


def check_growth(ax, run):
    times, counts = ax.lines[0].get_data()
    assert counts[0] == 13
    assert counts.tolist() == [np.sum(run.lineage.birth <= t) for t in times]
    assert counts[-1] == 40


def check_lineage(ax, run):
    lines = np.array(ax.collections[0].get_segments())
    assert_array_equal(lines[:, 0, 0], run.lineage.birth)
    assert_array_equal(lines[:, -1, 0], run.t)
    assert sorted(lines[:, -1, 1]) == list(range(40))


def check_view(path, run):
    page = path.read_text("utf-8")
    start = page.index("[", page.rindex("Plotly.newPlot("))
    (trace,), _ = json.JSONDecoder().raw_decode(page, start)
    drawn = [
        np.frombuffer(base64.b64decode(trace[axis]["bdata"]), trace[axis]["dtype"])
        for axis in "xyz"
    ]
    assert_array_equal(np.transpose(drawn), np.asarray(run.final.positions, np.float32))


EXPORT_CHECKS = {
    "csv": check_csv,
    "physicell": check_physicell,
    "paraview": check_paraview,
    "newick": check_newick,
    "table": check_table,
}
PICTURE_CHECKS = {
    "cells": check_spheres,
    "steps": check_steps,
    "growth": check_growth,
    "lineage": check_lineage,
}


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB"), int)


def coloured_share(image):
    return np.mean(np.ptp(image, axis=-1) > 30)


def share_of(shade, image):
    return np.mean((image == np.rint(255 * np.array(to_rgb(shade)))).all(-1))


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
    run = cbm.load("mine")
    for kind, check in EXPORT_CHECKS.items():
        check(tmp_path / jaxcbm(f"export mine --format {kind}").split()[-1], run)
    pictures = set()
    for kind, check in PICTURE_CHECKS.items():
        plt.close("all")
        saved = pixels(jaxcbm(f"plot mine --kind {kind}").split()[-1])
        figure = plt.gcf()
        check(figure.axes[0], run)
        assert coloured_share(saved) > 1e-4  # axes and labels are black on white
        pictures.add(saved.tobytes())
    plt.close("all")
    assert len(pictures) == len(PICTURE_CHECKS)
    check_view(tmp_path / jaxcbm("plot mine --kind view").split()[-1], run)
    assert "--overwrite" in jaxcbm("plot mine --out mine.toml", 2)


def test_the_flags_of_export_and_plot_reach_the_files(jaxcbm, tmp_path):
    shutil.copytree(ROOT / "tests/data/run_v1", "old")
    run = cbm.load("old")
    jaxcbm("export old --format physicell --scale 10 --out big.csv")
    assert_allclose(pd.read_csv("big.csv")[["x", "y"]], 10 * run.final.positions[:, :2])

    jaxcbm("plot old --frame 0 --out first.png")
    assert_allclose(plt.gcf().axes[0].collections[0].get_offsets(), run.frames[0].positions)
    jaxcbm("plot old --frame 0 --color x --out shaded.png")
    plt.close("all")
    for shade in PALETTE[:2]:  # the two types
        assert share_of(shade, pixels("first.png")) > 0.01
        assert share_of(shade, pixels("shaded.png")) == 0

    with Image.open(jaxcbm("plot old --kind animation").split()[-1]) as movie:
        assert movie.n_frames == 3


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
        ("", "run --t-end 5 --out x", "name a scenario"),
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
    assert message in said
    assert said.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("spheroid", 13),
        ("tumor", 500),
        ("fucci", 2500),
        ("sorting", 400),
        ("delta-notch", 700),
        ("crypt", 160),
        ("immune", 2200),
        ("oxygen", 450),
        ("scratch", 1200),
        ("therapy", 400),
        ("cyst", 50),
        ("invagination", 1000),
    ],
)
def test_built_in_scenarios_are_valid(name, cells):
    parsed = scenario.parse(tomllib.loads(scenario.built_in()[name]))
    start = parsed.make_cells()
    shapes = jax.eval_shape(lambda: cbm.simulate(parsed.model, start, 1.0, parsed.solver).t)
    assert len(start) == cells
    assert shapes.shape == ()
    options = parsed.options()
    assert options["save_at"][0] == options.get("t_start", 0)
    assert_allclose(np.diff(options["save_at"]), parsed.run["save_every"])
    assert 0 <= options["t_end"] - options["save_at"][-1] < parsed.run["save_every"]


def test_info_shows_the_devices_in_use():
    lines = python("-m", "jaxcbm", "info", "--devices", "2").stdout.splitlines()
    assert len(lines) == 4
    assert all(line.endswith("in use") for line in lines[1:3])
    assert lines[3].startswith("kernels: ")


def test_a_type_name_prints_in_an_ascii_locale(tmp_path):
    (tmp_path / "cells.csv").write_text("x,y,type\n0,0,β\n1,0,a\n", encoding="utf-8")
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = python("-m", "jaxcbm", "info", tmp_path / "cells.csv", env=env)
    assert done.returncode == 0
    assert "\\u03b2" in done.stdout


def test_run_alone_lists_the_scenarios(jaxcbm):
    rows = dict(line.split(maxsplit=1) for line in jaxcbm("run").splitlines() if line[0] == " ")
    assert set(rows) == set(built_in()) and "necrotic core" in rows["tumor"]


def test_a_table_is_drawn_as_the_message_says_and_not_labelled_in_diameters(jaxcbm):
    Path("nuclei.csv").write_text("x,y,radius\n0,0,8\n15,0,8\n")
    advice = jaxcbm("plot nuclei.csv", code=2).partition("use: jaxcbm ")[2]
    jaxcbm(f"{advice} --out drawn")
    assert shows_data("drawn/cells.png")
    jaxcbm("run spheroid --cells nuclei.csv --t-end 0 --out grown")
    assert cbm.load("grown").units == cbm.Units("", "h")


def test_a_name_that_is_given_twice_is_refused(jaxcbm):
    Path("wide.csv").write_text("Day,A,B\n0,300,310\n2,380,372\n")
    assert "with measure= (--measure)" in jaxcbm("calibrate melanoma wide.csv", code=2)
    twice = "calibrate melanoma wide.csv --columns time=Day,diameter=A,diameter=B"
    assert "diameter is given twice" in jaxcbm(twice, code=2)
    assert "x is given twice" in jaxcbm("info wide.csv --columns x=A,x=B", code=2)
