"""One pass over the frames, which gives the equations that the fitted values must meet.

The model is dx = F(x)·dt + √(2D)·dW, and a cell is seen at y = x + σ·ε. Each frame is predicted
from the one before, which leaves the residuals r = y′ − Φ(y). A Gaussian likelihood of those has
the score Σ Zᵀr, where Z is the Jacobian of Φ in the parameters. Localisation error biases that
score in three ways, and each is corrected:

1. The error in y moves both Z and r. A cell that is seen too close to another seems to be pushed,
   and is then seen to move back, so the force comes out far too strong. So Z is not taken at y, but
   where the earlier frames put the cell (the guide), which is an instrumental variable for y.
2. Where earlier frames say too little, as of a newborn cell, the guide does depend on y. The bias
   from that is estimated by adding a simulated error to the guide (the shake), and is subtracted.
3. A force is nonlinear, so errors and random motion change its mean. The same step is therefore
   simulated with both, and the mean residual of that is taken off. The simulation is made twice
   with opposite noise (antithetic variates), so that nearly all its own noise cancels.

The simulation also gives σ and D. It must leave residuals as large as the data's, and as
anticorrelated from one frame to the next, which only localisation error causes.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .census import Census, Passage
from .families import SECANT, Family, Values
from .flow import POOL, Flow, ForceTables, Lanes, normal_pool
from .movie import Indices, Mask, Movie, Points

# The localisation error's variance for each group of axes, and then the random motion's within one
# typical frame, 2·D·Δt. All are squared lengths.
Variances: TypeAlias = Float[np.ndarray, " variances"]
Moves: TypeAlias = Float[np.ndarray, "cells d *more"]

NEAR = 1.5  # diameters: a move this near to a `Passage`'s changes or doubts is not fitted
CLEAR = 2.4  # and one that is nearer than this to a stray cell counts for less
JOLT = 0.1  # diameters by which a cell near a change may be off afterwards
FORGETTING = 0.1  # extra process noise per frame, as a share of the localisation error's variance
TRUSTED = 8  # the guide takes half of y where its variance is so many times that of y
FINEST = 0.003  # diameters: no variance is varied by less than the square of this
UNKNOWN = 1e30  # the variance of a cell's position before it is seen


class TrackProblem(NamedTuple):
    movie: Movie
    family: Family
    drift: bool
    accuracy: float
    steps: Int[np.ndarray, " frames"]  # of the last pass, for each frame

    @property
    def groups(self) -> Bool[np.ndarray, "groups d"]:
        """The axes that share a localisation error. A microscope's z has its own."""
        z = self.movie.axes == 2
        return np.array([group for group in (~z, z) if group.any()])


class Start(NamedTuple):
    """Of a pass over the frames."""

    values: Values
    variances: Variances
    estimated: Bool[np.ndarray, " variances"]  # the others are held
    outlier: float  # a residual that is longer counts as if it had this length


class Sums(NamedTuple):
    """The equations: one for each parameter, and then one for each of the `Variances`.

    Attributes:
        terms: what each move adds to each equation. They add up to 0 at the solution.
        slopes: how each frame's sum falls as the unknowns rise.
        products: each frame's ZᵀZ.
        weights: the squares of each move's Z.
        places: each move's frame and position.
        square: the mean of a residual's squared length, with outliers clipped.
        square_at_rest: the same if no cell were predicted to move.
    """

    terms: Float[np.ndarray, "moves equations"]
    slopes: Float[np.ndarray, "frames equations unknowns"]
    products: Float[np.ndarray, "frames parameters parameters"]
    weights: Float[np.ndarray, "moves parameters"]
    places: Float[np.ndarray, "moves 1+d"]
    square: float
    square_at_rest: float


class _Ends(NamedTuple):
    """Where the lanes end. The last axis of the first three runs over the laws."""

    from_data: Lanes
    from_guide: Lanes
    from_shaken: Lanes
    expected: Points  # from the best estimate of the true positions
    # From there too, with each localisation error and each random motion that is tried. The last
    # axis has the noise and its mirror image.
    blurred: Float[np.ndarray, "cells d tried 2"]
    wandered: Float[np.ndarray, "cells d 2 2"]


class _FrameStart(NamedTuple):
    data: Points  # with the guide in the gaps
    guide: Points
    best: Points
    gain: Float[np.ndarray, " cells"]  # the share of this frame in the best estimate
    lean: Float[np.ndarray, " cells"]  # and in the guide
    seen: Mask


