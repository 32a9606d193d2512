"""A user's events can do all that the built-in ones do."""

import re
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import ROOT, central, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm import extend
from jaxcbm.extend import Changes, Traits, Update

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.S)
PAGE = {"__name__": "page"}
exec("\n".join(block for block in BLOCKS if "class " in block), PAGE)
EULER = cbm.Euler(0.05)
STILL = cbm.potentials.Cubic(0.0)


def test_the_pages_cells_flee_their_neighbours_across_a_border_from_an_exact_time():
    x = np.array([[0.2, 0.0], [9.7, 0.0], [5.0, 0.0]])
    slower = cbm.Response("radius", lowers="flight", to=0.0, half_max=0.5)
    model = cbm.Model(STILL, [PAGE["Maturing"](0.33, 0.4), slower], periodic=[10.0, None])
    final = cbm.simulate(model, cbm.Cells(x), 1.0, EULER).final
    assert final["mature"].all()
    assert_allclose(final.positions - x, np.outer([1, -1, 0], [0.2 * 0.67, 0]), atol=1e-12)


def test_a_sum_of_vectors_over_neighbours_is_that_of_numpy_and_has_its_derivative():
    x = cbm.lattices.ball(20, dimension=2, jitter=0.1)

    def summed(x):
        event = cbm.NeighborSum("side", "offset * distance", vector=True)
        return cbm.simulate(with_events(event), cbm.Cells(x), 0.0, EULER).final["side"]

    def by_hand(x):
        offsets = x[None] - x[:, None]
        distances = np.linalg.norm(offsets, axis=2, keepdims=True)
        return np.where(distances < 1.5, offsets * distances, 0).sum(1)

    value, slope = jax.jvp(summed, (x,), (np.sin(x),))
    assert_allclose(value, by_hand(x), atol=1e-12)
    assert_allclose(slope, central(lambda h: by_hand(x + h * np.sin(x)), 0.0), atol=1e-7)


class Bath(extend.FieldEvent):
    """A stirred medium that the cells use up, at even times."""

    uptake: float
    name: str = eqx.field(static=True, default="glucose")
    store: bool = eqx.field(static=True, default=True)

    def first_field(self, cells, context):
        return {"level": jnp.ones(1)}

    def update_time(self, count, context):
        return (count + 1) * 0.25

    def update(self, cells, state, count, context):
        left = 1 - self.uptake * context.domain.sum(cells.living)
        return Update(cells, state, field={"level": context.fields[self.name]["level"] * left})

    def shown(self, field, time):
        return cbm.Field(field["level"], jnp.zeros(1), jnp.ones(1))


@pytest.mark.thorough
def test_a_field_of_ones_own_has_gradients_on_two_devices_and_is_resumed(tmp_path):
    cells = cbm.Cells(cbm.lattices.line(4))

    def level(uptake, t_end=1.1, **options):
        run = cbm.simulate(with_events(Bath(uptake)), cells, t_end, EULER, **options)
        return run.final.fields["glucose"].values[0]

    found = jax.value_and_grad(level)(0.05, devices=jax.devices("cpu")[:2])
    assert_allclose(found, [0.8**4, -16 * 0.8**3])
    level(0.05, 0.6, out=tmp_path)
    resumed = cbm.resume(tmp_path, 1.1, model=with_events(Bath(0.05)))
    assert_allclose(resumed.final.fields["glucose"].values, 0.8**4)


class Life(NamedTuple):
    end: jax.Array


class Weibull(extend.RandomClock):
    """A life outlasts the time t with the chance exp(−(t / scale)²)."""

    scale: float

    def traits(self):
        return Traits(outcomes=(extend.Die(),), changes=Changes.NOTHING)

    def at_birth(self, cells, state, context):
        length = self.scale * jnp.sqrt(-jnp.log(context.uniform(cells, "life")[0]))
        return Life(cells.birth + jax.lax.stop_gradient(length))

    def due(self, cells, state, context):
        return [state.end]

    def log_likelihood(self, cells, state, end, met, context):
        age = end - cells.birth
        return jnp.log(jnp.where(met, 2 * age / self.scale**2, 1)) - (age / self.scale) ** 2


@pytest.mark.thorough
def test_a_clock_of_ones_own_has_the_slope_of_its_expectation():
    def survivors(scale):
        model = with_events(Weibull(scale))
        start = (cbm.Cells(cbm.lattices.line(4)), 1.0, cbm.Euler(0.25))
        return cbm.expectation(lambda run: run.final.count / 4, model, *start, seeds=2000)

    assert_allclose(jax.value_and_grad(survivors)(1.0), [np.exp(-1), 2 * np.exp(-1)], rtol=0.1)


