"""Files that are no table of text, each written here by its own library."""

import bz2
import gzip
import lzma
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from known import shared
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from scipy.io import savemat

import jaxcbm as cbm

pytestmark = pytest.mark.filterwarnings("ignore:.*typically")

XYZ = np.array([[1.5, 2.0, 0.5], [9.0, 3.25, 1.0], [4.0, 11.0, 2.5]])
TABLE = pd.DataFrame(XYZ, columns=list("xyz")).assign(type=["a", "b", "a"], radius=[4, 5, 3])
# A cell that divides after the second frame: id, frame, x, y.
SPOTS = np.array([[7, 0, 1, 5], [8, 1, 2, 5], [3, 2, 0, 6], [4, 2, 4, 4]])
EDGES = [[7, 8], [8, 3], [8, 4]]
PATHS = [[1, np.nan, np.nan], [2, np.nan, np.nan], [np.nan, 0, 4]]


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compressed_tables(read, packer):
    packed = packer.compress(TABLE.to_csv().encode("utf-16"))
    assert_array_equal(read(packed).positions, XYZ)
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read(packed[:-20])


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow_tables(tmp_path, kind, monkeypatch):
    getattr(TABLE.astype({"type": "category"}), f"to_{kind}")(tmp_path / "cells")
    cells = cbm.read_cells(tmp_path / "cells")
    assert_array_equal(cells.positions, XYZ)
    assert cells.type_names == ("a", "b") and cells.radius.tolist() == [4, 5, 3]
    monkeypatch.setitem(sys.modules, "pyarrow.dataset", None)
    with pytest.raises(ValueError, match="`formats` extra"):
        cbm.read_cells(tmp_path / "cells")


def test_trackmates_xml_leaves_out_what_the_user_filtered(read):
    spots = "".join(
        f'<SpotsInFrame frame="{t}"><Spot ID="{k}" POSITION_X="{x}" POSITION_Y="{y}" '
        f'POSITION_Z="0" POSITION_T="{30 * t}" RADIUS="2" VISIBILITY="{k != 30:d}"/></SpotsInFrame>'
        # 20 and 21 are a filtered track, 30 is a filtered spot, and 40 is in no track.
        for k, t, x, y in [
            *SPOTS.tolist(),
            (20, 0, 9, 9),
            (21, 1, 9, 9),
            (30, 1, 7, 7),
            (40, 1, 6, 5),
        ]
    )
    tracks = "".join(
        f'<Track TRACK_ID="{k}">'
        + "".join(f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}"/>' for a, b in edges)
        + "</Track>"
        for k, edges in enumerate([EDGES, [(20, 21)]])
    )
    text = (
        f'<TrackMate version="7"><Model spatialunits="micron" timeunits="sec"><AllSpots>{spots}'
        f'</AllSpots><AllTracks>{tracks}</AllTracks><FilteredTracks><TrackID TRACK_ID="0"/>'
        "</FilteredTracks></Model></TrackMate>"
    )
    with pytest.warns(cbm.SimulationWarning, match="1 spots belong to no track"):
        found = read(text, reader=cbm.read_tracks)
    assert_array_equal(found.positions[..., 0], PATHS)
    assert found.parents.tolist() == [-1, 0, 0] and found.ts.tolist() == [0, 30, 60]
    assert found.units == cbm.Units("µm", "seconds")
    assert read(text, frame=1).positions.tolist() == [[2, 5], [6, 5]]
    simple = '<Tracks frameInterval="2"><particle><detection t="0" x="1" y="2" z="0"/>'
    simple += '<detection t="3" x="2" y="2" z="0"/></particle></Tracks>'
    assert read(simple, reader=cbm.read_tracks).ts.tolist() == [0, 6]


def test_trackmates_table_of_all_spots_leaves_out_filtered_tracks(read):
    text = "ID,TRACK_ID,TRACK_VISIBLE,QUALITY,POSITION_X\n1,0,1,9,0\n2,1,0,9,1\n3,ø,0,9,2\n"
    with pytest.warns(cbm.SimulationWarning, match="1 of its rows are in tracks that were filt"):
        assert read(text)["file_id"].tolist() == [1, 3]


