import numpy as np
import pytest
from known import CUBIC, PAIR, with_events

import jaxcbm as cbm
from jaxcbm.potentials import Cubic, Custom, Tabulated

CELLS = cbm.Cells(PAIR)


def run(model=CUBIC, cells=CELLS, t_end=1.0, **options):
    return cbm.simulate(model, cells, t_end, **options)


MISTAKES = [
    ("entry 1 is NaN", lambda: cbm.Cells([[0.0], [np.nan]])),
    ("infinite", lambda: cbm.Cells([[np.inf, 0]])),
    ("shape", lambda: cbm.Cells([0.0, 1.0])),
    ("shape", lambda: cbm.Cells(np.zeros((2, 4)))),
    ("differ in length", lambda: cbm.Cells([[0, 1], [2]])),
    ("must be numbers", lambda: cbm.Cells([["a"]])),
    ("radius must be one value", lambda: cbm.Cells(PAIR, [1.0, 2, 3])),
    ("radius must be positive", lambda: cbm.Cells(PAIR, 0.0)),
    ("drag must be positive", lambda: cbm.Cells(PAIR, drag=-1)),
    ("type must be", lambda: cbm.Cells(PAIR, type=0.5)),
    ("fixed must be", lambda: cbm.Cells(PAIR, fixed=[0, 3])),
    ("reserved", lambda: cbm.Cells(PAIR, state={"radius": 1.0})),
    ("tol must be greater", lambda: cbm.SRFE(tol=0)),
    ("dt must be finite", lambda: cbm.Euler(np.nan)),
    ("m must be a whole", lambda: cbm.MRFE(m=2.5)),
    ("before the start", lambda: run(t_end=-1.0)),
    ("t_end must be finite", lambda: run(t_end=np.inf)),
    ("save_at must lie", lambda: run(save_at=[2.0])),
    ("rising order", lambda: run(save_at=[0.5, 0.2])),
    ("seed", lambda: run(seed=-1)),
    ("seed", lambda: run(seed=0.5)),
    ("solver must be", lambda: run(solver=cbm.SRFE)),
    ("cbm.Cells", lambda: run(cells=PAIR)),
    ("cbm.potentials", lambda: cbm.Model(Cubic)),
    ("cutoff r_a = 0.5 is below", lambda: Cubic(r_a=0.5)),
    ("cutoff must be greater", lambda: Custom(lambda r, p: r, 0.0)),
    ("cutoff must be finite", lambda: Custom(lambda r, p: r, np.inf)),
    ("rise strictly", lambda: Tabulated([1, 0.5], [0, 0])),
    ("unknown cell id 7", lambda: run(with_events(cbm.Division(0.5, 7)))),
    ("unknown cell id", lambda: cbm.Division(0.5, -1)),
    ("unknown cell id 9", lambda: run(with_events(cbm.Pin(0.5, [9])))),
    ("before the start", lambda: run(with_events(cbm.Division(-1.0)))),
    ("zero length", lambda: cbm.Division(0.5, 0, (0, 0, 0))),
    ("3 components", lambda: run(with_events(cbm.Division(0.5, 0, (1, 0))))),
    ("3 components", lambda: run(with_events(external=[cbm.walls.Plane((0, 0), (0, 1))]))),
    ("mean must be greater", lambda: cbm.CellCycle(0.0)),
    ("Did you mean 'gamma'", lambda: cbm.CellCycle(1.0, 0.1, distribution="gama")),
    ("takes no sd", lambda: cbm.CellCycle(1.0, 0.1, distribution="fixed")),
    ("death rate must not be negative", lambda: cbm.Death(cbm.ByType({0: -1.0}))),
    ("growth rate must not be negative", lambda: cbm.Growth(-1.0)),
    ("noise must not be negative", lambda: with_events(noise=-1.0)),
    ("uptake must not be negative", lambda: cbm.Nutrient(1.0, -1.0, 5.0)),
    ("DivideAtSize needs Growth", lambda: run(with_events(cbm.DivideAtSize(0.6)))),
    ("never reached", lambda: run(with_events(cbm.Growth(1.0, 0.55), cbm.DivideAtSize(0.6)))),
    ("one CellCycle", lambda: with_events(cbm.CellCycle(1.0), cbm.CellCycle(2.0))),
    ("twice the interaction range", lambda: run(with_events(periodic=(2.0, None, None)))),
    ("3 entries", lambda: run(with_events(periodic=(9.0,)))),
    (
        "Did you mean 'stem'",
        lambda: run(
            with_events(cbm.Death(cbm.ByType({"stam": 1.0}))), cbm.Cells(PAIR, type="stem")
        ),
    ),
    (
        "no value for 'b'",
        lambda: run(
            with_events(cbm.Death(cbm.ByType({"a": 1.0}))), cbm.Cells(PAIR, type=["a", "b"])
        ),
    ),
    (
        "Did you mean 'radius'",
        lambda: run(with_events(cbm.Rule(lambda cell, dt, _: {"radious": 1.0}))),
    ),
    (
        "start it at 0.0",
        lambda: run(with_events(cbm.Rule(lambda cell, dt, _: {"u": dt}, {"u": 0}))),
    ),
    (
        "cannot be split",
        lambda: run(with_events(periodic=(9.0,) * 3), devices=cbm.Cells(PAIR).positions.devices()),
    ),
    ("swapped", lambda: cbm.Nutrient(1.0, 1.0, 5.0, quiescent_below=0.1, necrotic_below=0.2)),
    (
        "for the type b",
        lambda: cbm.Nutrient(
            1.0, 1.0, 5.0, quiescent_below=cbm.ByType({"b": 0.1}, 0.5), necrotic_below=0.2
        ),
    ),
    ("quiescent_below is 15", lambda: cbm.Nutrient(1.0, 1.0, 5.0, quiescent_below=15)),
    ("necrotic_below is 5", lambda: cbm.Nutrient(1.0, 1.0, 5.0, necrotic_below=cbm.ByType({0: 5}))),
    ("at most points=406", lambda: run(with_events(cbm.Nutrient(1.0, 1.0, 5.0, points=10000)))),
    ("unknown cell id", lambda: cbm.Division(0.5, 2**32)),
    ("unknown cell id", lambda: cbm.Pin(0.5, [2**32])),
    ("capacity.cells must be at most", lambda: run(capacity=10**12)),
    ("m must be at most", lambda: cbm.MRFE(m=10**12)),
    ("seeds must be at most", lambda: cbm.ensemble(CUBIC, CELLS, 1.0, seeds=10**12)),
    ("Give them as floats", lambda: cbm.Cells(PAIR, state={"barcode": 10**12})),
    ("max_amplification must be at least 1", lambda: run(max_amplification=0)),
    ("seeds=", lambda: cbm.ensemble(CUBIC, CELLS, 1.0, seed=3)),
    ("positions' shape", lambda: cbm.jacobian_product(CUBIC, CELLS, np.zeros(6))),
]


