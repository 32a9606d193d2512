"""Pictures and animations of the cells themselves."""

from collections.abc import Sequence
from typing import SupportsFloat

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from .._core.files import PathLike, export_with
from .._core.population.cells import Cells
from .._core.population.tissue import PARTNERS
from .._core.units import NO_UNITS, Units, amount
from .._engine.solution import Solution
from .._export.timeline import Timeline, final_cells
from .._measures.counts import count
from .._measures.sample import CELLS_PER_AGENT
from . import marks, spheres
from .coloring import ColorBy, Coloring
from .slices import Slice, chosen_substance
from .text import axis_label, literal

UNCUT = 60  # so few cells hide none inside, and need no cut


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def chosen_cut(cut: str | None, cells: Cells) -> str | None:
    return cut if cut != "auto" else "corner" if len(cells) > UNCUT else None


def units_of(source: Cells | Solution, given: Units | None) -> Units:
    return given or (source.units if isinstance(source, Solution) else NO_UNITS)


class _Scene:
    """One view, scale and colouring for a sequence of frames."""

    def __init__(
        self,
        frames: Sequence[Cells],
        color: ColorBy | None,
        cmap: str,
        cut: str | None,
        view: tuple[float, float],
        pixels: int,
        substance: str | None,
        units: Units,
    ) -> None:
        self.units = units
        last = frames[-1]
        self.coloring = Coloring(frames, last, color, cmap)
        self.cut = chosen_cut(cut, last)
        self.pixels = pixels
        name = chosen_substance(substance, last)
        self.slice = None if name is None else Slice(frames, name)
        self.flat = last.dimension < 3 or name is not None
        self.camera = np.eye(3) if self.flat else spheres.camera(*view)
        low: np.ndarray = np.full(3, np.inf)
        high: np.ndarray = -low
        for frame in frames:
            points = self._points(frame)
            radius = np.asarray(frame.radius)[:, None]
            low = np.minimum(low, (points - radius).min(0, initial=np.inf))
            high = np.maximum(high, (points + radius).max(0, initial=-np.inf))
            if name is not None:
                d = frame.dimension
                low[:d] = np.minimum(low[:d], frame.fields[name].low)
                high[:d] = np.maximum(high[:d], frame.fields[name].high)
        self.low: np.ndarray = np.nan_to_num(low, posinf=-1)
        self.high: np.ndarray = np.nan_to_num(high, neginf=1)

    def _points(self, cells: Cells) -> Float[np.ndarray, "cells 3"]:
        """The positions in the camera's coordinates."""
        return (
            np.pad(np.asarray(cells.positions, float), ((0, 0), (0, 3 - cells.dimension)))
            @ self.camera.T
        )

    def new_axes(self) -> tuple[Figure, Axes]:
        # Beside axes of a fixed aspect, the constrained layout cuts off a wide legend.
        layout = "compressed" if self.coloring.categories else "constrained"
        return plt.subplots(figsize=(7, 6), layout=layout)

    def draw(self, ax: Axes, cells: Cells) -> list[Artist]:
        if not self.flat:
            return [self._draw_spheres(ax, cells)]
        rgb = self.coloring.rgb(cells)
        flat = cells if self.slice is None else self.slice.section(cells)
        drawn = [self._draw_circles(ax, flat, rgb)]
        drawn += marks.draw_flat(ax, flat, self._points(flat), marks.directions(cells), rgb)
        return drawn if self.slice is None else [*drawn, self.slice.draw(ax, cells)]

    def explain(self, ax: Axes) -> None:
        self.coloring.explain(ax, self.units)
        if self.slice is not None:
            self.slice.explain(ax)

    def title(self, cells: Cells, t: SupportsFloat | None) -> str:
        title = f"{len(cells):,} cells"
        if CELLS_PER_AGENT in cells.state:
            title = f"{len(cells):,} agents for {float(count(cells)):,.0f} cells"
        if t is not None:
            title += amount(f" at t = {float(t):.4g}", self.units.time)
        if self.slice is not None and cells.dimension == 3:
            title += f", cut at {amount(self.slice.place, self.units.length)}"
        return literal(title)

    def _draw_circles(self, ax: Axes, cells: Cells, rgb: Float[np.ndarray, "cells 3"]) -> Artist:
        margin = 0.02 * (self.high - self.low).max()
        limits = np.stack([self.low - margin, self.high + margin], 1)
        ax.set(
            aspect="equal",
            xlim=limits[0],
            ylim=limits[1],
            xlabel=axis_label("x", self.units.length),
            ylabel=axis_label("y", self.units.length) if cells.dimension == 2 else "",
        )
        ax.yaxis.set_visible(cells.dimension == 2)
        shown = np.asarray(cells.radius) > 0
        diameter = 2 * np.asarray(cells.radius, float)[shown]
        rgb = rgb[shown]
        circles = EllipseCollection(
            diameter,
            diameter,
            0,
            units="xy",
            offsets=self._points(cells)[shown, :2],
            offset_transform=ax.transData,
            facecolors=rgb,
            edgecolors=0.55 * rgb,
            linewidths=min(0.6, 20 / (len(rgb) + 1) ** 0.5),
        )
        return ax.add_collection(circles, autolim=False)

    def _draw_spheres(self, ax: Axes, cells: Cells) -> Artist:
        points = self._points(cells)
        radius = np.asarray(cells.radius, float)
        rgb = self.coloring.rgb(cells)
        positions = np.asarray(cells.positions, float)
        kept = spheres.kept_by_cut(
            positions - positions.sum(0) / max(len(cells), 1), self.camera[2], self.cut
        )
        half = 0.54 * (self.high - self.low)[:2].max()
        points = points - (self.low + self.high) / 2
        pointing = marks.directions(cells)
        pointing = np.zeros_like(points) if pointing is None else pointing @ self.camera.T
        centres, sizes = marks.beads(points, radius, marks.drawn_bonds(cells, kept))
        shrunk = marks.SHRUNK if PARTNERS in cells.state else 1
        image = spheres.render(
            np.concatenate([points[kept], centres]),
            np.concatenate([shrunk * radius[kept], sizes]),
            np.concatenate([rgb[kept], np.broadcast_to(to_rgb(marks.BOND), centres.shape)]),
            half,
            self.pixels,
            np.concatenate([pointing[kept], np.zeros_like(centres)]),
        )
        ax.set_axis_off()
        # The scale bar is drawn once, and stays through an animation.
        if not ax.lines:
            bar = 10 ** np.floor(np.log10(half / 2))
            bar *= max(k for k in (1, 2, 5) if k * bar <= half / 2)
            ax.plot([-0.97 * half, -0.97 * half + bar], [-0.97 * half] * 2, color="black")
            label = literal(amount(f"{bar:g}", self.units.length))
            ax.text(-0.97 * half + bar / 2, -0.955 * half, label, ha="center", va="bottom")
        return ax.imshow(
            image, origin="lower", extent=(-half, half, -half, half), interpolation="antialiased"
        )


