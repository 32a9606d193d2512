"""FUCCI's colours for phases, and a shade for each way to die."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import rgb_to_hsv, to_hex, to_rgb

import jaxcbm as cbm
from jaxcbm._viz.coloring import DEAD, Coloring
from jaxcbm._viz.state_colors import phase_shades


def cells_in(names, index, **state):
    index = np.asarray(index)
    state |= {"phase": index} | {f"phase_{name}": index == k for k, name in enumerate(names)}
    return cbm.Cells(cbm.lattices.line(len(index)), state=dict(sorted(state.items())))


def hue(shade):
    degrees = (360 * rgb_to_hsv(to_rgb(shade))[0] + 30) % 360 - 30
    return "rygb"[np.searchsorted([20, 70, 180], degrees)]


@pytest.mark.parametrize(
    "names, hues",
    [
        ("G0,G1,eS,S,G2,M", "rryggg"),
        ("G0/G1,G1-S,SG2M", "ryg"),
        ("M,g1,early S,late S", "gryg"),
        ("Ki67-,Ki67+", "rg"),
        ("G1,S,senescent", "rgb"),
        ("a,b,c,d,e,f,g,h,i", "rgggggggg"),
    ],
)
def test_each_phase_has_its_own_shade_of_fuccis_colour(names, hues):
    shades = phase_shades(names.split(","))
    assert "".join(map(hue, shades)) == hues
    assert len(set(shades)) == len(hues)


def test_the_picture_and_the_view_colour_each_cell_as_their_legend_says():
    row = np.arange(6)
    deaths = {"dead": row >= 3, "dead_by_$x^$": row == 3, "dead_by_necrosis": row % 4 == 0}
    cells = cells_in(["G1", "S"], [0, 1, -1, 0, 1, 1], **deaths)
    ax = cbm.plot.cells(cells)
    ax.figure.draw_without_rendering()
    plt.close(ax.figure)
    legend = ax.get_legend()
    names = ["G1", "S", "no phase", r"dead: \$x^\$", "dead: necrosis", "dead: other"]
    assert [text.get_text() for text in legend.get_texts()] == names
    shades = [to_hex(patch.get_facecolor()) for patch in legend.get_patches()]
    assert [to_hex(color) for color in ax.collections[0].get_facecolors()] == shades
    assert len(set(shades)) == 6 and shades[-1] == DEAD
    traces = cbm.plot.view(cells).data
    assert [trace.marker.color for trace in traces] == shades
    assert [trace.customdata.tolist() for trace in traces] == row[:, None].tolist()


def test_the_order_of_phases_comes_from_all_frames():
    frames = [cells_in("cba", [k]) for k in range(3)]
    assert Coloring(frames, frames[-1], None, "viridis").phases == list("cba")


def test_types_come_first_and_a_users_own_phase_keeps_its_colour_bar():
    cells = cells_in(["G1", "S"], [0, 1])
    mixed = cbm.Cells(cells.positions, type=[0, 1], state=cells.state)
    assert Coloring([mixed], mixed, None, "viridis").color == "type"
    own = cells_in([], [0, 1])
    assert Coloring([own], own, None, "viridis").color == "distance"
    assert not Coloring([own], own, "phase", "viridis").categories