@pytest.mark.parametrize("version", [2, 3])
def test_geff_with_scaled_axes(tmp_path, version):
    graph = zarr.open_group(tmp_path / "tracks.geff", mode="w", zarr_format=version)
    space = [{"name": name, "type": "space", "scale": 0.5} for name in ("row", "column")]
    axes = [{"name": "t", "type": "time", "scale": 10, "scaled_unit": "minute"}, *space]
    graph.attrs["geff"] = {"directed": True, "axes": axes, "sphere": "extent"}
    graph["nodes/ids"] = SPOTS[:, 0]
    graph["edges/ids"] = np.array(EDGES)
    for name, values in zip(("t", "column", "row"), SPOTS.T[1:], strict=True):
        graph[f"nodes/props/{name}/values"] = values
    graph["nodes/props/extent/values"] = np.full(4, 3.0)
    tracks = cbm.read_tracks(tmp_path / "tracks.geff")
    assert_array_equal(2 * tracks.positions[..., 0], PATHS)
    assert tracks.parents.tolist() == [-1, 0, 0] and tracks.ts.tolist() == [0, 10, 20]
    assert tracks.cells.radius.tolist() == [1.5] and tracks.units.time == "minutes"


def blobs(centres, labels, shape=(30, 40)):
    image = np.zeros(shape, np.uint16)
    for centre, label in zip(centres, labels, strict=True):
        squares = ((np.moveaxis(np.indices(shape), 0, -1) - centre) ** 2).sum(-1)
        image[squares < 12] = label
    return image


def test_label_images_give_centres_and_sizes(tmp_path):
    flat = blobs([(5.3, 30), (20, 8.6)], [300, 2])
    tifffile.imwrite(tmp_path / "flat.tif", flat, compression="lzw")
    Image.fromarray(flat).save(tmp_path / "flat.png")
    centres = np.array(ndimage.center_of_mass(flat > 0, flat, [2, 300]))[:, ::-1]
    for source in (tmp_path / "flat.tif", tmp_path / "flat.png", flat):
        cells = cbm.read_cells(source, scale=2)
        assert_allclose(cells.positions, 2 * centres)
        assert_allclose(np.pi * cells.radius**2, [4 * (flat == k).sum() for k in (2, 300)])
        assert cells["file_id"].tolist() == [2, 300]
    solid = blobs([(4, 5, 30), (5, 20, 8)], [1, 2], (10, 30, 40))
    tifffile.imwrite(tmp_path / "solid.tif", solid, imagej=True, metadata={"axes": "ZYX"})
    cells = cbm.read_cells(tmp_path / "solid.tif", scale=(1, 1, 3))
    assert_allclose(cells.positions, [[30, 5, 12], [8, 20, 15]])
    assert_allclose(4 / 3 * np.pi * cells.radius**3, 3 * (solid == 1).sum())
    tifffile.imwrite(
        tmp_path / "movie.tif", np.stack([flat, flat]), imagej=True, metadata={"axes": "TYX"}
    )
    with pytest.raises(ValueError, match="2 frames"):
        cbm.read_cells(tmp_path / "movie.tif")
    tifffile.imwrite(tmp_path / "bare.tif", solid)
    with pytest.warns(cbm.SimulationWarning, match="slices or frames"):
        cbm.read_cells(tmp_path / "bare.tif")


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (blobs([(5, 30), (20, 8)], [255, 255]), "a mask, whose 2 objects"),
        (np.random.default_rng(0).poisson(50, (60, 60)).astype(np.uint8), "intensities"),
        (np.random.default_rng(0).random((9, 9)), "other values than labels"),
        (blobs([(5, 30), (20, 8)], [1, 2]) + 1, "background seems to be 1"),
        (np.ones((9, 9, 3), np.uint8), "colours"),
    ],
)
def test_other_pictures_are_refused(tmp_path, image, message):
    tifffile.imwrite(tmp_path / "picture.tif", image)
    with pytest.raises(ValueError, match=message):
        cbm.read_cells(tmp_path / "picture.tif")


def test_a_folder_of_the_cell_tracking_challenge(tmp_path):
    frames = {8: [(15, 20)], 9: [(15, 21)], 11: [(15, 15), (15, 26)]}
    for frame, centres in frames.items():
        labels = [1] if frame < 11 else [2, 3]
        tifffile.imwrite(tmp_path / f"mask{frame}.tif", blobs(centres, labels))
    (tmp_path / "res_track.txt").write_text("1 8 9 0\n2 11 11 1\n3 11 11 1\n")
    tracks = cbm.read_tracks(tmp_path)
    assert tracks.ts.tolist() == [0, 1, 3] and tracks.parents.tolist() == [-1, 0, 0]
    assert cbm.read_cells(tmp_path, frame=11).positions.tolist() == [[15, 15], [26, 15]]


