"""What holds at the edge of a substance's region, and how that changes in time."""

from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree

from ..._core.arrays import replace
from ..._core.checks import concrete, require, require_finite, suggestion, vector
from ..._core.functions.formula import Formula, as_function
from ..._core.functions.user_function import Parametrized, bind_function
from ..._core.gradients.guards import is_differentiated, no_derivative
from ..._core.population.by_type import is_keyed
from ..._core.typing import Scalar
from ..interface.context import Setting
from ..interface.times import Times, event_times
from .grid import Sides
from .ramps import Ramp, Ramped
from .regions import OnSides

# The two words are kept as formulas, whose text is no leaf of a model.
CLOSED = Formula("closed")
PERIODIC = Formula("periodic")
HIDDEN = "the run must know of that when it is set up. Write jit(grad(f)), and not grad(jit(f))"
Boundary: TypeAlias = PyTree  # for all faces, or by axis, or by axis and side


class Schedule(eqx.Module):
    """A concentration that jumps at given times, as with a dose or a change of medium.

    Args:
        times: rising times, in the unit of time. A run that is differentiated in them turns each
            jump into a short ramp.
        values: the concentration from each of them on. Before the first it is 0.
    """

    times: Times
    values: Float[Array | np.ndarray, " times"]

    def __init__(
        self, times: ArrayLike | Sequence[float], values: ArrayLike | Sequence[float]
    ) -> None:
        self.times = event_times("a Schedule's times", times)
        self.values = vector(values).reshape(-1)
        require_finite("a Schedule's values", self.values)
        if len(self.times) != len(self.values) or not len(self.times):
            raise ValueError(
                f"a Schedule needs a value for each of its times, got {len(self.times)} times "
                f"and {len(self.values)} values"
            )
        known_times, known_values = map(concrete, (self.times, self.values))
        if known_times is not None and (np.diff(known_times) <= 0).any():
            raise ValueError(f"a Schedule's times must rise, got {known_times.tolist()}")
        if known_values is not None and (known_values < 0).any():
            raise ValueError(f"a Schedule's values must not be negative, got {known_values.min()}")


def checked_boundary(given: object, depth: int = 0) -> Boundary:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, list | tuple) and depth < 2:
        if depth == 1 and len(given) != 2:
            raise ValueError(f"an axis has one boundary, or a low and a high one, got {given!r}")
        return tuple(checked_boundary(part, depth + 1) for part in given)
    if isinstance(given, str) and given.isalpha() and given not in ("closed", "periodic", "time"):
        raise ValueError(f"unknown boundary {given!r}. {suggestion(given, ('closed', 'periodic'))}")
    if isinstance(given, str) or callable(given):
        return as_function("a boundary", given)
    if is_keyed(given):
        raise TypeError("a boundary's value must be one number for all types")
    if not isinstance(given, Schedule):
        require("a boundary's value", given, at_least=0)
    return given


def is_word(face: object, word: Formula) -> bool:
    return isinstance(face, Formula) and face.text == word.text


def by_face(boundary: Boundary, dimension: int) -> list[tuple[object, object]]:
    """For each axis, what holds at its low and its high face."""
    axes = boundary if isinstance(boundary, tuple) else (boundary,) * dimension
    if len(axes) != dimension:
        raise ValueError(f"boundary must have {dimension} entries like the cells, got {len(axes)}")
    faces = [axis if isinstance(axis, tuple) else (axis, axis) for axis in axes]
    if any(is_word(low, PERIODIC) != is_word(high, PERIODIC) for low, high in faces):
        raise ValueError("an axis is periodic at both its faces, or at neither")
    return faces


_Value: TypeAlias = Scalar | Schedule | Ramped | Parametrized | None


class HeldValues(eqx.Module):
    """The value at each face, ready for compiled code. It is None where none is held."""

    faces: list[list[_Value]]

    @classmethod
    def of(cls, faces: list[tuple[object, object]], setting: Setting, ramp: Ramp) -> "HeldValues":
        return cls([[_prepared(face, setting, ramp) for face in axis] for axis in faces])

    @property
    def held(self) -> Sides:
        return tuple((low is not None, high is not None) for low, high in self.faces)

    def at(self, time: Scalar, start: Scalar) -> OnSides:
        """At a `time` within a span. No schedule jumps after the span's `start`."""

        def value(face: _Value) -> Scalar:
            if isinstance(face, Schedule | Ramped):
                passed = (face.times <= start).sum()
                return jnp.where(passed > 0, jnp.asarray(face.values)[passed - 1], 0)
            if isinstance(face, Parametrized):
                return face(time)
            return jnp.zeros_like(time) if face is None else face

        return jnp.array([[value(face) for face in axis] for axis in self.faces])

    @property
    def formulas(self) -> list[Parametrized]:
        return [face for axis in self.faces for face in axis if isinstance(face, Parametrized)]

    def jumps(self, start: Scalar) -> Times:
        """All the times of the schedules, and then inf."""
        faces = (face for axis in self.faces for face in axis)
        times = [face.times for face in faces if isinstance(face, Schedule | Ramped)]
        return jnp.concatenate([*times, jnp.full(1, jnp.inf, start.dtype)])


def _prepared(face: object, setting: Setting, ramp: Ramp) -> _Value:
    if is_word(face, CLOSED) or is_word(face, PERIODIC):
        return None
    if isinstance(face, Schedule) and is_differentiated(face.times):
        return setting.resolve(ramp.applied(face.times, face.values, setting.t_start))
    if isinstance(face, Schedule):
        face = replace(face, times=no_derivative(face.times, "a Schedule's times", HIDDEN))
    if not callable(face):
        return setting.resolve(face)

    def value(_: None, time: Scalar) -> Scalar:
        result = face.given(None, time=time) if isinstance(face, Formula) else face(time)
        if jnp.shape(result):
            raise ValueError(f"a boundary's value must be one number, got {jnp.shape(result)}")
        return jnp.asarray(result, setting.dtype)

    return bind_function(value, None, setting.types, setting.dtype, np.zeros((), setting.dtype))[0]
