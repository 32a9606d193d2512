"""A model gives one result, whatever its unit of time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_event import (
    MODELS,
    ageing,
    cells_for,
    schedules,
    sizes,
)
from hypothesis import example, given, settings
from hypothesis import strategies as st
from known import PAIR, thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._engine.prepare.options import Options
from jaxcbm._engine.prepare.setup import with_defaults


def test_the_models_here_hold_every_event():
    public = {kind for name in cbm.__all__ if hasattr(kind := getattr(cbm, name), "at_birth")} - {
        cbm.Event
    }
    assert {type(e) for events in MODELS for e in events(1.0)} == public


@pytest.mark.parametrize("solver", [None, *thorough(cbm.SRFES())], ids=repr)
@pytest.mark.parametrize("events", [sizes, *thorough(*(m for m in MODELS if m is not sizes))])
@settings(max_examples=6)
@example(hours=54.109375, mu=5.7, seed=63)  # here rounding parts two updates at the same time
@given(
    hours=st.sampled_from([24, 1 / 60, 1 / 3600]) | st.floats(1e-4, 1e3),
    mu=st.sampled_from([5.7, 2.0, 11.0]),
    seed=st.integers(0, 100),
)
def test_days_hours_and_seconds_give_the_same_run(events, solver, hours, mu, seed):
    def run(hours):
        noise = 0.002 * hours if events is schedules else None
        model = cbm.Model(cbm.potentials.Cubic(mu * hours), events(hours), noise=noise)
        return cbm.simulate(model, cells_for(events), 6 / hours, solver, seed=seed, capacity=128)

    plain, scaled = run(1.0), run(hours)
    assert plain.stats.divisions > 3
    assert_array_equal(scaled.final.ids, plain.final.ids)
    assert_allclose(scaled.final.positions, plain.final.positions, atol=1e-6)
    assert_allclose(scaled.final.radius, plain.final.radius, atol=1e-6)
    assert_allclose(scaled.lineage.birth * hours, plain.lineage.birth, atol=1e-6)
    assert_allclose(scaled.lineage.death * hours, plain.lineage.death, atol=1e-6)


def defaults(model, t_end):
    model, options = with_defaults(model, cbm.Cells(PAIR), Options(t_end))
    return jnp.array([options.window, model.events[0].interval, model.events[1].max_step])


def test_the_defaults_in_hours_and_what_leaves_them_alone():
    def model(mu):
        events = [
            cbm.Nutrient(1.0, 1.0, 9.0),
            cbm.Rule(ageing, {"damage": 0.0}, 0.1),
            cbm.CellCycle(24.0),
        ]
        return cbm.Model(cbm.potentials.Cubic(mu), events)

    assert defaults(model(5.7), 96.0).tolist() == [0.05, 1.0, 0.1]
    assert_array_equal(defaults(model(5.0), 96.0), defaults(model(5.00001), 1234.5))
    assert_allclose(jax.jit(lambda mu: defaults(model(mu), 96.0))(5.0), defaults(model(5.0), 96.0))


@pytest.mark.thorough
def test_a_run_to_a_cell_count_is_judged_stalled_by_its_own_cycle():
    def run(hours, mu):
        model = cbm.Model(cbm.potentials.Cubic(mu * hours), [cbm.CellCycle(24 / hours)])
        return cbm.simulate(
            model, cbm.Cells(PAIR), 1e30, cbm.Euler(0.01 / mu / hours), until_cells=3
        )

    assert len(run(1e6, 5.7).final) == 4
    with pytest.raises(cbm.SimulationError, match="stalled"):
        run(1e-6, 5.7e4)


@pytest.mark.parametrize("hours", [24, 1 / 3600])
def test_a_walls_default_stiffness_is_pointed_out_in_another_unit(hours):
    def run(*stiffness):
        wall = cbm.walls.Plane((0, 0, 0), (0, 0, 1), *stiffness)
        model = cbm.Model(cbm.potentials.Cubic(5.7 * hours), external=[wall])
        return cbm.simulate(model, cbm.Cells(PAIR), 0.0, cbm.Euler(1.0))

    with pytest.raises(cbm.SimulationWarning, match="default stiffness") as told:
        run()
    assert f"{20 * hours:.2g} makes it" in str(told.value) and run(20.0).t == 0


@pytest.mark.parametrize("hours", [1, 24])
def test_the_default_step_of_a_rule_follows_its_own_kinetics_where_cells_are_slow(hours):
    def swing(cell, dt, rate):
        return {"u": cell.u + dt * 1000 * rate * cell.v, "v": cell.v - dt * rate / 1000 * cell.u}

    def decay(cell, dt, rate):
        return {"u": cell.u - dt * rate * cell.u}

    for function in (swing, decay):
        rule = cbm.Rule(function, {"u": 1.0, "v": 0.0}, 2.0 * hours)
        slow = cbm.Model(cbm.potentials.Cubic(0.2 * hours), [rule])
        model, _ = with_defaults(slow, cbm.Cells(PAIR), Options(100 / hours))
        assert_allclose(model.events[0].max_step * hours, 0.05, rtol=0.01)


def test_rare_deaths_do_not_freeze_the_nutrient():
    events = [cbm.Nutrient(1.0, 1.0, 9.0), cbm.Remove(lambda cell: False), cbm.Death(1e-3)]
    assert defaults(with_events(*events), 20.0)[1] == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("x64", [True, False])
def test_traced_defaults_keep_to_strict_promotion_in_float32(x64):
    def end(mu, t_end):
        model = cbm.Model(cbm.potentials.Cubic(mu), [cbm.Rule(ageing, {"damage": 0.0}, 0.5)])
        return cbm.simulate(model, cbm.Cells(PAIR.astype("f4")), t_end, cbm.Euler(0.01)).t

    with jax.enable_x64(x64):
        assert jax.eval_shape(end, np.float32(5.7), 2).dtype == np.float32
        with jax.numpy_dtype_promotion("strict"):
            shapes = jax.eval_shape(
                lambda mu, t: (
                    with_defaults(
                        cbm.Model(cbm.potentials.Cubic(mu)),
                        cbm.Cells(PAIR.astype("f4")),
                        Options(t),
                    )[1].window
                ),
                np.float32(5.7),
                2,
            )
        assert shapes.shape == ()
