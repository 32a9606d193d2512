import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import CUBIC, shared
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._tables import array_columns, labels, text_columns
from jaxcbm._tables.series import read_series
from jaxcbm._tables.table import Table
from jaxcbm._tables.text_rows import SAMPLE

XYZ = np.array([[0.5, -1.25, 2.0], [1.5, -1.0, 2.25], [0.75, 0.0, 2.5]])
NAMES = ["tumor cell", "T", "tumor cell"]


def rows(template, points=XYZ):
    return "".join(
        template.format(x=x, y=y, z=z, k=k, n=k + 1, name=NAMES[k]) + "\n"
        for k, (x, y, z) in enumerate(points)
    )


PLAIN = "x,y,z\n" + rows("{x},{y},{z}")
TRACKMATE = "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME,RADIUS\n"
TRACKMATE_EXTRA = """Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,Radius
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,R
,,,(quality),(µm),(µm),(µm),(sec),,(µm)
"""
SPOTS = rows("ID{k},{k},{k},9.5,{x},{y},{z},0.0,0,0.5")
LAYOUTS = {
    "plain": PLAIN,
    "no header": rows("{x},{y},{z}"),
    "tabs": PLAIN.replace(",", "\t"),
    "whitespace": "# x y z\n" + rows("  {x}   {y} {z:e}"),
    "whitespace with units": "x (µm) y (µm) z (µm)\n" + rows("{x} {y} {z}"),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-le"),
    "code page": ("X (µm),Y [µm],Z_um\n" + rows("{x},{y},{z}")).encode("cp1252"),
    "old Mac": PLAIN.replace("\n", "\r"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "x,y,z\n" + rows('"{x}","{y}","{z}"').replace(".", ","),
    "index and order": ",Z,x,Y\n" + rows("{k},{z},{x},{y}"),
    "R's row names": '"x" "y" "z"\n' + rows('"{n}" {x} {y} {z}'),
    "index without a header": rows("{n},{x},{y},{z}"),
    "titles and empty rows": "Experiment 7,,\n,,\nExported 2024-01-02\n\nx,y,z\n"
    + rows("{x},{y},{z}\n,,"),
    "PhysiCell 1": rows("{x},{y},{z},1.0e+00 \r"),
    "PhysiCell 2": "x,y,z,type,volume,cycle entry\n" + rows("{x},{y},{z},{name},skip"),
    "TrackMate": TRACKMATE + TRACKMATE_EXTRA + SPOTS,
    "old TrackMate": TRACKMATE + SPOTS,
    "Imaris": "\nPosition\n=====\n"
    "Position X,Position Y,Position Z,Unit,Category,Collection,Time,TrackID,ID,\n"
    + rows("{x},{y},{z},um,Spot,Position,1,100000000{k},{k},"),
    "napari": "index,axis-0,axis-1,axis-2\n" + rows("{k}.0,{z},{y},{x}"),
    "regionprops": "label,centroid-0,centroid-1,centroid-2\n" + rows("{n},{z},{y},{x}"),
    "Chaste": "# nodes\n3 3 0 1\n" + rows("{n} {x} {y} {z} 1 # boundary"),
    "tracks with a closing row": rows("{x},{y},{z},1,100{k}") + "0,0,0,0,0\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    assert_array_equal(read(LAYOUTS[layout]).positions, XYZ)


@given(
    points=st.lists(
        st.tuples(*[st.floats(-1e4, 1e4).filter(lambda v: v % 1)] * 3), min_size=1, max_size=5
    ),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    order=st.permutations([0, 1, 2]),
)
@pytest.mark.filterwarnings("ignore:.*typically")
def test_any_spelling_gives_the_same_numbers(tmp_path_factory, points, style, encoding, order):
    lines = [
        ["X", "Y", "Z"],
        *([repr(v).replace(".", style[1]) for v in point] for point in points),
    ]
    path = tmp_path_factory.mktemp("table") / "cells.txt"
    path.write_text(
        "".join(style[0].join(line[k] for k in order) + "\n" for line in lines), encoding
    )
    assert_array_equal(cbm.read_cells(path).positions, points)


def test_workbooks_arrays_and_data_frames(tmp_path):
    frame = pd.DataFrame(XYZ, columns=["X (µm)", "Y (µm)", "Z (µm)"]).assign(
        type=NAMES, diameter=1.2
    )
    frame.to_excel(tmp_path / "cells.xlsx", startrow=2)
    np.save(tmp_path / "cells.npy", XYZ)
    for source in (tmp_path / "cells.npy", XYZ, frame, tmp_path / "cells.xlsx"):
        cells = cbm.read_cells(source)
        assert_array_equal(cells.positions, XYZ)
    assert cells.type_names == ("tumor cell", "T")
    assert cells.type.tolist() == [0, 1, 0]
    assert cells.radius[0] == 0.6


def structured(frame):
    return np.asarray(frame.to_records(index=False))


@pytest.mark.parametrize("form", ["frame", "nullable", "objects", "structured", "plain", "npy"])
def test_numbers_in_arrays_take_no_round_trip_through_text(form, monkeypatch, tmp_path):
    n = 10 * SAMPLE
    xyz = cbm.lattices.ball(n // 2, jitter=0.05).repeat(2, axis=0)
    frame = pd.DataFrame(xyz, columns=list("xyz"))
    frame = frame.assign(frame=np.arange(n) % 2, track=np.arange(n) // 2)
    labelled = frame.assign(type=3, fixed=1)
    np.save(tmp_path / "tracks.npy", frame.to_numpy())
    source = {
        "frame": labelled,
        "nullable": labelled.convert_dtypes(),
        "objects": labelled.astype(object),
        "structured": structured(labelled),
        "plain": frame.to_numpy(),
        "npy": tmp_path / "tracks.npy",
    }[form]
    written = []
    text_rows = array_columns._text_rows

    def counted(*args):
        for line, fields in text_rows(*args):
            written.append(line)
            yield line, fields

    def refuse(*args):
        pytest.fail("a column went through text")

    monkeypatch.setattr(array_columns, "_text_rows", counted)
    monkeypatch.setattr(text_columns, "_numbers", refuse)
    monkeypatch.setattr(labels, "_parsed_labels", refuse)
    monkeypatch.setattr(Table, "text", refuse)
    tracks = cbm.read_tracks(source)
    assert_array_equal(tracks.positions, [xyz[::2], xyz[1::2]])
    assert_array_equal(tracks.ids, np.arange(n // 2))
    assert max(written) <= SAMPLE  # only the rows that the layout is judged from


def test_a_float32_comes_through_as_its_exact_value():
    xyz = (XYZ + 0.1).astype(np.float32)
    frame = pd.DataFrame(xyz, columns=list("xyz"))
    for source in (xyz, frame, frame.astype("Float32"), structured(frame)):
        assert_array_equal(cbm.read_cells(source).positions, xyz.astype(float))


def test_a_data_frame_may_hold_numbers_as_text_among_gaps_and_comments():
    frame = pd.DataFrame(
        {
            "id": ["7", "# left out", None, None],
            "x": ["0,5", "9", None, "1,5"],
            "y": [0.125, 9, np.nan, 0.125],
            "type": [" a", "c", None, "b"],
            "fixed": [1, 1, np.nan, np.nan],
        }
    )
    cells = cbm.read_cells(frame)
    assert cells.positions.tolist() == [[0.5, 0.125], [1.5, 0.125]]
    assert cells["file_id"].tolist() == [7, -1]
    assert cells.type_names == ("a", "b")
    assert cells.fixed.tolist() == [True, False]


def test_a_trackmate_file_that_pandas_read_loses_its_rows_of_units():
    frame = pd.read_csv(io.StringIO(TRACKMATE + TRACKMATE_EXTRA + SPOTS))
    assert_array_equal(cbm.read_cells(frame).positions, XYZ)


def test_a_first_row_that_pandas_took_for_the_header_is_kept():
    cells = cbm.read_cells(pd.read_csv(io.StringIO(rows("{x},{y},{z},{n}"))))
    assert_array_equal(cells.positions, XYZ)
    assert cells.type.tolist() == [1, 2, 3]


def test_large_track_ids_with_gaps_stay_apart():
    big = 2**60
    frame = pd.DataFrame({"x": [0.0, 1, 0, 1, 5], "frame": [0, 0, 1, 1, 1]})
    frame["track"] = pd.array([big, big + 1, big, big + 1, None], "Int64")
    with pytest.warns(cbm.SimulationWarning, match="1 spots belong to no track"):
        assert cbm.read_tracks(frame).ids.tolist() == [str(big), str(big + 1)]


def test_tracks_join_across_a_text_file_and_an_array(tmp_path):
    (tmp_path / "0.csv").write_text("x,track\n0,4\n1,5\n")
    np.save(tmp_path / "1.npy", structured(pd.DataFrame({"x": [1.5, 0.5], "track": [5, 4]})))
    tracks = cbm.read_tracks([tmp_path / "0.csv", tmp_path / "1.npy"])
    assert tracks.ids.tolist() == [4, 5]
    assert tracks.positions[..., 0].tolist() == [[0, 1], [0.5, 1.5]]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.zeros(3), r"shape \(N, columns\), got \(3,\)"),
        (np.zeros((0, 3)), "empty"),
        (np.array([[0.5, 0], [1.5, np.nan]]), "line 2 has no finite value for y"),
        (np.full((2, 4), 0.5), "from line 1 has no header, and its 4 columns"),
        (pd.DataFrame({"x": [], "y": []}), "no cells"),
        (pd.DataFrame({"a": [0.5], "b": [0.5]}), "header in line 0"),
        (pd.DataFrame(XYZ, columns=list("xyx")), "could each be x"),
        (pd.DataFrame({"x": [0, None, 1], "y": [0, None, None]}), "line 3 has no finite value"),
        (pd.DataFrame({"x": [*range(300), "oops"]}), "line 301 has 'oops' for x"),
        (pd.DataFrame({"x": [0, 1], "type": [1, None]}), "line 2 has no type"),
        (pd.DataFrame({"x": [0, 1], "fixed": [1, 2]}), "line 2 must say true or false"),
    ],
)
def test_a_broken_array_or_data_frame_gets_row_and_cause(source, message):
    with pytest.raises(ValueError, match=f"^the table: .*{message}"):
        cbm.read_cells(source)


def test_named_columns_become_a_table():
    arrays = [np.array([4, 5]), np.array([1, 2], np.int8), np.array(["a", "b"])]
    table = read_series(dict(zip(["ID", "X (µm)", "class"], arrays, strict=True)), None, None).table
    assert table.lines.tolist() == [1, 2]
    assert table.columns["x"].dtype == float
    assert {name: column.tolist() for name, column in table.columns.items()} == {
        "x": [1, 2],
        "type": ["a", "b"],
        "id": [4, 5],
    }
    with pytest.raises(ValueError, match="differ in length"):
        cbm.read_cells({"x": np.zeros(2), "y": np.zeros(3)})


def test_sizes_ids_scale_and_flat_files(read):
    cells = read("id,x,y,z,type,volume\n7,0,0,0,a,2494\n9,16,0,0,b\n", radius=5.0)
    assert_allclose(cells.radius, [8.4127, 5], rtol=1e-4)
    assert cells.dimension == 2
    assert cells["file_id"].tolist() == [7, 9]
    assert cells.ids.tolist() == [0, 1]
    assert_array_equal(read(PLAIN, scale=(1, 1, 2)).positions, XYZ * [1, 1, 2])
    assert_array_equal(
        read("a,b,c\n" + rows("{y},9,{x}"), columns={"x": "c", "y": "a"}).positions, XYZ[:, :2]
    )


def test_micrometres_with_the_default_radius_are_pointed_out(read):
    text = "x,y\n0,0\n16,0\n32,0\n"
    with pytest.warns(cbm.SimulationWarning, match='"auto" for 8'):
        read(text)
    assert read(text, radius="auto").radius.tolist() == [8, 8, 8]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x,y,z\n", "no cells"),
        (PLAIN + "1,oops,3\n", "line 5 has 'oops' for y"),
        (PLAIN + "1,2\n", "line 5 has no finite value for z"),
        (PLAIN + "1,inf,3\n", "line 5 has no finite value for y"),
        (PLAIN + "1,5,2,5,3,5\n", "line 5 has 6 fields"),
        ("x\ty\n1,234\t5,678\n", "line 2 .* decimal="),
        ("x;y\n1,5;2,5\n1.5;2.5\n", "line 3 .* decimal="),
        ("a,b,c\n1,2,3\n", "line 1.* columns="),
        ("x,y,x\n1,2,3\n", "could each be x"),
        (rows("{k},{x},{y}"), "row number.* columns="),
        (rows("{x},{y},{z},0.5"), "4 columns .* columns="),
        ("x,y,frame\n0,0,0\n0,0,1\n", "2 frames.* frame="),
        ("x,y,radius\n0,0,1\n1,0,-1\n", "line 3 .* positive"),
        ("x,y,radius\n0,0,1\n1,0,\n", "line 3 .* radius="),
        ("x,y,type\n0,0,célula\n".encode("cp1252"), "line 2 .* encoding="),
        (b"\x1f\x8b\x08\0\0", "binary"),
        (b"PK\x03\x04 nothing", "not a readable .xlsx"),
    ],
)
def test_a_broken_or_ambiguous_file_gets_line_cause_and_option(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "#NV", "#¡VALOR!"])
@pytest.mark.parametrize("header", ["", "x,y,z\n"])
@pytest.mark.parametrize("row", [0, 2])
def test_a_spreadsheet_error_is_not_taken_for_a_comment(read, error, header, row):
    lines = rows("{x},{y},{z}").splitlines(keepends=True)
    lines.insert(row, f"{error},1.0,2.0\n")
    with pytest.raises(ValueError, match=f"line {row + 1 + bool(header)} has .* for x"):
        read(header + "".join(lines))
    assert_array_equal(read(header + "".join(lines).replace(error, "#0.5")).positions, XYZ)


