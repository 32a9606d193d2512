"""Substances in tissues that are not one even ball of equal cells."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import central, thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.special import i0, i1

import jaxcbm as cbm
from jaxcbm._engine.devices import single_domain
from jaxcbm._events.fields.regions import _connected_to_outside

HONEYCOMB = np.pi / 12**0.5  # the share of the plane that it fills
MEDIUM = cbm.Substance("c", 10.0, uptake=1.0, boundary=1.0, steady=True, points=80)


def final(event, x, t_end=0.01, **values):
    cells = cbm.Cells(x, fixed=True, **values)
    return cbm.simulate(with_events(event), cells, t_end, cbm.Euler(1.0), capacity=2048).final


def centre_of_a_disc(cells, filled=HONEYCOMB):
    radius = (cells / filled) ** 0.5 / 2
    return 1 / i0(radius * (filled / 10) ** 0.5)


def test_a_large_cell_at_the_rim_leaves_the_tissue_as_it_is():
    x = np.vstack([cbm.lattices.ball(400, dimension=2), [[13.5, 0.0]]])
    c = final(MEDIUM, x, radius=np.append(np.full(400, 0.5), 2.5))["c"]
    assert_allclose(c.min(), centre_of_a_disc(400), rtol=0.05)


def test_an_open_bay_is_medium():
    x = cbm.lattices.honeycomb(50, 56)
    x = x - x.mean(0)
    r = np.linalg.norm(x, axis=1)
    band = (r > 14) & (r < 22) & ~((x[:, 0] > 0) & (abs(x[:, 1]) < 5))
    c = final(MEDIUM, x[band])["c"]
    middle = (x[band, 0] < 0) & (abs(r[band] - 18) < 0.5)
    assert_allclose(c[middle].mean(), 1 / np.cosh(4 * (HONEYCOMB / 10) ** 0.5), rtol=0.04)


def test_colonies_round_a_gap_each_have_their_own_surface():
    disc = cbm.lattices.ball(200, dimension=2)
    places = [[20, 0], [-20, 0], [0, 20], [0, -20]]
    c = final(MEDIUM, np.vstack([disc + place for place in places]))["c"]
    assert_allclose(c.reshape(4, -1).min(1), centre_of_a_disc(200), rtol=0.05)


def test_a_loose_colony_beside_a_squeezed_one_is_tissue():
    disc = cbm.lattices.ball(200, dimension=2)
    c = final(MEDIUM, np.vstack([1.2 * disc + [15, 0], 0.7 * disc - [15, 0]]))["c"]
    assert_allclose(c[:200].min(), centre_of_a_disc(200), rtol=0.06)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_pores_of_a_loose_tissue_are_not_medium(seed):
    radius, angle = np.random.default_rng(seed).random((2, 580))
    x = (
        22
        * radius[:, None] ** 0.5
        * np.stack([np.cos(2 * np.pi * angle), np.sin(2 * np.pi * angle)], 1)
    )
    c = final(cbm.Substance("c", 40.0, uptake=1.0, boundary=1.0, steady=True), x)["c"]
    # The cells fill 0.3 of the disc. Its ragged edge lets the medium in by up to four diameters.
    whole, eroded = 1 / i0(np.array([22, 18]) * (0.3 / 40) ** 0.5)
    assert whole < c.min() < eroded


@given(seed=st.integers(0, 1000), shape=st.sampled_from([(30, 31), (9, 10, 11), (12,)]))
def test_the_medium_is_what_is_connected_to_the_outside(seed, shape):
    full = np.random.default_rng(seed).random(shape) < {1: 0.2, 2: 0.4, 3: 0.65}[len(shape)]
    found = FLOOD(~full)
    assert_array_equal(found, ~ndimage.binary_fill_holes(full))


FLOOD = jax.jit(lambda empty: _connected_to_outside(empty, single_domain().kernels))


@pytest.mark.parametrize(("d", "dtype"), [(1, np.float64), (2, np.float32), (3, np.float32)])
@pytest.mark.thorough
def test_a_single_large_cell_has_the_profile_of_a_ball(d, dtype):
    substance = cbm.Substance("c", 25.0, uptake=1.0, boundary=1.0, steady=True, spacing=1.0)
    with pytest.warns(cbm.SimulationWarning, match="so fine"):
        c = final(substance, np.zeros((1, d), dtype), radius=np.array([10.0], dtype))["c"]
    assert c.dtype == dtype
    assert_allclose(c[0], {1: 1 / np.cosh(2), 2: 1 / i0(2), 3: 2 / np.sinh(2)}[d], rtol=0.03)


def in_a_dish(radius, uptake=1.0):
    """A disc at the centre of a ball that is held at 1, with small cells that take up nothing."""
    nutrient = cbm.Nutrient(100.0, cbm.ByType({0: uptake}, 0.0), 30.0, points=61)
    radii = jax.numpy.array([radius, 0.5, 0.5])
    cells = cbm.Cells([[0.0, 0], [20, 0], [0, 25]], radii, [0, 1, 1], fixed=True)
    return cbm.simulate(with_events(nutrient), cells, 0.01, cbm.Euler(1.0)).final["nutrient"][0]


def exactly_in_a_dish(radius):
    depth = radius / 10
    return 1 / (i0(depth) + depth * i1(depth) * np.log(30 / radius))


@pytest.mark.parametrize("radius", [3.0, 10.0, 17.0])
def test_a_large_cell_takes_up_over_its_whole_body(radius):
    assert_allclose(1 - in_a_dish(radius), 1 - exactly_in_a_dish(radius), rtol=0.02)


@pytest.mark.thorough
def test_a_large_cells_radius_has_its_derivative():
    slope = jax.grad(in_a_dish)(10.0)
    assert_allclose(slope, central(in_a_dish, 10.0, 1e-4), rtol=1e-3)
    assert_allclose(slope, central(exactly_in_a_dish, 10.0), rtol=0.1)


@pytest.mark.parametrize("boundary", ["closed", *thorough("periodic")])
def test_a_cell_that_grows_large_at_a_face_secretes_evenly_and_loses_nothing(boundary):
    substance = cbm.Substance("c", 0.0, secretion="time > 1", box=(0, 30), boundary=boundary)
    swelling = cbm.At(0.5, {"radius": "6.0"})
    cells = cbm.Cells([[2.0, 15.0]], fixed=True)
    field = cbm.simulate(with_events(substance, swelling), cells, 3.0, cbm.Euler(1.0)).final.fields
    assert_allclose(field["c"].total, 2 * np.pi * 36, rtol=1e-3)
    along_x = np.asarray(field["c"].values[:, 15])
    assert_allclose(
        along_x[[0, 5, 12, 29]], [4, 2, 0, 0] if boundary == "closed" else [2, 2, 0, 2], atol=0.02
    )
