"""Initial positions, as NumPy arrays of shape (N, d)."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ._core.checks import require, require_count, require_finite

__all__ = ["ball", "close_packed", "honeycomb", "line", "random", "shell", "square"]


def line(n: int, *, spacing: float = 1.0, dimension: int = 1) -> Float[np.ndarray, "cells d"]:
    """Cells along the first axis, from the origin.

    Args:
        n: the number of cells.
        spacing: the distance between neighbours, as a length. Default: 1.
        dimension: 1, 2 or 3. Default: 1.

    Returns:
        Positions, as lengths, of shape (cells, dimension).
    """
    _require_dimension(dimension)
    return np.pad(square(n, spacing=spacing), ((0, 0), (0, dimension - 1)))


def square(*counts: int, spacing: float = 1.0) -> Float[np.ndarray, "cells d"]:
    """A Cartesian lattice, with the last axis running fastest.

    Args:
        counts: the number of cells along each of one to three axes.
        spacing: the distance between neighbours, as a length. Default: 1.

    Returns:
        Positions, as lengths, of shape (cells, dimension).
    """
    require("spacing", spacing, above=0)
    _require_dimension(len(counts))
    for count in counts:
        require_count("a lattice's count", count, 0)
    return spacing * np.indices(counts, float).reshape(len(counts), -1).T


def honeycomb(
    nx: int, ny: int | None = None, *, spacing: float = 1.0
) -> Float[np.ndarray, "cells d"]:
    """Rows of cells in 2D, each cell touching six others.

    Args:
        nx: the number of cells in a row.
        ny: the number of rows. By default nx.
        spacing: the distance between neighbours, as a length. Default: 1.

    Returns:
        Positions, as lengths, of shape (cells, dimension).
    """
    require("spacing", spacing, above=0)
    i, j = square(nx, nx if ny is None else ny).T
    return spacing * np.stack([i + j % 2 / 2, np.sqrt(3) / 2 * j], 1)


def close_packed(
    nx: int, ny: int | None = None, nz: int | None = None, *, spacing: float = 1.0
) -> Float[np.ndarray, "cells d"]:
    """A hexagonal close packing in 3D, each cell touching twelve others.

    Args:
        nx: the number of cells along x.
        ny, nz: those along y and z. By default nx.
        spacing: the distance between neighbours, as a length. Default: 1.

    Returns:
        Positions, as lengths, of shape (cells, dimension).
    """
    require("spacing", spacing, above=0)
    i, j, k = square(nx, *(nx if n is None else n for n in (ny, nz))).T
    sites = [i + (j + k) % 2 / 2, np.sqrt(3) / 2 * (j + k % 2 / 3), np.sqrt(6) / 3 * k]
    return spacing * np.stack(sites, 1)


def ball(
    n: int, *, spacing: float = 1.0, dimension: int = 3, jitter: float = 0.0, seed: int = 0
) -> Float[np.ndarray, "cells d"]:
    """A round patch of the densest lattice: its sites nearest the origin, nearest first.

    Args:
        n: the number of cells.
        spacing: the distance between neighbours, as a length. Default: 1.
        dimension: 1, 2 or 3. Default: 3.
        jitter: the standard deviation of a random shift of each coordinate, in spacings.
            Default: 0.
        seed: of that shift. Default: 0.

    Returns:
        Positions, as lengths, of shape (cells, dimension).

    Example:
        >>> cbm.lattices.ball(100, spacing=16.0, dimension=2).shape
        (100, 2)
    """
    require_count("n", n, 0)
    require("spacing", spacing, above=0)
    require("jitter", jitter, at_least=0)
    _require_dimension(dimension)
    # A block with this many cells along each side contains the ball.
    side = int(1.4 * n ** (1 / dimension)) + 4
    densest: list[Callable[[int], Float[np.ndarray, "cells d"]]] = [line, honeycomb, close_packed]
    sites = densest[dimension - 1](side)
    sites -= sites[np.argmin(((sites - sites.mean(0)) ** 2).sum(1))]
    # Rounding keeps floating-point noise from deciding between sites at the same distance.
    sites = sites[np.argsort((sites**2).sum(1).round(6), kind="stable")[:n]]
    return spacing * (sites + jitter * np.random.default_rng(seed).standard_normal(sites.shape))


def shell(n: int, *, distance: float, dimension: int = 3) -> Float[np.ndarray, "cells d"]:
    """Cells spread evenly over a sphere round the origin, or in 2D over a circle.

    Args:
        n: the number of cells.
        distance: from the origin, as a length.
        dimension: 2 or 3. Default: 3.

    Returns:
        Positions, as lengths, of shape (cells, dimension).
    """
    require_count("n", n, 0)
    require("distance", distance, above=0)
    if dimension not in (2, 3):
        raise ValueError(f"a shell has 2 or 3 dimensions, got {dimension}")
    share = np.arange(0.5, n) / n
    if dimension == 2:
        return distance * np.stack([np.cos(2 * np.pi * share), np.sin(2 * np.pi * share)], 1)
    # Each cell lies a golden angle further round than the last, and an equal area lower.
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(n)
    height = 1 - 2 * share
    ring = np.sqrt(1 - height**2)
    return distance * np.stack([ring * np.cos(angle), ring * np.sin(angle), height], 1)


def random(
    n: int, *, lower: Sequence[float], upper: Sequence[float], seed: int | Sequence[int] = 0
) -> Float[np.ndarray, "cells d"]:
    """Cells at independent, uniform places in a box. They may overlap.

    Args:
        n: the number of cells.
        lower, upper: the box's corners, as lengths, each of shape (d,).
        seed: one whole number, or several. Default: 0.

    Returns:
        Positions, as lengths, of shape (cells, d).
    """
    require_count("n", n, 0)
    low, high = (np.asarray(corner, float) for corner in (lower, upper))
    require_finite("a box", np.append(low, high))
    if low.ndim != 1 or low.shape != high.shape or (low > high).any():
        raise ValueError(f"lower and upper must be the corners of a box, got {lower} and {upper}")
    _require_dimension(len(low))
    return np.random.default_rng(seed).uniform(low, high, (n, len(low)))


def _require_dimension(dimension: int) -> None:
    if dimension not in (1, 2, 3):
        raise ValueError(f"a lattice has 1, 2 or 3 dimensions, got {dimension}")
