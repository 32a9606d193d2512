import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._core.arrays import replace
from jaxcbm._scenarios.places import assignments
from jaxcbm._scenarios.scenario import built_in, from_text
from jaxcbm._storage.description import POTENTIALS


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


@pytest.mark.parametrize(
    "name, values, agents, counts",
    [
        ("spheroid", {}, 1, [13]),
        ("spheroid", {"n": 200}, 2, [200]),
        ("melanoma", {}, 49, [6160]),
        ("immune", {}, 22, [2000, 200]),
        ("immune", {"groups.tumor.n": 2007, "groups.T cell.n": 13}, 155, [2007, 13]),
    ],
)
def test_agents_add_up_to_the_cells_that_were_asked_for(name, values, agents, counts):
    single = cbm.read_scenario(name, values | {"cells.per_agent": 1}).make_cells()
    cells = cbm.read_scenario(name, values | {"cells.per_agent": 125}).make_cells()
    assert len(cells) == agents
    assert_allclose([cbm.measure.count(cells, k) for k in range(len(counts))], counts)
    assert_allclose(*(np.sum(np.asarray(c.radius) ** 3) for c in (cells, single)))


def test_sizes_and_the_end_follow_the_agents_that_there_are():
    text = """
    cells = { lattice = "ball", n = 27, per_agent = 125 }
    run = { t_end = 1.0, until_cells = 270 }
    model.events = [
        { kind = "Growth", rate = 1.0, max_radius = 0.7 },
        { kind = "DivideAtSize", radius = { "*" = 0.6 } },
        { kind = "Response", signal = "volume", raises = "death", to = 1.0, half_max = 0.5 },
        { kind = "Response", signal = "radius", raises = "death", to = 1.0, half_max = 0.5 },
    ]
    """
    scenario = from_text(text)
    growth, division, by_volume, by_radius = scenario.model.events
    sizes = [growth.max_radius, division.radius.default, by_volume.half_max, by_radius.half_max]
    assert_allclose(sizes, [3 * 0.7, 3 * 0.6, 27 * 0.5, 3 * 0.5])
    assert scenario.options()["until_cells"] == 10
    for event in ({"kind": "Division", "times": 1.0}, {"kind": "Pin", "times": 1.0, "cells": [3]}):
        with pytest.raises(ValueError, match=f"{event['kind']} picks out single cells"):
            scenario.with_values({"model.events": [event]})


def squeezed_pair(potential, dimension, stretch):
    """Each cell's velocity and pressure, for two that are bonded and pressed against a wall."""
    n = stretch**dimension
    normal = np.eye(dimension)[0]
    values = {
        "cells": {"lattice": "ball", "n": 2 * n, "per_agent": n, "dimension": dimension},
        "cells.radius": 8.0,
        "cells.spacing": 13.0,
        "model.potential": potential,
        "model.external": [{"kind": "Plane", "point": [0] * dimension, "normal": normal.tolist()}],
        "Plane.stiffness": 0.1,
        "model.events": [{"kind": "Bonds", "stiffness": "0.2 * own.radius / other.radius"}],
    }
    scenario = from_text("").with_values(values)
    cells = scenario.make_cells()
    cells = replace(cells, state={"bond_partners": np.array([[1], [0]], np.int32)})
    velocity = cbm.force(scenario.model, cells) / cells.drag[:, None]
    return velocity, cbm.pressure(scenario.model, cells)


PHYSICELL = {"kind": "PhysiCell", "c_a": "own.radius / other.radius"}
OTHER_LAWS = [{"kind": name} for name in sorted({*POTENTIALS} - {"PhysiCell", "Sum", "Tabulated"})]


@pytest.mark.parametrize(
    "potential, dimension",
    [
        (PHYSICELL, 3),
        ([PHYSICELL, {"kind": "Cubic"}], 2),
        pytest.param(PHYSICELL, 1, marks=pytest.mark.thorough),
        pytest.param(PHYSICELL, 2, marks=pytest.mark.thorough),
        pytest.param([PHYSICELL], 3, marks=pytest.mark.thorough),
        *(pytest.param(OTHER_LAWS, d, marks=pytest.mark.thorough) for d in (1, 2, 3)),
    ],
)
def test_agents_feel_the_pressure_of_cells_and_yield_as_they_do(potential, dimension):
    """Strain diffuses, so at three times the scale the same strain gives a third of the speed."""
    velocity, pressure = squeezed_pair(potential, dimension, 1)
    of_agents = squeezed_pair(potential, dimension, 3)
    assert np.abs(velocity).max() > 0.1 and pressure.min() > 0
    assert_allclose(of_agents[0], velocity / 3, atol=1e-12)
    assert_allclose(of_agents[1], pressure)
