import anndata
import numpy as np
import pytest
from known import BIRTH_AND_DEATH, scenario_of
from numpy.testing import assert_array_equal

import jaxcbm as cbm


@pytest.fixture
def run(tmp_path):
    return scenario_of(BIRTH_AND_DEATH, tmp_path).simulate(out=tmp_path / "run")


def test_anndata_reads_every_frame_back(run, jaxcbm):
    jaxcbm("export run --format anndata")
    found = anndata.read_h5ad("run/frames.h5ad")
    last = found[found.obs["frame"] == 2]
    assert found.n_obs == sum(map(len, run.frames)) and found.obs_names.is_unique
    assert_array_equal(last.obsm["spatial"], run.final.positions)
    assert_array_equal(last[:, "radius"].X.ravel(), run.final.radius)
    assert_array_equal(last.obs["parent"], run.lineage.parent[np.asarray(run.final.ids)])
    assert found.uns["units"] == {"length": "µm", "time": "days"}
    named = cbm.Cells([[0.0], [2.0]], type=["b", "a/c"])
    cbm.export.anndata(named, "named.h5ad")
    assert anndata.read_h5ad("named.h5ad").obs["type"].tolist() == ["b", "a/c"]


def test_naparis_layers_hold_the_cells_and_their_lineage(run, jaxcbm):
    (points, style, _), (tracks, lineage, _) = cbm.export.napari(run)
    assert_array_equal(points[points[:, 0] == 2, :0:-1], run.final.positions)
    assert (style["size"] == 16).all() and len(tracks) == len(points)
    shown = set(tracks[:, 0])
    parents = run.lineage.parent
    assert {*lineage["graph"], *np.ravel(list(lineage["graph"].values()))} <= shown
    assert set(lineage["graph"]) == {cell for cell in shown if cell >= 400}
    for cell, (ancestor,) in lineage["graph"].items():
        assert ancestor == parents[cell] or parents[cell] not in shown
    jaxcbm("export run --format napari")
    assert_array_equal(
        np.loadtxt("run/points.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)), points
    )
