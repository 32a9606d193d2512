"""The derivative of a whole run: tangents forwards, and cotangents backwards from a tape."""

import functools
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._core.arrays import entry_at, length
from ..._core.devices.kernels import kept_unless
from ..._core.errors import Status
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Flag, Scalar
from ..._events.interface.times import Times
from ..loop.frames import Frame
from ..loop.loop import Outputs, Recording, is_before, iterate
from ..loop.state import State, initial_state
from ..problem import Problem, Reading
from .amplification import Gauge, Probes
from .checkpoints import BuiltEntries, Stack, empty_stack, state_at
from .replay import Carried, Replay, Seen, floats

T = TypeVar("T")


class Residuals(eqx.Module):
    """What the sweeps know of the run."""

    problem: Problem
    varying: Problem  # the leaves that have tangents
    tissue: Tissue
    times: Times
    recording: Recording
    outputs: Outputs
    names: frozenset[str] = eqx.field(static=True)  # the per-cell values that have a derivative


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


def _probes(known: Residuals, first: Tissue, reverse: bool) -> Probes | None:
    problem = known.problem
    if problem.max_amplification is None or not known.names:
        return None
    return Probes(known.names, first, problem.domain, reverse, problem.field_events)


class _Forward(NamedTuple):
    state: State
    tangent: Seen
    good: Flag
    gauge: Gauge | None


def push_forward(
    known: Residuals, parameters: Problem, first: Tissue
) -> tuple[Frame, Float[Array, "frames 3"]]:
    """The tangents of all frames, and a reading of the amplification for each.

    `parameters` and `first` are the tangents of the problem and of the first cells. The run is made
    again beside them, and must end where it did before.
    """
    problem, varying, tissue, times = known.problem, known.varying, known.tissue, known.times
    replay = Replay(problem, "forward")
    state = initial_state(problem, tissue)
    probes = _probes(known, state.core.tissue, reverse=False)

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

        inputs = (parameters, carried)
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
        _, tangent = jax.jvp(frame, primals, (parameters, now.tangent))
        if probes is None or now.gauge is None:
            return now, (tangent, jnp.zeros(3, times.dtype))
        return now, (tangent, probes.reading(now.gauge, jnp.minimum(time, now.state.core.clock.t)))

    begin = functools.partial(replay.start, tissue)
    _, carried = jax.jvp(begin, (varying, floats(tissue)), (parameters, first))
    seen = _zeros(replay.seen_in(state))._replace(carried=carried)
    gauge = None if probes is None else probes.start(carried, state.core)
    start = _Forward(state, seen, jnp.array(True), gauge)
    end, results = lax.scan(to_frame, start, times)
    frames, readings = results
    frames = frames._replace(log_likelihood=frames.log_likelihood[-1])
    # This program may round differently from the run's own, and a chaotic run then ends elsewhere.
    final = known.outputs.frames.position[-1]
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


def pull_back(known: Residuals, _: None, outputs: Outputs) -> tuple[Inputs, Reading]:
    """From the cotangents of the `outputs`, those of the inputs, and the greatest amplification."""
    problem, varying, tissue, times = known.problem, known.varying, known.tissue, known.times
    recording = known.recording
    scores = jnp.zeros(len(times), times.dtype).at[-1].set(outputs.log_likelihood)
    cotangents = Frame(outputs.frames, scores, outputs.fields)
    replay = Replay(problem, "reverse")
    probes = _probes(known, tissue, reverse=True)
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
        buffer = BuiltEntries.of(now.after)
        before, stack = state_at(problem, recording.tape, now.stack, buffer, target)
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
        """A member of an ensemble that has finished keeps its values, except for the large stack,
        which it no longer reads."""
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
    pull = jax.vjp(functools.partial(replay.start, tissue), varying, floats(tissue))[1]
    more, cells = pull(end.carried)
    return _nan_unless(end.good, Inputs(_add(end.varying, more), cells)), end.worst
