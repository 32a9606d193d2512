import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import ROOT
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm

UNITS = cbm.Units("µm", "days")
LAB = ROOT.parent / "shared/lab-tables"
PLAIN = "time,group,outer_radius,necrotic_radius\n3,5000,150.5,0\n3,5000,160,\n7,wt,200,50\n"


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return cbm.read_measurements(tmp_path / "data.csv", UNITS, **options)

    return from_text


def check(data):
    assert list(data) == ["time", "group", "replicate", "outer_radius", "necrotic_radius"]
    assert data["group"].tolist() == ["5000", "5000", "wt"] and data["time"].tolist() == [3, 3, 7]
    assert_array_equal(data["outer_radius"], [150.5, 160, 200])
    assert_array_equal(data["necrotic_radius"], [0, np.nan, 50])


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", ";").replace(".", ","),
        "\ufeffSpheroids, plate 2\n\n" + PLAIN.replace("\n", "\r\n").replace("160,", "160,NA"),
        PLAIN.replace("time,group,outer_radius", "Day,Condition,Outer radius (µm)"),
        PLAIN.replace("radius\n", "radius\nd,,um,um\n"),
        PLAIN.replace("\n3,5000,15", "\n1,3,5000,15")
        .replace("\n3,5000,16", "\n2,3,5000,16")
        .replace("\n7", "\n3,7")
        .replace("160,", "160,NA"),
    ],
)
def test_the_ways_to_save_a_table_read_alike(read, text):
    check(read(text))


def test_frames_dicts_and_workbooks_read_alike(tmp_path):
    columns = {"time": [3, 3, 7], "group": [5000.0, 5000.0, "wt"]}
    columns |= {"outer_radius": [150.5, 160, 200], "necrotic_radius": [0, None, 50]}
    pd.DataFrame(columns).to_excel(tmp_path / "data.xlsx")
    for source in (columns, pd.DataFrame(columns), tmp_path / "data.xlsx"):
        check(cbm.read_measurements(source, UNITS))


def test_columns_are_mapped_and_multiplied(read):
    text = "Line,n,Time (h),D,η\nx,5000,72,301,0\nx,5000,72,320,\nx,wt,168,400,0.25\n"
    data = read(text, columns="time=Time (h)/24,group=n,outer_radius=D/2,necrotic_radius=D*η*0.5")
    check(data)


@pytest.mark.parametrize(
    "formula, expected",
    [
        ("3.14*R**2", [314, 1256]),
        ("pi * r**2", [100 * np.pi, 400 * np.pi]),
        ("sqrt(Area (px) / pi)", np.sqrt([4 / np.pi, np.nan])),
        ("2*(R + Area (px))", [28, np.nan]),
        ("(R+R2)/2", [7, 13]),
        ("R-2", [8, 18]),
        ("r + area (px)", [14, np.nan]),
        ("R-R2", [6, 14]),
        ("exp(log(R))", [10, 20]),
        ("max(R2, 5)*1e-1", [0.5, 0.6]),
        ("R if Area (px) > 0 else 0", [10, np.nan]),
        ("R / 3 + 1e-12", [10 / 3 + 1e-12, 20 / 3 + 1e-12]),
    ],
)
def test_a_measure_may_be_any_formula_of_the_columns(read, formula, expected):
    with jax.enable_x64(False):
        data = read("time,R,R2,Area (px)\n0,10,4,4\n1,20,6,\n", columns=f"count={formula}")
    assert_allclose(data["count"], expected, rtol=1e-14)


