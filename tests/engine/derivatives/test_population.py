"""Population gradients against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxcbm as cbm
from jaxcbm._events.cycle.durations import renewal_rate
from jaxcbm.extend import Die, Traits
from jaxcbm.potentials import Cubic

LONG = cbm.Chebyshev()
simulate = functools.partial(cbm.simulate, gradient="population")


def apart(n, **values):
    return cbm.Cells(cbm.lattices.line(n, spacing=3.0), **values)


def disc(n, **values):
    return cbm.Cells(cbm.lattices.ball(n, dimension=2, jitter=0.02), **values)


def euler_lotka(distribution, mean, sd):
    law = {
        "normal": lambda: stats.truncnorm(-mean / sd, 40, mean, sd),
        "gamma": lambda: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean),
        "exponential": lambda: stats.expon(scale=mean),
    }[distribution]()
    lengths = np.linspace(0, 40 * mean, 200_001)
    density = law.pdf(lengths)

    def offspring(rate):
        return 2 * np.trapezoid(density * np.exp(-rate * lengths), lengths) - 1

    return optimize.brentq(offspring, 0.1 / mean, 2 / mean, xtol=1e-14)


@given(
    st.sampled_from(["normal", "gamma", "exponential"]), st.floats(0.1, 100), st.floats(0.05, 0.7)
)
def test_the_growth_rate_solves_euler_lotka(distribution, mean, spread):
    rate = renewal_rate(distribution, jnp.array(mean), jnp.array(spread * mean))
    assert_allclose(rate, euler_lotka(distribution, mean, spread * mean), rtol=1e-5)


def test_the_log_count_has_the_derivative_of_the_euler_lotka_rate_less_the_death_rate():
    def log_count(p):
        events = [cbm.CellCycle(p[0], p[1], stagger=True), cbm.Death(p[2])]
        return jnp.log(simulate(cbm.Model(Cubic(), events), disc(20), 40.0, LONG).final.count)

    def slope(by_mean, by_sd):
        ahead, behind = (euler_lotka("normal", 24 + k * by_mean, 8 + k * by_sd) for k in (1, -1))
        return (ahead - behind) / 0.02

    exact = 40 * np.array([slope(0.01, 0), slope(0, 0.01), -1])
    assert_allclose(jax.grad(log_count)(np.array([24.0, 8.0, 0.005])), exact, rtol=1e-4)


def test_survivors_and_lingering_dead_cells_have_their_closed_forms():
    def counts(rate):
        model = cbm.Model(Cubic(), [cbm.Death(rate, shrink_time=np.inf)])
        end = simulate(model, apart(2000), 1.0, cbm.Euler(0.05)).final
        return jnp.stack([end.weight @ ~end["dead"], end.weight @ end["dead"]])

    (living, _), (by_living, by_dead) = jax.jvp(counts, (0.5,), (1.0,))
    assert_allclose(by_living, -living)
    assert_allclose(by_dead, 2000 * np.exp(-0.5), rtol=0.1)  # three standard errors


def switching(rate):
    def switch(cell, dt, k):
        # The chance in each step is k·dt.
        return {"type": jnp.where(cell.happens(-jnp.log1p(-k * dt) / dt), 1, cell.type)}

    return cbm.Model(Cubic(), [cbm.Rule(switch, params=rate, max_step=0.125)])


@pytest.mark.parametrize(
    "gradient", ["population", pytest.param("path", marks=pytest.mark.thorough)]
)
def test_a_random_switch_has_the_slope_of_its_mean(gradient):
    def switched(rate):
        def count(run):
            return run.final.weight @ (run.final.type == 1)

        return cbm.expectation(
            count, switching(rate), apart(20), 1.0, cbm.Euler(0.1), seeds=1000, gradient=gradient
        )

    value, slope = jax.value_and_grad(switched)(0.5)
    assert_allclose(value, 20 * (1 - 0.95**10), rtol=0.03)
    assert_allclose(slope, 20 * 0.95**9, rtol=0.03 if gradient == "population" else 0.15)  # 12.6


def test_a_rule_with_chances_is_stored_and_resumed(tmp_path):
    arguments = (switching(0.5), apart(20))
    whole = simulate(*arguments, 1.0, cbm.Euler(0.125)).final
    simulate(*arguments, 0.5, cbm.Euler(0.125), out=tmp_path / "run")
    resumed = cbm.resume(tmp_path / "run", t_end=1.0, model=switching(0.5)).final
    assert 0 < whole.type.sum() < 20
    assert_array_equal(resumed.type, whole.type)


def starving(p):
    nutrient = cbm.Nutrient(
        100.0, p[1], 16.0, points=17, quiescent_below=0.3, necrotic_below=p[2], shrink_time=p[3]
    )
    return cbm.Model(Cubic(p[4]), [cbm.CellCycle(p[0], 4.0, stagger=True), nutrient])


STARVING = np.array([20.0, 8.0, 0.25, 10.0, 5.7])


def size_of(p, solver=LONG, run=simulate, **options):
    end = run(starving(p), disc(60), 40.0, solver, **options).final
    return jnp.log(jnp.stack([end.count, cbm.losses.radius_of_gyration(end)]))


@pytest.mark.parametrize("solver", [LONG, pytest.param(None, marks=pytest.mark.thorough)])
def test_the_run_is_the_same_bit_for_bit(solver):
    plain, weighted = (
        run(starving(STARVING), disc(60), 40.0, solver, [20.0]) for run in (cbm.simulate, simulate)
    )
    assert plain.final["dead"].any()
    for a, b in ((plain.final, weighted.final), (plain.frames[0], weighted.frames[0])):
        for name in ("ids", "x", "y", "radius", "nutrient", "dead", "weight"):
            assert_array_equal(a[name], b[name])
        assert_array_equal(b.weight, 1)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [LONG, None])
def test_forward_and_reverse_mode_agree(solver):
    forward, reverse = (mode(size_of)(STARVING, solver) for mode in (jax.jacfwd, jax.jacrev))
    assert (np.abs(forward) > 1e-6).all()
    assert_allclose(forward, reverse, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_jit_and_several_devices_give_the_same_gradient(mode):
    def statistics(p, **options):
        model = cbm.Model(Cubic(p[0]), [cbm.CellCycle(p[1], 0.5, stagger=True), cbm.Death(p[2])])
        end = simulate(model, disc(150), 1.0, cbm.Euler(0.02), capacity=512, **options).final
        return jnp.stack([end.count, cbm.losses.radius_of_gyration(end)])

    p = np.array([5.7, 4.0, 0.1])
    slopes = mode(statistics)
    eager = slopes(p)
    assert_allclose(jax.jit(slopes)(p), eager, rtol=1e-6, atol=1e-12)
    assert_allclose(slopes(p, devices=jax.devices("cpu")[:2]), eager, rtol=1e-6, atol=1e-12)


@pytest.mark.thorough
def test_a_run_in_two_legs_passes_its_weights_on():
    def log_count(rate, second=simulate):
        model = cbm.Model(Cubic(), [cbm.Death(rate)])
        middle = simulate(model, apart(30), 1.0, cbm.Euler(0.25)).final
        model = model if second is simulate else cbm.Model(Cubic())
        return jnp.log(second(model, middle, 3.0, cbm.Euler(0.25), t_start=1.0).final.count)

    assert_allclose(jax.grad(log_count)(0.2), -3)
    with pytest.raises(cbm.GradientError, match='gradient="population" too'):
        jax.grad(log_count)(0.2, cbm.simulate)


def own_choice(cell, dt, rate):
    return {"die": jax.random.uniform(cell.key) < rate * dt}


@pytest.mark.parametrize(
    ("events", "name"),
    [
        (lambda v: [cbm.Rule(own_choice, params=v)], "choice that Rule 1 makes for 'die'"),
        (lambda v: [cbm.Death(0.1, shrink_time=v - 0.5)], "a shrink_time of 0"),
        (
            lambda v: [cbm.Growth(v), cbm.DivideAtSize(0.6), cbm.CellCycle(2.0)],
            "whether size or CellCycle divides",
        ),
    ],
)
def test_what_it_cannot_cover_is_refused_by_name(events, name):
    def count(value):
        model = cbm.Model(Cubic(), events(value))
        return simulate(model, apart(4), 0.1, cbm.Euler(0.05), capacity=16).final.count

    with pytest.raises(cbm.GradientError, match=name):
        jax.eval_shape(jax.grad(count), 0.5) if "shrink" not in name else jax.grad(count)(0.5)


def test_a_run_that_stops_at_a_count_is_refused():
    with pytest.raises(ValueError, match="until_cells"):
        simulate(cbm.Model(Cubic(), [cbm.CellCycle(2.0)]), apart(4), 9.0, until_cells=8)


class Culling(cbm.Event):
    rate: float

    def traits(self):
        return Traits(outcomes=(Die(),))

    def at_birth(self, cells, state, context):
        return context.t - jnp.log(context.uniform(cells, "life")[0]) / self.rate

    def after_step(self, cells, state, dt, context):
        return cells.reweighted(-self.rate * cells.pace * dt), state

    def due(self, cells, state, context):
        return [state]


@pytest.mark.thorough
def test_a_users_event_puts_its_own_deaths_into_the_weights():
    def log_count(rate):
        model = cbm.Model(Cubic(), [Culling(rate)])
        return jnp.log(simulate(model, apart(30), 2.0, cbm.Euler(0.25)).final.count)

    assert_allclose(jax.grad(log_count)(0.2), -2)


@pytest.mark.parametrize(("slots", "checkpoints"), [(4096, 32), (65536, 16), (2**20, 8)])
def test_a_large_tissue_keeps_fewer_checkpoints(slots, checkpoints):
    def run():
        return simulate(cbm.Model(Cubic()), apart(4), 0.1, cbm.Euler(0.05), capacity=slots)

    assert jax.eval_shape(run).capacity.checkpoints == checkpoints
