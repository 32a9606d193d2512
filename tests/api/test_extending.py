"""A user's own classes: those of docs/extending.md, and others for what that page only lists."""

import functools
import re
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import PAIR, ROOT, central, cluster, exact_flow, thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm.extend import Changes, Die, Step, Traits

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.S)
PAGE = {"__name__": "page"}
CLASSES = [block for block in BLOCKS if "class " in block]
exec("\n".join(CLASSES), PAGE)
Adder, Ralston, Soft = (PAGE[name] for name in ("Adder", "Ralston", "Soft"))
CELLS = cbm.Cells(cbm.lattices.ball(4))
EULER = cbm.Euler(0.05)


def model(stiffness=5.0, rate=0.5):
    return cbm.Model(Soft(stiffness), [Adder(rate, 0.5)])


def test_the_pages_classes_are_short():
    assert max(block.count("\n") for block in CLASSES) < 40


def test_the_adder_gains_volume_at_its_rate_and_divides_when_it_has_added_enough():
    run = cbm.simulate(model(), CELLS, 2.6, Ralston(0.05), window=0.0)
    assert_allclose(run.lineage.birth[4:8], 1, atol=0.35)
    assert len(run.final) == 16 and len(set(run.lineage.birth[4:])) == 12
    lived = (2.6 - run.lineage.birth).sum()
    assert_allclose(4 / 3 * np.pi * np.sum(run.final.radius**3), 4 * np.pi / 6 + 0.5 * lived)


def test_ralstons_method_is_of_second_order():
    def error(dt):
        final = cbm.simulate(with_events(), cbm.Cells(cluster()), 0.2, Ralston(dt)).final
        return abs(final.positions - exact_flow(cluster(), 0.2)).max()

    assert 3.6 < error(4e-3) / error(2e-3) < 4.4


def size(stiffness, **options):
    run = cbm.simulate(model(stiffness), CELLS, 1.5, Ralston(0.02), **options)
    return cbm.losses.radius_of_gyration(run.final)


@pytest.mark.parametrize("mode", [jax.grad, *thorough(jax.jacfwd)])
def test_they_have_gradients(mode):
    assert_allclose(mode(size)(5.0), central(size, 5.0), rtol=1e-6)


@pytest.mark.thorough
def test_they_split_across_devices_with_their_gradient():
    split = jax.value_and_grad(functools.partial(size, devices=jax.devices("cpu")[:2]))(5.0)
    assert_allclose(split, [size(5.0), central(size, 5.0)], rtol=1e-6)


def test_they_are_stored_and_resumed_when_given_again(tmp_path):
    solver = Ralston(1 / 64)
    whole = cbm.simulate(model(), CELLS, 1.5, solver)
    cbm.simulate(model(), CELLS, 0.5, solver, out=tmp_path)
    for given, message in (
        ({}, "model=model"),
        ({"model": model()}, "solver=solver"),
        ({"model": model(rate=0.4), "solver": solver}, "differs .* in events"),
        ({"model": model(), "solver": Ralston(0.1)}, "differs .* in longest"),
    ):
        with pytest.raises(ValueError, match=message):
            cbm.resume(tmp_path, 1.5, **given)
    resumed = cbm.resume(tmp_path, 1.5, model=model(), solver=solver)
    assert_allclose(resumed.lineage.birth, whole.lineage.birth, atol=1e-12)
    assert_allclose(resumed.final.positions, whole.final.positions, atol=1e-10)
    assert_array_equal(cbm.load(tmp_path).final.positions, resumed.final.positions)


def test_a_derivative_in_what_times_a_users_divisions_warns():
    def loss(rate):
        return cbm.simulate(model(rate=rate), CELLS, 1.0, EULER).final.radius.sum()

    with pytest.raises(cbm.SimulationWarning, match="when Adder divides.*Adder's rate"):
        jax.make_jaxpr(jax.grad(loss))(0.5)


class Receding(cbm.Event):
    """Kills at t = 1, which rounding always leaves a little ahead."""

    def traits(self):
        return Traits(outcomes=(Die(),))

    def due(self, cells, state, context):
        return [context.t + jnp.maximum(1 - context.t, 3e-15) + 0 * cells.radius]


@pytest.mark.parametrize("solver", [EULER, *thorough(cbm.Chebyshev())], ids=repr)
def test_a_time_that_recedes_by_rounding_still_comes(solver):
    run = cbm.simulate(with_events(Receding()), CELLS, 2.0, solver)
    assert_allclose(run.lineage.death, 1, atol=1e-13)


class Previous(NamedTuple):
    steps: jax.Array


class Taylor(cbm.Solver):
    """Moves by the Jacobian too, and counts its steps."""

    dt: float

    def init(self, x):
        return Previous(jnp.zeros(x.shape[1], jnp.int32))

    def step(self, system, x, state, limits):
        size = limits.cut(self.dt / (1 + system.domain.max(state.steps) % 2))
        velocity = system.velocity(x)
        end = x + size.dt * velocity + size.dt**2 / 2 * system.acceleration(x, velocity)
        return Step(end, size, stages=[], state=Previous(state.steps + 1))


@pytest.mark.thorough
def test_a_solver_that_moves_by_the_jacobian_has_a_gradient_and_its_state_is_resumed(tmp_path):
    def run(mu, t_end=0.375, **options):
        law = cbm.Model(cbm.potentials.Cubic(mu))
        return cbm.simulate(law, cbm.Cells(cluster(8)), t_end, Taylor(1 / 32), **options)

    def loss(mu):
        return jnp.sum(jnp.sin(run(mu).final.positions))

    assert_allclose(jax.grad(loss)(5.7), central(loss, 5.7), rtol=1e-6)
    run(5.7, 1 / 32, out=tmp_path)
    resumed = cbm.resume(tmp_path, 0.375, solver=Taylor(1 / 32))
    assert resumed.steps.dt.tolist() == [1 / 32, 1 / 64] * 8


