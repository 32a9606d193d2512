"""`check_gradient`: derivatives beside secants."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, PyTree

from .._core.checks import require, require_count
from .objective import FEW, Jacobian, Objective
from .seeded_loss import Loss

Column = Float[np.ndarray, " rows"]
CLOSE = 0.15  # of the norm: the error that a population gradient is expected to stay within


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck:
    """The result of `check_gradient`. It prints as a table.

    Attributes:
        names: of the rows: one for each parameter, and for each entry if the loss is an array.
        gradient, secant: their means over the seeds, in the loss's unit per the parameter's.
        gradient_stderr, secant_stderr: the standard errors of those means. NaN with one seed.
        error: the norm of gradient − secant over the secant's norm. Each parameter counts by its
            relative change, so units do not matter. For an array it is that of the worst entry.
        noise: the standard error of that difference, on the same scale.
        doubts: why the gradient cannot be trusted, if the runs gave a reason.
    """

    names: tuple[str, ...]
    gradient: Column
    gradient_stderr: Column
    secant: Column
    secant_stderr: Column
    error: float
    noise: float
    doubts: tuple[str, ...]

    def __repr__(self) -> str:
        rows = [("", "gradient", "secant", "ratio")]
        for k, name in enumerate(self.names):
            gradient = _with_error(self.gradient[k], self.gradient_stderr[k])
            secant = _with_error(self.secant[k], self.secant_stderr[k])
            known = self.secant[k] != 0 and not abs(self.secant[k]) < 2 * self.secant_stderr[k]
            ratio = f"{self.gradient[k] / self.secant[k]:.3g}" if known else ""
            rows.append((name, gradient, secant, ratio))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, self._verdict(), *(f"Note that {d}." for d in self.doubts)])

    def _verdict(self) -> str:
        if math.isnan(self.error):
            return "The gradient is not finite."
        if math.isinf(self.error):
            return "The secants are zero, but the gradient is not."
        verdict = f"The gradient differs from the secants by {100 * self.error:.3g}% of their norm"
        if self.noise > 0:
            verdict += f"; noise accounts for about {100 * self.noise:.2g}%"
        if self.noise > CLOSE:
            return f"{verdict}. To tell more, take more seeds or a longer step."
        if self.error > CLOSE and not self.error < 2 * self.noise:
            return f"{verdict}. Do not rely on it: fit with secants=True."
        return f"{verdict}."


def _with_error(value: float, stderr: float) -> str:
    return f"{value:.4g} ± {stderr:.2g}" if stderr > 0 else f"{value:.4g}"


def check_gradient(
    loss: Loss, params: PyTree, *, seeds: int = 4, step: float = 0.1
) -> GradientCheck:
    """The gradient of `loss(params)` beside secants, each from two runs on the same seed.

    It costs one gradient and two runs for each parameter, on each seed. With more than 30 numbers,
    each array in `params` is moved as a whole, along its gradient. Its row then has the slope by
    the RMS of that move.

    Args:
        loss: a function of the parameters that returns a number or an array, in any unit. Its runs
            are repeated with other seeds. If it has an argument `seed`, it is given 0, 1, 2….
        params: any pytree of numbers, each in its own unit.
        seeds: how many to average over. Default: 4.
        step: how far a secant reaches to each side, as a share of the parameter. For a parameter
            that is 0 it is in the parameter's unit. Default: 0.1.

    Returns:
        A `GradientCheck`. Print it for the table.
    """
    require_count("seeds", seeds)
    require("step", step, above=0)
    objective = Objective(loss, params, False, None)
    u = objective.start
    shape = objective.values_at(u).shape
    jacobians = np.array([objective.jacobian(u, seed) for seed in range(seeds)])
    names, moves = _moves(objective, np.nan_to_num(jacobians).mean(0))
    # Both are by a relative change, with the axes seeds, entries of the loss, and moves.
    gradients = jacobians @ moves.T
    secants = np.array([objective.secants(u, step * moves, seed) for seed in range(seeds)]) / step

    def stderr(sample: Float[np.ndarray, "seeds entries moves"]) -> Float[np.ndarray, "..."]:
        return sample.std(0, ddof=1) / math.sqrt(seeds) if seeds > 1 else sample[0] * np.nan

    def share(values: Float[np.ndarray, "entries moves"]) -> Float[np.ndarray, " entries"]:
        size, whole = np.linalg.norm([values, secants.mean(0)], axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(size == 0, 0, size / whole)

    errors = share((gradients - secants).mean(0))
    worst = errors.argmax()
    # The RMS of each move among the numbers that it moves, in their unit.
    sizes = np.linalg.norm(moves * objective.slopes(u), axis=1) / np.sqrt((moves != 0).sum(1))
    entries = [f"loss{list(index)} by " if index else "" for index in np.ndindex(shape)]
    return GradientCheck(
        names=tuple(entry + name for entry in entries for name in names),
        gradient=(gradients.mean(0) / sizes).ravel(),
        gradient_stderr=(stderr(gradients) / sizes).ravel(),
        secant=(secants.mean(0) / sizes).ravel(),
        secant_stderr=(stderr(secants) / sizes).ravel(),
        error=float(errors[worst]),
        noise=float(share(stderr(gradients - secants))[worst]),
        doubts=objective.doubts(u),
    )


def _moves(
    objective: Objective, jacobian: Jacobian
) -> tuple[list[str], Float[np.ndarray, "moves parameters"]]:
    """Directions to check, each as long as the parameters that it moves are large."""
    u = objective.start
    if len(u) <= FEW:
        return objective.names, np.diag(np.where(u == 0, 1, np.abs(u)))
    names = []
    moves = np.zeros((len(objective.arrays), len(u)))
    for move, (name, span) in zip(moves, objective.arrays.items(), strict=True):
        slopes = jacobian[np.linalg.norm(jacobian[:, span], axis=1).argmax(), span]
        single = len(slopes) == 1
        move[span] = 1 if single or not slopes.any() else slopes / np.sqrt(np.mean(slopes**2))
        names.append(name if single else f"{name}, along its gradient")
    return names, moves
