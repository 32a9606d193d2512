import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import shared
from projects import OXYGEN, STILL, events_of, project, told_of_code, written
from scipy.io import savemat

import jaxcbm as cbm
from jaxcbm._core.functions.cell import Cell
from jaxcbm._core.population.by_type import Types
from jaxcbm._engine.prepare.options import Options
from jaxcbm._engine.prepare.setup import prepare
from jaxcbm._events.interface.curves import responded
from jaxcbm._storage.description import describe

pytestmark = told_of_code
UPTAKE = "secretion/substrate[name=oxygen]/uptake_rate"
ONE = "x,y,z,type\n0,0,0,a\n"


def described(scenario, kind):
    (event,) = events_of(scenario, kind)
    return describe(event)


def test_a_definition_without_a_parent_gets_the_body_of_the_first_but_not_its_activity(tmp_path):
    first = STILL | {UPTAKE: 10, "volume/total": 1000, "motility/options/enabled": "true"}
    types = {"a": first, "heir": {"volume/total": 2000}, "other": {}}
    scenario = project(tmp_path, types, parents={"heir": "a"})
    assert described(scenario, cbm.TargetVolume)["volume"] == {"*": 1000, "heir": 2000}
    assert described(scenario, cbm.Substance)["uptake"] == {"*": 10, "other": 0}
    assert described(scenario, cbm.Motility)["speed"] == {"*": 1, "other": 0}
    assert scenario.model.thickness == 20 and scenario.units == cbm.Units("µm", "min")


def test_strengths_combine_by_their_geometric_mean_and_affinities_scale_adhesion(tmp_path):
    strength = "mechanics/cell_cell_adhesion_strength"
    affinity = "mechanics/cell_adhesion_affinities/cell_adhesion_affinity[name=a]"
    types = {"a": STILL | {strength: 0.4}, "b": {strength: 3.6, affinity: 0.25}}
    scenario = project(tmp_path, types, cells="x,y,z,type\n0,0,0,a\n18,0,0,b\n")
    radius = (2494 * 3 / 4 / np.pi) ** (1 / 3)
    pull = np.sqrt(0.4 * 3.6 * 0.25) * (1 - 18 / (2.5 * radius)) ** 2
    force = cbm.force(scenario.model, scenario.make_cells())
    assert np.asarray(force) == pytest.approx(np.array([[pull, 0], [-pull, 0]]))


def test_each_type_has_its_own_cycle_and_skips_the_others(tmp_path):
    types = {
        "a": {"cycle[code=0]/phase_durations/duration[index=0]": 100},
        "b": {"cycle[code=2]/phase_transition_rates/rate[start_index=1,fixed_duration=true]": 0.01},
    }
    cycle = described(project(tmp_path, types), cbm.PhasedCycle)
    means = {phase["name"]: tuple(phase["mean"].values()) for phase in cycle["phases"]}
    assert list(means.items()) == [
        ("Ki67+ postmitotic (fixed)", (150, 0)),
        ("Ki67-", (100, 0)),
        ("G0/G1", (0, pytest.approx(1 / 0.00324))),
        ("Ki67+ premitotic (fixed)", (780, 0)),
        ("S (fixed)", (0, 100)),
        ("G2/M", (0, pytest.approx(1 / 0.00333))),
    ]
    assert cycle["start"] == "Ki67-"


def as_in_physicell(base, rows, signal):
    highest, lowest = -np.inf, np.inf
    for raises, to, *_ in rows:
        highest = max(highest, to if raises else base)
        lowest = min(lowest, base if raises else to)
    up, down = (sum((signal / h) ** n for r, _, h, n in rows if r == way) for way in (True, False))
    raised = base + (highest - base) * up / (1 + up)
    return raised + (lowest - raised) * down / (1 + down)


RATES = st.sampled_from([0.0, 0.5, 1.0, 2.0])


