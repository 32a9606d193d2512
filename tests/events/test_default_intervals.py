"""With default intervals a statistic is within 5% of its limit at short ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import thorough
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm

import jaxcbm as cbm

NO_FORCE = cbm.potentials.Cubic(mu=0.0)
LONG = cbm.Euler(1e3)  # the events set all steps
N = 4000


def scattered(n=N, dtype=np.float64, **options):
    return cbm.Cells(cbm.lattices.line(n, spacing=3.0).astype(dtype), **options)


def run(events, cells, t_end, solver=LONG, **options):
    return cbm.simulate(cbm.Model(NO_FORCE, events), cells, t_end, solver, **options)


def assert_count(count, expected, n=N, bias=0.05):
    scatter = np.sqrt(expected * (1 - expected / n) + 1)
    assert abs(count - expected) <= bias * expected + 3.5 * scatter, (count, expected)


def at_rate(behavior, rate, **options):
    return cbm.Response("s", raises=behavior, to=2 * rate, half_max=1.0, **options)


def by_rule(rate, **options):
    return cbm.Rule({"die": "happens(k * s)"}, params={"k": rate}, max_step=1.0, **options)


RACES = {
    "responses": [at_rate("death", 30.0), at_rate("necrosis", 10.0, shrink_time=np.inf)],
    "rules": [by_rule(30.0), by_rule(10.0, shrink_time=np.inf)],
    "rule and response": [by_rule(30.0), at_rate("necrosis", 10.0, shrink_time=np.inf)],
    "change of type": [at_rate("death", 30.0, type="a"), at_rate("change to b", 10.0)],
}


@pytest.mark.parametrize("solver", [LONG, *thorough(cbm.Chebyshev())], ids=["Euler", "Chebyshev"])
@pytest.mark.parametrize("race", ["responses", *thorough(*list(RACES)[1:])])
def test_outcomes_compete_by_their_rates_even_in_a_few_cells_and_a_long_step(race, solver):
    exposed = np.arange(5 * N) < N / 4
    cells = scattered(5 * N, type="a", type_names=["a", "b"], state={"s": 1.0 * exposed})
    sol = run(RACES[race], cells, 1.0, solver)
    assert_count(len(sol.final) - (~exposed).sum(), exposed.sum() / 4, exposed.sum(), bias=0)
    deaths = np.asarray(sol.lineage.death)
    assert_allclose(deaths[np.isfinite(deaths)].mean(), 1 / 40, rtol=0.12)


def test_a_response_competes_with_a_clock_in_float32():
    events = [cbm.Death(3.0), at_rate("necrosis", 1.0, shrink_time=np.inf)]
    final = run(events, scattered(dtype=np.float32, state={"s": 1.0}), 4.0, cbm.SRFE()).final
    assert final.positions.dtype == np.float32
    assert_count(len(final), N / 4, bias=0)


@pytest.mark.thorough
def test_a_rule_that_divides_and_kills_grows_at_its_net_rate():
    rule = cbm.Rule({"divide": "happens(12 * (time < 0.1))", "die": "happens(2 * (time < 0.1))"})
    final = run([rule], scattered(2000), 10.0, capacity=8192).final
    # The count of this birth–death process scatters by 2.1%.
    assert_allclose(len(final), 2000 * np.e, rtol=0.07)


def test_a_rules_default_step_follows_the_chances_that_change_something():
    flip = cbm.Rule({"on": "not happens(40) if on else happens(10)"}, state={"on": False})
    assert_count(run([flip], scattered(), 1.0).final["on"].sum(), N / 5, bias=0.02)
    latch = cbm.Rule({"on": "on or happens(1e6)"}, state={"on": True})
    assert len(run([latch], scattered(), 1.0).steps.dt) == 100


@pytest.mark.thorough
@pytest.mark.parametrize(
    "formula", ["happens(2.5) and uniform() < 0.02", "happens(2 * (5.01 < time < 5.26))"]
)
def test_a_rules_chance_may_be_thinned_or_come_in_a_pulse(formula):
    final = run([cbm.Rule({"die": formula})], scattered(), 10.0).final
    assert_count(N - len(final), N * (1 - np.exp(-0.5)), bias=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("order", [1, -1])
def test_a_rules_death_competes_with_a_change_of_type_in_a_few_cells(order):
    events = [at_rate("change to b", 10.0), cbm.Rule({"die": "happens(10 * s * (type == 'a'))"})]
    exposed = np.arange(5 * N) < 500
    cells = scattered(5 * N, type="a", type_names=["a", "b"], state={"s": 1.0 * exposed})
    final = run(events[::order], cells, 10.0).final
    assert_count(5 * N - len(final), 250, 500)


@pytest.mark.thorough
def test_a_short_lived_type_is_as_rare_as_it_should_be():
    events = [
        at_rate("change to b", 0.02, interval=1.0),
        at_rate("death", 10.0, type="b", interval=1.0),
    ]
    cells = scattered(500, type="a", type_names=["a", "b"], state={"s": 1.0})
    found = sum(int(run(events, cells, 1.0, seed=seed).final.type.sum()) for seed in range(30))
    assert_count(found, 30 * 500 * np.exp(-0.02) * 0.02 / 9.98, 30 * 500)


@pytest.mark.thorough
def test_remains_that_vanish_fast_release_all_that_they_should():
    events = [
        at_rate("necrosis", 0.01, shrink_time=0.2),
        cbm.Substance("toxin", 1.0, release=1.0, box=(-1, 900), spacing=300.0),
    ]
    sol = run(events, scattered(300, state={"s": 1.0}), 10.0)
    each = sol.final.fields["toxin"].total / sol.stats.deaths
    assert_allclose(each, 0.2 * 0.75 / np.log(4), rtol=0.05)


@pytest.mark.thorough
def test_a_round_rate_takes_steps_of_one_length():
    steps = run([cbm.Rule({"die": "happens(0.3)"})], scattered(500), 10.0).steps.dt
    assert_allclose(steps, 0.1)


DOSED = {"box": (-2, 2), "spacing": 1.0}


def made_by(events, t_end=10.0, dtype=np.float64):
    cell = cbm.Cells(np.zeros((1, 1), dtype))
    return float(run(events, cell, t_end).final.fields["made"].total)


@pytest.mark.parametrize("dtype", [np.float32, *thorough(np.float64)])
@pytest.mark.parametrize("order", [-1, *thorough(1)])
@given(start=st.floats(0, 8), length=st.floats(0.01, 2))
def test_a_pulse_makes_its_area_wherever_it_lies(order, dtype, start, length):
    dose = cbm.Schedule([start, start + length], [1.0, 0.0])
    events = [
        cbm.Substance("drug", 1.0, **DOSED, boundary=dose, steady=True),
        cbm.Substance("made", 1.0, **DOSED, secretion="drug"),
    ]
    assert_allclose(made_by(events[::order], dtype=dtype), length, rtol=1e-3)


def secreting(formula):
    return cbm.Substance("made", 1.0, **DOSED, secretion=formula)


SHORT_DOSE = cbm.Schedule([5.0, 5.1], [1.0, 0.0])
DRIVERS = {
    "a pulse that diffuses in": (
        [cbm.Substance("drug", 1e4, **DOSED, boundary=SHORT_DOSE), secreting("drug")],
        0.1,
    ),
    "a bolus that decays at once": (
        [cbm.Substance("drug", 1.0, **DOSED, decay=100.0, initial=1.0), secreting("drug")],
        0.01,
    ),
    "a level that builds up": (
        [secreting("drug"), cbm.Substance("drug", 1e3, **DOSED, secretion=4.0)],
        50.0,
    ),
    "a pulse in a formula": ([secreting("1 if 5.23 < time < 5.33 else 0")], 0.1),
    "a fast wave at the boundary": (
        [
            cbm.Substance("drug", 1.0, **DOSED, boundary="sin(2 * pi * time)**2", steady=True),
            secreting("drug"),
        ],
        5.0,
    ),
    "a treatment": (
        [secreting("on"), cbm.At([5.0, 5.1], {"on": "1 - on"}, state={"on": 0.0})],
        0.1,
    ),
    "a rule's own value": (
        [secreting("u"), cbm.Rule({"u": "u * exp(-3 * dt)"}, state={"u": 1.0})],
        1 / 3,
    ),
}


@pytest.mark.parametrize("case", [*list(DRIVERS)[:1], *thorough(*list(DRIVERS)[1:])])
def test_a_secretion_follows_what_drives_it(case):
    events, amount = DRIVERS[case]
    assert_allclose(made_by(events), amount, rtol=0.05)


@pytest.mark.parametrize("decay", [30.0, *thorough(0.5)])
def test_a_drug_that_decays_kills_by_its_exposure(decay):
    events = [
        cbm.Substance("drug", 1.0, box=(-1, 3 * N), spacing=N, decay=decay, initial=1.0),
        cbm.Response("drug", raises="death", to=2 * decay, half_max=0.5, power=2),
    ]
    hazard = quad(lambda t: 2 * decay / (1 + 0.25 * np.exp(2 * decay * t)), 0, 5 / decay)[0]
    assert_count(len(run(events, scattered(), 10.0).final), N * np.exp(-hazard), bias=0.02)


@pytest.mark.thorough
def test_a_fast_cell_leaves_an_unbroken_trail():
    trail = cbm.Substance("c", 0.0, secretion=1.0, box=(-100, 100))
    field = run([trail, cbm.Motility(8.0, 1e6)], cbm.Cells([[0.0]]), 10.0, cbm.SRFE()).final.fields[
        "c"
    ]
    values = np.asarray(field.values)
    passed = values[120:170] + values[79:29:-1]
    assert_allclose(passed, 1 / 8, rtol=0.25)


@pytest.mark.thorough
def test_fast_bonds_share_a_cell_as_in_their_balance():
    triples = (10 * np.arange(1000)[:, None] + np.arange(3)).reshape(-1, 1).astype(float)
    bonds = cbm.Bonds(0.0, formation_rate=30.0, breakage_rate=30.0, max_bonds=1)
    partners = run([bonds], cbm.Cells(triples), 1.0).final["bond_partners"]
    # The middle cell is free, or tied to its left or its right, and the three are equally likely.
    assert_count((partners[1::3] >= 0).sum(), 2000 / 3, 1000, bias=0.02)


RATES = st.sampled_from([0.0, 0.3, 1.0, 5.0, 20.0])


def combined(solver, n, dose, rates):
    """Two types, two ways to die by a drug and one by a clock, and a secretion that it drives."""
    start, length = dose
    clock, killing, necrosis, rule, adapting, back = rates
    clock, back = clock / 10, back / 10
    box = {"box": (-1, 3 * n), "spacing": n}
    schedule = cbm.Schedule([start, start + length], [1.0, 0.0])
    drug = {"half_max": 1.0, "type": "a"}
    events = [
        cbm.Substance("made", 1.0, **box, secretion="drug * (type == 'a') + 0.1 * (type == 'b')"),
        cbm.Substance("drug", 1.0, **box, boundary=schedule, steady=True),
        cbm.Death(clock),
        cbm.Response("drug", raises="death", to=clock + 2 * killing, **drug),
        cbm.Response("drug", raises="necrosis", to=2 * necrosis, shrink_time=np.inf, **drug),
        cbm.Response("drug", raises="change to b", to=2 * adapting, **drug),
        cbm.Response("radius", raises="change to a", to=2 * back, half_max=0.5),
        cbm.Rule({"die": "happens(k * drug * (type == 'a'))"}, params={"k": rule}),
    ]
    cells = scattered(n, type="a", type_names=["a", "b"])
    final = run(events, cells, 3.0, solver).final

    def matrix(c):
        """For the living of both types, the necrotic, and the amount that is made."""
        leaving = clock + c * (killing + necrosis + rule + adapting)
        rows = [[-leaving, back], [c * adapting, -clock - back], [c * necrosis, 0], [c, 0.1]]
        return np.pad(rows, ((0, 0), (0, 2)))

    expected = np.array([n, 0, 0, 0.0])
    for c, time in ((0, start), (1, length), (0, 3 - start - length)):
        expected = expm(time * matrix(c)) @ expected
    living = ~final["dead"]
    counts = [(living & (final.type == kind)).sum() for kind in (0, 1)] + [(~living).sum()]
    for count, limit in zip(counts, expected, strict=False):
        assert_count(count, limit, n)
    assert_allclose(
        final.fields["made"].total, expected[3], rtol=0.05 + 3.5 / n**0.5, atol=0.002 * n
    )


COMBINATIONS = {
    "dose": st.tuples(st.floats(0, 1.5), st.sampled_from([0.03, 0.2, 1.0])),
    "rates": st.tuples(*[RATES] * 6),
}


@settings(max_examples=6)
@given(**COMBINATIONS)
def test_combined_events_follow_their_differential_equation(dose, rates):
    combined(LONG, 2000, dose, rates)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [None, cbm.Chebyshev()], ids=["default", "Chebyshev"])
@settings(max_examples=10)
@given(**COMBINATIONS)
def test_they_do_so_with_each_solver_and_many_cells(solver, dose, rates):
    combined(solver, 10_000, dose, rates)
