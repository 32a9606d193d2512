"""Applies a rule's traced function to the cells, after every step or at given times."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..._core.arrays import replace
from ..._core.functions.cell import FIELDS
from ..._core.functions.user_function import Parametrized
from ..._core.population.states import DEAD_BY
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import Count, Mask, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..interface.cell_view import dependences_of, on_every_cell
from ..interface.context import Context
from ..interface.event import Event, RandomClock, Update
from ..interface.times import Times
from ..interface.traits import Changes, Die, Divide, Outcome, Traits
from .chances import EARLY, RATE, SCORE, mean_rate, step_for, time_of, typical_rate

CHANGES = {"radius": Changes.RADIUS, "fixed": Changes.FIXED, "type": Changes.TYPE}
# A daughter draws nothing for the rest of the step in which she is born. So the growth rate is too
# low by about the chance in a step, an error that builds up with each doubling.
DIVISION_SHARE = 1 / 6  # of `max_chance`


class Flags(NamedTuple):
    """The cells that a rule has told to die or divide. None if it never does."""

    die: Mask | None
    divide: Mask | None


class Chances(NamedTuple):
    """The state of a rule that calls `happens`."""

    die: Mask | None
    divide: Mask | None
    score: PerCell  # the log-likelihood of all that it has drawn in the cell's life
    early_die: PerCell | None  # by how long the outcome precedes the last step's end
    early_divide: PerCell | None

    @property
    def flags(self) -> Flags:
        return Flags(self.die, self.divide)


class PreparedRule(Event):
    """A traced user function, whose result changes the cells."""

    function: Parametrized
    outputs: tuple[str, ...] = eqx.field(static=True)
    label: str = eqx.field(static=True)
    stored_as: str = eqx.field(static=True)  # the name of its state in a checkpoint
    separation: Parameter
    shrink_time: Scalar | None
    halves: bool = eqx.field(static=True)

    def traits(self) -> Traits:
        outcomes: list[Outcome] = []
        changes = Changes.UNCHECKED
        for name in self.outputs:
            changes |= CHANGES.get(name, Changes.NOTHING)
        if "die" in self.outputs:
            outcomes.append(Die(self.shrink_time))
        if "divide" in self.outputs:
            outcomes.append(Divide(self.separation, halves=self.halves))
            changes |= Changes.RADIUS if self.halves else Changes.NOTHING
        return Traits(outcomes=tuple(outcomes), changes=changes)

    def at_birth(self, cells: Tissue, state: Flags | None, context: Context) -> Flags:
        no = jnp.zeros_like(cells.alive)
        cleared = Flags(*(no if name in self.outputs else None for name in Flags._fields))
        return cleared if state is None else cleared._replace(die=state.die)

    def due(self, cells: Tissue, state: Flags, context: Context) -> list[PerCell]:
        return [time_of(flag, None, cells, context) for flag in state if flag is not None]

    def _apply(
        self, cells: Tissue, state: Flags, dt: Scalar, context: Context, counter: Count
    ) -> tuple[Tissue, Flags]:
        results = on_every_cell(self.function, cells, dt, context, self.label, counter)
        return self._with_results(cells, state, results)

    def _with_results(
        self, cells: Tissue, state: Flags, results: dict[str, Column]
    ) -> tuple[Tissue, Flags]:
        def new(name: str, old: Column) -> Column:
            living = cells.living.reshape((1,) * (old.ndim - 1) + (-1,))
            # One rule must not take back the death that another has decided in this step.
            value = (
                results[name] | old
                if name.startswith(DEAD_BY) and old.dtype == bool
                else results[name]
            )
            return jnp.where(living, value, old)

        fields = {name: new(name, getattr(cells, name)) for name in FIELDS if name in results}
        columns = {name: new(name, old) for name, old in cells.columns.items() if name in results}
        flags = {name: new(name, old) for name, old in state._asdict().items() if name in results}
        return cells.replace(**fields).with_columns(**columns), state._replace(**flags)


class EveryStep(PreparedRule):
    max_step: Scalar

    def longest_step(self, cells: Tissue, state: Flags, system: System, context: Context) -> Scalar:
        return self.max_step

    def after_step(
        self, cells: Tissue, state: Flags, dt: Scalar, context: Context
    ) -> tuple[Tissue, Flags]:
        return self._apply(cells, state, dt, context, context.step)


class RandomRule(RandomClock):
    """A rule that calls `happens`. Each outcome's chance goes into the cell's weight."""

    rule: EveryStep
    max_chance: Scalar | None
    # Deaths and divisions have their times, and so compete fairly in a step of any length. Other
    # changes come at its end. Where they compete, the step must follow even a few fast cells.
    has_untimed_rivals: bool = eqx.field(static=True)

    @property
    def label(self) -> str:
        return self.rule.label

    @property
    def stored_as(self) -> str:
        return self.rule.stored_as

    def traits(self) -> Traits:
        return replace(self.rule.traits(), in_hindsight=True)

    def at_birth(self, cells: Tissue, state: Chances | None, context: Context) -> Chances:
        flags = self.rule.at_birth(cells, state and state.flags, context)
        zeros = jnp.zeros_like(cells.radius)
        early_die, early_divide = (None if flag is None else zeros for flag in flags)
        return Chances(*flags, zeros, state.early_die if state else early_die, early_divide)

    def due(self, cells: Tissue, state: Chances, context: Context) -> list[PerCell]:
        outcomes = ((state.die, state.early_die), (state.divide, state.early_divide))
        return [
            time_of(flag, early, cells, context) for flag, early in outcomes if flag is not None
        ]

    def longest_step(
        self, cells: Tissue, state: Chances, system: System, context: Context
    ) -> Scalar:
        rule = self.rule
        if self.max_chance is None:
            return rule.max_step
        dt = jnp.where(jnp.isfinite(rule.max_step), rule.max_step, 0)

        def rates_at(time: Scalar) -> PerCell:
            # Other draws than the step's own, since its length must not depend on those.
            purpose = f"the rates of {rule.label}"
            then = context._replace(t=time)
            results = on_every_cell(rule.function, cells, dt, then, purpose, context.step)
            return jnp.where(cells.living, results[RATE], 0)

        rates = rates_at(context.t)
        how = dependences_of(rule.function)[SCORE]
        if "time" in how.smooth | how.chosen:  # a rate that is about to rise needs a short step
            rates = jnp.maximum(rates, rates_at(context.t + dt))
        rate = mean_rate(rates, cells, context)
        if self.has_untimed_rivals:
            rate = jnp.maximum(rate, typical_rate(rates, rates, rule.max_step, context))
        allowed = self.max_chance * (DIVISION_SHARE if "divide" in rule.outputs else 1)
        return step_for(rate, allowed, rule.max_step)

    def after_step(
        self, cells: Tissue, state: Chances, dt: Scalar, context: Context
    ) -> tuple[Tissue, Chances]:
        rule = self.rule
        results = on_every_cell(rule.function, cells, dt, context, rule.label, context.step)
        score = jnp.where(cells.living, results[SCORE], 0)
        cells, flags = rule._with_results(cells, state.flags, results)
        early = [results.get(name) for name in EARLY.values()]
        return cells.reweighted(score), Chances(*flags, state.score + score, *early)

    def log_likelihood(
        self, cells: Tissue, state: Chances, end: PerCell, met: Mask, context: Context
    ) -> PerCell:
        return state.score


class AtTimes(PreparedRule):
    times: Times

    def update_time(self, count: Count, context: Context) -> Scalar:
        return self.times[count]

    def update(self, cells: Tissue, state: Flags, count: Count, context: Context) -> Update:
        return Update(*self._apply(cells, state, jnp.zeros_like(context.t), context, count))