@pytest.mark.parametrize(
    "text, columns, message",
    [
        ("time,Radius (px)\n1,2\n", None, "is in pixels, but the scenario is in µm"),
        ("time,Diameter (mm²)\n1,2\n", None, "is in mm², which does not suit"),
        ("time,D (mm)\n1,2\n", "outer_radius=D (mm)/2", "Multiply the column by 1000"),
        ("Date,count\n01/02/2025,2\n01/03/2025,3\n", None, "the day or the month"),
        ("Date,count\n2025-02-01,2\n2025-02-30,3\n", None, "line 3 has '2025-02-30'"),
        ("time,count\nDay 1,2\nlater,3\n", None, "line 3 has 'later' for 'time'"),
        ("Day,count (% of control)\n1,2\n", None, "no plain number of cells"),
        ("Day,S1,S2\n1,2,3\n", None, "say what they hold with measure="),
        ("t,day,count\n1,2,3\n", None, "could each be time"),
        ("time,R\n1,2\n", None, "none of .* is among the measures outer_radius"),
        ("time,R\n1,2\n", "radius=R", "Did you mean 'outer_radius'"),
        ("time,R\n1,2\n", "outer_radius=Q*R", r"in the formula 'Q\*R': unknown name 'Q'"),
        ("time,R\n1,2\n", "outer_radius=R^2", r"write a power as x\*\*2"),
        ("t,count\n1,2\n", "time=t//2", "FloorDiv is not allowed"),
        ("time,R\n1,2\n", "time,R", "does not say what each column is"),
        ("age,count\n1,2\n", None, "no header row has the column 'time'"),
        ("time,count\n1,2\n,3\n", None, "line 3 has no time"),
        ("time,count\n1,2\n2,-1\n", None, "line 3 gives a negative count"),
        ("time,count\n1,2\n2,many\n", None, "line 3 has 'many' for 'count'"),
        ("time,group,count\n1,a,2\n2,,3\n", None, "line 3 has no group"),
        ("time,count\n", None, "no rows"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(read, text, columns, message):
    with pytest.raises(ValueError, match=message):
        read(text, columns=columns)


def test_groups_that_look_alike_are_pointed_out(read):
    with pytest.warns(
        cbm.SimulationWarning, match="'wt' and 'WT' look alike, but are read as two groups"
    ):
        read("time,group,count\n1,wt,2\n2,WT,3\n")


def test_a_column_with_one_measures_name_is_not_also_taken_for_a_similar_one():
    data = cbm.read_measurements({"time": [1.0], "phase_Ki67+_share": [0.3]}, UNITS)
    assert list(data)[3:] == ["phase_Ki67+_share"]


@pytest.mark.parametrize(
    "header, value, measure, expected",
    [
        ("Radius", 2, "outer_radius", 2),
        ("outer_radius_mm", 2, "outer_radius", 2e3),
        ("Diameter [cm]", 2, "diameter", 2e4),
        ("Diameter (in nm)", 2000, "diameter", 2),
        ("Diameter (Âµm)", 2, "diameter", 2),
        ("Diameter (?m)", 2, "diameter", 2),
        ("Area (mm^2)", 2, "section_area", 2e6),
        ("Area (um2)", 2, "section_area", 2),
        ("Volume (mm³)", 2, "volume", 2e9),
        ("Volume (nl)", 2, "volume", 2e6),
        ("count (x1000)", 2, "count", 2e3),
        ("Cells (×10⁴)", 2, "count", 2e4),
        ("Volume (x10^6 µm³)", 2, "volume", 2e6),
        ("phase_G1_share", 0.2, "phase_G1_share", 0.2),
    ],
)
def test_units_are_converted(read, header, value, measure, expected):
    assert_allclose(read(f"Day,{header}\n1,{value}\n")[measure], expected, rtol=1e-13)


@pytest.mark.parametrize(
    "header, times",
    [
        ("Time (hours after seeding)", ["0", "36", "48"]),
        ("Hours post treatment", ["0", "36", "48"]),
        ("Elapsed", ["0", "36", "48"]),
        ("t [min]", ["0", "2160", "2880"]),
        ("Time", ["Day 0", "Day 1.5", "D2"]),
        ("Time", ["0h", "1d 12h", "48 hours"]),
        ("Time", ["00d00h00m", "01d12h00m", "02d00h00m"]),
        ("Time", ["0:00:00", "36:00:00", "2 days 00:00:00"]),
        ("Date", ["2024-02-28 06:00", "2024-02-29T18:00", "2024-03-01 06:00"]),
        ("Date", ["01.02.2025 06:00", "02.02.2025 18:00", "03.02.2025 06:00"]),
        ("Date", ["2/27/2025 6:00 AM", "2/28/2025 6:00 PM", "3/1/2025 6:00 AM"]),
        ("Date", ["45000", "45001.5", "45002"]),
    ],
)
def test_the_ways_to_write_a_time_read_alike(read, header, times):
    text = f"{header},count\n" + "".join(f"{time},5\n" for time in times)
    assert_allclose(read(text)["time"], [0, 1.5, 2], atol=1e-12)


def test_dates_and_durations_in_arrays_are_read():
    dates = np.array(["2025-02-27", "2025-03-01"], "datetime64[ns]")
    for times in (dates, dates - dates[0]):
        for kind in (dict, pd.DataFrame):
            table = kind({"time": times, "count": [1, 2]})
            assert_allclose(cbm.read_measurements(table, UNITS)["time"], [0, 2])


@pytest.mark.parametrize(
    "text, columns, groups",
    [
        ("Day,S1,S2,S3\n0,1,2,3\n2,4,,6\n", None, ["", "", ""]),
        ("Day,C3,C4,D3\n0,1,2,3\n2,4,,6\n", None, ["", "", ""]),
        ("Day,C3,C4,D3\n0,1,2,3\n2,4,,6\n", "group.wt=C3:C4,group.ko=D3", ["wt", "wt", "ko"]),
        ("Day,wt 1,wt 2,ko_1\n0,1,2,3\n2,4,,6\n", None, ["wt", "wt", "ko"]),
        ("Day,wt (B2),wt (B3),ko (C2)\n0,1,2,3\n2,4,,6\n", None, ["wt", "wt", "ko"]),
        (",wt,,ko\nDay,Y1,Y2,Y1\n0,1,2,3\n2,4,,6\n", None, ["wt", "wt", "ko"]),
    ],
)
def test_a_table_with_a_column_for_each_well(read, text, columns, groups):
    data = read(text, measure="diameter", columns=columns)
    assert data["group"].tolist() == 2 * groups and data["time"].tolist() == [0, 0, 0, 2, 2, 2]
    assert_array_equal(data["diameter"], [1, 2, 3, 4, np.nan, 6])
    assert len(set(zip(data["group"], data["replicate"], strict=True))) == 3


def test_a_table_with_a_column_for_each_time(read):
    data = read("Treatment,Day 0,Day 2\nnone,1,2\ndrug,3,4\n", measure="radius (mm)")
    assert data["group"].tolist() == ["none", "none", "drug", "drug"]
    assert data["time"].tolist() == [0, 2, 0, 2] and data["outer_radius"][1] == 2000


def test_an_export_of_incucyte_says_what_it_holds(read):
    text = (
        "Vessel Name: a\nMetric: Largest Brightfield Object Area (mm²)\nNotes:\n\n"
        "Date Time\tElapsed\tB2\tB2 (Std Err)\tB3\n1/2/2025 9:00:00 AM\t0\t1\t9\t2\n"
        "1/2/2025 9:00:00 PM\t12\t3\t9\t4\n"
    )
    with pytest.warns(cbm.SimulationWarning, match=r"B2 \(Std Err\) are left out"):
        data = read(text)
    assert data["time"].tolist() == [0, 0, 0.5, 0.5] and data["replicate"][1] == "B3"
    assert data["section_area"].tolist() == [1e6, 2e6, 3e6, 4e6]


def test_summaries_and_lost_specimens_are_left_out_with_a_warning(read):
    text = "Day,Spheroid,Diameter\n0,a,3\n0,b,5\n0,Mean,4\n,SD,1\n2,a,0\n2,b,7\nMean,,3.5\n"
    with pytest.warns(cbm.SimulationWarning) as caught:
        assert_array_equal(read(text)["diameter"], [3, 5, np.nan, 7])
    assert "(Mean, SD) in lines 4, 5, 8" in str(caught[0].message)
    assert "size of 0 in line 6" in str(caught[1].message)
    assert read("Day,count\n0,5\n2,0\n")["count"].tolist() == [5, 0]
    with pytest.warns(cbm.SimulationWarning, match="SD"):
        assert read("Day,,Diameter\n0,Mean,4\n0,SD,1\n")["diameter"].tolist() == [4]


def test_rows_that_a_column_tells_apart_are_split_or_pointed_out(read):
    text = "Day,{},Spheroid,Diameter\n3,0,1,9\n3,0,2,8\n3,10,1,5\n3,10,2,4\n"
    assert read(text.format("Dose (µM)"))["group"].tolist() == 2 * ["Dose 0"] + 2 * ["Dose 10"]
    with pytest.warns(cbm.SimulationWarning, match="differ in 'Gy' are averaged"):
        assert not any(read(text.format("Gy"))["group"])
    data = read(text.format("Gy"), columns="Death.rate=Gy/100")
    assert data["group"][2] == "Gy 10" and data["Death.rate"].tolist() == [0, 0, 0.1, 0.1]


@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.integers(0, 3), st.floats(1, 1e3)),
        min_size=1,
        max_size=12,
    )
)
def test_a_tidy_table_reads_as_itself(rows):
    groups, times, radii = map(list, zip(*rows, strict=True))
    tidy = cbm.read_measurements({"Treatment": groups, "Hours": times, "Radius": radii}, UNITS)
    assert tidy["outer_radius"].tolist() == radii
    assert len(set(tidy["group"])) == len(set(groups))
    again = cbm.read_measurements(tidy, UNITS)
    assert {k: v.tolist() for k, v in again.items()} == {k: v.tolist() for k, v in tidy.items()}


