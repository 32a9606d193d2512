"""Label images in TIFF files. One of OME may hold several images, such as stage positions."""

from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Shaped

from ..._core.checks import warn
from ..array_columns import ArrayColumns
from ..table import VOXEL
from ..text_rows import TableError, as_table_error, library, require_few_bytes
from .calibrations import ImageScale, of_imagej, of_ome
from .label_images import columns_of_image

if TYPE_CHECKING:
    from tifffile import TiffFile

# Each has its pixels, their axes in tifffile's letters, and its calibration.
Images = list[tuple[Shaped[np.ndarray, "..."], str, ImageScale]]


def columns_of_tiff(path: Path) -> ArrayColumns:
    tifffile = library("tifffile", "a label image")
    checked = as_table_error("it is not a readable TIFF image", Exception)  # codecs raise any kind
    with checked, tifffile.TiffFile(path) as file:
        require_few_bytes(sum(series.nbytes for series in file.series))
        ome = ElementTree.fromstring(file.ome_metadata or "<OME/>")
        is_described = file.series[0].kind == "ome"
        images = _ome_images(file, ome, path) if is_described else _one_image(file)
    for other in ome.iterfind("{*}BinaryOnly"):
        warn(
            f"the OME metadata in {other.get('MetadataFile')} are not read, so the images that "
            "refer to it are in pixels. Give their calibration as scale= and interval="
        )
    # An OME dataset may be spread over files, and tifffile reads all of them from any one.
    parts = ome.iterfind("{*}Image/{*}Pixels/{*}TiffData/{*}UUID[@FileName]")
    spans = frozenset(path.parent / part.attrib["FileName"] for part in parts if is_described)
    return _pooled([_calibrated(*image) for image in images])._replace(spans=spans)


def _ome_images(file: "TiffFile", ome: ElementTree.Element, path: Path) -> Images:
    described = ome.findall("{*}Image/{*}Pixels[{*}TiffData]")
    return [
        (series.asarray(), series.axes, of_ome(pixels, str(path)))
        for series, pixels in zip(file.series, described, strict=True)
    ]


def _one_image(file: "TiffFile") -> Images:
    calibration = ImageScale()
    if file.imagej_metadata:
        page = file.pages.first
        in_cm = page.resolutionunit == 3  # TIFF's code for the centimetre
        calibration = of_imagej(file.imagej_metadata, page.get_resolution(), in_cm)
    first, *others = file.series
    if others:  # pages that were appended one by one
        return [(np.stack([s.asarray() for s in file.series]), "Q" + first.axes, calibration)]
    return [(first.asarray(), first.axes, calibration)]


def _calibrated(
    image: Shaped[np.ndarray, "..."], axes: str, calibration: ImageScale
) -> ArrayColumns:
    """The coordinates stay in pixels, so that the user's `scale` can replace the voxel's size."""
    axes = "".join(axis for axis, size in zip(axes, image.shape, strict=True) if size > 1)
    found = columns_of_image(image.squeeze(), axes)
    columns = dict(zip(found.names or (), found.arrays, strict=True))
    frame = columns.get("frame", np.zeros(found.length, int))
    voxel = {}
    for k, axis in enumerate(found.voxel):
        size = calibration.voxel[k]
        if size < 0:
            columns[axis] = -columns[axis]
        if calibration.stage is not None:
            columns[axis] = columns[axis] + np.nan_to_num(calibration.stage[frame, k] / abs(size))
        voxel[axis] = np.full(found.length, abs(size))
    if calibration.times is not None:
        columns["time"] = calibration.times[frame]
    return found._replace(
        names=list(columns),
        arrays=list(columns.values()),
        units={**found.units, VOXEL: calibration.length_unit, "time": calibration.time_unit},
        interval=calibration.interval,
        bare_stack=axes[:-2] in ("Q", "I"),
        voxel=voxel,
    )


def _pooled(images: list[ArrayColumns]) -> ArrayColumns:
    """With the column "image", which counts them from 0, so that the user has to choose."""
    first = images[0]
    if len(images) == 1:
        return first
    if any(
        (i.names, i.units, i.interval) != (first.names, first.units, first.interval) for i in images
    ):
        raise TableError(
            f"its {len(images)} images differ in their axes or timing. Save each by itself"
        )
    arrays = [np.concatenate(parts) for parts in zip(*(i.arrays for i in images), strict=True)]
    numbers = np.repeat(np.arange(len(images)), [image.length for image in images])
    return first._replace(
        names=[*(first.names or ()), "image"],
        arrays=[*arrays, numbers],
        voxel={axis: np.concatenate([i.voxel[axis] for i in images]) for axis in first.voxel},
    )
