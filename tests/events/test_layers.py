"""Balls in a layer, voxels, target volumes and the other parts that imported projects need."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcbm as cbm

LAW = cbm.potentials.PhysiCell()
RADIUS = (2494 * 3 / 4 / np.pi) ** (1 / 3)


def volume_of(cells):
    return 4 / 3 * np.pi * np.asarray(cells.radius) ** 3


def apart(n, **options):
    return cbm.Cells(cbm.lattices.square(n, n, spacing=1000.0), RADIUS, **options)


def in_turns(cells, steps, dt=0.01):
    """Oxygen on 10 × 10 voxels of 20³ µm³, by an implicit sweep along each axis, then the cells."""
    links = 1e5 * dt / 400
    neighbors = np.eye(10, k=1) + np.eye(10, k=-1)
    sweep = np.linalg.inv(
        (1 + 0.1 * dt / 2) * np.eye(10) + links * (np.diag(neighbors.sum(0)) - neighbors)
    )
    filled = np.histogram2d(*np.asarray(cells.positions).T, 10, [(-100, 100)] * 2)[0] * 2494 / 8000
    c = np.full((10, 10), 38.0)
    for _ in range(steps):
        for _ in "xy":
            c = (sweep @ c).T
            c[[0, -1]] = c[:, [0, -1]] = 38
        c = (c + dt * filled * 5 * 2) / (1 + dt * filled * (5 + 20))
    return c


def test_a_substance_by_voxel_gives_the_result_of_a_solver_that_works_in_turns():
    cells = cbm.Cells(cbm.lattices.ball(40, spacing=17.0, dimension=2) + 1, RADIUS, fixed=True)
    exchange = {"secretion": 5.0, "target": 2.0, "uptake": 20.0, "decay": 0.1, "initial": 38.0}
    grid = {"box": (-100, 100), "spacing": 20, "by_voxel": True, "interval": 6.0, "boundary": 38.0}

    def field(substep):
        oxygen = cbm.Substance("oxygen", 1e5, substep=substep, **exchange, **grid)
        final = cbm.simulate(
            cbm.Model(LAW, [oxygen], thickness=20), cells, 18.0, cbm.Chebyshev()
        ).final
        return np.asarray(final.fields["oxygen"].values)

    expected = in_turns(cells, 1000)
    assert np.abs(field(0.01) / expected - 1).max() < 0.02
    assert field(0.0)[5, 5] > 1.15 * expected[5, 5]


@pytest.mark.thorough
def test_target_volumes_in_life_and_after_each_death():
    dead = [
        cbm.Breakdown("shrinking", 0.05, 0.017, 0.006),
        cbm.Breakdown("bursting", 0.02, 1e-4, 2e-4, 2.0, 0.001),
    ]
    events = [
        cbm.TargetVolume(4000.0, 0.05, 0.004, 0.006, dead=dead, interval=1.0),
        *(cbm.WayToDie(course.name, np.inf) for course in dead),
        cbm.At(0.0, {"dead_by_shrinking": "id == 1", "dead_by_bursting": "id == 2"}),
    ]
    run = cbm.simulate(
        cbm.Model(LAW, events, thickness=20), apart(2)[:3], 400.0, cbm.Chebyshev(), save_at=[100.0]
    )

    def course(share, rates, target, span, start=(1870.5, 498.8, 124.7), **options):
        def change(_, v):
            return np.multiply(rates, [share * sum(v), 0.8 * target, 0.2 * target] - v)

        return solve_ivp(change, span, start, rtol=1e-9, **options)

    def burst(_, v):
        return sum(v) - 2 * 2494

    burst.terminal = True
    for time, cells in ((100, run.frames[0]), (400, run.final)):
        swollen = course(1, (0.02, 1e-4, 2e-4), 0, (0, time), events=burst)
        courses = [
            course(0.75, (0.05, 0.004, 0.006), 1000, (0, time)),
            course(0, (0.05, 0.017, 0.006), 0, (0, time)),
            course(0, (0.001, 1e-4, 2e-4), 0, (swollen.t[-1], time + 1e-9), swollen.y[:, -1]),
        ]
        assert volume_of(cells) == pytest.approx([own.y[:, -1].sum() for own in courses], rel=0.01)
    assert run.final["burst"].tolist() == [False, False, True]


@pytest.mark.thorough
def test_a_held_course_spreads_as_its_persistence_says_even_between_rare_updates():
    persistence = cbm.ByType({0: 0.5, 1: 8.0})
    crawling = cbm.Motility(0.5, persistence, holds_course=True, turn_every=6.0)
    cells = apart(60, type=np.arange(3600) % 2)
    run = cbm.simulate(cbm.Model(LAW, [crawling]), cells, 240.0, cbm.Chebyshev())
    squares = ((run.final.positions - cells.positions) ** 2).sum(1).reshape(-1, 2).mean(0)
    # The wait for the first turn takes another persistence time.
    expected = [2 * 0.5**2 * p * (240 - 2 * p) for p in (0.5, 8.0)]
    assert squares.tolist() == pytest.approx(expected, rel=0.08)  # 3.4 standard errors


@pytest.mark.thorough
def test_types_change_at_their_rates_with_their_values_and_the_dead_go_at_random():
    events = [
        cbm.TypeChange({"a": {"b": 0.01}}),
        cbm.CellValue("mark", cbm.ByType({"a": 1.0, "b": 2.0, "doomed": 3.0})),
        cbm.WayToDie("fading", 50.0, removed_at_random=True),
        cbm.At(0.0, {"dead_by_fading": "type == 'doomed'"}),
    ]
    cells = apart(60, type=["a", "doomed"] * 1800, type_names=["a", "b", "doomed"])
    final = cbm.simulate(cbm.Model(LAW, events), cells, 100.0, cbm.Chebyshev()).final
    shares = np.bincount(final.type) / 1800
    assert shares == pytest.approx([np.exp(-1), 1 - np.exp(-1), np.exp(-2)], abs=0.035)
    assert (final["mark"] == final.type + 1).all()


@pytest.mark.thorough
def test_phases_that_halve_the_volume_have_a_population_gradient():
    def log_count(mean):
        cycle = cbm.PhasedCycle(
            [cbm.Phase("G1", mean, distribution="exponential")], conserve_volume=True
        )
        model = cbm.Model(LAW, [cycle, cbm.TargetVolume(2494.0, 0.05, 0.004, 0.006)], thickness=20)
        run = cbm.simulate(model, apart(30), 300.0, cbm.Chebyshev(), gradient="population")
        return jax.numpy.log(cbm.measure.count(run))

    assert jax.grad(log_count)(400.0) * 400 == pytest.approx(-300 / 400, rel=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cbm.Model(LAW, thickness=0.0), "thickness"),
        (lambda: cbm.force(cbm.Model(LAW, thickness=20), cbm.Cells(np.eye(3))), "cells in 2D"),
        (lambda: cbm.Substance("a", 1.0, boundary=0.0, by_voxel=True), "needs a box"),
        (lambda: cbm.Substance("a", 1.0, box=(0, 9), substep=0.1), "needs by_voxel"),
        (lambda: cbm.Substance("a", 1.0, box=(0, 9), target=1.0, saturation=1.0), "either"),
        (lambda: cbm.TargetVolume(1.0, 1.0, 1.0, 1.0, fluid_fraction=1.0), "below 1"),
        (lambda: cbm.PhasedCycle([cbm.Phase("G1", 1.0)], start="G2"), "unknown phase"),
        (lambda: cbm.TypeChange({}), "needs a rate"),
        (lambda: cbm.lattices.random(3, lower=[1, 0], upper=[0, 1]), "corners of a box"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
