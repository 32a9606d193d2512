"""Derivatives that are not the slope which the user is after."""

import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import PAIR, central, thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm.potentials import Cubic

EULER = cbm.Euler(0.05)


def on_a_hill(start, t_end=10.0, run=cbm.simulate, **options):
    """A cell near the top of −x²/2, so a change of its start grows 1.05-fold a step."""
    hill = cbm.walls.External(lambda x, radius, _: -(x[0] ** 2) / 2)
    cells = cbm.Cells(jnp.reshape(1e-9 * start, (1, 1)))
    solution = run(with_events(external=[hill]), cells, t_end, EULER, [1.0], **options)
    return 1e9 * jnp.stack([solution.frames[0].positions.sum(), solution.final.positions.sum()])


def told_by(function, *arguments):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        result = function(*arguments)
    return result, " | ".join(str(w.message) for w in told if w.category is cbm.SimulationWarning)


def reading(message):
    found = re.search(r"factor of (\S+), from t = (\S+) to t = (\S+)\. ", message)
    return [float(number) for number in found.groups()]


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_an_explosion_is_measured_and_the_derivative_keeps_its_value(mode):
    slopes, message = told_by(mode(on_a_hill), 1.0)
    assert_allclose(slopes, [1.05**20, 1.05**200])
    factor, start, end = reading(message)
    # The reverse sweep starts to measure after its first step, and both from a factor of two.
    assert 1.05**198 < factor < 1.05**200.1 and start < 0.8 and end > 9.2
    assert "max_amplification=None" in message and "same seeds" in message
    assert_allclose(mode(on_a_hill)(1.0, 3.0), [1.05**20, 1.05**60])
    assert_array_equal(mode(on_a_hill)(1.0, max_amplification=1e5), slopes)


@pytest.mark.parametrize("mode", [jax.jacfwd, *thorough(jax.jacrev)])
def test_under_jit_only_what_has_exploded_is_nan_unless_the_check_is_off(mode):
    assert_allclose(jax.jit(mode(on_a_hill))(1.0), [1.05**20, np.nan])
    unchecked = jax.jit(mode(lambda start: on_a_hill(start, max_amplification=None)))
    assert_allclose(unchecked(1.0), [1.05**20, 1.05**200])


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.thorough
def test_an_ensemble_says_why_its_derivative_is_nan(mode):
    for _ in range(2):  # also when its compiled code is used again
        slopes, message = told_by(mode(lambda x: on_a_hill(x, run=cbm.ensemble, seeds=2)), 1.0)
        assert np.isnan(slopes[1]) and 1.05**198 < reading(message)[0] < 1.05**200.1


@pytest.mark.thorough
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_an_explosion_is_seen_on_several_devices(mode):
    def size(k):
        hill = cbm.walls.External(lambda x, radius, k: -k * x[1] ** 2 / 2, k)
        cells = cbm.Cells(cbm.lattices.line(6, spacing=3.0, dimension=2) + [0, 1e-9])
        run = cbm.simulate(
            with_events(external=[hill]), cells, 10.0, EULER, devices=jax.devices("cpu")[:2]
        )
        return run.final.positions[:, 1].sum()

    assert reading(told_by(mode(size), 1.0)[1])[0] > 1e3 and np.isnan(jax.jit(mode(size))(1.0))