@given(
    RATES,
    st.lists(
        st.tuples(st.booleans(), RATES, st.integers(1, 3), st.integers(1, 4)),
        min_size=1,
        max_size=4,
    ),
)
def test_rules_combine_as_in_physicell_whichever_side_their_saturations_are_on(base, rows):
    verbs = {True: "increases", False: "decreases"}
    rules = "".join(f"a,oxygen,{verbs[r]},oxygen uptake,{to},{h},{n},0\n" for r, to, h, n in rows)
    with tempfile.TemporaryDirectory() as folder:
        scenario = project(Path(folder), {"a": STILL | {UPTAKE: base}}, rules)
    cell = Cell({"oxygen": np.array(1.5), "type": np.array(0)}, Types(("a",), 1, 1), dimension=2)
    ours = responded(cell, base, events_of(scenario, cbm.Response))
    assert float(ours) == pytest.approx(as_in_physicell(base, rows, 1.5))


def test_what_has_no_effect_stops_nothing_and_is_listed(tmp_path):
    rules = """a,oxygen,increases,migration speed,2,1,4,0
a,damage,increases,apoptosis,0.1,5,8,0
a,dead,increases,oxygen secretion,1,1,4,1
a,contact with BM,increases,cycle entry,0.1,1,4,0
a,oxygen,increases,cell-BM adhesion,9,1,4,0
a,oxygen,increases,exit from cycle phase 3,0.1,1,4,0
a,oxygen,decreases,oxygen uptake,10,1,4,0
"""
    off = {
        UPTAKE: 10,
        "cell_interactions/fusion_rates/fusion_rate[name=a]": 0,
        "/initial_parameter_distributions[enabled=false]/distribution[enabled=true]/behavior": "x",
        "/custom_data/direction": "1,0,0",
    }
    scenario = project(tmp_path, {"a": STILL | off}, rules)
    assert [type(event) for event in scenario.model.events] == [cbm.Substance, cbm.TargetVolume]
    assert scenario.text.count("#   a: ") == 7


CHEMOTAXIS = "motility/options/chemotaxis"
MOTILE = {"motility/options/enabled": "true"}
FOLLOWING = MOTILE | {f"{CHEMOTAXIS}/enabled": "true", f"{CHEMOTAXIS}/substrate": "oxygen"}
PARTS = [
    MOTILE,
    FOLLOWING,  # in the direction 0
    FOLLOWING | {f"{CHEMOTAXIS}/direction": 1},
    MOTILE | {"motility/options/advanced_chemotaxis/enabled": "true"},
    {"motility/migration_bias": 0.5},
    {"motility/persistence_time": 0},
    {"motility/speed": 0},
    {UPTAKE: 0.5, "secretion/substrate[name=oxygen]/secretion_rate": 0.5},
    {"death/model[code=100]/death_rate": 0.5},
    {"death/model[code=101]/death_rate": 0.5},
    {"cell_integrity/damage_rate": 0.5},
    {"cell_interactions/attack_rates/attack_rate[name=b]": 0.5},
    {"cycle[code=2]/phase_transition_rates/rate[start_index=0]": 0},
    {"cycle[code=5]/phase_transition_rates/rate": 0.01},
    {"cycle/standard_asymmetric_division[enabled=true]": ""},
]
SIGNALS = [
    "oxygen",
    "damage",
    "attacking",
    "dead",
    "necrotic",
    "contact with dead cell",
    "custom:x",
]
BEHAVIORS = [
    *("cycle entry", "exit from cycle phase 1", "apoptosis", "necrosis", "custom:x"),
    *("migration speed", "migration bias", "migration persistence time"),
    *("chemotactic response to oxygen", "cell-cell adhesion", "adhesive affinity to b"),
    *("oxygen secretion", "oxygen uptake", "oxygen export", "oxygen secretion target"),
    *("attack b", "attack damage rate", "damage rate", "damage repair rate"),
    *("phagocytose b", "phagocytose necrotic cell", "transform to b", "asymmetric division to b"),
]


