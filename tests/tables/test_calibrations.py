"""Lengths and times as the metadata of OME, ImageJ and GEFF, or a table's header, give them."""

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*typically")

# Two labels of 32 voxels each.
STACK = np.zeros((8, 8, 20), np.uint16)
STACK[1:3, 2:6, 2:6] = 1
STACK[5:7, 2:6, 12:16] = 2
CENTRES = np.array([[3.5, 3.5, 1.5], [13.5, 3.5, 5.5]])
MOVIE = np.stack([STACK.max(0)] * 3)
VOXEL = {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}


@pytest.fixture
def ome(tmp_path):
    def ome(*images, name="labels.ome.tif"):
        with tifffile.TiffWriter(tmp_path / name, ome=True) as file:
            for pixels, axes, metadata in images:
                file.write(pixels, photometric="minisblack", metadata={"axes": axes, **metadata})
        return tmp_path / name

    return ome


@pytest.fixture
def imagej(tmp_path):
    def imagej(pixels, name="labels.tif", resolution=(1, 1), unit_of_tiff=None, **metadata):
        tags = {"resolution": resolution, "resolutionunit": unit_of_tiff}
        tifffile.imwrite(tmp_path / name, pixels, imagej=True, metadata=metadata, **tags)
        return tmp_path / name

    return imagej


def stage(axis, values, unit="µm"):
    return {f"Position{axis}": list(values), f"Position{axis}Unit": [unit] * len(values)}


@pytest.mark.parametrize(
    "other_units",
    [
        {},
        {
            "PhysicalSizeX": 200,
            "PhysicalSizeXUnit": "nm",
            "PhysicalSizeZ": 2e-6,
            "PhysicalSizeZUnit": "m",
        },
    ],
)
def test_ome_voxels_give_positions_and_volumes_in_micrometres(ome, other_units, capsys):
    path = ome((STACK, "ZYX", VOXEL | other_units))
    cells = cbm.read_cells(path)
    assert_allclose(cells.positions, CENTRES * [0.2, 0.5, 2])
    assert_allclose(4 / 3 * np.pi * cells.radius**3, 32 * 0.2)
    assert main(["info", str(path)]) == 0
    assert "0.2 × 0.5 × 2 µm" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("scale", "voxel"), [((1, 1, 1), [1, 1, 1]), ((0.2, 0.5, 2), [0.2, 0.5, 2]), (2, [2, 5, 20])]
)
def test_a_scale_replaces_the_calibration(ome, scale, voxel):
    cells = cbm.read_cells(ome((STACK, "ZYX", VOXEL)), scale=scale)
    assert_allclose(cells.positions, CENTRES * voxel)
    assert_allclose(4 / 3 * np.pi * cells.radius**3, 32 * np.prod(voxel))


def test_a_stack_without_a_step_takes_it_from_the_stage_or_is_refused(ome):
    flat = {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.5}
    with pytest.raises(ValueError, match="lacks the size of a voxel along z"):
        cbm.read_cells(ome((STACK, "ZYX", flat)))
    downwards = {"Plane": stage("Z", range(100, 76, -3))}
    cells = cbm.read_cells(ome((STACK, "ZYX", flat | downwards)))
    assert_allclose(cells.positions[:, 2], 100 - 3 * CENTRES[:, 2])
    assert_allclose(4 / 3 * np.pi * cells.radius**3, 32 * 0.3)


def test_ome_sizes_without_a_length_give_the_voxels_shape(ome):
    in_pixels = {f"PhysicalSize{axis}Unit": "pixel" for axis in "XYZ"}
    cells = cbm.read_cells(ome((STACK, "ZYX", VOXEL | in_pixels)))
    assert_allclose(cells.positions, CENTRES * [0.2, 0.5, 2])


def test_a_stack_is_3d_though_its_cells_lie_at_one_height(ome):
    cells = cbm.read_cells(ome((np.stack([STACK.max(0)] * 2), "ZYX", VOXEL)))
    assert_allclose(cells.positions[:, 2], 1)
    assert_allclose(4 / 3 * np.pi * cells.radius**3, 32 * 0.2)


