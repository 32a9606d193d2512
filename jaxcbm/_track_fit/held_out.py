"""How much of the motion a fitted law predicts in frames that it was not fitted to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .flow import Bodies, Flow, ForceTables
from .solve import Estimate
from .sweep import TrackProblem

FOLDS = 5  # folds of successive frames, each of which is predicted from the others


class Moves(NamedTuple):
    """Of all cells that are seen in two frames in a row, without the drift."""

    observed: Float[np.ndarray, "moves d"]
    fitted: Float[np.ndarray, "moves d"]
    held_out: Float[np.ndarray, "moves d"]  # NaN if there are only two frames

    def explained(self, predicted: Float[np.ndarray, "moves d"]) -> float:
        return float(
            1 - ((self.observed - predicted) ** 2).sum() / max((self.observed**2).sum(), 1e-300)
        )


def predicted_moves(problem: TrackProblem, estimate: Estimate) -> Moves:
    """Each frame from the cells that are seen in the one before, and from nothing later.

    The fit that leaves out a fold is approximated by one Newton step from the fit to all frames.
    """
    movie = problem.movie
    intervals = len(movie.ts) - 1
    folds = np.arange(intervals) * min(FOLDS, intervals) // intervals
    equations = estimate.equations
    parts = []
    for fold in np.unique(folds):
        others = equations.values + equations.step(folds != fold).values
        tables = ForceTables.of(problem.family, [estimate.values, others], movie)
        flow = Flow(tables, np.arange(2), problem.accuracy)
        parts += [_moves(problem, flow, frame) for frame in np.flatnonzero(folds == fold).tolist()]
    observed, fitted, held_out = np.moveaxis(np.concatenate(parts), 2, 0)
    return Moves(observed, fitted, held_out * (1 if len(folds) > 1 else np.nan))


def _moves(problem: TrackProblem, flow: Flow, frame: int) -> Float[np.ndarray, "moves d 3"]:
    movie = problem.movie
    seen = movie.seen(frame)
    x, target = movie.positions[frame : frame + 2, seen]
    followed = ~np.isnan(target[:, 0])
    if followed.sum() < 2:
        return np.zeros((0, x.shape[1], 3))
    n = len(x)
    bodies = Bodies(
        movie.radii[frame, seen],
        movie.kind[seen],
        movie.litter(frame, np.flatnonzero(seen)),
        ~movie.fixed[seen],
        np.zeros(n, int),
        np.zeros(n, bool),
        np.arange(n),
        np.zeros_like(x),
    )
    dt = movie.ts[frame + 1] - movie.ts[frame]
    ends, _ = flow(bodies, x[..., None].repeat(2, 2), np.zeros(2), dt, bodies.radius / 2)
    moves = (np.concatenate([target[..., None], ends], 2) - x[..., None])[followed]
    return moves - moves.mean(0) if problem.drift else moves
