import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import thorough, with_events
from numpy.testing import assert_allclose
from scipy.special import i0, i1, k0

import jaxcbm as cbm
from jaxcbm._engine.devices import single_domain
from jaxcbm._events.fields.balance import Balance
from jaxcbm._events.fields.grid import Grid
from jaxcbm._events.fields.regions import whole_box

STILL = cbm.Euler(np.finfo(np.float32).max.item())  # for fixed cells: the events set all steps


def run(substance, positions, t_end, *others, type=0, **options):
    cells = cbm.Cells(positions, type=type, fixed=True)
    return cbm.simulate(with_events(substance, *others), cells, t_end, STILL, **options)


@pytest.mark.parametrize("d", [2, *thorough(3)])
def test_a_secreting_cell_with_decay_converges_to_its_closed_form(d):
    r = np.array([3.0, 4.0, 6.0])
    x = np.pad([[0, 0], [3, 0], [0, -4], [-3.6, 4.8]], ((0, 0), (0, d - 2))) + 0.2
    z = 0.5 / 3  # the cell's radius, in decay lengths. A ball gives a little more than a point.
    if d == 2:
        exact = 2 * np.pi / 4 * k0(r / 3) / (2 * np.pi * 9) * 2 * i1(z) / z
    else:
        exact = 2 * np.pi / 6 * np.exp(-r / 3) / (4 * np.pi * 9 * r)
        exact *= 3 * (z * np.cosh(z) - np.sinh(z)) / z**3

    def error(spacing):
        rates = {"decay": 1.0, "secretion": cbm.ByType({0: 2.0}, 0.0)}
        substance = cbm.Substance("c", 9.0, **rates, box=(-16, 16), spacing=spacing, steady=True)
        return np.abs(run(substance, x, 1e-3, type=[0, 1, 1, 1]).final["c"][1:] / exact - 1).max()

    assert error(0.5) < min(0.03, error(1.0) / 3)


@pytest.mark.parametrize("d", [2, *thorough(1, 3)])
def test_a_gaussian_spreads_and_cells_read_it_and_its_gradient(d):
    substance = cbm.Substance(
        "c", 2.0, box=(-16, 16), spacing=0.5, initial=lambda x: jnp.exp(-x @ x / 8)
    )
    x = np.array([[1.3, -0.4, 0.7], [-4.1, 2.0, 0.0]])[:, :d]
    sol = run(substance, x, 3.0, save_at=[1.1])
    for t, cells in ((1.1, sol.frames[0]), (3.0, sol.final)):
        variance = 4 + 4 * t
        height = (4 / variance) ** (d / 2)
        exact = height * np.exp(-(x**2).sum(1) / (2 * variance))
        assert_allclose(cells["c"], exact, rtol=0.015)
        assert_allclose(cells["c_gradient"], -x / variance * exact[:, None], atol=0.004 * height)
        field = cells.fields["c"]
        squared = sum(axis**2 for axis in np.meshgrid(*field.centers, indexing="ij"))
        assert_allclose(field.values, height * np.exp(-squared / 2 / variance), atol=0.015 * height)


@pytest.mark.parametrize("boundary", ["closed", *thorough("periodic")])
@pytest.mark.parametrize("interval", [0.05, 1e4])
def test_mass_is_conserved_and_never_negative_at_any_step(boundary, interval):
    spike = np.zeros((10, 7))
    spike[2, 3] = 5.0
    substance = cbm.Substance(
        "c",
        3.0,
        secretion=0.7,
        box=(0, [10, 7]),
        boundary=boundary,
        initial=spike,
        interval=interval,
    )
    cells = cbm.Cells([[0.02, 6.99], [5.0, 3.0], [5.4, 3.1]], fixed=[True, False, False])
    end = 20 * interval
    times = np.linspace(0, end, 14)
    sol = cbm.simulate(with_events(substance), cells, end, cbm.SRBE(), times)
    for t, frame in zip(times, sol.frames, strict=True):
        assert_allclose(frame.fields["c"].total, 5 + 3 * 0.7 * np.pi / 4 * t, rtol=1e-10)
        assert frame.fields["c"].values.min() >= 0


def test_in_balance_secretion_equals_uptake_and_decay():
    x = cbm.lattices.ball(30, dimension=2, jitter=0.1)
    kinds = np.arange(30) % 2
    substance = cbm.Substance(
        "c",
        4.0,
        decay=0.01,
        secretion="2 * (type == '0') * (1 + y**2)",
        uptake=cbm.ByType({1: 300.0}, 0.0),
        saturation=50.0,
        box=(-6, 6),
        steady=True,
    )
    final = run(substance, x, 0.01, type=kinds).final
    c = np.asarray(final["c"])
    net = 2 * (kinds == 0) * (1 + x[:, 1] ** 2) * (1 - c / 50) - 300 * kinds * c
    assert_allclose(np.pi / 4 * net.sum(), 0.01 * final.fields["c"].total, rtol=1e-10)