class Sisters(extend.Attaching):
    """Cell 0 divides at t = 0.5, and is then tied to its daughter."""

    def traits(self):
        return Traits(timetable=extend.Timetable(np.array([0.5]), extend.Divide(), np.array([0])))

    def springs(self):
        return extend.Springs(stiffness=5.0, rest_length=4.0)

    def first_partners(self, cells):
        return np.full((1, cells.slots), -1, np.int32)

    def at_step_start(self, cells, state, system, context):
        partners = jnp.where(context.domain.sum(cells.alive) > 1, 1 - cells.ids, -1)
        return cells.with_columns(bond_partners=partners[None]), state


@pytest.mark.thorough
def test_a_timetable_and_bonds_of_ones_own():
    run = cbm.simulate(cbm.Model(STILL, [Sisters()]), cbm.Cells([[0.0]]), 4.0, cbm.SRFE())
    assert_array_equal(run.lineage.birth, [0, 0.5])
    assert_allclose(np.ptp(run.final.positions), 4, atol=0.01)


class Gate(cbm.Event):
    level: float

    def traits(self):
        return Traits(slows=True)

    def before_step(self, cells, state, system):
        return cells.slowed(1.0 * (system.force(cells.position)[0] < self.level)), state


class Ramp(Gate):
    @extend.continuous()
    def before_step(self, cells, state, system):
        return cells.slowed(
            jnp.where(cells.radius < self.level, 1 - cells.radius / self.level, 0)
        ), state


def test_a_choice_before_a_step_warns_unless_it_is_marked_continuous():
    def size(kind, level):
        model = with_events(cbm.Growth(1.0), kind(level))
        return cbm.simulate(model, cbm.Cells([[0.0]]), 1.0, EULER).final.radius.sum()

    jax.make_jaxpr(jax.jacfwd(lambda level: size(Ramp, level)))(1.0)
    with pytest.raises(cbm.SimulationWarning, match="Gate makes for 'activity'.*Gate's level"):
        jax.make_jaxpr(jax.jacfwd(lambda level: size(Gate, level)))(1.0)


class Timer(cbm.Event):
    """Rings after the `delay`, and then starts anew with the amount `again`."""

    delay: float
    again: float = np.inf

    def traits(self):
        return Traits(outcomes=(extend.Transition(),), changes=Changes.NOTHING)

    def at_birth(self, cells, state, context):
        return extend.Countdown.started(cells.by_type(self.delay))

    def after_step(self, cells, state, dt, context):
        return cells, state.after(cells.pace, context.t, dt)

    def due(self, cells, state, context):
        return [state.end(cells.pace, context.t)]

    def at_transition(self, cells, state, outcome, time, context):
        return cells, extend.Countdown.started(cells.by_type(self.again))


def test_a_timer_that_ends_for_good_leaves_divisions_alone_and_a_broken_one_stops_the_run():
    def run(delay, again):
        model = with_events(Timer(delay, again), cbm.CellCycle(0.9))
        return cbm.simulate(model, cbm.Cells(cbm.lattices.line(2)), 2.0, EULER).final

    assert len(run(0.3, np.inf)) == 8
    for again, cause in ((0.0, "kept coming due"), (np.nan, "invalid value")):
        with pytest.raises(cbm.SimulationError, match=cause):
            run(0.3, again)
    with pytest.raises(cbm.SimulationWarning, match="when Timer.*Timer's delay"):
        jax.make_jaxpr(jax.jacfwd(lambda delay: run(delay, np.inf).positions))(0.3)


class Farthest(cbm.Event):
    factor: float

    def traits(self):
        return Traits(columns={"far": 0.0})

    def at_step_start(self, cells, state, system, context):
        far = extend.neighbor_max(lambda own, other, gap: self.factor * gap.distance, cells, system)
        return cells.with_columns(far=far), state


def test_a_maximum_over_neighbours_does_not_pass_for_a_zero_slope():
    def far(factor):
        return cbm.simulate(with_events(Farthest(factor)), cbm.Cells([[0.0], [1.0]]), 0.1).final[
            "far"
        ]

    with pytest.raises(cbm.SimulationWarning, match="'far'.*Farthest's factor"):
        jax.make_jaxpr(jax.jacfwd(far))(2.0)
