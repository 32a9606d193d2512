"""From an `Estimate` to a `TrackFit`: its intervals, its bands, and notes of caution."""

import math
from collections.abc import Sequence

import numpy as np

from .._core.population.cells import Cells
from .._tables.tracks import Tracks
from .blocks import FEWEST
from .families import SECANT, Family, ForceCurve, Named
from .held_out import Moves
from .movie import Movie
from .result import ERRORS, TrackFit
from .sisters import WithSisters, extra_move
from .solve import Estimate
from .sweep import TrackProblem

POINTS = 121  # of a curve
WORSE = 1.03  # a law is a misfit if its squared residuals are this many times those of no force
INTEGRATION = 0.005  # the share by which steps at the default tolerance may shift a parameter
LITTLE = 0.2  # a fit that explains a smaller share of the held-out moves gets a note
PERSISTENT = 4  # the moves' autocorrelation gets a note above so many standard errors


def result_of(
    tracks: Tracks, problem: TrackProblem, estimate: Estimate, moves: Moves, notes: list[str]
) -> TrackFit:
    from scipy import stats

    movie = problem.movie
    family = problem.family.pair_force
    p = len(estimate.values)
    own = len(family.start)
    is_worse = estimate.sums.square > WORSE * estimate.sums.square_at_rest
    status = "misfit" if estimate.status == "converged" and is_worse else estimate.status
    is_sound = status == "converged" and len(estimate.sums.terms) >= 2 * FEWEST
    errors = _standard_errors(problem, estimate) * (1 if is_sound else np.nan)
    quantile = float(stats.t.ppf(0.975, estimate.equations.freedom))
    unknowns = np.append(estimate.values, estimate.variances)
    lowest = np.append(family.lowest(), np.zeros(len(unknowns) - own))
    ends = np.stack(
        [np.maximum(unknowns - quantile * errors, lowest), unknowns + quantile * errors], 1
    )
    names = family.labels if isinstance(family, Named) else []
    intervals = dict(zip(names, ends, strict=False))
    intervals["noise"] = ends[-1] / (2 * movie.interval)
    intervals |= dict(zip(ERRORS, np.sqrt(ends[p:-1]), strict=False))
    by_axis = np.zeros(tracks.positions.shape[2])
    by_axis[movie.axes] = np.sqrt(estimate.variances[:-1] @ problem.groups)
    held_out = moves.explained(moves.held_out)
    return TrackFit(
        potential=family.potential(estimate.values[:own]),
        params=dict(zip(names, estimate.values.tolist(), strict=False)),
        stderr=dict(zip(names, errors.tolist(), strict=False)),
        noise=float(estimate.variances[-1] / (2 * movie.interval)),
        localization_error=tuple(by_axis.tolist()),
        intervals={name: (float(low), float(high)) for name, (low, high) in intervals.items()},
        curves=_curves(family, estimate, quantile * np.where(np.isfinite(errors[:own]), 1, np.nan)),
        explained=moves.explained(moves.fitted),
        held_out=held_out,
        observed=moves.observed,
        predicted=moves.held_out if math.isfinite(held_out) else moves.fitted,
        counted=len(estimate.sums.terms),
        status=status,
        confounded=tuple(
            tuple(name for name, share in zip(names, direction, strict=False) if share**2 > 0.01)
            for direction in estimate.step.blind
            if (direction[: len(names)] ** 2 > 0.01).any()
        ),
        history=np.array(estimate.history),
        notes=(*notes, *_doubts(problem, estimate, held_out)),
        cells=_first_cells(tracks, movie),
        duration=float(np.ptp(movie.ts)),
        units=tracks.units,
    )


