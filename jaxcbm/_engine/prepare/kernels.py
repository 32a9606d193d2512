"""Finds out before a run whether kernels can be generated for its model.

The table's layout depends on the kernels, so they are chosen for the run as a whole.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree, PyTreeDef

from ..._core.functions.by_state import each_lookup
from ..._core.functions.pair_function import PairFunction
from ..._core.functions.user_function import Parametrized
from ..._core.population.by_type import for_types
from ..._core.typing import Scalar
from ..._kernels.choice import Choice, kernels_for
from ..._kernels.generated.kernels import GeneratedKernels
from ..._kernels.generated.writer import why_unwritable
from ..._mechanics.potential import Potential, with_derivative
from ..._mechanics.system import Forces

Shapes = tuple[jax.ShapeDtypeStruct, ...]


def choose_kernels(device: jax.Device, forces: Forces, events: PyTree = ()) -> Choice:
    choice = kernels_for(device)
    if not isinstance(choice.kernels, GeneratedKernels):
        return choice
    law = forces.law
    found = jax.tree.leaves((forces, events), lambda leaf: isinstance(leaf, PairFunction))
    functions = [leaf.function for leaf in found if isinstance(leaf, PairFunction)]
    functions += [term.energy for term in forces.polar.terms] if forces.polar else []
    leaves, structure = jax.tree.flatten((law.potential, law.diameter, functions))
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves)
    return choice.unless(_obstacle(structure, shapes))


@functools.lru_cache(256)
def _obstacle(structure: PyTreeDef, shapes: Shapes) -> str | None:
    """The answer depends on the shapes of the parameters, and not on their values."""
    potential, distance, functions = structure.unflatten(shapes)
    kind = jax.ShapeDtypeStruct((), np.int32)
    if reason := why_unwritable(_force_and_slope, potential, [distance, kind, kind]):
        return f"the potential {reason}"
    for traced in functions:
        shared = [*traced.constants, *traced.shared]
        inputs = [*traced.program.jaxpr.constvars, *traced.program.jaxpr.invars][len(shared) :]
        own = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in inputs]
        if reason := why_unwritable(_evaluator(traced), shared, own):
            return f"a function of two cells {reason}"
    return None


def _force_and_slope(potential: Potential, pair: list[Array]) -> tuple[Scalar, Scalar]:
    distance, *types = pair
    # A parameter by state differs from pair to pair. Its own function is checked by itself.
    potential = each_lookup(lambda _: distance, for_types(potential, *types))
    return with_derivative(potential.force, distance)


def _evaluator(function: Parametrized) -> Callable[[list[Array], list[Array]], list[Array]]:
    jaxpr = function.program.jaxpr
    constants = len(jaxpr.constvars)
    return lambda shared, own: jax.core.eval_jaxpr(
        jaxpr, shared[:constants], *shared[constants:], *own
    )
