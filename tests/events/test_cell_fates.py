"""Ways to die, asymmetric divisions, attack, engulfment and persistence, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import central, thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcbm as cbm

EULER = cbm.Euler(0.05)
LONG = cbm.Chebyshev()
STILL = cbm.potentials.Cubic(0.0)
WAYS = ("apoptosis", "necrosis", "lysis")


def apart(n, **options):
    return cbm.Cells(cbm.lattices.line(n, spacing=40.0), np.float64(0.5), **options)


def groups(n, *types):
    """So many rows of touching cells of these types, far from each other."""
    x = 40.0 * np.arange(n)[:, None] + np.arange(len(types))
    return cbm.Cells(x.reshape(-1, 1), type=list(types) * n)


def is_exponential(times, rate, until):
    """The waiting times, of which those beyond `until` are inf."""
    seen = times[np.isfinite(times)]
    chance = -np.expm1(-rate * until)
    counted = stats.binomtest(len(seen), len(times), chance).pvalue
    shaped = stats.kstest(seen, lambda t: -np.expm1(-rate * t) / chance).pvalue
    return min(counted, shaped) > 0.003


@pytest.mark.thorough
def test_each_way_to_die_has_its_own_course_and_release():
    events = [
        cbm.WayToDie("apoptosis", 2.0, 0.25),
        cbm.WayToDie("necrosis", np.inf, [(1.0, 2.0), (2.0, 0.5)], releases={"toxin": 3.0}),
        cbm.WayToDie("lysis", 1.0, "1 / (1 + time_dead)"),
        cbm.At(0.5, {f"dead_by_{way}": f"id == {k}" for k, way in enumerate(WAYS)}),
        cbm.Substance("toxin", 1.0, box=(-10.0, 130.0), spacing=2.0),
    ]
    run = cbm.simulate(with_events(*events), apart(4), 3.0, EULER, [1.0, 2.0])
    volumes = [(2 * cells.radius).tolist() for cells in (*run.frames, run.final)]
    assert_allclose(volumes[0], [0.25**0.25, 2**0.5, 1 / 1.5, 1], rtol=1e-9)
    assert_allclose(volumes[1], [0.25**0.75, 1, 1], rtol=1e-9)
    assert_allclose(volumes[2], [0.5, 1])
    assert run.lineage.death.tolist() == [0.5, 0.5, 0.5, np.inf]
    assert_allclose(run.final["time_dead"], [2.5, 0])
    assert [cbm.measure.count(run.frames[1], state=way) for way in WAYS] == [1, 1, 0]
    released = 3 * (1 / np.log(2) + 1.5 / np.log(4) + 0.25)
    assert_allclose(2 * run.final.fields["toxin"].values.sum(), released, rtol=0.05)

    later = cbm.simulate(with_events(*events[:3], events[4]), run.frames[0], 3.0, EULER, t_start=1)
    assert_allclose(later.final.radius, run.final.radius)


@pytest.mark.thorough
def test_ways_to_die_compete_by_their_rates_and_have_population_slopes():
    def shares(p):
        events = [
            cbm.WayToDie("apoptosis", np.inf, rate=p[0]),
            cbm.WayToDie("necrosis", np.inf),
            cbm.WayToDie("lysis", p[2], 0.5, rate=0.1),
            cbm.Response("radius", raises="necrosis", to=p[1], half_max=1e-6),
            cbm.Response("radius", raises="lysis", to=0.3, half_max=1e-6),
        ]
        final = cbm.simulate(with_events(*events), apart(8000), 2.0, LONG, gradient="population")
        return jnp.stack([cbm.measure.count(final, state=way) for way in WAYS]) / 8000

    def exact(p):
        total = p[0] + p[1] + 0.3
        dead = 1 - jnp.exp(-2 * total)
        lysed = jnp.exp(-total * (2 - p[2])) - jnp.exp(-2 * total)
        return jnp.stack([p[0] * dead, p[1] * dead, 0.3 * lysed]) / total

    p = np.array([0.2, 0.4, 1.0])
    assert_allclose(shares(p), exact(p), atol=0.015)
    assert_allclose(jax.jacfwd(shares)(p), jax.jacfwd(exact)(p), rtol=0.1, atol=0.02)


def stem_line(asymmetric, symmetric, n=2000, **options):
    events = [
        cbm.CellCycle(cbm.ByType({"stem": 1.0, "mature": np.inf})),
        cbm.AsymmetricDivision({"stem": {"mature": asymmetric}}, {"stem": {"mature": symmetric}}),
    ]
    cells = apart(n, type="stem", type_names=["stem", "mature"])
    final = cbm.simulate(with_events(*events), cells, 3.5, LONG, **options).final
    return jnp.stack([cbm.measure.count(final, kind) for kind in cells.type_names]) / n


def stem_line_exact(asymmetric, symmetric):
    stems = 2 - asymmetric - 2 * symmetric
    return jnp.stack([stems**3, (2 - stems) * (1 + stems + stems**2)])


def test_a_stem_cell_line_has_its_expected_counts():
    assert_allclose(stem_line(0.6, 0.1), stem_line_exact(0.6, 0.1), rtol=0.05)
    assert stem_line(1.0, 0.0).tolist() == [1, 3]


@pytest.mark.thorough
def test_a_stem_cell_line_has_slopes_in_its_chances():
    def counts(asymmetric):
        return stem_line(asymmetric, 0.1, 8000, gradient="population")

    assert_allclose(jax.jacfwd(counts)(0.6)[0], jax.jacfwd(stem_line_exact)(0.6, 0.1)[0], rtol=0.1)


def test_each_cell_divides_along_its_own_axis_whatever_divides_it():
    axes = np.array([[3.0, 4.0], [0.0, -2.0], [0.0, 0.0], [-1.0, 0.0]])
    x = cbm.lattices.line(4, spacing=10.0, dimension=2)
    cells = cbm.Cells(x, fixed=[False] * 3 + [True], state={"polarity": axes})
    events = [
        cbm.CellCycle(0.5, direction=[1, 0]),
        cbm.Division(0.6, cells=3),
        cbm.DivisionAxis("polarity"),
    ]
    final = cbm.simulate(cbm.Model(STILL, events), cells, 0.7, EULER).final
    offsets = 0.3 * np.array([[0.6, 0.8], [0, -1], [1, 0], [-1, 0]])
    assert_allclose(final.positions[4:] - final.positions[:4], offsets, atol=1e-14)
    assert_allclose(final.positions[:4], x - offsets / 2 * [[1], [1], [1], [0]], atol=1e-14)


@pytest.mark.parametrize("solver", [EULER, *thorough(LONG)], ids=repr)
def test_attacks_begin_at_the_sum_of_their_rates_and_on_each_target_by_its_share(solver):
    """The attack never ends, so the damage tells when it began."""
    attack = cbm.Attack({"T": {"a": 0.2, "b": 0.6}}, damage=2.0)
    model = cbm.Model(cbm.potentials.Cubic(), [attack])
    final = cbm.simulate(model, groups(2000, "a", "T", "b"), 3.0, solver).final
    damage = np.reshape(final["damage"], (-1, 3))
    assert not damage[:, 1].any() and not (damage[:, 0] * damage[:, 2]).any()
    begun = np.where(final["attacking"][1::3], 3.0 - damage.sum(1) / 2, np.inf)
    assert_allclose(np.isfinite(begun).mean(), 1 - np.exp(-2.4), atol=0.02)
    assert_allclose(np.minimum(begun, 3).mean(), (1 - np.exp(-2.4)) / 0.8, rtol=0.05)
    assert_allclose(np.mean(begun < 1), 1 - np.exp(-0.8), atol=0.035)
    assert_allclose(np.sum(damage[:, 2] > 0) / np.sum(damage > 0), 0.75, atol=0.03)


@pytest.mark.thorough
def test_attacks_end_and_damage_is_repaired_with_exact_derivatives():
    def run(damage, repair):
        attack = cbm.Attack({"T": {"a": 2.0}}, damage=damage, duration=0.25, repair=repair)
        return cbm.simulate(with_events(attack), groups(2000, "a", "T"), 4.0, EULER).final

    def mean_damage(p):
        return run(*p)["damage"][::2].mean()

    p = np.array([3.0, 2.0])
    assert_allclose(run(*p)["attacking"][1::2].mean(), 1 / 3, atol=0.03)
    assert_allclose(mean_damage(p), 0.5, rtol=0.05)
    slopes = [mean_damage(p) / 3, central(lambda k: mean_damage((3.0, k)), 2.0)]
    assert_allclose(jax.grad(mean_damage)(p), slopes, rtol=1e-6)


@pytest.mark.thorough
def test_attacks_that_are_shorter_than_a_step_do_all_their_damage():
    attack = cbm.Attack({"T": {"a": 0.5}}, duration=0.02)
    run = cbm.simulate(with_events(attack), groups(2000, "a", "T"), 6.0, LONG, [1.0, 2.2])
    assert np.median(run.steps.dt) > 0.1 and min(cells["damage"].min() for cells in run.frames) >= 0
    assert_allclose(run.final["damage"][::2].mean(), 6 * 0.01 / 1.01, rtol=0.07)


@pytest.mark.thorough
def test_the_types_at_a_division_follow_the_mothers_age_and_must_be_valid():
    def run(chance):
        by_age = cbm.Response("age", raises="asymmetric division to b", to=chance, half_max=1e-6)
        events = [cbm.CellCycle(1.0), asymmetric(0.0), by_age]
        return cbm.simulate(with_events(*events), groups(1, "a", "b"), 1.0, EULER).final

    assert run(1.0).type.tolist() == [0, 1, 1, 1]
    with pytest.raises(cbm.SimulationError, match="unknown type"):
        run(2.0)


@pytest.mark.thorough
def test_an_attacker_stops_crawling_until_its_target_has_died():
    events = [
        cbm.Attack({"T": {"a": 1e6}}),
        cbm.Motility(cbm.ByType({"T": 0.5}, 0.0), 100.0),
        cbm.Rule({"dead_by_lysis": "damage > 1"}),
        cbm.WayToDie("lysis", np.inf),
    ]
    run = cbm.simulate(cbm.Model(STILL, events), groups(1, "a", "T"), 2.0, EULER, [0.9])
    assert run.frames[0]["attacking"][1] and not run.final["attacking"][1]
    assert_allclose(run.lineage.death[0], 1.0, atol=0.06)
    moved = [abs(cells.positions[1, 0] - 1) for cells in (run.frames[0], run.final)]
    assert_allclose(moved, [0, 0.5 * (2 - run.lineage.death[0])], atol=1e-4)


@pytest.mark.parametrize("solver", [EULER, *thorough(LONG)], ids=repr)
def test_a_cell_between_two_eaters_is_eaten_once_at_the_sum_of_their_rates(solver):
    eating = cbm.Engulfment({"a": {"prey": 0.2}, "b": {"prey": 0.6}})
    run = cbm.simulate(with_events(eating), groups(2000, "a", "prey", "b"), 3.0, solver)
    death = np.asarray(run.lineage.death[1::3])
    assert is_exponential(death, 0.8, 3.0)
    meals = [np.asarray(run.final["engulfed"][run.final.type == kind]) for kind in (0, 2)]
    assert_array_equal(sum(meals), np.isfinite(death))
    assert_allclose(meals[1].sum() / np.isfinite(death).sum(), 0.75, atol=0.03)
    assert_allclose(run.final.radius, 0.5 * (1 + run.final["engulfed"]))


def cannibals(rate, **options):
    """All eat each other, so chains and mutual meals abound."""
    cells = cbm.Cells(cbm.lattices.ball(200), state={"dead": np.arange(200) % 5 == 0})
    model = with_events(cbm.Engulfment({0: {0: rate, "dead": rate}}))
    return cbm.simulate(model, cells, 0.4, save_at=np.linspace(0, 0.4, 9), **options)


@pytest.mark.parametrize("rate", [0.3, 1e4])
@pytest.mark.thorough
def test_engulfment_keeps_the_volume_in_every_frame(rate):
    run = cannibals(rate)
    assert len(run.final) < 150
    assert_allclose([np.sum(cells.radius**3) for cells in run.frames], 25, rtol=1e-12)


@pytest.mark.thorough
def test_an_eater_with_many_prey_eats_each_at_its_rate():
    ring = np.vstack([[0, 0], *([np.cos(a), np.sin(a)] for a in np.arange(6) * np.pi / 3)])
    x = (cbm.lattices.line(400, spacing=40.0, dimension=2)[:, None] + ring).reshape(-1, 2)
    cells = cbm.Cells(x, type=(["eater"] + ["prey"] * 6) * 400)
    model = cbm.Model(STILL, [cbm.Engulfment({"eater": {"prey": 1.0}}, keep=0.0)])
    death = np.asarray(cbm.simulate(model, cells, 2.0, LONG).lineage.death)
    assert is_exponential(death.reshape(-1, 7)[:, 1:].ravel(), 1.0, 2.0)


@pytest.mark.thorough
def test_persistence_follows_the_type_and_a_response():
    """The mean squared displacement after a long time is 2·speed²·P·(t − P)."""
    events = [
        cbm.Motility(1.0, cbm.ByType({"short": 0.25}, 1.0)),
        cbm.Response("radius", lowers="persistence", to=0.5, half_max=1e-6, type="slowed"),
    ]
    x = cbm.lattices.line(6000, spacing=40.0, dimension=2)
    cells = cbm.Cells(x, type=["short", "slowed", "long"] * 2000)
    final = cbm.simulate(cbm.Model(STILL, events), cells, 8.0, EULER).final
    squared = np.sum((final.positions - x) ** 2, 1).reshape(-1, 3).mean(0)
    persistence = np.array([0.25, 0.5, 1.0])
    assert_allclose(squared, 2 * persistence * (8 - persistence), rtol=0.07)


@pytest.mark.thorough
def test_a_response_sets_the_bias_of_one_type():
    events = [
        cbm.Substance("c", 0.0, box=(-10.0, 50.0), initial="x + 10"),
        cbm.Motility(1.0, 0.1),
        cbm.Chemotaxis("c", bias=cbm.ByType({"down": -1.0}, 0.0)),
        cbm.Response("radius", raises="bias to c", to=1.0, half_max=1e-6, type="up"),
    ]
    cells = cbm.Cells([[0.0], [40.0]], type=["up", "down"])
    final = cbm.simulate(cbm.Model(STILL, events), cells, 2.0, EULER).final
    assert_allclose(final.positions[:, 0], [2, 38])


def slope_of(events, **options):
    def loss(p):
        run = cbm.simulate(with_events(*events(p)), groups(1, "a", "b"), 1.0, EULER, **options)
        return run.final.positions.sum()

    return jax.make_jaxpr(lambda p: jax.jvp(loss, (p,), (p,)))(0.5)


def asymmetric(chance):
    return cbm.AsymmetricDivision({"a": {"b": chance}})


NO_SLOPE = {
    "a rate of attack": lambda p: [cbm.Attack({"a": {"b": p}})],
    "duration of an attack": lambda p: [cbm.Attack({"a": {"b": 1.0}}, duration=p)],
    "a rate of engulfment": lambda p: [cbm.Engulfment({"a": {"b": p}})],
    "Engulfment.*Growth's rate": lambda p: [cbm.Engulfment({"a": {"b": 1}}), cbm.Growth(p)],
    "Attack.*Growth's rate": lambda p: [cbm.Attack({"a": {"b": 1}}), cbm.Growth(p)],
    "AsymmetricDivision.*CellCycle's mean": lambda p: [cbm.CellCycle(p, 0.1), asymmetric(0.5)],
    "persistence": lambda p: [cbm.Motility(1.0, cbm.ByType({"a": p}, 1.0))],
}


@pytest.mark.parametrize("name", NO_SLOPE)
def test_a_population_gradient_that_cannot_be_had_is_refused_by_name(name):
    with pytest.raises(cbm.GradientError, match=name):
        slope_of(NO_SLOPE[name], gradient="population")


def traced(*events):
    return jax.eval_shape(lambda: cbm.simulate(with_events(*events), groups(1, "a", "b"), 1.0).t)


REFUSED = {
    "cannot name a way": lambda: cbm.WayToDie("death", 1.0),
    "above 0": lambda: cbm.WayToDie("x", 1.0, 0.0),
    "must rise": lambda: cbm.WayToDie("x", 3.0, [(2, 0.5), (1, 0.2)]),
    "pairs \\(time, share\\)": lambda: cbm.WayToDie("x", 3.0, [1.0, 0.5, 0.2]),
    "never removed": lambda: cbm.WayToDie("x", np.inf, 0.5),
    "unknown substance": lambda: traced(cbm.WayToDie("x", 1.0, releases={"toxin": 1.0})),
    "two events": lambda: traced(cbm.WayToDie("x", 1.0), cbm.WayToDie("x", 2.0)),
    "takes no shrink_time": lambda: traced(
        cbm.WayToDie("necrosis", 1.0),
        cbm.Response("x", raises="necrosis", to=1.0, half_max=1.0, shrink_time=2.0),
    ),
    "add up to 1.2": lambda: cbm.AsymmetricDivision({"a": {"b": 0.6}}, {"a": {"b": 0.6}}),
    "unknown cell type 'c'": lambda: traced(cbm.AsymmetricDivision({"a": {"c": 0.5}})),
    "axis of a division": lambda: traced(cbm.DivisionAxis("radius")),
    "a table for each type": lambda: cbm.Attack(cbm.ByPair({("a", "b"): 1.0})),
    "unknown prey 'c'": lambda: traced(cbm.Engulfment({"a": {"c": 1.0}})),
    "none stay": lambda: traced(cbm.Engulfment({"a": {"dead": 1.0}})),
    "from 0 to 1": lambda: cbm.Engulfment({"a": {"b": 1.0}}, keep=2.0),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_input_is_named(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        REFUSED[cause]()
