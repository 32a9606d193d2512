"""Defaults that are times. They follow the model's own rates, so any unit of time gives one result.

The factors are set so that `Cubic()` has a relaxation time of 1, and with it a window of 0.05.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from ..._core.arrays import cast, namespace, replace
from ..._core.checks import concrete, is_traced, warn
from ..._core.population.by_type import Types, all_values, for_all_pairs
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Number, Scalar
from ..._events.interface.traits import Changes
from ..._events.rules.chances import MAX_CHANCE
from ..._mechanics.pairs import PairLaw
from ..._mechanics.system import Forces
from ..._mechanics.walls import DEFAULT_STIFFNESS
from ..._solvers.solver import DEFAULT_TOL
from ..model import Model
from .events import setting_for
from .options import Options

CUBIC_STIFFNESS = 2.052  # what `pair_stiffness` gives for `Cubic()`
WINDOWS = 20  # per relaxation or turnover time, whichever is shorter
RULE_STEPS = 10  # likewise
LONG_WINDOWS = 48  # per turnover time or run, whichever is shorter, if the solver batches events
FIELD_UPDATES = 24  # per turnover time
SOFT_WALL = 0.5  # a wall's stiffness over the cells', below which it looks wrong
HARD_WALL = 500  # and above which


def with_time_defaults(
    model: Model, options: Options, forces: Forces, tissue: Tissue, types: Types
) -> tuple[Model, Options]:
    """With a number for every time that the user left open."""
    stiffness = _value(pair_stiffness(forces.law))
    _check_walls(model, stiffness)
    if forces.polar is not None:
        polar = _value(forces.polar.meeting)[0] / 2  # two cells that meet share their stiffness
        stiffness = namespace(stiffness, polar).maximum(stiffness, polar)
    traits = [event.traits() for event in model.events]
    drag, alive, start, end = map(
        _value, (tissue.drag, tissue.alive, options.t_start, options.t_end)
    )
    cycles = [_value(all_values(own.cycle)).min() for own in traits if own.cycle is not None]
    doubling = [_value(all_values(t.growth_rate)) for t in traits if t.growth_rate is not None]
    dying = [_value(all_values(own.death_rate)) for own in traits if own.death_rate is not None]
    xp = namespace(stiffness, drag, alive, start, end, cycles, doubling, dying)
    duration = xp.where(end > start, end - start, 1.0)
    mobility = xp.where(alive, 1 / drag, 0).sum() / xp.maximum(alive.sum(), 1).astype(float)
    # A rate of zero gives an infinite time, as it should.
    with np.errstate(divide="ignore"):
        turnovers = [*cycles, *(math.log(2) / rate.max() for rate in doubling)]
        renewal = functools.reduce(xp.minimum, turnovers, np.inf)
        turnover = functools.reduce(xp.minimum, [1 / rate.max() for rate in dying], renewal)
        pace = xp.minimum(CUBIC_STIFFNESS / (stiffness * mobility), turnover)

    # Where the model does nothing within the whole run, its rules are what sets the pace.
    rule_pace = xp.where(pace <= 1.001 * duration, pace, duration / 10)
    pace = xp.where(xp.isfinite(pace), pace, rule_pace)
    # A field follows the growth, if that is what changes the tissue. Else it follows the motion.
    restless = any(Changes.UNCHECKED in own.changes or own.drives for own in traits)
    by_growth = (renewal < 10 * duration) & (not restless)
    interval = xp.minimum(turnover / FIELD_UPDATES, xp.where(by_growth, np.inf, rule_pace))

    # A cycle is the better yardstick, since with it the first days do not depend on `t_end`.
    whole = cycles[0] if cycles else duration
    window = _even_part(whole, pace / WINDOWS)
    step_unit = WINDOWS * window
    rule_step = rule_pace / RULE_STEPS
    if options.solver_traits.batches_events:
        batch = _long_window(model, options, alive.sum(), (renewal, turnover, duration, pace))
        window = _even_part(whole, batch)
        rule_step = namespace(batch).maximum(rule_step, batch / 2)
        interval = namespace(batch, interval).maximum(interval, batch)
    setting = setting_for(model, tissue, types, start)
    event_times: list[dict[str, Number]] = []
    for event in model.events:
        times: dict[str, Number] = {}
        for name, step in (("interval", interval), ("max_step", rule_step)):
            if getattr(event, name, 0) is None:
                share = _value(event.relaxed_share(setting, step))
                shortened = step / namespace(share).maximum(RULE_STEPS * share, 1)
                times[name] = _even_part(whole, shortened)
        if "max_step" in times:
            times["max_chance"] = MAX_CHANCE
        event_times.append(times)
    run_times = {
        "window": window,
        "step_unit": step_unit,
        "open_end": xp.where(xp.isfinite(turnover), 50 * turnover, 1000 * pace),
    }
    open_times = {name: t for name, t in run_times.items() if getattr(options, name) is None}
    return (
        with_event_times(model, event_times),
        dataclasses.replace(options, **open_times),
    )


def _long_window(model: Model, options: Options, cells: Count, times: tuple[Number, ...]) -> Scalar:
    """A solver that batches events need not follow the relaxation, so growth sets its pace."""
    renewal, turnover, duration, pace = times
    tol = _value(getattr(options.solver, "tol", DEFAULT_TOL))
    xp = namespace(times, cells, tol)
    timetables = (event.traits().timetable for event in model.events)
    timetabled = sum(len(timetable.times) for timetable in timetables if timetable is not None)
    with np.errstate(divide="ignore"):
        renewal = xp.minimum(renewal, duration / xp.log2(1 + timetabled / xp.maximum(cells, 1)))
    by_growth = xp.minimum(xp.minimum(renewal, turnover), duration) / LONG_WINDOWS
    return xp.where(xp.isfinite(renewal), by_growth, pace / 2) * xp.sqrt(tol / DEFAULT_TOL)


def with_event_times(model: Model, times: Sequence[Mapping[str, object]]) -> Model:
    """An event that leaves a limit of its steps open takes it from its entry of `times`."""
    events = list(model.events)
    for k, (event, given) in enumerate(zip(events, times, strict=False)):
        for name in ("interval", "max_step", "max_chance"):
            if getattr(event, name, 0) is None and name in given:
                events[k] = replace(events[k], **{name: given[name]})
    return replace(model, events=tuple(events))


def _value(number: ArrayLike) -> Array:
    """Without its derivative, and in NumPy unless it is traced."""
    known = concrete(number)
    if known is None:
        traced = jnp.asarray(lax.stop_gradient(number))
        return traced if traced.dtype == bool else traced.astype(float)
    return cast(known, bool if known.dtype == bool else float)


def _even_part(whole: Scalar, wanted: Scalar) -> Scalar:
    """About `wanted`, as `whole` over a whole number of up to ten binary digits.

    The result stays the same when a parameter changes a little, so that nearby parameters take the
    same steps, and the gradient is the derivative of what is computed.
    """
    xp = namespace(whole, wanted)
    parts = whole / wanted
    # The odd offsets keep round numbers away from where the result jumps.
    unit = xp.exp2(xp.maximum(xp.floor(xp.log2(parts) - 9.137), 0))
    return whole / (unit * xp.maximum(xp.floor(parts / unit + 0.637), 1))


def pair_stiffness(law: PairLaw) -> Scalar:
    """The force between two cells per distance, near contact, for the stiffest pair of types."""
    if is_traced(law):
        return _pair_stiffness(lax.stop_gradient(law))
    with jax.ensure_compile_time_eval():
        return _pair_stiffness(law)


@jax.jit
def _pair_stiffness(law: PairLaw) -> Scalar:
    potential = for_all_pairs(law.potential)
    contact = jnp.minimum(potential.cutoff, 1)
    # Two distances, since the force vanishes at the rest length, which may be either of them.
    forces = jnp.stack([potential.force(share * contact) / contact for share in (0.9, 0.999)])
    stiffness = jnp.where(jnp.isfinite(forces), jnp.abs(forces), 0).max() / 0.1
    return stiffness * law.diameter ** (potential.size_power - 2)


def _check_walls(model: Model, stiffness: Scalar) -> None:
    """A wall's stiffness is a rate of the model, as μ is, so we do not choose it for the user."""
    unset = [w for w in model.external if getattr(w, "stiffness", None) is DEFAULT_STIFFNESS]
    if not unset or is_traced(stiffness) or stiffness == 0:
        return
    ratio = DEFAULT_STIFFNESS / stiffness
    if not SOFT_WALL < ratio < HARD_WALL:
        warn(
            f"the {type(unset[0]).__name__} has the default stiffness of {DEFAULT_STIFFNESS:g} per "
            f"unit of time, which is {ratio:.2g} times that of these cells. Give stiffness= in "
            f"your unit of time: {DEFAULT_STIFFNESS * stiffness / CUBIC_STIFFNESS:.2g} makes it "
            "as hard as it is for Cubic()"
        )
