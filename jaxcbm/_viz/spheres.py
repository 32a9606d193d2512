"""Shaded spheres, drawn into a depth buffer, which matplotlib's own 3D axes lack."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter

from .._core.checks import require_choice

LIGHT = np.array([-0.35, 0.5, 0.79])
FRAGMENTS = 2_000_000  # pairs of a sphere and a pixel that are held in memory at a time
CAP = 0.85  # the cosine of the angle round a polarity within which a sphere is dark
CUTS = ("corner", "half", None)


def camera(azimuth: float, elevation: float) -> Float[np.ndarray, "3 3"]:
    """Rows: right, up, and towards the viewer."""
    a, e = np.radians([azimuth, elevation])
    right = np.array([-np.sin(a), np.cos(a), 0])
    towards = np.array([np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)])
    return np.stack([right, np.cross(towards, right), towards])


def kept_by_cut(
    offsets: Float[np.ndarray, "cells 3"], towards: Float[np.ndarray, " 3"], cut: str | None
) -> Bool[np.ndarray, " cells"]:
    """Which cells stay, given their offsets from the centre. The cut opens towards the viewer."""
    require_choice("cut", cut, CUTS)
    facing = offsets * np.where(towards < 0, -1, 1) > 0
    if cut == "half":
        return ~facing[:, np.argmax(np.abs(towards))]
    return ~facing.all(1) if cut == "corner" else np.ones(len(offsets), bool)


def render(
    points: Float[np.ndarray, "cells 3"],
    radius: Float[np.ndarray, " cells"],
    rgb: Float[np.ndarray, "cells 3"],
    half_width: float,
    pixels: int,
    pointing: Float[np.ndarray, "cells 3"],
) -> Float[np.ndarray, "pixels pixels 4"]:
    """An RGBA image of spheres in camera coordinates, with its first row at the bottom.

    A sphere has a dark cap on the side of its unit vector in `pointing`, unless that is 0.
    """
    image = np.zeros((pixels * pixels, 4))
    if not len(points):
        return image.reshape(pixels, pixels, 4)
    points = points / half_width * pixels / 2 + [pixels / 2, pixels / 2, 0]
    radius = np.maximum(radius / half_width * pixels / 2, 0.8)
    nearest = _nearest_spheres(points, radius, pixels)
    hit = np.flatnonzero(nearest >= 0)
    cell = nearest[hit]
    u = (hit % pixels - points[cell, 0]) / radius[cell]
    v = (hit // pixels - points[cell, 1]) / radius[cell]
    normal = np.stack([u, v, np.sqrt(np.maximum(1 - u * u - v * v, 0))], 1)

    # Places that lie deeper than their surroundings get less light.
    covered = (nearest >= 0).astype(float)
    depth = np.zeros(pixels * pixels)
    depth[hit] = points[cell, 2] + radius[cell] * normal[:, 2]
    blur = max(2 * float(np.median(radius)), pixels / 60)
    around, weight = (
        gaussian_filter(a.reshape(pixels, pixels), min(blur, pixels / 20)).ravel()[hit]
        for a in (depth, covered)
    )
    openness = np.clip(1 + 0.3 * (depth[hit] - around / weight) / blur, 0.55, 1.05)
    lit = np.maximum(normal @ LIGHT, 0)
    openness *= np.where((normal * pointing[cell]).sum(1) > CAP, 0.3, 1)
    image[hit, :3] = np.clip(
        rgb[cell] * ((0.45 + 0.6 * lit) * openness)[:, None] + 0.2 * lit[:, None] ** 30, 0, 1
    )
    image[hit, 3] = 1
    return image.reshape(pixels, pixels, 4)


def _nearest_spheres(
    points: Float[np.ndarray, "cells 3"], radius: Float[np.ndarray, " cells"], pixels: int
) -> Int[np.ndarray, " pixels*pixels"]:
    """For each pixel the sphere in front, or -1."""
    # The depth is kept in an integer's upper half and the sphere's index in its lower half, so
    # that one maximum finds both.
    best = np.full(pixels * pixels, -1, np.int64)
    back = points[:, 2].min()
    span = np.ptp(points[:, 2]) + radius.max()
    order = np.argsort(-radius, kind="stable")
    while len(order):
        reach = min(int(radius[order[0]]) + 1, pixels)
        du, dv = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
        batch, order = np.split(order, [max(1, FRAGMENTS // len(du))])
        x, y, z = points[batch].T[:, :, None]
        u = np.rint(x).astype(int) + du
        v = np.rint(y).astype(int) + dv
        height = radius[batch, None] ** 2 - (u - x) ** 2 - (v - y) ** 2
        inside = (height > 0) & (u >= 0) & (u < pixels) & (v >= 0) & (v < pixels)
        rows = np.nonzero(inside)[0]
        depth = (z[rows, 0] + np.sqrt(height[inside]) - back) / span
        np.maximum.at(
            best, (v * pixels + u)[inside], (depth * 2**30).astype(np.int64) << 32 | batch[rows]
        )
    return np.where(best < 0, -1, best & 0xFFFFFFFF)