@pytest.mark.parametrize("other", ["Tumör cell", "tumo\u0308r cell", "tumör\u00a0cell"])
def test_type_names_that_look_alike_are_kept_and_pointed_out(read, other):
    with pytest.warns(cbm.SimulationWarning, match="look alike"):
        cells = read(f"x,y,type\n0,0,tumör cell\n1,0,{other}\n")
    assert cells.type_names == ("tumör cell", other)


def test_a_field_may_span_lines(read):
    assert_array_equal(read("x,y,z,note\n" + rows('{x},{y},{z},"two\nlines"')).positions, XYZ)


def test_a_truncated_node_file_and_a_huge_file_are_refused(read, tmp_path):
    with pytest.raises(ValueError, match="announces 5 nodes, but 3"):
        read("5 3 0 0\n" + rows("{k} {x} {y} {z}"), "mesh.node")
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(9 * 10**9)  # sparse, so it takes no space
    with pytest.raises(ValueError, match="limit"):
        cbm.read_cells(tmp_path / "huge.csv")


def test_tracks_from_unsorted_frames_with_gaps(read):
    spots = [
        "a,1,5,1,2,0,0,30,1,.5",
        "b,2,,1,9,9,0,0,0,.5",
        "c,3,7,1,1,1,0,0,0,.5",
        "d,4,5,1,1,0,0,0,0,.5",
        "e,5,2,1,3,3,0,60,2,.5",
        "f,6,7,1,1,2,0,60,2,.5",
    ]
    text = TRACKMATE + TRACKMATE_EXTRA + "\n".join(spots)
    with pytest.warns(cbm.SimulationWarning, match="1 spots belong to no track"):
        tracks = read(text, reader=cbm.read_tracks)
    gap = [np.nan] * 2
    assert_array_equal(
        tracks.positions, [[[1, 0], [1, 1], gap], [[2, 0], gap, gap], [gap, [1, 2], [3, 3]]]
    )
    assert tracks.ids.tolist() == [5, 7, 2]
    assert tracks.ts.tolist() == [0, 30, 60]
    assert len(tracks.cells) == 2
    assert read(text, frame=2).positions.tolist() == [[3, 3], [1, 2]]
    with pytest.raises(ValueError, match="track 5 in two places"):
        read("x,y,frame,track\n0,0,0,5\n1,0,0,5\n2,0,1,5\n", reader=cbm.read_tracks)


