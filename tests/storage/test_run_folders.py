"""A run's folder as it may be found: killed in an extension, or holding somebody's links."""

import json
import os
import shutil
import stat

import pytest
from known import ROOT
from numpy.testing import assert_array_equal

import jaxcbm as cbm
from jaxcbm._cli.main import main
from jaxcbm._storage.recorder import Recorder

WRITERS = {
    "run.json": "resume run --t-end 1.6 --quiet",
    "cells.csv": "export run",
    "physicell.csv": "export run --format physicell",
    "frames.csv": "export run --format table",
    "lineage.nwk": "export run --format newick",
    "cells.pvd": "export run --format paraview",
    "cells_frames/000001.vtp": "export run --format paraview",
    "cells.png": "plot run",
    "view.html": "plot run --kind view",
    "animation.gif": "plot run --kind animation",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(ROOT / "tests/data/run_v1", tmp_path / "run")


@pytest.mark.parametrize("end", [{"t_end": 3.0}, {"t_end": 9.0, "until_cells": 30}], ids=str)
def test_an_extension_killed_before_its_first_checkpoint_resumes_to_its_new_end(
    run, monkeypatch, end
):
    unbroken = cbm.resume(shutil.copytree(run, "unbroken"), **end)

    def kill(*_):
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Recorder, "on_pause", kill)
        cbm.resume(run, **end)
    assert (cbm.load(run).status, cbm.load(run).t) == (cbm.Status.RUNNING, 1.5)
    resumed = cbm.resume(run)
    assert resumed.t == unbroken.t > 2 and cbm.load(run).status == cbm.Status.SUCCESS
    assert_array_equal(resumed.ts, unbroken.ts)
    assert_array_equal(resumed.final.positions, unbroken.final.positions)


@pytest.mark.parametrize("name", WRITERS)
def test_no_command_writes_through_a_link(run, tmp_path, name):
    written = run / name
    content = written.read_bytes() if written.exists() else b"mine"
    written.parent.mkdir(exist_ok=True)
    written.unlink(missing_ok=True)
    mine = tmp_path / "mine"
    mine.write_bytes(content)
    written.symlink_to(mine)
    written.with_name(f".{written.name}.part").symlink_to(mine)
    assert main(WRITERS[name].split()) == 0
    assert mine.read_bytes() == content != written.read_bytes() and not written.is_symlink()


def test_a_link_to_a_device_or_to_nothing_is_replaced(run, tmp_path):
    (run / "cells.csv").symlink_to(os.devnull)
    (run / "cells.png").symlink_to(tmp_path / "new")
    assert main(["export", "run"]) == main(["plot", "run"]) == 0
    assert len(cbm.read_cells(run / "cells.csv")) == 12 and not (tmp_path / "new").exists()


def test_a_folder_that_is_a_link_is_refused_and_nothing_in_it_is_lost(run, tmp_path, capsys):
    mine = (run / "frames").rename(tmp_path / "mine")
    (run / "frames").symlink_to(mine)
    (run / "cells_frames").symlink_to(mine)
    settings = json.loads((run / "run.json").read_text())
    for line in (
        "resume run --t-end 3",
        "export run --format paraview",
        "run --cells run/cells.csv --t-end 0.1 --dt 0.05 --out run --overwrite",
    ):
        assert main(["export", "run"]) == 0 and main(line.split()) == 2
        assert "is a link" in capsys.readouterr().err
    assert sorted(path.name for path in mine.iterdir()) == ["000000.h5", "000001.h5"]
    assert json.loads((run / "run.json").read_text()) == settings


@pytest.mark.parametrize("mode", [0o600, 0o664])
@pytest.mark.parametrize("name", ["cells.csv", "cells.png", "cells_frames/000001.vtp"])
def test_an_export_keeps_the_permissions_of_the_file_it_replaces(run, name, mode):
    (run / name).parent.mkdir(exist_ok=True)
    (run / name).write_bytes(b"old")
    (run / name).chmod(mode)
    assert main(WRITERS[name].split()) == 0
    assert stat.S_IMODE((run / name).stat().st_mode) == mode and (run / name).read_bytes() != b"old"


def test_a_pipe_that_the_user_names_is_written_to(run, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    cbm.export.csv(cbm.load(run), tmp_path / "pipe")
    assert os.read(reader, 6) == b"id,x,y"
    os.close(reader)