@pytest.mark.parametrize("d", [2, *thorough(3)])
def test_a_consuming_sphere_is_held_at_its_surface_wherever_it_lies(d):
    n, filled = {2: (1200, np.pi / 12**0.5), 3: (4000, np.pi / 18**0.5)}[d]
    x = cbm.lattices.ball(n, dimension=d)
    surface = (n / filled) ** (1 / d) / 2
    depth = surface / 2.5
    r = np.maximum(np.linalg.norm(x - x.mean(0), axis=1), 1e-9)
    profile = i0 if d == 2 else lambda u: np.sinh(u) / u
    substance = cbm.Substance("c", filled * depth**2, uptake=1.0, boundary=38.0, steady=True)
    for offset in (0.0, np.array([1000.3, -77.7, 5.1])[:d]):
        c = run(substance, x + offset, 0.01).final["c"]
        errors = np.abs(c / (38 * profile(r / depth) / profile(surface / depth)) - 1)
        # The profile has a kink at the surface, which interpolation rounds off within a voxel.
        assert errors[r < surface - 1.5].max() < 0.025 and errors.max() < 0.04


def test_a_cavity_is_no_part_of_the_medium_and_a_stray_cell_is_reported():
    x = cbm.lattices.ball(1200, dimension=2)
    substance = cbm.Substance("c", 30.0, uptake=1.0, boundary=1.0, steady=True)
    ring = x[np.linalg.norm(x, axis=1) > 8]
    final = run(substance, ring, 0.01).final
    inner = np.linalg.norm(ring, axis=1) < 9
    field = final.fields["c"]
    centre = field.values[tuple(np.abs(axis).argmin() for axis in field.centers)]
    assert centre < 0.5
    assert_allclose(final["c"][inner], centre, rtol=0.04)
    ring[0] = 400.0
    with pytest.warns(cbm.SimulationWarning, match="grid of 'c' is too coarse"):
        run(substance, ring, 0.01)


def test_a_dose_enters_a_slab_when_it_is_given():
    dose = cbm.Schedule([1.03, 2.0], [4.0, 0.0])
    substance = cbm.Substance("drug", 2.0, box=(0, 4), spacing=0.05, boundary=[[dose, "closed"]])
    x = np.array([[0.6], [2.0], [3.9]])
    sol = run(substance, x, 4.0, save_at=[1.0, 1.5, 2.6])
    waves = (np.arange(200) + 0.5) * np.pi / 4

    def after_a_step(t):
        return 4 - 4 * (np.sin(waves * x) * np.exp(-2 * waves**2 * t) / (2 * waves)).sum(1)

    assert not sol.frames[0]["drug"].any()
    assert_allclose(sol.frames[1]["drug"], after_a_step(0.47), atol=0.015)
    assert_allclose(sol.frames[2]["drug"], after_a_step(1.57) - after_a_step(0.6), atol=0.015)


@pytest.mark.thorough
def test_a_boundary_may_follow_a_formula_and_a_later_run_goes_on_with_the_field():
    substance = cbm.Substance("c", 1e6, box=(0, 2), boundary="1 + sin(time)", interval=0.05)
    assert_allclose(run(substance, [[1.0]], 2.0).final["c"], 1 + np.sin(2), rtol=1e-3)

    substance = cbm.Substance("c", 1.0, decay=0.5, box=(0, 4), initial=1.0)
    first = run(substance, [[1.0]], 1.0).final
    later = cbm.simulate(with_events(substance), first, 2.0, STILL, t_start=1.0)
    assert_allclose(later.final["c"], np.exp(-1), rtol=1e-3)
    unstored = cbm.Substance("c", 1.0, box=(0, 4), store=False)
    first = run(unstored, [[1.0]], 1.0).final
    with pytest.warns(cbm.SimulationWarning, match="starts anew"):
        cbm.simulate(with_events(unstored), first, 1.0, STILL)


@pytest.mark.thorough
def test_a_growing_tissue_takes_its_grid_along_in_either_precision():
    def mean_level(dtype, steady):
        oxygen = cbm.Substance(
            "c", 300.0, uptake=10.0, boundary=1.0, initial=1.0, steady=steady, points=20
        )
        cells = cbm.Cells((cbm.lattices.ball(60, dimension=2) + 50).astype(dtype))
        model = with_events(cbm.CellCycle(10.0, 1.0, stagger=True), oxygen)
        final = cbm.simulate(model, cells, 30.0, cbm.Chebyshev()).final
        assert final["c"].dtype == dtype and final.fields["c"].spacing[0] > 1.3
        return final["c"].mean()

    expected = mean_level(np.float64, True)
    assert 0.6 < expected < 0.85
    assert_allclose(
        [mean_level(kind, False) for kind in (np.float64, np.float32)], expected, rtol=0.03
    )


