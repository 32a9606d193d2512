"""Substances, contacts, bonds and responses in one model, with the rest of the engine."""

import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import central, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._scenarios.scenario import parse

SCENARIO = """
[cells]
type_names = ["a", "b"]
lattice = "ball"
dimension = 2
groups = [{ n = 60, type = "a", jitter = 0.05 }, { n = 7, type = "b", offset = [5.5, 0.0] }]

[model]
potential = [{ kind = "Cubic", mu = "4 + own.level" }, { kind = "Hertz" }]
adhesion = "own.level * other.level"
rules = { file = "rules.csv", minutes = 60, base = { "cycle entry" = { "*" = 0.002 } } }
events = [
  { kind = "CellCycle", mean = { a = 4.0, b = inf }, sd = 0.5, stagger = true },
  { kind = "Rule", state = { level = 0.5 }, function = { level = "level + dt * (drug - level)" } },
  { kind = "Substance", name = "drug", diffusion = 20.0, uptake = 1.0, points = 24, boundary = { kind = "Schedule", times = [0.3], values = [1.0] } },
  { kind = "Substance", name = "lure", diffusion = 5.0, decay = 0.5, secretion = "level", box = [-12, 12] },
  { kind = "Motility", speed = { a = 0.0, b = 0.5 }, persistence = 1.0 },
  { kind = "Chemotaxis", substance = "lure", bias = 0.5 },
  { kind = "Chemotaxis", substance = "drug", drift = -0.5 },
  { kind = "NeighborSum", name = "near", function = "other.level * contact" },
  { kind = "Bonds", stiffness = 2.0, formation_rate = { "*" = 0.0, a = { a = 1.0 } }, breakage_rate = 0.5, max_bonds = 2 },
  { kind = "Response", signal = "contact with b", raises = "death", to = 1.0, half_max = 0.5, type = "a", shrink_time = 1.0 },
]
"""  # noqa: E501


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "rules.csv").write_text("a,near,increases,cycle entry,0.005,2,2,0")
    return parse(tomllib.loads(SCENARIO), tmp_path)


def assert_same(got, expected, compare):
    assert got.state.keys() == expected.state.keys() and got.fields.keys() == {"drug", "lure"}
    for a, b in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        compare(a, b)


@pytest.mark.thorough
def test_a_scenario_is_stored_and_resumed_without_python(scenario, tmp_path):
    start = (scenario.model, scenario.make_cells())
    options = {"solver": cbm.SRFE(), "save_at": [0.5, 1.0]}
    whole = cbm.simulate(*start, 2.0, **options, out=tmp_path / "whole")
    assert (
        whole.stats.divisions and whole.stats.deaths and (whole.final["bond_partners"] >= 0).any()
    )
    assert_same(
        cbm.load(tmp_path / "whole").final, whole.final, lambda a, b: assert_allclose(a, b, 1e-12)
    )

    def stop_once(recorder, run, original=cbm._storage.recorder.Recorder.on_pause):
        return original(recorder, run) or run.frames_taken == 1

    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(cbm.SimulationError, match="interrupted"),
    ):
        patch.setattr(cbm._storage.recorder.Recorder, "on_pause", stop_once)
        cbm.simulate(*start, 2.0, **options, out=tmp_path / "broken")
    resumed = cbm.resume(tmp_path / "broken")
    assert_same(resumed.final, whole.final, assert_array_equal)
    assert_same(resumed.frames[1], whole.frames[1], assert_array_equal)

    # An extension starts from the stored names, and not from the loop's own buffers.
    extended = cbm.resume(tmp_path / "whole", t_end=2.001).final
    assert_allclose(extended.fields["lure"].values, whole.final.fields["lure"].values, atol=1e-3)
    assert (extended["bond_partners"] != whole.final["bond_partners"]).mean() < 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [cbm.SRFE(), cbm.Chebyshev()])
def test_devices_give_the_single_result(scenario, solver):
    start = (scenario.model, scenario.make_cells(), 1.5, solver, [0.7])
    one = cbm.simulate(*start)
    split = cbm.simulate(*start, devices=jax.devices("cpu")[:3])
    for got, expected in ((split.final, one.final), (split.frames[0], one.frames[0])):
        assert_same(got, expected, lambda a, b: assert_allclose(a, b, atol=1e-6))


def outcome(numbers, **options):
    diffusion, decay, secretion, uptake, dose, drift, stiffness, gain = numbers
    events = (
        cbm.Substance(
            "a", diffusion, decay=decay, secretion=lambda c: secretion * c.near, box=(-6, 6)
        ),
        cbm.Substance("b", 9.0, uptake=uptake, boundary=cbm.Schedule(0.1, dose), points=20),
        cbm.Chemotaxis("a", drift=drift),
        cbm.Chemotaxis("b", drift=1.0),
        cbm.NeighborSum("near", "k * contact * other.b", {"k": gain}),
        cbm.Bonds(stiffness, 1.2, pairs=[(0, 1), (2, 20)]),
    )
    cells = cbm.Cells(cbm.lattices.ball(30, dimension=2, jitter=0.05))
    model = with_events(*events, adhesion="1 + own.a")
    sol = cbm.simulate(model, cells, 0.5, cbm.Euler(0.01), [0.333], **options)
    size = cbm.losses.radius_of_gyration(sol.final)
    return size + sol.frames[0].fields["a"].total + (sol.final["b"] * sol.final["a"]).sum()


NUMBERS = jnp.array([2.0, 0.5, 1.0, 3.0, 1.5, 0.7, 0.4, 0.8])


@pytest.mark.thorough
def test_path_gradients_are_those_of_finite_differences():
    slopes = [
        central(lambda h, way=way: outcome(NUMBERS + h * way), 0.0, 1e-4) for way in np.eye(8)
    ]
    assert_allclose(jax.grad(outcome)(NUMBERS), slopes, rtol=1e-3)
    assert_allclose(
        jax.jvp(outcome, (NUMBERS,), (NUMBERS,))[1], slopes @ np.array(NUMBERS), rtol=1e-3
    )
    split = jax.grad(outcome)(NUMBERS, devices=jax.devices("cpu")[:2])
    assert_allclose(split, slopes, rtol=1e-3)


@pytest.mark.thorough
def test_population_gradients_are_the_same_in_both_modes():
    def population(numbers):
        return outcome(numbers, gradient="population")

    forward = jax.jvp(population, (NUMBERS,), (NUMBERS,))[1]
    assert_allclose(jax.grad(population)(NUMBERS) @ NUMBERS, forward, rtol=1e-6)


@pytest.mark.thorough
def test_an_ensemble_has_each_members_fields():
    models = [with_events(cbm.Substance("c", 1.0, secretion=s, box=(-4, 4))) for s in (1.0, 3.0)]
    members = cbm.ensemble(models, cbm.Cells([[0.0], [1.0]]), 2.0, cbm.SRFE())
    assert_allclose(members.final.fields["c"].total, [4, 12])
