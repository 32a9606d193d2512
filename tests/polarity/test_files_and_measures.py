"""Polarities in measures, tables, scenarios, exports and pictures."""

import base64
import xml.etree.ElementTree as ET

import matplotlib.pyplot as plt
import numpy as np
import pytest
from known import polar, scenario_of
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm

UP = np.array([0.0, 0, 1])


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("size", [2.0, 4.0])
def test_a_sphere_in_micrometres(size, way):
    x = cbm.lattices.shell(round(8 * np.pi * size**2 / 3**0.5), distance=10 * size)
    found = cbm.measure.sheet(cbm.Cells(x + 100, 5.0, state={"polarity": way * x}))
    assert found.area == pytest.approx(4 * np.pi * (10 * size) ** 2, rel=0.01)
    assert found.lumen_volume == pytest.approx(4 / 3 * np.pi * (10 * size - 5) ** 3, rel=0.01)
    assert_allclose(found.local_curvature, way / (10 * size), rtol=1e-9)
    assert_allclose(found.local_thickness, 10.0, rtol=1e-9)


def test_cells_that_have_left_a_sheet_add_nothing_to_its_lumen():
    x = cbm.lattices.shell(100, distance=2.6)
    strays = np.concatenate([x, [[30, 0, 0], [0, 30, 0], [1, 30, 0]]])
    alone, beside = (cbm.measure.sheet(polar(points, points)) for points in (x, strays))
    assert_allclose(beside[:2], alone[:2], rtol=1e-12)


def test_a_value_named_polarity_that_has_no_direction_is_not_measured():
    table = cbm.measure.table(polar(cbm.lattices.ball(5), np.zeros((5, 3))))
    assert table["count"] == 5 and "curvature" not in table


def test_a_tube_has_half_the_curvature_and_no_lumen_with_open_ends():
    along, round_it = cbm.lattices.honeycomb(6, 30).T
    radius = 30 * 3**0.5 / 2 / (2 * np.pi)
    normal = np.stack([np.cos(round_it / radius), np.sin(round_it / radius), 0 * along], 1)
    found = cbm.measure.sheet(polar(radius * normal + along[:, None] * UP, normal))
    assert_allclose(found.local_curvature[(along > 1) & (along < 4)], 0.5 / radius, rtol=0.02)
    assert np.isnan(found.lumen_volume)


@pytest.mark.parametrize("layers", [1, 2, 3])
def test_the_thickness_of_layers(layers):
    x = cbm.lattices.close_packed(6, 8, layers)
    found = cbm.measure.sheet(polar(x, np.tile(UP, (len(x), 1))), periodic=(6, 4 * 3**0.5, None))
    assert found.thickness == pytest.approx(1 + (layers - 1) * (2 / 3) ** 0.5, rel=0.03)
    assert found.curvature == 0 and np.isnan(found.lumen_volume)


def test_order_tells_arrows_from_axes_and_leaves_out_the_dead():
    x = cbm.lattices.line(6, dimension=3)
    alternating = np.outer([1, -1, 1, -1, 1, -1], UP)
    assert_allclose(cbm.measure.order(polar(x, alternating)), [0, 1, -1], atol=1e-12)
    cells = cbm.Cells(x, state={"polarity": alternating, "dead": alternating[:, 2] < 0})
    table = cbm.measure.table(cells)
    assert table["polar_order"] == pytest.approx(1) and np.isnan(table["local_order"])
    even = np.concatenate([np.eye(3), -np.eye(3)])
    assert_allclose(cbm.measure.order(polar(x, even))[:2], 0, atol=1e-7)


@pytest.mark.parametrize("unit", ["(1/mm)", "(mm^-1)", "[mm⁻¹]", "(per mm)"])
def test_a_measured_curvature_is_converted(unit):
    data = {"time": [0, 1], f"curvature {unit}": [20.0, -10.0]}
    assert_allclose(cbm.read_measurements(data, cbm.Units("µm", "h"))["curvature"], [0.02, -0.01])


XYZ = {"x": [0.0, 1], "y": [0.0, 0.1], "z": [0.0, 0]}
VECTORS = np.array([[0, 0.6, 0.8], [1, 0, 0]])


@pytest.mark.parametrize("form", ["polarity_{}", "Polarity {}", "{} polarity"])
def test_a_polarity_is_read_from_three_columns_and_keeps_a_flat_sheet_in_3d(form):
    columns = dict(zip(map(form.format, "xyz"), VECTORS.T, strict=True))
    cells = cbm.read_cells(XYZ | columns | {"type": [0, 0]})
    assert cells.dimension == 3
    assert_array_equal(cells["polarity"], VECTORS)