def test_the_images_of_a_file_are_chosen_from_and_lie_at_their_stage_positions(ome):
    coarse = {"PhysicalSizeX": 1, "PhysicalSizeY": 1, "Plane": stage("X", [0.1], "mm")}
    path = ome((MOVIE[0], "YX", VOXEL), (MOVIE[0, :, :10], "YX", coarse))
    with pytest.raises(ValueError, match="pools 2 images.*select={'image': 0}"):
        cbm.read_cells(path)
    assert_allclose(cbm.read_cells(path, select={"image": 1}).positions, [[103.5, 3.5]])
    cells = cbm.read_cells(path, select={"image": "all"})
    assert_allclose(cells.positions, [[0.7, 1.75], [2.7, 1.75], [103.5, 3.5]])
    assert_allclose(np.pi * cells.radius**2, [1.6, 1.6, 16])


def test_movies_of_two_stage_positions_are_not_one(ome):
    path = ome((MOVIE, "TYX", {"TimeIncrement": 5}), (MOVIE[:2], "TYX", {"TimeIncrement": 5}))
    with pytest.raises(ValueError, match="pools 2 images"):
        cbm.read_tracks(path)
    assert cbm.read_tracks(path, select={"image": 1}).ts.tolist() == [0, 5]


def write_described(path, body):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    xml = f'<?xml version="1.0"?><OME xmlns="{namespace}" UUID="{path.name}">{body}</OME>'
    tifffile.imwrite(path, MOVIE[0], description=xml, metadata=None)


def test_a_movie_that_is_spread_over_files_is_read_once(tmp_path):
    names = ["t0.ome.tif", "t1.ome.tif"]
    parts = "".join(
        f'<TiffData FirstT="{k}" PlaneCount="1"><UUID FileName="{name}">{name}</UUID></TiffData>'
        for k, name in enumerate(names)
    )
    pixels = '<Pixels DimensionOrder="XYZCT" SizeX="20" SizeY="8" SizeZ="1" SizeC="1" SizeT="2">'
    for name in names:
        write_described(tmp_path / name, f"<Image>{pixels}{parts}</Pixels></Image>")
    assert_allclose(cbm.read_cells(tmp_path, frame=1).positions, CENTRES[:, :2])


def test_metadata_in_another_file_are_pointed_out(tmp_path):
    write_described(tmp_path / "a.ome.tif", '<BinaryOnly MetadataFile="a.companion.ome"/>')
    with pytest.warns(cbm.SimulationWarning, match="a.companion.ome are not read"):
        cbm.read_cells(tmp_path / "a.ome.tif")


def test_a_voxel_follows_its_axis_when_columns_are_renamed(ome):
    cells = cbm.read_cells(ome((STACK, "ZYX", VOXEL)), columns="id,z,y,x,size")
    assert_allclose(cells.positions[:, ::-1], CENTRES * [0.2, 0.5, 2])


def test_a_moving_stage_moves_the_cells(ome):
    path = ome((MOVIE, "TYX", VOXEL | {"Plane": stage("Y", [10, 12, 15])}))
    assert_allclose(cbm.read_tracks(path).positions[:, 0, 1], [11.75, 13.75, 16.75])
    path = ome((MOVIE, "TYX", VOXEL | {"Plane": {"PositionY": [10, 12, 15]}}))
    with pytest.warns(cbm.SimulationWarning, match="stage moves"):
        assert_allclose(cbm.read_tracks(path).positions[:, 0, 1], 1.75)


@pytest.mark.parametrize(
    ("timing", "ts", "unit"),
    [
        ({}, [0, 1, 2], ""),
        ({"TimeIncrement": 30}, [0, 30, 60], "seconds"),
        ({"TimeIncrement": 5, "TimeIncrementUnit": "min"}, [0, 5, 10], "minutes"),
        ({"TimeIncrement": 500, "TimeIncrementUnit": "ms"}, [0, 0.5, 1], "seconds"),
        ({"TimeIncrement": 30, "Plane": {"DeltaT": [2, 33, 92]}}, [0, 31, 90], "seconds"),
        ({"TimeIncrement": 30, "Plane": {"DeltaT": [0, 0, 0]}}, [0, 30, 60], "seconds"),
        ({"Plane": {"DeltaT": [0, 90, 2], "DeltaTUnit": ["h", "min", "h"]}}, [0, 1.5, 2], "hours"),
    ],
)
def test_ome_times(ome, timing, ts, unit):
    path = ome((MOVIE, "TYX", VOXEL | timing))
    tracks = cbm.read_tracks(path)
    assert_allclose(tracks.ts, ts)
    assert tracks.units == cbm.Units("µm", unit)
    assert cbm.read_tracks(path, interval=2).ts.tolist() == [0, 2, 4]
    assert len(cbm.read_cells(path, frame=2)) == 2


