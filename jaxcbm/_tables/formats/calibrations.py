"""What the metadata of ImageJ and of OME say about an image's lengths and times."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float

from ..._core.checks import warn
from ..text_rows import TableError
from ..units import MICROMETRES, SECONDS

FINEST_PRINT = 1200  # pixels per inch; up to this they are a printer's, and not a microscope's


class ImageScale(NamedTuple):
    """Of one image. What the file does not say is NaN, empty or None.

    Attributes:
        voxel: its size along x, y and z, in `length_unit`. It is negative where the stage moves
            back from plane to plane.
        stage: where the first voxel of each frame lies, in the same unit.
        times: of the frames, in `time_unit`.
        interval: the time between frames, likewise.
    """

    voxel: Sequence[float] = (np.nan,) * 3
    length_unit: str = ""
    stage: Float[np.ndarray, "frames 3"] | None = None
    times: Float[np.ndarray, " frames"] | None = None
    interval: float | None = None
    time_unit: str = ""


def of_imagej(about: Mapping[str, Any], per_length: Sequence[float], in_cm: bool) -> ImageScale:
    """`per_length` is the TIFF's resolution in x and y, and `in_cm` whether that says per cm."""
    written = _imagej_unit(about.get("tunit", "sec"))
    time_unit = _reported(written)
    interval = _converted(float(about.get("finterval", 0)), written, time_unit)
    timed = ImageScale(interval=interval, time_unit=time_unit) if interval > 0 else ImageScale()
    unit = _imagej_unit(about.get("unit", ""))
    if unit == "inch" and per_length[0] <= FINEST_PRINT:
        return timed
    voxel = np.array([1 / per_length[0], 1 / per_length[1], abs(about.get("spacing", 1))], float)
    if in_cm and unit == "um":  # ImageJ then goes by the TIFF's own unit
        voxel[:2] *= MICROMETRES["cm"]
    units = [unit, *(_imagej_unit(about.get(name, unit)) for name in ("yunit", "zunit"))]
    if unit in MICROMETRES:
        voxel *= [MICROMETRES.get(name, np.nan) for name in units]
        return timed._replace(voxel=voxel.tolist(), length_unit="µm")
    return timed if (voxel == 1).all() else timed._replace(voxel=voxel.tolist(), length_unit=unit)


def _imagej_unit(written: object) -> str:
    """ImageJ writes the micro sign as an escape."""
    return str(written).lower().replace("\\u00b5", "µ")


def of_ome(pixels: Element, name: str) -> ImageScale:
    """`pixels` is an image's <Pixels>, and `name` what messages call the image."""
    planes = pixels.findall("{*}Plane")
    timed = [(plane, "DeltaT") for plane in planes] + [(pixels, "TimeIncrement")]
    time_units = (element.get(f"{key}Unit", "s") for element, key in timed if key in element.attrib)
    time_unit = _reported(next(time_units, ""))
    frames = int(pixels.get("SizeT", 1))
    slices = int(pixels.get("SizeZ", 1))
    times = np.full((frames, slices), np.nan)
    stage = np.full((frames, slices, 3), np.nan)
    for plane in planes:
        place = int(plane.get("TheT", 0)), int(plane.get("TheZ", 0))
        times[place] = _time(plane, "DeltaT", time_unit)
        stage[place] = [_length(plane, f"Position{axis}", "reference frame") for axis in "XYZ"]
    # Some programs write 0 for a size that they do not know.
    voxel = [_length(pixels, f"PhysicalSize{axis}", "µm") or np.nan for axis in "XYZ"]
    # The planes' heights tell which way the stack runs, and its step if nothing else does.
    step = (stage[0, -1, 2] - stage[0, 0, 2]) / max(slices - 1, 1)
    if abs(step) > 0 and not np.isnan(voxel[0]):
        voxel[2] = step if np.isnan(voxel[2]) else np.copysign(voxel[2], step)
    _point_out_unplaced_moves(planes, stage[:, 0] / voxel, name)
    length_unit = "µm"
    # Sizes in a unit such as "pixel" are no lengths, but they still give the voxel's shape.
    units = {pixels.get(f"PhysicalSize{axis}Unit") for axis in ("XYZ" if slices > 1 else "XY")}
    if units in ({"pixel"}, {"reference frame"}):
        voxel = [float(pixels.get(f"PhysicalSize{axis}", "nan")) for axis in "XYZ"]
        length_unit = ""
        stage[:] = np.nan
    starts = np.fmin.reduce(times, 1)
    interval = _time(pixels, "TimeIncrement", time_unit)
    return ImageScale(
        voxel,
        length_unit,
        _carried_on(stage[:, 0]),
        starts if np.isfinite(starts).all() else None,
        interval if interval > 0 else None,
        time_unit,
    )


def _length(element: Element, key: str, default_unit: str) -> float:
    """In µm. It is NaN if it is missing, or in a unit such as "reference frame"."""
    unit = element.get(f"{key}Unit", default_unit).lower()
    return float(element.get(key, "nan")) * MICROMETRES.get(unit, np.nan)


def _time(element: Element, key: str, wanted_unit: str) -> float:
    return _converted(float(element.get(key, "nan")), element.get(f"{key}Unit", "s"), wanted_unit)


def _reported(time_unit: str) -> str:
    """Times keep the file's unit, unless that is finer than a second."""
    return "s" if SECONDS.get(time_unit, 1) < 1 else time_unit


def _converted(value: float, unit: str, wanted_unit: str) -> float:
    if np.isnan(value) or unit == wanted_unit:
        return value
    if not {unit, wanted_unit} <= SECONDS.keys():
        raise TableError(f"its times are in both {unit} and {wanted_unit}")
    return value * SECONDS[unit] / SECONDS[wanted_unit]


def _carried_on(stage: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames 3"]:
    """The stage stays where it was last recorded, and at first it is where it is first recorded."""
    known = ~np.isnan(stage)
    recorded = np.where(known, np.arange(len(stage))[:, None], known.argmax(0))
    return np.take_along_axis(stage, np.maximum.accumulate(recorded), 0)


def _point_out_unplaced_moves(
    planes: list[Element], in_pixels: Float[np.ndarray, "frames 3"], name: str
) -> None:
    first = [plane for plane in planes if plane.get("TheZ", "0") == "0"]
    for axis, unplaced in zip("XYZ", np.isnan(in_pixels).all(0), strict=True):
        if unplaced and len({plane.get(f"Position{axis}") for plane in first} - {None}) > 1:
            warn(
                f"{name}: its stage moves between frames, but that or its pixels have no unit of "
                "length. The positions are those within the image"
            )
            return
