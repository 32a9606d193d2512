"""Says so where a derivative would be inaccurate or incomplete."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ..._core.arrays import replace
from ..._core.by_type import for_all_pairs
from ..._core.checks import concrete, is_traced, warn
from ..._core.derivative_guards import no_derivative, unknown_derivative_if
from ..._core.tissue import Tissue
from ..._solvers.srfe import SRFE
from ..loop.state import TOTALS, Problem
from .influence import report_missing_effects

REMEDY = "Use the default solver (solver=None), SRFES(safety=0.8) or SRBE"


@jax.jit
def _jumps(potential: Any) -> jax.Array:
    """Whether the force falls to zero at the cutoff with a jump."""
    potential = for_all_pairs(jax.lax.stop_gradient(potential))
    cutoff = jnp.asarray(potential.cutoff)
    fractions = np.linspace(0.7, 1 - 1e-6, 16, dtype=cutoff.dtype)[:, None, None]
    shape = jnp.shape(potential.force(cutoff * fractions[0]))
    g = jnp.abs(jax.vmap(lambda f: potential.force(jnp.broadcast_to(cutoff * f, shape)))(fractions))
    return jnp.any(g[-1] > 1e-3 * g.max(0))


def guard_cutoff(problem: Problem, tissue: Tissue) -> Tissue:
    """Moving a cutoff where the force jumps has an effect that no step's derivative holds."""
    potential = problem.forces.law.potential
    if not is_traced(potential) or not is_traced(cutoff := for_all_pairs(potential).cutoff):
        return tissue
    jumps = _jumps(potential)
    known = concrete(jumps)
    if known is None:
        return replace(tissue, drag=tissue.drag + unknown_derivative_if(jumps, cutoff))
    if known:
        no_derivative(cutoff, "the cutoff", "the force jumps there. Use a law that falls to zero")
    return tissue


def differentiated(tangents: Any) -> Any:
    """A flag in place of each tangent."""
    return jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)


def warn_of_model(problem: Problem, moving: Problem, moving_cells: Tissue) -> None:
    if isinstance(problem.solver, SRFE) and problem.step_times is None:
        warn(f"SRFE oversteps its stability limit, which makes gradients inaccurate. {REMEDY}")
    report_missing_effects(moving, moving_cells)


def warn_of_run(problem: Problem, totals: np.ndarray) -> None:
    """What only shows with concrete values."""
    ringing = int(totals[TOTALS.index("ringing")])
    if ringing > 1:
        warn(
            f"{ringing} steps were at the stability limit, which makes gradients inaccurate. "
            f"{REMEDY}"
        )
    if _jumps(problem.forces.law.potential):
        warn(
            "the force jumps at its cutoff, and this gradient leaves out the effect of pairs that "
            "cross it. Use a law that falls to zero there"
        )