@given(
    faces=st.lists(st.sampled_from(["cc", "ch", "hc", "hh", "pp"]), min_size=2, max_size=2),
    seed=st.integers(0, 99),
)
@pytest.mark.thorough
def test_the_solver_agrees_with_a_dense_matrix(faces, seed):
    shape = (5, 4)
    spacing = np.array([0.7, 1.3])
    absorption, source = np.random.default_rng(seed).random((2, *shape)) ** 4

    def along(n, face):
        matrix = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
        for end, kind in zip((0, -1), face, strict=True):
            matrix[end, -1 - end if kind == "p" else end] += 1 if kind == "h" else -1
        return matrix

    first, second = (along(n, f) / h**2 for n, f, h in zip(shape, faces, spacing, strict=True))
    matrix = np.kron(first, np.eye(4)) + np.kron(np.eye(5), second) + np.diag(absorption.ravel())
    grid = Grid(jnp.zeros(2), jnp.array(spacing), shape, tuple(face == "pp" for face in faces))
    region = whole_box(grid, tuple((a == "h", b == "h") for a, b in faces))
    solve = jax.jit(
        lambda r: Balance.of(r.network(1.0, absorption), single_domain().kernels).solve(source)
    )
    assert_allclose(solve(region).ravel(), np.linalg.solve(matrix, source.ravel()), rtol=1e-6)


def linear_field(slope):
    boundary = [[1.0, 1.0 + 400 * slope], "closed"]
    return cbm.Substance("c", 1.0, box=(-200, 200), spacing=50.0, boundary=boundary, steady=True)


@pytest.mark.parametrize("solver", [None, *thorough(cbm.Chebyshev(), cbm.SRBE())])
def test_cells_drift_up_or_down_a_linear_field(solver):
    cells = cbm.Cells([[0.0, -5], [0, 0], [0, 5]], type=["up", "down", "up"], fixed=[0, 0, 1])
    drift = cbm.Chemotaxis("c", drift=cbm.ByType({"up": 3.0, "down": -1.0}))
    final = cbm.simulate(with_events(drift, linear_field(0.5)), cells, 4.0, solver).final
    assert_allclose(final.positions - cells.positions, [[6, 0], [-2, 0], [0, 0]], atol=1e-5)


@pytest.mark.parametrize("bias", [0.3, -0.7])
def test_a_bias_gives_crawling_cells_the_mean_velocity_of_the_mixed_direction(bias):
    events = (cbm.Motility(2.0, 0.25), cbm.Chemotaxis("c", bias=bias), linear_field(0.01))
    cells = cbm.Cells(cbm.lattices.square(20, 20, spacing=3.0), radius=0.5)
    model = cbm.Model(cbm.potentials.Cubic(mu=0.0), events)
    moves = cbm.simulate(model, cells, 5.0, cbm.Euler(1.0)).final.positions - cells.positions
    angle = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    mixed = bias + (1 - abs(bias)) * np.exp(1j * angle)
    # The mean of 400 cells scatters by 0.11 at most.
    assert_allclose(moves.mean(0), [10 * (mixed / abs(mixed)).real.mean(), 0], atol=0.35)


def test_cells_that_leave_the_box_are_reported_by_name():
    events = (cbm.Substance("signal", 1.0, box=(-2, 2), interval=0.5), cbm.Motility(1.0, 1e3))
    with pytest.warns(cbm.SimulationWarning, match="by t = 2(.5)?, .* left the box of 'signal'"):
        cbm.simulate(with_events(*events), cbm.Cells([[0.01]]), 3.0, cbm.Euler(0.5))


def substance(**options):
    return cbm.Substance("oxygen", 1.0, **({"box": (-5, 5)} | options))


