"""Profiles, wounds, correlations, selections and a user's own measures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._measures.columns import columns_for
from jaxcbm._measures.measuring import measured
from jaxcbm._measures.windows import windows_at


def scattered(n, seed=0, size=(1000.0, 600.0)):
    rng = np.random.default_rng(seed)
    state = {"dead": rng.random(n) < 0.2, "level": rng.random(n)}
    types = rng.choice(["a", "b"], n).tolist()
    return cbm.Cells(rng.random((n, 2)) * size, 1e-3, types, state=state, type_names=["a", "b"])


@settings(max_examples=10, deadline=None)
@given(st.integers(0, 100))
def test_a_profile_along_x_is_a_histogram(seed):
    cells = scattered(300, seed)
    x, living = np.asarray(cells["x"]), ~np.asarray(cells["dead"])
    names = ["count", "b_count", "mean_level", {"viability": "living_count / count"}]
    table = cbm.measure.table(cells, names, along={"x": np.arange(100, 1000, 200)})

    def sums(values):
        return np.histogram(x, np.arange(0, 1001, 200), weights=1.0 * values)[0]

    assert_allclose(table["count"], sums(x > -1), atol=0.6)
    assert_allclose(table["count"].sum(), 300, atol=0.6)
    assert_allclose(table["b_count"], sums(living & (cells.type == 1)), atol=0.6)
    assert_allclose(table["mean_level"], sums(living * cells["level"]) / sums(living), atol=0.01)
    assert_allclose(table["viability"], sums(living) / sums(x > -1), atol=0.01)


def test_a_profile_by_depth_is_that_by_radius_from_the_other_side():
    x = cbm.lattices.ball(3000, spacing=20.0)
    cells = cbm.Cells(x, 10.0, state={"far": np.linalg.norm(x, axis=1)})
    outer = float(cbm.measure.layers(cells).outer)
    places = np.arange(20, 150, 40)
    by_radius = cbm.measure.table(cells, ["mean_far", "count"], along={"r": places})
    by_depth = cbm.measure.table(cells, ["mean_far", "count"], along={"depth": places})
    inner, beyond = places - 20, places + 20
    assert_allclose(by_radius["count"], 3000 * (beyond**3 - inner**3) / outer**3, rtol=0.2)
    assert_allclose(
        by_radius["mean_far"], 0.75 * (beyond**4 - inner**4) / (beyond**3 - inner**3), atol=3
    )
    assert_allclose(by_depth["mean_far"][:3], outer - places[:3], atol=7)
    assert_allclose(by_depth["count"].sum(), 3000, rtol=0.001)


def test_a_periodic_profile_wraps():
    cells = cbm.Cells([[-30.0], [130.0], [170.0]])
    table = cbm.measure.table(cells, ["count"], periodic=[100.0], along={"x": [25, 75]})
    assert table["count"].tolist() == [1, 2]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_wound_in_a_sparse_sheet_has_its_width_and_front(dtype):
    x = np.random.default_rng(0).random((2500, 2)) * (1900, 1400)
    cells = cbm.Cells(x[(x[:, 0] < 700) | (x[:, 0] > 1300)].astype(dtype), 10.0)
    area, width, front = cbm.measure.wound(cells)
    assert_allclose([area, width, front], [600 * 1400, 600, 700], rtol=0.06)
    assert cbm.measure.wound(cbm.Cells(x.astype(dtype), 10.0)).width < 0.04 * 1900
    assert cbm.measure.table(cells, "front")["front"] == front


def test_the_pair_correlation_is_that_of_all_pairs_and_1_for_a_random_mixture():
    cells = scattered(600)
    x = np.asarray(cells.positions)
    sorted_out = cbm.Cells(x, 1e-3, np.where(x[:, 0] < 400, "a", "b"), state=cells.state)
    living = ~np.asarray(cells["dead"])
    a, b = living & (x[:, 0] < 400), living & (x[:, 0] >= 400)
    distances = np.linalg.norm(x[a, None] - x, axis=2)
    counts = [np.histogram(distances[:, m], [1e-9, 100, 200, 300])[0] for m in (b, living)]
    expected = counts[0] / counts[1] / (b.sum() / (living.sum() - 1))
    table = cbm.measure.table(sorted_out, ["a_b_correlation"], along={"r": [50, 150, 250]})
    assert_allclose(table["a_b_correlation"], expected, rtol=1e-3)
    assert_allclose(cbm.measure.pair_correlation(scattered(4000), "ab", [50, 150]), 1, atol=0.03)


def test_measures_of_a_selection_work_under_jit_and_equal_those_of_the_subset():
    cells = scattered(300)
    subset = cells[(cells.type == 1) & ~cells["dead"]]

    def sizes(part):
        return part.count, cbm.losses.radius_of_gyration(part), cbm.measure.wound(part).front

    chosen = jax.jit(lambda cells: sizes(cbm.measure.select(cells, "b", "living")))(cells)
    assert_allclose(chosen, sizes(subset))


def test_every_column_is_the_same_under_jit_and_has_the_derivative_of_its_values():
    x = cbm.lattices.ball(200, dimension=2, jitter=0.1)
    state = {"dead": np.linalg.norm(x, axis=1) < 3, "level": x[:, 0]}
    cells = cbm.Cells(x, type=["a", "b"] * 100, state=state)
    known = columns_for(cells).values()
    whole = [
        column for column in known if column.name not in ("wound_area", "wound_width", "front")
    ]
    windows = [*windows_at("depth", [1, 3]), *windows_at("y", [-2, 2])]
    columns = [*whole, *(c.within(w) for c in known if c.is_local for w in windows)]

    def of(stretch):
        moved = cbm.Cells(stretch * x, 0.5 * stretch, cells.type, state=state, type_names="ab")
        return measured(moved, columns, None)

    value, slope = jax.jit(lambda s: jax.jvp(of, (s,), (jnp.ones(()),)))(1.0)
    assert_allclose(value, of(1.0), atol=1e-9)
    assert_allclose(slope, (of(1 + 1e-6) - of(1 - 1e-6)) / 2e-6, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "measures, along, message",
    [
        (["outer_radius"], {"x": [1, 2]}, "has no profile"),
        (["count"], {"x": [1]}, "2 to 200 different values"),
        (["count"], {"z": [1, 2]}, "in 2D have no z"),
        (["a_b_correlation"], None, "needs the distances"),
        ({"count": "1"}, None, "has a meaning already"),
        ({"mine": "cuont / 2"}, None, "Did you mean 'count'"),
    ],
)
def test_a_wrong_request_is_refused(measures, along, message):
    with pytest.raises(ValueError, match=message):
        cbm.measure.table(scattered(10), measures, along=along)
