"""Arithmetic on a cell's whole numbers, such as its id, that neither wraps round nor rounds off.

An int32 wraps round at 2**31, and a float32 skips whole numbers beyond 2**24. So every operation
is done in both. The float tells whether the result fits into the integer, which then counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

FITS = 0.999 * 2**31  # leaves room for the rounding of the float that is compared with it
OVERFLOWED = np.iinfo(np.int32).max  # a per-cell value that holds this stops the run


class WholeNumber(NamedTuple):
    integer: Array  # exact, if the number fits
    real: Array

    @classmethod
    def of(cls, value: ArrayLike) -> "WholeNumber":
        integer = jnp.asarray(value, jnp.int32)
        return cls(integer, integer * 1.0)

    @property
    def fits(self) -> Array:
        return jnp.abs(self.real) < FITS

    def to_store(self) -> Array:
        return jnp.where(self.fits, self.integer, OVERFLOWED)


def is_whole(value: object) -> bool:
    return np.issubdtype(getattr(value, "dtype", type(value)), np.integer)


def as_real(value: WholeNumber | ArrayLike) -> ArrayLike:
    return value.real if isinstance(value, WholeNumber) else value


def computed(operation: Callable[..., Array], *numbers: WholeNumber) -> WholeNumber | Array:
    """The result is a whole number again, unless the operation is a comparison."""
    integer = operation(*(number.integer for number in numbers))
    real = operation(*(number.real for number in numbers))
    exact = jnp.array(True)
    for number in numbers:
        exact &= number.fits
    if integer.dtype == bool:
        return jnp.where(exact, integer, real)
    if operation is jnp.mod:
        # The remainder lies in the last digits, which a float has lost if it is too large.
        known = jnp.abs(numbers[0].real) <= 2.0 ** (jnp.finfo(real.dtype).nmant + 1)
        real = jnp.where((exact | known) & (numbers[1].real != 0), real, jnp.nan)
    fits = jnp.abs(real) < FITS
    return WholeNumber(
        jnp.where(exact, integer, real.astype(jnp.int32)),
        jnp.where(exact & fits, integer * 1.0, real),
    )
