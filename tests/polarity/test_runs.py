"""Runs of polar cells against known answers, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import central, polar, with_events
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxcbm as cbm

NOTHING = cbm.potentials.Linear(mu=0.0)
IN_PLANE = cbm.DivisionAxis("polarity", across=True)


def turning_pair(angle):
    return polar([[0.0, 0], [0.9, 0]], jnp.array([[0, 3.0], [jnp.sin(angle), jnp.cos(angle)]]))


def tangent(cells):
    (a, b), (c, d) = cells["polarity"]
    return (b * c - a * d) / (a * c + b * d)


def test_two_cells_align_in_any_unit_and_stay_unit_vectors():
    model = cbm.Model(NOTHING, [cbm.Polarity(lambda p, q, n, r, _: -((p @ q) ** 2) / 2, 1.5)])
    times = np.array([0.13, 0.5, 1.0])
    pair = turning_pair(1.0)
    for radius in (0.5, 8.4):
        cells = cbm.Cells(2 * radius * pair.positions, radius, state=pair.state)
        run = cbm.simulate(model, cells, 1.0, cbm.Multirate(1e-6), save_at=times)
        assert_allclose(list(map(tangent, run.frames)), np.tan(1) * np.exp(-2 * times), rtol=3e-3)
        for frame in run.frames:
            assert_allclose(np.linalg.norm(frame["polarity"], axis=1), 1, rtol=1e-14)
        assert_array_equal(run.final.positions, cells.positions)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [cbm.Multirate(1e-6), cbm.SRBE(1e-6), cbm.Heun(0.01)], ids=repr)
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_the_alignments_derivatives(solver, mode):
    def log_tangent(numbers):
        strength, drag, angle = numbers
        model = cbm.Model(NOTHING, [cbm.Alignment(strength, rotational_drag=drag)])
        return jnp.log(tangent(cbm.simulate(model, turning_pair(angle), 1.0, solver).final))

    slopes = mode(log_tangent)(jnp.array([1.5, 2.0, 1.0]))
    assert_allclose(slopes, [-2 / 2.0, 2 * 1.5 / 2.0**2, 2 / np.sin(2.0)], rtol=5e-3)


def bent_chain():
    angles = np.array([-0.75, -0.25, 0.25, 0.75])
    outward = np.stack([np.sin(angles), np.cos(angles)], 1)
    return polar(0.5 / np.sin(0.25) * outward, outward)


def test_a_bent_chain_straightens_about_its_centre_and_its_energy_falls():
    model = with_events(cbm.Bending(1.0))
    cells = bent_chain()
    run = cbm.simulate(model, cells, 60.0, save_at=np.geomspace(0.01, 10, 12))
    straight = cells.positions.mean(0) + np.outer(np.arange(4) - 1.5, [1, 0])
    assert_allclose(run.final.positions, straight, atol=1e-5)
    assert_allclose(run.final["polarity"], np.tile([0, 1], (4, 1)), atol=1e-5)
    assert (np.diff([cbm.energy(model, frame) for frame in [cells, *run.frames]]) < 0).all()


@pytest.mark.thorough
def test_a_chain_takes_the_curvature_of_its_wedging_and_so_does_its_derivative():
    def ends_apart(wedging):
        final = cbm.simulate(with_events(cbm.Bending(1.0, wedging)), bent_chain(), 60.0).final
        return jnp.linalg.norm(final.positions[3] - final.positions[0])

    # Three chords of length 1, each over the angle 2·asin(c), span 3 − 4c².
    assert_allclose(jax.value_and_grad(ends_apart)(0.2), [3 - 4 * 0.2**2, -8 * 0.2], rtol=1e-4)


def nissen(p, q, n, r, strength):
    sides = p @ q - (p @ n) * (q @ n)
    return jnp.exp(-r) - strength * sides * jnp.exp(-r / 5)


def nissen_run(cells, strength=1.0):
    model = cbm.Model(NOTHING, [cbm.Polarity(nissen, 3.0, strength)])
    return cbm.simulate(model, cells, 3000.0, cbm.SRBE(1e-3)).final.positions


def pair_distance(strength):
    ends = nissen_run(polar([[0, 0, 0], [1.5, 0, 0]], [[0.3, 0, 1], [0, 0.4, 1]]), strength)
    return jnp.linalg.norm(ends[1] - ends[0])


@pytest.mark.thorough
def test_nissens_pair_and_ring():
    assert pair_distance(1.0) == pytest.approx(2.011797, abs=1e-5)
    ring = np.pad(cbm.lattices.shell(12, distance=3.7, dimension=2), ((0, 0), (0, 1)))
    assert_allclose(np.linalg.norm(nissen_run(polar(ring, ring)), axis=1), 4.053929, atol=1e-5)
    with pytest.warns(cbm.SimulationWarning, match="jumps at its cutoff"):
        assert jax.grad(pair_distance)(1.0) == pytest.approx(-1.25, abs=1e-4)


def stiff_sheet():
    """Its turning is a hundred times as fast as its moving, and one cell is fixed."""
    rng = np.random.default_rng(0)
    x = cbm.lattices.close_packed(4, 3, 1) + 0.05 * rng.standard_normal((12, 3))
    p = [0, 0, 1] + 0.3 * rng.standard_normal((12, 3))
    cells = cbm.Cells(
        x, fixed=np.arange(12) == 0, drag=rng.uniform(1, 2, 12), state={"polarity": p}
    )
    terms = [cbm.Bending(2.0, 0.1, rotational_drag=0.01), cbm.PolarAdhesion(0.2)]
    return cbm.Model(cbm.potentials.Cubic(20.0), terms), cells


@pytest.fixture(scope="module")
def exact_sheet():
    model, cells = stiff_sheet()

    def rates(_, y):
        x, p = y.reshape(2, -1, 3)
        now = cbm.Cells(x, fixed=cells.fixed, state={"polarity": p})
        turning = np.cross(cbm.torque(model, now), p) / 0.01
        return (
            np.stack([cbm.force(model, now), turning]) / np.asarray(cells.drag)[:, None]
        ).ravel()

    p = cells["polarity"] / np.linalg.norm(cells["polarity"], axis=1, keepdims=True)
    start = np.stack([cells.positions, p]).ravel()
    return (
        solve_ivp(rates, (0, 0.5), start, "RK23", rtol=1e-5, atol=1e-7).y[:, -1].reshape(2, -1, 3)
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "kind", [cbm.Multirate, cbm.Chebyshev, cbm.SRFE, cbm.SRFES, cbm.MRFE, cbm.SRBE]
)
def test_every_adaptive_solver_follows_a_stiff_sheet(kind, exact_sheet):
    """A first-order method errs by about the root of its tolerance over a run."""
    for tol in (0.005, 0.00005):
        final = cbm.simulate(*stiff_sheet(), 0.5, kind(tol)).final
        assert_allclose(np.stack([final.positions, final["polarity"]]), exact_sheet, atol=tol**0.5)
        assert_allclose(final["polarity"][0], exact_sheet[1, 0], atol=1e-14)


def cyst(n=60):
    x = cbm.lattices.shell(n, distance=(n * 3**0.5 / (8 * np.pi)) ** 0.5)
    return polar(x, x)


def epithelium(*events, bending=2.0, wedging=0.15, **options):
    terms = [cbm.Bending(bending, wedging), cbm.PolarAdhesion(0.6)]
    return cbm.Model(cbm.potentials.Cubic(30.0), [*terms, *events], **options)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [cbm.Multirate(), cbm.Chebyshev()], ids=repr)
def test_path_gradients_through_a_whole_organoid(solver, optimized):
    first = cyst()

    def run(numbers, **options):
        bending, wedge, pumping, speed, tilt = numbers
        events = [
            cbm.Lumen(pumping=pumping),
            cbm.PolarCrawling(speed, persistence=30.0),
            cbm.Division([0.1, 0.2]),
            IN_PLANE,
        ]
        model = epithelium(*events, bending=bending, wedging="own.wedge", noise=1e-4)
        state = {"polarity": first["polarity"] + tilt, "wedge": wedge * first["z"]}
        cells = cbm.Cells(first.positions, state=state)
        return cbm.simulate(model, cells, 0.5, solver, save_at=[0.3], **options)

    def size(numbers):
        # The pressure and the speed limit the steps, which a derivative holds fixed.
        solution = run(numbers, step_times=steps)
        found = cbm.measure.sheet(solution.frames[0])
        shape = (solution.final["polarity"] * solution.final.positions**3).mean()
        return found.lumen_volume / 20 + found.curvature + found.thickness + shape

    numbers = jnp.array([2.0, 0.05, 0.02, 0.1, 0.1])
    steps = run(numbers).steps.t
    secants = [central(lambda h, way=way: size(numbers + h * way), 0.0) for way in np.eye(5)]
    reverse = jax.grad(size)(numbers)
    assert_allclose(reverse, secants, rtol=1e-4, atol=1e-7)
    assert_allclose(jax.jvp(size, (numbers,), (numbers,))[1], reverse @ numbers, rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("d", [2, 3])
def test_daughters_inherit_and_part_along_or_across_the_polarity(d):
    rng = np.random.default_rng(0)
    p = rng.standard_normal((40, d))
    p /= np.linalg.norm(p, axis=1, keepdims=True)
    cells = polar(cbm.lattices.line(40, spacing=5.0, dimension=d), p)
    for across in (False, True):
        division = cbm.Division(np.zeros(40), np.arange(40))
        model = with_events(division, cbm.Bending(1.0), cbm.DivisionAxis("polarity", across=across))
        final = cbm.simulate(model, cells, 0.0).final
        offset = np.asarray(final.positions[40:] - final.positions[:40])
        assert_allclose(final["polarity"], np.tile(p, (2, 1)), atol=1e-14)
        assert_allclose(np.linalg.norm(offset, axis=1), 0.3)
        assert_allclose((offset * p).sum(1), 0 if across else 0.3, atol=1e-12)


def ring_of(n, radius=0.5, way=1):
    x = cbm.lattices.shell(n, distance=radius / np.sin(np.pi / n), dimension=2)
    return cbm.Cells(x, radius, state={"polarity": way * x})


@pytest.mark.parametrize(
    ("radius", "way"), [(0.5, 1), pytest.param(8.0, -1, marks=pytest.mark.thorough)]
)
def test_a_pressure_stretches_a_ring_by_laplaces_law(radius, way):
    wedging = way * np.sin(np.pi / 30)
    events = [cbm.Bending(1.0, wedging), cbm.Lumen(0.1)]
    model = cbm.Model(cbm.potentials.Linear(mu=10.0), events)
    final = cbm.simulate(model, ring_of(30, radius, way), 150.0, cbm.Chebyshev()).final
    size = np.linalg.norm(final.positions, axis=1) / (2 * radius)
    tension = 10.0 * (2 * size * np.sin(np.pi / 30) - 1)
    assert_allclose(tension, 0.1 * size, rtol=0.02)
    assert_allclose(final["lumen_pressure"], 0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [cbm.Multirate(), cbm.Chebyshev()], ids=repr)
def test_a_pumped_lumen_holds_what_was_pumped_while_its_cells_divide(solver):
    model = epithelium(cbm.Lumen(pumping=0.012), cbm.CellCycle(24.0, 3.0, stagger=True), IN_PLANE)
    run = cbm.simulate(model, cyst(), 24.0, solver, save_at=np.linspace(0, 24, 49))
    table = cbm.measure.table(run, ["count", "lumen_volume"])
    pumped = 0.012 * np.trapezoid(table["count"], table["time"])
    assert pumped > table["lumen_volume"][0]
    assert table["lumen_volume"][-1] == pytest.approx(table["lumen_volume"][0] + pumped, rel=0.03)


@pytest.mark.thorough
def test_a_torn_sheet_holds_no_pressure():
    model = epithelium(cbm.Lumen(0.2), cbm.Remove("time > 1 and z > 2.6"))
    with pytest.warns(cbm.SimulationWarning, match="open or torn"):
        run = cbm.simulate(model, cyst(200), 1.5, save_at=[0.5])
    assert run.frames[0]["lumen_leak"].max() == 0 and run.final["lumen_leak"].min() == 1
    assert_allclose(run.frames[0]["lumen_pressure"], 0.2)
    assert_allclose(run.final["lumen_pressure"], 0)
    assert np.isnan(cbm.measure.sheet(run).lumen_volume)


@pytest.mark.thorough
def test_the_reverse_derivative_of_a_pumped_ring():
    """XLA failed to convert some of this program's calls to our kernels."""

    def volume(pumping):
        events = [cbm.Bending(2.0, 0.1), cbm.Lumen(pumping=pumping)]
        run = cbm.simulate(cbm.Model(cbm.potentials.Cubic(30.0), events), ring_of(20), 1.0)
        return cbm.measure.sheet(run).lumen_volume

    assert jax.grad(volume)(0.05) == pytest.approx(20 * 1.0, rel=0.05)


