"""Names are drawn as text, whatever they hold."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from known import ROOT
from matplotlib.text import Text

import jaxcbm as cbm
from jaxcbm._calibration.figures import profile_curves
from jaxcbm._core.arrays import replace

NAME = "$x^$"  # as a formula it is incomplete, so that drawing it as one fails
UNITS = cbm.Units(NAME, NAME)


def times_drawn(picture):
    figure = picture.figure
    figure.draw_without_rendering()
    texts = {text for text in figure.findobj(Text) if text.get_visible()}
    plt.close(figure)
    return sum(text.get_text().replace(r"\$", "$").count(NAME) for text in texts)


def test_in_pictures_of_cells():
    field = cbm.Field(np.ones((2, 2, 2)), np.zeros(3), np.ones(3))
    cells = cbm.Cells([[1.0, 1, 1]], type=NAME, state={NAME: 1.0})
    cells = replace(cells, fields={NAME: field})
    assert times_drawn(cbm.plot.cells(cells, "type", units=UNITS)) == 2  # legend and scale bar
    # Two axes, two colour bars and the title.
    assert times_drawn(cbm.plot.cells(cells, NAME, substance=NAME, units=UNITS)) == 5


@pytest.mark.parametrize(
    "chart, times", [("cells", 3), ("steps", 2), ("growth", 1), ("layers", 2), ("lineage", 1)]
)
def test_in_charts_of_a_run(chart, times):
    run = replace(cbm.load(ROOT / "tests/data/run_v1"), units=UNITS)
    assert times_drawn(getattr(cbm.plot, chart)(run)) == times


def test_in_a_calibration(monkeypatch):
    monkeypatch.setattr("jaxcbm._calibration.runs.Runner._measures", lambda *_: np.ones((25, 2)))
    values = {"units.length": NAME, "units.time": NAME, "cells.type": NAME, "run.t_start": 1.0}
    data = {"time": [1, 2], "group": [NAME] * 2, f"{NAME}_count": [13, 14], "diameter": [3, 4]}
    result = cbm.calibrate(cbm.read_scenario("spheroid", values), data, seeds=2)
    assert times_drawn(result.plot()) == 6  # two titles, three axes and the legend
    profile = SimpleNamespace(values=np.array([1.0, 3]), deviance=np.ones(2), threshold=4.0)
    assert times_drawn(profile_curves({NAME: profile}, {NAME: 2.0}, {NAME: (1.5, 2.5)})) == 1


def test_in_a_fit_to_tracks():
    r = np.linspace(0.5, 1.5, 5)
    fit = SimpleNamespace(
        curves=[
            SimpleNamespace(r=r, force=r, low=r, high=r, types=types)
            for types in (("_a", NAME), (NAME, "b"))
        ],
        potential=cbm.potentials.PhysiCell(),
        units=UNITS,
        predicted=r,
        observed=r,
        held_out=0.5,
    )
    assert times_drawn(cbm.TrackFit.plot(fit)) == 8


def test_in_the_view():
    cells = cbm.Cells([[0.0, 0]], type=f'<b>"{NAME}"', state={NAME: 1.0})
    for color in ("type", NAME):
        assert "$" not in cbm.plot.view(cells, color, units=UNITS).to_json()
    assert cbm.plot.view(cells, "type").data[0].name == '&lt;b&gt;"&#36;x^&#36;"'