@pytest.mark.skipif(not LAB.exists(), reason="needs the shared data")
@pytest.mark.filterwarnings("ignore:.*(summaries|size of 0)")
@pytest.mark.parametrize(
    "name, options, times, means",
    [
        ("hours_phrase.csv", {}, [0, 0.25, 0.5, 0.75], [284, 291, 297, 305]),
        ("daily_means.csv", {}, [0, 2, 4], [304, 372, 440]),
        ("treatments.csv", {}, [0, 3, 0, 3], [301, 314, 303, 456]),
        ("zero_for_lost.csv", {}, [0, 2, 4], [320, 400, 470]),
        ("incucyte.txt", {}, [0, 0.5, 1], [70766.67, 76900, 83566.67]),
        ("wide.csv", {"measure": "diameter"}, [0, 2, 4], [302, 378, 452.5]),
        ("plain_radius.csv", {}, [0, 2, 4], [148, 186, 221]),
        ("dates.csv", {}, [0, 2, 5], [300, 372, 468]),
        ("factor.csv", {}, [0, 2, 4], [1.4e7, 2.7e7, 4.6e7]),
        ("factor.csv", {"columns": "volume=Volume (mm³)*1E9"}, [0, 2, 4], [1.4e7, 2.7e7, 4.6e7]),
    ],
)
def test_the_shared_lab_tables(name, options, times, means):
    table = pd.DataFrame(cbm.read_measurements(LAB / f"growth_{name}", UNITS, **options))
    found = table.groupby(["group", "time"])[table.columns[3]].mean()
    assert_allclose(found.index.get_level_values("time"), times)
    assert_allclose(found, means, rtol=1e-7)


def test_dates_with_points_have_the_day_first(read):
    assert read("Date,count\n01.02.2025,1\n01.03.2025,2\n")["time"].tolist() == [0, 28]
