import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import cubic_g, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm import walls

GHOSTS = cbm.potentials.Cubic(mu=0.0)
LONERS = cbm.Cells(cbm.lattices.square(45, 45, spacing=50.0))


def squared_moves(frame, start=LONERS):
    return np.sum((np.asarray(frame.positions) - np.asarray(start.positions)) ** 2, 1)


def test_growth_with_division_at_a_size_conserves_volume():
    model = with_events(cbm.Growth(0.1), cbm.DivideAtSize(0.5 * 2 ** (1 / 3), direction=(0, 0, 1)))
    solution = cbm.simulate(model, cbm.Cells(np.zeros((1, 3))), 16.0, save_at=[5.0])
    for t, cells in ((5.0, solution.frames[0]), (16.0, solution.final)):
        assert_allclose(np.sum(cells.radius**3), 0.125 * np.exp(0.1 * t), rtol=1e-4)
    assert_allclose(solution.lineage.birth, np.log(2) / 0.1 * np.array([0, 1, 2, 2]))
    assert not solution.final.positions[:, :2].any()


def test_pressure_stops_the_clocks_and_growth_of_squeezed_cells():
    x = np.vstack([cbm.lattices.line(3, spacing=0.7), [[50.0]]])
    model = with_events(cbm.Growth(0.1), cbm.CellCycle(2.0), cbm.ContactInhibition(1.0))
    solution = cbm.simulate(model, cbm.Cells(x, fixed=[True, False, True, False]), 3.0, cbm.SRFES())
    final = solution.final
    assert solution.lineage.parent.tolist() == [-1, -1, -1, -1, 3]
    assert_allclose(final["pressure"][1], -2 * cubic_g(0.7))
    assert final["contacts"][1] == 2 and final["activity"][1] == 0 and final.radius[1] == 0.5
    assert_allclose(final.radius[3:].sum(), 0.5 * np.exp(0.3), rtol=0.02)


def test_survival_is_exponential_by_type_and_extinction_ends_normally():
    cells = cbm.Cells(LONERS.positions, type=["frail", "tough", "frail"] * 675)
    model = cbm.Model(GHOSTS, [cbm.Death(cbm.ByType({"frail": 1.0}, default=0.5))])
    solution = cbm.simulate(model, cells, 40.0, cbm.SRFE(), save_at=[1.0, 2.0])
    for t, frame in zip(solution.ts, solution.frames, strict=True):
        for code, (n, rate) in enumerate([(1350, 1.0), (675, 0.5)]):
            p = np.exp(-rate * t)
            assert abs((frame.type == code).sum() - n * p) < 3.5 * np.sqrt(n * p * (1 - p))
    assert len(solution.final) == 0 and solution.t == 40 and solution.stats.deaths == 2025


def test_dead_cells_shrink_and_their_slots_but_not_their_ids_are_reused():
    events = [cbm.CellCycle(1.0, distribution="exponential"), cbm.Death(1.0, shrink_time=0.5)]
    solution = cbm.simulate(
        cbm.Model(GHOSTS, events),
        LONERS[:100],
        12.0,
        cbm.SRFE(),
        seed=1,
        capacity=cbm.Capacity(cells=256, history=2048),
    )
    lineage, final = solution.lineage, solution.final
    assert len(lineage) > solution.capacity.cells
    assert_array_equal(final.ids, lineage.id[lineage.death > 11.5])
    dead = np.asarray(final["dead"])
    assert dead.any() and (lineage.birth[100:] < lineage.death[lineage.parent[100:]]).all()
    # A death may be applied up to the window, 0.05, from its time.
    assert_allclose(
        final.radius[dead],
        0.5 * 4 ** ((lineage.death[np.asarray(final.ids)[dead]] - 12) / 0.5),
        rtol=0.15,
    )


