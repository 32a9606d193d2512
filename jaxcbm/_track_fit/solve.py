"""Solves a sweep's equations by Newton's method, and gives the errors of the solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .blocks import block_sums
from .families import Matrix, Values
from .sweep import FINEST, Start, Sums, Sweep, TrackProblem, Variances

MOST_PASSES = 40
SETTLED = 0.15  # standard errors: a step this short is the last
ROUGH = 0.6  # the same limit once the steps oscillate
NEAR = 2.0  # standard errors: after a step this short, `is_enough` may end the search
EXACT = 1e-3  # without noise, a step below this share of a parameter's size is the last
OUTLIER = 3.0  # residuals are clipped at so many times their RMS length
BLIND = 1e-7  # of the largest curvature: the data say nothing along a flatter direction
SMOOTHINGS = 10.0 ** np.arange(-8, 6, 0.125)  # penalty weights to try, relative to the data's


class NewtonStep(NamedTuple):
    """Newton's step from some of the frames.

    Attributes:
        values, wanted: the parameters' step after the family has limited it, and before.
        inverse: the parameters' covariance if the model held.
        gain: the matrix that maps the equations' sums to the changes of the unknowns.
        smoothing: the covariance of the error that a free curve's smoothness may cause.
        blind: the directions in the parameters of which the data say nothing.
    """

    values: Values
    variances: Variances
    wanted: Values
    inverse: Matrix
    gain: Float[np.ndarray, "unknowns equations"]
    smoothing: Matrix
    blind: Float[np.ndarray, "directions parameters"]


class Estimate(NamedTuple):
    values: Values
    variances: Variances
    covariance: Float[np.ndarray, "unknowns unknowns"]
    step: NewtonStep  # the last
    status: str
    history: list[float]
    sums: Sums
    equations: "Equations"
    outlier: float


class Equations:
    def __init__(self, problem: TrackProblem, sums: Sums, start: Start) -> None:
        self._family = problem.family
        self._sums = sums
        self.values, self._variances, self._estimated, _ = start
        blocks = block_sums(sums, problem.movie.diameter)
        self.freedom = len(blocks) - 1
        self.scatter = np.atleast_2d(np.cov(blocks.T)) * len(blocks)  # of the equations' sums

    def step(
        self, frames: Bool[np.ndarray, " frames"] | None = None, bounded: bool = True
    ) -> NewtonStep:
        """If `bounded`, a variance that would turn negative ends at 0, its equation unmet."""
        sums = self._sums
        frames = np.ones(len(sums.slopes), bool) if frames is None else frames
        totals = sums.terms[frames[sums.places[:, 0].astype(int)]].sum(0)
        slopes = sums.slopes[frames].sum(0)
        products = sums.products[frames].sum(0)
        p = len(self.values)
        free = self._estimated.copy()
        while True:
            to_zero = np.where(self._estimated & ~free, -self._variances, 0)
            step = self._solved(totals - slopes[:, p:] @ to_zero, slopes, products, free)
            negative = free & (self._variances + step.variances < 0)
            if not (bounded and negative.any()):
                return step._replace(variances=step.variances + to_zero)
            # The localisation errors go first, since the random motion follows from them.
            free[np.argmax(negative)] = False

    def _solved(
        self, totals: np.ndarray, slopes: np.ndarray, products: Matrix, free: np.ndarray
    ) -> NewtonStep:
        p = len(self.values)
        own = p + np.flatnonzero(free)
        # The variances are eliminated, which leaves equations in the parameters alone.
        to_variances = np.zeros((len(free), len(totals)))
        to_variances[np.ix_(free, own)] = np.linalg.pinv(slopes[np.ix_(own, own)])
        reduction = np.eye(p, len(totals)) - slopes[:p, p:] @ to_variances
        jacobian = reduction @ slopes[:, :p]

        # The equations' covariance is a multiple of ZᵀZ, which is far less noisy than the blocks.
        scales = np.sqrt(np.maximum(np.diag(products), 1e-300))
        if self._family.penalties():
            scales = np.full(p, scales.max())
        inverse = np.linalg.pinv(products / np.outer(scales, scales), BLIND, hermitian=True)
        weights = inverse / np.outer(scales, scales)
        noise = np.trace(weights @ reduction @ self.scatter @ reduction.T)
        weights /= max(noise / max(np.trace(weights @ products), 1), 1e-100)
        curvature = jacobian.T @ weights @ jacobian
        pull = jacobian.T @ weights @ reduction
        penalty = self._penalty(curvature, curvature @ self.values + pull @ totals)

        covariance, blind = _inverse(curvature + penalty)
        gain = covariance @ pull
        change = gain @ totals - covariance @ penalty @ self.values
        # A strength that would turn negative ends at 0, and the others are solved for again.
        at_zero = self._family.may_vanish(self.values) & (self.values + change < 0)
        if at_zero.any():
            rest = np.ix_(~at_zero, ~at_zero)
            correction = np.where(at_zero, -self.values - change, 0)
            correction[~at_zero] = (
                -_inverse(curvature[rest])[0] @ (curvature @ correction)[~at_zero]
            )
            change = change + correction
        whole_gain = np.vstack([gain, to_variances - to_variances @ slopes[:, :p] @ gain])
        # A step that the family shortens moves the variances by less too.
        taken = self._family.stepped(self.values, change) - self.values
        variances = to_variances @ (totals - slopes[:, :p] @ taken)
        smoothing = covariance @ penalty @ covariance
        return NewtonStep(taken, variances, change, covariance, whole_gain, smoothing, blind)

    def _penalty(self, curvature: Matrix, pull: Values) -> Matrix:
        """The smoothness under which the data are most likely (their marginal likelihood)."""
        forms = self._family.penalties()
        if not forms:
            return np.zeros_like(curvature)
        unit = max(np.trace(curvature), 1e-100) / np.trace(sum(forms))  # type: ignore[arg-type]
        smooth = np.diag(forms[0]) > 0

        def evidence(penalty: Matrix) -> float:
            whole = curvature + penalty + 1e-12 * unit * np.diag(~smooth)
            fit = pull @ np.linalg.solve(whole, pull)
            return (
                fit - np.linalg.slogdet(whole)[1] + np.linalg.slogdet(penalty[smooth][:, smooth])[1]
            )

        parts = [unit * form for form in forms]
        for k in [*range(len(forms))] * len(forms):
            others = sum(parts[:k] + parts[k + 1 :])
            tried = (share * unit * forms[k] for share in SMOOTHINGS)
            parts[k] = max(tried, key=lambda part: evidence(others + part))
        return np.sum(parts, 0)

    def covariance(self, step: NewtonStep) -> Float[np.ndarray, "unknowns unknowns"]:
        covariance = step.gain @ self.scatter @ step.gain.T
        covariance[: len(step.values), : len(step.values)] += step.smoothing
        return covariance


def _inverse(curvature: Matrix) -> tuple[Matrix, Float[np.ndarray, "directions parameters"]]:
    """Also returns the directions that it leaves out, in terms of scaled parameters."""
    scales = np.sqrt(np.maximum(np.diag(curvature), 1e-200))
    sizes, directions = np.linalg.eigh(curvature / np.outer(scales, scales))
    seen = sizes > 1e-12
    scaled = directions[:, seen] / scales[:, None]
    return scaled / sizes[seen] @ scaled.T, directions[:, ~seen].T


def solve(
    problem: TrackProblem,
    start: Start,
    report: Callable[[Values], None],
    is_enough: Callable[[Estimate], bool] = lambda _: False,
) -> Estimate:
    """Near the solution, `is_enough` may end the search early."""
    family = problem.family
    values, variances, estimated, outlier = start
    history = []
    pace = 1.0
    previous = np.zeros(len(values) + len(variances))
    finest = (FINEST * problem.movie.diameter) ** 2
    for _ in range(MOST_PASSES):
        start = Start(values, variances, estimated, outlier)
        sums = Sweep(problem, start).run()
        _require_moves(sums)
        history.append(sums.square)
        equations = Equations(problem, sums, start)
        step = equations.step()
        # Unbounded, so that a variance that is held at 0 still adds its uncertainty.
        covariance = equations.covariance(equations.step(bounded=False))
        exact = EXACT * np.append(family.sizes(values), np.full(len(variances), 100 * finest))
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        lengths = np.append(step.wanted, step.variances) / np.maximum(errors, exact / SETTLED)
        # Which moves are fitted depends on the values, so the equations jump, and full steps could
        # cycle for ever. So the step is damped whenever it reverses.
        pace = pace / 2 if lengths @ previous < -0.5 * previous @ previous else min(1.25 * pace, 1)
        previous = lengths
        wanted = max(OUTLIER * np.sqrt(sums.square), np.sqrt(finest))
        is_last = np.abs(lengths).max() < (SETTLED if pace > 0.3 else ROUGH)
        is_last &= abs(np.log(wanted / outlier)) < 0.2 and len(history) > 1
        values = values + pace * step.values
        variances = np.maximum(variances + pace * step.variances, 0)
        outlier = wanted
        report(values)
        status = (
            "flat" if len(step.blind) == len(values) else "converged" if is_last else "max_steps"
        )
        estimate = Estimate(
            values, variances, covariance, step, status, history, sums, equations, outlier
        )
        if is_last or np.abs(lengths).max() < NEAR and is_enough(estimate):
            break
    return estimate


def _require_moves(sums: Sums) -> None:
    if len(sums.terms) < 2:
        raise ValueError(
            f"only {len(sums.terms)} moves are clear of divisions and lost cells, which is too few "
            "for a fit. Give more frames, or frames that follow each other more closely"
        )
    if not np.isfinite(sums.terms).all():
        raise ValueError("the force law gives no finite moves here. Try other values to start from")
