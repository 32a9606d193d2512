import csv
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from known import ROOT
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._core.arrays import replace

NAMES = ["a,b", '<x & "y">', "=1+2", "7", "it's é"]
CELLS = cbm.Cells(
    cbm.lattices.ball(5),
    np.linspace(0.4, 0.6, 5),
    NAMES,
    [True] + [False] * 4,
    state={"v": np.ones((5, 2))},
)


@pytest.fixture
def run():
    yield cbm.load(ROOT / "tests/data/run_v1")
    plt.close("all")


def test_vtk_reads_the_paraview_series(tmp_path, run):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

    for source, times, last in ((run, [0, 1, 1.5], run.final), (CELLS, [0], CELLS)):
        entries = list(
            ElementTree.parse(cbm.export.paraview(source, tmp_path / "a&b")).iter("DataSet")
        )
        assert [float(entry.get("timestep")) for entry in entries] == times
        reader = vtkXMLPolyDataReader()
        reader.SetFileName(str(tmp_path / entries[-1].get("file")))
        reader.Update()
        data = reader.GetOutput()
        assert_array_equal(
            vtk_to_numpy(data.GetPoints().GetData())[:, : last.dimension], last.positions
        )
        assert_array_equal(vtk_to_numpy(data.GetPointData().GetArray("radius")), last.radius)
        names = data.GetPointData().GetAbstractArray("type_name")
        assert [names.GetValue(k) for k in range(data.GetNumberOfVerts())] == [
            last.type_names[t] for t in last.type
        ]


def test_csv_keeps_awkward_names_as_text_and_reads_back(tmp_path):
    cbm.export.csv(CELLS, tmp_path / "cells.csv")
    with pytest.warns(cbm.SimulationWarning, match="PhysiCell does not undo"):
        cbm.export.physicell(CELLS, tmp_path / "physicell.csv")
    for name in ("physicell.csv", "cells.csv"):
        with open(tmp_path / name, encoding="utf-8") as file:
            assert [row["type"] for row in csv.DictReader(file)][2:4] == ["'=1+2", "'7"]
        back = cbm.read_cells(tmp_path / name, dimension=3)
        assert list(back.type_names) == NAMES
        assert_array_equal(back.positions, CELLS.positions)
        assert_allclose(back.radius, CELLS.radius)
    assert_array_equal(back.fixed, CELLS.fixed)
    assert cbm.export.table(CELLS)["type"].tolist() == NAMES


def test_physicells_two_layouts(tmp_path):
    for kind, text in (
        (3, "10.0,20.0,0.0,3\n"),
        ("T cell", "x,y,z,type,volume\n10.0,20.0,0.0,T cell,523.59"),
    ):
        cbm.export.physicell(cbm.Cells([[1.0, 2.0]], type=kind), tmp_path / "cells.csv", scale=10.0)
        assert (tmp_path / "cells.csv").read_text().startswith(text)


def test_all_frames_as_a_table_and_as_tracks(tmp_path, run):
    assert cbm.export.table(run).groupby("t").size().tolist() == [
        7,
        len(run.frames[1]),
        len(run.final),
    ]
    cbm.export.csv(run, tmp_path / "frames.csv", frames=True)
    tracks = cbm.read_tracks(tmp_path / "frames.csv")
    assert tracks.ts.tolist() == [0, 1, 1.5]
    assert_array_equal(tracks.positions[-1, np.asarray(run.final.ids)], run.final.positions)


def test_newick():
    lineage = cbm.Lineage(
        np.arange(5),
        np.array([-1, -1, 0, 0, 2]),
        np.array([0, 0, 1, 2, 2.5]),
        np.array([np.inf, 0.5, np.inf, np.inf, np.inf]),
    )
    final = cbm.Cells(np.zeros((5, 1)), type=["it's", "b", "b", "b", "b"])[[0, 2, 3, 4]]
    solution = cbm.Solution(
        final, 3.0, (), np.zeros(0), None, None, lineage, cbm.Status.SUCCESS, cbm.Capacity()
    )
    assert (
        cbm.export.newick(solution)
        == "(('0 it''s':1,'3 b':1):1,('2 b':0.5,'4 b':0.5):1.5):1;\n1:0.5;\n"
    )


@pytest.mark.parametrize("shape", [(4, 3), (2, 4, 3)])
def test_vtk_reads_a_substance_at_its_voxels_centres(tmp_path, shape):
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    d = len(shape)
    field = cbm.Field(
        np.random.default_rng(0).random(shape), -np.arange(d) - 1.0, np.arange(d) + 0.5
    )
    cells = replace(cbm.Cells(np.zeros((1, d))), fields={"IL-2/a": field})
    cbm.export.paraview(cells, tmp_path / "run")
    (entry,) = ElementTree.parse(tmp_path / "run_IL-2%2Fa.pvd").iter("DataSet")
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / entry.get("file")))
    reader.Update()
    image = reader.GetOutput()
    for index in np.ndindex(shape):
        point = np.pad(field.low + field.spacing * (np.array(index) + 0.5), (0, 3 - d))
        assert (
            image.GetPointData().GetArray("IL-2/a").GetValue(image.FindPoint(point))
            == field.values[index]
        )


def test_unnamed_types_keep_their_radii_in_physicell(tmp_path):
    cells = cbm.Cells([[0.0, 0], [1, 0]], [0.4, 0.6], [1, 0])
    with pytest.warns(cbm.SimulationWarning, match="definitions named 0, 1"):
        cbm.export.physicell(cells, tmp_path / "cells.csv", scale=10.0)
    back = cbm.read_cells(tmp_path / "cells.csv")
    assert back.radius.round(9).tolist() == [4, 6] and back.type.tolist() == [1, 0]
    cbm.export.physicell(cells, tmp_path / "cells.csv", type_names=["default", "T"])
    assert cbm.read_cells(tmp_path / "cells.csv").type_names == ("T", "default")
