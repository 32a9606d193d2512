import numpy as np
import pytest
from known import with_events
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import jaxcbm as cbm
from jaxcbm._core.arrays import replace
from jaxcbm._core.population.tissue import tissue_of
from jaxcbm._engine.outcomes.timetable import _find

EULER = cbm.Euler(0.04)
ONE = cbm.Cells(np.zeros((1, 3)))
APART = cbm.Cells(cbm.lattices.square(4, 4, 2, spacing=5.0))


def test_mother_and_daughter():
    model = with_events(cbm.Division([1.0, 0.0], [2, 1], [(0, 0, 2), (3, 4, 0)], separation=0.4))
    solution = cbm.simulate(
        model, cbm.Cells([[0, 0, 0], [9, 0, 0]], radius=1.0), 1.0, EULER, save_at=[0.0]
    )
    assert_allclose(solution.frames[0].positions, [[0, 0, 0], [8.76, -0.32, 0], [9.24, 0.32, 0]])
    assert_allclose(solution.final.positions[2:, 2], [-0.4, 0.4])
    lineage = solution.lineage
    assert solution.final.ids.tolist() == lineage.id.tolist() == [0, 1, 2, 3]
    assert lineage.parent.tolist() == [-1, -1, 1, 2] and lineage.birth.tolist() == [0, 0, 0, 1]


def test_random_mothers_include_daughters_and_never_fixed_cells():
    cells = cbm.Cells(APART.positions[:4], fixed=[True, True, True, False])
    model = cbm.Model(cbm.potentials.Cubic(mu=0.0), [cbm.Division(np.full(30, 0.1))])
    parents = cbm.simulate(model, cells, 0.2, cbm.SRFE()).lineage.parent[4:]
    assert len(parents) == 30 and parents.min() == 3 and len(set(parents)) > 8


def test_an_id_that_does_not_exist_yet_stops_the_run():
    model = with_events(cbm.Division([0.2, 0.4, 0.6], [0, 33, 1], (1, 0, 0)))
    with pytest.raises(cbm.SimulationError, match="t = 0.4.*unknown cell id.*33") as caught:
        cbm.simulate(model, APART, 1.0, EULER)
    assert len(caught.value.solution.final) == 33


def grow(cycle, t_end, cells=ONE, **options):
    """In 1D and without forces, where only the clocks cost time."""
    model = cbm.Model(cbm.potentials.Cubic(mu=0.0, s=1e-9, r_a=1e-9), [cycle])
    return cbm.simulate(model, cells, t_end, cbm.SRFE(), **options)


@pytest.mark.thorough
def test_clocks_keep_exact_time_whatever_the_window_and_capacity():
    line = cbm.Cells(cbm.lattices.line(3, spacing=1000.0))
    exact, *others = (
        grow(cbm.CellCycle(1.0, 0.2, separation=90.0), 5.0, line, **options).lineage
        for options in ({"window": 0.0}, {"window": 0.1}, {"window": 0.0, "capacity": 8})
    )
    for other in others:
        assert_array_equal(other.birth, exact.birth)
        assert_array_equal(other.parent, exact.parent)


@pytest.mark.parametrize(
    ("cycle", "transform"),
    [
        (cbm.CellCycle(1.0, 0.25), lambda r: np.exp(-r + (0.25 * r) ** 2 / 2)),
        (cbm.CellCycle(1.0, 0.5, distribution="gamma"), lambda r: (1 + r / 4) ** -4),
        (cbm.CellCycle(1.0, distribution="exponential"), lambda r: 1 / (1 + r)),
    ],
    ids=["normal", "gamma", "exponential"],
)
def test_growth_rate_solves_euler_lotka(cycle, transform):
    rate = brentq(lambda r: 2 * transform(r) - 1, 0.1, 2)
    start = cbm.Cells(cbm.lattices.line(100, spacing=1000.0))
    cycle = cbm.CellCycle(cycle.mean, cycle.sd, distribution=cycle.distribution, separation=20.0)
    solution = grow(
        cycle,
        20.0,
        start,
        until_cells=8000,
        capacity=cbm.Capacity(cells=12288, batch=2048, neighbors=32),
    )
    times = solution.t - np.linspace(0, 3, 30)
    counts = [(solution.lineage.birth <= t).sum() for t in times]
    assert_allclose(np.polyfit(times, np.log(counts), 1)[0], rate, rtol=0.03)
    assert 8000 <= len(solution.final) < 9000


def test_a_clock_survives_a_long_pause_in_float32_and_follows_a_change_of_type():
    start, cell = 10_000.0, cbm.Cells(np.zeros((1, 1), "f4"), fixed=True)
    cycle = cbm.CellCycle(cbm.ByType({0: 1.0}, default=4.0))
    model = with_events(cycle, cbm.Release(start + 20), cbm.AssignTypes(start + 20.5, {1: 1.0}))
    solution = cbm.simulate(model, cell, 1e9, cbm.Euler(0.0062), t_start=start, until_cells=2)
    # Times within 4 eps·t count as equal, and the change of type stretches that fourfold.
    assert_allclose(solution.lineage.birth[1] - start, 22.5, atol=16 * np.finfo("f4").eps * start)


def test_ids_with_one_hash_are_found_one_after_the_other():
    tissue = replace(tissue_of(cbm.Cells(np.arange(3.0)[:, None])), ids=np.array([5, 21, 6]))
    found = _find(tissue, np.array([21, 6, 5, 6, 37, -1]), tissue.alive)
    assert found[:2].tolist() == [1, 2] and (found[2:] >= 3).all()
    assert _find(tissue, np.array([5, 21]), tissue.alive)[0] == 0