def test_a_lumen_that_cannot_be_is_refused():
    flat = polar(cbm.lattices.close_packed(3, 3, 1), np.tile([0, 0, 1], (9, 1)))
    for model, cells, message in [
        (epithelium(cbm.Lumen(0.1)), flat, "closed sheet"),
        (with_events(cbm.Lumen(0.1)), cyst(), "such as Bending"),
        (epithelium(cbm.Lumen(0.1, lining=1)), cyst(), "no living cell"),
        (epithelium(cbm.Lumen(0.1), periodic=(20, 20, 20)), cyst(), "periodic"),
    ]:
        with pytest.raises(ValueError, match=message):
            cbm.simulate(model, cells, 1.0)
    with pytest.raises(ValueError, match="either"):
        cbm.Lumen(0.1, pumping=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("d", [2, 3])
def test_lone_crawlers_are_persistent_random_walkers(d):
    cells = polar(cbm.lattices.ball(4000, dimension=d), np.tile(np.eye(d)[0], (4000, 1)))
    model = cbm.Model(NOTHING, [cbm.PolarCrawling(0.5, persistence=2.0)])
    final = cbm.simulate(model, cells, 2.0).final
    assert final["polarity"][:, 0].mean() == pytest.approx(1 / np.e, abs=0.03)
    squared = ((final.positions - cells.positions) ** 2).sum(1).mean()
    assert squared == pytest.approx(2 * (0.5 * 2.0) ** 2 / np.e, rel=0.03)


@pytest.mark.thorough
def test_crawlers_that_align_move_as_one_and_those_that_turn_from_contact_part():
    x = cbm.lattices.honeycomb(8, 10)
    cells = polar(x, np.random.default_rng(0).standard_normal(x.shape))

    def order(strength):
        events = [cbm.PolarCrawling(0.5, 10.0), cbm.Alignment(strength, same_way=True)]
        periods = (8.0, 5 * 3**0.5)
        run = cbm.simulate(with_events(*events, periodic=periods), cells, 30.0, cbm.Chebyshev())
        return cbm.measure.order(run, periodic=periods).polar

    assert order(0.5) > 0.9 and order(0.0) < 0.3

    model = with_events(cbm.PolarCrawling(0.5), cbm.ContactTurning(0.01, rotational_drag=0.001))
    final = cbm.simulate(model, polar([[0, 0], [2, 0.1]], [[1, 0], [-1, 0]]), 10.0).final
    assert final["polarity"][0, 0] < 0 < final["polarity"][1, 0]
    assert final["x"][0] < final["x"][1]


def growing():
    return epithelium(cbm.Lumen(pumping=0.02), cbm.CellCycle(12.0, 2.0, stagger=True), IN_PLANE)


@pytest.mark.thorough
def test_an_organoid_is_the_same_when_resumed_split_batched_or_in_float32(tmp_path):
    def run(t_end=2.0, **options):
        return cbm.simulate(growing(), cyst(), t_end, cbm.Chebyshev(), **options)

    def assert_same(cells, atol):
        assert_allclose(cells.positions, whole.positions, atol=atol)
        assert_allclose(cells["polarity"], whole["polarity"], atol=atol)

    whole = run().final
    assert len(whole) > 65
    run(out=tmp_path / "run", until_cells=64)
    assert_same(cbm.resume(tmp_path / "run", until_cells=1000).final, 1e-9)
    assert_same(run(devices=jax.devices("cpu")[:2]).final, 1e-6)
    assert_same(cbm.ensemble(growing(), cyst(), 2.0, cbm.Chebyshev(), seeds=2)[0].final, 1e-6)
    with jax.enable_x64(False):
        single = run().final
    assert single["polarity"].dtype == np.float32
    assert_same(single, 0.01)


@pytest.mark.thorough
def test_a_rule_may_set_a_polarity_of_any_length_but_zero():
    def run(factor):
        turn = cbm.At(0.5, lambda cell, _: {"polarity": factor * cell.position})
        return cbm.simulate(with_events(cbm.Alignment(0.0), turn), cyst(), 1.0).final

    assert_allclose(np.linalg.norm(run(7.0)["polarity"], axis=1), 1)
    with pytest.raises(cbm.SimulationError):
        run(0.0)


@pytest.mark.thorough
def test_a_population_gradient_follows_a_sheet_and_warns_of_polarity(optimized):
    def log_radius(cycle, bending=2.0):
        events = [cbm.CellCycle(cycle, cycle / 8, stagger=True), IN_PLANE]
        model = epithelium(*events, bending=bending)
        final = cbm.simulate(model, cyst(100), 24.0, cbm.Chebyshev(), gradient="population").final
        return jnp.log(cbm.losses.radius_of_gyration(final))

    with pytest.warns(cbm.SimulationWarning, match="polar cells turn"):
        slope = 24.0 * jax.grad(log_radius)(24.0)
    # The area goes with the count, which doubles in a cycle. Growth in 3D would give two thirds.
    assert slope == pytest.approx(-np.log(2) / 2, rel=0.1)
    with pytest.raises(cbm.GradientError, match="polar term"):
        jax.grad(log_radius, 1)(24.0, 2.0)


@pytest.mark.thorough
def test_a_population_gradient_on_a_sphere_without_polarity(optimized):
    from experiments.epithelia import on_a_sphere, sizes

    def of_cycle(cycle):
        return sizes(on_a_sphere, cycle, 0, "population")

    # The secants over twelve seeds, from that experiment.
    assert_allclose(jax.jvp(of_cycle, (16.0,), (16.0,))[1], [-1.088, -0.405], rtol=0.16)


@pytest.mark.thorough
def test_the_cyst_stays_one_closed_layer(optimized):
    from scipy.spatial import KDTree, SphericalVoronoi

    run = cbm.read_scenario("cyst").simulate()
    assert len(run.frames[0]) == 50 and len(run.final) >= 2000
    for frame in [*run.frames, run.final]:
        offsets = np.asarray(frame.positions - frame.positions.mean(0))
        radii = np.linalg.norm(offsets, axis=1)
        directions = offsets / radii[:, None]
        gaps = KDTree(directions).query(SphericalVoronoi(directions).vertices)[0] * radii.mean()
        assert gaps.max() < 9.5 and np.ptp(radii) < 0.1 * radii.mean() + 3  # µm, with cells of 10
        assert ((frame["polarity"] * directions).sum(1) > 0.9).all()


@pytest.mark.thorough
def test_the_wedged_patch_folds_in_and_a_plain_one_does_not(optimized):
    def depth(**values):
        final = cbm.read_scenario("invagination", values).simulate().final
        assert np.isfinite(cbm.measure.sheet(final).lumen_volume)
        return final["z"].max() - final["z"][final.type == 1].min()

    assert depth() > 60 and depth(**{"wedging.bottle": 0.06}) < 40
