"""Boltzmann's distribution where cells meet only now and then, and fresh draws in every leg."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import with_events
from numpy.testing import assert_allclose

import jaxcbm as cbm

GHOSTS = cbm.potentials.Cubic(mu=0.0)
APART = cbm.Cells(cbm.lattices.square(20, 20, spacing=20.0), radius=0.5)


def sampled(model, cells, t_end):
    times = np.linspace(0, t_end, 4001)[1:]
    frames = cbm.simulate(model, cells, t_end, cbm.SRFES(), times).frames
    return np.array([frame.positions for frame in frames])[:, :, 0]


@pytest.mark.thorough
def test_a_lone_cell_enters_a_wall_as_often_and_as_far_as_boltzmann_says(optimized):
    model = with_events(external=[cbm.walls.Box((-0.6,), (0.6,), 20.0)], noise=0.005)
    overlap = np.abs(sampled(model, cbm.Cells([[0.0]]), 2000.0)) - 0.1
    width = np.sqrt(0.005 / 20)
    inside = np.sqrt(np.pi / 2) * width
    # 660 samples in the wall give 4% of noise in each figure, and the steps add 5%.
    assert_allclose(np.mean(overlap > 0), inside / (0.1 + inside), rtol=0.15)
    assert_allclose(np.sqrt(np.mean(overlap[overlap > 0] ** 2)), width, rtol=0.15)


@pytest.mark.thorough
def test_two_cells_that_rarely_meet_overlap_as_boltzmann_says(optimized):
    model = cbm.Model(cbm.potentials.Linear(20.0, r_a=1.0), noise=0.02, periodic=[2.5])
    x = sampled(model, cbm.Cells([[0.0], [1.25]]), 1500.0)
    overlap = np.abs((x[:, 1] - x[:, 0]) % 2.5 - 1.25) - 0.25
    width = np.sqrt(0.02 / 20)
    inside = np.sqrt(np.pi / 2) * width
    assert_allclose(np.mean(overlap > 0), inside / (0.25 + inside), rtol=0.15)
    assert_allclose(np.sqrt(np.mean(overlap[overlap > 0] ** 2)), width, rtol=0.15)


def test_ten_legs_spread_as_one_run_does():
    cells = APART
    for k in range(10):
        model = cbm.Model(GHOSTS, noise=0.01)
        cells = cbm.simulate(model, cells, k + 1.0, cbm.Euler(0.5), t_start=float(k)).final
    assert_allclose(np.mean(np.sum((cells.positions - APART.positions) ** 2, 1)), 0.4, rtol=0.15)


@pytest.mark.thorough
def test_every_kind_of_draw_is_new_in_a_later_leg_and_the_same_under_jit():
    def draw(cell, dt, _):
        return {"drawn": jax.random.uniform(cell.key, dtype=jnp.float32)}

    def leg(t_start):
        events = [
            cbm.CellCycle(0.8, 0.1),
            cbm.Death(0.3),
            cbm.Motility(1.0, 8.0),
            cbm.Rule(draw, {"drawn": 0.0}, max_step=1.0),
        ]
        model, solver = cbm.Model(GHOSTS, events), cbm.Euler(0.125)
        run = cbm.simulate(
            model, APART[:40], t_start + 1, solver, [t_start + 0.125], t_start=t_start
        )
        first = run.frames[0]
        ages = (run.lineage.birth[40:50], jnp.sort(run.lineage.death)[:5])
        return first.positions[:20], first["drawn"][:20], *(t - t_start for t in ages)

    for now, later, compiled in zip(leg(1.0), leg(2.0), jax.jit(leg)(2.0), strict=True):
        assert not np.isclose(now, later, atol=1e-9, rtol=0).any()
        assert_allclose(compiled, later, atol=1e-9)