def test_a_file_for_each_frame_has_its_number_and_its_time(ome, tmp_path):
    for number, time in ((1, 10), (2, 45)):
        ome((MOVIE[0], "YX", {"Plane": {"DeltaT": [time]}}), name=f"t{number}.ome.tif")
    tracks = cbm.read_tracks(tmp_path)
    assert tracks.ts.tolist() == [0, 35] and tracks.units == cbm.Units("pixels", "seconds")
    assert len(cbm.read_cells(tmp_path, frame=2)) == 2


@pytest.mark.parametrize(
    ("calibration", "voxel"),
    [
        ({"resolution": (4, 2), "spacing": 3, "unit": "micron"}, [0.25, 0.5, 3]),
        (
            {"resolution": (4, 4), "unit": "\\u00B5m", "spacing": 300, "zunit": "nm"},
            [0.25, 0.25, 0.3],
        ),
        ({"resolution": (4000, 4000), "unit": "mm", "spacing": 0.002}, [0.25, 0.25, 2]),
        ({"resolution": (4e4, 4e4), "unit_of_tiff": "centimeter", "unit": "um"}, [0.25, 0.25, 1]),
        ({"unit": "pixel", "spacing": 3}, [1, 1, 3]),
        ({"resolution": (72, 72), "unit": "inch"}, [1, 1, 1]),
    ],
)
def test_imagejs_voxels(imagej, calibration, voxel):
    cells = cbm.read_cells(imagej(STACK, axes="ZYX", **calibration))
    assert_allclose(cells.positions, CENTRES * voxel)


def test_imagejs_frame_interval(imagej, tmp_path):
    tracks = cbm.read_tracks(imagej(MOVIE, axes="TYX", finterval=30))
    assert tracks.ts.tolist() == [0, 30, 60] and tracks.units == cbm.Units("pixels", "seconds")
    (tmp_path / "frames").mkdir()
    for number in (0, 1, 3):
        imagej(MOVIE[0], f"frames/t{number}.tif", finterval=2.5, tunit="min", unit="um")
    tracks = cbm.read_tracks(tmp_path / "frames")
    assert tracks.ts.tolist() == [0, 2.5, 7.5] and tracks.units == cbm.Units("µm", "minutes")
    imagej(MOVIE[0], "frames/t2.tif")
    with pytest.raises(ValueError, match="t2.tif: it lacks the size of a voxel"):
        cbm.read_tracks(tmp_path / "frames")


def test_a_3d_folder_of_the_cell_tracking_challenge_gives_no_warning(tmp_path):
    for number in range(3):
        tifffile.imwrite(tmp_path / f"man_track00{number}.tif", STACK)
    (tmp_path / "man_track.txt").write_text("1 0 2 0\n2 0 2 0\n")
    assert_allclose(cbm.read_tracks(tmp_path, scale=(1, 1, 5)).positions, [CENTRES * [1, 1, 5]] * 3)


@pytest.fixture
def geff(tmp_path):
    def geff(axes, times=(0, 1), **about):
        """One cell in two frames. In the order of the axes after time, it is at 1, 2 and 3."""
        graph = zarr.open_group(tmp_path / "tracks.geff", mode="w")
        axes = [{"name": name} | entry for name, entry in axes.items()]
        graph.attrs["geff"] = {"directed": True, "axes": axes, **about}
        graph["nodes/ids"] = np.array([0, 1])
        graph["edges/ids"] = np.array([[0, 1]])
        for k, axis in enumerate(axes):
            graph[f"nodes/props/{axis['name']}/values"] = np.array([k, k] if k else times)
        if "sphere" in about:
            graph["nodes/props/r/values"] = np.array([4.0, 4.0])
        return tmp_path / "tracks.geff"

    return geff


