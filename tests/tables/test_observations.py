import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._tables.observations import read_observations

UNITS = {"time": "days", "outer_radius": "µm", "necrotic_radius": "µm", "count": "cells"}
PLAIN = "time,group,outer_radius,necrotic_radius\n3,5000,150.5,0\n3,5000,160,\n7,wt,200,50\n"


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return read_observations(tmp_path / "data.csv", UNITS, **options)

    return from_text


def check(data):
    assert data.group == ["5000", "5000", "wt"] and data.time.tolist() == [3, 3, 7]
    assert data.measures == ("outer_radius", "necrotic_radius")
    assert_array_equal(data.values, [[150.5, 0], [160, np.nan], [200, 50]])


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
        check(read_observations(source, UNITS))


def test_columns_are_mapped_and_multiplied(read):
    text = "Line,n,Time (h),D,η\nx,5000,72,301,0\nx,5000,72,320,\nx,wt,168,400,0.25\n"
    data = read(text, columns="time=Time (h)/24,group=n,outer_radius=D/2,necrotic_radius=D*η*0.5")
    check(data)
    assert data.unused == ("Line",)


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
    assert_allclose(data.values[:, 0], expected, rtol=1e-14)


@pytest.mark.parametrize(
    "text, columns, message",
    [
        ("time (h),outer_radius\n1,2\n", None, "is in hours, but the scenario is in days"),
        ("time,outer_radius_mm\n1,2\n", None, "is in mm, but the scenario is in µm"),
        ("t,day,count\n1,2,3\n", None, "could each be time"),
        ("time,R\n1,2\n", None, "none of .* is among the measures outer_radius"),
        ("time,R\n1,2\n", "radius=R", "Did you mean 'outer_radius'"),
        ("time,R\n1,2\n", "outer_radius=Q*R", r"in the formula 'Q\*R': unknown name 'Q'"),
        ("time,R\n1,2\n", "outer_radius=R^2", r"write a power as x\*\*2"),
        ("t,count\n1,2\n", "time=t//2", "FloorDiv is not allowed"),
        ("time,R (mm)\n1,2\n", "outer_radius=(R (mm)**3)**(1/3)", "is in mm"),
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
    units = {"time": "h", "phase_Ki67+_share": "", "phase_Ki67-_share": ""}
    data = read_observations({"time": [1.0], "phase_Ki67+_share": [0.3]}, units)
    assert data.measures == ("phase_Ki67+_share",)