def test_other_columns_can_be_named_and_our_own_table_is_read_back(tmp_path):
    source = XYZ | dict(zip(("nx", "ny", "nz"), VECTORS.T, strict=True))
    cells = cbm.read_cells(source, columns={f"polarity_{axis}": f"n{axis}" for axis in "xyz"})
    cbm.export.csv(cells, tmp_path / "cells.csv")
    assert_array_equal(cbm.read_cells(tmp_path / "cells.csv")["polarity"], VECTORS)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"polarity_y": [1, 1], "polarity_z": [1, 1]}, "polarity_x"),
        ({"polarity_x": [1, np.nan], "polarity_y": [0, 1], "polarity_z": [1, 1]}, "lack a value"),
    ],
)
def test_incomplete_polarities_are_left_out_with_a_warning(columns, cause):
    with pytest.warns(cbm.SimulationWarning, match=cause):
        cells = cbm.read_cells(XYZ | columns | {"type": [0, 0]})
    assert "polarity" not in cells.state and cells.dimension == 2


def test_a_scenario_gives_polarities_by_group(tmp_path):
    def cells(polarity):
        shell = 'lattice = "shell"\nn = 20\ndistance = 1.3\n'
        groups = f"[[cells.groups]]\n[[cells.groups]]\noffset = [9, 0, 0]\npolarity = {polarity}\n"
        return scenario_of(f'[cells]\n{shell}polarity = "outward"\n{groups}', tmp_path).make_cells()

    outward = cbm.lattices.shell(20, distance=1.0)
    assert_allclose(cells('"inward"')["polarity"], np.concatenate([outward, -outward]), atol=0.02)
    assert_allclose(cells("[0, 0, 2]")["polarity"][20:], np.tile(UP, (20, 1)))
    assert_allclose(np.linalg.norm(cells('"random"')["polarity"], axis=1), 1)
    for bad, message in [
        ("[0, 0, 0]", "length 0"),
        ("[0, 1]", "3 components"),
        ('"outwards"', "Did you mean 'outward'"),
        ("true", "not a flag"),
    ]:
        with pytest.raises(ValueError, match=rf"groups\[1\].*{message}"):
            cells(bad)


def bonded(d):
    """Three cells whose ids are not their rows. One partner of the last is not among them."""
    x = cbm.lattices.line(4, dimension=d)
    partners = np.array([[3, -1], [2, -1], [1, 3], [0, 2]])
    state = {"polarity": np.tile(np.eye(d)[-1], (4, 1)), "bond_partners": partners}
    return cbm.Cells(x, state=state)[[2, 1, 3]]


def test_paraview_gets_vectors_and_lines(tmp_path):
    cbm.export.paraview(bonded(2), tmp_path / "run.pvd")
    piece = ET.parse(tmp_path / "run_frames/000000.vtp").find("PolyData/Piece")

    def array(path, dtype):
        return np.frombuffer(base64.b64decode(piece.find(path).text)[8:], dtype)

    assert piece.find("PointData").get("Vectors") == "polarity"
    assert_array_equal(array("PointData/*[@Name='polarity']", float), [0, 1, 0] * 3)
    assert piece.get("NumberOfLines") == "2"
    assert_array_equal(array("Lines/*[@Name='connectivity']", int), [0, 2, 1, 0])
    assert_array_equal(array("Lines/*[@Name='offsets']", int), [2, 4])


def test_pictures_show_polarities_and_bonds():
    _, lines, arrows = cbm.plot.cells(bonded(2)).collections
    assert_allclose(lines.get_segments(), [[[2, 0], [3, 0]], [[1, 0], [2, 0]]])
    assert_allclose([arrows.U, arrows.V], [[0] * 3, [0.75] * 3])

    def shares(elevation):
        """Of dark and of red pixels."""
        ax = cbm.plot.cells(bonded(3), np.zeros(3), view=(90, elevation), cmap="cool")
        image = np.asarray(ax.images[0].get_array())
        rgb = image[image[..., 3] > 0, :3]
        return (rgb.max(1) < 0.35).mean(), (rgb[:, 0] > 2 * rgb[:, 2]).mean()

    above, below = shares(89), shares(-89)
    assert above[0] > below[0] + 0.15 and min(above[1], below[1]) > 0.05
    plt.close("all")

    traces = {trace.name: trace for trace in cbm.plot.view(bonded(3)).data}
    assert_array_equal(traces["bonds"].x, [2, 3, np.nan, 1, 2, np.nan])
    assert_array_equal(traces["polarity"].z, [0, 1, np.nan] * 3)