def ready_to_run(parts, rules):
    own = {"/custom_data/x": 0.5} | {path: text for part in parts for path, text in part.items()}
    own |= {p: v for p, v in STILL.items() if not any(p[:5] == other[:5] for other in own)}
    with tempfile.TemporaryDirectory() as folder:
        scenario = project(Path(folder), {"a": own, "b": {}}, rules, ONE)
        prepare(scenario.model, scenario.make_cells(), Options(t_start=0.0, t_end=60.0))
    return scenario


@pytest.mark.parametrize(
    ("parts", "rules"),
    [
        ([], "damage,increases,oxygen uptake,2;oxygen,decreases,oxygen uptake,0"),
        ([PARTS[8]], "dead,increases,oxygen uptake,2;oxygen,decreases,oxygen uptake,0"),
        ([PARTS[12]], "oxygen,increases,exit from cycle phase 1,0.1"),
        ([PARTS[10]], "oxygen,increases,damage repair rate,0.1"),
        ([FOLLOWING], "oxygen,increases,migration bias,0.5"),
        ([MOTILE, {"motility/migration_bias": 1}], "oxygen,increases,migration speed,3"),
    ],
)
def test_a_rule_goes_with_whatever_gave_it_an_effect(parts, rules):
    scenario = ready_to_run(parts, "".join(f"a,{rule},1,2,0\n" for rule in rules.split(";")))
    assert events_of(scenario, cbm.Response) == []


ROW = st.tuples(
    st.sampled_from(SIGNALS),
    st.sampled_from(["increases", "decreases"]),
    st.sampled_from([0, 0.5, 0.8]),
    st.booleans(),
)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*That response has no effect")
@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(PARTS), max_size=5),
    st.dictionaries(st.sampled_from(BEHAVIORS), st.lists(ROW, min_size=1, max_size=3), max_size=4),
)
def test_a_project_is_refused_by_its_place_or_gives_a_model_that_the_engine_takes(parts, rules):
    text = "".join(
        f"a,{signal},{verb},{behavior},{to},1,2,{int(dead and behavior.endswith('secretion'))}\n"
        for behavior, rows in rules.items()
        for signal, verb, to, dead in rows
    )
    try:
        ready_to_run(parts, text)
    except ValueError as error:
        assert "cannot be run as it is:\n  cell_" in str(error), text


def test_a_first_definition_takes_what_its_necrosis_leaves_out_from_apoptosis(tmp_path):
    scenario = project(tmp_path, {"a": {"death/model[code=101]/death_rate": 0.1}})
    apoptosis, necrosis = described(scenario, cbm.TargetVolume)["dead"]
    for rate, value in {"fluid": 3 / 60, "cytoplasm": 1 / 60, "nucleus": 0.35 / 60}.items():
        assert necrosis[f"{rate}_rate"] == apoptosis[f"{rate}_rate"] == pytest.approx(value)


def test_all_that_we_lack_comes_in_one_message_by_its_place(tmp_path):
    types = {
        "a": STILL | {"intracellular[type=maboss]": "", "volume/total": "large"},
        "b": {"cell_interactions/fusion_rates/fusion_rate[name=a]": 0.1, "volume/total": 900},
        "c": MOTILE | {"motility/migration_bias": 1},
        "d": {"/initial_parameter_distributions/distribution/behavior": "volume"},
    }
    rules = (
        "a,intracellular oxygen,increases,apoptosis,1,1,1,0\nb,oxygn,increases,is_movable,1,1,1,0\n"
        "c,oxygen,decreases,migration bias,0,1,1,0\n"
    )
    with pytest.raises(ValueError) as error:
        project(tmp_path, types, rules, settings={"domain/dx": 0})
    for part in (
        "domain/dx: it must be above 0",
        "cell_definition['a']/phenotype/intracellular: jaxcbm has no intracellular models (maboss)",
        "cell_definition['a']/phenotype/volume/total: it must be a number of at least 0",
        "cell_definition['b']/phenotype/cell_interactions/fusion_rates: cells cannot fuse",
        "cell_definition['c']/phenotype/motility/migration_bias: a bias of 1 without chemotaxis",
        "cell_definition['d']/initial_parameter_distributions/distribution: jaxcbm draws no",
        "line 1 of rules.csv: jaxcbm lacks the signal 'intracellular oxygen'",
        "line 2 of rules.csv: there is no signal 'oxygn'. Did you mean 'oxygen'?",
        "line 2 of rules.csv: jaxcbm lacks the behavior 'is_movable'",
    ):
        assert part in str(error.value)


