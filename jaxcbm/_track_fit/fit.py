"""`fit_tracks`: checks the arguments, and runs the fit."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from tqdm import tqdm

from .._core.checks import require, require_choice, warn
from .._mechanics.potential import Potential
from .._storage.description import POTENTIALS
from .._tables.tracks import Tracks
from . import sisters
from .conclusions import result_of
from .families import Family, FreeForm, Named, Values, numbers_of, starts_of
from .held_out import predicted_moves
from .movie import Movie, movie_of
from .result import TrackFit
from .solve import OUTLIER, Estimate, solve
from .sweep import FINEST, Start, TrackProblem

FREE = "free"
LAWS = {name: law for name, law in POTENTIALS.items() if name not in ("Sum", "Tabulated")}
REACH = 2.0  # of a free curve, in diameters or in spacings, whichever is more
TOL = 0.001


def fit_tracks(
    tracks: Tracks,
    potential: Potential | str = "Cubic",
    params: Sequence[str] | Mapping[str, float | None] | None = None,
    *,
    by_type: bool = False,
    radius: float | str | None = None,
    cutoff: float | None = None,
    localization_error: float | Sequence[float] | None = None,
    drift: bool = True,
    tol: float = TOL,
    progress: bool = False,
) -> TrackFit:
    """Fits a pair force to tracked cells, along with their random motion and localisation error.

    Cells may appear, divide and vanish. It warns unless the fit converges.

    Args:
        tracks: from `read_tracks`.
        potential: "free" for a smooth curve of any shape, the name of a law in `cbm.potentials`, or
            a law whose values hold for the parameters that are not fitted. Default: "Cubic".
        params: the names of those to fit, or a dict of their starts, each in its own unit. By
            default the law's first.
        by_type: whether each pair of cell types gets a force of its own. Default: False.
        radius: of the cells, as a length, or "auto" for half the typical spacing in each frame. By
            default the tracks' own, unless at those sizes the cells hardly touch.
        cutoff: where a free curve ends, in diameters. By default 2, or two spacings if more.
        localization_error: its standard deviation, as a length, if it is known: one number, or one
            for x and y and one for z. By default it is estimated.
        drift: whether to take off the mean move of each frame, as of a stage or a whole embryo.
            Default: True.
        tol: the error per step of the predictions, in diameters. Default: 0.001.
        progress: whether to show the passes over the frames as it goes. Default: False.

    Returns:
        A `TrackFit`. Print it for the report.
    """
    require("tol", tol, above=0)
    movie, notes = movie_of(tracks, radius)
    family = _family(movie, potential, params, by_type, cutoff)
    for pair, met in zip(family.pairs or (), family.met, strict=False):
        if not met:
            notes.append(
                f"Cells of the types {' and '.join(pair)} never meet, so their force is made up"
            )
    for note in notes:
        warn(note)
    # Heun's method is of second order, and stable for steps up to 2.
    accuracy = min((tol / TOL) ** (1 / 3), 1.3)
    problem = TrackProblem(movie, family, drift, accuracy, np.zeros(len(movie.ts), int))
    start = _first_start(problem, localization_error)
    if not start.estimated[0] and localization_error is None:
        notes.append(
            "No cell is seen in three frames in a row, so localisation error cannot be told from "
            "motion. It is taken to be 0, and any there is makes the force too strong. Give "
            "localization_error="
        )
        warn(notes[-1])
    with tqdm(
        desc="fitting", bar_format="{desc}: {n} passes in {elapsed}{postfix}", disable=not progress
    ) as bar:

        def report(values: Values) -> None:
            if isinstance(family, Named):
                shown = zip(family.labels[:3], values, strict=False)
                bar.set_postfix_str(", ".join(f"{n} = {v:.4g}" for n, v in shown), refresh=False)
            bar.update()

        problem, estimate = _solved(problem, start, report)
    result = result_of(tracks, problem, estimate, predicted_moves(problem, estimate), notes)
    if not result.converged:
        warn(f"the fit to the tracks {result.verdict}")
    return result


def _solved(
    problem: TrackProblem, start: Start, report: Callable[[Values], None]
) -> tuple[TrackProblem, Estimate]:
    """Fits an extra push between newborn sisters only if it is significant. Otherwise it is left
    out, since their moves carry the most information on the pair force."""
    movie = problem.movie
    if sisters.newborn_count(movie) < 2 * sisters.FEWEST:
        return problem, solve(problem, start, report)

    pushed = problem._replace(family=sisters.WithSisters(movie, problem.family))
    first = start._replace(values=pushed.family.start)
    found = solve(pushed, first, report, lambda near: not sisters.stands_out(movie, near))
    if sisters.stands_out(movie, found):
        return pushed, found
    start = Start(found.values[:-2], found.variances, start.estimated, found.outlier)
    estimate = solve(problem, start, report)
    return problem, estimate._replace(history=found.history + estimate.history)


def _family(
    movie: Movie,
    potential: Potential | str,
    params: Sequence[str] | Mapping[str, float | None] | None,
    by_type: bool,
    cutoff: float | None,
) -> Family:
    if isinstance(potential, str):
        require_choice("potential", potential, [FREE, *LAWS])
        if potential == FREE:
            if params:
                raise ValueError("a free curve has no parameters to name, so leave params out")
            spacing = float(np.median(movie.spacing / (2 * np.median(movie.radii, 1))))
            reach = round(REACH * max(spacing, 1), 1) if cutoff is None else cutoff
            return FreeForm(movie, by_type, reach)
        potential = LAWS[potential]()
    if not isinstance(potential, Potential):
        raise TypeError(
            f'potential must be "free", a name or a law such as Cubic(), got {potential!r}'
        )
    if cutoff is not None:
        raise ValueError('cutoff is that of the potential "free". A named law has its own')
    return Named(movie, by_type, potential, starts_of(params or [*numbers_of(potential)][:1]))


def _first_start(problem: TrackProblem, known: float | Sequence[float] | None) -> Start:
    """With variances that assume no force. `known` is the localisation error, if it is given."""
    movie = problem.movie
    groups = problem.groups
    moves = np.diff(movie.positions, axis=0)
    followed = ~np.isnan(moves[..., :1])
    moves = np.nan_to_num(moves)
    if problem.drift:
        moves -= (
            followed * moves.sum(1, keepdims=True) / np.maximum(followed.sum(1, keepdims=True), 1)
        )
    lengths = np.linalg.norm(moves, axis=2, keepdims=True)
    longest = max(OUTLIER * np.quantile(lengths[followed], 0.75), FINEST * movie.diameter)
    moves *= longest / np.maximum(lengths, longest)
    twice = (followed[1:] & followed[:-1]).sum()
    lagged = (moves[1:] * moves[:-1]).sum((0, 1)) / max(twice, 1)
    errors = np.maximum(-(groups @ lagged) / groups.sum(1), 0)
    if known is not None:
        for value in np.ravel(known):
            require("localization_error", value, at_least=0)
        if np.size(known) not in (1, len(groups)):
            raise ValueError(f"localization_error takes one number, or two in 3D, got {known}")
        errors = np.broadcast_to(np.square(known), len(groups)).astype(float)
    square = (moves**2).sum() / followed.sum()
    motion = max(square - 2 * (errors @ groups).sum(), 0) / moves.shape[2]
    estimated = np.append(np.full(len(groups), known is None and twice > 0), True)
    outlier = OUTLIER * max(np.sqrt(square), longest / OUTLIER)
    return Start(problem.family.start, np.append(errors, motion), estimated, outlier)