class Sweep:
    def __init__(self, problem: TrackProblem, start: Start) -> None:
        values, variances, _, self._outlier = start
        movie = problem.movie
        self._problem = problem
        self._movie = movie
        self._secants = SECANT * problem.family.sizes(values)
        laws = [values, *(values + np.diag(self._secants))]
        tables = ForceTables.of(problem.family, laws, movie)
        groups = problem.groups
        of_lanes = np.append(np.tile(np.arange(len(laws)), 3), np.zeros(2 * len(groups) + 7, int))
        self._flow = Flow(tables, of_lanes, problem.accuracy)

        # The variances are tried as they are, and each a little larger.
        self._finest = (FINEST * movie.diameter) ** 2
        self._rise = 0.1 * variances.mean() + self._finest
        self._tried = variances + self._rise * np.eye(len(variances) + 1, len(variances), -1)
        self._errors = np.sqrt(self._tried[:, :-1] @ groups).T  # by axis, for each that is tried
        self._shake = np.maximum(self._errors[:, 0], np.sqrt(self._finest))
        self._error_variance = float(np.mean(self._errors[:, 0] ** 2))

        # What the frames so far say of each track.
        _, tracks, d = movie.positions.shape
        self._predicted = np.zeros((tracks, d))
        self._variance = np.full(tracks, UNKNOWN)
        self._slope = np.zeros((tracks, d, len(values)))  # of the prediction, in the parameters
        self._residual = np.zeros((tracks, d))  # of its last move, or 0 if that did not count
        self._simulated = np.zeros((tracks, d, len(self._tried), 2))
        self._squares = np.zeros(2)  # as for `Sums`
        self._trust = 0.0

    def run(self) -> Sums:
        census = Census(self._movie)
        frames = [self._passed(census, k) for k in range(len(self._movie.ts) - 1)]
        terms, slopes, products, weights, places = zip(*frames, strict=True)
        return Sums(
            np.concatenate(terms),
            np.array(slopes),
            np.array(products),
            np.concatenate(weights),
            np.concatenate(places),
            *(self._squares / max(self._trust, 1e-300)),
        )

    def _passed(self, census: Census, frame: int) -> tuple[np.ndarray, ...]:
        movie = self._movie
        start = self._start(frame, census.present)
        passage = census.passage(frame, start.best)
        start = _FrameStart(*(values[passage.bodies.source] for values in start))
        ends = self._ends(frame, passage, start)

        target = movie.positions[frame + 1, passage.after]
        followed = start.seen & ~np.isnan(target[:, 0]) & (passage.before == passage.after)
        # Distances are from the guide, so that the choice of moves does not depend on their noise.
        size = max(movie.diameter, movie.spacing[frame])
        changes, doubts, strays = (
            _distances(start.guide, places) / size
            for places in (passage.changes, passage.doubts, passage.strays)
        )
        # Unseen cells beyond a cut edge of the image count as strays, 0.3 diameters outside it.
        edge = np.abs(start.guide[:, None] - movie.cuts).min((1, 2), initial=np.inf)
        strays = np.minimum(strays, edge / size + 0.3)
        doubts = np.minimum(doubts, strays)
        jolted = changes < NEAR
        counts = followed & ~jolted & (doubts > NEAR)
        counts &= counts.sum() > self._problem.drift
        # What an unseen cell really does also reaches the neighbours of its neighbours.
        trust = np.clip((strays[counts] - NEAR) / (CLEAR - NEAR), 0, 1) ** 2
        sums = self._equations(frame, passage.before, counts, trust, start, ends)

        drift = np.zeros(target.shape[1])
        if self._problem.drift and followed.any():
            drift = (target - ends.expected)[followed].mean(0)
        predicted = ends.expected + drift
        self._remember(frame, passage, start, ends, predicted, jolted)
        census.advance(frame + 1, passage, predicted)
        return sums

    def _start(self, frame: int, tracks: Indices) -> _FrameStart:
        """A Kalman filter with one variance for each cell. It need not be the best one, since it
        only steers Z and the simulation."""
        y = self._movie.positions[frame, tracks]
        seen = ~np.isnan(y[:, 0])
        predicted = self._predicted[tracks]
        data = np.where(seen[:, None], y, predicted)
        ratio = self._error_variance / self._variance[tracks]
        gain = seen / (1 + ratio)
        lean = seen / (1 + (TRUSTED * ratio) ** 2)
        guide, best = (data + (1 - share[:, None]) * (predicted - data) for share in (lean, gain))
        return _FrameStart(data, guide, best, gain, lean, seen)

    def _noise(self, frame: int, tracks: Indices, purpose: int = 0) -> Points:
        draws = normal_pool()[(tracks + 15_485_863 * frame + 32_452_843 * purpose + 1) % POOL]
        return draws[:, : self._movie.positions.shape[2]]

    def _ends(self, frame: int, passage: Passage, start: _FrameStart) -> _Ends:
        movie = self._movie
        tracks = passage.before
        n, d = start.data.shape
        laws = len(self._secants) + 1
        # Another law would also have put the cells elsewhere by now.
        shifts = np.zeros((n, d, laws))
        shifts[..., 1:] = (1 - start.gain[:, None, None]) * self._slope[tracks] * self._secants
        guides = start.guide[..., None] + shifts
        shake = np.sqrt(start.lean)[:, None] * self._shake * self._noise(frame, tracks, 1)
        errors = (start.seen[:, None] * self._noise(frame, tracks))[..., None] * self._errors[
            :, :-1
        ]
        parts = [
            start.data[..., None] + shifts * ~start.seen[:, None, None],
            guides,
            guides + shake[..., None],
            start.best[..., None],
            start.best[..., None] + _mirrored(errors).reshape(n, d, 2 * errors.shape[2]),
            start.best[..., None].repeat(4, 2),
        ]
        lanes = np.concatenate(parts, 2)
        if n:
            diffusion = np.zeros(lanes.shape[2])
            diffusion[-4:] = _mirrored(self._tried[[0, -1], -1]).ravel() / (2 * movie.interval)
            dt = movie.ts[frame + 1] - movie.ts[frame]
            expected = 3 * np.sqrt(2 * diffusion.max() * dt) + 2 * _lengths(passage.bodies.offset)
            steps = self._problem.steps
            lanes, steps[frame] = self._flow(
                passage.bodies, lanes, diffusion, dt, expected, steps[frame]
            )
        data, guide, shaken, best, blurred, wandered = np.split(
            lanes, np.cumsum([part.shape[2] for part in parts[:-1]]), 2
        )
        pairs = (part.reshape(n, d, part.shape[2] // 2, 2) for part in (blurred, wandered))
        return _Ends(data, guide, shaken, best[..., 0], *pairs)

    def _equations(
        self,
        frame: int,
        all_tracks: Indices,
        counts: Mask,
        trust: Float[np.ndarray, " moves"],
        start: _FrameStart,
        all_ends: _Ends,
    ) -> tuple[np.ndarray, ...]:
        tracks = all_tracks[counts]
        ends = _Ends(*(values[counts] for values in all_ends))
        groups = self._problem.groups
        target = self._movie.positions[frame + 1, tracks]
        residual, weight = self._cut_back(target - ends.from_data[..., 0])
        simulated = self._simulated_residuals(frame, tracks, ends)
        z, shaken_z, response = (
            self._centred((lanes[..., 1:] - lanes[..., :1]) / self._secants)
            for lanes in (ends.from_guide, ends.from_shaken, ends.from_data)
        )
        # What the shake does to Z and to the prediction, and so to the score, by axis.
        shift = shaken_z - z
        z_change = weight[:, None, None] * shift
        end_change = self._centred(ends.from_shaken[..., 0] - ends.from_guide[..., 0])
        shares = self._errors**2 / self._shake[:, None] ** 2
        leaning = np.einsum("ndp,nd,dt->npt", z_change, end_change, shares)
        scores = np.einsum("ndp,ndt->npt", z, residual[..., None] - simulated.mean(3)) + leaning

        lagged = (residual * self._residual[tracks])[..., None]
        lagged = lagged - (simulated * self._simulated[tracks]).mean(3)
        squares = (residual**2).sum(1)[:, None] - (simulated**2).mean(3).sum(1)
        terms = np.concatenate(
            [scores, np.einsum("gd,ndt->ngt", groups, lagged), squares[:, None]], 1
        )

        terms *= trust[:, None, None]
        z *= trust[:, None, None]

        sums = terms.sum(0)
        by_variances = (sums[:, :1] - sums[:, 1:]) / self._rise
        by_parameters = np.einsum("n,ndp,ndq->pq", weight, z, response)
        by_parameters -= np.einsum("n,ndp,d,ndq->pq", trust, z_change, shares[:, 0], shift)
        damping = by_variances[-1, -1] / max(trust.sum() * z.shape[1], 1e-300)
        previous = trust[:, None] * self._residual[tracks]
        moments = self._moments_by_parameters(response, previous, float(np.clip(damping, 0.05, 1)))
        slopes = np.hstack([np.vstack([by_parameters, moments]), by_variances])

        at_rest = self._cut_back(target - start.data[counts])[0]
        self._squares += [trust @ (moves**2).sum(1) for moves in (residual, at_rest)]
        self._trust += trust.sum()
        self._residual[:] = 0
        self._simulated[:] = 0
        self._residual[tracks] = residual
        self._simulated[tracks] = simulated
        places = np.column_stack([np.full(len(tracks), frame), start.guide[counts]])
        return terms[..., 0], slopes, np.einsum("ndp,ndq->pq", z, z), (z**2).sum(1), places

    def _simulated_residuals(
        self, frame: int, tracks: Indices, ends: _Ends
    ) -> Float[np.ndarray, "cells d tried 2"]:
        """For the variances as they are, and with each one raised."""
        raised = len(self._tried) - 1
        true_ends = ends.wandered[:, :, [0] * raised + [1]]
        seen_ends = true_ends + _mirrored(self._noise(frame + 1, tracks)[..., None] * self._errors)
        return self._cut_back(seen_ends - ends.blurred[:, :, [*range(raised), 0]])[0]

    def _moments_by_parameters(
        self, response: Moves, previous: Points, damping: float
    ) -> Float[np.ndarray, "variances parameters"]:
        """The Jacobian of the variances' equations in the parameters.

        A stiffer tissue undoes more of the last frame's noise, and damps random motion more. The
        simulation covers that for localisation error, so this estimates the part of random motion.
        It is rough, but only affects the fit's errors and not its result. `damping` is the share
        of the random motion's variance that is left by the end of a frame.
        """
        motion = self._tried[0, -1]
        share = damping * motion / (self._error_variance + damping * motion + self._finest)
        lagged = share * np.einsum("gd,ndp,nd->gp", self._problem.groups, response, previous)
        return np.vstack([lagged, lagged.sum(0) / damping])

    def _centred(self, moves: Moves) -> Moves:
        return moves - moves.mean(0) if self._problem.drift and len(moves) else moves

    def _cut_back(self, moves: Moves) -> tuple[Moves, np.ndarray]:
        """Subtracts the drift and clips outliers. Also returns the factor that clipped each."""
        moves = self._centred(moves)
        weight = self._outlier / np.maximum(_lengths(moves), self._outlier)
        return self._centred(moves * weight[:, None]), weight

    def _remember(
        self, frame: int, passage: Passage, start: _FrameStart, ends: _Ends, x: Points, jolted: Mask
    ) -> None:
        movie = self._movie
        tracks = passage.after
        frames = (movie.ts[frame + 1] - movie.ts[frame]) / movie.interval
        # gain · σ² is (1 − gain) times the variance before, but holds for an unknown one too.
        left = np.where(
            start.seen, start.gain * self._error_variance, self._variance[passage.before]
        )
        variance = left + frames * self._tried[0, -1] + FORGETTING * self._error_variance
        variance += self._finest + jolted * (JOLT * movie.diameter) ** 2
        is_new = (passage.before != tracks) | passage.bodies.offset.any(1)
        self._variance[tracks] = np.where(is_new, UNKNOWN, variance)
        self._predicted[tracks] = x
        slope = (ends.from_guide[..., 1:] - ends.from_guide[..., :1]) / self._secants
        self._slope[tracks] = slope


def _mirrored(noise: np.ndarray) -> np.ndarray:
    return np.stack([noise, -noise], -1)


def _lengths(moves: Moves) -> np.ndarray:
    return np.sqrt((moves**2).sum(1))


def _distances(x: Points, places: Points) -> Float[np.ndarray, " cells"]:
    """To the nearest of the places."""
    from scipy.spatial import KDTree

    if not len(places) or not len(x):
        return np.full(len(x), np.inf)
    return np.asarray(KDTree(places).query(x)[0])
