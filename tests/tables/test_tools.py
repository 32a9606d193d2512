"""The tables of imaging tools, and what tells their rows apart."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from known import SHARED, shared
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm

XY = np.array([[3.5, 4.25], [12.0, 5.5], [7.25, 13.0]])
RADII = np.array([4.0, 5.0, 3.0])
CLASSES = ["T", "B", "T"]


def rows(template, shift=0):
    return "".join(
        template.format(x=x + shift, y=y, r=r, a=np.pi * r * r, n=k + 1, c=CLASSES[k]) + "\n"
        for k, ((x, y), r) in enumerate(zip(XY, RADII, strict=True))
    )


FLAT = {
    "CellProfiler": "ImageNumber,ObjectNumber,AreaShape_Area,AreaShape_Center_X,AreaShape_Center_Y,"
    "Location_Center_X,Location_Center_Y,Location_Center_Z\n" + rows("1,{n},{a},0,0,{x},{y},1"),
    "CellProfiler, two rows": "Image,Nuclei,Nuclei,Nuclei\n"
    "ImageNumber,AreaShape_Area,Location_Center_X,Location_Center_Y\n" + rows("1,{a},{x},{y}"),
    "Fiji": " ,Label,%Area,Area,X,Y,XM,YM\n" + rows("{n},a.tif:{n},100,{a},{x},{y},0,0"),
    "QuPath": "Image\tClassification\tParent\tROI\tCentroid X µm\tCentroid Y µm\t"
    "Nucleus: Area µm^2\tCell: Area µm^2\n" + rows("a\t{c}\tTumor\tPolygon\t{x}\t{y}\t1\t{a}"),
    "Mastodon": "Label,ID,Spot frame,Spot position,Spot position,Spot position,Spot radius\n"
    ",,,X,Y,Z,\n,,,(um),(um),(um),(um)\n" + rows("{n},{n},4,{x},{y},2.5,{r}"),
    "merged cells": "Radius,Position,,Velocity,\n(µm),X,Y,X,Y\n" + rows("{r},{x},{y},9,9"),
    "ilastik": "object_id,Predicted Class,Center of the object_0,Center of the object_1,"
    "Size in pixels\n" + rows("{n},{c},{x},{y},{a}"),
    "Xenium": "cell_id,x_centroid,y_centroid,nucleus_area,cell_area\n"
    + rows("a-{n},{x},{y},1,{a}"),
    "CosMx": "fov,CenterX_local_px,CenterY_local_px,CenterX_global_px,CenterY_global_px,Area\n"
    + rows("1,0,0,{x},{y},{a}"),
    "CellProfiler with related objects": "Mean_Spots_Location_Center_X,Mean_Spots_AreaShape_Area,"
    "Location_Center_X,Location_Center_Y,AreaShape_Area\n" + rows("0,1,{x},{y},{a}"),
    "Imaris cells": "Cell Position X,Cell Position Y,Cell Position Z,Unit,Radius\n"
    + rows("{x},{y},1,um,{r}"),
    "a title as wide as the table": "Nuclei,,\nradius,x,y\n" + rows("{r},{x},{y}"),
    "row numbers last": "X,Y,Area（pixels）, \n" + rows("{x},{y},{a},{n}"),
    "MATLAB": "Area,Centroid_1,Centroid_2\n" + rows("{a},{x},{y}"),
    "a region is no image": "x,y,r,valid,section\n"
    + rows("{x},{y},{r},maybe,{c}").replace(",T", ",t"),
    "scikit-image": "label,area,centroid-0,centroid-1\n" + rows("{n},{a},{y},{x}"),
    "the same column twice": "x,y,radius,Centroid X\n" + rows("{x},{y},{r},{x}"),
    "a change is no position": "Δx,Δy,x,y,radius\n" + rows("1,1,{x},{y},{r}"),
}


@pytest.mark.parametrize("tool", FLAT)
@pytest.mark.parametrize("through_pandas", [False, True])
def test_a_tools_table_gives_positions_sizes_and_classes(read, tmp_path, tool, through_pandas):
    cells = read(FLAT[tool])
    if through_pandas:
        cells = cbm.read_cells(
            pd.read_csv(tmp_path / "cells.csv", sep="\t" if "\t" in FLAT[tool] else ",")
        )
    assert_allclose(cells.positions, XY)
    assert_allclose(cells.radius, RADII)
    assert cells.type_names == (("T", "B") if ",T," in FLAT[tool].replace("\t", ",") else ())


@pytest.mark.parametrize(
    "name", ["ImageNumber", "Slice", "Spot frame", "Time index", "EmbryoID", "Well"]
)
def test_images_are_not_piled_up_and_one_can_be_chosen(read, name):
    text = f"{name},x,y,radius\n" + rows("1,{x},{y},{r}") + rows("2,{x},{y},{r}", 1)
    with pytest.raises(ValueError, match=f"'{name}'.*(frame|select)="):
        read(text)
    for choice in ({"frame": 2}, {"select": {name: 2}}, {"select": f"{name}=2:"}):
        assert_allclose(read(text, **choice).positions, XY + [1, 0])
    with pytest.raises(ValueError, match=f"no row has {name} = 3. It holds 1, 2"):
        read(text, select={name: 3})


def test_other_things_that_tell_images_apart(read):
    imaris = "Position X,Position Y,Position Z,Unit,Birth [s],Death [s],ID\n"
    imaris += rows("{x},{y},0,um,0,30.5,{n}") + rows("{x},{y},0,um,30.512345,61,1{n}", 1)
    with pytest.raises(ValueError, match="Birth"):
        read(imaris)
    assert_allclose(read(imaris, frame=30.5123, radius=4).positions, XY + [1, 0])
    with pytest.raises(ValueError, match="'Label' = 'a.tif', 'b.tif'"):
        read("Label,Mean,X,Y\n" + rows("a.tif:{n},1,{x},{y}") + rows("b.tif:{n},1,{x},{y}"))
    one = pd.DataFrame(XY, columns=["x", "y"])
    with pytest.raises(ValueError, match="'embryo' = 'a', 'b'"):
        cbm.read_cells(pd.concat({"a": one, "b": one}, names=["embryo"]))
    with pytest.warns(cbm.SimulationWarning, match="repeat an earlier 'id'"):
        read("id,x,y,r\n" + rows("{n},{x},{y},{r}") + rows("{n},{x},{y},{r}", 5))


def test_parts_of_one_tissue_are_read_together(read):
    assert len(read("fov,x,y,r\n" + rows("1,{x},{y},{r}") + rows("2,{x},{y},{r}", 20))) == 6
    assert len(read("slice,x,y,z,r\n" + rows("1,{x},{y},0,{r}") + rows("2,{x},{y},8,{r}"))) == 6
    pooled = "Sample,Class,x,y,r\n" + rows("a,{c},{x},{y},{r}") + rows("b,{c},{x},{y},{r}", 5)
    assert len(read(pooled, select={"sample": "all"})) == 6
    assert read(pooled, select="Sample=a,b,Class=B").positions[:, 0].tolist() == [12, 17]
    with pytest.raises(ValueError, match="Did you mean 'Sample'"):
        read(pooled, select={"Sampel": "a"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,centroid_x,centroid_y\n" + rows("{x},{y},1,1"), "could each be x"),
        ("Nucleus X,Nucleus Y,Cell X,Cell Y\n" + rows("{x},{y},1,1"), "could each be x"),
        ("x,y,x\n" + 300 * "1,2,1\n" + "1,2,3\n", "could each be x"),
        ("1 0 6 0\n2 0 2 0\n4 3 6 2\n7 3 5 2\n", "lineage file"),
        (" ,Label,Area,X,Y\n1,a:1-1:z1,9,0,0\n2,a:1-2:z2,9,0,0\n", "'a:z1', 'a:z2'"),
        ("index,shape-type,vertex-index,axis-0,axis-1\n0,line,0,1,1\n", "shapes' corners"),
        ("LABEL,SPOT_SOURCE_ID,SPOT_TARGET_ID\na,1,2\n", "table of links"),
        ("1,0,20,10\n1,1,21,11\n2,0,35,22\n2,1,36,23\n", "track,frame,y,x"),
        ("1,0,3,20,10\n1,1,4,21,11\n2,0,9,35,22\n2,1,9,36,23\n", "track,frame,z,y,x"),
        (rows("0,{y},{x}") + rows("1,{y}1,{x}", 1), "frame,y,x"),
        ("x (px),y (px),area (µm²)\n" + rows("{x},{y},{a}"), "pixels, but .* µm"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("d", [2, 3])
def test_a_lattice_without_a_header_is_not_taken_for_frames_or_tracks(d):
    grid = np.indices((3,) * d).reshape(d, -1).T
    typed = np.column_stack([grid, np.zeros((len(grid), 4 - d), int)])
    assert_array_equal(cbm.read_cells(typed).positions, grid)


def test_naparis_first_axis_may_be_time(read):
    text = "index,axis-0,axis-1,axis-2\n" + rows("{n},0,{y},{x}") + rows("{n},1,{y},{x}", 1)
    with pytest.warns(cbm.SimulationWarning, match="columns={'frame': 'axis-0'}"):
        assert read(text, radius=1).dimension == 3
    assert_allclose(read(text, columns={"frame": "axis-0"}, frame=0, radius=4).positions, XY)


def test_an_area_is_no_volume(read):
    plain = read("x,y,z,area\n" + rows("{x},{y},7,{a}"))
    assert plain.dimension == 3
    assert_allclose(plain.radius, RADII)
    with pytest.warns(cbm.SimulationWarning, match="cross-section"):
        assert_allclose(read("x,y,z,area\n" + rows("{x},{y},{n},{a}")).radius, RADII)
    imaris = "Position X,Position Y,Position Z,Unit,Area\n" + rows("{x},{y},{n},um,{a}")
    assert_allclose(read(imaris).radius, RADII / 2)
    voxels = read(
        "area,centroid-0,centroid-1,centroid-2\n" + rows("{a},{n}.5,{y},{x}"), scale=(1, 1, 4)
    )
    assert_allclose(4 / 3 * np.pi * voxels.radius**3, 4 * np.pi * RADII**2)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,r,valid\n" + rows("{x},{y},{r},true") + "9,9,1,false\n",
        "x,y,r,track\n" + rows("{x},{y},{r},{n}") + "9,9,1,-1\n",
        "x,y,r,track\n" + rows("{x},{y},{r},{n}") + ",,,7\n",
        "id,x,y,r\n" + rows("{n},{x},{y},{r}") + "Total:,9,9,1\n",
        "x,y,r\n" + rows("{x},{y},{r}") + "Sum (n=3),9,1\nStd. Dev.,1,1\n",
        " ,Label,Mean,X,Y,r\n" + rows("{n},,1,{x},{y},{r}") + "4,Mean,1,9,9,1\n5,SD,0,2,2,1\n",
        "Image,Object type,Centroid X,Centroid Y,r\na,Annotation,9,9,1\n"
        + rows("a,Cell,{x},{y},{r}"),
    ],
)
def test_rows_that_are_no_cells_are_left_out_with_a_note(read, tmp_path, text):
    with pytest.warns(cbm.SimulationWarning, match="left out"):
        assert_allclose(read(text).positions, XY)
    with pytest.warns(cbm.SimulationWarning, match="left out"):
        assert_allclose(cbm.read_cells(pd.read_csv(tmp_path / "cells.csv")).positions, XY)


@pytest.mark.parametrize("n", [195, 200, 205, 400])
def test_a_total_is_found_wherever_the_blocks_of_rows_end(read, n):
    text = "id,x,y\n" + "".join(f"{k},{k},0\n" for k in range(n)) + "Mean,1,1\nTotal,5,5\n"
    with pytest.warns(cbm.SimulationWarning, match=f"line {n + 2} on"):
        assert read(text).positions[:, 0].tolist() == list(range(n))


def test_a_data_frames_dicts():
    frame = pd.DataFrame(XY, columns=["x", "y"])
    for orient in ("dict", "list", "records", "series"):
        assert_array_equal(cbm.read_cells(frame.to_dict(orient), radius=4).positions, XY)


def test_physicells_short_skip(read):
    cells = read("x,y,z,type,volume\n0,0,0,s,s\n16,0,0,b,2494\n30,0,0,b,S\n", radius=5)
    assert_allclose(cells.radius, [5, 8.4127, 5], 1e-4)
    assert cells.type_names == ("s", "b")


EXPECTED = SHARED / "inputs/expected.json"


def same_cells(cells, right):
    assert_allclose(cells.positions, right["positions"])
    if "radius" in right:
        assert_allclose(cells.radius, right["radius"], 1e-4)
    if "ids" in right:
        assert cells["file_id"].tolist() == right["ids"]
    if "types" in right:
        assert [(cells.type_names or range(9))[k] for k in cells.type.tolist()] == right["types"]


def same_tracks(tracks, right):
    assert tracks.ts.tolist() == right["ts"]
    paths = right.get("positions_by_cell") or right["positions_by_track"]
    names = []
    for path in tracks.positions.transpose(1, 0, 2):
        listed = [None if np.isnan(x[0]) else x.tolist() for x in path]
        names += [name for name in paths if paths[name] == listed]
    assert sorted(names) == sorted(paths)
    parents = {names[k]: names[p] for k, p in enumerate(tracks.parents) if p >= 0}
    assert parents == {name: str(mother) for name, mother in right.get("parents", {}).items()}
    assert tracks.ids.tolist() == right.get("ids", tracks.ids.tolist())
    if "radius" in right:
        assert_allclose(tracks.cells.radius, right["radius"], 1e-4)


@pytest.mark.parametrize("name", json.loads(EXPECTED.read_text()) if EXPECTED.exists() else [])
def test_the_shared_inputs_give_their_right_values(name, monkeypatch):
    monkeypatch.chdir(shared("inputs"))
    warnings.simplefilter("ignore", cbm.SimulationWarning)
    case = json.loads(EXPECTED.read_text())[name]
    right = case["right"]

    def call(more=""):
        return eval(f"{case['call'].replace(', frame=0', '')[:-1]}, {more})")

    if "ts" in right:
        same_tracks(call(), right)
    elif "positions" in right:
        same_cells(call(), right)
    elif "by_specimen" in right:
        with pytest.raises(ValueError, match="EmbryoID"):
            call()
        for specimen, positions in right["by_specimen"].items():
            same_cells(call(f"select='EmbryoID={specimen}'"), {"positions": positions})
    elif "parents" in right:
        with pytest.raises(ValueError, match="holds no positions"):
            call()
    else:
        remedy = "columns='frame=axis-0'" * name.startswith("napari")
        with pytest.raises(ValueError, match="frame="):
            call(remedy)
        for frame, own in right["frames"].items():
            own = own if isinstance(own, dict) else {"positions": own}
            same_cells(call(f"frame={frame}, {remedy}"), own)
