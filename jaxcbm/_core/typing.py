"""Names for the arrays that recur. In compiled code the last axis runs over the cells' slots."""

from typing import TypeAlias

from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]

PerCell: TypeAlias = Float[Array, " slots"]
Vectors: TypeAlias = Float[Array, "d slots"]
Mask: TypeAlias = Bool[Array, " slots"]
Labels: TypeAlias = Int[Array, " slots"]  # ids, types, or other whole numbers
Slots: TypeAlias = Int[Array, " rows"]  # places of chosen cells; past the end where unused
Periods: TypeAlias = tuple[Scalar | None, ...]  # the length of each axis, or None where it is open

# One number, which may be traced.
Number: TypeAlias = float | Array
# A number, or a `ByType` or `ByPair` of numbers.
Parameter: TypeAlias = PyTree[ArrayLike]
