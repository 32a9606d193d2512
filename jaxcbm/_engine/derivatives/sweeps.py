"""The derivative of a whole run: tangents forwards, and cotangents backwards from a tape."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.arrays import in_place_if, is_float, replace
from ..._core.errors import Status
from ..._core.tissue import Tissue
from ..loop.loop import Tape, is_before, load, stack_of, store
from ..loop.neighbors import iterate, replay, snapshot
from ..loop.state import Core, Dense, Problem, State, initial_state
from .amplification import Gauge, Probes


def floats(tree: Any) -> Any:
    return eqx.filter(tree, is_float)


def _carried(core: Core) -> Any:
    """What derivatives flow through from one iteration to the next."""
    return floats(core.tissue), core.ledger.log_likelihood


def _with_carried(core: Core, carried: Any) -> Core:
    tissue, ledger = (
        eqx.combine(carried[0], core.tissue),
        replace(core.ledger, log_likelihood=carried[1]),
    )
    return core._replace(tissue=tissue, ledger=ledger)


def _shown(dense: Dense) -> Any:
    """What frames read from the last step."""
    return dense.before, dense.trace.get("moves")


class _Maps(NamedTuple):
    """The run's pieces as functions of the varying part of the problem."""

    problem: Problem
    mode: str

    def start(self, tissue: Tissue) -> Any:
        def function(varying: Any, cells: Any) -> Any:
            return _carried(initial_state(self._with(varying), eqx.combine(cells, tissue)).core)

        return function

    def turn(self, before: State, after: State) -> Any:
        def function(varying: Any, carried: Any) -> Any:
            core, dense = replay(
                self._with(varying), _with_carried(before.core, carried), after, self.mode
            )
            same = jnp.all(~after.core.tissue.alive | (core.tissue.ids == after.core.tissue.ids))
            return (_carried(core), _shown(dense)), same

        return function

    def frame(self, state: State, time: Array) -> Any:
        def function(varying: Any, values: Any) -> Any:
            carried, (before, moves) = values
            trace = state.dense.trace | ({} if moves is None else {"moves": moves})
            dense, core = Dense(before, state.dense.size, trace), _with_carried(state.core, carried)
            return floats(snapshot(self._with(varying), core, dense, state.status, time))

        return function

    def _with(self, varying: Any) -> Problem:
        return eqx.combine(varying, self.problem)


def _values(state: State) -> Any:
    return _carried(state.core), _shown(state.dense)


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


def _nan_unless(good: Array, tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.where(good, a, jnp.nan), tree)


def _probes(
    problem: Problem, names: frozenset[str], tissue: Tissue, reverse: bool
) -> Probes | None:
    if problem.max_amplification is None or not names:
        return None
    return Probes(names, tissue, problem.domain, reverse)


def push_forward(
    problem: Problem,
    varying: Any,
    names: frozenset[str],
    tissue: Tissue,
    times: Array,
    tangents: tuple[Any, Any],
) -> tuple[Any, Array]:
    """The tangents of all frames and of their log-likelihoods, and each frame's amplification.

    `names` are the per-cell values that have a derivative.
    """
    maps, state = _Maps(problem, "forward"), initial_state(problem, tissue)
    carried = jax.jvp(maps.start(tissue), (varying, floats(tissue)), tangents)[1]
    probes = _probes(problem, names, state.core.tissue, reverse=False)

    def turn(carry: Any) -> Any:
        before, values, good, gauge = carry
        after = iterate(problem, before)
        primals = (varying, _carried(before.core))

        def linear(inputs: Any) -> tuple[Any, Tissue]:
            _, values, same = jax.jvp(maps.turn(before, after), primals, inputs, has_aux=True)
            return (values, same), values[0][0]

        def alone(cells: Tissue) -> Any:
            return _zeros(varying), (cells, values[0][1])

        inputs = (tangents[0], values[0])
        if probes is None:
            new, same = linear(inputs)[0]
        else:
            arrival = (after.core.tissue, after.core.clock.t)
            (new, same), gauge = probes.carry(
                gauge, linear, inputs, alone, values[0][0], (values, good), *arrival
            )
        return after, new, good & same, gauge

    def to_frame(carry: Any, time: Array) -> tuple[Any, Any]:
        state, values, _, gauge = carry = lax.while_loop(
            lambda c: is_before(c[0], time), turn, carry
        )
        primals = (varying, _values(state))
        frame = jax.jvp(maps.frame(state, time), primals, (tangents[0], values))[1]
        t = jnp.minimum(time, state.core.clock.t)
        return carry, (frame, jnp.zeros(3, t.dtype) if probes is None else probes.reading(gauge, t))

    gauge = probes and probes.start(carried[0], state.core.tissue, problem.t_start)
    start = (state, (carried, _zeros(_shown(state.dense))), jnp.array(True), gauge)
    (state, _, good, _), (frames, readings) = lax.scan(to_frame, start, times)
    return _nan_unless(good & (state.status == Status.SUCCESS), frames), readings


