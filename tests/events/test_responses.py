import jax
import numpy as np
import pytest
from known import with_events
from numpy.testing import assert_allclose

import jaxcbm as cbm

NO_FORCE = cbm.potentials.Cubic(mu=0.0)
N = 3000


def scattered(n=N, **options):
    return cbm.Cells(cbm.lattices.line(n, spacing=4.0), **options)


def within_chance(count, n, chance):
    return abs(count - n * chance) < 3.5 * (n * chance * (1 - chance)) ** 0.5


def test_signals_combine_as_in_physicell():
    a, b, c = np.random.default_rng(0).uniform(0, 2, (3, 40)) * (np.arange(40) > 1)
    cells = scattered(40, type=np.arange(40) % 2, state={"a": a, "b": b, "c": c})
    events = [
        cbm.Response("a", raises="speed", to=0.9, half_max=0.5, power=4, type=1),
        cbm.Motility(0.2, 100.0),
        cbm.Response("b", raises="speed", to=0.9, half_max=1.5, power=1, type=1),
        cbm.Response("2 * c", lowers="speed", to=0.05, half_max=2.0, power=300, type=1),
    ]
    final = cbm.simulate(cbm.Model(NO_FORCE, events), cells, 1.0, cbm.Euler(1.0)).final
    up = (a / 0.5) ** 4 + b / 1.5
    raised = 0.2 + (0.9 - 0.2) * up / (1 + up)
    expected = raised + (0.05 - raised) * c**300 / (1 + c**300)
    moves = np.abs(final.positions - cells.positions)[:, 0]
    assert_allclose(moves, np.where(cells.type == 1, expected, 0.2), atol=1e-10)


def test_death_necrosis_and_changes_of_type_have_their_rates():
    events = [
        cbm.Death(0.5),
        cbm.Response("s", lowers="death", to=0.1, half_max=1.0),
        cbm.Response("s", raises="necrosis", to=0.4, half_max=1.0, shrink_time=np.inf),
        cbm.Response("s", raises="change to b", to=0.6, half_max=1.0, type="a"),
        cbm.Response("s", raises="change to c", to=1.8, half_max=1.0, type="a", interval=0.02),
    ]
    cells = scattered(type="a", type_names=["a", "b", "c"], state={"s": 1.0})
    final = cbm.simulate(cbm.Model(NO_FORCE, events), cells, 1.0, cbm.Euler(1.0)).final
    living = final[~final["dead"]]
    assert within_chance(len(living), N, np.exp(-0.5))
    assert within_chance(final["dead"].sum(), N, 0.4 * (1 - np.exp(-0.5)))
    for kind, share in ((1, 0.25), (2, 0.75)):
        assert within_chance((living.type == kind).sum(), len(living), share * (1 - np.exp(-1.2)))


def test_a_response_sets_the_time_to_divide_and_a_type_may_never_divide():
    cycle = cbm.CellCycle(cbm.ByType({"a": 4.0, "b": np.inf}), distribution="fixed")
    response = cbm.Response("s", raises="division", base=0.0, to=0.5, half_max=1.0, type="a")
    cells = scattered(4, type=["a", "a", "a", "b"], state={"s": np.array([0.0, 1, 3, 3])})
    sol = cbm.simulate(with_events(response, cycle), cells, 4.2, cbm.SRFE(), window=0.0)
    assert sol.lineage.parent[4:].tolist() == [2, 1]
    assert_allclose(sol.lineage.birth[4:], [1 / 0.45, 4])


@pytest.mark.thorough
def test_secretion_answers_contacts_and_gradients():
    x = np.array([[0.0], [0.9], [5.0]])
    events = [
        cbm.Substance("slope", 1.0, box=(-2, 8), boundary=[[0.0, 20.0]], steady=True),
        cbm.Substance("c", 1.0, box=(-2, 8), interval=0.01),
        cbm.Response("contact with b", raises="c secretion", to=2.0, half_max=1.0, type="a"),
        cbm.Response("slope gradient", raises="c secretion", to=5.0, half_max=1.0, type="b"),
        cbm.Response("PhysiCell pressure", raises="c uptake", to=0.0, half_max=1.0),
    ]
    cells = cbm.Cells(x, type=["a", "b", "a"], fixed=True)
    final = cbm.simulate(with_events(*events), cells, 1.0, cbm.Euler(1.0)).final
    assert_allclose(final.fields["c"].total, 1 + 4, rtol=1e-3)
    reference = 12 * (1 - (np.pi / 12**0.5) ** 0.5) ** 2
    assert_allclose(final["PhysiCell pressure"], np.array([0.01, 0.01, 0]) / reference)