MICRONS = {"unit": "micrometer"}


@pytest.mark.parametrize(
    ("axes", "position", "interval"),
    [
        ({"t": {"scale": 3}, "z": {"scale": 5}, "y": {"offset": 7}, "x": {}}, [3, 9, 5], 3),
        ({"t": {}, "depth": {"scale": 5}, "x": {"type": "space"}, "y": {}}, [2, 3, 5], 1),
        ({"a": {"unit": "second"}, "b": {}, "c": {"unit": "pixel"}}, [2, 1], 1),
        ({"t": {}, "channel": {}, "y": {}, "x": {}}, [3, 2], 1),
        ({"t": {}, "z": {"unit": "millimeter"}, "y": MICRONS, "x": MICRONS}, [3, 2, 1000], 1),
        (
            {
                "t": {},
                "y": {"unit": "pixel", "scale": 500, "scaled_unit": "nanometer"},
                "x": MICRONS,
            },
            [2, 0.5],
            1,
        ),
    ],
)
def test_geff_axes_with_or_without_a_type(geff, axes, position, interval):
    tracks = cbm.read_tracks(geff(axes), dimension=len(position))
    assert_allclose(tracks.positions[0, 0], position)
    assert tracks.ts.tolist() == [0, interval]


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_geff_affine_moves_the_cells_and_scales_their_spheres(geff, wrapped):
    matrix = [[10, 0, 0, 0], [0, 0, -2, 100], [0, 2, 0, 0], [0, 0, 0, 1]]
    axes = {"t": {}, "y": {"unit": "pixel"}, "x": {"unit": "pixel"}}
    tracks = cbm.read_tracks(
        geff(axes, sphere="r", affine={"matrix": matrix} if wrapped else matrix)
    )
    assert_allclose(tracks.positions[0, 0], [2, 96])
    assert_allclose(tracks.cells.radius, 8)
    assert tracks.ts.tolist() == [0, 10] and tracks.units.length == ""


def test_whole_times_of_geff_are_not_frames(geff):
    path = geff({"t": {"type": "time", "unit": "second"}, "x": {}}, times=(30, 60))
    assert cbm.read_tracks(path, interval=0.5).ts.tolist() == [0, 0.5]


def test_what_geff_leaves_unclear_is_said(geff):
    with pytest.raises(ValueError, match="x in micrometer, y in pixels"):
        cbm.read_tracks(geff({"t": {}, "y": {"unit": "pixel"}, "x": MICRONS}))
    with pytest.raises(ValueError, match="affine has the shape"):
        cbm.read_tracks(geff({"t": {}, "x": {}}, affine=[[1, 0], [0, 1]]))
    with pytest.warns(cbm.SimulationWarning, match="'radius' has no clear unit"):
        cbm.read_tracks(geff({"t": {}, "y": {"unit": "nanometer"}, "x": MICRONS}, sphere="r"))
    with pytest.warns(cbm.SimulationWarning, match="may be space or time"):
        tracks = cbm.read_tracks(geff({"a": {"scale": 4}, "x": {}}), columns={"time": "a"})
    assert tracks.ts.tolist() == [0, 4]


def test_a_tables_axes_are_read_in_the_unit_of_x():
    table = {"x (µm)": [0, 1], "y": [0, 2], "z (nm)": [0, 3000]}
    for scale in (1, (1, 1, 0.001)):
        assert_allclose(cbm.read_cells(table, scale=scale).positions[1], [1, 2, 3])


def test_units_that_do_not_go_together_are_refused(tmp_path):
    with pytest.raises(ValueError, match="x in µm, z in pixels"):
        cbm.read_cells({"x (µm)": [0, 1], "y": [0, 2], "z (px)": [0, 3]})
    with pytest.raises(ValueError, match="'Pixel count' counts pixels"):
        cbm.read_cells({"x (µm)": [0, 9], "y (µm)": [0, 2], "Pixel count": [50, 60]})
    for number, unit in enumerate(("mm", "um")):
        (tmp_path / f"t{number}.csv").write_text(f"id,x ({unit})\n1,2\n")
    with pytest.raises(ValueError, match="mm and µm"):
        cbm.read_tracks(tmp_path)
