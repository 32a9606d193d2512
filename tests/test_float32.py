"""The main paths in JAX's default precision, as most users have it, against the same in float64."""

import jax
import numpy as np
import pytest
from known import thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm

BALL = cbm.lattices.ball(40, jitter=0.05)


def in_both(function):
    """The results in float32 and in float64."""
    with jax.enable_x64(False):
        single = function()
    return single, function()


def growing(mu=5.7):
    events = [cbm.CellCycle(3.0, 0.5, stagger=True), cbm.Death(0.1, shrink_time=1.0)]
    return cbm.Model(cbm.potentials.Cubic(mu), events)


def assert_same(single, double):
    assert single.positions.dtype == np.float32 and double.positions.dtype == np.float64
    assert_array_equal(single.ids, double.ids)
    assert_allclose(single.positions, double.positions, atol=0.02)


@pytest.mark.parametrize("solver", [cbm.SRFE(), *thorough(None, cbm.Chebyshev())], ids=repr)
def test_a_split_run(solver):
    def final():
        devices = jax.devices("cpu")[:2]
        return cbm.simulate(growing(), cbm.Cells(BALL), 1.0, solver, devices=devices).final

    with jax.enable_x64(False):
        split = final()
    assert len(split) > 45
    assert_same(split, cbm.simulate(growing(), cbm.Cells(BALL), 1.0, solver).final)


@pytest.mark.thorough
def test_a_run_is_stored_resumed_measured_and_exported(tmp_path):
    def final():
        folder = tmp_path / str(jax.config.jax_enable_x64)
        cbm.simulate(growing(), cbm.Cells(BALL), 0.5, save_at=[0.25, 0.5], out=folder)
        run = cbm.resume(folder, 1.0)
        cbm.export.paraview(run, folder / "paraview")
        return run.final, cbm.measure.table(cbm.load(folder), ["count", "outer_radius"])

    single, double = in_both(final)
    assert_same(single[0], double[0])
    for name, values in double[1].items():
        assert_allclose(single[1][name], values, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("gradient", ["path", "population"])
def test_a_gradient(gradient):
    def size(mu):
        run = cbm.simulate(growing(mu), cbm.Cells(BALL), 0.5, cbm.Euler(0.02), gradient=gradient)
        return cbm.losses.radius_of_gyration(run.final)

    single, double = in_both(lambda: jax.grad(size)(5.7))
    assert single.dtype == np.float32 and abs(double) > 1e-5
    assert_allclose(single, double, rtol=1e-3)


@pytest.mark.thorough
def test_an_ensemble_over_devices():
    def finals():
        devices = jax.devices("cpu")[:2]
        runs = cbm.ensemble(
            growing(), cbm.Cells(BALL), 0.5, cbm.Euler(0.02), seeds=2, devices=devices
        )
        return runs.final

    assert_same(*in_both(finals))


@pytest.mark.thorough
def test_a_fit():
    def gap(mu):
        model = cbm.Model(cbm.potentials.Cubic(mu))
        x = cbm.simulate(model, cbm.Cells([[0.0], [0.3]]), 0.1, cbm.Euler(0.01)).final.positions
        return x[1] - x[0]

    seen = np.asarray(gap(4.0))
    with jax.enable_x64(False):
        assert_allclose(cbm.fit(lambda mu: gap(mu) - seen, 6.0).params, 4.0, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["tumor", "immune", "melanoma"])
def test_a_shipped_scenario(name):
    scenario = cbm.read_scenario(name, {"cells.per_agent": 48} if name == "melanoma" else {})
    t_end = {"tumor": 48.0, "immune": 2.0, "melanoma": 5.0}[name]
    single, double = in_both(lambda: scenario.simulate(t_end=t_end).final)
    assert single.positions.dtype == np.float32
    sizes = [cbm.losses.radius_of_gyration(cells) for cells in (single, double)]
    assert_allclose([len(single), sizes[0]], [len(double), sizes[1]], rtol=0.02)


@pytest.mark.thorough
def test_signals_on_several_devices():
    model = with_events(
        cbm.Substance("c", 10.0, uptake=1.0, boundary=cbm.Schedule([0.2], [1.0]), points=16),
        cbm.Response("c", raises="necrosis", to=2.0, half_max=0.5, shrink_time=np.inf),
        cbm.Rule({"seen": "seen + dt * c", "die": "happens(0.3)"}, state={"seen": 0.0}),
    )
    radius = np.where(np.arange(40) == 39, 1.0, 0.5)

    def final(devices):
        return cbm.simulate(
            model, cbm.Cells(BALL, radius), 1.0, cbm.Euler(0.05), devices=devices
        ).final

    with jax.enable_x64(False):
        split = final(jax.devices("cpu")[:2])
    whole = final(None)
    assert_same(split, whole)
    assert whole["dead"].any()
    assert_allclose(split["seen"], whole["seen"], atol=1e-3)