def cells(
    source: Cells | Solution,
    color: ColorBy | None = None,
    *,
    cut: str | None = "auto",
    view: tuple[float, float] = (35.0, 25.0),
    cmap: str = "viridis",
    ax: Axes | None = None,
    substance: str | None = "auto",
    units: Units | None = None,
) -> Axes:
    """Draws the cells to scale, in 3D as shaded spheres.

    A polarity is an arrow, or on a sphere a dark cap on the side to which it points. Bonds are red
    lines, and spheres that can have any are drawn at 0.6 of their size, so that these show.

    Args:
        source: cells, or a run for its final cells.
        color: a per-cell value's name, "distance", an array, or a function of the cells. "phase"
            gives FUCCI's colours to a cycle of named phases, and polar cells have "curvature" and
            "thickness". By default the type if there are several, or else the phase, or else a
            value that suits the model.
        cut: in 3D, "corner", "half" or None. "auto" cuts a corner out of more than 60 cells.
            Default: "auto".
        view: in 3D, azimuth and elevation in degrees. Default: (35.0, 25.0).
        cmap: the name of a matplotlib colour map. Default: "viridis".
        ax: the axes to draw on. By default those of a new figure.
        substance: the name of one to show under the cells, or None. In 3D the picture is then a
            section through the middle of the tissue. "auto" shows the first, except in 3D.
            Default: "auto".
        units: the names of the units. By default the run's.

    Returns:
        The axes.
    """
    shown = final_cells(source)
    scene = _Scene([shown], color, cmap, cut, view, 1000, substance, units_of(source, units))
    ax = scene.new_axes()[1] if ax is None else ax
    scene.draw(ax, shown)
    scene.explain(ax)
    ax.set_title(scene.title(shown, source.t if isinstance(source, Solution) else None))
    return ax


def animate(
    solution: Solution,
    path: PathLike | None = None,
    color: ColorBy | None = None,
    *,
    fps: float = 10,
    cut: str | None = "auto",
    view: tuple[float, float] = (35.0, 25.0),
    cmap: str = "viridis",
    substance: str | None = "auto",
) -> FuncAnimation:
    """An animation of a run's frames.

    Args:
        solution: a run with frames.
        path: of a .gif to write, or with ffmpeg an .mp4. By default none is written.
        color: a per-cell value's name, "distance", an array, or a function of the cells. "phase"
            gives FUCCI's colours to a cycle of named phases. By default the type if there are
            several, or else the phase, or else a value that suits the model.
        fps: frames per second. Default: 10.
        cut, view, cmap, substance: as for `cells`. Default: cut="auto", view=(35.0, 25.0),
            cmap="viridis", substance="auto".

    Returns:
        A matplotlib animation.
    """
    frames = Timeline(solution)
    if len(frames) < 2:
        raise ValueError("an animation needs frames: simulate with save_at= (--save-every)")
    scene = _Scene(frames, color, cmap, cut, view, 600, substance, solution.units)
    figure, ax = scene.new_axes()
    drawn = scene.draw(ax, frames[0])
    scene.explain(ax)

    def update(k: int) -> list[Artist]:
        for artist in drawn:
            artist.remove()
        frame = frames[k]
        drawn[:] = scene.draw(ax, frame)
        ax.set_title(scene.title(frame, frames.ts[k]))
        return drawn

    animation = FuncAnimation(figure, update, len(frames), interval=1000 / fps)
    plt.close(figure)
    if path is not None:
        writer = "pillow" if str(path).lower().endswith(".gif") else None
        export_with(lambda file: animation.save(str(file), writer=writer, dpi=90), path)
    return animation
