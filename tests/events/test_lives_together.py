"""Phases, ways to die, attack and engulfment in one scenario: stored, split and in float32."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._storage.description import build_model, describe

SCENARIO = """
[cells]
type_names = ["stem", "mature", "killer"]

[[cells.groups]]
type = "stem"
lattice = "square"
counts = [24, 3]

[[cells.groups]]
type = "killer"
lattice = "square"
counts = [24, 1]
offset = [0.3, -1.0]

[[model.events]]
kind = "PhasedCycle"
stagger = true
phases = [
    { name = "G1", mean = { "*" = inf, stem = 1.5 }, distribution = "exponential" },
    { name = "S", mean = 1.0 },
]

[[model.events]]
kind = "AsymmetricDivision"
daughter = { stem = { mature = 0.5 } }

[[model.events]]
kind = "DivisionAxis"
axis = "position"

[[model.events]]
kind = "Attack"
rates = { killer = { stem = 3.0, mature = 1.0 } }
duration = 0.5

[[model.events]]
kind = "Response"
signal = "damage"
raises = "lysis"
to = 3.0
half_max = 0.3

[[model.events]]
kind = "WayToDie"
name = "lysis"
duration = inf
volume = [[0.2, 1.3], [1.0, 0.6]]
rate = 0.05
releases = { debris = { "*" = 1.0, killer = 0.0 } }

[[model.events]]
kind = "Substance"
name = "debris"
diffusion = 2.0
box = [-40.0, 40.0]
spacing = 4.0

[[model.events]]
kind = "Engulfment"
rates = { killer = { lysis = 1.0 }, stem = { dead = 0.3 } }
keep = 0.3

[[model.events]]
kind = "Motility"
speed = { "*" = 0.0, killer = 0.3 }
persistence = { "*" = 2.0, killer = 1.0 }

[solver]
kind = "Chebyshev"

[run]
t_end = 2.0
save_at = [0.7, 1.4]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "lives.toml").write_text(SCENARIO)
    return cbm.read_scenario(tmp_path / "lives.toml")


def assert_same(got, expected, tolerance):
    assert_array_equal(got.ids, expected.ids)
    for name in ("positions", "radius", "type", *expected.state):
        assert_allclose(1.0 * got[name], 1.0 * expected[name], atol=tolerance, err_msg=name)


def test_the_scenario_is_described_as_it_was_read_and_set_reaches_its_numbers(scenario):
    assert describe(build_model(describe(scenario.model))) == describe(scenario.model)
    changed = scenario.with_values({"S.mean": 2.0, "Attack.rates.killer.stem": 7.0}).model.events
    assert changed[0].phases[1].mean == 2 and describe(changed[3].rates)["killer"]["stem"] == 7


@pytest.mark.thorough
def test_it_is_resumed_and_split_across_devices(scenario, tmp_path, monkeypatch):
    whole = scenario.simulate()
    final = whole.final
    assert final["engulfed"].sum() > 5 and final["dead_by_lysis"].any() and final["attacking"].any()
    assert cbm.measure.count(final, "mature") > 0 and final.fields["debris"].total > 0
    assert_same(scenario.simulate(devices=jax.devices("cpu")[:3]).final, final, 1e-6)

    def stop_once(recorder, run, original=cbm._storage.recorder.Recorder.on_pause):
        return original(recorder, run) or run.frames_taken == 1

    with monkeypatch.context() as patch, pytest.raises(cbm.SimulationError, match="interrupted"):
        patch.setattr(cbm._storage.recorder.Recorder, "on_pause", stop_once)
        scenario.simulate(out=tmp_path / "run")
    # Another release has only the stored names to go on from, and not the loop's own buffers.
    monkeypatch.setattr(cbm._storage.checkpoint, "__version__", "a later one")
    assert_same(cbm.resume(tmp_path / "run").final, final, 1e-6)


@pytest.mark.thorough
def test_float32_and_xlas_kernels_give_the_same_history(scenario, monkeypatch):
    exact = scenario.simulate()
    monkeypatch.setenv("JAXCBM_KERNELS", "xla")
    with jax.enable_x64(False):
        rounded = scenario.simulate()
    assert rounded.final.positions.dtype == np.float32
    assert_same(rounded.frames[0], exact.frames[0], 2e-3)
    assert_allclose(len(rounded.final), len(exact.final), rtol=0.1)