@pytest.mark.parametrize("names", [("P2", "C", "P3"), ("", "", "")])
def test_starrynites_folder_by_names_or_by_links(tmp_path, names):
    mother, one, other = names
    frames = {
        9: [(0, -1, 50, ""), (1, -1, 1, mother)],
        10: [(1, 2, 2, mother)],
        11: [(1, 1, 0, one), (0, -1, 50, ""), (1, 1, 4, other)],
    }
    for frame, nuclei in frames.items():
        (tmp_path / f"t{frame:03d}-nuclei").write_text(
            "".join(
                f"{k}, {valid}, {before}, -1, -1, {x}, 5, {frame}.0, 8, {name}, 9, 0, 0, 0, , 0, \n"
                for k, (valid, before, x, name) in enumerate(nuclei, 1)
            )
        )
    with pytest.warns(cbm.SimulationWarning, match="2 of its rows are not flagged as valid"):
        tracks = cbm.read_tracks(tmp_path)
    assert_array_equal(tracks.positions[..., 0], PATHS)
    assert tracks.parents.tolist() == [-1, 0, 0] and tracks.cells.radius.tolist() == [4]


@pytest.mark.filterwarnings("ignore:.*flagged as valid")
def test_the_real_lineages():
    worm = cbm.read_tracks(shared("data/worm"))
    assert worm.positions.shape[::2] == (91, 3) and worm.divisions == 152 - 15
    assert (worm.parents[15:] >= 0).all()
    assert worm.ids[worm.parents[list(worm.ids).index("Z2")]] == "P4"
    assert cbm.read_tracks(shared("data/hela_tracks.csv")).divisions == 61


def test_physicells_output(tmp_path):
    for k in range(2):
        matrix = np.vstack([[5, 6, 9], (XYZ + k).T, [2494] * 3, [0, 1, 0], np.zeros((20, 3))])
        savemat(tmp_path / f"output0000000{k}_cells.mat", {"cells": matrix}, format="4")
    assert cbm.read_cells(tmp_path / "output00000000_cells.mat").type.tolist() == [0, 1, 0]
    for k in range(2):
        (tmp_path / f"output0000000{k}.xml").write_text(
            f'<?xml version="1.0"?><MultiCellDS><current_time units="min">{60 * k}</current_time>'
            '<simplified_data><cell_types><type ID="0">tumor</type><type ID="1">T</type>'
            f"</cell_types><filename>output0000000{k}_cells.mat</filename></simplified_data>"
            "</MultiCellDS>"
        )
    for name in ("output00000001.xml", "output00000001_cells.mat"):
        cells = cbm.read_cells(tmp_path / name)
        assert_array_equal(cells.positions, XYZ + 1)
        assert cells.type_names == ("tumor", "T") and abs(cells.radius[0] - 8.4127) < 1e-3
    tracks = cbm.read_tracks(tmp_path)
    assert tracks.ts.tolist() == [0, 60] and tracks.ids.tolist() == [5, 6, 9]
    savemat(tmp_path / "mine.mat", {"cells": np.random.default_rng(0).random((9, 3))})
    with pytest.raises(ValueError, match="not PhysiCell's cells"):
        cbm.read_cells(tmp_path / "mine.mat")


def snapshot(folder, rows, legend="", matrix_name="cells"):
    """PhysiCell's output of three cells, with these rows of its matrix filled in."""
    matrix = np.vstack([[5, 6, 9], 3 * XYZ.T, [2494] * 3, np.zeros((25, 3))])
    for k, row in rows.items():
        matrix[k] = row
    savemat(folder / "final_cells.mat", {matrix_name: matrix}, format="4")
    (folder / "final.xml").write_text(
        f"<MultiCellDS><simplified_data>{legend}<filename>final_cells.mat</filename>"
        "</simplified_data></MultiCellDS>"
    )
    return folder / "final.xml"


def test_physicells_types_go_by_their_number_and_not_their_place(tmp_path):
    legend = '<cell_types><type ID="0" type="4">T</type><type ID="1" type="0">tumor</type>'
    cells = cbm.read_cells(snapshot(tmp_path, {5: [0, 0, 4]}, legend + "</cell_types>"))
    assert [cells.type_names[k] for k in cells.type] == ["tumor", "tumor", "T"]
    # In the matrix of BioFVM's agents, that row is a rate of secretion.
    agents = snapshot(tmp_path, {5: [0, 0, 4]}, matrix_name="basic_agents")
    assert cbm.read_cells(agents).type.tolist() == [0, 0, 0]


