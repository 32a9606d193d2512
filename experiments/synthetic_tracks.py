"""Tracks of a growing tissue as a tracker would give them, made without jaxcbm's engine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

MU = 5.7


def cubic(r: np.ndarray, unlike: np.ndarray | bool = False) -> np.ndarray:
    return MU * np.minimum(r - 1.5, 0) ** 2 * (r - 1)


class Movie(NamedTuple):
    """In diameters and hours."""

    cells: int = 100
    dimension: int = 2
    frames: int = 100
    interval: float = 0.2
    cycle: float = 12.0  # divisions come at random, at the rate that doubles in this time
    noise: float = 0.005  # D
    error: float | tuple[float, ...] = 0.05  # of localisation
    missed: float = 0.03  # the share of spots that are not detected
    lost: float = (
        0.002  # the chance per frame that a cell is not seen for 10 frames, nor known again
    )
    lost_for: int = 10
    deaths: float = 0.0  # the chance per frame that a cell dies and is removed
    drift: float = 0.05  # of the stage, per frame
    spacing: float = 0.95  # of the first cells
    types: int = 1
    force: Callable[[np.ndarray, np.ndarray], np.ndarray] = cubic


def _first_cells(movie: Movie, random: np.random.Generator) -> np.ndarray:
    d = movie.dimension
    basis = [[1, 0, 0], [1 / 2, 3**0.5 / 2, 0], [1 / 2, 3**0.5 / 6, (2 / 3) ** 0.5]]
    half = int(movie.cells ** (1 / d)) + 1
    sites = (np.indices((2 * half + 1,) * d).reshape(d, -1).T - half) @ np.array(basis)[:d, :d]
    nearest = sites[np.argsort(np.linalg.norm(sites, axis=1), kind="stable")[: movie.cells]]
    return movie.spacing * nearest + 0.03 * random.normal(size=nearest.shape)


def _velocity(movie: Movie, x: np.ndarray, types: np.ndarray) -> np.ndarray:
    a, b = KDTree(x).query_pairs(1.5, output_type="ndarray").T
    apart = x[b] - x[a]
    r = np.linalg.norm(apart, axis=1)
    pulls = apart.T * (movie.force(r, types[a] != types[b]) / r)
    return np.array([np.bincount(a, p, len(x)) - np.bincount(b, p, len(x)) for p in pulls]).T


def film(movie: Movie, seed: int, dt: float = 0.02) -> dict[str, np.ndarray]:
    """A table with a row for each spot. Heun's method takes steps of about `dt`."""
    random = np.random.default_rng(seed)
    x = _first_cells(movie, random)
    d = movie.dimension
    track = np.arange(len(x))
    parent = np.full(len(x), -1)
    types = random.integers(movie.types, size=len(x))
    hidden_until = np.zeros(len(x), int)
    next_track = len(x)
    steps = int(np.ceil(movie.interval / dt))
    dt = movie.interval / steps
    stage = np.zeros(d)
    rows = []
    for frame in range(movie.frames):
        for k in np.flatnonzero(random.random(len(x)) < movie.lost * (frame > 0)):
            hidden_until[k] = frame + movie.lost_for
            track[k] = next_track
            parent[k] = -1
            next_track += 1
        seen = (hidden_until <= frame) & (random.random(len(x)) >= movie.missed)
        spots = x + stage + np.array(movie.error) * random.normal(size=x.shape)
        time = np.full(len(x), frame * movie.interval)
        rows.append(np.column_stack([spots, time, track, parent, types])[seen])
        stage += movie.drift * random.normal(size=d)
        stays = random.random(len(x)) >= movie.deaths
        x, track, parent, types, hidden_until = (
            values[stays] for values in (x, track, parent, types, hidden_until)
        )
        for _ in range(steps):
            for k in np.flatnonzero(random.random(len(x)) < np.log(2) / movie.cycle * dt):
                way = random.normal(size=d)
                way *= 0.15 / np.linalg.norm(way)
                x = np.vstack([x, x[k] + way])
                x[k] -= way
                parent[k] = track[k]
                track[k] = next_track
                track = np.append(track, next_track + 1)
                parent, types, hidden_until = (
                    np.append(a, a[k]) for a in (parent, types, hidden_until)
                )
                next_track += 2
            kick = np.sqrt(2 * movie.noise * dt) * random.normal(size=x.shape)
            first = _velocity(movie, x, types)
            x = x + dt / 2 * (first + _velocity(movie, x + dt * first + kick, types)) + kick
    names = [*"xyz"[:d], "time", "track_id", "parent_track_id", "type"]
    return dict(zip(names, np.concatenate(rows).T, strict=True))
