"""Whole projects, against PhysiCell's results and against its formulas."""

import jax
import numpy as np
import pytest
from known import shared
from projects import STILL, project, told_of_code, written

import jaxcbm as cbm
from experiments.physicell import compared

pytestmark = [pytest.mark.thorough, told_of_code]


@pytest.mark.parametrize(
    ("name", "seeds", "until"),
    [
        ("template", 4, 5400),
        ("asymmetric_division", 6, 1440),
        ("hypoxia", 2, 1440),
        ("rules_sample", 4, 720),
    ],
)
def test_a_project_agrees_with_physicell(name, seeds, until, optimized):
    rows = compared(shared(f"physicell/{name}"), shared("physicell/reference.csv"), seeds, until)
    # Where none of PhysiCell's few runs had a rare event yet, its deviation of 0 is no yardstick.
    judged = [row for row in rows if row.mean or row.time == 0]
    assert len(judged) > 10 and [row for row in judged if not row.is_within(0.1)] == []


def busy(folder, flat):
    """With all that the four published projects leave out."""
    host = {
        "cycle[code=0]/phase_durations/duration[index=0,fixed_duration=true]": 30,
        "cycle/phase_durations/duration[index=1,fixed_duration=true]": 60,
        "death/model[code=100]/death_rate": 0,
        "mechanics/attachment_rate": 0.01,
        "mechanics/detachment_rate": 0.01,
        "/custom_data/dye[conserved=true]": 8,
        "/custom_data/mood": 1,
    }
    guest = STILL | {
        "cell_integrity/damage_rate": 0.1,
        "cell_integrity/damage_repair_rate": 0.01,
        "secretion/substrate[name=oxygen]/net_export_rate": 100,
        "motility/options/enabled": "true",
        "motility/speed": 0.2,
    }
    rules = """host,time,increases,custom:mood,3,1,8,0
host,custom:mood,decreases,cell-cell adhesion,0,2,2,0
host,contact with guest,increases,adhesive affinity to guest,2,1,2,0
host,oxygen gradient,increases,cell-cell repulsion,20,1,2,0
guest,damage,increases,migration persistence time,9,1,2,0
"""
    cells = "x,y,z,type\n0,0,0,host\n16,0,0,host\n0,16,0,guest\n"
    settings = {"domain/use_2D": flat, "options/virtual_wall_at_domain_edge": flat}
    return written(folder, {"host": host, "guest": guest}, rules, cells, settings)


@pytest.mark.parametrize(("flat", "x64"), [(True, False), (False, True)])
def test_custom_data_damage_and_a_cycle_with_a_phase_after_division(tmp_path, flat, x64):
    with jax.enable_x64(x64):
        run = cbm.read_scenario(busy(tmp_path, flat)).simulate(t_end=120.0, save_at=[20.0, 50.0])
    hosts = [frame[np.asarray(frame.type) == 0] for frame in (*run.frames, run.final)]
    names = ["Ki67- (fixed)", "Ki67+ premitotic (fixed)", "Ki67+ postmitotic (fixed)"]
    assert [int(cells[f"phase_{n}"].sum()) for cells, n in zip(hosts, names, strict=True)] == [
        2,
        2,
        4,
    ]
    assert hosts[-1]["dye"].tolist() == [4] * 4 and hosts[-1]["mood"].tolist() == pytest.approx(
        [3] * 4
    )
    assert hosts[-1]["adhesion"].tolist() == pytest.approx([0.4 / (1 + 1.5**2)] * 4)
    # Implicit steps of up to six minutes, as in PhysiCell.
    assert float(run.final["damage"].max()) == pytest.approx(10 * (1 - np.exp(-1.2)), rel=0.03)


def test_the_command_runs_resumes_and_exports_a_project(jaxcbm, tmp_path):
    import pcdl

    path = busy(tmp_path, True)
    jaxcbm(f"run {path} --quiet --out whole --t-end 120 --save-every 30")
    jaxcbm(f"run {path} --quiet --out parts --t-end 60 --save-every 30")
    jaxcbm("resume parts --quiet --t-end 120")
    whole, parts = cbm.load("whole").final, cbm.load("parts").final
    assert np.allclose(whole.positions, parts.positions, atol=1e-6) and len(whole) == 5
    jaxcbm("export whole --format multicellds")
    last = pcdl.TimeSeries("whole/multicellds", verbose=False).get_mcds_list()[-1]
    assert last.get_time() == 120 and last.get_voxel_volume() == 8000
    assert last.get_cell_df()["current_phase"].value_counts()["Ki67_positive_postmitotic"] == 4
    assert last.get_substrate_df().loc["oxygen"].tolist() == [0.1, 1e5]


def test_attacks_damage_as_fast_as_in_physicell(tmp_path):
    """Each attack lasts one step of the mechanics, so damage comes at rate · 0.1 min per pair."""
    killer = {
        "cell_interactions/attack_rates/attack_rate[name=prey]": 0.05,
        "cell_interactions/attack_damage_rate": 1,
    }
    places = [(x, y) for x in range(-900, 900, 90) for y in range(-900, 900, 90)]
    cells = "x,y,z,type\n" + "".join(f"{x},{y},0,prey\n{x + 16},{y},0,killer\n" for x, y in places)
    settings = {f"domain/{a}_{end}": s for a in "xy" for end, s in (("min", -950), ("max", 950))}
    types = {"prey": STILL, "killer": killer}
    final = (
        project(tmp_path, types, None, cells, settings | {"domain/dx": 100, "domain/dy": 100})
        .simulate(t_end=600.0)
        .final
    )
    assert float(final["damage"].sum()) / 400 == pytest.approx(0.05 * 0.1 * 600, rel=0.06)
