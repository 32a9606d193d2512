"""Optimisers for a loss that changes with the seed. They stop at its noise floor.

A tissue is chaotic, so even on one seed the loss is rough, and a search could chase noise for ever.
So when progress slows they evaluate the loss on several seeds (replicas), and stop once the
predicted gain is within the scatter between those. Like those in `optimizers`, they yield
(u, loss) and return why they stopped.
"""

from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jaxtyping import Float

from . import optimizers
from .objective import FEW, Chosen, Jacobian, Objective, Point, Vector, tried
from .optimizers import HALVINGS, ROUGH, Iterates
from .search import HOLDS, Search, polished, searched
from .squares import NoisySquares, Trial

if TYPE_CHECKING:
    import optax

T = TypeVar("T")
NEAR = 0.1  # in units of each parameter's size: the replicas of a point this near are reused


class _LossSquares(NoisySquares):
    """A user's loss. It shares with the objective which parameters get secants."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(np.outer([-np.inf, np.inf], np.ones(len(objective.start))))
        self._objective = objective
        self.by_secants = objective.by_secants

    def outputs(
        self, points: Sequence[Vector], seeds: Sequence[int], whole: bool = False
    ) -> list[Float[np.ndarray, "seeds outputs"] | str]:
        def on_seeds(u: Vector) -> Float[np.ndarray, "seeds outputs"]:
            return np.array([self._objective.residuals(u, seed) for seed in seeds])

        found = (tried(on_seeds, u) for u in points)
        return ["the loss fails there" if values is None else values for values in found]

    def replicas(self, point: Vector, seeds: int) -> Float[np.ndarray, "seeds outputs"]:
        return self._objective.replicas(point)

    def derivative(self, point: Vector, wanted: Chosen) -> Float[np.ndarray, "outputs wanted"]:
        return self._objective.sound_derivative(point, wanted)

    def require_derivative(self, point: Vector, wanted: Chosen) -> None:
        self.derivative(point, wanted)

    def reach(self, point: Vector) -> Vector:
        return self._objective.secant_steps(point)

    def refined(self, now: Trial, rough: Jacobian, variance: float) -> Jacobian:
        jacobian = self._objective.denoised_jacobian(linearised_near(self._objective, now.point))
        return jacobian if np.isfinite(jacobian).all() else rough

    def first_trial(self) -> Trial:
        residuals = self._objective.residuals(self._objective.start)
        optimizers.require_finite_start(residuals)
        return self.trial(self._objective.start, residuals)


def levenberg_marquardt(objective: Objective, tol: float) -> Iterates:
    problem = _LossSquares(objective)
    now = problem.first_trial()
    yield now.point, now.variance
    now, jacobian = yield from _as_iterates(searched(problem, now))
    if not jacobian.any():
        return "flat" if now.squares else "converged"
    if not np.ptp(objective.replicas(now.point), axis=0).any():  # the loss has no noise after all
        return (yield from optimizers.levenberg_marquardt(objective, tol, now.point))
    ending = yield from _as_iterates(polished(problem, now.point, jacobian, objective.seeds))
    return "converged" if ending.converged else "stalled"


def _as_iterates(search: Search[T]) -> Generator[tuple[Vector, float], None, T]:
    while True:
        try:
            trial = next(search)
        except StopIteration as stop:
            return stop.value
        yield trial.point, trial.variance


def replicated_near(objective: Objective, u: Vector) -> Vector:
    """`u`, or a point near it at which the runs on all seeds have been made already."""
    return _if_within(NEAR, objective.replicated_at, u)


def linearised_near(objective: Objective, u: Vector) -> Vector:
    """`u`, or a point near it at which the Jacobian has been taken already."""
    return _if_within(HOLDS, objective.linearised_at, u)


def _if_within(distance: float, known: Vector | None, u: Vector) -> Vector:
    return known if known is not None and np.abs(known - u).max() <= distance else u


def _check_first_gradient(objective: Objective) -> None:
    """Gives secants to the parameters whose derivative fails at the start."""
    if len(objective.start) <= FEW and len(objective.by_secants) < len(objective.start):
        problem = _LossSquares(objective)
        now = problem.first_trial()
        jacobian = problem.jacobian(now, np.ones(len(now.point), bool))
        problem.checked(now, problem.even_direction(now._replace(residuals=np.zeros(1)), jacobian))


def lbfgs(objective: Objective, tol: float) -> Iterates:
    _check_first_gradient(objective)
    search = _LineSearch()
    status = yield from optimizers.lbfgs(objective, tol, search)
    if status != "stalled" or search.floor_at is None:
        return status
    # The search also ends here if the gradient is wrong, so look for a lower point along each axis.
    u = search.floor_at
    lowest = objective.loss(u) - 3 * search.noise
    moves = NEAR * np.vstack([np.eye(len(u)), -np.eye(len(u))]) if len(u) <= FEW else ()
    around = (tried(objective.loss, u + move) for move in moves)
    return "stalled" if any(v is not None and v < lowest for v in around) else "converged"


class _LineSearch:
    """Backtracks only while the step's predicted gain exceeds the noise of the loss."""

    noise = np.inf  # the standard deviation of the loss between seeds, where it was last measured
    floor_at: Vector | None = None  # where the last search ended, if the noise ended it

    def __call__(self, objective: Objective, now: Point, step: Vector) -> tuple[Point | None, bool]:
        self.floor_at = None
        for _ in range(HALVINGS):
            if self.noise == 0:
                return optimizers.line_search(objective, now, step)
            promised = -now.gradient @ step
            trial = tried(objective.point, now.u + step)
            if trial is not None and trial.loss < now.loss - 0.1 * promised:
                return trial, False
            step = step / 3
            if promised / 3 < self.noise:
                self.noise = objective.noise(now.u)
            if promised / 3 < self.noise:
                self.floor_at = now.u
                break
        return None, False


def with_optax(
    objective: Objective, tol: float, optimizer: "optax.GradientTransformation"
) -> Iterates:
    """Each step uses the next seed. It stops when neither loss nor parameters show a trend."""
    span = 2 * objective.seeds
    path = []
    losses = []
    iterates = optimizers.with_optax(objective, tol, optimizer)
    while True:
        try:
            u, loss = next(iterates)
        except StopIteration as stop:
            return stop.value
        yield u, loss
        path.append(u)
        losses.append(loss)
        objective.replica = len(losses) % objective.seeds
        if len(losses) < 2 * span:
            continue
        falls = np.subtract(losses[-2 * span : -span], losses[-span:])
        level = abs(falls.mean()) < falls.std(ddof=1) / np.sqrt(span)
        # A flat loss may only mean a small learning rate, so the path must also double back.
        length = np.linalg.norm(np.diff(path[-span - 1 :], axis=0), axis=1).sum()
        net = np.linalg.norm(u - path[-span - 1])
        if level and net < length / 3 and np.abs(u - path[-span - 1]).max() < ROUGH:
            return "converged"
