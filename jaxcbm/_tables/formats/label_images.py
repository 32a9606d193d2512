"""Images in which each cell's pixels hold its label, and the background 0."""

from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from .. import tools
from ..array_columns import ArrayColumns
from ..table import Column
from ..text_rows import TableError, as_table_error

SCATTERED = 3  # a label whose pixels spread so many times as far as a ball's is no cell
SEGMENT = "Segment it first, so that each cell's pixels hold a label of their own"


def columns_of_png(path: Path) -> ArrayColumns:
    from PIL import Image

    errors = (OSError, ValueError, Image.DecompressionBombError)
    with as_table_error("it is not a readable PNG picture", *errors), Image.open(path) as picture:
        image = np.asarray(picture)
    return columns_of_image(image, "YXS"[: image.ndim])


def columns_of_image(image: Shaped[np.ndarray, "..."], axes: str = "") -> ArrayColumns:
    """`axes` has TIFF's letters. Unnamed ones are counted from the last: x, y, z and time."""
    if set(axes) & set("CS"):
        raise TableError(
            f"it is a picture with channels or colours, and no label image. {SEGMENT}. If its "
            "planes are really slices, read it with tifffile and give the array"
        )
    if others := set(axes) - set("TZYXQI"):
        raise TableError(
            f"it has the axis {others.pop()}, which is neither space nor time. Save each stage "
            "position or view as an image of its own"
        )
    if not 2 <= image.ndim <= 4:
        raise TableError(f"a label image has two to four axes, and it has the shape {image.shape}")
    timed = "T" in axes or image.ndim == 4
    frames = np.moveaxis(image, max(axes.find("T"), 0), 0) if timed else image[None]
    parts = [_cells_in(frame) for frame in frames]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if timed:
        columns["frame"] = np.repeat(np.arange(len(parts)), [len(part["x"]) for part in parts])
    arrays = list(columns.values())
    voxel = {axis: np.full(len(columns[axis]), np.nan) for axis in "xyz" if axis in columns}
    units = {"x": "pixels"}
    return ArrayColumns(list(columns), arrays, True, tools.LABEL_IMAGE, units, voxel=voxel)


def _cells_in(image: Shaped[np.ndarray, "..."]) -> dict[str, Column]:
    from scipy import ndimage

    places = np.nonzero(image)
    labels, label_of, sizes = np.unique(image[places], return_inverse=True, return_counts=True)
    if (
        image.dtype.kind not in "biuf"
        or (labels.astype(float) % 1 != 0).any()
        or (labels < 0).any()
    ):
        raise TableError(f"its pixels hold other values than labels. {SEGMENT}")
    if len(labels) == 1 and (pieces := ndimage.label(image, np.ones((3,) * image.ndim))[1]) > 1:
        raise TableError(
            f"it is a mask, whose {pieces} objects all have one value. Give each its own label, "
            "for instance with scipy.ndimage.label"
        )
    if (
        len(labels) > 1
        and sizes.sum() == image.size
        and sizes[0] > max(image.size / 2, 10 * np.median(sizes[1:]))
    ):
        raise TableError(f"its background seems to be {labels[0]}, and must be 0")
    columns: dict[str, Column] = {"label": labels.astype(np.int64)}
    squares = np.zeros(len(labels))
    for axis, place in zip("xyz", reversed(places), strict=False):
        columns[axis] = np.bincount(label_of, place) / sizes
        squares += np.bincount(label_of, (place - columns[axis][label_of]) ** 2) / sizes
    # The grey levels of a photograph are strewn all over it, or each found once.
    spread = np.sqrt(squares) / (sizes ** (1 / image.ndim) / 2)
    is_noise = len(labels) > 20 and np.median(sizes) < 2 and sizes.sum() > image.size / 2
    if len(labels) and (np.median(spread) > SCATTERED or is_noise):
        raise TableError(f"it looks like a picture of intensities, and no label image. {SEGMENT}")
    return columns | {"size": sizes}
