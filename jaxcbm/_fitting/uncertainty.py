"""The standard errors of a least-squares fit."""

import numpy as np
from jaxtyping import Float

from .objective import Objective, Vector

CORRELATED = 0.999  # above this correlation, two parameters count as confounded


def uncertainty(
    objective: Objective, u: Vector, linearised: Vector
) -> tuple[Float[np.ndarray, "parameters parameters"], tuple[tuple[str, ...], ...]]:
    """The covariance, and the groups of confounded names.

    From the linearised problem: the residuals' variance times (JᵀJ)⁻¹, and the seeds' part.
    J is taken at `linearised`, which is `u` or near it.
    """
    from scipy.sparse.csgraph import connected_components

    replicas = objective.replicas(u)
    residuals = replicas.mean(0)
    noisy = np.ptp(replicas, axis=0).any()
    slopes_at = objective.denoised_jacobian if noisy else objective.jacobian
    jacobian = np.nan_to_num(slopes_at(linearised))
    # Columns are scaled to length 1, so that the rank does not depend on the parameters' units.
    norms = np.linalg.norm(jacobian, axis=0)
    cut = float(np.finfo(objective.dtype).eps) ** 0.5
    norms = np.where(norms > cut**2 * norms.max(), norms, np.inf)
    padded = np.pad(jacobian / norms, ((0, max(len(u) - len(residuals), 0)), (0, 0)))
    left, singular, right = np.linalg.svd(padded, full_matrices=False)
    left = left[: len(residuals)]
    seen = singular > 10 * cut
    inverse = right[seen].T / singular[seen] ** 2 @ right[seen]
    from_seeds = np.zeros_like(inverse)
    if noisy:
        # How far the fit would move on each seed. A run's noise is far from independent between
        # residuals, so their variance does not cover it. The data hold it once, being one tissue,
        # and our mean over the seeds holds a share of it.
        shifts = (replicas - residuals) @ left[:, seen] / singular[seen] @ right[seen]
        from_seeds = shifts.T @ shifts / (len(shifts) - 1) * (1 + 1 / len(shifts))
        residuals = residuals - left[:, seen] @ (residuals @ left[:, seen])
    freedom = len(residuals) - seen.sum()
    variance = residuals @ residuals / freedom if freedom else np.inf

    # Parameters are confounded if they share a direction that the data do not determine, or if
    # their estimates are almost perfectly correlated.
    blind = np.abs(right[~seen].T @ right[~seen]) > (0.05 if noisy else 1e-3)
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
    slope = objective.slopes(u) / norms
    with np.errstate(invalid="ignore"):
        covariance = (variance * inverse + from_seeds) * np.outer(slope, slope)
    unknown = np.flatnonzero(blind.any(1))
    covariance[unknown, unknown] = np.inf
    return covariance, tuple(tuple(objective.names[k] for k in group) for group in groups)
