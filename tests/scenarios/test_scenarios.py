import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._scenarios.places import assignments
from jaxcbm._scenarios.scenario import built_in, from_text


@pytest.mark.parametrize("name", built_in())
def test_each_value_goes_by_the_name_that_is_listed_for_it(name):
    scenario = cbm.read_scenario(name)
    assert scenario.units.length and scenario.units.time
    assert scenario.with_values(scenario.values).values == scenario.values


@pytest.mark.parametrize(
    "name", ["model.events[2].uptake", "events.2.uptake", "nutrient.uptake", "uptake"]
)
def test_a_value_has_several_names_and_the_text_keeps_its_comments(name):
    plain = cbm.read_scenario("melanoma")
    changed = plain.with_values({name: np.float64(7.5)})
    assert changed.model.events[2].uptake == 7.5
    lines = zip(plain.text.splitlines(), changed.text.splitlines(), strict=True)
    assert [new for old, new in lines if old != new] == ["uptake = 7.5 # fitted"]


def test_values_that_the_file_leaves_out_can_be_set():
    values = assignments(["potential.mu=.5", "solver.kind=SRFE", "units.time=min", "run.t_end=2"])
    scenario = from_text("").with_values(values)
    assert scenario.model.potential.mu == 0.5 and isinstance(scenario.solver, cbm.SRFE)
    assert scenario.units == cbm.Units("", "min")
    immune = cbm.read_scenario("immune", {"Motility.speed.T cell": 7, "groups.tumor.n": 10})
    assert len(immune.make_cells()) == 210 and immune.values["speed.T cell"] == 7


def test_a_new_table_leaves_dotted_keys_where_they_are():
    text = "model.noise = 1.0\nrun.t_end = 2.0\nmodel.adhesion = 0.5"
    scenario = from_text(text).with_values({"potential.mu": 3.0})
    assert scenario.values == from_text(text).values | {"potential.mu": 3.0}


@pytest.mark.parametrize(
    "name, message",
    [
        ("diffusion", "Name one of: nutrient.diffusion, waste.diffusion"),
        ("Response.to", "Name one of: division.to, necrosis.to"),
        ("nutrent.uptake", "Did you mean 'nutrient.uptake'"),
        ("nutrient.uptak", "Did you mean 'uptake'"),
        ("events[9].mean", "has no 'events"),
        ("CellCycle.mean.a", "has no 'CellCycle.mean.a'"),
        ("units.length", "named by text"),
    ],
)
def test_a_wrong_name_gets_the_right_ones(name, message):
    with pytest.raises(ValueError, match=message):
        cbm.read_scenario("melanoma", {name: 1.0})


def test_a_saved_scenario_still_finds_its_files(tmp_path):
    (tmp_path / "cells.csv").write_text("x,y\n0,0\n1,0\n")
    (tmp_path / "a.toml").write_text('[cells]\nfile = "cells.csv"\n')
    (tmp_path / "deeper").mkdir()
    cbm.read_scenario(tmp_path / "a.toml").save(tmp_path / "deeper/b.toml")
    assert len(cbm.read_scenario(tmp_path / "deeper/b.toml").make_cells()) == 2


SQUEEZED = """
[cells]
lattice = "ball"
dimension = 2
n = 1800
spacing = 0.9
[model.potential]
kind = "Linear"
mu = 20.0
r_a = 1.0
[[model.events]]
kind = "Growth"
rate = 0.0
max_radius = 0.7
[run]
t_end = 1.0
"""


def test_agents_swell_at_the_speed_of_the_cells_that_they_stand_for():
    """A squeezed disc relaxes by diffusion of its strain, which the agents' drag must keep."""
    growth = []
    for per_agent in (1, 9):
        scenario = from_text(SQUEEZED).with_values({"cells.per_agent": per_agent})
        start, end = scenario.simulate(save_at=[0.0, 1.0]).frames
        assert len(end) == 1800 / per_agent and cbm.measure.count(end) == 1800
        assert_allclose(scenario.model.events[0].max_radius, 0.7 * per_agent**0.5)
        growth.append(cbm.losses.radius_of_gyration(end) - cbm.losses.radius_of_gyration(start))
    assert_allclose(*growth, rtol=0.15)


def test_only_a_ball_or_a_shell_can_be_joined_into_agents():
    with pytest.raises(ValueError, match="only the cells of a ball or a shell"):
        cbm.read_scenario("sorting", {"cells.per_agent": 4})
    cells = cbm.read_scenario("immune", {"cells.per_agent": 8}).make_cells()
    assert cbm.measure.count(cells, "T cell") == 200 and len(cells) == 275
    assert_allclose(np.linalg.norm(cells.positions[-25:], axis=1), 220)