class Doses(cbm.Event):
    """A drug is given at even times. It stops growth, and kills at a total of 1."""

    dose: float
    response: eqx.Module
    interval: float = 0.25

    def traits(self):
        return Traits(columns={"drug": 0.0}, outcomes=(Die(shrink_time=np.inf),), slows=True)

    def update_time(self, count, context):
        return (count + 1) * self.interval

    def update(self, cells, state, count, context):
        return cells.with_columns(drug=cells.columns["drug"] + cells.by_type(self.dose)), state

    def before_step(self, cells, state, system):
        return cells.slowed(self.response(cells.columns["drug"] == 0)), state

    def due(self, cells, state, context):
        return [jnp.where(cells.columns["drug"] >= 1, context.t, jnp.inf)]


def test_an_event_updates_on_schedule_slows_growth_and_leaves_dead_cells():
    doses = Doses(cbm.ByType({0: 0.5, 1: 0.125}), eqx.nn.Lambda(lambda free: 1.0 * free))
    cells = cbm.Cells([[0.0], [5.0]], type=[0, 1])
    run = cbm.simulate(with_events(cbm.Growth(1.0), doses), cells, 1.1, EULER)
    assert run.lineage.death.tolist() == [0.5, np.inf] and run.final["dead"].tolist() == [1, 0]
    assert_allclose([run.final["drug"][1], *run.final.radius], [0.5, *[0.5 * np.exp(0.25)] * 2])


def test_the_adder_stops_where_the_nutrient_arrests_it():
    starving = cbm.Nutrient(1.0, 50.0, 4.0, points=9, quiescent_below=0.9)
    final = cbm.simulate(with_events(starving, Adder(0.5, 0.5)), CELLS, 2.0, EULER).final
    assert_array_equal(final.radius, CELLS.radius)


class Draw(cbm.Event):
    column: str = eqx.field(static=True)

    def traits(self):
        return Traits(columns={self.column: 0.0})

    def after_step(self, cells, state, dt, context):
        return cells.with_columns(**{self.column: context.normal(cells, "draw")[0]}), state


def test_two_events_of_one_class_draw_independently():
    cells = cbm.Cells(cbm.lattices.line(400))
    final = cbm.simulate(with_events(Draw("a"), Draw("b")), cells, 0.1, EULER).final
    assert abs(np.corrcoef(final["a"], final["b"])[0, 1]) < 0.15 and 0.9 < final["a"].std() < 1.1


def test_an_event_that_decides_by_contacts_has_a_discrete_effect():
    def lonely(_, cells, state, context):
        return [jnp.where(cells.columns["contacts"] == 0, context.t, jnp.inf)]

    def loss(mu):
        events = [cbm.Pressure(), *event(Traits(outcomes=(Die(),)), due=lonely)["model"].events]
        run = cbm.simulate(cbm.Model(cbm.potentials.Cubic(mu), events), CELLS, 1.0, EULER)
        return run.final.positions.sum()

    with pytest.raises(cbm.SimulationWarning, match="when Mine divides or kills.*Cubic's mu"):
        jax.make_jaxpr(jax.grad(loss))(5.7)


def event(traits=None, **methods):
    own = {"traits": lambda _: traits or Traits()} | methods
    return {"model": with_events(type("Mine", (cbm.Event,), own)())}


def solver(step):
    return {"solver": type("Mine", (cbm.Solver,), {"step": lambda _, *given: step(*given)})()}


def grown(cells):
    return cells.replace(radius=2 * cells.radius)


MISTAKES = {
    "must return the cells and its state": event(after_step=lambda _, cells, *rest: cells),
    "must not change cells.alive": event(
        after_step=lambda _, cells, state, *rest: (cells.replace(alive=~cells.alive), state)
    ),
    "Do that in `after_step`": event(before_step=lambda _, cells, state, s: (grown(cells), state)),
    "among its changes": event(
        Traits(changes=Changes.NOTHING), after_step=lambda _, cells, *rest: (grown(cells), None)
    ),
    "columns\\['new'\\]": event(
        after_step=lambda _, cells, *rest: (cells.with_columns(new=cells.radius), None)
    ),
    "last axis runs over": event(at_birth=lambda _, cells, *rest: cells.position.T),
    "slows=True": event(before_step=lambda _, cells, state, s: (cells.slowed(0.5), state)),
    "an array for each": event(Traits(outcomes=(Die(),)), due=lambda _, cells, *rest: cells.radius),
    "would never come": event(
        Traits(outcomes=(Die(),)), due=lambda _, cells, state, c: list(c.uniform(cells, "wait"))
    ),
    "sets the cells' drive": {
        "model": with_events(*event(Traits(drives=True))["model"].events, cbm.Motility(1.0, 1.0))
    },
    "like the one that its `init`": solver(lambda _, x, s, limits: Step(x, limits.cut(1), [], x)),
    "SolverTraits": solver(lambda _, x, s, limits: Step(x, limits.cut(1), [], record=x)),
    "reserved": event(Traits(columns={"radius": 0.0})),
    "must list the other positions": solver(lambda _, x, state, limits: Step(x, limits.cut(0.1))),
    "limits.cut's size": solver(lambda _, x, state, limits: Step(x, 0.1, [])),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_in_a_subclass_is_named(cause):
    given = {"model": with_events(), "solver": EULER} | MISTAKES[cause]
    with pytest.raises((TypeError, ValueError), match=cause):
        jax.eval_shape(lambda: cbm.simulate(cells=cbm.Cells(PAIR), t_end=1.0, **given).t)