@pytest.mark.parametrize("solver", [None, cbm.SRFES(safety=0.8), cbm.SRBE()], ids=repr)
def test_cells_rest_against_walls_where_forces_balance(solver):
    push = walls.External(
        lambda x, radius, force: -force * x[0], cbm.ByType({0: 2.0, 1: -2.0, 2: 0.0})
    )
    fences = [
        walls.Plane((3, 0), (-2, 0), 10.0),
        walls.Box((-4, -9), (9, 9), 40.0),
        walls.Sphere((0, 6), 1.0, inside=False),
    ]
    cells = cbm.Cells([[2.0, 0], [-3, 0], [0, 7.2]], type=[0, 1, 2], drag=[1, 2, 0.5])
    final = cbm.simulate(with_events(external=[push, *fences]), cells, 8.0, solver).final
    assert_allclose(final.positions[:2], [[2.5 + 2 / 10, 0], [-3.5 - 2 / 40, 0]], atol=1e-3)
    assert 7.499 < final.positions[2, 1] < 7.55


def test_walls_count_in_the_pressure_also_where_their_forces_cancel():
    own = walls.External(lambda x, radius, k: k / 2 * jnp.maximum(radius - x[0], 0) ** 2, 5.0)
    weight = walls.External(lambda x, radius, g: g * radius**3 * (x[1] + 99), 1.0)
    model = with_events(external=[walls.Box((-50, -6), (50, 6)), own, weight])
    pressure = cbm.pressure(model, cbm.Cells([[7.0, 0], [30, 0]], radius=[8.0, 5.0]))
    assert_allclose(pressure, [(2 * 20 * 2 + 5 * 1) / 16, 0])


def test_a_channel_stops_the_growth_of_a_cell_at_the_inhibiting_pressure():
    events = [cbm.Growth(0.1), cbm.ContactInhibition(1.0)]
    model = with_events(*events, external=[walls.Box((-50, -0.6), (50, 0.6))])
    cell = cbm.simulate(model, cbm.Cells([[0.0, 0.0]]), 60.0, cbm.Multirate(1e-4)).final
    # 2 · 20 · (r − 0.6) / 2r = 1
    assert_allclose(cell.radius, 12 / 19, rtol=2e-3)


def test_a_tissue_outside_the_nutrients_ball_is_refused_with_a_ball_that_holds_it():
    cells = cbm.Cells(cbm.lattices.ball(50, dimension=2, spacing=10.0) + [500, -73.21], radius=5.0)

    def run(cells, radius=130.0, center=None):
        model = with_events(cbm.Nutrient(1e3, 1.0, radius, center=center, points=9))
        return cbm.simulate(model, cells, 0.0, cbm.Euler(1.0)).final["nutrient"]

    with pytest.raises(ValueError, match="starts outside") as refusal:
        run(cells)
    x, y, radius = re.search(
        r"center=\((.*), (.*)\) with radius=(\S+)", str(refusal.value)
    ).groups()
    assert float(radius) < 42 and run(cells, float(radius), (float(x), float(y))).min() < 0.9
    with pytest.raises(ValueError, match="starts outside"):
        run(cbm.Cells(cells.positions, radius=5.0, fixed=True))


def test_a_tissue_that_leaves_the_nutrients_ball_is_reported_with_the_time():
    wind = walls.External(lambda x, radius, _: -x[0])
    model = with_events(cbm.Nutrient(1.0, 1.0, 4.1, points=9, interval=0.5), external=[wind])

    def run(t_end, start=cbm.simulate):
        return start(model, cbm.Cells([[0.0]]), t_end, cbm.Euler(0.25))

    assert run(4.4).t == 4.4
    for start in (cbm.simulate, cbm.ensemble):
        with pytest.warns(cbm.SimulationWarning, match="by t = 4.5.* left the nutrient's ball"):
            assert_allclose(run(6.0, start).final.positions, 6)
    held, left = (jax.jit(run)(t) for t in (4.4, 6.0))
    assert (held.status, left.status) == (cbm.Status.SUCCESS, cbm.Status.OUTSIDE_FIELD)
    assert np.isnan(left.final.positions).all()