def test_a_type_that_no_cell_can_have_is_no_obstacle(tmp_path):
    types = {"a": dict(STILL), "b": {"intracellular[type=maboss]": ""}}
    with pytest.warns(cbm.SimulationWarning, match=r"(?s)can get its type.*intracellular"):
        project(tmp_path, types, cells=ONE)
    with pytest.raises(ValueError, match="intracellular"):
        project(tmp_path, types, "a,oxygen,increases,transform to b,1,1,1,0", ONE)


def test_it_says_once_that_no_code_is_run(tmp_path, first_warning):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for _ in range(2):
            project(tmp_path, {"a": STILL})
    assert ["C++ is not run" in str(warning.message) for warning in heard] == [True]


def test_first_cells_come_from_the_file_and_from_the_runs_seed(tmp_path):
    types = {"a": STILL, "b": {"volume/total": 1000}}
    settings = {"user_parameters/number_of_cells": 3}
    with pytest.warns(cbm.SimulationWarning, match="undefined types|outside the domain") as heard:
        scenario = project(
            tmp_path, types, None, "1,2,0,1\n30,4,0,0\n5,6,0,7\n900,0,0,0\n", settings
        )
    assert len([warning for warning in heard if "cells.csv" in str(warning.message)]) == 2
    cells = scenario.make_cells()
    assert cells.type.tolist() == [0, 0, 0, 1, 1, 1, 1, 0]
    assert 4 / 3 * np.pi * cells.radius**3 == pytest.approx(np.where(cells.type, 1000, 2494))
    other = scenario.with_values({"run.seed": 1}).make_cells()
    assert (other.positions == cells.positions).all(1).tolist() == [False] * 6 + [True] * 2
    assert len(np.unique(cells.positions, axis=0)) == 8 and np.abs(cells.positions).max() < 100


def test_columns_for_single_cells_are_read_or_refused(tmp_path):
    header = "x,y,z,type,volume,cycle entry,custom:GFP\n"
    scenario = project(tmp_path, {"a": STILL}, cells=header + "0,0,0,a,1000,s,3\n20,0,0,a\n")
    assert 4 / 3 * np.pi * scenario.make_cells().radius ** 3 == pytest.approx([1000, 2494])
    assert described(scenario, cbm.TargetVolume)["own_targets"]
    with pytest.raises(ValueError, match="sets 'cycle entry' for single cells"):
        project(tmp_path, {"a": STILL}, cells=header + "0,0,0,a,1000,0.1\n")
    movable = "x,y,z,type,is_movable\n0,0,0,a,1\n"
    assert len(project(tmp_path, {"a": STILL}, cells=movable).make_cells()) == 1
    with pytest.raises(ValueError, match="sets 'is_movable' for single cells"):
        project(tmp_path, {"a": STILL}, cells=movable + "20,0,0,a,0\n")


