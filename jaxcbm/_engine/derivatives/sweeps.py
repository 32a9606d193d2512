"""The derivative of a whole run: tangents forwards, and cotangents backwards from a tape."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._core.arrays import entry_at, length
from ..._core.devices.kernels import kept_unless
from ..._core.errors import Status
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Flag, Scalar, Vectors
from ..._events.interface.times import Times
from ..loop.frames import Frame
from ..loop.loop import Recording, is_before, iterate
from ..loop.state import State, initial_state
from ..problem import Problem, Reading
from .amplification import Gauge, Probes
from .checkpoints import BuiltEntries, Stack, empty_stack, state_at
from .replay import Carried, Replay, Seen, floats

T = TypeVar("T")


class Inputs(NamedTuple):
    """What a run is differentiated in: values, tangents or cotangents."""

    varying: Problem  # with None for every leaf that has no derivative
    cells: Tissue  # only the floats


def _zeros(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def _add(left: T, right: T) -> T:
    return jax.tree.map(jnp.add, left, right)


def _nan_unless(good: Flag, tree: T) -> T:
    return jax.tree.map(lambda a: jnp.where(good, a, jnp.nan), tree)


def _probes(problem: Problem, names: frozenset[str], first: Tissue, reverse: bool) -> Probes | None:
    if problem.max_amplification is None or not names:
        return None
    return Probes(names, first, problem.domain, reverse, problem.field_events)


class _Forward(NamedTuple):
    state: State
    tangent: Seen
    good: Flag
    gauge: Gauge | None


def push_forward(
    problem: Problem,
    varying: Problem,
    names: frozenset[str],
    tissue: Tissue,
    times: Times,
    tangents: Inputs,
    final: Vectors,
) -> tuple[Frame, Float[Array, "frames 3"]]:
    """The tangents of all frames, and a reading of the amplification for each.

    The run is made again beside them, and must end at the same `final` positions. `names` are the
    per-cell values that have a derivative.
    """
    replay = Replay(problem, "forward")
    state = initial_state(problem, tissue)
    probes = _probes(problem, names, state.core.tissue, reverse=False)

    def turn(now: _Forward) -> _Forward:
        after = iterate(problem, now.state)
        iteration = functools.partial(replay.iteration, now.state, after)
        primals = (varying, replay.carried_by(now.state))
        carried = now.tangent.carried

        def linear(inputs: tuple[Problem, Carried]) -> tuple[tuple[Seen, Flag], Carried]:
            _, seen, same = jax.jvp(iteration, primals, inputs, has_aux=True)
            return (seen, same), seen.carried

        def alone(part: Carried) -> tuple[Problem, Carried]:
            return _zeros(varying), part

        inputs = (tangents.varying, carried)
        if probes is None or now.gauge is None:
            (seen, same), _ = linear(inputs)
            return _Forward(after, seen, now.good & same, None)
        blank = (now.tangent, now.good)
        (seen, same), gauge = probes.carry(
            now.gauge, linear, inputs, alone, carried, blank, after.core
        )
        return _Forward(after, seen, now.good & same, gauge)

    def to_frame(now: _Forward, time: Scalar) -> tuple[_Forward, tuple[Frame, Reading]]:
        now = lax.while_loop(lambda now: is_before(now.state, time), turn, now)
        frame = functools.partial(replay.frame, now.state, time)
        primals = (varying, replay.seen_in(now.state))
        _, tangent = jax.jvp(frame, primals, (tangents.varying, now.tangent))
        if probes is None or now.gauge is None:
            return now, (tangent, jnp.zeros(3, times.dtype))
        return now, (tangent, probes.reading(now.gauge, jnp.minimum(time, now.state.core.clock.t)))

    begin = functools.partial(replay.start, tissue)
    _, carried = jax.jvp(begin, (varying, floats(tissue)), tuple(tangents))
    seen = _zeros(replay.seen_in(state))._replace(carried=carried)
    gauge = None if probes is None else probes.start(carried, state.core)
    start = _Forward(state, seen, jnp.array(True), gauge)
    end, results = lax.scan(to_frame, start, times)
    frames, readings = results
    # Had this program rounded in another way, a chaotic run would have ended with other cells.
    cells = end.state.core.tissue
    strayed = problem.domain.any(cells.alive & (length(cells.position - final) > cells.radius))
    good = end.good & ~strayed & (end.state.status == Status.SUCCESS)
    return _nan_unless(good, frames), readings


class _Reverse(NamedTuple):
    after: State  # the state whose cotangent `carried` is
    held: BuiltEntries  # a copy of its table, since finding the state before writes over that
    carried: Carried
    varying: Problem  # the parameters' cotangent so far
    frame: Count  # the last frame whose cotangent has not been added
    stack: Stack | None
    good: Flag
    gauge: Gauge | None
    worst: Reading  # of the greatest amplification so far


def pull_back(
    problem: Problem,
    varying: Problem,
    names: frozenset[str],
    tissue: Tissue,
    times: Times,
    recording: Recording,
    cotangents: Frame,
) -> tuple[Inputs, Reading]:
    """From the cotangents of all frames, those of the inputs, and their greatest amplification."""
    replay = Replay(problem, "reverse")
    probes = _probes(problem, names, tissue, reverse=True)
    kernels = problem.domain.kernels

    def add_frames(now: _Reverse) -> tuple[Problem, Seen, Count]:
        """The cotangents of the frames that were taken from this state."""
        primal = replay.seen_in(now.after)

        def add(sums: tuple[Problem, Seen, Count]) -> tuple[Problem, Seen, Count]:
            k = sums[2]
            _, pull = jax.vjp(functools.partial(replay.frame, now.after, times[k]), varying, primal)
            total, seen = _add(sums[:2], pull(entry_at(cotangents, k)))
            return total, seen, k - 1

        def taken_here(sums: tuple[Problem, Seen, Count]) -> Flag:
            k = sums[2]
            return (k >= 0) & (recording.iterations[k] == now.after.iteration)

        seen = _zeros(primal)._replace(carried=now.carried)
        return lax.while_loop(taken_here, add, (now.varying, seen, now.frame))

    def step_back(now: _Reverse) -> _Reverse:
        target = now.after.iteration - 1
        before, stack = state_at(
            problem, recording.tape, now.stack, BuiltEntries.of(now.after), target
        )
        now = now._replace(after=now.after.with_entries(now.held.entries))
        total, seen, frame = add_frames(now)
        iteration = functools.partial(replay.iteration, before, now.after)
        _, pull, same = jax.vjp(iteration, varying, replay.carried_by(before), has_aux=True)

        def linear(seen: Seen) -> tuple[tuple[Problem, Carried], Carried]:
            more, carried = pull(seen)
            return (more, carried), carried

        def alone(part: Carried) -> Seen:
            score = seen.carried.log_likelihood
            return _zeros(seen)._replace(carried=part._replace(log_likelihood=score))

        gauge = now.gauge
        worst = now.worst
        if probes is None or gauge is None:
            more, carried = pull(seen)
        else:
            blank = (total, now.carried)
            (more, carried), gauge = probes.carry(
                gauge, linear, seen, alone, now.carried, blank, before.core
            )
            reading = probes.reading(gauge, before.core.clock.t)
            worst = jnp.where(reading[0] > worst[0], reading, worst)
        good = now.good & same
        table = BuiltEntries.of(before)
        held = kernels.branch(table.build != now.held.build, lambda _: table, now.held, large=True)
        return _Reverse(before, held, carried, _add(total, more), frame, stack, good, gauge, worst)

    def turn(now: _Reverse, own: Flag | bool) -> _Reverse:
        """A member of an ensemble that is back at its start has no more use for its stack."""
        new = step_back(now)
        kept = kept_unless(own, new._replace(stack=None), now._replace(stack=None))
        return kept._replace(stack=new.stack)

    final = recording.final
    succeeded = final.status == Status.SUCCESS
    nothing = _zeros(replay.carried_by(final))
    start = _Reverse(
        after=final,
        held=BuiltEntries.of(final),
        carried=nothing,
        varying=_zeros(varying),
        frame=jnp.int32(len(times) - 1),
        stack=empty_stack(problem, recording.tape, final),
        good=succeeded,
        gauge=None if probes is None else probes.start(nothing, final.core),
        worst=jnp.zeros(3, times.dtype),
    )
    end = kernels.until_all_end(lambda now: succeeded & (now.after.iteration > 0), turn, start)
    _, pull = jax.vjp(functools.partial(replay.start, tissue), varying, floats(tissue))
    more, cells = pull(end.carried)
    return _nan_unless(end.good, Inputs(_add(end.varying, more), cells)), end.worst
