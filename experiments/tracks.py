"""Fits of forces to tracks: how often the intervals hold the truth, and what real tracks give."""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import jaxcbm as cbm

from .common import RESULTS, print_table, timed
from .synthetic_tracks import MU, Movie, cubic, film

MOVIES = {
    "2D": Movie(),
    "3D": Movie(dimension=3, frames=60),
    "2D, little random motion": Movie(noise=0.0005),
    "2D, a frame every 0.5 h": Movie(interval=0.5, frames=30),
    "2D, lost for good": Movie(lost_for=10**6),
    "2D, deaths": Movie(deaths=0.002),
}
HATS = np.arange(0.5, 2.51, 0.25)  # the knots of the regression, in median spacings


def synthetic(movie: Movie, seed: int) -> cbm.Tracks:
    return cbm.read_tracks(film(movie, seed), radius=0.5)


def coverage(movies: dict[str, Movie], trials: int) -> None:
    rows = []
    for name, movie in movies.items():
        fits = [cbm.fit_tracks(synthetic(movie, 1000 + seed)) for seed in range(trials)]
        errors = np.array([fit.params["mu"] for fit in fits]) / MU - 1
        low, high = np.transpose([fit.intervals["mu"] for fit in fits])
        rows.append(
            [
                name,
                f"{errors.mean():+.1%} ± {errors.std(ddof=1):.1%}",
                f"{(np.abs(errors) < 0.05).sum()} of {trials}",
                f"{((low < MU) & (high > MU)).sum()} of {trials}",
                f"{np.mean([fit.noise for fit in fits]) / movie.noise - 1:+.0%}",
                f"{np.mean([fit.localization_error for fit in fits]) / movie.error - 1:+.0%}",
            ]
        )
        print(rows[-1], flush=True)
    header = ["Movie", "Error of μ", "Within 5%", "Covered", "Error of D", "of σ"]
    print_table(header, rows)


def free_curves(movies: dict[str, Movie], trials: int) -> None:
    rows = []
    for name, movie in movies.items():
        errors = []
        inside = []
        for seed in range(trials):
            (curve,) = cbm.fit_tracks(synthetic(movie, 1000 + seed), "free").curves
            truth = cubic(curve.r)
            errors.append(((curve.force - truth) ** 2).sum() / (truth**2).sum())
            inside.append(((curve.low <= truth) & (truth <= curve.high)).mean())
        rows.append(
            [name, f"{np.median(errors):.4f} ({max(errors):.4f})", f"{np.mean(inside):.0%}"]
        )
    print_table(["Movie", "Normalised squared error (worst)", "Of the truth within the band"], rows)


def regression(tracks: cbm.Tracks) -> float:
    """The held-out share for a linear regression of moves on hat functions of the pair distance,
    with the same five stretches of frames as `fit_tracks` has."""
    frames = []
    for x, target in zip(tracks.positions, tracks.positions[1:], strict=False):
        seen = ~np.isnan(x[:, 0])
        x, moves = x[seen], (target - x)[seen]
        spacing = np.median(KDTree(x).query(x, 2)[0][:, 1])
        apart = x[None] - x[:, None]
        r = np.linalg.norm(apart, axis=2) + 1e9 * np.eye(len(x))
        hats = np.stack([np.interp(r / spacing, HATS, hat) for hat in np.eye(len(HATS))[:-1]], -1)
        both = np.concatenate(
            [np.einsum("ijd,ijk->idk", apart / r[..., None], hats), moves[..., None]], 2
        )
        both = both[~np.isnan(moves[:, 0])]
        frames.append((both - both.mean(0)).reshape(-1, len(HATS)))
    rows = np.concatenate(frames)
    folds = np.repeat(np.arange(len(frames)) * 5 // len(frames), list(map(len, frames)))
    left = 0.0
    for fold in range(5):
        weights = np.linalg.lstsq(rows[folds != fold, :-1], rows[folds != fold, -1])[0]
        left += ((rows[folds == fold] @ np.append(weights, -1)) ** 2).sum()
    return 1 - left / (rows[:, -1] ** 2).sum()


def real(worm: Path, hela: Path, out: Path) -> None:
    warnings.simplefilter("ignore", cbm.SimulationWarning)
    cases = {
        "Worm, frames 40 to 80": (worm, "40:80"),
        "Worm, frames 80 to 130": (worm, "80:130"),
        "Worm, all": (worm, "all"),
        "HeLa": (hela, "all"),
    }
    rows = []
    for name, (path, frames) in cases.items():
        tracks = cbm.read_tracks(path, select={"frame" if path == worm else "t": frames})
        seconds, fit = timed(functools.partial(cbm.fit_tracks, tracks, "free"))
        print(name, fit, sep="\n")
        rows.append([name, f"{fit.held_out:.1%}", f"{regression(tracks):.1%}", f"{seconds:.0f} s"])
        if frames == "all":
            fit.plot().savefig(out / f"tracks-{path.stem}.png", dpi=80)
    print_table(["Tracks", "Held-out share", "The regression's", "Time"], rows)


def reading(out: Path) -> None:
    """A million spots, beside pandas's time to parse the same file."""
    random = np.random.default_rng(0)
    frame, track = np.indices((100, 10_000)).reshape(2, -1)
    spots = pd.DataFrame(100 * random.random((len(frame), 3)), columns=list("xyz")).round(4)
    spots.to_csv(out / "cells.csv", index=False)
    spots.assign(frame=frame, track_id=track, parent_track_id=-1).to_csv(
        out / "spots.csv", index=False
    )
    rows = []
    for reader, path in ((cbm.read_cells, out / "cells.csv"), (cbm.read_tracks, out / "spots.csv")):
        ours = timed(functools.partial(reader, path, radius=0.5))[0]
        theirs = timed(functools.partial(pd.read_csv, path))[0]
        rows.append([reader.__name__, f"{ours:.1f} s", f"{ours / theirs:.1f}"])
        path.unlink()
    print_table(["A million rows", "Time", "Times that of pandas"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coverage", action="store_true", help="fit μ to synthetic tracks")
    parser.add_argument("--free", action="store_true", help="fit a free curve to them")
    parser.add_argument("--movies", nargs="+", type=int, default=range(len(MOVIES)))
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--real", nargs=2, type=Path, metavar=("WORM", "HELA"))
    parser.add_argument("--reading", action="store_true", help="time a million rows")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    args.out.mkdir(exist_ok=True)
    movies = dict(list(MOVIES.items())[k] for k in args.movies)
    if args.coverage:
        coverage(movies, args.trials)
    if args.free:
        free_curves(movies, args.trials)
    if args.real:
        real(*args.real, args.out)
    if args.reading:
        reading(args.out)


if __name__ == "__main__":
    main()
