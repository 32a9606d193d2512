"""What an optimisation minimises, and its limits, as formulas of measures and chosen values."""

import re
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._core.functions.formula import Formula
from .._fitting.objective import Vector
from .slopes import Jacobians, Results

CHOSEN = "chosen_value_"  # with a number, it stands for a name that a formula cannot spell


class Goals:
    """The first is the objective. Each other must be at most 0.

    Attributes:
        measures: the names of the outcomes that they read.
    """

    def __init__(self, objective: str, limits: Sequence[str], chosen: Sequence[str]) -> None:
        for text in (objective, *limits):
            if not isinstance(text, str):
                raise TypeError(f'expected a formula such as "living_count", got {text!r}')
        self.limits = list(limits)
        self._chosen = list(chosen)
        self._formulas = [Formula(self._spelt(t)) for t in (objective, *map(_excess, limits))]
        names = (name for formula in self._formulas for name in formula.names)
        self.measures = [name for name in dict.fromkeys(names) if not name.startswith(CHOSEN)]
        if not self.measures:
            raise ValueError(f"{objective!r} reads no measure, so no run is needed to minimise it")

    def _spelt(self, text: str) -> str:
        for k, name in enumerate(self._chosen):
            text = re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.\[])", f"{CHOSEN}{k}", text)
        return text

    def _of_one_run(self, results: Vector, point: Vector) -> Float[Array, " goals"]:
        names = dict(zip(self.measures, results, strict=True))
        names |= {f"{CHOSEN}{k}": value for k, value in enumerate(point)}
        return jnp.stack([formula.given(None, **names) * 1.0 for formula in self._formulas])

    def values(self, results: Results, point: Vector) -> Float[np.ndarray, "jobs goals"]:
        return np.asarray(jax.vmap(self._of_one_run, (0, None))(results, point), float)

    def slopes(
        self, results: Results, slopes: Jacobians, point: Vector
    ) -> Float[np.ndarray, "jobs goals values"]:
        by_results, direct = jax.vmap(jax.jacfwd(self._of_one_run, (0, 1)), (0, None))(
            results, point
        )
        return np.asarray(by_results, float) @ slopes + np.asarray(direct, float)


def _excess(limit: str) -> str:
    parts = re.split(r"(<=|>=|<|>)", limit)
    if len(parts) != 3:
        raise ValueError(f'a limit is one comparison, such as "peak_count <= 5000", got {limit!r}')
    left, sign, right = parts
    return f"({left}) - ({right})" if sign[0] == "<" else f"({right}) - ({left})"