CHAOS = {
    "division": lambda mu: cbm.Model(Cubic(mu), [cbm.CellCycle(24.0, 3.0, stagger=True)]),
    "noise": lambda mu: cbm.Model(Cubic(mu), noise=0.03),
    "motility": lambda mu: cbm.Model(Cubic(mu), [cbm.Motility(0.4, 2.0)]),
}


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("cause", CHAOS)
@pytest.mark.thorough
def test_a_tissue_is_well_behaved_for_hours_and_chaotic_over_days(cause, mode):
    def size(mu, t_end):
        cells = cbm.Cells(cbm.lattices.ball(50))
        run = cbm.simulate(CHAOS[cause](mu), cells, t_end, cbm.Euler(0.04), capacity=256)
        return cbm.losses.radius_of_gyration(run.final)

    assert_allclose(mode(size)(5.7, 4.0), central(lambda mu: size(mu, 4.0), 5.7), rtol=1e-5)
    assert reading(told_by(mode(size), 5.7, 52.0)[1])[0] > 100


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.thorough
def test_a_rules_own_state_may_grow_but_not_turn_chaotic(mode):
    def final(p):
        def logistic(cell, dt, p):
            return {"u": p[0] * cell.u * (1 - p[1] * cell.u)}

        rule = cbm.Rule(logistic, {"u": 0.3}, p, max_step=1.0)
        return cbm.simulate(with_events(rule), cbm.Cells([[0.0]]), 3.0, EULER).final["u"][0]

    assert_allclose(mode(final)(np.array([1.5, 0.0]))[0], 0.3 * 60 * 1.5**59)
    assert "exploded" in told_by(mode(final), np.array([3.9, 1.0]))[1]


@pytest.mark.thorough
def test_forward_mode_passes_through_pressure():
    def volume(mu):
        model = cbm.Model(Cubic(mu), [cbm.Growth(0.3), cbm.ContactInhibition(2.0, ramp=1.0)])
        cells = cbm.Cells(cbm.lattices.line(4, spacing=0.8))
        return cbm.simulate(model, cells, 1.0, EULER).final.radius.sum()

    assert_allclose(jax.jacfwd(volume)(5.7), central(volume, 5.7), rtol=1e-6)


@pytest.mark.thorough
def test_a_die_off_is_not_taken_for_chaos():
    def survivor(x):
        model = cbm.Model(Cubic(0.0), [cbm.At(0.5, lambda cell, _: {"die": cell.id > 0})])
        run = cbm.simulate(model, cbm.Cells(x), 1.0, cbm.Euler(0.25), max_amplification=2.0)
        return run.final.positions[0, 0]

    assert jax.grad(survivor)(cbm.lattices.line(50))[0, 0] == 1


def traced_warnings(model, parameter=0.5):
    """What is said while the gradient is traced, which needs no compilation."""

    def loss(p):
        cells = cbm.Cells(PAIR, state={"u": 0.0})
        return cbm.simulate(model(p), cells, 1.0, EULER).final.positions.sum()

    return told_by(jax.make_jaxpr(lambda p: jax.jvp(loss, (p,), (p,))), parameter)[1]


def rule(function):
    return lambda p: with_events(
        cbm.Rule(lambda cell, dt, q: function(cell, dt, q["k"]), params={"k": p, "idle": p})
    )


def fed(uptake, **gates):
    return cbm.Nutrient(1.0, uptake, 5.0, points=9, **gates)


def chance(cell):
    return jax.random.uniform(cell.key)


