import jax
import numpy as np
import pytest
from known import thorough, with_events
from numpy.testing import assert_allclose

import jaxcbm as cbm

CHAIN = [(k, k + 1) for k in range(5)]
NO_FORCE = cbm.potentials.Cubic(mu=0.0)


def bonds_of(cells):
    """As pairs of ids, each of which both cells must list."""
    listed = {
        (int(own), int(other))
        for own, partners in zip(cells.ids, np.asarray(cells["bond_partners"]), strict=True)
        for other in partners[partners >= 0]
    }
    assert listed == {(b, a) for a, b in listed}
    assert len(listed) == (cells["bond_partners"] >= 0).sum()
    return {(a, b) for a, b in listed if a < b}


@pytest.mark.parametrize(
    "solver",
    [None, *thorough(cbm.Chebyshev(), cbm.SRFES(), cbm.MRFE(), cbm.SRBE(), cbm.Heun(1e-3))],
)
@pytest.mark.parametrize("spacing", [0.8, 7.0])
def test_a_stiff_chain_finds_its_rest_length_beyond_the_potentials_range(solver, spacing):
    cells = cbm.Cells(8 * cbm.lattices.line(6, spacing=spacing, dimension=2), radius=4.0)
    final = cbm.simulate(with_events(cbm.Bonds(200.0, 2.5, pairs=CHAIN)), cells, 0.5, solver).final
    assert_allclose(np.diff(final.positions[:, 0]), 20.0, rtol=0.005)
    assert bonds_of(final) == set(CHAIN)


def test_bonds_are_terms_of_the_energy_and_of_the_bounds():
    model = cbm.Model(NO_FORCE, [cbm.Bonds(3.0, pairs=[(0, 2)])], periodic=[20.0])
    cells = cbm.Cells([[1.0], [9.0], [17.0]])
    assert_allclose(cbm.energy(model, cells), 3 / 2 * 3**2)
    assert_allclose(cbm.force(model, cells)[:, 0], [-9, 0, 9])
    assert_allclose(cbm.gershgorin(model, cells), [-6, 0])


def dimers(formation, breakage, **options):
    x = cbm.lattices.line(2000, spacing=2.0) - 0.9 * (np.arange(2000) % 2)[:, None]
    bonds = cbm.Bonds(1.0, formation_rate=formation, breakage_rate=breakage, **options)
    return cbm.Model(NO_FORCE, [bonds]), cbm.Cells(x, fixed=True)


@pytest.mark.parametrize("interval", [0.05, 1.0])
def test_bonds_form_and_break_at_their_rates_at_any_step(interval):
    final = cbm.simulate(*dimers(0.9, 0.6, interval=interval), 1.0, cbm.Euler(1.0)).final
    expected = 0.6 * (1 - np.exp(-1.5))
    assert abs(len(bonds_of(final)) / 1000 - expected) < 3 * (0.25 / 1000) ** 0.5


def test_only_chosen_cells_bond_and_none_beyond_its_most():
    x = cbm.lattices.ball(60, jitter=0.05)
    cells = cbm.Cells(x, type=np.arange(60) % 3, fixed=True)
    rate = cbm.ByPair({(0, 1): 1e4}, default=0.0)
    model = cbm.Model(NO_FORCE, [cbm.Bonds(1.0, formation_rate=rate, max_bonds=2)])
    final = cbm.simulate(model, cells, 1.0, cbm.Euler(1.0), step_times=[1.0]).final
    counts = np.asarray((final["bond_partners"] >= 0).sum(1))
    possible = {
        (a, b)
        for a, b in np.argwhere(np.linalg.norm(x[:, None] - x, axis=-1) < 1.5).tolist()
        if a < b and {a % 3, b % 3} == {0, 1}
    }
    assert bonds_of(final) <= possible and counts.max() == 2
    assert all(2 in (counts[a], counts[b]) for a, b in possible - bonds_of(final))