@pytest.mark.parametrize("kind", ["header", "bare", "matlab"])
def test_a_substrate_starts_from_its_file_in_any_order_of_rows(tmp_path, kind):
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(-90.0, 100, 20)] * 2, indexing="ij"))
    rows = np.random.default_rng(0).permutation(np.stack([x, y, 0 * x, 300 + x + 2 * y], 1))
    name = "first.mat" if kind == "matlab" else "first.csv"
    source = "microenvironment_setup/options/initial_condition[enabled=true]/filename"
    path = written(tmp_path, {"a": STILL}, settings={source: f"./config/{name}"})

    def first_values(rows):
        if kind == "matlab":
            savemat(path.with_name(name), {"values": rows}, format="4")
        else:
            header = "x,y,z,oxygen" * (kind == "header")
            np.savetxt(path.with_name(name), rows, delimiter=",", header=header, comments="")
        return events_of(cbm.read_scenario(path), cbm.Substance)[0].initial

    assert np.array_equal(first_values(rows), (300 + x + 2 * y).reshape(10, 10))
    with pytest.raises(ValueError, match="99 rows, and the grid 100 voxels"):
        first_values(rows[1:])


def test_each_face_has_its_own_boundary(tmp_path):
    face = f"{OXYGEN}/Dirichlet_options/boundary_value"
    settings = {f"{face}[ID=xmin,enabled=false]": 0, f"{face}[ID=ymax,enabled=True]": 5}
    boundary = described(project(tmp_path, {"a": STILL}, settings=settings), cbm.Substance)[
        "boundary"
    ]
    assert boundary == [["closed", 38], [38, 5]]


def test_the_printed_scenario_is_the_same_model_and_keeps_names_as_text(jaxcbm, tmp_path):
    name = 'T "cell" #1.é'
    types = {"a": STILL | {UPTAKE: 10}, name: {UPTAKE: 10}}
    rules = 'a,"contact with T ""cell"" #1.é",increases,apoptosis,0.1,1,2,0\n'
    path = written(tmp_path, types, rules, ONE).relative_to(tmp_path)
    Path("mine.toml").write_text(jaxcbm(f"run {path} --print --set oxygen.uptake.a=3"), "utf-8")
    mine = cbm.read_scenario("mine.toml")
    assert describe(mine.model) == describe(cbm.read_scenario(path, {"oxygen.uptake.a": 3}).model)
    assert described(mine, cbm.Substance)["uptake"] == {"*": 10, "a": 3}
    assert mine.make_cells().type_names == ("a", name)
    assert name in jaxcbm(f"info {path}")


def test_every_parameter_of_a_real_project_has_a_name_that_reaches_it():
    scenario = cbm.read_scenario(shared("physicell/rules_sample/config/PhysiCell_settings.xml"))
    changed = {name: 0.99 * value for name, value in scenario.parameters.items()}
    assert len(changed) > 150 and len(
        events_of(scenario, cbm.Response)
    ) == 27 - scenario.text.count("#   ")
    assert scenario.with_values(changed).parameters == changed


def laughs(levels):
    entities = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(levels))
    return f'<!DOCTYPE x [<!ENTITY e0 "ha">{entities}]><PhysiCell_settings>&e{levels};'


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (laughs(10), "broken XML.*amplification"),
        (
            '<!DOCTYPE x [<!ENTITY e SYSTEM "other.txt">]><PhysiCell_settings>&e;',
            "undefined entity",
        ),
        ("<PhysiCell_settings>" + "<a>" * 5000 + "</a>" * 5000, "nested more than 32 deep"),
        ("<PhysiCell_settings>" + " " * 21_000_000, "limit of 20 MB"),
        ("<PhysiCell_settings><domain>", "broken XML"),
        ("<PhysiCell_settings>", "(?s)domain/x_min: it is missing.*1 to 100 cell definitions"),
    ],
    ids=["entities", "external", "deep", "large", "cut", "empty"],
)
def test_a_hostile_or_broken_file_is_refused(tmp_path, start, message):
    (tmp_path / "other.txt").write_text("secret")
    (tmp_path / "settings.xml").write_text(start + "</PhysiCell_settings>")
    with pytest.raises(ValueError, match=message):
        cbm.read_scenario(tmp_path / "settings.xml")
