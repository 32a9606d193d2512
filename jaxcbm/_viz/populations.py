"""Pictures and animations of the cells themselves."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.collections import EllipseCollection

from .._core.cells import Cells
from .._core.files import PathLike, export_with
from .._engine.solution import Solution
from .._export.timeline import Timeline, final_cells
from . import spheres
from .coloring import Coloring

UNCUT = 60  # up to this many cells nothing is hidden inside


def axes_or_new(ax: Any, size: tuple[float, float] = (6, 4)) -> Any:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def chosen_cut(cut: str | None, cells: Cells) -> str | None:
    return cut if cut != "auto" else "corner" if len(cells) > UNCUT else None


class _Scene:
    """One view, scale and colouring for a sequence of frames."""

    def __init__(
        self,
        frames: Sequence[Cells],
        color: Any,
        cmap: str,
        cut: str | None,
        view: Any,
        pixels: int,
    ) -> None:
        last = frames[-1]
        self.coloring, self.cut, self.pixels = (
            Coloring(frames, last, color, cmap),
            chosen_cut(cut, last),
            pixels,
        )
        self.camera = spheres.camera(*view) if last.dimension == 3 else np.eye(3)
        low: np.ndarray = np.full(3, np.inf)
        high: np.ndarray = -low
        for frame in frames:
            points, radius = self._points(frame), np.asarray(frame.radius)[:, None]
            low = np.minimum(low, (points - radius).min(0, initial=np.inf))
            high = np.maximum(high, (points + radius).max(0, initial=-np.inf))
        self.low: np.ndarray = np.nan_to_num(low, posinf=-1)
        self.high: np.ndarray = np.nan_to_num(high, neginf=1)

    def _points(self, cells: Cells) -> np.ndarray:
        return (
            np.pad(np.asarray(cells.positions, float), ((0, 0), (0, 3 - cells.dimension)))
            @ self.camera.T
        )

    def draw(self, ax: Any, cells: Cells) -> Any:
        points, radius, rgb = (
            self._points(cells),
            np.asarray(cells.radius, float),
            self.coloring.rgb(cells),
        )
        if cells.dimension < 3:
            margin = 0.02 * (self.high - self.low).max()
            limits = np.stack([self.low - margin, self.high + margin], 1)
            ax.set(
                aspect="equal",
                xlim=limits[0],
                ylim=limits[1],
                xlabel="x",
                ylabel="y" * (cells.dimension - 1),
            )
            ax.yaxis.set_visible(cells.dimension == 2)
            style = {
                "facecolors": rgb,
                "edgecolors": 0.55 * rgb,
                "linewidths": min(0.6, 20 / (len(cells) + 1) ** 0.5),
            }
            place = {"units": "xy", "offsets": points[:, :2], "offset_transform": ax.transData}
            return ax.add_collection(
                EllipseCollection(2 * radius, 2 * radius, 0, **place, **style), autolim=False
            )  # type: ignore[arg-type]

        positions = np.asarray(cells.positions, float)
        kept = spheres.kept_by_cut(
            positions - positions.sum(0) / max(len(cells), 1), self.camera[2], self.cut
        )
        half = 0.54 * (self.high - self.low)[:2].max()
        image = spheres.render(
            points[kept] - (self.low + self.high) / 2, radius[kept], rgb[kept], half, self.pixels
        )
        ax.set_axis_off()
        if not ax.lines:
            bar = 10 ** np.floor(np.log10(half / 2))
            bar *= max(k for k in (1, 2, 5) if k * bar <= half / 2)
            ax.plot([-0.97 * half, -0.97 * half + bar], [-0.97 * half] * 2, color="black")
            ax.text(-0.97 * half + bar / 2, -0.955 * half, f"{bar:g}", ha="center", va="bottom")
        return ax.imshow(
            image, origin="lower", extent=(-half, half, -half, half), interpolation="antialiased"
        )


def cells(
    source: Cells | Solution,
    color: Any = None,
    *,
    cut: str | None = "auto",
    view: tuple[float, float] = (35.0, 25.0),
    cmap: str = "viridis",
    ax: Any = None,
) -> Any:
    """Draws the (final) cells to scale, in 3D as shaded spheres. Returns the axes.

    Args:
        color: a per-cell value's name, "distance", an array, or a function of the cells.
        cut: in 3D, "corner", "half" or None.
        view: in 3D, azimuth and elevation in degrees.
    """
    shown = final_cells(source)
    scene, ax = _Scene([shown], color, cmap, cut, view, 1000), axes_or_new(ax, (7, 6))
    scene.draw(ax, shown)
    scene.coloring.explain(ax)
    ax.set_title(_title(shown, source.t if isinstance(source, Solution) else None))
    return ax


def animate(
    solution: Solution,
    path: PathLike | None = None,
    color: Any = None,
    *,
    fps: float = 10,
    cut: str | None = "auto",
    view: tuple[float, float] = (35.0, 25.0),
    cmap: str = "viridis",
) -> FuncAnimation:
    """An animation of the frames, saved if `path` is given: .gif, or .mp4 with ffmpeg."""
    frames = Timeline(solution)
    if len(frames) < 2:
        raise ValueError("an animation needs frames: simulate with save_at= (--save-every)")
    scene, ax = _Scene(frames, color, cmap, cut, view, 600), axes_or_new(None, (7, 6))
    drawn = [scene.draw(ax, frames[0])]
    scene.coloring.explain(ax)

    def update(k: int) -> list[Any]:
        drawn.pop().remove()
        frame = frames[k]
        drawn.append(scene.draw(ax, frame))
        ax.set_title(_title(frame, frames.ts[k]))
        return drawn

    animation = FuncAnimation(ax.figure, update, len(frames), interval=1000 / fps)
    plt.close(ax.figure)
    if path is not None:
        writer = "pillow" if str(path).lower().endswith(".gif") else None
        export_with(lambda file: animation.save(str(file), writer=writer, dpi=90), path)
    return animation


def _title(cells: Cells, t: Any) -> str:
    return f"{len(cells):,} cells" + ("" if t is None else f" at t = {float(t):.4g}")