def test_physicells_dead_cells_are_dead(tmp_path):
    flag = '<labels><label index="26" size="1">dead</label></labels>'
    flagged = cbm.read_cells(snapshot(tmp_path, {26: [0, 1, 0]}, flag))
    assert flagged["dead"].tolist() == [False, True, False]
    with pytest.raises(ValueError, match="no row 99"):
        cbm.read_cells(snapshot(tmp_path, {}, flag.replace("26", "99")))
    snapshot(tmp_path, {7: [100, 14, 102]}).unlink()
    cells = cbm.read_cells(tmp_path / "final_cells.mat")
    assert cells["dead"].tolist() == [True, False, True]
    assert cbm.measure.count(cells, state="living") == 1


def test_the_dead_stay_dead_in_our_own_table(tmp_path):
    cbm.export.csv(cbm.Cells([[0.0], [1.0]], state={"dead": [False, True]}), tmp_path / "own.csv")
    assert cbm.read_cells(tmp_path / "own.csv")["dead"].tolist() == [False, True]
    stained = {"x": [0, 1], "PI": ["yes", "no"]}
    assert cbm.read_cells(stained, columns={"dead": "PI"})["dead"].tolist() == [True, False]


def test_chastes_output(read, tmp_path):
    nodes = "0\t0 0 1 0 \n0.5\t0 0.1 1 0 2 0 \n"
    (tmp_path / "results.vizcelltypes").write_text("0\t1 2 \n0.5\t1 2 2 \n")
    cells = read(nodes, "results.viznodes", dimension=2, frame=0.5)
    assert cells.positions.tolist() == [[0, 0.1], [1, 0], [2, 0]] and cells.type.tolist() == [
        1,
        2,
        2,
    ]
    for dimension, message in ((None, "Give dimension="), (3, "4 numbers, but a cell in 3D")):
        with pytest.raises(ValueError, match=message):
            read(nodes, "results.viznodes", dimension=dimension)
    (tmp_path / "loggedcell.dat").write_text("0\t 7 0 0 0 9 1 1 0\n1\t 9 0 1.5 0\n")
    tracks = cbm.read_tracks(tmp_path, dimension=2)
    assert tracks.ids.tolist() == [7, 9] and tracks.positions[1, 1].tolist() == [1.5, 0]


@pytest.mark.parametrize("encoding", ["ascii", "binary_big_endian"])
def test_a_ply_graph(read, encoding):
    header = f"ply\nformat {encoding} 1.0\nelement vertex 3\n"
    header += "".join(f"property float {axis}\n" for axis in "xyz")
    text = "".join(f"{x} {y} {z}\n" for x, y, z in XYZ).encode()
    body = text if encoding == "ascii" else XYZ.astype(">f4").tobytes()
    assert_array_equal(read(f"{header}end_header\n".encode() + body).positions, XYZ)
    with pytest.raises(ValueError, match="vertices are no cells"):
        read(f"{header}element face 1\nend_header\n".encode() + body)
    with pytest.raises(ValueError, match="not a readable PLY"):
        read(f"{header}end_header\n".encode() + body[:-14])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<?xml version="1.0"?>\n<OME a="1,5">\n<b c="1,2,3"/></OME>', "XML of the kind <OME>"),
        ("<!DOCTYPE html><html><p>1,2</html>", "web page"),
        ('{"x": [1, 2], "y": [3, 4]}', "JSON"),
        (b"\x89HDF\r\n\x1a\n\0\0", "HDF5"),
        (pickle.dumps([1, 2]), "pickle"),
        (gzip.compress(b"%PDF-1.7", mtime=0), "PDF"),
    ],
)
def test_anything_else_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_archive_and_an_empty_folder_are_named(tmp_path):
    with pytest.raises(ValueError, match="folder without tables"):
        cbm.read_cells(tmp_path)
    with zipfile.ZipFile(tmp_path / "embryo.zip", "w") as archive:
        archive.writestr("nuclei/t001-nuclei", "")
    with pytest.raises(ValueError, match="zip archive with nuclei/t001-nuclei"):
        cbm.read_cells(tmp_path / "embryo.zip")