def _standard_errors(problem: TrackProblem, estimate: Estimate) -> np.ndarray:
    """Of the parameters and then the variances. They are infinite where the data say nothing."""
    family = problem.family.pair_force
    p = len(estimate.values)
    own = len(family.start)
    errors = np.sqrt(np.maximum(np.diag(estimate.covariance), 0))
    # On data without noise, the error of the time integration is the main one.
    stepping = INTEGRATION * problem.accuracy**2 * family.sizes(estimate.values[:own])
    errors[:own] = np.hypot(errors[:own], stepping)
    errors[:p][(estimate.step.blind**2).sum(0) > 0.01] = np.inf
    errors[:own][~np.repeat(family.met, own // family.curves)] = np.inf
    if _persists(problem, estimate):
        errors[p:-1] = np.nan
    return errors


def _curves(family: Family, estimate: Estimate, quantiles: np.ndarray) -> tuple[ForceCurve, ...]:
    """`quantiles` is NaN for a parameter without an error, and then its curve has no band."""
    p = len(quantiles)
    values = estimate.values[:p]
    cutoff = family.cutoff(values)
    r = np.linspace(min(family.closest, 0.9 * cutoff), cutoff, POINTS)
    forces = family.forces(values, r)
    secants = SECANT * family.sizes(values)
    slopes = np.array([family.forces(values + move, r) - forces for move in np.diag(secants)])
    slopes /= secants[:, None, None]
    variances = np.einsum("pcr,pq,qcr->cr", slopes, estimate.covariance[:p, :p], slopes)
    widths = (
        np.sqrt(np.maximum(variances, 0)) * quantiles.reshape(family.curves, -1).max(1)[:, None]
    )
    pairs: Sequence[tuple[str, str] | None] = [None] if family.pairs is None else family.pairs
    each = zip(pairs, forces, widths, strict=True)
    return tuple(ForceCurve(pair, r, g, g - width, g + width) for pair, g, width in each)


def _persists(problem: TrackProblem, estimate: Estimate) -> bool:
    """Whether successive moves are clearly more correlated than the model predicts."""
    sums = estimate.sums
    p = len(estimate.values)
    lagged = sums.terms[:, p:-1].sum()
    spread = np.sqrt(estimate.equations.scatter[p:-1, p:-1].sum())
    is_noisy = sums.square > (0.01 * problem.movie.diameter) ** 2
    return bool(
        is_noisy and lagged > max(PERSISTENT * spread, 0.05 * sums.square * len(sums.terms))
    )


def _doubts(problem: TrackProblem, estimate: Estimate, held_out: float) -> list[str]:
    doubts = []
    if len(estimate.sums.terms) < 2 * FEWEST:
        doubts.append("So few moves give no intervals")
    if _persists(problem, estimate):
        doubts.append(
            "Cells keep their direction from frame to frame, as crawling cells do and the model's "
            "random motion does not. That hides the localisation error, so it comes out too small, "
            "and the force is an effective one"
        )

    law = problem.family.pair_force
    if isinstance(law, Named) and law.fits_a_jump(estimate.values[: len(law.start)]):
        doubts.append(
            "This law jumps at its cutoff, so the cutoff's fit may depend on its start, and its "
            "interval is too narrow"
        )
    if isinstance(problem.family, WithSisters):
        move = extra_move(problem.movie, estimate)
        doubts.append(
            f"In their first frame, sisters move by {move:.2g} diameters otherwise than the pair "
            "force has it, as where a spindle still pushes. That is fitted apart: it is in the "
            "shares explained, but not in the curve or the scenario"
        )
    if held_out < LITTLE:
        doubts.append(
            "Most of this motion is not explained by pair forces between the tracked cells"
        )
    if problem.steps.mean() > 40:
        doubts.append(
            "At this stiffness most contacts relax long before the next frame, so the result rests "
            "on the slowest motions. Frames that follow each other more closely would tell more"
        )
    return doubts


def _first_cells(tracks: Tracks, movie: Movie) -> Cells:
    seen = np.flatnonzero(movie.seen(0))
    names = movie.type_names
    is_numbered = all(map(str.isdecimal, names))
    types = np.array(
        list(map(int, names)) if is_numbered else names, None if is_numbered else object
    )
    return Cells(
        np.asarray(tracks.positions)[0, seen],
        movie.radii[0, seen],
        types[movie.kind[seen]],
        movie.fixed[seen],
        type_names=() if is_numbered else names,
    )
