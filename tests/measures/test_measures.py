import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxcbm as cbm
from jaxcbm._core.arrays import replace

PACKING = {1: 1.0, 2: np.pi / 12**0.5, 3: np.pi / 18**0.5}
measure = cbm.measure


def spheroid(d=3, n=4000, inhibited=0.8, necrotic=0.5):
    """With the radii of the balls that its three regions fill, at the densest packing."""
    x = cbm.lattices.ball(n, dimension=d, jitter=0.03)
    share = (np.arange(n) / n) ** (1 / d)
    state = {"dead": share < necrotic, "activity": 1.0 * (share >= inhibited)}
    radii = 0.5 * (n / PACKING[d]) ** (1 / d) * np.array([1, inhibited, necrotic])
    return cbm.Cells(x, state=state), radii


@pytest.mark.parametrize("d, n", [(1, 200), (2, 1000), (3, 4000)])
def test_layers_are_the_radii_of_the_regions(d, n):
    cells, radii = spheroid(d, n)
    assert_allclose(measure.layers(cells), radii, rtol=0.01)


@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_layers_follow_the_unit_and_not_the_place_or_the_order(scale, shift, seed):
    cells, _ = spheroid(n=600)
    turned = Rotation.random(random_state=seed).apply(np.array(cells.positions))
    moved = cbm.Cells(scale * (turned + shift), 0.5 * scale, state=cells.state)
    moved = moved[np.random.default_rng(seed).permutation(600)]
    assert_allclose(measure.layers(moved), scale * np.array(measure.layers(cells)), rtol=1e-7)


def test_a_porous_or_hollow_core_is_necrotic_and_strays_do_not_count():
    cells, radii = spheroid()
    porous = replace(cells, radius=np.where(cells["dead"], 0.2, 0.5))
    hollow = cells[np.arange(len(cells)) >= 300]
    for tissue in (porous, hollow):
        assert_allclose(measure.layers(tissue), radii, rtol=0.045)
    strays = np.vstack([cbm.lattices.shell(40, distance=30.0), [1e5, 0, 0]])
    assert_allclose(
        measure.layers(cbm.Cells(np.vstack([cells.positions, strays]))).outer, radii[0], rtol=0.01
    )


def test_scattered_deaths_and_a_healthy_tissue_have_no_core():
    cells, _ = spheroid()
    scattered = cbm.Cells(cells.positions, state={"dead": np.arange(len(cells)) % 12 == 11})
    for tissue in (scattered, cbm.Cells(cells.positions)):
        assert measure.layers(tissue)[1:] == (0, 0)
    assert measure.layers(cells[:0]) == (0, 0, 0)
    assert_allclose(measure.layers(cbm.Cells([[3.0, 1.0, 2.0]], 8.0)).outer, 8.0, rtol=0.01)


def test_layers_have_the_slopes_of_their_differences_also_without_a_core():
    cells, _ = spheroid(n=600)
    direction = np.random.default_rng(0).normal(size=(600, 3)) + np.asarray(cells.positions)

    def radii(step, cells=cells):
        moved = replace(cells, positions=cells.positions + step * direction)
        return jnp.stack(measure.layers(moved))

    assert_allclose(jax.jacrev(radii)(0.0), (radii(1e-6) - radii(-1e-6)) / 2e-6, rtol=1e-4)
    healthy = jax.jacrev(radii)(0.0, cbm.Cells(cells.positions))
    assert healthy[0] > 0 and (healthy[1:] == 0).all()


def test_padding_counts_for_nothing_under_jit():
    cells, _ = spheroid(n=600)
    alive = np.arange(600) < 400
    padded = replace(
        cells, alive=alive, positions=np.where(alive[:, None], cells.positions, np.nan)
    )

    def measures(cells):
        profile = measure.profile(cells, "activity", [1.0, 3.0])
        return *measure.layers(cells), measure.count(cells, state="cycling"), *profile

    assert_allclose(jax.jit(measures)(padded), measures(cells[:400]))


