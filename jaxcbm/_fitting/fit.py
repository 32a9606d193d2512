"""`fit`, and what it reports."""

import dataclasses
import math
import sys
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._core.checks import require, require_count, warn
from . import optimizers
from .objective import Loss, Objective, Vector

if TYPE_CHECKING:
    import optax

FEW = 30  # up to this many parameters the Jacobian of the residuals is affordable
CORRELATED = 0.999  # above this correlation, two parameters count as confounded
MESSAGES = {
    "converged": "converged",
    "max_steps": "did not converge within max_steps",
    "stalled": "stalled: no step lowers the loss. Try a smaller solver tolerance, or another start",
    "flat": "stopped where the loss does not depend on the parameters. Try another start",
}
MISLED = "stalled: its gradient does not show the way"


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`.

    Attributes:
        params, loss: the best point found.
        status: "converged", "max_steps", "stalled" or "flat".
        history: the loss at the start and after every step.
        names: a name for each number in `params`.
        stderr: for least squares, the standard errors in the structure of `params`. They assume
            independent residuals of equal variance. They are NaN after a fit that stalled or
            was flat, or whose gradient is in doubt.
        covariance: for least squares, in the order of `names`.
        confounded: for least squares, the groups of names that the data cannot tell apart. A group
            of one is a parameter that has no effect.
        doubts: why the gradient at `params` cannot be trusted, if it cannot.
    """

    params: PyTree
    loss: float
    status: str
    history: Float[np.ndarray, " iterates"]
    evaluations: int
    names: tuple[str, ...]
    stderr: PyTree | None = None
    covariance: Float[np.ndarray, "parameters parameters"] | None = None
    confounded: tuple[tuple[str, ...], ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def __repr__(self) -> str:
        verdict = _verdict(self.status, self.doubts)
        lines = [f"Fit({verdict}; {len(self.history) - 1} steps, loss {self.loss:.4g}"]
        if len(self.names) <= FEW:
            values = _numbers(self.params)
            errors = _numbers(self.stderr)
            for k, name in enumerate(self.names):
                error = f" ± {errors[k]:.2g}" if errors and not math.isnan(errors[k]) else ""
                lines.append(f"  {name} = {values[k]:.5g}{error}")
        for group in self.confounded:
            verb = "tell apart" if group[1:] else "determine"
            lines.append(f"  the data cannot {verb}: {', '.join(group)}")
        lines += [f"  {doubt}" for doubt in self.doubts]
        return "\n".join(lines) + ")"


class _Uncertainty(NamedTuple):
    """The fields of `Fit` that only least squares fills."""

    stderr: PyTree | None = None
    covariance: Float[np.ndarray, "parameters parameters"] | None = None
    confounded: tuple[tuple[str, ...], ...] = ()


def _verdict(status: str, doubts: tuple[str, ...]) -> str:
    return MISLED if status == "stalled" and doubts else MESSAGES[status]


def _numbers(tree: PyTree) -> list[float]:
    leaves = [
        leaf
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array) and leaf.dtype.kind == "f"
    ]
    return [value for leaf in leaves for value in np.ravel(leaf).tolist()]


def fit(
    loss: Loss,
    params: PyTree,
    *,
    positive: PyTree = False,
    bounds: PyTree = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 200,
    tol: float = 1e-5,
    progress: bool = False,
) -> Fit:
    """Minimises `loss(params)` over any pytree of parameters, and warns unless it converges.

    If `loss` returns an array, that is taken as residuals: their mean square is minimised, and with
    up to 30 parameters the result has standard errors. A trial point whose run fails is backed
    away from.

    Args:
        loss: a function of the parameters that returns a number or residuals, in any unit.
        params: where to start, each parameter in its own unit.
        positive: True for all parameters, or a list of keys, or flags in the structure of `params`.
        bounds: (low, high) for all, or pairs in the structure of `params`, in the parameters'
            units. An end may be None.
        optimizer: any optax optimiser. It sees each parameter over its first size, or its logarithm
            if it is bounded. By default L-BFGS, or Levenberg–Marquardt for residuals.
        max_steps: the most steps of the optimiser. A step may take several runs.
        tol: the step at which to stop, as a fraction of each parameter's size.
        progress: whether to show the steps and the loss while it runs.
    """
    from tqdm import tqdm

    require_count("max_steps", max_steps, 0, math.inf)
    require("tol", tol, above=0)
    objective = Objective(loss, params, positive, bounds)
    least_squares = len(objective.start) <= FEW and objective.output(objective.start).ndim > 0
    if optimizer is not None:
        iterates = optimizers.with_optax(objective, tol, optimizer)
    elif least_squares:
        iterates = optimizers.levenberg_marquardt(objective, tol)
    else:
        iterates = optimizers.lbfgs(objective, tol)

    history: list[float] = []
    best = objective.start
    status = "max_steps"
    with tqdm(
        desc="fit",
        unit=" steps",
        disable=not progress,
        mininterval=0.1 if sys.stderr.isatty() else 30,
    ) as bar:
        try:
            while len(history) <= max_steps:
                u, value = next(iterates)
                best = u if value <= min(history, default=value) else best
                history.append(value)
                bar.set_postfix_str(f"loss {value:.6g}", refresh=False)
                bar.update()
        except StopIteration as stop:
            status = stop.value
    errors = _uncertainty(objective, best) if least_squares else _Uncertainty()
    doubts = objective.doubts(best)
    if doubts and status != "max_steps":
        # The optimiser judged by a gradient that is in doubt, so judge again by the loss alone.
        lowest = len(best) <= FEW and optimizers.is_lowest_nearby(objective, best, min(history))
        status = "converged" if lowest else "stalled"
    if least_squares and (doubts or status in ("stalled", "flat")):
        unknown = np.full((len(best), len(best)), np.nan)
        confounded = () if doubts else errors.confounded
        errors = _Uncertainty(objective.like_params(unknown[0]), unknown, confounded)
    if status != "converged" or doubts:
        warn(". Note that ".join([f"the fit {_verdict(status, doubts)}", *doubts]))
    return Fit(
        params=objective.params(best),
        loss=min(history),
        status=status,
        history=np.array(history),
        evaluations=objective.evaluations,
        names=tuple(objective.names),
        stderr=errors.stderr,
        covariance=errors.covariance,
        confounded=errors.confounded,
        doubts=doubts,
    )


def _uncertainty(objective: Objective, u: Vector) -> _Uncertainty:
    """From the linearised problem: the residuals' variance times (JᵀJ)⁻¹."""
    from scipy.sparse.csgraph import connected_components

    residuals = objective.residuals(u)
    jacobian = np.nan_to_num(objective.jacobian(u))
    # Columns are scaled to length 1, so that the rank does not depend on the parameters' units.
    norms = np.linalg.norm(jacobian, axis=0)
    cut = float(np.finfo(objective.dtype).eps) ** 0.5
    norms = np.where(norms > cut**2 * norms.max(), norms, np.inf)
    padded = np.pad(jacobian / norms, ((0, max(len(u) - len(residuals), 0)), (0, 0)))
    _, singular, right = np.linalg.svd(padded, full_matrices=False)
    seen = singular > 10 * cut
    freedom = len(residuals) - seen.sum()
    variance = residuals @ residuals / freedom if freedom else np.inf
    inverse = right[seen].T / singular[seen] ** 2 @ right[seen]

    # Parameters are confounded if they share a direction that the data do not determine, or if
    # their estimates are almost perfectly correlated.
    blind = np.abs(right[~seen].T @ right[~seen]) > 1e-3
    spread = np.sqrt(np.diag(inverse))
    tied = (
        (np.abs(inverse) > CORRELATED * np.outer(spread, spread))
        & ~np.eye(len(u), dtype=bool)
        & (np.outer(spread, spread) > 0)
    )
    linked = blind | tied
    labels = connected_components(linked)[1]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels[linked.any(1)])]

    # So far all is in terms of `u`. The slope of each parameter by its `u` converts to its unit.
    slope = np.asarray(
        jax.jvp(
            objective.values, (u.astype(objective.dtype),), (np.ones(len(u), objective.dtype),)
        )[1]
    )
    with np.errstate(invalid="ignore"):
        covariance = variance * inverse * np.outer(slope / norms, slope / norms)
    unknown = np.flatnonzero(blind.any(1))
    covariance[unknown, unknown] = np.inf
    confounded = tuple(tuple(objective.names[k] for k in group) for group in groups)
    return _Uncertainty(objective.like_params(np.sqrt(np.diag(covariance))), covariance, confounded)
