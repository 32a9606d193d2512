import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import cubic_force, with_events
from scipy.spatial import KDTree

import jaxcbm as cbm
from jaxcbm._core.arrays import replace
from jaxcbm._core.capacity import Capacity
from jaxcbm._core.devices.kernels import PairSum
from jaxcbm._core.population.tissue import pick, tissue_of
from jaxcbm._engine.devices import single_domain
from jaxcbm._engine.host.results import slots_by_id
from jaxcbm._kernels.xla.kernels import XlaKernels
from jaxcbm._neighbors.neighborhood import empty_neighborhood, rebuild, refilled

SEARCH_DISTANCE = 1.65


@pytest.fixture(scope="module", params=["xla,cpu", "generated,cpu", "generated,gpu"])
def domain(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCBM_KERNELS", request.param)
        return single_domain()


def digests(ids):
    """1, and two numbers that tell one cell from any other. Their sums are exact in int32."""
    return [ids * 0 + 1, ids + 1, (ids * 7919) % 100_003 * (ids % 13 + 1)]


@jax.jit
def rows_found(tissue, periods, capacity, domain):
    """For each cell, the digests of the neighbours that a sum over the table meets."""
    empty = empty_neighborhood(tissue.position, periods, capacity, domain, jnp)
    built, tissue, _ = rebuild(
        empty, tissue, tissue.radius * SEARCH_DISTANCE, periods, domain, capacity
    )

    def of_pair(ends):
        return [jnp.where(ends.empty, 0, digest) for digest in digests(ends.other)], None

    work = PairSum([of_pair], lambda outputs, _: outputs, [operator.add] * 3, np.int32)
    return built.valid, tissue, jnp.stack(domain.kernels.sum(work, tissue.ids, built.table)[0])


def assert_matches_tree(domain, x, periods=None):
    """Up to 512 slots the cells keep their order, and above that they are sorted."""
    for slots in (512, 640):
        assert_table_matches(domain, x, periods, slots, 512)


def assert_table_matches(domain, x, periods, slots, neighbors):
    index = np.where(np.arange(slots) < len(x), np.arange(slots), -1)
    box = periods and [p or 0 for p in periods]
    periods = tuple(p and np.float64(p) for p in periods or (None,) * x.shape[1])
    capacity = Capacity(cells=slots, neighbors=neighbors)
    valid, tissue, sums = rows_found(
        pick(tissue_of(cbm.Cells(x)), index), periods, capacity, domain
    )
    assert valid
    found = np.asarray(sums)[:, slots_by_id(tissue)]
    wrapped = np.where(np.array(box or 0) > 0, x % np.maximum(box or 1, 1e-300), x).astype(float)

    def sums_within(distance):
        a, b = KDTree(wrapped, boxsize=box).query_pairs(distance, output_type="ndarray").T
        return np.array([np.bincount(np.r_[a, b], w, len(x)) for w in digests(np.r_[b, a])])

    # Pairs at the very edge may be listed too. A row without any must be just right.
    assert (sums_within(SEARCH_DISTANCE) <= found).all()
    assert (found <= sums_within(SEARCH_DISTANCE + 2e-3 + 2e-6 * np.ptp(x))).all()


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
def test_awkward_shapes(domain, shape):
    assert_matches_tree(domain, SHAPES[shape])


@pytest.mark.parametrize(("d", "dtype"), [(1, "f8"), (2, "f8"), (3, "f8"), (3, "f4")])
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 512),
    size=st.floats(1, 300),
    shift=st.floats(-1e4, 1e4),
)
def test_random_clouds(domain, d, dtype, seed, n, size, shift):
    assert_matches_tree(
        domain,
        (np.random.default_rng(seed).uniform(0, size ** (1 / d), (n, d)) + shift).astype(dtype),
    )


@pytest.mark.parametrize("open_axis", [False, True])
@given(seed=st.integers(0, 10**6), periods=st.tuples(*[st.floats(3.0, 12.0)] * 3))
def test_periodic_axes(domain, open_axis, seed, periods):
    x = np.random.default_rng(seed).uniform(-15, 15, (300, 3)) * [1, 0.2, 1]
    assert_matches_tree(domain, x, (periods[0], None if open_axis else periods[1], periods[2]))


def test_fifty_thousand_cells(domain):
    assert_table_matches(
        domain, np.random.default_rng(1).uniform(-17, 17, (50_000, 3)), None, 53_248, 64
    )


@pytest.mark.parametrize("many_passes", [False, True])
def test_a_table_is_filled_again_so_that_its_sums_keep_every_digit(domain, many_passes):
    capacity = Capacity(cells=3072, neighbors=64)
    x = np.random.default_rng(0).normal(0, 6, (2500, 3))
    tissue = pick(tissue_of(cbm.Cells(x)), np.where(np.arange(3072) < 2500, np.arange(3072), -1))
    periods = (None,) * 3

    @jax.jit
    def built_again(old, tissue):
        radius = tissue.radius * SEARCH_DISTANCE
        return rebuild(old, tissue, radius, periods, domain, capacity, None, many_passes)[:2]

    @jax.jit
    def summed(table, values):
        stage = [lambda ends: ([jnp.where(ends.empty, 0, ends.other)], None)]
        work = PairSum(stage, lambda outputs, _: outputs, [operator.add], values.dtype)
        return domain.kernels.sum(work, values, table)[0][0]

    empty = empty_neighborhood(tissue.position, periods, capacity, domain, np)
    built, tissue = built_again(*built_again(empty, tissue))
    again = jax.jit(refilled, static_argnums=5)(
        built, empty.table.entries, tissue.alive, periods, domain, many_passes
    )
    values = np.random.default_rng(1).normal(size=3072)
    expected = summed(built.table, values)
    assert np.count_nonzero(expected) > 2000
    np.testing.assert_array_equal(summed(replace(built.table, entries=again), values), expected)
    if isinstance(domain.kernels, XlaKernels) and not domain.kernels.lockstep:
        assert (built.table.layers[2] < 2) == many_passes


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
