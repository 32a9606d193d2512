"""Measures by phase and by way to die, against sums in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._core.arrays import replace
from jaxcbm._core.population.states import phases_of, ways_of

measure = cbm.measure
NAMES = ("G1", "eS", "S/G2/M")
INDEX = np.array([0, 0, 0, 1, 2, 2, 2, 1])
DEAD = np.array([1, 0, 0, 0, 0, 1, 0, 1], bool)
NECROSIS = np.array([1, 1, 0, 0, 0, 1, 0, 0], bool)  # the second cell lives, so it does not count
NUMBER = np.arange(1.0, 9)


def in_phases(names, index):
    index = np.asarray(index)
    return {"phase": index} | {f"phase_{name}": index == k for k, name in enumerate(names)}


def row(state, **options):
    n = len(next(iter(state.values())))
    return cbm.Cells(cbm.lattices.line(n), state=dict(sorted(state.items())), **options)


def agents(**options):
    deaths = {"dead": DEAD, "dead_by_necrosis": NECROSIS, "time_dead": 2.0 * DEAD}
    return row(in_phases(NAMES, INDEX) | deaths | {"cells_per_agent": NUMBER}, **options)


def test_phases_are_ordered_by_index_then_as_usual_then_by_name():
    assert phases_of(row(in_phases(["M", "z", "G1"], [2, 0, 1]))) == ["M", "z", "G1"]
    names = ["G0", "G1", "early S", "S", "G2/M", "a", "b"]
    assert phases_of(row(in_phases(names, [3, 6]))) == names
    first, later = (row(in_phases("cba", [k])) for k in (0, 1))
    assert phases_of(first) == list("cab")
    assert phases_of(first, [later]) == list("cba")
    traced = []
    jax.jit(lambda cells: traced.extend(phases_of(cells) + ways_of(cells)))(agents())
    assert traced == [*NAMES, "necrosis"]


def test_counts_and_shares_are_of_the_cells_that_agents_stand_for():
    cells = agents(type=list("aaaabbbb"))
    for k, name in enumerate(NAMES):
        inside = NUMBER[(k == INDEX) & ~DEAD].sum()
        assert measure.count(cells, state=name) == inside
        assert_allclose(measure.share(cells, name), inside / NUMBER[~DEAD].sum())
    assert measure.count(cells, state="necrosis") == 1 + 6
    assert measure.count(cells, "b", "dead_by_necrosis") == 6
    assert_allclose(measure.share(cells, "necrosis"), 7 / 36)
    assert_allclose(measure.share(cells, "dead"), 15 / 36)
    assert_allclose(measure.share(cells, "G1", type="a"), 5 / 9)
    assert measure.share(cells, "cycling") == 1
    assert np.isnan(measure.share(cells[DEAD], "G1"))


def test_gradients_go_through_the_weights_under_jit_and_padding_counts_for_nothing():
    alive = np.arange(8) != 6

    def measures(weight, cells):
        cells = replace(cells, _weight=weight)
        profile = measure.profile(cells, "G1", 1.0)[0]
        return jnp.stack([measure.count(cells, state="G1"), measure.share(cells, "G1"), profile])

    cells = replace(agents(), alive=alive)
    slopes = jax.jit(jax.jacrev(measures))(np.ones(8), cells)
    living = NUMBER * ~DEAD * alive
    inside = living * (INDEX == 0)
    assert_allclose(slopes[0], inside)
    assert_allclose(slopes[1], (inside - living * inside.sum() / living.sum()) / living.sum())
    step = 1e-6 * np.cos(np.arange(8))
    difference = (measures(1 + step, cells) - measures(1 - step, cells)) / 2
    assert_allclose(slopes @ step, difference, rtol=1e-5)


def test_a_profile_is_a_share_by_number_and_not_by_volume():
    angle = np.arange(40) * np.pi / 20
    ring = np.stack([np.cos(angle), np.sin(angle)], 1)
    index = np.tile([0, 1, 1, 0], 20)
    dead = (np.arange(80) < 40) | (np.arange(80) % 4 == 3)
    state = in_phases(["G1", "G2"], index) | {"dead": dead, "dead_by_necrosis": dead}
    state["cells_per_agent"] = np.tile([3.0, 1, 1, 5], 20)
    cells = cbm.Cells(np.vstack([5 * ring, 20 * ring]), 0.4 + 0.2 * index, state=state)
    for name in ("G1", "phase_G1"):
        assert_allclose(measure.profile(cells, name, [5, 20]), [np.nan, 3 / 5])
    assert_allclose(measure.profile(cells, "necrosis", [5, 20]), [1, 5 / 10])


def test_a_table_has_counts_and_shares_and_no_means_of_indices():
    table = measure.table(agents(type="phase_eS"))
    assert {name: values[0] for name, values in list(table.items())[10:]} == {
        "dead_by_necrosis_count": 7,
        "phase_G1_count": 5,
        "phase_eS_count": 4,
        "phase_S/G2/M_count": 12,
        "phase_G1_share": 5 / 21,
        "phase_eS_share": 4 / 21,
        "phase_S/G2/M_share": 12 / 21,
        "type_phase_eS_count": 21,
    }


def test_a_users_own_phase_is_an_ordinary_value():
    for state in ({"phase": [0, 1]}, {"phase": [0.0, 1.0], "phase_locked": [True, False]}):
        assert measure.table(row(state))["mean_phase"] == 0.5


def test_names_that_are_unknown_or_have_two_meanings():
    cells = agents()
    with pytest.raises(ValueError, match="Did you mean 'G1'"):
        measure.count(cells, state="g1")
    with pytest.raises(ValueError, match="Did you mean 'necrosis'"):
        measure.profile(cells, "necrotic", 1.0)
    with pytest.raises(ValueError, match="Write state='G1'"):
        measure.count(cells, "G1")
    deaths = {"dead": [False, False, True], "dead_by_M": True}
    cells = row(in_phases(["cycling", "M"], [0, 1, 1]) | deaths)
    with pytest.raises(ValueError, match="Write 'phase_M' or 'dead_by_M'"):
        measure.share(cells, "M")
    assert [measure.count(cells, state=s) for s in ("cycling", "phase_cycling")] == [2, 1]
