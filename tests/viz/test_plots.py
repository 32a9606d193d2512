import matplotlib.pyplot as plt
import numpy as np
import pytest
from known import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

import jaxcbm as cbm
from jaxcbm._core.arrays import replace


@pytest.fixture
def run():
    yield cbm.load(ROOT / "tests/data/run_v1")
    plt.close("all")


def test_circles_are_to_scale(run):
    ax = cbm.plot.cells(run)
    assert_allclose(ax.collections[0].get_widths(), 2 * np.asarray(run.final.radius))
    assert_allclose(ax.collections[0].get_offsets(), run.final.positions)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["a", "b"]
    with pytest.raises(ValueError, match="Did you mean 'radius'"):
        cbm.plot.cells(run, "radios")


def test_the_cut_shows_the_core(run):
    x = cbm.lattices.ball(600)
    cells = cbm.Cells(x, type=(np.linalg.norm(x, axis=1) < 2).astype(int))

    def orange_share(cut):
        image = cbm.plot.cells(cells, cut=cut).images[0].get_array()
        return np.mean(image[..., 0] > 1.5 * image[..., 2])

    assert orange_share(None) < 0.001
    assert orange_share("corner") > 0.02
    assert orange_share("half") > 0.04


def test_charts_animation_and_view(tmp_path, run):
    assert_array_equal(cbm.plot.steps(run).lines[0].get_ydata(), run.steps.dt)
    assert cbm.plot.growth(run).lines[0].get_ydata()[-1] == np.sum(~np.asarray(run.final["dead"]))
    assert len(cbm.plot.lineage(run).collections[0].get_segments()) == len(run.lineage)
    result = cbm.fit(lambda p: (p - 2) ** 2 + 1, 1.0)
    assert_array_equal(cbm.plot.fit(result).lines[0].get_ydata(), result.history)
    cbm.plot.animate(run, tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as movie:
        assert movie.n_frames == 3
        assert len({still.convert("RGB").tobytes() for still in ImageSequence.Iterator(movie)}) == 3
    figure = cbm.plot.view(run)
    assert [step.label for step in figure.layout.sliders[0].steps] == ["0", "1", "1.5"]
    assert sum(len(trace.x) for trace in figure.data) == len(run.final)
    for trace in figure.data:
        shown = np.searchsorted(run.final.ids, trace.customdata)
        assert_allclose(np.column_stack([trace.x, trace.y]), run.final.positions[shown], atol=1e-6)


def test_no_cells_can_be_drawn_and_reprs_are_short(run):
    assert cbm.plot.cells(cbm.Cells(np.zeros((0, 3)))).get_title() == "0 cells"
    assert repr(cbm.Cells(np.zeros((1200, 2)))) == "Cells(1,200 in 2D, radius 0.5)"
    assert "success at t = 1.5" in repr(run)
    assert len(repr(run)) < 300


def test_a_lineage_too_large_to_draw_shows_whole_families_from_all_over(run):
    founders = np.arange(100)
    lineage = replace(
        run.lineage,
        id=np.arange(200),
        parent=np.r_[np.full(100, -1), founders],
        birth=np.r_[np.zeros(100), (founders + 1) / 100],  # so a birth tells the family
        death=np.full(200, np.inf),
    )
    lines = cbm.plot.lineage(replace(run, lineage=lineage), max_cells=20).collections[0]
    births = np.array([line[0, 0] for line in lines.get_segments()])
    assert (births == 0).sum() == (births > 0).sum() == 10
    assert np.ptp(births[births > 0]) > 0.5


def test_a_substance_lies_under_a_section_of_the_cells():
    x, y, z = np.meshgrid(*(np.arange(n) + 0.5 for n in (4, 5, 6)), indexing="ij")
    field = cbm.Field(x + 10 * y + 100 * z, np.zeros(3), np.ones(3))
    positions = [[1.0, 1, 2.2], [2, 3, 2.5], [3, 1, 2.2], [1, 4, 5.0], [3, 4, 0.3]]
    cells = replace(cbm.Cells(positions), fields={"c": field})
    ax = cbm.plot.cells(cells, substance="c")
    assert_allclose(ax.images[0].get_array(), (x + 10 * y)[..., 0].T + 220)
    assert ax.images[0].get_extent() == [0, 4, 0, 5] and ax.images[0].origin == "lower"
    assert_allclose(ax.collections[0].get_widths(), [1, 0.8, 1])
    with pytest.raises(ValueError, match="unknown substance"):
        cbm.plot.cells(cells, substance="oxygen")
    plt.close("all")
