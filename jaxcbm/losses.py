"""Differentiable comparisons of simulated cells with data."""

from ._fitting.losses import (
    chamfer,
    pair_correlation,
    radial_density,
    radius_of_gyration,
    sliced_wasserstein,
    track_residuals,
    tracked,
)

__all__ = [
    "chamfer",
    "pair_correlation",
    "radial_density",
    "radius_of_gyration",
    "sliced_wasserstein",
    "track_residuals",
    "tracked",
]