@pytest.mark.parametrize(("cause", "mistake"), MISTAKES, ids=[cause for cause, _ in MISTAKES])
def test_a_mistake_is_named(cause, mistake):
    with pytest.raises((ValueError, TypeError), match=cause):
        mistake()


def test_a_cell_limit_beyond_32_bits_is_no_limit():
    assert run(solver=cbm.Euler(0.01), until_cells=10**12).t == 1


@pytest.mark.parametrize(
    ("spacing", "jitter", "radius", "told"),
    [
        (16.8, 0, {}, "16.8 apart, but their default radius is 0.5.*such as 8.4"),
        (4.5, 0.05, {}, "default radius is 0.5"),
        (0.2, 0, {}, "0.2 apart"),
        (1.0, 0, {"radius": 8.4}, "1 apart, but their radius is 8.4"),
        (16.8, 0, {"radius": 8.4}, None),
        (16.8, 0, {"radius": 0.5}, None),
        (4.0, 0, {}, None),
    ],
)
def test_spacing_and_radius_in_different_units_warn(spacing, jitter, radius, told):
    cells = cbm.Cells(cbm.lattices.ball(40, spacing=spacing, jitter=jitter), **radius)[:30]
    if told is None:
        assert run(cells=cells, t_end=0.0, solver=cbm.Euler(0.01)).t == 0
        return
    for start in (cbm.simulate, cbm.ensemble):
        with pytest.raises(cbm.SimulationWarning, match=told):
            start(CUBIC, cells, 0.0)


def test_float32_far_from_the_origin_warns():
    with pytest.raises(cbm.SimulationWarning, match="Subtract their mean"):
        run(cells=cbm.Cells((PAIR + 1e5).astype("f4")))


@pytest.mark.parametrize(
    ("x", "touching"),
    [
        (cbm.lattices.line(5), 2),
        (cbm.lattices.square(5, 5), 4),
        (cbm.lattices.honeycomb(5), 6),
        (cbm.lattices.close_packed(5), 12),
        (cbm.lattices.ball(100, dimension=2), 6),
        (cbm.lattices.ball(100), 12),
    ],
)
def test_lattices_touch_without_overlap(x, touching):
    distance = np.linalg.norm(x[:, None] - x, axis=2) + 9 * np.eye(len(x))
    assert distance.min() > 1 - 1e-12 and (distance < 1 + 1e-12).sum(1).max() == touching


def test_a_ball_is_round():
    radius = np.linalg.norm(cbm.lattices.ball(50_000), axis=1).max()
    assert abs(radius / (50_000 / np.sqrt(2) * 3 / (4 * np.pi)) ** (1 / 3) - 1) < 0.01
