import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import cubic_force, with_events
from scipy.spatial import KDTree

import jaxcbm as cbm
from jaxcbm._core.capacity import Capacity
from jaxcbm._core.domain import Domain
from jaxcbm._core.tissue import pick, tissue_of
from jaxcbm._neighbors.neighborhood import empty_neighborhood, rebuild, refilled

SEARCH_DISTANCE = 1.65


@jax.jit
def build(tissue, periods, capacity):
    empty = empty_neighborhood(tissue.position, capacity, Domain(), jnp)
    return rebuild(empty, tissue, tissue.radius * SEARCH_DISTANCE, periods, Domain(), capacity)[:2]


def assert_matches_tree(x, periods=None):
    """Up to 512 slots all pairs are tested, and above that a grid is used."""
    for slots in (512, 640):
        assert_table_matches(x, periods, slots, 512)


def assert_table_matches(x, periods, slots, neighbors):
    index = np.where(np.arange(slots) < len(x), np.arange(slots), -1)
    box = periods and [p or 0 for p in periods]
    periods = tuple(p and np.float64(p) for p in periods or (None,) * x.shape[1])
    built, tissue = build(
        pick(tissue_of(cbm.Cells(x)), index), periods, Capacity(cells=slots, neighbors=neighbors)
    )
    assert built.valid
    table = np.asarray(built.table.slots).transpose(1, 0, 2).reshape(slots, -1)
    ids = np.asarray(tissue.ids)
    rows, columns = np.nonzero(np.arange(neighbors) < np.asarray(built.table.count)[:, None])
    found = ids[rows].astype(np.int64) * slots + ids[table[rows, columns]]
    assert len(np.unique(found)) == len(found)

    wrapped = np.where(np.array(box or 0) > 0, x % np.maximum(box or 1, 1e-300), x).astype(float)

    def pairs_within(distance):
        a, b = KDTree(wrapped, boxsize=box).query_pairs(distance, output_type="ndarray").T
        return np.concatenate([a * slots + b, b * slots + a])

    assert np.isin(pairs_within(SEARCH_DISTANCE), found).all()
    assert np.isin(found, pairs_within(SEARCH_DISTANCE + 2e-3 + 2e-6 * np.ptp(x))).all()


RNG = np.random.default_rng(0)
SHAPES = {
    "negative": RNG.uniform(-109, -100, (500, 3)),
    "stray": np.vstack([RNG.uniform(0, 7, (400, 3)), [[1e6, -1e6, 1e6]]]),
    "two far clusters": np.vstack([RNG.uniform(0, 5, (200, 3)), RNG.uniform(0, 5, (200, 3)) + 1e6]),
    "beyond the bins": np.vstack([RNG.uniform(0, 5, (200, 3)), [[1e12, 0, 0], [1e12 + 1, 0, 0]]]),
    "clump": RNG.normal(0, 0.2, (500, 3)),
    "one point": np.ones((100, 3)),
    "diagonal": np.arange(512)[:, None] * np.full(3, 0.5),
    "sheet": np.pad(cbm.lattices.honeycomb(22), ((0, 0), (1, 0))),
    "single": np.zeros((1, 3)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes(shape):
    assert_matches_tree(SHAPES[shape])


@pytest.mark.parametrize(("d", "dtype"), [(1, "f8"), (2, "f8"), (3, "f8"), (3, "f4")])
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 512),
    size=st.floats(1, 300),
    shift=st.floats(-1e4, 1e4),
)
def test_random_clouds(d, dtype, seed, n, size, shift):
    assert_matches_tree(
        (np.random.default_rng(seed).uniform(0, size ** (1 / d), (n, d)) + shift).astype(dtype)
    )


@pytest.mark.parametrize("open_axis", [False, True])
@given(seed=st.integers(0, 10**6), periods=st.tuples(*[st.floats(3.0, 12.0)] * 3))
def test_periodic_axes(open_axis, seed, periods):
    x = np.random.default_rng(seed).uniform(-15, 15, (300, 3)) * [1, 0.2, 1]
    assert_matches_tree(x, (periods[0], None if open_axis else periods[1], periods[2]))


def test_fifty_thousand_cells():
    assert_table_matches(np.random.default_rng(1).uniform(-17, 17, (50_000, 3)), None, 53_248, 64)


@pytest.mark.parametrize("alike_rows", [False, True])
def test_a_table_is_filled_again_with_the_very_same_entries(alike_rows):
    capacity = Capacity(cells=3072, neighbors=64)
    x = np.random.default_rng(0).normal(0, 6, (2500, 3))
    tissue = pick(tissue_of(cbm.Cells(x)), np.where(np.arange(3072) < 2500, np.arange(3072), -1))
    periods = (None,) * 3

    @jax.jit
    def built_again(old, tissue):
        radius = tissue.radius * SEARCH_DISTANCE
        return rebuild(old, tissue, radius, periods, Domain(), capacity, None, alike_rows)[:2]

    empty = empty_neighborhood(tissue.position, capacity, Domain(), np)
    built, tissue = built_again(*built_again(empty, tissue))
    again = jax.jit(refilled, static_argnums=5)(
        built, empty.table.slots, tissue.alive, periods, Domain(), alike_rows
    )
    used = np.arange(64).reshape(16, 1, 4) < built.table.count[None, :, None]
    np.testing.assert_array_equal(again[used], built.table.slots[used])
    assert (built.table.layers[2] < 2) == alike_rows


def test_a_table_in_several_blocks_loses_no_pair_through_divisions(optimized):
    x = cbm.lattices.ball(8300, jitter=0.02)
    dt = 0.01
    direction = np.array([0.6, 0.8, 0])
    times = [0.0, 0.1, 0.1, 0.2]
    mothers = [0, 1, 8000, 8300]
    model = with_events(cbm.Division(times, mothers, direction))
    solution = cbm.simulate(model, cbm.Cells(x), 0.5, cbm.Euler(dt))
    for step in range(50):
        for time, mother in zip(times, mothers, strict=True):
            if round(time / dt) == step:
                x = np.vstack([x, x[mother] + 0.15 * direction])
                x[mother] -= 0.15 * direction
        x = x + dt * cubic_force(x)
    np.testing.assert_allclose(solution.final.positions, x, atol=1e-10)