@pytest.mark.parametrize(
    ("events", "error", "message"),
    [
        (lambda: [substance(box=None)], ValueError, "needs a box"),
        (lambda: [substance(box=(5, -5))], ValueError, "low < high"),
        (lambda: [substance(box=(0.5, 5))], ValueError, "start outside the box of 'oxygen'"),
        (lambda: [substance(box=([0, 0, 0], 5))], ValueError, "2 components"),
        (lambda: [substance(spacing=1e-4)], MemoryError, "100,000 × 100,000 voxels"),
        (lambda: [substance(spacing=2.5e-4)], MemoryError, "voxels.*larger spacing"),
        (lambda: [substance(boundary="closd")], ValueError, "Did you mean 'closed'"),
        (lambda: [substance(boundary=[["periodic", 1], 0])], ValueError, "both its faces"),
        (lambda: [substance(boundary=-1.0)], ValueError, "not be negative"),
        (lambda: [substance(boundary=cbm.Schedule([1, 0], [1, 1]))], ValueError, "must rise"),
        (lambda: [substance(steady=True, secretion=1.0)], ValueError, "no steady state"),
        (lambda: [substance(initial=np.ones((3, 3)))], ValueError, r"shape \(10, 10\)"),
        (lambda: [substance(uptake="oxigen")], ValueError, "Did you mean 'oxygen'"),
        (lambda: [substance(), substance()], ValueError, "two events"),
        (
            lambda: [substance(box=None, boundary=1, spacing=0.1)],
            cbm.SimulationWarning,
            "spacing=1",
        ),
        (lambda: [substance(), cbm.Chemotaxis("o2xygen", drift=1.0)], ValueError, "mean 'oxygen'"),
        (lambda: [substance(), cbm.Chemotaxis("oxygen", bias=0.5)], ValueError, "needs Motility"),
        (lambda: [cbm.Chemotaxis("oxygen", bias=2.0)], ValueError, "between -1 and 1"),
    ],
)
def test_bad_input_is_refused(events, error, message):
    with pytest.raises(error, match=message):
        cbm.simulate(with_events(*events()), cbm.Cells([[0.0, 0.0]]), 1.0)


@pytest.mark.thorough
def test_a_negative_rate_stops_the_run():
    with pytest.raises(cbm.SimulationError, match="negative rate"):
        run(substance(secretion="x - 1"), [[0.0, 0.0]], 1.0)


@pytest.mark.thorough
def test_a_population_gradient_in_crawling_says_what_it_misses():
    def size(speed):
        cells = cbm.Cells(cbm.lattices.ball(7, dimension=2))
        model = with_events(cbm.Motility(speed, 1.0))
        sol = cbm.simulate(model, cells, 0.1, cbm.Euler(0.05), gradient="population")
        return cbm.losses.radius_of_gyration(sol.final)

    with pytest.warns(cbm.SimulationWarning, match="squeeze past others.*speed"):
        jax.jvp(size, (1.0,), (1.0,))


def level_in_a_well(numbers, steady=True, **options):
    """One cell fills a quarter of a stirred well, and its secretion falls as the level rises."""
    strength, half_max = numbers
    substance = cbm.Substance(
        "s", 1e8, decay=50.0, secretion=strength, box=(-2, 2), steady=steady, interval=0.5
    )
    feedback = cbm.Response("s", lowers="s secretion", to=0.0, half_max=half_max, power=4)
    return run(substance, [[0.0]], 4.0, feedback, **options).final["s"][0]


@pytest.mark.parametrize("steady", [True, *thorough(False)])
def test_a_negative_feedback_settles_at_its_balance(steady):
    # The level c solves 50 c = 6800 / 4 / (1 + c⁴).
    assert_allclose(level_in_a_well((6800.0, 1.0), steady), 2.0, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("devices", [0, 2])
def test_the_balance_of_a_feedback_has_its_derivative(devices):
    slopes = jax.grad(level_in_a_well)((6800.0, 1.0), devices=jax.devices("cpu")[:devices] or None)
    assert_allclose(slopes, [1 / 200 / 81, 4 * 2**5 / 81], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("half_saturation", [2.0, 0.05])
def test_saturating_uptake_is_in_balance_from_the_start(half_saturation):
    uptake = f"3e5 / (o + {half_saturation})"
    oxygen = cbm.Substance("o", 6e6 / 256, uptake=uptake, boundary=38.0, steady=True, interval=1.0)
    x = cbm.lattices.ball(1500).astype(np.float32)
    sol = run(oxygen, x, 3.0, save_at=[0.0])
    assert sol.final["o"].min() < 2 and sol.final["o"].max() > 25
    assert_allclose(sol.frames[0]["o"], sol.final["o"], atol=0.03)


@pytest.mark.thorough
def test_a_bias_follows_a_faint_gradient_as_soon_as_it_forms():
    boundary = [[0.0, 1e-12], "closed"]
    faint = cbm.Substance("c", 1e6, box=(-20, 20), spacing=5.0, boundary=boundary, interval=0.1)
    model = with_events(faint, cbm.Motility(1.0, 100.0), cbm.Chemotaxis("c", bias=1.0))
    final = cbm.simulate(model, cbm.Cells(np.zeros((1, 2), np.float32)), 5.0).final
    assert_allclose(final.positions, [[5, 0]], atol=0.03)
