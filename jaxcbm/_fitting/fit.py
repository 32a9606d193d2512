"""`fit`, and what it reports."""

import dataclasses
import math
import sys
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._core.checks import require, require_count, warn
from . import noisy, optimizers
from .objective import FEW, Objective
from .seeded_loss import Loss
from .squares import ASKED_FOR, secant_notes
from .uncertainty import uncertainty

if TYPE_CHECKING:
    import optax

SEEDS = 8  # runs that show the noise of a loss
MESSAGES = {
    "converged": "converged",
    "max_steps": "did not converge within max_steps",
    "stalled": "stalled: no step lowers the loss. Try a smaller solver tolerance, or another start",
    "flat": "stopped where the loss does not depend on the parameters. Try another start",
}
MISLED = "stalled: its gradient does not show the way"
ABOVE_THE_NOISE = (
    "stalled above the noise floor: no step lowers the loss. Compare cbm.check_gradient, and try "
    "secants=True or another start"
)


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`.

    Attributes:
        params, loss: the best point found; for a noisy loss, the last.
        status: "converged", "max_steps", "stalled" or "flat".
        history: the loss at the start and after every step.
        evaluations: how often the loss was evaluated.
        names: a name for each number in `params`.
        stderr: for least squares, the standard errors in the structure of `params`. They assume
            independent errors of equal variance in the data, and for a noisy loss they include that
            between seeds. They are NaN after a fit that stalled or was flat, or whose gradient is
            in doubt.
        covariance: for least squares, in the order of `names`.
        confounded: for least squares, the groups of names that the data cannot tell apart. A group
            of one is a parameter that has no effect.
        doubts: why the gradient at `params` cannot be trusted, if it cannot.
        noise: for a noisy loss, its standard deviation between seeds near `params`.
        by_secants: for each parameter that got secants in place of a derivative, why it did.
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
    noise: float | None = None
    by_secants: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged"."""
        return self.status == "converged"

    def __repr__(self) -> str:
        verdict = _verdict(self.status, self.doubts, self.noise)
        verdict += " to the noise floor" if self.noise and self.converged else ""
        noise = f" ± {self.noise:.2g} between seeds" if self.noise else ""
        lines = [f"Fit({verdict}; {len(self.history) - 1} steps, loss {self.loss:.4g}{noise}"]
        if len(self.names) <= FEW:
            values = _numbers(self.params)
            errors = _numbers(self.stderr)
            for k, name in enumerate(self.names):
                error = f" ± {errors[k]:.2g}" if errors and not math.isnan(errors[k]) else ""
                lines.append(f"  {name} = {values[k]:.5g}{error}")
        for group in self.confounded:
            verb = "tell apart" if group[1:] else "determine"
            lines.append(f"  the data cannot {verb}: {', '.join(group)}")
        lines += [f"  {line}" for line in secant_notes(self.by_secants)]
        lines += [f"  {doubt}" for doubt in self.doubts]
        return "\n".join(lines) + ")"


def _verdict(status: str, doubts: tuple[str, ...], noise: float | None) -> str:
    if status == "stalled" and (doubts or noise):
        return MISLED if doubts else ABOVE_THE_NOISE
    return MESSAGES[status]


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
    secants: bool | float = False,
    seeds: int | None = None,
    progress: bool = False,
) -> Fit:
    """Minimises `loss(params)` over any pytree of parameters, and warns unless it converges.

    If `loss` returns an array, that is taken as residuals: their mean square is minimised, and with
    up to 30 parameters the result has standard errors. A trial point whose run fails is backed
    away from.

    A loss counts as noisy if its runs have `gradient="population"`, if it needs an argument `seed`,
    or if `secants` or `seeds` is given. The fit then repeats it on other seeds, stops when no more
    is to be gained than they differ by, and adds their scatter to the standard errors. With up to
    30 parameters it checks the derivatives against pairs of runs. Any that fail get secants.

    Args:
        loss: a function of the parameters that returns a number or residuals, in any unit.
        params: where to start, each parameter in its own unit.
        positive: True for all parameters, or a list of keys, or flags in the structure of `params`.
            Default: False.
        bounds: (low, high) for all, or pairs in the structure of `params`, in the parameters'
            units. An end may be None. Default: None.
        optimizer: any optax optimiser. It sees each parameter over its first size, or its logarithm
            if it is bounded. By default L-BFGS, or Levenberg–Marquardt for residuals.
        max_steps: the most steps of the optimiser. A step may take several runs. Default: 200.
        tol: the step at which to stop, as a fraction of each parameter's size. Default: 1e-05.
        secants: True to use differences between runs in place of derivatives, so that any parameter
            can be fitted. They reach 10% to each side, or the share that is given here.
            Default: False.
        seeds: how many runs show the noise of a noisy loss; by default 8. With 1 no loss is noisy.
        progress: whether to show the steps and the loss while it runs. Default: False.

    Returns:
        A `Fit`.

    Example:
        >>> result = cbm.fit(lambda k: (k - 3.0) ** 2, 1.0, positive=True)
        >>> result.converged, round(float(result.params), 2)
        (True, 3.0)
    """
    from tqdm import tqdm

    require_count("max_steps", max_steps, 0, math.inf)
    require("tol", tol, above=0)
    objective = Objective(loss, params, positive, bounds)
    if secants is not False:
        objective.secant_share = objective.secant_share if secants is True else secants
        require("secants", objective.secant_share, above=0)
        objective.by_secants = dict.fromkeys(range(len(objective.start)), ASKED_FOR)
    least_squares = objective.values_at(objective.start).ndim > 0 and len(objective.start) <= FEW
    objective.seeds = _default_seeds(objective) if seeds is None else seeds
    require_count("seeds", objective.seeds)
    is_noisy = objective.seeds > 1
    iterates = _iterates(objective, tol, optimizer, least_squares)

    history: list[float] = []
    best = objective.start
    lowest = math.inf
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
                # The lowest value of a noisy loss is mostly luck.
                if is_noisy or value <= lowest:
                    best, lowest = u, value
                history.append(value)
                bar.set_postfix_str(f"loss {value:.6g}", refresh=False)
                bar.update()
        except StopIteration as stop:
            status = stop.value
    objective.replica = 0
    near = noisy.replicated_near(objective, best)
    noise = objective.noise(near) if is_noisy else None
    linearised = noisy.linearised_near(objective, near) if is_noisy else near
    covariance, confounded = (
        uncertainty(objective, near, linearised) if least_squares else (None, ())
    )
    doubts = objective.doubts(linearised)
    if doubts and status != "max_steps":
        # The optimiser judged by a gradient that is in doubt, so judge again by the loss alone.
        is_lowest = len(best) <= FEW and optimizers.is_lowest_nearby(objective, best, lowest)
        status = "converged" if is_lowest else "stalled"
    if covariance is not None and (doubts or status in ("stalled", "flat")):
        covariance = np.full_like(covariance, np.nan)
    if status != "converged" or doubts:
        warn(". Note that ".join([f"the fit {_verdict(status, doubts, noise)}", *doubts]))
    return Fit(
        params=objective.params(best),
        loss=float(lowest),
        status=status,
        history=np.array(history),
        evaluations=objective.evaluations,
        names=tuple(objective.names),
        stderr=None if covariance is None else objective.like_params(np.sqrt(np.diag(covariance))),
        covariance=covariance,
        confounded=() if doubts else confounded,
        doubts=doubts,
        noise=noise,
        by_secants={objective.names[k]: why for k, why in sorted(objective.by_secants.items())},
    )


def _default_seeds(objective: Objective) -> int:
    loss = objective.seeded
    if objective.by_secants or loss.needs_seed:
        return SEEDS
    return SEEDS if loss.has_population_gradient(objective.params(objective.start)) else 1


def _iterates(
    objective: Objective,
    tol: float,
    optimizer: "optax.GradientTransformation | None",
    least_squares: bool,
) -> optimizers.Iterates:
    family = noisy if objective.seeds > 1 else optimizers
    if optimizer is not None:
        return family.with_optax(objective, tol, optimizer)
    return (family.levenberg_marquardt if least_squares else family.lbfgs)(objective, tol)
