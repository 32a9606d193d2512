"""The cells at a time within the last step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import select
from ..._core.errors import Status
from ..._core.population.field import Fields
from ..._core.population.polarity import POLARITY
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Scalar
from ..._events.interface.event import RoughPath
from ..._mechanics.assembly import unit_polarity
from ..outcomes.splitting import log_likelihood
from ..problem import Problem
from .state import Core, LastStep, State, context_at, smooth_values, with_weights


class Frame(NamedTuple):
    cells: Tissue
    log_likelihood: Scalar  # of the run so far
    fields: Fields


def frame_at(problem: Problem, core: Core, last: LastStep, status: Count, time: Scalar) -> Frame:
    """Interpolated, so that frames leave the steps alone. A run that is over is shown as it is."""
    tissue = core.tissue
    running = status == Status.RUNNING
    context = context_at(problem, core)
    dt = jnp.where(running, last.size.dt, 1)
    elapsed = jnp.clip(dt + core.clock.until(time), 0, dt)
    fraction = elapsed / dt
    now = smooth_values(tissue)
    values = jax.tree.map(
        lambda a, b: jnp.where(jnp.isinf(a), b, a + fraction * (b - a)), last.before, now
    )
    position = values.position
    if last.substeps is not None:
        offsets = last.substeps.correction(elapsed, fraction, tissue.slots)
        position += offsets[: len(position)]
        if problem.forces.polar is not None:
            turn = offsets[len(position) :] / lax.stop_gradient(context.diameter)
            values.columns[POLARITY] += turn
    for event in problem.events:
        if isinstance(event, RoughPath):
            move = now.position - last.before.position
            position += event.dense_output(tissue, move, dt, fraction, context)
    values = select(running, values._replace(position=position), now)
    if problem.has_polarity:
        values.columns[POLARITY] = unit_polarity(tissue, values.columns[POLARITY])

    score = core.lineage.log_likelihood
    if problem.with_likelihood:
        score += log_likelihood(problem.events, tissue, tissue.living, core.clock.t, -1, context)
    cells = tissue.shown().replace(
        position=values.position,
        radius=values.radius,
        activity=values.activity,
        weight=values.weight,
    )
    moment = jnp.where(running, jnp.minimum(time, context.t), context.t)
    fields = shown_fields(problem, core, moment)
    return Frame(cells.with_columns(**values.columns), score, fields)


def shown_fields(problem: Problem, core: Core, time: Scalar) -> Fields:
    stored = {name: event for name, event in problem.field_events.items() if event.store}
    return {name: event.shown(core.fields[name], time) for name, event in stored.items()}


def take_frame(problem: Problem, state: State, time: Scalar) -> Frame:
    state = with_weights(problem, state)
    return frame_at(problem, state.core, state.last_step, state.status, time)