@pytest.mark.thorough
def test_mothers_keep_bonds_the_dead_lose_them_and_later_runs_go_on_with_them():
    bonds = cbm.Bonds(5.0, pairs=CHAIN)
    events = (bonds, cbm.Division(0.2, cells=4), cbm.At(0.3, {"die": "id == 1"}))
    final = cbm.simulate(with_events(*events), cbm.Cells(cbm.lattices.line(6)), 0.5).final
    assert bonds_of(final) == {(2, 3), (3, 4), (4, 5)}
    later = cbm.simulate(with_events(bonds), final[final.ids != 5], 0.1).final
    assert bonds_of(later) == {(1, 2), (2, 3)}


@pytest.mark.thorough
def test_an_overstretched_bond_breaks():
    cells = cbm.Cells([[0.0], [1.9], [4.0]], fixed=True)
    model = with_events(cbm.Bonds(1.0, pairs=CHAIN[:2], max_length=2.0))
    assert bonds_of(cbm.simulate(model, cells, 0.1, cbm.Euler(1.0)).final) == {(0, 1)}
    cells = cbm.Cells([[0.0], [1.1], [2.5]], fixed=True)
    model = with_events(cbm.Bonds(1.0, formation_rate=1e3, max_length=1.2, interval=1.0))
    assert bonds_of(cbm.simulate(model, cells, 1.0, cbm.Euler(1.0)).final) == {(0, 1)}


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["stiffness", "formation_rate"])
def test_a_negative_value_by_state_stops_the_run(name):
    bonds = cbm.Bonds(**({"stiffness": 1.0} | {name: "-own.radius"}), pairs=[(0, 1)])
    with pytest.raises(cbm.SimulationError, match="negative"):
        cbm.simulate(with_events(bonds), cbm.Cells(cbm.lattices.line(3)), 1.0, cbm.Euler(0.1))


@pytest.mark.thorough
def test_a_springs_gradient_is_that_of_its_closed_form():
    def gap(numbers):
        model = cbm.Model(NO_FORCE, [cbm.Bonds(*numbers, pairs=[(0, 1)])])
        final = cbm.simulate(model, cbm.Cells([[0.0], [5.0]]), 0.5, cbm.Heun(0.002)).final
        return final.positions[1, 0] - final.positions[0, 0]

    decay = np.exp(-1.5)
    assert_allclose(jax.grad(gap)((1.5, 2.0)), [-3 * decay, 1 - decay], rtol=1e-4)


@pytest.mark.thorough
def test_an_expectation_has_the_slope_of_the_share_of_bonds():
    def share(rates):
        model, cells = dimers(*rates, interval=0.25)

        def bonded(sol):
            return (sol.final["bond_partners"][0] >= 0).any()

        return cbm.expectation(bonded, model, cells[:2], 1.0, cbm.Euler(1.0), seeds=1000)

    exact = jax.grad(lambda r: r[0] / sum(r) * (1 - jax.numpy.exp(-sum(r))))((0.9, 0.6))
    assert_allclose(jax.grad(share)((0.9, 0.6)), exact, atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": [(0, 7)]}, "unknown cell id 7"),
        ({"pairs": [(1, 1)]}, "bonded to itself"),
        ({"pairs": [0, 1]}, "two ids in each row"),
        ({"pairs": CHAIN[:2], "max_bonds": 1}, "at least 2"),
        ({"formation_rate": -1.0}, "not be negative"),
    ],
)
def test_bad_bonds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cbm.simulate(with_events(cbm.Bonds(1.0, **options)), cbm.Cells(cbm.lattices.line(3)), 1.0)


def test_a_bond_that_one_cell_lists_alone_is_refused():
    cells = cbm.Cells(cbm.lattices.line(2), state={"bond_partners": [[1], [-1]]})
    with pytest.raises(ValueError, match="listed by both"):
        cbm.simulate(with_events(cbm.Bonds(1.0)), cells, 1.0)