def test_gershgorin_includes_walls():
    model = with_events(external=[walls.Plane([0.0], [1.0], 7.0)])
    assert_allclose(cbm.gershgorin(model, cbm.Cells([[0.2]])), (-7, -7))


def test_a_periodic_ring_spreads_evenly():
    x = np.array([[0.0], [0.5], [1.4], [2.0], [3.1], [-5.5]])
    final = cbm.simulate(
        with_events(periodic=[4.8]), cbm.Cells(x), 20.0, cbm.SRFES(safety=0.8)
    ).final
    assert_allclose(np.diff(np.sort(final.wrapped([4.8]).positions[:, 0])), 0.8, atol=1e-6)


def test_pinning_releasing_removing_and_timed_events():
    events = [
        cbm.Pin(1.0, where=lambda cell: cell.position[1] > 1),
        cbm.Release(2.0, cells=[1]),
        cbm.Remove(lambda cell: cell.position[0] > 2.9),
        cbm.At(2.5, lambda cell, _: {"divide": cell.id == 1, "type": cell.type_index("b")}),
    ]
    wind = walls.External(lambda x, radius, _: -x[0])
    cells = cbm.Cells([[0.0, 0], [0, 5], [0, 10]], type="a", type_names=["a", "b"])
    solution = cbm.simulate(with_events(*events, external=[wind]), cells, 3.2, cbm.SRFE())
    final = solution.final
    assert final.ids.tolist() == [1, 2, 3] and final.fixed.tolist() == [False, True, False]
    assert_allclose([final.positions[[0, 2], 0].mean(), final.positions[1, 0]], [2.2, 1.0])
    assert 2.9 < solution.lineage.death[0] <= 3.15 and (final.type == 1).all()


def test_a_users_rule_integrates_its_own_state_and_triggers_fates():
    def rule(cell, dt, rate):
        signal = cell.signal + dt * rate
        fires = signal > 1
        return {"signal": jnp.where(fires, 0.0, signal), "divide": fires, "die": cell.age > 2.45}

    event = cbm.Rule(rule, {"signal": 0.0}, cbm.ByType({"fast": 0.55, "idle": 0.0}), max_step=0.05)
    solution = cbm.simulate(
        cbm.Model(GHOSTS, [event]),
        cbm.Cells([[0.0], [9]], type=["fast", "idle"]),
        3.0,
        save_at=[1.02],
    )
    assert_allclose(solution.frames[0]["signal"], [0.561, 0])
    assert solution.final.ids.tolist() == [0, 2]
    assert_allclose([solution.lineage.birth[2], solution.lineage.death[1]], [1.85, 2.52], atol=0.04)


def test_a_rule_that_gives_nonsense_stops_the_run():
    shrink = cbm.Rule(lambda cell, dt, _: {"radius": cell.radius - dt})
    with pytest.raises(cbm.SimulationError, match="radius") as caught:
        cbm.simulate(with_events(shrink), cbm.Cells([[0.0]]), 1.0, cbm.Euler(0.07))
    assert caught.value.solution.final.radius[0] > 0


@pytest.mark.parametrize("tol", [0.05, 0.0005])
def test_mean_squared_displacement_is_2ddt_also_within_a_step(tol):
    times = [0.001, 0.002, 0.5, 2.0]
    frames = cbm.simulate(cbm.Model(GHOSTS, noise=0.3), LONERS, 2.0, cbm.SRFE(tol), times).frames
    for t, frame in zip(times, frames, strict=True):
        assert_allclose(squared_moves(frame).mean(), 4 * 0.3 * t, rtol=0.08)
    assert_allclose(squared_moves(frames[1], frames[0]).mean(), 4 * 0.3 * 0.001, rtol=0.08)


