"""When cells and a substance next exchange.

An exchange takes the cells' rates as they are, and solves the field ahead over a span of time.
The user's `interval` is the longest span. It is halved until nothing that the span takes for
constant changes by much within it:

- The cells' total secretion and uptake. The last span shows how fast they change. If they change
  unforeseen, as when a dose arrives, the span is cut off after that step.
- Formulas of time, which are sampled ahead, and schedules, whose jumps are known.
- The places of the cells that exchange.
- The field itself, after a sudden change or while it is washed out.

Halving makes spans end on multiples of their length, where other updates are due too, and keeps
them the same when a parameter changes a little.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._core.typing import Flag, Scalar
from ..interface.context import Context
from ..interface.times import Times
from .span import Span

# What drives the field: the cells' total secretion and uptake, and any boundaries' formulas.
Drivers: TypeAlias = Float[Array, "*times drivers"]

CHANGE = 0.08  # of a driver within a span. A held rate is then off by half of that on average
CUT_OFF = 0.04  # a change at which a step's end also ends the span
SUDDEN = 0.47  # a change that disturbs the field as a jump at its boundary does
FAINT = 0.01  # of its peak: below this, a driver's changes count against that level
SHORTEST = 1 / 32  # of the interval, for following a change that came unforeseen
REGROWTH = 4  # from one span to the next, at most
FIRST_SPAN = 1 / 16  # of the interval, at most
FILLING = 0.13  # and of the time in which the field fills
RAMP = 1 / 3  # a span is at most this share of the time since the field was disturbed
WASHOUT = 0.07  # of the amount, in one span
FINEST = 1 / 4096  # of the interval, for following the field itself
SLIVER = 0.23  # of a span. It is no round number, so that rounding decides no tie
SAMPLES = 64  # of a formula, within a span
REPEATS = 3  # of an exchange at one time, so that a loop of substances comes to an end


def change(old: Drivers, new: Drivers, peak: Drivers) -> Float[Array, "*times"]:
    """The largest relative change of any driver. It is 0 if `old` is not known."""
    scale = jnp.maximum(jnp.maximum(old, new), FAINT * peak)
    return jnp.where(scale > 0, jnp.abs(new - old) / jnp.where(scale > 0, scale, 1), 0).max(-1)


def is_outdated(span: Span, drivers: Drivers, context: Context) -> Flag:
    changed = change(span.drivers, drivers, span.peak) > CUT_OFF * context.leeway
    return changed & ((span.repeats < REPEATS) | (context.t > span.start))


def next_start(last: Span, t: Scalar) -> Scalar:
    """The end of the last span, unless that is cut off at `t`."""
    start = jnp.clip(t, last.start, last.end)
    return jnp.where(last.end - start <= _resolution(start), last.end, start)


def following(
    last: Span, start: Scalar, changed: Scalar, interval: Scalar, leeway: Scalar
) -> Scalar:
    """The longest span for drivers that have `changed` so much since the last one began."""
    allowed = CHANGE * leeway
    by_trend = jnp.where(changed > 0, allowed * (start - last.start) / changed, jnp.inf)
    by_last = jnp.where(last.end > last.start, REGROWTH * (last.end - last.start), jnp.inf)
    return jnp.maximum(jnp.minimum(by_trend, by_last), SHORTEST * interval)


def after_disturbance(elapsed: Scalar, filling_time: Scalar, interval: Scalar) -> Scalar:
    """Spans start short and then double, so they follow a transient of any speed."""
    first = jnp.clip(FILLING * filling_time, FINEST * interval, FIRST_SPAN * interval)
    return jnp.maximum(1.001 * RAMP * elapsed, first)


def washing_out(lost: Scalar, gained: Scalar, amount: Scalar, interval: Scalar) -> Scalar:
    """The longest span for a field that has `lost` and `gained` so much per time.

    Near its balance a field needs no short span, however fast it gets there.
    """
    far_above = gained < lost / 2
    length = WASHOUT * amount / jnp.where(far_above, lost - gained, 1)
    return jnp.where(far_above, jnp.maximum(length, FINEST * interval), jnp.inf)


def span_end(
    start: Scalar, longest: Scalar, interval: Scalar, jumps: Times, origin: Scalar
) -> Scalar:
    """On a multiple of the halved interval from the `origin`, or on the next jump."""
    share = jnp.where(longest < interval, longest / interval, 1)
    length = interval * jnp.exp2(jnp.floor(jnp.log2(1.0001 * share)))
    # No span is cut to a sliver, unless two jumps come so close.
    end = origin + length * (jnp.floor((start - origin) / length + SLIVER) + 1)
    end = jnp.maximum(end, start + 2 * _resolution(start))
    jump = jnp.where(jumps > start, jumps, jnp.inf).min()
    return jnp.where(jump < end + SLIVER * length, jump, end)


def before_a_change(
    start: Scalar,
    end: Scalar,
    drivers_at: Callable[[Times], Drivers],
    peak: Drivers,
    leeway: Scalar,
) -> Scalar:
    """The `end`, or the last sample before a formula of time has changed too much.

    If that is so at the very first sample, a jump lies just ahead. We then look closer, and end the
    span right behind it.
    """
    fractions = np.linspace(0, 1, SAMPLES + 1, dtype=start.dtype)

    def closer(_: int, now: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        end, searching = now
        times = start + fractions * (end - start)
        drivers = drivers_at(times)
        changed = change(drivers[0], drivers, jnp.maximum(peak, drivers.max(0))) > CHANGE * leeway
        first = jnp.argmax(changed)
        found = searching & changed.any()
        return jnp.where(found, times[jnp.maximum(first - 1, 1)], end), found & (first == 1)

    sooner, _ = lax.fori_loop(0, 2, closer, (end, jnp.array(True)))
    return jnp.minimum(jnp.maximum(sooner, start + 2 * _resolution(start)), end)


def _resolution(time: Scalar) -> Scalar:
    return 8 * float(jnp.finfo(time.dtype).eps) * jnp.abs(time)