class _Reverse(NamedTuple):
    after: State  # the state whose cotangent `carried` is
    carried: Any
    varying: Any
    frame: Array  # the last frame whose cotangent has not been added
    stack: State
    top: Array
    good: Array
    gauge: Gauge | None
    worst: Array  # the reading of the greatest amplification so far


def pull_back(
    problem: Problem,
    varying: Any,
    names: frozenset[str],
    tissue: Tissue,
    times: Array,
    iterations: Array,
    tape: Tape,
    final: State,
    cotangents: Any,
) -> tuple[tuple[Any, Any], Array]:
    """The cotangents of the varying parameters and of the first cells, and their amplification.

    Between two checkpoints the states are recomputed onto a second stack. That costs one more
    forward run while they fit on it, and slowly more beyond, in constant memory.
    """
    maps, depth = _Maps(problem, "reverse"), problem.capacity.checkpoints
    probes = _probes(problem, names, tissue, reverse=True)

    def previous(now: _Reverse) -> tuple[State, State, Array]:
        target = now.after.iteration - 1
        checkpoint = tape.slots[target // tape.stride]
        stack = in_place_if(
            now.top < 0, lambda s: store(s, jnp.int32(0), load(tape.states, checkpoint)), now.stack
        )

        def climb(carry: tuple[State, State, Array]) -> tuple[State, State, Array]:
            state, stack, top = carry
            gap, free = target - state.iteration, depth - 1 - top
            jump = jnp.where(gap <= free, 1, jnp.minimum(gap, -(-2 * gap // jnp.maximum(free, 1))))
            state = lax.fori_loop(jnp.int32(0), jump, lambda _, s: iterate(problem, s), state)
            pushed = state.iteration < target
            return (
                state,
                in_place_if(pushed, lambda s: store(s, top + 1, state), stack),
                jnp.where(pushed, top + 1, top),
            )

        top = jnp.maximum(now.top, 0)
        state, stack, top = lax.while_loop(
            lambda c: c[0].iteration < target, climb, (load(stack, top), stack, top)
        )
        return state, stack, jnp.where(stack.iteration[top] == target, top - 1, top)

    def add_frames(now: _Reverse) -> Any:
        def add(carry: Any) -> Any:
            k = carry[2]
            pull = jax.vjp(maps.frame(now.after, times[k]), varying, _values(now.after))[1]
            return (*_add(carry[:2], pull(load(cotangents, k))), k - 1)

        def taken_here(carry: Any) -> Array:
            return (carry[2] >= 0) & (iterations[carry[2]] == now.after.iteration)

        values = (now.carried, _zeros(_shown(now.after.dense)))
        return lax.while_loop(taken_here, add, (now.varying, values, now.frame))

    def step_back(now: _Reverse) -> _Reverse:
        before, stack, top = previous(now)
        total, values, frame = add_frames(now)
        _, pull, same = jax.vjp(
            maps.turn(before, now.after), varying, _carried(before.core), has_aux=True
        )

        def linear(values: Any) -> tuple[Any, Tissue]:
            more, carried = pull(values)
            return (more, carried), carried[0]

        def alone(cells: Tissue) -> Any:
            return (cells, values[0][1]), _zeros(values[1])

        gauge, worst, t = now.gauge, now.worst, before.core.clock.t
        if probes is None or gauge is None:
            more, carried = pull(values)
        else:
            blank = (total, now.carried)
            (more, carried), gauge = probes.carry(
                gauge, linear, values, alone, now.carried[0], blank, before.core.tissue, t
            )
            reading = probes.reading(gauge, t)
            worst = jnp.where(reading[0] > worst[0], reading, worst)
        good = now.good & same
        return _Reverse(before, carried, _add(total, more), frame, stack, top, good, gauge, worst)

    succeeded = final.status == Status.SUCCESS
    start = _Reverse(
        final,
        _zeros(_carried(final.core)),
        _zeros(varying),
        jnp.int32(len(times) - 1),
        stack_of(final, depth),
        jnp.int32(-1),
        succeeded,
        probes
        and probes.start(_zeros(floats(final.core.tissue)), final.core.tissue, final.core.clock.t),
        jnp.zeros(3, times.dtype),
    )
    end = lax.while_loop(lambda now: succeeded & (now.after.iteration > 0), step_back, start)
    more, cells = jax.vjp(maps.start(tissue), varying, floats(tissue))[1](end.carried)
    return _nan_unless(end.good, (_add(end.varying, more), cells)), end.worst
