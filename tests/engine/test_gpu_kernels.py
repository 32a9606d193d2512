"""The GPU's kernels, generated and XLA's, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import cubic_force, thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._api import ensemble
from jaxcbm._engine.devices import single_domain
from jaxcbm._solvers import krylov
from jaxcbm._storage.recorder import Recorder
from jaxcbm.potentials import Cubic

BALL = cbm.Cells(cbm.lattices.ball(550, jitter=0.05))  # too many for a search of all pairs
FEW = BALL[:20]
CYCLE = cbm.CellCycle(3.0, 0.5, stagger=True)
OXYGEN = cbm.Nutrient(
    20.0, 5.0, radius=12.0, points=17, quiescent_below=0.5, ramp=0.2, interval=0.2
)


@pytest.fixture(autouse=True, params=["generated", "xla"])
def gpu_kernels(request, monkeypatch):
    monkeypatch.setenv("JAXCBM_KERNELS", f"{request.param},gpu")


def with_cpu_kernels(function):
    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.setenv("JAXCBM_KERNELS", "cpu")
        return function()


def equations(program):
    for equation in program.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def test_forces_match_numpy_where_a_run_of_candidates_fills_several_words():
    x = np.random.default_rng(0).uniform(0, 5, (700, 3))
    assert_allclose(cbm.force(with_events(), cbm.Cells(x)), cubic_force(x), atol=1e-11)


@pytest.mark.parametrize("solver", [None, *thorough(cbm.Chebyshev())], ids=repr)
def test_a_growing_tumour_is_the_same_with_either_kernels(solver):
    def run():
        return cbm.simulate(with_events(CYCLE, cbm.Death(0.1), OXYGEN), BALL, 1.0, solver, [0.5])

    ours = run()
    theirs = with_cpu_kernels(run)
    assert ours.stats.divisions > 20 and ours.stats.deaths > 20 and ours.steps.substeps.max() > 1
    assert_array_equal(ours.lineage.parent, theirs.lineage.parent)
    assert_allclose(ours.steps.t, theirs.steps.t, rtol=1e-9)
    assert_allclose(ours.frames[0].positions, theirs.frames[0].positions, atol=1e-8)
    assert_allclose(ours.final.positions, theirs.final.positions, atol=1e-7)


def test_the_members_of_a_batch_equal_their_single_runs(monkeypatch):
    monkeypatch.setattr(ensemble, "BATCH_SLOTS", 3 * 128)  # so 5 members make two batches of 3
    models = [cbm.Model(Cubic(mu), [CYCLE]) for mu in (2.0, 4.0, 6.0, 9.0, 14.0)]
    options = {"save_at": [1.0, 2.5], "capacity": cbm.Capacity(cells=128, neighbors=64)}
    together = cbm.ensemble(models, FEW, 4.0, seeds=5, **options)
    assert len(set(together.stats.steps.tolist())) == 5
    for k, model in enumerate(models):
        alone = cbm.simulate(model, FEW, 4.0, seed=k, **options)
        assert together.stats.steps[k] == alone.stats.steps
        assert_allclose(together.steps.t[k, : alone.stats.steps], alone.steps.t, rtol=1e-12)
        for ours, theirs in zip(
            [*together.frames, together.final], [*alone.frames, alone.final], strict=True
        ):
            assert ours.alive[k].sum() == len(theirs)
            assert_allclose(ours.positions[k, : len(theirs)], theirs.positions, atol=1e-9)


def test_a_batch_shares_one_loop():
    def run(mu):
        model = cbm.Model(Cubic(mu), [CYCLE, OXYGEN])
        return cbm.ensemble(model, FEW, 1.0, seeds=37).final.positions

    found = list(equations(jax.make_jaxpr(run)(5.7)))
    loops = [e for e in found if e.primitive.name == "while"]
    assert max((v.aval for e in loops for v in e.outvars), key=lambda a: a.size).shape[0] == 37
    assert not any(e.primitive.name == "scan" and e.params["length"] == 37 for e in found)


@pytest.mark.parametrize(
    "case", [("path", None, 0.6), ("population", cbm.Chebyshev(), 3.0)], ids=repr
)
@pytest.mark.thorough
def test_a_batch_has_the_gradients_of_its_members_with_the_other_kernels(case):
    gradient, solver, t_end = case
    # With so few checkpoints, each member thins its tape and climbs its stack at its own times.
    capacity = cbm.Capacity(cells=128, neighbors=64, checkpoints=4)

    def size(mus):
        noise = 0.001 if solver else None
        models = [cbm.Model(Cubic(mu), [CYCLE], noise=noise) for mu in mus]
        run = cbm.ensemble(
            models, FEW, t_end, solver, [0.3], 3, capacity=capacity, gradient=gradient
        )
        return sum(
            jnp.where(cells.alive, cells.weight * (cells.positions**2).sum(-1), 0).sum()
            for cells in (run.frames[0], run.final)
        )

    mus = np.array([3.0, 6.0, 12.0])
    expected = with_cpu_kernels(lambda: jax.grad(size)(mus))
    assert np.abs(expected).min() > 0.01
    assert_allclose(jax.grad(size)(mus), expected, rtol=1e-6)


@pytest.mark.thorough
def test_a_member_that_fails_is_named_and_stops_no_other():
    models = [cbm.Model(Cubic(mu)) for mu in (5.0, 5e4, 7.0)]
    with pytest.raises(cbm.SimulationError, match="member 1"):
        cbm.ensemble(models, cbm.Cells(0.8 * FEW.positions), 1.0, cbm.Euler(0.02))


@pytest.mark.thorough
@pytest.mark.parametrize("gpu_kernels", ["xla"], indirect=True)  # the others have no such table
def test_a_member_whose_table_overflows_does_not_hold_up_the_forming_of_bonds():
    def status(rest_length):
        rates = {"formation_rate": 10.0, "breakage_rate": 10.0, "interval": 0.05}
        model = cbm.Model(Cubic(1.0), [cbm.Bonds(2.0, rest_length, max_bonds=30, **rates)])
        cells = cbm.Cells(cbm.lattices.ball(60, spacing=1.3, jitter=0.02))
        capacity = cbm.Capacity(cells=64, neighbors=16)
        return cbm.simulate(model, cells, 1.0, cbm.Euler(0.05), capacity=capacity).status

    found = jax.vmap(status)(np.array([1.4, 0.3]))
    assert found.tolist() == [cbm.Status.SUCCESS, cbm.Status.OVERFLOW]


@pytest.mark.thorough
def test_a_stored_run_goes_on_bit_for_bit_and_also_with_the_other_kernels(tmp_path, monkeypatch):
    arguments = (with_events(CYCLE, OXYGEN), BALL, 1.0, cbm.Chebyshev(), [0.3, 0.6])
    whole = cbm.simulate(*arguments)
    on_pause = Recorder.on_pause
    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "on_pause", lambda self, run: on_pause(self, run) or run.t > 0.3)
        for name in "ab":
            with pytest.raises(cbm.SimulationError):
                cbm.simulate(*arguments, out=tmp_path / name)
    assert cbm.load(tmp_path / "a").t < 0.9
    assert_array_equal(cbm.resume(tmp_path / "a").final.positions, whole.final.positions)
    moved = with_cpu_kernels(lambda: cbm.resume(tmp_path / "b"))
    assert moved.t == pytest.approx(1) and len(moved.final) == pytest.approx(
        len(whole.final), abs=3
    )


def test_the_krylov_products_of_a_split_run_keep_all_digits():
    def cycle(b):
        return krylov._split_cycle(single_domain(), lambda v: 2 * v, b, 1e-6, 5)

    program = jax.make_jaxpr(cycle)(np.ones((3, 8), np.float32))
    products = [e for e in equations(program) if e.primitive.name == "dot_general"]
    assert products and all("HIGHEST" in str(e.params["precision"]) for e in products)