@pytest.mark.thorough
def test_a_growing_colonys_measures_have_a_population_gradient():
    start = cbm.Cells(cbm.lattices.ball(150, dimension=2))

    def logarithms(cycle, seed=0):
        model = cbm.Model(cbm.potentials.Cubic(), [cbm.CellCycle(cycle, 3.0, stagger=True)])
        end = cbm.simulate(
            model, start, 24.0, cbm.Chebyshev(), seed=seed, gradient="population"
        ).final
        return jnp.log(jnp.stack([measure.count(end), measure.layers(end).outer]))

    ends = [logarithms(24 * 1.1, seed) - logarithms(24 / 1.1, seed) for seed in range(8)]
    secants = np.mean(ends, 0) / (2 * np.log(1.1))
    assert_allclose(jax.jvp(logarithms, (24.0,), (24.0,))[1], secants, rtol=0.1)


def test_counts_by_type_and_state():
    state = {"dead": [True, False, False, False], "activity": [1.0, 0.25, 1.0, 0.0]}
    cells = cbm.Cells(cbm.lattices.line(4), type=["a", "a", "b", "b"], state=state)
    states = (None, "living", "cycling", "arrested", "dead")
    assert [measure.count(cells, state=state) for state in states] == [4, 3, 1.25, 1.75, 1]
    assert [measure.count(cells, "a", state) for state in states] == [2, 1, 0.25, 0.75, 1]
    with pytest.raises(ValueError, match="Did you mean 'dead'"):
        measure.count(cells, state="ded")
    with pytest.raises(ValueError, match="unknown cell type 'c'"):
        measure.count(cells, "c")


def test_a_profile_follows_a_known_function_of_the_distance():
    cells, radii = spheroid()
    distance = np.linalg.norm(cells.positions, axis=1)
    r = np.array([3.0, 5.0, 7.0])
    assert_allclose(measure.profile(cells, distance**2, r), r**2, rtol=0.08)
    assert_allclose(measure.profile(cells, "dead", [1.0, 7.0]), [1, 0], atol=1e-6)
    assert_allclose(measure.profile(cells, "packing", [5.0, 20.0]), [PACKING[3], 0], atol=0.04)
    assert np.isnan(measure.profile(cells, "dead", 2 * radii[0]))


def test_the_unlike_boundary_is_the_sum_of_the_faces():
    x = cbm.lattices.honeycomb(10, 6, spacing=20.0)
    halves = cbm.Cells(x, 10.0, type=1 * (x[:, 1] > 40), fixed=True)
    # Two rows of 10 touch in 19 edges of a hexagon, and in 20 if they close on themselves.
    assert_allclose(measure.unlike_boundary(halves), 19 * 20 / 3**0.5)
    assert_allclose(measure.unlike_boundary(halves, periodic=[200.0, None]), 20 * 20 / 3**0.5)
    pair = cbm.Cells([[0, 0, 0], [0, 0, 2.0]], 1.0, type=["a", "b"])
    assert_allclose(measure.unlike_boundary(pair), 2**0.5)
    assert measure.unlike_boundary(cbm.Cells(x, 10.0)) == 0


def test_a_table_has_a_row_for_each_frame():
    cells = cbm.Cells(cbm.lattices.line(3), type=["a", "b", "b"], state={"size": [1.0, 2.0, 6.0]})
    model = cbm.Model(cbm.potentials.Cubic(), [cbm.Division([0.5], cells=[0])])
    table = measure.table(cbm.simulate(model, cells, 1.0, cbm.SRFE(), save_at=[0.0]))
    wanted = {"time": [0, 1], "count": [3, 4], "a_count": [1, 2], "mean_size": [3, 2.5]}
    assert {name: table[name].tolist() for name in wanted} == wanted
    assert table["unlike_boundary"][0] == 1
    with pytest.raises(ValueError, match="Did you mean 'outer_radius'"):
        measure.table(cells, ["outer radius"])