def test_noise_in_a_well_has_boltzmanns_variance():
    well = walls.External(lambda x, radius, k: k / 2 * ((x[0] + 25) % 50 - 25) ** 2, 20.0)
    final = cbm.simulate(cbm.Model(GHOSTS, external=[well], noise=0.5), LONERS, 0.5).final
    assert_allclose(np.var(final.positions[:, 0] - LONERS.positions[:, 0]), 0.5 / 20, rtol=0.1)


def test_motility_follows_fuerths_formula_on_paths_that_ignore_the_steps():
    model, times = (
        cbm.Model(GHOSTS, [cbm.Motility(speed=0.7, persistence=1.5)]),
        np.array([0.5, 8.0]),
    )
    coarse, fine = (cbm.simulate(model, LONERS, 8.0, cbm.Euler(dt), times) for dt in (0.5, 0.07))
    assert_allclose(coarse.final.positions, fine.final.positions, atol=1e-9)
    expected = 2 * 0.7**2 * 1.5 * (times - 1.5 * (1 - np.exp(-times / 1.5)))
    assert_allclose([squared_moves(frame).mean() for frame in fine.frames], expected, rtol=0.06)


@pytest.mark.thorough
def test_nutrient_in_a_uniformly_consuming_sphere_converges(optimized):
    h, size, k = 0.25, 4.0, 0.8
    x = cbm.lattices.square(37, 37, 37, spacing=h) - 4.5
    cells = cbm.Cells(x, radius=h * (3 / (4 * np.pi)) ** (1 / 3), fixed=True)  # they fill space
    r = np.maximum(np.linalg.norm(x, axis=1), 1e-9)
    exact, errors = size * np.sinh(k * r) / (r * np.sinh(k * size)), []
    for points in (9, 17):
        nutrient = cbm.Nutrient(diffusion=2.0, uptake=2 * k**2, radius=size, points=points)
        final = cbm.simulate(cbm.Model(GHOSTS, [nutrient]), cells, 0.0, cbm.Euler(1.0)).final
        errors.append(abs(final["nutrient"] - exact)[r < 2.5].max())
    assert errors[1] < 0.01 and errors[0] / errors[1] > 3


@pytest.mark.thorough
def test_a_small_tumour_has_three_layers(optimized):
    nutrient = cbm.Nutrient(10.0, 5.0, 7.5, points=17, quiescent_below=0.35, necrotic_below=0.2)
    model = with_events(cbm.CellCycle(18.0, 3.0, stagger=True), nutrient)
    solution = cbm.simulate(
        model, cbm.Cells(cbm.lattices.ball(300)), 60.0, cbm.SRFES(0.02), until_cells=1000
    )
    final = solution.final
    depth, dead = np.linalg.norm(final.positions, axis=1), np.asarray(final["dead"])
    rim, quiet = final["activity"] > 0, (final["activity"] == 0) & ~dead
    assert min(dead.sum(), quiet.sum(), rim.sum()) > 30
    assert depth[dead].mean() + 0.5 < depth[quiet].mean() < depth[rim].mean() - 0.5


def test_differential_adhesion_sorts(optimized):
    def boundary(unlike):
        law, labels = (
            cbm.potentials.GeneralizedLinearSpring(50.0, r_a=2.5),
            cbm.AssignTypes(1.0, {0: 0.5, 1: 0.5}),
        )
        model = cbm.Model(
            law, [labels], adhesion=cbm.ByPair({(0, 1): unlike}, default=1.0), noise=0.05
        )
        final = cbm.simulate(
            model, cbm.Cells(cbm.lattices.honeycomb(8)), 15.0, cbm.Euler(0.004)
        ).final
        x, types = np.asarray(final.positions), np.asarray(final.type)
        r = np.linalg.norm(x[:, None] - x, axis=2)[types[:, None] < types]
        return np.sqrt(1 - r[r < 1] ** 2).sum()

    assert boundary(0.1) < 0.5 * boundary(1.0)