NETWORK = eqx.nn.MLP("scalar", "scalar", 4, 1, jax.nn.leaky_relu, key=jax.random.key(0))
MISSED = {
    "Rule 1 makes for 'type'.*on Rule 1's params\\['k'\\]\\. ": rule(
        lambda cell, dt, k: {"type": jnp.where(chance(cell) < k * dt, 1, cell.type)}
    ),
    "'die'.*params": rule(lambda cell, dt, k: {"die": jax.random.bernoulli(cell.key, k * dt)}),
    "'u'.*params": rule(lambda cell, dt, k: {"u": k + jax.random.poisson(cell.key, k)}),
    "'radius'.*params": rule(lambda cell, dt, k: {"radius": jnp.where(cell.age > k, 0.6, 0.5)}),
    "'divide'.*closure": lambda p: with_events(cbm.At(0.5, lambda c, _: {"divide": chance(c) < p})),
    "'u'.*Cubic's mu": lambda p: cbm.Model(
        Cubic(p), [cbm.Pressure(), cbm.Rule(lambda cell, dt, _: {"u": dt * cell.contacts})]
    ),
    "CellCycle.*Nutrient's uptake": lambda p: with_events(
        cbm.CellCycle(1.0), fed(p, quiescent_below=0.2)
    ),
    "Nutrient divides or kills.*Nutrient's uptake": lambda p: with_events(
        fed(p, necrotic_below=0.2)
    ),
    "DivideAtSize.*Growth's rate": lambda p: with_events(cbm.Growth(p), cbm.DivideAtSize(0.6)),
    "Remove 1.*Motility's speed": lambda p: with_events(
        cbm.Motility(p, 1.0), cbm.Remove(lambda cell: cell.position[0] > 1)
    ),
    "Pin 1.*noise": lambda p: with_events(cbm.Pin(0.5, where=lambda c: c.position[0] > 0), noise=p),
}
COMPLETE = {
    "noise in a rule": rule(lambda cell, dt, k: {"u": k * jax.random.normal(cell.key)}),
    "a kink": rule(lambda cell, dt, k: {"u": jnp.where(k > 0, k, 0.0) + jnp.clip(k, 0, 1)}),
    "a closure": lambda p: rule(
        lambda c, dt, _: {"u": p, "die": c.age > jnp.asarray(np.ones(2))[c.type]}
    )(0.5),
    "a network": rule(lambda cell, dt, k: {"u": NETWORK(k * cell.position[0])}),
    "a choice that is free of it": rule(lambda cell, dt, k: {"u": k, "die": chance(cell) < dt}),
    "divisions that are free of it": lambda p: cbm.Model(
        Cubic(p), [cbm.Growth(0.1), cbm.DivideAtSize(0.6)]
    ),
}


@pytest.mark.parametrize("names", MISSED)
def test_a_missed_discrete_effect_is_named_with_its_parameter(names):
    assert re.search(f"holds fixed .*{names}", traced_warnings(MISSED[names]))


@pytest.mark.parametrize("case", COMPLETE)
def test_a_complete_derivative_gets_no_warning(case):
    assert traced_warnings(COMPLETE[case]) == ""


@pytest.mark.thorough
def test_a_fit_by_a_gradient_that_is_missing_stalls_and_says_why():
    def residuals(k):
        model = rule(lambda cell, dt, k: {"u": jnp.where(chance(cell) < k * dt, 1.0, cell.u)})(k)
        cells = cbm.Cells(cbm.lattices.line(40), state={"u": 0.0})
        run = cbm.simulate(model, cells, 1.0, EULER, [0.3, 0.6, 1.0])
        return jnp.stack([frame["u"].sum() for frame in run.frames]) - np.array([18, 28, 35])

    result, message = told_by(cbm.fit, residuals, 0.5)
    assert result.status == "stalled" and np.isnan(result.stderr) and not result.confounded
    for text in (message, repr(result)):
        assert text.count("Rule 1 makes") == 1 and "±" not in text and "tolerance" not in text


@pytest.mark.thorough
def test_a_fit_does_not_take_the_tiny_steps_of_an_exploded_gradient_for_convergence():
    def residuals(r):
        chaos = cbm.Rule(lambda c, dt, r: {"u": r * c.u * (1 - c.u)}, {"u": 0.3}, r, max_step=1.0)
        run = cbm.simulate(with_events(chaos), cbm.Cells([[0.0]]), 3.0, EULER, [2.5, 2.8, 3.0])
        return jnp.concatenate([frame["u"] for frame in run.frames]) - 0.6

    result, message = told_by(cbm.fit, residuals, 3.9)
    assert result.status == "stalled" and "exploded" in message and "±" not in repr(result)


def test_a_stalled_fit_has_no_standard_errors():
    def misleading(p):
        return jax.lax.stop_gradient(2 * p) - p + np.array([1.0, 1.1, 0.9])

    with pytest.warns(cbm.SimulationWarning, match="stalled"):
        result = cbm.fit(misleading, 1.0)
    assert np.isnan(result.stderr) and np.isnan(result.covariance).all() and "±" not in repr(result)