@pytest.mark.parametrize(
    ("name", "shape", "second", "options"),
    [
        ("chaste_cube.node", (12, 3), [0.2, 0, 0], {"radius": 0.05}),
        ("chaste_square.node", (5, 2), [1, 0], {"radius": 0.4}),
        ("nuclei_t001.dat", (16, 3), [55.5923, 43.6685, 15.2047], {"radius": 10, "frame": 1}),
        ("nuclei_t002.dat", (16, 3), [56.5579, 43.5128, 15.4447], {"radius": 10, "frame": 3}),
        ("physicell_v1.csv", (11, 2), [12, 3], {"radius": 8.41}),
        ("physicell_v1_float_types.csv", (548, 2), [-524.7618683561372563, -375], {"radius": 8.41}),
        ("physicell_v2_short_rows.csv", (4, 2), [80, 80], {"radius": 8.41}),
        ("physicell_v2_skip.csv", (28, 2), [15, 0], {"radius": 8.41}),
    ],
)
def test_other_tools_files_read_and_run(name, shape, second, options):
    cells = cbm.read_cells(shared(f"samples/{name}"), **options)
    assert cells.positions.shape == shape
    assert_allclose(cells.positions[1], second)
    solution = cbm.simulate(
        CUBIC, cells, 0.5, cbm.SRFE(), capacity=cbm.Capacity(cells=1024, neighbors=64)
    )
    assert_allclose(solution.final.positions.mean(0), cells.positions.mean(0))


