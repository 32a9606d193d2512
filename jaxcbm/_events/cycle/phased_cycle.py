"""A cell cycle of named phases."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import change_of, namespace, replace, with_share_of
from ..._core.checks import concrete, is_traced, require_choice, require_count, warn
from ..._core.gradients.dependence import continuous
from ..._core.population.by_type import all_values, total_of
from ..._core.population.states import IN_PHASE, PHASE
from ..._core.population.tissue import Tissue
from ..._core.typing import Labels, Mask, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.countdown import Countdown
from ..interface.event import Event, Update
from ..interface.quantity import Quantity, shortest_interval_of
from ..interface.traits import Changes, Traits, Transition
from .dividing import Dividing, with_volume_as_weight
from .durations import NEVER, made_finite, mean_and_sd, require_duration
from .steady_growth import ByPhase, Lengths, of_phase

MOST_PHASES = 24
SKIPPED = 1e-12  # stands for a mean of 0, which could not be divided by
SLOWEST = 1e-6  # speed of a phase in a population gradient, where a full stop would give 0 / 0


class Phase(eqx.Module):
    """One phase of a `PhasedCycle`. The mean and the sd may each be a `ByType`.

    Args:
        name: such as "G1".
        mean: of its length, in the unit of time. A type whose mean is inf stays in this phase, and
            one whose mean is 0 skips it.
        sd: its standard deviation, in the unit of time. Default: 0.
        distribution: "normal" (cut off at 0), "gamma", "exponential" or "fixed". Default: "normal".
    """

    name: str = eqx.field(static=True)
    mean: Parameter
    sd: Parameter = 0.0
    distribution: str = eqx.field(static=True, default="normal")

    def __check_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise TypeError(f'a phase needs a name such as "G1", got {self.name!r}')
        require_duration(self.name, self.distribution, self.mean, self.sd, may_skip=True)

    @property
    def _exit(self) -> tuple[str, Parameter]:
        """The behaviour by which responses know the phase, and its base."""
        return f"{self.name} exit", jax.tree.map(lambda mean: 1 / mean, _above_zero(self.mean))


class PhaseClock(NamedTuple):
    countdown: Countdown  # of the present phase, in its time at full speed
    speeds: ByPhase  # at which the cell would pass through each phase, as last sensed
    finished: Mask  # whether the last phase is over, so that the cell is about to divide
    restarting: Mask  # whether it has changed its type, and so is about to start its first phase
    # For a population gradient. The last three are 0, and only their derivatives count.
    charged: PerCell  # the time up to which its weight has lost what its phase takes
    lost: PerCell  # the log weight that the cell has lost in its present phase
    surplus: PerCell  # what it has gained since the weights were last balanced
    unshrunk: PerCell  # what it has gained before this step, and is still to lose in log volume


class PhasedCycle(Dividing):
    """Every free cell passes through the phases in turn, and divides at the end of the last.

    `cells["phase"]` is the index of a cell's phase, and `cells["phase_G1"]` whether it is in G1.
    A `Response` in "G1 exit" gates or hastens that phase alone.

    Args:
        phases: a list of `Phase`s.
        stagger: whether the first cells have the phases and ages of steady growth. Otherwise they
            start at the beginning of the first phase. Cells that bring a "phase" keep it.
            Default: False.
        restart: whether a cell that changes its type starts the cycle anew. By default it only does
            so if the new type skips its phase.
        start: the name of the phase in which cells start, or start anew. Daughters always start in
            the first. By default that is the first too.
        separation: the distance between the two cells, in diameters of the mother. Default: 0.3.
        direction: the axis of division, of shape (d,). By default it is random.
        conserve_volume: whether each cell gets half the volume; by default, if the model grows.

    Example:
        >>> g1 = cbm.Phase("G1", 11.0, distribution="exponential")  # hours
        >>> cycle = cbm.PhasedCycle([g1, cbm.Phase("S", 8.0), cbm.Phase("G2", 5.0)], stagger=True)
    """

    phases: Sequence[Phase] = eqx.field(converter=tuple)
    stagger: bool = eqx.field(kw_only=True, static=True, default=False)
    restart: bool | None = eqx.field(kw_only=True, static=True, default=None)
    start: str | None = eqx.field(kw_only=True, static=True, default=None)
    # These are set by `prepare`.
    _exits: tuple[Quantity | None, ...] = eqx.field(init=False, repr=False, default=())
    _brought: bool = eqx.field(init=False, repr=False, static=True, default=False)

    def __check_init__(self) -> None:
        if not self.phases or not all(isinstance(phase, Phase) for phase in self.phases):
            raise TypeError(
                f'phases must be a list such as [cbm.Phase("G1", 11.0), ...], got {self.phases!r}'
            )
        names = [phase.name for phase in self.phases]
        require_count("the number of phases", len(names), 1, MOST_PHASES)
        if len(set(names)) < len(names):
            raise ValueError(f"the phases need different names, got {names}")
        if self.start is not None:
            require_choice("phase", self.start, names)
        cycles = concrete(all_values(total_of([phase.mean for phase in self.phases])))
        if cycles is not None and np.isinf(cycles).all():
            raise ValueError("some type must have a finite mean in every phase")
        if cycles is not None and (cycles == 0).any():
            raise ValueError("no type may skip all phases")

    def traits(self) -> Traits:
        dividing = Dividing.traits(self)
        columns = {PHASE: 0} | {IN_PHASE + phase.name: False for phase in self.phases}
        responds = any(rate is not None for rate in self._exits)
        return replace(
            dividing,
            columns=columns,
            read_only=tuple(columns),
            outcomes=(*dividing.outcomes, Transition()),
            changes=dividing.changes | (Changes.UNCHECKED if responds else Changes.NOTHING),
            cycle=total_of([phase.mean for phase in self.phases]),
            behaviors=dict(phase._exit for phase in self.phases),
            order=2,  # after all that slows cells
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        setting.require_own_column(PHASE)
        brought = PHASE in setting.brought
        if brought:
            self._check_first_phases(setting.cells)
        in_step = all(phase.distribution != "exponential" for phase in self.phases)
        if setting.population and in_step and not (self.stagger or brought):
            warn(
                "these cells start their cycles in step, and a population gradient assumes that "
                "they are spread over the cycle. Give PhasedCycle stagger=True"
            )
        phases = [_prepared(phase, setting) for phase in self.phases]
        rates = [Quantity.of(*phase._exit, setting) for phase in phases]
        exits = tuple(None if rate.interval is None else rate for rate in rates)
        prepared = replace(self, phases=tuple(phases), _exits=exits, _brought=brought)
        return Dividing.prepare(prepared, setting)

    def _check_first_phases(self, cells: Tissue) -> None:
        given = cells.columns[PHASE]
        known = concrete(given)
        outside = known is not None and ((known < 0) | (known >= len(self.phases))).any()
        if given.dtype.kind != "i" or outside:
            raise ValueError(
                f"the cells' {PHASE!r} must be integers from 0 to {len(self.phases) - 1}, which "
                f"stand for {', '.join(phase.name for phase in self.phases)}"
            )

    @continuous()
    def at_birth(self, cells: Tissue, state: PhaseClock | None, context: Context) -> Update:
        if state is None:
            return self._first(cells, context)
        first = self._phase_from(cells, jnp.zeros_like(cells.ids))
        newborn = PhaseClock(
            self._countdown(cells, first, state.speeds, cells.birth, context),
            state.speeds,
            jnp.zeros_like(state.finished),
            jnp.zeros_like(state.restarting),
            cells.birth,
            jnp.zeros_like(state.lost),
            state.surplus / 2,  # since it was one cell that gained it
            state.unshrunk,
        )
        return Update(self._in_phase(cells, first), newborn)

    def _first(self, cells: Tissue, context: Context) -> Update:
        lengths = self._lengths(cells)
        speeds = jnp.ones_like(lengths.mean)
        phase = self._phase_from(
            cells, cells.columns[PHASE] + (0 if self._brought else self._start)
        )
        lost = gained = jnp.zeros_like(cells.radius)
        countdown = self._countdown(cells, phase, speeds, cells.birth, context)
        if self.stagger and self._brought:
            # An exponential phase has no memory, so it is staggered as it is.
            timers = np.array([own.distribution != "exponential" for own in self.phases])
            share = context.draws("stagger", cells.ids, 0).uniform(lost.dtype, 1)[0]
            share = jnp.where(jnp.asarray(timers)[phase], share, 1)
            countdown = Countdown.started(countdown.left * share)
        elif self.stagger:
            ages = lengths.steady_ages(lambda name, n: context.draws(name, cells.ids, n))
            phase = ages.phase
            countdown = Countdown.started(ages.left)
            if cells.weight is not None:
                lost = of_phase(lengths.passage().loss, phase) * ages.in_phase
                gained = jnp.where(cells.active, lengths.log_density(ages), 0)
                cells = self._reweighted(cells, gained)
        no = jnp.zeros_like(cells.alive)
        state = PhaseClock(
            countdown, speeds, no, no, cells.birth, lost, gained, jnp.zeros_like(lost)
        )
        return Update(self._in_phase(cells, phase), state)

    @continuous()
    def at_step_start(
        self, cells: Tissue, state: PhaseClock, system: System, context: Context
    ) -> tuple[Tissue, PhaseClock]:
        cells, state = self._charged(cells, state, context)
        factors = []
        for mean, rate in zip(self._lengths(cells).mean, self._exits, strict=True):
            factor = 1.0 if rate is None else rate(cells, context) * mean
            factors.append(jnp.where(mean < NEVER / 2, factor, 1))
        state = state._replace(speeds=cells.pace[None] * jnp.stack(factors))
        if any(rate is not None for rate in self._exits):
            cells = cells.slowed(of_phase(jnp.stack(factors), cells.columns[PHASE]))
        return cells, state

    def longest_step(
        self, cells: Tissue, state: PhaseClock, system: System, context: Context
    ) -> Scalar | None:
        return shortest_interval_of(self._exits)

    def after_step(
        self, cells: Tissue, state: PhaseClock, dt: Scalar, context: Context
    ) -> tuple[Tissue, PhaseClock]:
        if self.conserve_volume and cells.weight is not None:
            # Radii cannot change at a step's start, where the weights did.
            radius = with_share_of(cells.radius, -state.unshrunk / cells.volume_power)
            cells = cells.replace(radius=radius)
        speed = of_phase(state.speeds, cells.columns[PHASE])
        return cells, state._replace(countdown=state.countdown.after(speed, context.t, dt))

    def due(self, cells: Tissue, state: PhaseClock, context: Context) -> list[PerCell]:
        end = state.countdown.end(of_phase(state.speeds, cells.columns[PHASE]), context.t)
        end = jnp.where(cells.active, end, jnp.inf)
        return [jnp.where(state.finished, end, jnp.inf), jnp.where(state.finished, jnp.inf, end)]

    @continuous()
    def at_transition(
        self, cells: Tissue, state: PhaseClock, outcome: int, time: PerCell, context: Context
    ) -> tuple[Tissue, PhaseClock]:
        """Ends a phase. After the last, the cell's division is due at the same time."""
        old = cells.columns[PHASE]
        new = self._phase_from(cells, jnp.where(state.restarting, self._start, old + 1))
        finished = (new <= old) & ~state.restarting
        countdown = self._countdown(cells, new, state.speeds, time, context)
        countdown = countdown._replace(ended=jnp.where(finished, time, jnp.inf))
        if cells.weight is not None:
            passage = self._felt(cells, state).passage()
            loss, _, gain, refund = (of_phase(terms, old) for terms in passage)
            lost = loss * (time - state.charged)
            gained = jnp.where(state.restarting, 0, gain + refund * (state.lost + lost) - lost)
            cells = self._reweighted(cells, gained)
            state = state._replace(lost=jnp.zeros_like(lost), surplus=state.surplus + gained)
        state = state._replace(countdown=countdown, finished=finished, charged=time)
        state = state._replace(restarting=jnp.zeros_like(finished))
        return self._in_phase(cells, jnp.where(finished, old, new)), state

    def after_type_change(
        self, cells: Tissue, state: PhaseClock, old_types: Labels, context: Context
    ) -> PhaseClock:
        """What is left of a phase stretches with its mean, unless the cycle starts anew."""
        both = (cells, cells.replace(type=old_types))
        means = lax.stop_gradient([self._lengths(own).mean for own in both])
        stretch = of_phase(means[0] / means[1], cells.columns[PHASE])
        countdown = jax.tree.map(lambda amount: amount * stretch, state.countdown)
        skips = of_phase(means[0], cells.columns[PHASE]) <= SKIPPED
        anew = (cells.type != old_types) & (skips | bool(self.restart)) & ~state.finished
        ended = jnp.where(anew, context.t, state.countdown.ended)
        return state._replace(
            countdown=countdown._replace(ended=ended), restarting=state.restarting | anew
        )

    @property
    def _start(self) -> int:
        return 0 if self.start is None else [phase.name for phase in self.phases].index(self.start)

    def _phase_from(self, cells: Tissue, start: Labels) -> Labels:
        """The next phase from `start` on that each cell's type does not skip, round the cycle."""
        count = len(self.phases)
        ahead = (np.arange(count, dtype=np.int32)[:, None] - start[None]) % count
        nearest = jnp.where(self._lengths(cells).mean > SKIPPED, ahead, count).min(0)
        return (start + nearest) % count

    def _lengths(self, cells: Tissue) -> Lengths:
        laws = [mean_and_sd(cells, phase.mean, phase.sd) for phase in self.phases]
        means, sds = map(jnp.stack, zip(*laws, strict=True))
        return Lengths(tuple(phase.distribution for phase in self.phases), means, sds)

    def _felt(self, cells: Tissue, state: PhaseClock) -> Lengths:
        """The lengths at the speeds that each cell has now."""
        return self._lengths(cells).at_speeds(jnp.maximum(state.speeds, SLOWEST))

    def _countdown(
        self, cells: Tissue, phase: Labels, speeds: ByPhase, start: PerCell, context: Context
    ) -> Countdown:
        """For a phase that began at `start`, which for a crowded event is not quite now."""
        lengths = self._lengths(cells).drawn(
            lambda purpose: context.draws(purpose, cells.ids, cells.generation)
        )
        return Countdown.started(of_phase(lengths - speeds * (context.t - start)[None], phase))

    def _in_phase(self, cells: Tissue, phase: Labels) -> Tissue:
        flags = {IN_PHASE + own.name: phase == k for k, own in enumerate(self.phases)}
        return cells.with_columns(**flags, **{PHASE: phase})

    def _reweighted(self, cells: Tissue, gained: PerCell) -> Tissue:
        if self.conserve_volume:
            return with_volume_as_weight(cells, gained)
        return cells.reweighted(gained)

    def _charged(
        self, cells: Tissue, state: PhaseClock, context: Context
    ) -> tuple[Tissue, PhaseClock]:
        """Takes from the weights what the cells have lost in their phases since the last step."""
        domain = context.domain
        # Crowded transitions are applied a little early or late, so the phases are those of a time
        # near now. The losses must run to that time too, or they would not match the gains.
        known = lax.stop_gradient(state)
        pending = domain.min(jnp.minimum(*self.due(cells, known, context)))
        applied = domain.max(jnp.where(cells.alive, known.charged, -jnp.inf))
        charged = jnp.full_like(
            state.charged, jnp.maximum(jnp.minimum(context.t, pending), applied)
        )
        if cells.weight is None:
            return cells, state._replace(charged=charged)
        lengths = self._felt(cells, state)
        loss = of_phase(lengths.passage().loss, cells.columns[PHASE])
        lost = jnp.where(cells.active & ~state.restarting, loss * (charged - state.charged), 0)

        # Passing from one phase to the next makes no cells, so any surplus of the gains over the
        # losses is noise. The cells give it back, by how fast they cycle.
        surplus = domain.sum(jnp.where(cells.alive, state.surplus - lost, 0))
        share = jnp.where(cells.active, 1 / lax.stop_gradient(lengths.mean.sum(0)), 0)
        total = domain.sum(share)
        gained = -lost - surplus * (share / jnp.where(total > 0, total, 1))
        state = state._replace(
            charged=charged, lost=state.lost + lost, surplus=jnp.zeros_like(lost)
        )
        return cells.reweighted(gained), state._replace(unshrunk=change_of(gained))


def _above_zero(mean: Parameter) -> Parameter:
    return jax.tree.map(lambda value: namespace(value).maximum(value, SKIPPED), mean)


def _prepared(phase: Phase, setting: Setting) -> Phase:
    name = f"the mean or sd of the phase {phase.name}"
    reason = "it only decides when cells enter phases and divide, so one run has no slope in it"
    mean, sd = setting.by_population_only(
        (made_finite(_above_zero(phase.mean)), phase.sd), name, reason
    )
    # A fixed length compiles to far less than a normal one without spread.
    fixed = phase.distribution == "normal" and not (is_traced(sd) or any(jax.tree.leaves(sd)))
    return replace(phase, mean=mean, sd=sd, distribution="fixed" if fixed else phase.distribution)
