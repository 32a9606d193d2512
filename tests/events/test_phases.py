"""A cycle of phases against the Euler–Lotka equation and against cohorts followed by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import jaxcbm as cbm

NAMES = ("G1", "S", "G2", "M")
MEANS = np.array([11.0, 8.0, 4.0, 1.0])
KINDS = {
    "exponential": ["exponential"] * 4,
    "fixed": ["fixed"] * 4,
    "mixed": ["exponential", "gamma", "normal", "fixed"],
}
SOLVER = cbm.Chebyshev()


def cycle(kind, means=MEANS, **options):
    phases = [
        cbm.Phase(name, mean, mean / 4 if law in ("gamma", "normal") else 0, law)
        for name, mean, law in zip(NAMES, means, KINDS[kind], strict=True)
    ]
    return cbm.PhasedCycle(phases, **options)


def founders(n, **options):
    return cbm.Cells(cbm.lattices.line(n, spacing=40.0), np.float64(0.5), **options)


def steady(kind, means=MEANS):
    """The growth rate and the share of each phase."""

    def discounts(rate):
        laws = {
            "exponential": 1 / (1 + rate * means),
            "fixed": np.exp(-rate * means),
            "gamma": (1 + rate * means / 16) ** -16,
            "normal": np.exp(-rate * means + (rate * means / 4) ** 2 / 2),
        }
        return np.array([laws[law][k] for k, law in enumerate(KINDS[kind])])

    rate = brentq(lambda rate: 2 * discounts(rate).prod() - 1, 1e-6, 1, xtol=1e-14)
    flows = 2 * np.cumprod([1, *discounts(rate)])
    return np.array([rate, *-np.diff(flows)])


def measured(cells, first, time):
    shares = [cbm.measure.share(cells, name) for name in NAMES]
    return jnp.stack([jnp.log(cells.count / first) / time, *shares])


@pytest.mark.parametrize("kind", ["fixed", *thorough("exponential", "mixed")])
def test_a_staggered_population_grows_steadily_from_the_start(kind):
    run = cbm.simulate(with_events(cycle(kind, stagger=True)), founders(4000), 24.0, SOLVER, [0, 3])
    rate, *shares = steady(kind)
    assert_allclose(measured(run.final, 4000, 24.0)[0], rate, rtol=0.04)
    for cells in (*run.frames, run.final):
        error = np.sqrt(np.array(shares) / len(cells))
        assert (abs(np.bincount(cells["phase"]) / len(cells) - shares) < 3.5 * error).all()
        assert_array_equal(cells["phase_S"], cells["phase"] == 1)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["exponential", "fixed"])
def test_the_growth_rate_and_the_shares_have_their_slopes_in_every_mean(kind):
    """A share's slope has the noise of a mean over the phase's cells, of which M has few."""
    n = 12000 if kind == "exponential" else 3000

    def statistics(logs):
        model = with_events(cycle(kind, jnp.exp(logs), stagger=True))
        run = cbm.simulate(model, founders(n), 24.0, SOLVER, gradient="population")
        return jnp.log(measured(run.final, n, 24.0))

    steps = np.exp(1e-4 * np.eye(4))
    exact = np.log([steady(kind, MEANS * up) / steady(kind, MEANS / up) for up in steps]).T / 2e-4
    slopes = jax.jacfwd(statistics)(np.log(MEANS))
    assert_allclose(slopes[0], exact[0], rtol=0.1)
    assert_allclose(np.diag(slopes[1:]), np.diag(exact[1:]), rtol=0.1)
    errors = np.linalg.norm(slopes - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert errors.max() < 0.1


def test_fixed_phases_end_on_time_by_type_and_stretch_when_the_type_changes():
    phases = [cbm.Phase("G1", cbm.ByType({"slow": 2.0, "G0": np.inf}, 1.0)), cbm.Phase("S", 0.75)]
    change = cbm.At(0.5, {"type": "'slow' if id == 2 else type"})
    cells = founders(4, type=["fast", "slow", "fast", "G0"])
    model = with_events(cbm.PhasedCycle(phases), change)
    run = cbm.simulate(model, cells, 2.8, cbm.Euler(0.05), [0.9, 1.1, 1.6, 2.1], window=0.0)
    assert_allclose(run.lineage.birth[4:], [1.75, 2.25, 2.75], atol=1e-12)
    seen = [frame["phase"][:4].tolist() for frame in run.frames]
    assert seen == [[0, 0, 0, 0], [1, 0, 0, 0], [1, 0, 1, 0], [0, 1, 1, 0]]


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [SOLVER, None], ids=repr)
def test_a_block_gathers_all_cells_in_g1_and_its_release_starts_a_wave(solver):
    """G1 is exponential with the mean 4, and the other phases take 13 in all."""
    phases = [cbm.Phase("G1", 4.0, distribution="exponential"), cbm.Phase("S", 8.0)]
    events = [
        cbm.PhasedCycle([*phases, cbm.Phase("G2", 5.0)], stagger=True),
        cbm.At(20.0, {"drug": "0.0"}, state={"drug": 1.0}),
        cbm.Response("drug", lowers="G1 exit", to=0.0, half_max=1e-3, power=4),
    ]
    times = [0.0, 14.0, 19.9, 24.0, 27.5, 32.5]
    run = cbm.simulate(with_events(*events), founders(1500), 37.0, solver, times)
    first, *frames = run.frames
    blocked = 1500 + np.sum(first["phase"] > 0)
    assert [len(frame) for frame in frames] == [blocked] * 5
    assert not frames[0]["phase"].any() and not frames[1]["phase"].any()
    assert cbm.measure.share(frames[1], "arrested") > 0.999
    in_s = [cbm.measure.share(frame, "S") for frame in frames[2:]]
    left = np.exp(-np.array([4.0, 7.5, 12.5, 4.5]) / 4)
    assert_allclose(in_s, [1 - left[0], 1 - left[1], left[3] - left[2]], atol=0.035)
    assert_allclose(len(run.final) / blocked, 2 - np.exp(-1), atol=0.035)


@pytest.mark.thorough
def test_a_drug_that_kills_in_s_and_one_that_hastens_g1_have_their_slopes():
    """With exponential phases, the expected counts obey a linear equation."""

    def exact(p):
        rates = jnp.array([p[1] / 11, *1 / MEANS[1:]])
        flows = jnp.roll(jnp.diag(rates * np.array([1, 1, 1, 2])), 1, 0)
        matrix = flows - jnp.diag(rates.at[1].add(p[0]))
        return jnp.log(jnp.sum(jax.scipy.linalg.expm(24 * matrix) @ steady("exponential")[1:]))

    def log_living(p):
        always = {"signal": "radius", "half_max": 1e-6}
        events = [
            cycle("exponential", stagger=True),
            cbm.Response(**always, raises="death", to=p[0], phase="S", shrink_time=np.inf),
            cbm.Response(**always, raises="G1 exit", base=0.0, to=p[1] / 11),
        ]
        run = cbm.simulate(
            with_events(*events), founders(3000), 24.0, SOLVER, gradient="population"
        )
        return jnp.log(cbm.measure.count(run, state="living") / 3000), run.final

    p = np.array([0.03, 0.7])
    (value, final), slopes = jax.value_and_grad(log_living, has_aux=True)(p)
    assert_allclose([value, *slopes], [exact(p), *jax.grad(exact)(p)], rtol=0.1)
    assert np.mean(final["phase"][final["dead"]] == 1) > 0.95


@pytest.mark.thorough
def test_cells_that_bring_a_phase_start_in_it():
    cells = founders(3, state={"phase": [0, 2, 3]})
    run = cbm.simulate(with_events(cycle("fixed")), cells, 6.0, SOLVER)
    assert_allclose(run.lineage.birth[3:], [1.0, 5.0], atol=1e-12)


def traced(*events, cells=None, **options):
    cells = founders(2) if cells is None else cells
    return jax.eval_shape(lambda: cbm.simulate(with_events(*events), cells, 1.0, **options).t)


def response(**options):
    return cbm.Response("x", to=1.0, half_max=1.0, **options)


REFUSED = {
    "different names": lambda: cbm.PhasedCycle([cbm.Phase("G1", 1.0)] * 2),
    "phases must be a list": lambda: cbm.PhasedCycle([("G1", 1.0)]),
    "G1's mean": lambda: cbm.Phase("G1", 0.0),
    "takes no sd": lambda: cbm.Phase("G1", 1.0, 0.2, "exponential"),
    "integers from 0 to 3": lambda: traced(cycle("fixed"), cells=founders(1, state={"phase": 4})),
    "value for a rule to set": lambda: traced(cycle("fixed"), cbm.Rule({"phase": "0"})),
    "G1 exit": lambda: traced(cycle("fixed"), response(raises="g1 exit")),
    "unknown phase": lambda: traced(cycle("fixed"), response(raises="death", phase="G3")),
    "needs a PhasedCycle": lambda: traced(response(raises="death", phase="S")),
    '"S exit" without': lambda: traced(cycle("fixed"), response(raises="division", phase="S")),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_input_is_named(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        REFUSED[cause]()


def test_a_gradient_that_would_be_wrong_is_refused_or_warns():
    def count(mean):
        model = with_events(cycle("fixed", [mean, 1, 1, 1]))
        return cbm.simulate(model, founders(2), 1.0).final.positions.sum()

    with pytest.raises(cbm.GradientError, match="phase G1.*population"):
        jax.grad(count)(1.0)
    with pytest.raises(cbm.SimulationWarning, match="stagger=True"):
        traced(cycle("fixed"), gradient="population")
