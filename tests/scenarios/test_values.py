"""A value is taken for what it is, or refused by its name."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from known import ROOT

import jaxcbm as cbm
from jaxcbm._scenarios.places import assignments
from jaxcbm._storage.description import describe

ALL_FLAGS = """
cells = { lattice = "line", n = 2 }
model.external = [{ kind = "Sphere", center = [0], radius = 9 }]
model.events = [
    { kind = "CellCycle", mean = 1 },
    { kind = "Division", times = 1 },
    { kind = "Substance", name = "c", diffusion = 1, boundary = 1 },
    { kind = "Remove", where = "x > 1" },
]
"""


@pytest.fixture
def changed(tmp_path):
    (tmp_path / "a.toml").write_text(ALL_FLAGS)
    return lambda entry: cbm.read_scenario(tmp_path / "a.toml", assignments([entry]))


@pytest.mark.parametrize(
    "kind, flag",
    [
        ("CellCycle", "stagger"),
        ("CellCycle", "conserve_volume"),
        ("Division", "conserve_volume"),
        ("Substance", "steady"),
        ("Substance", "store"),
        ("Sphere", "inside"),
    ],
)
def test_a_flag_is_true_or_false_and_nothing_else(changed, kind, flag):
    for text, meant in {"False": False, "false": False, "0": False, "True": True}.items():
        model = changed(f"{kind}.{flag}={text}").model
        (part,) = (p for p in (*model.events, *model.external) if type(p).__name__ == kind)
        assert getattr(part, flag) == meant
    for text in ("no", "off", "None", '"False"', "2", "0.5", "[false]", "{a=false}"):
        with pytest.raises(ValueError, match=f"{flag} must be True or False"):
            changed(f"{kind}.{flag}={text}")


def test_an_event_refuses_text_for_a_flag_in_python():
    class Mine(cbm.Event):
        on: bool

    makers = {
        "steady": lambda flag: cbm.Substance("c", 1.0, boundary=1.0, steady=flag),
        "stagger": lambda flag: cbm.CellCycle(1.0, stagger=flag),
        "on": Mine,
    }
    for name, make in makers.items():
        assert not getattr(make(False), name)
        with pytest.raises(ValueError, match=f"{name} must be True or False, got 'False'"):
            make("False")


def test_flags_are_read_within_lists_and_tables_but_not_within_text(changed):
    given = ["a=[True, False]", "b={ c = False }", 'd="True"', "e=x > 1 or True", "f=['a, True]']"]
    assert assignments(given) == {
        "a": [True, False],
        "b": {"c": False},
        "d": "True",
        "e": "x > 1 or True",
        "f": ["a, True]"],
    }
    assert np.asarray(changed("cells.fixed=[True, False]").make_cells().fixed).tolist() == [1, 0]
    assert describe(changed("Remove.where=False").model.events[3].where) == "False"


@pytest.mark.parametrize(
    "entry, message",
    [
        ("CellCycle.mean=True", "mean is not a flag"),
        ("Division.times=[1, True]", "times is not a flag"),
        ("Division.times=soon", "times takes numbers"),
        ("Sphere.center=['0']", "center takes numbers"),
        ("c.initial=True", "initial is not a flag"),
        ("potential.mu=False", "mu is not a flag"),
        ("cells.type=True", "type is not a flag"),
        ("cells.type=2024-01-01", "type cannot be the date"),
        ("cells.type_names=ab", "type_names must be a list"),
        ("cells.drag=True", "drag is not a flag"),
        ("cells.offset=[True]", "offset is not a flag"),
        ("cells.dimension=2.0", "dimension must be a whole number"),
        ("cells.n=2.5", "count must be a whole number"),
        ("run.save_at=True", "save_at is not a flag"),
        ("plot.color=1", "color must be text"),
        ("CellCycle.mean=2\nsd=1", "takes one value"),
    ],
)
def test_a_value_of_another_kind_is_refused_by_name(changed, entry, message):
    with pytest.raises(ValueError, match=message):
        changed(entry).make_cells()


def test_a_stored_run_with_text_for_a_flag_goes_on_as_it_began(tmp_path):
    shutil.copytree(ROOT / "tests/data/run_v2", tmp_path / "run")
    settings = json.loads((tmp_path / "run/run.json").read_text())
    settings["model"]["events"].append({"kind": "CellCycle", "mean": 1.0, "stagger": "False"})
    (tmp_path / "run/run.json").write_text(json.dumps(settings))
    with pytest.warns(cbm.SimulationWarning, match="stagger must be True or False"):
        assert cbm.resume(tmp_path / "run").t == cbm.load(ROOT / "tests/data/run_v2").t


@pytest.mark.parametrize("depth", [100, 3000])
def test_deep_nesting_is_refused_in_one_line(jaxcbm, depth):
    lists = "[" * depth + "]" * depth
    tables = "{a=" * depth + "1" + "}" * depth
    Path("lists.toml").write_text(f"cells.offset = {lists}")
    Path("tables.toml").write_text(f"model.adhesion = {tables}")
    Path("keys.toml").write_text(f"model.adhesion{'.a' * depth} = 1")
    stored = {"run": "run_v2/run.json", "fit": "calibration_v1/request.json"}
    for name, file in (stored | {"runs": "calibration_v1/runs.json"}).items():
        shutil.copytree((ROOT / "tests/data" / file).parent, name)
        Path(name, Path(file).name).write_text(f'{{"format_version": 1, "a": {lists}}}')
    for line in (
        *("run lists.toml", "info tables.toml", "run keys.toml --set t_end=1"),
        *(f"run spheroid --set cells.offset={lists}", f"plot run --set color={tables}"),
        *("info run", "resume fit", "resume runs --quiet"),
    ):
        message = jaxcbm(line, 2)
        assert "nested more than" in message and message.count("\n") == 1 and len(message) < 200