@pytest.mark.thorough
def test_the_population_gradient_of_survival_is_its_closed_form():
    def count(numbers):
        response = cbm.Response("s", raises="death", to=numbers[0], half_max=numbers[1], power=3)
        model = cbm.Model(NO_FORCE, [response])
        cells = scattered(200, state={"s": 1.5})
        return cbm.simulate(model, cells, 2.0, cbm.Euler(1.0), gradient="population").final.count

    exact = jax.grad(lambda p: -2 * p[0] / (1 + (p[1] / 1.5) ** 3))((0.4, 1.0))
    assert_allclose(jax.grad(lambda p: jax.numpy.log(count(p)))((0.4, 1.0)), exact, rtol=1e-8)


def response(signal="oxygen", **options):
    return cbm.Response(signal, **({"to": 1.0, "half_max": 1.0} | options))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: response("oxigen", raises="death"), "unknown signal.*Did you mean 'oxygen'"),
        (lambda: response("oxigen gradient", raises="death"), "Did you mean 'oxygen'"),
        (lambda: response("contact with T-cell", raises="death"), "Did you mean 'T cell'"),
        (lambda: response("pressure", raises="death"), r"needs cbm.Pressure"),
        (lambda: response(raises="divison"), "unknown behaviour.*Did you mean 'division'"),
        (lambda: response(raises="oxigen secretion"), "Did you mean 'oxygen'"),
        (lambda: response(raises="change to tumour"), "Did you mean 'tumor'"),
        (lambda: response(raises="death", type="tumour"), "Did you mean 'tumor'"),
        (lambda: response(raises="division"), "CellCycle"),
        (lambda: response(raises="speed"), "needs Motility"),
        (lambda: response(lowers="necrosis", to=0.0), "Give base="),
        (lambda: response(raises="death", base=2.0), "cannot raise"),
        (lambda: response(raises="death", lowers="speed"), "one behaviour"),
        (lambda: response(raises="death", half_max=0.0), "greater than 0"),
    ],
)
def test_bad_responses_are_refused(make, message):
    cells = cbm.Cells([[0.0], [1.0]], type=["tumor", "T cell"])
    with pytest.raises(ValueError, match=message):
        cbm.simulate(with_events(cbm.Substance("oxygen", 1.0, box=(-5, 5)), make()), cells, 1.0)


@pytest.mark.thorough
def test_a_speed_follows_its_signal_between_turns():
    stop = cbm.Response("time", lowers="speed", to=0.0, half_max=1.0, power=50, interval=0.02)
    final = cbm.simulate(with_events(cbm.Motility(1.0, 80.0), stop), cbm.Cells([[0.0]]), 5.0).final
    assert_allclose(abs(final.positions), 1.0, atol=0.02)


@pytest.mark.thorough
def test_fast_changes_there_and_back_reach_their_balance():
    there = cbm.Response("2 - s", raises="change to b", to=40.0, half_max=1.0)
    back = cbm.Response("s", raises="change to a", to=20.0, half_max=1.0)
    cells = scattered(type="a", type_names=["a", "b"], state={"s": 1.0})
    final = cbm.simulate(with_events(there, back), cells, 1.0, cbm.Euler(1.0)).final
    assert within_chance(final.type.sum(), N, 2 / 3)


def test_two_bases_for_one_behaviour_are_refused():
    events = [response("x", raises="death", base=base) for base in (0.1, 0.5)]
    with pytest.raises(ValueError, match="different values of base"):
        cbm.simulate(with_events(*events), cbm.Cells([[0.0]]), 1.0)
