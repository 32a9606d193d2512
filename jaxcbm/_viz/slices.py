"""A substance's field as a picture under the cells. In 3D both are cut by one plane."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.image import AxesImage

from .._core.arrays import replace
from .._core.checks import require_choice
from .._core.population.cells import Cells
from .._core.population.field import Field
from .text import literal

# Pale, so that cells of any colour stand out against it.
SHADES = colors.ListedColormap(colormaps["RdPu"](np.linspace(0, 0.6, 256)))


def chosen_substance(substance: str | None, cells: Cells) -> str | None:
    """With "auto", the first in 1D and 2D. A slice would hide the shape of a tissue in 3D."""
    if substance == "auto" and substance not in cells.fields:
        return next(iter(cells.fields), None) if cells.dimension < 3 else None
    if substance is not None:
        if not cells.fields:
            raise ValueError(f"these cells hold no field of {substance!r}, nor of any substance")
        require_choice("substance", substance, cells.fields)
    return substance


class Slice:
    """One plane and one scale of colours for a sequence of frames."""

    def __init__(self, frames: Sequence[Cells], name: str) -> None:
        last = frames[-1]
        self.name = name
        self.height = 0.0  # of the plane, in 3D
        if last.dimension == 3:
            field = last.fields[name]
            middle = (field.low[2] + field.high[2]) / 2
            self.height = float(
                np.median(np.asarray(last.positions)[:, 2]) if len(last) else middle
            )
        planes = (self._plane(frame.fields[name]) for frame in frames)
        ranges = np.array([(plane.min(), plane.max()) for plane in planes])
        self.norm = colors.Normalize(ranges.min(), ranges.max())

    @property
    def place(self) -> str:
        return f"z = {round(self.height, 6):.3g}"

    def section(self, cells: Cells) -> Cells:
        """The cells as the circles in which they meet the plane. Others have a radius of 0."""
        if cells.dimension < 3:
            return cells
        positions = np.asarray(cells.positions)
        squared = np.asarray(cells.radius) ** 2 - (positions[:, 2] - self.height) ** 2
        return replace(cells, positions=positions[:, :2], radius=np.sqrt(np.maximum(squared, 0)))

    def draw(self, ax: Axes, cells: Cells) -> AxesImage:
        field = cells.fields[self.name]
        low, high = (np.asarray(corner, float) for corner in (field.low, field.high))
        heights = ax.get_ylim() if cells.dimension == 1 else (low[1], high[1])
        return ax.imshow(
            self._plane(field).T,
            origin="lower",
            extent=(low[0], high[0], *heights),
            norm=self.norm,
            cmap=SHADES,
            interpolation="bilinear",
            zorder=0,
        )

    def explain(self, ax: Axes) -> None:
        scale = ScalarMappable(self.norm, SHADES)
        ax.figure.colorbar(scale, ax=ax, location="bottom", shrink=0.6, label=literal(self.name))

    def _plane(self, field: Field) -> Float[np.ndarray, "x y"]:
        values = np.asarray(field.values, float)
        if values.ndim < 3:
            return values.reshape(len(values), -1)
        layers = np.arange(values.shape[2])
        place = np.interp(self.height, np.asarray(field.centers[2]), layers)
        return values @ np.maximum(1 - np.abs(layers - place), 0)
