"""A rotatable 3D view with a time slider, on Plotly's WebGL scatter."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib.colors import to_hex

from .._core.population.cells import Cells
from .._core.population.tissue import PARTNERS
from .._core.units import Units, amount, labelled
from .._engine.solution import Solution
from .._export.timeline import Timeline
from . import marks
from .coloring import ColorBy, Coloring
from .populations import chosen_cut, units_of
from .spheres import kept_by_cut
from .text import literal_html

if TYPE_CHECKING:
    import plotly.graph_objects as go

HEIGHT = 650  # pixels
EYE = np.array([1.2, 0.9, 0.7])  # where the camera starts, seen from the centre


def view(
    source: Solution | Cells,
    color: ColorBy | None = None,
    *,
    cut: str | None = "auto",
    cmap: str = "viridis",
    max_frames: int = 20,
    units: Units | None = None,
) -> "go.Figure":
    """A view that you can rotate, with a slider for time. It needs the `notebook` extra.

    Markers keep their size on the screen when you zoom. Polarities and bonds are lines, which a
    click on the legend hides.

    Args:
        source: a run, or cells.
        color: a per-cell value's name, "distance", an array, or a function of the cells. "phase"
            gives FUCCI's colours to a cycle of named phases. By default the type if there are
            several, or else the phase, or else a value that suits the model.
        cut: in 3D, "corner", "half" or None. "auto" cuts a corner out of more than 60 cells.
            Default: "auto".
        cmap: the name of a matplotlib colour map. Default: "viridis".
        max_frames: of more frames than this, evenly spaced ones are shown. Default: 20.
        units: the names of the units. By default the run's.

    Returns:
        A Plotly figure. A notebook shows it, and its `write_html` saves it.
    """
    try:
        import plotly.graph_objects as go
    except ImportError as error:
        raise ImportError("the 3D view needs plotly: install jaxcbm's `notebook` extra") from error
    units = units_of(source, units)
    timeline = Timeline(source)
    picked = np.unique(np.linspace(len(timeline) - 1, 0, max_frames).round().astype(int))
    frames = [timeline[k] for k in picked]
    coloring = Coloring(frames, frames[-1], color, cmap)
    cut = chosen_cut(cut, frames[-1]) if frames[-1].dimension == 3 else None
    points = [
        np.pad(np.asarray(f.positions, np.float32), ((0, 0), (0, 3 - f.dimension))) for f in frames
    ]
    everywhere = np.concatenate([*points, np.zeros((0 if sum(map(len, points)) else 1, 3))])
    centre = (everywhere.min(0) + everywhere.max(0)) / 2
    half = (
        np.ptp(everywhere, axis=0).max() / 2
        + max(float(np.max(f.radius, initial=0)) for f in frames)
        or 1
    )
    shades = [[u, to_hex(coloring.scale.cmap(u))] for u in np.linspace(0, 1, 17).tolist()]

    def traces(cells: Cells, xyz: Float[np.ndarray, "cells 3"]) -> list[go.Scatter3d]:
        values = coloring.values(cells)
        kept = kept_by_cut(xyz - xyz.sum(0) / max(len(xyz), 1), EYE, cut)
        result = []
        for name, member, shade in coloring.groups(cells):
            member = member & kept
            size = (np.asarray(cells.radius)[member] / half * 0.9 * HEIGHT).astype(np.float32)
            marker = {
                "size": size,
                "color": shade,
                "opacity": 1,
                "line": {"color": "#333333", "width": 1},
            }
            if shade is None:
                bar = {"title": {"text": literal_html(coloring.caption(units))}, "len": 0.6}
                limits = {"cmin": coloring.scale.norm.vmin, "cmax": coloring.scale.norm.vmax}
                marker |= {
                    "color": values[member].astype(np.float32),
                    "colorscale": shades,
                    "colorbar": bar,
                } | limits
            x, y, z = xyz[member].T
            label = {"name": literal_html(name or ""), "showlegend": name is not None}
            hover = {
                "customdata": np.asarray(cells.ids)[member],
                "hovertemplate": "cell %{customdata}",
            }
            result.append(
                go.Scatter3d(x=x, y=y, z=z, mode="markers", marker=marker, **label, **hover)
            )
        return result + [
            go.Scatter3d(mode="lines", name=name, hoverinfo="skip", **lines)
            for name, lines in _marks(cells, xyz, kept).items()
        ]

    stills = [
        go.Frame(data=traces(*frame), name=str(k))
        for k, frame in enumerate(zip(frames, points, strict=True))
    ]
    figure = go.Figure(stills[-1].data, frames=stills if len(stills) > 1 else None)
    ranges = {
        f"{axis}axis": {
            "range": [c - half, c + half],
            "title": literal_html(labelled(axis, units.length)),
        }
        for axis, c in zip("xyz", centre, strict=True)
    }
    scene = {"aspectmode": "cube", "camera": {"eye": dict(zip("xyz", EYE, strict=True))}} | ranges
    margin = dict.fromkeys("lrtb", 10)
    figure.update_layout(
        scene=scene,
        height=HEIGHT,
        margin=margin,
        template="plotly_white",
        uirevision="keep",
        legend={"itemsizing": "constant"},
    )
    if len(stills) > 1:
        jump = {
            "mode": "immediate",
            "frame": {"duration": 0, "redraw": True},
            "at_transition": {"duration": 0},
        }
        stops = [
            {"method": "animate", "label": f"{timeline.ts[k]:.4g}", "args": [[str(n)], jump]}
            for n, k in enumerate(picked)
        ]
        shown = {"prefix": "t = ", "suffix": literal_html(amount("", units.time))}
        figure.update_layout(
            sliders=[{"steps": stops, "active": len(stops) - 1, "currentvalue": shown}]
        )
    return figure


def _marks(cells: Cells, xyz: marks.Points, kept: np.ndarray) -> dict[str, dict[str, Any]]:
    """The lines for polarities and bonds. All frames of a run have the same entries."""

    def lines(ends: Float[np.ndarray, "lines 2 3"], color: str) -> dict[str, Any]:
        apart = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 3)
        x, y, z = apart.astype(np.float32).T
        return {"x": x, "y": y, "z": z, "line": {"color": color, "width": 3}}

    found = {}
    if (pointing := marks.directions(cells)) is not None:
        tips = xyz + 2 * np.asarray(cells.radius)[:, None] * pointing
        found["polarity"] = lines(np.stack([xyz, tips], 1)[kept], marks.INK)
    if PARTNERS in cells.state:
        found["bonds"] = lines(xyz[marks.drawn_bonds(cells, kept)], marks.BOND)
    return found
