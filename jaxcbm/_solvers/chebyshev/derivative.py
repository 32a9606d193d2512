"""Repeats the stages of a step in a form that JAX can differentiate.

Their number is only known at run time, and JAX cannot reverse such a loop. A loop over the most
stages that there can be would pay for them all, so the reverse rule is written out.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from ..._core.arrays import already_known, select
from ..._core.numerics.random import Noise
from ..._core.typing import Count, Vectors
from ..._mechanics.system import System
from .stages import MOST_STAGES, Plan, Stage, drifted, pushed


class _Start(NamedTuple):
    system: System
    noise: Noise | None
    first: Stage


class _Path(NamedTuple):
    """Where each stage evaluated the forces, and what it found."""

    positions: Float[Array, "stages d slots"]
    forces: Float[Array, "stages d slots"]


def repeat_stages(system: System, first: Stage, plan: Plan, noise: Noise | None) -> Stage:
    """The last stage that `plan` took. `first` is the opening stage, before any force acts."""
    inputs = _Start(system, noise, first)
    return (_reversible if system.graph.mode == "reverse" else _stages)(inputs, plan)


def _stage(inputs: _Start, stage: Stage, force: Vectors, number: Count, plan: Plan) -> Stage:
    stage = pushed(stage, inputs.system.velocity_under(force), plan)
    return select(number < plan.taken, drifted(stage, number, plan, inputs.noise), stage)


def _stages(inputs: _Start, plan: Plan) -> Stage:
    def body(k: Count, stage: Stage) -> Stage:
        return _stage(inputs, stage, inputs.system.force(stage.position), k + 1, plan)

    return lax.fori_loop(jnp.int32(0), plan.taken, body, inputs.first)


_reversible = eqx.filter_custom_vjp(_stages)


@_reversible.def_fwd
def _forward(perturbed: PyTree[bool], inputs: _Start, plan: Plan) -> tuple[Stage, _Path]:
    def body(k: Count, carry: tuple[Stage, _Path]) -> tuple[Stage, _Path]:
        stage, path = carry
        force = inputs.system.force(stage.position)
        path = _Path(path.positions.at[k].set(stage.position), path.forces.at[k].set(force))
        return _stage(inputs, stage, force, k + 1, plan), path

    x = inputs.first.position
    blank = jnp.zeros((MOST_STAGES, *x.shape), x.dtype)
    return lax.fori_loop(jnp.int32(0), plan.taken, body, (inputs.first, _Path(blank, blank)))


@_reversible.def_bwd
def _backward(
    path: _Path, cotangent: Stage, perturbed: PyTree[bool], inputs: _Start, plan: Plan
) -> _Start:
    shared = inputs._replace(first=None)  # type: ignore[arg-type]
    varying, constant = eqx.partition(shared, perturbed._replace(first=None))
    zeros = jnp.zeros_like(inputs.first.position)

    def body(back: Count, carry: tuple[_Start, Stage]) -> tuple[_Start, Stage]:
        k = plan.taken - 1 - back

        def one_stage(varying: _Start, stage: Stage) -> Stage:
            own = eqx.combine(varying, constant)
            force = already_known(own.system.force(stage.position), path.forces[k])
            return _stage(own, stage, force, k + 1, plan)

        # A stage is linear in the move, so the move's own value does not matter.
        pull = jax.vjp(one_stage, varying, Stage(path.positions[k], zeros))[1]
        more, stage_bar = pull(carry[1])
        return jax.tree.map(jnp.add, carry[0], more), stage_bar

    last = Stage(*(zeros if part is None else part for part in cotangent))
    start = (jax.tree.map(jnp.zeros_like, varying), last)
    total, first = lax.fori_loop(jnp.int32(0), plan.taken, body, start)
    return total._replace(first=eqx.filter(first, perturbed.first))
