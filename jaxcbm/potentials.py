"""Pair potentials, written for two cells of diameter 1."""

from ._mechanics.laws import (
    Cubic,
    GeneralizedLinearSpring,
    HardCore,
    Hertz,
    LennardJones,
    Linear,
    LinearExponential,
    LinearLogarithmic,
    Logarithmic,
    Morse,
    PhysiCell,
    PiecewisePolynomial,
)
from ._mechanics.summed import Sum
from ._mechanics.user_laws import Custom, CustomForce, Tabulated

__all__ = [
    "Cubic",
    "Custom",
    "CustomForce",
    "GeneralizedLinearSpring",
    "HardCore",
    "Hertz",
    "LennardJones",
    "Linear",
    "LinearExponential",
    "LinearLogarithmic",
    "Logarithmic",
    "Morse",
    "PhysiCell",
    "PiecewisePolynomial",
    "Sum",
    "Tabulated",
]
