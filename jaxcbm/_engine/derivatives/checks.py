"""Says so where a derivative would be inaccurate or incomplete."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from ..._core.arrays import replace
from ..._core.checks import concrete, is_traced, warn
from ..._core.gradients.guards import no_derivative, unknown_derivative_if
from ..._core.population.by_type import for_all_pairs
from ..._core.population.tissue import Tissue
from ..._core.typing import Flag
from ..._mechanics.potential import Potential
from ..loop.state import Totals
from ..problem import Problem
from .influence import Influence

REMEDY = "Use the default solver (solver=None), SRFES(safety=0.8) or SRBE"


@jax.jit
def _jumps(potential: Potential) -> Flag:
    """Whether the force falls to zero at the cutoff with a jump."""
    potential = for_all_pairs(jax.lax.stop_gradient(potential))
    cutoff = jnp.asarray(potential.cutoff)
    fractions = np.linspace(0.7, 1 - 1e-6, 16, dtype=cutoff.dtype)[:, None, None]
    shape = jnp.shape(potential.force(cutoff * fractions[0]))
    g = jnp.abs(jax.vmap(lambda f: potential.force(jnp.broadcast_to(cutoff * f, shape)))(fractions))
    return jnp.any(g[-1] > 1e-3 * g.max(0))


def guard_cutoff(problem: Problem, tissue: Tissue) -> Tissue:
    """Refuses a derivative in a cutoff at which the force jumps, since autodiff misses the jump.

    Under `jit` the derivative becomes NaN instead.
    """
    for part in problem.forces.law.potential._parts():
        if not is_traced(part) or not is_traced(cutoff := for_all_pairs(part).cutoff):
            continue
        jumps = _jumps(part)
        known = concrete(jumps)
        if known is None:
            tissue = replace(tissue, drag=tissue.drag + unknown_derivative_if(jumps, cutoff))
        elif known:
            reason = "the force jumps there. Use a law that falls to zero"
            no_derivative(cutoff, "the cutoff", reason)
    return tissue


def differentiated(tangents: PyTree) -> PyTree[bool]:
    """A flag in place of each tangent."""
    return jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)


def warn_of_model(problem: Problem, influence: Influence) -> None:
    cause = problem.solver.traits().gradient_warning
    if cause and problem.step_times is None and not problem.population:
        warn(f"{cause}, which makes gradients inaccurate. {REMEDY}")
    influence.report_missing_effects()


def warn_of_run(problem: Problem, totals: Float[np.ndarray, " fields"]) -> None:
    """The warnings that need the concrete values of a finished run."""
    ringing = int(Totals(*totals).ringing)
    if ringing > 1 and not problem.population:
        warn(
            f"{ringing} steps were at the stability limit, which makes gradients inaccurate. "
            f"{REMEDY}"
        )
    polar = problem.forces.polar.terms if problem.forces.polar else ()
    if any(map(_jumps, problem.forces.law.potential._parts())) or any(t.jumps for t in polar):
        warn(
            "the force jumps at its cutoff, and this gradient leaves out the effect of pairs that "
            "cross it. Use a law that falls to zero there"
        )
