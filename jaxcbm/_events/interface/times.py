"""Lists of times that the user gives."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ..._core.arrays import cast, namespace
from ..._core.checks import concrete, require_finite, vector
from ..._core.gradients.guards import no_derivative
from .context import Setting
from .traits import DISCRETE

Times = Float[Array, " times"]


def event_times(name: str, given: ArrayLike | Sequence[float]) -> Times:
    times = namespace(given).atleast_1d(vector(given))
    require_finite(name, times)
    if times.ndim != 1:
        raise ValueError(f"{name} must be a list of numbers, got shape {times.shape}")
    return times


def prepared_times(name: str, times: Times, setting: Setting) -> Times:
    known = concrete(times)
    if known is not None and setting.t_start is not None and (known < setting.t_start).any():
        raise ValueError(
            f"{name} must not lie before the start, {setting.t_start:g}: {known.min():g}"
        )
    return cast(no_derivative(times, name, DISCRETE), setting.dtype)


def padded_length(n: int) -> int:
    """A length with room for one entry of padding. Lists of similar length share compiled code."""
    return max(16, 1 << n.bit_length())


def padded_times(times: Times) -> Times:
    """With inf after the last, which is a time that never comes."""
    widths = (0, padded_length(len(times)) - len(times))
    return namespace(times).pad(times, widths, constant_values=np.inf)