def test_a_data_frame_without_column_names_gains_no_cell():
    positions = np.random.default_rng(0).uniform(0, 3, (6, 3))
    assert_allclose(cbm.read_cells(pd.DataFrame(positions)).positions, positions)


@pytest.mark.parametrize(
    ("name", "times", "expected"),
    [
        ("time (s)", [0, 30, 60], [0, 0.5, 1]),
        ("t", [600, 630.4, 719.5], [0, 0.5, 2]),
        ("t", [3, 4, 6], [0, 0.5, 1.5]),
        ("hours", [24, 48, 72], [0, 0.5, 1]),
        ("step", [0, 100, 300], [0, 0.5, 1.5]),
        ("frame", [0, 2, 4], [0, 1, 2]),
    ],
)
def test_an_interval_is_the_time_between_frames(name, times, expected):
    spots = {"track": [1, 2] * 3, name: np.repeat(times, 2), "x": [0, 1] * 3}
    assert cbm.read_tracks(spots, interval=0.5).ts.tolist() == expected


def test_an_interval_is_refused_for_uneven_times():
    spots = {"track": [1, 1, 1], "time": [0, 10, 25], "x": [0, 1, 2]}
    assert cbm.read_tracks(spots).ts.tolist() == [0, 10, 25]
    with pytest.raises(ValueError, match="uneven, from 10 to 15 apart"):
        cbm.read_tracks(spots, interval=0.5)


@pytest.mark.parametrize("decimal", [",", None])
def test_a_decimal_comma_bears_on_text_and_not_on_stored_numbers(tmp_path, decimal):
    table = pd.DataFrame({"x": [1.125, "2,5"]})
    table.to_excel(tmp_path / "cells.xlsx", index=False)
    for source in (table, tmp_path / "cells.xlsx"):
        assert cbm.read_cells(source, decimal=decimal).positions.tolist() == [[1.125], [2.5]]
